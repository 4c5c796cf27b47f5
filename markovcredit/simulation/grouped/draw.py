"""One chunk of paths from the kernel of classes."""

import math
from typing import Any, NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.simulation.grouped.layout import (
    BLOCK_ROWS,
    BRANCHES,
    EVENT,
    GRADES,
    UNDO,
    ClassTables,
    State,
)
from markovcredit.simulation.next_reaction.tables import unbounded_rate
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.effects import Group
from markovcredit.statespace.paths import Starts

_POSITION = np.dtype(
    [(x, "f8") for x in ("now", "horizon")]
    + [(x, "i8") for x in ("rings", "most_rings")]
    + [(x, "u4") for x in ("path", "cell", "stage", "moved", "shown", "touched", "probed")]
    + [("unsettled", "u4")],
    align=True,
)
_RINGS_AN_EVENT = 8


class Probe(NamedTuple):
    """A time on each path at which some firms' default intensities are read.

    If one firm is watched, it then defaults. If several are, and the probe is `contagious`, the
    rates change as if one more like them had.
    """

    watched: Array
    contagious: bool
    times: Array
    intensities: Array
    """Filled in, by path and watched firm."""


NO_PROBE = Probe(np.empty(0, np.uint32), False, np.empty(0), np.empty((0, 0)))


class Forcing(NamedTuple):
    """Transitions that some names are made to take, whatever their rates.

    The kernel draws which transition. portfolio/monte_carlo/forcing.py draws the rest, and has
    the formulas.
    """

    densities: Array
    """By name: the probability, per year, that a forced transition falls on it."""
    times: Array
    """By path, in increasing order. A forced transition that is not made is at infinity."""
    names: Array
    ratios: Array
    """By path and number k: its likelihood with k forced transitions, over that with none.

    The kernel brings in each transition. Where a forced one was impossible, all are infinite.
    """
    by_feature: Array
    """By path: the ratio for one, split by feature. The last column is for what no tilt changes."""


def no_forcing(paths: int) -> Forcing:
    """The forcing of paths whose transitions all come at their rates."""
    return Forcing(
        densities=np.empty(0),
        times=np.empty((paths, 0)),
        names=np.empty((paths, 0), np.uint32),
        ratios=np.ones((paths, 1)),
        by_feature=np.empty((paths, 0)),
    )


class Drawn(NamedTuple):
    """A chunk of paths."""

    events: Array
    counts: Array
    """By path and feature: how many times it rang."""
    hazards: Array
    """By path and feature: the integral of its rate without the tilt."""
    forcing: Forcing
    rings: int


class _Work(NamedTuple):
    state: State
    at: Array
    tree: Array
    touched: Array
    undo: Array
    events: Array
    tilts: Array
    counts: Array
    hazards: Array
    unsettled: Array
    due: Array
    blocks: Array
    factors: Array
    forcing: Forcing


def _blocks(count: int) -> Array:
    """The matrices of hidden kinds, with each row on a cache line of its own."""
    shape = count, BLOCK_ROWS, GRADES
    room = np.zeros(math.prod(shape) + GRADES)
    first = -room.ctypes.data // room.itemsize % GRADES
    return room[first : first + math.prod(shape)].reshape(shape)


def event_seconds(compiled: CompiledModel) -> float:
    """About how long an event takes: longer, the more kinds read the name that moves."""
    sharing = {id(c.links): c for c in compiled.components}.values()
    sources = (link.source for c in sharing for link in c.links)
    readings = sum(len(x.names) if isinstance(x, Group) else 1 for x in sources)
    return 1e-9 * (70 + 40 * readings / len(compiled.components))


def draw_paths(
    tables: ClassTables,
    starts: Starts,
    rng: Any,
    capacity: int,
    tilts: Array | None = None,
    probe: Probe = NO_PROBE,
    forcing: Forcing | None = None,
) -> Drawn | None:
    """A path from each start, with each feature's rates times its tilt; None if they do not fit."""
    from markovcredit.simulation.grouped import kernel as class_kernel
    from markovcredit.simulation.next_reaction import kernel

    tilts = np.ones(2) if tilts is None else np.array(tilts)
    if forcing is None:
        forcing = no_forcing(len(starts.drawn))
    state, at = State(*map(np.copy, tables.opening)), np.zeros(1, _POSITION)
    at["now"], at["horizon"] = tables.dates[[0, -1]]
    at["most_rings"] = _RINGS_AN_EVENT * capacity
    size = capacity + len(tables.struck) + len(starts.columns) + 4
    leaves = BRANCHES
    while leaves < len(state.classes):
        leaves *= BRANCHES
    work = _Work(
        state=state,
        at=at,
        tree=np.zeros((2, 2 * leaves)),
        touched=np.zeros(len(state.kinds), np.uint32),
        undo=np.empty(size, UNDO),
        events=np.empty(size, EVENT),
        tilts=tilts,
        counts=np.zeros(len(tilts)),
        hazards=np.zeros(len(tilts)),
        unsettled=np.zeros(len(tables.hidden), np.uint32),
        due=np.full(2 << len(tables.hidden).bit_length(), np.inf),
        blocks=_blocks(len(tables.hidden)),
        factors=np.ones(len(tables.links)),
        forcing=forcing,
    )
    class_kernel.open_state(tables, work)
    hazards = np.tile(work.hazards, (len(starts.drawn), 1))
    counts, opening = np.empty_like(hazards), State(*map(np.copy, state))
    status = class_kernel.run_paths(tables, work, opening, starts, probe, rng, counts, hazards)
    if status == kernel.UNBOUNDED:
        raise unbounded_rate(at["now"][0])
    if status == kernel.FULL:
        return None
    events = work.events[: at["shown"][0]]
    return Drawn(events, counts, hazards, forcing, rings=int(at["rings"][0]))
