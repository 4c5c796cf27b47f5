"""The parts of a model, from a network of firms."""

from collections.abc import Mapping
from typing import Any

from markovcredit.errors import InputError, listed
from markovcredit.model.dependence import Contagion
from markovcredit.model.entities import Firm, Part

_AMOUNTS = ("add", "multiply")
_OPTIONS = ("when", "moves", "chain")


def network_parts(graph: Any) -> list[Part]:
    """A firm for each node, and a contagion for each direction of each edge."""
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"a network is a networkx graph, not {type(graph).__name__}; for a matrix, use "
            "Model.from_matrix"
        )
    if not len(graph):
        raise InputError("the network has no nodes; add a firm with add_node(name, intensity=)")
    parts: list[Part] = [_firm(node, given) for node, given in graph.nodes(data=True)]
    for source, target, given in graph.edges(data=True):
        parts.append(_contagion(source, target, given))
        if not graph.is_directed():
            parts.append(_contagion(target, source, given))
    return parts


def _firm(node: Any, given: Mapping[str, Any]) -> Firm:
    if "intensity" not in given:
        raise InputError(
            f"node {node!r} has no 'intensity'{_only(given)}; set "
            f"graph.nodes[{node!r}]['intensity'] to its default rate a year"
        )
    try:
        return Firm(node, given["intensity"])
    except InputError as error:
        raise InputError(f"node {node!r}: {error}") from error


def _contagion(source: Any, target: Any, given: Mapping[str, Any]) -> Contagion:
    if source == target:
        raise InputError(
            f"edge {(source, target)!r} is a loop, and a firm cannot feel its own default; "
            "remove it"
        )
    if all(given.get(key) is None for key in _AMOUNTS):
        raise InputError(
            f"edge {(source, target)!r} has neither 'add' nor 'multiply'{_only(given)}; set one, "
            "to say what the default of its source does to the intensity of its target"
        )
    try:
        return Contagion(source, target, **{x: given[x] for x in _AMOUNTS + _OPTIONS if x in given})
    except InputError as error:
        raise InputError(f"edge {(source, target)!r}: {error}") from error


def _only(given: Mapping[str, Any]) -> str:
    others = [key for key, value in given.items() if value is not None]
    return f", only {listed(others)}" if others else ""
