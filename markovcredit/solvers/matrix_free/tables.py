"""A generator described by a few small tables, for chains too large to store.

The states are cut into blocks of equal width, so that a state is (block, place). A `Band` takes
every place of one block the same distance, into the same or another block, at the rate::

    scale[block] x level[place] + slope[block] x weight[place]

Only those small tables and the diagonal are stored, and the inner loop is contiguous.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from markovcredit._lib.typing import Array

LANES = 32
"""The places that the kernel handles at once, and so the least width of a block."""

UNEVEN, SIGNED = -1.0, -2.0
"""Marks for a run of weights that is not one number, and for one whose rates may cancel."""


@dataclass(frozen=True)
class Band:
    """Transitions from (origin, place) to (destination, place + shift), for each listed block."""

    origin: Array
    destination: Array
    shift: int
    scale: Array
    slope: Array
    level: Array
    """One table or several, by place of origin."""
    weight: Array
    table: Array
    """Which table of `level` each listed block uses."""


@dataclass(frozen=True)
class Scatter:
    """Transitions from every (block, place) to (blocks[block], places[place])."""

    blocks: Array
    places: Array
    rates: Array
    """One table or several, by place of origin."""
    table: Array
    """Which table of `rates` each block uses."""


@dataclass(frozen=True)
class Blocks:
    """A generator as bands and scatters."""

    width: int
    digits: Sequence[int]
    """A block's number is written in digits of these sizes, the first varying fastest."""
    bands: Sequence[Band]
    scatters: Sequence[Scatter]

    @property
    def count(self) -> int:
        """The number of blocks."""
        return math.prod(self.digits)
