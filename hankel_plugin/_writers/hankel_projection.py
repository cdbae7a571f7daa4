"""The text files of CQMP/HankelProjection: an odd number of evenly spaced times, and one column a flavour."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .atomic import Content
from .containers import text_content
from .curves import DEFAULT_COUNTS, curve_of, own_count, own_representation, statistics_of
from .job import Job, is_self_energy
from .names import escaped, notes_path
from .remarks import commented, origin, remarks


def _obstacle(item: Any) -> str | None:
    if is_self_energy(item) or statistics_of(item) == "boson":
        return "HankelProjection's files hold fermionic Green's functions only. Use --to text."
    return None


def files(job: Job) -> dict[Path, Content]:
    sets = job.suitable(_obstacle)
    beta = next(iter(sets.values())).beta
    if any(abs(item.beta - beta) > 1e-9 * beta for item in sets.values()):
        job.refuse("the data sets differ in beta, and this format has one. Choose some with --select.")
    own = [own_count(item) for item in sets.values() if own_representation(item) == "tau"]
    count = job.counts.get("tau", max(own, default=DEFAULT_COUNTS["tau"]) | 1)
    if count % 2 == 0:
        job.refuse(f"HankelProjection needs an odd number of times. Give --n-tau {count + 1}.")
    notes, titles, columns = [origin(job)], [], [np.linspace(0, beta, count)]
    for name, item in sets.items():
        curve = curve_of(item, "tau", count).with_sign(-1)
        notes += remarks(name, item, curve.error)
        if curve.mean[0].size > 1:
            job.warn(f"only the diagonal elements of {name} are written, since this format has no others.")
        for title, element in curve.diagonal(name).items():
            titles.append(escaped(title, " "))
            columns.append(element.mean)
    notes += [
        f"The data file allows no comments and no errors. Its columns are tau {' '.join(titles)}.",
        f"G(tau) is negative. For dyproject: --flavors {len(titles)} --ntau {count}",
    ]
    return {job.path: text_content([columns]), notes_path(job.path): text_content([commented(notes)])}
