"""Who affects whom."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import networkx as nx
lazy import sympy

from markovcredit._lib.display import cell_text
from markovcredit._lib.typing import Name
from markovcredit._lib.validation import is_symbolic
from markovcredit.errors import TooLargeError
from markovcredit.graph import labels
from markovcredit.model.dependence import Contagion, Shock, contagion_pairs
from markovcredit.model.entities import Pool
from markovcredit.model.model import Model, as_compiled
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.effects import Group

# Each kind of compiled effect, by the keyword of `Contagion` that makes it.
_KINDS = {"add": "add", "multiply": "multiply", "swap": "chain"}
_AFFECTED_RATES = {"default": "", "downgrades": " on downgrades", "all": " on all rates"}
# Contagion among about a thousand names. networkx keeps a dict for every edge.
_MAX_EDGES = 2**20


def influence(model: Model) -> nx.DiGraph:
    """The graph with an edge from each name to those whose rates depend on it.

    Parameters
    ----------
    model : Model
        The model whose firms, pools and factors are the nodes.

    Returns
    -------
    networkx.DiGraph
        Each edge lists its ``kinds``: ``"add"``, ``"multiply"``, ``"chain"``, ``"rule"``, or
        ``"shock"`` from a factor that sets a shock's rate; and its ``amounts`` as text, such as
        ``"+0.05"``. Each node has its ``kind`` (``"firm"``, ``"pool"`` or ``"factor"``), its number
        of ``obligors``, and whether it is ``primary``. The graph's attribute ``shocks`` lists the
        names that each shock hits, beside ``shock_rates`` and ``shock_factors``; and ``groups``
        has each list of names under one contagion or shock.

    Raises
    ------
    TooLargeError
        For over about a million edges. Contagion within a list has one for each pair.

    Examples
    --------
    >>> list(influence(Model.from_matrix([[0.02, 0.05], [0, 0.03]], ["A", "B"])).edges(data=True))
    [('B', 'A', {'kinds': ('add',), 'amounts': ('+0.05',)})]
    """
    compiled = as_compiled(model)
    _require_few_edges(compiled)
    pools = {part.name for part in model.parts if isinstance(part, Pool)}
    shocks = [part for part in model.parts if isinstance(part, Shock)]
    graph = nx.DiGraph(
        shocks=tuple(shock.members for shock in compiled.shocks),
        groups=_lists_of_names(model),
        shock_rates=tuple(f"rate {_amount_text('', shock.rate)}" for shock in shocks),
        shock_factors=tuple(shock.rate.sources for shock in compiled.shocks),
    )

    primary = set(primary_firms(model))
    for component in compiled.components:
        graph.add_node(
            component.name,
            primary=component.name in primary,
            kind=_node_kind(component, pools),
            obligors=component.n_obligors,
        )
    _add_edges(graph, compiled)
    for part in model.parts:
        if isinstance(part, Contagion):
            _add_amounts(graph, part, pools)
    return graph


def _names_in(parent: Name | Group) -> Sequence[Name]:
    return parent.names if isinstance(parent, Group) else [parent]


def _require_few_edges(compiled: CompiledModel) -> None:
    n_edges = sum(
        len(_names_in(parent)) for parents in compiled.parents.values() for parent in set(parents)
    )
    if n_edges > _MAX_EDGES:
        raise TooLargeError(
            f"an influence graph holds {_MAX_EDGES:,} edges, and this has about {n_edges:,}, one "
            "for each source and target of a contagion",
            cure="draw a model of a few names from each list",
        )


def _lists_of_names(model: Model) -> tuple[tuple[Name, ...], ...]:
    """Each distinct list of several names that a contagion or a shock was given."""
    lists = []
    for part in model.parts:
        if isinstance(part, Shock):
            lists.append(part.names)
        elif isinstance(part, Contagion):
            lists += [end for end in (part.source, part.target) if isinstance(end, tuple)]
    return tuple(dict.fromkeys(names for names in lists if len(names) > 1))


def _node_kind(component: Component, pools: set[Name]) -> str:
    if component.name in pools:
        return "pool"
    return "firm" if component.n_obligors else "factor"


def _add_edges(graph: nx.DiGraph, compiled: CompiledModel) -> None:
    """Add every edge with its kinds. A rule or a shock has no amount but that word."""
    shock_factors: dict[Name, list[Name]] = defaultdict(list)
    for shock in compiled.shocks:
        for name in shock.members:
            shock_factors[name] += shock.rate.sources

    for component in compiled.components:
        links = [(source, "rule") for source in component.base_rates.sources]
        links += [(effect.source, _KINDS[effect.kind]) for effect in component.effects]
        links += [(source, "shock") for source in shock_factors[component.name]]

        kinds_by_source = defaultdict(list)
        for source, kind in dict.fromkeys(links):
            kinds_by_source[source].append(kind)
        for source, kinds in kinds_by_source.items():
            amounts = tuple(kind for kind in kinds if kind in ("rule", "shock"))
            graph.add_edge(source, component.name, kinds=tuple(kinds), amounts=amounts)


def _add_amounts(graph: nx.DiGraph, contagion: Contagion, pools: set[Name]) -> None:
    amounts = _amounts(contagion)
    for source, target in contagion_pairs(contagion, pools):
        edge = graph.get_edge_data(source, target)
        if edge is not None:
            edge["amounts"] += amounts
        elif source == target and source in pools:
            # A rated pool's own contagion is in its chain, so it has no edge.
            node = graph.nodes[source]
            node["within"] = node.get("within", ()) + amounts


def _amounts(contagion: Contagion) -> tuple[str, ...]:
    """What a contagion does, such as "+0.05" or "+0.01 on downgrades when recession"."""
    if isinstance(contagion.moves, tuple):
        affected = " on " + " to ".join(map(labels.text, contagion.moves))
    else:
        affected = _AFFECTED_RATES[contagion.moves]

    texts = []
    if contagion.add is not None:
        texts.append(_amount_text("+", contagion.add) + affected)
    if contagion.multiply is not None:
        texts.append(_amount_text("\N{MULTIPLICATION SIGN}", contagion.multiply) + affected)
    if contagion.chain is not None:
        texts.append("another chain")

    when = "" if contagion.when is None else f" when {labels.text(contagion.when)}"
    return tuple(text + when for text in texts)


def _amount_text(sign: str, amount: object) -> str:
    """An amount after its sign; or, for amounts by state, each of them."""
    if isinstance(amount, Mapping):
        return ", ".join(
            f"{_amount_text(sign, value)} in {labels.text(state)}"
            for state, value in amount.items()
        )

    text = cell_text(amount, 4)
    if is_symbolic(amount) and isinstance(amount, sympy.Add):
        return f"{sign}({text})"
    if sign == "+" and text.startswith("-"):
        return "\N{MINUS SIGN}" + text.removeprefix("-")
    return sign + text


def primary_firms(model: Model) -> list[Name]:
    """The firms and pools that no other firm can influence, as in Jarrow and Yu (2001).

    They may depend on factors, so long as no other firm affects those.

    Parameters
    ----------
    model : Model
        The model whose contagion, rules and shocks are searched.

    Returns
    -------
    list of names
        The primary firms and pools, in the model's order.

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
    seen = {name}
    waiting = [name]
    while waiting:
        for parent in compiled.parents[waiting.pop()]:
            for other in _names_in(parent):
                if other not in seen:
                    seen.add(other)
                    waiting.append(other)
                    yield other
