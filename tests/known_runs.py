"""Noisy runs of a model with three poles, as arrays and as files, for the tests of the command and of MPI."""

import numpy as np
from numpy.polynomial import legendre

BETA = 10.0
ENERGIES = np.array([-1.3, 0.2, 1.7])
WEIGHTS = np.array([0.3, 0.25, 0.45])


def kernel(points):
    tau = np.linspace(0, BETA, points)
    return -np.exp(-np.outer(tau, ENERGIES)) / (1 + np.exp(-BETA * ENERGIES))


def exact_tau(points):
    return kernel(points) @ WEIGHTS


def frequencies(count):
    return (2 * np.arange(count) + 1) * np.pi / BETA


def exact_matsubara(count):
    return (1 / (1j * frequencies(count)[:, None] - ENERGIES)) @ WEIGHTS


def exact_legendre(count):
    series = legendre.legfit(np.linspace(-1, 1, 801), exact_tau(801), 40)[:count]
    return BETA * series / np.sqrt(2 * np.arange(count) + 1)


def exact_block(points):
    """Complex Hermitian, 2x2."""
    vectors = np.linalg.qr(np.array([[1, 0.4j], [0.3, -1], [0.8j, 0.7]]))[0]
    return np.einsum("tp,pi,pj->tij", kernel(points), vectors, vectors.conj())


def noisy(exact, bins, seed=0, noise=3e-3):
    real, imaginary = noise * np.random.default_rng(seed).standard_normal((2, bins, *exact.shape))
    return exact + real + (1j * imaginary if np.iscomplexobj(exact) else 0)


def save_runs(folder, count, points=101, seed=0):
    """Text files with the columns tau, up and down. Returns their paths."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"run{at:02}.dat" for at in range(count)]
    for path, run in zip(paths, noisy(np.tile(exact_tau(points), (2, 1)), count, seed), strict=True):
        np.savetxt(path, np.column_stack([np.linspace(0, BETA, points), *run]), header="tau up down")
    return paths
