"""Where the labels of a picture's arrows go. Each takes the cheapest of some spots on its arrow."""

from collections.abc import Hashable

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.graph.geometry import (
    LABEL_CLEARANCE,
    MARGIN,
    ByEdge,
    Edge,
    Layout,
    inside,
    length,
    perpendicular,
    stacked,
)

# How far along its arrow a label may be: anywhere but the very ends.
_SPOTS = np.linspace(0.06, 0.94, 33)
# The best spot is just short of the middle, which settles ties away from the arrow's head.
_BEST_SPOT = 0.49
# On an arrow to a bar, the best spot leaves this many points between the label and the tip.
_BAR_DISTANCE = 11
# An arrow is short if a label on it would leave fewer points than this to be seen.
_LEAST_VISIBLE = 26
# Each round lets a label make way for those that were placed after it.
_ROUNDS = 3

# What a spot costs, from the worst fault to the mildest.
_ON_A_BOX = 100.0
_ON_A_LABEL = 60
_ON_A_SHORT_ARROW = 12
_ON_A_HEAD = 6
_BESIDE_ITS_ARROW = 4
_OFF_CENTRE = 3  # for each arrow's length from the best spot
_ON_ANOTHER_ARROW = 2  # for each point of that arrow's width


def place_labels(
    layout: Layout, sizes: ByEdge, widths: dict[Edge, float], bar: Hashable | None
) -> ByEdge:
    """Put each label on or beside its arrow, where it hides no label or box, and the least ink."""
    spots = {}
    costs = {}
    for edge, curve in layout.curves.items():
        if sizes[edge].any():
            box = sizes[edge] + 2 * MARGIN
            spots[edge], own_costs = _candidates(curve, box, widths[edge], to_bar=edge[1] == bar)
            costs[edge] = own_costs + _hiding_costs(layout, edge, spots[edge], box, widths)

    placed: ByEdge = {}
    for _ in range(_ROUNDS):
        for edge in spots:
            others = [other for other in placed if other != edge]
            centres = stacked(placed[other] for other in others)
            reach = stacked(sizes[other] for other in others) + sizes[edge] + 3 * MARGIN
            n_clashes = inside(spots[edge], centres, reach).sum(axis=0)
            placed[edge] = spots[edge][(costs[edge] + _ON_A_LABEL * n_clashes).argmin()]
    return placed


def _candidates(curve: Array, box: Array, width: float, *, to_bar: bool) -> tuple[Array, Array]:
    """Spots on an arrow and to each side of it, and what they cost if nothing is in the way."""
    indices = (_SPOTS * (len(curve) - 1)).astype(int)
    on_arrow = curve[indices]
    tangents = np.gradient(curve, axis=0)[indices]
    tangents /= length(tangents)[:, None]
    normals = perpendicular(tangents)
    aside = normals * (np.abs(normals) @ (box + width) / 2)[:, None]

    covered_length = np.abs(tangents[len(indices) // 2]) @ box
    if to_bar:  # In line along the bar, like a row of a table
        cost = np.abs(length(on_arrow - curve[-1]) - covered_length / 2 - _BAR_DISTANCE)
    else:
        cost = _OFF_CENTRE * np.abs(_SPOTS - _BEST_SPOT)

    is_short = length(np.diff(curve, axis=0)).sum() < covered_length + _LEAST_VISIBLE
    cost_on = cost + _ON_A_SHORT_ARROW if is_short else cost
    cost_beside = cost + _BESIDE_ITS_ARROW
    spots = np.vstack([on_arrow, on_arrow + aside, on_arrow - aside])
    return spots, np.concatenate([cost_on, cost_beside, cost_beside])


def _hiding_costs(
    layout: Layout, edge: Edge, spots: Array, box: Array, widths: dict[Edge, float]
) -> Array:
    """For each spot, the cost of what a label of the size `box` would hide there."""
    centres = stacked(layout.centres.values())
    sizes = stacked(layout.sizes[key] for key in layout.centres)
    overlaps = inside(spots, centres, sizes + box - MARGIN)

    # A frame holds the labels of its own arrows, so there only its border counts.
    holds_arrow = inside(layout.curves[edge], centres, sizes).all(axis=1, keepdims=True)
    holds_label = holds_arrow & inside(spots, centres, sizes - box)
    costs = _ON_A_BOX * (overlaps & ~holds_label).sum(axis=0)

    heads = stacked(curve[-1] for curve in layout.curves.values())
    costs += _ON_A_HEAD * inside(heads, spots, box + LABEL_CLEARANCE).sum(axis=1)

    # To save time, test only the points of other arrows that are near, and every second one.
    low = spots.min(axis=0) - box
    high = spots.max(axis=0) + box
    for other, curve in layout.curves.items():
        near = curve[((curve > low) & (curve < high)).all(axis=1)]
        if other != edge and len(near):
            hides_it = inside(near[::2], spots, box).any(axis=1)
            costs[hides_it] += _ON_ANOTHER_ARROW * widths[other]
    return np.asarray(costs)
