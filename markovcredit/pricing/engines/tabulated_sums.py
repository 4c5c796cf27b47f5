"""Amounts that depend on one sum, as tables over the points of its lattice.

If all that the states add to a sum is in multiples of one step, the sum is its least value plus a
whole number of steps. Above the highest detachment point no tranche changes, so the table ends
there.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.pricing.cashflows import Amount, ByTotal, Transfer
from markovcredit.reduction.questions import Sum, SumDistribution
from markovcredit.reduction.sums.lattice import lattice_step
from markovcredit.statespace.observables import round_totals

# The table may need a row for every point, which at this many is 8 MiB for each amount.
_MAX_POINTS = 2**20


@dataclass(frozen=True, eq=False)
class TabulatedSum:
    """A sum in whole steps, and the amounts that are functions of it."""

    steps: dict[Name, Array]
    """For each name, shape (states,): the number of steps that each state adds."""
    table: Array
    """Shape (points, amounts): each amount's value. The last point stands for all later ones."""
    filled: float
    """The share of the table's points that the sum can take."""

    def question(self, times: TimeGrid, method: str) -> Sum:
        """The distribution that the amounts need."""
        return Sum(self.steps, times, method, cap=len(self.table) - 1, may_stop=False)

    def means(self, found: SumDistribution) -> Array:
        """The amounts' means, by row of the answer to `question` and by amount."""
        points = np.minimum(found.outcomes, len(self.table) - 1).astype(np.int64)
        return np.asarray(found.values @ self.table[points])


def by_sum(amounts: Iterable[Amount | Transfer]) -> list[list[ByTotal]]:
    """Those of the amounts that depend on a sum, grouped by that sum."""
    groups: dict[Hashable, list[ByTotal]] = defaultdict(list)
    for amount in amounts:
        if isinstance(amount, ByTotal):
            groups[amount.key].append(amount)
    return list(groups.values())


def tabulate_sum(amounts: Sequence[ByTotal]) -> TabulatedSum | None:
    """The lattice of amounts on one sum; or None, if the sum has no step or too small a one."""
    by_state = amounts[0].by_state
    step = lattice_step(Sum(by_state, TimeGrid.read(0, 0), "auto"))
    span = sum(np.ptp(added) for added in by_state.values())
    if not step or span > _MAX_POINTS * step:
        return None

    least = sum(added.min() for added in by_state.values())
    steps = {
        name: np.rint((added - added.min()) / step).astype(np.int64)
        for name, added in by_state.items()
    }

    # A user's function may be defined only at the totals that the sum can take.
    points = _reachable_points(steps.values())
    totals = round_totals(least + step * points)
    values = np.column_stack([amount.function(totals) for amount in amounts])

    # Keep the points up to the first from which no amount changes.
    differs_from_last = (values != values[-1]).any(axis=1)
    first_settled = np.flatnonzero(differs_from_last).max(initial=0) + 1
    points = points[: first_settled + 1]

    last_point = max(points[-1], 1)
    table = np.zeros((last_point + 1, len(amounts)))
    table[points] = values[: len(points)]
    return TabulatedSum(steps=steps, table=table, filled=len(points) / len(table))


def _reachable_points(steps_by_name: Iterable[Array]) -> Array:
    """In order, the totals of one entry from each array. Each array has a 0 in it."""
    # Bit n is set if n can be reached, so adding a number of steps is a shift.
    reached = 1
    for steps in steps_by_name:
        before = reached
        for shift in set(steps.tolist()):
            reached |= before << shift

    as_bytes = reached.to_bytes(reached.bit_length() // 8 + 1, "little")
    bits = np.unpackbits(np.frombuffer(as_bytes, np.uint8), bitorder="little")
    return np.flatnonzero(bits)
