"""What a reader of any output must be told about a data set, in lines of plain text."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._data import Array, Data
from .._result import Result
from .._version import __version__
from .job import Job
from .names import escaped

_MOST_INPUTS = 5


def origin(job: Job) -> str:
    shown = ", ".join(map(escaped, job.inputs[:_MOST_INPUTS]))
    more = f" and {len(job.inputs) - _MOST_INPUTS} more" if len(job.inputs) > _MOST_INPUTS else ""
    return f"Written by hankel_plugin {__version__}" + (f" from {shown}{more}." if shown else ".")


def remarks(name: str, item: Any, error: Array | None = None) -> list[str]:
    """What `item` is, and its warnings. `error` is the error bar that is written beside it, if any."""
    if isinstance(item, Data):
        summary = f"not denoised, measured in {item.estimator}, {len(item.values)} bin(s)"
        warnings = []
        if item.time_series and len(item.values) > 1 and error is not None:
            warnings.append("The bins follow each other in one run, so their plain error may be too small.")
    else:
        result = item if isinstance(item, Result) else item.green
        summary = f"{'denoised' if item is result else 'self-energy'}, {result.bins} bin(s)"
        summary += f", errors: {result.error_method}"
        warnings = [*result.diagnostics.warnings, *getattr(item, "warnings", ())]
        if not result.converged:
            warnings.append("The projection has not converged.")
        if result.error_method == "lower-bound":
            warnings.append("The errors are only a lower bound.")
    if error is not None and np.isnan(error).any():
        warnings.append("There is no error bar.")
    title = escaped(name)
    return [
        f"Data set {title}: {summary}.",
        *(f"WARNING: {title}: {text}" for text in dict.fromkeys(warnings)),
    ]


def one_line(text: str) -> str:
    """Without anything that a program could take for the end of a line."""
    return "".join(character if character.isprintable() else " " for character in text)


def commented(lines: Iterable[str]) -> str:
    return "".join(f"# {one_line(line)}\n" for line in lines)
