"""Whether data agree with the sum rule that is imposed on them.

The misfit alone would not tell: a pole too fast to be seen can make up for any missing weight.
"""

from __future__ import annotations

import numpy as np

from .._data import Array
from .grid import to_energy
from .pilot import Pilot, Survey
from .problem import Basis, Problem
from .sampling import Sampling
from .window import seen, up_to

_TOLERATED = 0.03
_SIGNIFICANT = 100.0
#: Energies of visible poles, and of well resolved ones, over the resolution.
_VISIBLE = 1.0
_RESOLVED = 0.15


def normalisation_warnings(
    sampling: Sampling, survey: Survey, targets: list[Array], symmetric: bool
) -> list[str]:
    """`targets` are the compressed diagonal elements, without equations."""
    for target, pilot in zip(targets, survey.pilots, strict=True):
        total = _wrong_total(sampling, survey, target, pilot, symmetric)
        if total is not None:
            return [
                f"The normalisation looks wrong: the data point to |G(0) + G(beta)| = {total:.3g}, not 1. "
                "The sum rule was imposed all the same. Check the scale, the sign and beta, or use "
                'endpoints="free".'
            ]
    return []


def _wrong_total(
    sampling: Sampling, survey: Survey, target: Array, pilot: Pilot, symmetric: bool
) -> float | None:
    resolution, table = sampling.resolution(), survey.compression.table
    if abs(pilot.poles.weights[np.abs(pilot.poles.energies) <= _VISIBLE * resolution].sum() - 1) < _TOLERATED:
        return None
    visible = seen(sampling, up_to(sampling, _VISIBLE * resolution, symmetric), symmetric)
    problem = Problem(Basis(survey.grid, table, np.empty(0)), visible, target)
    free = problem.explore(target, pilot.noise())
    summed = np.concatenate([np.ones((1, 1, 1)), target])
    basis = Basis(survey.grid, np.column_stack([np.ones(len(table)), table]), np.ones(1))
    forced = Problem(basis, visible, summed).explore(summed, pilot.noise())
    rise = (forced.misfit**2 - forced.certificate**2 - 2 * free.misfit**2) * problem.norm**2
    total = float(free.weights.sum())
    if abs(total - 1) < _TOLERATED or rise < _SIGNIFICANT * pilot.variance():
        return None
    # Where the function reaches up to the resolution, weight that seems to be missing may lie beyond it.
    fast = free.weights[np.abs(to_energy(sampling.beta, free.u)) > _RESOLVED * resolution].sum()
    return None if total < 1 and fast > 0.2 * total else total
