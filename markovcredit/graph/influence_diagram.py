"""An influence graph as a diagram, with the groups of `sectors.py` as boxes and frames."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import batched, pairwise
from textwrap import wrap

import networkx as nx

from markovcredit._lib.style import COLOURS
from markovcredit.graph import labels
from markovcredit.graph.diagram import GREY, PALE, WHITE, Arrow, Box, Diagram, Frame, Stroke
from markovcredit.graph.sectors import (
    Amount,
    Link,
    Members,
    Partition,
    amounts_by_groups,
    partitions,
)

# A box lists its names on at most two lines, and otherwise counts them.
_NAMES_PER_LINE = 3
_MAX_LISTED = 2 * _NAMES_PER_LINE
# Labels wrap at this many characters, so that they fit between boxes.
_LINE_LENGTH = 30

_ADDS = "adds to rates"
_MULTIPLIES = "multiplies rates"
_SHOCKS = "common shock"
_OTHER = "other or several"
_STROKES = {
    _ADDS: Stroke(COLOURS[0], "solid", 1.3),
    _MULTIPLIES: Stroke(COLOURS[1], "dashed", 1.3),
    _SHOCKS: Stroke(COLOURS[2], "dotted", 1.6),
    _OTHER: Stroke(GREY, "solid", 0.8),
}
_KIND_BY_SIGN = {"+": _ADDS, "\N{MINUS SIGN}": _ADDS, "\N{MULTIPLICATION SIGN}": _MULTIPLIES}


@dataclass(frozen=True)
class _ShockNode:
    """A shock as a node, which no name can equal."""

    number: int


def influence_diagram(graph: nx.DiGraph) -> Diagram:
    """The diagram of a graph that `influence` made."""
    shock_boxes, links = _shocks_and_links(graph)
    nodes = [*graph, *shock_boxes]
    levels = partitions(graph, nodes, links)
    amounts = amounts_by_groups(links, levels)
    notes = {tail: _within(texts) for (tail, head), texts in amounts.items() if tail == head}

    names_by_box: dict[Members, list[Hashable]] = defaultdict(list)
    for node in nodes:
        names_by_box[levels[-1][node]].append(node)
    boxes: dict[Hashable, Box] = {}
    for group, names in names_by_box.items():
        box = shock_boxes.get(names[0]) or _box(graph, names)
        boxes[group] = replace(box, notes=box.notes + notes.get(group, []))

    arrows = []
    kinds = set()
    for (tail, head), texts in amounts.items():
        if tail != head:
            touches_shock = not shock_boxes.keys().isdisjoint(tail | head)
            kind = _SHOCKS if touches_shock else _kind_of(texts)
            kinds.add(kind)
            lines = _wrapped(texts) or [""]
            arrows.append(Arrow(tail=tail, head=head, lines=lines, stroke=_STROKES[kind]))

    samples = {kind: stroke for kind, stroke in _STROKES.items() if kind in kinds}
    legend = {"Influence": samples} if samples else {}
    return Diagram(boxes=boxes, arrows=arrows, legend=legend, frames=_frames(nodes, levels, notes))


def _shocks_and_links(graph: nx.DiGraph) -> tuple[dict[Hashable, Box], list[Link]]:
    """A box for each shock, which stands between its factors and its names; and all the links."""
    boxes: dict[Hashable, Box] = {}
    links: list[Link] = []
    through_shock: set[tuple[Hashable, Hashable]] = set()
    shocks = zip(graph.graph["shocks"], graph.graph["shock_rates"], graph.graph["shock_factors"])
    for number, (members, rate, factors) in enumerate(shocks):
        names = [name for name in members if name in graph]
        if not names:
            continue
        node = _ShockNode(number)
        boxes[node] = Box(["shock"], fill=WHITE, shape="shock", notes=_wrapped([rate]))
        links += [Link(factor, node, Amount("")) for factor in factors if factor in graph]
        links += [Link(node, name, Amount("")) for name in names]
        through_shock.update((factor, name) for factor in factors for name in names)

    for source, target, amounts in graph.edges(data="amounts"):
        texts = list(amounts or [""])
        if (source, target) in through_shock:
            texts = [text for text in texts if text != "shock"]
        for i, text in enumerate(texts):
            links.append(Link(source, target, Amount(text, repeat=texts[:i].count(text))))
    return boxes, links


def _frames(
    nodes: list[Hashable], levels: list[Partition], notes: dict[Members, list[str]]
) -> dict[Hashable, Frame]:
    """A frame for each group that holds smaller ones."""
    frames: dict[Hashable, Frame] = {}
    for outer, inner in pairwise(levels):
        for group, member in dict.fromkeys((outer[node], inner[node]) for node in nodes):
            if group != member:
                frame = frames.setdefault(group, Frame(members=[], notes=notes.get(group, [])))
                frame.members.append(member)
    return frames


def _kind_of(amounts: list[str]) -> str:
    kinds = {_KIND_BY_SIGN.get(amount[:1], _OTHER) for amount in amounts}
    return kinds.pop() if len(kinds) == 1 else _OTHER


def _box(graph: nx.DiGraph, names: list[Hashable]) -> Box:
    texts = [labels.text(name) for name in names]
    if len(names) > _MAX_LISTED:
        examples = f"{texts[0]}, {texts[1]}, ..."
        return Box([f"{len(names):,} names"], fill=PALE, shape="group", notes=[examples])
    if len(names) > 1:
        lines = [", ".join(line) for line in batched(texts, _NAMES_PER_LINE, strict=False)]
        return Box(lines, fill=PALE, shape="group")

    data = graph.nodes[names[0]]
    if data.get("kind") == "pool":
        notes = [f"pool of {data['obligors']:,}", *_within(data.get("within", ()))]
        return Box(texts, fill=PALE, shape="group", notes=notes)
    return Box(texts, fill=WHITE, shape="factor" if data.get("kind") == "factor" else "box")


def _within(amounts: Iterable[str]) -> list[str]:
    """The notes for what a group's members do to one another."""
    return _wrapped([f"within: {amount}" for amount in amounts])


def _wrapped(texts: list[str]) -> list[str]:
    """Short lines, in which a condition starts a new one."""
    lines = []
    for text in texts:
        for clause in text.replace(" when ", "\nwhen ").splitlines():
            lines += wrap(clause, _LINE_LENGTH, break_long_words=False)
    return lines
