"""Forms made from other forms: with some states held fixed, or with a discount.

A discount is one more two-state component, the `CLOCK`, which stops at the rate of discount. The
expectation of exp(-integral of the rate) x a payoff is then that of the payoff while the clock
still runs, so every solver handles it unchanged.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from markovcredit.model.component import Component, Effect, JointDefault, Table, rate_array
from markovcredit.model.form import Form
from markovcredit.model.parts import Name
from markovcredit.model.reduction import marginal_start
from markovcredit.rates import Rate
from markovcredit.solvers.budget import require_memory
from markovcredit.solvers.system import Array

CLOCK = ""
"""No part may have an empty name, so this one is free."""


def pinned(component: Component, positions: Mapping[Name, int]) -> Component:
    """The component as it moves while some of its sources stay at the given positions."""
    effects = []
    for effect in component.effects:
        if (position := positions.get(effect.source)) is None:
            effects.append(effect)
        elif effect.times[position]:
            held = np.full(component.size, position)
            amounts = effect.amounts if effect.kind == "swap" else effect.amounts[held]
            effects.append(
                Effect(effect.kind, component.name, effect.times[held], effect.chosen, amounts)
            )
    return replace(component, own=component.own.holding(positions), effects=tuple(effects))


def holding(form: Form, positions: Mapping[Name, int]) -> Form:
    """The form without the components at `positions`, which stay there. Shocks lose members."""
    kept = [c for c in form.components if c.name not in positions]
    names = {c.name for c in kept}
    shocks = [
        JointDefault(tuple(x for x in s.members if x in names), s.rate.holding(positions))
        for s in form.shocks
    ]
    return Form(
        tuple(pinned(c, positions) for c in kept),
        tuple(shock for shock in shocks if shock.members),
        marginal_start(form, names),
    )


def given(form: Form, positions: Mapping[Name, int]) -> Form:
    """`holding`, with the others' starting law conditioned on those positions."""
    tables = (table.holding(positions) for table in form.start)
    start = tuple(Table(t.sources, t.values / t.values.sum()) for t in tables if t.sources)
    return holding(replace(form, start=start), positions)


def clock(own: Table, count: Array | None = None, effects: Sequence[Effect] = ()) -> Component:
    """A clock that stops at the sum of the rates along the last axis of `own`."""
    origin = np.zeros(own.values.shape[-1], dtype=np.int64)
    count = origin + 1 if count is None else count
    states, defaults = ("running", "stopped"), np.zeros(2, dtype=int)
    return Component(CLOCK, states, 0, defaults, origin, origin + 1, count, own, tuple(effects))


def plain_clock(rate: Rate) -> Component:
    """A clock that stops at a rate which depends on no state."""
    return clock(Table((), rate_array([rate])))


def move_clock(component: Component, chosen: Array, position: int | None = None) -> Component:
    """A clock that stops at the rate of a component's chosen moves.

    They are those out of the state that it is in; or, if a position is given, out of that one.
    """
    if position is not None:
        chosen = chosen & (component.origin == position)
        component = pinned(component, {component.name: position})
    effects = []
    for effect in component.effects:
        amounts = effect.amounts[chosen] if effect.kind == "swap" else effect.amounts
        source = (
            CLOCK if position is not None and effect.source == component.name else effect.source
        )
        times = effect.times
        if source == CLOCK:
            times, amounts = times[[0, 0]], amounts if effect.kind == "swap" else amounts[[0, 0]]
        effects.append(Effect(effect.kind, source, times, effect.chosen[chosen], amounts))
    origins = component.origin[chosen]
    for origin in np.unique(origins) if position is None else ():
        elsewhere = (np.arange(component.size) != origin).astype(int)
        silenced = (origins == origin).astype(int)
        effects.append(
            Effect("multiply", component.name, elsewhere, silenced, np.zeros(component.size))
        )
    own = Table(component.own.sources, component.own.values[..., chosen])
    return clock(own, component.count[chosen], effects)


def slowed(form: Form, name: Name, chosen: Array, factor: Rate) -> Form:
    """The form with the chosen moves of one component at `factor` times their rates."""
    component = form.by_name[name]
    always, amounts = np.ones(component.size, dtype=int), rate_array([factor] * component.size)
    effect = Effect("multiply", name, always, chosen.astype(int), amounts)
    changed = replace(component, effects=(*component.effects, effect))
    return replace(
        form, components=tuple(changed if c is component else c for c in form.components)
    )


def summed_clock(clocks: Sequence[Component]) -> Component:
    """A clock that stops at the sum of the rates of `clocks`."""
    sizes = {x: n for c in clocks for x, n in zip(c.own.sources, c.own.values.shape)}
    moves = sum(len(c.origin) for c in clocks)
    cells = np.prod(list(sizes.values()), dtype=float) * moves
    require_memory(16 * cells, "a sum of rates that rules set", "depend on fewer names")
    grid = dict(zip(sizes, np.indices(tuple(sizes.values()), sparse=True)))
    columns, effects, done = [], [], 0
    for each in clocks:
        count = len(each.origin)
        columns.append(np.broadcast_to(each.own.at(grid, slice(None)), (*sizes.values(), count)))
        before, after = np.zeros(done, dtype=int), np.zeros(moves - done - count, dtype=int)
        for effect in each.effects:
            chosen = np.concatenate([before, effect.chosen, after])
            padded = np.concatenate([0.0 * before, effect.amounts, 0.0 * after])
            effects.append(
                replace(
                    effect,
                    chosen=chosen,
                    amounts=padded if effect.kind == "swap" else effect.amounts,
                )
            )
        done += count
    own = Table(tuple(sizes), np.concatenate(columns, axis=-1))
    return clock(own, np.concatenate([c.count for c in clocks]), effects)


def with_clock(form: Form, clocks: Collection[Component]) -> Form:
    """The form with one last component, which runs at first and stops at the sum of the rates."""
    total = summed_clock([plain_clock(0.0), *clocks])
    running = Table((CLOCK,), np.array([1.0, 0.0]))
    return Form((*form.components, total), form.shocks, (*form.start, running))
