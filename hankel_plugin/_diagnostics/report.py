"""The record of diagnostics, as text and as plain values."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

_GAIN = "{0:,.2f}x, worth {1:,.1f}x the CPU time"


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """Evidence on whether the projection removed noise and not physics. None means not available.

    Attributes:
        warnings: Alarms, in plain words. Healthy data have none.
        notes: Remarks that need no action.
        hankel_before, hankel_after: Lowest eigenvalue of the Hankel matrix. Those of `shifted_hankel` and
            `pick` follow the same pattern. An eigenvalue above minus its `_floor` is zero within rounding.
        sum_rule_before, sum_rule_after: Largest deviation of -G(0) - G(beta) from 1 (fermions).
        density_before, density_after: -G(beta), summed over the orbitals of a block (fermions).
        chi_squared: Mean square of what was removed, in units of the noise. About 1 or less for noise.
        structure: The same for its smooth or leading part, where a systematic error shows first.
        outliers: Indices of the bins that disagree with the others.
        error: Root mean square over tau of the error bar.
        bias: Root mean square over tau of the estimated bias.
        gain, gain_half_beta: Raw over denoised error bar, for the whole curve and at beta/2. The square
            is the factor in CPU time that the raw data would need for the same error bar.
        certificate: Bound on the distance from the exact projection.
    """

    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    hankel_before: float | None = None
    hankel_after: float | None = None
    hankel_floor: float | None = None
    shifted_hankel_before: float | None = None
    shifted_hankel_after: float | None = None
    shifted_hankel_floor: float | None = None
    pick_before: float | None = None
    pick_after: float | None = None
    pick_floor: float | None = None
    sum_rule_before: float | None = None
    sum_rule_after: float | None = None
    density_before: float | None = None
    density_after: float | None = None
    chi_squared: float | None = None
    structure: float | None = None
    outliers: tuple[int, ...] = ()
    error: float | None = None
    bias: float | None = None
    gain: float | None = None
    gain_half_beta: float | None = None
    certificate: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as numbers, lists and None, fit for strict JSON."""
        return {field.name: _plain(getattr(self, field.name), list) for field in fields(self)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Diagnostics:
        """The inverse of `to_dict`. Unknown keys are ignored, and missing ones are not available."""
        names = [field.name for field in fields(cls) if stored.get(field.name) is not None]
        return cls(**{name: _plain(stored[name], tuple) for name in names})

    def __str__(self) -> str:
        lines = [*self._table(), *self._figures(), ""]
        for kind, sentences in (("Note", self.notes), ("WARNING", self.warnings)):
            lines += [_paragraph(f"{kind}: {sentence}") for sentence in sentences]
        if not self.warnings:
            lines.append("No other finding." if self.notes else "No alarm.")
        return "\n".join(lines)

    def _table(self) -> list[str]:
        rows = [("", "before", "after", "rounding floor")]
        for title, name, form in (
            ("lowest eigenvalue, Hankel", "hankel", ".2e"),
            ("lowest eigenvalue, shifted", "shifted_hankel", ".2e"),
            ("lowest eigenvalue, Pick", "pick", ".2e"),
            ("sum rule, deviation", "sum_rule", ".2e"),
            ("density", "density", ".6f"),
        ):
            values = [getattr(self, f"{name}_{stage}", None) for stage in ("before", "after", "floor")]
            before, after, floor = ("" if value is None else format(value, form) for value in values)
            if before or after:
                rows.append((title, before, after, floor))
        return ["{:<28}{:>11}{:>12}{:>16}".format(*row).rstrip() for row in rows]

    def _figures(self) -> list[str]:
        rows = (
            ("chi-squared a point", self.chi_squared, "{0:.2f} (noise gives about 1 or less)"),
            ("structure in the residual", self.structure, "{0:.2f} (noise gives a few at most)"),
            ("error bar, rms", self.error, "{0:.2e}"),
            ("estimated bias, rms", self.bias, "{0:.2e}"),
            ("gain in error, whole curve", self.gain, _GAIN),
            ("gain in error at beta/2", self.gain_half_beta, _GAIN),
            ("distance from the optimum", self.certificate, "at most {0:.1e}"),
        )
        return [f"{title:<30}{form.format(x, x * x)}" for title, x, form in rows if x is not None]


def _plain(value: Any, sequence: type) -> Any:
    if isinstance(value, list | tuple):
        return sequence(value)
    return finite(value)


def finite(value: Any) -> float | None:
    """`value` as a float, or None if it is missing, NaN or infinite."""
    return float(value) if value is not None and math.isfinite(value) else None


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
