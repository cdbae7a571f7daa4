"""Bins that are copies of each other, which would fake a small error."""

from __future__ import annotations

import hashlib

import numpy as np

from .._errors import InputError
from .bins import Bins
from .team import Team


def _digests(bins: Bins) -> list[bytes]:
    """Empty for a bin of zeros, which short bins of a rare event may well share."""
    return [hashlib.sha256(row.tobytes()).digest()[:16] if row.any() else b"" for row in bins.data.values]


def without_copies(bins: Bins, team: Team) -> tuple[Bins, list[str], list[str]]:
    """The bins that count, with warnings and notes."""
    shares = team.gather((_digests(bins), bins.labels))
    holders = [rank for rank, (digests, _) in enumerate(shares) if digests]
    notes = []
    if len(holders) > 1 and all(shares[rank] == shares[holders[0]] for rank in holders):
        notes.append(f"{len(holders)} MPI ranks passed identical data, which count as one copy.")
        digests, labels = shares[holders[0]]
        parts = dict(zip(holders, np.array_split(np.arange(len(digests)), len(holders)), strict=True))
        ranges = [parts.get(rank, np.zeros(0, int)) for rank in range(team.size)]
        bins = bins.at(ranges[team.rank])
        shares = [
            ([digests[at] for at in part], tuple(labels[at] for at in part if labels)) for part in ranges
        ]
    digests = [digest for part, _ in shares for digest in part]
    labels = tuple(label for _, part in shares for label in part)
    firsts: dict[bytes, int] = {}
    originals = np.array(
        [firsts.setdefault(digest, at) if digest else at for at, digest in enumerate(digests)]
    )
    copies = np.flatnonzero(originals != np.arange(len(digests)))
    # A Markov chain may stand still. That is autocorrelation, and the repeats are its weights.
    if not len(copies) or (bins.data.time_series and len(firsts) > 1):
        return bins, [], notes
    if len(labels) == len(digests):
        pairs = "".join(f"\n  {labels[at]} repeats {labels[originals[at]]}" for at in copies)
        raise InputError(
            "the same run was given twice, which would fake a small error. Give each run once, and each a "
            f"seed of its own.{pairs}"
        )
    start = sum(len(part) for part, _ in shares[: team.rank])
    kept = np.setdiff1d(np.arange(len(bins)), copies - start)
    warning = (
        f"{len(copies)} of {len(digests)} bins are identical copies of others (bin {copies[0]} of bin "
        f"{originals[copies[0]]}). They would fake a small error, and were left out. Check the seeds."
    )
    return bins.at(kept), [warning], notes
