"""What `self_energy` returns."""

from __future__ import annotations

from dataclasses import dataclass

from .._data import Array
from .._result import Result


@dataclass(frozen=True, eq=False, repr=False)
class SelfEnergy:
    """Sigma(i omega_n) for n = 0, 1, 2, ... Negative frequencies are the adjoint of these.

    Attributes:
        mean, error: (frequencies,) or (frequencies, d, d). The real and imaginary parts of `error` are
            the standard errors of those of `mean`. Without an error bar, they are NaN.
        green: The denoised Green's function behind it, with its diagnostics.
        hartree: The limit of `mean` at high frequency: a number, or (d, d).
        warnings: Alarms in plain words, those of `green` included.
        notes: Remarks that need no action, such as where the moments came from.
        g_iw: G on the same frequencies, with the symmetries of the input made exact.
    """

    beta: float
    mean: Array
    error: Array
    green: Result
    hartree: Array
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    g_iw: Array | None = None

    def __repr__(self) -> str:
        return f"SelfEnergy(shape={self.mean.shape}, bins={self.green.bins}, warnings={len(self.warnings)})"
