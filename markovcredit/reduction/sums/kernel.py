"""The loop that adds independent terms on a lattice, a row at a time so that it stays in cache.

Each term turns the distribution p into p'(k) = sum over its points c of q(c) p(k - c).

Reference: Andersen, Sidenius and Basu (2003), All your hedges in one basket, Risk 16(11).
"""

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array


@inlined
def _scale(target: Array, source: Array, factor: float) -> None:
    """Set the start of the vector `target` to `factor` times the vector `source`."""
    for k in range(len(source)):
        target[k] = factor * source[k]


@inlined
def _add(target: Array, source: Array, factor: float) -> None:
    """Add `factor` times the vector `source` to the start of the vector `target`."""
    for k in range(len(source)):
        target[k] += factor * source[k]


@jit
def convolve_rows(
    offsets: Array, points: Array, probabilities: Array, floor: float, work: Array, out: Array
) -> None:
    """Find the distribution of a sum of independent terms, for each row of their probabilities.

    Parameters
    ----------
    offsets : ndarray of int, shape (terms + 1,)
        Term i has the outcomes from ``offsets[i]`` up to ``offsets[i + 1]``.
    points : ndarray of int, shape (outcomes,)
        The lattice point of each outcome. Those of one term increase from 0.
    probabilities : ndarray of float, shape (outcomes, rows)
        The probability of each outcome. A row is a time, or a path of the drivers.
    floor : float
        Probabilities under this are dropped from both ends of the sum so far.
    work : ndarray of float, shape (2, lattice points + points.max() + 1)
        Scratch space, for the distribution before a term and after it.
    out : ndarray of float, shape (rows, lattice points)
        Zeros, which are filled with the distribution of the sum. The last point takes all that
        lies at or beyond it.
    """
    last = out.shape[1] - 1
    for row in range(len(out)):
        # The sum so far has the probabilities `old[low:high]`, and `beyond` from `last` on.
        old = work[0]
        new = work[1]
        old[0] = 1.0
        low = 0
        high = min(last, 1)
        beyond = 1.0 if last == 0 else 0.0

        for term in range(len(offsets) - 1):
            first = offsets[term]
            end = offsets[term + 1]

            # The term's first outcome adds nothing to the sum.
            new_high = min(high + points[end - 1], last)
            _scale(new[low:high], old[low:high], probabilities[first, row])
            for k in range(high, new_high):
                new[k] = 0.0

            # What has reached the last point stays there, whatever the outcome.
            term_mass = 0.0
            for outcome in range(first, end):
                term_mass += probabilities[outcome, row]
            beyond *= term_mass

            # Each other outcome shifts `old[low:split]`, and takes the tail to the last point.
            tail_mass = 0.0
            tail_start = high
            for outcome in range(first + 1, end):
                split = max(min(high, last - points[outcome]), low)
                _add(new[low + points[outcome] :], old[low:split], probabilities[outcome, row])
                for k in range(tail_start, split, -1):
                    tail_mass += old[k - 1]
                tail_start = split
                beyond += probabilities[outcome, row] * tail_mass

            # The new distribution, without its negligible ends, is the next term's old one.
            old, new = new, old
            high = new_high
            while high > low and old[high - 1] < floor:
                high -= 1
            while low < high and old[low] < floor:
                low += 1

        _scale(out[row, low:high], old[low:high], 1.0)
        out[row, last] = beyond
