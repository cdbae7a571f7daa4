"""Several independent calls of one solver."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

from .._errors import InputError
from .._poles import checked_count
from ._ranks import place
from ._solvers import Run, read_run

_FIRST_SEED = 34788
# A prime that fits the int of C++, so that multiples of the step repeat only after that many.
_MODULUS = 2**31 - 1
_STEP = 1_327_217_885
_calls = itertools.count(1)


def solve_bins(solver: Any, parameters: Mapping[str, Any], *, bins: int = 16) -> list[Run]:
    """Call `solver.solve(**parameters)` `bins` times, and return copies of the results for `post_process`.

    Every call and every MPI rank gets a seed of its own, also in later uses of this function, counted from
    `parameters["random_seed"]` if that is given. All ranks must call this, as they must call `solve`.

    Args:
        parameters: Those of one bin: divide `n_cycles` by `bins`, and keep the warm-up.
    """
    count = checked_count("bins", bins)
    if not isinstance(parameters, Mapping):
        raise InputError("parameters must be a dict of the arguments of solve(), such as h_int and n_cycles.")
    first, (rank, size) = int(parameters.get("random_seed", _FIRST_SEED)), place()
    runs = []
    for _ in range(count):
        given = {**parameters, "random_seed": (first + _STEP * (next(_calls) * size + rank)) % _MODULUS}
        solver.solve(**given)
        runs.append(read_run(solver, given))
    return runs
