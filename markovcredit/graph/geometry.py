"""The boxes and curves of a picture. Lengths are in points, and y points up.

A point or a size is an array (x, y), and a curve is an array of shape (points, 2).
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from markovcredit._lib.typing import Array

type Edge = tuple[Hashable, Hashable]
type ByNode = dict[Hashable, Array]
type ByEdge = dict[Edge, Array]

# How far along a curve each of its points is. They are close, since clipping only drops points.
ALONG = np.linspace(0, 1, 161)[:, None]
# The white space that keeps one thing from touching another.
MARGIN = 2.0
# The room that a label takes across its arrow, beyond its own size.
LABEL_CLEARANCE = 8

# A curve that spreads less than this in x or in y runs along an axis.
_STRAIGHT = 1.0
# An arrow avoids a box by bending in steps of this size. If none will do, it goes through.
_BEND_STEP = 12.0
_N_BENDS = 30
# It keeps well clear, so that it does not seem to end at that box.
_BOX_CLEARANCE = 5 * MARGIN


@dataclass(frozen=True)
class Layout:
    """The centres and sizes of boxes and frames, and the points along each arrow."""

    centres: ByNode
    sizes: ByNode
    curves: ByEdge

    def bounds(self, label_sizes: ByEdge | None = None) -> tuple[Array, Array]:
        """The lower left and upper right corners, with room for a label halfway along each edge."""
        boxes = [(centre, self.sizes[key]) for key, centre in self.centres.items()]
        for edge, size in (label_sizes or {}).items():
            curve = self.curves[edge]
            boxes.append((curve[len(curve) // 2], self._label_room(edge, size)))

        corners = [centre + side * size / 2 for centre, size in boxes for side in (-1, 1)]
        points = np.vstack([*corners, *self.curves.values()])
        return points.min(axis=0), points.max(axis=0)

    def extent(self) -> Array:
        """The width and height of it all."""
        low, high = self.bounds()
        return high - low

    def _label_room(self, edge: Edge, size: Array) -> Array:
        """Where two straight arrows run side by side, their labels go outside them."""
        curve = self.curves[edge]
        is_two_way = edge[::-1] in self.curves
        if not is_two_way or np.ptp(curve, axis=0).min() >= _STRAIGHT:
            return size
        is_across = np.abs(curve[-1] - curve[0]) < _STRAIGHT
        return size + np.where(is_across, size + LABEL_CLEARANCE, 0)


def stacked(points: Iterable[Array]) -> Array:
    """Points or sizes as an array of shape (n, 2), even if there are none."""
    return np.array(list(points)).reshape(-1, 2)


def perpendicular(vectors: Array) -> Array:
    """Each vector, turned a quarter to the left."""
    return vectors[..., ::-1] * [-1, 1]


def length(vectors: Array) -> Array:
    """The length of each vector."""
    return np.hypot(*vectors.T)


def inside(points: Array, centres: Array, sizes: Array) -> Array:
    """Whether each point lies in the box around each centre, by centre and point."""
    reach = sizes.reshape(-1, 2) / 2
    within_x = np.abs(points[:, 0] - centres[:, 0, None]) < reach[:, 0, None]
    within_y = np.abs(points[:, 1] - centres[:, 1, None]) < reach[:, 1, None]
    return np.asarray(within_x & within_y)


def curve_around(
    edge: Edge, obstacles: list[Hashable], centres: ByNode, sizes: ByNode, *, two_way: bool
) -> Array:
    """The straightest curve that misses the obstacles, and the arrow that comes back."""
    tail, head = edge
    begin = centres[tail]
    end = centres[head]
    normal = perpendicular(end - begin) / length(end - begin)
    if two_way:
        # Each of the two arrows bends to its own left.
        bends = _BEND_STEP * np.arange(1, _N_BENDS)
    else:
        # Try both sides in turn, starting with the one that faces away from the origin.
        bends = _BEND_STEP * np.outer(np.arange(_N_BENDS), [1, -1]).ravel()
        if normal @ (begin + end) < 0:
            normal = -normal

    straight = (1 - ALONG) * begin + ALONG * end
    parabola = normal * 4 * ALONG * (1 - ALONG)
    obstacle_centres = stacked(centres[key] for key in obstacles)
    obstacle_sizes = stacked(sizes[key] for key in obstacles) + _BOX_CLEARANCE
    for bend in bends:
        curve = straight + bend * parabola
        if not inside(curve, obstacle_centres, obstacle_sizes).any():
            return curve
    return straight + bends[0] * parabola


def clipped(curve: Array, edge: Edge, centres: ByNode, sizes: ByNode) -> Array:
    """The part of a curve that is outside the boxes at its ends."""
    end_centres = stacked(centres[end] for end in edge)
    end_sizes = stacked(sizes[end] for end in edge) + MARGIN
    return curve[~inside(curve, end_centres, end_sizes).any(axis=0)]
