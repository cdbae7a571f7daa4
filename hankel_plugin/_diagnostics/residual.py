"""Whether what the projection removed looks like noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data import Array, TauData
from .evidence import Evidence
from .scores import POWERS, noise_scale, powers, window_sums

_FALSE_ALARM = 1e-4
# A fit has noise of its own, from pinned ends and imposed moments, which the bins' scatter does not show.
_MARGIN = 1.3
# Solvers' own error bars miss autocorrelation and are often too small.
_SOLVER_LIMITS = np.array([6.0, 10.0, 12.0, 20.0])
_WHITE_LIMIT = 8.0
_SMOOTH_WINDOWS = 16
_LARGE_SHARE = 0.01
# Below this share of the largest value, a residual may be the tolerance of the fit or of a text file.
_NEGLIGIBLE_SHARE = 1e-6

_CAUSES = (
    "Check beta, the normalisation, the grid and any end points or moments that were imposed. If those "
    "are right, the input is not causal: it has a systematic error, which the error bars do not include."
)


@dataclass(frozen=True)
class Verdict:
    """The residual's mean square in units of the noise, for all of it and for its worst smooth part."""

    chi_squared: float | None = None
    structure: float | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def judge_residual(evidence: Evidence) -> Verdict:
    """Compare the residual with the best knowledge of the noise that there is."""
    data = evidence.mean
    largest = np.abs(data.values).max()
    negligible = np.abs(evidence.residual).max() <= _NEGLIGIBLE_SHARE * largest
    if data.errors is None or np.abs(data.errors).max() <= 1e-14 * largest:
        return Verdict() if negligible else _without_errors(evidence)
    scale = noise_scale(data)
    found = powers((evidence.residual / scale)[None], data)[0]
    variances = np.square(np.abs(data.errors) / scale)
    of_bins = evidence.scores[:, POWERS]
    if len(of_bins) > 1 and of_bins.any(axis=0).all():
        # The bins show how much of the noise is smooth, whatever its correlations.
        ratios = found / (variances.sum() * of_bins.mean(axis=0) / of_bins[:, 0].mean())
        limits = _MARGIN * _limits(of_bins)
    elif isinstance(data, TauData):
        ratios, limits = found[:1] / variances.sum(), _SOLVER_LIMITS[:1]
    else:
        ratios, limits = found / np.maximum(powers(np.sqrt(variances), data)[0], 1.0), _SOLVER_LIMITS
    structure = ratios[1:].max() if len(ratios) > 1 else None
    if negligible:
        return Verdict(ratios[0], structure)
    if np.any(ratios > limits):
        size = np.sqrt(ratios[ratios > limits].max())
        finding = (
            f"What the projection removed does not look like noise: it is up to {size:.1f} times as large "
            f"as the errors allow (chi-squared {ratios[0]:.2f} a point)."
        )
        return Verdict(ratios[0], structure, (f"{finding} {_CAUSES}",))
    if structure is None:
        alone = _without_errors(evidence)
        return Verdict(ratios[0], alone.structure, alone.warnings, alone.notes)
    return Verdict(ratios[0], structure)


def _limits(of_bins: Array) -> Array:
    """The ratios that noise exceeds with the chance `_FALSE_ALARM`.

    A power is taken to be chi-squared distributed. Correlations and heavy tails lower its degrees of
    freedom, which follow from its scatter between the bins; a low estimate of them is the safe one.
    """
    from scipy.special import chdtri, fdtri

    bins = len(of_bins)
    freedom = np.ones(of_bins.shape[1])
    if bins > 2:  # two bins deviate from their mean by the same amount
        scatter = (of_bins / of_bins.mean(axis=0)).var(axis=0, ddof=1)
        highest_scatter = scatter * (bins - 1) / chdtri(bins - 2, 0.95)
        freedom = np.maximum(2 / np.maximum(highest_scatter, 1e-4), 1.0)
    else:
        freedom *= 4
    return fdtri(freedom, freedom * (bins - 1), 1 - _FALSE_ALARM)


def _without_errors(evidence: Evidence) -> Verdict:
    """One curve cannot tell correlated noise from a systematic error, so only a large one is an alarm."""
    if isinstance(evidence.mean, TauData):
        removed, curve = evidence.residual, evidence.fitted
    else:
        removed, curve = evidence.raw_mean - evidence.result_mean, evidence.result_mean
    largest = max(np.abs(curve).max(), np.abs(removed).max())
    sums, widths = window_sums(removed[None] / largest, _SMOOTH_WINDOWS)
    # Second differences of white noise have six times its variance, and hardly see anything smooth.
    rough = np.diff(removed / largest, n=min(2, len(removed) - 1), axis=0)
    white = max(np.mean(np.abs(rough) ** 2) / 6, 1e-30)
    structure = np.mean(np.abs(sums) ** 2 / widths) / white
    share = np.abs(sums / widths).max()
    if structure < _WHITE_LIMIT or share < _NEGLIGIBLE_SHARE:
        return Verdict(None, structure)
    finding = f"What the projection removed is smooth, and reaches {100 * share:.2g}% of the largest value."
    if share > _LARGE_SHARE:
        return Verdict(None, structure, (f"{finding} That does not look like noise. {_CAUSES}",))
    doubt = "It is correlated noise or a systematic error; only several independent runs can tell."
    return Verdict(None, structure, notes=(f"{finding} {doubt}",))
