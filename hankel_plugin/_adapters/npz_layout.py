"""Which axes of an array are bins, flavours, points and orbitals, and which grid its points lie on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data import Array
from .._errors import InputError
from .._kernels import frequencies
from .._limits import MAX_ORBITALS

_FEWEST_WITHOUT_GRID = 8
_SINGLE_PRECISION = 1e-6
_SHAPES = "Save (points,), (bins, points) or (bins, flavours, points), with (d, d) after them for a matrix."


@dataclass(frozen=True)
class Layout:
    #: (), (bins,) or (bins, flavours).
    leading: tuple[int, ...]
    points: int
    block: tuple[int, ...]
    #: Whether the array is (points, flavours), like the columns of a text file.
    in_columns: bool = False

    @property
    def bins(self) -> int:
        return self.leading[0] if self.leading else 1

    @property
    def flavours(self) -> int | None:
        return self.leading[1] if len(self.leading) == 2 else None

    def pick(self, array: Array, flavour: int) -> Array:
        """One flavour of an array that has the stored shape, as (bins, points, *block)."""
        array = array.T if self.in_columns else array
        return array.reshape(self.bins, self.flavours or 1, self.points, *self.block)[:, flavour]


def layout_of(shape: tuple[int, ...], points: int | None) -> Layout:
    """`points` is the length of the grid, if the file has one."""
    square = len(shape) >= 3 and shape[-1] == shape[-2] <= MAX_ORBITALS
    matrix = square and (shape[-1] < shape[-3] if points is None else shape[-3] == points)
    *leading, length = shape[:-2] if matrix else shape
    if points is not None and length != points:
        if len(shape) == 2 and shape[0] == points:
            return Layout((1, shape[1]), points, (), in_columns=True)
        raise InputError(f"its shape {shape} does not fit the grid of {points} points. {_SHAPES}")
    transposed = points is None and length < min(_FEWEST_WITHOUT_GRID, max(leading, default=0))
    if len(leading) > 2 or transposed or 0 in shape:
        raise InputError(f"its shape {shape} does not say which axis holds the points. {_SHAPES}")
    return Layout(tuple(leading), length, shape[-2:] if matrix else ())


def _is_index(grid: Array) -> bool:
    return grid.dtype.kind in "iu" and np.array_equal(grid, grid[0] + np.arange(len(grid)))


def _omega(grid: Array) -> Array:
    return grid.imag if np.iscomplexobj(grid) and not grid.real.any() else grid.real


def implied_beta(estimator: str, grid: Array) -> float | None:
    """From frequencies, from times that start at zero, or from the centres of equal bins."""
    if estimator == "legendre" or len(grid) < 2 or _is_index(grid):
        return None
    if estimator == "matsubara":
        span = abs(float(_omega(grid)[-1] - _omega(grid)[0]))
        return 2 * np.pi * (len(grid) - 1) / span if span else None
    first, second, last = map(float, np.sort(grid.real)[[0, 1, -1]])
    if abs(first) <= 1e-9 * last:
        return last
    return last + first if abs(second - 3 * first) <= 1e-4 * first else None


def has_zero_frequency(grid: Array) -> bool:
    return not _is_index(grid) and bool(np.any(_omega(grid) == 0))


def times(grid: Array, beta: float) -> tuple[slice, Array | None]:
    """The order in which to take the points, and their times; None is the even grid with both ends."""
    order = slice(None, None, -1 if grid[0].real > grid[-1].real else 1)
    even = np.abs(grid[order] - np.linspace(0, beta, len(grid))).max() <= _SINGLE_PRECISION * beta
    return order, None if even or (_is_index(grid) and grid[0] in (0, 1)) else grid[order]


def positive_frequencies(grid: Array, beta: float, statistics: str) -> slice:
    """The points n = 0, 1, 2, ..."""
    omega = _omega(grid)
    first = int(np.argmax(omega >= 0))
    count = len(omega) - first
    expected = np.arange(count) if _is_index(grid) else frequencies(beta, statistics, count)
    if not np.allclose(omega[first:], expected, rtol=10 * _SINGLE_PRECISION, atol=0):
        cause = f"its frequencies are not those of a {statistics} at beta = {beta:g} for n = 0, 1, 2, ..."
        raise InputError(f"{cause} Check beta, and save every frequency in increasing order.")
    return slice(first, None)
