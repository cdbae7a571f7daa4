"""A one-orbital Anderson model with a few bath sites, solved by exact diagonalisation."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np


@dataclass(frozen=True)
class PoleSum:
    """The function sum_j weights[j] / (z - energies[j]) at inverse temperature beta."""

    energies: np.ndarray
    weights: np.ndarray
    beta: float

    def tau(self, times):
        return -np.exp(self._log_kernel(times)) @ self.weights

    def tau_binned(self, times):
        """Averages over bins that reach halfway to the neighbouring times, as CT-HYB measures them."""
        edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
        decay = np.maximum(np.outer(np.diff(edges), np.abs(self.energies)), 1e-300)
        highest = np.maximum(self._log_kernel(edges[:-1]), self._log_kernel(edges[1:]))
        return (np.exp(highest) * np.expm1(-decay) / decay) @ self.weights

    def matsubara(self, count):
        return 1 / (1j * frequencies(self.beta, count)[:, None] - self.energies) @ self.weights

    def legendre(self, count):
        """Coefficients of G(tau) = sum_l sqrt(2l+1) P_l(2 tau/beta - 1) G_l / beta."""
        nodes, weights = np.polynomial.legendre.leggauss(2 * count + 200)
        polynomials = np.polynomial.legendre.legvander(nodes, count - 1) * np.sqrt(2 * np.arange(count) + 1)
        return (weights * self.tau(self.beta * (nodes + 1) / 2)) @ polynomials * self.beta / 2

    def moment(self, order):
        return self.weights @ self.energies**order

    def _log_kernel(self, times):
        return -np.outer(times, self.energies) - np.logaddexp(0, -self.beta * self.energies)


def frequencies(beta, count):
    """The first `count` fermionic Matsubara frequencies."""
    return (2 * np.arange(count) + 1) * np.pi / beta


@dataclass(frozen=True)
class AndersonModel:
    """H = eps_d n + u n_up n_down + sum_k bath_eps[k] n_k + bath_v[k] (d+ c_k + h.c.), up to 4 bath sites."""

    beta: float
    u: float
    eps_d: float
    bath_eps: tuple[float, ...]
    bath_v: tuple[float, ...]

    @property
    def hybridisation(self):
        return PoleSum(np.array(self.bath_eps), np.square(self.bath_v), self.beta)

    def g0_iw(self, count):
        return 1 / (1j * frequencies(self.beta, count) - self.eps_d - self.hybridisation.matsubara(count))

    def sigma_iw(self, count):
        """The exact self-energy, Hartree term included."""
        return 1 / self.g0_iw(count) - 1 / self.green.matsubara(count)

    @cached_property
    def green(self):
        """The exact Green's function of either spin, from its Lehmann sum."""
        sites = 1 + len(self.bath_eps)
        hopping = np.diag([self.eps_d, *self.bath_eps]).astype(float)
        hopping[0, 1:] = hopping[1:, 0] = self.bath_v
        lower = [_annihilator(site, sites) for site in range(sites)]
        one_spin = sum(hopping[i, j] * lower[i].T @ lower[j] for i, j in np.ndindex(sites, sites))
        unit, occupied = np.eye(2**sites), lower[0].T @ lower[0]
        hamiltonian = np.kron(one_spin, unit) + np.kron(unit, one_spin) + self.u * np.kron(occupied, occupied)
        levels, states = np.linalg.eigh(hamiltonian)
        boltzmann = np.exp(-self.beta * (levels - levels[0]))
        boltzmann /= boltzmann.sum()
        weights = (states.T @ np.kron(lower[0], unit) @ states) ** 2 * np.add.outer(boltzmann, boltzmann)
        kept = weights > 1e-16
        return PoleSum((levels - levels[:, None])[kept], weights[kept], self.beta)


def _annihilator(site, sites):
    """The Jordan-Wigner matrix of one fermion among `sites`."""
    factors = [np.diag([1.0, -1.0])] * site + [np.eye(2, k=1)] + [np.eye(2)] * (sites - site - 1)
    return reduce(np.kron, factors)
