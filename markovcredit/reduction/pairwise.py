"""The joint distribution of every pair of names, from fewer or smaller solves."""

import math
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.arrays import array_key
from markovcredit._lib.cost import require_affordable
from markovcredit._lib.limits import require_time
from markovcredit._lib.typing import Array, Name
from markovcredit.reduction.lumping import exchangeable_classes, lumped
from markovcredit.reduction.plan import Node
from markovcredit.reduction.questions import Pairs, Planner, Question
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors, count_states, submodel
from markovcredit.statespace.generator import joint_memory

_MAX_PAIRS = 300
_SECONDS_A_STATE, _SECONDS_A_SOLVE = 1.5e-7, 2e-3


def exchange_pairs(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Let one pair stand for all that are exchangeable with it, and lump the other names."""
    if not isinstance(question, Pairs):
        return None
    starts = {table.sources[0]: array_key(table.values) for table in compiled.start}
    classes = {names[0]: names for names in exchangeable_classes(compiled, starts)}
    copies = {name for names in classes.values() for name in names[1:]}
    groups = [classes.get(name, [name]) for name in compiled.obligors if name not in copies]
    if not classes or math.comb(len(groups) + 1, 2) > _MAX_PAIRS:
        return None
    pairs = [(a, b) for i, a in enumerate(groups) for b in groups[i:]]
    if 16 * len(pairs) * lumped(compiled, {}, {})[0].size >= compiled.size:
        return None

    def combine(answers: Iterator[Array]) -> Array:
        tables, place = _blank(question)
        for (a, b), found in zip(pairs, answers):
            rows, columns = place(a), place(b)
            tables[:, rows[:, None], columns] = found[:, 0, 1, None, None]
            tables[:, columns[:, None], rows] = found[:, 1, 0, None, None]
            tables[:, rows, rows] = found[:, 0, 0, None]
        return tables

    return Node([plan(compiled, question.of((a[0], b[-1]))) for a, b in pairs], combine)


def cover_pairs(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Solve submodels, as few as is cheap, such that each pair lies within one."""
    if not isinstance(question, Pairs):
        return None
    needs = []
    for name in question.names:
        needs.append(frozenset(ancestors(compiled, [name])))
        require_affordable([joint_memory(compiled.axes(needs[-1]))])
    _require_solves(math.comb(len(set(needs)), 2), 0)
    wanted = dict.fromkeys(a | b for a, b in combinations(needs, 2)) or needs
    chosen: list[frozenset[Name]] = []
    holding: dict[Name, set[int]] = {name: set() for name in compiled.names}
    for names in sorted(wanted, key=len, reverse=True):
        if not set.intersection(*sorted(map(holding.__getitem__, names), key=len)):
            for name in names:
                holding[name].add(len(chosen))
            chosen.append(names)
    if len(chosen) == 1:
        return None
    _require_solves(len(chosen), sum(count_states(compiled, names) for names in chosen))
    parts = [submodel(compiled, names) for names in chosen]

    def combine(answers: Iterator[Array]) -> Array:
        tables, place = _blank(question)
        for rows, found in zip((place(part.obligors) for part in parts), answers):
            tables[:, rows[:, None], rows] = found
        return tables

    return Node([question.of(part.obligors).solve(part) for part in parts], combine)


def _require_solves(count: int, states: int) -> None:
    """Judge submodels before they are planned, since there may be millions."""
    seconds = _SECONDS_A_STATE * min(states, 10**30) + _SECONDS_A_SOLVE * count
    require_time(
        seconds,
        f"solving {count:,} groups of names",
        "ask about fewer, or use Monte Carlo (simulate)",
    )


def _blank(question: Question) -> tuple[Array, Callable[[Any], Array]]:
    """Empty tables, and the function that finds names in them."""
    names = pd.Index(list(question.names), tupleize_cols=False)
    return np.zeros((len(question.times.values), len(names), len(names), 2, 2)), names.get_indexer
