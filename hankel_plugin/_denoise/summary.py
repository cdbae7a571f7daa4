"""Putting the projections of one data set together as a result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import root_sum_square
from .._data import Array
from .._diagnostics import Evidence, diagnose
from .._poles import Poles
from .._projection.method import Method
from .._projection.options import plain_values
from .._projection.screening import asymmetry_warnings
from .._result import Estimate, Result, no_error
from .._statistics.resampling import Resampling, Scatter, Tally
from .._statistics.samples import MAX_GROUPS
from .._transforms import Tabulated
from .preparation import Prepared
from .task import Outcome

_CHUNK_VALUES = 1 << 21
_BIASED_SHARE = 0.1


def summarise(
    prepared: Prepared, method: Method, resampling: Resampling, tally: Tally, tau: Array, raw: Estimate
) -> Outcome:
    """`tally` is that of all processes."""
    pooled, error_method, fit = prepared.pooled, prepared.error_method, method.fit
    scatters = resampling.scatters(tally) if error_method != "none" else []
    curve, mean = fit.curve, fit.curve.tau(tau)
    fitted = method.measure(curve)
    warnings = [
        *prepared.warnings,
        *method.warnings,
        *asymmetry_warnings(prepared.measured, pooled.mean, fitted),
    ]
    error, bias, deviations = no_error(mean), None, None
    if scatters:
        deviations = _trimmed(method.curve(scatters[0].deviations))
        error = _error(deviations, tau, scatters[0].deviations[0].size)
        bias = _trimmed(method.curve(scatters[0].shift)).tau(tau)
        if error_method == "jackknife":
            bias = bias * (min(pooled.bins, MAX_GROUPS) - 1)
        elif error_method == "per-bin":
            curve, mean = _trimmed(method.curve(fit.coordinates + scatters[0].shift)), mean + bias
            warnings += _bias_warnings(bias, error)
    failed = tally.unconverged + (not fit.converged)
    if failed:
        warnings.append(_convergence_warning(failed, prepared.task.method))
    evidence = Evidence(
        mean=pooled.mean,
        bins=pooled.bins,
        scores=prepared.scores,
        labels=prepared.labels,
        fitted=fitted,
        curve=curve,
        sign=method.sign,
        tau=tau,
        result_mean=mean,
        result_error=error,
        raw_mean=raw.mean,
        raw_error=raw.error,
        bias=bias,
        certificate=fit.certificate,
        sum_rule=method.sum_rule,
        free_ends=method.choices["endpoints_used"] == "free",
        warnings=tuple(warnings),
        notes=tuple(prepared.notes),
    )
    result = Result(
        tau,
        mean,
        error,
        raw.mean,
        raw.error,
        pooled.mean.beta,
        pooled.mean.statistics,
        pooled.bins,
        error_method,
        not failed,
        _options(prepared, method),
        diagnose(evidence),
        _curve=curve,
        _deviations=deviations,
    )
    if prepared.task.observe is None:
        return Outcome(result)
    return Outcome(result, _observed(resampling.centres[1][0], scatters[1:], error_method))


def _observed(value: Array, scatters: list[Scatter], error_method: str) -> Estimate:
    if not scatters:
        return Estimate(value, no_error(value))
    shift, deviations = scatters[0].shift[0], scatters[0].deviations[0]
    return Estimate(value + shift if error_method == "per-bin" else value, root_sum_square(deviations, 0))


def _trimmed(curve: Poles | Tabulated) -> Poles | Tabulated:
    if isinstance(curve, Tabulated):
        return curve
    used = curve.weights.reshape(len(curve.weights), -1).any(axis=1)
    return replace(curve, energies=curve.energies[used], weights=curve.weights[used])


def _error(deviations: Poles | Tabulated, tau: Array, values_per_time: int) -> Array:
    step = len(tau) if isinstance(deviations, Tabulated) else max(_CHUNK_VALUES // values_per_time, 1)
    return np.concatenate(
        [root_sum_square(deviations.tau(tau[at : at + step]), 1) for at in range(0, len(tau), step)]
    )


def _bias_warnings(bias: Array, error: Array) -> list[str]:
    size, bar = np.abs(bias), np.abs(error)
    share = float(np.mean(size > np.maximum(2 * bar, 1e-3 * bar.max())))
    if share < _BIASED_SHARE:
        return []
    return [
        f"Per-bin averaging is biased here: at {share:.0%} of the points it lies over two error bars from "
        'the projected mean. More bins do not reduce that bias. Use errors="jackknife".'
    ]


def _convergence_warning(failed: int, method: str) -> str:
    remedy = 'Raise max_iterations, or use method="exact"' if method == "dykstra" else "Try fewer constraints"
    return f"{failed} of the projections did not converge, so the result may be off. {remedy}."


def _options(prepared: Prepared, method: Method) -> dict[str, Any]:
    task, moments = prepared.task, prepared.pooled.moments
    return {
        "estimator": prepared.pooled.mean.estimator,
        "method": task.method,
        "errors": task.errors,
        "seed": int(task.seed or 0),
        "n_tau": None if task.n_tau is None else int(task.n_tau),
        **prepared.options.plain(),
        "moments": None if moments is None else plain_values(moments),
        **method.choices,
    }
