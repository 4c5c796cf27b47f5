"""Writing a graph to a file, in the format that its ending names."""

import io
import json
import re
from collections.abc import Callable
from functools import partial

import networkx as nx

from markovcredit._lib import files
from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Names
from markovcredit._lib.validation import require_extra, require_known
from markovcredit.errors import InputError
from markovcredit.graph import markup
from markovcredit.graph.influence_diagram import influence_diagram
from markovcredit.graph.plain import plain_graph
from markovcredit.graph.size_limits import (
    ANY_GRAPH,
    MERMAID,
    PICTURE,
    fewer_states,
    state_graph_cure,
)
from markovcredit.graph.state_diagram import state_diagram
from markovcredit.graph.states import state_graph
from markovcredit.model.chain import Chain
from markovcredit.model.model import Model
lazy from markovcredit.graph.drawing import picture

_DOT_ENDINGS = (".dot", ".gv")
_MERMAID_ENDINGS = (".mmd", ".mermaid")
_PICTURE_ENDINGS = (".svg", ".png", ".pdf")
_LIMITS = dict.fromkeys(_MERMAID_ENDINGS, MERMAID) | dict.fromkeys(_PICTURE_ENDINGS, PICTURE)

# Mermaid's default maxTextSize, which only the viewer can raise, and not the file.
_MERMAID_CHARACTERS = 50_000
_FEWER_NAMES = "draw influence(model).subgraph(names), or write .dot"


def write(
    chain_or_model: Chain | Model | nx.DiGraph,
    path: files.PathLike,
    t: float | None = None,
    *,
    names: Names | None = None,
    max_defaults: int | None = None,
) -> None:
    """Write a state graph or an influence graph to a file, whole or not at all.

    Pictures, DOT and Mermaid show rates by the width of a line, and sectors as groups. GraphML,
    GEXF and JSON hold every node and edge.

    Parameters
    ----------
    chain_or_model : Chain, Model or networkx.DiGraph
        The chain or model whose state graph is written; or a graph, such as `influence` returns.
    path : str or path
        Ending in ``.graphml``, ``.gexf``, ``.json`` (node-link), ``.dot`` or ``.gv``, ``.mmd`` or
        ``.mermaid``; or, with the ``plot`` extra, ``.svg``, ``.png`` or ``.pdf``.
    t : float, optional
        A time in years. States show their probability then, and transitions the rates in force.
    names : name or list of names, optional
        Keep only these names, and whatever can influence them.
    max_defaults : int, optional
        Keep only the states with at most this many defaults.

    Raises
    ------
    TooLargeError
        If the graph is too large for the format. A picture holds 64 states and 500 edges;
        a group of names counts as one state. Mermaid holds 500 of each.

    Warns
    -----
    UserWarning
        If a Mermaid file has over 50,000 characters, which viewers do not draw by default.
    """
    ending = files.as_path(path).suffix.lower()
    endings = [*_DATA_WRITERS, *_DOT_ENDINGS, *_MERMAID_ENDINGS, *_PICTURE_ENDINGS]
    require_known("ending for a graph file:", ending, endings)

    if isinstance(chain_or_model, nx.DiGraph):
        graph = chain_or_model
        if any(option is not None for option in (t, names, max_defaults)):
            raise InputError(
                "a networkx graph is written as it is, and takes no t, names or max_defaults",
                cure="pass those to to_networkx",
            )
        if not graph:
            raise InputError("a networkx graph needs at least one node to be written")
    else:
        graph = state_graph(chain_or_model, t, names, max_defaults, _LIMITS.get(ending, ANY_GRAPH))

    if ending in _DATA_WRITERS:
        content = _DATA_WRITERS[ending](plain_graph(graph))
    else:
        content = _drawn(graph, ending, of_model=isinstance(chain_or_model, Model))
    files.write_whole(path, content)


def _xml(writer: Callable[[nx.DiGraph, io.BytesIO], None], graph: nx.DiGraph) -> bytes:
    buffer = io.BytesIO()
    writer(graph, buffer)
    # The day of writing would make the same graph a different file.
    return re.sub(rb'<meta lastmodifieddate="[^"]*"', b"<meta", buffer.getvalue(), count=1)


def _json(graph: nx.DiGraph) -> bytes:
    data = nx.node_link_data(graph, edges="edges")
    return (json.dumps(data, indent=1) + "\n").encode()


_DATA_WRITERS: dict[str, Callable[[nx.DiGraph], bytes]] = {
    ".graphml": partial(_xml, nx.write_graphml_xml),
    ".gexf": partial(_xml, nx.write_gexf),
    ".json": _json,
}


def _drawn(graph: nx.DiGraph, ending: str, *, of_model: bool) -> bytes:
    """The graph's diagram, as DOT, Mermaid or a picture."""
    limit = _LIMITS.get(ending, ANY_GRAPH)
    is_influence_graph = isinstance(graph.graph.get("shock_factors"), tuple)
    if is_influence_graph:
        diagram = influence_diagram(graph)
        if_too_large = _FEWER_NAMES
        if_too_long = _FEWER_NAMES
    else:
        diagram = state_diagram(graph, named=ending not in _PICTURE_ENDINGS)
        if_too_large = state_graph_cure(limit, of_model=of_model)
        if_too_long = f"{fewer_states()}, or write .dot" if of_model else "write .dot"

    if ending in _DOT_ENDINGS:
        return markup.dot(diagram)

    limit.require(nodes=len(diagram.boxes), edges=len(diagram.arrows), cure=if_too_large)
    if ending in _MERMAID_ENDINGS:
        content = markup.mermaid(diagram)
        _warn_if_too_long(content, cure=if_too_long)
        return content

    require_extra("matplotlib", "plot", "drawing a graph")
    return picture(diagram, ending.removeprefix("."))


def _warn_if_too_long(mermaid: bytes, cure: str) -> None:
    # JavaScript measures text in the two-byte units of UTF-16.
    length = len(mermaid.decode().encode("utf-16-le")) // 2
    if length > _MERMAID_CHARACTERS:
        warn(
            f"Mermaid draws at most {_MERMAID_CHARACTERS:,} characters unless the viewer's "
            f"maxTextSize is raised, and this diagram has {length:,}; {cure}",
            UserWarning,
        )
