"""Finding the shortest of many waits in one vector loop. Importing this module loads numba.

The bits of a float that is not negative sort as it does. So a wait is read as an integer, its last
few bits are replaced by its clock's number, and the least of those integers names the clock.
"""

import numpy as np

from markovcredit._lib.jit import inlined
from markovcredit.simulation.conventions import Index

NO_KEY = 2**63 - 1
"""Greater than every key."""

LEAST_HAZARD = 1e-200
"""What is left of a threshold that rounding has used up, so that no wait is negative or 0 / 0."""


@inlined
def clock_mask(clocks: int) -> int:
    """The last bits of a key, which are enough to number so many clocks."""
    mask = 1
    while mask < clocks - 1:
        mask = 2 * mask + 1
    return mask


@inlined
def wait_key(wait: float, clock: Index, mask: int) -> Index:
    """An integer that sorts as `wait` does, and from which ``key & mask`` gives back the clock."""
    return np.float64(wait).view(np.int64) & ~mask | np.int64(clock)
