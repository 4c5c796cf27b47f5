"""A state graph as a diagram, whose strokes widen with the logarithm of the rate."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import networkx as nx

from markovcredit._lib.style import COLOURS
from markovcredit._lib.validation import is_number
from markovcredit.graph import labels
from markovcredit.graph.diagram import GREY, INK, WHITE, Arrow, Box, Dash, Diagram, Stroke, mixed
from markovcredit.graph.layers import layers

# The widths of the strokes, in points.
_THINNEST = 0.4
_THICKEST = 3.0
# The widths cover at most so many powers of ten. Smaller rates all get the thinnest stroke.
_MAX_DECADES = 3.0
# Rates under a tenth of the largest fade by this much a decade, so that many make no thicket.
_FADE_PER_DECADE = 0.3
# The share of ink in the fill of the states with most defaults, under which text stays legible.
_DARKEST_FILL = 0.16

# Labels crowd a picture. Beyond this many, only the largest rates have one.
_ALWAYS_LABELLED = 30
# The room for labels then grows with the number of states.
_LABELS_PER_STATE = 2.5
# Beyond this many migrations, a rating chain's picture also leaves out the faintest arrows.
_ALWAYS_DRAWN = 100
# A default state that this many arrows enter is drawn as a bar under the grades.
_ARROWS_FOR_A_BAR = 3

_ROUND_DIGITS = (1, 2, 5)
_DASHES: tuple[Dash, ...] = ("solid", "dashed", "dotted")
_SEVERAL = "several at once"
_CHAIN_STROKES: dict[Hashable, Stroke] = {
    "downgrade": Stroke(COLOURS[0]),
    "upgrade": Stroke(COLOURS[2]),
    "default": Stroke(COLOURS[1]),
    "other exit": Stroke(GREY, "dashed"),
}


class _Kinds(NamedTuple):
    """How colour and pattern tell the transitions apart."""

    title: str
    strokes: dict[Hashable, Stroke]
    """By kind."""
    of_edges: Sequence[Hashable]
    """Each edge's kind, in the graph's order."""


class _Cutoffs(NamedTuple):
    """The least rates that a picture labels and that it draws. Zero leaves nothing out."""

    labelled: float = 0.0
    drawn: float = 0.0


def state_diagram(graph: nx.DiGraph, *, named: bool) -> Diagram:
    """The diagram of any directed graph. If `named`, a joint state has a line for each name."""
    rows = layers(graph)
    bar = _bar(graph, rows)
    kinds = _kinds(graph)
    scale = _RateScale([rate for _, _, rate in graph.edges(data="rate")])
    cutoffs = _cutoffs(graph, bar, scale)

    arrows = []
    for (tail, head, data), kind in zip(graph.edges(data=True), kinds.of_edges):
        may_be_left_out = cutoffs.labelled > 0 and head != bar
        arrow = Arrow(
            tail=tail,
            head=head,
            lines=[labels.edge_text(data)],
            stroke=scale.stroke(kinds.strokes.get(kind, Stroke()), data.get("rate")),
            data=data,
            minor=may_be_left_out and data["rate"] < cutoffs.labelled,
            negligible=may_be_left_out and data["rate"] < cutoffs.drawn,
        )
        arrows.append(arrow)

    return Diagram(
        boxes=_boxes(graph, named),
        arrows=arrows,
        legend=_legend(kinds, scale),
        rows=rows,
        bar=bar,
        footnote=_footnote(cutoffs, arrows, has_bar=bar is not None),
    )


def _boxes(graph: nx.DiGraph, named: bool) -> dict[Hashable, Box]:
    """A box for each state, darker the more defaults it has."""
    defaults = {node: count for node, count in graph.nodes(data="defaults") if is_number(count)}
    most = max([1, *defaults.values()])
    boxes = {}
    for node in graph:
        share = defaults.get(node, 0) / most
        fill = mixed(WHITE, INK, _DARKEST_FILL * share)
        boxes[node] = Box(labels.node_lines(graph, node, named=named), fill)
    return boxes


def _bar(graph: nx.DiGraph, rows: list[list[Hashable]]) -> Hashable | None:
    """A chain's default state, if it is to be drawn as a bar."""
    default = graph.graph.get("default")
    if rows[1:] == [[default]] and graph.in_degree(default) >= _ARROWS_FOR_A_BAR:
        return default
    return None


def _kinds(graph: nx.DiGraph) -> _Kinds:
    if isinstance(graph.graph.get("names"), tuple):
        return _kinds_by_name(graph)
    if graph.graph.get("default") in graph:
        return _kinds_by_direction(graph)
    return _Kinds(title="", strokes={}, of_edges=[None] * graph.size())


def _kinds_by_name(graph: nx.DiGraph) -> _Kinds:
    """A model's transitions, by the name that makes them."""
    names = graph.graph["names"]
    strokes: dict[Hashable, Stroke] = {}
    for i, name in enumerate(names):
        cycle, colour = divmod(i, len(COLOURS))
        strokes[(name,)] = Stroke(COLOURS[colour], _DASHES[cycle % len(_DASHES)])
    strokes[_SEVERAL] = Stroke(GREY, "dashed")

    of_edges = [
        _SEVERAL if len(movers) > 1 else tuple(movers)
        for _, _, movers in graph.edges(data="movers", default=())
    ]
    return _Kinds(f"States are ({labels.text(names)}). Transition of", strokes, of_edges)


def _kinds_by_direction(graph: nx.DiGraph) -> _Kinds:
    """A rating chain's transitions, by where they lead."""
    rank = {node: i for i, node in enumerate(graph)}

    def kind(tail: Hashable, head: Hashable) -> str:
        if head == graph.graph["default"]:
            return "default"
        if not graph.out_degree(head):
            return "other exit"
        return "downgrade" if rank[head] > rank[tail] else "upgrade"

    return _Kinds("Transition", _CHAIN_STROKES, [kind(tail, head) for tail, head in graph.edges()])


def _legend(kinds: _Kinds, scale: _RateScale) -> dict[str, dict[str, Stroke]]:
    used = set(kinds.of_edges)
    by_kind = {labels.text(kind): stroke for kind, stroke in kinds.strokes.items() if kind in used}
    rows = {kinds.title: by_kind, "Rate": scale.samples()}
    return {title: samples for title, samples in rows.items() if samples}


class _RateScale:
    """Strokes for rates. They are all equal unless every rate is a number."""

    def __init__(self, rates: list[Any]) -> None:
        are_numbers = all(is_number(rate) and math.isfinite(rate) for rate in rates)
        positive = [rate for rate in rates if rate > 0] if are_numbers else []
        self.largest = max(positive, default=0.0)
        self._smallest = min(positive, default=0.0)

        span = math.log10(self.largest) - math.log10(self._smallest) if positive else 0.0
        self._decades = min(max(span, 1.0), _MAX_DECADES)

    def stroke(self, stroke: Stroke, rate: float) -> Stroke:
        """A kind's stroke, as wide and as pale as suits the rate."""
        if self.largest == self._smallest:
            return stroke

        decades_below = self._decades
        if rate > 0:
            decades_below = min(math.log10(self.largest) - math.log10(rate), self._decades)
        width = _THINNEST * (_THICKEST / _THINNEST) ** (1 - decades_below / self._decades)
        colour = mixed(stroke.colour, WHITE, _FADE_PER_DECADE * max(decades_below - 1, 0))
        return Stroke(colour, stroke.dash, round(width, 2))

    def samples(self) -> dict[str, Stroke]:
        """The strokes of a few round rates, for the legend."""
        if self.largest == self._smallest:
            return {}

        lowest = max(self._smallest, self.largest / 10**_MAX_DECADES)
        digits = (1,) if self._decades > 2 else _ROUND_DIGITS
        rates = _round_numbers(lowest, self.largest, digits)
        if len(rates) < 2:
            rates = [lowest, self.largest]
        return {f"{rate:.3g}": self.stroke(Stroke(INK), rate) for rate in rates}


def _round_numbers(low: float, high: float, digits: tuple[int, ...]) -> list[float]:
    """The numbers from `low` to `high` that are one of `digits` times a power of ten."""
    powers = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    numbers = [float(f"{digit}e{power}") for power in powers for digit in digits]
    return [number for number in numbers if low <= number <= high]


def _cutoffs(graph: nx.DiGraph, bar: Hashable | None, scale: _RateScale) -> _Cutoffs:
    if not scale.largest:
        return _Cutoffs()

    # The arrows to a bar have room for all their labels.
    rates = [rate for _, head, rate in graph.edges(data="rate") if head != bar]
    labelled = _least_labelled(rates, room=int(_LABELS_PER_STATE * len(graph)))
    if bar is None or len(rates) <= _ALWAYS_DRAWN:
        return _Cutoffs(labelled)

    off_the_scale = 10 ** math.floor(math.log10(scale.largest) - _MAX_DECADES)
    return _Cutoffs(labelled, drawn=min(labelled, off_the_scale))


def _least_labelled(rates: list[float], room: int) -> float:
    """A round rate that at most `room` of the rates reach; zero if all are to be labelled."""
    if len(rates) <= max(room, _ALWAYS_LABELLED):
        return 0.0
    largest_left_out = sorted(rates, reverse=True)[room]
    if largest_left_out <= 0:
        return 0.0

    candidates = _round_numbers(largest_left_out, 10 * largest_left_out, _ROUND_DIGITS)
    least = next(rate for rate in candidates if rate > largest_left_out)
    return least if least <= max(rates) else 0.0


def _footnote(cutoffs: _Cutoffs, arrows: list[Arrow], *, has_bar: bool) -> str:
    if not cutoffs.labelled:
        return ""
    subject = "Migration rates" if has_bar else "Rates"
    footnote = f"{subject} under {cutoffs.labelled:g} are unlabelled"
    if any(arrow.negligible for arrow in arrows):
        footnote += f", and those under {cutoffs.drawn:g} are not drawn"
    return footnote
