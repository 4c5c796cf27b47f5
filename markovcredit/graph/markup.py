"""A diagram in the languages of Graphviz and Mermaid."""

import re
from collections.abc import Hashable, Iterator

from markovcredit._lib.style import COLOURS
from markovcredit.graph import labels
from markovcredit.graph.diagram import GREY, INK, Arrow, Diagram

_COLOUR_NAMES = dict(zip(COLOURS, ("blue", "red", "green", "orange", "sky blue", "pink")))
_COLOUR_NAMES[GREY] = "grey"

_DOT_DEFAULTS = (
    "  graph [compound=true, fontname=Helvetica, fontsize=10];",
    '  node [shape=box, style="rounded,filled", fontname=Helvetica, fontsize=11];',
    "  edge [fontname=Helvetica, fontsize=9, arrowsize=0.7];",
)
_DOT_SHAPES = {
    "box": "",
    "factor": ", shape=ellipse",
    "group": ", peripheries=2",
    "shock": ", shape=hexagon, style=filled",
}

_MERMAID_SHAPES = {"box": "(%s)", "factor": "([%s])", "group": "[[%s]]", "shock": "{{%s}}"}
_MERMAID_DASHES = {
    "solid": "",
    "dashed": ",stroke-dasharray:6 4",
    "dotted": ",stroke-dasharray:2 3",
}
# What Mermaid would read as syntax, HTML, Markdown or mathematics, even between quotes.
_MERMAID_SPECIAL = re.compile(r'["#&<>`|*$%\\\n]|\b_')

type _Ids = dict[Hashable, str]
"""What the file calls each box or frame."""


def dot(diagram: Diagram) -> bytes:
    """A DOT file. Frames are clusters, and the legend is the graph's label."""
    nodes = {key: f"n{i}" for i, key in enumerate(diagram.boxes)}
    clusters = {key: f"cluster{i}" for i, key in enumerate(diagram.frames)}

    def node_in(key: Hashable) -> str:
        """An edge to a cluster is aimed at one of its nodes."""
        return nodes[key] if key in nodes else node_in(diagram.frames[key].members[0])

    lines = ["digraph {", *_DOT_DEFAULTS]
    for key, box in diagram.boxes.items():
        look = f'fillcolor="{box.fill}"{_DOT_SHAPES[box.shape]}'
        lines.append(f"  {nodes[key]} [label={_dot_text(*box.lines, *box.notes)}, {look}];")
    for key in diagram.outermost():
        if key in clusters:
            lines.append(f"  {_dot_cluster(diagram, key, nodes | clusters)}")
    for row in diagram.rows or ():
        lines.append(f"  {{ rank=same; {'; '.join(nodes[key] for key in row)}; }}")

    for arrow in diagram.arrows:
        attributes = _dot_attributes(arrow, clusters)
        lines.append(f"  {node_in(arrow.tail)} -> {node_in(arrow.head)} [{attributes}];")
    if diagram.legend:
        lines.append(f"  label={_dot_text(*_legend(diagram))};")
    return "\n".join([*lines, "}\n"]).encode()


def _dot_cluster(diagram: Diagram, key: Hashable, ids: _Ids) -> str:
    """A frame with all that it holds; or a box's id."""
    if key in diagram.boxes:
        return ids[key]
    frame = diagram.frames[key]
    look = f'label={_dot_text(*frame.notes)}; labelloc=b; style=rounded; color="{GREY}"'
    members = "; ".join(_dot_cluster(diagram, member, ids) for member in frame.members)
    return f"subgraph {ids[key]} {{ {look}; {members}; }}"


def _dot_attributes(arrow: Arrow, clusters: _Ids) -> str:
    attributes = {"label": "\n".join(arrow.lines)}
    if "rate" in arrow.data and not callable(arrow.data["rate"]):
        attributes["rate"] = labels.text(arrow.data["rate"])
    if "movers" in arrow.data:
        attributes["movers"] = labels.text(arrow.data["movers"])

    attributes["color"] = arrow.stroke.colour
    attributes["style"] = arrow.stroke.dash
    attributes["penwidth"] = str(arrow.stroke.width)
    if arrow.tail in clusters:
        attributes["ltail"] = clusters[arrow.tail]
    if arrow.head in clusters:
        attributes["lhead"] = clusters[arrow.head]
    return ", ".join(f"{name}={_dot_text(value)}" for name, value in attributes.items())


def _dot_text(*lines: str) -> str:
    text = re.sub(r'(["\\])', r"\\\1", "\n".join(lines))
    # Graphviz reads entities even in a plain label.
    text = re.sub(r"&(?=#?\w+;)", "&amp;", text)
    return '"' + text.replace("\n", r"\n") + '"'


def mermaid(diagram: Diagram) -> bytes:
    """A Mermaid flowchart. Frames are subgraphs, and the legend is a node without a border."""
    ids = {key: f"n{i}" for i, key in enumerate([*diagram.boxes, *diagram.frames])}
    lines = ["flowchart TD"]
    for key, box in diagram.boxes.items():
        text = _mermaid_text(*box.lines, *box.notes)
        lines.append(f"  {ids[key]}{_MERMAID_SHAPES[box.shape] % text}")
    for key in diagram.outermost():
        if key in diagram.frames:
            lines += _mermaid_subgraph(diagram, key, ids)
    lines += [f"  style {ids[key]} fill:none,stroke:{GREY}" for key in diagram.frames]

    for arrow in diagram.arrows:
        lines.append(f"  {ids[arrow.tail]} -->|{_mermaid_text(*arrow.lines)}| {ids[arrow.head]}")
    lines += _mermaid_strokes(diagram)
    lines += _mermaid_fills(diagram, ids)

    if diagram.legend:
        lines.append(f"  legend[{_mermaid_text(*_legend(diagram))}]")
        lines.append("  style legend fill:none,stroke:none")
    return ("\n".join(lines) + "\n").encode()


def _mermaid_subgraph(diagram: Diagram, key: Hashable, ids: _Ids) -> Iterator[str]:
    """The lines of a frame with all that it holds; or of a box's id."""
    if key in diagram.boxes:
        yield f"  {ids[key]}"
        return
    frame = diagram.frames[key]
    yield f"  subgraph {ids[key]} [{_mermaid_text(*frame.notes)}]"
    for member in frame.members:
        for line in _mermaid_subgraph(diagram, member, ids):
            yield f"  {line}"
    yield "  end"


def _mermaid_strokes(diagram: Diagram) -> list[str]:
    """A line for each distinct stroke, which lists its arrows by number."""
    numbers_by_look: dict[str, list[str]] = {}
    for number, arrow in enumerate(diagram.arrows):
        colour, dash, width = arrow.stroke
        look = f"stroke:{colour},stroke-width:{width}px{_MERMAID_DASHES[dash]}"
        numbers_by_look.setdefault(look, []).append(str(number))
    return [f"  linkStyle {','.join(numbers)} {look}" for look, numbers in numbers_by_look.items()]


def _mermaid_fills(diagram: Diagram, ids: _Ids) -> Iterator[str]:
    """A class for each distinct fill, and the boxes that have it."""
    boxes_by_fill: dict[str, list[str]] = {}
    for key, box in diagram.boxes.items():
        boxes_by_fill.setdefault(box.fill, []).append(ids[key])
    for i, (fill, boxes) in enumerate(boxes_by_fill.items()):
        yield f"  classDef fill{i} fill:{fill},stroke:{INK},color:{INK}"
        yield f"  class {','.join(boxes)} fill{i}"


def _mermaid_text(*lines: str) -> str:
    escaped = [_MERMAID_SPECIAL.sub(lambda match: f"#{ord(match[0])};", line) for line in lines]
    return '"' + ("<br/>".join(escaped) or " ") + '"'


def _legend(diagram: Diagram) -> list[str]:
    """The legend in words, since neither language draws one."""
    lines = []
    for title, samples in diagram.legend.items():
        if title == "Rate":
            lines.append("Rate: the wider the line, the higher, on a logarithmic scale")
            continue
        looks = [
            f"{kind} ({stroke.dash} {_COLOUR_NAMES[stroke.colour]})"
            for kind, stroke in samples.items()
        ]
        lines.append(f"{title}: {', '.join(looks)}")
    return lines
