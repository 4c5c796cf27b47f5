"""Reducing a model to what a question needs."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from markovcredit._lib.limits import require_time
from markovcredit._lib.typing import Array, Name
from markovcredit.solvers.rehearsal import note
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table

_SOLVED_WHOLE = 4096
_SECONDS_A_STATE, _SECONDS_A_SOLVE = 1.5e-7, 2e-3


def is_small(compiled: CompiledModel) -> bool:
    """Whether it is quicker to solve a form than to take it apart."""
    return compiled.size <= _SOLVED_WHOLE


def ancestors(compiled: CompiledModel, names: Iterable[Name]) -> set[Name]:
    """The components named, and all that can influence them."""
    found, waiting = set(), list(names)
    while waiting:
        name = waiting.pop()
        if name not in found:
            found.add(name)
            waiting.extend(compiled.sources[name])
    return found


def submodel(compiled: CompiledModel, names: Iterable[Name]) -> CompiledModel:
    """The smallest part of `compiled` that has the same law for the components named.

    A shock's rate depends on no firm, so it ties none in: it just loses members.
    """
    kept = ancestors(compiled, names)
    if len(kept) == len(compiled.components):
        return compiled
    shocks = [
        replace(shock, members=tuple(name for name in shock.members if name in kept))
        for shock in compiled.shocks
    ]
    return CompiledModel(
        tuple(component for component in compiled.components if component.name in kept),
        tuple(shock for shock in shocks if shock.members),
        marginal_start(compiled, kept),
    )


def prune(compiled: CompiledModel, names: Iterable[Name]) -> CompiledModel:
    """`submodel`, as a step of a plan."""
    part = submodel(compiled, names)
    if part is not compiled:
        note(
            f"keep the {len(part.names)} of {len(compiled.names)} names that can "
            "influence the answer"
        )
    return part


def absorbed_components(compiled: CompiledModel) -> dict[Name, Array]:
    """The components that cannot leave the states in which they may start, with their laws."""
    found, hit = {}, {name for shock in compiled.shocks for name in shock.members}
    for table in compiled.start:
        for axis, component in enumerate(map(compiled.component, table.sources)):
            law = np.moveaxis(table.values, axis, 0).reshape(component.size, -1).sum(axis=1)
            exposed = component.name in hit and np.delete(law, component.default_state or 0).any()
            if not exposed and not law[component.origin].any():
                found[component.name] = law
    return found


def fixed_components(compiled: CompiledModel) -> dict[Name, int]:
    """The components that are sure to stay in one known position."""
    return {
        x: int(law.argmax())
        for x, law in absorbed_components(compiled).items()
        if np.count_nonzero(law) == 1
    }


def marginal_start(compiled: CompiledModel, kept: set[Name]) -> tuple[Table, ...]:
    """The starting law of the components in `kept`."""
    tables = []
    for table in compiled.start:
        sources = tuple(name for name in table.sources if name in kept)
        dropped = tuple(axis for axis, name in enumerate(table.sources) if name not in kept)
        if sources:
            tables.append(Table(sources, table.values.sum(axis=dropped)) if dropped else table)
    return tuple(tables)


def covering(compiled: CompiledModel, groups: Iterable[Iterable[Name]]) -> Iterable[CompiledModel]:
    """Parts of `compiled`, as few as is cheap, such that each group of names lies within one."""
    if is_small(compiled):
        return [compiled]
    needs = {name: frozenset(ancestors(compiled, [name])) for name in compiled.names}
    wanted = dict.fromkeys(frozenset().union(*(needs[name] for name in group)) for group in groups)
    chosen: list[frozenset[Name]] = []
    holding: dict[Name, set[int]] = {name: set() for name in compiled.names}
    for names in sorted(wanted, key=len, reverse=True):
        if not set.intersection(*sorted(map(holding.__getitem__, names), key=len)):
            for name in names:
                holding[name].add(len(chosen))
            chosen.append(names)
    states = sum(math.prod(compiled.by_name[name].size for name in names) for names in chosen)
    if len(chosen) > 1:
        task, hint = f"solving {len(chosen):,} groups of names", "ask about fewer, or simulate"
        require_time(
            _SECONDS_A_STATE * min(states, 10**30) + _SECONDS_A_SOLVE * len(chosen), task, hint
        )
    return (submodel(compiled, names) for names in chosen)


def independent_groups(compiled: CompiledModel) -> list[CompiledModel]:
    """The form as groups that no contagion, shock or starting law ties together."""
    group = {name: {name} for name in compiled.names}
    ties = [(name, *sources) for name, sources in compiled.sources.items()]
    ties += [shock.members for shock in compiled.shocks] + [
        table.sources for table in compiled.start
    ]
    for tie in ties:
        merged = set().union(*{id(group[name]): group[name] for name in tie}.values())
        if len(merged) > len(group[tie[0]]):
            group.update(dict.fromkeys(merged, merged))
    return [submodel(compiled, names) for names in {id(g): g for g in group.values()}.values()]
