"""What is to be written, as every format receives it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from .._data import Data, bin_labels
from .._dmft.record import SelfEnergy
from .._errors import InputError, located, warn
from .._poles import checked_count
from .._result import Result
from .formats import COUNT_OPTIONS, FORMATS, REPRESENTATIONS


def is_self_energy(item: object) -> bool:
    return isinstance(item, SelfEnergy)


@dataclass(frozen=True)
class Job:
    path: Path
    format: str
    sets: Mapping[str, Any]
    representation: str | None
    #: Numbers of points by representation, where the user gave them.
    counts: Mapping[str, int]
    inputs: tuple[str, ...]

    def refuse(self, message: str) -> NoReturn:
        raise InputError(located(str(self.path), message))

    def warn(self, message: str) -> None:
        warn(located(str(self.path), message))

    def asked_representation(self) -> str | None:
        """For a format that holds one: the one named, or else the one whose count was given."""
        implied = [self.representation] if self.representation else list(self.counts)
        if len(implied) > 1:
            # With `denoise`, n_tau also sets the grid of the result, so it says the least.
            implied = [name for name in implied if name != "tau"]
        if len(implied) > 1:
            self.refuse(f"{self.format} holds one representation. Choose it with --representation.")
        return implied[0] if implied else None

    def suitable(self, obstacle: Callable[[Any], str | None]) -> dict[str, Any]:
        """The sets that the format can hold. The others are named in a warning, or refused if that is all."""
        reasons = {name: obstacle(item) for name, item in self.sets.items()}
        causes = [
            f"{', '.join(name for name in reasons if reasons[name] == reason)} cannot be written: {reason}"
            for reason in dict.fromkeys(reasons.values())
            if reason
        ]
        if all(reasons.values()):
            self.refuse(" ".join(causes))
        for cause in causes:
            self.warn(cause)
        return {name: item for name, item in self.sets.items() if not reasons[name]}

    def read_from(self) -> set[str]:
        """What raw data give as their sources. Those that are files count as inputs."""
        raw = [item for item in self.sets.values() if isinstance(item, Data)]
        return {source for data in raw for source in bin_labels(data) or [data.source]}


def checked_job(
    path: Path,
    format: str,
    sets: Mapping[str, Any],
    representation: str | None,
    counts: Mapping[str, int | None],
    inputs: tuple[str, ...],
) -> Job:
    """The arguments of `write`, checked."""
    if not isinstance(sets, Mapping) or not sets:
        raise InputError('there is nothing to write by name. Give a dict such as {"G": result}.')
    for name, item in sets.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"a data set is named {name!r}. Give each a name of one character or more.")
        if not isinstance(item, Result | Data) and not is_self_energy(item):
            remedy = "Give what denoise, read or self_energy returned, or put arrays in a TauData."
            raise InputError(f"{name} is a {type(item).__name__}, which cannot be written. {remedy}")
    if representation is not None and representation not in REPRESENTATIONS:
        raise InputError(f"representation is {representation!r}. Use one of {', '.join(REPRESENTATIONS)}.")
    given = {
        name: checked_count(COUNT_OPTIONS[name], count, 3)
        for name, count in counts.items()
        if count is not None
    }
    allowed = FORMATS[format].representations
    if "tau" not in allowed:
        given.pop("tau", None)  # it has set the grid of the result already
    job = Job(path, format, sets, representation, given, inputs)
    for name in filter(None, (representation, *given)):
        if name not in allowed:
            options = f"--representation {name} and --{COUNT_OPTIONS[name].replace('_', '-')}"
            job.refuse(f"{format} takes {' or '.join(allowed)} data only. Leave out {options}.")
    if representation not in (None, "matsubara") and all(map(is_self_energy, sets.values())):
        job.refuse(
            f"{next(iter(sets))} is a self-energy, known on frequencies only. Leave out --representation."
        )
    return job
