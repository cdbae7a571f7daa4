"""Reading many files as bins, in one process or with a share of them on each of several.

share = read_share(my_paths, request)    # a bad file is recorded, not raised
templates = agree(joined_report)         # one InputError for all bad files
sets = share.sets(templates)
"""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from .._data import Data, mismatch
from .._errors import InputError, warn
from .bins import Template
from .entry import Entry, Impurity, Request
from .formats import check_format, opened
from .selection import chosen


@dataclass
class Layout:
    """Files whose data sets can be bins of each other."""

    templates: dict[str, Template]
    paths: list[str]


@dataclass
class Report:
    """What the other processes must know of a share. Plain, small data."""

    #: Path and message of each bad file.
    faults: list[tuple[str, str]] = field(default_factory=list)
    #: Each path, with a key that is equal for two names of one file.
    identities: list[tuple[str, Hashable]] = field(default_factory=list)
    layouts: list[Layout] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def joined(self, other: Report) -> Report:
        """The report of both shares. It takes over their layouts."""
        for layout in other.layouts:
            _add(self.layouts, layout)
        warnings = list(dict.fromkeys(self.warnings + other.warnings))
        return Report(self.faults + other.faults, self.identities + other.identities, self.layouts, warnings)


@dataclass
class Share:
    """The files that one process has read."""

    alone: bool
    report: Report = field(default_factory=Report)
    #: For each data set, the path and data of each file.
    runs: dict[str, list[tuple[str, Data]]] = field(default_factory=dict)
    #: For each data set, the conversions that the user should know of.
    notes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    #: For each data set, one record a bin. Filled only on request.
    impurities: dict[str, list[Impurity]] = field(default_factory=dict)

    def sets(self, templates: Mapping[str, Template]) -> dict[str, Data]:
        """This share's bins of each data set, possibly none. They are handed over, so call it once."""
        if self.alone and self.runs:
            return {name: self.runs.pop(name)[0][1] for name in templates}
        return {name: template.filled(self.runs.pop(name, [])) for name, template in templates.items()}


def read_share(
    paths: Iterable[str],
    request: Request,
    format: str | None = None,
    *,
    impurities: bool = False,
    progress: Callable[[str], object] | None = None,
) -> Share:
    """Read each file, and call `progress` with its path afterwards."""
    check_format(format)
    share = Share(request.alone)
    for path in paths:
        try:
            _read_file(share, path, request, format, impurities)
        except InputError as error:
            share.report.faults.append((path, str(error)))
        if progress is not None:
            progress(path)
    return share


def _read_file(share: Share, path: str, request: Request, format: str | None, impurities: bool) -> None:
    with opened(path, request, format) as found:
        share.report.identities.append((path, _identity(path)))
        entries = chosen(found.entries, request.select)
        if request.iterations is not None and not any(entry.iterations for entry in entries):
            raise InputError("the data are not a series of DMFT iterations. Leave out iterations=.")
        sets = {entry.name: _loaded(entry, path, request) for entry in entries}
        for entry in entries if impurities else ():
            records = entry.impurity() if entry.impurity else [Impurity()] * len(sets[entry.name].values)
            share.impurities.setdefault(entry.name, []).extend(records)
    for entry in entries:
        share.runs.setdefault(entry.name, []).append((path, sets[entry.name]))
        share.notes[entry.name] = tuple(dict.fromkeys((*share.notes.get(entry.name, ()), *entry.notes)))
    share.report.warnings = list(dict.fromkeys((*share.report.warnings, *_warnings(entries))))
    _add(share.report.layouts, Layout({name: Template.of(data) for name, data in sets.items()}, [path]))


def _identity(path: str) -> Hashable:
    # Not the device number, which differs between the nodes that mount one file system.
    status = os.stat(path)
    return status.st_ino or os.path.realpath(path), status.st_size, status.st_mtime_ns


def _loaded(entry: Entry, path: str, request: Request) -> Data:
    try:
        if entry.load is None:
            raise InputError(f"it cannot be read: {entry.left_out}.")
        data = entry.load()
        if request.beta is not None and abs(data.beta - request.beta) > 1e-6 * data.beta:
            raise InputError(
                f"the file says beta = {data.beta:.12g}, not {request.beta:.12g}. Leave out beta= (--beta)."
            )
        if request.statistics not in (None, data.statistics):
            raise InputError(
                f"the file says {data.statistics}, not {request.statistics}. Leave out statistics= "
                "(--statistics), or select other data sets."
            )
    except InputError as error:
        cause = str(error).removeprefix(f"{path}: ")
        if cause.startswith((path, entry.name)):  # it says where already
            raise
        raise InputError(f"{path}: data set {entry.name}: {cause}") from None
    return data


def _warnings(entries: Sequence[Entry]) -> Iterable[str]:
    for reason in dict.fromkeys(entry.left_out for entry in entries if entry.left_out):
        names = ", ".join(entry.name for entry in entries if entry.left_out == reason)
        yield f"{names}: read as selected, but left out by default: {reason}."
    yield from (entry.warning for entry in entries if entry.warning)
    if any(entry.iterations > 1 for entry in entries):
        yield (
            "DMFT iterations are used as bins, but they are not independent: each bath comes from the "
            "iteration before. Use converged iterations only, and take the error bars as a lower bound."
        )


def _difference(ours: Layout, theirs: Layout) -> str | None:
    """Why the files of `theirs` cannot be bins of `ours`, or None."""
    for what, names in (
        ("lacks", [name for name in ours.templates if name not in theirs.templates]),
        ("also holds", [name for name in theirs.templates if name not in ours.templates]),
    ):
        if names:
            return (
                f"unlike {ours.paths[0]}, it {what} {', '.join(names)}. Select data sets that all runs "
                "have with select= (--select), or leave it out."
            )
    for name, template in ours.templates.items():
        if reason := mismatch(template.filled(), theirs.templates[name].filled()):
            return (
                f"data set {name} differs from that of {ours.paths[0]}: {reason}. Only runs of one model "
                "on one grid can be bins; read the others separately."
            )
    return None


def _add(layouts: list[Layout], new: Layout) -> None:
    for layout in layouts:
        if _difference(layout, new) is None:
            layout.templates = {
                name: old.joined(new.templates[name]) for name, old in layout.templates.items()
            }
            layout.paths += new.paths
            return
    layouts.append(Layout(new.templates, list(new.paths)))


def agree(report: Report) -> dict[str, Template]:
    """The data sets that all files have in common. Raises for all bad files at once, and warns."""
    faults, layouts = list(report.faults), list(report.layouts)
    first_names: dict[Hashable, str] = {}
    for path, identity in report.identities:
        if identity in first_names:
            same = (
                "given twice"
                if first_names[identity] == path
                else f"the same file as {first_names[identity]}"
            )
            faults.append((path, f"{path}: it is {same}, which would fake a small error. Give it once."))
        first_names.setdefault(identity, path)
    if not layouts and not faults:
        raise InputError("no input file was given. Name the solver's output files.")
    # The majority sets the standard, so that the odd run is blamed even if it comes first.
    layouts.sort(key=lambda layout: -len(layout.paths))
    for layout in layouts[1:]:
        reason = _difference(layouts[0], layout)
        faults += [(path, f"{path}: {reason}") for path in layout.paths]
    if faults:
        raise InputError(_merged(faults))
    for message in dict.fromkeys(report.warnings):
        warn(message)
    return layouts[0].templates


def _merged(faults: Sequence[tuple[str, str]]) -> str:
    """One message for all bad files, with each cause once."""
    by_cause: dict[str, dict[str, None]] = {}
    for path, message in faults:
        by_cause.setdefault(message.removeprefix(path), {})[path] = None
    lines = [", ".join(paths) + cause for cause, paths in by_cause.items()]
    count = len({path for path, _ in faults})
    return "\n".join(lines) if count == 1 else "\n  ".join([f"{count} files cannot be used:", *lines])
