"""Writing a graph to a file, in the format that its ending names."""

import io
import json
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import networkx as nx

from markovcredit._lib import files
from markovcredit._lib.validation import require_extra, require_known
from markovcredit.errors import InputError
from markovcredit.graph import labels
from markovcredit.graph.states import ANY_GRAPH, Names, SizeLimit, state_graph
from markovcredit.model.chain import Chain
from markovcredit.model.model import Model

_PICTURE, _MERMAID = SizeLimit("a picture", 64, 200), SizeLimit("a Mermaid diagram", 500, 500)
_LIMITS = dict.fromkeys([".svg", ".png", ".pdf"], _PICTURE)
_LIMITS |= dict.fromkeys([".mmd", ".mermaid"], _MERMAID)


def write(
    chain_or_model: Chain | Model | nx.DiGraph,
    path: files.PathLike,
    t: float | None = None,
    *,
    names: Names = None,
    max_defaults: int | None = None,
) -> None:
    """Write a state graph to a file, whole or not at all.

    Parameters
    ----------
    chain_or_model : Chain, Model or networkx.DiGraph
        A graph, such as `influence` returns, is written as it is.
    path : str or path
        Ending in ``.graphml``, ``.gexf``, ``.json`` (node-link), ``.dot`` or ``.gv``, ``.mmd`` or
        ``.mermaid``; or, with the ``plot`` extra, ``.svg``, ``.png`` or ``.pdf``.
    t, names, max_defaults
        As for `to_networkx`.

    Raises
    ------
    TooLargeError
        If the graph is too large for the format. A picture holds 64 states and 200 edges.
    """
    ending = files.as_path(path).suffix.lower()
    require_known("ending for a graph file:", ending, _WRITERS)
    if not isinstance(chain_or_model, nx.DiGraph):
        graph = state_graph(chain_or_model, t, names, max_defaults, _LIMITS.get(ending, ANY_GRAPH))
    elif (t, names, max_defaults) == (None, None, None) and len(chain_or_model):
        graph = chain_or_model
    else:
        raise InputError("a ready graph needs nodes, and takes no t, names or max_defaults")
    if ending in _LIMITS:
        _LIMITS[ending].require(len(graph), graph.size())
    files.write_whole(path, _WRITERS[ending](graph))


def _xml(writer: Callable[..., None], graph: nx.DiGraph) -> bytes:
    buffer = io.BytesIO()
    writer(labels.plain_graph(graph), buffer)
    # The day of writing would make the same graph a different file.
    return re.sub(rb'<meta lastmodifieddate="[^"]*"', b"<meta", buffer.getvalue(), count=1)


def _json(graph: nx.DiGraph) -> bytes:
    data = nx.node_link_data(labels.plain_graph(graph), edges="edges")
    return (json.dumps(data, indent=1) + "\n").encode()


def _dot(graph: nx.DiGraph) -> bytes:
    def quoted(*lines: str) -> str:
        escaped = (re.sub(r'(["\\])', r"\\\1", line) for line in lines)
        # Graphviz reads entities even in a plain label.
        return '"' + re.sub(r"&(?=#?\w+;)", "&amp;", "\n".join(escaped)).replace("\n", r"\n") + '"'

    ids = {node: f"n{i}" for i, node in enumerate(graph)}
    lines = ["digraph {", "  node [shape=box, style=rounded];"]
    for node, name in ids.items():
        lines.append(f"  {name} [label={quoted(*labels.node_lines(graph, node, named=True))}];")
    for layer in labels.layers(graph):
        lines.append(f"  {{ rank=same; {'; '.join(ids[node] for node in layer)}; }}")
    for a, b, data in graph.edges(data=True):
        texts = {"label": labels.edge_text(data)}
        if "rate" in data and not callable(data["rate"]):
            texts["rate"] = labels.text(data["rate"])
        if "movers" in data:
            texts["movers"] = labels.text(data["movers"])
        attributes = ", ".join(f"{key}={quoted(text)}" for key, text in texts.items())
        lines.append(f"  {ids[a]} -> {ids[b]} [{attributes}];")
    return "\n".join([*lines, "}\n"]).encode()


def _mermaid(graph: nx.DiGraph) -> bytes:
    def quoted(*lines: str) -> str:
        coded = (re.sub(r'["#&<>`|*$%\\\n]|\b_', lambda m: f"#{ord(m[0])};", x) for x in lines)
        return '"' + ("<br/>".join(coded) or " ") + '"'

    ids = {node: f"n{i}" for i, node in enumerate(graph)}
    lines = ["flowchart TD"]
    lines += [f"  {ids[x]}({quoted(*labels.node_lines(graph, x, named=True))})" for x in graph]
    for a, b, data in graph.edges(data=True):
        lines.append(f"  {ids[a]} -->|{quoted(labels.edge_text(data))}| {ids[b]}")
    return ("\n".join(lines) + "\n").encode()


def _picture(kind: str, graph: nx.DiGraph) -> bytes:
    require_extra("matplotlib", "plot", "drawing a graph")
    from markovcredit.graph.drawing import picture

    return picture(graph, kind)


_WRITERS: dict[str, Callable[[Any], bytes]] = {
    ".graphml": partial(_xml, nx.write_graphml_xml),
    ".gexf": partial(_xml, nx.write_gexf),
    ".json": _json,
    ".dot": _dot,
    ".gv": _dot,
    ".mmd": _mermaid,
    ".mermaid": _mermaid,
    ".svg": partial(_picture, "svg"),
    ".png": partial(_picture, "png"),
    ".pdf": partial(_picture, "pdf"),
}
