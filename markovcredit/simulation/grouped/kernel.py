"""The simulator whose cost follows events. Importing this module loads numba.

It waits an exponential time at the total rate, and draws a state bucket, a member and a transition,
each in proportion to its rate (Gillespie, 1977, "Exact stochastic simulation of coupled chemical
reactions"). That is a *candidate event*. Where only a bound on the rate is held, the candidate is
accepted with probability rate / bound. A rate group whose migrations are integrated draws the times
of its own candidates.

layout.py describes the arrays.
"""

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import (
    ABSOLUTE_ROUNDING,
    DONE,
    FULL,
    RELATIVE_ROUNDING,
    UNBOUNDED,
    Index,
)
from markovcredit.simulation.forced_transitions import (
    NO_GROUP,
    exit_probability,
    mark_impossible,
    next_forced_time,
    update_ratios,
)
from markovcredit.simulation.grouped import migrations
from markovcredit.simulation.grouped.bucket_tree import find_leaf, total_bound, tree_version
from markovcredit.simulation.grouped.interventions import (
    apply_conditional_default,
    count_exits,
    force_transition,
    transition_group_of,
)
from markovcredit.simulation.grouped.layout import Bucket, GroupedTables, PathState, Workspace
from markovcredit.simulation.grouped.rates import mark_for_redraw, refresh, true_rate
from markovcredit.simulation.grouped.transitions import (
    copy_range,
    hit_shock_members,
    impose_state,
    make_transition,
    restore,
)
from markovcredit.simulation.weighted_paths import ConditionalDefault
from markovcredit.statespace.paths import Starts

# A candidate event of a group with integrated migrations takes as long as so many others.
_INTEGRATED_CANDIDATE_COST = 4


@inlined
def _event_limit(tables: GroupedTables, work: Workspace) -> int:
    """The length of the lists under which a shock, its members and a conditional default fit."""
    return len(work.undo) - len(tables.shock_members) - 2


@jit
def _sample_grades(
    tables: GroupedTables, work: Workspace, group_number: Index, rng: np.random.Generator
) -> bool:
    """Stop integrating a group's migrations, and draw its grades. Return whether there was room."""
    state = work.state
    cursor = work.cursor[0]
    group = state.groups[group_number]
    migrations.stop_integrating(work, group)
    migrations.apply_link_factors(tables, work, group)
    refresh(tables, work, np.int64(group_number), np.bool_(False))

    # Names arrive in a bucket as others are drawn, so `pending` keeps how many it had at first.
    for b in range(group.first_bucket, group.bucket_end):
        state.buckets[b].pending = state.buckets[b].count
    for b in range(group.first_bucket, group.bucket_end):
        bucket = state.buckets[b]
        if cursor.undo_count + bucket.pending >= len(work.undo):
            return False
        start = migrations.starting_grade(group, bucket)
        has_defaulted = start == group.size - 1
        if has_defaulted:
            continue

        # From the last, so that a slot which is given up goes to a name that is done.
        for k in range(np.int64(bucket.pending) - 1, -1, -1):
            grade = migrations.sample_grade(work, group, start, rng.random())
            impose_state(tables, work, state.members[bucket.member_at + k], grade)
    return cursor.undo_count < _event_limit(tables, work)


@inlined
def _redraw_candidates(tables: GroupedTables, work: Workspace, rng: np.random.Generator) -> bool:
    """Draw the next candidate of each group that needs a redraw. Return whether there was room."""
    cursor = work.cursor[0]
    while cursor.redraw_count:
        cursor.redraw_count -= 1
        group_number = work.to_redraw[cursor.redraw_count]
        group = work.state.groups[group_number]
        group.needs_redraw = 0
        if migrations.redraw_candidate(tables, work, group, rng):
            continue
        if not _sample_grades(tables, work, group_number, rng):
            return False
    return True


@inlined
def _integrated_candidate(tables: GroupedTables, work: Workspace, rng: np.random.Generator) -> None:
    """Take the candidate of the block that is due, at which one of its names may default."""
    state = work.state
    cursor = work.cursor[0]
    group_number = np.uint32(tables.integrated[migrations.next_candidate_block(work)])
    group = state.groups[group_number]
    bucket_number, slot = migrations.choose_defaulter(work, group, rng.random())
    mark_for_redraw(work, group_number)
    cursor.candidates += _INTEGRATED_CANDIDATE_COST - 1
    if bucket_number == migrations.NO_BUCKET:
        return

    bucket = state.buckets[bucket_number]
    name = state.members[slot]
    rate = migrations.intensity(work, group, migrations.starting_grade(group, bucket))
    update_ratios(work.forcing, cursor.path, name, np.int64(bucket.transition_group + 1), 1.0, rate)
    default = np.uint32(group.size - 1)
    make_transition(tables, work, name, np.uint32(bucket_number), slot, default, False)
    migrations.count_default(work, group, bucket)


@inlined
def _choose_exit(state: PathState, bucket: Bucket, uniform: float) -> tuple[Index, bool]:
    """A transition's place in a bucket's row, and whether it is a default or a downgrade.

    Rounding can give the place past the last, which is no transition.
    """
    row = state.rows[bucket.row]
    level = uniform * bucket.member_rate
    is_default = level >= bucket.multiplied_other_rate

    # The same level among the row's rates, which have no multipliers.
    multiplied_before = bucket.multiplied_other_rate if is_default else 0.0
    multiplier = bucket.default_multiplier if is_default else bucket.other_multiplier
    before = row.other_rate if is_default else 0.0
    level = (level - multiplied_before) / multiplier + before

    # Counting the sums that the level has passed takes no branch, as a search would.
    place = np.uint32(0)
    for k in range(state.groups[bucket.group].most_exits):
        place = np.uint32(place + (state.cumulative_rates[row.cumulative_at + k] <= level))
    return place, is_default


@inlined
def _bucket_candidate(
    tables: GroupedTables,
    work: Workspace,
    bucket_number: Index,
    level: float,
    uniform: float,
    rng: np.random.Generator,
) -> bool:
    """Take a bucket's candidate event. Return False if its rate is outside its bounds.

    `level` is uniform up to the bucket's bound, and chooses the member. `uniform` chooses the
    transition.
    """
    state = work.state
    bucket = state.buckets[bucket_number]
    if not level < bucket.count * bucket.member_rate:
        return True
    member = min(np.uint32(np.int64(level / bucket.member_rate)), np.uint32(bucket.count - 1))
    row = state.rows[bucket.row]
    group = state.groups[bucket.group]
    place, is_default = _choose_exit(state, bucket, uniform)
    if place == group.most_exits:
        return True

    transition = state.transitions[row.first_transition + place]
    slot = np.uint32(bucket.member_at + member)
    name = state.members[slot]
    transition_group = transition_group_of(bucket, is_default)
    if transition_group != NO_GROUP:
        work.counts[np.uint64(transition_group)] += 1

    # Thinning and the likelihood ratios of forcing both need the name's own rate.
    if group.is_thinned or len(work.forcing.densities):
        rate = true_rate(tables, work, name, group, transition)
        if group.is_thinned:
            cumulative = state.cumulative_rates[row.cumulative_at + place]
            bound = cumulative
            if place > 0:
                bound -= state.cumulative_rates[row.cumulative_at + place - 1]
            ceiling = bound + RELATIVE_ROUNDING * cumulative + ABSOLUTE_ROUNDING
            is_outside = rate > ceiling or rate < -RELATIVE_ROUNDING
            # An extra default can lead to rates that the model never has.
            if is_outside and not work.cursor[0].has_extra_default:
                return False
            if rng.random() * bound >= rate:
                return True
        probability = exit_probability(count_exits(tables, group, row.state), place)
        update_ratios(work.forcing, work.cursor[0].path, name, transition_group, probability, rate)

    make_transition(tables, work, name, bucket_number, slot, transition.destination, False)
    if group.is_single:
        hit_shock_members(tables, work, name)
    return True


@jit
def _advance(tables: GroupedTables, work: Workspace, rng: np.random.Generator, end: float) -> int:
    """Simulate until `end`, before which no rate changes by itself. Return a status."""
    cursor = work.cursor[0]
    tree = work.tree
    now = cursor.now
    limit = _event_limit(tables, work)

    # Buckets are found one candidate ahead, so that the processor works on two at once.
    next_uniform = rng.random()
    next_leaf = find_leaf(tree, next_uniform)
    version = tree_version(tree)
    while True:
        if not _redraw_candidates(tables, work, rng):
            return FULL
        integrated_time = migrations.next_candidate_time(work)
        now = min(integrated_time, now + rng.standard_exponential() / total_bound(tree))
        if not now < end:
            cursor.now = end
            return DONE

        cursor.now = now
        cursor.candidates += 1
        is_full = max(cursor.undo_count, cursor.event_count) >= limit
        if is_full or cursor.candidates > cursor.most_candidates:
            return FULL
        if now == integrated_time:
            _integrated_candidate(tables, work, rng)
            continue

        if version != tree_version(tree):
            next_leaf = find_leaf(tree, next_uniform)
        bucket_number, level = next_leaf
        next_uniform = rng.random()
        uniform = rng.random()
        next_leaf = find_leaf(tree, next_uniform)
        version = tree_version(tree)

        # Rounding can lead to one of the empty leaves that pad the tree.
        if bucket_number >= len(work.state.buckets):
            continue
        if not _bucket_candidate(tables, work, bucket_number, level, uniform, rng):
            return UNBOUNDED


@inlined
def _start_path(tables: GroupedTables, work: Workspace, starts: Starts, path: int) -> bool:
    """Go from the opening state to a path's start. Return whether there was room."""
    cursor = work.cursor[0]
    cursor.path = path
    cursor.now = tables.dates[0]
    cursor.interval = 0
    cursor.stage = 0
    for group_number in tables.integrated:
        migrations.start_integrating(work, np.uint32(group_number))

    event_count = cursor.event_count
    if event_count + len(starts.columns) >= _event_limit(tables, work):
        return False
    for i, name in enumerate(starts.columns):
        impose_state(tables, work, np.uint32(name), np.uint32(starts.drawn[path, i]))
    # A start is no event.
    cursor.event_count = event_count
    return True


@inlined
def _run_path(
    tables: GroupedTables,
    work: Workspace,
    conditional: ConditionalDefault,
    path: int,
    rng: np.random.Generator,
) -> int:
    """Simulate from a path's start to the horizon, date by date. Return a status."""
    cursor = work.cursor[0]
    conditional_time = conditional.times[path] if len(conditional.watched) else np.inf
    forced = 0
    while True:
        interval_end = tables.dates[cursor.interval + 1]
        stage_end = tables.stage_dates[cursor.stage]
        forced_time = next_forced_time(work.forcing, path, forced)
        date = min(interval_end, stage_end, conditional_time, forced_time)
        status = _advance(tables, work, rng, date)
        if status != DONE:
            return status

        if date == conditional_time:
            apply_conditional_default(tables, work, conditional, path)
            conditional_time = np.inf
        elif date == forced_time:
            if max(cursor.undo_count, cursor.event_count) >= _event_limit(tables, work):
                return FULL
            if not force_transition(tables, work, work.forcing.names[path, forced], rng.random()):
                mark_impossible(work.forcing, path)
            forced += 1
        elif date == cursor.horizon:
            return DONE
        elif date == interval_end:
            cursor.interval += 1
            for group_number in range(len(work.state.groups)):
                refresh(tables, work, group_number, tables.links_vary)
        else:
            cursor.stage += 1
            for group_number in tables.staged:
                refresh(tables, work, group_number, np.bool_(False))


@jit
def open_state(tables: GroupedTables, work: Workspace) -> None:
    """Work out every rate at the start."""
    for group_number in range(len(work.state.groups)):
        refresh(tables, work, group_number, np.bool_(True))
    for group in work.state.groups:
        group.is_touched = 0
        group.effects_changed = 0
    work.cursor[0].touched_count = 0


@jit
def run_paths(
    tables: GroupedTables,
    work: Workspace,
    opening: PathState,
    starts: Starts,
    conditional: ConditionalDefault,
    rng: np.random.Generator,
    counts: Array,
    hazards: Array,
) -> int:
    """Fill ``work.events`` with those of a chunk of paths, and return a status.

    Parameters
    ----------
    tables : GroupedTables
        The model.
    work : Workspace
        As `open_state` leaves it.
    opening : PathState
        A copy of ``work.state``, which is restored after each path.
    starts : Starts
        Where each path's start differs from that.
    conditional : ConditionalDefault
        Its intensities are filled in.
    rng : Generator
        For every draw.
    counts : ndarray, shape (paths, transition groups)
        Filled with each group's candidate events.
    hazards : ndarray, shape (paths, transition groups)
        It comes with the hazards of a path on which nothing happens, and is filled with each
        path's own.
    """
    for path in range(len(counts)):
        for k in range(len(work.counts)):
            work.counts[k] = 0.0
            work.hazards[k] = hazards[path, k]
        if not _start_path(tables, work, starts, path):
            return FULL
        status = _run_path(tables, work, conditional, path, rng)
        if status != DONE:
            return status

        for group_number in tables.integrated:
            group = work.state.groups[group_number]
            if group.is_integrated:
                migrations.stop_integrating(work, group)
        copy_range(work.counts, counts[path], 0, len(work.counts))
        copy_range(work.hazards, hazards[path], 0, len(work.counts))
        restore(tables, work, opening)
    return DONE
