"""The compressed problem that both solvers take, and what they return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data import Array
from .grid import Grid, Window


@dataclass(frozen=True, eq=False)
class Cone:
    """All sums of columns a(u) with non-negative (or semidefinite) weights, for u in a window.

    The solvers minimise |target - sum_j w_j a(u_j)|. Equality constraints are heavily weighted rows,
    which come first so that Householder factorisations keep the light rows accurate.
    """

    grid: Grid
    #: a(u) on the nodes: (nodes, rows).
    table: Array
    #: Logarithm of the size of a(u) without the heavy weighting. Weight times size is a pole's mass.
    log_sizes: Array
    window: Window
    #: Number of heavy rows.
    heavy: int = 0

    def columns(self, u: Array) -> Array:
        return self.grid.interpolate(self.table, u)

    def size(self, u: Array) -> Array:
        return np.exp(np.interp(u, self.grid.nodes, self.log_sizes))

    def spaced(self, step: float) -> Array:
        """Multiples of `step` inside the window, and its edges."""
        low, high = self.window
        inner = np.arange(np.ceil(low / step + 0.25), np.floor(high / step - 0.25) + 1) * step
        return np.concatenate([[low], inner, [high]])


@dataclass(frozen=True, eq=False)
class Solution:
    """Poles at positions `u` with `weights`, (poles,) or (poles, d, d)."""

    u: Array
    weights: Array
    #: Norm of target - fit.
    misfit: float
    #: Bound on the distance from the exact optimum, from the duality gap.
    certificate: float
    #: The way here, for a solver that can set out from it again.
    iterates: tuple[Any, ...] = ()


def distance_bound(gap: float, misfit: float) -> float:
    """The objective is strongly convex in the fitted values; and no fit beats a perfect one."""
    return min(float(np.sqrt(2 * max(gap, 0.0))), misfit)
