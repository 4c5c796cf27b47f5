"""Text, boxes and arrows on a matplotlib figure. Importing this module loads matplotlib."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.text import Text

from markovcredit._lib.typing import Array
from markovcredit.graph.diagram import GREY, INK, Box, Stroke
from markovcredit.graph.geometry import length, perpendicular

POINTS_PER_INCH = 72
# A group has a second border, this far inside the first.
GROUP_INSET = 2

# What is drawn over what, from the bottom up.
_FRAME_LAYER = 0
_ARROW_LAYER = 1
_BOX_LAYER = 2
_TEXT_LAYER = 3

_BORDER_WIDTH = 0.7
_CORNER_RADIUS = 3
# How far the two points of a shock's hexagon stand out.
_HEXAGON_POINT = 7
# The white space around a picture, so that no border is cut.
_PICTURE_MARGIN = 3
_DASHES = {"solid": "-", "dashed": (0, (4, 2)), "dotted": (0, (1, 1.6))}

# An arrow's head has this length, and grows with its stroke's width.
_HEAD_LENGTH = 3.5
_HEAD_GROWTH = 1.7
# Half the head's width, as a share of its length.
_HEAD_FLARE = 0.42
# The shaft ends this far back from the tip, inside the head, so that no gap shows.
_SHAFT_END = 0.9
# So many points are smooth enough, and keep an SVG small.
_SHAFT_POINTS = 50
# A shaft whose second differences add up to less than this is straight but for rounding.
_STRAIGHT = 1e-6


class Canvas:
    """A figure on which one unit is one point."""

    def __init__(self) -> None:
        self.figure = Figure(dpi=POINTS_PER_INCH, facecolor="white")
        self._renderer = FigureCanvasAgg(self.figure).get_renderer()
        self._axes = self.figure.add_axes((0, 0, 1, 1))
        self._axes.set_axis_off()

    def text(
        self, lines: list[str], size: float, colour: str = INK, *, is_math: bool = False
    ) -> Text | None:
        """Centred text at the origin, to be measured and then moved; or None if it is blank."""
        if not any(lines):
            return None
        return self._axes.text(
            0,
            0,
            "\n".join(lines),
            fontsize=size,
            color=colour,
            ha="center",
            va="center",
            zorder=_TEXT_LAYER,
            parse_math=is_math,
        )

    def size_of(self, text: Text | None) -> Array:
        """The width and height of some text."""
        if text is None:
            return np.zeros(2)
        return np.array(text.get_window_extent(self._renderer).size)

    def frame(self, centre: Array, size: Array) -> None:
        """Draw a frame's border."""
        look = {"fc": "none", "ec": GREY, "lw": _BORDER_WIDTH, "zorder": _FRAME_LAYER}
        self._rounded(centre - size / 2, size, _CORNER_RADIUS, look)

    def box(self, box: Box, centre: Array, size: Array) -> None:
        """Draw a box's shape, without its text."""
        look: dict[str, Any] = {"fc": box.fill, "ec": INK, "lw": _BORDER_WIDTH}
        look["zorder"] = _BOX_LAYER
        if box.shape == "shock":
            x, y = size / 2
            half = np.array([(_HEXAGON_POINT - x, y), (x - _HEXAGON_POINT, y), (x, 0)])
            self._axes.add_patch(Polygon(centre + np.vstack([half, -half]), **look))
            return

        corner = centre - size / 2
        radius = min(size) / 2 if box.shape == "factor" else _CORNER_RADIUS
        self._rounded(corner, size, radius, look)
        if box.shape == "group":
            self._rounded(corner + GROUP_INSET, size - 2 * GROUP_INSET, radius, look)

    def _rounded(self, corner: Array, size: Array, radius: float, look: dict[str, Any]) -> None:
        width, height = size
        style = f"round,pad=0,rounding_size={radius}"
        self._axes.add_patch(FancyBboxPatch(tuple(corner), width, height, boxstyle=style, **look))

    def line(self, points: Array, stroke: Stroke) -> None:
        """Draw a line through the points."""
        patch = PathPatch(
            Path(points),
            fill=False,
            zorder=_ARROW_LAYER,
            ec=stroke.colour,
            lw=stroke.width,
            ls=_DASHES[stroke.dash],
        )
        self._axes.add_artist(patch)

    def arrow(self, curve: Array, stroke: Stroke) -> None:
        """Draw a curve with a head at its end."""
        tip = curve[-1]
        head_length = _HEAD_LENGTH + _HEAD_GROWTH * stroke.width
        outside_head = np.flatnonzero(length(curve - tip) >= head_length)
        shaft = curve[: max(outside_head, default=0) + 1]

        # From the tip to the middle of the head's base, and from there to a corner.
        back = (shaft[-1] - tip) * head_length / length(shaft[-1] - tip)
        across = _HEAD_FLARE * perpendicular(back)

        is_bent = np.abs(np.diff(shaft, 2, axis=0)).sum() > _STRAIGHT
        points = shaft[:: 1 + len(shaft) // _SHAFT_POINTS] if is_bent else shaft[0]
        self.line(np.vstack([points, tip + _SHAFT_END * back]), stroke)

        head = [tip, tip + back + across, tip + back - across]
        self._axes.add_artist(Polygon(head, fc=stroke.colour, lw=0, zorder=_ARROW_LAYER))

    def crop(self, low: Array, high: Array) -> None:
        """Fit the figure to what lies between two corners."""
        left, bottom = low - _PICTURE_MARGIN
        right, top = high + _PICTURE_MARGIN
        self._axes.set(xlim=(left, right), ylim=(bottom, top))
        self.figure.set_size_inches(*(high - low + 2 * _PICTURE_MARGIN) / POINTS_PER_INCH)
