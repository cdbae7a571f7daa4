"""Denoise imaginary-time Green's functions by projecting onto positive semidefinite Hankel matrices."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import HankelWarning, InputError
from ._version import __version__

if TYPE_CHECKING:
    from ._adapters import read
    from ._data import LegendreData, MatsubaraData, TauData
    from ._denoise import denoise
    from ._plot import plot
    from ._projection import dykstra, project
    from ._writers import load, write

# Loaded on first use, so that `hankel --help` does not wait for scipy and h5py.
_HOMES = {
    "LegendreData": "_data",
    "MatsubaraData": "_data",
    "TauData": "_data",
    "denoise": "_denoise",
    "dykstra": "_projection",
    "load": "_writers",
    "plot": "_plot",
    "project": "_projection",
    "read": "_adapters",
    "write": "_writers",
}

__all__ = [
    "HankelWarning",
    "InputError",
    "LegendreData",
    "MatsubaraData",
    "TauData",
    "__version__",
    "denoise",
    "dykstra",
    "load",
    "plot",
    "project",
    "read",
    "write",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
