"""What `denoise` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ._arrays import root_sum_square
from ._data import Array
from ._errors import InputError
from ._poles import Poles

if TYPE_CHECKING:
    from ._diagnostics import Diagnostics
    from ._transforms import Tabulated

_MAX_COVARIANCE_VALUES = 500_000_000


def no_error(mean: Array) -> Array:
    """The error bar of a result that has none."""
    return np.full_like(mean, complex(np.nan, np.nan) if np.iscomplexobj(mean) else np.nan)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Values and their standard errors; complex errors hold those of the real and imaginary parts."""

    mean: Array
    error: Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A denoised Green's function with its errors.

    `mean`, `error`, `raw_mean` and `raw_error` are (points,) or (points, d, d), on `tau`. Complex errors
    hold those of the real and imaginary parts. Without an error bar, errors are NaN.

    Attributes:
        raw_mean: The conventional transform of the input to `tau`, not projected.
        bins: Number of bins behind the errors, after any rebinning.
        error_method: "jackknife", "bootstrap", "per-bin", "lower-bound" (one bin, with the solver's errors
            taken as independent) or "none".
        converged: Whether every projection behind this result met its optimality certificate.
        options: The options in force, as plain values.
    """

    tau: Array
    mean: Array
    error: Array
    raw_mean: Array
    raw_error: Array
    beta: float
    statistics: str
    bins: int
    error_method: str
    converged: bool
    options: dict[str, Any]
    diagnostics: Diagnostics
    _curve: Poles | Tabulated = field(kw_only=True)
    # Evaluates to (points, rows, ...). For each matrix element, the rows' outer products sum to its
    # covariance. None without an error bar.
    _deviations: Poles | Tabulated | None = field(kw_only=True)

    def __repr__(self) -> str:
        return f"Result(shape={self.mean.shape}, bins={self.bins}, error_method={self.error_method!r})"

    def matsubara(self, count: int) -> Estimate:
        """G(i omega_n) for n = 0 ... count - 1."""
        return self._estimate(lambda curve: curve.matsubara(count))

    def legendre(self, count: int) -> Estimate:
        """The first `count` Legendre coefficients, normalised as in `LegendreData`."""
        return self._estimate(lambda curve: curve.legendre(count))

    def covariance(self) -> Array:
        """Covariance of `mean` between times: (points, points), or (points, points, d, d) by element.

        Its rank is low, so it cannot be inverted as it stands.
        """
        if self._deviations is None:
            raise InputError("one bin has no error bar and no covariance. Give several independent runs.")
        if self.mean.size * len(self.tau) > _MAX_COVARIANCE_VALUES:
            raise InputError(f"the covariance of {len(self.tau):,} points is too large. Use a smaller n_tau.")
        rows = np.moveaxis(self._deviations.tau(self.tau), (0, 1), (-2, -1))
        covariance = rows.real @ rows.real.swapaxes(-1, -2)
        if np.iscomplexobj(rows):
            covariance = covariance + 1j * (rows.imag @ rows.imag.swapaxes(-1, -2))
        return np.moveaxis(covariance, (-2, -1), (0, 1))

    def _estimate(self, evaluate: Callable[[Poles | Tabulated], Array]) -> Estimate:
        mean = evaluate(self._curve)
        if self._deviations is None:
            return Estimate(mean, no_error(mean))
        return Estimate(mean, root_sum_square(evaluate(self._deviations), axis=1))
