"""A graph in the plain types that GraphML, GEXF and JSON can hold."""

from collections import Counter, defaultdict
from collections.abc import Hashable

import networkx as nx

from markovcredit import rates
from markovcredit._lib.validation import is_symbolic
from markovcredit.graph.labels import text


def plain_graph(graph: nx.DiGraph) -> nx.DiGraph:
    """A copy whose nodes are distinct strings and whose attributes each have one plain type."""
    ids = _distinct_ids(graph)
    plain = nx.DiGraph()

    node_data = _plain_attributes([data for _, data in graph.nodes(data=True)])
    plain.add_nodes_from(zip(ids.values(), node_data))

    ends = [(ids[tail], ids[head]) for tail, head in graph.edges()]
    edge_data = _plain_attributes([data for _, _, data in graph.edges(data=True)])
    plain.add_edges_from((tail, head, data) for (tail, head), data in zip(ends, edge_data))

    for key, value in graph.graph.items():
        names_a_node = key == "default" and value in ids
        plain.graph[text(key)] = ids[value] if names_a_node else text(value)
    return plain


def _distinct_ids(graph: nx.DiGraph) -> dict[Hashable, str]:
    """Each node as text, with a number after it if an earlier node reads the same."""
    ids = {}
    uses = Counter[str]()
    for node in graph:
        label = text(node)
        while uses[label]:
            uses[label] += 1
            label = f"{label} ({uses[label]})"
        uses[label] = 1
        ids[node] = label
    return ids


def _plain_attributes(rows: list[dict[Hashable, object]]) -> list[dict[str, object]]:
    """The attributes as text, except those that are always one type of number."""
    types: dict[Hashable, set[type]] = defaultdict(set)
    for row in rows:
        for key, value in row.items():
            types[key].add(type(value))
    numeric = {key for key, found in types.items() if found in ({int}, {float}, {bool})}

    return [
        {text(key): value if key in numeric else _as_text(value) for key, value in row.items()}
        for row in rows
    ]


def _as_text(value: object) -> str:
    if callable(value) and not isinstance(value, rates.Steps) and not is_symbolic(value):
        return "f(t)"
    return text(value)
