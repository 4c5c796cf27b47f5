"""Who affects whom."""

import networkx as nx

from markovcredit._lib.typing import Name
from markovcredit.model.model import Model, as_compiled
from markovcredit.statespace.dependencies import ancestors

_KINDS = {"add": "add", "multiply": "multiply", "swap": "chain"}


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

    Examples
    --------
    >>> list(influence(Model.from_matrix([[0.02, 0.05], [0, 0.03]], ["A", "B"])).edges(data=True))
    [('B', 'A', {'kinds': ('add',)})]
    """
    compiled, primary = as_compiled(model), set(primary_firms(model))
    graph: nx.DiGraph = nx.DiGraph(shocks=tuple(shock.members for shock in compiled.shocks))
    graph.add_nodes_from((name, {"primary": name in primary}) for name in compiled.names)
    for component in compiled.components:
        links = [(source, "rule") for source in component.base_rates.sources]
        links += [(effect.source, _KINDS[effect.kind]) for effect in component.effects]
        hitting = (shock for shock in compiled.shocks if component.name in shock.members)
        links += [(source, "shock") for shock in hitting for source in shock.rate.sources]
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
    return [name for name in compiled.obligors if ancestors(compiled, [name]) & obligors == {name}]
