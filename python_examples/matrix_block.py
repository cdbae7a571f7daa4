"""Denoise a complex 2x2 block, and compare with the exact answer.

python python_examples/matrix_block.py
"""

import numpy as np

import hankel_plugin as hp

beta, runs = 10.0, 16
tau = np.linspace(0, beta, 401)

# Two orbitals with a complex hopping, each coupled to one bath site.
hamiltonian = np.array([[-0.3, 0.4j, 0.6, 0], [-0.4j, 0.2, 0, 0.8], [0.6, 0, -0.9, 0], [0, 0.8, 0, 0.7]])
energies, states = np.linalg.eigh(hamiltonian)
decay = np.exp(-np.outer(tau, energies)) / (1 + np.exp(-beta * energies))
exact = -np.einsum("in,tn,jn->tij", states[:2], decay, states[:2].conj())

real, imaginary = np.random.default_rng(0).normal(scale=0.01, size=(2, runs, *exact.shape))
result = hp.denoise(hp.TauData(exact + real + 1j * imaginary, beta=beta))

print("element   raw error   denoised   error bar   (rms over tau)")
for i, j in ((0, 0), (0, 1), (1, 1)):
    columns = (result.raw_mean - exact, result.mean - exact, result.error)
    print(f"G[{i},{j}] " + "".join(f"{np.sqrt(np.mean(abs(c[:, i, j]) ** 2)):12.1e}" for c in columns))
print("density matrix, -G(beta):", -result.mean[-1].round(4), sep="\n")
