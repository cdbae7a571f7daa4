"""From what a solver recorded beside G to the bath and the moments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._data import Array, Data, MatsubaraData, TauData
from .._errors import InputError, located
from .._projection import pool_hermitian
from .._projection.options import checked_data, checked_options
from .._projection.pooling import Weights
from .._projection.projector import Projector
from .._statistics.team import Team
from .._threads import one_blas_thread
from .bath import Bath, from_delta, from_g0
from .job import Problem
from .matrices import hermitian, shaped, size, square
from .moments import SigmaMoments, completed, stacked
from .tail import Limit

if TYPE_CHECKING:
    from .._adapters.entry import Impurity

_SAME_BATH = 1e-5
_OTHER_MODEL = 0.2
#: Every known release of cthyb needs the repair, so the data must speak against it by this chi-squared.
_PRIOR = 1.0


def stored_bath(record: Impurity, data: Data, count: int | None) -> Bath | None:
    block = data.values.shape[2:]
    if record.g0_iw is not None:
        g0 = MatsubaraData(record.g0_iw, beta=data.beta, source=data.source)
        return from_g0(g0, data.beta, block, count)
    if record.delta_tau is not None and record.levels is not None:
        delta = TauData(record.delta_tau, beta=data.beta, source=data.source)
        return from_delta(delta, record.levels, data.beta, block, count)
    return None


def common_bath(
    baths: Sequence[tuple[Bath, int]], source: str, among: str = "bins"
) -> tuple[Bath, tuple[str, ...]]:
    """The mean of baths, each with its number of bins, and a warning if they differ."""
    first = baths[0][0]
    if len(baths) == 1:
        return first, ()
    count, total = min(len(bath.field) for bath, _ in baths), sum(bins for _, bins in baths)
    field = sum(bins / total * bath.field[:count] for bath, bins in baths)
    scale = np.abs(first.inverse_g0()[:count]).max(axis=(1, 2), keepdims=True)
    spread = max(size((bath.field[:count] - field) / scale) for bath, _ in baths)
    if spread <= _SAME_BATH:
        return replace(first, field=first.field[:count]), ()
    found = f"G0 differs between the {among} by up to {spread:.2%}"
    if spread > _OTHER_MODEL:
        raise InputError(located(source, f"{found}. They must belong to one problem."))
    levels, weight = (
        Limit(
            np.sum([bins / total * getattr(bath, name).value for bath, bins in baths], axis=0),
            max(getattr(bath, name).uncertainty for bath, _ in baths),
        )
        for name in ("levels", "weight")
    )
    warning = f"{found}, so its mean was used. That is right only if it differs by noise."
    return Bath(first.beta, np.asarray(field), levels, weight), (warning,)


def measured_moments(record: Impurity, data: Data) -> Array:
    """Sigma's moments for one bin, as stored or from its occupations: (0, 1 or 2, d, d)."""
    block = data.values.shape[2:]
    nothing = np.zeros((0, *(block or (1, 1))))
    if record.sigma_moments is not None:
        stored = square(np.asarray(record.sigma_moments), block)
        return stored if np.isfinite(stored).all() else nothing
    interaction, occupations = record.interaction, record.occupations
    if interaction is None or occupations is None or not np.isfinite(np.diagonal(occupations)).all():
        return nothing
    rows = list(record.flavours)
    if len(rows) != (block or (1,))[0]:
        return nothing
    if len(rows) > 1 and np.any(interaction[np.ix_(rows, rows)] * data.values[0].any(axis=0)):
        return nothing  # a Fock term, which densities do not give
    pairs = occupations if np.isfinite(occupations).all() else None
    each = [SigmaMoments.from_densities(interaction, np.diagonal(occupations), row, pairs) for row in rows]
    orders = [np.diag(np.array([one.hartree for one in each]))]
    if all(one.first is not None for one in each):
        orders.append(np.diag(np.array([one.first for one in each])))
    return np.array(orders)


def as_moments(each_bin: Sequence[Array], orders: int, block: tuple[int, ...]) -> SigmaMoments | None:
    """The first `orders` of what `measured_moments` gave."""
    if not orders or not each_bin:
        return None
    return SigmaMoments(
        *(shaped(np.array([one[order] for one in each_bin]), block) for order in range(orders))
    )


def with_cthyb_repair(problems: Sequence[Problem], team: Team) -> list[Problem]:
    """For problems whose moments are those of cthyb, as stored. No file says which release wrote them.

    The stored and the repaired moments differ by a known matrix, and G fits the right ones better.
    """
    repaired = [_repaired(problem) for problem in problems]
    pairs = [pair for pair in zip(problems, repaired, strict=True) if any(team.gather(_differ(*pair)))]
    if not pairs:
        return repaired
    evidence = 0.0
    for stored, mended in pairs:
        values = checked_data(stored.task.data).values
        freedom = np.prod(values.shape[1:]) / 2  # a Hermitian matrix holds each number about twice
        as_stored, as_mended = _misfit(stored, team), _misfit(mended, team)
        if as_stored != as_mended:
            evidence += freedom * (
                1 - as_stored / as_mended if as_stored < as_mended else as_mended / as_stored - 1
            )
    if team.broadcast(evidence, 0) > _PRIOR:
        note = "G fits cthyb's 1/z moment of Sigma best as it is stored, so it was not repaired."
        return [replace(problem, notes=(*problem.notes, note)) for problem in problems]
    note = (
        "cthyb's 1/z moment of Sigma was repaired: it subtracts a square element by element, not as a matrix."
    )
    return [replace(problem, notes=(*problem.notes, note)) for problem in repaired]


def _repaired(problem: Problem) -> Problem:
    stored = problem.sigma_moments
    if stored is None or stored.first is None or np.ndim(stored.hartree) != 3:
        return problem
    return replace(
        problem, sigma_moments=SigmaMoments.from_cthyb(np.stack([stored.hartree, stored.first], 1))
    )


def _of_green(problem: Problem) -> Array:
    bins, _, *block = checked_data(problem.task.data).values.shape
    if problem.sigma_moments is None:
        return np.zeros((0, 2, *block))
    return completed(stacked(problem.sigma_moments, bins, tuple(block)), problem.bath)


def _differ(stored: Problem, mended: Problem) -> bool:
    return stored is not mended and size(_of_green(stored) - _of_green(mended)) > 1e-6 * size(
        _of_green(stored)
    )


def _misfit(problem: Problem, team: Team) -> float:
    """The squared distance from the mean of the bins to the closest function with the problem's moments."""
    data, moments = checked_data(problem.task.data), _of_green(problem)
    # All members must sum arrays of one type, also those without bins.
    if any(team.gather(np.iscomplexobj(moments))):
        moments = moments.astype(complex)
    pooled, _ = pool_hermitian(data, moments, Weights(data, team.combine), "auto")
    pooled = replace(pooled, moments=hermitian(np.asarray(pooled.moments)))
    try:
        with one_blas_thread():
            projector = Projector(pooled, checked_options(data, "auto", "auto", False, None))
    except InputError:
        return np.inf
    return projector.distance(pooled.mean.values[0] - projector.measure(projector.poles)) ** 2
