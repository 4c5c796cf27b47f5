"""How threads share out sweeps of groups. Importing this module loads numba.

Each thread takes the first task that conflicts with no earlier unfinished one, so every state meets
the same values on any number of threads. This is compiled, since a return to Python after each
group would cost a fifth of the time; and no thread sleeps at a barrier, which on a virtual machine
it is slow to wake from.
"""

import numpy as np

from markovcredit._lib.atomic import acquire, compare_and_swap
from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.kernel import sweep
from markovcredit.solvers.matrix_free.layout import Outputs, PackedGenerator, Scratch, SweepOptions

WAITING, RUNNING, DONE, PASSED = range(4)
"""A task's status. The last is done too, with every state passing the sweep's test."""


@inlined
def _may_conflict(packed: PackedGenerator, one: int, other: int) -> bool:
    """Whether, in place, one group may read the other."""
    n_changed = 0
    depth_gap = 0
    for digit in range(packed.group_digits.shape[1]):
        step = packed.group_digits[one, digit] - packed.group_digits[other, digit]
        if step != 0:
            n_changed += 1
        depth_gap += step

    # A band changes one digit. A shock may change many, but in place it only ever raises them.
    return n_changed <= 1 or (depth_gap != 0 and len(packed.scatters.entries) > 0)


@inlined
def _is_free(
    packed: PackedGenerator, tasks: Array, status: Array, oldest: int, number: int
) -> bool:
    """Whether task `number` conflicts with no unfinished one before it.

    `tasks` and `status`, of shape (tasks,), are those of `work`.
    """
    for earlier in range(oldest, number):
        unfinished = acquire(status, earlier) < DONE
        if unfinished and _may_conflict(packed, tasks[earlier].group, tasks[number].group):
            return False
    return True


@inlined
def _collect_sums(scratch: Scratch, cells: Array, masses: Array) -> None:
    """Add a group's sums by class and lane to its cells, and clear them for the next group.

    Parameters
    ----------
    cells : int array of shape (row classes, lanes)
        The cell of each lane of a row in each class.
    masses : float array of shape (cells in a group,)
        What is added to.
    """
    width = np.uint64(len(scratch.ones))
    for row_class in range(np.uint64(len(cells))):
        for lane in range(np.uint64(cells.shape[1])):
            masses[np.uint64(cells[row_class, lane])] += scratch.sums[row_class * width + lane]
        for lane in range(width):
            scratch.sums[row_class * width + lane] = 0.0


@jit
def work(
    scratch: Scratch,
    packed: PackedGenerator,
    vector: Array,
    result: Array,
    options: SweepOptions,
    outputs: Outputs,
    tasks: Array,
    status: Array,
    masses: Array,
) -> bool:
    """Do tasks until none is free, and say whether any still waits.

    Parameters
    ----------
    vector, result : float arrays of shape (width + states + width,)
        The old values and the new, as for `sweep`. They may be the same array.
    tasks : array of `TASK`, of shape (tasks,)
        In an order in which one thread could do them.
    status : int64 array of shape (tasks,)
        Shared by the threads. Every task starts as `WAITING`.
    masses : float array of shape (tasks, cells in a group)
        Receives each task's new values, summed by cell.
    """
    in_place = vector.ctypes.data == result.ctypes.data
    # Every task before the oldest is done.
    oldest = 0
    number = 0
    waiting = False

    while number < len(tasks):
        found = acquire(status, number)
        if found >= DONE and number == oldest:
            oldest += 1
        elif found == WAITING and in_place and not _is_free(packed, tasks, status, oldest, number):
            waiting = True
        elif found == WAITING and compare_and_swap(status, number, WAITING, RUNNING):
            passed = sweep(scratch, packed, vector, result, options, outputs, tasks[number])
            _collect_sums(scratch, outputs.cells, masses[number])
            compare_and_swap(status, number, RUNNING, PASSED if passed else DONE)

            # Earlier tasks may have become free meanwhile, so look again from the oldest.
            number = oldest
            waiting = False
            continue
        number += 1
    return waiting
