"""Evidence that the projection removed noise and not physics, and alarms where it did not."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data import Array, TauData
from .eigenvalues import eigenvalue_fields
from .evidence import Evidence
from .outliers import judge_bins
from .report import Diagnostics, finite
from .residual import judge_residual
from .scores import bin_scores

__all__ = ["Diagnostics", "Evidence", "bin_scores", "diagnose"]

_POSITIVE = (
    "G(tau) is positive, the opposite sign to the convention G = -<T c c+> for fermions. It was projected "
    "with the sign reversed, and the result is in the sign of the input."
)


def diagnose(evidence: Evidence) -> Diagnostics:
    """All figures and alarms for one data set."""
    verdict = judge_residual(evidence)
    outliers, bin_warnings = judge_bins(evidence.scores, evidence.labels)
    fermion = evidence.mean.statistics == "fermion"
    figures = {
        **eigenvalue_fields(evidence),
        **(_end_fields(evidence) if fermion else {}),
        **_error_fields(evidence),
        "chi_squared": verdict.chi_squared,
        "structure": verdict.structure,
        "certificate": evidence.certificate,
    }
    numbers: dict[str, Any] = {name: finite(value) for name, value in figures.items()}
    return Diagnostics(
        warnings=(*evidence.warnings, *bin_warnings, *verdict.warnings),
        notes=(*evidence.notes, *([_POSITIVE] if fermion and evidence.sign > 0 else []), *verdict.notes),
        outliers=outliers,
        **numbers,
    )


def _end_fields(evidence: Evidence) -> dict[str, float]:
    data = evidence.mean
    tau, raw = (data.tau, data.values[0]) if isinstance(data, TauData) else (evidence.tau, evidence.raw_mean)
    stages = {"after": evidence.curve.tau(np.array([0, data.beta]))}
    if tau[0] == 0 and tau[-1] == data.beta:
        stages["before"] = raw[[0, -1]]
    found = {}
    for stage, ends in stages.items():
        empty, filled = (np.atleast_2d(evidence.sign * end) for end in ends)
        found[f"sum_rule_{stage}"] = np.abs(empty + filled - np.eye(len(filled))).max()
        found[f"density_{stage}"] = np.trace(filled).real
    if data.density is not None:
        found["density_before"] = np.trace(np.atleast_2d(data.density[0])).real
    return found


def _error_fields(evidence: Evidence) -> dict[str, float | None]:
    middle = np.abs(evidence.tau - evidence.mean.beta / 2).argmin()
    return {
        "error": _rms(evidence.result_error),
        "bias": None if evidence.bias is None else _rms(evidence.bias),
        "gain": _gain(evidence.raw_error, evidence.result_error),
        "gain_half_beta": _gain(evidence.raw_error[middle], evidence.result_error[middle]),
    }


def _rms(values: Array) -> float:
    sizes = np.abs(values)
    largest = sizes.max()
    return float(largest * np.sqrt(np.mean(np.square(sizes / largest))) if largest > 0 else largest)


def _gain(raw: Array, denoised: Array) -> float | None:
    before, after = _rms(raw), _rms(denoised)
    return before / after if before > 0 and after > 0 else None
