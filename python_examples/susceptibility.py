"""Denoise <n_i(tau) n_j(0)> as a matrix in i, j, and get the static spin susceptibility with its error.

python python_examples/susceptibility.py
"""

import numpy as np

import hankel_plugin as hp

beta, runs = 10.0, 16
tau = np.linspace(0, beta, 401)


def mode(energy):
    return np.cosh(energy * (tau - beta / 2)) / np.cosh(energy * beta / 2)


# A half-filled orbital with a slow spin and a fast charge fluctuation. Index 0 is spin up, 1 spin down.
spin, charge = 0.2 * mode(0.15), 0.25 + 0.05 * mode(2.0)
exact = np.moveaxis([[charge + spin, charge - spin], [charge - spin, charge + spin]], -1, 0)
measured = exact + np.random.default_rng(0).normal(scale=0.01, size=(runs, *exact.shape))

result = hp.denoise(hp.TauData(measured, beta=beta, statistics="boson"), symmetric=True)
for label, curve in (("raw", result.raw_mean), ("denoised", result.mean)):
    print(f"rms error of the matrix, {label}: {np.sqrt(np.mean((curve - exact) ** 2)):.1e}")

# The elements are correlated, so a combination of them is formed run by run, before denoising.
s_z = np.array([0.5, -0.5])
correlator = hp.TauData(measured @ s_z @ s_z, beta=beta, statistics="boson")
static = hp.denoise(correlator, symmetric=True).matsubara(1)
truth = 0.2 * 2 / 0.15 * np.tanh(0.15 * beta / 2)
print(f"spin susceptibility: {static.mean[0].real:.4f} +- {static.error[0].real:.4f} (exact: {truth:.4f})")
