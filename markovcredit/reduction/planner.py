"""The law of a sum over components, such as the number of defaults, by the least work.

`plan_sum` takes a form apart as far as is exact. Every step adds and multiplies probabilities, so
small ones stay right.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache, partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from markovcredit._lib.limits import count_text, require_memory
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.reduction.finite_state_projection import likely_states
from markovcredit.reduction.lumping import lump
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.rehearsal import note
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.conditioning import condition_on, fix_states
from markovcredit.statespace.dependencies import (
    absorbed_components,
    fixed_components,
    independent_groups,
    is_small,
    prune,
)
from markovcredit.statespace.enumerated import (
    LOST,
    NEVER_STOP,
    EnumeratedChain,
    StoppingRule,
    count_starts,
)
from markovcredit.statespace.generator import SMALLER
from markovcredit.statespace.initial import fits_in_memory, require_fits
from markovcredit.statespace.observables import SumObservable, distinct_totals, summing

Amounts: TypeAlias = Mapping[Name, Array]

# A listed state costs about as much as this many on the grid.
_LISTED_COST = 16


class Law(NamedTuple):
    """The outcomes; their probabilities, a row for each time; and how much was left out of each."""

    outcomes: Array
    values: Array
    lost: Array


class SumPlan(NamedTuple):
    """About how many states' worth of work it is, and how to solve for given times and method."""

    cost: float
    solve: Callable[[TimeGrid, str], Law]


def plan_sum(
    compiled: CompiledModel, amounts: Amounts, cap: int | None = None, tolerance: float = 0
) -> SumPlan:
    """Plan for the sum of `amounts` by local state. Counts of `cap` or more may be merged."""
    compiled = prune(compiled, amounts)
    if is_small(compiled):
        return SumPlan(compiled.size, partial(_on_grid, compiled, amounts))
    compiled.require_numbers()
    if held := fixed_components(compiled):
        note(f"hold {len(held)} names that can no longer move")
        return _mixture(compiled, amounts, [(1.0, held)], cap, tolerance)
    if len(parts := independent_groups(compiled)) > 1:
        note(f"solve {len(parts)} independent groups apart")
        plans = [
            plan_sum(
                x, {n: amounts[n] for n in x.names if n in amounts}, cap, tolerance / len(parts)
            )
            for x in parts
        ]
        return SumPlan(sum(plan.cost for plan in plans), partial(_convolved, plans, cap))
    for name, law in absorbed_components(compiled).items():
        if len(independent_groups(fix_states(compiled, {name: 0}))) > 1:
            note(f"solve for each state of {name!r}, which never moves")
            cases = [(law[i], {name: int(i)}) for i in np.flatnonzero(law)]
            return _mixture(compiled, amounts, cases, cap, tolerance)
    compiled, amounts = lump(compiled, amounts)
    limit = NEVER_STOP if cap is None else StoppingRule(amounts, cap)
    cost = math.inf if cap is None else stopped_cost(compiled, limit)
    if tolerance and not is_small(compiled) and cost > 2**22:
        return SumPlan(0, partial(_truncated, compiled, amounts, limit, tolerance))
    if cost < compiled.size:
        enumerated = cache(partial(stopped, compiled, limit))
        return SumPlan(cost, lambda *asked: _on_listing(enumerated(), amounts, *asked))
    return SumPlan(compiled.size, partial(_on_grid, compiled, amounts))


def stopped_cost(compiled: CompiledModel, limit: StoppingRule) -> float:
    """What it costs to list the states short of a limit, in states of the grid."""
    if is_small(compiled) or count_starts(compiled) > 2**40:
        return math.inf
    return _LISTED_COST * max(limit.count_states(compiled), count_starts(compiled), 256)


def stopped(compiled: CompiledModel, limit: StoppingRule) -> EnumeratedChain:
    """The chain until it reaches a limit."""
    count = limit.count_states(compiled)
    task = f"listing the {count_text(int(count))} states with fewer than {limit.bound} events"
    require_memory(count * (400 * limit.bound + 3 * len(compiled.names)), task, SMALLER)
    note(f"stop at event {limit.bound}")
    return EnumeratedChain(compiled, limit).complete()


def _on_grid(compiled: CompiledModel, amounts: Amounts, times: TimeGrid, method: str) -> Law:
    require_fits(compiled)
    tally = SumObservable(compiled, amounts)
    return Law(tally.outcomes, times.solve(compiled, method, tally), 0 * times.values)


def _on_listing(enumerated: EnumeratedChain, amounts: Amounts, times: TimeGrid, method: str) -> Law:
    limited = enumerated.limit is not NEVER_STOP
    totals = (
        np.append(enumerated.totals, enumerated.limit.bound)
        if limited
        else enumerated.sums(amounts)
    )
    outcomes, cells = distinct_totals(totals if limited else np.append(totals, totals[0]))
    matrix = summing(np.append(cells, len(outcomes)))
    found = evolve(
        enumerated,
        enumerated.start_vector(),
        times.start,
        times.values,
        method,
        lambda v: (matrix @ v.T).T,
    ).readings
    return Law(outcomes, found[:, :LOST], found[:, LOST])


def _truncated(
    compiled: CompiledModel,
    amounts: Amounts,
    limit: StoppingRule,
    tolerance: float,
    times: TimeGrid,
    method: str,
) -> Law:
    note(f"keep only the states that carry all but {tolerance:.3g}; only solving tells how many")
    most = compiled.size // (4 * _LISTED_COST) if fits_in_memory(compiled) else math.inf
    enumerated = likely_states(EnumeratedChain(compiled, limit), times, tolerance, most)
    if enumerated is None:
        return _on_grid(compiled, amounts, times, method)
    return _on_listing(enumerated, amounts, times, method)


def _gathered(totals: Array, values: Array, lost: Array, cap: int | None) -> Law:
    outcomes, cells = distinct_totals(totals if cap is None else np.minimum(totals, cap))
    return Law(outcomes, (summing(cells) @ values.T).T, lost)


def _convolved(plans: list[SumPlan], cap: int | None, times: TimeGrid, method: str) -> Law:
    def add(a: Law, b: Law) -> Law:
        cells = len(a.outcomes) * len(b.outcomes)
        task = f"a sum with {cells:,} outcomes"
        require_memory(cells * (512 + 24 * len(a.values)), task, "round the losses, or simulate")
        values = (a.values[:, :, None] * b.values[:, None]).reshape(len(a.values), -1)
        return _gathered(np.add.outer(a.outcomes, b.outcomes).ravel(), values, a.lost + b.lost, cap)

    # The largest first, so that a refusal comes at once.
    ordered = sorted(plans, key=lambda plan: -plan.cost)
    return reduce(add, (plan.solve(times, method) for plan in ordered))


def _mixture(
    compiled: CompiledModel,
    amounts: Amounts,
    cases: list[tuple[float, dict[Name, int]]],
    cap: int | None,
    tolerance: float,
) -> SumPlan:
    """Over cases, each a probability and the positions at which some components stay."""
    rest = {name: values for name, values in amounts.items() if name not in cases[0][1]}
    shifts = [sum(amounts[x][i] for x, i in held.items() if x in amounts) for _, held in cases]
    plans = [
        plan_sum(condition_on(compiled, held), rest, cap and max(cap - shift, 1), tolerance)
        if rest
        else SumPlan(1, _nothing)
        for (_, held), shift in zip(cases, shifts)
    ]

    def solve(times: TimeGrid, method: str) -> Law:
        laws = [(mass, plan.solve(times, method)) for (mass, _), plan in zip(cases, plans)]
        return _gathered(
            np.concatenate([law.outcomes + shift for (_, law), shift in zip(laws, shifts)]),
            np.hstack([mass * law.values for mass, law in laws]),
            np.sum([mass * law.lost for mass, law in laws], axis=0),
            cap,
        )

    return SumPlan(sum(plan.cost for plan in plans), solve)


def _nothing(times: TimeGrid, _: str) -> Law:
    return Law(np.zeros(1, dtype=int), np.ones((len(times.values), 1)), 0 * times.values)
