"""The linear system of one interior-point step: (1 + B^T B) dy = rhs, with (B dy)_j = F_j (A dy)_j."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from .._data import Array
from .compression import column_space

_NEGLIGIBLE = 0.1
_MAX_REFINEMENTS = 60


class NewtonSystem:
    """Factorised in the few directions where it differs from the identity, then solved by refinement.

    `columns` is A, (nodes, rows); `scalings` holds the F_j, (nodes, q, q).
    """

    def __init__(self, columns: Array, scalings: Array) -> None:
        self._columns, self._scalings = columns, scalings
        nodes, count, _ = scalings.shape
        strengths = np.sqrt(np.einsum("jab,jab->j", scalings, scalings))
        self._basis = column_space(columns.T * strengths, _NEGLIGIBLE)
        reduced = self._basis.T @ columns.T
        rank = len(reduced)
        products = (scalings.swapaxes(1, 2) @ scalings).reshape(nodes, -1)
        matrix: Array = np.zeros((rank, count, rank, count))
        for row in range(rank):
            blocks = (reduced[: row + 1] * reduced[row]) @ products
            matrix[row, :, : row + 1] = blocks.reshape(-1, count, count).swapaxes(0, 1)
        matrix = matrix.reshape(rank * count, -1)
        diagonal = np.diagonal(matrix) + 1
        # Precise data drive the condition number past 1e16; refinement makes up for the shift.
        for shift in 10.0 ** np.arange(-15, 1):
            np.fill_diagonal(matrix, diagonal * (1 + shift))
            self._factor, failed = lapack.dpotrf(matrix.T, lower=False, clean=False)
            if not failed:
                return
        raise np.linalg.LinAlgError("the Newton system is not positive definite")

    def forward(self, dual: Array) -> Array:
        """B dy."""
        return (self._scalings @ (self._columns @ dual)[:, :, None])[:, :, 0]

    def backward(self, scaled: Array) -> Array:
        """B^T x."""
        return self._columns.T @ (scaled[:, None] @ self._scalings)[:, 0]

    def _approximate(self, rhs: Array) -> Array:
        inside = self._basis.T @ rhs
        # Projecting twice keeps the rounding errors of the large components out of the small ones.
        outside = rhs - self._basis @ inside
        outside -= self._basis @ (self._basis.T @ outside)
        solved = blas.dtrsv(self._factor, blas.dtrsv(self._factor, inside.ravel(), trans=1))
        return outside + self._basis @ solved.reshape(inside.shape)

    def solve(self, rhs: Array, accuracy: float) -> tuple[Array, Array]:
        """dy and B dy, by conjugate gradients. B dy is summed up step by step, which keeps its digits."""
        dual, image = np.zeros_like(rhs), np.zeros(self._scalings.shape[:2])
        direction, previous = np.zeros_like(rhs), np.inf
        for _ in range(_MAX_REFINEMENTS):
            guess = self._approximate(rhs)
            error = float(np.vdot(guess, rhs))
            if error <= 0 or (error < accuracy**2 and np.vdot(rhs, rhs) < 100 * accuracy**2):
                break
            direction, previous = guess + error / previous * direction, error
            mapped = self.forward(direction)
            length = np.vdot(direction, rhs) / (np.vdot(direction, direction) + np.vdot(mapped, mapped))
            dual += length * direction
            image += length * mapped
            rhs = rhs - length * (direction + self.backward(mapped))
        return dual, image
