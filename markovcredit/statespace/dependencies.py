"""Which components can influence which, and the submodels that are Markov chains by themselves."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table


def ancestors(compiled: CompiledModel, names: Iterable[Name]) -> set[Name]:
    """The components named, and all that can influence them."""
    found, waiting = set(), list(names)
    while waiting:
        name = waiting.pop()
        if name not in found:
            found.add(name)
            waiting.extend(compiled.sources[name])
    return found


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
    return CompiledModel(
        tuple(component for component in compiled.components if component.name in kept),
        tuple(x for shock in compiled.shocks if (x := shock.among(kept)).members),
        marginal_start(compiled, kept),
    )


def absorbed_components(compiled: CompiledModel) -> dict[Name, Array]:
    """The components that cannot leave their starting states, with their distributions."""
    found, hit = {}, {name for shock in compiled.shocks for name in shock.members}
    for table in compiled.start:
        for axis, component in enumerate(map(compiled.component, table.sources)):
            mass = np.moveaxis(table.values, axis, 0).reshape(component.size, -1).sum(axis=1)
            exposed = component.name in hit and np.delete(mass, component.default_state or 0).any()
            if not exposed and not mass[component.origin].any():
                found[component.name] = mass
    return found


def marginal_start(compiled: CompiledModel, kept: set[Name]) -> tuple[Table, ...]:
    """The starting distribution of the components in `kept`."""
    tables = []
    for table in compiled.start:
        sources = tuple(name for name in table.sources if name in kept)
        dropped = tuple(axis for axis, name in enumerate(table.sources) if name not in kept)
        if sources:
            tables.append(Table(sources, table.values.sum(axis=dropped)) if dropped else table)
    return tuple(tables)


def independent_groups(compiled: CompiledModel) -> list[CompiledModel]:
    """The model as groups that no contagion, shock or starting distribution ties together."""
    group = {name: [name] for name in compiled.names}
    ties = [(name, *sources) for name, sources in compiled.sources.items()]
    ties += [shock.members for shock in compiled.shocks]
    for first, *others in ties + [table.sources for table in compiled.start]:
        for other in others:
            if group[first] is not group[other]:
                smaller, larger = sorted((group[first], group[other]), key=len)
                larger += smaller
                group.update(dict.fromkeys(smaller, larger))
    pieces: dict[Name, tuple[list[Any], ...]] = defaultdict(lambda: ([], [], []))
    for component in compiled.components:
        pieces[group[component.name][0]][0].append(component)
    for shock in compiled.shocks:
        pieces[group[shock.members[0]][0]][1].append(shock)
    for table in compiled.start:
        pieces[group[table.sources[0]][0]][2].append(table)
    return [CompiledModel(*map(tuple, piece)) for piece in pieces.values()]
