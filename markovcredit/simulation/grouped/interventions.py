"""Forced transitions and conditional defaults in the grouped kernel.

Importing this module loads numba. weighted_paths.py says what they are.
"""

import numpy as np

from markovcredit._lib.jit import inlined
from markovcredit.simulation.conventions import Index
from markovcredit.simulation.forced_transitions import (
    NO_GROUP,
    drawn_exit,
    exit_probability,
    update_ratios,
)
from markovcredit.simulation.grouped import migrations
from markovcredit.simulation.grouped.layout import Bucket, GroupedTables, RateGroup, Workspace
from markovcredit.simulation.grouped.rates import spread_contagion, true_rate
from markovcredit.simulation.grouped.transitions import (
    bucket_of,
    hit_shock_members,
    impose_state,
    put_in_state,
)
from markovcredit.simulation.weighted_paths import ConditionalDefault


@inlined
def count_exits(tables: GroupedTables, group: RateGroup, state: Index) -> Index:
    """The number of transitions out of a state."""
    exits_at = group.exits_at + state
    return np.int64(tables.integers[exits_at + 1]) - np.int64(tables.integers[exits_at])


@inlined
def transition_group_of(bucket: Bucket, is_default_or_downgrade: Index) -> Index:
    """That of a transition out of a bucket; or NO_GROUP, if it is too fast for a multiplier."""
    if bucket.other_rate + bucket.default_rate > 0:
        return np.int64(bucket.transition_group + is_default_or_downgrade)
    return np.int64(NO_GROUP)


@inlined
def force_transition(tables: GroupedTables, work: Workspace, name: Index, uniform: float) -> bool:
    """Make a name take a transition now, as if by its own rate; or return False if that is 0."""
    state = work.state
    bucket = state.buckets[bucket_of(state, name)]
    row = state.rows[bucket.row]
    group = state.groups[bucket.group]

    if group.is_integrated:
        # With its migrations integrated, a name can only default.
        migrations.catch_up(work, group)
        rate = migrations.intensity(work, group, row.state)
        probability = 1.0
        entered = np.uint32(group.size - 1)
        transition_group = np.int64(bucket.transition_group + 1)
    else:
        exits = count_exits(tables, group, row.state)
        if exits == 0:
            return False
        place = drawn_exit(exits, uniform)
        transition = state.transitions[row.first_transition + place]
        rate = true_rate(tables, work, name, group, transition)
        probability = exit_probability(exits, place)
        entered = transition.destination
        transition_group = transition_group_of(bucket, transition.is_default_or_downgrade)
    if not rate > 0:
        return False

    if transition_group != NO_GROUP:
        work.counts[transition_group] += 1
    update_ratios(work.forcing, work.cursor[0].path, name, transition_group, probability, rate)
    put_in_state(tables, work, name, entered, np.bool_(False))
    hit_shock_members(tables, work, name)
    return True


@inlined
def _default_intensity(tables: GroupedTables, work: Workspace, firm: Index) -> float:
    state = work.state
    bucket = state.buckets[bucket_of(state, firm)]
    row = state.rows[bucket.row]
    group = state.groups[bucket.group]
    if group.is_integrated:
        migrations.catch_up(work, group)
        return migrations.intensity(work, group, row.state)

    # If a firm can default from its state, that is its last transition.
    exits = count_exits(tables, group, row.state)
    if exits == 0:
        return 0.0
    last = state.transitions[row.first_transition + exits - 1]
    if not last.is_default_or_downgrade:
        return 0.0
    return max(true_rate(tables, work, firm, group, last), 0.0)


@inlined
def apply_conditional_default(
    tables: GroupedTables, work: Workspace, conditional: ConditionalDefault, path: int
) -> None:
    """Read the watched firms' default intensities; then let one default, or only seem to."""
    for i, firm in enumerate(conditional.watched):
        conditional.intensities[path, i] = _default_intensity(tables, work, firm)

    firm = conditional.watched[0]
    default = tables.default_state[firm]
    if len(conditional.watched) == 1:
        impose_state(tables, work, firm, default)
    elif conditional.contagious:
        # These firms have the same effects in every state short of default.
        alive = 1 if default == 0 else 0
        effect_at = work.state.names[firm].effect_at
        before = tables.integers[effect_at + alive]
        spread_contagion(tables, work, firm, before, tables.integers[effect_at + default])
        work.cursor[0].has_extra_default = 1
