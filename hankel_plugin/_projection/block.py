"""The projection of one block whose orbitals are all coupled: set up once, then used for every sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data import Array, Data
from . import window
from .cone import Solution
from .constraints import Constraints
from .grid import Window, to_energy
from .normalisation import normalisation_warnings
from .options import Options
from .pilot import Pilot, Survey
from .pooling import Pooled
from .problem import Basis, Problem
from .sampling import Sampling, hermitian_rows
from .screening import screen

_EQUATIONS_HOLD = 1e-6


@dataclass(frozen=True, eq=False)
class BlockFit:
    """Positions, weights (poles, d, d), and the bound on the distance from the optimum, in the metric."""

    u: Array
    weights: Array
    converged: bool
    certificate: float


class Block:
    """`pooled` has values (1, points, d, d). Targets are (rows, d, d), in the sign in which G is positive."""

    def __init__(self, pooled: Pooled, options: Options, sampling: Sampling, sign: int, whole: bool) -> None:
        self._sign = sign
        self.constraints = Constraints(pooled, options, sampling, sign)
        mean, moments = pooled.mean, None if pooled.moments is None else pooled.moments[None]
        needed = max(40 * self.constraints.moment_energy, options.omega_max or 0.0)
        wide = window.widest(sampling, options.symmetric, needed)
        survey = Survey(pooled, options, sampling, sign, wide)
        self.compression, self.error_factor, pilots = survey.compression, survey.error_factor, survey.pilots
        self.warnings = screen(mean, sampling, pilots, whole, options.symmetric)
        self.target = self.reduce(mean, moments)[0]
        target = self.constraints.attainable(self.target)
        equations = self.constraints.rows(to_energy(sampling.beta, survey.grid.nodes))
        scales = self.constraints.scales(target[: len(equations)], 10 / sampling.beta)
        basis = Basis(survey.grid, np.hstack([equations.T, self.compression.table]), scales)
        diagonal = [target[:, at, at, None, None].real for at in range(len(pilots))]
        if self.constraints.sum_rule:
            self.warnings += normalisation_warnings(
                sampling, survey, [each[len(equations) :] for each in diagonal], options.symmetric
            )
        if options.omega_max is not None:
            wide = window.up_to(sampling, options.omega_max, options.symmetric)
        if not self.constraints.count:
            wide = window.seen(sampling, wide, options.symmetric)
        windows = [wide]
        if options.metric == "auto" and options.omega_max is None and survey.knows_noise:
            windows.insert(0, _inferred_window(basis, wide, diagonal, pilots))
        # The jackknife magnifies what a solver leaves undone by the square root of the number of bins.
        size, root = len(pilots), np.sqrt(pooled.bins)
        share = 1e-3 * min(1, 8 / root) if size == 1 else 0.17 * size / max(root, 4)
        self._accuracy = share * float(np.mean([pilot.noise() for pilot in pilots]))
        self._solve_mean(Problem(basis, wide, target, _is_complex(mean, target)), windows, target)

    def _solve_mean(self, problem: Problem, windows: list[Window], target: Array) -> None:
        """In the first of the `windows` in which the equations can hold."""
        for self.window in windows:
            self._problem = problem.within(self.window)
            self._start = self._problem.solve(target, self._accuracy)
            self.fit = self._fit(self._start)
            if self._problem.violation(target, self._start) <= _EQUATIONS_HOLD:
                return
        cause = "No Green's function near these data meets all the constraints at once"
        self.constraints.refuse(" ".join([*self.warnings, cause]))

    def reduce(self, data: Data, moments: Array | None) -> Array:
        """The target of each bin, (bins, rows, d, d), which is linear in the bins."""
        rows = hermitian_rows(data.estimator, data.values)
        bins, count, size, _ = rows.shape
        flat = np.ascontiguousarray(rows).reshape(bins, count, size * size)
        reduced = self.compression.reduce(flat.view(float)).view(flat.dtype)
        reduced = self._sign * reduced.reshape(bins, reduced.shape[1], size, size)
        return np.concatenate([self.constraints.values(data, moments), reduced], axis=1)

    def solve(self, target: Array) -> BlockFit:
        target = self.constraints.attainable(target)
        return self._fit(self._problem.solve(target, self._accuracy, self._start))

    def _fit(self, found: Solution) -> BlockFit:
        converged = self._problem.converged(found, self._accuracy)
        return BlockFit(found.u, found.weights, converged, found.certificate * self._problem.norm)


def _inferred_window(basis: Basis, wide: Window, diagonal: list[Array], pilots: list[Pilot]) -> Window:
    """Weights are semidefinite, so every pole shows on the diagonal."""
    edges = [
        window.inferred(Problem(basis, wide, target), target, pilot.noise())
        for target, pilot in zip(diagonal, pilots, strict=True)
    ]
    return min(low for low, _ in edges), max(high for _, high in edges)


def _is_complex(mean: Data, target: Array) -> bool:
    imaginary_noise = mean.estimator != "matsubara" and mean.errors is not None and mean.errors.imag.any()
    return bool(target.imag.any() or imaginary_noise)
