"""Lumping exchangeable names.

Two names are exchangeable if swapping them leaves every rate as it is. The generator is then
strongly lumpable: the numbers of such names in each state are a Markov chain, wherever each of
them starts, so n firms need n + 1 states and not 2^n.

Reference: Kemeny and Snell (1960), Finite Markov Chains, section 6.3.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from markovcredit._lib.arrays import array_key
from markovcredit._lib.typing import Array, Name
from markovcredit.reduction.plan import Node
from markovcredit.reduction.questions import Planner, Question, Sum
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.effects import Effect, Group, singled_out
from markovcredit.statespace.occupancy import (
    MAX_OCCUPANCIES,
    counted,
    n_occupancies,
    occupancy_distribution,
    occupancy_vectors,
)

# A lumped class holds arrays with an entry for each of its transitions, so those are limited.
_MAX_TRANSITIONS = 10**7
# Contagion is compared pair by pair, unless it links more pairs of names than this.
_MAX_PAIRS = 250_000
# Each merge goes through the whole model. So a book of more names than this is lumped only if...
_MANY_NAMES = 2000
# ...that would leave it with no more states than this.
_HOPELESS_STATES = 10**30

type _Edges = dict[Name | Group, dict[Name | Group, tuple[Hashable, ...]]]
"""For each end of a contagion, and each other end: a key for each effect between the two."""


class _ContagionGraph(NamedTuple):
    """Which names act on which, and how."""

    incoming: _Edges
    """By target and source."""
    outgoing: _Edges
    """By source and target."""

    def neighbours(self, name: Name) -> frozenset[Name | Group]:
        """The others that it acts on, or that act on it."""
        return frozenset({*self.incoming[name], *self.outgoing[name]} - {name})

    def can_swap(self, first: Name, second: Name) -> bool:
        """Whether the graph stays the same when two names change places."""
        swap: dict[Name | Group, Name] = {first: second, second: first}
        for edges in (self.incoming, self.outgoing):
            swapped = {swap.get(end, end): effects for end, effects in edges[first].items()}
            if swapped != edges[second]:
                return False
        return True


class LumpedModel(NamedTuple):
    """A model in which each class of exchangeable names is one component."""

    compiled: CompiledModel
    amounts: dict[Name, Array]
    """By local state. Those of a class are summed over its names."""
    classes: list[list[Name]]


def lump(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Lump the exchangeable names that the question does not tell apart."""
    marks: dict[Name, Hashable]
    if isinstance(question, Sum):
        # A sum tells names apart only by their amounts.
        amounts = question.names
        marks = {name: array_key(own) for name, own in amounts.items()}
    else:
        amounts = {}
        marks = {name: (name,) for name in question.names}

    smaller = lumped(compiled, marks, amounts)
    if not smaller.classes:
        return None
    if smaller.amounts:
        question = replace(question, names=smaller.amounts)
    examples = [(len(names), names[0]) for names in smaller.classes]
    return Node(
        [plan(smaller.compiled, question)],
        next,
        reduction="\n".join(f"count {n} alike names, such as {name!r}" for n, name in examples),
        printed="\n".join(f"lump {n} exchangeable names, such as {name!r}" for n, name in examples),
    )


def exchangeable_classes(
    compiled: CompiledModel, marks: Mapping[Name, Hashable]
) -> list[list[Name]]:
    """The classes of several exchangeable names. Those with different `marks` are told apart."""
    candidates = _equal_but_for_contagion(compiled, marks)
    if all(len(names) == 1 for names in candidates):
        return []
    graph = _contagion_graph(compiled)
    classes = (found for names in candidates for found in _swappable_classes(graph, names))
    return [names for names in classes if len(names) > 1]


def exchangeable_with(
    compiled: CompiledModel, amounts: Mapping[Name, Array]
) -> dict[Name, list[Name]]:
    """For each name, those that are exchangeable with it and have its start and its `amounts`."""
    start_keys = {table.sources[0]: array_key(table.values) for table in compiled.start}
    amount_keys = {name: array_key(own) for name, own in amounts.items()}
    marks = {name: (start_keys.get(name), amount_keys.get(name)) for name in compiled.names}
    class_of = {name: names for names in exchangeable_classes(compiled, marks) for name in names}
    return {name: class_of.get(name, [name]) for name in compiled.names}


def _equal_but_for_contagion(
    compiled: CompiledModel, marks: Mapping[Name, Hashable]
) -> list[list[Name]]:
    """The firms and pools, by marks, transitions, rates and shocks. Lone ones may be left out."""
    # A table over several names tells each of them apart: that of a rule, or of a joint start.
    in_tables = {name for component in compiled.components for name in component.base_rates.sources}
    for table in compiled.start:
        if len(table.sources) > 1:
            in_tables.update(table.sources)
    shocks = [set(shock.members) for shock in compiled.shocks]

    # Most names of a large book have a mark of their own, which spares the look at their rates.
    names_with_mark = Counter(marks.get(name) for name in compiled.obligors)

    groups: dict[Hashable, list[Name]] = defaultdict(list)
    for component in compiled.components:
        name = component.name
        if component.n_obligors and name not in in_tables and names_with_mark[marks.get(name)] > 1:
            is_hit = tuple(name in members for members in shocks)
            groups[marks.get(name), is_hit, _own_chain_key(component)].append(name)
    return list(groups.values())


def _own_chain_key(component: Component) -> Hashable:
    """The same for components that would behave in the same way if there were no contagion."""
    return (
        array_key(component.origin),
        array_key(component.destination),
        array_key(component.multiplicity),
        array_key(component.defaults),
        component.base_rates.sources,
        array_key(component.base_rates.values),
        array_key(component.after_shock) if component.has_exits else None,
    )


def _contagion_graph(compiled: CompiledModel) -> _ContagionGraph:
    groups = [
        parent
        for parents in compiled.parents.values()
        for parent in parents
        if isinstance(parent, Group)
    ]
    # Pair by pair, the same contagion is recognised however it was listed. A large book has too
    # many pairs, so there each group of sources stays one end of an edge.
    by_pair = sum(len(group.names) for group in groups) <= _MAX_PAIRS

    incoming: _Edges = defaultdict(dict)
    outgoing: _Edges = defaultdict(dict)
    keys: dict[Effect, Hashable] = {}
    for target in compiled.components:
        effects = target.effects if by_pair else target.links
        for effect in effects:
            if effect not in keys:
                keys[effect] = _effect_key(effect)
            edge = (*incoming[target.name].get(effect.source, ()), keys[effect])
            incoming[target.name][effect.source] = edge
            outgoing[effect.source][target.name] = edge

    if not by_pair:
        # Names act through their groups, so only those in the same groups can be swapped.
        for group in set(groups):
            for name in group.names:
                outgoing[name][group] = ()
    return _ContagionGraph(incoming, outgoing)


def _effect_key(effect: Effect) -> Hashable:
    """The same for effects that differ only in their source."""
    return (
        effect.kind,
        array_key(effect.multiplicity),
        array_key(effect.transition_mask),
        array_key(effect.amounts),
    )


def _swappable_classes(graph: _ContagionGraph, names: list[Name]) -> Iterator[list[Name]]:
    """The names, in classes within which any two can be swapped in the graph."""
    # Trying every pair would be slow. Two that can be swapped have the same neighbours: if they
    # are linked to each other, then only once each is counted as its own neighbour.
    neighbours = {name: graph.neighbours(name) for name in names}
    by_neighbours: dict[frozenset[Name | Group], list[Name]] = defaultdict(list)
    for name in names:
        by_neighbours[neighbours[name]].append(name)
        by_neighbours[neighbours[name] | {name}].append(name)

    unplaced = set(names)
    for first in names:
        if first not in unplaced:
            continue
        unlinked = by_neighbours[neighbours[first]]
        linked = by_neighbours[neighbours[first] | {first}]
        candidates = dict.fromkeys([first, *unlinked, *linked])
        members = [name for name in candidates if name in unplaced and graph.can_swap(first, name)]
        unplaced.difference_update(members)
        yield members


def lumped(
    compiled: CompiledModel, marks: Mapping[Name, Hashable], amounts: Mapping[Name, Array]
) -> LumpedModel:
    """The model with each class lumped under its first name, and the `amounts` summed over each."""
    summed = dict(amounts)
    classes = _lumpable_classes(compiled, marks)
    for names in classes:
        member = compiled.by_name[names[0]]
        compiled = _merged(compiled, names)
        if member.name in summed:
            for name in names:
                del summed[name]
            summed[member.name] = occupancy_vectors(len(names), member.size) @ amounts[member.name]
    return LumpedModel(compiled, summed, classes)


def _lumpable_classes(compiled: CompiledModel, marks: Mapping[Name, Hashable]) -> list[list[Name]]:
    """The exchangeable classes that can be lumped; none, if a large book would stay hopeless."""
    classes = [
        names
        for names in exchangeable_classes(compiled, marks)
        if _is_lumpable(compiled.by_name[names[0]], len(names))
    ]
    if len(compiled.names) > _MANY_NAMES and _stays_hopeless(compiled, classes):
        return []
    return classes


def _is_lumpable(member: Component, n_names: int) -> bool:
    n_states = n_occupancies(n_names, member.size)
    # One name makes one of its transitions, and the others are in any states.
    n_transitions = n_occupancies(n_names - 1, member.size) * len(member.origin)
    return n_states <= MAX_OCCUPANCIES and n_transitions <= _MAX_TRANSITIONS


def _stays_hopeless(compiled: CompiledModel, classes: list[list[Name]]) -> bool:
    """Whether the model would have far too many states even with these classes lumped."""
    sizes = {component.name: component.size for component in compiled.components}
    for names in classes:
        first = names[0]
        sizes[first] = n_occupancies(len(names), sizes[first])
        for name in names[1:]:
            del sizes[name]
    return sum(map(math.log, sizes.values())) > math.log(_HOPELESS_STATES)


def _merged(compiled: CompiledModel, names: list[Name]) -> CompiledModel:
    """The model with one class of exchangeable names lumped, under the first of them."""
    first = names[0]
    # What any name of the class does to any other.
    mutual = [effect for effect in compiled.by_name[first].effects if effect.source == names[1]]
    kept = _without(compiled, set(names[1:]))

    members = set(names)
    member_starts = [table.values for table in compiled.start if table.sources[0] in members]
    other_starts = [table for table in compiled.start if table.sources[0] not in members]
    return CompiledModel(
        components=counted(list(kept.values()), kept[first], len(names), mutual),
        shocks=tuple(shock.among(kept) for shock in compiled.shocks),
        start=(*other_starts, Table((first,), occupancy_distribution(member_starts))),
    )


def _without(compiled: CompiledModel, dropped: set[Name]) -> dict[Name, Component]:
    """The other components by name, without the contagion from those `dropped`."""
    kept = {}
    split_groups: dict[Group, tuple[list[Name], Group]] = {}
    for component in compiled.components:
        if component.name in dropped:
            continue
        links = singled_out(component.links, dropped, component.name, split_groups, dropped=True)
        is_unchanged = links == component.links
        kept[component.name] = component if is_unchanged else replace(component, links=links)
    return kept
