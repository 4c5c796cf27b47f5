"""The loop that adds independent terms on a lattice, a row at a time so that it stays in cache.

Each term turns the distribution p into p'(k) = sum over its cells c of q(c) p(k - c).

Reference: Andersen, Sidenius and Basu (2003), All your hedges in one basket, Risk 16(11).
"""

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array


@inlined
def _scale(target: Array, source: Array, factor: float) -> None:
    for k in range(len(source)):
        target[k] = factor * source[k]


@inlined
def _add(target: Array, source: Array, factor: float) -> None:
    for k in range(len(source)):
        target[k] += factor * source[k]


@jit
def convolve_rows(
    bounds: Array, cells: Array, values: Array, floor: float, work: Array, out: Array
) -> None:
    """Fill `out[row, point]`, which is zero; its last point takes all that lies at or beyond it.

    Term i has the increasing `cells[bounds[i]:bounds[i + 1]]`, from 0, and `values[cell, row]`.
    Probabilities under `floor` are dropped from both ends.
    """
    last = out.shape[1] - 1
    for row in range(len(out)):
        old, new = work[0], work[1]
        old[0], low, high, beyond = 1.0, 0, min(last, 1), 1.0 * (last == 0)
        for term in range(len(bounds) - 1):
            first, end = bounds[term], bounds[term + 1]
            top = min(high + cells[end - 1], last)
            _scale(new[low:high], old[low:high], values[first, row])
            for k in range(high, top):
                new[k] = 0.0
            total, tail, summed = 0.0, 0.0, high
            for j in range(first, end):
                total += values[j, row]
            beyond *= total
            for j in range(first + 1, end):
                # What passes the last point needs no place of its own.
                fits = max(min(high, last - cells[j]), low)
                _add(new[low + cells[j] :], old[low:fits], values[j, row])
                for k in range(summed, fits, -1):
                    tail += old[k - 1]
                summed = fits
                beyond += values[j, row] * tail
            old, new, high = new, old, top
            while high > low and old[high - 1] < floor:
                high -= 1
            while low < high and old[low] < floor:
                low += 1
        _scale(out[row, low:high], old[low:high], 1.0)
        out[row, last] = beyond
