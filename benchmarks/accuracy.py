"""Gain and coverage of the error bars, with default options.

python benchmarks/accuracy.py CORPUS/runs [FOLDER_OF_MAKE_RUNS] [--parts runs ...]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from real_runs import print_header, print_row
from synthetic import MODELS, rms

import hankel_plugin as hp

GROUP = 16
REPLICAS = 100
RANDOM_GROUPS = 40


def in_groups(values):
    return [values[at : at + GROUP] for at in range(0, len(values), GROUP)]


def honesty(results, exact, part=np.s_[...]):
    """Gain, coverage, and error bar over true error. Pinned points have neither error nor error bar."""
    raw, miss = (np.array([getattr(r, name) - exact for r in results])[part] for name in ("raw_mean", "mean"))
    error = np.array([result.error for result in results])[part]
    covered = np.mean(np.abs(miss) <= 2 * error + 1e-9)
    return [f"{rms(raw) / rms(miss):.2f}", f"{covered:.3f}", f"{rms(error) / rms(miss):.2f}"]


def flavours(name, values):
    """A run of the insulator keeps the direction of its moment, so only the spin average is a sample."""
    return [values.mean(axis=1)] if name == "insulator" else [values[:, 0], values[:, 1]]


def real_runs(archives):
    print_header(
        ["runs", "estimator", "gain, one run", "gain at beta/2", "gain, 16 runs", "coverage", "bar / error"]
    )
    for name, archive in archives.items():
        for key, kind in (("g_tau", hp.TauData), ("g_l", hp.LegendreData), ("g_iw", hp.MatsubaraData)):
            if "exact_tau" in archive and key in archive:
                report_runs(name, archive, kind, flavours(name, archive[key]))


def report_runs(name, archive, kind, sets):
    exact = archive["exact_tau"]
    common = {"beta": float(archive["beta"]), **({"binned": True} if kind is hp.TauData else {})}
    singles = [hp.denoise(kind(run[None], **common), n_tau=len(exact)) for runs in sets for run in runs]
    groups = [hp.denoise(kind(part, **common), n_tau=len(exact)) for runs in sets for part in in_groups(runs)]
    parts = {"": np.s_[...]}
    if exact.ndim == 3:
        parts = {", diagonal": np.s_[..., [0, 1], [0, 1]], ", off-diagonal": np.s_[..., 0, 1]}
    for label, part in parts.items():
        raw, mean = (np.array([getattr(r, field) for r in singles])[part] for field in ("raw_mean", "mean"))
        middle = rms(raw[:, len(exact) // 2].std(axis=0)) / rms(mean[:, len(exact) // 2].std(axis=0))
        gain = honesty(singles, exact, part)[0]
        print_row([name + label, kind.estimator, gain, f"{middle:.1f}", *honesty(groups, exact, part)])


def shuffled(archives):
    """A few fixed groups say little about coverage, since the points of one curve miss together."""
    print_header(["runs", "gain", "coverage", "bar / error"])
    for name, archive in archives.items():
        if "exact_tau" in archive:
            random, sets = np.random.default_rng(0), flavours(name, archive["g_tau"])
            draws = (random.permutation(sets[at % len(sets)])[:GROUP] for at in range(RANDOM_GROUPS))
            results = [hp.denoise(hp.TauData(v, beta=float(archive["beta"]), binned=True)) for v in draws]
            print_row([name, *honesty(results, archive["exact_tau"])])


def cluster(archives):
    archive = archives["dca_frustrated"]
    print_header(["momentum / pi", "gain in the error bar, whole curve", "at beta/2"])
    for at, momentum in enumerate(archive["k_points"]):
        data = hp.MatsubaraData(archive["g_iw"][:, at], beta=float(archive["beta"]), signs=archive["sign"])
        found = hp.denoise(data).diagnostics
        print_row(
            [np.round(momentum / np.pi).astype(int), f"{found.gain:.2f}", f"{found.gain_half_beta:.2f}"]
        )


def replicas(archives):
    print_header(["model", "noise", "gain", "coverage", "bar / error"])
    random = np.random.default_rng(0)
    for name, model in MODELS.items():
        exact = model.tau(401)
        for label, size in (("constant", 3e-3), ("as sqrt(G)", 1e-2 * np.sqrt(-exact))):
            draws = (exact + size * random.normal(size=(GROUP, 401)) for _ in range(REPLICAS))
            print_row(
                [name, label, *honesty([hp.denoise(hp.TauData(v, beta=model.beta)) for v in draws], exact)]
            )
    archive = archives["triqs_dimer"]
    runs = archive["g_tau"].reshape(-1, *archive["g_tau"].shape[2:])
    deviations = (runs - runs.mean(axis=0)) / np.sqrt(len(runs) - 1)
    results = []
    for _ in range(REPLICAS // 2):
        values = archive["exact_tau_binned"] + np.tensordot(
            random.normal(size=(GROUP, len(runs))), deviations, 1
        )
        results.append(hp.denoise(hp.TauData(values, beta=float(archive["beta"]), binned=True)))
    print_row(["triqs_dimer", "covariance of its runs", *honesty(results, archive["exact_tau"])])


def bosons(archives):
    archive = archives["aim_u4_b20"]
    runs, exact = np.moveaxis(archive["nn_tau"], 1, -1), archive["exact_nn_tau"].T
    print_header(["elements of <n_i n_j>", "gain, one run", "gain, 16 runs", "coverage", "bar / error"])
    common = {"beta": float(archive["beta"]), "statistics": "boson"}
    pick = [[0, 1], [1, 2]]
    singles = [hp.denoise(hp.TauData(run[None], **common), symmetric=True) for run in runs[..., pick]]
    groups = [hp.denoise(hp.TauData(part, **common), symmetric=True) for part in in_groups(runs[..., pick])]
    for label, rows, columns in (
        ("diagonal", [0, 1], [0, 1]),
        ("off-diagonal", 0, 1),
        ("all three", [0, 0, 1], [0, 1, 1]),
    ):
        part = np.s_[..., rows, columns]
        print_row([label, honesty(singles, exact[:, pick], part)[0], *honesty(groups, exact[:, pick], part)])


PARTS = {"runs": real_runs, "shuffled": shuffled, "cluster": cluster, "replicas": replicas, "bosons": bosons}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", hp.HankelWarning)
    files = [file for folder in options.folders for file in sorted(folder.glob("*.npz"))]
    for part in options.parts:
        PARTS[part]({file.stem: dict(np.load(file)) for file in files})
