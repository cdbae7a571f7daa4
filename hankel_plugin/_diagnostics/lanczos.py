"""Extreme eigenvalues of block Hankel matrices, which are too large to diagonalise in every call."""

from __future__ import annotations

import numpy as np

from .._data import Array

_DENSE_ORDER = 64
_STEPS = 28


def flattened(blocks: Array) -> Array:
    """(..., rows, rows, d, d) as matrices of order rows * d."""
    order = blocks.shape[-3] * blocks.shape[-1]
    return blocks.swapaxes(-3, -2).reshape(*blocks.shape[:-4], order, order)


def hankel_spectra(sequences: Array) -> Array:
    """Ascending eigenvalues for Hermitian `sequences` (matrices, 2 * rows - 1, d, d).

    Large matrices give Ritz values instead. Those lie inside the spectrum, so a negative one is a proof.
    """
    count, length, size, _ = sequences.shape
    rows = (length + 1) // 2
    if rows * size <= _DENSE_ORDER:
        return np.linalg.eigvalsh(flattened(sequences[:, np.add.outer(np.arange(rows), np.arange(rows))]))
    unit = np.abs(sequences).max() or 1.0
    forward, back = (np.fft.fft, np.fft.ifft) if np.iscomplexobj(sequences) else (np.fft.rfft, np.fft.irfft)
    padded = 1 << (length - 1).bit_length()
    transforms = forward(np.moveaxis(sequences / unit, 1, -1), padded)

    def product(vectors: Array) -> Array:
        """A Hankel matrix convolves its sequence with the reversed vector."""
        terms = transforms * forward(vectors.reshape(count, 1, size, rows)[..., ::-1], padded)
        return back(terms.sum(axis=2), padded)[..., rows - 1 : length].reshape(count, -1, 1)

    basis = np.empty((count, _STEPS, rows * size), sequences.dtype)
    projected = np.zeros((count, _STEPS, _STEPS), sequences.dtype)
    start = np.random.default_rng(0).standard_normal((2, rows * size, 1))
    vectors = np.broadcast_to(start[0], (count, rows * size, 1))
    for step in range(_STEPS):
        basis[:, step] = vectors[..., 0] / np.linalg.norm(vectors, axis=1)
        known = basis[:, : step + 1]
        vectors = product(basis[:, step])
        overlaps = (known @ vectors.conj()).conj()
        projected[:, : step + 1, step] = overlaps[..., 0]
        # A projected function has a low rank, so the space closes early. A trace of noise carries it on.
        vectors = vectors - known.swapaxes(1, 2) @ overlaps + 1e-15 * np.roll(start[1], step)
        vectors -= known.swapaxes(1, 2) @ (known @ vectors.conj()).conj()
    return unit * np.linalg.eigvalsh(projected, UPLO="U")
