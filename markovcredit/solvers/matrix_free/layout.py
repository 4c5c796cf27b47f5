"""The arrays that the kernel reads and writes, with their shapes.

The sizes in those shapes are:

lanes, rows, blocks, groups
    The sizes of the four tiers: lanes in a row, rows in a block, and blocks in a group.
width
    The lanes, rounded up to whole runs of `LANES`. A table by lane is zero past the row's end.
terms
    The number of bands, with one more that is no band and ends every list of them.
"""

import math
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.tables import LANES, padded_width

# The forms of a band's rate, in the order in which they are listed. Here s is the product of the
# scales, and a is the sum of what is added, outside the lanes.
SIGNED = 0  # s (level + a weight), which may cancel
GENERAL = 1  # the same, where it cannot
PRODUCT = 2  # s a weight
SUM = 3  # level + a
CONSTANT = 4  # s a
END = 5  # no band: it ends a list

# What a band is for.
OUTER = 0  # flows between blocks
INNER = 1  # flows within a block
EXITS = 2  # exit rates
_N_PURPOSES = 3

FACTOR = np.dtype([("scale", "f8"), ("added", "f8"), ("level", "i8")])
"""A band in one row, block or group: its `scale`, what is `added`, and its step to the `level`.

The steps of the three tiers add up to the place in `by_lane` where the band's level begins.
"""

TERM = np.dtype([*FACTOR.descr, ("gross", "f8"), ("offset", "i8"), ("table", "i8"), ("form", "i8")])
"""A band, with its `FACTOR`s for the block and the group in hand combined.

`gross` is the sum of the absolute amounts added. `offset` leads from a state to the one that it
reads. `table` is where its weight begins in `by_lane`; for the `form` `SUM`, its level.
"""

TASK = np.dtype([(name, "i8") for name in ("turn", "group", "least_depth", "weights", "depth")])
"""One sweep of one `group` in a `turn`. Rows of less than `least_depth` stay as they are.

Unless `weights` is negative, the sweep adds to the totals. It then takes that row of
`Outputs.by_lane`, and reads `Outputs.by_depth` from `depth` on.
"""

_FLOAT_BYTES = 8
_CACHE_LINE_BYTES = 64
_PAGE_BYTES = 4096


class PairedExits(NamedTuple):
    """The part of the exit rates that is a sum of tables by two tiers. All may be empty."""

    lane_row: Array
    """Shape (rows, width)."""
    lane_block: Array
    """Shape (blocks, width)."""
    lane_group: Array
    """Shape (groups, width)."""
    row_block: Array
    """Shape (blocks, rows)."""
    row_group: Array
    """Shape (groups, rows)."""
    block_group: Array
    """Shape (groups, blocks)."""


class ScatterTables(NamedTuple):
    """The shocks. Blocks are numbered across the groups, and a place is a state within a block."""

    bounds: Array
    """Shape (groups x blocks + 1,): where each block's entries begin."""
    entries: Array
    """Shape (entries, 3): a shock, the other block that it reads, and its row of `rates`."""
    places: Array
    """Shape (shocks, rows x lanes): the place to which each shock takes each place."""
    rates: Array
    """Shape (tables, rows x lanes): a shock's rate, by the place that it leaves."""
    padded_places: Array
    """Shape (rows x lanes,): where each place is in `Scratch.shocks`, whose rows are padded."""


class PackedGenerator(NamedTuple):
    """A generator, for the kernel."""

    lanes: int
    bounds: tuple[int, ...]
    """Where the terms of `OUTER`, `INNER` and `EXITS` begin, and where the last end."""
    terms: Array
    """Shape (terms,), of `TERM`, with only `form`, `offset` and `table` set."""
    by_lane: Array
    """Shape (tables x width,): the distinct levels and weights, end to end."""
    by_row: Array
    """Shape (rows, terms), of `FACTOR`."""
    by_block: Array
    """Shape (blocks, terms), of `FACTOR`."""
    by_group: Array
    """Shape (groups, terms), of `FACTOR`."""
    inner: Array
    """Shape (rows, runs, inner bands + 1): a list of the `INNER` terms that have a rate there."""
    paired_exits: PairedExits
    scatters: ScatterTables
    backwards: bool
    """Whether it is the transpose, so that a state reads its successors."""
    row_depths: Array
    """Shape (rows,)."""
    block_depths: Array
    """Shape (blocks,)."""
    group_digits: Array
    """Shape (groups, digits of that tier)."""


class SweepOptions(NamedTuple):
    """How the kernel is to sweep."""

    rate: float
    """The uniformization rate."""
    top: float = 1.0
    """The diagonal of a state that is never left."""
    descending: bool = False
    """Whether to go from the last row to the first."""
    share: float = 0.0
    """If positive, test that each new term is at most this share of the total or the old value."""


class Outputs(NamedTuple):
    """What a sweep adds to. A value's weight is a factor by depth times a factor by lane."""

    totals: Array = np.empty((0, 0))
    """Shape (dates, states), with room for a run past the end."""
    by_depth: Array = np.empty((0, 0))
    """Shape (dates, depths): the factor of an old value. That of a new one is one further on."""
    by_lane: Array = np.empty((0, 0, 0))
    """Shape (dates, sweeps + 1, width): the factor of an old value. The next row is a new one's."""
    row_classes: Array = np.empty(0, dtype=np.int64)
    """Shape (blocks x rows,): `Cells.row_classes`, if a sum is read."""
    cells: Array = np.empty((0, 0), dtype=np.int64)
    """Shape (row classes, lanes): `Cells.by_class`, if a sum is read."""


class Scratch(NamedTuple):
    """Room for one thread."""

    terms: Array
    """Shape (terms,), of `TERM`: the bands in the block in hand."""
    active: Array
    """Shape (3, terms): for each purpose, a list of the terms that have a rate in that block."""
    exits: Array
    """Shape (width,): the part of the exit rates that the block's rows share."""
    shocks: Array
    """Shape (rows x width,): what shocks bring to the block."""
    sums: Array
    """Shape (row classes x width,): the new values of the group so far, by class and lane."""
    tail: Array
    """Shape (LANES,): a run on its way to a row that ends within it."""
    ones: Array
    """Shape (width,): one in each lane, and zero in the padding."""

    @classmethod
    def of(cls, packed: PackedGenerator, n_row_classes: int = 0) -> Scratch:
        """Enough for that generator, and for sums in so many classes of row."""
        width = padded_width(packed.lanes)
        n_terms = len(packed.terms)
        terms = _unshared_zeros(packed.terms.nbytes // _FLOAT_BYTES).view(TERM)
        terms[:] = packed.terms
        active = _unshared_zeros(_N_PURPOSES * n_terms).view(np.uint64)

        return cls(
            terms=terms,
            active=active.reshape(_N_PURPOSES, n_terms),
            exits=_unshared_zeros(width),
            shocks=_unshared_zeros(len(packed.by_row) * width),
            sums=_unshared_zeros(n_row_classes * width),
            tail=_unshared_zeros(LANES),
            ones=padded(np.ones(packed.lanes)),
        )


def aligned_zeros(size: int, alignment: int = _CACHE_LINE_BYTES) -> Array:
    """Zeros that begin on a cache line, or on another multiple of bytes."""
    spare = np.zeros(size + 2 * alignment // _FLOAT_BYTES)
    begin = -spare.ctypes.data % alignment // _FLOAT_BYTES
    return spare[begin : begin + size]


def _unshared_zeros(size: int) -> Array:
    """Zeros on pages of their own, which another thread's prefetcher will not take away."""
    return aligned_zeros(size, _PAGE_BYTES)


def padded(values: Array) -> Array:
    """Values by lane, along the last axis, with zeros up to whole runs."""
    shape = (*values.shape[:-1], padded_width(values.shape[-1]))
    result = aligned_zeros(math.prod(shape)).reshape(shape)
    result[..., : values.shape[-1]] = values
    return result
