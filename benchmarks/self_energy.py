"""Accuracy, causality, coverage and time of the self-energy on real runs.

    python benchmarks/self_energy.py FOLDER_OR_NPZ... [--runs 64]

The files are sets of independent runs, such as those of make_runs.py.
"""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
from real_runs import Runs, load, one_spin, print_header, print_row

import hankel_plugin as hp

GROUP, RANDOM_GROUPS = 16, 24


@dataclass(frozen=True)
class Case:
    runs: Runs
    g0_iw: np.ndarray
    exact: np.ndarray | None
    #: With one entry a run, or None.
    moments: hp.SigmaMoments | None

    def sigma(self, group, orders=2):
        given = [part[group] for part in vars(self.moments).values()][:orders] if self.moments else []
        moments = hp.SigmaMoments(*given) if given else None
        return hp.self_energy(self.runs.data(group), self.g0_iw, moments=moments)


def case_of(runs):
    archive = runs.archive
    if "k_points" in archive:
        return Case(runs, archive["g0_iw"][int(runs.name[-1])], None, None)
    if "sigma_moments" in archive:
        moments = hp.SigmaMoments.from_cthyb(archive["sigma_moments"][:, 0])
        return Case(runs, archive["g0_iw"], archive["exact_sigma_iw"], moments)
    other_spin = one_spin(runs.name, archive["density"][:, ::-1])
    moments = hp.SigmaMoments.from_densities(archive["U"], np.column_stack([other_spin] * 2), flavour=0)
    if not archive["U"]:
        return Case(runs, archive["exact_iw"], 0 * archive["exact_iw"], moments)
    g0_iw = 1 / (1j * archive["omega_n"] - archive["eps_d"] - archive["delta_iw"])
    return Case(runs, g0_iw, archive["exact_sigma_iw"], moments)


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def is_causal(sigma):
    matrices = sigma.reshape(len(sigma), *(sigma.shape[1:] or (1, 1)))
    return np.linalg.eigvalsh((matrices - matrices.conj().swapaxes(1, 2)) / 2j).max() <= 0


def single_runs(cases, most):
    print_header(
        ["one run", "both moments", "first only", "none", "n >= 10", "improved", "causal", "repaired"]
    )
    for case in cases:
        groups, archive, name = case.runs.groups(1, most), case.runs.archive, case.runs.name
        found = [case.sigma(group) for group in groups]
        cells = ["-"] * 5
        if case.exact is not None:
            errors = np.array([sigma.mean - case.exact for sigma in found])
            cells[0], cells[3] = f"{rms(errors):.3f}", f"{rms(errors[:, 10:]):.3f}"
            if case.runs.estimator == "tau":
                fewer = (
                    [case.sigma(group, orders).mean - case.exact for group in groups] for orders in (1, 0)
                )
                cells[1:3] = (f"{rms(each):.3f}" for each in fewer)
            if "f_iw" in archive and archive["U"]:
                improved = one_spin(name, archive["f_iw"]) / one_spin(name, archive["g_iw"]) - case.exact
                cells[4] = f"{rms([improved[group, 10:] for group in groups]):.2f}"
        causal = sum(is_causal(sigma.mean) for sigma in found)
        repaired = sum("was positive" in " ".join(sigma.warnings) for sigma in found)
        print_row([f"{name}, {case.runs.estimator}", *cells, f"{causal} of {len(found)}", repaired])


def coverage(case, groups):
    """The share of real and imaginary parts within two error bars of the truth, and the rms error."""
    found = [case.sigma(group) for group in groups]
    errors = np.array([sigma.mean - case.exact for sigma in found]).view(float)
    return np.mean(np.abs(errors) <= 2 * np.array([sigma.error for sigma in found]).view(float)), rms(
        errors
    ) * 2**0.5


def groups_of_runs(cases):
    print_header(
        [f"{GROUP} runs", "rms error", "coverage, disjoint groups", f"{RANDOM_GROUPS} random groups"]
    )
    for case in cases:
        if case.exact is not None and case.exact.any():
            generator = np.random.default_rng(0)
            drawn = [generator.choice(len(case.runs), GROUP, replace=False) for _ in range(RANDOM_GROUPS)]
            share, error = coverage(case, case.runs.groups(GROUP, len(case.runs)))
            name = f"{case.runs.name}, {case.runs.estimator}"
            print_row([name, f"{error:.4f}", f"{share:.2f}", f"{coverage(case, drawn)[0]:.2f}"])


def timing(cases):
    print_header(["CPU seconds in the hook, two spins", "points", "1 bin", f"{GROUP} bins"])
    for case in cases:
        if case.runs.estimator == "tau":
            cells = []
            for bins in (1, GROUP):
                seconds = []
                for group in case.runs.groups(bins, 4):
                    data = dict.fromkeys(("up", "down"), case.runs.data(group))
                    moments = hp.SigmaMoments(case.moments.hartree[group], case.moments.first[group])
                    started = time.process_time()
                    hp.Hook()(data, case.g0_iw, moments=moments)
                    seconds.append(time.process_time() - started)
                cells.append(f"{np.median(seconds):.2f}")
            print_row([case.runs.name, "x".join(map(str, data["up"].values.shape[1:])), *cells])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="+")
    parser.add_argument("--runs", type=int, default=64, help="the most single runs of a set")
    options = parser.parse_args()
    warnings.simplefilter("ignore", hp.HankelWarning)
    cases = [case_of(runs) for runs in load(options.paths)]
    single_runs(cases, options.runs)
    groups_of_runs(cases)
    timing(cases)


if __name__ == "__main__":
    main()
