"""The arrays that the kernel of classes reads. They are as large as the compiled model.

A *name* here is a component, or a shock. Names with the same transitions and links, and with base
rates within a factor of two, are of one *kind*, whose rates are worked out once for them all. A
kind has a *row* of rates for each local state, and a *class* holds those of its names that are in
one state and carry one label. A kind with a single name, such as a pool, has one row and one class,
which follow that name from state to state. A *feed* is a source of contagion: a name or a group.
A *hidden* kind is one whose migrations are not drawn, as hidden.py describes.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.simulation.next_reaction.tables import SWAP

RULE = SWAP + 1
"""A link that only says that a kind's base rates read a feed."""
APART, MEMBER, ITSELF = range(3)
"""How the names of a kind stand to the feed of one of its links."""

BRANCHES = 8
"""The children of a node in the tree of classes: as many as a cache line holds."""
GRADES = 8
"""The most states short of default in a hidden kind: as many as a vector register holds."""
FLOWS, UNSCALED, LAW = 0, GRADES + 1, 2 * GRADES + 2
"""Runs of rows in a hidden kind's block: its rates, by destination and origin, with default last;
those before its links' factors; and its distribution, by grade and starting grade."""
FALLEN, ALIVE, INTENSITY, WEIGHT = range(LAW + GRADES, LAW + GRADES + 4)
"""Its other rows, by starting grade: the chances of default and of survival, the default intensity,
and the survivors' summed tilts."""
BLOCK_ROWS = WEIGHT + 2
"""The last row is spare."""


def _record(whole: str, real: str = "") -> np.dtype[Any]:
    # Unsigned indices spare compiled code the check for negative ones.
    fields = [(x, "f8") for x in real.split()] + [(x, "u4") for x in whole.split()]
    return np.dtype(fields, align=True)


NAME = _record("state slot first_class role effect_at shown_at")
KIND = _record(
    "row row_end first_class class_end move move_end link link_end rule rule_end leaving_at base_at"
    " width size single thinned stages feature touched affected hidden block unsettled outdated",
    "advanced fastest bound",
)
ROW = _record("state move level_at", "other adverse")
CLASS = _record(
    "count member_at row kind feature unbooked",
    "speed other_speed other adverse other_tilt adverse_tilt bound",
)
MOVE = _record("origin destination local adverse", "multiplicity added swaps zeros product")
LINK = _record("effect kind feed standing times_at mask_at amount_at mask")
FEED = _record("name grouped size census_at reader reader_end")
EVENT = _record("path name left entered forced", "time")
UNDO = _record("name state slot")


class State(NamedTuple):
    """What changes along a path."""

    names: Array
    members: Array
    """The names of each class, from its `member_at` on. A name's `slot` is its place here."""
    kinds: Array
    rows: Array
    """With the summed rates of their `adverse` transitions, and of the others."""
    levels: Array
    """Each row's cumulative rates, the adverse ones last, padded to its kind's `width`."""
    classes: Array
    moves: Array
    """Each kind's transitions, with the effects now in force on them."""
    census: Array
    """By group and state: how many of its members act as in that state."""


class ClassTables(NamedTuple):
    """Arrays and fields named ``*_at`` say where an item's run begins in another array."""

    opening: State
    dates: Array
    stage_dates: Array
    """The ends of the stages of time, in each of which a staged name has features of its own."""
    staged: Array
    """The kinds of those names."""
    hidden: Array
    """The kinds that are hidden when a path starts."""
    links: Array
    masks: Array
    """The `mask` of a link to a hidden kind, laid out like that kind's rates."""
    links_vary: bool
    feeds: Array
    readers: Array
    """The links that read each feed."""
    role_at: Array
    roles: Array
    """The feeds that a name belongs to. Names with the same feeds have the same role."""
    rules: Array
    """Rows of (name, stride)."""
    integers: Array
    """Short runs that many items share. By state: where its transitions begin, how often a link
    acts, the first state with the same effects, and what is shown. By transition: a link's mask."""
    base_at: Array
    """By name: its own base rates among the amounts. Those of its kind are a bound on them."""
    default_state: Array
    struck_at: Array
    struck: Array
    """The members of each shock."""
    after_shock_at: Array
    """For each of `struck`: where its states after a shock begin among the integers."""
    amounts: Array
    """By cell: every rate of the model."""
    curve_at: Array
    pieces: Array


@dataclass(frozen=True)
class Features:
    """Sets of transitions whose rates are tilted together.

    They come in pairs: the *adverse* transitions of some names, second, and their others. Adverse
    are defaults; or, for a name that has none, moves to later states.
    """

    first: Array
    """By name: its first feature."""
    stages: Array
    """By name: if not 0, it has a pair for so many ranges of its states, in each stage of time."""
    stage_dates: Array
    count: int
