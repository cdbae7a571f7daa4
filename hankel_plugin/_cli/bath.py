"""Reading G0 or the hybridisation, which the readers otherwise leave out."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from .._adapters import make_request, text
from .._adapters.entry import Entry
from .._adapters.formats import Listing, opened
from .._adapters.selection import chosen
from .._adapters.share import _loaded
from .._data import Data
from .._errors import InputError

_NAMES = {"g0": r"g_?0(?!\d)|weiss", "delta": r"delta|hyb"}


def read_bath(
    path: str, kind: str, patterns: Sequence[str] | None, beta: float, inputs: Sequence[str]
) -> dict[str, Data]:
    """`kind` is "g0" or "delta". `inputs` are the files of G, which must not pass for either."""
    path, request = os.path.expanduser(path), make_request(1, beta=beta, select=patterns)
    try:
        with opened(path, request) as found:
            is_input = any(os.path.samefile(path, other) for other in inputs)
            entries = chosen(found.entries, patterns) if patterns else _by_name(found, kind, is_input)
            sets = {entry.name: _loaded(entry, path, request) for entry in entries}
    except InputError as error:
        raise InputError(f"--{kind} {error}") from None
    # A file may hold one function in several representations. On frequencies it needs no transform.
    best = "matsubara" if any(data.estimator == "matsubara" for data in sets.values()) else None
    return {name: data for name, data in sets.items() if best in (None, data.estimator)}


def _by_name(found: Listing, kind: str, is_input: bool) -> list[Entry]:
    readable = [entry for entry in found.entries if entry.load]
    named = {
        name: [entry for entry in readable if re.search(rf"(^|[/_-])({pattern})", entry.name, re.IGNORECASE)]
        for name, pattern in _NAMES.items()
    }
    if named[kind]:
        return named[kind]
    if readable and found.format in (None, *text.FORMATS) and not is_input and not any(named.values()):
        return readable  # columns need no titles
    names = ", ".join(entry.name for entry in readable) or "nothing that can be read"
    what = "G0" if kind == "g0" else "the hybridisation"
    raise InputError(f"no data set is named like {what}. Choose with --bath-select. It holds {names}.")
