"""Results and self-energies, cut into the real curves that a panel draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .._data import Array
from .._dmft.record import SelfEnergy
from .._errors import InputError
from .._kernels import frequencies
from .._result import Result, no_error

_MAX_POINTS = 4001


@dataclass(frozen=True, eq=False)
class Series:
    """One real curve. What is not known is NaN."""

    label: str
    mean: Array
    error: Array
    raw_mean: Array
    raw_error: Array


@dataclass(frozen=True, eq=False)
class View:
    """What is drawn of one data set.

    Attributes:
        arrays: Mean, error, raw mean and raw error, as (4, points, d, d).
        element: The one element of a block that is shown, if not its diagonal.
    """

    is_sigma: bool
    x: Array
    arrays: Array
    source: Result
    warnings: int
    element: tuple[int, int] | None = None

    @classmethod
    def of(cls, item: Any) -> View:
        if isinstance(item, Result):
            x, source, raw = item.tau, item, (item.raw_mean, item.raw_error)
            messages = item.diagnostics.warnings
        elif isinstance(item, SelfEnergy):
            x, source = frequencies(item.beta, "fermion", len(item.mean)), item.green
            raw, messages = (no_error(item.mean), no_error(item.mean)), item.warnings
        else:
            raise InputError(
                f"{type(item).__name__} cannot be drawn. Give what denoise or self_energy returned "
                "(hankel denoise --plot draws solver output)."
            )
        shown = np.linspace(0, len(x) - 1, min(len(x), _MAX_POINTS)).round().astype(int)
        arrays = np.array([array[shown] for array in (item.mean, item.error, *raw)])
        blocks = arrays if arrays.ndim == 4 else arrays[..., None, None]
        return cls(source is not item, x[shown], blocks, source, len(messages))

    @property
    def size(self) -> int:
        """The number of rows of the block, as far as it is shown."""
        return 1 if self.element else self.arrays.shape[-1]

    def only(self, element: Any) -> View:
        pair = tuple(element) if np.iterable(element) else ()
        size = self.arrays.shape[-1]
        if len(pair) != 2 or not all(isinstance(at, Integral) and 0 <= int(at) < size for at in pair):
            raise InputError(f"element is {element!r}. Give (i, j), each from 0 to {size - 1}.")
        return replace(self, element=(int(pair[0]), int(pair[1])))

    def series(self, parts: tuple[str, ...] = ("Re", "Im")) -> list[Series]:
        """G(tau) has an imaginary part only off the diagonal, and only in a complex block."""
        found = []
        for row, column in [self.element] if self.element else [(at, at) for at in range(self.size)]:
            values = self.arrays[..., row, column]
            is_complex = self.is_sigma or (row != column and np.iscomplexobj(values))
            for part in parts if is_complex else ("Re",):
                words = [part] * (is_complex and len(parts) > 1) + [f"[{row}, {column}]"] * (self.size > 1)
                found.append(Series(" ".join(words), *(values.real if part == "Re" else values.imag)))
        return found
