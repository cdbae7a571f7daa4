"""Text files: tables of numbers with one row a time, frequency or Legendre order."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._data import TauData
from ..._errors import InputError, located
from ..entry import Entry, Request

FORMATS = ("columns",)


def detect(path: str) -> str:
    """The member of FORMATS that a text file is read as."""
    return "columns"


def entries(path: str, request: Request, format: str | None = None) -> list[Entry]:
    """The data sets of a text file."""
    try:
        table = np.loadtxt(path, ndmin=2)
    except ValueError as error:
        raise InputError(located(path, f"not a table of numbers ({error}).")) from None
    tau, beta = table[:, 0], request.beta or table[-1, 0]
    data = partial(TauData, beta=beta, tau=tau, statistics=request.statistics or "fermion", source=path)
    description = f"tau, beta = {beta:g}, {len(tau)} points"
    return [Entry(str(k), description, partial(data, column)) for k, column in enumerate(table.T[1:])]
