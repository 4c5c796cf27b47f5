"""The compiled loops of `BlockOperator`. Importing this module loads numba.

`sweep` works through one group of states. For each state j::

    result[j] = ((top rate - exit[j]) vector[j] + sum over bands of rate x vector[origin]) / rate

With `result` apart from `vector`, or in place from the last row to the first, that is one step of
uniformization. In place from the first row to the last, each row reads the new values of the rows
before it and the old values of its own lanes: see `recurrence`. No rate is stored.

The sum for a run of lanes stays in registers while every band is added to it. Indices are unsigned
where they can be, since numba tests a signed one for being negative. `layout.py` gives the shape
of every array in `packed`, `scratch` and `outputs`. These names mean the same throughout:

lane
    Where a run of `LANES` lanes begins in its row.
at
    Where that run begins in `vector` and `result`.
ahead
    How far on to prefetch, in the direction of the sweep; or zero, for not at all.
term
    A band, with its factors for the block and group in hand.
"""

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.simd import (
    Vector,
    above,
    access,
    greatest,
    magnitude,
    plus,
    times,
    times_plus,
)
from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.layout import (
    CONSTANT,
    EXITS,
    GENERAL,
    INNER,
    OUTER,
    PRODUCT,
    SIGNED,
    SUM,
    Outputs,
    PackedGenerator,
    Scratch,
    SweepOptions,
)
from markovcredit.solvers.matrix_free.tables import LANES
from markovcredit.solvers.protocols import NEGLIGIBLE

load, store, filled, prefetch = access(LANES, 1, cache=2)

# States so far off have left the second cache.
_FAR = 2**15
# How many states ahead to fetch.
_AHEAD = 512
# Adds that cancel to within this share leave only rounding.
_CANCELLED = 1e-14


@inlined
def _list_terms(
    packed: PackedGenerator, scratch: Scratch, purpose: int, group: int, block: int
) -> None:
    """Give the terms of one purpose their factors in a block, and list those that are active."""
    listed = scratch.active[purpose]
    count = np.uint64(0)
    for number in range(np.uint64(packed.bounds[purpose]), np.uint64(packed.bounds[purpose + 1])):
        term = scratch.terms[number]
        of_group = packed.by_group[group, number]
        of_block = packed.by_block[block, number]
        term.scale = of_group.scale * of_block.scale
        term.level = of_group.level + of_block.level
        term.added = of_group.added + of_block.added
        term.gross = abs(of_group.added) + abs(of_block.added)

        # Without a branch: a term that has no rate is overwritten by the next.
        listed[count] = number
        count += np.uint64(term.scale != 0)
    listed[count] = len(scratch.terms) - 1


@inlined
def _origins(source: Array | None, at: int, term: np.record, ahead: int) -> Vector:
    """The run that a term reads of `source`; ones, if there is none."""
    if source is None:
        return filled(1.0)
    if ahead and abs(term.offset) >= _FAR:
        prefetch(source, at + term.offset + ahead)
    return load(source, at + term.offset)


@inlined
def _add_terms(
    total: Vector,
    terms: Array,
    factors: Array,
    listed: Array,
    by_lane: Array,
    lane: int,
    source: Array | None,
    at: int,
    ahead: int,
) -> Vector:
    """Add to the run `total` each listed term's rate times the values at its origins.

    Each form has a loop of its own: one that chose among them would run out of registers.

    Parameters
    ----------
    terms : array of `TERM`, of shape (terms,)
        The bands, with their factors for the block and the group.
    factors : array of `FACTOR`, of shape (terms,)
        Their factors for the row.
    listed : uint64 array, of shape (terms,) or shorter
        The numbers of the terms to add, in order of form, up to one of the form `END`.
    by_lane : float array of shape (tables x width,)
        The levels and the weights.
    source : float array of shape (width + states + width,), or None
        The vector that is read. Without one, the rates themselves are added.
    """
    k = np.uint64(0)
    one = np.uint64(1)

    # scale (level + added weight), or zero where that is negative or only rounding.
    while terms[listed[k]].form == SIGNED:
        term = terms[listed[k]]
        factor = factors[listed[k]]
        k += one
        level = load(by_lane, term.level + factor.level + lane)
        weight = load(by_lane, term.table + lane)
        net = times_plus(filled(term.added + factor.added), weight, level)
        gross = times_plus(filled(term.gross + abs(factor.added)), weight, magnitude(level))
        rounding = times(filled(_CANCELLED), gross)
        rate = times(filled(term.scale * factor.scale), above(net, rounding))
        total = times_plus(rate, _origins(source, at, term, ahead), total)

    # scale (level + added weight)
    while terms[listed[k]].form == GENERAL:
        term = terms[listed[k]]
        factor = factors[listed[k]]
        k += one
        scale = term.scale * factor.scale
        origins = _origins(source, at, term, ahead)
        rate = times(filled(scale), load(by_lane, term.level + factor.level + lane))
        added = filled(scale * (term.added + factor.added))
        rate = times_plus(added, load(by_lane, term.table + lane), rate)
        total = times_plus(rate, origins, total)

    # scale added weight
    while terms[listed[k]].form == PRODUCT:
        term = terms[listed[k]]
        factor = factors[listed[k]]
        k += one
        added = filled(term.scale * factor.scale * (term.added + factor.added))
        scaled = times(added, _origins(source, at, term, ahead))
        total = times_plus(scaled, load(by_lane, term.table + lane), total)

    # level + added
    while terms[listed[k]].form == SUM:
        term = terms[listed[k]]
        factor = factors[listed[k]]
        k += one
        origins = _origins(source, at, term, ahead)
        rate = plus(filled(term.added + factor.added), load(by_lane, term.table + lane))
        total = times_plus(rate, origins, total)

    # scale added
    while terms[listed[k]].form == CONSTANT:
        term = terms[listed[k]]
        factor = factors[listed[k]]
        k += one
        rate = filled(term.scale * factor.scale * (term.added + factor.added))
        total = times_plus(rate, _origins(source, at, term, ahead), total)
    return total


@inlined
def _prepare_exits(packed: PackedGenerator, scratch: Scratch, group: int, block: int) -> None:
    """Find the part of a block's exit rates that all its rows share."""
    _list_terms(packed, scratch, EXITS, group, block)
    paired = packed.paired_exits
    if len(paired.lane_row):
        for lane in range(0, len(scratch.ones), LANES):
            exits = plus(load(paired.lane_block[block], lane), load(paired.lane_group[group], lane))
            store(scratch.exits, lane, plus(exits, filled(paired.block_group[group, block])))


@inlined
def _exits(
    packed: PackedGenerator, scratch: Scratch, group: int, block: int, row: int, lane: int
) -> Vector:
    """The exit rates of one run."""
    paired = packed.paired_exits
    exits = filled(0.0)
    if len(paired.lane_row):
        of_row = paired.row_block[block, row] + paired.row_group[group, row]
        exits = plus(filled(of_row), load(scratch.exits, lane))
        exits = plus(exits, load(paired.lane_row[row], lane))

    listed = scratch.active[EXITS]
    factors = packed.by_row[row]
    return _add_terms(exits, scratch.terms, factors, listed, packed.by_lane, lane, None, 0, 0)


@jit
def largest_exit(scratch: Scratch, packed: PackedGenerator, begin: int, end: int) -> float:
    """The largest exit rate in the groups from `begin` up to `end`."""
    largest = 0.0
    for group in range(np.uint64(begin), np.uint64(end)):
        for block in range(np.uint64(len(packed.by_block))):
            _prepare_exits(packed, scratch, group, block)
            for row in range(np.uint64(len(packed.by_row))):
                for lane in range(0, len(scratch.ones), LANES):
                    exits = _exits(packed, scratch, group, block, row, lane)
                    largest = max(largest, greatest(times(exits, load(scratch.ones, lane))))
    return largest


@inlined
def _gather_shocks(
    packed: PackedGenerator, inflow: Array, block_number: int, vector: Array, width: int
) -> None:
    """Find what shocks bring to one block, which is numbered across the groups.

    Parameters
    ----------
    inflow : float array of shape (rows x width,)
        Overwritten with the result.
    vector : float array of shape (width + states + width,)
        The values that are read.
    """
    bounds, entries, places, rates, padded_places = packed.scatters
    for begin in range(0, len(inflow), LANES):
        store(inflow, begin, filled(0.0))

    block_states = len(padded_places)
    for entry in range(bounds[block_number], bounds[block_number + 1]):
        shock, other_block, table = entries[entry]
        other_begin = np.uint64(width + other_block * block_states)
        for origin in range(np.uint64(block_states)):
            destination = places[shock, origin]
            written = origin if packed.backwards else destination
            read = destination if packed.backwards else origin
            inflow[padded_places[written]] += rates[table, origin] * vector[other_begin + read]


@inlined
def _new_values(
    packed: PackedGenerator,
    scratch: Scratch,
    options: SweepOptions,
    group: int,
    block: int,
    row: int,
    lane: int,
    vector: Array,
    at: int,
    ahead: int,
) -> Vector:
    """The result for one run, from `vector`, of shape (width + states + width,)."""
    terms = scratch.terms
    factors = packed.by_row[row]
    by_lane = packed.by_lane

    # What stays.
    exits = _exits(packed, scratch, group, block, row, lane)
    diagonal = times_plus(exits, filled(-1.0), filled(options.top * options.rate))
    new = times(diagonal, load(vector, at))

    # What arrives: by shocks, from other blocks, and from within this one.
    if len(packed.scatters.entries):
        new = plus(new, load(scratch.shocks, np.int64(row) * len(scratch.ones) + lane))
    new = _add_terms(new, terms, factors, scratch.active[OUTER], by_lane, lane, vector, at, ahead)
    inner = packed.inner[row, np.uint64(lane) // np.uint64(LANES)]
    new = _add_terms(new, terms, factors, inner, by_lane, lane, vector, at, 0)
    return times(new, filled(1 / options.rate))


@inlined
def _store_lanes(array: Array, at: int, values: Vector, count: int, tail: Array) -> None:
    """Store up to `count` lanes in a flat `array`. Those beyond may be another thread's.

    `tail`, of shape (LANES,), is room for the whole run.
    """
    if count >= LANES:
        store(array, at, values)
    else:
        store(tail, 0, values)
        for i in range(np.uint64(count)):
            array[np.uint64(at) + i] = tail[i]


@inlined
def _add_to_totals(
    scratch: Scratch,
    options: SweepOptions,
    outputs: Outputs,
    task: np.record,
    depth: np.uint64,
    lane: int,
    count: int,
    vector: Array,
    at: int,
    new: Vector,
    ahead: int,
) -> bool:
    """Add a run's old values and its `new` ones to the totals, and say if the new passed the test.

    The old values are in `vector`, of shape (width + states + width,). The row has `count` lanes
    from `lane` on.
    """
    passed = options.share > 0
    state = at - len(scratch.ones)
    weights = np.uint64(task.weights)
    one = np.uint64(1)

    for date in range(np.uint64(len(outputs.totals))):
        totals = outputs.totals[date]
        by_depth = outputs.by_depth[date]
        by_lane = outputs.by_lane[date]
        prefetch(totals, state + ahead)

        old_weight = times(filled(by_depth[depth]), load(by_lane[weights], lane))
        total = times_plus(old_weight, load(vector, at), load(totals, state))
        new_weight = times(filled(by_depth[depth + one]), load(by_lane[weights + one], lane))
        total = times_plus(new_weight, new, total)
        _store_lanes(totals, state, total, count, scratch.tail)
        passed = passed and _is_within(times(new_weight, new), options.share, total)
    return passed


@inlined
def _is_within(values: Vector, share: float, bounds: Vector) -> bool:
    """Whether every value is at most `share` of its bound, but for a negligible amount."""
    return greatest(times_plus(filled(-share), bounds, values)) <= NEGLIGIBLE


@inlined
def sweep(
    scratch: Scratch,
    packed: PackedGenerator,
    vector: Array,
    result: Array,
    options: SweepOptions,
    outputs: Outputs,
    task: np.record,
) -> bool:
    """One sweep of a group. The result is whether every state passed the test of `options.share`.

    Parameters
    ----------
    vector : float array of shape (width + states + width,)
        The old values, between margins of zeros in which shifted reads can fall.
    result : float array of the same shape
        Receives the group's new values. It may be `vector` itself.
    task : record of `TASK`
        Which group to sweep, and with which weights to add it to `outputs`.
    """
    lanes = packed.lanes
    width = len(scratch.ones)
    rows = len(packed.by_row)
    blocks = len(packed.by_block)
    group = np.uint64(task.group)
    passed = options.share > 0
    ahead = -_AHEAD if options.descending else _AHEAD

    for b in range(blocks):
        block = np.uint64(blocks - 1 - b if options.descending else b)
        block_number = task.group * blocks + np.int64(block)
        _prepare_exits(packed, scratch, group, block)
        _list_terms(packed, scratch, OUTER, group, block)
        _list_terms(packed, scratch, INNER, group, block)
        if len(packed.scatters.entries):
            _gather_shocks(packed, scratch.shocks, block_number, vector, width)

        for r in range(rows):
            row = np.uint64(rows - 1 - r if options.descending else r)
            depth = packed.row_depths[row] + packed.block_depths[block]

            # The last run goes first, since in place it reads the old values of those before it.
            lane = width
            while lane:
                lane -= LANES
                count = lanes - lane
                at = width + (block_number * rows + np.int64(row)) * lanes + lane
                prefetch(vector, at + ahead)
                if depth < task.least_depth:
                    new = load(vector, at)
                else:
                    new = _new_values(
                        packed, scratch, options, group, block, row, lane, vector, at, ahead
                    )

                # The sum that is being read, if there is one.
                if len(outputs.row_classes):
                    place = outputs.row_classes[block * np.uint64(rows) + row] * width + lane
                    store(scratch.sums, place, plus(load(scratch.sums, place), new))

                # The new values are tested against the totals, or else against the old values.
                if task.weights >= 0:
                    full_depth = np.uint64(task.depth + depth)
                    passed &= _add_to_totals(
                        scratch,
                        options,
                        outputs,
                        task,
                        full_depth,
                        lane,
                        count,
                        vector,
                        at,
                        new,
                        ahead,
                    )
                elif passed:
                    without_padding = times(new, load(scratch.ones, lane))
                    passed = _is_within(without_padding, options.share, load(vector, at))

                _store_lanes(result, at, new, count, scratch.tail)
    return passed
