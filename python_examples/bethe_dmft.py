"""DMFT for the half-filled Hubbard model on the Bethe lattice, with and without the hook.

    python python_examples/bethe_dmft.py [--iterations 10] [--updates 1000000] [--picture bethe_dmft.png]

The solver is ALPS CT-HYB: pip install ".[example]". The half bandwidth is 1. Both loops get the same solver
time, and average the two spins.
"""

import argparse
import itertools
import tempfile
import warnings
from dataclasses import dataclass

import numpy as np
from alps_solver import improved_numerator, solve
from anderson_model import PoleSum, frequencies

import hankel_plugin as hp

HOPPING, BETA, COUNT, BINS = 0.5, 20.0, 128, 16
TAU, OMEGA = np.linspace(0, BETA, 501), frequencies(BETA, COUNT)
PHASES = {"metal": 2.0, "Mott insulator": 4.0}
_seeds = itertools.count(1)


@dataclass(frozen=True)
class Step:
    """G(tau), and G and Sigma on OMEGA. The last two are the solver's own G and improved estimator."""

    g_tau: np.ndarray
    g_iw: np.ndarray
    sigma_iw: np.ndarray | None = None
    raw_g_iw: np.ndarray | None = None
    improved: np.ndarray | None = None


def semicircle():
    angles = np.linspace(0, np.pi, 402)[1:-1]
    green = PoleSum(2 * HOPPING * np.cos(angles), np.sin(angles) ** 2 * 2 / 401, BETA)
    return Step(green.tau(TAU), green.matsubara(COUNT))


def measure(u, previous, updates):
    """One run in the bath of the step before: G(tau) and G(i omega) in bins, and the measured Sigma G."""
    delta_tau = HOPPING**2 * np.minimum(previous.g_tau, 0)  # the solver refuses where noise made G positive
    settings = {"beta": BETA, "u": u, "eps_d": -u / 2, "n_legendre": 4, "n_matsubara": COUNT}
    with tempfile.TemporaryDirectory() as folder:
        path = solve(folder, delta_tau, updates=updates, seed=next(_seeds), **settings)
        in_time, in_frequency = (hp.read(path, select=name).values() for name in ("G_tau/*", "G_omega/*"))
        return both_spins(in_time), both_spins(in_frequency), improved_numerator(path)


def both_spins(sets):
    with warnings.catch_warnings():
        # A run of the insulator keeps the direction of its moment. The paramagnet is the mean of the two.
        warnings.filterwarnings("ignore", ".*not degenerate")
        return hp.average(sets)


def in_few_bins(data):
    """The solver keeps about a hundred. Each costs a projection, and 16 are enough for an error bar."""
    used = len(data.values) // BINS * BINS
    values, density = (
        array[-used:].reshape(BINS, -1, *array.shape[1:]).mean(axis=1)
        for array in (data.values, data.density)
    )
    return hp.TauData(values, beta=BETA, binned=True, density=density, time_series=True)


def iterate(u, updates, hook=None, start=None):
    """The steps of the loop, without end."""
    step = start or semicircle()
    while True:
        g0_iw = 1 / (1j * OMEGA + u / 2 - HOPPING**2 * step.g_iw)
        in_time, in_frequency, numerator = measure(u, step, updates)
        raw = in_frequency.values.mean(axis=0)
        if hook is None:
            g_tau, g_iw, sigma_iw = in_time.values.mean(axis=0), raw, 1 / g0_iw - 1 / raw
        else:
            data = in_few_bins(in_time)
            moments = hp.SigmaMoments.from_densities(u, np.column_stack([data.density] * 2), flavour=0)
            found = hook(data, g0_iw, moments=moments)
            g_tau, g_iw, sigma_iw = found.self_energy.green.mean, found.g_iw, found.sigma_iw
        step = Step(g_tau, g_iw, sigma_iw, raw, numerator / raw)
        yield step


def plot(loops, path):
    """The last four iterations of each loop."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), constrained_layout=True)
    for (phase, u), (upper, lower) in zip(PHASES.items(), figure.subplots(2, 2).T, strict=True):
        plain, hooked = (loops[phase, with_hook][-4:] for with_hook in (False, True))
        for steps, name, label, colour in (
            (plain, "sigma_iw", "without the hook, Dyson's equation", "0.7"),
            (plain, "improved", "without the hook, improved estimator", "tab:orange"),
            (hooked, "sigma_iw", "with the hook", "tab:blue"),
        ):
            lines = upper.plot(
                OMEGA, np.array([getattr(step, name).imag for step in steps]).T, color=colour, lw=1
            )
            lines[0].set_label(label)
        for steps, colour in ((plain, "0.7"), (hooked, "tab:blue")):
            lower.semilogy(TAU, -np.array([step.g_tau for step in steps]).T, color=colour, lw=1)
        depth = 1.3 * min(np.abs(hooked[-1].sigma_iw.imag).max(), u / 2)
        upper.axhline(0, color="black", lw=0.5)
        upper.set(title=f"{phase}, U = {u:g}", xlabel=r"$\omega_n$", ylabel=r"Im $\Sigma(i\omega_n)$")
        upper.set(xlim=(0, OMEGA[-1]), ylim=(-depth, depth / 3))
        lower.set(xlabel=r"$\tau$", ylabel=r"$-G(\tau)$", xlim=(0, BETA))
    figure.axes[2].legend(*upper.get_legend_handles_labels(), loc="upper center")
    figure.savefig(path, dpi=110)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--iterations", type=int, default=10)
    parser.add_argument("--updates", type=int, default=1_000_000, help="of the solver in one iteration")
    parser.add_argument("--picture", default="bethe_dmft.png")
    options = parser.parse_args(arguments)
    loops = {}
    for phase, u in PHASES.items():
        hook = hp.Hook()
        loops[phase, False] = list(itertools.islice(iterate(u, options.updates), options.iterations))
        loops[phase, True] = list(itertools.islice(iterate(u, options.updates, hook), options.iterations))
        print(f"\n{phase}: Im Sigma(i omega_0)")
        print("iteration  without the hook    with the hook    change in error bars")
        for number, (plain, past) in enumerate(zip(loops[phase, False], hook.history, strict=True), 1):
            value, error = past.sigma_iw[0].imag, past.self_energy.error[0].imag
            verdict = f"{past.change:6.1f}" + ("  converged" if past.converged else "")
            print(f"{number:9}  {plain.sigma_iw[0].imag:16.3f}  {value:8.3f} +- {error:.3f}  {verdict}")
    plot(loops, options.picture)
    print(f"\nWrote {options.picture}")
    return loops


if __name__ == "__main__":
    main()
