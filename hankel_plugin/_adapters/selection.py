"""Which of a file's entries are read."""

from __future__ import annotations

from collections.abc import Sequence
from fnmatch import fnmatchcase

from .._errors import InputError
from .entry import Entry

_MOST_LISTED = 60


def chosen(entries: Sequence[Entry], patterns: Sequence[str]) -> list[Entry]:
    """The entries that `patterns` ask for, in the file's order; without patterns, those not left out."""
    if patterns:
        wanted = {entry.name for pattern in patterns for entry in _matches(entries, pattern)}
        return [entry for entry in entries if entry.name in wanted]
    usual = [entry for entry in entries if entry.left_out is None]
    if usual:
        return usual
    if not entries:
        raise InputError("it holds no Green's function. Give the solver's output file.")
    readable = any(entry.load for entry in entries)
    remedy = "Give the solver's output" + (", or name one with select= (--select)" if readable else "")
    raise InputError(f"it holds no measured Green's function. {remedy}. It holds:{_listed(entries)}")


def _matches(entries: Sequence[Entry], pattern: str) -> list[Entry]:
    """A whole name; else a pattern for a name or a group above it; else for any part of the path."""
    found = [entry for entry in entries if entry.name in (pattern, pattern.strip("/"))]
    pattern = pattern.strip("/")
    for forms in ((pattern, f"{pattern}/*"), (f"*/{pattern}", f"*/{pattern}/*")):
        found = found or [entry for entry in entries if any(fnmatchcase(entry.name, form) for form in forms)]
    if not found:
        raise InputError(f"no data set matches {pattern!r}. Select one of these:{_listed(entries)}")
    # "*/up" means the measured functions, not the self-energy beside them.
    readable = [entry for entry in found if entry.left_out is None] or [e for e in found if e.load]
    if not readable:
        raise InputError(f"{found[0].name} cannot be read: {found[0].left_out}. Select another data set.")
    return readable


def reaches_into(group: str, patterns: Sequence[str]) -> bool:
    """Whether a pattern spells out the path of `group`, so that its members are worth listing."""
    parts = group.split("/")
    for pattern in patterns:
        pieces = pattern.strip("/").split("/")
        spelt_out = len(pieces) >= len(parts) and pieces[len(parts) - 1] != "*"
        if spelt_out and all(map(fnmatchcase, parts, pieces)):
            return True
    return False


def _listed(entries: Sequence[Entry]) -> str:
    usual_first = sorted(entries, key=lambda entry: entry.left_out is not None)
    lines = [
        entry.name + (f" (left out: {entry.left_out})" if entry.left_out else "") for entry in usual_first
    ]
    if len(lines) > _MOST_LISTED:
        lines[_MOST_LISTED:] = [f"and {len(lines) - _MOST_LISTED} more, which `hankel info` lists"]
    return "".join(f"\n    {line}" for line in lines)
