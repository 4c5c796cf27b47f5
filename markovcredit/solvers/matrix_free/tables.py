"""A generator described by a few small tables, for chains too large to store.

A state's number is cut into four tiers of digits: its lane (the fastest), row, block and group. A
`Band` takes states the same distance within one tier, at a rate that splits by tier::

    scale[row] scale[block] scale[group]
        x (level[lane] + (added[row] + added[block] + added[group]) x weight[lane])

Only those small tables are stored, and the kernel's inner loop runs along the lanes.

Each digit is the local state of one component. The *depth* of a state, or of its part in one tier,
is the sum of its digits: for firms that only default, the number of defaults.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from operator import mul

import numpy as np

from markovcredit._lib.typing import Array

LANES = 32
"""How many lanes the kernel handles at once: a run."""

LANE, ROW, BLOCK, GROUP = range(4)

# A row is padded to whole runs, and work on the padding is wasted, so it must fill this share.
_FILLED_SHARE = 0.75
# A block's neighbours fit in the first cache.
_BLOCK_STATES = 2**10
# A group fits in the second cache.
_GROUP_STATES = 2**17
# Threads share out the groups, so there should be about this many or more.
_GROUPS = 32
# But each must have this many states, to be worth a call.
_LEAST_GROUP = 2**15


@dataclass(frozen=True)
class Tiers:
    """The sizes of a state's digits, the first varying fastest; and how they are cut into tiers."""

    digits: tuple[int, ...]

    @cached_property
    def cuts(self) -> list[slice]:
        """The digits of each tier."""
        # sizes[n] is the number of states of the first n digits.
        sizes = list(accumulate(self.digits, mul, initial=1))
        n_digits = len(self.digits)

        def end_nearest(wanted: float, *, begin: int, least: int) -> int:
            allowed = (n for n in range(begin, n_digits + 1) if sizes[n] >= least)
            return min(allowed, key=lambda n: abs(math.log(sizes[n] / wanted)))

        filled = (n for n, size in enumerate(sizes) if size >= _FILLED_SHARE * padded_width(size))
        lanes_end = next(filled, n_digits)
        rows_end = end_nearest(_BLOCK_STATES, begin=lanes_end, least=0)
        group_states = min(max(sizes[-1] / _GROUPS, _LEAST_GROUP), _GROUP_STATES)
        blocks_end = end_nearest(group_states, begin=rows_end, least=min(_LEAST_GROUP, sizes[-1]))

        ends = [0, lanes_end, rows_end, blocks_end, n_digits]
        return [slice(begin, end) for begin, end in pairwise(ends)]

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """How many lanes, rows, blocks and groups there are."""
        return tuple(math.prod(self.digits[cut]) for cut in self.cuts)

    @cached_property
    def strides(self) -> tuple[int, ...]:
        """How far apart they are; and last, the number of states."""
        return tuple(accumulate(self.sizes, mul, initial=1))

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.strides[-1]

    def sums(self, amounts: Sequence[Array]) -> list[Array]:
        """For each tier: the total, in each of its states, of an amount for each digit's value."""
        start = np.zeros(1, dtype=np.int64)
        return [reduce(np.add.outer, amounts[cut][::-1], start).ravel() for cut in self.cuts]

    @cached_property
    def depths(self) -> list[Array]:
        """For each tier: the sum of the digits, in each of its states."""
        return self.sums([np.arange(size) for size in self.digits])

    def depths_of(self, states: Array) -> Array:
        """For each tier, a row: the depth in that tier of each of `states`."""
        tiers = zip(self.depths, self.strides, self.sizes)
        return np.array([depths[states // stride % size] for depths, stride, size in tiers])


def padded_width(lanes: int) -> int:
    """A number of lanes, rounded up to whole runs."""
    return -(-lanes // LANES) * LANES


@dataclass(frozen=True)
class Band:
    """Transitions that go `shift` states on within one tier. Its tables are by origin.

    `scale`, `added` and `table` each have three arrays, of shapes (rows,), (blocks,) and (groups,).
    """

    tier: int
    shift: int
    level: Array
    """Shape (tables, lanes). A rule or a swap keeps a rate from splitting, and needs several."""
    weight: Array
    """Shape (lanes,): what multiplies the amounts that other tiers add."""
    scale: Sequence[Array]
    """What each tier multiplies the rate by. It is zero where the transition cannot happen."""
    added: Sequence[Array]
    """What each tier adds to the rate."""
    table: Sequence[Array]
    """Their sum says which table of `level` holds."""

    @cached_property
    def is_signed(self) -> bool:
        """Whether a part of the rate is subtracted."""
        return any(part.min() < 0 for part in (self.level, *self.added))


@dataclass(frozen=True)
class Scatter:
    """Transitions from every state at once, as at a shock.

    Here blocks are numbered across the groups, and a place is a state's number within its block.
    Each (block, place) goes to (blocks[block], places[place]).
    """

    blocks: Array
    """Shape (groups x blocks,)."""
    places: Array
    """Shape (rows x lanes,)."""
    rates: Band
    """The rate, which depends on the state through `level` and `table` alone."""


@dataclass(frozen=True)
class BandedGenerator:
    """A generator as bands and scatters."""

    tiers: Tiers
    bands: Sequence[Band]
    scatters: Sequence[Scatter]
    is_rising: bool
    """Whether no transition lowers a digit, so that there is no cycle."""
