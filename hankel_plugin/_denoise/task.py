"""What is asked of one data set."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

from .._data import Data
from .._errors import InputError
from .._poles import checked_count
from .._projection.options import Endpoints, Moments, check_choice
from .._result import Estimate, Result
from .._statistics.resampling import Observable
from .._statistics.samples import ERROR_METHODS

METHODS = ("exact", "dykstra")


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """The arguments of `denoise`, and two more.

    Attributes:
        name: Of the data set, for messages.
        observe: Takes the `Poles` of a projection to an array, which gets errors by the same resampling.
    """

    data: Data | None
    name: str = ""
    errors: str = "jackknife"
    method: str = "exact"
    n_tau: int | None = None
    seed: int | None = None
    metric: str = "auto"
    endpoints: Endpoints = "auto"
    moments: Moments = None
    symmetric: bool = False
    omega_max: float | None = None
    max_iterations: int | None = None
    observe: Observable | None = None

    def check(self) -> None:
        """The options that do not depend on the data."""
        check_choice("errors", self.errors, ERROR_METHODS)
        check_choice("method", self.method, METHODS)
        if self.n_tau is not None:
            checked_count("n_tau", self.n_tau, least=3)
        if self.seed is not None and not (isinstance(self.seed, Integral) and int(self.seed) >= 0):
            raise InputError(f"seed is {self.seed!r}. Give a whole number that is not negative.")
        if self.max_iterations is not None:
            checked_count("max_iterations", self.max_iterations)
            if self.method != "dykstra":
                raise InputError('max_iterations belongs to method="dykstra". Leave it out.')


@dataclass(frozen=True, eq=False)
class Outcome:
    """`observed` is the value of `Task.observe` with its errors, if there was one."""

    result: Result
    observed: Estimate | None = None
