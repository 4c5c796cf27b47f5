"""The simulator with a clock for each name. Importing this module loads numba.

Each component and each shock has an exponential clock: it holds a unit exponential E, and rings
when the integral of its exit rate reaches E. Where firms only default, that is the total hazard
construction (Shaked and Shanthikumar, 1987, "The multivariate hazard construction"). A component
that can jump again picks its transition and draws a new E. Where a rate is a function of time, the
clock runs at a bound, and a ring counts with probability rate / bound (Lewis and Shedler, 1979,
"Simulation of nonhomogeneous Poisson processes by thinning"). Nothing is discretised in time.

Indices:

- ``clock``: two-state firms, then the other components, then the shocks. A ``source`` is a clock
  whose state affects others' rates; the last source stands for each clock's effects on itself.
- ``transition``: among those of all the clocks. A two-state firm's has its clock's number.
- ``cell``: a stretch of time in which the rates, or their bounds, are constant.
- ``sums[channel, transition]``: the effects now in force. The rate is
  (base rate x (1 - SWAPS) + ADDED) x PRODUCT, or 0 if ZEROS counts any multiplier of zero.
- ``left[clock]`` is what remains of E, and ``speed[clock]`` the rate at which it is used.
"""

from typing import Any

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array
from markovcredit.simulation.next_reaction.tables import (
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
def _apply_effects(
    tables: KernelTables, sums: Array, cell: int, source: int, state: int, sign: float
) -> None:
    """Bring in, or with a negative sign take out, what a source does in one state."""
    if source < len(tables.state_at) - 1 and tables.idle[cell, tables.state_at[source] + state]:
        return
    impacts = tables.impacts
    for span in range(tables.span_at[source], tables.span_at[source + 1]):
        first, width = np.uint64(tables.spans[span, 0]), np.uint64(tables.spans[span, 1])
        row = np.uint64(tables.spans[span, 2]) + np.uint64(state) * width
        for channel in range(PRODUCT):
            if tables.channels[channel]:
                for i in range(width):
                    sums[channel, first + i] += sign * impacts[cell, channel, row + i]
        if tables.channels[PRODUCT]:
            for i in range(width):
                factor = impacts[cell, PRODUCT, row + i]
                sums[PRODUCT, first + i] *= factor if sign > 0 else 1 / factor


@inlined
def _rule_offset(tables: KernelTables, states: Array, clock: int) -> int:
    offset = 0
    for k in range(tables.rule_at[clock], tables.rule_at[clock + 1]):
        offset += states[tables.rules[k, 0]] * tables.rules[k, 1]
    return offset


@inlined
def _rate(sums: Array, own: float, transition: Any) -> Any:
    total = own * (1 - sums[SWAPS, transition]) + sums[ADDED, transition]
    factor = sums[PRODUCT, transition]
    return total * factor if (total > 0) & (sums[ZEROS, transition] == 0) else 0.0


@inlined
def _pick(
    tables: KernelTables, sums: Array, states: Array, cell: int, clock: int, level: float
) -> Any:
    """The transition at which a clock's summed rates pass `level`, its rate, and that sum."""
    local, offset = tables.state_at[clock] + states[clock], _rule_offset(tables, states, clock)
    chosen, chosen_rate, total = -1, 0.0, 0.0
    for transition in range(tables.transition_at[local], tables.transition_at[local + 1]):
        own = tables.amounts[cell, tables.own_at[transition] + offset]
        rate = tables.multiplicity[transition] * _rate(sums, own, transition)
        if rate > 0 and total <= level:
            chosen, chosen_rate = transition, rate
        total += rate
    return chosen, chosen_rate, total


@inlined
def amount_at(tables: Any, cell: int, place: int, t: float) -> Any:
    """One of the amounts at a time, from its Chebyshev series if it has one."""
    first, last = tables.curve_at[cell, place, 0], tables.curve_at[cell, place, 1]
    pieces = tables.pieces
    if first == last:
        return tables.amounts[cell, place]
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
    tables: KernelTables, states: Array, cell: int, clock: int, transition: int, t: float
) -> Any:
    """The rate of one transition at one time, where the tables hold only a bound."""
    own = amount_at(
        tables, cell, tables.own_at[transition] + _rule_offset(tables, states, clock), t
    )
    local, total, factor = transition - tables.transition_at[tables.state_at[clock]], own, 1.0
    for k in range(tables.effect_at[clock], tables.effect_at[clock + 1]):
        row = tables.effects[k]
        kind, source, times_at, chosen_at, place = row[0], row[1], row[2], row[3], row[4]
        times = tables.flags[times_at + states[source]] * tables.flags[chosen_at + local]
        if times:
            amount = amount_at(tables, cell, place + (local if kind == SWAP else states[source]), t)
            if kind == MULTIPLY:
                factor *= amount**times
            else:
                total += times * (amount - own if kind == SWAP else amount)
    return tables.multiplicity[transition] * total * factor


@inlined
def _advance(tables: KernelTables, work: Any, elapsed: float) -> Any:
    """Use up `elapsed` years at the old speeds, take the new ones, and find who rings next."""
    _, sums, left, speed, own, others = work
    firms = np.uint64(tables.firms)
    plain = not (tables.channels[SWAPS] or tables.channels[ZEROS] or tables.channels[PRODUCT])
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
def _open_cell(tables: KernelTables, states: Array, sums: Array, own: Array, cell: int) -> None:
    """Work out from nothing what acts on each transition."""
    for channel in range(PRODUCT + 1):
        for i in range(np.uint64(sums.shape[1])):
            sums[channel, i] = channel == PRODUCT
    _apply_effects(tables, sums, cell, len(tables.state_at) - 1, 0, 1.0)
    for clock in range(len(tables.order)):
        _apply_effects(tables, sums, cell, clock, states[clock], 1.0)
    for clock in range(tables.firms):
        own[clock] = tables.amounts[cell, tables.own_at[clock]]


@jit
def run_paths(
    tables: KernelTables,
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
    clocks, components = exponentials.shape[1], len(tables.order)
    states, sums, left, speed, own, others = work
    first_states, first_sums, first_own = opening
    paths, times, names, entered = out
    used, rings, now = 0, 0, 0.0
    for path in range(len(exponentials)):
        if path < len(initial):
            for clock in range(components):
                first_states[clock] = initial[path, tables.order[clock]]
            _open_cell(tables, first_states, first_sums, first_own, 0)
        for i in range(np.uint64(clocks)):
            states[i], own[i], draw = first_states[i], first_own[i], exponentials[path, i]
            left[i] = np.inf if (i < np.uint64(tables.firms)) & (first_states[i] == 1) else draw
        for channel in range(PRODUCT + 1):
            for i in range(np.uint64(sums.shape[1] * tables.channels[channel])):
                sums[channel, i] = first_sums[channel, i]
        for cell in range(len(tables.dates) - 1):
            now, end = tables.dates[cell], tables.dates[cell + 1]
            if cell:
                _open_cell(tables, states, sums, own, cell)
            wait = 0.0
            while True:
                for clock in range(tables.firms, clocks):
                    others[clock] = _pick(tables, sums, states, cell, clock, -1.0)[2]
                clock = _advance(tables, work, wait)
                wait = left[clock] / speed[clock]
                if wait > end - now:
                    if cell + 2 < len(tables.dates):
                        _advance(tables, work, end - now)
                    break
                now, rings, transition, bound = now + wait, rings + 1, clock, speed[clock]
                # Whatever it draws next is not used up by the wait that has just ended.
                speed[clock] = 0.0
                if used + components > len(times) or rings > 8 * len(times):
                    return FULL, used, rings, now
                if clock >= tables.firms:
                    level = rng.random() * bound
                    transition, bound, _ = _pick(tables, sums, states, cell, clock, level)
                if len(tables.pieces):
                    rate = _true_rate(tables, states, cell, clock, transition, now)
                    if rate > bound * (1 + 1e-9) + 1e-15 or rate < -1e-9:
                        return UNBOUNDED, used, rings, now
                    if rng.random() * bound >= rate:
                        left[clock] = rng.standard_exponential()
                        continue
                shock = clock - components
                first, last = 0, 1
                if shock >= 0:
                    first, last = tables.member_at[shock], tables.member_at[shock + 1]
                for k in range(first, last):
                    if shock >= 0:
                        name = tables.members[k]
                        state = tables.after_shock[tables.state_at[name] + states[name]]
                    else:
                        name, state = clock, tables.destination[transition]
                    if state != states[name]:
                        _apply_effects(tables, sums, cell, name, states[name], -1.0)
                        _apply_effects(tables, sums, cell, name, state, 1.0)
                        states[name], left[name] = state, np.inf
                        paths[used], times[used] = path, now
                        names[used], entered[used] = tables.order[name], state
                        used += 1
                # A shock has nobody left to hit once it has struck.
                again = tables.firms <= clock < components
                left[clock] = rng.standard_exponential() if again else np.inf
                for other in range(clocks if redraw else 0):
                    if left[other] < np.inf:
                        left[other], speed[other] = rng.standard_exponential(), 0.0
    return DONE, used, rings, now
