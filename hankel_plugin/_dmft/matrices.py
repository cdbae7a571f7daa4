"""Functions of frequency as stacks of matrices, (..., d, d). A scalar is a 1x1 matrix."""

from __future__ import annotations

import numpy as np

from .._arrays import symmetrised
from .._data import Array


def square(values: Array, block: tuple[int, ...]) -> Array:
    """(..., *block) as (..., d, d)."""
    return values if block else values[..., None, None]


def shaped(matrices: Array, block: tuple[int, ...]) -> Array:
    """(..., d, d) as (..., *block)."""
    return matrices if block else matrices[..., 0, 0][()]


def hermitian(matrices: Array) -> Array:
    """What the real part is for a number. Real, if that loses nothing."""
    part = symmetrised(matrices)
    return part if part.imag.any() else part.real


def imaginary(matrices: Array) -> Array:
    """What the imaginary part is for a number."""
    return hermitian(-1j * matrices)


def size(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))
