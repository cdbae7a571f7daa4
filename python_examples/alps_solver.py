"""One run of the ALPS CT-HYB segment solver (`pip install pyalps`) for a one-orbital impurity."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np

_UPDATES_A_MEASUREMENT = 100


def find_program():
    """The path of the solver, or None."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("ct-hyb-segment", path=search)


def solve(
    folder, delta_tau, *, beta, u, eps_d, updates, seed, thermalisation=20_000, n_legendre=50, n_matsubara=256
):
    """Run the solver in `folder` and return the path of its HDF5 output.

    `delta_tau` is the (negative) hybridisation function of both spins on a uniform grid with both ends.
    G(tau) is measured on the same grid. The solver interpolates linearly, so the grid must be fine.
    """
    program = find_program()
    if program is None:
        raise SystemExit("The ALPS solver ct-hyb-segment was not found. Install it with: pip install pyalps")
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    rows = np.column_stack([np.arange(len(delta_tau)), delta_tau, delta_tau])
    np.savetxt(folder / "delta.dat", rows, fmt="%d %.17e %.17e")
    # SPINFLIP stays off: with it, pyalps 3.1.0 missed the exact densities by many error bars.
    parameters = {
        "SEED": seed,
        "BETA": beta,
        "U": u,
        "Uprime": u,
        "MU": -eps_d - u / 2,  # this solver counts the chemical potential from half filling
        "FLAVORS": 2,
        "N": len(delta_tau) - 1,
        "NMATSUBARA": n_matsubara,
        "MAX_TIME": 3600,
        "cthyb.DELTA": "delta.dat",
        "cthyb.SWEEPS": updates,
        "cthyb.THERMALIZATION": thermalisation,
        "cthyb.N_MEAS": _UPDATES_A_MEASUREMENT,
        "cthyb.MEASURE_time": 1,
        "cthyb.MEASURE_freq": 1,
        "cthyb.MEASURE_legendre": 1,
        "cthyb.N_LEGENDRE": n_legendre,
    }
    (folder / "solver.ini").write_text("".join(f"{key}={value}\n" for key, value in parameters.items()))
    done = subprocess.run([program, "solver.ini"], cwd=folder, capture_output=True, text=True)
    if done.returncode != 0:
        raise RuntimeError(f"ct-hyb-segment failed in {folder}:\n{done.stdout[-1000:]}{done.stderr[-1000:]}")
    return folder / "sim.h5"


def improved_numerator(path):
    """Sigma G at the Matsubara frequencies as the solver measures it, averaged over the spins."""
    with h5py.File(path, "r") as file:
        real, imaginary = (
            np.mean([file[f"simulation/results/fw_{part}_{spin}/mean/value"][()] for spin in (0, 1)], axis=0)
            for part in ("re", "im")
        )
    return real + 1j * imaginary
