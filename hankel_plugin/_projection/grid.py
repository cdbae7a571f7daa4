"""The energy axis, beta e = 2 sinh u, and interpolation along it.

Every kernel is analytic for |Im u| < pi / 2. Fourteen neighbours on a uniform grid in u therefore give it
at any real energy to about 1e-13, at a cost that does not depend on the number of data points.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._data import Array

STEP = 1 / 16
_STENCIL = 14
_BEHIND = _STENCIL // 2 - 1

#: Lowest and highest u that a pole may take.
Window = tuple[float, float]


def _lagrange_coefficients() -> Array:
    """[derivative, power, neighbour] for the offset from the middle of a cell, in units of STEP."""
    nodes = np.arange(_STENCIL) - _BEHIND - 0.5
    others = [np.delete(nodes, k) for k in range(_STENCIL)]
    value = np.array(
        [np.poly(rest)[::-1] / np.prod(x - rest) for x, rest in zip(nodes, others, strict=True)]
    ).T
    differentiate = np.diag(np.arange(1, _STENCIL), 1) / STEP
    return np.array([value, differentiate @ value, differentiate @ differentiate @ value])


_LAGRANGE = _lagrange_coefficients()
_LAGRANGE_SIDE_BY_SIDE = np.hstack(list(_LAGRANGE))
_SUBDIVISION = 4
_FINE_OFFSETS = np.arange(_SUBDIVISION) / _SUBDIVISION - 0.5
_FINE = (np.vander(_FINE_OFFSETS, _STENCIL, increasing=True) @ _LAGRANGE[0]).T


def to_energy(beta: float, u: Array) -> Array:
    return 2 * np.sinh(u) / beta


def to_position(beta: float, energy: Array | float) -> Array:
    return np.arcsinh(beta * np.asarray(energy) / 2)


def _powers(offsets: Array) -> Array:
    powers = np.empty((len(offsets), _STENCIL))
    powers[:, 0] = 1.0
    powers[:, 1:] = offsets[:, None]
    return np.multiply.accumulate(powers, axis=1, out=powers)


class Grid:
    """The nodes that are needed to interpolate anywhere in a window."""

    def __init__(self, window: Window) -> None:
        self._first_cell = int(np.floor(window[0] / STEP))
        cells = int(np.floor(window[1] / STEP)) - self._first_cell + 1
        self.nodes = (self._first_cell - _BEHIND + np.arange(cells + _STENCIL - 1)) * STEP
        #: Where `refined` evaluates.
        self.fine = (self._first_cell + np.arange(cells * _SUBDIVISION) / _SUBDIVISION) * STEP
        self._neighbours = sliding_window_view(np.arange(len(self.nodes)), _STENCIL).copy()

    def _locate(self, u: Array) -> tuple[Array, Array]:
        scaled = u / STEP
        cell = np.floor(scaled)
        return self._neighbours[cell.astype(int) - self._first_cell], _powers(scaled - cell - 0.5)

    def interpolate(self, table: Array, u: Array) -> Array:
        """A (nodes, columns) table at `u`: (u, columns)."""
        neighbours, powers = self._locate(u)
        return ((powers @ _LAGRANGE[0])[:, None] @ table[neighbours])[:, 0]

    def derivatives(self, table: Array, u: Array) -> Array:
        """The same with the first two derivatives: (u, 3, columns)."""
        neighbours, powers = self._locate(u)
        return (powers @ _LAGRANGE_SIDE_BY_SIDE).reshape(-1, 3, _STENCIL) @ table[neighbours]

    def refined(self, values: Array) -> Array:
        """A function of the nodes, on `fine`."""
        return (values[self._neighbours] @ _FINE).ravel()

    def spread(self, u: Array, weights: Array) -> Array:
        """Weights on the nodes, of either sign, that make the same function as `weights` at `u`."""
        neighbours, powers = self._locate(u)
        shares = np.zeros((len(u), len(self.nodes)))
        np.put_along_axis(shares, neighbours, powers @ _LAGRANGE[0], axis=1)
        return np.tensordot(shares, weights, axes=(0, 0))
