"""The conventional estimate on the output grid, against which the gain is measured."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import root_sum_square
from .._data import Array, Data, TauData, with_bins
from .._projection.screening import hermitian_part
from .._result import Estimate, no_error
from .._statistics.samples import white_noise
from .._transforms import to_tau
from .preparation import Prepared

_DEFAULT_POINTS = 1001
_NOISE_SAMPLES = 64


def output_times(mean: Data, n_tau: int | None, others: Sequence[Data]) -> Array:
    """Data without times of their own take those of another data set of the job, to be comparable."""
    if n_tau is not None:
        return np.linspace(0, mean.beta, n_tau)
    for data in (mean, *others):
        if isinstance(data, TauData) and (data.beta, data.statistics) == (mean.beta, mean.statistics):
            return data.tau.copy()
    return np.linspace(0, mean.beta, _DEFAULT_POINTS)


def raw_estimate(prepared: Prepared, tau: Array, sign: int) -> Estimate:
    """Collective, unless `tau` is the grid of the data."""
    mean = prepared.pooled.mean

    def transformed(values: Array) -> Array:
        if not len(values):
            return np.empty((0, *centre.shape), centre.dtype)
        return hermitian_part("tau", to_tau(with_bins(mean, values), tau, sign=sign))

    centre = transformed(mean.values)[0]
    if mean.errors is None:
        return Estimate(centre, no_error(centre))
    if isinstance(mean, TauData) and np.array_equal(mean.tau, tau):
        return Estimate(centre, mean.errors[0])
    if prepared.pooled.bins == 1:
        noisy = mean.values + white_noise(mean, np.random.default_rng(0), _NOISE_SAMPLES)
        return Estimate(centre, root_sum_square(transformed(noisy) - centre, 0) / np.sqrt(_NOISE_SAMPLES))
    values = prepared.bins.data.values
    return Estimate(centre, prepared.weights.scatter(lambda part: transformed(values[part]) - centre))
