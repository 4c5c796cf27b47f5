"""A model while some of its components stay in given states."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from markovcredit._lib.typing import Name
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Effect, Table
from markovcredit.statespace.dependencies import marginal_start


def fix_sources(component: Component, positions: Mapping[Name, int]) -> Component:
    """The component as it moves while some of its sources stay at the given positions."""
    effects = []
    for effect in component.effects:
        if (position := positions.get(effect.source)) is None:
            effects.append(effect)
        elif effect.multiplicity[position]:
            held = np.full(component.size, position)
            amounts = effect.amounts if effect.kind == "swap" else effect.amounts[held]
            effects.append(
                Effect(
                    effect.kind,
                    component.name,
                    effect.multiplicity[held],
                    effect.move_mask,
                    amounts,
                )
            )
    return replace(
        component, base_rates=component.base_rates.holding(positions), effects=tuple(effects)
    )


def fix_states(compiled: CompiledModel, positions: Mapping[Name, int]) -> CompiledModel:
    """The model without the components at `positions`, which stay there. Shocks lose members."""
    kept = [c for c in compiled.components if c.name not in positions]
    names = {c.name for c in kept}
    shocks = [replace(s.among(names), rate=s.rate.holding(positions)) for s in compiled.shocks]
    return CompiledModel(
        tuple(fix_sources(c, positions) for c in kept),
        tuple(shock for shock in shocks if shock.members),
        marginal_start(compiled, names),
    )


def condition_on(compiled: CompiledModel, positions: Mapping[Name, int]) -> CompiledModel:
    """`holding`, with the others' starting distribution conditioned on those positions."""
    tables = (table.holding(positions) for table in compiled.start)
    start = tuple(Table(t.sources, t.values / t.values.sum()) for t in tables if t.sources)
    return fix_states(replace(compiled, start=start), positions)
