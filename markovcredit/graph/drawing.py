"""A graph as a picture. Importing this module loads matplotlib."""

import io
from typing import Any

import matplotlib
import networkx as nx
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import is_symbolic
from markovcredit.graph import labels
from markovcredit.graph.layout import Layout, lay_out

_POINTS = 72
_PADDING, _BORDER = np.array([16.0, 12.0]), 14.0
_COLOURS = ("#1f5fa8", "#b8500a", "#1d7a46", "#8e3b9c", "#a82a3a", "#0f7c8a", "#7a6210")
_INK = "#333333"
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "markovcredit", "text.usetex": False}
_TEXT: Any = {"ha": "center", "va": "center", "zorder": 3}
_BOX: Any = {"boxstyle": "round,pad=0,rounding_size=6", "ec": _INK, "linewidth": 0.8, "zorder": 2}
_ARROW: Any = {"arrowstyle": "-|>", "mutation_scale": 11, "linewidth": 0.6, "zorder": 1}
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}


def picture(graph: nx.DiGraph, kind: str) -> bytes:
    """The bytes of an SVG, PNG or PDF file."""
    with matplotlib.rc_context(_STYLE):
        buffer = io.BytesIO()
        _Drawing(graph).figure.savefig(
            buffer, format=kind, dpi=2 * _POINTS, metadata=_UNDATED[kind], bbox_inches="tight"
        )
    return buffer.getvalue()


def _edge_label(data: dict[str, Any]) -> tuple[str, bool]:
    """The text, and whether it is mathematics."""
    rate: Any = data.get("rate")
    if is_symbolic(rate):
        import sympy

        decimals = {x: sympy.Float(x, 3) for x in rate.atoms(sympy.Rational) if x.q > 9}
        formula = f"${sympy.latex(rate.xreplace(decimals))}$"
        try:
            MathTextParser("path").parse(formula)
            return formula, True
        except ValueError:
            pass  # matplotlib knows only part of LaTeX, and plain text is the next best
    return labels.edge_text(data), False


class _Drawing:
    """Text is made first, since its size decides the layout."""

    def __init__(self, graph: nx.DiGraph) -> None:
        self._graph, self.figure = graph, Figure(dpi=_POINTS, facecolor="white")
        self._renderer = FigureCanvasAgg(self.figure).get_renderer()
        self._axes = self.figure.add_axes((0, 0, 1, 1))
        self._axes.set_axis_off()
        self._names = graph.graph.get("names", ())
        rows = labels.layers(graph)
        nodes = {
            node: self._text("\n".join(labels.node_lines(graph, node, named=False)), 11, _INK)
            for node in graph
        }
        edges = {}
        for a, b, data in graph.edges(data=True):
            label, math = _edge_label(data)
            edges[a, b] = self._text(label, 11 if math else 9, self._colour(a, b), math)
            edges[a, b].set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 1.2})
        size = np.max([self._size(text) for text in nodes.values()], axis=0) + _PADDING
        sizes = {edge: self._size(text) for edge, text in edges.items()}
        layout = lay_out(rows, size, sizes)
        for depth, row in enumerate(rows):
            for node in row:
                nodes[node].set_position(layout.nodes[node])
                self._box(layout.nodes[node], size, depth / max(len(rows) - 1, 1))
        for edge, text in edges.items():
            text.set_position(layout.labels[edge])
            self._arrow(layout.curves[edge], self._colour(*edge))
        self._frame(layout, size)

    def _text(self, label: str, size: float, colour: str, math: bool = False) -> Any:
        return self._axes.text(0, 0, label, fontsize=size, color=colour, parse_math=math, **_TEXT)

    def _size(self, text: Any) -> Array:
        return np.array(text.get_window_extent(self._renderer).size)

    def _colour(self, origin: Any, destination: Any) -> str:
        """By whose state changes; in a lone chain, by whether it goes up, down or into default."""
        movers = self._graph.edges[origin, destination].get("movers")
        if movers is not None and len(movers) == 1:
            return _COLOURS[self._names.index(movers[0]) % len(_COLOURS)]
        if movers is not None or "defaults" not in self._graph.nodes[destination]:
            return _INK
        if self._graph.nodes[destination]["defaults"]:
            return _COLOURS[4]
        order = list(self._graph)
        return _COLOURS[0 if order.index(destination) > order.index(origin) else 2]

    def _box(self, centre: Array, size: Array, depth: float) -> None:
        fill = (1 - depth) * np.array([0.93, 0.96, 1.0]) + depth * np.array([1.0, 0.86, 0.83])
        self._axes.add_patch(FancyBboxPatch(tuple(centre - size / 2), *size, fc=fill, **_BOX))

    def _arrow(self, curve: Array, colour: str) -> None:
        self._axes.plot(*curve[:-1].T, color=colour, linewidth=0.9, zorder=1)
        head = Path(curve[[max(-len(curve), -4), -1]])
        self._axes.add_patch(FancyArrowPatch(path=head, color=colour, **_ARROW))

    def _frame(self, layout: Layout, size: Array) -> None:
        """Make one unit one point, and head the picture with the names in their colours."""
        points = np.vstack([*layout.nodes.values(), *layout.curves.values()])
        low, high = points.min(axis=0) - size / 2 - _BORDER, points.max(axis=0) + size / 2 + _BORDER
        pieces = []
        for i, name in enumerate(self._names):
            ending = "," if i + 1 < len(self._names) else ""
            pieces.append(self._text(labels.text(name) + ending, 11, _COLOURS[i % len(_COLOURS)]))
        widths = np.array([self._size(piece)[0] + 5 for piece in pieces])
        for piece, x in zip(pieces, np.cumsum(widths) - widths / 2 - widths.sum() / 2):
            piece.set_position((x, high[1] - 4))
            piece.set_verticalalignment("baseline")
        self._axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        self.figure.set_size_inches(*(high - low) / _POINTS)
