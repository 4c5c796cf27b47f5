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

import numpy as np
from scipy import sparse

from markovcredit._lib.progress import Progress
from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.interpolation import (
    MAX_INTERPOLATED,
    Interpolant,
    fewest_terms,
)
from markovcredit.solvers.matrix_free.layout import TASK, Outputs, SweepOptions, padded
from markovcredit.solvers.matrix_free.operator import NO_TOTALS, STATES_A_CALL, BlockOperator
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
# The estimate of its length: so many sweeps for each expected jump, and so many more.
_SWEEPS_A_JUMP = 1.1
_EXTRA_SWEEPS = 15
# In counting roundings: a path has at most its depth, 2 steps a jump, and this many more steps.
_EXTRA_STEPS = 40
# Each step rounds once for each band, and is allowed this many more for its diagonal and scaling.
_EXTRA_ROUNDINGS = 4


def applies(tiers: Tiers, start: SparseVector, jumps: float) -> bool:
    """Whether a graded chain, from `start` and with `jumps` = Lt, is solved by the recurrence."""
    lane, row, block, group = tiers.depths_of(start.states)
    starts_at_one_depth = not any(np.ptp(depths) for depths in (lane, row + block, group))
    return starts_at_one_depth and 0 < jumps <= MAX_JUMPS and tiers.depths[LANE][-1] <= _MAX_LAG


def sweeps_needed(jumps: float) -> float:
    """About how many sweeps it takes."""
    if jumps <= MAX_INTERPOLATED:
        return _SWEEPS_A_JUMP * jumps + _EXTRA_SWEEPS
    return terms_needed(jumps)


def _shortest_polynomial(operator: BlockOperator, jumps: float, tolerance: float) -> Interpolant:
    """The polynomial of fewest terms that is within `tolerance`, the kernel's rounding included."""
    tiers = operator.tiers
    steps = _greatest_depth(tiers) + 2 * jumps + _EXTRA_STEPS
    # A sum over the states also rounds as it passes each row and each group.
    additions = tiers.sizes[ROW] * tiers.sizes[BLOCK] + tiers.sizes[GROUP]
    roundings = steps * (operator.n_bands + _EXTRA_ROUNDINGS) + additions
    return fewest_terms(jumps, _WORST_CASE * tolerance, roundings)


def _greatest_depth(tiers: Tiers) -> int:
    return sum(tiers.digits) - len(tiers.digits)


class Recurrence:
    """The sweeps and weights that give the distribution after each of the increasing `gaps`.

    The weight of a value is a Poisson factor, by its depth and sweep, times the coefficient g_i,
    by its lane and sweep.
    """

    def __init__(
        self, operator: BlockOperator, start: SparseVector, gaps: Array, tolerance: float
    ) -> None:
        tiers = operator.tiers
        jumps = operator.rate * gaps
        self._operator = operator
        self._start = start

        # The depths of the start. Rows and blocks do not lag, so theirs count together.
        lane, row, block, group = tiers.depths_of(start.states)[:, 0].tolist()
        self._start_lane_depth = lane
        self._start_row_depth = row + block
        self._start_group_depth = group

        polynomial = _shortest_polynomial(operator, float(jumps[-1]), tolerance)
        lane_lag = int(tiers.depths[LANE][-1]) - lane
        group_lag = (int(tiers.depths[GROUP][-1]) - group) // 2
        self.sweeps = polynomial.terms + max(lane_lag, 1)
        self._turns = self.sweeps + group_lag
        self._top = 1 - polynomial.centre

        self._coefficients = self._coefficients_by_lane(polynomial, jumps, lane_lag)
        self._poisson = self._poisson_by_depth(jumps)

    def _coefficients_by_lane(self, polynomial: Interpolant, jumps: Array, max_lag: int) -> Array:
        """The g_i, by date, sweep and the depth of the lane."""
        first_depth = self._start_lane_depth
        table = np.zeros((len(jumps), self.sweeps, first_depth + max_lag + 1))
        for lag in range(max_lag + 1):
            spare_terms = min(self.sweeps - polynomial.terms - lag, _SPARE_TERMS)
            longer = polynomial.longer(float(jumps[-1]), spare_terms)
            table[:, lag : lag + longer.terms, first_depth + lag] = longer.corrections(jumps)
        return table

    def _poisson_by_depth(self, jumps: Array) -> Array:
        """The factors exp(c Lt) Poisson(k + i; Lt), by date and by depth plus sweep."""
        n_ratios = _greatest_depth(self._operator.tiers) + self.sweeps
        ratios = jumps[:, None] / np.arange(1, n_ratios + 1)
        poisson = np.cumprod(np.column_stack([np.exp(-self._top * jumps), ratios]), axis=1)
        # Depths less than the start's cannot be reached, and have no weight.
        unreachable = self._start_row_depth + self._start_group_depth
        return np.pad(poisson, ((0, 0), (unreachable, 0)))

    def distributions(self) -> Array:
        """The probabilities by date and state."""
        totals = self._operator.totals(len(self._poisson))
        # The first sweep's old values have no weight.
        by_depth = np.pad(self._poisson, ((0, 0), (1, 0)))
        by_lane_depth = np.pad(self._coefficients, ((0, 0), (1, 0), (0, 0)))
        by_lane = padded(by_lane_depth[:, :, self._operator.tiers.depths[LANE]])

        # The sweeps add to the totals as they go, and have no cells to give.
        for _ in self._run(Outputs(totals=totals, by_depth=by_depth, by_lane=by_lane), None):
            pass
        # Only underflow can leave a sum of terms of both signs below zero.
        return np.maximum(totals, 0.0, out=totals)

    def sums(self, cells: Cells) -> Array:
        """The probabilities by date and outcome."""
        # Cells of one kind have the same three depths, and so the same weight.
        depths = np.broadcast_arrays(
            cells.group_depths[:, None], cells.row_depths, cells.lane_depths
        )
        shape = [depth.max() + 1 for depth in depths]
        kinds, kind_of_cell = np.unique(np.ravel_multi_index(depths, shape), return_inverse=True)
        group_depth, row_depth, lane_depth = np.unravel_index(kinds, shape)
        group_lag = (group_depth - self._start_group_depth) // 2

        # One matrix by outcome and kind, whose entries are filled in after every turn.
        flat_index = cells.outcomes.ravel() * len(kinds) + kind_of_cell.ravel()
        entries, entry_of_cell = np.unique(flat_index, return_inverse=True)
        matrix = sparse.csr_array(
            (np.ones(len(entries)), np.divmod(entries, len(kinds))),
            shape=(cells.n_outcomes, len(kinds)),
        )

        values = np.zeros((cells.n_outcomes, len(self._poisson)))
        for turn, masses in enumerate(self._run(Outputs(), cells)):
            sweep = np.clip(turn - group_lag, 0, self.sweeps - 1)
            poisson = self._poisson[:, group_depth + row_depth + sweep]
            weights = poisson * self._coefficients[:, sweep, lane_depth]
            matrix.data = np.bincount(entry_of_cell, masses.ravel()).astype(float, copy=False)
            values += matrix @ weights.T
        return np.maximum(values.T, 0.0)

    def _tasks(self, turn: int, *, adds_to_totals: bool) -> Array:
        """The groups of even depth that have a sweep in a turn, and then those of odd depth."""
        depths = self._operator.tiers.depths[GROUP]
        past_start = depths - self._start_group_depth
        sweeps = turn - past_start // 2

        tasks = np.zeros(len(depths), TASK)
        tasks["turn"] = turn
        tasks["group"] = np.arange(len(depths))
        tasks["depth"] = depths + sweeps
        # The start is v_0 already, and so are the rows no deeper.
        tasks["least_depth"] = self._start_row_depth
        tasks["least_depth"][(sweeps == 0) & (past_start == 0)] += 1
        # Two terms at a time, since the totals are as costly to touch as the vector.
        is_adding = adds_to_totals & ((self.sweeps - sweeps) % 2 == 1)
        tasks["weights"] = np.where(is_adding, sweeps, NO_TOTALS)

        is_due = (past_start >= 0) & (sweeps >= 0) & (sweeps < self.sweeps)
        even_first = np.argsort(past_start % 2, kind="stable")
        return tasks[even_first[is_due[even_first]]]

    def _run(self, outputs: Outputs, cells: Cells | None) -> Iterator[Array]:
        """Sweep; and give for each turn the masses of `cells`."""
        operator = self._operator
        buffers = [operator.buffer(self._start)]
        options = SweepOptions(rate=operator.rate, top=self._top)
        turns_a_call = min(max(2 * STATES_A_CALL // operator.size, 1), _TURNS_A_CALL)

        with Progress("Solving") as progress:
            for begin in range(0, self._turns, turns_a_call):
                turns = range(begin, min(begin + turns_a_call, self._turns))
                tasks = [self._tasks(turn, adds_to_totals=cells is None) for turn in turns]
                _, masses = operator.sweep(np.concatenate(tasks), buffers, options, outputs, cells)
                yield from masses
                progress.update(turns.stop / self._turns)
