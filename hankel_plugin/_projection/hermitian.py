"""Real orthonormal coordinates for real symmetric or complex Hermitian matrices."""

from __future__ import annotations

import numpy as np

from .._data import Array


class Coordinates:
    """Coordinate a belongs to the matrix c_a |i_a><j_a| + h.c."""

    def __init__(self, size: int, is_complex: bool) -> None:
        self.size = size
        rows, columns = np.triu_indices(size)
        factors: Array = np.where(rows == columns, 0.5, np.sqrt(0.5))
        if is_complex:
            above = rows != columns
            rows, columns = np.append(rows, rows[above]), np.append(columns, columns[above])
            factors = np.append(factors, 1j * factors[above])
        self.count = len(rows)
        self._rows, self._columns, self._factors = rows, columns, factors
        basis = np.zeros((self.count, size, size), factors.dtype)
        basis[np.arange(self.count), rows, columns] = factors
        self._basis = (basis + basis.conj().swapaxes(1, 2)).reshape(self.count, -1).view(float)
        self.dtype = factors.dtype

    def pack(self, matrices: Array) -> Array:
        """The Hermitian part of (n, d, d) as (n, count)."""
        if self.dtype.kind != "c":
            matrices = matrices.real
        flat = np.ascontiguousarray(matrices, self.dtype).reshape(len(matrices), self.size**2)
        return flat.view(float) @ self._basis.T

    def unpack(self, vectors: Array) -> Array:
        return (vectors @ self._basis).view(self.dtype).reshape(-1, self.size, self.size)

    def congruence(self, factors: Array) -> Array:
        """For each R in (n, d, d), the (count, count) matrix that takes X to R^H X R."""
        transposed = factors.swapaxes(1, 2)
        left = transposed[:, self._rows] * (2 * self._factors[:, None])
        # Row a holds R E_a R^H, the transposed map; `pack` adds the Hermitian conjugate.
        images = left[:, :, :, None] * transposed[:, self._columns, None].conj()
        return self.pack(images.reshape(-1, self.size, self.size)).reshape(-1, self.count, self.count)
