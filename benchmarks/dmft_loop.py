"""The Bethe-lattice loop of python_examples/bethe_dmft.py with and without the hook, against a long run.

    python benchmarks/dmft_loop.py [--iterations 48] [--updates 500000] [--factor 20] [--save FILE.npz]

Needs pyalps, and about ten minutes of CPU.
"""

import argparse
import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
from real_runs import print_header, print_row

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "python_examples"))

from bethe_dmft import PHASES, Step, iterate

import hankel_plugin as hp

SETTLING, LONG_SETTLING, LONG_ITERATIONS = 8, 2, 10


def table(steps):
    names = [name for name, value in vars(steps[0]).items() if value is not None]
    return {name: np.array([getattr(step, name) for step in steps]) for name in names}


def run_loops(u, options):
    """The settled iterations of the three loops, and the hook."""
    hook = hp.Hook()
    plain, hooked = (
        table(list(itertools.islice(iterate(u, options.updates, each), SETTLING, options.iterations)))
        for each in (None, hook)
    )
    start = Step(plain["g_tau"].mean(axis=0), plain["g_iw"].mean(axis=0))
    long = iterate(u, options.factor * options.updates, start=start)
    return plain, hooked, table(list(itertools.islice(long, LONG_SETTLING, LONG_ITERATIONS))), hook


def scatter(values):
    """The rms change from one iteration to the next."""
    return f"{np.sqrt(np.mean(np.abs(np.diff(values, axis=0)) ** 2)):.2g}"


def memory(values):
    """The correlation of successive iterations, which the bath carries over."""
    deviations = values - values.mean()
    return max(deviations[1:] @ deviations[:-1] / (deviations @ deviations), 0.0)


def mean_and_error(values, correlation):
    inflation = (1 + correlation) / (1 - correlation)
    return values.mean(), values.std(ddof=1) * np.sqrt(inflation / len(values))


def report(phase, plain, hooked, long, hook):
    print_header([f"{phase}: change an iteration", "G(tau)", "G(i omega)", "Sigma, n < 10", "Sigma, n >= 10"])
    for title, loop, name in (
        ("no hook, Dyson", plain, "sigma_iw"),
        ("no hook, improved estimator", plain, "improved"),
        ("hook", hooked, "sigma_iw"),
    ):
        parts = (loop["g_tau"], loop["g_iw"], loop[name][:, :10], loop[name][:, 10:])
        print_row([title, *map(scatter, parts)])
    print_header([f"{phase}: fixed point", "hook", "no hook", "long, no hook", "hook - long, in errors"])
    for title, ours, theirs, n in (
        ("Im G", "g_iw", "g_iw", 0),
        ("Im G", "g_iw", "g_iw", 3),
        ("Im Sigma", "sigma_iw", "improved", 0),
        ("Im Sigma", "sigma_iw", "improved", 3),
        ("Im Sigma", "sigma_iw", "improved", 10),
    ):
        series = [hooked[ours][:, n].imag, plain[theirs][:, n].imag, long[theirs][:, n].imag]
        # The long loop is too short to tell its own correlation. It has the dynamics of the plain one.
        found = [mean_and_error(values, memory(series[min(at, 1)])) for at, values in enumerate(series)]
        distance = (found[0][0] - found[2][0]) / np.hypot(found[0][1], found[2][1])
        print_row(
            [f"{title}, n = {n}", *(f"{x:.4f} +- {error:.4f}" for x, error in found), f"{distance:.1f}"]
        )
    # Both come from the same samples, so most of the noise cancels: the sharpest test for a bias.
    shift, error = mean_and_error((hooked["g_iw"] - hooked["raw_g_iw"])[:, 0].imag, 0)
    print(f"\nIn one iteration, the hook moves Im G(i omega_0) by {shift:.4f} +- {error:.4f}.")
    settled = hook.history[SETTLING:]
    converged = sum(past.converged for past in settled)
    warned = sum(bool(past.self_energy.warnings) for past in settled)
    print(f"\nOf {len(settled)} settled iterations, {converged} were called converged and {warned} warned.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--iterations", type=int, default=48)
    parser.add_argument("--updates", type=int, default=500_000)
    parser.add_argument("--factor", type=int, default=20, help="of the updates in the long loop")
    parser.add_argument("--save", help="an npz file for the iterations")
    options = parser.parse_args()
    if options.iterations < SETTLING + 4:
        parser.error(f"give at least {SETTLING + 4} iterations")
    warnings.simplefilter("ignore", hp.HankelWarning)  # they are counted
    arrays = {}
    for phase, u in PHASES.items():
        *loops, hook = run_loops(u, options)
        report(phase, *loops, hook)
        for title, loop in zip(("plain", "hook", "long"), loops, strict=True):
            arrays |= {f"{phase}/{title}/{name}": values for name, values in loop.items()}
        arrays[f"{phase}/hook/error"] = [past.self_energy.error for past in hook.history[SETTLING:]]
        arrays[f"{phase}/hook/warnings"] = [" ".join(past.self_energy.warnings) for past in hook.history]
    if options.save:
        np.savez(options.save, **arrays)


if __name__ == "__main__":
    main()
