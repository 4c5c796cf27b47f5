"""One chunk of paths from the next-reaction kernels, which are loaded on first use."""

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import DONE, check_bounded, record_dtype
from markovcredit.simulation.next_reaction.tables import NextReactionTables
from markovcredit.simulation.weighted_paths import Event, Proposal, WeightedPaths
from markovcredit.statespace.paths import Paths, Starts


def draw_paths(
    tables: NextReactionTables,
    starts: Starts,
    exponentials: Array,
    rng: np.random.Generator,
    capacity: int,
    *,
    redraw: bool = False,
) -> tuple[Paths, int] | None:
    """The paths and their number of candidate events; None if they have over `capacity` events.

    `exponentials` has each clock's first one, by path and clock. With `redraw`, all the clocks draw
    new ones after each event.
    """
    from markovcredit.simulation.next_reaction.kernel import Clocks, Events, run_paths
    from markovcredit.simulation.next_reaction.rates import RateState

    opening = RateState.empty(tables)
    current = RateState.empty(tables)
    width = len(current.base_rates)
    clocks = Clocks(np.full(width, np.inf), np.zeros(width), np.zeros(width))
    events = Events(
        path=np.empty(capacity, np.int32),
        time=np.empty(capacity),
        component=np.empty(capacity, np.int32),
        entered=np.empty(capacity, np.int32),
    )

    status, recorded, candidates, now = run_paths(
        tables, _initial_states(starts), exponentials, rng, redraw, opening, current, clocks, events
    )
    check_bounded(status, now)
    if status != DONE:
        return None
    return Paths(starts, *(column[:recorded] for column in events)), candidates


def draw_weighted_paths(
    tables: NextReactionTables,
    default_groups: Array,
    starts: Starts,
    proposal: Proposal,
    rng: np.random.Generator,
    capacity: int,
) -> WeightedPaths | None:
    """Paths of firms that only default; None if they have over `capacity` events.

    `default_groups` has the transition group of each firm's default.
    """
    from markovcredit.simulation.next_reaction.rates import RateState
    from markovcredit.simulation.next_reaction.weighted_kernel import Firms, run_weighted_paths

    opening = RateState.empty(tables)
    current = RateState.empty(tables)
    width = len(current.base_rates)
    firms = Firms(
        group=default_groups.astype(np.uint32),
        mean_thresholds=1 / proposal.multipliers[default_groups],
        thresholds=np.full(width, np.inf),
        hazards=np.zeros(width),
        rates=np.zeros(width),
    )

    events = np.empty(capacity + tables.firms, record_dtype(Event))
    counts = np.zeros((len(starts.drawn), len(proposal.multipliers)))
    hazards = np.zeros_like(counts)
    initial = _initial_states(starts)
    status, recorded = run_weighted_paths(
        tables, initial, proposal, rng, opening, current, firms, events, counts, hazards
    )
    if status != DONE:
        return None
    return WeightedPaths(
        starts=starts,
        events=events[:recorded],
        counts=counts,
        hazards=hazards,
        proposal=proposal,
        candidates=recorded,
    )


def _initial_states(starts: Starts) -> Array:
    """A row of states for each path; or one row, if all paths start in it."""
    return starts.rows() if len(starts.columns) else starts.row[None]
