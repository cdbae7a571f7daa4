"""The self-energy of one data set, from arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from .._data import Data
from .._denoise import Task
from .._errors import InputError, located, warn
from .._projection.options import Endpoints, Moments
from .._statistics.team import Team, together
from .bath import from_g0
from .job import Problem, own_bins, solve
from .matrices import size
from .moments import SigmaMoments
from .record import SelfEnergy

_REMEDY = "Give moments=SigmaMoments(hartree, first), or moments=(m1, m2)"


def self_energy(
    data: Data | None,
    g0_iw: ArrayLike | Data,
    *,
    moments: SigmaMoments | Moments = None,
    errors: str = "jackknife",
    method: str = "exact",
    n_tau: int | None = None,
    comm: Any = None,
    seed: int | None = None,
    metric: str = "auto",
    endpoints: Endpoints = "auto",
    symmetric: bool = False,
    omega_max: float | None = None,
    max_iterations: int | None = None,
) -> SelfEnergy:
    """Sigma = 1/G0 - 1/G for the projected G, with errors by resampling the bins.

    The other arguments are those of `denoise`. With `comm`, only its rank 0 issues the warnings.

    Args:
        g0_iw: G0 for n = 0, 1, 2, ..., as (frequencies,), (frequencies, d, d) or `MatsubaraData`.
        moments: `SigmaMoments`, or (m1, m2) of G. They decide the accuracy of the tail. Give measured ones
            for each bin, so that their noise enters the errors.

    Warns:
        HankelWarning: For each entry of the result's `warnings`.
    """
    task = Task(
        data=data,
        errors=errors,
        method=method,
        n_tau=n_tau,
        seed=seed,
        metric=metric,
        endpoints=endpoints,
        symmetric=symmetric,
        omega_max=omega_max,
        max_iterations=max_iterations,
    )
    with together(comm) as team:
        sigma = solve([posed(task, g0_iw, moments, team)], team)[0]
    for message in sigma.warnings if team.rank == 0 else ():
        warn(located(data.source if data is not None else "", message))
    return sigma


def posed(task: Task, g0_iw: ArrayLike | Data, moments: SigmaMoments | Moments, team: Team) -> Problem:
    """The problem that a user's arguments stand for."""
    data = own_bins(task.data, team)
    bath = from_g0(g0_iw, data.beta, data.values.shape[2:])
    shared = team.broadcast(bath, 0)
    if shared.field.shape != bath.field.shape or (
        size(shared.field - bath.field) > 1e-9 * size(bath.inverse_g0())
    ):
        raise InputError(f"rank {team.rank} has another G0 than rank 0. Give the same on all.")
    if isinstance(moments, SigmaMoments):
        return Problem(replace(task, data=data), shared, moments, _REMEDY)
    return Problem(replace(task, data=data, moments=moments), shared, None, _REMEDY)
