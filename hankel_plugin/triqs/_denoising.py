"""A Gf or BlockGf in, the same type out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from .._data import with_bin_axis
from .._denoise import Task, run
from .._dmft.hook import of_block
from .._dmft.matrices import shaped, square
from .._dmft.symmetry import find_symmetry
from .._errors import InputError
from .._projection.options import Endpoints, Moments
from .._statistics.team import together
from ._functions import blocks, data_of, filled, joined, on_mesh
from ._ranks import show

#: A Gf has no room for error bars, so these say nothing about it.
_OF_ERROR_BARS = ("One bin has no error bar", "Only ")


def denoise_gf(
    g: Any,
    *,
    signs: ArrayLike | None = None,
    moments: Mapping[str, Moments] | Moments = None,
    comm: Any = None,
    metric: str = "auto",
    endpoints: Endpoints = "auto",
    symmetric: bool = False,
    omega_max: float | None = None,
) -> Any:
    """A denoised copy of a Gf or BlockGf on imaginary times, Matsubara frequencies or Legendre orders.

    The options are those of `denoise`. Histograms in time come back as values at the mesh points.

    Args:
        g: The function, or a list of them as bins.
        signs: Each bin's average sign.
        moments: (m1, m2) for all blocks, or a dict of them by block.
        comm: To share the work. Without it, nothing is communicated, so any rank may call this alone.
    """
    bins = list(g) if isinstance(g, list | tuple) else [g]
    with together(comm) as team:
        if not bins:
            raise InputError("the list of Green's functions is empty. Give at least one.")
        parts = [blocks(one) for one in bins]
        if any(set(part) != set(parts[0]) for part in parts):
            raise InputError("the bins have different blocks. Give Green's functions of one structure.")
        weights = None if signs is None else with_bin_axis("signs", signs, len(bins), ()).real
        tasks, symmetries = [], []
        for name in parts[0]:
            data = joined([data_of(part[name], str(name)) for part in parts], weights)
            symmetries.append(find_symmetry(data, None, team))
            tasks.append(
                Task(
                    data=symmetries[-1].on_data(data),
                    metric=metric,
                    endpoints=endpoints,
                    moments=of_block("moments", moments, name),
                    symmetric=symmetric,
                    omega_max=omega_max,
                )
            )
        results = {name: outcome.result for name, outcome in zip(parts[0], run(tasks, team), strict=True)}
    values = {}
    for (name, result), symmetry in zip(results.items(), symmetries, strict=True):
        found, block = on_mesh(result, parts[0][name]), result.mean.shape[1:]
        values[name] = shaped(symmetry.imposed(square(found, block)), block)
    if team.rank == 0:
        show({name: result.diagnostics.warnings for name, result in results.items()}, _OF_ERROR_BARS)
    return filled(bins[0], values)
