"""The communicating classes of a chain's or a model's states."""

from collections.abc import Callable, Hashable, Iterable

import networkx as nx

from markovcredit.errors import TooLargeError
from markovcredit.graph.states import to_networkx
from markovcredit.model.chain import Chain
from markovcredit.model.model import Model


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
    return _classes(chain_or_model, nx.strongly_connected_components)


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
    return _classes(chain_or_model, nx.attracting_components)


def _classes(
    chain_or_model: Chain | Model, find: Callable[[nx.DiGraph], Iterable[set[Hashable]]]
) -> list[set[Hashable]]:
    try:
        graph = to_networkx(chain_or_model)
    except TooLargeError as error:
        # Its cure offers options that only a graph has.
        raise TooLargeError(error.problem, cure="ask about a smaller model") from None

    order = {node: i for i, node in enumerate(graph)}
    return sorted(find(graph), key=lambda members: min(order[node] for node in members))
