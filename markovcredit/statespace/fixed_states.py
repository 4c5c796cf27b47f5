"""A model while some of its components stay in given states."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from markovcredit._lib.typing import Name
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.dependencies import marginal_start
from markovcredit.statespace.effects import Effect, singled_out


def fix_sources(
    component: Component, positions: Mapping[Any, int], known: dict[Any, Any] | None = None
) -> Component:
    """The component as it moves while some of its sources stay at the given positions."""
    links, known = [], {} if known is None else known
    for link in singled_out(component.links, positions.keys(), component.name, known):
        if (position := positions.get(link.source)) is None:
            links.append(link)
        elif link.multiplicity[position]:
            # Components that shared a link go on sharing its arrays.
            if (key := (link, component.size)) not in known:
                held = np.full(component.size, position)
                amounts = link.amounts if link.kind == "swap" else link.amounts[held]
                known[key] = link.multiplicity[held], link.move_mask, amounts
            links.append(Effect(link.kind, component.name, *known[key]))
    base = component.base_rates
    return replace(
        component, base_rates=base.holding(positions) if base.sources else base, links=tuple(links)
    )


def fix_states(compiled: CompiledModel, positions: Mapping[Name, int]) -> CompiledModel:
    """The model without the components at `positions`, which stay there. Shocks lose members."""
    kept = [c for c in compiled.components if c.name not in positions]
    names, fixed = {c.name for c in kept}, partial(fix_sources, positions=positions, known={})
    shocks = [replace(s.among(names), rate=s.rate.holding(positions)) for s in compiled.shocks]
    return CompiledModel(
        tuple(map(fixed, kept)),
        tuple(shock for shock in shocks if shock.members),
        marginal_start(compiled, names),
    )


def start_in_default(compiled: CompiledModel, name: Name) -> Table:
    """The starting table that has `name`, with all of it in default that has not left for good."""
    component, table = compiled.by_name[name], compiled.start[compiled.places[name][1]]
    if not component.has_exits:
        return Table((name,), np.eye(1, component.size, component.default_state or 0)[0])
    values, axis = np.zeros_like(table.values), table.sources.index(name)
    np.add.at(values.swapaxes(0, axis), component.after_shock, table.values.swapaxes(0, axis))
    return Table(table.sources, values)


def condition_on(compiled: CompiledModel, positions: Mapping[Name, int]) -> CompiledModel:
    """`fix_states`, with the others' starting distribution conditioned on those positions."""

    def given(table: Table) -> Table:
        if positions.keys().isdisjoint(table.sources):
            return table
        held = table.holding(positions)
        return Table(held.sources, held.values / held.values.sum())

    start = tuple(table for table in map(given, compiled.start) if table.sources)
    return fix_states(replace(compiled, start=start), positions)
