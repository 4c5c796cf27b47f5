"""The compiled loops of `blocks`. Importing this module loads numba."""

import numpy as np

from markovcredit.solvers.bands import LANES, SIGNED
from markovcredit.solvers.compiling import compiled, inlined
from markovcredit.solvers.lanes import (
    above,
    load,
    prefetch,
    spread,
    store,
    times,
    times_plus,
)
from markovcredit.solvers.system import Array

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
            rate = times_plus(spread(term.scale), level, spread(term.slope * weight))
        else:
            added = times(spread(term.slope), load(tables, (base + term.weight) * LANES))
            rate = times_plus(spread(term.scale), level, added)
            if weight == SIGNED:
                rate = above(rate, times(spread(_CANCELLED), added))
        total = times_plus(rate, load(vector, term.offset + place), total)
    return total


@compiled
def exit_rates(
    ranges: Array,
    bounds: Array,
    terms: Array,
    tables: Array,
    flat: Array,
    ones: Array,
    exits: Array,
) -> None:
    """Sum the rates out of each state, in the given ranges of blocks."""
    width = len(ones)
    for part in range(len(ranges)):
        for block in range(ranges[part, 0], ranges[part, 1]):
            begin, end = np.uint64(bounds[block]), np.uint64(bounds[block + 1])
            for run in range(len(flat)):
                place = min(run * LANES, width - LANES)
                total = _gather(spread(0.0), begin, end, terms, tables, flat, run, ones, place, 0)
                store(exits, block * width + place, total)


@compiled
def sweep(
    ranges: Array,
    bounds: Array,
    terms: Array,
    tables: Array,
    flat: Array,
    scatter_bounds: Array,
    scatter_order: Array,
    places: Array,
    shares: Array,
    stay: Array,
    live: Array,
    next_live: Array,
    vector: Array,
    result: Array,
    total: Array,
    old: float,
    new: float,
) -> None:
    """One step of the walk, in the given ranges of blocks. Blocks not yet reached are skipped."""
    count, width = len(live), places.shape[1]
    for part in range(len(ranges)):
        for block in range(ranges[part, 0], ranges[part, 1]):
            begin, end = np.uint64(bounds[block]), np.uint64(bounds[block + 1])
            reached = live[block] or scatter_bounds[block + 1] > scatter_bounds[block]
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
                prefetch(result, own + place + _AHEAD)
                if len(total):
                    prefetch(total, own - width + place + _AHEAD)
                staying = times(load(stay, own - width + place), load(vector, own + place))
                summed = _gather(
                    staying, begin, end, terms, tables, flat, run, vector, place, own - _FAR
                )
                store(result, own + place, summed)
            for entry in range(scatter_bounds[block], scatter_bounds[block + 1]):
                scatter, origin = divmod(scatter_order[entry], count)
                for i in range(width):
                    moved = shares[scatter] * vector[(origin + 1) * width + i]
                    result[own + places[scatter, i]] += moved
            if len(total):
                at, padded = np.uint64(own - width), np.uint64(own)
                for i in range(np.uint64(width)):
                    total[at + i] += old * vector[padded + i] + new * result[padded + i]
