"""The scalar solver: non-negative least squares on a few candidate energies, which Newton steps move.

Each round keeps the poles of the last one among its candidates and adds the energies at which optimality
is violated most, so the misfit never grows and the rounds converge whether or not Newton's method does.
"""

from __future__ import annotations

import numpy as np
import scipy
from scipy.linalg import lapack
from scipy.optimize import nnls

from .._data import Array
from .cone import Cone, Solution, distance_bound
from .grid import STEP

# These releases solve the normal equations in `nnls`, which is hopeless for sums of exponentials.
AVAILABLE = not scipy.__version__.startswith(("1.12.", "1.13.", "1.14."))

_MAX_ROUNDS = 40
_PATIENCE = 8
_NEWTON_STEPS = 12
_COARSE = 3 * STEP
_LONGEST_STEP = 0.4


def solve(cone: Cone, target: Array, tolerance: float, start: Solution | None = None) -> Solution:
    """The closest point of `cone`, from a nearby solution if there is one."""
    candidates = cone.spaced(_COARSE) if start is None else _newton(cone, target, start.u, tolerance)
    best, best_round = None, 0
    for round_ in range(_MAX_ROUNDS):
        u, weights, residual = _best_weights(cone, target, candidates)
        slopes = cone.table @ residual
        peaks, violation = _violations(cone, slopes)
        misfit = float(np.sqrt(residual @ residual))
        certificate = distance_bound(violation * max(weights @ cone.size(u), 1.0), misfit)
        if best is None or certificate < best.certificate:
            best, best_round = Solution(u, weights, misfit, certificate), round_
        if certificate <= tolerance or round_ - best_round > _PATIENCE:
            break
        centres = _merged(cone, u, weights, slopes)
        moved = _newton(cone, target, centres, tolerance)
        # Points between a pole and its peak let the next round shorten a step that overshot.
        nearest = u[np.abs(peaks[:, None] - u).argmin(axis=1)] if len(u) else peaks
        around = np.concatenate([(peaks + nearest) / 2, 2 * peaks - nearest])
        coarse = cone.spaced(_COARSE) if round_ % 4 == 2 else []
        candidates = np.unique(np.concatenate([u, centres, moved, peaks, around, coarse]).clip(*cone.window))
    return best or Solution(u, weights, misfit, certificate)


def _best_weights(cone: Cone, target: Array, candidates: Array) -> tuple[Array, Array, Array]:
    """The candidates that get a positive weight, their weights, and the residual."""
    if not len(candidates):
        return candidates, candidates, target
    columns = cone.columns(candidates)
    norms = np.sqrt(np.einsum("ij,ij->i", columns, columns))
    weights = nnls((columns / norms[:, None]).T, target, maxiter=100 * len(candidates) + 1000)[0] / norms
    used = weights > 0
    if not used.any():
        return candidates[used], weights[used], target
    # Subtracting the fit would leave rounding errors of the size of the target, not of the residual.
    factors, scales, _, _ = lapack.dgeqrf(columns[used].T)
    rotated = lapack.dormqr("L", "T", factors, scales, target[:, None], 1)[0]
    rotated[: len(scales)] = 0
    return candidates[used], weights[used], lapack.dormqr("L", "N", factors, scales, rotated, 1)[0][:, 0]


def _violations(cone: Cone, slopes: Array) -> tuple[Array, float]:
    """Where a new pole would lower the misfit, and the steepest such slope per unit of mass."""
    grid, (low, high) = cone.grid, cone.window
    fine = grid.refined(slopes)
    inner = fine[1:-1]
    summits = 1 + np.flatnonzero((inner >= fine[:-2]) & (inner > fine[2:]))
    peaks = np.concatenate([np.minimum(np.maximum(grid.fine[summits], low), high), cone.window])
    for _ in range(2):
        value, first, second = grid.derivatives(slopes[:, None], peaks)[:, :, 0].T
        step = first / np.maximum(-second, np.abs(first) * (4 / STEP) + 1e-300)
        last, peaks = peaks, np.minimum(np.maximum(peaks + step, low), high)
    step = peaks - last
    height = np.maximum(value, value + step * (first + step * second / 2)) / cone.size(peaks)
    return peaks[height > 0], max(float(height.max()), 0.0)


def _merged(cone: Cone, u: Array, weights: Array, slopes: Array) -> Array:
    """Close neighbours on either side of a violation stand for one pole between them."""
    if len(u) < 2:
        return u
    rising = cone.grid.derivatives(slopes[:, None], u)[:, 1, 0] > 0
    gaps = u[1:] - u[:-1]
    joined = (gaps < STEP / 4) | ((gaps < 1.6 * _COARSE) & rising[:-1] & ~rising[1:])
    starts = np.flatnonzero(np.concatenate([[True], ~joined]))
    centres = np.add.reduceat(u * weights, starts) / np.add.reduceat(weights, starts)
    return np.minimum(np.maximum(centres, u[0]), u[-1])


def _newton(cone: Cone, target: Array, u: Array, tolerance: float) -> Array:
    """Better positions for the poles at `u`, with the weights eliminated (variable projection)."""
    low, high = cone.window
    best, lowest = u, np.inf
    for _ in range(_NEWTON_STEPS):
        count = len(u)
        if not 0 < count < len(target):
            break
        system = np.zeros((2 * count + 1, max(len(target), 2 * count + 1)))
        columns = cone.grid.derivatives(cone.table, u).swapaxes(0, 1)
        system[:-1, : len(target)] = columns[:2].reshape(2 * count, -1)
        system[-1, : len(target)] = target
        factors, scales, _, _ = lapack.dgeqrf(system.T, overwrite_a=True)
        weights, singular = lapack.dtrtrs(factors[:count, :count], factors[:count, -1])
        if singular or not np.isfinite(weights).all():
            break
        if weights.min() <= 0:
            u, lowest = np.delete(u, weights.argmin()), np.inf
            continue
        rest = np.zeros((len(factors), 1))
        rest[count : 2 * count + 1, 0] = factors[count : 2 * count + 1, -1]
        misfit = np.vdot(rest, rest)
        if misfit > lowest * (1 + 1e-13):
            u = best + (u - best) / 3
            continue
        best, lowest = u, misfit
        residual = lapack.dormqr("L", "N", factors, scales, rest, 1)[0][: len(target), 0]
        step, gain = _newton_step(factors, weights, columns[2] @ residual, u <= low, u >= high)
        longest = np.abs(step).max()
        if not np.isfinite(longest):
            break
        u = np.minimum(np.maximum(u + step / max(1.0, longest / _LONGEST_STEP), low), high)
        if longest < 1e-4 or gain < 1e-4 * tolerance**2:
            return np.sort(u)
    return np.sort(best)


def _newton_step(
    factors: Array, weights: Array, curvature: Array, at_low: Array, at_high: Array
) -> tuple[Array, float]:
    """The step and the fall in the squared misfit, from the QR factors of [columns, derivatives, target]."""
    count = len(weights)
    moving = slice(count, 2 * count)
    jacobian, rest = factors[moving, moving] * _upper(count) * weights, factors[moving, -1]
    descent = rest @ jacobian
    held = (at_low & (descent <= 0)) | (at_high & (descent >= 0))
    descent[held] = 0.0
    coupling = lapack.dtrtrs(factors[:count, :count], np.diag(descent / weights), trans=1)[0]
    cross = (factors[:count, moving] * weights - coupling / 2).T @ coupling
    hessian = jacobian.T @ jacobian + cross + cross.T
    hessian.flat[:: count + 1] += np.where(held, 1e100, -weights * curvature)
    _, step, failed = lapack.dposv(hessian, descent)
    if failed or np.abs(step).max() > _LONGEST_STEP:
        # Far from the optimum, or with precise data, a damped Gauss-Newton step is safer.
        jacobian[:, held] = 0.0
        stiffness = np.sqrt(np.abs(curvature) * weights + np.abs(descent) / _LONGEST_STEP)
        stacked = np.concatenate([jacobian, np.diag(stiffness + 1e-15)])
        step = lapack.dgels(stacked, np.concatenate([rest, np.zeros(count)]))[1][:count]
    return step, float(step @ descent)


_UPPER = np.triu(np.ones((256, 256)))


def _upper(size: int) -> Array:
    return _UPPER[:size, :size] if size <= len(_UPPER) else np.triu(np.ones((size, size)))
