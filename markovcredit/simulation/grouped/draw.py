"""One chunk of paths from the grouped kernel, which is loaded on first use."""

import math

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import (
    CANDIDATES_PER_EVENT,
    DONE,
    check_bounded,
    record_dtype,
)
from markovcredit.simulation.grouped.layout import (
    BLOCK_ROWS,
    BRANCHES,
    GRADES,
    Cursor,
    GroupedTables,
    PathState,
    Undo,
    Workspace,
)
from markovcredit.simulation.weighted_paths import Event, Proposal, WeightedPaths
from markovcredit.statespace.paths import Starts

# The kernel keeps a few entries of its lists free, for a shock and a conditional default.
_SPARE_EVENTS = 4


def draw_weighted_paths(
    tables: GroupedTables,
    starts: Starts,
    proposal: Proposal,
    rng: np.random.Generator,
    capacity: int,
) -> WeightedPaths | None:
    """A path from each start; None if they have over `capacity` events."""
    from markovcredit.simulation.grouped import kernel

    work = _workspace(tables, starts, proposal, capacity)
    kernel.open_state(tables, work)
    opening = _copy_of(work.state)
    hazards = np.tile(work.hazards, (len(starts.drawn), 1))
    counts = np.empty_like(hazards)

    conditional = proposal.conditional_default
    status = kernel.run_paths(tables, work, opening, starts, conditional, rng, counts, hazards)
    cursor = work.cursor[0]
    check_bounded(status, cursor["now"])
    if status != DONE:
        return None
    return WeightedPaths(
        starts=starts,
        events=work.events[: cursor["event_count"]],
        counts=counts,
        hazards=hazards,
        proposal=proposal,
        candidates=int(cursor["candidates"]),
    )


def _copy_of(state: PathState) -> PathState:
    return PathState._make(array.copy() for array in state)


def _workspace(
    tables: GroupedTables, starts: Starts, proposal: Proposal, capacity: int
) -> Workspace:
    cursor = np.zeros(1, record_dtype(Cursor))
    cursor["now"] = tables.dates[0]
    cursor["horizon"] = tables.dates[-1]
    cursor["most_candidates"] = CANDIDATES_PER_EVENT * capacity

    events = capacity + len(tables.shock_members) + len(starts.columns) + _SPARE_EVENTS
    blocks = len(tables.integrated)
    block_leaves = 2 ** blocks.bit_length()
    bucket_leaves = BRANCHES
    while bucket_leaves < len(tables.opening.buckets):
        bucket_leaves *= BRANCHES

    return Workspace(
        state=_copy_of(tables.opening),
        cursor=cursor,
        tree=np.zeros((2, 2 * bucket_leaves)),
        touched=np.zeros(len(tables.opening.groups), np.uint32),
        undo=np.empty(events, record_dtype(Undo)),
        events=np.empty(events, record_dtype(Event)),
        multipliers=np.array(proposal.multipliers),
        counts=np.zeros(len(proposal.multipliers)),
        hazards=np.zeros(len(proposal.multipliers)),
        to_redraw=np.zeros(blocks, np.uint32),
        candidate_times=np.full(2 * block_leaves, np.inf),
        blocks=_aligned_blocks(blocks),
        link_factors=np.ones(len(tables.links)),
        forcing=proposal.forcing,
    )


def _aligned_blocks(count: int) -> Array:
    """So many blocks of zeros, with each row on a cache line of its own."""
    shape = count, BLOCK_ROWS, GRADES
    room = np.zeros(math.prod(shape) + GRADES)
    first = -room.ctypes.data // room.itemsize % GRADES
    return room[first : first + math.prod(shape)].reshape(shape)
