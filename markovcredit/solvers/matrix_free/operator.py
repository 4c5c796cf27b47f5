"""The jump matrix P = I + Q / rate of a generator Q in bands, applied on every core.

If no transition lowers a digit, one vector is enough: taken from the last state to the first, a
sweep overwrites only what is no longer needed. Threads share out the groups, and one waits for
another only if it would read or overwrite its states, so their number changes no bit.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.layout import (
    TASK,
    Outputs,
    Scratch,
    SweepOptions,
    aligned_zeros,
    padded,
)
from markovcredit.solvers.matrix_free.packing import pack
from markovcredit.solvers.matrix_free.sums import Cells
from markovcredit.solvers.matrix_free.tables import (
    GROUP,
    LANE,
    LANES,
    BandedGenerator,
    padded_width,
)
from markovcredit.solvers.protocols import Observable, PowerIterator, SparseVector, identity

# A smaller chain is swept by one thread, since a sweep is then too short to share.
_THREADED_STATES = 2**17
STATES_A_CALL = 2**24
"""What a thread sweeps before Python can see a Ctrl-C."""
# Rounding must not take an exit rate past the uniformization rate.
_RATE_MARGIN = 1 + 2.0**-46
# How long a thread sleeps when every task that is left must wait for another thread's.
_RETRY_SECONDS = 2e-5

NO_TOTALS = -1
"""The `weights` of a task that adds nothing to the totals."""


class BlockOperator:
    """The jump matrix of a `BandedGenerator`, or its transpose."""

    def __init__(self, generator: BandedGenerator, *, backwards: bool = False) -> None:
        from markovcredit._lib import jit

        self.tiers = generator.tiers
        self.size = self.tiers.n_states
        self.n_bands = len(generator.bands)
        self.in_place = generator.is_rising and not backwards
        self.margin = padded_width(self.tiers.sizes[LANE])
        self._packed = pack(generator, backwards=backwards)

        threads = 1
        if self.size >= _THREADED_STATES:
            threads = min(jit.thread_count(), self.tiers.sizes[GROUP])
        # The calling thread works too, so the pool has one fewer.
        self._pool = ThreadPoolExecutor(max(threads - 1, 1))
        self._scratch = [Scratch.of(self._packed) for _ in range(threads)]
        self._groups_a_call = threads * max(STATES_A_CALL // self.tiers.strides[GROUP], 1)

        self.rate = self._largest_exit() * _RATE_MARGIN

    def _largest_exit(self) -> float:
        from markovcredit.solvers.matrix_free import kernel

        groups = self.tiers.sizes[GROUP]
        exits: list[float] = []
        for begin in range(0, groups, self._groups_a_call):
            end = min(begin + self._groups_a_call, groups)
            cuts = np.linspace(begin, end, len(self._scratch) + 1).astype(int).tolist()
            calls = [
                partial(kernel.largest_exit, scratch, self._packed, *share)
                for scratch, share in zip(self._scratch, pairwise(cuts))
            ]
            exits += self._in_parallel(calls)
        return max(exits)

    def _in_parallel[T](self, calls: Sequence[Callable[[], T]]) -> list[T]:
        others = [self._pool.submit(call) for call in calls[1:]]
        return [calls[0](), *(other.result() for other in others)]

    def sweep(
        self,
        tasks: Array,
        buffers: Sequence[Array],
        options: SweepOptions,
        outputs: Outputs,
        cells: Cells | None,
    ) -> tuple[bool, Array]:
        """Do the tasks, from the first of `buffers` into the last, which may be the same.

        Returns whether every task passed the test; and the new values summed by turn and `cells`.
        """
        from markovcredit.solvers.matrix_free import scheduler

        cells_shape = (0, 0)
        if cells is not None:
            cells_shape = cells.shape
            outputs = outputs._replace(row_classes=cells.row_classes, cells=cells.by_class)
        n_row_classes = len(outputs.cells)
        if len(self._scratch[0].sums) < n_row_classes * self.margin:
            self._scratch = [Scratch.of(self._packed, n_row_classes) for _ in self._scratch]

        status = np.full(len(tasks), scheduler.WAITING, dtype=np.int64)
        turns = tasks["turn"] - tasks["turn"][0]
        masses = np.zeros((turns[-1] + 1, *cells_shape))
        shared = self._packed, buffers[0], buffers[-1], options, outputs

        def work(scratch: Scratch, batch: slice, by_task: Array) -> None:
            while scheduler.work(scratch, *shared, tasks[batch], status[batch], by_task):
                time.sleep(_RETRY_SECONDS)

        for begin in range(0, len(tasks), self._groups_a_call):
            batch = slice(begin, begin + self._groups_a_call)
            by_task = np.zeros((len(tasks[batch]), cells_shape[1]))
            self._in_parallel([partial(work, scratch, batch, by_task) for scratch in self._scratch])

            # They are added here, in the order of the tasks, so that threads change no bit.
            if cells is not None:
                group_classes = cells.group_classes[tasks["group"][batch]]
                for turn, group_class, row in zip(turns[batch], group_classes, by_task):
                    masses[turn, group_class] += row
        return bool((status == scheduler.PASSED).all()), masses

    def buffer(self, vector: Array | SparseVector | None = None) -> Array:
        """A copy of `vector`, or zeros, between margins for shifted reads to fall in."""
        buffer = aligned_zeros(self.size + 2 * self.margin)
        if isinstance(vector, SparseVector):
            buffer[self.margin + vector.states] = vector.masses
        elif vector is not None:
            buffer[self.margin : -self.margin] = vector
        return buffer

    def totals(self, dates: int) -> Array:
        """Zeros by date and state, with room past the end for the kernel to read a whole run."""
        return aligned_zeros(dates * self.size + LANES)[:-LANES].reshape(dates, self.size)

    def walk(self, vector: Array | SparseVector, read: Observable = identity) -> PowerIterator:
        """Start from a copy of `vector`."""
        return _BlockPowers(self, vector, read)


class _BlockPowers:
    """The `PowerIterator` of a `BlockOperator`: one buffer, or two that take turns."""

    def __init__(
        self, operator: BlockOperator, vector: Array | SparseVector, read: Observable
    ) -> None:
        self._operator = operator
        self._read = read
        self._cells = Cells.of(operator.tiers, read)
        self._masses = np.empty(0)
        self._buffers = [operator.buffer(vector)]

        depths = operator.tiers.depths[GROUP]
        self._tasks = np.zeros(len(depths), TASK)
        if operator.in_place:
            # The deepest groups go first, while those that they read still have their old values.
            self._tasks["group"] = np.argsort(-depths, kind="stable")
        else:
            self._tasks["group"] = np.arange(len(depths))
            self._buffers.append(operator.buffer())

    @property
    def vector(self) -> Array:
        return self._buffers[0][self._operator.margin : -self._operator.margin]

    def reading(self) -> Array:
        if self._cells is None:
            return self._read(self.vector)
        if not len(self._masses):
            # No row is so deep, so this sweep changes nothing, and only sums the start by cell.
            self._sweep(0.0, Outputs(), least_depth=self._operator.size)
        return self._cells.by_outcome(self._masses[0])

    def new_total(self) -> Array:
        return self._operator.totals(1)[0]

    def step(self, growth: float = 0.0) -> bool:
        return self._sweep(growth, Outputs())

    def step_and_add(self, total: Array, weights: Array, share: float) -> bool:
        # Here the weights are the same in every lane and at every depth.
        tiers = self._operator.tiers
        by_lane = padded(np.outer(weights[:2], np.ones(tiers.sizes[LANE])))
        by_depth = np.ones((1, sum(tiers.digits) + 1))
        outputs = Outputs(totals=total[None], by_depth=by_depth, by_lane=by_lane[None])
        return self._sweep(share, outputs)

    def _sweep(self, share: float, outputs: Outputs, least_depth: int = 0) -> bool:
        operator = self._operator
        tasks = self._tasks
        tasks["least_depth"] = least_depth
        tasks["weights"] = 0 if len(outputs.totals) else NO_TOTALS

        options = SweepOptions(rate=operator.rate or 1.0, descending=operator.in_place, share=share)
        passed, self._masses = operator.sweep(tasks, self._buffers, options, outputs, self._cells)
        self._buffers.reverse()
        return passed
