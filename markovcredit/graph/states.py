"""The graph of a chain's or a model's states."""

import math
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from markovcredit import rates
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_count, as_number
from markovcredit.errors import InputError, TooLargeError
from markovcredit.model.chain import Chain
from markovcredit.model.entities import as_names
from markovcredit.model.joint_chain import joint_rates, state_labels
from markovcredit.model.model import Model, compile_chain_or_model
from markovcredit.reduction.questions import Expectation
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel

Names = Name | Iterable[Name] | None


class SizeLimit(NamedTuple):
    """How large a graph something can hold."""

    holder: str
    nodes: int
    edges: int

    def require(self, nodes: int, edges: int, cure: str | None = None) -> None:
        """Raise if a graph with at least these nodes and edges is too large."""
        for count, most, what in ((nodes, self.nodes, "nodes"), (edges, self.edges, "edges")):
            if count > most:
                other = "" if self is ANY_GRAPH else ", or write .graphml"
                cure = cure or (
                    "keep fewer states with max_defaults= or names=, or draw "
                    f"graph.influence(model){other}"
                )
                raise TooLargeError(
                    f"{self.holder} holds {most:,} {what}, and this has at least {count:,}; {cure}"
                )


ANY_GRAPH = SizeLimit("a state graph", 2**15, 2**19)

# Our own node attributes, and those that a file format gives a meaning.
_RESERVED = {"defaults", "probability"}
_RESERVED |= {"label", "id", "pid", "parents", "spells", "viz", "start", "end"}


def state_key(name: Name) -> str:
    """The node attribute that holds a component's state: its name, unless that is taken."""
    return f"state of {name}" if name in _RESERVED else str(name)


def to_networkx(
    chain_or_model: Chain | Model,
    t: float | None = None,
    *,
    names: Names = None,
    max_defaults: int | None = None,
) -> nx.DiGraph:
    """The state graph, numeric or symbolic.

    Parameters
    ----------
    chain_or_model : Chain or Model
        The chain, or the model whose joint states are the nodes.
    t : float, optional
        Give nodes their probability at this time (a chain starts in its first state), and edges
        the rates in force then.
    names : name or list of names, optional
        Keep only these names, and whatever can influence them.
    max_defaults : int, optional
        Keep only the states with at most this many defaults.

    Returns
    -------
    networkx.DiGraph
        Its nodes are the states, in order, with the attribute ``defaults`` and, for a model, each
        name's state under that name. Its edges have a ``rate`` and, for a model, ``movers``:
        the names whose state changes.

    Examples
    --------
    >>> graph = to_networkx(Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"]))
    >>> graph.nodes["D", "N"]
    {'A': 'D', 'B': 'N', 'defaults': 1}
    >>> graph.edges[("D", "N"), ("D", "D")]
    {'rate': 0.11, 'movers': ('B',)}
    """
    return state_graph(chain_or_model, t, names, max_defaults, ANY_GRAPH)


def state_graph(
    chain_or_model: Any, t: Any, names: Any, max_defaults: Any, limit: SizeLimit
) -> nx.DiGraph:
    """`to_networkx`, which raises at once if the graph is plainly over the `limit`."""
    compiled, joint = compile_chain_or_model(chain_or_model), isinstance(chain_or_model, Model)
    if names is not None:
        kept = [compiled.component(name).name for name in as_names(names, "names")]
        compiled = submodel(compiled, kept)
    time = None if t is None else as_number(t, "t", minimum=0.0)
    most = math.inf if max_defaults is None else as_count(max_defaults, "max_defaults", minimum=0)
    states, defaults = _listed_states(compiled, most, limit)
    labels: list[Any] = state_labels(compiled, states)
    graph: nx.DiGraph = nx.DiGraph(names=compiled.names) if joint else nx.DiGraph()
    for label, count in zip(labels, defaults.tolist()):
        local = dict(zip(map(state_key, compiled.names), label)) if joint else {}
        graph.add_nodes_from([(label if joint else label[0], {**local, "defaults": count})])
    nodes = list(graph)
    if not joint and defaults.any():
        graph.graph["default"] = nodes[defaults.argmax()]
    elif isinstance(chain_or_model, Chain) and chain_or_model._default_option is False:
        graph.graph["default"] = False
    for (i, j), rate in joint_rates(compiled, states, time).items():
        graph.add_edge(nodes[i], nodes[j], rate=rate)
        if joint:
            movers = (name for name, a, b in zip(compiled.names, labels[i], labels[j]) if a != b)
            graph.edges[nodes[i], nodes[j]]["movers"] = tuple(movers)
    if time is not None:
        for node, probability in zip(nodes, _probabilities(compiled, states, time)):
            graph.nodes[node]["probability"] = probability
    return graph


def _listed_states(compiled: CompiledModel, most: float, limit: SizeLimit) -> tuple[Array, Array]:
    """The joint states with at most `most` defaults, in order, and their numbers of defaults."""
    states, defaults = np.zeros((1, 0), dtype=np.int32), np.zeros(1, dtype=int)
    edges = np.zeros(1, dtype=int)
    for component in compiled.components:
        totals = np.add.outer(component.defaults, defaults)
        local, rest = np.nonzero(totals <= most)
        # A default may lead out of the states that are kept, so only other transitions are sure.
        sure = ~component.defaulting | math.isinf(most)
        edges = edges[rest] + np.bincount(component.origin[sure], minlength=component.size)[local]
        limit.require(len(local), 0)
        ANY_GRAPH.require(0, edges.sum())
        states = np.column_stack([states[rest], local]).astype(np.int32)
        defaults = totals[local, rest]
    return states, defaults


def _probabilities(compiled: CompiledModel, states: Array, time: float) -> list[Any]:
    if compiled.parameters:
        from markovcredit.symbolic.propagation import expectations

        outputs: dict[Any, Any] = {tuple(state): {i: 1} for i, state in enumerate(states.tolist())}
        return list(expectations(compiled, lambda x: outputs.get(x, {}), len(states), time, 0))
    values = (
        Expectation(compiled.names, TimeGrid.read(time, 0.0), "auto").solve(compiled).answer()[0]
    )
    return values[states @ list(compiled.strides.values())].tolist()


def from_networkx(graph: nx.DiGraph, *, rate: str = "rate") -> Chain:
    """The chain whose states are a directed graph's nodes, in order.

    Parameters
    ----------
    graph : networkx.DiGraph
        Its attribute ``default``, if it has one, names the default state.
    rate : str, default "rate"
        The edge attribute that holds the rates. Those of parallel edges add.

    Returns
    -------
    Chain
        With a transition for each edge, at that edge's rate.

    Examples
    --------
    >>> chain = Chain({("A", "B"): 0.1, ("B", "D"): 0.2})
    >>> from_networkx(to_networkx(chain)) == chain
    True
    """
    if not isinstance(graph, nx.DiGraph):
        raise InputError(f"a chain comes from a networkx DiGraph, not a {type(graph).__name__}")
    if not isinstance(rate, str):
        raise InputError(
            f"rate= names an attribute of the edges, so it must be a string, not {rate!r}"
        )
    transitions: dict[tuple[Hashable, Hashable], Any] = {}
    for origin, destination, data in graph.edges(data=True):
        what = f"the attribute {rate!r} of the edge from {origin!r} to {destination!r}"
        value = rates.as_rate(data.get(rate), what, signed=origin == destination)
        edge = (origin, destination)
        if edge in transitions and any(callable(x) for x in (value, transitions[edge])):
            raise InputError(
                f"{what} changes over time, so it cannot be added to a parallel edge's"
            )
        transitions[edge] = transitions[edge] + value if edge in transitions else value
    return Chain(transitions, list(graph), default=graph.graph.get("default"))


def communicating_classes(chain_or_model: Chain | Model) -> list[set[Hashable]]:
    """The groups of states that can each be reached from the others.

    Parameters
    ----------
    chain_or_model : Chain or Model
        The chain, or the model whose joint states are classified.

    Returns
    -------
    list of set
        The states of each class, in the order of their first states.

    Examples
    --------
    >>> communicating_classes(Chain({(1, 2): 0.1, (2, 1): 0.1, (2, 3): 0.1}))
    [{1, 2}, {3}]
    """
    return _classes(to_networkx(chain_or_model), nx.strongly_connected_components)


def absorbing_classes(chain_or_model: Chain | Model) -> list[set[Hashable]]:
    """The communicating classes that are never left.

    Parameters
    ----------
    chain_or_model : Chain or Model
        The chain, or the model whose joint states are classified.

    Returns
    -------
    list of set
        The states of each closed class, in the order of their first states.

    Examples
    --------
    >>> absorbing_classes(Chain({(1, 2): 0.1, (2, 1): 0.1, (2, 3): 0.1}))
    [{3}]
    """
    return _classes(to_networkx(chain_or_model), nx.attracting_components)


def _classes(graph: nx.DiGraph, find: Any) -> list[set[Hashable]]:
    order = {node: i for i, node in enumerate(graph)}
    return sorted(find(graph), key=lambda members: min(map(order.__getitem__, members)))
