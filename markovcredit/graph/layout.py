"""Where the boxes, frames and arrows of a picture go. Lengths are in points, and y points up.

Layers are rows; or columns, if rows would be too wide for a page. A frame is laid out first, and
then placed like a box.
"""

from collections.abc import Hashable
from itertools import batched
from typing import NamedTuple

import networkx as nx
import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.graph.diagram import Diagram
from markovcredit.graph.geometry import ByEdge, ByNode, Edge, Layout, clipped, curve_around
from markovcredit.graph.layers import layers
from markovcredit.graph.rows import Rows, in_rows

# The space between a frame's border and what it holds.
_FRAME_PADDING = 12.0
# About nine inches. A wider picture would be shrunk too far to fit a page.
_PAGE_WIDTH = 640.0
# A grid is about square, but a few boxes read best side by side.
_LEAST_GRID_WIDTH = 3


class _FrameContent(NamedTuple):
    """What a frame holds, laid out on its own."""

    layout: Layout
    offset: Array
    """What to add to its coordinates, for a frame whose centre is the origin."""
    frame_size: Array


def lay_out(diagram: Diagram, sizes: ByNode, label_sizes: ByEdge) -> Layout:
    """Lay out a diagram, given the sizes of its boxes, its frames' notes and its arrows' labels."""
    return _nested(diagram.outermost(), diagram, sizes, label_sizes)


def _nested(
    members: list[Hashable], diagram: Diagram, sizes: ByNode, label_sizes: ByEdge
) -> Layout:
    """Lay out some boxes and frames, with all that the frames hold."""
    contents = {
        key: _frame_content(key, diagram, sizes, label_sizes)
        for key in members
        if key in diagram.frames
    }
    sizes = sizes | {key: content.frame_size for key, content in contents.items()}

    # For each box or frame, however deep: the member that it is, or that it is in.
    holder = {key: key for key in members}
    for key, content in contents.items():
        holder |= dict.fromkeys(content.layout.centres, key)
    edges = [(tail, head) for tail, head in label_sizes if tail in holder and head in holder]

    # Each arrow between members needs room for the largest label that it stands for.
    outer_labels: ByEdge = {}
    for tail, head in edges:
        outer = (holder[tail], holder[head])
        is_inside_a_frame = holder[tail] == holder[head] and holder[tail] in contents
        if not is_inside_a_frame:
            outer_labels[outer] = np.maximum(label_sizes[tail, head], outer_labels.get(outer, 0))

    is_grid = not outer_labels and not contents
    if is_grid:
        sizes |= dict.fromkeys(members, np.max([sizes[key] for key in members], axis=0))
    rows = diagram.rows or _downstream(members, list(outer_labels))
    return _filled(_fitted(rows, sizes, outer_labels, diagram.bar), contents, edges)


def _frame_content(
    key: Hashable, diagram: Diagram, sizes: ByNode, label_sizes: ByEdge
) -> _FrameContent:
    layout = _nested(diagram.frames[key].members, diagram, sizes, label_sizes)
    low, high = layout.bounds({edge: label_sizes[edge] for edge in layout.curves})
    width, height = high - low

    # The frame's note goes beneath its content.
    note_width, note_height = sizes[key]
    offset = np.array([0, note_height / 2]) - (low + high) / 2
    frame_size = np.array([max(width, note_width), height + note_height]) + 2 * _FRAME_PADDING
    return _FrameContent(layout, offset, frame_size)


def _filled(outer: Layout, contents: dict[Hashable, _FrameContent], edges: list[Edge]) -> Layout:
    """The layout with each frame's content in place, and a curve for each of `edges`."""
    wanted = set(edges)
    centres = dict(outer.centres)
    sizes = dict(outer.sizes)
    curves = {edge: curve for edge, curve in outer.curves.items() if edge in wanted}
    for frame, (inner, offset, _) in contents.items():
        origin = centres[frame]
        centres |= {key: centre + offset + origin for key, centre in inner.centres.items()}
        curves |= {edge: curve + offset + origin for edge, curve in inner.curves.items()}
        sizes |= inner.sizes

    def are_apart(first: Hashable, second: Hashable) -> bool:
        distance = np.abs(centres[first] - centres[second])
        return bool((distance > (sizes[first] + sizes[second]) / 2).any())

    # The arrows that are left cross a frame's border, so that frame is no obstacle.
    for edge in edges:
        if edge not in curves:
            obstacles = [key for key in centres if all(are_apart(key, end) for end in edge)]
            curve = curve_around(edge, obstacles, centres, sizes, two_way=edge[::-1] in wanted)
            curves[edge] = clipped(curve, edge, centres, sizes)
    return Layout(centres, sizes, curves)


def _downstream(nodes: list[Hashable], edges: list[Edge]) -> Rows:
    """Rows that follow the arrows, each in the order of its sources; or, given none, a grid."""
    if not edges:
        width = max(_LEAST_GRID_WIDTH, round(len(nodes) ** 0.5))
        return [list(row) for row in batched(nodes, width, strict=False)]

    graph = nx.DiGraph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from(edges)

    # How far across its row each node is, from 0 to 1.
    across: dict[Hashable, float] = {}

    def mean_of_sources(node: Hashable) -> float:
        placed = [across[source] for source in graph.pred[node] if source in across]
        return float(np.mean(placed)) if placed else 0.5

    rows = layers(graph)
    for row in rows:
        row.sort(key=mean_of_sources)
        across |= {node: (i + 0.5) / len(row) for i, node in enumerate(row)}
    return rows


def _fitted(rows: Rows, sizes: ByNode, label_sizes: ByEdge, bar: Hashable | None) -> Layout:
    """In rows; or in columns, if those fit a page better."""
    as_rows = in_rows(rows, sizes, label_sizes, bar)
    width, _ = as_rows.extent()
    if width <= _PAGE_WIDTH:
        return as_rows

    # Columns are the rows of a picture in which x and y have changed places.
    turned = in_rows(rows, _transposed(sizes), _transposed(label_sizes), bar)
    _, width_as_columns = turned.extent()
    if width_as_columns >= width:
        return as_rows
    return Layout(
        centres={key: -centre for key, centre in _transposed(turned.centres).items()},
        sizes=_transposed(turned.sizes),
        curves={edge: -curve for edge, curve in _transposed(turned.curves).items()},
    )


def _transposed[Key](points: dict[Key, Array]) -> dict[Key, Array]:
    return {key: value[..., ::-1] for key, value in points.items()}
