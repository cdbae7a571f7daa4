"""ALPS and ALPSCore: both segment CT-HYB codes, CT-INT, and the DMFT driver."""

from __future__ import annotations

import h5py

from .. import hdf5
from ..entry import Entry, Request
from . import segment
from .archive import Archive


def recognises(file: h5py.File) -> bool:
    return hdf5.find(Archive.base_of(file), "simulation/results", "G_tau/nf", "G_omega/nf") is not None


def entries(file: h5py.File, path: str, request: Request) -> list[Entry]:
    return segment.entries(Archive(file, path, request))
