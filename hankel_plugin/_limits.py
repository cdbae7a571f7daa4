"""Largest inputs that are accepted. Readers check a declared size here before they load anything."""

from ._errors import InputError, located

MAX_POINTS = 2_000_000
MAX_BINS = 1_000_000
MAX_ORBITALS = 64
MAX_COUPLED_ORBITALS = 14
MAX_VALUES = 500_000_000


def check_size(source: str, *, bins: int = 1, points: int = 1, orbitals: int = 1) -> None:
    """Refuse a data set of shape (bins, points, orbitals, orbitals) that is past the limits."""
    for count, limit, what, remedy in (
        (points, MAX_POINTS, "points", "Average neighbouring points first."),
        (bins, MAX_BINS, "bins", "Merge neighbouring bins first."),
        (orbitals, MAX_ORBITALS, "orbitals in one block", "Split the block, or check the order of the axes."),
        (bins * points * orbitals**2, MAX_VALUES, "values", "Merge bins, or spread them over MPI ranks."),
    ):
        if count > limit:
            raise InputError(located(source, f"{count:,} {what} are past the limit of {limit:,}. {remedy}"))
