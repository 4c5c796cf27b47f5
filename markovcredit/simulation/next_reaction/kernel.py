"""The simulator with a clock for each name. Importing this module loads numba.

Each component and each shock holds a unit exponential E, and has a *candidate event* when the
integral of its exit rate reaches E. Where firms only default, that is the total hazard construction
(Shaked and Shanthikumar, 1987, "The multivariate hazard construction"). A component that can jump
again chooses its transition and draws a new E. Where a rate is a function of time, the clock runs
at a bound, and a candidate is accepted with probability rate / bound (Lewis and Shedler, 1979,
"Simulation of nonhomogeneous Poisson processes by thinning"). Nothing is discretised in time.

tables.py says how clocks and transitions are numbered.
"""

from typing import NamedTuple

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import (
    ABSOLUTE_ROUNDING,
    CANDIDATES_PER_EVENT,
    DONE,
    FULL,
    RELATIVE_ROUNDING,
    UNBOUNDED,
)
from markovcredit.simulation.next_reaction.earliest import (
    LEAST_HAZARD,
    NO_KEY,
    clock_mask,
    wait_key,
)
from markovcredit.simulation.next_reaction.rates import (
    RateState,
    change_state,
    choose_transition,
    exit_rate,
    firm_rate,
    only_adds,
    open_interval,
    start_path,
    true_rate,
)
from markovcredit.simulation.next_reaction.tables import NextReactionTables


class Clocks(NamedTuple):
    """The clocks of one path."""

    remaining: Array
    """(padded clocks,) What is left of each exponential; infinite, if the clock has stopped."""
    rates: Array
    """(padded clocks,) The rate at which that is used up."""
    exit_rates: Array
    """(padded clocks,) The next such rates of the clocks that are not two-state firms."""


class Events(NamedTuple):
    """The events of all the paths, in order of path and then of time."""

    path: Array
    """(capacity,)"""
    time: Array
    """(capacity,)"""
    component: Array
    """(capacity,) Its number in the compiled model."""
    entered: Array
    """(capacity,) The new state."""


@inlined
def _wind_clocks(
    tables: NextReactionTables, current: RateState, clocks: Clocks, exponentials: Array, path: int
) -> None:
    """Give each clock its first exponential, but for a firm that starts in its last state."""
    for i in range(np.uint64(exponentials.shape[1])):
        exponential = exponentials[path, i]
        has_stopped = (i < np.uint64(tables.firms)) & (current.states[i] == 1)
        clocks.remaining[i] = np.inf if has_stopped else exponential


@inlined
def _advance(tables: NextReactionTables, current: RateState, clocks: Clocks, years: float) -> int:
    """Let time pass at the old rates, take the new ones, and return the clock that is due next."""
    firms = np.uint64(tables.firms)
    is_additive = only_adds(tables)
    count = len(clocks.remaining)
    mask = clock_mask(count)
    least = NO_KEY

    for i in range(np.uint64(count)):
        remaining = clocks.remaining[i] - clocks.rates[i] * years
        remaining = remaining if remaining > LEAST_HAZARD else LEAST_HAZARD
        # Both rates are read for every clock, so that the loop has no branch.
        as_firm = firm_rate(current, i, is_additive)
        as_other = clocks.exit_rates[i]
        rate = as_firm if i < firms else as_other
        clocks.remaining[i] = remaining
        clocks.rates[i] = rate
        least = min(least, wait_key(remaining / rate, i, mask))
    return min(least & mask, count - 1)


@inlined
def _redraw_all(clocks: Clocks, count: int, rng: np.random.Generator) -> None:
    """Give a new exponential to each of the first `count` clocks that has not stopped."""
    for clock in range(count):
        if clocks.remaining[clock] < np.inf:
            clocks.remaining[clock] = rng.standard_exponential()
            clocks.rates[clock] = 0.0


@jit
def run_paths(
    tables: NextReactionTables,
    initial: Array,
    exponentials: Array,
    rng: np.random.Generator,
    redraw: bool,
    opening: RateState,
    current: RateState,
    clocks: Clocks,
    events: Events,
) -> tuple[int, int, int, float]:
    """Fill `events` with those of a chunk of paths.

    Parameters
    ----------
    tables : NextReactionTables
        The model.
    initial : ndarray, shape (paths or 1, components)
        The starting states: a row for each path, or one for all.
    exponentials : ndarray, shape (paths, clocks)
        Each clock's first unit exponential.
    rng : Generator
        For all later draws.
    redraw : bool
        Whether every clock draws a new exponential after each event.
    opening, current : RateState
        Room for the rates at the start of a path, and along it.
    clocks : Clocks
        Room for the clocks, with all of them stopped.
    events : Events
        Room for the events.

    Returns
    -------
    status, recorded, candidates : int
        How it ended, and the numbers of events and of candidate events.
    now : float
        The time reached on the last path.
    """
    clock_count = exponentials.shape[1]
    components = len(tables.order)
    capacity = len(events.time)
    intervals = len(tables.dates) - 1
    recorded = 0
    candidates = 0
    now = 0.0

    for path in range(len(exponentials)):
        start_path(tables, initial, path, opening, current)
        _wind_clocks(tables, current, clocks, exponentials, path)
        for interval in range(intervals):
            now = tables.dates[interval]
            end = tables.dates[interval + 1]
            if interval > 0:
                open_interval(tables, current, interval)
            wait = 0.0
            while True:
                # Find the next candidate, if it comes in this interval.
                for clock in range(tables.firms, clock_count):
                    clocks.exit_rates[clock] = exit_rate(tables, current, interval, clock)
                clock = _advance(tables, current, clocks, wait)
                bound = clocks.rates[clock]
                wait = clocks.remaining[clock] / bound
                if wait > end - now:
                    if interval + 1 < intervals:
                        _advance(tables, current, clocks, end - now)
                    break

                now += wait
                candidates += 1
                if recorded + components > capacity or candidates > CANDIDATES_PER_EVENT * capacity:
                    return FULL, recorded, candidates, now
                # The clock's next exponential is not used up by the wait that has just ended.
                clocks.rates[clock] = 0.0

                # Choose its transition, and thin it.
                transition = clock
                if clock >= tables.firms:
                    level = rng.random() * bound
                    transition, bound, _ = choose_transition(
                        tables, current, interval, clock, level
                    )
                if len(tables.pieces):
                    rate = true_rate(tables, current, interval, clock, transition, now)
                    ceiling = bound * (1 + RELATIVE_ROUNDING) + ABSOLUTE_ROUNDING
                    if rate > ceiling or rate < -RELATIVE_ROUNDING:
                        return UNBOUNDED, recorded, candidates, now
                    if rng.random() * bound >= rate:
                        clocks.remaining[clock] = rng.standard_exponential()
                        continue

                # A component changes its own state, and a shock those of its members.
                shock = clock - components
                changed = 1
                if shock >= 0:
                    changed = tables.member_at[shock + 1] - tables.member_at[shock]
                for k in range(changed):
                    if shock >= 0:
                        name = tables.members[tables.member_at[shock] + k]
                        entered = tables.after_shock[tables.state_at[name] + current.states[name]]
                    else:
                        name = clock
                        entered = tables.destination[transition]
                    if entered != current.states[name]:
                        change_state(tables, current, interval, name, entered)
                        clocks.remaining[name] = np.inf
                        events.path[recorded] = path
                        events.time[recorded] = now
                        events.component[recorded] = tables.order[name]
                        events.entered[recorded] = entered
                        recorded += 1

                # A two-state firm has no second transition, and a shock nobody left to hit.
                can_jump_again = tables.firms <= clock < components
                clocks.remaining[clock] = rng.standard_exponential() if can_jump_again else np.inf
                if redraw:
                    _redraw_all(clocks, clock_count, rng)
    return DONE, recorded, candidates, now
