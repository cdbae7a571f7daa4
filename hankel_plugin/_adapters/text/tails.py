"""What the decay with frequency tells: which columns are imaginary parts of a Green's function."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._data import Array
from .ends import noise


@dataclass(frozen=True, eq=False)
class Tails:
    """-omega times each column. For Im G that is sum w omega^2 / (omega^2 + e^2), which rises to 1."""

    #: (4, columns): bounds on its mean over each quarter of the frequencies, given the noise.
    low: Array
    high: Array

    @classmethod
    def of(cls, omega: Array, data: Array) -> Tails:
        scaled = -omega[:, None] * data
        quarters = np.array_split(scaled, 4) if len(omega) >= 4 else [scaled[:1], *scaled[:, None]]
        means = np.array([part.mean(axis=0) for part in quarters])
        # Noise that is the same at each frequency grows with omega here, and the first values bend sharply.
        scatter = noise(data[len(data) // 4 :])
        reach = np.cumsum([len(part) for part in quarters]).clip(max=len(omega)) - 1
        margins = np.outer(4 * omega[reach] / math.sqrt(len(quarters[-1])), scatter)
        return cls(means - margins, means + margins)

    def possible(self) -> Array:
        """Whether each column can be the imaginary part of a fermionic Green's function."""
        low, high = self.low, self.high
        rising = (high[1:] >= 0.85 * low[:-1]).all(axis=0) & (3 * low[0] + high[0] > 0)
        stalled = (high[3] < 0.8) & (high[3] < 1.02 * low[2])
        return rising & (low < 1.15).all(axis=0) & ~stalled

    def saturated(self) -> Array:
        """Whether each column has come close to -1/omega."""
        level = self.low[3] < 1.25 * self.high[2]
        return (
            self.possible()
            & level
            & ((self.low + self.high).max(axis=0) > 1.3)
            & (self.low.max(axis=0) > 0.4)
        )

    def imaginary(self) -> Array:
        """Which columns are imaginary parts. The real part of an empty level rises too, at first."""
        found, at = self.possible(), 0
        while at < len(found) - 1:
            if found[at] and found[at + 1] and self._is_real_part(at):
                found[at] = False
                at += 1
            at += 1
        return found

    def _is_real_part(self, at: int) -> bool:
        low, high = self.low[:, at : at + 2], self.high[:, at : at + 2]
        # i omega G lies in the circle through 0 and 1, and Re G / Im G falls like 1/omega.
        closest = np.clip(0.5, low[:, 1], high[:, 1])
        outside = low[:, 0] > np.sqrt(np.maximum(closest * (1 - closest), 0)) + 0.1
        keeps_up = low[3, 0] > 0.3 * high[3, 1] and low[3, 0] * low[0, 1] > 0.7 * high[0, 0] * high[3, 1]
        return not (outside.any() or keeps_up)
