"""Fourier sums between Matsubara frequencies and arbitrary times, in linear time.

[0, beta] is cut into equal cells over which no wave turns by more than pi. Expanding the wave about the
centre of each cell leaves one FFT for each power.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from .._data import Array
from .._kernels import frequencies

_POWERS = 19  # (pi/2)^19 / 19! = 4e-14
#: Values that a temporary array may hold.
WORKSPACE = 1 << 21


def slices(total: int, cost: int) -> Iterator[slice]:
    """Pieces of range(total) that fit the workspace if each item takes `cost` values."""
    step = max(WORKSPACE // max(cost, 1), 1)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


class Cells:
    """Sums over the first `count` frequencies. Values are (points, columns)."""

    def __init__(self, beta: float, statistics: str, count: int) -> None:
        from scipy.fft import next_fast_len

        self.size = next_fast_len(2 * count)
        self.edges = np.linspace(0, beta, self.size + 1)
        self._width = beta / self.size
        omega = frequencies(beta, statistics, count)[:, None]
        self._half_turn = 0.5j * omega * self._width
        self._twist = np.exp(1j * omega[0] * self.edges[:-1, None])

    def _locate(self, times: Array) -> tuple[Array, Array]:
        """The cell of each time, and the place in it from -1 to 1."""
        scaled = times / self._width
        cell = np.minimum(scaled.astype(int), self.size - 1)
        return cell, 2 * (scaled - cell)[:, None] - 1

    def _factors(self) -> Iterator[Array]:
        factor = np.exp(self._half_turn)
        for power in range(_POWERS):
            yield factor
            factor = factor * self._half_turn / (power + 1)

    def to_frequencies(self, batches: Iterable[tuple[Array, Array]], like: Array) -> Array:
        """The sum of exp(i omega t) v over batches of increasing times t and values v shaped `like`."""
        moments = np.zeros((_POWERS, self.size, like.shape[1]), like.dtype)
        for times, values in batches:
            cell, place = self._locate(times)
            cells, starts = np.unique(cell, return_index=True)
            for moment in moments:
                moment[cells] += np.add.reduceat(values, starts)
                values = values * place
        total = np.zeros((len(self._half_turn), like.shape[1]), complex)
        for moment, factor in zip(moments, self._factors(), strict=True):
            total += factor * np.fft.ifft(moment * self._twist, axis=0, norm="forward")[: len(total)]
        return total

    def to_times(self, values: Array, times: Array) -> Array:
        """The sum of exp(-i omega t) values over the frequencies."""
        cell, place = self._locate(times)
        total = np.zeros((len(times), values.shape[1]), complex)
        weight = self._twist[cell].conj()
        for factor in self._factors():
            total += weight * np.fft.fft(factor.conj() * values, self.size, axis=0)[cell]
            weight *= place
        return total
