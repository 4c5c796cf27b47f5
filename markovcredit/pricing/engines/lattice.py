"""Amounts that depend on one sum, as tables over the points of its lattice.

Above the highest detachment point no tranche changes, so the lattice ends there.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.pricing.cashflows import ByTotal
from markovcredit.reduction.questions import Sum, SumDistribution
from markovcredit.reduction.sums.lattice import lattice_step
from markovcredit.statespace.observables import round_totals

_MAX_POINTS = 2**20


@dataclass(frozen=True, eq=False)
class Lattice:
    """A sum in whole steps, and the amounts that are functions of it."""

    cells: dict[Name, Array]
    """The steps that each state of each name adds."""
    table: Array
    """By point and amount. The last point stands for all that follow it."""
    filled: float
    """The share of its points that the sum can take."""

    def question(self, times: TimeGrid, method: str) -> Sum:
        """The distribution that the amounts need."""
        return Sum(self.cells, times, method, len(self.table) - 1, may_stop=False)

    def means(self, found: SumDistribution) -> Array:
        """By row of the answer to `question`, and amount."""
        points = np.minimum(found.outcomes, len(self.table) - 1).astype(np.int64)
        return np.asarray(found.values @ self.table[points])


def by_sum(amounts: Iterable[ByTotal]) -> list[list[ByTotal]]:
    """The amounts, grouped by the sum that they depend on."""
    groups: dict[Hashable, list[ByTotal]] = defaultdict(list)
    for amount in amounts:
        groups[amount.key].append(amount)
    return list(groups.values())


def lattice_of(amounts: Sequence[ByTotal]) -> Lattice | None:
    """That of amounts on one sum; or None, if it has none or one that is too fine."""
    by_state = amounts[0].by_state
    step = lattice_step(Sum(by_state, TimeGrid.read(0, 0), "auto"))
    if not step or sum(np.ptp(x) for x in by_state.values()) > _MAX_POINTS * step:
        return None
    cells = {name: np.rint((x - x.min()) / step).astype(np.int64) for name, x in by_state.items()}
    # A bit for each total that the sum can take: a user's function may be defined at no others.
    reached = 1
    for own in cells.values():
        before = reached
        for cell in set(own.tolist()):
            reached |= before << cell
    bits = np.frombuffer(reached.to_bytes(reached.bit_length() // 8 + 1, "little"), np.uint8)
    points = np.flatnonzero(np.unpackbits(bits, bitorder="little"))
    totals = round_totals(sum(x.min() for x in by_state.values()) + step * points)
    values = np.column_stack([x.function(totals) for x in amounts])
    count = np.flatnonzero((values != values[-1]).any(axis=1)).max(initial=0) + 2
    table = np.zeros((max(points[:count][-1], 1) + 1, len(amounts)))
    table[points[:count]] = values[:count]
    return Lattice(cells, table, len(points[:count]) / len(table))
