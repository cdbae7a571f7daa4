"""The loop of bethe_dmft.py around TRIQS/cthyb, in a metal and in a Mott insulator.

    mpirun -n 4 python python_examples/bethe_dmft_triqs.py [--iterations 10] [--cycles 10000]

It stops once three iterations agree within their errors, and saves them all for `hankel plot`.
"""

import argparse

from triqs.operators import n
from triqs.utility import mpi
from triqs_cthyb import Solver

import hankel_plugin as hp
from hankel_plugin.triqs import post_process, solve_bins

try:
    from triqs.gfs import SemiCircular, inverse, iOmega_n
except ImportError:  # before TRIQS 4
    from triqs.gf import SemiCircular, inverse, iOmega_n

HOPPING, BETA = 0.5, 20.0
PHASES = {"metal": 2.0, "insulator": 4.0}


def loop(u, iterations, cycles):
    solver = Solver(beta=BETA, gf_struct=[("up", 1), ("down", 1)], n_iw=256, n_tau=2001)
    solver.G_iw << SemiCircular(2 * HOPPING)
    parameters = {
        "h_int": u * n("up", 0) * n("down", 0),
        "n_cycles": cycles,
        "n_warmup_cycles": 500,
        "length_cycle": 50,
        "measure_density_matrix": True,
        "use_norm_as_weight": True,
        "verbosity": 0,
    }
    hook = hp.Hook()
    for number in range(1, iterations + 1):
        for name, g0 in solver.G0_iw:
            g0 << inverse(iOmega_n + u / 2 - HOPPING**2 * solver.G_iw[name])
        # Without error bars, these two lines are: solver.solve(**parameters); post_process(solver)
        runs = solve_bins(solver, parameters, bins=16)
        found = post_process(solver, runs, degenerate=[["up", "down"]], comm=mpi.world)
        step, sigma = hook.add(found.self_energies), found.self_energies["up"]
        value, error = sigma.mean[0, 0, 0].imag, sigma.error[0, 0, 0].imag
        mpi.report(f"{number:3}  Im Sigma(i omega_0) = {value:.3f} +- {error:.3f}  change {step.change:.1f}")
        if step.converged:
            break
    return hook


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--iterations", type=int, default=10)
    parser.add_argument("--cycles", type=int, default=10_000, help="of one rank in each of the 16 bins")
    options = parser.parse_args()
    for phase, u in PHASES.items():
        mpi.report(f"{phase}, U = {u:g}")
        hook = loop(u, options.iterations, options.cycles)
        if mpi.is_master_node():
            hook.save(f"bethe_{phase}.h5", force=True)


if __name__ == "__main__":
    main()
