"""Small Anderson models, solved by exact diagonalisation, and noisy bins of them."""

from functools import cache, reduce

import numpy as np

import hankel_plugin as hp

SPINS = ("up", "down")
COUNT = 64


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def highest_imaginary(sigma):
    """The largest eigenvalue of Im Sigma over all frequencies."""
    return sigma.imag.max() if sigma.ndim == 1 else np.linalg.eigvalsh((sigma - adjoint(sigma)) / 2j).max()


class Model:
    """Both spins alike, with `u` on each orbital and `v` between orbitals. Functions are (points, d, d)."""

    def __init__(self, levels, couplings, bath, u, v=0.0, beta=8.0):
        self.levels, self.couplings = np.array(levels), np.array(couplings)
        self.bath, self.beta, self.size = np.array(bath), beta, len(levels)
        sites = self.size + len(bath)
        signs, lower, unit = np.diag([1.0, -1.0]), np.eye(2, k=1), np.eye(2)
        modes = [
            reduce(np.kron, [signs] * k + [lower] + [unit] * (2 * sites - k - 1)) for k in range(2 * sites)
        ]
        self.flavours = [(spin, orbital) for spin in SPINS for orbital in range(self.size)]
        self.c = {(spin, a): modes[SPINS.index(spin) * sites + a] for spin, a in self.flavours}
        numbers = [c.T @ c for c in self.c.values()]
        same = np.array([[a == b for _, a in self.flavours] for _, b in self.flavours])
        self.interaction = np.where(same, u, v) * (1 - np.eye(len(same)))
        pairs = np.array([[np.diagonal(a) * np.diagonal(b) for a in numbers] for b in numbers])
        self.h_int = np.diag(np.tensordot(self.interaction, pairs) / 2)
        hopping = np.block([[self.levels, self.couplings], [adjoint(self.couplings), np.diag(self.bath)]])
        hamiltonian = self.h_int + sum(
            hopping[i, j] * (modes[at + i].T @ modes[at + j])
            for at in (0, sites)
            for i, j in zip(*np.nonzero(hopping), strict=True)
        )
        energies, states = np.linalg.eigh(hamiltonian)
        boltzmann = np.exp(-beta * (energies - energies[0]))
        boltzmann /= boltzmann.sum()
        self.rho = (states * boltzmann) @ adjoint(states)
        self.occupations = pairs @ np.diagonal(self.rho).real
        elements = np.array([adjoint(states) @ modes[a] @ states for a in range(self.size)])
        weights = np.einsum("amn,bmn,mn->mnab", elements, elements.conj(), np.add.outer(boltzmann, boltzmann))
        kept = np.abs(weights).max(axis=(2, 3)) > 1e-13
        self.energies, self.weights = (energies - energies[:, None])[kept], weights[kept]
        self.m1, self.m2 = (np.tensordot(self.energies**k, self.weights, 1) for k in (1, 2))
        self.hartree = self.m1 - self.levels
        self.first = self.m2 - self.m1 @ self.m1 - self.couplings @ adjoint(self.couplings)
        self._bath_weights = np.einsum("ak,bk->kab", self.couplings, self.couplings.conj())

    def z(self, count=COUNT):
        return 1j * (2 * np.arange(count) + 1) * np.pi / self.beta

    def _in_time(self, energies, weights, times):
        kernel = np.exp(-np.outer(times, energies) - np.logaddexp(0, -self.beta * energies))
        return -np.tensordot(kernel, weights, 1)

    def g_tau(self, points=201):
        return self._in_time(self.energies, self.weights, np.linspace(0, self.beta, points))

    def histogram(self, points=201):
        """Averages over bins, by the midpoint rule on eight parts of each."""
        parts = 8 * (points - 1)
        fine = self._in_time(self.energies, self.weights, (np.arange(parts) + 0.5) * self.beta / parts)
        starts = np.append(0, np.arange(4, parts, 8))
        return np.add.reduceat(fine, starts) / np.diff(starts, append=parts)[:, None, None]

    def g_l(self, count=30):
        nodes, weights = np.polynomial.legendre.leggauss(100)
        basis = np.polynomial.legendre.legvander(nodes, count - 1) * np.sqrt(2 * np.arange(count) + 1)
        values = self._in_time(self.energies, self.weights, self.beta * (nodes + 1) / 2)
        return np.tensordot(basis.T * weights, values, 1) * self.beta / 2

    def g_iw(self, count=COUNT):
        return np.tensordot(1 / (self.z(count)[:, None] - self.energies), self.weights, 1)

    def delta_tau(self, points=1001):
        return self._in_time(self.bath, self._bath_weights, np.linspace(0, self.beta, points))

    def delta_iw(self, count=COUNT):
        return np.tensordot(1 / (self.z(count)[:, None] - self.bath), self._bath_weights, 1)

    def g0(self, count=COUNT):
        return np.linalg.inv(
            self.z(count)[:, None, None] * np.eye(self.size) - self.levels - self.delta_iw(count)
        )

    def sigma(self, count=COUNT):
        return np.linalg.inv(self.g0(count)) - np.linalg.inv(self.g_iw(count))

    def moments(self):
        return hp.SigmaMoments(self.hartree, self.first)

    def as_cthyb_stores(self):
        return np.array([self.hartree, self.first + self.hartree @ self.hartree - self.hartree**2], complex)

    def noisy(self, exact, seed, noise=2e-3, bins=None):
        """`exact` plus Hermitian noise, which is real for a real model."""
        real, imaginary = np.random.default_rng(seed).normal(
            0, noise, (2, *([bins] if bins else []), *exact.shape)
        )
        added = real + 1j * imaginary if np.iscomplexobj(self.weights) else real
        return exact + (added + adjoint(added)) / 2

    def data(self, seed=0, bins=8, noise=2e-3):
        return hp.TauData(self.noisy(self.g_tau(), seed, noise, bins), beta=self.beta)


@cache
def model(name):
    arguments = {
        "metal": ([[-1.0]], [[0.6, 0.5]], [-0.4, 0.7], 3.0),
        "free": ([[0.2]], [[0.6, 0.5]], [-0.4, 0.7], 0.0),
        "insulator": ([[-3.0]], [[0.3, 0.3]], [-2.0, 2.0], 6.0),
        "dimer": ([[-2.2, 0.5], [0.5, -1.6]], [[0.6, 0.2], [0.1, 0.5]], [-0.5, 0.6], 3.0, 1.0),
        "complex": (
            [[-2.2, 0.3 + 0.4j], [0.3 - 0.4j, -1.6]],
            [[0.6, 0.2j], [0.1, 0.5]],
            [-0.5, 0.6],
            3.0,
            1.0,
        ),
        "diagonal": ([[-2.2, 0.0], [0.0, -1.6]], [[0.6, 0.0], [0.0, 0.5]], [-0.5, 0.6], 3.0, 1.0),
    }
    return Model(*arguments[name])
