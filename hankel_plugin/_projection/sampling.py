"""What each estimator measures: real rows, each a known function of a pole's energy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .. import _kernels
from .._arrays import symmetrised
from .._data import Array, Data, TauData
from .._poles import Poles

#: Polynomial terms that give every kernel to 1e-14 on a panel as wide as its distance from the ends.
TERMS = 20
_NODES = chebyshev.chebpts1(TERMS)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1))
_LONGEST_PANEL = 16384
_SUM_RULE_HOLDS = 2.5e-6


@dataclass(frozen=True, eq=False)
class Panel:
    """Consecutive rows, equal to `basis @ kernel(energies)`, or to `kernel(energies)` without a basis."""

    rows: slice
    kernel: Callable[[Array], Array]
    basis: Array | None = None


def as_matrices(values: Array) -> Array:
    """(bins, points, d, d), with scalars as 1x1."""
    return values if values.ndim == 4 else values[:, :, None, None]


def hermitian_rows(estimator: str, values: Array) -> Array:
    """(bins, rows, d, d). A Matsubara value is two Hermitian matrices, its "real" and "imaginary" parts."""
    values = as_matrices(values)
    if estimator == "matsubara":
        values = np.concatenate([values, -1j * values], axis=1)
    return values.real if values.shape[-1] == 1 else symmetrised(values)


class Sampling:
    """The rows of one data set. `mean` is its mean, as a single bin."""

    def __init__(self, mean: Data) -> None:
        self.estimator, self.beta, self.statistics = mean.estimator, mean.beta, mean.statistics
        self.points = mean.values.shape[1]
        self.rows = self.points * (2 if self.estimator == "matsubara" else 1)
        self.binned = isinstance(mean, TauData) and mean.binned
        #: Whether the first and last rows are G(0) and G(beta).
        self.has_ends = False
        if isinstance(mean, TauData):
            self.lower = self.upper = self.tau = mean.tau
            if self.binned:
                self._set_bins(mean)
            self.has_ends = self.upper[0] == 0 and self.lower[-1] == self.beta

    def _set_bins(self, mean: TauData) -> None:
        edges = _kernels.bin_edges(self.beta, self.tau)
        self.lower, self.upper = edges[:-1].copy(), edges[1:].copy()
        if self.statistics == "boson" or self.tau[0] > 0 or self.tau[-1] < self.beta:
            return
        # Half-bin averages never obey the sum rule. Ends that do were rewritten by the solver as points.
        ends = as_matrices(mean.values)[0, [0, -1]].sum(axis=0)
        if np.abs(np.abs(np.diagonal(ends)) - 1).max() < _SUM_RULE_HOLDS:
            self.upper[0], self.lower[-1] = 0.0, self.beta

    def resolution(self) -> float:
        """The energy of the fastest decay that the data can tell from an even faster one."""
        if self.estimator == "tau":
            return float(1 / min(self.tau[1] - self.tau[0], self.tau[-1] - self.tau[-2]))
        return (self.points**2 if self.estimator == "legendre" else 2 * np.pi * self.points) / self.beta

    def measure(self, poles: Poles) -> Array:
        """What the estimator would give for `poles` without noise: (points, ...)."""
        if self.estimator == "legendre":
            return poles.legendre(self.points)
        if self.estimator == "matsubara":
            return poles.matsubara(self.points)
        if not self.binned:
            return poles.tau(self.tau)
        parts = [slice(at, at + 4096) for at in range(0, self.points, 4096)]
        averages = [np.tensordot(self._tau_rows(part, poles.energies), poles.weights, 1) for part in parts]
        return poles.sign * np.concatenate(averages)

    def kernel(self, energies: Array) -> Array:
        """All rows: (rows, energies)."""
        parts = [(panel.basis, panel.kernel(energies)) for panel in self.panels()]
        return np.concatenate([part if basis is None else basis @ part for basis, part in parts])

    def panels(self) -> Iterator[Panel]:
        """The rows in order. Their cost hardly grows with their number, as long runs are polynomials."""
        if self.estimator == "legendre":
            yield Panel(slice(0, self.rows), partial(_kernels.in_legendre, self.beta, np.arange(self.rows)))
        elif self.estimator == "tau":
            yield from self._tau_panels()
        else:
            yield from self._frequency_panels(np.real, 0)
            yield from self._frequency_panels(np.imag, self.points)

    def _tau_rows(self, rows: slice, energies: Array) -> Array:
        if self.binned:
            return _kernels.over_bins(self.beta, self.lower[rows], self.upper[rows], energies)
        return _kernels.at_times(self.beta, self.tau[rows], energies)

    def _tau_panels(self) -> Iterator[Panel]:
        for rows, smooth in _split(self.lower, self.upper, self.beta, 0, self.points):
            if smooth:
                nodes, basis = _polynomials(self.lower[rows], self.upper[rows])
                yield Panel(rows, partial(_kernels.at_times, self.beta, nodes), basis)
            else:
                yield Panel(rows, partial(self._tau_rows, rows))

    def _frequency_panels(self, part: Callable[[Array], Array], offset: int) -> Iterator[Panel]:
        def kernel(omega: Array, energies: Array) -> Array:
            return part(_kernels.at_frequencies(self.beta, self.statistics, omega, energies))

        omega = _kernels.frequencies(self.beta, self.statistics, self.points)
        for rows, smooth in _split(omega, omega, np.inf, 0, self.points):
            nodes, basis = _polynomials(omega[rows], omega[rows]) if smooth else (omega[rows], None)
            yield Panel(slice(rows.start + offset, rows.stop + offset), partial(kernel, nodes), basis)


def _split(lower: Array, upper: Array, end: float, start: int, stop: int) -> Iterator[tuple[slice, bool]]:
    """Halve the rows until each part is short, or smooth: about as far from 0 and `end` as it is wide."""
    left, right = lower[start], upper[stop - 1]
    if stop - start <= TERMS:
        yield slice(start, stop), False
    elif right - left <= 1.1 * min(left, end - right) and stop - start <= _LONGEST_PANEL:
        yield slice(start, stop), True
    else:
        middle = (start + stop) // 2
        yield from _split(lower, upper, end, start, middle)
        yield from _split(lower, upper, end, middle, stop)


_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(TERMS // 2)


def _polynomials(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Interpolation nodes, and the matrix from values on them to the averages from `lower` to `upper`."""
    centre, radius = (upper[-1] + lower[0]) / 2, (upper[-1] - lower[0]) / 2
    middles, halves = ((lower + upper) / 2 - centre) / radius, (upper - lower) / (2 * radius)
    if halves.any():
        inside = middles[:, None] + halves[:, None] * _GAUSS_POINTS
        basis = (np.moveaxis(chebyshev.chebvander(inside, TERMS - 1), -1, 0) @ _GAUSS_WEIGHTS).T / 2
    else:
        basis = chebyshev.chebvander(middles, TERMS - 1)
    return centre + radius * _NODES, basis @ _TO_CHEBYSHEV
