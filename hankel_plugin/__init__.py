"""Denoise imaginary-time Green's functions by projecting onto positive semidefinite Hankel matrices."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import HankelWarning, InputError
from ._version import __version__

if TYPE_CHECKING:
    from ._adapters import read
    from ._average import average
    from ._data import LegendreData, MatsubaraData, TauData
    from ._denoise import denoise
    from ._diagnostics import Diagnostics
    from ._dmft.hook import Hook
    from ._dmft.moments import SigmaMoments
    from ._dmft.single import self_energy
    from ._plot import plot
    from ._projection import dykstra, project
    from ._writers import load, write

# Loaded on first use, so that `hankel --help` does not wait for scipy and h5py.
_HOMES = {
    "Diagnostics": "_diagnostics",
    "Hook": "_dmft.hook",
    "LegendreData": "_data",
    "MatsubaraData": "_data",
    "SigmaMoments": "_dmft.moments",
    "TauData": "_data",
    "average": "_average",
    "denoise": "_denoise",
    "dykstra": "_projection",
    "load": "_writers",
    "plot": "_plot",
    "project": "_projection",
    "read": "_adapters",
    "self_energy": "_dmft.single",
    "write": "_writers",
}

__all__ = [
    "Diagnostics",
    "HankelWarning",
    "Hook",
    "InputError",
    "LegendreData",
    "MatsubaraData",
    "SigmaMoments",
    "TauData",
    "__version__",
    "average",
    "denoise",
    "dykstra",
    "load",
    "plot",
    "project",
    "read",
    "self_energy",
    "write",
]


def __getattr__(name: str) -> Any:
    if name == "triqs":
        return import_module(".triqs", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
