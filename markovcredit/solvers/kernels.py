"""The compiled loops of `blocks`. Importing this module loads numba.

Offsets are unsigned: a signed index costs a test for wrap-around, which stops vectorisation.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from markovcredit.solvers.system import Array


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function` to run without the GIL, caching the code where a folder is writable."""
    options = {"nogil": True, "fastmath": {"contract", "nnan", "nsz"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def thread_count() -> int:
    """The threads to use: every core, or what ``NUMBA_NUM_THREADS`` says."""
    return int(numba.config.NUMBA_NUM_THREADS)


@compiled
def _gather(
    first: int, last: int, offsets: Array, factors: Array, tables: Array, vector: Array, into: Array
) -> None:
    """Add terms `first` to `last` to one block, four at a time to keep the sum in a register."""
    width = np.uint64(len(into))
    while last - first >= 4:
        x0, u0, w0 = offsets[first, 0], offsets[first, 1], offsets[first, 2]
        x1, u1, w1 = offsets[first + 1, 0], offsets[first + 1, 1], offsets[first + 1, 2]
        x2, u2, w2 = offsets[first + 2, 0], offsets[first + 2, 1], offsets[first + 2, 2]
        x3, u3, w3 = offsets[first + 3, 0], offsets[first + 3, 1], offsets[first + 3, 2]
        a0, b0 = factors[first, 0], factors[first, 1]
        a1, b1 = factors[first + 1, 0], factors[first + 1, 1]
        a2, b2 = factors[first + 2, 0], factors[first + 2, 1]
        a3, b3 = factors[first + 3, 0], factors[first + 3, 1]
        for i in range(width):
            into[i] = (
                into[i]
                + max(a0 * tables[u0 + i] + b0 * tables[w0 + i], 0.0) * vector[x0 + i]
                + max(a1 * tables[u1 + i] + b1 * tables[w1 + i], 0.0) * vector[x1 + i]
                + max(a2 * tables[u2 + i] + b2 * tables[w2 + i], 0.0) * vector[x2 + i]
                + max(a3 * tables[u3 + i] + b3 * tables[w3 + i], 0.0) * vector[x3 + i]
            )
        first += 4
    for term in range(first, last):
        x0, u0, w0 = offsets[term, 0], offsets[term, 1], offsets[term, 2]
        a0, b0 = factors[term, 0], factors[term, 1]
        for i in range(width):
            into[i] += max(a0 * tables[u0 + i] + b0 * tables[w0 + i], 0.0) * vector[x0 + i]


@compiled
def exit_rates(
    first: int,
    last: int,
    bounds: Array,
    offsets: Array,
    factors: Array,
    tables: Array,
    width: int,
    exits: Array,
) -> None:
    """Sum the rates out of each state of blocks `first` to `last`."""
    ones = np.ones(width)
    for block in range(first, last):
        into = exits[block * width : (block + 1) * width]
        _gather(bounds[block], bounds[block + 1], offsets, factors, tables, ones, into)


@compiled
def sweep(
    first: int,
    last: int,
    bounds: Array,
    offsets: Array,
    factors: Array,
    tables: Array,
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
    """One step of the walk on blocks `first` to `last`. Blocks not yet reached are skipped."""
    count, width = len(live), places.shape[1]
    for block in range(first, last):
        reached = live[block] or scatter_bounds[block + 1] > scatter_bounds[block]
        for term in range(bounds[block], bounds[block + 1]):
            if reached:
                break
            origin = np.int64(offsets[term, 0])
            reached = origin % width == 0 and live[origin // width - 1]
        next_live[block] = reached
        if not reached:
            continue
        begin, end = block * width, (block + 1) * width
        own, into = vector[begin + width : end + width], result[begin + width : end + width]
        staying = stay[begin:end]
        for i in range(width):
            into[i] = staying[i] * own[i]
        _gather(bounds[block], bounds[block + 1], offsets, factors, tables, vector, into)
        for entry in scatter_order[scatter_bounds[block] : scatter_bounds[block + 1]]:
            scatter, origin = divmod(entry, count)
            source = vector[(origin + 1) * width : (origin + 2) * width]
            for i in range(width):
                into[places[scatter, i]] += shares[scatter] * source[i]
        if len(total):
            summed = total[begin:end]
            for i in range(width):
                summed[i] += old * own[i] + new * into[i]
