"""The joint distribution of every pair of names, from fewer or smaller solves.

An answer has the shape (times, names, names, 2, 2): at each time, a two-by-two table for each pair.
"""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from markovcredit._lib.arrays import array_key
from markovcredit._lib.cost import Cost, require_affordable
from markovcredit._lib.typing import Array, Name
from markovcredit.reduction.lumping import exchangeable_classes, lumped
from markovcredit.reduction.plan import Node
from markovcredit.reduction.questions import Pairs, Planner, Question
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors, count_states, submodel
from markovcredit.statespace.generator import joint_memory

# Each pair of classes is planned by itself, so their number is limited.
_MAX_CLASS_PAIRS = 300
# Keeping two names out of their classes adds states, so the lumped size is taken so many times.
_LUMPED_SIZE_MARGIN = 16
# The rough time of solving a submodel: for each of its states, and however small it is.
_SECONDS_A_STATE = 1.5e-7
_SECONDS_A_SOLVE = 2e-3
# A count of states is cut off here, far beyond any time limit, so that it fits in a float.
_HOPELESS_STATES = 10**30


def exchange_pairs(
    compiled: CompiledModel, question: Question, plan: Planner
) -> Node[Array] | None:
    """Let one pair stand for all that are exchangeable with it, and lump the other names."""
    if not isinstance(question, Pairs):
        return None
    starts = {table.sources[0]: array_key(table.values) for table in compiled.start}
    by_first_name = {names[0]: names for names in exchangeable_classes(compiled, starts)}
    if not by_first_name:
        return None

    # A name that is exchangeable with no other is a class by itself.
    copies = {name for names in by_first_name.values() for name in names[1:]}
    classes = [by_first_name.get(name, [name]) for name in compiled.obligors if name not in copies]
    if math.comb(len(classes) + 1, 2) > _MAX_CLASS_PAIRS:
        return None

    class_pairs = [(first, second) for i, first in enumerate(classes) for second in classes[i:]]
    lumped_states = lumped(compiled, marks={}, amounts={}).compiled.size
    if _LUMPED_SIZE_MARGIN * len(class_pairs) * lumped_states >= compiled.size:
        return None

    def combine(answers: Iterator[Array]) -> Array:
        tables = _empty_tables(question)
        position = _name_positions(question)
        for (first, second), pair in zip(class_pairs, answers):
            rows = np.array([position[name] for name in first])
            columns = np.array([position[name] for name in second])
            tables[:, rows[:, None], columns] = pair[:, 0, 1, None, None]
            tables[:, columns[:, None], rows] = pair[:, 1, 0, None, None]
            tables[:, rows, rows] = pair[:, 0, 0, None]
        return tables

    # Where a class is paired with itself, its first and last names make the pair.
    children = [
        plan(compiled, question.of((first[0], second[-1]))) for first, second in class_pairs
    ]
    return Node(children, combine)


def cover_pairs(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Array] | None:
    """Solve a few submodels, such that each pair lies within one."""
    if not isinstance(question, Pairs):
        return None
    ancestries = []
    for name in question.names:
        ancestry = frozenset(ancestors(compiled, [name]))
        require_affordable([joint_memory(compiled.axes(ancestry))])
        ancestries.append(ancestry)

    _require_solves(math.comb(len(set(ancestries)), 2), states=0)
    cover = _covering_sets(compiled, ancestries)
    if len(cover) == 1:
        return None
    _require_solves(len(cover), states=sum(count_states(compiled, names) for names in cover))
    parts = [submodel(compiled, names) for names in cover]

    def combine(answers: Iterator[Array]) -> Array:
        tables = _empty_tables(question)
        position = _name_positions(question)
        for part, part_tables in zip(parts, answers):
            rows = np.array([position[name] for name in part.obligors])
            tables[:, rows[:, None], rows] = part_tables
        return tables

    return Node([question.of(part.obligors).solve(part) for part in parts], combine)


def _covering_sets(
    compiled: CompiledModel, ancestries: list[frozenset[Name]]
) -> list[frozenset[Name]]:
    """The unions of two of the `ancestries`, without those that lie within another."""
    if len(ancestries) == 1:
        return ancestries
    unions = dict.fromkeys(first | second for first, second in combinations(ancestries, 2))

    cover: list[frozenset[Name]] = []
    sets_with: dict[Name, set[int]] = {name: set() for name in compiled.names}
    for union in sorted(unions, key=len, reverse=True):
        # An intersection is quickest from the smallest set on.
        sets_with_each = sorted([sets_with[name] for name in union], key=len)
        if set.intersection(*sets_with_each):
            continue
        for name in union:
            sets_with[name].add(len(cover))
        cover.append(union)
    return cover


def _require_solves(count: int, states: int) -> None:
    """Judge submodels before they are planned, since there may be millions."""
    seconds = _SECONDS_A_STATE * min(states, _HOPELESS_STATES) + _SECONDS_A_SOLVE * count
    task = f"solving {count:,} groups of names"
    cure = "ask about fewer, or use Monte Carlo (simulate)"
    require_affordable([Cost(task, cure, seconds)])


def _empty_tables(question: Question) -> Array:
    n_names = len(question.names)
    return np.zeros((len(question.times.values), n_names, n_names, 2, 2))


def _name_positions(question: Question) -> dict[Name, int]:
    return {name: i for i, name in enumerate(question.names)}
