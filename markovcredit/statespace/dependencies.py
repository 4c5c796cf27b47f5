"""Which components can influence which, and the submodels that are Markov chains by themselves."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CompiledShock, Component, Table
from markovcredit.statespace.effects import Group

type Source = Name | Group


def ancestors(compiled: CompiledModel, names: Iterable[Name]) -> set[Name]:
    """The components named, and all that can influence them."""
    found: set[Source] = set()
    waiting: list[Source] = list(names)
    while waiting:
        source = waiting.pop()
        if source not in found:
            found.add(source)
            waiting += source.names if isinstance(source, Group) else compiled.parents[source]
    return {source for source in found if not isinstance(source, Group)}


def children(compiled: CompiledModel) -> dict[Source, list[Source]]:
    """For each component or group: the components that read it, and the groups that it is in."""
    found: dict[Source, list[Source]] = defaultdict(list)
    for name, parents in compiled.parents.items():
        for parent in parents:
            if isinstance(parent, Group) and parent not in found:
                for member in parent.names:
                    found[member].append(parent)
            found[parent].append(name)
    return found


def descendants(children: Mapping[Source, list[Source]], name: Name) -> set[Name]:
    """The other components that one can influence, given the `children` of each."""
    found: set[Source] = {name}
    waiting: list[Source] = [name]
    while waiting:
        new = set(children.get(waiting.pop(), ())) - found
        waiting += new
        found |= new
    return {other for other in found if other != name and not isinstance(other, Group)}


def count_states(compiled: CompiledModel, names: Iterable[Name]) -> int:
    """The number of joint states of the components named."""
    return math.prod(compiled.by_name[name].size for name in names)


def submodel(compiled: CompiledModel, names: Iterable[Name]) -> CompiledModel:
    """The smallest part of a model in which the components named have the same paths.

    A shock's rate depends on no firm, so it ties none in: it just loses members.
    """
    kept = ancestors(compiled, names)
    if len(kept) == len(compiled.components):
        return compiled

    # Only what is kept is looked at, since each name of a large model may be asked about in turn.
    components = []
    tables = set()
    shocks = set()
    for name in kept:
        number, table, own_shocks = compiled.places[name]
        components.append(number)
        tables.add(table)
        shocks.update(own_shocks)

    return CompiledModel(
        components=tuple(compiled.components[i] for i in sorted(components)),
        shocks=tuple(compiled.shocks[i].among(kept) for i in sorted(shocks)),
        start=_marginal_tables([compiled.start[i] for i in sorted(tables)], kept),
    )


def absorbed_components(compiled: CompiledModel) -> dict[Name, Array]:
    """The components that cannot leave their starting states, with their distributions."""
    hit = {name for shock in compiled.shocks for name in shock.members}
    found = {}
    moving = set()
    for table in compiled.start:
        for axis, component in enumerate(map(compiled.by_name.__getitem__, table.sources)):
            # Most components share these arrays with another, and have its answer.
            key = id(table.values), axis, id(component.origin)
            if key in moving:
                continue

            mass = np.moveaxis(table.values, axis, 0).reshape(component.size, -1).sum(axis=1)
            if mass[component.origin].any():
                moving.add(key)
            elif component.name not in hit or not mass[component.exposed].any():
                found[component.name] = mass
    return found


def marginal_start(compiled: CompiledModel, kept: set[Name]) -> tuple[Table, ...]:
    """The starting distribution of the components in `kept`."""
    return _marginal_tables(compiled.start, kept)


def _marginal_tables(start: Iterable[Table], kept: set[Name]) -> tuple[Table, ...]:
    tables = []
    for table in start:
        if table.sources and kept.issuperset(table.sources):
            tables.append(table)
        elif not kept.isdisjoint(table.sources):
            sources = tuple(name for name in table.sources if name in kept)
            dropped = tuple(axis for axis, name in enumerate(table.sources) if name not in kept)
            tables.append(Table(sources, table.values.sum(axis=dropped)))
    return tuple(tables)


def independent_groups(compiled: CompiledModel) -> list[CompiledModel]:
    """The model as groups that no contagion, shock or starting distribution ties together."""
    leader = _leaders(compiled)
    components: dict[Source, list[Component]] = defaultdict(list)
    shocks: dict[Source, list[CompiledShock]] = defaultdict(list)
    start: dict[Source, list[Table]] = defaultdict(list)

    for component in compiled.components:
        components[leader[component.name]].append(component)
    for shock in compiled.shocks:
        shocks[leader[shock.members[0]]].append(shock)
    for table in compiled.start:
        start[leader[table.sources[0]]].append(table)

    return [
        CompiledModel(tuple(members), tuple(shocks[key]), tuple(start[key]))
        for key, members in components.items()
    ]


def _leaders(compiled: CompiledModel) -> dict[Source, Source]:
    """For each name: one that stands for all that it is tied to, however indirectly."""
    ties: list[Sequence[Source]] = [(name, *parents) for name, parents in compiled.parents.items()]
    tied_to = {source: [source] for tie in ties for source in tie}
    ties += [(source, *source.names) for source in tied_to if isinstance(source, Group)]
    ties += [shock.members for shock in compiled.shocks]
    ties += [table.sources for table in compiled.start]

    # Those that are tied share one list. The shorter list joins the longer, so few are ever moved.
    for first, *others in ties:
        for other in others:
            if tied_to[first] is not tied_to[other]:
                smaller, larger = sorted((tied_to[first], tied_to[other]), key=len)
                larger += smaller
                tied_to.update(dict.fromkeys(smaller, larger))
    return {source: members[0] for source, members in tied_to.items()}
