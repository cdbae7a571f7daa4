"""Functions given by Legendre coefficients or Matsubara values, as (points, bins, ...)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from .._data import Array
from .._kernels import at_frequencies, frequencies
from .._poles import Poles
from .curve import by_columns
from .fourier import Cells, slices


def _legendre_to_matsubara(turns: Array, orders: int) -> Array:
    """The matrix (frequencies, orders) of that transform, for frequencies of `turns` pi / beta."""
    from scipy.special import spherical_jn

    x = turns * np.pi / 2
    low = x <= orders
    bessel = np.empty((orders, len(x)))
    bessel[:, low] = spherical_jn(np.arange(orders)[:, None], x[low])
    if not low.all():  # upwards the recurrence is stable, and much faster
        high = x[~low]
        before, current = np.cos(high) / high, np.sin(high) / high
        for order in range(orders):
            bessel[order, ~low] = current
            before, current = current, (2 * order + 1) / high * current - before
    phase = np.array([1, 1j, -1, -1j])[(turns[:, None] + np.arange(orders)) % 4]
    return phase * np.sqrt(2 * np.arange(orders) + 1) * bessel.T


def _turns(statistics: str, count: int) -> Array:
    return 2 * np.arange(count) + (statistics == "fermion")


def _adjoint(values: Array) -> Array:
    return (values.swapaxes(-1, -2) if values.ndim == 4 else values).conj()


@dataclass(frozen=True, eq=False)
class LegendreSeries:
    """The sum over all the coefficients given."""

    values: Array
    beta: float
    statistics: str

    def tau(self, times: Array) -> Array:
        orders = len(self.values)
        norm = np.sqrt(2 * np.arange(orders) + 1) / self.beta
        result = np.empty((len(times), *self.values.shape[1:]), self.values.dtype)
        for part in slices(len(times), orders):
            basis = norm * legvander(2 * times[part] / self.beta - 1, orders - 1)
            result[part] = np.tensordot(basis, self.values, axes=1)
        return result

    def matsubara(self, count: int) -> Array:
        turns, orders = _turns(self.statistics, count), len(self.values)
        result = np.empty((count, *self.values.shape[1:]), complex)
        for part in slices(count, orders):
            result[part] = np.tensordot(_legendre_to_matsubara(turns[part], orders), self.values, axes=1)
        return result

    def legendre(self, count: int) -> Array:
        result = np.zeros((count, *self.values.shape[1:]), self.values.dtype)
        result[: len(self.values)] = self.values[:count]
        return result


class MatsubaraSeries:
    """The values given, their adjoints at negative frequencies, and a fitted tail beyond them."""

    def __init__(self, values: Array, beta: float, statistics: str, sign: int) -> None:
        self.values, self.beta, self.statistics = values, beta, statistics
        self.tail = self._fitted_tail(sign)

    def _fitted_tail(self, sign: int) -> Poles:
        """Four moments (two for short data) from the upper half of the frequencies, by least squares.

        They are carried by poles far below the cutoff. Powers of 1/z would fit alike, but with noisy
        moments they are so large at the lowest frequencies that subtracting them loses every digit.
        """
        count = len(self.values)
        omega = frequencies(self.beta, self.statistics, count)[count // 2 :]
        energies = omega[-1] / 64 * np.array([0, -1, 1, -2, 2][: 5 if count >= 32 else 3])
        kernel = -at_frequencies(self.beta, self.statistics, omega, energies)
        # The pole at zero takes what the others leave of a fermion's 1/z. A boson does not see it.
        fermion = self.statistics == "fermion"
        block = self.values.shape[2:]
        norm = -sign * fermion * (np.eye(block[0]) if block else np.array(1.0))
        basis = kernel[:, 1:] - kernel[:, :1]
        rest = self.values[count // 2 :] - np.multiply.outer(kernel[:, 0], norm)[:, None]
        solver = np.linalg.pinv(np.vstack([basis.real, basis.imag]))
        half = np.tensordot(solver[:, : len(omega)] - 1j * solver[:, len(omega) :], rest, axes=1) / 2
        weights = half + _adjoint(half)
        weights = np.concatenate([fermion * (norm - weights.sum(axis=0, keepdims=True)), weights])
        return Poles(energies, weights, self.beta, self.statistics)

    def _rest(self) -> Array:
        """What the tail leaves, with a boson's static term halved since the adjoint repeats it."""
        rest = self.values - self.tail.matsubara(len(self.values))
        if self.statistics == "boson":
            rest[0] /= 2
        return rest

    def _both_halves(self, positive: Array, tail: Array) -> Array:
        total = positive + _adjoint(positive) + tail
        if total.ndim < 4:
            return total.real
        asymmetry = np.abs(self.values - self.values.swapaxes(-1, -2)).max()
        return total.real if asymmetry <= 1e-14 * np.abs(self.values).max() else total

    def tau(self, times: Array) -> Array:
        cells = Cells(self.beta, self.statistics, len(self.values))
        cost = 2 * (cells.size + len(times))
        positive = by_columns(lambda columns: cells.to_times(columns, times), self._rest(), cost)
        return self._both_halves(positive / self.beta, self.tail.tau(times))

    def matsubara(self, count: int) -> Array:
        result = self.tail.matsubara(count)
        result[: len(self.values)] = self.values[:count]
        return result

    def legendre(self, count: int) -> Array:
        rest = self._rest()
        turns = _turns(self.statistics, len(rest))
        positive = np.zeros((count, *rest.shape[1:]), complex)
        for part in slices(len(rest), count):
            positive += np.tensordot(_legendre_to_matsubara(turns[part], count).conj().T, rest[part], axes=1)
        return self._both_halves(positive, self.tail.legendre(count))
