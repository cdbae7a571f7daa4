"""One process's share of the bins of a data set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data import PER_BIN, Array, Data, bin_labels, mismatch, with_bins
from .._errors import InputError, located
from .team import Team


@dataclass(frozen=True, eq=False)
class Bins:
    """`moments` is (bins, 1 or 2, d, d). `labels` has one name a bin, or none."""

    data: Data
    moments: Array | None = None
    labels: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.data.values)

    def arrays(self) -> dict[str, Array]:
        named = {**{name: getattr(self.data, name) for name in PER_BIN}, "moments": self.moments}
        return {name: array for name, array in named.items() if array is not None}

    def with_arrays(self, arrays: dict[str, Array], labels: tuple[str, ...] = ()) -> Bins:
        per_bin = {name: array for name, array in arrays.items() if name != "moments"}
        return Bins(with_bins(self.data, **per_bin), arrays.get("moments"), labels)

    def at(self, indices: Array) -> Bins:
        labels = tuple(self.labels[index] for index in indices) if self.labels else ()
        return self.with_arrays({name: array[indices] for name, array in self.arrays().items()}, labels)


def offsets(count: int, team: Team) -> Array:
    """Where each member's bins start among all, and then their total."""
    return np.concatenate([[0], np.cumsum(team.gather(count))]).astype(int)


def first_template(data: Data | None, team: Team) -> Data:
    """The first data set with bins, without its bins."""
    counts = team.gather(-1 if data is None else len(data.values))
    if max(counts) < 1:
        raise InputError(located(data.source if data else "", "there are no bins. Give at least one."))
    root = next(rank for rank, count in enumerate(counts) if count > 0)
    template = team.broadcast(None if data is None else with_bins(data, data.values[:0].copy()), root)
    if data is not None and (reason := mismatch(template, data)):
        cause = f"rank {team.rank} has other data than rank {root}: {reason}"
        raise InputError(located(data.source, f"{cause}. All ranks must pass bins of one data set."))
    return template


def alike(data: Data | None, moments: Array | None, template: Data, team: Team) -> Bins:
    """This member's bins, possibly none, with the same arrays and types as those of all others."""
    if team.size == 1 and data is not None:
        return Bins(data, moments, bin_labels(data))
    arrays = {} if data is None or not len(data.values) else Bins(data, moments).arrays()
    described = team.gather({name: (array.shape[1:], array.dtype) for name, array in arrays.items()})
    layouts = [layout for layout in described if layout]
    common = {}
    for name in (*PER_BIN, "moments"):
        found = [layout[name] for layout in layouts if name in layout]
        if len(found) == len(layouts) and len({shape for shape, _ in found}) == 1:
            dtype = np.result_type(*(dtype for _, dtype in found))
            common[name] = arrays.get(name, np.empty((0, *found[0][0]))).astype(dtype, copy=False)
        elif found and name in ("signs", "moments"):
            raise InputError(
                located(template.source, f"only some ranks gave their {name}. Give them on all.")
            )
    return Bins(template).with_arrays(common, () if data is None else bin_labels(data))
