"""The range of energies that poles may take."""

from __future__ import annotations

import numpy as np

from .._data import Array
from .grid import Window, to_position
from .problem import Problem
from .sampling import Sampling

_LATTICE = 0.125
_NARROWEST = 12
_SIGNIFICANT = 8.0
_MARGIN = 1.4


def up_to(sampling: Sampling, energy: float, symmetric: bool) -> Window:
    edge = float(to_position(sampling.beta, energy))
    return (0.0 if symmetric else -edge, edge)


def widest_energy(sampling: Sampling, constrained: bool, moment_energy: float) -> float:
    """Poles further out would look the same in the data: they stand for weight on an end point alone."""
    energy = 40 * max(sampling.resolution(), moment_energy)
    if sampling.estimator != "tau" or sampling.binned:
        return max(energy, 1e4 / sampling.beta)
    unseen = max(sampling.tau[0], sampling.beta - sampling.tau[-1])
    # Without an equation for the ends, nothing bounds a pole that has decayed before the first point.
    return energy if constrained or unseen == 0 else min(energy / 2, 300 / unseen)


def inferred(problem: Problem, target: Array, noise: float) -> Window:
    """The window that a scalar `target` needs, with a margin. Poles further out would only fit noise.

    Each edge moves in on its own until chi-squared rises significantly. `noise` is that of one row.
    """
    wide = problem.cone.window
    best = problem.explore(target, noise / 2)
    allowed = best.misfit**2 + _SIGNIFICANT * (noise / problem.norm) ** 2

    def edge(side: int) -> float:
        outermost = (side * best.u).max(initial=0.0)
        fails, fits, start = _NARROWEST - 1, max(int(np.ceil(outermost / _LATTICE)), _NARROWEST), best
        while fits - fails > 1:
            middle = (fits + fails) // 2
            window = (wide[0], middle * _LATTICE) if side > 0 else (-middle * _LATTICE, wide[1])
            found = problem.within(window).explore(target, noise / 2, start)
            if found.misfit**2 <= allowed:
                fits, start = middle, found
            else:
                fails = middle
        return fits * _LATTICE + float(np.log(_MARGIN))

    return max(wide[0], -edge(-1)) if wide[0] else 0.0, min(wide[1], edge(1))
