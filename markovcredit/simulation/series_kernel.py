"""Reading a rate that is a function of time, inside a kernel. Importing this module loads numba."""

from typing import Protocol

from markovcredit._lib.jit import inlined
from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import Index

# The columns of a piece: its two ends, and then its Chebyshev coefficients.
_BEGIN, _END, _COEFFICIENTS = range(3)


class RatesInTime(Protocol):
    """The fields in which the tables of either simulator hold the model's rates."""

    @property
    def amounts(self) -> Array:
        """(intervals, amounts) Each rate, or a bound on it if it is a function of time."""

    @property
    def piece_ranges(self) -> Array:
        """(intervals, amounts, 2) Each rate's first piece and the end of its pieces."""

    @property
    def pieces(self) -> Array:
        """(pieces, 2 + terms) The two ends and the Chebyshev coefficients of each."""


@inlined
def amount_at(tables: RatesInTime, interval: Index, place: Index, t: float) -> float:
    """One of the amounts at a time, from its Chebyshev series if it has one."""
    first = tables.piece_ranges[interval, place, 0]
    end = tables.piece_ranges[interval, place, 1]
    if first == end:
        return tables.amounts[interval, place]

    # Bisect for the piece that holds t.
    while end - first > 1:
        middle = (first + end) // 2
        if tables.pieces[middle, _BEGIN] <= t:
            first = middle
        else:
            end = middle
    piece = tables.pieces[first]

    # Clenshaw's recurrence, with the piece mapped to [-1, 1].
    x = 2 * (t - piece[_BEGIN]) / (piece[_END] - piece[_BEGIN]) - 1
    value = 0.0
    previous = 0.0
    for k in range(len(piece) - 1, _COEFFICIENTS, -1):
        value, previous = piece[k] + 2 * x * value - previous, value
    return piece[_COEFFICIENTS] + x * value - previous
