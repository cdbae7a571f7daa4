"""Whether successive bins are correlated, and merging them until they are not."""

from __future__ import annotations

import numpy as np

from .._data import Array
from .._projection.pooling import scaled_by
from .bins import Bins, offsets
from .team import Team

#: Fewer bins than this give an error bar that is itself uncertain by over a quarter.
FEW_BINS = 8

_SIGNIFICANT_IN_SERIES = 2.5
_SIGNIFICANT = 4.0
_TIMES_PER_BIN = 4


def inefficiency(features: Array, time_series: bool) -> float:
    """By what factor correlations raise the variance of the mean of (bins, k); 1 if none are significant.

    Bins that were not declared a time series need stronger evidence.
    """
    count = len(features)
    centred = features - features.mean(axis=0)
    sizes = np.abs(centred).max(axis=0)
    centred = (centred / (sizes + 1e-300))[:, sizes > 1e-12 * np.abs(features).max(axis=0)]
    if count < FEW_BINS or not centred.size:
        return 1.0
    centred /= np.linalg.norm(centred, axis=0)
    each = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * count, axis=0)) ** 2, axis=0)[:count]
    # One slow feature stands out alone; a correlation that all share stands out in their average.
    correlations = np.column_stack([each, each.mean(axis=1)])
    spreads = np.append(np.ones(each.shape[1]), np.sqrt(np.mean(np.square(centred.T @ centred))))
    scores = (correlations[1] + 1 / count) * np.sqrt(count) / spreads
    significant = scores > (_SIGNIFICANT_IN_SERIES if time_series else _SIGNIFICANT)
    return max((_summed(series) for series in correlations.T[significant]), default=1.0)


def _summed(correlation: Array) -> float:
    """Over all lags, up to the first pair of them that is lost in the noise."""
    pairs = correlation[: len(correlation) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return max(2 * float(pairs[np.logical_and.accumulate(pairs > 0)].sum()) - 1, 1.0)


def independent_bins(count: int, factor: float) -> int:
    """How many bins to merge `count` into, given their inefficiency."""
    return max(count // int(np.ceil(_TIMES_PER_BIN * (factor - 1 / factor) + 1e-9)), FEW_BINS)


def rebinned(bins: Bins, count: int, team: Team) -> Bins:
    """`count` bins over all members. Each is summed by the member that holds its first part."""
    starts = offsets(len(bins), team)
    firsts = np.arange(count + 1) * starts[-1] // count
    holders = np.searchsorted(starts, firsts[np.searchsorted(firsts, starts[:-1], "right") - 1], "right") - 1
    senders = np.flatnonzero((holders != np.arange(team.size)) & (np.diff(starts) > 0))
    mine = firsts[(firsts >= starts[team.rank]) & (firsts < starts[team.rank + 1])] - starts[team.rank]
    leading = mine[0] if len(mine) else len(bins)
    arrays = {"signs": np.ones(len(bins)), **bins.arrays()}
    arrays.pop("errors", None)
    received = team.hand_down(
        {name: array[:leading] for name, array in arrays.items()},
        int(holders[team.rank]) if team.rank in senders else None,
        senders[holders[senders] == team.rank].tolist(),
    )
    arrays = {
        name: np.concatenate([a[leading:], *(part[name] for part in received)]) for name, a in arrays.items()
    }
    if len(mine):
        signs = arrays.pop("signs")
        totals = np.add.reduceat(signs, mine - leading)
        totals[totals == 0] = 1e-12  # signs that cancel still leave their sum of sign times G
        sums = {
            name: np.add.reduceat(scaled_by(signs, array), mine - leading) for name, array in arrays.items()
        }
        arrays = {"signs": totals, **{name: scaled_by(1 / totals, array) for name, array in sums.items()}}
    return bins.with_arrays(arrays)
