"""Legends outside the axes, where they hide nothing. Lengths are in pixels."""

from collections.abc import Sequence
from typing import Any

lazy from matplotlib.artist import Artist
lazy from matplotlib.axes import Axes
lazy from matplotlib.layout_engine import PlaceHolderLayoutEngine
lazy from matplotlib.transforms import Bbox, BboxBase, ScaledTranslation

_LEGEND_ID = "markovcredit-legend"
# More columns beside a plot would leave it too little width.
_MAX_COLUMNS = 3
# The share of its width or height that a plot keeps, however large its legend.
_LEAST_SHARE = 0.4


def legend_beside(ax: Axes, handles: Sequence[Artist]) -> None:
    """Put a legend to the right of the axes, in as many columns as their height needs."""
    room = _room(ax)
    for columns in range(1, min(len(handles), _MAX_COLUMNS) + 1):
        box = _legend(ax, handles, ncols=columns, loc="upper left", bbox_to_anchor=(1, 1))
        if box.y0 >= ax.bbox.y0:
            break
    _shrink(ax, right=box.x1 - room.x1)


def legend_below(ax: Axes, handles: Sequence[Artist]) -> None:
    """Put a legend under the label of the x axis, in two columns if they fit."""
    room = _room(ax)
    labels = ax.xaxis.get_tightbbox()
    drop_in_inches = (labels.y0 - ax.bbox.y0) / ax.figure.dpi if labels else 0
    under_labels = ax.transAxes + ScaledTranslation(0, drop_in_inches, ax.figure.dpi_scale_trans)

    for columns in (2, 1):
        box = _legend(
            ax,
            handles,
            ncols=columns,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=under_labels,
        )
        if box.width <= ax.bbox.width:
            break
    _shrink(ax, bottom=room.y0 - box.y0)


def _legend(ax: Axes, handles: Sequence[Artist], **place: Any) -> Bbox:
    """Draw a legend, and return its box in pixels."""
    legend = ax.legend(
        handles,
        [" "] * len(handles),
        frameon=False,
        fontsize="small",
        labelspacing=0.3,
        columnspacing=1,
        **place,
    )
    # Written afterwards, since matplotlib would skip a name that begins with an underscore.
    for text, handle in zip(legend.get_texts(), handles):
        text.set_text(str(handle.get_label()))
    legend.set_gid(_LEGEND_ID)
    return legend.get_window_extent()


def _room(ax: Axes) -> BboxBase:
    """The box of the axes, with what they gave up for the legend of an earlier call."""
    legend = ax.get_legend()
    if legend is None or legend.get_gid() != _LEGEND_ID:
        return ax.bbox.frozen()
    return ax.bbox.union([ax.bbox, legend.get_window_extent()])


def _shrink(ax: Axes, right: float = 0, bottom: float = 0) -> None:
    """Give up pixels to a legend, as to a colour bar, unless a layout engine makes the room."""
    # A call of `tight_layout` leaves a placeholder, which lays out nothing.
    engine = ax.figure.figure.get_layout_engine()
    if engine is not None and not isinstance(engine, PlaceHolderLayoutEngine):
        return

    width_kept = max(1 - max(right, 0) / ax.bbox.width, _LEAST_SHARE)
    height_kept = max(1 - max(bottom, 0) / ax.bbox.height, _LEAST_SHARE)
    position = ax.get_position()
    was_in_layout = ax.get_in_layout()
    ax.set_position(position.shrunk(width_kept, height_kept).anchored("NW", position))
    ax.set_in_layout(was_in_layout)  # so that a later `tight_layout` still counts these axes
