"""Denoising several data sets at once, on one process or many.

Each data set has an owner, which does the steps that cannot be shared. Owners work side by side.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

from .._errors import in_data_set
from .._projection.alternating import Alternating
from .._projection.method import Method
from .._projection.projector import Projector
from .._statistics.resampling import Progress, Resampling, Tally, project_samples
from .._statistics.samples import Samples, from_solver_errors, no_samples, resampled
from .._statistics.team import Team
from .._threads import one_blas_thread
from .preparation import Prepared, prepare
from .raw import output_times, raw_estimate
from .summary import summarise
from .task import Outcome, Task

T = TypeVar("T")


def run(tasks: Sequence[Task], team: Team, progress: Progress | None = None) -> list[Outcome]:
    """Every member gets every outcome. Warnings are left in the diagnostics, for the caller to show."""
    with one_blas_thread():
        sets = []
        for task in tasks:
            with in_data_set(task.name):
                sets.append(prepare(task, team))
        means = [prepared.pooled.mean for prepared in sets]
        grids = [output_times(mean, task.n_tau, means) for mean, task in zip(means, tasks, strict=True)]
        methods = _by_owners(tasks, team, lambda at: _method(sets[at]))
        raws, resamplings = [], []
        for prepared, method, tau in zip(sets, methods, grids, strict=True):
            with in_data_set(prepared.task.name):
                raws.append(raw_estimate(prepared, tau, method.sign))
                resamplings.append(
                    Resampling(method, _samples(prepared, method, team), prepared.task.observe)
                )
        project_samples(resamplings, team, progress)
        tallies = [
            team.merge(each.tally(), Tally.merged, at % team.size) for at, each in enumerate(resamplings)
        ]
        return _by_owners(
            tasks,
            team,
            lambda at: summarise(sets[at], methods[at], resamplings[at], tallies[at], grids[at], raws[at]),
        )


def _by_owners(tasks: Sequence[Task], team: Team, work: Callable[[int], T]) -> list[T]:
    mine = {}
    for at in range(team.rank, len(tasks), team.size):
        with in_data_set(tasks[at].name):
            mine[at] = work(at)
    return [team.broadcast(mine.get(at), at % team.size) for at in range(len(tasks))]


def _method(prepared: Prepared) -> Method:
    task = prepared.task
    if task.method == "dykstra":
        return Alternating(prepared.pooled, prepared.options, task.n_tau, task.max_iterations)
    return Projector(prepared.pooled, prepared.options)


def _samples(prepared: Prepared, method: Method, team: Team) -> Samples:
    name, seed = prepared.error_method, int(prepared.task.seed or 0)
    if name == "none":
        return no_samples()
    if name == "lower-bound":
        return from_solver_errors(prepared.pooled, method, seed)
    return resampled(name, prepared.bins, prepared.weights, method, seed, team)
