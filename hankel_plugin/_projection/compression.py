"""Reduce the weighted rows of a data set to the hundred or so that any sum of poles can reach."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from .._data import Array
from .grid import Grid, to_energy
from .sampling import Sampling

_ACCURACY = 1e-13


def column_space(columns: Array, threshold: float) -> Array:
    """An orthonormal basis that leaves no column a remainder longer than `threshold`."""
    basis, triangle, _ = qr(columns, mode="economic", pivoting=True, check_finite=False)
    return basis[:, : max(1, int(np.sum(np.abs(np.diagonal(triangle)) > threshold)))]


class Compression:
    """Orthonormal coordinates for the span of the kernel, in the metric |whitener x|.

    `whitener` is a factor for each row, or a (rows, rows) matrix.
    """

    def __init__(self, sampling: Sampling, whitener: Array, grid: Grid, symmetric: bool) -> None:
        self.whitener = whitener
        energies = to_energy(sampling.beta, grid.nodes)
        if symmetric:
            energies = np.concatenate([energies, -energies])
        self._panels: list[tuple[slice, Array | None]] = []
        if whitener.ndim == 2:
            self._panels.append((slice(None), None))
            kernel = whitener @ sampling.kernel(energies)
        else:
            parts = []
            for panel in sampling.panels():
                factors, basis = whitener[panel.rows, None], None
                if panel.basis is None:
                    parts.append(factors * panel.kernel(energies))
                else:
                    basis, triangle = qr(factors * panel.basis, mode="economic", check_finite=False)
                    parts.append(triangle @ panel.kernel(energies))
                self._panels.append((panel.rows, basis))
            kernel = np.concatenate(parts)
        if symmetric:
            kernel = np.mean(np.hsplit(kernel, 2), axis=0)
        # Every second node spans the same space to rounding.
        sparse = np.concatenate([kernel[:, ::2], kernel[:, 1:16:2], kernel[:, -16:]], axis=1)
        self._basis = column_space(sparse / (np.linalg.norm(sparse, axis=0) + 1e-300), _ACCURACY)
        #: The kernel in these coordinates: (nodes, rank).
        self.table = kernel.T @ self._basis

    def whiten(self, rows: Array) -> Array:
        """(..., rows, columns) in units of the metric."""
        return self.whitener @ rows if self.whitener.ndim == 2 else self.whitener[:, None] * rows

    def mean_variance(self, variances: Array) -> float:
        """Of the whitened rows, if the rows have these `variances` and are independent."""
        if self.whitener.ndim == 2:
            return float(np.mean(np.square(self.whitener) @ variances))
        return float(np.mean(np.square(self.whitener) * variances))

    def reduce(self, rows: Array) -> Array:
        """(..., rows, columns) as (..., rank, columns). No matrix of a stack affects another's rounding."""
        white = self.whiten(rows)
        parts = [
            white[..., at, :] if basis is None else basis.T @ white[..., at, :] for at, basis in self._panels
        ]
        return self._basis.T @ np.concatenate(parts, axis=-2)
