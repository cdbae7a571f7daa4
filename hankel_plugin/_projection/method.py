"""What the statistics need from a way of projecting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from .._data import Array, Data
from .._poles import Poles

if TYPE_CHECKING:
    from .._transforms import Tabulated


@dataclass(frozen=True, eq=False)
class Fit:
    """One projection.

    Attributes:
        coordinates: (m, ...), the same m for every sample. The curve is linear in them.
        certificate: Bound on the distance from the exact projection, or NaN if there is none.
    """

    curve: Poles | Tabulated
    coordinates: Array
    converged: bool
    certificate: float


class Method(Protocol):
    """Set up from the mean of a data set, and then applied to any average of its bins."""

    #: The sign of G(tau).
    sign: int
    #: Whether the sum rule is imposed.
    sum_rule: bool
    #: By how much the scatter of resamples understates the error, if the metric was fitted to the bins.
    error_factor: float
    #: The projection of the mean.
    fit: Fit
    warnings: tuple[str, ...]
    #: What "auto" came to, as plain values.
    choices: dict[str, Any]

    def reduce(self, data: Data, moments: Array | None) -> Array:
        """(bins, size), real. An average of these rows stands for that average of the bins."""

    def solve(self, reduced: Array) -> Fit:
        """The projection of one such row."""

    def curve(self, coordinates: Array) -> Poles | Tabulated:
        """The curve for any (m, ...) of coordinates."""

    def measure(self, curve: Any) -> Array:
        """A curve on the points of the data."""
