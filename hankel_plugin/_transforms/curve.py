"""Functions known on a grid of times: a cubic spline through them, and its exact transforms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import ArrayLike

from .._data import Array, finite_array
from .._errors import InputError, located
from .._kernels import bin_edges
from .._poles import checked_count
from .fourier import Cells, slices

_NODES = 8  # integrates a cubic times half a wave to 1e-11
_REACH = 2.0  # a spline is trusted this many steps past its outermost times


def checked_times(times: ArrayLike, beta: float) -> Array:
    """`times` as an array in [0, beta]."""
    given = finite_array("times", times)
    if np.iscomplexobj(given) or np.any(np.abs(given - beta / 2) > beta * (0.5 + 1e-9)):
        raise InputError(f"times must be real and lie in [0, beta = {beta:g}].")
    return np.clip(given, 0, beta)


def by_columns(transform: Callable[[Array], Array], values: Array, cost: int) -> Array:
    """Apply a transform of (points, columns) along the first axis, to a few columns at a time."""
    columns = values.reshape(len(values), -1)
    result = np.hstack([transform(columns[:, part]) for part in slices(columns.shape[1], cost)])
    return result.reshape(len(result), *values.shape[1:])


@dataclass(frozen=True, eq=False)
class Spline:
    """The cubic spline that has `values` (points, ...) at `times`, or as its bin averages."""

    times: Array
    values: Array
    beta: float
    statistics: str
    binned: bool = False
    source: str = ""

    def tau(self, times: Array) -> Array:
        if times.shape == self.times.shape and np.abs(times - self.times).max() <= 1e-12 * self.beta:
            return self.values.copy()
        cost = 4 * len(self.times) + len(times)
        values = by_columns(lambda columns: self._through(columns)(times), self.values, cost)
        values[~self._covers(times)] = np.nan
        return values

    def matsubara(self, count: int) -> Array:
        cells = Cells(self.beta, self.statistics, count)
        breaks = self._breaks(cells.edges)

        def transform(columns: Array) -> Array:
            return cells.to_frequencies(self._quadrature(columns, breaks, 1), columns)

        return by_columns(transform, self.values, 4 * len(breaks))

    def legendre(self, count: int) -> Array:
        breaks = self._breaks(self.beta / 2 * (1 - np.cos(np.linspace(0, np.pi, count + 1))))
        norm = np.sqrt(2 * np.arange(count) + 1)[:, None]

        def transform(columns: Array) -> Array:
            batches = self._quadrature(columns, breaks, count)
            return norm * sum(legvander(2 * t / self.beta - 1, count - 1).T @ v for t, v in batches)

        return by_columns(transform, self.values, len(breaks))

    def _knots(self) -> Array:
        return bin_edges(self.beta, self.times) if self.binned else self.times

    def _through(self, columns: Array) -> Callable[[Array], Array]:
        from scipy.interpolate import make_interp_spline

        knots = self._knots()
        if not self.binned:
            return make_interp_spline(knots, columns, k=min(3, len(knots) - 1))
        integral = np.cumsum(np.diff(knots)[:, None] * columns, axis=0)
        integral = np.vstack([np.zeros_like(integral[:1]), integral])
        # Knots of an even degree lie between the data, which for bin edges is at the bins' centres.
        degree = min(4, len(knots) - 1)
        centres = ((knots[1:] + knots[:-1]) / 2)[2:-2]
        ends = np.ones(degree + 1)
        joints = np.concatenate([knots[0] * ends, centres, knots[-1] * ends])
        return make_interp_spline(knots, integral, k=degree, t=joints).derivative()

    def _covers(self, times: Array) -> Array:
        first, second = self.times[:2]
        before, last = self.times[-2:]
        return (times >= first - _REACH * (second - first)) & (times <= last + _REACH * (last - before))

    def _breaks(self, cell_edges: Array) -> Array:
        """Ends of pieces on which the spline is one cubic and a wave turns by at most pi."""
        if not self._covers(np.array([0, self.beta])).all():
            cause = f"tau runs from {self.times[0]:g} to {self.times[-1]:g} only"
            remedy = f"Give times from 0 to beta = {self.beta:g}, or denoise the data."
            raise InputError(located(self.source, f"{cause}, too little for a plain transform. {remedy}"))
        knots = self._knots()
        return np.union1d(cell_edges, (knots[1:] + knots[:-1]) / 2 if self.binned else knots)

    def _quadrature(self, columns: Array, breaks: Array, cost: int) -> Iterator[tuple[Array, Array]]:
        """Batches of Gauss nodes and the spline's weighted values there."""
        spline = self._through(columns)
        nodes, weights = leggauss(_NODES)
        starts, halves = breaks[:-1, None], np.diff(breaks)[:, None] / 2
        for part in slices(len(starts), _NODES * (cost + columns.shape[1])):
            times = (starts[part] + halves[part] * (nodes + 1)).ravel()
            yield times, (halves[part] * weights).reshape(-1, 1) * spline(times)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A curve known only at `times`, evaluated as `Poles` is, and linear in `values` (points, ...)."""

    times: Array
    values: Array
    beta: float
    statistics: str = "fermion"

    def _spline(self) -> Spline:
        return Spline(self.times, self.values, self.beta, self.statistics)

    def tau(self, times: ArrayLike) -> Array:
        """The curve at `times` in [0, beta]: (times, ...)."""
        given = checked_times(times, self.beta)
        return self._spline().tau(given.ravel()).reshape(given.shape + self.values.shape[1:])

    def matsubara(self, count: int) -> Array:
        """Its transform for n = 0 ... count - 1: (count, ...)."""
        return self._spline().matsubara(checked_count("count", count))

    def legendre(self, count: int) -> Array:
        """Its first `count` Legendre coefficients: (count, ...)."""
        return self._spline().legendre(checked_count("count", count))
