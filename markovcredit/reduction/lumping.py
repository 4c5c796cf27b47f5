"""Lumping exchangeable names.

Two names are exchangeable if swapping them leaves every rate as it is. The generator is then
strongly lumpable: the numbers of such names in each state are a Markov chain, wherever each of
them starts, so n firms need n + 1 states and not 2^n.

Reference: Kemeny and Snell (1960), Finite Markov Chains, section 6.3.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from markovcredit._lib.typing import Array, Name
from markovcredit.reduction.plan import Node
from markovcredit.reduction.questions import Planner, Question, Sum
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.occupancy import (
    MAX_OCCUPANCIES,
    counted,
    n_occupancies,
    occupancy_distribution,
    occupancy_vectors,
)

_MAX_MOVES = 10**7


def array_key(values: Array) -> Hashable:
    """The same for arrays of rates or amounts that are equal."""
    if values.dtype != object:
        return values.shape, values.tobytes()
    return values.shape, *(x if isinstance(x, Hashable) else id(x) for x in values.flat)


def _links(compiled: CompiledModel) -> tuple[dict[Name, Any], dict[Name, Any]]:
    """What each component feels from each source, and what each does to each target."""
    felt: dict[Name, Any] = {name: {} for name in compiled.names}
    done: dict[Name, Any] = {name: {} for name in compiled.names}
    for c in compiled.components:
        for e in c.effects:
            link = (
                *felt[c.name].get(e.source, ()),
                (e.kind, *map(array_key, (e.multiplicity, e.move_mask, e.amounts))),
            )
            felt[c.name][e.source] = done[e.source][c.name] = link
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
        similar[marks.get(c.name), c.base_rates.sources, hit, *own].append(c.name)
    if all(len(names) == 1 for names in similar.values()):
        return []
    links, classes = _links(compiled), []

    def swappable(a: Name, b: Name) -> bool:
        swap = {a: b, b: a}
        return all({swap.get(x, x): y for x, y in ends[a].items()} == ends[b] for ends in links)

    for names in similar.values():
        while len(names) > 1:
            classes.append([name for name in names if swappable(names[0], name)])
            names = [name for name in names if name not in classes[-1]]
    return [names for names in classes if len(names) > 1]


def _is_lumpable(member: Component, size: int) -> bool:
    states = n_occupancies(size, member.size)
    moves = n_occupancies(size - 1, member.size) * len(member.origin)
    return states <= MAX_OCCUPANCIES and moves <= _MAX_MOVES


def _merged(compiled: CompiledModel, names: list[Name]) -> CompiledModel:
    """The model with exchangeable names lumped, under the first of them."""
    first, gone = names[0], set(names[1:])
    mutual = [effect for effect in compiled.by_name[first].effects if effect.source == names[1]]
    kept = {
        c.name: replace(c, effects=tuple(e for e in c.effects if e.source not in gone))
        for c in compiled.components
        if c.name not in gone
    }
    starts = [table.values for table in compiled.start if table.sources[0] in names]
    start = [table for table in compiled.start if table.sources[0] not in names]
    return CompiledModel(
        counted(list(kept.values()), kept[first], len(names), mutual),
        tuple(
            replace(s, members=tuple(x for x in s.members if x not in gone))
            for s in compiled.shocks
        ),
        (*start, Table((first,), occupancy_distribution(starts))),
    )


def lumped(
    compiled: CompiledModel, marks: Mapping[Name, Hashable], amounts: Mapping[Name, Array]
) -> tuple[CompiledModel, dict[Name, Array], list[str]]:
    """The model with each class lumped; the `amounts` summed over each; and a line on each."""
    amounts, lines = dict(amounts), []
    for names in exchangeable_classes(compiled, marks):
        if _is_lumpable(member := compiled.by_name[names[0]], len(names)):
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
