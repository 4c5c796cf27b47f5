"""A model while some of its components stay in given states."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.dependencies import marginal_start
from markovcredit.statespace.effects import Effect, Group, SplitGroup, singled_out


@dataclass
class _Shared:
    """What has been made for one set of fixed states, so that components go on sharing it."""

    splits: dict[Group, SplitGroup] = field(default_factory=dict)
    constants: dict[tuple[Effect, int], tuple[Array, Array]] = field(default_factory=dict)
    """By link and size of target: the multiplicity and the amounts while the source is fixed."""


def fix_sources(
    component: Component, positions: Mapping[Name, int], shared: _Shared | None = None
) -> Component:
    """The component as it behaves while some of its sources stay at the given positions."""
    if shared is None:
        shared = _Shared()

    links = []
    for link in singled_out(component.links, positions.keys(), component.name, shared.splits):
        position = None if isinstance(link.source, Group) else positions.get(link.source)
        if position is None:
            links.append(link)
        elif link.multiplicity[position]:
            links.append(_always_acting(link, position, component, shared))

    base = component.base_rates
    if base.sources:
        base = base.holding(positions)
    return replace(component, base_rates=base, links=tuple(links))


def _always_acting(link: Effect, position: int, target: Component, shared: _Shared) -> Effect:
    """A link whose source stays at `position`, as a constant effect of the target on itself."""
    key = (link, target.size)
    if key not in shared.constants:
        everywhere = np.full(target.size, position)
        amounts = link.amounts if link.kind == "swap" else link.amounts[everywhere]
        shared.constants[key] = link.multiplicity[everywhere], amounts

    multiplicity, amounts = shared.constants[key]
    return Effect(
        kind=link.kind,
        source=target.name,
        multiplicity=multiplicity,
        transition_mask=link.transition_mask,
        amounts=amounts,
    )


def fix_states(compiled: CompiledModel, positions: Mapping[Name, int]) -> CompiledModel:
    """The model without the components at `positions`, which stay there. Shocks lose members."""
    kept = [component for component in compiled.components if component.name not in positions]
    names = {component.name for component in kept}
    shocks = [
        replace(shock.among(names), rate=shock.rate.holding(positions)) for shock in compiled.shocks
    ]

    shared = _Shared()
    return CompiledModel(
        components=tuple(fix_sources(component, positions, shared) for component in kept),
        shocks=tuple(shock for shock in shocks if shock.members),
        start=marginal_start(compiled, names),
    )


def start_in_default(compiled: CompiledModel, name: Name) -> Table:
    """The starting table with `name` in default, but for any part of it that has left for good."""
    component = compiled.by_name[name]
    if not component.has_exits:
        return Table((name,), np.eye(1, component.size, component.default_state or 0)[0])

    _, table_number, _ = compiled.places[name]
    table = compiled.start[table_number]
    axis = table.sources.index(name)
    values = np.zeros_like(table.values)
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
