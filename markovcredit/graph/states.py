"""The graph of a chain's or a model's states, and the chain of a graph."""

import math
from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np

from markovcredit import rates
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name, Names, Scalar
from markovcredit._lib.validation import as_count, as_number
from markovcredit.errors import InputError
from markovcredit.graph.size_limits import ANY_GRAPH, SizeLimit, state_graph_cure
from markovcredit.model.chain import Chain, default_option_of
from markovcredit.model.entities import as_names
from markovcredit.model.joint_chain import joint_rates, state_labels
from markovcredit.model.model import Model, compile_chain_or_model
from markovcredit.reduction.questions import Expectation
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
lazy from markovcredit.symbolic.propagation import expectations

# Our own node attributes, and those that a file format gives a meaning.
_RESERVED = {"defaults", "probability"}
_RESERVED |= {"label", "id", "pid", "parents", "spells", "viz", "start", "end"}


def _attribute_of(name: Name) -> str:
    """The node attribute that holds a component's state: its name, unless that is taken."""
    return f"state of {name}" if name in _RESERVED else str(name)


def to_networkx(
    chain_or_model: Chain | Model,
    t: float | None = None,
    *,
    names: Names | None = None,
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
    chain_or_model: Chain | Model,
    t: float | None,
    names: Names | None,
    max_defaults: int | None,
    limit: SizeLimit,
) -> nx.DiGraph:
    """`to_networkx`, which raises at once if the graph is plainly over the `limit`."""
    compiled = compile_chain_or_model(chain_or_model)
    if names is not None:
        kept = [compiled.component(name).name for name in as_names(names, "names")]
        compiled = submodel(compiled, kept)
    time = None if t is None else as_number(t, "t", minimum=0.0)
    most = math.inf if max_defaults is None else as_count(max_defaults, "max_defaults", minimum=0)

    is_model = isinstance(chain_or_model, Model)
    states, defaults = _listed_states(compiled, most, limit, of_model=is_model)
    if is_model:
        graph = _model_graph(compiled, states, defaults, time)
    else:
        graph = _chain_graph(compiled, states, defaults, time)
        if isinstance(chain_or_model, Chain) and default_option_of(chain_or_model) is False:
            graph.graph.setdefault("default", False)

    if time is not None:
        for node, probability in zip(graph, _probabilities(compiled, states, time)):
            graph.nodes[node]["probability"] = probability
    return graph


def _chain_graph(
    compiled: CompiledModel, states: Array, defaults: Array, time: float | None
) -> nx.DiGraph:
    nodes = [label for (label,) in state_labels(compiled, states)]
    graph = nx.DiGraph()
    for node, count in zip(nodes, defaults.tolist()):
        graph.add_node(node, defaults=count)
    if defaults.any():
        graph.graph["default"] = nodes[defaults.argmax()]

    for (i, j), rate in joint_rates(compiled, states, time).items():
        graph.add_edge(nodes[i], nodes[j], rate=rate)
    return graph


def _model_graph(
    compiled: CompiledModel, states: Array, defaults: Array, time: float | None
) -> nx.DiGraph:
    nodes = state_labels(compiled, states)
    attributes = [_attribute_of(name) for name in compiled.names]
    graph = nx.DiGraph(names=compiled.names)
    graph.add_nodes_from(
        (node, {**dict(zip(attributes, node)), "defaults": count})
        for node, count in zip(nodes, defaults.tolist())
    )

    for (i, j), rate in joint_rates(compiled, states, time).items():
        changes = zip(compiled.names, nodes[i], nodes[j])
        movers = tuple(name for name, before, after in changes if before != after)
        graph.add_edge(nodes[i], nodes[j], rate=rate, movers=movers)
    return graph


def _listed_states(
    compiled: CompiledModel, most: float, limit: SizeLimit, *, of_model: bool
) -> tuple[Array, Array]:
    """The joint states with at most `most` defaults, in order, and their numbers of defaults."""
    # The states grow by one component at a time, so that too many raise before they are made.
    states = np.zeros((1, 0), dtype=np.int32)
    defaults = np.zeros(1, dtype=int)
    n_edges = np.zeros(1, dtype=int)
    for component in compiled.components:
        totals = np.add.outer(component.defaults, defaults)
        positions, earlier = np.nonzero(totals <= most)

        # A default may lead out of the states that are kept, so only other transitions are sure.
        origins = component.origin
        if math.isfinite(most):
            origins = origins[~component.defaulting]
        n_edges = n_edges[earlier] + np.bincount(origins, minlength=component.size)[positions]
        limit.require(nodes=len(positions), cure=state_graph_cure(limit, of_model=of_model))
        ANY_GRAPH.require(edges=n_edges.sum(), cure=state_graph_cure(ANY_GRAPH, of_model=of_model))

        states = np.column_stack([states[earlier], positions]).astype(np.int32)
        defaults = totals[positions, earlier]
    return states, defaults


def _probabilities(compiled: CompiledModel, states: Array, time: float) -> list[Scalar]:
    """The probability of each of `states` at a time: a formula if the model has symbols."""
    if compiled.parameters:
        outputs: dict[tuple[int, ...], dict[Hashable, int]] = {
            tuple(state): {i: 1} for i, state in enumerate(states.tolist())
        }
        return list(expectations(compiled, lambda x: outputs.get(x, {}), len(states), time, 0))

    question = Expectation(compiled.names, TimeGrid.read(time, 0.0), "auto")
    (distribution,) = question.solve(compiled).answer()
    indices = states @ list(compiled.strides.values())
    return distribution[indices].tolist()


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
            f"rate is the name of an attribute of the edges, so it must be a string, not {rate!r}"
        )

    transitions: dict[tuple[Hashable, Hashable], Any] = {}
    for origin, destination, data in graph.edges(data=True):
        what = f"the attribute {rate!r} of the edge from {origin!r} to {destination!r}"
        value = rates.as_rate(data.get(rate), what, signed=origin == destination)
        edge = (origin, destination)
        if edge not in transitions:
            transitions[edge] = value
        elif callable(value) or callable(transitions[edge]):
            raise InputError(
                f"{what} changes over time, so it cannot be added to a parallel edge's"
            )
        else:
            transitions[edge] += value
    return Chain(transitions, list(graph), default=graph.graph.get("default"))
