"""The rates of the kernel of classes, kept up to date. Importing this module loads numba.

A class rings at its `count` times its `speed`. A tree sums a `bound` on that for each class, and
the bound has some slack, so that most events leave the tree alone. ``tree[0, node]`` is the sum of
a node's children afresh, so no rounding builds up, and ``tree[1, node]`` that of its elder
siblings. ``tree[0, 0]`` counts the changes.

Under a tilt, the rates of feature f are multiplied by ``tilts[f]``. ``hazards[f]`` is the integral
to the horizon of those rates without the tilt: each change adds its size times the time that
remains.

``at`` is a record of where the path is: its `cell`, its `stage`, the time `now` and the `horizon`.
The other indices are described in class_layout.py.
"""

from typing import Any

import numpy as np

from markovcredit._lib.jit import inlined, jit
from markovcredit.simulation.grouped.layout import (
    APART,
    BRANCHES,
    ITSELF,
    MEMBER,
    RULE,
    ClassTables,
)
from markovcredit.simulation.next_reaction.kernel import amount_at
from markovcredit.simulation.next_reaction.tables import MULTIPLY, SWAP

# A bound has room for so many times the members and, in a class of more than a few, some spare.
_SLACK, _LOOSE, _SPARE, _FEW = 1.03, 1.08, 2.0, 6
_FASTEST = 1e200
# A name due to move more often than this is not tilted: its waits are lost in the time's rounding.
_TILTABLE = 1e5


@inlined
def set_leaf(tree: Any, leaf: Any, bound: float) -> None:
    """Change one class's bound in the tree."""
    node = np.uint64(tree.shape[1] // 2 + leaf)
    tree[0, node] = bound
    tree[0, 0] += 1
    while node > 1:
        node //= np.uint64(BRANCHES)
        first, total = node * np.uint64(BRANCHES), 0.0
        for k in range(np.uint64(BRANCHES)):
            tree[1, first + k] = total
            total += tree[0, first + k]
        tree[0, node] = total


@inlined
def find_leaf(tree: Any, level: float) -> Any:
    """The leaf at which the summed bounds pass `level`, and what is left of that."""
    node, leaves = np.uint64(1), np.uint64(tree.shape[1] // 2)
    while node < leaves:
        first, passed = node * np.uint64(BRANCHES), -1
        for k in range(np.uint64(BRANCHES)):
            passed += tree[1, first + k] <= level
        node = first + np.uint64(passed)
        level -= tree[1, node]
    return node - leaves, level


@inlined
def cover(tree: Any, group: Any, leaf: Any) -> None:
    """Keep a class's bound above its rate, and close to it."""
    count, spare = float(group.count), _SPARE if group.count > _FEW else 0.0
    loose = (count * _LOOSE + 2.5 * spare) * group.speed
    if (count * group.speed > group.bound) | (loose < group.bound):
        group.bound = (count * _SLACK + spare) * group.speed
        set_leaf(tree, leaf, group.bound)


@inlined
def book(hazards: Any, group: Any, years: float) -> None:
    """Add to the hazards of a class's features those of one member over so many years."""
    hazards[group.feature] += group.other * years
    hazards[group.feature + 1] += group.adverse * years


@inlined
def touch(work: Any, number: Any) -> None:
    """Note that a kind must be restored after the path."""
    kind, at = work.state.kinds[number], work.at[0]
    if not kind.touched:
        kind.touched, work.touched[at.touched] = 1, number
        at.touched += 1


@inlined
def unsettle(work: Any, number: Any) -> None:
    """Note that a hidden kind's next ring must be drawn anew, before time goes on."""
    kind, at = work.state.kinds[number], work.at[0]
    if not kind.unsettled:
        kind.unsettled, work.unsettled[at.unsettled] = 1, number
        at.unsettled += 1


@inlined
def rule_offset(tables: ClassTables, names: Any, kind: Any) -> Any:
    """Where the base rates now in force lie among those of a kind."""
    offset = 0
    for k in range(kind.rule, kind.rule_end):
        offset += names[tables.rules[k, 0]].state * tables.rules[k, 1]
    return np.uint32(offset)


@inlined
def move_rate(move: Any, own: float) -> Any:
    """The rate of a transition with a base rate, under the effects in force."""
    total = own * (1 - move.swaps) + move.added
    rate = min(move.multiplicity * total * move.product, _FASTEST)
    return rate if (total > 0) & (move.zeros == 0) else 0.0


@inlined
def rate_kind(tables: ClassTables, work: Any, number: Any) -> None:
    """Work out a kind's rows from the effects in force, and then its classes."""
    state, at = work.state, work.at[0]
    kind, remaining = state.kinds[number], at.horizon - at.now
    touch(work, number)
    if kind.hidden:
        kind.outdated = 1
        unsettle(work, number)
        return
    base_at = kind.base_at + rule_offset(tables, state.names, kind)
    for r in range(kind.row, kind.row_end):
        row = state.rows[r]
        first = np.uint32(tables.integers[kind.leaving_at + row.state] + kind.move)
        count = np.uint32(tables.integers[kind.leaving_at + row.state + 1] + kind.move - first)
        total, other = 0.0, 0.0
        level_at, amounts = np.uint64(row.level_at), tables.amounts[at.cell]
        for k in range(np.uint64(count)):
            move = state.moves[first + k]
            total += move_rate(move, amounts[np.uint32(base_at + move.local)])
            other = other if move.adverse else total
            state.levels[level_at + k] = total
        for k in range(np.uint64(count), np.uint64(kind.width)):
            state.levels[level_at + k] = total
        row.move, row.other, row.adverse = first, other, total - other
    if kind.stages:
        group = state.classes[kind.first_class]
        book(work.hazards, group, -remaining)
        band = np.int64(state.rows[kind.row].state) * kind.stages // kind.size
        group.feature = kind.feature + 2 * (band * len(tables.stage_dates) + at.stage)
        group.other, group.adverse = 0.0, 0.0
    for c in range(kind.first_class, kind.class_end):
        group = state.classes[c]
        row, feature = state.rows[group.row], group.feature
        tiltable = (row.other + row.adverse) * at.horizon < _TILTABLE
        other, adverse = (row.other, row.adverse) if tiltable else (0.0, 0.0)
        work.hazards[feature] += (other - group.other) * group.count * remaining
        work.hazards[feature + 1] += (adverse - group.adverse) * group.count * remaining
        group.other, group.adverse = other, adverse
        group.other_tilt = work.tilts[feature] if tiltable else 1.0
        group.adverse_tilt = work.tilts[feature + 1] if tiltable else 1.0
        group.other_speed = row.other * group.other_tilt
        group.speed = group.other_speed + row.adverse * group.adverse_tilt
        cover(work.tree, group, c)


@inlined
def _act(tables: ClassTables, moves: Any, link: Any, cell: Any, source: Any, sign: Any) -> None:
    """Bring in on `moves` what `sign` sources in one state do; if it is negative, take that out."""
    times = sign * np.int64(tables.integers[link.times_at + source])
    if times == 0:
        return
    if link.effect == SWAP:
        for move in moves:
            acting = times * np.int64(tables.integers[link.mask_at + move.local])
            move.added += acting * tables.amounts[cell, link.amount_at + move.local]
            move.swaps += acting
        return
    amount = tables.amounts[cell, link.amount_at + source]
    if link.effect != MULTIPLY:
        for move in moves:
            move.added += times * amount if tables.integers[link.mask_at + move.local] else 0.0
    elif amount == 0:
        for move in moves:
            move.zeros += times * np.int64(tables.integers[link.mask_at + move.local])
    else:
        factor = amount if times == 1 else amount ** float(times)
        for move in moves:
            move.product *= factor if tables.integers[link.mask_at + move.local] else 1.0


@inlined
def _factor(tables: ClassTables, link: Any, cell: Any, source: Any) -> Any:
    """What a source in one state multiplies rates by."""
    times = tables.integers[link.times_at + source]
    if times == 0:
        return 1.0
    amount = tables.amounts[cell, link.amount_at + source]
    return amount if times == 1 else amount ** float(times)


@inlined
def _scale_hidden(tables: ClassTables, work: Any, number: Any, left: Any, entered: Any) -> bool:
    """Pass a change along a link as one number, if it only multiplies a hidden kind's rates."""
    link, cell = tables.links[number], work.at[0].cell
    if link.effect != MULTIPLY or not work.state.kinds[link.kind].hidden:
        return False
    factor = _factor(tables, link, cell, entered) / _factor(tables, link, cell, left)
    if not 0 < factor < _FASTEST:
        return False
    work.factors[number] *= factor
    unsettle(work, link.kind)
    return True


@jit
def spread(tables: ClassTables, work: Any, name: Any, left: Any, entered: Any) -> None:
    """Pass on to the kinds that read a name its going from one state to another."""
    state, cell = work.state, work.at[0].cell
    role = state.names[name].role
    for k in range(tables.role_at[role], tables.role_at[role + 1]):
        feed = tables.feeds[tables.roles[k]]
        if feed.grouped and tables.links_vary:
            state.census[feed.census_at + left] -= 1
            state.census[feed.census_at + entered] += 1
        for reader in range(feed.reader, feed.reader_end):
            if _scale_hidden(tables, work, tables.readers[reader], left, entered):
                continue
            link = tables.links[tables.readers[reader]]
            if link.effect != RULE:
                kind = state.kinds[link.kind]
                moves = state.moves[kind.move : kind.move_end]
                kind.affected = 1
                _act(tables, moves, link, cell, left, -1)
                _act(tables, moves, link, cell, entered, 1)
            rate_kind(tables, work, link.kind)


@jit
def refresh(tables: ClassTables, work: Any, number: Any, effects_too: bool) -> None:
    """Work out a kind's rates; and before that, from nothing, perhaps the effects on it."""
    state, cell = work.state, work.at[0].cell
    kind = state.kinds[number]
    moves = state.moves[kind.move : kind.move_end]
    kind.affected |= effects_too
    for k in range(len(moves) if effects_too else 0):
        moves[k].added, moves[k].swaps, moves[k].zeros, moves[k].product = 0.0, 0.0, 0.0, 1.0
    for k in range(kind.link, kind.link_end if effects_too else kind.link):
        link, work.factors[k] = tables.links[k], 1.0
        feed = tables.feeds[link.feed]
        if link.effect == RULE:
            continue
        for source in range(feed.size if feed.grouped else 0):
            _act(tables, moves, link, cell, source, state.census[feed.census_at + source])
        if not feed.grouped and link.standing == APART:
            _act(tables, moves, link, cell, state.names[feed.name].state, 1)
        # A name that moves is in the move's origin, and is no part of its own group.
        for m in range(len(moves) if link.standing != APART else 0):
            sign = 1 if link.standing == ITSELF else -1
            _act(tables, moves[m : m + 1], link, cell, moves[m].origin, sign)
    rate_kind(tables, work, number)


@inlined
def true_rate(tables: ClassTables, work: Any, name: Any, kind: Any, move: Any) -> Any:
    """The rate of one name's transition now, where its kind's row holds only a bound."""
    state, at = work.state, work.at[0]
    place = tables.base_at[name] + rule_offset(tables, state.names, kind) + move.local
    if not len(tables.pieces):
        return move_rate(move, tables.amounts[at.cell, place])
    own = amount_at(tables, at.cell, place, at.now)
    if not tables.links_vary:
        total = own * (1 - move.swaps) + move.added
        return move_rate(move, own) if total >= 0 or move.zeros else total * move.product
    total, factor = own, 1.0
    itself = tables.integers[state.names[name].effect_at + move.origin]
    for k in range(kind.link, kind.link_end):
        link = tables.links[k]
        feed = tables.feeds[link.feed]
        if link.effect == RULE or not tables.integers[link.mask_at + move.local]:
            continue
        first = 0 if feed.grouped else np.int64(state.names[feed.name].state)
        for source in range(first, np.int64(feed.size) if feed.grouped else first + 1):
            times = np.int64(tables.integers[link.times_at + source])
            if feed.grouped:
                excluded = link.standing == MEMBER and source == itself
                times *= state.census[feed.census_at + source] - excluded
            if times:
                which = np.int64(move.local) if link.effect == SWAP else source
                amount = amount_at(tables, at.cell, link.amount_at + which, at.now)
                if link.effect == MULTIPLY:
                    factor *= amount ** float(times)
                else:
                    total += times * (amount - own if link.effect == SWAP else amount)
    return min(move.multiplicity * total * factor, _FASTEST) if total else 0.0
