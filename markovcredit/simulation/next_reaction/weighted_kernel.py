"""The total hazard construction with importance sampling. Importing this module loads numba.

It is for firms that only default, with no shock and no function of time. Firm i defaults when its
hazard, the integral of its rate, reaches a threshold E_i / m_i, where E_i is a unit exponential. So
it defaults at m_i times its rate: an importance multiplier costs nothing along the path, and the
hazards that the likelihood ratio needs are those that the construction keeps anyway.

Reference: Shaked and Shanthikumar (1987), The multivariate hazard construction, Stochastic
Processes and their Applications 24.
"""

from typing import NamedTuple

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import DONE, FASTEST_RATE, FULL
from markovcredit.simulation.forced_transitions import (
    mark_impossible,
    next_forced_time,
    update_ratios,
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
    firm_rate,
    only_adds,
    open_interval,
    start_path,
)
from markovcredit.simulation.next_reaction.tables import NextReactionTables
from markovcredit.simulation.weighted_paths import Event, Proposal

_ALIVE, _DEFAULTED = range(2)


class Firms(NamedTuple):
    """The firms of one path."""

    group: Array
    """(firms,) The transition group of each one's default."""
    mean_thresholds: Array
    """(firms,) One over each one's importance multiplier."""
    thresholds: Array
    """(padded firms,) The hazard at which each defaults; infinite, once it has."""
    hazards: Array
    """(padded firms,) The integrals of the rates so far."""
    rates: Array
    """(padded firms,) The default intensities, without the multipliers; 0 after a default."""


@inlined
def _draw_thresholds(current: RateState, firms: Firms, rng: np.random.Generator) -> None:
    for i in range(np.uint64(len(firms.group))):
        threshold = rng.standard_exponential() * firms.mean_thresholds[i]
        firms.thresholds[i] = threshold if current.states[i] == _ALIVE else np.inf
        firms.hazards[i] = 0.0


@inlined
def _wait(firms: Firms, firm: int) -> float:
    """How long a firm will last, if its rate stays as it is."""
    remaining = firms.thresholds[firm] - firms.hazards[firm]
    remaining = remaining if remaining > LEAST_HAZARD else LEAST_HAZARD
    return remaining / firms.rates[firm]


@inlined
def _advance(tables: NextReactionTables, current: RateState, firms: Firms, years: float) -> int:
    """Let time pass at the old rates, take the new ones, and return the firm that is due next."""
    is_additive = only_adds(tables)
    mask = clock_mask(len(firms.rates))
    least = NO_KEY
    for i in range(np.uint64(len(firms.rates))):
        firms.hazards[i] += firms.rates[i] * years
        rate = firm_rate(current, i, is_additive)
        rate = rate if rate < FASTEST_RATE else FASTEST_RATE
        firms.rates[i] = rate if firms.thresholds[i] < np.inf else 0.0
        least = min(least, wait_key(_wait(firms, i), i, mask))
    return least & mask


@inlined
def _record_default(event: Event, path: int, now: float, firm: int, imposed: bool) -> None:
    event.path = path
    event.time = now
    event.name = firm
    event.left = _ALIVE
    event.entered = _DEFAULTED
    event.imposed = imposed


@jit
def run_weighted_paths(
    tables: NextReactionTables,
    initial: Array,
    proposal: Proposal,
    rng: np.random.Generator,
    opening: RateState,
    current: RateState,
    firms: Firms,
    events: Array,
    counts: Array,
    hazards: Array,
) -> tuple[int, int]:
    """Draw a chunk of paths, and return how that ended and the number of events.

    Parameters
    ----------
    tables : NextReactionTables
        A model whose clocks are all firms that only default.
    initial : ndarray, shape (paths or 1, firms)
        The starting states: a row for each path, or one for all.
    proposal : Proposal
        Its forcing's ratios and its conditional default's intensities are filled in. Several
        watched firms spread no contagion.
    rng : Generator
        For the thresholds.
    opening, current : RateState
        Room for the rates at the start of a path, and along it.
    firms : Firms
        With infinite thresholds, and no rates or hazards.
    events : ndarray of Event, shape (capacity,)
        Room for the defaults.
    counts, hazards : ndarray, shape (paths, transition groups)
        Zeros, to which each group's defaults and hazard are added.
    """
    forcing = proposal.forcing
    conditional = proposal.conditional_default
    last_interval = len(tables.dates) - 2
    recorded = 0

    for path in range(len(counts)):
        if recorded + tables.firms > len(events):
            return FULL, recorded
        start_path(tables, initial, path, opening, current)
        _draw_thresholds(current, firms, rng)
        conditional_time = conditional.times[path] if len(conditional.watched) else np.inf
        forced = 0
        interval = 0
        now = tables.dates[0]
        wait = 0.0

        while True:
            # Go to the next default, or to the next date if that comes first.
            firm = _advance(tables, current, firms, wait)
            forced_time = next_forced_time(forcing, path, forced)
            date = min(tables.dates[interval + 1], forced_time, conditional_time)
            wait = _wait(firms, firm)
            is_at_date = not wait < date - now
            if is_at_date:
                wait = date - now
                now = date
            else:
                now = min(now + wait, date)

            # At a date, another firm defaults, or none does.
            imposed = is_at_date and now == conditional_time
            if imposed:
                conditional_time = np.inf
                for i, watched in enumerate(conditional.watched):
                    conditional.intensities[path, i] = firms.rates[watched]
                firm = np.int64(conditional.watched[0])
                if len(conditional.watched) > 1 or current.states[firm] == _DEFAULTED:
                    continue
            elif is_at_date and now == forced_time:
                firm = np.int64(forcing.names[path, forced])
                forced += 1
                if not firms.rates[firm] > 0:
                    mark_impossible(forcing, path)
                    continue
            elif is_at_date:
                if interval == last_interval:
                    break
                interval += 1
                open_interval(tables, current, interval)
                continue

            if not imposed:
                counts[path, firms.group[firm]] += 1
                update_ratios(forcing, path, firm, firms.group[firm], 1.0, firms.rates[firm])
            change_state(tables, current, interval, firm, _DEFAULTED)
            firms.thresholds[firm] = np.inf
            _record_default(events[recorded], path, now, firm, imposed)
            recorded += 1

        for i in range(np.uint64(tables.firms)):
            hazards[path, firms.group[i]] += firms.hazards[i] + firms.rates[i] * wait
    return DONE, recorded
