"""The forward equation of a graded chain, in which every transition raises the depth by one.

Every path from the start to a state s then has the same number k of transitions. With L at least
the largest exit rate, let y(s) = 1 - exit(s) / L - c, and::

    v_i(s) = y(s) v_(i-1)(s) + sum over predecessors p of rate(p, s) v_i(p) / L

from v_0(start) = 1. The predecessors have the same i, so one sweep in rising order, in place,
advances every depth at once. By the Hermite-Genocchi formula for divided differences,
v_i(s) i! / (k + i)! is the i-th moment of a positive measure on the range of y. So if the
polynomial with coefficients g_i (Lt)^i / i! is within a relative eps of exp(Lt y) there, then::

    p(s, t) = exp(c Lt) x sum over i of g_i Poisson(k + i; Lt) v_i(s)

is within a relative eps in every state, however small. With c = 0 and g = 1 this is uniformization.
`interpolation` finds polynomials of about half that length, and bounds their error and rounding.

The lanes of a row are worked at once and read old values, so a lane lags as many sweeps as it is
deep. Groups of even and of odd depth take turns, so each pair of depths lags one more.

Reference: de Boor (2005), "Divided differences", for the formula.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from markovcredit._lib.progress import Progress
from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.interpolation import MAX_INTERPOLATED, fewest_terms
from markovcredit.solvers.matrix_free.operator import (
    STATES_A_CALL,
    TASK,
    BlockOperator,
    Outputs,
    Sweep,
)
from markovcredit.solvers.matrix_free.packing import padded
from markovcredit.solvers.matrix_free.sums import Cells
from markovcredit.solvers.matrix_free.tables import BLOCK, GROUP, LANE, ROW, Tiers
from markovcredit.solvers.protocols import SparseVector
from markovcredit.solvers.uniformization import MAX_JUMPS, terms_needed

# Lanes so deep would lag by more sweeps than the recurrence saves.
_MAX_LAG = 100
# The bound is that of the worst case, and is reached only in the deepest lane, so it may be this
# multiple of the tolerance: half the error promised.
_WORST_CASE = 5
# A lane with sweeps to spare takes a longer polynomial, up to this many more terms.
_SPARE_TERMS = 3
# Threads meet once in so many turns, whose cells are all held until then.
_TURNS_A_CALL = 8


def applies(tiers: Tiers, start: SparseVector, jumps: float) -> bool:
    """Whether a graded chain, from `start` and with `jumps` = Lt, is solved by the recurrence."""
    lane, row, block, group = tiers.depths_of(start.states)
    level = not any(np.ptp(x) for x in (lane, row + block, group))
    return level and 0 < jumps <= MAX_JUMPS and tiers.depths[LANE][-1] <= _MAX_LAG


def sweeps_needed(jumps: float) -> float:
    """About how many sweeps it takes."""
    return 1.1 * jumps + 15 if jumps <= MAX_INTERPOLATED else terms_needed(jumps)


class Recurrence:
    """The sweeps and weights that give the distribution after each of the increasing `gaps`."""

    def __init__(
        self, operator: BlockOperator, start: SparseVector, gaps: Array, tolerance: float
    ) -> None:
        tiers, jumps = operator.tiers, operator.rate * gaps
        self._operator, self._start = operator, start
        self._lane, row, block, self._group = tiers.depths_of(start.states)[:, 0].tolist()
        self._row, deepest = row + block, sum(tiers.digits) - len(tiers.digits)
        lag, last = int(tiers.depths[LANE][-1]) - self._lane, float(jumps[-1])
        # Each step of a path rounds once for each band. Sums round as they pass rows and groups.
        steps = deepest + 2 * last + 40
        adds = tiers.sizes[ROW] * tiers.sizes[BLOCK] + tiers.sizes[GROUP]
        shortest = fewest_terms(
            last, _WORST_CASE * tolerance, steps * (operator.n_bands + 4) + adds
        )
        self.sweeps, self._top = shortest.terms + max(lag, 1), 1 - shortest.centre
        self._turns = self.sweeps + (int(tiers.depths[GROUP][-1]) - self._group) // 2
        self._by_lag = np.zeros((len(gaps), self.sweeps, lag + self._lane + 1))
        for k in range(lag + 1):
            found = shortest.longer(
                last, min(self.sweeps - shortest.terms - k, _SPARE_TERMS)
            ).corrections(jumps)
            self._by_lag[:, k : k + found.shape[1], self._lane + k] = found
        # By date and k + i; after enough zeros for the depths that the start cannot reach.
        self._before = self._row + self._group
        ratios = jumps[:, None] / np.arange(1, deepest + self.sweeps + 1)
        poisson = np.cumprod(np.column_stack([np.exp(-self._top * jumps), ratios]), axis=1)
        self._poisson = np.pad(poisson, ((0, 0), (self._before, 0)))

    def distributions(self) -> Array:
        """The probabilities by date and state."""
        operator, lags = self._operator, self._operator.tiers.depths[LANE]
        totals = operator.totals(len(self._poisson))
        # The first sweep's old values have no weight.
        by_depth = np.pad(self._poisson, ((0, 0), (1, 0)))
        by_lane = padded(np.pad(self._by_lag, ((0, 0), (1, 0), (0, 0)))[:, :, lags])
        for _ in self._run(Outputs(totals, by_depth, by_lane), None):
            pass
        # Only underflow can leave a sum of terms of both signs below zero.
        return np.maximum(totals, 0.0, out=totals)

    def sums(self, cells: Cells) -> Array:
        """The probabilities by date and outcome."""
        values = np.zeros((cells.n_outcomes, len(self._poisson)))
        # Cells with the same weight, which depends on the three depths.
        depths = np.broadcast_arrays(cells.group_depths[:, None], *cells.inner_depths)
        shape = [x.max() + 1 for x in depths]
        kinds, kind = np.unique(np.ravel_multi_index(depths, shape), return_inverse=True)
        groups, rows, lanes = np.unravel_index(kinds, shape)
        # One matrix by outcome and kind, whose entries are filled in after every sweep.
        entries, entry = np.unique(
            cells.outcomes.ravel() * len(kinds) + kind.ravel(), return_inverse=True
        )
        where = np.divmod(entries, len(kinds))
        matrix: Any = sparse.csr_array((np.ones(len(entries)), where), (len(values), len(kinds)))

        for turn, found in enumerate(self._run(Outputs(), cells)):
            sweep = np.clip(turn - (groups - self._group) // 2, 0, self.sweeps - 1)
            weights = self._poisson[:, groups + rows + sweep] * self._by_lag[:, sweep, lanes]
            matrix.data = np.bincount(entry, found.ravel())
            values += matrix @ weights.T
        return np.maximum(values.T, 0.0)

    def _tasks(self, turn: int, *, adding: bool) -> Array:
        """The groups of even depth that have a sweep in a turn, and then those of odd depth."""
        depths = self._operator.tiers.depths[GROUP]
        rises = depths - self._group
        sweeps, order = turn - rises // 2, np.argsort(rises % 2, kind="stable")
        tasks = np.zeros(len(depths), TASK)
        tasks["turn"], tasks["group"], tasks["depth"] = turn, range(len(depths)), depths + sweeps
        # The start is v_0 already, and so are the rows no deeper.
        tasks["least_depth"] = self._row + ((sweeps == 0) & (rises == 0))
        # Two terms at a time, since the totals are as costly to touch as the vector.
        tasks["weights"] = np.where(adding & ((self.sweeps - sweeps) % 2 == 1), sweeps, -1)
        return tasks[order[((rises >= 0) & (sweeps >= 0) & (sweeps < self.sweeps))[order]]]

    def _run(self, out: Outputs, cells: Cells | None) -> Iterator[Array]:
        """Sweep; and give for each turn the masses of `cells`."""
        operator = self._operator
        buffers, how = [operator.buffer(self._start)], Sweep(operator.rate, self._top)
        count = min(max(2 * STATES_A_CALL // operator.size, 1), _TURNS_A_CALL)
        with Progress("Solving") as progress:
            for begin in range(0, self._turns, count):
                turns = range(begin, min(begin + count, self._turns))
                tasks = [self._tasks(turn, adding=cells is None) for turn in turns]
                yield from operator.sweep(np.concatenate(tasks), buffers, how, out, cells)[1]
                progress.update(turns.stop / self._turns)
