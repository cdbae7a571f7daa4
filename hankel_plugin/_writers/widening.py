"""Error bars for programs that take the points to be independent, and divide by their errors.

A projected curve has a covariance of low rank: it cannot be inverted, and its diagonal alone would count
the same few measurements once for every point. It is replaced by a diagonal matrix that is nowhere smaller.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data import Array, Data
from .._result import Result
from .curves import Curve

#: No variance is taken to be below this share of the mean variance. Pinned end points have none at all.
_FLOOR = 0.1


def widened(item: Any, curve: Curve, orbital: int) -> tuple[Array, float]:
    """One real error a point for a diagonal element `curve` of `item`, and the factor that it includes."""
    error = np.maximum(curve.error.real, curve.error.imag)
    largest = error.max()
    error = np.maximum(error, largest * np.sqrt(_FLOOR * np.mean(np.square(error / largest))))
    if isinstance(item, Data):
        return error, 1.0
    rows = _deviations(item, curve)
    rows = (rows[:, :, orbital, orbital] if rows.ndim == 4 else rows) / error[:, None]
    rows = np.vstack([rows.real, rows.imag]) if curve.representation == "matsubara" else rows.real
    factor = max(float(np.linalg.norm(rows, 2)), 1.0)
    return factor * error, factor


def _deviations(item: Any, curve: Curve) -> Array:
    """(points, rows, ...), whose outer products sum to the covariance."""
    green, count = item if isinstance(item, Result) else item.green, len(curve.axis)
    deviations: Any = green._deviations
    if curve.representation != "matsubara":
        return deviations.tau(curve.axis) if curve.representation == "tau" else deviations.legendre(count)
    rows = deviations.matsubara(count)
    if item is green:
        return rows
    mean = green._curve.matsubara(count)[:, None]  # Dyson's equation, to first order
    return rows / mean**2 if rows.ndim == 2 else np.linalg.inv(mean) @ rows @ np.linalg.inv(mean)
