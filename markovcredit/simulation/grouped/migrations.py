"""Defaults of a kind whose migrations are not drawn. Importing this module loads numba.

Where nothing sees a kind's grades, its survivors from one starting grade are i.i.d.,
given the path so far. So a *hidden* name stays in the class of its starting grade, and defaults at
the intensity h of hidden_grades.py. Rates are constant between the events that touch the
kind, and h stays under a line, so defaults are drawn by thinning (Lewis and Shedler, 1979,
"Simulation of nonhomogeneous Poisson processes by thinning"). A tilt multiplies h, whose integral
is minus the logarithm of the chance of survival.

``work.due`` is a binary tree of the earliest rings, with a leaf for each of ``work.blocks``.
``work.factors[link]`` is what a link has multiplied rates by, beyond what the kind's moves hold.
The other indices are described in class_layout.py and class_rates.py.
"""

import math
from typing import Any

import numpy as np

from markovcredit._lib.jit import inlined
from markovcredit._lib.simd import times, total, where
from markovcredit.simulation.grouped import migration_series as hidden_grades
from markovcredit.simulation.grouped.layout import (
    ALIVE,
    FALLEN,
    FLOWS,
    GRADES,
    INTENSITY,
    LAW,
    UNSCALED,
    WEIGHT,
    ClassTables,
)
from markovcredit.simulation.grouped.migration_series import filled, load, store
from markovcredit.simulation.grouped.rates import move_rate, rule_offset, unsettle

# Beyond so many moves of a name, or the square of so many rings in vain, hiding does not pay.
_MOST_MOVES, _STEEPEST = 64.0, 1e7
_LARGEST = 1e300


@inlined
def _set_due(due: Any, block: Any, time: float) -> None:
    node = np.uint64(len(due) // 2 + block)
    due[node] = time
    while node > 1:
        time = min(time, due[node ^ np.uint64(1)])
        node >>= np.uint64(1)
        due[node] = time


@inlined
def first_due(due: Any) -> Any:
    """The block that rings first."""
    node, leaves = np.uint64(1), np.uint64(len(due) // 2)
    while node < leaves:
        node += node
        node += np.uint64(due[node] > due[1])
    return node - leaves


@inlined
def hide(work: Any, number: Any) -> None:
    """Begin a path."""
    kind = work.state.kinds[number]
    kind.hidden, kind.outdated, kind.advanced = 1, 1, work.at[0].now
    for link in range(kind.link, kind.link_end):
        work.factors[link] = 1.0
    hidden_grades.begin(work.blocks[kind.block])
    unsettle(work, number)


@inlined
def catch_up(work: Any, kind: Any) -> None:
    """Advance a kind's distribution and intensities to the present."""
    years, kind.advanced = work.at[0].now - kind.advanced, work.at[0].now
    if years > 0:
        hidden_grades.advance(work.blocks[kind.block], np.int64(kind.size) - 1, kind.fastest, years)


@inlined
def intensity(work: Any, kind: Any, start: Any) -> Any:
    """The default intensity of a name in the class of a starting grade, without the tilt."""
    return work.blocks[kind.block, INTENSITY, start] if start < kind.size - 1 else 0.0


@inlined
def _book(work: Any, kind: Any, group: Any, staying: Any) -> None:
    """Add the hazards, from the start of the path, of the names that have left a class."""
    block, start = work.blocks[kind.block], np.uint32(group.row - kind.row)
    if group.unbooked > staying and start < kind.size - 1:
        hazard = math.log1p(block[FALLEN, start] / block[ALIVE, start])
        work.hazards[group.feature + 1] += (group.unbooked - staying) * hazard
    group.unbooked = staying


@inlined
def _weigh(work: Any, kind: Any, start: Any) -> None:
    weight, c = 0.0, np.uint32(kind.first_class + start)
    while c < kind.class_end:
        weight += work.state.classes[c].unbooked * work.tilts[work.state.classes[c].feature + 1]
        c = np.uint32(c + kind.size)
    work.blocks[kind.block, WEIGHT, start] = weight


@inlined
def unhide(work: Any, kind: Any) -> None:
    """Close the books on a kind, after which its names are followed one by one, if at all."""
    catch_up(work, kind)
    for c in range(kind.first_class, kind.class_end):
        _book(work, kind, work.state.classes[c], np.uint32(0))
    kind.hidden = 0
    _set_due(work.due, kind.block, np.inf)


@inlined
def hand_over_factors(tables: ClassTables, work: Any, kind: Any) -> None:
    """Bring a kind's moves up to date."""
    kind.affected = 1
    for k in range(kind.link, kind.link_end):
        for move in work.state.moves[kind.move : kind.move_end if work.factors[k] != 1 else 0]:
            if tables.integers[tables.links[k].mask_at + move.local]:
                move.product *= work.factors[k]


@inlined
def _read_anew(tables: ClassTables, work: Any, kind: Any) -> None:
    """Take in the kind's moves and its classes' counts."""
    state, block, amounts = work.state, work.blocks[kind.block], tables.amounts[work.at[0].cell]
    base_at = kind.base_at + rule_offset(tables, state.names, kind)
    for m in range(kind.move, kind.move_end):
        move = state.moves[m]
        row = np.uint32(UNSCALED + (GRADES if move.adverse else move.destination))
        block[row, move.origin] = move_rate(move, amounts[np.uint32(base_at + move.local)])
    for c in range(kind.first_class, kind.class_end):
        _book(work, kind, state.classes[c], state.classes[c].count)
    for start in range(kind.size - 1):
        _weigh(work, kind, np.uint32(start))
    kind.outdated = 0


@inlined
def settle(tables: ClassTables, work: Any, kind: Any, rng: Any) -> bool:
    """Draw a kind's next ring after a change; or return False, if it should be hidden no more."""
    at, block, exponential = work.at[0], work.blocks[kind.block], rng.standard_exponential()
    catch_up(work, kind)
    if kind.outdated:
        _read_anew(tables, work, kind)
    for row in range(GRADES + 1):
        store(block, FLOWS + row, load(block, UNSCALED + row))
    for k in range(kind.link, kind.link_end):
        if work.factors[k] != 1:
            factor, mask = (
                filled(min(work.factors[k], _LARGEST)),
                tables.masks[tables.links[k].mask],
            )
            for row in range(GRADES + 1):
                rates = load(block, FLOWS + row)
                store(block, FLOWS + row, where(load(mask, row), times(factor, rates), rates))
    kind.fastest, rise = hidden_grades.complete(block)
    weights = load(block, WEIGHT)
    speed, slope = total(times(weights, load(block, INTENSITY))), total(weights) * rise
    if not (kind.fastest * at.horizon < _MOST_MOVES and slope * at.horizon**2 < _STEEPEST):
        return False
    kind.bound = math.sqrt(speed**2 + 2 * slope * exponential)
    wait = 2 * exponential / (speed + kind.bound) if kind.bound > 0 else np.inf
    _set_due(work.due, kind.block, at.now + wait)
    return True


@inlined
def defaulter(work: Any, kind: Any, share: float) -> Any:
    """The class and slot of the name that defaults at a ring. The class is -1 if none does."""
    catch_up(work, kind)
    block, level = work.blocks[kind.block], share * kind.bound
    start, passed, reached = np.uint32(0), 0.0, 0.0
    for k in range(GRADES):
        reached += block[WEIGHT, k] * block[INTENSITY, k]
        start = np.uint32(start + (reached <= level))
        passed = reached if reached <= level else passed
    if start == GRADES:
        return np.int64(-1), np.uint32(0)
    level, c = (level - passed) / block[INTENSITY, start], np.uint32(kind.first_class + start)
    while c < kind.class_end:
        group = work.state.classes[c]
        tilt = work.tilts[group.feature + 1]
        if level < group.count * tilt:
            member = min(np.int64(level / tilt), np.int64(group.count) - 1)
            return np.int64(c), np.uint32(group.member_at + member)
        level, c = level - group.count * tilt, np.uint32(c + kind.size)
    return np.int64(-1), np.uint32(0)


@inlined
def count_default(work: Any, kind: Any, group: Any) -> None:
    """Take in that a name has left a class by its own default."""
    work.counts[group.feature + 1] += 1
    _book(work, kind, group, group.count)
    _weigh(work, kind, np.uint32(group.row - kind.row))


@inlined
def drawn_grade(work: Any, kind: Any, start: Any, share: float) -> Any:
    """The grade now of a survivor from a starting grade."""
    block, grade = work.blocks[kind.block], 0
    level = share * block[ALIVE, start]
    while grade < kind.size - 2 and level >= block[LAW + grade, start]:
        level -= block[LAW + grade, start]
        grade += 1
    return np.uint32(grade)
