"""What an adapter reports about a file, before any values are loaded."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._data import Array, Data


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
    #: Names or patterns of the data sets to read. Empty is those that are not left out.
    select: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Impurity:
    """What a file says about the impurity problem behind one bin. None is "not stored".

    "Block" is the shape of one point of the data set: () or (d, d). With the names below,
    1/G0(z) = z - levels - Delta(z) and Sigma(z) = sigma_moments[0] + sigma_moments[1]/z + ...
    """

    #: The program that wrote the moments, such as "cthyb", or "" if the file does not say or
    #: the reader computed them.
    solver: str = ""
    #: Its release or git hash, or "".
    version: str = ""
    #: (frequencies, *block), for n = 0, 1, 2, ...
    g0_iw: Array | None = None
    #: (points, *block), negative, at evenly spaced points with both ends.
    delta_tau: Array | None = None
    #: Block. The chemical potential is included.
    levels: Array | None = None
    #: Block. The 1/z coefficient of Delta.
    delta_moment: Array | None = None
    #: (2, *block), in the signs above but otherwise as stored: a solver's faults are not repaired.
    sigma_moments: Array | None = None
    #: (flavours, flavours): U of the interaction sum_{i<j} U_ij n_i n_j, if it has no other terms.
    interaction: Array | None = None
    #: (flavours, flavours): <n_i n_j>, with the densities on the diagonal and NaN where not measured.
    occupations: Array | None = None
    #: The rows of `interaction` and `occupations` that the block consists of.
    flavours: tuple[int, ...] = ()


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
    #: Reads what is needed for a self-energy while the file is open, one record a bin of `load()`.
    impurity: Callable[[], list[Impurity]] | None = None
    #: How many DMFT iterations make up the bins, if `Request.iterations` chose them.
    iterations: int = 0
    #: What the user must be told whenever it is read.
    warning: str | None = None
