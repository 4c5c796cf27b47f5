"""Reducing a model to what a question needs."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from markovcredit.model.component import Table
from markovcredit.model.form import Form
from markovcredit.model.parts import Name
from markovcredit.solvers.budget import require_time
from markovcredit.solvers.rehearsal import note
from markovcredit.solvers.system import Array

_SOLVED_WHOLE = 4096
_SECONDS_A_STATE, _SECONDS_A_SOLVE = 1.5e-7, 2e-3


def is_small(form: Form) -> bool:
    """Whether it is quicker to solve a form than to take it apart."""
    return form.size <= _SOLVED_WHOLE


def upstream(form: Form, names: Iterable[Name]) -> set[Name]:
    """The components named, and all that can influence them."""
    found, waiting = set(), list(names)
    while waiting:
        name = waiting.pop()
        if name not in found:
            found.add(name)
            waiting.extend(form.sources[name])
    return found


def restrict(form: Form, names: Iterable[Name]) -> Form:
    """The smallest part of `form` that has the same law for the components named.

    A shock's rate depends on no firm, so it ties none in: it just loses members.
    """
    kept = upstream(form, names)
    if len(kept) == len(form.components):
        return form
    shocks = [
        replace(shock, members=tuple(name for name in shock.members if name in kept))
        for shock in form.shocks
    ]
    return Form(
        tuple(component for component in form.components if component.name in kept),
        tuple(shock for shock in shocks if shock.members),
        marginal_start(form, kept),
    )


def needed_part(form: Form, names: Iterable[Name]) -> Form:
    """`restrict`, as a step of a plan."""
    part = restrict(form, names)
    if part is not form:
        note(f"keep the {len(part.names)} of {len(form.names)} names that can influence the answer")
    return part


def resting(form: Form) -> dict[Name, Array]:
    """The components that cannot leave the states in which they may start, with their laws."""
    found, hit = {}, {name for shock in form.shocks for name in shock.members}
    for table in form.start:
        for axis, component in enumerate(map(form.component, table.sources)):
            law = np.moveaxis(table.values, axis, 0).reshape(component.size, -1).sum(axis=1)
            exposed = component.name in hit and np.delete(law, component.default_state or 0).any()
            if not exposed and not law[component.origin].any():
                found[component.name] = law
    return found


def settled(form: Form) -> dict[Name, int]:
    """The components that are sure to stay in one known position."""
    return {x: int(law.argmax()) for x, law in resting(form).items() if np.count_nonzero(law) == 1}


def marginal_start(form: Form, kept: set[Name]) -> tuple[Table, ...]:
    """The starting law of the components in `kept`."""
    tables = []
    for table in form.start:
        sources = tuple(name for name in table.sources if name in kept)
        dropped = tuple(axis for axis, name in enumerate(table.sources) if name not in kept)
        if sources:
            tables.append(Table(sources, table.values.sum(axis=dropped)) if dropped else table)
    return tuple(tables)


def covering(form: Form, groups: Iterable[Iterable[Name]]) -> Iterable[Form]:
    """Parts of `form`, as few as is cheap, such that each group of names lies within one."""
    if is_small(form):
        return [form]
    needs = {name: frozenset(upstream(form, [name])) for name in form.names}
    wanted = dict.fromkeys(frozenset().union(*(needs[name] for name in group)) for group in groups)
    chosen: list[frozenset[Name]] = []
    holding: dict[Name, set[int]] = {name: set() for name in form.names}
    for names in sorted(wanted, key=len, reverse=True):
        if not set.intersection(*sorted(map(holding.__getitem__, names), key=len)):
            for name in names:
                holding[name].add(len(chosen))
            chosen.append(names)
    states = sum(math.prod(form.by_name[name].size for name in names) for names in chosen)
    if len(chosen) > 1:
        job, cure = f"solving {len(chosen):,} groups of names", "ask about fewer, or simulate"
        require_time(
            _SECONDS_A_STATE * min(states, 10**30) + _SECONDS_A_SOLVE * len(chosen), job, cure
        )
    return (restrict(form, names) for names in chosen)


def independent_parts(form: Form) -> list[Form]:
    """The form as groups that no contagion, shock or starting law ties together."""
    group = {name: {name} for name in form.names}
    ties = [(name, *sources) for name, sources in form.sources.items()]
    ties += [shock.members for shock in form.shocks] + [table.sources for table in form.start]
    for tie in ties:
        merged = set().union(*{id(group[name]): group[name] for name in tie}.values())
        if len(merged) > len(group[tie[0]]):
            group.update(dict.fromkeys(merged, merged))
    return [restrict(form, names) for names in {id(g): g for g in group.values()}.values()]
