"""Which MPI rank this is, found without starting MPI, and who shows the warnings."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from .._errors import located, warn

_LAUNCHERS = (("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMI_RANK", "PMI_SIZE"))


class Place(NamedTuple):
    rank: int
    size: int


def place() -> Place:
    """Among all processes, which is where the solvers of TRIQS run."""
    of_triqs = sys.modules.get("triqs.utility.mpi")
    if getattr(of_triqs, "size", 1) > 1:
        return Place(of_triqs.rank, of_triqs.size)  # type: ignore[union-attr]
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized():
        return Place(mpi.COMM_WORLD.Get_rank(), mpi.COMM_WORLD.Get_size())
    for rank, size in _LAUNCHERS:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return Place(int(os.environ[rank]), int(os.environ[size]))
    return Place(0, 1)


def show(warnings: Mapping[Any, Iterable[str]], hidden: tuple[str, ...]) -> None:
    """Issue each message once, with the blocks that it concerns. Those that start with `hidden` are not."""
    concerned: dict[str, list[str]] = {}
    for name, messages in warnings.items():
        for message in messages:
            concerned.setdefault(message, []).append(str(name))
    for message, names in concerned.items():
        if not message.startswith(hidden):
            warn(located(", ".join(names), message))
