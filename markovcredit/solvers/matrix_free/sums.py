"""Reading the distribution of a sum inside the sweep, so that the vector is passed over only once.

Rows of a group with the same total and depth make a class, and the kernel adds them up lane by
lane. Those sums are then gathered into cells: states with the same total, and the same depths in
the tiers, which is all that an outcome and a weight depend on.
"""

from functools import cached_property

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.tables import BLOCK, GROUP, LANE, ROW, Tiers
from markovcredit.solvers.protocols import Additive, Observable

# Cells beyond this share of the states cost more than reading the vector.
_CELL_SHARE = 1 / 16
# So few cells are cheap, whatever the number of states.
_LEAST_CELLS = 2**16


def _distinct(*columns: Array) -> tuple[list[Array], Array]:
    """The distinct rows, as columns; and which of them each row is."""
    key = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        values, ranks = np.unique(column, return_inverse=True)
        key = key * len(values) + ranks
    _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
    return [column[first] for column in columns], inverse


class Cells:
    """The cells of a sum: a row for each class of group, and a column for each cell in a group.

    Attributes
    ----------
    row_classes : int array of shape (blocks x rows,)
        The class of each row of a group.
    by_class : int array of shape (row classes, lanes)
        The cell of each lane of a row in each class.
    row_depths, lane_depths : int arrays of shape (cells in a group,)
        Each cell's depth in its row and block together, and in its lane.
    group_classes : int array of shape (groups,)
        The class of each group.
    group_depths : int array of shape (group classes,)
        The depth of the groups in each class.
    shape : tuple
        The numbers of group classes, and of cells in a group.
    """

    def __init__(self, tiers: Tiers, read: Additive) -> None:
        self._read = read
        totals = tiers.sums(read.amounts)
        depths = tiers.depths

        row_totals = np.add.outer(totals[BLOCK], totals[ROW]).ravel()
        row_depths = np.add.outer(depths[BLOCK], depths[ROW]).ravel()
        (class_totals, class_depths), self.row_classes = _distinct(row_totals, row_depths)

        # For each class of row and each lane: the total and the two depths, which make its cell.
        traits = np.broadcast_arrays(
            class_totals[:, None] + totals[LANE], class_depths[:, None], depths[LANE]
        )
        distinct, cell = _distinct(*(trait.ravel() for trait in traits))
        self._cell_totals, self.row_depths, self.lane_depths = distinct
        self.by_class = cell.reshape(len(class_totals), -1)

        distinct, self.group_classes = _distinct(totals[GROUP], depths[GROUP])
        self._group_totals, self.group_depths = distinct
        self.shape = len(self.group_depths), len(self._cell_totals)

    @classmethod
    def of(cls, tiers: Tiers, read: Observable | None) -> Cells | None:
        """The cells of `read`, if it is a sum that has few."""
        if not isinstance(read, Additive):
            return None
        cells = cls(tiers, read)
        most = max(_CELL_SHARE * tiers.n_states, _LEAST_CELLS)
        return cells if tiers.sizes[GROUP] * cells.shape[1] <= most else None

    @property
    def n_outcomes(self) -> int:
        """How many values the sum can take."""
        return len(self._read.outcomes)

    @cached_property
    def outcomes(self) -> Array:
        """The number of each cell's outcome, which is its total but for rounding."""
        values = self._read.outcomes
        middles = values[:-1] + np.diff(values) / 2
        return np.searchsorted(middles, np.add.outer(self._group_totals, self._cell_totals))

    def by_outcome(self, masses: Array) -> Array:
        """The total of the cells of each outcome."""
        return np.bincount(self.outcomes.ravel(), masses.ravel(), self.n_outcomes)
