"""Who affects whom."""

from collections import defaultdict
from collections.abc import Iterator

import networkx as nx

from markovcredit._lib.typing import Name
from markovcredit.errors import TooLargeError
from markovcredit.model.model import Model, as_compiled
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.effects import Group

_KINDS = {"add": "add", "multiply": "multiply", "swap": "chain"}
_MAX_EDGES = 2**20


def influence(model: Model) -> nx.DiGraph:
    """The graph with an edge from each name to those whose rates depend on it.

    Parameters
    ----------
    model : Model

    Returns
    -------
    networkx.DiGraph
        Each edge lists its ``kinds``: ``"add"``, ``"multiply"``, ``"chain"``, ``"rule"``, or
        ``"shock"`` from a factor that sets a shock's rate. Each node says whether it is
        ``primary``. The graph's attribute ``shocks`` lists the names that each shock hits.

    Raises
    ------
    TooLargeError
        For over about a million edges. Contagion within a list has one for each pair.

    Examples
    --------
    >>> list(influence(Model.from_matrix([[0.02, 0.05], [0, 0.03]], ["A", "B"])).edges(data=True))
    [('B', 'A', {'kinds': ('add',)})]
    """
    compiled = as_compiled(model)
    parents = (x for found in compiled.parents.values() for x in set(found))
    if (edges := sum(len(x.names) if isinstance(x, Group) else 1 for x in parents)) > _MAX_EDGES:
        raise TooLargeError(
            f"an influence graph holds {_MAX_EDGES:,} edges, and this has about {edges:,}, one for "
            "each source and target of a contagion; draw a model of a few names from each list"
        )
    primary, shocked_by = set(primary_firms(model)), defaultdict[Name, list[Name]](list)
    for shock in compiled.shocks:
        for name in shock.members:
            shocked_by[name] += shock.rate.sources
    graph: nx.DiGraph = nx.DiGraph(shocks=tuple(shock.members for shock in compiled.shocks))
    graph.add_nodes_from((name, {"primary": name in primary}) for name in compiled.names)
    for component in compiled.components:
        links = [(source, "rule") for source in component.base_rates.sources]
        links += [(effect.source, _KINDS[effect.kind]) for effect in component.effects]
        links += [(source, "shock") for source in shocked_by[component.name]]
        for source, kind in dict.fromkeys(links):
            known = graph.get_edge_data(source, component.name, {"kinds": ()})
            graph.add_edge(source, component.name, kinds=(*known["kinds"], kind))
    return graph


def primary_firms(model: Model) -> list[Name]:
    """The firms and pools that no other firm can influence, as in Jarrow and Yu (2001).

    They may depend on factors, so long as no other firm affects those.

    Parameters
    ----------
    model : Model

    Returns
    -------
    list of names

    Examples
    --------
    >>> primary_firms(Model.from_matrix([[0.02, 0.05], [0, 0.03]], ["A", "B"]))
    ['B']
    """
    compiled = as_compiled(model)
    obligors = set(compiled.obligors)
    return [x for x in compiled.obligors if obligors.isdisjoint(_influencers(compiled, x))]


def _influencers(compiled: CompiledModel, name: Name) -> Iterator[Name]:
    """The other names that can influence one, lazily: in a sector, the first is enough."""
    seen, waiting = {name}, [name]
    while waiting:
        for parent in compiled.parents[waiting.pop()]:
            for other in parent.names if isinstance(parent, Group) else [parent]:
                if other not in seen:
                    seen.add(other)
                    waiting.append(other)
                    yield other
