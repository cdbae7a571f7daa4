"""Mean and covariance of samples, merged in pairs so that no large sums of squares cancel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data import Array


def _shortened(rows: Array) -> Array:
    """At most m rows of (elements, rows, m), with the same sum of outer products."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.shape[1] > rows.shape[2] else rows


@dataclass(frozen=True, eq=False)
class Spread:
    """Of samples shaped (elements, m). Correlations between elements are not kept.

    Attributes:
        weight: The sum of the samples' weights.
        rows: (elements, rows, m). Their outer products add up to the weighted scatter about `mean`.
    """

    weight: float
    mean: Array
    rows: Array

    @classmethod
    def of(cls, samples: Array, weights: Array) -> Spread:
        total = float(weights.sum())
        mean = np.tensordot(weights / (total or 1.0), samples, axes=1)
        return cls(total, mean, _shortened((samples - mean).swapaxes(0, 1) * np.sqrt(weights)[:, None]))

    def merged(self, other: Spread) -> Spread:
        if not self.weight or not other.weight:
            return self if self.weight else other
        total, step = self.weight + other.weight, other.mean - self.mean
        between = np.sqrt(self.weight * other.weight / total) * step[:, None]
        rows = _shortened(np.concatenate([self.rows, other.rows, between], axis=1))
        return Spread(total, self.mean + step * (other.weight / total), rows)

    def about(self, centre: Array) -> Array:
        """The rows for the scatter about another centre."""
        return np.concatenate([self.rows, np.sqrt(self.weight) * (self.mean - centre)[:, None]], axis=1)
