"""What the plots share: their axes and labels. No global setting is changed."""

from typing import Any, Literal

lazy import matplotlib
lazy from matplotlib import pyplot
lazy from matplotlib.axes import Axes

from markovcredit._lib.display import cell_text
from markovcredit._lib.style import GRID
from markovcredit._lib.validation import require_extra
from markovcredit.errors import InputError

# As in paper.mplstyle.
_FIGURE_SETTINGS: dict[Any, object] = {"figure.figsize": (6, 3.7), "figure.dpi": 150}


def require_axes(ax: object) -> None:
    """Raise unless matplotlib is installed, and `ax` is one of its axes or None."""
    require_extra("matplotlib", "plot", "plotting")
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")


def axes_or_new(ax: Axes | None) -> Axes:
    """The axes given, or a new figure's, of the style's size unless the user has set another."""
    if ax is not None:
        return ax

    # No `style.context` here: leaving it would undo the settings of a backend that starts inside.
    options: dict[str, Any] = {
        setting.removeprefix("figure."): value
        for setting, value in _FIGURE_SETTINGS.items()
        if matplotlib.rcParams[setting] == matplotlib.rcParamsDefault[setting]
    }
    _, new_axes = pyplot.subplots(layout="constrained", **options)
    return new_axes


def percent(value: float, _position: float | None = None) -> str:
    """A fraction in percent. It also serves as a tick formatter, which is given a position."""
    return f"{100 * value:.6g}%"


def label(name: object) -> str:
    """A name or a state as text, in which matplotlib will not read dollar signs as mathematics."""
    parts = name if isinstance(name, tuple) else [name]
    return ", ".join(map(cell_text, parts)).replace("$", r"\$")


def apply_style(ax: Axes, grid: Literal["x", "y"] = "y") -> None:
    """Give the axes the look of ``paper.mplstyle``."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(False)
    ax.grid(True, axis=grid, color=GRID)
    ax.set_axisbelow(True)
