"""The rates of the next-reaction kernels, kept up to date. Importing this module loads numba."""

from typing import NamedTuple

import numpy as np

from markovcredit._lib.jit import inlined
from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import MULTIPLY, SWAP, Index
from markovcredit.simulation.next_reaction.tables import (
    ADDED,
    CHANNELS,
    PRODUCT,
    SWAPS,
    ZEROS,
    NextReactionTables,
    no_effects,
    padded,
)
from markovcredit.simulation.series_kernel import amount_at
from markovcredit.solvers.matrix_free.tables import LANES


class RateState(NamedTuple):
    """The states of the clocks, and what follows from them for the rates."""

    states: Array
    """(clocks,)"""
    channels: Array
    """(CHANNELS, padded transitions) The effects now in force."""
    base_rates: Array
    """(padded clocks,) Those of the two-state firms, and zeros for the other clocks."""

    @classmethod
    def empty(cls, tables: NextReactionTables) -> RateState:
        """Room for one."""
        clocks = len(tables.state_at) - 1
        width = int(padded(clocks))
        # A padded span may reach past the last transition.
        transitions = max(len(tables.multiplicity) + LANES, width)
        return cls(np.zeros(clocks, np.int64), no_effects(transitions), np.zeros(width))


@inlined
def _apply_effects(
    tables: NextReactionTables, channels: Array, interval: int, source: int, state: int, sign: float
) -> None:
    """Bring into `channels`, or with a negative sign take out, what a source does in one state."""
    is_clock = source < len(tables.state_at) - 1
    if is_clock and tables.is_idle[interval, tables.state_at[source] + state]:
        return
    impacts = tables.impacts
    for span in range(tables.span_at[source], tables.span_at[source + 1]):
        first = np.uint64(tables.spans[span, 0])
        width = np.uint64(tables.spans[span, 1])
        row = np.uint64(tables.spans[span, 2]) + np.uint64(state) * width
        for channel in range(PRODUCT):
            if tables.is_used[channel]:
                for i in range(width):
                    channels[channel, first + i] += sign * impacts[interval, channel, row + i]
        if tables.is_used[PRODUCT]:
            for i in range(width):
                factor = impacts[interval, PRODUCT, row + i]
                channels[PRODUCT, first + i] *= factor if sign > 0 else 1 / factor


@inlined
def change_state(
    tables: NextReactionTables, current: RateState, interval: int, clock: int, entered: int
) -> None:
    """Put a clock in another state, and change its effects on the others to match."""
    _apply_effects(tables, current.channels, interval, clock, current.states[clock], -1.0)
    _apply_effects(tables, current.channels, interval, clock, entered, 1.0)
    current.states[clock] = entered


@inlined
def open_interval(tables: NextReactionTables, current: RateState, interval: int) -> None:
    """Work out, from the states alone, the base rates and the effects in an interval."""
    channels = current.channels
    for channel in range(CHANNELS):
        neutral = 1.0 if channel == PRODUCT else 0.0
        for i in range(np.uint64(channels.shape[1])):
            channels[channel, i] = neutral

    own_effects = len(tables.state_at) - 1
    _apply_effects(tables, channels, interval, own_effects, 0, 1.0)
    for clock in range(len(tables.order)):
        _apply_effects(tables, channels, interval, clock, current.states[clock], 1.0)
    for clock in range(tables.firms):
        current.base_rates[clock] = tables.amounts[interval, tables.base_at[clock]]


@inlined
def start_path(
    tables: NextReactionTables, initial: Array, path: int, opening: RateState, current: RateState
) -> None:
    """Set `current` to a path's start. `opening` keeps that, for the paths that share it.

    `initial` has the states of the components: a row for each path, or one row for all.
    """
    if path < len(initial):
        for clock in range(len(tables.order)):
            opening.states[clock] = initial[path, tables.order[clock]]
        open_interval(tables, opening, 0)

    for i in range(np.uint64(len(current.states))):
        current.states[i] = opening.states[i]
        current.base_rates[i] = opening.base_rates[i]
    for channel in range(CHANNELS):
        if tables.is_used[channel]:
            for i in range(np.uint64(current.channels.shape[1])):
                current.channels[channel, i] = opening.channels[channel, i]


@inlined
def only_adds(tables: NextReactionTables) -> bool:
    """Whether every effect adds to a rate, so that only one channel need be read."""
    return not (tables.is_used[SWAPS] or tables.is_used[ZEROS] or tables.is_used[PRODUCT])


@inlined
def _rate(channels: Array, base_rate: float, transition: Index) -> float:
    """The rate of a transition with a base rate, under the effects in force."""
    total = base_rate * (1 - channels[SWAPS, transition]) + channels[ADDED, transition]
    factor = channels[PRODUCT, transition]
    return total * factor if (total > 0) & (channels[ZEROS, transition] == 0) else 0.0


@inlined
def firm_rate(current: RateState, firm: Index, is_additive: bool) -> float:
    """The rate of a two-state firm's one transition. `is_additive` is from `only_adds`."""
    if is_additive:
        rate = current.base_rates[firm] + current.channels[ADDED, firm]
        return rate if rate > 0 else 0.0
    return _rate(current.channels, current.base_rates[firm], firm)


@inlined
def _rule_offset(tables: NextReactionTables, current: RateState, clock: int) -> int:
    """Where the base rates now in force lie among those of a clock."""
    offset = 0
    for k in range(tables.rule_at[clock], tables.rule_at[clock + 1]):
        offset += current.states[tables.rules[k, 0]] * tables.rules[k, 1]
    return offset


@inlined
def choose_transition(
    tables: NextReactionTables, current: RateState, interval: int, clock: int, level: float
) -> tuple[int, float, float]:
    """The transition at which a clock's summed rates pass `level`, its rate, and the whole sum."""
    local_state = tables.state_at[clock] + current.states[clock]
    offset = _rule_offset(tables, current, clock)
    chosen = -1
    chosen_rate = 0.0
    total = 0.0
    first = tables.transition_at[local_state]
    for transition in range(first, tables.transition_at[local_state + 1]):
        base_rate = tables.amounts[interval, tables.base_at[transition] + offset]
        rate = tables.multiplicity[transition] * _rate(current.channels, base_rate, transition)
        if rate > 0 and total <= level:
            chosen = transition
            chosen_rate = rate
        total += rate
    return chosen, chosen_rate, total


@inlined
def exit_rate(tables: NextReactionTables, current: RateState, interval: int, clock: int) -> float:
    """The sum of the rates out of a clock's state."""
    _, _, total = choose_transition(tables, current, interval, clock, -1.0)
    return total


@inlined
def true_rate(
    tables: NextReactionTables,
    current: RateState,
    interval: int,
    clock: int,
    transition: int,
    t: float,
) -> float:
    """The rate of one transition at one time, where the tables hold only a bound."""
    base_at = tables.base_at[transition] + _rule_offset(tables, current, clock)
    base_rate = amount_at(tables, interval, base_at, t)
    local = transition - tables.transition_at[tables.state_at[clock]]

    total = base_rate
    factor = 1.0
    for k in range(tables.effect_at[clock], tables.effect_at[clock + 1]):
        kind, source, times_at, mask_at, amounts_at = tables.effects[k]
        source_state = current.states[source]
        times = tables.integers[times_at + source_state] * tables.integers[mask_at + local]
        if times == 0:
            continue
        which = local if kind == SWAP else source_state
        amount = amount_at(tables, interval, amounts_at + which, t)
        if kind == MULTIPLY:
            factor *= amount**times
        elif kind == SWAP:
            total += times * (amount - base_rate)
        else:
            total += times * amount
    return tables.multiplicity[transition] * total * factor
