"""A graph's states, names and rates as text."""

from collections.abc import Hashable, Mapping

import networkx as nx

from markovcredit._lib.display import cell_text, xml_safe
from markovcredit._lib.validation import is_number


def text(value: object) -> str:
    """A state, a name or several of them."""
    if isinstance(value, tuple):
        return ", ".join(f"({text(x)})" if isinstance(x, tuple) else text(x) for x in value)
    return xml_safe(str(value))


def edge_text(data: Mapping[str, object]) -> str:
    """The label of an edge: its rate, or its amounts of influence."""
    if "rate" in data:
        return cell_text(data["rate"], 3)
    return text(data.get("amounts") or data.get("kinds", ""))


def node_lines(graph: nx.DiGraph, node: Hashable, *, named: bool) -> list[str]:
    """The label of a node: its state, name by name if `named`, and then its probability."""
    names = graph.graph.get("names")
    if named and names and isinstance(node, tuple):
        lines = [f"{text(name)}: {text(state)}" for name, state in zip(names, node)]
    else:
        lines = [text(node)]

    probability = graph.nodes[node].get("probability")
    if is_number(probability):
        lines.append(f"p = {probability:.3g}")
    return lines
