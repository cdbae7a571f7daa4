"""Which panel goes on which axes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import InputError, located
from .panels import GREEN_PANELS, SIGMA_PANELS
from .series import View

_PANEL_INCHES = (3.3, 2.8)
_CELL_HEIGHT = 1.7
_MAX_GRID = 7
_MAX_CELLS = 100
_MAX_TITLE = 70


class Sheet:
    """One data set: a row of panels, and below it a grid of the elements of a block."""

    def __init__(self, view: View, panels: Any = None, with_grid: bool = True) -> None:
        self._view = view
        self._known = SIGMA_PANELS if view.is_sigma else GREEN_PANELS
        self._chosen = None if panels is None else self._checked(panels)
        self._names = self._chosen or list(self._known)[: 3 if view.is_sigma else None]
        self._grid = view.size if with_grid and panels is None and 1 < view.size <= _MAX_GRID else 0
        width, height = _PANEL_INCHES
        self.inches = (width * len(self._names), height + _CELL_HEIGHT * self._grid)

    def _checked(self, panels: Any) -> list[str]:
        names = [panels] if isinstance(panels, str) or not np.iterable(panels) else list(panels)
        if not names or not all(isinstance(name, str) and name in self._known for name in names):
            raise InputError(f"panels is {panels!r}. Choose from: {', '.join(self._known)}.")
        return names

    def fill(self, figure: Any, name: str) -> None:
        """Lay out a whole figure or subfigure."""
        title = "   ".join(filter(None, [_as_text(name), self._summary()]))
        figure.suptitle(title, fontsize="medium", usetex=False)
        if self._grid:
            figure, below = figure.subfigures(2, height_ratios=[_PANEL_INCHES[1], _CELL_HEIGHT * self._grid])
            self._draw_grid(below.subplots(self._grid, self._grid, sharex=True), "curve")
        self._draw_row(figure.subplots(1, len(self._names), squeeze=False)[0], self._names)

    def draw_on(self, given: Any) -> Figure:
        """Use the caller's axes."""
        axes = np.array(given, dtype=object)
        if not axes.size or not all(isinstance(ax, Axes) for ax in axes.flat):
            raise InputError("ax must be matplotlib Axes, one or several, as pyplot.subplots returns them.")
        size = self._view.size
        names = self._chosen or (["curve"] if axes.size == 1 else self._names[: axes.size])
        if size > 1 and axes.shape == (size, size) and len(self._chosen or ()) < 2:
            self._draw_grid(axes, names[0] if self._chosen else "curve")
        elif axes.size == len(names):
            self._draw_row(axes.ravel(), names)
        else:
            grid = f", or ({size}, {size}) for the elements" if size > 1 else ""
            raise InputError(f"{axes.size} axes for {len(names)} panels. Give one a panel{grid}.")
        return axes.flat[0].figure.figure

    def _draw_row(self, axes: Any, names: list[str]) -> None:
        for ax, name in zip(axes, names, strict=True):
            self._known[name](ax, self._view)

    def _draw_grid(self, axes: Any, name: str) -> None:
        for (row, column), ax in np.ndenumerate(axes):
            self._known[name](ax, self._view.only((row, column)))
            ax.set_ylabel(f"{ax.get_ylabel()} [{row}, {column}]")
            if row < len(axes) - 1:
                ax.set_xlabel("")
            if (row, column) != (0, 1) and ax.get_legend():
                ax.get_legend().remove()

    def _summary(self) -> str:
        source, count = self._view.source, self._view.warnings
        facts = [f"beta = {source.beta:g}", f"{source.bins} bin{'s' * (source.bins > 1)}"]
        if self._view.element:
            facts.insert(0, f"element {list(self._view.element)}")
        if count:
            facts.append(f"{count} WARNING{'S' * (count > 1)} in the diagnostics")
        return ", ".join(facts)


def stacked(sets: Mapping[str, Any]) -> Figure:
    """All data sets in a figure that pyplot does not know of."""
    views = {}
    for name, item in sets.items():
        try:
            views[name] = View.of(item)
        except InputError as error:
            raise InputError(located(f"data set {name}", str(error))) from None
    cells = np.cumsum([view.size**2 * (view.size <= _MAX_GRID) for view in views.values()])
    sheets = [Sheet(v, with_grid=n <= _MAX_CELLS) for v, n in zip(views.values(), cells, strict=True)]
    widths, heights = zip(*(sheet.inches for sheet in sheets), strict=True)
    figure = Figure(figsize=(max(widths), sum(heights)), constrained_layout=True)
    parts = figure.subfigures(len(sheets), squeeze=False, height_ratios=heights)
    for name, sheet, part in zip(views, sheets, parts.flat, strict=True):
        sheet.fill(part, str(name))
    return figure


def _as_text(name: str) -> str:
    """A name from a file, which matplotlib must not read as a formula."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in name)
    if len(shown) > _MAX_TITLE:
        shown = "..." + shown[3 - _MAX_TITLE :]
    return shown.replace("$", r"\$")
