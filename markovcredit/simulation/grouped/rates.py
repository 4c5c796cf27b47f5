"""The rates of the grouped kernel, kept up to date. Importing this module loads numba.

The rates of transition group g are multiplied by ``work.multipliers[g]``. ``work.hazards[g]`` is
the integral to the horizon of those rates without the multiplier: each change in a rate adds its
size times the time that remains.

layout.py describes the arrays. A `group_number` or `link_number` is an index into one of them.
"""

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import FASTEST_RATE, MULTIPLY, SWAP, Index
from markovcredit.simulation.grouped.bucket_tree import update_bound
from markovcredit.simulation.grouped.layout import (
    ITSELF,
    MEMBER,
    OUTSIDE,
    RULE,
    GroupedTables,
    Link,
    RateGroup,
    Transition,
    Workspace,
)
from markovcredit.simulation.series_kernel import amount_at

# A name due to jump more often than this has no multiplier: its waits are lost in time's rounding.
_MOST_MULTIPLIED_JUMPS = 1e5


@inlined
def mark_touched(work: Workspace, group_number: Index) -> None:
    """Note that a rate group must be restored after the path."""
    group = work.state.groups[group_number]
    cursor = work.cursor[0]
    if not group.is_touched:
        group.is_touched = 1
        work.touched[cursor.touched_count] = group_number
        cursor.touched_count += 1


@inlined
def mark_for_redraw(work: Workspace, group_number: Index) -> None:
    """Note that a group with integrated migrations must draw its next candidate event anew."""
    group = work.state.groups[group_number]
    cursor = work.cursor[0]
    if not group.needs_redraw:
        group.needs_redraw = 1
        work.to_redraw[cursor.redraw_count] = group_number
        cursor.redraw_count += 1


@inlined
def rule_offset(tables: GroupedTables, work: Workspace, group: RateGroup) -> Index:
    """Where the base rates now in force lie among those of a rate group."""
    offset = 0
    for k in range(group.first_rule, group.rule_end):
        offset += work.state.names[tables.rules[k, 0]].state * tables.rules[k, 1]
    return np.uint32(offset)


@inlined
def transition_rate(transition: Transition, base_rate: float) -> float:
    """The rate of a transition with a base rate, under the effects in force."""
    total = base_rate * (1 - transition.swaps) + transition.added
    rate = min(transition.multiplicity * total * transition.product, FASTEST_RATE)
    return rate if (total > 0) & (transition.zeros == 0) else 0.0


@inlined
def _update_rows(tables: GroupedTables, work: Workspace, group: RateGroup) -> None:
    """Work out a rate group's rows from the effects in force."""
    state = work.state
    amounts = tables.amounts[work.cursor[0].interval]
    base_at = group.base_at + rule_offset(tables, work, group)
    for r in range(group.first_row, group.row_end):
        row = state.rows[r]
        exits_at = group.exits_at + row.state
        first = np.uint32(tables.integers[exits_at] + group.first_transition)
        exits = np.uint32(tables.integers[exits_at + 1] + group.first_transition - first)
        cumulative_at = np.uint64(row.cumulative_at)

        total = 0.0
        other_rate = 0.0
        for k in range(np.uint64(exits)):
            transition = state.transitions[first + k]
            total += transition_rate(transition, amounts[np.uint32(base_at + transition.local)])
            other_rate = other_rate if transition.is_default_or_downgrade else total
            state.cumulative_rates[cumulative_at + k] = total
        for k in range(np.uint64(exits), np.uint64(group.most_exits)):
            state.cumulative_rates[cumulative_at + k] = total

        row.first_transition = first
        row.other_rate = other_rate
        row.default_rate = total - other_rate


@inlined
def _update_stage(tables: GroupedTables, work: Workspace, group: RateGroup) -> None:
    """Give a staged name the transition groups of its present band of states and stage of time."""
    cursor = work.cursor[0]
    bucket = work.state.buckets[group.first_bucket]

    # Its old groups lose the hazard that they were to have from now on.
    years_left = cursor.horizon - cursor.now
    work.hazards[bucket.transition_group] -= bucket.other_rate * years_left
    work.hazards[bucket.transition_group + 1] -= bucket.default_rate * years_left
    bucket.other_rate = 0.0
    bucket.default_rate = 0.0

    band = np.int64(work.state.rows[group.first_row].state) * group.bands // group.size
    pair = band * len(tables.stage_dates) + cursor.stage
    bucket.transition_group = group.first_transition_group + 2 * pair


@inlined
def _update_buckets(work: Workspace, group: RateGroup) -> None:
    """Pass a rate group's rows on to its buckets, the hazards and the tree."""
    cursor = work.cursor[0]
    years_left = cursor.horizon - cursor.now
    for b in range(group.first_bucket, group.bucket_end):
        bucket = work.state.buckets[b]
        row = work.state.rows[bucket.row]
        pair = bucket.transition_group
        is_slow = (row.other_rate + row.default_rate) * cursor.horizon < _MOST_MULTIPLIED_JUMPS

        other_rate = row.other_rate if is_slow else 0.0
        default_rate = row.default_rate if is_slow else 0.0
        work.hazards[pair] += (other_rate - bucket.other_rate) * bucket.count * years_left
        work.hazards[pair + 1] += (default_rate - bucket.default_rate) * bucket.count * years_left
        bucket.other_rate = other_rate
        bucket.default_rate = default_rate

        bucket.other_multiplier = work.multipliers[pair] if is_slow else 1.0
        bucket.default_multiplier = work.multipliers[pair + 1] if is_slow else 1.0
        multiplied_default_rate = row.default_rate * bucket.default_multiplier
        bucket.multiplied_other_rate = row.other_rate * bucket.other_multiplier
        bucket.member_rate = bucket.multiplied_other_rate + multiplied_default_rate
        update_bound(work.tree, bucket, b)


@inlined
def _update_rates(tables: GroupedTables, work: Workspace, group_number: Index) -> None:
    """Work out a rate group's rates from the effects in force."""
    group = work.state.groups[group_number]
    mark_touched(work, group_number)
    if group.is_integrated:
        group.block_is_stale = 1
        mark_for_redraw(work, group_number)
        return
    _update_rows(tables, work, group)
    if group.bands:
        _update_stage(tables, work, group)
    _update_buckets(work, group)


@inlined
def _apply_link(
    tables: GroupedTables,
    transitions: Array,
    link: Link,
    interval: Index,
    source_state: Index,
    sources: int,
) -> None:
    """Bring in on an array of `Transition` what so many `sources` do in one state.

    If their number is negative, that is taken out.
    """
    times = sources * np.int64(tables.integers[link.times_at + source_state])
    if times == 0:
        return
    if link.effect == SWAP:
        for transition in transitions:
            acting = times * np.int64(tables.integers[link.mask_at + transition.local])
            transition.added += acting * tables.amounts[interval, link.amount_at + transition.local]
            transition.swaps += acting
        return

    amount = tables.amounts[interval, link.amount_at + source_state]
    if link.effect != MULTIPLY:
        for transition in transitions:
            acts = tables.integers[link.mask_at + transition.local]
            transition.added += times * amount if acts else 0.0
    elif amount == 0:
        # A zero is counted apart, since it could not be divided out again.
        for transition in transitions:
            transition.zeros += times * np.int64(tables.integers[link.mask_at + transition.local])
    else:
        factor = amount if times == 1 else amount ** float(times)
        for transition in transitions:
            acts = tables.integers[link.mask_at + transition.local]
            transition.product *= factor if acts else 1.0


@inlined
def _link_factor(tables: GroupedTables, link: Link, interval: Index, source_state: Index) -> float:
    """What a source in one state multiplies rates by."""
    times = tables.integers[link.times_at + source_state]
    if times == 0:
        return 1.0
    amount = tables.amounts[interval, link.amount_at + source_state]
    return amount if times == 1 else amount ** float(times)


@inlined
def _scale_block(
    tables: GroupedTables, work: Workspace, link_number: Index, left: Index, entered: Index
) -> bool:
    """Pass a change along a link as one factor, if it only multiplies the rates of a block."""
    link = tables.links[link_number]
    if link.effect != MULTIPLY or not work.state.groups[link.group].is_integrated:
        return False
    interval = work.cursor[0].interval
    before = _link_factor(tables, link, interval, left)
    factor = _link_factor(tables, link, interval, entered) / before
    if not 0 < factor < FASTEST_RATE:
        return False
    work.link_factors[link_number] *= factor
    mark_for_redraw(work, link.group)
    return True


@jit
def spread_contagion(
    tables: GroupedTables, work: Workspace, name: Index, left: Index, entered: Index
) -> None:
    """Pass a name's transition on to the rate groups that it acts on."""
    state = work.state
    interval = work.cursor[0].interval
    source_set = state.names[name].source_set
    for k in range(tables.source_set_at[source_set], tables.source_set_at[source_set + 1]):
        source = tables.sources[tables.source_sets[k]]
        # The census is read along a path only if the links' amounts change.
        if source.is_list and tables.links_vary:
            state.census[source.census_at + left] -= 1
            state.census[source.census_at + entered] += 1

        for reader in range(source.first_reader, source.reader_end):
            link_number = tables.readers[reader]
            if _scale_block(tables, work, link_number, left, entered):
                continue
            link = tables.links[link_number]
            if link.effect != RULE:
                group = state.groups[link.group]
                group.effects_changed = 1
                transitions = state.transitions[group.first_transition : group.transition_end]
                _apply_link(tables, transitions, link, interval, left, -1)
                _apply_link(tables, transitions, link, interval, entered, 1)
            _update_rates(tables, work, link.group)


@inlined
def _recompute_effects(tables: GroupedTables, work: Workspace, group: RateGroup) -> None:
    """Work out the effects on a rate group from the states of its sources alone."""
    state = work.state
    interval = work.cursor[0].interval
    group.effects_changed = 1
    transitions = state.transitions[group.first_transition : group.transition_end]
    for transition in transitions:
        transition.added = 0.0
        transition.swaps = 0.0
        transition.zeros = 0.0
        transition.product = 1.0

    for k in range(group.first_link, group.link_end):
        link = tables.links[k]
        work.link_factors[k] = 1.0
        if link.effect == RULE:
            continue
        source = tables.sources[link.source]
        if source.is_list:
            for source_state in range(np.int64(source.size)):
                count = state.census[source.census_at + source_state]
                _apply_link(tables, transitions, link, interval, source_state, count)
        elif link.relation == OUTSIDE:
            _apply_link(tables, transitions, link, interval, state.names[source.name].state, 1)

        # A name that makes a transition is in its origin. It acts on itself from there if it is
        # the source, and is taken out of the census if it is only a member.
        if link.relation != OUTSIDE:
            sign = 1 if link.relation == ITSELF else -1
            for i in range(len(transitions)):
                origin = transitions[i].origin
                _apply_link(tables, transitions[i : i + 1], link, interval, origin, sign)


@jit
def refresh(tables: GroupedTables, work: Workspace, group_number: Index, effects_too: bool) -> None:
    """Work out a rate group's rates; and before that, if asked, the effects on it."""
    if effects_too:
        _recompute_effects(tables, work, work.state.groups[group_number])
    _update_rates(tables, work, group_number)


@inlined
def true_rate(
    tables: GroupedTables, work: Workspace, name: Index, group: RateGroup, transition: Transition
) -> float:
    """The rate of one name's transition now, where its group's row holds only a bound.

    Where a function of time makes it negative, it is returned so, for the caller to report.
    """
    cursor = work.cursor[0]
    place = tables.base_at[name] + rule_offset(tables, work, group) + transition.local
    if not len(tables.pieces):
        return transition_rate(transition, tables.amounts[cursor.interval, place])

    base_rate = amount_at(tables, cursor.interval, place, cursor.now)
    if tables.links_vary:
        return _rate_from_links(tables, work, name, group, transition, base_rate)
    total = base_rate * (1 - transition.swaps) + transition.added
    if total >= 0 or transition.zeros:
        return transition_rate(transition, base_rate)
    return total * transition.product


@inlined
def _rate_from_links(
    tables: GroupedTables,
    work: Workspace,
    name: Index,
    group: RateGroup,
    transition: Transition,
    base_rate: float,
) -> float:
    """`true_rate`, with the amount of every link read at the present time."""
    state = work.state
    cursor = work.cursor[0]
    own_state = tables.integers[state.names[name].effect_at + transition.origin]
    total = base_rate
    factor = 1.0

    for k in range(group.first_link, group.link_end):
        link = tables.links[k]
        if link.effect == RULE or not tables.integers[link.mask_at + transition.local]:
            continue
        source = tables.sources[link.source]
        if source.is_list:
            first = np.int64(0)
            end = np.int64(source.size)
        else:
            first = np.int64(state.names[source.name].state)
            end = first + 1

        for source_state in range(first, end):
            times = np.int64(tables.integers[link.times_at + source_state])
            if source.is_list:
                others = state.census[source.census_at + source_state]
                if link.relation == MEMBER and source_state == own_state:
                    others -= 1
                times *= others
            if times == 0:
                continue

            which = np.int64(transition.local) if link.effect == SWAP else source_state
            amount = amount_at(tables, cursor.interval, link.amount_at + which, cursor.now)
            if link.effect == MULTIPLY:
                factor *= amount ** float(times)
            elif link.effect == SWAP:
                total += times * (amount - base_rate)
            else:
                total += times * amount
    return min(transition.multiplicity * total * factor, FASTEST_RATE) if total else 0.0
