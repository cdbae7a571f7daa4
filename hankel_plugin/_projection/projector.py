"""The exact projection of a data set and of its resamples, block by block."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from .._arrays import coupled
from .._data import Array, Data, with_bins
from .._errors import InputError, located
from .._limits import MAX_COUPLED_ORBITALS
from .._poles import Poles
from .block import Block, BlockFit
from .grid import Grid, to_energy
from .method import Fit
from .options import Options
from .pilot import to_poles
from .pooling import Pooled, as_real
from .sampling import Sampling, as_matrices, hermitian_rows
from .screening import find_sign


class Projector:
    """Implements `method.Method`."""

    def __init__(self, pooled: Pooled, options: Options) -> None:
        mean = pooled.mean
        self._shape, self._symmetric = mean.values.shape[2:], options.symmetric
        self._sampling = Sampling(mean)
        self.sign = find_sign(mean, self._sampling, hermitian_rows(mean.estimator, mean.values)[0])
        self._orbitals = _coupled_orbitals(pooled, options)
        whole = len(self._orbitals) == 1
        self._blocks = [
            Block(*_restricted(pooled, options, orbitals), self._sampling, self.sign, whole)
            for orbitals in self._orbitals
        ]
        self.warnings = tuple(dict.fromkeys(text for block in self._blocks for text in block.warnings))
        self.sum_rule = self._blocks[0].constraints.sum_rule
        self.error_factor = max(block.error_factor for block in self._blocks)
        lows, highs = zip(*(block.window for block in self._blocks), strict=True)
        self._grid = Grid((min(lows), max(highs)))
        window = to_energy(mean.beta, np.array([-max(highs) if options.symmetric else min(lows), max(highs)]))
        self.choices = {"endpoints_used": self._blocks[0].constraints.ends, "energy_window": window.tolist()}
        self.fit = self._joined([block.fit for block in self._blocks])
        self.poles = cast(Poles, self.fit.curve)

    def reduce(self, data: Data, moments: Array | None) -> Array:
        parts = []
        for block, orbitals in zip(self._blocks, self._orbitals, strict=True):
            target = block.reduce(
                _part_of(data, orbitals), None if moments is None else _part(moments, orbitals)
            )
            parts.append(as_real(target.astype(block.target.dtype, copy=False)))
        return np.hstack(parts)

    def solve(self, reduced: Array) -> Fit:
        fits, at = [], 0
        for block in self._blocks:
            size = block.target.nbytes // 8
            fits.append(
                block.solve(reduced[at : at + size].view(block.target.dtype).reshape(block.target.shape))
            )
            at += size
        return self._joined(fits)

    def _joined(self, fits: list[BlockFit]) -> Fit:
        u, weights = fits[0].u, fits[0].weights
        if weights.shape[-1] < (self._shape or (1,))[0]:
            u, size = np.concatenate([fit.u for fit in fits]), self._shape[0]
            weights, at = np.zeros((len(u), size, size), np.result_type(*(fit.weights for fit in fits))), 0
            for fit, orbitals in zip(fits, self._orbitals, strict=True):
                weights[at : at + len(fit.u), orbitals[:, None], orbitals] = fit.weights
                at += len(fit.u)
        weights = weights.reshape(len(u), *self._shape)
        certificate = float(np.sqrt(sum(fit.certificate**2 for fit in fits)))
        poles = to_poles(self._sampling, u, weights, self.sign, self._symmetric)
        return Fit(poles, self._grid.spread(u, weights), all(fit.converged for fit in fits), certificate)

    def curve(self, coordinates: Array) -> Poles:
        return to_poles(self._sampling, self._grid.nodes, coordinates, self.sign, self._symmetric)

    def measure(self, curve: Poles) -> Array:
        return self._sampling.measure(curve)

    def distance(self, residual: Array) -> float:
        """The length of (points, ...) in the metric."""
        rows = hermitian_rows(self._sampling.estimator, residual[None])[0]
        parts = [
            block.compression.whiten(_part(rows, orbitals).reshape(len(rows), -1))
            for block, orbitals in zip(self._blocks, self._orbitals, strict=True)
        ]
        return float(np.linalg.norm(np.hstack(parts)))


def _coupled_orbitals(pooled: Pooled, options: Options) -> list[Array]:
    """The groups of orbitals between which data and constraints are exactly zero."""
    mean = pooled.mean
    size = as_matrices(mean.values).shape[-1]
    if size == 1:
        return [np.zeros(1, int)]
    arrays = [mean.values, mean.errors, mean.density, pooled.moments, options.endpoints]
    pattern = sum(
        array.reshape(-1, size, size).any(axis=0) for array in arrays if isinstance(array, np.ndarray)
    )
    labels = coupled(np.asarray(pattern)).argmax(axis=1)
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    largest = max(len(group) for group in groups)
    if largest > MAX_COUPLED_ORBITALS:
        cause = f"{largest} coupled orbitals are past the limit of {MAX_COUPLED_ORBITALS}"
        remedy = "Set the elements that vanish by symmetry to zero, so that the matrix splits into blocks"
        raise InputError(located(mean.source, f"{cause}. {remedy}."))
    # A correlator may vanish for one operator, such as the density of an empty orbital.
    return [g for g in groups if mean.statistics == "fermion" or _part(as_matrices(mean.values), g).any()]


def _part(matrices: Array, orbitals: Array) -> Array:
    return matrices if len(orbitals) == matrices.shape[-1] else matrices[..., orbitals[:, None], orbitals]


def _part_of(data: Data, orbitals: Array) -> Data:
    values = as_matrices(data.values)
    density = None if data.density is None else data.density.reshape(len(values), *values.shape[2:])
    return with_bins(
        data,
        _part(values, orbitals),
        errors=None if data.errors is None else _part(as_matrices(data.errors), orbitals),
        density=None if density is None else _part(density, orbitals),
    )


def _restricted(pooled: Pooled, options: Options, orbitals: Array) -> tuple[Pooled, Options]:
    mean = _part_of(pooled.mean, orbitals)
    if mean.errors is not None and not mean.errors.any():
        mean.errors = None
    pooled = replace(pooled, mean=mean)
    if pooled.moments is not None and pooled.moment_errors is not None:
        moments, errors = _part(pooled.moments, orbitals), _part(pooled.moment_errors, orbitals)
        pooled = replace(pooled, moments=moments, moment_errors=errors)
    if not isinstance(options.endpoints, str):
        options = replace(options, endpoints=_part(options.endpoints, orbitals))
    return pooled, options
