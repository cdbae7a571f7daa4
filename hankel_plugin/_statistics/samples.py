"""The averages of bins that each error method projects. No sample depends on the number of processes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._data import Array, Data, with_bins
from .._projection.method import Method
from .._projection.pooling import Pooled, Weights, chunks, exact_sums, scaled_by
from .bins import Bins, offsets
from .team import Team

ERROR_METHODS = ("jackknife", "bootstrap", "per-bin")

#: More bins are resampled in this many groups, which knows the error to 2%.
MAX_GROUPS = 1024
BOOTSTRAP_SAMPLES = 200
_LOWER_BOUND_SAMPLES = 32


@dataclass(frozen=True, eq=False)
class Samples:
    """`draw(k)` gives sample k as a reduced row, and its share in the mean of the samples.

    With `dealt`, any process can draw any of the `count` samples. Otherwise they are this process's own.
    The variance of the result is `factor` times the sum of squared shares times squared deviations.
    """

    count: int
    draw: Callable[[int], tuple[Array, float]]
    factor: float = 0.0
    dealt: bool = True


def _reduced(bins: Bins, method: Method, part: slice) -> Array:
    chosen = bins.with_arrays({name: array[part] for name, array in bins.arrays().items()})
    return method.reduce(chosen.data, chosen.moments)


def _group_sums(bins: Bins, weights: Weights, method: Method, team: Team) -> Array:
    """(groups, 1 + size): each group's share in the mean, and that times its mean reduced row."""
    parts = [_reduced(bins, method, part) for part in chunks(len(bins), bins.data.values[:1].size)]
    terms = scaled_by(weights.shares, np.column_stack([np.ones(len(bins)), np.concatenate(parts)]))
    count = min(weights.bins, MAX_GROUPS)
    groups = (offsets(len(bins), team)[team.rank] + np.arange(len(bins))) * count // weights.bins
    table = exact_sums(terms.__getitem__, len(bins), team.combine, groups, count)
    # In a fixed order, a seeded bootstrap does not depend on which process held which bin.
    return table[np.lexsort(table.T[::-1])]


def resampled(name: str, bins: Bins, weights: Weights, method: Method, seed: int, team: Team) -> Samples:
    """For one of ERROR_METHODS and at least two bins."""
    total = weights.bins
    if name == "per-bin" and total > MAX_GROUPS:

        def own_bin(k: int) -> tuple[Array, float]:
            return _reduced(bins, method, slice(k, k + 1))[0], weights.shares[k]

        return Samples(len(bins), own_bin, total / (total - 1), dealt=False)
    table = _group_sums(bins, weights, method, team)
    table = table[table.any(axis=1)]
    groups, whole = len(table), table.sum(axis=0)

    def one_bin(k: int) -> tuple[Array, float]:
        return table[k, 1:] / table[k, 0], table[k, 0]

    def leave_one_out(k: int) -> tuple[Array, float]:
        rest = whole - table[k]
        return rest[1:] / rest[0], 1 / groups

    def bootstrap(k: int) -> tuple[Array, float]:
        generator, drawn = np.random.default_rng([seed, k]), np.zeros(1)
        while drawn[0] <= 0:  # signs that cancel define no G
            drawn = table[generator.integers(groups, size=groups)].sum(axis=0)
        return drawn[1:] / drawn[0], 1 / BOOTSTRAP_SAMPLES

    if name == "per-bin":
        return Samples(groups, one_bin, groups / (groups - 1))
    if name == "jackknife":
        return Samples(groups, leave_one_out, groups * (groups - 1))
    count = BOOTSTRAP_SAMPLES
    return Samples(count, bootstrap, count**2 / (count - 1) * groups / (groups - 1))


def white_noise(mean: Data, generator: np.random.Generator, count: int = 1) -> Array:
    """`count` bins of independent noise with the errors of `mean`."""
    errors = np.asarray(mean.errors)
    real, imaginary = generator.standard_normal((2, count, *errors.shape[1:]))
    return errors.real * real + 1j * errors.imag * imaginary if np.iscomplexobj(errors) else errors * real


def from_solver_errors(pooled: Pooled, method: Method, seed: int) -> Samples:
    """Noise around the fit of a single bin. Real noise is correlated, so this gives a lower bound."""
    mean, count = pooled.mean, _LOWER_BOUND_SAMPLES
    fitted = method.measure(method.fit.curve)
    moments = None if pooled.moments is None else pooled.moments[None]

    def draw(k: int) -> tuple[Array, float]:
        values = fitted + white_noise(mean, np.random.default_rng([seed, k]))
        return method.reduce(with_bins(mean, values, density=mean.density), moments)[0], 1 / count

    return Samples(count, draw, count**2 / (count - 1))


def no_samples() -> Samples:
    return Samples(0, lambda k: (np.empty(0), 0.0))
