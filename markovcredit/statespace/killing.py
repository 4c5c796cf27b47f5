"""Discounting as killing.

E[exp(-integral of r) f(X_t)] = E[f(X_t); not killed by t], where the chain is killed at the rate r.
So a discount is one more two-state component, `KILLING`, and every solver handles it unchanged.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array, Name
from markovcredit.rates import Rate
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table, rate_array
from markovcredit.statespace.effects import Effect
from markovcredit.statespace.fixed_states import fix_sources

KILLING = ""
"""No part may have an empty name, so this one is free."""


def killing_component(
    own: Table, count: Array | None = None, effects: Sequence[Effect] = ()
) -> Component:
    """Killing at the sum of the rates along the last axis of `own`."""
    origin = np.zeros(own.values.shape[-1], dtype=np.int64)
    count = origin + 1 if count is None else count
    states, defaults = ("running", "stopped"), np.zeros(2, dtype=int)
    return Component(KILLING, states, 0, defaults, origin, origin + 1, count, own, tuple(effects))


def constant_killing(rate: Rate) -> Component:
    """Killing at a rate which depends on no state."""
    return killing_component(Table((), rate_array([rate])))


def exit_killing(component: Component, chosen: Array, position: int | None = None) -> Component:
    """Killing at the rate of a component's chosen transitions.

    They are those out of the state that it is in; or, if a position is given, out of that one.
    """
    if position is not None:
        chosen = chosen & (component.origin == position)
        component = fix_sources(component, {component.name: position})
    effects = []
    for effect in component.effects:
        amounts = effect.amounts[chosen] if effect.kind == "swap" else effect.amounts
        source = (
            KILLING if position is not None and effect.source == component.name else effect.source
        )
        times = effect.multiplicity
        if source == KILLING:
            times, amounts = times[[0, 0]], amounts if effect.kind == "swap" else amounts[[0, 0]]
        effects.append(Effect(effect.kind, source, times, effect.move_mask[chosen], amounts))
    origins = component.origin[chosen]
    for origin in np.unique(origins) if position is None else ():
        elsewhere = (np.arange(component.size) != origin).astype(int)
        silenced = (origins == origin).astype(int)
        effects.append(
            Effect("multiply", component.name, elsewhere, silenced, np.zeros(component.size))
        )
    own = Table(component.base_rates.sources, component.base_rates.values[..., chosen])
    killing = killing_component(own, component.multiplicity[chosen], effects)
    return replace(killing, horizon=component.horizon)


def scale_rates(compiled: CompiledModel, name: Name, chosen: Array, factor: Rate) -> CompiledModel:
    """The model with the chosen transitions of one component at `factor` times their rates."""
    component = compiled.by_name[name]
    always, amounts = np.ones(component.size, dtype=int), rate_array([factor] * component.size)
    effect = Effect("multiply", name, always, chosen.astype(int), amounts)
    changed = replace(component, links=(*component.links, effect))
    return replace(
        compiled, components=tuple(changed if c is component else c for c in compiled.components)
    )


def summed_killing(clocks: Sequence[Component]) -> Component:
    """Killing at the sum of the rates of `clocks`."""
    sizes = {x: n for c in clocks for x, n in zip(c.base_rates.sources, c.base_rates.values.shape)}
    moves = sum(len(c.origin) for c in clocks)
    cells = np.prod(list(sizes.values()), dtype=float) * moves
    require_memory(16 * cells, "a sum of rates that rules set", "depend on fewer names")
    grid = dict(zip(sizes, np.indices(tuple(sizes.values()), sparse=True)))
    columns, effects, done = [], [], 0
    for each in clocks:
        count = len(each.origin)
        columns.append(
            np.broadcast_to(each.base_rates.at(grid, slice(None)), (*sizes.values(), count))
        )
        before, after = np.zeros(done, dtype=int), np.zeros(moves - done - count, dtype=int)
        for effect in each.effects:
            chosen = np.concatenate([before, effect.move_mask, after])
            padded = np.concatenate([0.0 * before, effect.amounts, 0.0 * after])
            effects.append(
                replace(
                    effect,
                    move_mask=chosen,
                    amounts=padded if effect.kind == "swap" else effect.amounts,
                )
            )
        done += count
    own = Table(tuple(sizes), np.concatenate(columns, axis=-1))
    total = killing_component(own, np.concatenate([c.multiplicity for c in clocks]), effects)
    return replace(total, horizon=min((c.horizon for c in clocks if c.horizon), default=None))


def with_killing(compiled: CompiledModel, clocks: Collection[Component]) -> CompiledModel:
    """The model with one last component, which runs at first and stops at the sum of the rates."""
    total = summed_killing([constant_killing(0.0), *clocks])
    running = Table((KILLING,), np.array([1.0, 0.0]))
    return CompiledModel((*compiled.components, total), compiled.shocks, (*compiled.start, running))
