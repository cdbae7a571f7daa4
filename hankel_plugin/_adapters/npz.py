"""numpy's npz files: our own result files, and arrays with natural names such as g_tau, tau and beta."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._data import Array
from .._errors import InputError
from . import result
from .build import Fields, data_set, unreadable
from .entry import Entry, Request
from .npz_archive import NpzArchive
from .npz_layout import Layout, has_zero_frequency, implied_beta, layout_of, positive_frequencies, times
from .npz_names import AXES, ERRORS, Role, role_of

# Fewer rows than this could as well be flavours as bins.
_SURELY_BINS = 8


def entries(path: str, request: Request) -> list[Entry]:
    archive = NpzArchive(path)
    if result.is_ours(archive):
        return result.tree_entries(archive)
    file = _File(archive, request)
    found = []
    for key, (shape, dtype) in archive.headers.items():
        role = role_of(key)
        if role is None or not (dtype.hasobject or (shape and dtype.kind in "iufc")):
            continue
        try:
            found += _Function.of(file, key, role).entries()
        except InputError as error:
            if role.left_out is None or dtype.hasobject:
                found.append(unreadable(key, error, role.left_out))
    return found


@dataclass(frozen=True)
class _File:
    """The arrays that describe the functions. Their names may be in any case."""

    archive: NpzArchive
    request: Request

    def key(self, *names: str) -> str | None:
        keys = {key.lower(): key for key in self.archive.headers}
        return next((keys[name.lower()] for name in names if name.lower() in keys), None)

    def shape(self, key: str) -> tuple[int, ...]:
        return self.archive.headers[key].shape

    def numbers(self, key: str) -> Array:
        array = self.archive.read(key)
        if array.dtype.kind not in "biufc":
            raise InputError(f"{key} does not hold numbers. Save it again.")
        return array

    def one(self, name: str) -> object:
        """The single value of that name, or None."""
        key = self.key(name)
        if key is not None and np.prod(self.shape(key)) != 1:
            raise InputError(f"{key} has the shape {self.shape(key)}. Save one value for the whole file.")
        value = None if key is None else self.archive.read(key).item()
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def grid(self, estimator: str) -> Array | None:
        key = self.key(*AXES[estimator])
        if key is None:
            return None
        grid = self.numbers(key)
        if grid.ndim != 1 or not len(grid) or not np.isfinite(grid).all():
            raise InputError(f"{key} is not a row of finite numbers. Save one grid for all bins.")
        return grid

    def beta(self) -> float | None:
        stored = self.one("beta")
        if stored is not None:
            if not isinstance(stored, int | float) or not 0 < stored < np.inf:
                raise InputError(f"beta is {stored!r}. Save the inverse temperature as one positive number.")
            return float(stored)
        grids = ((estimator, self.grid(estimator)) for estimator in ("matsubara", "tau"))
        implied = (implied_beta(estimator, grid) for estimator, grid in grids if grid is not None)
        return self.request.beta or next((beta for beta in implied if beta), None)

    def estimator(self, key: str) -> str:
        """For an array whose name does not say: that of the only grid that fits it."""
        grids = {estimator: self.grid(estimator) for estimator in AXES}
        stored = {estimator: grid for estimator, grid in grids.items() if grid is not None}
        fitting = [estimator for estimator, grid in stored.items() if len(grid) in self.shape(key)] or [
            *stored
        ]
        if len(fitting) == 1:
            return fitting[0]
        if not stored and self.archive.headers[key].dtype.kind != "c":
            return "tau"
        raise InputError("neither its name nor a grid says what it holds. Name it g_tau, g_l or g_iw.")


@dataclass(frozen=True, eq=False)
class _Function:
    """One array, with all its flavours."""

    file: _File
    key: str
    role: Role
    estimator: str
    grid: Array | None
    layout: Layout
    beta: float | None
    statistics: str

    @classmethod
    def of(cls, file: _File, key: str, role: Role) -> _Function:
        if file.archive.headers[key].dtype.hasobject:
            raise InputError("it holds Python objects, which are never unpickled. Save arrays of numbers.")
        estimator = role.estimator or file.estimator(key)
        grid = file.grid(estimator)
        layout = layout_of(file.shape(key), None if grid is None else len(grid))
        if estimator == "matsubara" and file.archive.headers[key].dtype.kind != "c" and layout.in_columns:
            raise InputError(
                "it has real columns, which may be real and imaginary parts. Save it as complex."
            )
        boson = role.is_boson or (estimator == "matsubara" and grid is not None and has_zero_frequency(grid))
        statistics = file.one("statistics") or file.request.statistics or ("boson" if boson else "fermion")
        return cls(file, key, role, estimator, grid, layout, file.beta(), str(statistics))

    def entries(self) -> list[Entry]:
        layout = self.layout
        points = len(range(layout.points)[self._rows()])
        stated = self.file.one("beta") or self.file.request.beta
        notes = {
            f"the first axis of {self.key} is taken as bins": layout.bins > 1,
            "beta is taken from the grid": bool(self.beta and not stated),
            "the array named density fixes the end points": self._density_key() is not None,
        }
        found = [
            data_set(
                self.key if layout.flavours is None else f"{self.key}/{flavour}",
                result.ESTIMATORS[self.estimator],
                (layout.bins, points, *layout.block),
                partial(self._fields, flavour),
                path=self.file.archive.path,
                beta=self.beta,
                statistics=self.statistics,
                left_out=self.role.left_out,
                notes=tuple(note for note, applies in notes.items() if applies),
            )
            for flavour in range(layout.flavours or 1)
        ]
        return [replace(entry, warning=" ".join(self._doubts()) or None) for entry in found]

    def _doubts(self) -> Iterator[str]:
        layout = self.layout
        if len(layout.leading) == 1 and 1 < layout.bins < _SURELY_BINS and not self.file.key("sign", "signs"):
            yield (
                f"The {layout.bins} rows of {self.key} are taken as bins of one function. If they are "
                "flavours, save them as (1, flavours, points)."
            )
        if self.estimator == "tau" and self.grid is not None and self.beta is not None:
            tau = times(self.grid, self.beta)[1]
            if tau is not None and len(tau) > 1 and self.beta - tau[-1].real > 2 * abs(tau[-1] - tau[-2]):
                yield f"The times end at {tau[-1]:g}, short of beta = {self.beta:g}. Check both."

    def _rows(self) -> slice:
        if self.grid is None or self.beta is None or self.estimator == "legendre":
            return slice(None)
        if self.estimator == "tau":
            return times(self.grid, self.beta)[0]
        return positive_frequencies(self.grid, self.beta, self.statistics)

    def _density_key(self) -> str | None:
        """One that has a value for each bin and flavour. Any other, such as a total, is of no use here."""
        key = self.file.key("density")
        fits = key is not None and self.file.shape(key) == (*self.layout.leading, *self.layout.block)
        return key if fits and self.statistics == "fermion" and self._is_only_function() else None

    def _is_only_function(self) -> bool:
        """Whether arrays with plain names such as `density` and `error` can belong to no other one."""
        roles = (role_of(key) for key, header in self.file.archive.headers.items() if header.shape)
        rivals = [r for r in roles if r and r.left_out is None and r.estimator == self.role.estimator]
        return self.role.left_out is None and len(rivals) == 1

    def _fields(self, flavour: int) -> Fields:
        file, layout, rows = self.file, self.layout, self._rows()
        given: Fields = {"values": layout.pick(file.numbers(self.key), flavour)[:, rows]}
        signs = file.key("sign", "signs")
        if signs is not None and (layout.leading or self.role.left_out is None):  # G0 has no runs
            given["signs"] = file.numbers(signs)
        names = [f"{self.key}_{word}" for word in ERRORS] + list(ERRORS) * self._is_only_function()
        errors = file.key(*names)
        if errors is not None and file.shape(errors) == file.shape(self.key):
            given["errors"] = layout.pick(file.numbers(errors), flavour)[:, rows]
        if density := self._density_key():
            given["density"] = file.numbers(density).reshape(layout.bins, -1, *layout.block)[:, flavour]
        given["time_series"] = bool(file.one("time_series"))
        if self.estimator == "tau":
            # NAME_end_bins is kept beside a histogram whose ends were replaced by the density, as in ALPS.
            given["binned"] = bool(file.one("binned") or file.key(f"{self.key}_end_bins"))
            if self.grid is not None and self.beta is not None:
                given["tau"] = times(self.grid, self.beta)[1]
        return given
