"""The compiled simulator. Importing this module loads numba.

Each clock holds a unit exponential, uses it up at its component's exit rate, and rings when none
is left. Where firms only default, that is the total hazard construction of Shaked and
Shanthikumar. A component that can move again picks its jump and draws a new exponential.
"""

from typing import Any

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array
from markovcredit.simulation.tables import (
    ADDED,
    MULTIPLY,
    PRODUCT,
    SWAP,
    SWAPS,
    ZEROS,
    KernelTables,
)

DONE, FULL, UNBOUNDED = range(3)

_SPENT = 1e-200


@inlined
def _act(plan: KernelTables, sums: Array, cell: int, source: int, state: int, sign: float) -> None:
    """Bring in, or with a negative sign take out, what a source does in one state."""
    if source < len(plan.span) - 1 and plan.idle[cell, plan.state_at[source] + state]:
        return
    first, width = (
        np.uint64(plan.span[source, 0]),
        np.uint64(plan.span[source, 1] - plan.span[source, 0]),
    )
    row = np.uint64(plan.span[source, 2]) + np.uint64(state) * width
    tables = plan.tables
    for channel in range(PRODUCT):
        if plan.channels[channel]:
            for i in range(width):
                sums[channel, first + i] += sign * tables[cell, channel, row + i]
    if plan.channels[PRODUCT]:
        for i in range(width):
            factor = tables[cell, PRODUCT, row + i]
            sums[PRODUCT, first + i] *= factor if sign > 0 else 1 / factor


@inlined
def _rule_offset(plan: KernelTables, states: Array, clock: int) -> int:
    offset = 0
    for k in range(plan.rule_at[clock], plan.rule_at[clock + 1]):
        offset += states[plan.rules[k, 0]] * plan.rules[k, 1]
    return offset


@inlined
def _rate(sums: Array, own: float, move: Any) -> Any:
    total, factor = own * (1 - sums[SWAPS, move]) + sums[ADDED, move], sums[PRODUCT, move]
    return total * factor if (total > 0) & (sums[ZEROS, move] == 0) else 0.0


@inlined
def _pick(
    plan: KernelTables, sums: Array, states: Array, cell: int, clock: int, level: float
) -> Any:
    """The move at which a clock's summed rates pass `level`, its rate, and that sum."""
    local, offset = plan.state_at[clock] + states[clock], _rule_offset(plan, states, clock)
    chosen, chosen_rate, total = -1, 0.0, 0.0
    for move in range(plan.move_at[local], plan.move_at[local + 1]):
        rate = plan.survivors[move] * _rate(
            sums, plan.amounts[cell, plan.own_at[move] + offset], move
        )
        if rate > 0 and total <= level:
            chosen, chosen_rate = move, rate
        total += rate
    return chosen, chosen_rate, total


@inlined
def _amount(plan: KernelTables, cell: int, place: int, t: float) -> Any:
    first, last, pieces = plan.curve_at[cell, place, 0], plan.curve_at[cell, place, 1], plan.pieces
    if first == last:
        return plan.amounts[cell, place]
    while last - first > 1:
        middle = (first + last) // 2
        first, last = (middle, last) if pieces[middle, 0] <= t else (first, middle)
    piece = pieces[first]
    x = 2 * (t - piece[0]) / (piece[1] - piece[0]) - 1
    value, later = 0.0, 0.0
    for k in range(len(piece) - 1, 2, -1):
        value, later = piece[k] + 2 * x * value - later, value
    return piece[2] + x * value - later


@inlined
def _true_rate(
    plan: KernelTables, states: Array, cell: int, clock: int, move: int, t: float
) -> Any:
    """The rate of one move at one time, where the tables hold only a bound."""
    own = _amount(plan, cell, plan.own_at[move] + _rule_offset(plan, states, clock), t)
    local, total, factor = move - plan.move_at[plan.state_at[clock]], own, 1.0
    for k in range(plan.effect_at[clock], plan.effect_at[clock + 1]):
        row = plan.effects[k]
        kind, source, times_at, chosen_at, place = row[0], row[1], row[2], row[3], row[4]
        times = plan.flags[times_at + states[source]] * plan.flags[chosen_at + local]
        if times:
            amount = _amount(plan, cell, place + (local if kind == SWAP else states[source]), t)
            if kind == MULTIPLY:
                factor *= amount**times
            else:
                total += times * (amount - own if kind == SWAP else amount)
    return plan.survivors[move] * total * factor


@inlined
def _advance(plan: KernelTables, work: Any, elapsed: float) -> Any:
    """Use up `elapsed` years at the old speeds, take the new ones, and find who rings next."""
    _, sums, left, speed, own, others = work
    firms, plain = (
        np.uint64(plan.firms),
        not (plan.channels[SWAPS] or plan.channels[ZEROS] or plan.channels[PRODUCT]),
    )
    # The bits of a float that is not negative sort as it does. The last few carry its place.
    mask, least = np.int64(1), np.int64(2**63 - 1)
    while mask < len(left) - 1:
        mask = 2 * mask + 1
    for i in range(np.uint64(len(left))):
        rest = left[i] - speed[i] * elapsed
        rest = rest if rest > _SPENT else _SPENT
        if plain:
            rate = own[i] + sums[ADDED, i]
            rate = rate if rate > 0 else 0.0
        else:
            rate = _rate(sums, own[i], i)
        other = others[i]
        rate = rate if i < firms else other
        left[i], speed[i] = rest, rate
        least = min(least, np.float64(rest / rate).view(np.int64) & ~mask | np.int64(i))
    return min(least & mask, len(left) - 1)


@inlined
def _open_cell(plan: KernelTables, states: Array, sums: Array, own: Array, cell: int) -> None:
    """Work out from nothing what acts on each move."""
    for channel in range(PRODUCT + 1):
        for i in range(np.uint64(sums.shape[1])):
            sums[channel, i] = channel == PRODUCT
    _act(plan, sums, cell, len(plan.span) - 1, 0, 1.0)
    for clock in range(len(plan.order)):
        _act(plan, sums, cell, clock, states[clock], 1.0)
    for clock in range(plan.firms):
        own[clock] = plan.amounts[cell, plan.own_at[clock]]


@jit
def run_paths(
    plan: KernelTables,
    initial: Array,
    exponentials: Array,
    rng: Any,
    redraw: bool,
    work: Any,
    opening: Any,
    out: Any,
) -> Any:
    """Fill `out` with each event's path, time, component and new state.

    `initial` has a row for each path, or one for all. Returns a status, the numbers of events
    and of rings, and the time reached.
    """
    clocks, components = exponentials.shape[1], len(plan.order)
    states, sums, left, speed, own, others = work
    first_states, first_sums, first_own = opening
    paths, times, movers, entered = out
    used, rings, now = 0, 0, 0.0
    for path in range(len(exponentials)):
        if path < len(initial):
            for clock in range(components):
                first_states[clock] = initial[path, plan.order[clock]]
            _open_cell(plan, first_states, first_sums, first_own, 0)
        for i in range(np.uint64(clocks)):
            states[i], own[i], draw = first_states[i], first_own[i], exponentials[path, i]
            left[i] = np.inf if (i < np.uint64(plan.firms)) & (first_states[i] == 1) else draw
        for channel in range(PRODUCT + 1):
            for i in range(np.uint64(sums.shape[1] * plan.channels[channel])):
                sums[channel, i] = first_sums[channel, i]
        for cell in range(len(plan.dates) - 1):
            now, end = plan.dates[cell], plan.dates[cell + 1]
            if cell:
                _open_cell(plan, states, sums, own, cell)
            wait = 0.0
            while True:
                for clock in range(plan.firms, clocks):
                    others[clock] = _pick(plan, sums, states, cell, clock, -1.0)[2]
                clock = _advance(plan, work, wait)
                wait = left[clock] / speed[clock]
                if wait > end - now:
                    if cell + 2 < len(plan.dates):
                        _advance(plan, work, end - now)
                    break
                now, rings, move, bound = now + wait, rings + 1, clock, speed[clock]
                # Whatever it draws next is not used up by the wait that has just ended.
                speed[clock] = 0.0
                if used + components > len(times) or rings > 8 * len(times):
                    return FULL, used, rings, now
                if clock >= plan.firms:
                    move, bound, _ = _pick(plan, sums, states, cell, clock, rng.random() * bound)
                if len(plan.pieces):
                    rate = _true_rate(plan, states, cell, clock, move, now)
                    if rate > bound * (1 + 1e-9) + 1e-15 or rate < -1e-9:
                        return UNBOUNDED, used, rings, now
                    if rng.random() * bound >= rate:
                        left[clock] = rng.standard_exponential()
                        continue
                shock = clock - components
                first, last = 0, 1
                if shock >= 0:
                    first, last = plan.member_at[shock], plan.member_at[shock + 1]
                for k in range(first, last):
                    mover = plan.members[k] if shock >= 0 else clock
                    state = plan.default_state[mover] if shock >= 0 else plan.destination[move]
                    if state != states[mover]:
                        _act(plan, sums, cell, mover, states[mover], -1.0)
                        _act(plan, sums, cell, mover, state, 1.0)
                        states[mover], left[mover] = state, np.inf
                        paths[used], times[used] = path, now
                        movers[used], entered[used] = plan.order[mover], state
                        used += 1
                # A shock has nobody left to hit once it has struck.
                left[clock] = (
                    rng.standard_exponential() if plan.firms <= clock < components else np.inf
                )
                for other in range(clocks if redraw else 0):
                    if left[other] < np.inf:
                        left[other], speed[other] = rng.standard_exponential(), 0.0
    return DONE, used, rings, now
