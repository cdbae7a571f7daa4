"""Extreme eigenvalues of block Hankel matrices, which are too large to diagonalise in every call."""

from __future__ import annotations

import numpy as np

from .._data import Array

_DENSE_ORDER = 64


def flattened(blocks: Array) -> Array:
    """(rows, rows, d, d) as one matrix."""
    order = blocks.shape[0] * blocks.shape[2]
    return blocks.swapaxes(1, 2).reshape(order, order)


def hankel_spectrum(sequence: Array, steps: int) -> Array:
    """Ascending eigenvalues for a Hermitian `sequence` (2 * rows - 1, d, d).

    A large matrix gives Ritz values instead. Those lie inside the spectrum, so a negative one is a proof.
    """
    length, size, _ = sequence.shape
    rows = (length + 1) // 2
    if rows * size <= _DENSE_ORDER:
        return np.linalg.eigvalsh(flattened(sequence[np.add.outer(np.arange(rows), np.arange(rows))]))
    unit = np.abs(sequence).max() or 1.0
    forward, back = (np.fft.fft, np.fft.ifft) if np.iscomplexobj(sequence) else (np.fft.rfft, np.fft.irfft)
    padded = 1 << (length - 1).bit_length()
    transform = forward(np.moveaxis(sequence / unit, 0, -1), padded)
    basis = np.empty((steps, size * rows), sequence.dtype)
    projected = np.zeros((steps, steps), sequence.dtype)
    noise = np.random.default_rng(0).standard_normal(size * rows + steps)
    vector = noise[steps:]
    for step in range(steps):
        basis[step] = vector / np.linalg.norm(vector)
        # A Hankel matrix convolves its sequence with the reversed vector.
        terms = transform * forward(basis[step].reshape(size, rows)[:, ::-1], padded)
        vector = back(terms.sum(axis=1), padded)[:, rows - 1 : length].ravel()
        known = basis[: step + 1]
        overlaps = projected[: step + 1, step] = (known @ vector.conj()).conj()
        # A projected function has a low rank, so the space closes early. A trace of noise carries it on.
        vector = vector - overlaps @ known + 1e-15 * noise[step : step - steps]
        vector -= (known @ vector.conj()).conj() @ known
    return unit * np.linalg.eigvalsh(projected, UPLO="U")
