"""The parts of a model, from a network of firms."""

from collections.abc import Mapping
from typing import Any

from markovcredit._lib.typing import Name
from markovcredit.errors import InputError, listed, located
from markovcredit.model.dependence import Contagion
from markovcredit.model.entities import Firm, Part

_AMOUNTS = ("add", "multiply")
_OPTIONS = ("when", "moves", "chain")


def network_parts(graph: object) -> list[Part]:
    """A firm for each node, and a contagion for each direction of each edge."""
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"a network is a networkx graph, not {type(graph).__name__}",
            cure="for a matrix, use Model.from_matrix",
        )
    if not len(graph):
        raise InputError(
            "the network has no nodes", cure="add a firm with add_node(name, intensity=)"
        )
    parts: list[Part] = [_firm(node, given) for node, given in graph.nodes(data=True)]
    for source, target, given in graph.edges(data=True):
        parts.append(_contagion(source, target, given))
        if not graph.is_directed():
            parts.append(_contagion(target, source, given))
    return parts


def _firm(node: Name, given: Mapping[str, Any]) -> Firm:
    if "intensity" not in given:
        raise InputError(
            f"node {node!r} has no 'intensity'{_only(given)}",
            cure=f"set graph.nodes[{node!r}]['intensity'] to its default rate a year",
        )
    with located(f"node {node!r}"):
        return Firm(node, given["intensity"])


def _contagion(source: Name, target: Name, given: Mapping[str, Any]) -> Contagion:
    if source == target:
        raise InputError(
            f"edge {(source, target)!r} is a loop, and a firm cannot feel its own default",
            cure="remove it",
        )
    if all(given.get(key) is None for key in _AMOUNTS):
        raise InputError(
            f"edge {(source, target)!r} has neither 'add' nor 'multiply'{_only(given)}",
            cure="set one, to say what the default of its source does to the intensity of its "
            "target",
        )

    options = {key: given[key] for key in _AMOUNTS + _OPTIONS if key in given}
    with located(f"edge {(source, target)!r}"):
        return Contagion(source, target, **options)


def _only(given: Mapping[str, object]) -> str:
    """For a message: the attributes that a node or an edge does have."""
    others = [key for key, value in given.items() if value is not None]
    return f", only {listed(others)}" if others else ""
