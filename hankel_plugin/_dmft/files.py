"""Self-energies of data sets that come with the records of their solver."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._data import Data
from .._denoise import Task
from .._errors import InputError, in_data_set
from .._poles import checked_count
from .._statistics.resampling import Progress
from .._statistics.team import Team
from .bath import Bath, from_delta, from_g0
from .impurity import as_moments, common_bath, measured_moments, stored_bath, with_cthyb_repair
from .job import Problem, own_bins, solve
from .record import SelfEnergy

if TYPE_CHECKING:
    from .._adapters.entry import Impurity

_REMEDY = "Let the solver measure and save its density matrix or <n_i n_j>, or give --moments M1 M2"


def self_energies(
    tasks: Sequence[Task],
    impurities: Mapping[str, Sequence[Impurity]],
    team: Team,
    *,
    g0: Mapping[str, Data] | None = None,
    delta: Mapping[str, Data] | None = None,
    n_iw: int | None = None,
    progress: Progress | None = None,
) -> dict[str, SelfEnergy]:
    """Collective. `impurities` has a record for each of this member's bins. `g0` or `delta` comes first."""
    if g0 is not None and delta is not None:
        raise InputError("both G0 and Delta were given. Give --g0 or --delta.")
    problems = posed_from_records(tasks, impurities, team, _REMEDY, g0=g0, delta=delta, n_iw=n_iw)
    return {task.name: sigma for task, sigma in zip(tasks, solve(problems, team, progress), strict=True)}


def posed_from_records(
    tasks: Sequence[Task],
    impurities: Mapping[str, Sequence[Impurity]],
    team: Team,
    remedy: str,
    *,
    g0: Mapping[str, Data] | None = None,
    delta: Mapping[str, Data] | None = None,
    n_iw: int | None = None,
) -> list[Problem]:
    count = None if n_iw is None else checked_count("n_iw", n_iw)
    problems: list[Problem] = []
    of_cthyb = []
    for task in tasks:
        records = impurities.get(task.name, ())
        with in_data_set(task.name):
            data = own_bins(task.data, team)
            mine = _baths(task.name, data, records, g0, delta, count)
            bath, warnings = common_bath([one for part in team.gather(mine) for one in part], data.source)
        wanted = task.moments is None and task.method == "exact"
        measured = [measured_moments(record, data) for record in records if wanted]
        fewest = min(map(len, measured), default=0) if len(data.values) else 2
        orders = min(team.gather(fewest))
        if orders == 2 and any(team.gather(any(_is_from_cthyb(record) for record in records))):
            of_cthyb.append(len(problems))
        moments = as_moments(measured, orders, data.values.shape[2:])
        problems.append(Problem(replace(task, data=data), bath, moments, remedy, warnings))
    for at, problem in zip(of_cthyb, with_cthyb_repair([problems[at] for at in of_cthyb], team), strict=True):
        problems[at] = problem
    return problems


def _is_from_cthyb(record: Impurity) -> bool:
    return record.solver == "cthyb" and record.sigma_moments is not None


def _baths(
    name: str,
    data: Data,
    records: Sequence[Impurity],
    g0: Mapping[str, Data] | None,
    delta: Mapping[str, Data] | None,
    count: int | None,
) -> list[tuple[Bath, int]]:
    """The different baths of this member's bins, each with its number of bins."""
    block = data.values.shape[2:]
    if not len(data.values):
        return []
    if g0 is not None:
        return [(from_g0(_matching(name, g0, "--g0"), data.beta, block, count), len(data.values))]
    groups: dict[tuple[bytes, ...], list[Impurity]] = {}
    for record in records:
        arrays = [record.levels, record.delta_tau] if record.g0_iw is None else [record.g0_iw]
        key = tuple(b"" if array is None else np.asarray(array).tobytes() for array in arrays)
        groups.setdefault(key, []).append(record)
    baths = []
    for first, *others in groups.values():
        if delta is None:
            bath = stored_bath(first, data, count)
        elif first.levels is None:
            raise InputError("the solver's output does not hold the levels that Delta needs. Use --g0.")
        else:
            bath = from_delta(_matching(name, delta, "--delta"), first.levels, data.beta, block, count)
        if bath is not None:
            baths.append((bath, 1 + len(others)))
    if not baths or len(baths) < len(groups):
        raise InputError(
            "the solver's output does not hold G0. Name a file with G0 (--g0) or with Delta (--delta)."
        )
    return baths


def _matching(name: str, sets: Mapping[str, Data], option: str) -> Data:
    """The set whose name ends most like `name`, part by part. Sets that are all equal need no names."""

    def shared(other: str) -> int:
        ours, theirs = name.split("/")[::-1], other.split("/")[::-1]
        return next((at for at, part in enumerate(ours) if theirs[at : at + 1] != [part]), len(ours))

    most = max(map(shared, sets), default=0)
    best = [data for other, data in sets.items() if shared(other) == most]
    if not best or not all(np.array_equal(data.values, best[0].values) for data in best):
        raise InputError(
            f"the file of {option} holds {', '.join(sets) or 'nothing'}, and the names do not say which "
            "belongs to it. Give a file with that one function, and select the data set."
        )
    return best[0]
