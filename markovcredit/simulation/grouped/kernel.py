"""The simulator whose cost follows events. Importing this module loads numba.

It waits an exponential time at the total rate, and draws a class, a member and a transition, each
in proportion to its rate (Gillespie, 1977, "Exact stochastic simulation of coupled chemical
reactions"). Where only a bound on a rate is held, the ring counts with probability rate / bound.
After a path its moves are undone, and the kinds that it touched restored, so that nothing is done
for a name that stays where it is. Hidden kinds ring by clocks of their own.

``work.at[0]`` counts the `moved` entries of ``work.undo``, the `shown` ones of ``work.events`` and
the `touched` and `unsettled` kinds. The other indices are described in class_layout.py and
class_rates.py.
"""

from typing import Any

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array
from markovcredit.simulation.grouped import migrations as hidden
from markovcredit.simulation.grouped.forced_transitions import (
    count_exits,
    drawn_exit,
    exit_probability,
    forced_time,
    tilted_feature,
    update_ratios,
    void_path,
)
from markovcredit.simulation.grouped.layout import ClassTables
from markovcredit.simulation.grouped.rates import (
    cover,
    find_leaf,
    refresh,
    set_leaf,
    spread,
    touch,
    true_rate,
    unsettle,
)
from markovcredit.simulation.next_reaction.kernel import DONE, FULL, UNBOUNDED

# The ring of a hidden kind takes as long as so many others.
_HIDDEN_RING = 4


@inlined
def _move(
    tables: ClassTables, work: Any, name: Any, held: Any, slot: Any, entered: Any, forced: bool
) -> None:
    """Take a name from its slot in the class `held` to another state."""
    state, at = work.state, work.at[0]
    one, group = state.names[name], state.classes[held]
    row = state.rows[group.row]
    left = row.state
    undo, event = work.undo[at.moved], work.events[at.shown]
    undo.name, undo.state, undo.slot = name, left, slot
    event.path, event.time, event.name = at.path, at.now, name
    event.left, event.entered, event.forced = left, entered, forced
    at.moved += 1
    at.shown += tables.integers[one.shown_at + left] != tables.integers[one.shown_at + entered]
    one.state = entered
    if state.kinds[group.kind].single:
        row.state = entered
        refresh(tables, work, np.int64(group.kind), np.bool_(False))
    else:
        touch(work, group.kind)
        joining = np.uint32(held + entered - left)
        target, remaining = state.classes[joining], at.horizon - at.now
        group.count -= 1
        last = state.members[group.member_at + group.count]
        state.members[slot], state.names[last].slot = last, slot
        one.slot = target.member_at + target.count
        state.members[one.slot] = name
        target.count += 1
        work.hazards[group.feature] += (target.other - group.other) * remaining
        work.hazards[group.feature + 1] += (target.adverse - group.adverse) * remaining
        cover(work.tree, group, held)
        cover(work.tree, target, joining)
    before, after = tables.integers[one.effect_at + left], tables.integers[one.effect_at + entered]
    if before != after:
        spread(tables, work, np.uint32(name), before, after)


@inlined
def _class_of(state: Any, one: Any) -> Any:
    single = state.kinds[state.classes[one.first_class].kind].single
    return np.uint32(one.first_class + (0 if single else one.state))


@jit
def _put(tables: ClassTables, work: Any, name: Any, entered: Any, forced: bool) -> None:
    """Put a name in a state, whatever its rates. Unless `forced`, that counts as its own doing."""
    one = work.state.names[name]
    if one.state != entered:
        held = _class_of(work.state, one)
        number = work.state.classes[held].kind
        if work.state.kinds[number].hidden:
            work.state.kinds[number].outdated = 1
            unsettle(work, number)
        _move(tables, work, name, held, one.slot, entered, forced)


@inlined
def _force(tables: ClassTables, work: Any, name: Any, entered: Any) -> None:
    _put(tables, work, name, entered, np.bool_(True))


@inlined
def _strike(tables: ClassTables, work: Any, name: Any) -> None:
    """If the name that has moved is a shock, let it strike its members."""
    for j in range(tables.struck_at[name], tables.struck_at[name + 1]):
        hit = tables.struck[j]
        after = tables.integers[tables.after_shock_at[j] + work.state.names[hit].state]
        _force(tables, work, hit, after)


@inlined
def _room(tables: ClassTables, work: Any) -> Any:
    """The number of moves short of which there is room for a shock, and then for a probe."""
    return len(work.undo) - len(tables.struck) - 2


@jit
def _reveal(tables: ClassTables, work: Any, number: Any, rng: Any) -> bool:
    """Draw the grades of a hidden kind's survivors, if there is room, and follow them from now."""
    state = work.state
    kind = state.kinds[number]
    hidden.unhide(work, kind)
    hidden.hand_over_factors(tables, work, kind)
    refresh(tables, work, np.int64(number), np.bool_(False))
    for c in range(kind.first_class, kind.class_end):
        state.classes[c].unbooked = state.classes[c].count
    for c in range(kind.first_class, kind.class_end):
        group = state.classes[c]
        start = np.uint32(group.row - kind.row)
        if work.at[0].moved + group.unbooked >= len(work.undo):
            return False
        # From the last, so that a slot which is given up goes to a name that is done.
        for k in range(np.int64(group.unbooked) - 1 if start < kind.size - 1 else -1, -1, -1):
            grade = hidden.drawn_grade(work, kind, start, rng.random())
            _force(tables, work, state.members[group.member_at + k], grade)
    return work.at[0].moved + len(tables.struck) + 2 < len(work.undo)


@inlined
def _ring_hidden(tables: ClassTables, work: Any, rng: Any) -> None:
    """Let the hidden kind that is due ring, at which one of its names may default."""
    state, number = work.state, np.uint32(tables.hidden[hidden.first_due(work.due)])
    kind = state.kinds[number]
    held, slot = hidden.defaulter(work, kind, rng.random())
    unsettle(work, number)
    work.at[0].rings += _HIDDEN_RING - 1
    if held >= 0:
        group, name, default = state.classes[held], state.members[slot], np.uint32(kind.size - 1)
        rate = hidden.intensity(work, kind, np.uint32(group.row - kind.row))
        update_ratios(work, name, np.int64(group.feature + 1), 1.0, rate)
        _move(tables, work, name, np.uint32(held), slot, default, False)
        hidden.count_default(work, kind, group)


@jit
def _advance(tables: ClassTables, work: Any, rng: Any, end: float) -> Any:
    """Simulate until `end`, before which no rate changes by itself."""
    state, at, tree = work.state, work.at[0], work.tree
    now, room = at.now, _room(tables, work)
    upcoming = rng.random()
    version, found = tree[0, 0], find_leaf(tree, upcoming * tree[0, 1])
    while True:
        while at.unsettled:
            at.unsettled -= 1
            number = work.unsettled[at.unsettled]
            kind = state.kinds[number]
            kind.unsettled = 0
            if not (hidden.settle(tables, work, kind, rng) or _reveal(tables, work, number, rng)):
                return FULL
        now = min(work.due[1], now + rng.standard_exponential() / tree[0, 1])
        if not now < end:
            at.now = end
            return DONE
        at.now = now
        at.rings += 1
        if max(at.moved, at.shown) >= room or at.rings > at.most_rings:
            return FULL
        if now == work.due[1]:
            _ring_hidden(tables, work, rng)
            continue
        # Classes are found one ring ahead, so that the processor works on two rings at once.
        held, level = found if version == tree[0, 0] else find_leaf(tree, upcoming * tree[0, 1])
        upcoming, share = rng.random(), rng.random()
        version, found = tree[0, 0], find_leaf(tree, upcoming * tree[0, 1])
        if held >= len(state.classes):
            continue
        group = state.classes[held]
        if not level < group.count * group.speed:
            continue
        member = min(np.uint32(np.int64(level / group.speed)), np.uint32(group.count - 1))
        level = share * group.speed
        row, kind = state.rows[group.row], state.kinds[group.kind]
        adverse = level >= group.other_speed
        level = (level - group.other_speed * adverse) / (
            group.adverse_tilt if adverse else group.other_tilt
        ) + row.other * adverse
        k = np.uint32(0)
        for j in range(kind.width):
            k = np.uint32(k + (state.levels[row.level_at + j] <= level))
        if k == kind.width:
            continue
        move, slot = state.moves[row.move + k], np.uint32(group.member_at + member)
        name = state.members[slot]
        work.counts[group.feature + adverse] += group.other + group.adverse > 0
        if kind.thinned or len(work.forcing.densities):
            rate = true_rate(tables, work, name, kind, move)
            if kind.thinned:
                top = state.levels[row.level_at + k]
                bound = top - state.levels[row.level_at + k - 1] if k else top
                if (rate > bound + 1e-9 * top + 1e-15 or rate < -1e-9) and not at.probed:
                    return UNBOUNDED
                if rng.random() * bound >= rate:
                    continue
            probability = exit_probability(count_exits(tables, kind, row.state), k)
            update_ratios(work, name, tilted_feature(group, adverse), probability, rate)
        _move(tables, work, name, held, slot, move.destination, False)
        if kind.single:
            _strike(tables, work, name)


@inlined
def _force_transition(tables: ClassTables, work: Any, name: Any, uniform: float) -> bool:
    """Make a name take a transition now, as if by its own rate; or return False if that is 0."""
    state = work.state
    group = state.classes[_class_of(state, state.names[name])]
    row, kind = state.rows[group.row], state.kinds[group.kind]
    if kind.hidden:
        hidden.catch_up(work, kind)
        rate, probability = hidden.intensity(work, kind, row.state), 1.0
        entered, feature = np.uint32(kind.size - 1), np.int64(group.feature + 1)
    else:
        exits = count_exits(tables, kind, row.state)
        if exits == 0:
            return False
        place = drawn_exit(exits, uniform)
        move = state.moves[row.move + place]
        rate = true_rate(tables, work, name, kind, move)
        probability = exit_probability(exits, place)
        entered, feature = move.destination, tilted_feature(group, move.adverse)
    if not rate > 0:
        return False
    if feature >= 0:
        work.counts[feature] += 1
    update_ratios(work, name, feature, probability, rate)
    _put(tables, work, name, entered, np.bool_(False))
    _strike(tables, work, name)
    return True


@inlined
def _probe(tables: ClassTables, work: Any, probe: Any, path: int) -> None:
    """Read the watched names' default intensities; then let one name default, or only seem to."""
    state = work.state
    for i, name in enumerate(probe.watched):
        group = state.classes[_class_of(state, state.names[name])]
        row, kind, total = state.rows[group.row], state.kinds[group.kind], 0.0
        end = kind.move + tables.integers[kind.leaving_at + row.state + 1]
        if kind.hidden:
            hidden.catch_up(work, kind)
            total = hidden.intensity(work, kind, row.state)
        # A firm's one adverse transition is its last.
        elif end > row.move and state.moves[end - 1].adverse:
            total = max(true_rate(tables, work, name, kind, state.moves[end - 1]), 0.0)
        probe.intensities[path, i] = total
    name = probe.watched[0]
    one, default = state.names[name], tables.default_state[name]
    if len(probe.watched) == 1:
        _force(tables, work, name, default)
    elif probe.contagious:
        alive = tables.integers[one.effect_at + (default == 0)]
        spread(tables, work, name, alive, tables.integers[one.effect_at + default])
        work.at[0].probed = 1


@inlined
def _copy(source: Any, target: Any, first: Any, end: Any) -> None:
    for i in range(np.uint64(first), np.uint64(end)):
        target[i] = source[i]


@jit
def _restore(tables: ClassTables, work: Any, opening: Any) -> None:
    """Go back to the state in which every path starts."""
    state, at = work.state, work.at[0]
    for k in range(np.int64(at.moved) - 1, -1, -1):
        undo = work.undo[np.uint64(k)]
        one = state.names[undo.name]
        # A single name never leaves its slot.
        if one.slot != undo.slot:
            state.classes[one.first_class + one.state].count -= 1
            group = state.classes[one.first_class + undo.state]
            last, other = np.uint32(group.member_at + group.count), state.members[undo.slot]
            other = undo.name if last == undo.slot else other
            state.members[last], state.names[other].slot = other, last
            state.members[undo.slot], one.slot = undo.name, undo.slot
            group.count += 1
        one.state = undo.state
    for k in range(at.touched):
        kind = state.kinds[work.touched[k]]
        for c in range(kind.first_class, kind.class_end):
            if state.classes[c].bound != opening.classes[c].bound:
                set_leaf(work.tree, c, opening.classes[c].bound)
        first, last = state.rows[kind.row].level_at, state.rows[kind.row_end - 1].level_at
        _copy(opening.levels, state.levels, first, last + kind.width)
        _copy(opening.rows, state.rows, kind.row, kind.row_end)
        _copy(opening.classes, state.classes, kind.first_class, kind.class_end)
        _copy(opening.moves, state.moves, kind.move, kind.move_end if kind.affected else 0)
        kind.touched, kind.affected = 0, 0
    _copy(opening.census, state.census, 0, len(state.census) * tables.links_vary)
    at.moved, at.touched, at.probed = 0, 0, 0


@jit
def open_state(tables: ClassTables, work: Any) -> None:
    """Work out every rate at the start."""
    for number in range(len(work.state.kinds)):
        refresh(tables, work, number, np.bool_(True))
    for kind in work.state.kinds:
        kind.touched, kind.affected = 0, 0
    work.at[0].touched = 0


@jit
def run_paths(
    tables: ClassTables,
    work: Any,
    opening: Any,
    starts: Any,
    probe: Any,
    rng: Any,
    counts: Array,
    hazards: Array,
) -> Any:
    """Fill ``work.events``, and each path's row of `counts` and `hazards`; return a status.

    `hazards` comes with those of a path on which nothing happens.
    """
    at = work.at[0]
    for path in range(len(counts)):
        at.path, at.now, at.cell, at.stage = path, tables.dates[0], 0, 0
        for f in range(len(work.counts)):
            work.counts[f], work.hazards[f] = 0.0, hazards[path, f]
        for number in tables.hidden:
            hidden.hide(work, np.uint32(number))
        shown = at.shown
        if shown + len(starts.columns) + len(tables.struck) + 2 >= len(work.events):
            return FULL
        for i, name in enumerate(starts.columns):
            _force(tables, work, np.uint32(name), np.uint32(starts.drawn[path, i]))
        at.shown = shown
        due = probe.times[path] if len(probe.watched) else np.inf
        forced = 0
        while True:
            cell_end, stage_end = tables.dates[at.cell + 1], tables.stage_dates[at.stage]
            forced_at = forced_time(work, forced)
            status = _advance(tables, work, rng, min(cell_end, stage_end, due, forced_at))
            if status != DONE:
                return status
            if at.now == due:
                _probe(tables, work, probe, path)
                due = np.inf
            elif at.now == forced_at:
                if max(at.moved, at.shown) >= _room(tables, work):
                    return FULL
                name = work.forcing.names[path, forced]
                if not _force_transition(tables, work, name, rng.random()):
                    void_path(work)
                forced += 1
            elif at.now == at.horizon:
                break
            elif at.now == cell_end:
                at.cell += 1
                for number in range(len(work.state.kinds)):
                    refresh(tables, work, number, tables.links_vary)
            else:
                at.stage += 1
                for number in tables.staged:
                    refresh(tables, work, number, np.bool_(False))
        for number in tables.hidden:
            if work.state.kinds[number].hidden:
                hidden.unhide(work, work.state.kinds[number])
        _copy(work.counts, counts[path], 0, len(work.counts))
        _copy(work.hazards, hazards[path], 0, len(work.counts))
        _restore(tables, work, opening)
    return DONE
