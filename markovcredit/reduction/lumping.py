"""Finding names that nothing tells apart, and counting them.

Two names are alike if swapping them leaves every rate as it is. The numbers of such names in each
state are then a Markov chain, wherever each of them starts.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from markovcredit._lib.typing import Array, Name
from markovcredit.solvers.rehearsal import note
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.conditioning import fix_states
from markovcredit.statespace.dependencies import fixed_components, is_small, prune
from markovcredit.statespace.occupancy import (
    MAX_OCCUPANCIES,
    counted,
    n_occupancies,
    occupancy_distribution,
    occupancy_vectors,
)

_MAX_MOVES = 10**7


def _key(values: Array) -> Hashable:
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
                (e.kind, *map(_key, (e.multiplicity, e.move_mask, e.amounts))),
            )
            felt[c.name][e.source] = done[e.source][c.name] = link
    return felt, done


def exchangeable_classes(
    compiled: CompiledModel, marks: Mapping[Name, Hashable]
) -> list[list[Name]]:
    """The classes of several alike names. Those with different `marks` are told apart."""
    singled = {name for c in compiled.components for name in c.base_rates.sources}
    singled |= {
        name for table in compiled.start if len(table.sources) > 1 for name in table.sources
    }
    shocks = [set(shock.members) for shock in compiled.shocks]
    similar = defaultdict(list)
    for c in (c for c in compiled.components if c.n_obligors and c.name not in singled):
        own = map(_key, (c.origin, c.destination, c.multiplicity, c.defaults, c.base_rates.values))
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


def _is_countable(member: Component, size: int) -> bool:
    states = n_occupancies(size, member.size)
    moves = n_occupancies(size - 1, member.size) * len(member.origin)
    return states <= MAX_OCCUPANCIES and moves <= _MAX_MOVES


def _merged(compiled: CompiledModel, names: list[Name]) -> CompiledModel:
    """The form with alike names counted, under the first of them."""
    first, gone = names[0], set(names[1:])
    mutual = [effect for effect in compiled.by_name[first].effects if effect.source == names[1]]
    kept = {
        c.name: replace(c, effects=tuple(e for e in c.effects if e.source not in gone))
        for c in compiled.components
        if c.name not in gone
    }
    laws = [table.values for table in compiled.start if table.sources[0] in names]
    start = [table for table in compiled.start if table.sources[0] not in names]
    return CompiledModel(
        counted(list(kept.values()), kept[first], len(names), mutual),
        tuple(
            replace(s, members=tuple(x for x in s.members if x not in gone))
            for s in compiled.shocks
        ),
        (*start, Table((first,), occupancy_distribution(laws))),
    )


def lump(
    compiled: CompiledModel, amounts: Mapping[Name, Array], apart: Iterable[Name] = ()
) -> tuple[CompiledModel, dict[Name, Array]]:
    """A form and amounts by state, with the same law of the sum and of the names kept `apart`."""
    amounts = dict(amounts)
    if is_small(compiled) or compiled.parameters:
        return compiled, amounts
    marks = {name: _key(values) for name, values in amounts.items()} | {x: (x,) for x in apart}
    for names in exchangeable_classes(compiled, marks):
        if _is_countable(member := compiled.by_name[names[0]], len(names)):
            note(f"count {len(names)} alike names, such as {member.name!r}")
            compiled = _merged(compiled, names)
            if member.name in amounts:
                summed = occupancy_vectors(len(names), member.size) @ amounts[member.name]
                amounts = {x: y for x, y in amounts.items() if x not in names}
                amounts[member.name] = summed
    return compiled, amounts


def reduced(compiled: CompiledModel, names: Iterable[Name]) -> CompiledModel:
    """The smallest form that can be found with the same law for the components named."""
    compiled = prune(compiled, names := list(names))
    still = {} if is_small(compiled) or compiled.parameters else fixed_components(compiled)
    if held := {name: at for name, at in still.items() if name not in names}:
        note(f"hold {len(held)} names that can no longer move")
        compiled = prune(fix_states(compiled, held), names)
    return lump(compiled, {}, names)[0]


def alike_pairs(compiled: CompiledModel) -> list[tuple[list[Name], list[Name], tuple[Name, Name]]]:
    """Each pair of classes of names that are alike and start alike, with a name from each."""
    starts = {table.sources[0]: _key(table.values) for table in compiled.start}
    classes = {names[0]: names for names in exchangeable_classes(compiled, starts)}
    copies = {name for names in classes.values() for name in names[1:]}
    groups = [classes.get(name, [name]) for name in compiled.obligors if name not in copies]
    return [(a, b, (a[0], b[-1])) for i, a in enumerate(groups) for b in groups[i:]]
