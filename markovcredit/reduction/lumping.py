"""Lumping exchangeable names.

Two names are exchangeable if swapping them leaves every rate as it is. The generator is then
strongly lumpable: the numbers of such names in each state are a Markov chain, wherever each of
them starts, so n firms need n + 1 states and not 2^n.

Reference: Kemeny and Snell (1960), Finite Markov Chains, section 6.3.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from markovcredit._lib.arrays import array_key
from markovcredit._lib.typing import Array, Name
from markovcredit.reduction.plan import Node
from markovcredit.reduction.questions import Planner, Question, Sum
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.effects import Effect, Group, singled_out
from markovcredit.statespace.occupancy import (
    MAX_OCCUPANCIES,
    counted,
    n_occupancies,
    occupancy_distribution,
    occupancy_vectors,
)

_MAX_MOVES, _MAX_PAIRS = 10**7, 250_000
_MANY_NAMES, _HOPELESS_STATES = 2000, 10**30


def _links(compiled: CompiledModel) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """What each component feels from each source, and what each does to each target."""
    felt: dict[Any, Any] = defaultdict(dict)
    done: dict[Any, Any] = defaultdict(dict)
    groups = [x for parents in compiled.parents.values() for x in parents if isinstance(x, Group)]
    # Pair by pair, the same contagion is known however it was listed; a large book has too many.
    by_pair = sum(len(group.names) for group in groups) <= _MAX_PAIRS
    keys: dict[Effect, Hashable] = {}
    for c in compiled.components:
        for e in c.effects if by_pair else c.links:
            if e not in keys:
                keys[e] = e.kind, *map(array_key, (e.multiplicity, e.move_mask, e.amounts))
            link = (*felt[c.name].get(e.source, ()), keys[e])
            felt[c.name][e.source] = done[e.source][c.name] = link
    for group in () if by_pair else set(groups):
        for name in group.names:
            done[name][group] = ()
    return felt, done


def exchangeable_classes(
    compiled: CompiledModel, marks: Mapping[Name, Hashable]
) -> list[list[Name]]:
    """The classes of several exchangeable names. Those with different `marks` are told apart."""
    singled = {name for c in compiled.components for name in c.base_rates.sources}
    singled |= {
        name for table in compiled.start if len(table.sources) > 1 for name in table.sources
    }
    shocks = [set(shock.members) for shock in compiled.shocks]
    similar = defaultdict(list)
    for c in (c for c in compiled.components if c.n_obligors and c.name not in singled):
        own = map(
            array_key, (c.origin, c.destination, c.multiplicity, c.defaults, c.base_rates.values)
        )
        hit = tuple(c.name in members for members in shocks)
        exits = c.has_exits and array_key(c.after_shock)
        similar[marks.get(c.name), c.base_rates.sources, hit, exits, *own].append(c.name)
    if all(len(names) == 1 for names in similar.values()):
        return []
    links, classes = _links(compiled), []

    def swappable(a: Name, b: Name) -> bool:
        swap = {a: b, b: a}
        return all({swap.get(x, x): y for x, y in ends[a].items()} == ends[b] for ends in links)

    for names in similar.values():
        # Two that can be swapped have the same neighbours, either with themselves or without.
        near = {x: frozenset({*links[0][x], *links[1][x]} - {x}) for x in names}
        twins = defaultdict(list)
        for name in names:
            for key in (near[name], near[name] | {name}):
                twins[key].append(name)
        left = set(names)
        for a in (name for name in names if name in left):
            others = dict.fromkeys([a, *twins[near[a]], *twins[near[a] | {a}]])
            classes.append([b for b in others if b in left and swappable(a, b)])
            left.difference_update(classes[-1])
    return [names for names in classes if len(names) > 1]


def interchangeable(
    compiled: CompiledModel, amounts: Mapping[Name, Array]
) -> dict[Name, list[Name]]:
    """For each name, those that are exchangeable with it and have its start and its `amounts`."""
    starts = {x.sources[0]: array_key(x.values) for x in compiled.start}
    marks = {x: (starts.get(x), x in amounts and array_key(amounts[x])) for x in compiled.names}
    classes = {x: names for names in exchangeable_classes(compiled, marks) for x in names}
    return {name: classes.get(name, [name]) for name in compiled.names}


def _is_lumpable(member: Component, size: int) -> bool:
    states = n_occupancies(size, member.size)
    moves = n_occupancies(size - 1, member.size) * len(member.origin)
    return states <= MAX_OCCUPANCIES and moves <= _MAX_MOVES


def _merged(compiled: CompiledModel, names: list[Name]) -> CompiledModel:
    """The model with exchangeable names lumped, under the first of them."""
    first, gone, rests = names[0], set(names[1:]), dict[Group, Any]()
    mutual = [effect for effect in compiled.by_name[first].effects if effect.source == names[1]]
    kept = {}
    for c in (c for c in compiled.components if c.name not in gone):
        links = singled_out(c.links, gone, c.name, rests, dropped=True)
        kept[c.name] = c if links == c.links else replace(c, links=links)
    members = {*names}
    starts = [table.values for table in compiled.start if table.sources[0] in members]
    start = [table for table in compiled.start if table.sources[0] not in members]
    return CompiledModel(
        counted(list(kept.values()), kept[first], len(names), mutual),
        tuple(shock.among(kept) for shock in compiled.shocks),
        (*start, Table((first,), occupancy_distribution(starts))),
    )


def _lumpable_classes(compiled: CompiledModel, marks: Mapping[Name, Hashable]) -> list[list[Name]]:
    """The exchangeable classes, if lumping them could bring a large book within reach."""
    classes = exchangeable_classes(compiled, marks)
    classes = [x for x in classes if _is_lumpable(compiled.by_name[x[0]], len(x))]
    if len(compiled.names) > _MANY_NAMES:
        sizes = {c.name: math.log(c.size) for c in compiled.components}
        for first, *others in classes:
            size = n_occupancies(1 + len(others), compiled.by_name[first].size)
            sizes |= {first: math.log(size)} | dict.fromkeys(others, 0.0)
        if sum(sizes.values()) > math.log(_HOPELESS_STATES):
            return []
    return classes


def lumped(
    compiled: CompiledModel, marks: Mapping[Name, Hashable], amounts: Mapping[Name, Array]
) -> tuple[CompiledModel, dict[Name, Array], list[str]]:
    """The model with each class lumped; the `amounts` summed over each; and a line on each."""
    amounts, lines = dict(amounts), []
    for names in _lumpable_classes(compiled, marks):
        member = compiled.by_name[names[0]]
        lines.append(f"count {len(names)} alike names, such as {member.name!r}")
        compiled = _merged(compiled, names)
        if member.name in amounts:
            each, *_ = map(amounts.pop, names)
            amounts[member.name] = occupancy_vectors(len(names), member.size) @ each
    return compiled, amounts, lines


def lump(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Lump the exchangeable names that the question does not tell apart."""
    amounts = question.names if isinstance(question, Sum) else {}
    marks = {x: array_key(amounts[x]) if amounts else (x,) for x in question.names}
    smaller, amounts, lines = lumped(compiled, marks, amounts)
    if not lines:
        return None
    child = plan(smaller, replace(question, names=amounts) if amounts else question)
    return Node([child], next, "\n".join(lines))
