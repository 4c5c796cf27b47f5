"""Defaults of a rate group whose migrations are integrated. Importing this module loads numba.

Where nothing sees a group's grades, its survivors from one starting grade are i.i.d., given the
path so far. So each stays in the bucket of its starting grade, and defaults at the intensity h of
migration_series.py. Rates are constant between the events that touch the group, and h stays under a
line, so defaults are drawn by thinning (Lewis and Shedler, 1979, "Simulation of nonhomogeneous
Poisson processes by thinning"). An importance multiplier multiplies h, whose integral is minus the
logarithm of the probability of survival.

layout.py describes the arrays.
"""

import math

import numpy as np

from markovcredit._lib.jit import inlined
from markovcredit._lib.simd import times, total, where
from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import Index
from markovcredit.simulation.grouped import migration_series
from markovcredit.simulation.grouped.layout import (
    DEFAULTED,
    DISTRIBUTION,
    GRADES,
    INTENSITY,
    MULTIPLIER_SUM,
    RATES,
    SURVIVAL,
    UNSCALED_RATES,
    Bucket,
    GroupedTables,
    RateGroup,
    Workspace,
)
from markovcredit.simulation.grouped.migration_series import filled, load, store
from markovcredit.simulation.grouped.rates import mark_for_redraw, rule_offset, transition_rate

NO_BUCKET = -1

# Integration does not pay if a name is due to jump more often: the series takes too many steps.
_MOST_JUMPS = 64.0
# Nor if the bound's slope times the horizon squared is greater: the candidates that thinning
# rejects go as the square root of that.
_STEEPEST_BOUND = 1e7
# An infinite factor would be multiplied by rates of zero.
_LARGEST_FACTOR = 1e300


@inlined
def _set_candidate_time(candidate_times: Array, block: Index, time: float) -> None:
    """Change one leaf of ``Workspace.candidate_times``, and the minima above it."""
    node = np.uint64(len(candidate_times) // 2 + block)
    candidate_times[node] = time
    while node > 1:
        sibling = node ^ np.uint64(1)
        time = min(time, candidate_times[sibling])
        node >>= np.uint64(1)
        candidate_times[node] = time


@inlined
def next_candidate_time(work: Workspace) -> float:
    """When the first candidate event of any block comes."""
    return work.candidate_times[1]


@inlined
def next_candidate_block(work: Workspace) -> Index:
    """The block whose candidate event comes first."""
    node = np.uint64(1)
    leaves = np.uint64(len(work.candidate_times) // 2)
    while node < leaves:
        left_child = node + node
        is_right = work.candidate_times[left_child] > next_candidate_time(work)
        node = left_child + np.uint64(is_right)
    return node - leaves


@inlined
def start_integrating(work: Workspace, group_number: Index) -> None:
    """Begin a path."""
    group = work.state.groups[group_number]
    group.is_integrated = 1
    group.block_is_stale = 1
    group.advanced_to = work.cursor[0].now
    for link in range(group.first_link, group.link_end):
        work.link_factors[link] = 1.0
    migration_series.reset(work.blocks[group.block])
    mark_for_redraw(work, group_number)


@inlined
def catch_up(work: Workspace, group: RateGroup) -> None:
    """Advance a group's distribution and intensities to the present."""
    now = work.cursor[0].now
    years = now - group.advanced_to
    group.advanced_to = now
    if years > 0:
        grades = np.int64(group.size) - 1
        migration_series.advance(work.blocks[group.block], grades, group.fastest_exit, years)


@inlined
def starting_grade(group: RateGroup, bucket: Bucket) -> Index:
    """The state of a bucket, which is the grade that its members started in, or else default."""
    return np.uint32(bucket.row - group.first_row)


@inlined
def intensity(work: Workspace, group: RateGroup, start: Index) -> float:
    """The default intensity of a name in the bucket of a starting grade, with no multiplier."""
    return work.blocks[group.block, INTENSITY, start] if start < group.size - 1 else 0.0


@inlined
def _add_pending_hazard(work: Workspace, group: RateGroup, bucket: Bucket, staying: Index) -> None:
    """Add the hazards, from the start of the path, of all but so many of a bucket's names."""
    block = work.blocks[group.block]
    start = starting_grade(group, bucket)
    if bucket.pending > staying and start < group.size - 1:
        hazard = math.log1p(block[DEFAULTED, start] / block[SURVIVAL, start])
        work.hazards[bucket.transition_group + 1] += (bucket.pending - staying) * hazard
    bucket.pending = staying


@inlined
def _sum_multipliers(work: Workspace, group: RateGroup, start: Index) -> None:
    """Add up the importance multipliers of the survivors from one starting grade."""
    multiplier_sum = 0.0
    b = np.uint32(group.first_bucket + start)
    while b < group.bucket_end:
        bucket = work.state.buckets[b]
        multiplier_sum += bucket.pending * work.multipliers[bucket.transition_group + 1]
        b = np.uint32(b + group.size)
    work.blocks[group.block, MULTIPLIER_SUM, start] = multiplier_sum


@inlined
def stop_integrating(work: Workspace, group: RateGroup) -> None:
    """Add up a group's hazards. After that its names are followed one by one, if at all."""
    catch_up(work, group)
    for b in range(group.first_bucket, group.bucket_end):
        _add_pending_hazard(work, group, work.state.buckets[b], np.uint32(0))
    group.is_integrated = 0
    _set_candidate_time(work.candidate_times, group.block, np.inf)


@inlined
def apply_link_factors(tables: GroupedTables, work: Workspace, group: RateGroup) -> None:
    """Bring into a group's transitions the factors that only its block has had."""
    group.effects_changed = 1
    for k in range(group.first_link, group.link_end):
        if work.link_factors[k] == 1:
            continue
        for transition in work.state.transitions[group.first_transition : group.transition_end]:
            if tables.integers[tables.links[k].mask_at + transition.local]:
                transition.product *= work.link_factors[k]


@inlined
def _reload_block(tables: GroupedTables, work: Workspace, group: RateGroup) -> None:
    """Take into a group's block its transitions and its buckets' counts."""
    state = work.state
    block = work.blocks[group.block]
    amounts = tables.amounts[work.cursor[0].interval]
    base_at = group.base_at + rule_offset(tables, work, group)
    for k in range(group.first_transition, group.transition_end):
        transition = state.transitions[k]
        destination = GRADES if transition.is_default_or_downgrade else transition.destination
        rate = transition_rate(transition, amounts[np.uint32(base_at + transition.local)])
        block[np.uint32(UNSCALED_RATES + destination), transition.origin] = rate

    for b in range(group.first_bucket, group.bucket_end):
        _add_pending_hazard(work, group, state.buckets[b], state.buckets[b].count)
    for start in range(group.size - 1):
        _sum_multipliers(work, group, np.uint32(start))
    group.block_is_stale = 0


@inlined
def _scale_rates(tables: GroupedTables, work: Workspace, group: RateGroup) -> None:
    """Set a block's rates to its unscaled ones, times the factors of its links."""
    block = work.blocks[group.block]
    for row in range(GRADES + 1):
        store(block, RATES + row, load(block, UNSCALED_RATES + row))
    for k in range(group.first_link, group.link_end):
        if work.link_factors[k] != 1:
            factor = filled(min(work.link_factors[k], _LARGEST_FACTOR))
            mask = tables.block_masks[tables.links[k].block_mask]
            for row in range(GRADES + 1):
                rates = load(block, RATES + row)
                store(block, RATES + row, where(load(mask, row), times(factor, rates), rates))


@inlined
def redraw_candidate(
    tables: GroupedTables, work: Workspace, group: RateGroup, rng: np.random.Generator
) -> bool:
    """Draw a group's next candidate event; or return False, if integration no longer pays."""
    cursor = work.cursor[0]
    block = work.blocks[group.block]
    exponential = rng.standard_exponential()
    catch_up(work, group)
    if group.block_is_stale:
        _reload_block(tables, work, group)
    _scale_rates(tables, work, group)
    group.fastest_exit, fastest_rise = migration_series.complete_generator(block)

    # From now on, the group's default rate is at most rate + slope x time.
    multiplier_sums = load(block, MULTIPLIER_SUM)
    rate = total(times(multiplier_sums, load(block, INTENSITY)))
    slope = total(multiplier_sums) * fastest_rise
    is_slow = group.fastest_exit * cursor.horizon < _MOST_JUMPS
    if not (is_slow and slope * cursor.horizon**2 < _STEEPEST_BOUND):
        return False

    # The wait after which the integral of that line reaches the exponential.
    bound = math.sqrt(rate**2 + 2 * slope * exponential)
    wait = 2 * exponential / (rate + bound) if bound > 0 else np.inf
    group.candidate_bound = bound
    _set_candidate_time(work.candidate_times, group.block, cursor.now + wait)
    return True


@inlined
def choose_defaulter(work: Workspace, group: RateGroup, uniform: float) -> tuple[Index, Index]:
    """The bucket and slot of the name that defaults at a candidate event, or NO_BUCKET."""
    catch_up(work, group)
    block = work.blocks[group.block]
    level = uniform * group.candidate_bound

    # The starting grade at which the summed default rates pass the level, found with no branch.
    start = np.uint32(0)
    passed = 0.0
    reached = 0.0
    for k in range(GRADES):
        reached += block[MULTIPLIER_SUM, k] * block[INTENSITY, k]
        start = np.uint32(start + (reached <= level))
        passed = reached if reached <= level else passed
    if start == GRADES:
        return np.int64(NO_BUCKET), np.uint32(0)

    # Among that grade's survivors, each has a share in proportion to its multiplier.
    level = (level - passed) / block[INTENSITY, start]
    b = np.uint32(group.first_bucket + start)
    while b < group.bucket_end:
        bucket = work.state.buckets[b]
        multiplier = work.multipliers[bucket.transition_group + 1]
        if level < bucket.count * multiplier:
            member = min(np.int64(level / multiplier), np.int64(bucket.count) - 1)
            return np.int64(b), np.uint32(bucket.member_at + member)
        level -= bucket.count * multiplier
        b = np.uint32(b + group.size)
    return np.int64(NO_BUCKET), np.uint32(0)


@inlined
def count_default(work: Workspace, group: RateGroup, bucket: Bucket) -> None:
    """Take in that a name has left a bucket by its own default."""
    work.counts[bucket.transition_group + 1] += 1
    _add_pending_hazard(work, group, bucket, bucket.count)
    _sum_multipliers(work, group, starting_grade(group, bucket))


@inlined
def sample_grade(work: Workspace, group: RateGroup, start: Index, uniform: float) -> Index:
    """The present grade of a survivor from a starting grade."""
    block = work.blocks[group.block]
    last_grade = group.size - 2
    level = uniform * block[SURVIVAL, start]
    grade = 0
    while grade < last_grade and level >= block[DISTRIBUTION + grade, start]:
        level -= block[DISTRIBUTION + grade, start]
        grade += 1
    return np.uint32(grade)
