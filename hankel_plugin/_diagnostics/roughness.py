"""The noise of one curve without error bars, from the part of its residual that no smooth error can reach."""

from __future__ import annotations

import numpy as np

from .._data import Array, Data, TauData
from .scores import window_sums

_LAG = 4
LEAST_POINTS = 24
# The variance of differences does not grow with their lag for white noise, and does so in proportion for a
# random walk, such as the noise of <n(tau) n(0)>. Faster growth means a smooth curve.
_WHITE_GROWTH = 1.5
_WALK_GROWTH = 2.0 * _LAG
# The tail of Matsubara data that come from Legendre coefficients is smooth, but falls only as 1 / omega.
# So its second quarter is held against its last. By estimator: (quarter, largest ratio of powers).
_FLAT_TAIL = {"legendre": (2, 6.0), "matsubara": (1, 2.5)}
# Below this share of the largest value, roughness may be the rounding of a text file.
_ROUNDING = 2e-6


def structure(residual: Array, data: Data) -> float | None:
    """The power of the residual's smooth part over what its rough part predicts: about 1 or less for noise.

    None if there is no rough part, as for smooth or filtered data and for CT-AUX.
    """
    if len(residual) < LEAST_POINTS:
        return None
    scaled = residual / np.abs(data.values).max()
    return (
        _along_tau(scaled) if isinstance(data, TauData) else _along_index(scaled, *_FLAT_TAIL[data.estimator])
    )


def _power(values: Array) -> float:
    return float(np.mean(np.square(np.abs(values))))


def _variance(residual: Array, lag: int) -> float:
    """From third differences, which have 20 times the variance of white noise."""
    for _ in range(3):
        residual = residual[lag:] - residual[:-lag]
    return _power(residual) / 20


def _along_tau(residual: Array) -> float | None:
    near, far = _variance(residual, 1), _variance(residual, _LAG)
    if near < _ROUNDING**2 or far > _WALK_GROWTH * near:
        return None
    walk = (far - near) / (_LAG - 1) if far > _WHITE_GROWTH * near else 0.0
    ratios = []
    for windows in (16, 64):
        sums, widths = window_sums(residual[None], min(windows, len(residual) // _LAG))
        ratios.append(_power(sums / np.sqrt(widths * near + 1.5 * widths**3.0 * walk)))
    return max(ratios)


def _along_index(residual: Array, earlier: int, flat: float) -> float | None:
    quarter = len(residual) // 4
    tail = _power(residual[2 * quarter :])
    last = _power(residual[3 * quarter :])
    if last < _ROUNDING**2 or _power(residual[earlier * quarter :][:quarter]) > flat * last:
        return None
    return max(_power(residual[:count]) for count in (min(16, 2 * quarter), quarter)) / tail
