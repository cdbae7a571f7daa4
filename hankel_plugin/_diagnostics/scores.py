"""A few numbers for each bin, from which the noise of any smooth feature is known.

Columns: the bin's `powers`; its mean absolute deviation; then linear features, the first of which has
the sign of G(tau).
"""

from __future__ import annotations

import numpy as np

from .._data import Array, Data, MatsubaraData, TauData

_WINDOWS = (128, 32, 10)
_LEADING = (64, 24, 8)
_FEATURES = 5
_VARIANCE_FLOOR = 0.1
_CHUNK_VALUES = 32_768

POWERS = slice(0, 1 + len(_WINDOWS))
DEVIATION = POWERS.stop
FEATURES = slice(DEVIATION + 1, None)


def bin_scores(values: Array, mean: Data) -> Array:
    """(bins, k) for `values` (bins, points, ...). No row depends on another."""
    scale = noise_scale(mean)
    rows = max(_CHUNK_VALUES // scale.size, 1)
    parts = []
    for at in range(0, max(len(values), 1), rows):
        part = values[at : at + rows]
        if part.ndim == 4 and not isinstance(mean, MatsubaraData):
            part = (part + part.conj().swapaxes(2, 3)) / 2
        deviations = (part - mean.values) / scale
        size = _by_row(np.abs(deviations)).mean(axis=1)
        parts.append(np.column_stack([powers(deviations, mean), size, _features(part, mean)]))
    return np.concatenate(parts)


def noise_scale(mean: Data) -> Array:
    """A safe size of the noise at each point.

    Sample variances scatter when there are few bins, and are far too small where an insulator's G is
    rarely sampled. So they are averaged over neighbours and floored.
    """
    if mean.errors is None or not mean.errors.any():
        return np.full(mean.values.shape[1:], np.abs(mean.values).max() or 1.0)
    errors = np.abs(mean.errors[0])
    largest, count = errors.max(), len(errors)
    variance = np.square(errors / largest)
    reach = max(count // 32, 4)
    lower, upper = np.maximum(np.arange(count) - reach, 0), np.minimum(np.arange(count) + reach + 1, count)
    sums = np.cumsum(np.concatenate([0 * variance[:1], variance]), axis=0)
    smooth = ((sums[upper] - sums[lower]).T / (upper - lower)).T
    return largest * np.sqrt(np.maximum(smooth, _VARIANCE_FLOOR * variance.mean()))


def powers(deviations: Array, data: Data) -> Array:
    """Sums of squares of (rows, points, ...), of all points and then of ever smoother parts: (rows, 4).

    Those are sums over ever fewer windows of tau, or ever fewer leading coefficients or frequencies.
    White noise of variance 1 gives the number of terms.
    """
    views = [deviations]
    if isinstance(data, TauData):
        for windows in _WINDOWS:
            sums, widths = window_sums(deviations, windows)
            views.append(sums / np.sqrt(widths))
    else:
        views += [deviations[:, :count] for count in _LEADING]
    return np.column_stack([_by_row((view * view.conj()).real).sum(axis=1) for view in views])


def window_sums(values: Array, windows: int) -> tuple[Array, Array]:
    """Sums of (rows, points, ...) over at most `windows` runs of points, and the lengths of the runs."""
    points = values.shape[1]
    windows = min(windows, points)
    edges = np.arange(windows + 1) * points // windows
    return np.add.reduceat(values, edges[:-1], axis=1), np.diff(edges).reshape(-1, *[1] * (values.ndim - 2))


def _by_row(values: Array) -> Array:
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


def _features(values: Array, data: Data) -> Array:
    if values.ndim == 2:
        return _scalar_features(values, data)
    # The trace alone would miss a run that is stuck with its orbitals polarised.
    size = values.shape[2]
    mixture = np.cos(2.4 * np.arange(size * size)).reshape(size, size) / 4 + np.diag(np.linspace(-1, 1, size))
    probes = (np.trace(values, axis1=2, axis2=3), (values * mixture).sum(axis=(2, 3)))
    return np.hstack([_scalar_features(probe, data) for probe in probes])


def _scalar_features(values: Array, data: Data) -> Array:
    if isinstance(data, TauData):
        sums, _ = window_sums(values.real, _FEATURES - 1)
        return np.column_stack([sums.sum(axis=1), sums])
    if isinstance(data, MatsubaraData):
        turned = values[:, :3] * (-1j if data.statistics == "fermion" else 1)
        return np.hstack([turned.real, turned.imag[:, :2]])
    return values[:, :_FEATURES].real
