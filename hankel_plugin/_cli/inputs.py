"""From the input options to data sets, with a share of the files on each rank."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from .._adapters import file_names, make_request
from .._adapters.entry import Entry, Impurity
from .._adapters.selection import chosen
from .._adapters.share import agree, read_share
from .._data import Data
from .._errors import InputError
from .._statistics.team import Team
from .._writers import holds_results, load
from .arguments import FIT_OPTIONS, READ_OPTIONS, given
from .console import Console


@dataclass(frozen=True)
class Inputs:
    """This rank's bins of each data set. Notes and warnings are those of all ranks."""

    sets: dict[str, Data]
    notes: dict[str, tuple[str, ...]]
    warnings: tuple[str, ...]
    impurities: dict[str, list[Impurity]]


def input_files(options: Namespace, team: Team) -> list[str]:
    """Patterns are expanded once, so that all ranks have the same list."""
    return team.broadcast(file_names(options.inputs) if team.rank == 0 else None, 0)


def read_inputs(
    files: Sequence[str], options: Namespace, console: Console, team: Team, impurities: bool = False
) -> Inputs:
    request = make_request(len(files), **given(options, READ_OPTIONS))
    # Shares follow each other, so the bins keep their order. The first rank, which shows progress, has most.
    start, stop = (-(-len(files) * rank // team.size) for rank in (team.rank, team.rank + 1))
    earlier, steps = len(console.warnings), iter(range(1, stop - start + 1))
    with console.progress("reading", "files") as progress:
        share = read_share(
            files[start:stop],
            request,
            options.format,
            impurities=impurities,
            progress=lambda path: progress(len(files) * next(steps) // (stop - start), len(files)),
        )
    reports, all_notes, all_warnings = zip(
        *team.gather((share.report, share.notes, console.warnings[earlier:])), strict=True
    )
    del console.warnings[earlier:]
    sets = share.sets(agree(reports))
    notes = {name: _once(part.get(name, ()) for part in all_notes) for name in sets}
    warnings = _once([*all_warnings, console.warnings[earlier:]])
    del console.warnings[earlier:]
    inputs = Inputs(sets, notes, warnings, share.impurities)
    for pattern in options.average or ():
        inputs = _averaged(inputs, pattern)
    return inputs


def stored_results(files: Sequence[str], options: Namespace, team: Team) -> dict[str, Any] | None:
    """The selected content of one of our result files, or None if the input is data to be read."""
    stored = team.broadcast(_stored(files[0]) if team.rank == 0 and len(files) == 1 else None, 0)
    if stored is None:
        return None
    unused = set(given(options, (*READ_OPTIONS, *FIT_OPTIONS, "average"))) - {"select"}
    if unused:
        names = ", ".join(f"--{name.replace('_', '-')}" for name in sorted(unused))
        raise InputError(
            f"{files[0]}: it holds finished results. Leave out {names}, or give the solver's output."
        )
    try:
        return {name: stored[name] for name in matching(stored, options.select or ())}
    except InputError as error:
        raise InputError(f"{files[0]}: {error}") from None


def matching(names: Iterable[str], patterns: Sequence[str]) -> list[str]:
    """By the rules of --select."""
    return [entry.name for entry in chosen([Entry(name, "", None) for name in names], patterns)]


def _stored(path: str) -> dict[str, Any] | None:
    sets = load(path) if holds_results(path) else {}
    return None if all(isinstance(item, Data) for item in sets.values()) else sets


def _once(parts: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for part in parts for text in part))


def _averaged(inputs: Inputs, pattern: str) -> Inputs:
    from .. import average

    try:
        members = matching(inputs.sets, [pattern])
        parts = [inputs.sets[member] for member in members]
        if len(parts) == 1 and parts[0].values.ndim == 2:
            raise InputError(f"only {members[0]} matches. Give a pattern for two data sets or more.")
        data = average(parts if len(parts) > 1 else parts[0])
    except InputError as error:
        raise InputError(f"--average {pattern}: {error}") from None
    name = _average_name(members, inputs.sets) if len(members) > 1 else members[0]
    note = f"It is the average of {', '.join(members) if len(members) > 1 else 'the diagonal of its block'}."
    sets = {
        name if old in members else old: data if old in members else item for old, item in inputs.sets.items()
    }
    notes = {**inputs.notes, name: _once([*(inputs.notes[member] for member in members), [note]])}
    return Inputs(sets, notes, inputs.warnings, inputs.impurities)


def _average_name(members: Sequence[str], taken: Mapping[str, Data]) -> str:
    """G_tau/up and G_tau/down give G_tau/average."""
    levels = zip(*(member.split("/")[:-1] for member in members), strict=False)
    shared = [level[0] for level in takewhile(lambda level: len(set(level)) == 1, levels)]
    stem = "/".join([*shared, "average"])
    names = (stem if count == 1 else f"{stem}{count}" for count in range(1, len(taken) + 2))
    return next(name for name in names if name not in taken or name in members)
