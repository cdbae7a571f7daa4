"""What the diagnostics are computed from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._data import Array, Data
from .._poles import Poles

if TYPE_CHECKING:
    from .._transforms import Tabulated

#: Below this share of the largest value, a residual may be the tolerance of the fit or of a text file.
NEGLIGIBLE_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Evidence:
    """One data set before and after its projection, in the caller's sign.

    Attributes:
        mean: One bin, as measured and made Hermitian. Its errors, if any, are those of the mean.
        scores: `bin_scores` of all bins, in their order.
        labels: One name a bin, or none.
        fitted: The projection of `mean` on the same points: (points, ...).
        sign: -1 if G(tau) is negative, else +1.
        bias: Estimated bias of `result_mean`.
        certificate: Bound on the distance from the exact optimum.
        sum_rule: Whether the sum rule was imposed.
        free_ends: Whether the caller left both ends free.
        warnings: Alarms of the projection and of the statistics, which are passed on, like `notes`.
    """

    mean: Data
    bins: int
    scores: Array
    labels: tuple[str, ...]
    fitted: Array
    curve: Poles | Tabulated
    sign: int
    tau: Array
    result_mean: Array
    result_error: Array
    raw_mean: Array
    raw_error: Array
    bias: Array | None
    certificate: float
    sum_rule: bool
    free_ends: bool = False
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @cached_property
    def residual(self) -> Array:
        """What the projection removed, on the measured points."""
        return self.mean.values[0] - self.fitted

    @property
    def negligible(self) -> bool:
        """Whether the data were causal as they came."""
        return bool(np.abs(self.residual).max() <= NEGLIGIBLE_SHARE * np.abs(self.mean.values).max())
