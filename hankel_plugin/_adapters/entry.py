"""What an adapter reports about a file, before any values are loaded."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._data import Data


@dataclass(frozen=True)
class Request:
    """What the user said about the files, and what an adapter may need to know of the call."""

    beta: float | None = None
    statistics: str | None = None
    #: Role of each column of a text table, where the file does not settle it.
    columns: Sequence[str] | None = None
    #: First and last DMFT iteration to take as bins; None is the last iteration alone.
    iterations: tuple[int, int] | None = None
    #: With several files each is a run. Alone, a file gives its time series as bins, if it has one.
    alone: bool = True


@dataclass(frozen=True)
class Entry:
    """One data set of a file."""

    name: str
    #: For listings, such as "tau, fermion, beta = 20, 501 points, 2x2".
    description: str
    #: Reads the values while the file is open. None if they cannot be read at all; `left_out` says why.
    load: Callable[[], Data] | None
    #: Why it is not denoised by default, or None if it is.
    left_out: str | None = None
    #: Conversions that the user should know of, such as a changed sign. Shown by `hankel info` and `check`.
    notes: tuple[str, ...] = ()
