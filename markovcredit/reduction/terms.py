"""Solving the independent terms of a sum, of which there may be many thousands.

Names with the same rates and start are solved once. Names that differ only in their own rates or
start are solved side by side.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from itertools import batched
from typing import Any

import numpy as np

from markovcredit._lib.arrays import array_key
from markovcredit._lib.cost import Cost, require_affordable
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.independence.side_by_side import side_by_side
from markovcredit.reduction.plan import Node, solve
from markovcredit.reduction.questions import Planner, Sum, SumDistribution
from markovcredit.statespace.compiled_model import CompiledModel

# The names that are solved side by side have so many states in all, which keeps the chain small.
_BATCH_STATES = 256
# A larger component, such as a pool, would have few others beside it.
_LONE_STATES = 64
# What it takes to plan and read a term, apart from its solve.
_SECONDS_A_NAME = 1e-4
_SECONDS_A_SOLVE = 2e-3
_CURE = "use portfolio.risk"

type _Class = list[int]
"""The places of some parts that are one small component each, with the same rates and start."""


def plan_terms(
    parts: Sequence[CompiledModel], question: Sum, plan: Planner
) -> Node[list[SumDistribution]]:
    """The distribution of the sum within each of `parts`."""
    task = f"solving {len(parts):,} groups of names"
    reading = _SECONDS_A_NAME * len(parts)
    require_affordable([Cost(task, _CURE, reading * question.repeats)])

    keys = _ArrayNumbers()
    batches, others = _batches(parts, question.method, keys)
    children = [plan(parts[place], question.within(parts[place])) for place in others]
    for batch in batches:
        children.append(_plan_batch([parts[places[0]] for places in batch], question.times))

    def combine(answers: Iterator[Any]) -> list[SumDistribution]:
        found = dict(zip(others, answers))
        for batch, distributions in zip(batches, answers):
            for places, distribution in zip(batch, distributions):
                by_amounts: dict[int, SumDistribution] = {}
                for place in places:
                    amounts = question.names[parts[place].components[0].name]
                    key = keys[amounts]
                    if key not in by_amounts:
                        by_amounts[key] = by_amount(amounts, distribution)
                    found[place] = by_amounts[key]
        return [found[place] for place in range(len(parts))]

    seconds = reading + _SECONDS_A_SOLVE * len(children)
    memory = 16 * len(parts) * len(question.times.values)
    return Node(children, combine, costs=lambda: [Cost(task, _CURE, seconds, memory)])


def by_amount(amounts: Array, probabilities: Array) -> SumDistribution:
    """The distribution of what one name adds, from its probabilities by time and state."""
    outcomes = np.array(sorted(set(amounts.tolist())))
    nothing_lost = np.zeros(len(probabilities))
    if outcomes.tolist() == amounts.tolist():
        return SumDistribution(outcomes, probabilities, nothing_lost)
    has_outcome = (amounts[:, None] == outcomes).astype(float)
    values = np.einsum("ts,so->to", probabilities, has_outcome)
    return SumDistribution(outcomes, values, nothing_lost)


class _ArrayNumbers:
    """A number for each array, the same for those that are equal. Most are shared, so seen once."""

    def __init__(self) -> None:
        # The array is kept beside its number, so that no other can take its id.
        self._seen: dict[int, tuple[int, Array]] = {}
        self._numbers: dict[Hashable, int] = {}

    def __getitem__(self, values: Array) -> int:
        if id(values) not in self._seen:
            key = values.dtype.char, array_key(values)
            self._seen[id(values)] = self._numbers.setdefault(key, len(self._numbers)), values
        return self._seen[id(values)][0]


def _batches(
    parts: Sequence[CompiledModel], method: str, keys: _ArrayNumbers
) -> tuple[list[Sequence[_Class]], list[int]]:
    """The classes to solve side by side, batch by batch; and the places of the other parts."""
    by_kind: dict[Hashable, dict[Hashable, _Class]] = defaultdict(lambda: defaultdict(list))
    others = []
    for place, part in enumerate(parts):
        if method == "auto" and _is_lone(part):
            rates_and_start = keys[part.components[0].base_rates.values], keys[part.start[0].values]
            by_kind[_kind(part, keys)][rates_and_start].append(place)
        else:
            others.append(place)

    batches: list[Sequence[_Class]] = []
    for kind in by_kind.values():
        classes = list(kind.values())
        states = parts[classes[0][0]].size
        batches += batched(classes, _BATCH_STATES // states, strict=False)
    return batches, others


def _is_lone(part: CompiledModel) -> bool:
    """Whether it is one small component, whose rates depend on no other."""
    first = part.components[0]
    if len(part.components) > 1 or part.shocks or first.base_rates.sources:
        return False
    return first.size <= _LONE_STATES and all(link.source == first.name for link in first.links)


def _kind(part: CompiledModel, keys: _ArrayNumbers) -> Hashable:
    """The same for names that can be solved side by side, with no loss of speed or accuracy."""
    (component,) = part.components
    transitions = keys[component.origin], keys[component.destination], keys[component.multiplicity]
    links = [
        (link.kind, keys[link.multiplicity], keys[link.transition_mask], keys[link.amounts])
        for link in component.links
    ]
    rates = component.base_rates.values
    if rates.dtype == object:
        pace: Hashable = part.breaks, part.has_functions
    else:
        # A fast name would lengthen the series of all those beside it.
        pace = int(math.log10(max([1.0, *rates.tolist()])))
    return component.size, transitions, pace, *links


def _plan_batch(models: Sequence[CompiledModel], times: TimeGrid) -> Node[Array]:
    """The distributions of lone components of one kind: by component, time and state."""
    batch = side_by_side(models)
    states = len(models) * models[0].size
    return solve(batch.distributions, times, partial(batch.costs, times), states)
