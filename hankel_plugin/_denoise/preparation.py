"""From the bins that each process was given to independent bins and their mean."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._data import Array
from .._diagnostics.scores import FEATURES, bin_scores
from .._errors import InputError
from .._projection import hermitian_bins
from .._projection.metric import is_spiky, row_variances
from .._projection.options import Options, checked_data, checked_moments, checked_options
from .._projection.pooling import Pooled, Weights, pool, scaled_by
from .._projection.sampling import Sampling, as_matrices
from .._statistics.autocorrelation import FEW_BINS, independent_bins, inefficiency, rebinned
from .._statistics.bins import Bins, alike, first_template
from .._statistics.duplicates import without_copies
from .._statistics.team import Team
from .task import Task

_NO_ERROR_BAR = (
    "One bin has no error bar: the errors are NaN. Give several independent runs, 16 or more if you can."
)
_LOWER_BOUND = (
    "There is one bin, so the error bars are only a lower bound: they take the solver's errors as "
    "independent from point to point, which they are not. Give several independent runs."
)

_SPIKES = (
    "The noise comes in rare spikes, as in the gap of an insulator. The bins may have missed some, so the "
    "error bars can be too small where G is tiny. Longer runs cure that."
)


@dataclass(frozen=True, eq=False)
class Prepared:
    """One data set, ready to be projected. Only `bins` and `weights` differ between processes.

    Attributes:
        measured: The mean before it was made Hermitian.
        scores: `bin_scores` of all bins.
    """

    task: Task
    options: Options
    bins: Bins
    weights: Weights
    pooled: Pooled
    measured: Array
    scores: Array
    labels: tuple[str, ...]
    error_method: str
    warnings: list[str]
    notes: list[str]


def prepare(task: Task, team: Team) -> Prepared:
    task.check()
    data = None if task.data is None and team.size > 1 else checked_data(task.data)
    template = first_template(data, team)
    options = checked_options(template, task.metric, task.endpoints, task.symmetric, task.omega_max)
    _check_agreement(task, options, team)
    moments = checked_moments(data, task.moments) if data is not None and len(data.values) else None
    given, warnings, notes = without_copies(alike(data, moments, template, team), team)
    weights = Weights(given.data, team.combine)
    bins = replace(given, data=hermitian_bins(given.data))
    measured = None if bins.data is given.data else weights.mean(given.data.values)
    correlations = options.metric == "covariance"
    pooled = pool(bins.data, bins.moments, weights, correlations)
    scores, shares = _scores(bins, weights, pooled, team)
    features = scores[:, FEATURES]
    factor = inefficiency(scaled_by(shares, features - shares @ features), template.time_series)
    if factor > 1 and pooled.mean.errors is not None:
        count = independent_bins(weights.bins, factor)
        _report_rebinning(weights.bins, count, factor, template.time_series, warnings, notes)
        if count < weights.bins:
            bins = rebinned(bins, count, team)
            weights = Weights(bins.data, team.combine)
            pooled = pool(bins.data, bins.moments, weights, correlations)
            scores, _ = _scores(bins, weights, pooled, team)
    if _is_spiky(pooled):
        notes.append(_SPIKES)
    labels = tuple(label for part in team.gather(bins.labels) for label in part)
    return Prepared(
        task,
        options,
        bins,
        weights,
        pooled,
        pooled.mean.values[0] if measured is None else measured,
        scores,
        labels if len(labels) == weights.bins else (),
        _error_method(task, pooled, 1 / float(shares @ shares), warnings),
        warnings,
        notes,
    )


def _is_spiky(pooled: Pooled) -> bool:
    if pooled.mean.errors is None or pooled.bins == 1:
        return False
    sampling, errors = Sampling(pooled.mean), as_matrices(pooled.mean.errors)[0]
    return is_spiky(sampling, row_variances(sampling, errors), pooled.bins - 1)


def _check_agreement(task: Task, options: Options, team: Team) -> None:
    mine = (options.plain(), task.errors, task.method, task.n_tau, task.seed or 0, task.max_iterations)
    if team.broadcast(mine, 0) != mine:
        raise InputError(
            f"rank {team.rank} has other options than rank 0. Give the same on all, the seed too."
        )


def _scores(bins: Bins, weights: Weights, pooled: Pooled, team: Team) -> tuple[Array, Array]:
    """The scores of all bins, and their shares in the mean."""
    mine = np.column_stack([weights.shares, bin_scores(bins.data.values, pooled.mean)])
    table = np.concatenate(team.gather(mine))
    return table[:, 1:], table[:, 0]


def _report_rebinning(
    before: int, after: int, factor: float, time_series: bool, warnings: list[str], notes: list[str]
) -> None:
    found = f"Successive bins are correlated (autocorrelation raises the variance {factor:.1f} times)"
    merged = f", so {before} bins were rebinned into {after}" if after < before else ""
    if before / after < 2 * (factor - 1):
        warnings.append(
            f"{found}{merged}. That is too few to be independent: the error bars are too small. Run longer."
        )
    elif time_series:
        notes.append(f"{found}{merged}.")
    else:
        warnings.append(
            f"{found}{merged}. Independent runs would not be: check the seeds and the thermalisation."
        )


def _error_method(task: Task, pooled: Pooled, effective_bins: float, warnings: list[str]) -> str:
    if pooled.mean.errors is None:
        alike_bins = f"The {pooled.bins} bins are identical within rounding, so they count as one. "
        warnings.append((alike_bins if pooled.bins > 1 else "") + _NO_ERROR_BAR)
        return "none"
    if pooled.bins == 1:
        warnings.append(_LOWER_BOUND)
        return "lower-bound"
    count = pooled.bins
    if effective_bins < min(FEW_BINS, count) / 2:
        count = max(round(effective_bins), 2)
    if count < FEW_BINS:
        which = f"Only {count} bins" + (f" of {pooled.bins} carry weight" if count < pooled.bins else "")
        warnings.append(
            f"{which}: with so few, the error bars are themselves uncertain by about "
            f"{1 / np.sqrt(2 * count - 2):.0%}, and often too small. Give 16 or more."
        )
    return task.errors
