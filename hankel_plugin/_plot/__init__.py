"""Pictures of results and self-energies. numpy and matplotlib are loaded only when one is drawn."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import InputError, located, warn
from .._writers import _as_names, _as_path
from .._writers.atomic import StrPath, check_targets, write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._dmft.record import SelfEnergy
    from .._result import Result

__all__ = ["check_picture", "plot", "save_picture"]

_EXTENSIONS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")
_MAX_SETS = 12
_NO_MATPLOTLIB = "Pictures need matplotlib (the extra `plot`). Install it with: pip install matplotlib"


def plot(
    result: Result | SelfEnergy,
    *,
    ax: Any = None,
    panels: str | Sequence[str] | None = None,
    element: tuple[int, int] | None = None,
) -> Figure:
    """Draw raw and denoised data with bands of one standard error, and return the figure.

    Args:
        result: What `denoise` or `self_energy` returned.
        ax: One matplotlib Axes, or one a panel, or (d, d) of them for the elements of a block. None makes a
            new pyplot figure.
        panels: For G(tau): "curve", "log" (for gaps), "residual" (in units of the raw error) and "error".
            For a self-energy: "real", "imag", "error", or "curve" for both parts. None takes them in that
            order, as many as there are axes; a single Axes gets "curve".
        element: (i, j), to draw that element of a block alone. Otherwise a panel shows the diagonal.

    Raises:
        ImportError: If matplotlib is not installed.
    """
    if not _has_matplotlib():
        raise ImportError(_NO_MATPLOTLIB)
    from .layout import Sheet
    from .series import View

    view = View.of(result)
    sheet = Sheet(view if element is None else view.only(element), panels)
    if ax is not None:
        return sheet.draw_on(ax)
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=sheet.inches, constrained_layout=True)
    sheet.fill(figure, "")
    return figure


def check_picture(path: StrPath, inputs: Iterable[StrPath] = (), force: bool = False) -> None:
    """Refuse a picture before any work is done for it."""
    target = _as_path(path)
    if not _has_matplotlib():
        raise InputError(_NO_MATPLOTLIB)
    check_targets([target], _as_names(inputs), force)
    if target.suffix.lower() not in _EXTENSIONS:
        raise InputError(located(str(target), f"the name of a picture must end in {', '.join(_EXTENSIONS)}."))


def save_picture(
    path: StrPath,
    sets: Mapping[str, Result | SelfEnergy],
    *,
    inputs: Iterable[StrPath] = (),
    force: bool = False,
) -> Path:
    """Draw the data sets one below the other into a file, whole or not at all. No display is needed."""
    check_picture(path, inputs, force)
    target = _as_path(path)
    if not sets:
        raise InputError(located(str(target), "there is nothing to draw. Give at least one data set."))
    if len(sets) > _MAX_SETS:
        warn(
            f"The picture shows the first {_MAX_SETS} of {len(sets)} data sets. Choose others with --select."
        )
    from .layout import stacked

    content = BytesIO()
    figure = stacked(dict(list(sets.items())[:_MAX_SETS]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format=target.suffix[1:].lower(), dpi=110)
    write_files({target: lambda stream: stream.write(content.getvalue())}, force)
    return target


def _has_matplotlib() -> bool:
    return find_spec("matplotlib") is not None
