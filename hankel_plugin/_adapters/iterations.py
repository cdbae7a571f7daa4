"""Files that hold several DMFT iterations: the last one by default, a range of them as bins on request."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

from .._data import Data, mismatch
from .._errors import InputError
from .bins import Template
from .entry import Entry, Impurity, Request
from .selection import reaches_into

EARLIER = "another DMFT iteration; select it by name, or take a range as bins with iterations= (--iterations)"


def of_iterations(
    groups: Mapping[int, str],
    entries_of: Callable[[str], list[Entry]],
    path: str,
    request: Request,
    *,
    last: str | None = None,
) -> list[Entry]:
    """The entries of a series of groups, given by iteration number. `last` is a group for the final one.

    Other iterations get one line each and are not opened, unless the selection names them.
    """
    if request.iterations is not None:
        return _of_range(groups, entries_of, path, *request.iterations)
    last = last or groups[max(groups)]
    others = [group for _, group in sorted(groups.items()) if group != last]
    return entries_of(last) + folded(others, entries_of, request, EARLIER)


def folded(
    groups: Sequence[str], entries_of: Callable[[str], list[Entry]], request: Request, reason: str
) -> list[Entry]:
    """One line for each group, or its entries if the selection names it."""
    found = []
    for group in groups:
        named = reaches_into(group, request.select)
        found += entries_of(group) if named else [Entry(group, "group", None, reason)]
    return found


def _of_range(
    groups: Mapping[int, str], entries_of: Callable[[str], list[Entry]], path: str, first: int, last: int
) -> list[Entry]:
    numbers = sorted(number for number in groups if first <= number <= last)
    if not numbers or last > max(groups):
        stored = ", ".join(map(str, sorted(groups))) or "none"
        raise InputError(f"iterations {first} to {last} were asked for. Choose among those stored: {stored}.")
    name = groups[numbers[0]] + (f"-{numbers[-1]}" if len(numbers) > 1 else "")
    found = as_bins(name, [groups[number] for number in numbers], entries_of, path, time_series=True)
    return [replace(entry, iterations=len(numbers)) for entry in found]


def as_bins(
    name: str,
    groups: Sequence[str],
    entries_of: Callable[[str], list[Entry]],
    path: str,
    *,
    time_series: bool,
) -> list[Entry]:
    """The entries of several groups joined as bins, named as if they were in one group `name`."""
    members = {
        group: {entry.name.removeprefix(group): entry for entry in entries_of(group)} for group in groups
    }
    found = []
    for member, entry in members[groups[-1]].items():
        runs = {group: members[group].get(member) for group in groups}
        found.append(
            replace(
                entry,
                name=name + member,
                description=entry.description + f", {len(groups)} bins" * (len(groups) > 1),
                load=entry.load and partial(_joined, runs, path, time_series),
                impurity=entry.impurity and partial(_impurities, runs),
            )
        )
    return found


def _joined(runs: Mapping[str, Entry | None], path: str, time_series: bool) -> Data:
    loaded: list[tuple[str, Data]] = []
    for group, entry in runs.items():
        try:
            if entry is None or entry.load is None:
                raise InputError("it is missing there. Choose other iterations.")
            data = entry.load()
            if loaded and (reason := mismatch(loaded[0][1], data)):
                raise InputError(f"{reason} as before. Choose iterations with the same settings.")
        except InputError as error:
            raise InputError(f"in {group}, {str(error).removeprefix(f'{path}: ')}") from None
        loaded.append((f"{path} ({group})", data))
    template = reduce(Template.joined, (Template.of(data) for _, data in loaded))
    return replace(template, time_series=time_series and len(loaded) > 1).filled(loaded)


def _impurities(runs: Mapping[str, Entry | None]) -> list[Impurity]:
    readers = [entry and entry.impurity for entry in runs.values()]
    return [record for read in readers for record in (read() if read else [Impurity()])]
