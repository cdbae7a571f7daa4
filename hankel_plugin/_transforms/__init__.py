"""The conventional transforms between tau, Matsubara and Legendre. Nothing here projects.

Each is affine in the values, and treats a bin the same whichever other bins are present. `sign` is that
of G(tau), and matters only for the 1/z tail of fermionic Matsubara data.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._data import Array, Data, MatsubaraData, TauData
from .._poles import checked_count
from .curve import Spline, Tabulated, checked_times
from .series import LegendreSeries, MatsubaraSeries

__all__ = ["Tabulated", "to_legendre", "to_matsubara", "to_tau"]


def _function(data: Data, sign: int) -> Spline | LegendreSeries | MatsubaraSeries:
    values = np.moveaxis(data.values, 0, 1)
    if isinstance(data, TauData):
        return Spline(data.tau, values, data.beta, data.statistics, binned=data.binned, source=data.source)
    if isinstance(data, MatsubaraData):
        return MatsubaraSeries(values, data.beta, data.statistics, sign)
    return LegendreSeries(values, data.beta, data.statistics)


def _bins_first(values: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(values, 1, 0))


def to_tau(data: Data, tau: ArrayLike, *, sign: int = -1) -> Array:
    """Every bin at the times `tau`: (bins, len(tau), ...). NaN far outside the times that were measured."""
    return _bins_first(_function(data, sign).tau(checked_times(tau, data.beta).ravel()))


def to_matsubara(data: Data, count: int, *, sign: int = -1) -> Array:
    """Every bin at the first `count` Matsubara frequencies: (bins, count, ...)."""
    return _bins_first(_function(data, sign).matsubara(checked_count("count", count)))


def to_legendre(data: Data, count: int, *, sign: int = -1) -> Array:
    """The first `count` Legendre coefficients of every bin: (bins, count, ...)."""
    return _bins_first(_function(data, sign).legendre(checked_count("count", count)))
