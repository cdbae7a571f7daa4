"""Reading solver output, with one adapter a format."""

from __future__ import annotations

import glob
import math
import os
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

from .._data import Data
from .._errors import InputError
from .entry import Request
from .share import agree, read_share

Path = str | os.PathLike[str]


def read(
    paths: Path | Iterable[Path],
    *,
    beta: float | None = None,
    select: str | Iterable[str] | None = None,
    format: str | None = None,
    statistics: str | None = None,
    columns: str | Sequence[str] | None = None,
    iterations: tuple[int, int] | None = None,
) -> dict[str, Data]:
    """Read the measured Green's functions of one file, or of several runs as bins.

    Args:
        paths: One file, several, or a pattern such as "run*/hyb.out.h5". Alone, a file gives its time
            series as bins, if it has one.
        beta: Inverse temperature, for files that do not store it. It must not contradict one that does.
        select: Names or patterns of data sets, such as "G_tau/up" or "G_tau". None is every measured,
            positive function.
        format: The format's name, if the content does not settle it.
        statistics: "fermion" or "boson", for files that do not store it.
        columns: The role of each column of a text table, such as "tau,G,err".
        iterations: The first and last DMFT iteration to take as bins. None is the last iteration alone.

    Returns:
        A `TauData`, `LegendreData` or `MatsubaraData` for each name. In HDF5, the name is the path there.

    Raises:
        InputError: Once, for all the files that cannot be used.
    """
    files = file_names(paths)
    request = make_request(
        len(files), beta=beta, select=select, statistics=statistics, columns=columns, iterations=iterations
    )
    share = read_share(files, request, format)
    return share.sets(agree(share.report))


def file_names(paths: Path | Iterable[Path]) -> list[str]:
    """The paths as strings. A pattern that is not itself a file's name is expanded."""
    names = []
    for path in paths if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]:
        if not isinstance(path, str | bytes | os.PathLike):
            raise InputError(f"{type(path).__name__} is not a path. Give file names; arrays go to TauData.")
        name = os.path.expanduser(os.fsdecode(path))
        names += [name] if os.path.lexists(name) or "\0" in name else sorted(glob.glob(name)) or [name]
    return names


def make_request(
    files: int,
    *,
    beta: float | None = None,
    select: str | Iterable[str] | None = None,
    statistics: str | None = None,
    columns: str | Sequence[str] | None = None,
    iterations: tuple[int, int] | None = None,
) -> Request:
    """The options of `read`, checked, for a job of that many files over all processes."""
    if beta is not None and not (isinstance(beta, Real) and math.isfinite(beta) and float(beta) > 0):
        raise InputError(f"beta is {beta!r}. Give the inverse temperature as one positive, finite number.")
    if statistics not in (None, "fermion", "boson"):
        raise InputError(f'statistics is {statistics!r}. Use "fermion" or "boson".')
    patterns = tuple(select) if isinstance(select, Iterable) and not isinstance(select, str) else (select,)
    if select is not None and not (patterns and all(isinstance(pattern, str) for pattern in patterns)):
        raise InputError(f'select is {select!r}. Give one or more names or patterns, such as "G_tau/*".')
    return Request(
        beta=None if beta is None else float(beta),
        statistics=statistics,
        columns=[role.strip() for role in columns.split(",")] if isinstance(columns, str) else columns,
        iterations=None if iterations is None else _first_and_last(iterations),
        alone=files == 1,
        select=tuple(pattern for pattern in patterns if pattern is not None),
    )


def _first_and_last(iterations: object) -> tuple[int, int]:
    match iterations:
        case range() if iterations.step == 1 and iterations:
            return iterations[0], iterations[-1]
        case (Integral() as first, Integral() as last) if not isinstance(iterations, range) and first <= last:
            return int(first), int(last)
    raise InputError(f"iterations is {iterations!r}. Give the first and the last, such as (10, 20).")
