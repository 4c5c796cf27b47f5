"""Where the nodes, edges and labels of a picture go. Lengths are in points, and y points up.

Layers are rows. An edge within a row is an arc, above it going right and below it going left. An
edge between rows is straight unless a node is in the way.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from markovcredit._lib.typing import Array

Edge = tuple[Hashable, Hashable]
Rows = Sequence[Sequence[Hashable]]
ByNode = dict[Hashable, Array]
ByEdge = dict[Edge, Array]

_ALONG = np.linspace(0, 1, 121)[:, None]
_NODE_GAP, _ROW_GAP, _ARC_RISE, _MARGIN = 52.0, 66.0, 24.0, 2.5


@dataclass(frozen=True)
class Layout:
    """Node centres, the points along each edge, and label centres."""

    nodes: ByNode
    curves: ByEdge
    labels: ByEdge


def lay_out(rows: Rows, node_size: Array, label_sizes: ByEdge) -> Layout:
    """Lay out rows of equal nodes, and the edges that `label_sizes` lists."""
    nodes = _place_nodes(rows, node_size, label_sizes)
    curves = {edge: _curve(edge, nodes, rows, node_size) for edge in label_sizes}
    return Layout(nodes, curves, _place_labels(curves, label_sizes, nodes, node_size))


def _span(edge: Edge, rows: Rows) -> int | None:
    """How many places to the right an edge goes, if it stays in one row."""
    for row in rows:
        if edge[0] in row and edge[1] in row:
            return row.index(edge[1]) - row.index(edge[0])
    return None


def _place_nodes(rows: Rows, node_size: Array, label_sizes: ByEdge) -> ByNode:
    widest = max((size[0] for size in label_sizes.values()), default=0.0)
    step = max(node_size[0] + _NODE_GAP, 1.5 * widest + _NODE_GAP)
    nodes, y = {}, 0.0
    for row in rows:
        leaving = [_span(edge, rows) for edge in label_sizes if edge[0] in row]
        spans = [0, *(span for span in leaving if span is not None)]
        y -= _ARC_RISE * max(spans)
        for place, node in enumerate(row):
            nodes[node] = np.array([(place - (len(row) - 1) / 2) * step, y])
        crowd = leaving.count(None) * (widest + _NODE_GAP / 2) / (step * max(map(len, rows)))
        y -= node_size[1] - _ARC_RISE * min(spans) + _ROW_GAP * max(1.0, crowd)
    return nodes


def _inside(points: Array, centres: Array, sizes: Array) -> Array:
    """For each centre, which of the points lie in the box around it."""
    return (np.abs(points[None] - centres[:, None]) < sizes / 2).all(axis=2)


def _curve(edge: Edge, nodes: ByNode, rows: Rows, size: Array) -> Array:
    begin, end = nodes[edge[0]], nodes[edge[1]]
    span, u = _span(edge, rows), _ALONG
    others = np.array([at for node, at in nodes.items() if node not in edge]).reshape(-1, 2)
    if span == 0:
        angle = np.pi * (2 * u - 1)
        curve = begin + np.hstack([size[0] / 2 + 12 * np.cos(angle) + 4, -9 * np.sin(angle)])
    elif span is not None:
        rise = np.sign(span) * (size[1] / 2 + _ARC_RISE * (abs(span) - 0.3))
        # Longer arcs leave and arrive more steeply, which keeps labels and arrowheads apart.
        eased = u + (1 - 1 / abs(span)) * (3 * u**2 - 2 * u**3 - u)
        curve = (1 - eased) * begin + eased * end + np.array([0, rise]) * 4 * u * (1 - u)
    else:
        side = 1 if begin[0] + end[0] >= 0 else -1
        for bend in side * size[0] / 4 * np.outer(np.arange(40), [1, -1]).ravel():
            curve = (1 - u) * begin + u * end + np.array([bend, 0]) * 4 * u * (1 - u)
            if not _inside(curve, others, size + 6 * _MARGIN).any():
                break
    return curve[~_inside(curve, np.array([begin, end]), size + _MARGIN).any(axis=0)]


def _place_labels(curves: ByEdge, sizes: ByEdge, nodes: ByNode, node_size: Array) -> ByEdge:
    """Put each label on its edge, where it hides no label, no node and the fewest other edges."""
    centres = np.array(list(nodes.values()))
    costs = {}
    for edge, curve in curves.items():
        box = sizes[edge] + 2 * _MARGIN
        costs[edge] = 2 * np.abs(np.linspace(-0.45, 0.55, len(curve)))
        costs[edge] += 100 * _inside(curve, centres, node_size + box + 8).sum(axis=0)
        for other, points in curves.items():
            low, high = points.min(axis=0) - box, points.max(axis=0) + box
            if other != edge and ((high > curve.min(axis=0)) & (low < curve.max(axis=0))).all():
                costs[edge] += _inside(points, curve, box).any(axis=1)
    placed: ByEdge = {}
    for _ in range(3):
        for edge, curve in curves.items():
            cost = costs[edge].copy()
            for other, centre in placed.items():
                if other != edge:
                    box = sizes[edge] + sizes[other] + 2 * _MARGIN
                    cost += 30 * _inside(curve, centre[None], box)[0]
            placed[edge] = curve[cost.argmin()]
    return placed
