"""The main job: the projected mean of the bins, with errors and diagnostics."""

from __future__ import annotations

from typing import Any

from .._data import Data
from .._errors import located, warn
from .._projection.options import Endpoints, Moments
from .._result import Result
from .._statistics.team import together
from .job import run
from .task import Outcome, Task

__all__ = ["Outcome", "Task", "denoise", "run"]


def denoise(
    data: Data | None,
    *,
    errors: str = "jackknife",
    method: str = "exact",
    n_tau: int | None = None,
    comm: Any = None,
    seed: int | None = None,
    metric: str = "auto",
    endpoints: Endpoints = "auto",
    moments: Moments = None,
    symmetric: bool = False,
    omega_max: float | None = None,
    max_iterations: int | None = None,
) -> Result:
    """Project the bins, and get errors by resampling them.

    `metric`, `endpoints`, `moments`, `symmetric` and `omega_max` are those of `project`.

    Args:
        data: `TauData`, `LegendreData` or `MatsubaraData`. With `comm`, this rank's own bins, or None.
        errors: "jackknife" and "bootstrap" project the mean, and take its errors from projected resamples.
            "per-bin" averages the projected bins, as the paper does, and keeps the bias of one bin.
        method: "exact", or "dykstra" for the paper's algorithm, with at most `max_iterations`.
        n_tau: Number of evenly spaced output times. None is the data's own times, or else 1001.
        comm: An mpi4py communicator. All its ranks must make this call, and all get the result.
        seed: For the bootstrap. None is 0, so results are always reproducible.

    Warns:
        HankelWarning: For each entry of `result.diagnostics.warnings`.
    """
    task = Task(
        data=data,
        errors=errors,
        method=method,
        n_tau=n_tau,
        seed=seed,
        metric=metric,
        endpoints=endpoints,
        moments=moments,
        symmetric=symmetric,
        omega_max=omega_max,
        max_iterations=max_iterations,
    )
    with together(comm) as team:
        result = run([task], team)[0].result
    for message in result.diagnostics.warnings:
        warn(located(data.source if data is not None else "", message))
    return result
