"""What people use today: least-squares fits in a basis, and a polynomial fit of the tail of Sigma.

Everything works on the means of many groups of runs at once, as (points, columns).
"""

import time
from dataclasses import dataclass
from functools import cache

import numpy as np
import pydlr
import sparse_ir
from numpy.polynomial import legendre
from scipy.linalg import solve_triangular
from scipy.ndimage import uniform_filter1d
from scipy.special import roots_legendre

CUTOFFS = 10 * 2 ** (np.arange(2, 15) / 2)  # beta * omega_max, from 20 to 1280
DLR_TOLERANCES = 10 ** -np.arange(1, 7, 0.5)
MOST_LEGENDRE = 100
NODES, NODE_WEIGHTS = (part / 2 + shift for part, shift in zip(roots_legendre(1400), (0.5, 0), strict=True))


@dataclass(frozen=True)
class Basis:
    """`at` takes times in units of beta to (times, functions). The first `sizes` functions are tried."""

    family: str
    setting: str
    at: object
    sizes: range
    set_up_seconds: float = 0.0


def legendre_basis():
    def at(x):
        return legendre.legvander(2 * x - 1, MOST_LEGENDRE - 1)

    return Basis("Legendre", "", at, range(4, MOST_LEGENDRE + 1))


@cache
def all_bases():
    bases = [legendre_basis()]
    for cutoff in CUTOFFS:
        start = time.process_time()
        ir = sparse_ir.FiniteTempBasis("F", 1.0, cutoff, 1e-7)
        seconds = time.process_time() - start
        bases.append(
            Basis("sparse-ir", f"{cutoff:.0f}", lambda x, u=ir.u: u(x).T, range(4, ir.size + 1), seconds)
        )
        for tolerance in DLR_TOLERANCES:
            start = time.process_time()
            poles = pydlr.dlr(lamb=cutoff, eps=tolerance).dlrrf
            sizes, seconds = range(len(poles), len(poles) + 1), time.process_time() - start
            bases.append(
                Basis("pydlr", f"{cutoff:.0f}", lambda x, e=poles: pydlr.kernel(x, e), sizes, seconds)
            )
    return bases


@cache
def fourier_matrix(count):
    return np.exp(1j * np.pi * np.outer(2 * np.arange(count) + 1, NODES)) * NODE_WEIGHTS


def as_measured(basis, runs):
    """The functions of `basis` as the estimator sees them, in the rows of `as_rows`."""
    count = runs.per_run["values"].shape[1]
    if runs.estimator == "matsubara":
        return as_rows(runs.beta * (fourier_matrix(count) @ basis.at(NODES)))
    if runs.estimator == "legendre":
        polynomials = legendre.legvander(2 * NODES - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)
        return runs.beta * (polynomials.T * NODE_WEIGHTS) @ basis.at(NODES)
    x = np.linspace(0, 1, count)
    lower, upper = np.maximum(x - x[1] / 2, 0), np.minimum(x + x[1] / 2, 1)
    if "density" in runs.per_run:  # then the end values are no bin averages
        upper[0], lower[-1] = 0, 1
    return sum(basis.at(lower + (upper - lower) * (0.5 + side / np.sqrt(12))) for side in (-1, 1)) / 2


def as_rows(values):
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values


def noise_weights(runs):
    """From the scatter of all runs, smoothed and floored. One run alone would not know as much."""
    values = runs.per_run["values"]
    variance = values.var(axis=0).reshape(values.shape[1], -1).mean(axis=1)
    smooth = np.maximum(uniform_filter1d(variance, 1 + len(variance) // 32 * 2), variance.mean() / 10)
    return np.tile(smooth**-0.5, 1 + np.iscomplexobj(values))[:, None]


def fits(design, rows, sizes, equations=None):
    """(size, coefficients) of the least-squares fits. `equations` are (left, right), and hold exactly."""
    orthogonal, triangle = np.linalg.qr(design[:, : min(sizes[-1], len(design))])
    rotated = orthogonal.T @ rows
    for size in (size for size in sizes if size <= len(design)):
        part, solution = triangle[:size, :size], rotated[:size]
        if equations is not None:
            left = solve_triangular(part, equations[0][:, :size].T, trans="T").T
            solution = solution + np.linalg.pinv(left) @ (equations[1] - left @ solution)
        yield size, solve_triangular(part, solution)


def legendre_moments(beta):
    """The rows that take Legendre coefficients to the moments m1 and m2 of G."""
    rows = []
    for order in (1, 2):
        derivative = legendre.legder(np.eye(MOST_LEGENDRE), order, scl=2 / beta)
        rows.append((-1) ** (order + 1) * legendre.legval([-1, 1], derivative).sum(axis=1))
    return np.array(rows)


def tail_fits(sigma, omega, hartree, first):
    """(order, Sigma) for every window, as in TRIQS: the fitted tail takes over where the window starts."""
    z = 1j * omega[:, None]
    known = hartree + first / z
    for order in (2, 3, 4, 6):
        powers = z ** -np.arange(2.0, order + 1)
        for lowest in (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8):
            for width in (1.5, 2, 3):
                window = (omega >= lowest) & (omega <= width * lowest)
                if window.sum() >= order:
                    rest = np.linalg.lstsq(
                        as_rows(powers[window]), as_rows((sigma - known)[window]), rcond=None
                    )
                    yield order, np.where(omega[:, None] >= lowest, known + powers @ rest[0], sigma)
