"""Text files: tables of numbers with one row a time, frequency or Legendre order.

decoding -> cells -> table      bytes to a rectangle of numbers
header, roles, grids -> sheet   the axis, the blocks, and what titles and options say
times, frequencies, orders      what the numbers themselves settle, for each estimator
columns, solvers, own           the formats
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._errors import InputError
from ..entry import Entry, Request
from . import columns, own, solvers
from .decoding import read_lines
from .sheet import arranged
from .table import first_row, parse

FORMATS = ("columns", "hankel-text", "alps-text", "iqist", "edmft")


def detect(path: str) -> str:
    """The member of FORMATS that a text file is read as."""
    return _format(path, read_lines(path, opening_only=True))


def entries(path: str, request: Request, format: str | None = None) -> list[Entry]:
    """The data sets of a text file."""
    lines = read_lines(path)
    format = format or _format(path, lines)
    # The tests on a column's shape are comparisons, which an overflow or a 0/0 simply fails.
    with np.errstate(all="ignore"):
        if format == "hankel-text" and request.columns is None:
            return own.entries(path, lines)
        if format in ("columns", "hankel-text"):
            return columns.listed(columns.read(arranged(parse(lines), request)), path)
        return solvers.entries(path, parse(lines), request, format)


def _format(path: str, lines: Sequence[str]) -> str:
    start, _ = first_row(lines)
    if own.table_starts(lines[:start]):
        return "hankel-text"
    try:
        with np.errstate(all="ignore"):
            return solvers.recognised(path, parse([*lines[: start + 8], ""])) or "columns"
    except InputError:  # reading the whole file will say what is wrong
        return "columns"
