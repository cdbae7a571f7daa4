"""Small operations on arrays that several layers share."""

from __future__ import annotations

import numpy as np

from ._data import Array


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def symmetrised(matrices: Array) -> Array:
    """The Hermitian part of (..., d, d)."""
    return (matrices + adjoint(matrices)) / 2


def coupled(pattern: Array) -> Array:
    """(d, d): whether a chain of non-zero elements of `pattern`, taken either way, joins two orbitals."""
    links = (pattern != 0) + np.eye(len(pattern))
    return np.linalg.matrix_power(links + links.T, len(pattern)) > 0


def root_sum_square(deviations: Array, axis: int) -> Array:
    """The error that scaled deviations stand for, separately for real and imaginary parts."""
    if np.iscomplexobj(deviations):
        return root_sum_square(deviations.real, axis) + 1j * root_sum_square(deviations.imag, axis)
    return np.sqrt(np.square(deviations).sum(axis=axis))
