"""Solving the independent terms of a sum, of which there may be many thousands.

Names with the same rates and start are solved once. Names that differ only in their own rates or
start are solved side by side: as one firm, whose rates are set by a factor that never moves.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from markovcredit._lib.arrays import array_key
from markovcredit._lib.cost import Cost
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.errors import InputError
from markovcredit.rates import step_at
from markovcredit.reduction.plan import Node, solve
from markovcredit.reduction.questions import Planner, Sum, SumDistribution, joint_costs
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.protocols import identity
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.generator import JointSchedule, finite
from markovcredit.statespace.initial import start_vector

_BATCH_STATES, _LONE_STATES = 256, 64
_ROW: Any = ("row",)  # no part can have this name
# What it takes to plan and read a term, apart from its solve.
_SECONDS_A_NAME, _SECONDS_A_SOLVE = 1e-4, 2e-3


def plan_terms(
    parts: Sequence[CompiledModel], question: Sum, plan: Planner
) -> Node[list[SumDistribution]]:
    """The distribution of the sum within each of `parts`."""
    # By kind, then by rates and start: the places of the parts that are one small component.
    kinds: dict[Hashable, dict[Hashable, list[int]]] = defaultdict(lambda: defaultdict(list))
    others, keys = [], _Keys()
    for place, part in enumerate(parts):
        if question.method == "auto" and _is_lone(part):
            own = keys[part.components[0].base_rates.values], keys[part.start[0].values]
            kinds[_kind(part, keys)][own].append(place)
        else:
            others.append(place)
    batches = []
    for rows in (list(kind.values()) for kind in kinds.values()):
        count = _BATCH_STATES // parts[rows[0][0]].size
        batches += [rows[i : i + count] for i in range(0, len(rows), count)]
    children = [plan(parts[i], question.within(parts[i])) for i in others]
    children += [_side_by_side([parts[x[0]] for x in rows], question.times) for rows in batches]

    def combine(answers: Iterator[Any]) -> list[SumDistribution]:
        found = dict(zip(others, answers))
        for rows, masses in zip(batches, answers):
            for places, mass in zip(rows, masses):
                read: dict[Hashable, SumDistribution] = {}
                for place in places:
                    amounts = question.names[parts[place].components[0].name]
                    if (key := keys[amounts]) not in read:
                        read[key] = by_amount(amounts, mass)
                    found[place] = read[key]
        return [found[place] for place in range(len(parts))]

    seconds = _SECONDS_A_NAME * len(parts) + _SECONDS_A_SOLVE * len(children)
    memory = 16 * len(parts) * len(question.times.values)
    cost = Cost(f"solving {len(parts):,} groups of names", "use portfolio.risk", seconds, memory)
    return Node(children, combine, costs=[cost].copy)


class _Keys:
    """A number for each array, the same for those that are equal. Most are shared, so seen once."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, Array]] = {}
        self._numbers: dict[Hashable, int] = {}

    def __getitem__(self, values: Array) -> int:
        if (seen := self._seen.get(id(values))) is None:
            key = values.dtype.char, array_key(values)
            number = self._numbers.setdefault(key, len(self._numbers))
            seen = self._seen[id(values)] = number, values
        return seen[0]


def _is_lone(part: CompiledModel) -> bool:
    first = part.components[0]
    alone = len(part.components) == 1 and not part.shocks and not first.base_rates.sources
    return alone and first.size <= _LONE_STATES and all(x.source == first.name for x in first.links)


def _kind(part: CompiledModel, keys: _Keys) -> Hashable:
    """The same for names that can be solved side by side, with no loss of speed or accuracy."""
    c = part.components[0]
    links = [(x.kind, keys[x.multiplicity], keys[x.move_mask], keys[x.amounts]) for x in c.links]
    rates: Any = c.base_rates.values
    if rates.dtype == object:
        pace: Hashable = part.breaks, part.has_functions
    else:
        pace = int(math.log10(max([1.0, *rates.tolist()])))
    return c.size, keys[c.origin], keys[c.destination], keys[c.multiplicity], pace, *links


def _side_by_side(parts: list[CompiledModel], times: TimeGrid) -> Node[Array]:
    """The distributions of lone components of one kind: by component, time and state."""
    first, count, none = parts[0].components[0], len(parts), np.zeros(0, dtype=np.int64)
    rates = Table((_ROW,), np.stack([part.components[0].base_rates.values for part in parts]))
    still = Table((), np.zeros(0))
    row = Component(_ROW, tuple(range(count)), 0, np.zeros(count, int), none, none, none, still)
    start = Table((_ROW, first.name), np.stack([part.start[0].values for part in parts]))
    stacked = CompiledModel((replace(first, base_rates=rates), row), (), (start,))
    if first.is_two_state and not any(part.has_functions for part in parts):
        return _by_hazards(stacked, parts[0].breaks, times)
    schedule = JointSchedule(stacked)

    def solver(grid: TimeGrid) -> Array:
        values = evolve(schedule, start_vector(stacked), grid).values
        return values.reshape(len(values), count, first.size).swapaxes(0, 1)

    def naming_the_offender(job: Any, grid: TimeGrid) -> Any:
        try:
            return job(grid)
        except InputError:
            for part in parts:
                evolve(JointSchedule(part), start_vector(part), grid)
            raise

    def costs(grid: TimeGrid) -> list[Cost]:
        found = joint_costs(schedule, grid, "auto", read=identity)
        return [x._replace(states=min(x.states, first.size)) for x in found]

    checked = partial(naming_the_offender, costs, times)
    return solve(partial(naming_the_offender, solver), times, checked, stacked.size)


def _by_hazards(stacked: CompiledModel, breaks: Sequence[float], times: TimeGrid) -> Node[Array]:
    """The same for names that only default, at stepwise rates: they survive with exp(-hazard)."""
    (first, row), start = stacked.components, stacked.start[0].values
    edges = np.array(sorted({0.0, *breaks}))

    @cache
    def intensities() -> Array:
        """By name and period."""
        base, steps = first.base_rates.values[:, 0], edges.tolist()
        if base.dtype == object:
            base = np.array([[step_at(x, t) for t in steps] for x in base], dtype=float)
        found = np.broadcast_to(base.reshape(row.size, -1), (row.size, len(edges))).copy()
        if first.links:
            for t, own in zip(steps, found.T):
                now = replace(first, base_rates=Table((_ROW,), own[:, None]))
                now = CompiledModel((now,), (), ()).at(t).components[0]
                with np.errstate(over="ignore", invalid="ignore"):
                    own[:] = now.rates({_ROW: np.arange(row.size)}, 0)
        finite(float(found.max()))
        return found

    def solver(grid: TimeGrid) -> Array:
        bounds = np.maximum(np.append(edges, np.inf), grid.start)
        spent = np.diff(np.minimum(bounds[:, None], grid.values), axis=0)
        hazard, (alive, gone) = intensities() @ spent, start.T[:, :, None]
        return np.stack([alive * np.exp(-hazard), gone - alive * np.expm1(-hazard)], axis=2)

    cells = stacked.size * len(times.values)
    task = f"the hazards of {row.size} names"
    cost = Cost(task, "ask for fewer times", 2e-8 * cells, 32 * cells, first.size, "closed form")
    return solve(solver, times, [cost].copy, stacked.size)


def by_amount(amounts: Array, mass: Array) -> SumDistribution:
    """From the probabilities by time and state."""
    outcomes = np.array(sorted(set(amounts.tolist())))
    if outcomes.tolist() == amounts.tolist():
        return SumDistribution(outcomes, mass, np.zeros(len(mass)))
    values = np.einsum("ts,so->to", mass, 1.0 * (amounts[:, None] == outcomes))
    return SumDistribution(outcomes, values, np.zeros(len(mass)))
