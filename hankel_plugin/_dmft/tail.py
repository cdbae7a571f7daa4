"""The limit of a function at infinite frequency, from its values at the Matsubara frequencies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from .._data import Array

_MOST_TERMS = 13
_WINDOWS = 6


@dataclass(frozen=True, eq=False)
class Limit:
    """`value` is (d, d). `uncertainty` is that of its worst element."""

    value: Array
    uncertainty: float = 0.0


def limit(omega: Array, values: Array, weights: Array) -> Limit:
    """Fit polynomials in 1/omega^2 to `values`, (frequencies, d, d), and take the most certain one.

    Each fit reaches up to the last frequency. Its uncertainty is the noise that the residual implies, plus
    the change from two more terms.
    """
    best = Limit(values[-1], np.inf)
    for start in {len(omega) >> halvings for halvings in range(1, _WINDOWS + 1)}:
        count = min(_MOST_TERMS, (len(omega) - start) * 2 // 3)
        if count < 3:
            continue
        scale = weights[start:, None]
        basis, upper = np.linalg.qr(
            scale * chebvander(2 * (omega[start] / omega[start:]) ** 2 - 1, count - 1)
        )
        at_infinity = np.linalg.solve(upper.T, (-1.0) ** np.arange(count))
        left = scale * values[start:].reshape(len(scale), -1)
        coefficients = basis.T @ left
        terms = at_infinity[:, None] * coefficients
        for used in range(1, count - 1):
            left = left - np.outer(basis[:, used - 1], coefficients[used - 1])
            noise = np.linalg.norm(left, axis=0) / np.sqrt(len(left) - used)
            doubt = noise * np.linalg.norm(at_infinity[:used]) + np.abs(terms[used : used + 2]).sum(axis=0)
            if doubt.max() < best.uncertainty:
                best = Limit(terms[:used].sum(axis=0).reshape(values.shape[1:]), float(doubt.max()))
    return best
