"""The arrays that the grouped kernel reads. They are as large as the compiled model.

name
    A component, or a shock.
rate group
    Names with the same transitions and links, and with base rates within a factor of two. Their
    rates are worked out once for them all, in a *row* for each local state.
state bucket
    The names of a rate group that are in one state and have the same transition groups. A rate
    group of a single name, such as a pool, has one row and one bucket, which follow that name from
    state to state.
source
    Where contagion comes from: one name, or a list of names. A *link* joins it to a rate group.
source set
    The sources that a name belongs to.
integrated migrations
    Migrations that are not drawn, because nothing sees them. migrations.py describes them.

weighted_paths.py describes transition groups, and when a downgrade counts as a default.

The classes without a base are records: an array of them has the dtype ``record_dtype(cls)``.
Released pickles hold those records, `PathState` and `GroupedTables` by position, so their fields
keep their order. A field named ``*_at`` says where an item's entries begin in another array.
"""

from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import SWAP, Index
from markovcredit.simulation.weighted_paths import Forcing

# The effect of a link that only says that a rate group's base rates depend on its source.
RULE = SWAP + 1
# How the names of a rate group stand to a link's source: outside it, among its names, or being it.
OUTSIDE, MEMBER, ITSELF = range(3)

# The children of a node in the tree of buckets: as many as a cache line holds.
BRANCHES = 8
# The most grades, short of default, that can be integrated: as many as a vector register holds.
GRADES = 8

# A rate group whose migrations are integrated has a *block*: a matrix with GRADES columns.
# GRADES + 1 rows: its rates, by destination and origin, with default last.
RATES = 0
# GRADES + 1 rows: the same, before the links' factors.
UNSCALED_RATES = RATES + GRADES + 1
# GRADES rows: its distribution, by grade and starting grade.
DISTRIBUTION = UNSCALED_RATES + GRADES + 1
# One row each, by starting grade: the probability of default, and that of survival, ...
DEFAULTED = DISTRIBUTION + GRADES
SURVIVAL = DEFAULTED + 1
# ... the default intensity, and the sum of the survivors' importance multipliers.
INTENSITY = SURVIVAL + 1
MULTIPLIER_SUM = INTENSITY + 1
# A row that is written and never read.
SPARE = MULTIPLIER_SUM + 1
BLOCK_ROWS = SPARE + 1


class NameRecord:
    """One name."""

    state: Index
    slot: Index
    """Its place in ``PathState.members``."""
    first_bucket: Index
    """Its bucket in state 0. Those of its other states follow."""
    source_set: Index
    effect_at: Index
    """In `integers`, by state: the first state in which it has the same effects on others."""
    report_at: Index
    """In `integers`, by state: a code. Only transitions that change the code are reported."""


class RateGroup:
    """Names whose rates are worked out together."""

    # While its migrations are integrated.
    advanced_to: float
    """The time at which its block holds the distribution."""
    fastest_exit: float
    """The greatest exit rate of any grade."""
    candidate_bound: float
    """The bound on its default rate, at its next candidate event."""

    # Its entries in other arrays: the first, and one past the last.
    first_row: Index
    row_end: Index
    first_bucket: Index
    bucket_end: Index
    first_transition: Index
    transition_end: Index
    first_link: Index
    link_end: Index
    first_rule: Index
    rule_end: Index

    exits_at: Index
    """In `integers`, by state and one more: where the state's transitions begin among its own."""
    base_at: Index
    """In `amounts`: the greatest base rates of its names."""
    most_exits: Index
    """The most transitions out of any state, to which each row is padded."""
    size: Index
    """The number of local states."""
    is_single: Index
    """Whether it has one name."""
    is_thinned: Index
    """Whether its rows are only bounds: its names' rates differ, or are functions of time."""
    bands: Index
    """As in `TransitionGroups`: not 0 if its one name is staged."""
    first_transition_group: Index
    is_touched: Index
    """Whether the path has changed it, so that it must be restored."""
    effects_changed: Index
    """Whether the path has changed the effects on its transitions too."""
    is_integrated: Index
    """Whether its migrations are integrated at present."""
    block: Index
    """The number of its block, if they ever are."""
    needs_redraw: Index
    """Whether its next candidate event must be drawn anew before time goes on."""
    block_is_stale: Index
    """Whether its transitions or its buckets have changed since its block read them."""


class Row:
    """The rates out of one state of a rate group, for one name and with no multiplier."""

    other_rate: float
    """The sum of those that are not defaults."""
    default_rate: float
    state: Index
    first_transition: Index
    cumulative_at: Index
    """In ``PathState.cumulative_rates``."""


class Bucket:
    """The names of a rate group that are in one state and have the same transition groups."""

    member_rate: float
    """The rate of candidate events for one member, under the importance multipliers."""
    multiplied_other_rate: float
    """The part of that which is not defaults."""
    other_rate: float
    """That of its row; or 0, if the row is too fast for a multiplier."""
    default_rate: float
    """Likewise."""
    other_multiplier: float
    default_multiplier: float
    bound: float
    """Its leaf in the tree: a little over `count` times `member_rate`."""
    count: Index
    member_at: Index
    """In ``PathState.members``."""
    row: Index
    group: Index
    transition_group: Index
    """The first of its pair."""
    pending: Index
    """With integrated migrations: how many members' hazards are yet to be added up."""


class Transition:
    """A transition of a rate group, with the effects now in force on it.

    Its rate is multiplicity x (base rate x (1 - swaps) + added) x product, or 0 if `zeros` counts
    any multiplier of zero.
    """

    multiplicity: float
    added: float
    swaps: float
    zeros: float
    product: float
    origin: Index
    destination: Index
    local: Index
    """Its number in the component. Here they are sorted by origin, with defaults last."""
    is_default_or_downgrade: Index


class Link:
    """What a source does to a rate group."""

    effect: Index
    """ADD, MULTIPLY, SWAP or RULE."""
    group: Index
    source: Index
    relation: Index
    """OUTSIDE, MEMBER or ITSELF."""
    times_at: Index
    """In `integers`, by state of the source: how many times it acts."""
    mask_at: Index
    """In `integers`, by transition: whether it acts on that."""
    amount_at: Index
    """In `amounts`: by transition for a swap, and otherwise by state of the source."""
    block_mask: Index
    """In `block_masks`, if it multiplies rates whose migrations are integrated."""


class Source:
    """A name or a list of names that contagion comes from."""

    name: Index
    """Its first name."""
    is_list: Index
    size: Index
    """The number of local states of each of its names."""
    census_at: Index
    """In ``PathState.census``, if it is a list."""
    first_reader: Index
    reader_end: Index
    """Its entries in `readers`."""


class Undo:
    """Where a name was before a transition."""

    name: Index
    state: Index
    slot: Index


class Cursor:
    """Where the kernel is, in time and in its lists."""

    now: float
    horizon: float
    candidates: np.int64
    """The candidate events of the chunk so far."""
    most_candidates: np.int64
    path: Index
    interval: Index
    stage: Index
    undo_count: Index
    event_count: Index
    touched_count: Index
    redraw_count: Index
    has_extra_default: Index
    """Whether a conditional default has spread the contagion of a firm that is not there."""


class PathState(NamedTuple):
    """What changes along a path."""

    names: Array
    """(names,) of `NameRecord`."""
    members: Array
    """(slots,) The names in each bucket, with room for all that can enter it."""
    groups: Array
    """(rate groups,) of `RateGroup`."""
    rows: Array
    """(rows,) of `Row`."""
    cumulative_rates: Array
    """(padded transitions,) The running sums of each row's rates, with the defaults last."""
    buckets: Array
    """(buckets,) of `Bucket`."""
    transitions: Array
    """(transitions,) of `Transition`."""
    census: Array
    """(states of all lists,) How many names of the list act as they do in the state."""


class GroupedTables(NamedTuple):
    """The model, and the state in which its paths start."""

    opening: PathState
    dates: Array
    """(intervals + 1,) The ends of the intervals in which rates, or their bounds, are constant."""
    stage_dates: Array
    """(stages,) The ends of the stages, in each of which a staged name has its own groups."""
    staged: Array
    """(staged names,) Their rate groups."""
    integrated: Array
    """(blocks,) The rate groups whose migrations are integrated when a path starts."""
    links: Array
    """(links,) of `Link`."""
    block_masks: Array
    """(masks, GRADES + 1, GRADES) The transitions that a link acts on, laid out like RATES."""
    links_vary: bool
    """Whether the amount of any link depends on time."""
    sources: Array
    """(sources,) of `Source`."""
    readers: Array
    """(links from other names,) The links that read each source."""
    source_set_at: Array
    """(source sets + 1,)"""
    source_sets: Array
    """(entries,) The sources in each set."""
    rules: Array
    """(rules, 2) A name that base rates depend on, and the stride of its state among them."""
    integers: Array
    """(integers,) Short arrays that many records share, end to end."""
    base_at: Array
    """(names,) Where the name's own base rates are among the amounts."""
    default_state: Array
    """(names,) Or 0, for a name that has none."""
    shock_member_at: Array
    """(names + 1,) Only a shock has any members."""
    shock_members: Array
    """(members,) The names that each shock hits."""
    after_shock_at: Array
    """(members,) In `integers`, by state: where the shock takes the member."""
    amounts: Array
    """(intervals, amounts) Every rate of the model."""
    piece_ranges: Array
    """(intervals, amounts, 2) The pieces that give each amount. A constant has none."""
    pieces: Array
    """(pieces, 2 + terms) The two ends and the Chebyshev coefficients of each."""


class Workspace(NamedTuple):
    """All that the kernel writes to while it draws a chunk."""

    state: PathState
    cursor: Array
    """(1,) of `Cursor`."""
    tree: Array
    """(2, 2 x leaves) The sums of the buckets' bounds, as bucket_tree.py describes."""
    touched: Array
    """(rate groups,) A list of those that must be restored after the path."""
    undo: Array
    """(capacity,) of `Undo`: a list of the path's transitions."""
    events: Array
    """(capacity,) of `Event`: a list of the chunk's reported transitions."""
    multipliers: Array
    """(transition groups,) The importance multipliers."""
    counts: Array
    """(transition groups,) The path's candidate events."""
    hazards: Array
    """(transition groups,) The integrals of the path's rates up to the horizon, if nothing more
    happens, and without the multipliers."""
    to_redraw: Array
    """(blocks,) A list of the rate groups that need a redraw."""
    candidate_times: Array
    """(2 x leaves,) A binary tree of minima, whose leaves are the blocks' next candidate events."""
    blocks: Array
    """(blocks, BLOCK_ROWS, GRADES)"""
    link_factors: Array
    """(links,) What the link has multiplied a block's rates by, beyond what transitions hold."""
    forcing: Forcing
