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

# A float, and its copy while the table is put together.
_BYTES_A_RATE = 16


def killing_component(
    own: Table, count: Array | None = None, effects: Sequence[Effect] = ()
) -> Component:
    """Killing at the sum of the rates along the last axis of `own`, each taken `count` times."""
    n_transitions = own.values.shape[-1]
    return Component(
        name=KILLING,
        states=("running", "stopped"),
        n_obligors=0,
        defaults=np.zeros(2, dtype=int),
        origin=np.zeros(n_transitions, dtype=np.int64),
        destination=np.ones(n_transitions, dtype=np.int64),
        multiplicity=np.ones(n_transitions, dtype=np.int64) if count is None else count,
        base_rates=own,
        links=tuple(effects),
    )


def constant_killing(rate: Rate) -> Component:
    """Killing at a rate which depends on no state."""
    return killing_component(Table((), rate_array([rate])))


def exit_killing(component: Component, chosen: Array, position: int | None = None) -> Component:
    """Killing at the rate of a component's chosen transitions.

    They are those out of the state that it is in; or, if a position is given, out of that one.
    """
    if position is None:
        effects = [_on_chosen(effect, chosen) for effect in component.effects]
        effects += _only_from_origin(component, component.origin[chosen])
    else:
        chosen = chosen & (component.origin == position)
        component = fix_sources(component, {component.name: position})
        effects = [
            _detached(_on_chosen(effect, chosen), component.name) for effect in component.effects
        ]

    own = Table(component.base_rates.sources, component.base_rates.values[..., chosen])
    killing = killing_component(own, component.multiplicity[chosen], effects)
    return replace(killing, horizon=component.horizon)


def _on_chosen(effect: Effect, chosen: Array) -> Effect:
    """The effect on a target that has only the chosen transitions."""
    amounts = effect.amounts[chosen] if effect.kind == "swap" else effect.amounts
    return replace(effect, transition_mask=effect.transition_mask[chosen], amounts=amounts)


def _detached(effect: Effect, fixed_name: Name) -> Effect:
    """A constant effect of a fixed component on itself, as one of the killing on itself."""
    if effect.source != fixed_name:
        return effect
    both_states = [0, 0]
    amounts = effect.amounts if effect.kind == "swap" else effect.amounts[both_states]
    multiplicity = effect.multiplicity[both_states]
    return replace(effect, source=KILLING, multiplicity=multiplicity, amounts=amounts)


def _only_from_origin(component: Component, origins: Array) -> list[Effect]:
    """Effects that multiply each transition by zero while the component is not at its origin."""
    return [
        Effect(
            kind="multiply",
            source=component.name,
            multiplicity=(np.arange(component.size) != origin).astype(int),
            transition_mask=(origins == origin).astype(int),
            amounts=np.zeros(component.size),
        )
        for origin in np.unique(origins)
    ]


def scale_rates(compiled: CompiledModel, name: Name, chosen: Array, factor: Rate) -> CompiledModel:
    """The model with the chosen transitions of one component at `factor` times their rates."""
    component = compiled.by_name[name]
    effect = Effect(
        kind="multiply",
        source=name,
        multiplicity=np.ones(component.size, dtype=int),
        transition_mask=chosen.astype(int),
        amounts=rate_array([factor] * component.size),
    )
    changed = replace(component, links=(*component.links, effect))
    return replace(
        compiled, components=tuple(changed if c is component else c for c in compiled.components)
    )


def summed_killing(terms: Sequence[Component]) -> Component:
    """Killing at the sum of the rates of `terms`: their transitions, end to end."""
    # The base rates go in one table, over every source that any of them reads.
    sizes = {
        name: size
        for term in terms
        for name, size in zip(term.base_rates.sources, term.base_rates.values.shape)
    }
    shape = tuple(sizes.values())
    n_transitions = sum(len(term.origin) for term in terms)
    n_rates = np.prod(shape, dtype=float) * n_transitions
    require_memory(
        _BYTES_A_RATE * n_rates, "a sum of rates that rules set", "depend on fewer names"
    )
    grid = dict(zip(sizes, np.indices(shape, sparse=True)))

    columns = []
    effects = []
    n_before = 0
    for term in terms:
        count = len(term.origin)
        columns.append(np.broadcast_to(term.base_rates.at(grid, slice(None)), (*shape, count)))
        n_after = n_transitions - n_before - count
        effects += [_padded(effect, n_before, n_after) for effect in term.effects]
        n_before += count

    own = Table(tuple(sizes), np.concatenate(columns, axis=-1))
    total = killing_component(own, np.concatenate([term.multiplicity for term in terms]), effects)
    horizon = min((term.horizon for term in terms if term.horizon), default=None)
    return replace(total, horizon=horizon)


def _padded(effect: Effect, n_before: int, n_after: int) -> Effect:
    """The effect on a target that has so many more transitions, which it leaves alone."""
    mask = np.concatenate([np.zeros(n_before, int), effect.transition_mask, np.zeros(n_after, int)])
    amounts = effect.amounts
    if effect.kind == "swap":
        amounts = np.concatenate([np.zeros(n_before), amounts, np.zeros(n_after)])
    return replace(effect, transition_mask=mask, amounts=amounts)


def with_killing(compiled: CompiledModel, terms: Collection[Component]) -> CompiledModel:
    """The model with one last component, which runs at first and stops at the sum of the rates."""
    total = summed_killing([constant_killing(0.0), *terms])
    running = Table((KILLING,), np.array([1.0, 0.0]))
    return CompiledModel((*compiled.components, total), compiled.shocks, (*compiled.start, running))
