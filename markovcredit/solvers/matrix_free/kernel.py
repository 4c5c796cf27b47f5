"""The compiled loops of `BlockOperator`. Importing this module loads numba.

`sweep` takes one step of uniformization, result = vector P. For each state j that is::

    result[j] = stay[j] vector[j] + sum over the terms into j of rate x vector[origin]

with the rates of `tables` already divided by the uniformization rate. No summand is negative.

Each kernel takes the blocks to work on, and a block of scratch space. The indices are:

block
    A state is ``block * width + place``. `vector` and `result` begin with a block of zeros, so
    there it is `width` further on.
run, place
    A block is worked in runs of `LANES` places, and `place` is where one begins. The last run is
    pulled back to end with the block.
k
    A term: one band in one block. A block's are ``terms[bounds[block]:bounds[block + 1]]``. Each
    reads `vector` from its `offset`, and its `level` and `weight` are numbers of tables.
flat[run, table]
    The table's one value on that run, or `UNEVEN` or `SIGNED`.
lead[block]
    How many steps ahead the block runs, and so which Poisson `weights` are its own.
"""

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.simd import above, access, times, times_plus
from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.tables import LANES, SIGNED
from markovcredit.solvers.protocols import NEGLIGIBLE

load, store, filled, prefetch = access(LANES, 1)

# One load instruction serves every term, which hides their streams from the hardware prefetcher.
_AHEAD = 256
_FAR = 2**15
# Adds that cancel to within this share leave only rounding.
_CANCELLED = 1e-13


@inlined
def _gather(total, first, last, terms, tables, flat, run, vector, place, near):  # type: ignore[no-untyped-def]
    """Add terms `first` to `last` to one run of places."""
    base = run * flat.shape[1]
    for k in range(first, last):
        term = terms[k]
        weight = flat[run, term.weight]
        if weight == 0:
            continue
        if term.offset < near:
            prefetch(vector, term.offset + place + _AHEAD)
        level = load(tables, (base + term.level) * LANES)
        if weight > 0:
            rate = times_plus(filled(term.scale), level, filled(term.slope * weight))
        else:
            added = times(filled(term.slope), load(tables, (base + term.weight) * LANES))
            rate = times_plus(filled(term.scale), level, added)
            if weight == SIGNED:
                rate = above(rate, times(filled(_CANCELLED), added))
        total = times_plus(rate, load(vector, term.offset + place), total)
    return total


@jit
def exit_rates(
    blocks: Array,
    ones: Array,
    bounds: Array,
    terms: Array,
    tables: Array,
    flat: Array,
    exits: Array,
) -> None:
    """Sum the rates of the bands out of each state, in the given blocks."""
    width = len(ones)
    for i in range(width):
        ones[i] = 1.0
    for block in blocks:
        begin, end = np.uint64(bounds[block]), np.uint64(bounds[block + 1])
        for run in range(len(flat)):
            place = min(run * LANES, width - LANES)
            total = _gather(filled(0.0), begin, end, terms, tables, flat, run, ones, place, 0)
            store(exits, block * width + place, total)


@inlined
def _scatter(block, scatters, backwards, vector, found):  # type: ignore[no-untyped-def]
    """Add what shocks bring to one block."""
    bounds, entries, places, shares = scatters
    width = len(found)
    for entry in range(bounds[block], bounds[block + 1]):
        scatter, other, table = entries[entry]
        for i in range(width):
            near, far = (i, places[scatter, i]) if backwards else (places[scatter, i], i)
            found[near] += shares[table, i] * vector[(other + 1) * width + far]


@jit
def sweep(
    blocks: Array,
    found: Array,
    bounds: Array,
    terms: Array,
    tables: Array,
    flat: Array,
    scatters: tuple[Array, ...],
    backwards: bool,
    stay: Array,
    live: Array,
    next_live: Array,
    vector: Array,
    result: Array,
    total: Array,
    lead: Array,
    weights: Array,
    share: float,
) -> bool:
    """One step in the given blocks, as `PowerIterator.step_and_add`, skipping those not reached.

    A block is written only once it is complete, so `result` may be `vector` itself.
    """
    width, unsettled = len(found), 0
    for block in blocks:
        begin, end = np.uint64(bounds[block]), np.uint64(bounds[block + 1])
        reached = live[block] or scatters[0][block + 1] > scatters[0][block]
        for k in range(begin, end):
            if reached:
                break
            reached = terms[k].offset % width == 0 and live[terms[k].offset // width - 1]
        next_live[block] = reached
        if not reached:
            continue
        own = (block + 1) * width
        for run in range(len(flat)):
            place = min(run * LANES, width - LANES)
            prefetch(stay, own - width + place + _AHEAD)
            prefetch(vector, own + place + _AHEAD)
            if len(total):
                prefetch(total, own - width + place)
            staying = times(load(stay, own - width + place), load(vector, own + place))
            far = own - _FAR
            summed = _gather(staying, begin, end, terms, tables, flat, run, vector, place, far)
            store(found, place, summed)
        _scatter(block, scatters, backwards, vector, found)
        if len(total):
            at, padded = np.uint64(own - width), np.uint64(own)
            old, new = weights[lead[block]], weights[lead[block] + 1]
            for i in range(np.uint64(width)):
                total[at + i] += old * vector[padded + i] + new * found[i]
                unsettled += new * found[i] > share * total[at + i] + NEGLIGIBLE
        for run in range(len(flat)):
            place = min(run * LANES, width - LANES)
            store(result, own + place, load(found, place))
    return unsettled == 0
