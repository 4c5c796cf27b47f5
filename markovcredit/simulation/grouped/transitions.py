"""Making a transition in the grouped kernel, and undoing a path's transitions.

Importing this module loads numba. After a path its transitions are undone, and the rate groups that
it touched are restored, so that nothing is done for a name that stays where it is. layout.py
describes the arrays.
"""

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import Index
from markovcredit.simulation.grouped.bucket_tree import set_leaf, update_bound
from markovcredit.simulation.grouped.layout import GroupedTables, PathState, RateGroup, Workspace
from markovcredit.simulation.grouped.rates import (
    mark_for_redraw,
    mark_touched,
    refresh,
    spread_contagion,
)


@inlined
def _change_bucket(
    work: Workspace, name: Index, slot: Index, old_number: Index, new_number: Index
) -> None:
    """Take a name from its slot in one bucket to the end of another."""
    state = work.state
    old = state.buckets[old_number]
    new = state.buckets[new_number]

    # The last member of the old bucket fills the gap.
    old.count -= 1
    last = state.members[old.member_at + old.count]
    state.members[slot] = last
    state.names[last].slot = slot

    new_slot = new.member_at + new.count
    state.names[name].slot = new_slot
    state.members[new_slot] = name
    new.count += 1

    years_left = work.cursor[0].horizon - work.cursor[0].now
    work.hazards[old.transition_group] += (new.other_rate - old.other_rate) * years_left
    work.hazards[old.transition_group + 1] += (new.default_rate - old.default_rate) * years_left
    update_bound(work.tree, old, old_number)
    update_bound(work.tree, new, new_number)


@inlined
def make_transition(
    tables: GroupedTables,
    work: Workspace,
    name: Index,
    bucket_number: Index,
    slot: Index,
    entered: Index,
    imposed: bool,
) -> None:
    """Take a name from its slot in a bucket to another state, and spread its contagion."""
    state = work.state
    cursor = work.cursor[0]
    record = state.names[name]
    bucket = state.buckets[bucket_number]
    row = state.rows[bucket.row]
    left = row.state

    undo = work.undo[cursor.undo_count]
    undo.name = name
    undo.state = left
    undo.slot = slot
    cursor.undo_count += 1

    # The event is always written, which takes no branch, and is kept only if it is to be reported.
    event = work.events[cursor.event_count]
    event.path = cursor.path
    event.time = cursor.now
    event.name = name
    event.left = left
    event.entered = entered
    event.imposed = imposed
    report_at = record.report_at
    cursor.event_count += tables.integers[report_at + left] != tables.integers[report_at + entered]

    record.state = entered
    if state.groups[bucket.group].is_single:
        row.state = entered
        refresh(tables, work, np.int64(bucket.group), np.bool_(False))
    else:
        mark_touched(work, bucket.group)
        _change_bucket(work, name, slot, bucket_number, np.uint32(bucket_number + entered - left))

    effects_before = tables.integers[record.effect_at + left]
    effects_after = tables.integers[record.effect_at + entered]
    if effects_before != effects_after:
        spread_contagion(tables, work, np.uint32(name), effects_before, effects_after)


@inlined
def bucket_of(state: PathState, name: Index) -> Index:
    """The number of the bucket that a name is in."""
    record = state.names[name]
    if state.groups[state.buckets[record.first_bucket].group].is_single:
        return record.first_bucket
    return np.uint32(record.first_bucket + record.state)


@jit
def put_in_state(
    tables: GroupedTables, work: Workspace, name: Index, entered: Index, imposed: bool
) -> None:
    """Put a name in a state, whatever its rates. Unless `imposed`, that counts as its own doing."""
    record = work.state.names[name]
    if record.state == entered:
        return
    bucket_number = bucket_of(work.state, name)
    group_number = work.state.buckets[bucket_number].group
    if work.state.groups[group_number].is_integrated:
        work.state.groups[group_number].block_is_stale = 1
        mark_for_redraw(work, group_number)
    make_transition(tables, work, name, bucket_number, record.slot, entered, imposed)


@inlined
def impose_state(tables: GroupedTables, work: Workspace, name: Index, entered: Index) -> None:
    """Put a name in a state, by no doing of its own."""
    # A literal True would have a type of its own, for which numba would compile a second copy.
    put_in_state(tables, work, name, entered, np.bool_(True))


@inlined
def hit_shock_members(tables: GroupedTables, work: Workspace, name: Index) -> None:
    """If the name that has made a transition is a shock, let it hit its members."""
    for k in range(tables.shock_member_at[name], tables.shock_member_at[name + 1]):
        member = tables.shock_members[k]
        entered = tables.integers[tables.after_shock_at[k] + work.state.names[member].state]
        impose_state(tables, work, member, entered)


@inlined
def copy_range(source: Array, target: Array, first: Index, end: Index) -> None:
    """Copy some entries between two vectors. Assigning a slice would allocate."""
    for i in range(np.uint64(first), np.uint64(end)):
        target[i] = source[i]


@inlined
def _undo_transitions(work: Workspace) -> None:
    """Put each name back in its state and slot, from the last transition to the first."""
    state = work.state
    for k in range(np.int64(work.cursor[0].undo_count) - 1, -1, -1):
        undo = work.undo[np.uint64(k)]
        record = state.names[undo.name]
        # A single name never leaves its slot.
        if record.slot != undo.slot:
            state.buckets[record.first_bucket + record.state].count -= 1
            bucket = state.buckets[record.first_bucket + undo.state]

            # The member that filled the gap goes back to the end.
            last_slot = np.uint32(bucket.member_at + bucket.count)
            filler = state.members[undo.slot]
            filler = undo.name if last_slot == undo.slot else filler
            state.members[last_slot] = filler
            state.names[filler].slot = last_slot

            state.members[undo.slot] = undo.name
            record.slot = undo.slot
            bucket.count += 1
        record.state = undo.state


@inlined
def _restore_rates(work: Workspace, opening: PathState, group: RateGroup) -> None:
    state = work.state
    for b in range(group.first_bucket, group.bucket_end):
        if state.buckets[b].bound != opening.buckets[b].bound:
            set_leaf(work.tree, b, opening.buckets[b].bound)

    first = state.rows[group.first_row].cumulative_at
    last_row = state.rows[np.int64(group.row_end) - 1]
    end = last_row.cumulative_at + group.most_exits
    copy_range(opening.cumulative_rates, state.cumulative_rates, first, end)
    copy_range(opening.rows, state.rows, group.first_row, group.row_end)
    copy_range(opening.buckets, state.buckets, group.first_bucket, group.bucket_end)
    if group.effects_changed:
        first_transition = group.first_transition
        copy_range(opening.transitions, state.transitions, first_transition, group.transition_end)
    group.is_touched = 0
    group.effects_changed = 0


@jit
def restore(tables: GroupedTables, work: Workspace, opening: PathState) -> None:
    """Go back to the state in which every path starts."""
    cursor = work.cursor[0]
    _undo_transitions(work)
    for k in range(cursor.touched_count):
        _restore_rates(work, opening, work.state.groups[work.touched[k]])
    if tables.links_vary:
        copy_range(opening.census, work.state.census, 0, len(opening.census))
    cursor.undo_count = 0
    cursor.touched_count = 0
    cursor.has_extra_default = 0
