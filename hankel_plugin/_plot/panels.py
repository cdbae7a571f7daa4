"""One function a panel. Curves differ in lightness and dashes as well as in colour, to survive print."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data import Array
from .series import Series, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the palette of Okabe and Ito, with the tints that stand in for transparency, which EPS lacks.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7")
_TINTS = ("#A6CEE4", "#F0C7A6", "#A6DDCE", "#BBBBBB", "#EDD0E0")
_DASHES = ("-", "--", "-.", ":")
_RAW: dict[str, Any] = {"color": "0.6", "linewidth": 0.6, "zorder": 1.2}
_MAX_LEGEND = 9
_LINEAR_RESIDUAL = 5.0


def _styled(curves: list[Series]) -> Iterator[tuple[Series, str, dict[str, Any]]]:
    for curve, colour, tint, dashes in zip(curves, cycle(_COLOURS), cycle(_TINTS), cycle(_DASHES)):
        yield curve, tint, {"color": colour, "linestyle": dashes, "linewidth": 1.5}


def _symbol(view: View) -> str:
    return r"\Sigma(i\omega_n)" if view.is_sigma else r"G(\tau)"


def _finish(ax: Axes, view: View, label: str) -> None:
    ax.set_xlabel(r"$\omega_n$" if view.is_sigma else r"$\tau$")
    ax.set_ylabel(label)
    if view.is_sigma:
        ax.set_xscale("log")
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if 1 < len(entries) <= _MAX_LEGEND:
        ax.legend(entries.values(), entries, fontsize="small", framealpha=1, edgecolor="0.85")


def _bands(ax: Axes, view: View, curves: list[Series], floor: float = -np.inf) -> None:
    def band(mean: Array, error: Array, colour: str, zorder: float) -> None:
        if np.isfinite(error).any():
            low, high = np.maximum(mean - error, floor), np.maximum(mean + error, floor)
            ax.fill_between(view.x, low, high, color=colour, linewidth=0, zorder=zorder)

    for curve, tint, style in _styled(curves):
        if np.isfinite(curve.raw_mean).any():
            band(curve.raw_mean, curve.raw_error, "0.88", 1.0)
            ax.plot(view.x, curve.raw_mean, label="raw", **_RAW)
        band(curve.mean, curve.error, tint, 1.1)
        ax.plot(view.x, curve.mean, label=f"denoised {curve.label}".strip(), **style)


def _curve(ax: Axes, view: View, parts: tuple[str, ...] = ("Re", "Im")) -> None:
    _bands(ax, view, view.series(parts))
    _finish(ax, view, f"{parts[0] if len(parts) == 1 else ''} ${_symbol(view)}$".strip())


def _logarithmic(ax: Axes, values: list[Array], decades: float) -> float:
    """Give a log axis to whatever is positive, and return its lower end."""
    joined = np.concatenate(values)
    positive = joined[np.isfinite(joined) & (joined > 0)]
    if not positive.size:
        return 0.0
    bottom = max(positive.min(), positive.max() * 10**-decades) / 2
    ax.set_ylim(bottom, 2 * positive.max())
    ax.set_yscale("log")
    return float(bottom)


def _log(ax: Axes, view: View) -> None:
    curves = [replace(c, mean=np.abs(c.mean), raw_mean=np.abs(c.raw_mean)) for c in view.series()]
    bottom = _logarithmic(ax, [curve.mean for curve in curves], 16)
    _bands(ax, view, curves, bottom / 10)
    _finish(ax, view, f"$|{_symbol(view)}|$")


def _residual(ax: Axes, view: View) -> None:
    curves = view.series()
    scaled = any((curve.raw_error > 0).any() for curve in curves)
    largest = 0.0
    for (curve, _, style), marker in zip(_styled(curves), cycle("ox+^s")):
        removed = curve.raw_mean - curve.mean
        if scaled:  # a point that never varies has no unit
            varies = curve.raw_error > 1e-13 * np.abs(curve.mean).max()
            removed = removed / np.where(varies, curve.raw_error, np.nan)
        largest = max(largest, np.abs(np.nan_to_num(removed)).max())
        size = 1.5 if len(view.x) > 200 else 3
        ax.plot(view.x, removed, marker, color=style["color"], markersize=size, mew=0.5, label=curve.label)
    ax.axhline(0, color="black", linewidth=0.8)
    if scaled:
        ax.axhspan(-2, 2, color="0.9", linewidth=0, zorder=0)
        if largest > 2 * _LINEAR_RESIDUAL:
            ax.set_yscale("symlog", linthresh=_LINEAR_RESIDUAL)
            ticks = [2, *10.0 ** np.arange(1, np.log10(largest), 1 + np.log10(largest) // 4)]
            ticks = sorted(side * tick for tick in ticks for side in (-1, 1))
            ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_ylim(np.array([-1.15, 1.15]) * max(largest, 3))
    _finish(ax, view, "(raw - denoised) / raw error" if scaled else "raw - denoised")


def _error(ax: Axes, view: View) -> None:
    curves = view.series()
    errors = [error for curve in curves for error in (curve.error, curve.raw_error)]
    # Pinned ends have no error at all, and must not stretch the axis.
    if not _logarithmic(ax, [error[1:-1] if len(error) > 2 else error for error in errors], 8):
        ax.text(0.5, 0.5, "no error bar", ha="center", transform=ax.transAxes)
        ax.set_yticks([])
        ax.plot(view.x, np.zeros(len(view.x)), linestyle="none")
    else:
        for curve, _, style in _styled(curves):
            if np.isfinite(curve.raw_error).any():
                ax.plot(view.x, curve.raw_error, label="raw", **_RAW)
            ax.plot(view.x, curve.error, label=f"denoised {curve.label}".strip(), **style)
    bound = " (lower bound)" if view.source.error_method == "lower-bound" else ""
    _finish(ax, view, f"standard error{bound}")


Panel = Callable[["Axes", View], None]

GREEN_PANELS: dict[str, Panel] = {"curve": _curve, "log": _log, "residual": _residual, "error": _error}
SIGMA_PANELS: dict[str, Panel] = {
    "real": partial(_curve, parts=("Re",)),
    "imag": partial(_curve, parts=("Im",)),
    "error": _error,
    "curve": _curve,
}
