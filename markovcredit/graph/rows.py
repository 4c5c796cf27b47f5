"""Boxes laid out in rows, from the top down, with the arrows among them. Lengths are in points.

Within a row, an arrow to a neighbour is straight, and others are arcs: above going right, and below
going left. An arrow between rows is straight unless a box is in the way.
"""

from collections.abc import Hashable, Sequence
from itertools import pairwise

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.graph.geometry import (
    ALONG,
    LABEL_CLEARANCE,
    ByEdge,
    ByNode,
    Edge,
    Layout,
    clipped,
    curve_around,
)

type Rows = Sequence[Sequence[Hashable]]

# The least space between two boxes, which leaves room for an arrow with its head.
_BOX_GAP = 22.0
# The least space between two rows for slanting arrows, beside the height of their labels.
_ROW_GAP = 46.0
# What shows of an arrow between neighbours, on the two sides of its label together.
_VISIBLE_ARROW = 14
# The space between the labels that stand side by side along a bar.
_BAR_LABEL_GAP = 6
# Elsewhere several arrows leave a box, so boxes stand this many label widths apart.
_LABEL_WIDTHS_APART = 1.6
# Arrows that cross get in one another's way, so the tiers of labels grow faster than their number.
_CROWDING_EXPONENT = 1.3
# Over this many arrows fan out, and need length before their labels clear one another.
_FAN_ARROWS = 3
_FAN_LABEL_WIDTHS = 0.8

# A loop is a narrow ellipse, whose centre is a little above its box.
_LOOP_HALF_WIDTH = 7
_LOOP_HALF_HEIGHT = 12
_LOOP_LIFT = 4
# Each of two opposite arrows is off centre by a fifth of the box's height, up to this height.
_TWO_WAY_PARTS = 5
_TWO_WAY_HEIGHT = 26

# An arc meets a box this far from its middle, as a share of its width. The second part is divided
# by the boxes that it skips, so that arcs which share a box do not cross.
_PORT_LEAST = 0.08
_PORT_SPREAD = 0.3
# Arcs rise in tiers that hold a label of at least this height, with some space and slack.
_LEAST_LABEL_HEIGHT = 14.0
_TIER_GAP = 9
_TIER_SLACK = 1.1
# Longer arcs rise less than in proportion, and the more so in a long row, to keep a picture low.
_RISE_EXPONENT = 0.9
_FLATTENING_BOXES = 60


def in_rows(rows: Rows, sizes: ByNode, label_sizes: ByEdge, bar: Hashable | None) -> Layout:
    """Lay out the rows. There is an arrow for each of `label_sizes`."""
    sizes = {key: sizes[key] for row in rows for key in row}
    depth = {key: i for i, row in enumerate(rows) for key in row}
    depths = {(tail, head): (depth[tail], depth[head]) for tail, head in label_sizes}
    crossing = [edge for edge, (first, second) in depths.items() if first != second]

    centres: ByNode = {}
    curves: ByEdge = {}
    top = 0.0
    for i, row in enumerate(rows):
        if row == [bar]:
            width_above, _ = Layout(centres, sizes, {}).extent()
            sizes[bar] = np.array([width_above, sizes[bar][1]])

        own_labels = {edge: size for edge, size in label_sizes.items() if depths[edge] == (i, i)}
        touching = [edge for edge in crossing if i in depths[edge]]
        widest = max((label_sizes[edge][0] for edge in touching), default=0.0)
        layout = _row(row, sizes, own_labels, _least_spacing(widest, bar))

        low, high = layout.bounds(own_labels)
        shift = np.array([0, top - high[1]])
        centres |= {key: centre + shift for key, centre in layout.centres.items()}
        curves |= {edge: curve + shift for edge, curve in layout.curves.items()}

        labels_below = [label_sizes[edge] for edge in touching if max(depths[edge]) > i]
        n_boxes = max(map(len, rows[i : i + 2]))
        top -= high[1] - low[1] + _gap_below(labels_below, n_boxes, bar)

    for tail, head in crossing:
        if head == bar:
            drop = centres[head][1] - centres[tail][1]
            curves[tail, head] = centres[tail] + ALONG * [0, drop]
        else:
            others = [key for key in centres if key not in (tail, head)]
            two_way = (head, tail) in label_sizes
            curves[tail, head] = curve_around((tail, head), others, centres, sizes, two_way=two_way)

    curves = {edge: clipped(curve, edge, centres, sizes) for edge, curve in curves.items()}
    return Layout(centres, sizes, curves)


def _least_spacing(widest_label: float, bar: Hashable | None) -> float:
    """The distance between centres in a row that the labels to and from other rows need."""
    if bar is not None:
        return widest_label + _BAR_LABEL_GAP
    if not widest_label:
        return 0.0
    return _LABEL_WIDTHS_APART * widest_label + 2 * _BOX_GAP


def _gap_below(label_sizes: list[Array], n_boxes: int, bar: Hashable | None) -> float:
    """The space under a row, given the labels of the arrows between it and later rows."""
    if not label_sizes:
        return _BOX_GAP / 2

    widest, tallest = np.max(label_sizes, axis=0)
    tier = tallest + LABEL_CLEARANCE
    if bar is not None:
        return tier + _BOX_GAP

    n_tiers = max(1.0, len(label_sizes) / n_boxes) ** _CROWDING_EXPONENT
    for_arrows = _ROW_GAP
    if len(label_sizes) > _FAN_ARROWS:
        for_arrows = max(_ROW_GAP, _FAN_LABEL_WIDTHS * widest)
    return n_tiers * tier + for_arrows


def _row(row: Sequence[Hashable], sizes: ByNode, label_sizes: ByEdge, spacing: float) -> Layout:
    """One row about the origin, with its own arrows. Its centres are at least `spacing` apart."""
    place = {key: i for i, key in enumerate(row)}
    spans = {(tail, head): place[head] - place[tail] for tail, head in label_sizes}
    between = [size[0] for edge, size in label_sizes.items() if abs(spans[edge]) <= 1]
    gap = max(_BOX_GAP, max(between, default=0.0) + _VISIBLE_ARROW)
    centres = _centres(row, sizes, gap, spacing)

    row_height = max(sizes[key][1] for key in row)
    tier = max([_LEAST_LABEL_HEIGHT, *(size[1] for size in label_sizes.values())]) + _TIER_GAP
    exponent = _RISE_EXPONENT - len(row) / _FLATTENING_BOXES

    curves = {}
    for edge, span in spans.items():
        tail, head = edge
        if span == 0:
            curves[edge] = centres[tail] + _loop(sizes[tail])
        elif abs(span) == 1:
            curves[edge] = centres[tail] + ALONG * (centres[head] - centres[tail])
            if (head, tail) in spans:
                box_height = min(sizes[tail][1], sizes[head][1], _TWO_WAY_HEIGHT)
                curves[edge] += [0, span * box_height / _TWO_WAY_PARTS]
        else:
            rise = _TIER_SLACK * tier * (abs(span) - 1) ** exponent
            curves[edge] = _arc(edge, span, centres, sizes, row_height, rise)
    return Layout(centres, sizes, curves)


def _centres(row: Sequence[Hashable], sizes: ByNode, gap: float, spacing: float) -> ByNode:
    xs = [0.0]
    for left, right in pairwise(row):
        touching = (sizes[left][0] + sizes[right][0]) / 2
        xs.append(xs[-1] + max(touching + gap, spacing))

    # Halfway between the row's two outer edges.
    middle = (xs[-1] + (sizes[row[-1]][0] - sizes[row[0]][0]) / 2) / 2
    return {key: np.array([x - middle, 0.0]) for key, x in zip(row, xs)}


def _loop(box_size: Array) -> Array:
    """An arrow from a box at the origin to itself."""
    angle = 2 * np.pi * ALONG
    x = -_LOOP_HALF_WIDTH * np.sin(angle)
    y = box_size[1] / 2 + _LOOP_LIFT - _LOOP_HALF_HEIGHT * np.cos(angle)
    return np.hstack([x, y])


def _arc(
    edge: Edge, span: int, centres: ByNode, sizes: ByNode, row_height: float, rise: float
) -> Array:
    """Half an ellipse to the box `span` places to the right, which clears the row by `rise`."""
    tail, head = edge
    tail_width, tail_height = sizes[tail]
    head_width, head_height = sizes[head]
    side = np.sign(span)
    angle = np.pi * ALONG

    port = side * (_PORT_LEAST + _PORT_SPREAD / (abs(span) - 1))
    begin = centres[tail][0] + port * tail_width
    end = centres[head][0] - port * head_width
    x = begin + (end - begin) * (1 - np.cos(angle)) / 2

    baseline = (tail_height + ALONG * (head_height - tail_height)) / 2
    height = row_height / 2 - baseline.min() + rise
    y = side * (baseline + height * np.sin(angle))
    return np.hstack([x, y])
