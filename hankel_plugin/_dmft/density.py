"""Densities from G alone, for a solver that measured none."""

from __future__ import annotations

import numpy as np

from .._data import Array, Data
from .._projection import hermitian_bins, pool_hermitian
from .._projection.method import Fit
from .._projection.options import checked_options
from .._projection.pooling import Weights, alone
from .._projection.projector import Projector
from .._threads import one_blas_thread
from .matrices import square


def densities(data: Data) -> Array:
    """(bins, d). Their mean is that of the projected mean, and they scatter as its jackknife error implies.

    Projections of single bins would not do, since their bias does not average out.
    """

    def of(fit: Fit) -> Array:
        end = square(fit.curve.tau([data.beta]), data.values.shape[2:])[0]
        return np.abs(np.diagonal(end))

    weights = Weights(data, alone)
    with one_blas_thread():
        pooled, _ = pool_hermitian(data, None, weights, "auto")
        projector = Projector(pooled, checked_options(data, "auto", "auto", False, None))
        if weights.bins == 1:
            return of(projector.fit)[None]
        shares, rows = weights.shares[:, None], projector.reduce(hermitian_bins(data), None)
        left_out = ((shares * rows).sum(axis=0) - shares * rows) / (1 - shares)
        others = np.array([of(projector.solve(row)) for row in left_out])
    centre = ((1 - shares) * others).sum(axis=0) / (weights.bins - 1)
    return of(projector.fit) + (1 - shares) / shares * (centre - others)
