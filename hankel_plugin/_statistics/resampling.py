"""Projecting the samples of several data sets on all processes, and adding up what comes out."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data import Array
from .._projection.method import Fit, Method
from .samples import Samples
from .spread import Spread
from .team import Team

#: Called with the number of samples done and their total.
Progress = Callable[[int, int], object]
#: Any array that follows from a projected curve, such as a self-energy.
Observable = Callable[[Any], Array]

_SECONDS_BETWEEN_CHECKS = 3.0
_BUFFERED_VALUES = 1 << 21


@dataclass(frozen=True, eq=False)
class Scatter:
    """How an array (m, ...) varies between samples.

    Attributes:
        shift: The mean of the samples minus the value for the mean of the bins.
        deviations: (m, rows, ...). For each real or imaginary part of an element, the outer products of
            the rows add up to its covariance along m.
    """

    shift: Array
    deviations: Array


@dataclass(frozen=True, eq=False)
class Tally:
    """What the samples of one data set add up to. The lists have one entry for each output."""

    sums: list[Array]
    spreads: list[Spread]
    unconverged: int

    def merged(self, other: Tally) -> Tally:
        return Tally(
            [ours + theirs for ours, theirs in zip(self.sums, other.sums, strict=True)],
            [ours.merged(theirs) for ours, theirs in zip(self.spreads, other.spreads, strict=True)],
            self.unconverged + other.unconverged,
        )


class Resampling:
    """The samples of one data set. Its outputs are the curve's coordinates and, if any, the observable."""

    def __init__(self, method: Method, samples: Samples, observe: Observable | None) -> None:
        self.samples, self._method, self._observe = samples, method, observe
        self.centres = self._outputs(method.fit)
        self._pending: list[tuple[list[Array], float, bool]] = []
        self._tally = self._of_pending()

    def _outputs(self, fit: Fit) -> list[Array]:
        return [fit.coordinates, *([np.asarray(self._observe(fit.curve))[None]] if self._observe else [])]

    def project(self, k: int) -> None:
        reduced, share = self.samples.draw(k)
        fit = self._method.solve(reduced)
        changes = [
            _by_element((output - centre).astype(centre.dtype, copy=False))
            for output, centre in zip(self._outputs(fit), self.centres, strict=True)
        ]
        self._pending.append((changes, share, fit.converged))
        if len(self._pending) * sum(change.size for change in changes) > _BUFFERED_VALUES:
            self.tally()

    def _of_pending(self) -> Tally:
        shares = np.array([share for _, share, _ in self._pending])
        stacks = [
            np.array([changes[at] for changes, _, _ in self._pending]).reshape(-1, *_by_element(centre).shape)
            for at, centre in enumerate(self.centres)
        ]
        sums = [np.tensordot(shares, stack, axes=1) for stack in stacks]
        unconverged = sum(not converged for _, _, converged in self._pending)
        return Tally(sums, [Spread.of(stack, shares**2) for stack in stacks], unconverged)

    def tally(self) -> Tally:
        self._tally, self._pending = self._tally.merged(self._of_pending()), []
        return self._tally

    def scatters(self, tally: Tally) -> list[Scatter]:
        """From the tally of all processes."""
        found = []
        for centre, shift, spread in zip(self.centres, tally.sums, tally.spreads, strict=True):
            rows = np.sqrt(self.samples.factor) * self._method.error_factor * spread.about(shift)
            found.append(Scatter(_like(centre, shift[:, None])[:, 0], _like(centre, rows)))
        return found


def _by_element(array: Array) -> Array:
    """(m, ...) as real (elements, m)."""
    return np.ascontiguousarray(array).reshape(len(array), -1).view(float).T


def _like(centre: Array, rows: Array) -> Array:
    """Real (elements, rows, m) as (m, rows, ...), with the type and block shape of `centre`."""
    return np.ascontiguousarray(rows.T).view(centre.dtype).reshape(*rows.T.shape[:2], *centre.shape[1:])


def project_samples(sets: Sequence[Resampling], team: Team, progress: Progress | None) -> None:
    """Deal the samples of all data sets round the team, like cards, and project this member's."""
    mine, dealt = [], 0
    for resampling in sets:
        count = resampling.samples.count
        if resampling.samples.dealt:
            mine += [(resampling, k) for k in range((team.rank - dealt) % team.size, count, team.size)]
            dealt += count
        else:
            mine += [(resampling, k) for k in range(count)]
    counts = team.gather(len(mine))
    longest, total = max(counts), sum(counts)
    # Members meet every few seconds, to learn of a failure. More often would make the fast ones wait.
    done, batch = 0, 1
    while done < longest:
        started = time.perf_counter()
        for at, (resampling, k) in enumerate(mine[done : done + batch], done + 1):
            resampling.project(k)
            if progress is not None:
                progress(total * at // longest, total)
        done += batch
        elapsed = team.combine(np.array([time.perf_counter() - started]), "max")[0]
        batch = int(np.clip(batch * _SECONDS_BETWEEN_CHECKS / max(elapsed, 1e-6), 1, 8 * batch))
    if progress is not None and total:
        progress(total, total)
