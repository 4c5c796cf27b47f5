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

from markovcredit.laws.readings import Tally, distinct_totals, summing
from markovcredit.laws.times import Times
from markovcredit.laws.truncation import likely_states
from markovcredit.model.alike import count_alike
from markovcredit.model.form import Form
from markovcredit.model.generator import SMALLER
from markovcredit.model.listing import LOST, NO_LIMIT, Limit, Listing, count_starts
from markovcredit.model.parts import Name
from markovcredit.model.reduction import independent_parts, is_small, needed_part, resting, settled
from markovcredit.model.start import has_room, require_room
from markovcredit.model.surgery import given, holding
from markovcredit.solvers.budget import count_text, require_memory
from markovcredit.solvers.evolution import evolve
from markovcredit.solvers.rehearsal import note
from markovcredit.solvers.system import Array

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
    solve: Callable[[Times, str], Law]


def plan_sum(form: Form, amounts: Amounts, cap: int | None = None, tolerance: float = 0) -> SumPlan:
    """Plan for the sum of `amounts` by local state. Counts of `cap` or more may be merged."""
    form = needed_part(form, amounts)
    if is_small(form):
        return SumPlan(form.size, partial(_on_grid, form, amounts))
    form.require_numbers()
    if held := settled(form):
        note(f"hold {len(held)} names that can no longer move")
        return _mixture(form, amounts, [(1.0, held)], cap, tolerance)
    if len(parts := independent_parts(form)) > 1:
        note(f"solve {len(parts)} independent groups apart")
        plans = [
            plan_sum(
                x, {n: amounts[n] for n in x.names if n in amounts}, cap, tolerance / len(parts)
            )
            for x in parts
        ]
        return SumPlan(sum(plan.cost for plan in plans), partial(_convolved, plans, cap))
    for name, law in resting(form).items():
        if len(independent_parts(holding(form, {name: 0}))) > 1:
            note(f"solve for each state of {name!r}, which never moves")
            cases = [(law[i], {name: int(i)}) for i in np.flatnonzero(law)]
            return _mixture(form, amounts, cases, cap, tolerance)
    form, amounts = count_alike(form, amounts)
    limit = NO_LIMIT if cap is None else Limit(amounts, cap)
    cost = math.inf if cap is None else stopped_cost(form, limit)
    if tolerance and not is_small(form) and cost > 2**22:
        return SumPlan(0, partial(_truncated, form, amounts, limit, tolerance))
    if cost < form.size:
        listing = cache(partial(stopped, form, limit))
        return SumPlan(cost, lambda *asked: _on_listing(listing(), amounts, *asked))
    return SumPlan(form.size, partial(_on_grid, form, amounts))


def stopped_cost(form: Form, limit: Limit) -> float:
    """What it costs to list the states short of a limit, in states of the grid."""
    if is_small(form) or count_starts(form) > 2**40:
        return math.inf
    return _LISTED_COST * max(limit.count_states(form), count_starts(form), 256)


def stopped(form: Form, limit: Limit) -> Listing:
    """The chain until it reaches a limit."""
    count = limit.count_states(form)
    job = f"listing the {count_text(int(count))} states with fewer than {limit.bound} events"
    require_memory(count * (400 * limit.bound + 3 * len(form.names)), job, SMALLER)
    note(f"stop at event {limit.bound}")
    return Listing(form, limit).complete()


def _on_grid(form: Form, amounts: Amounts, times: Times, method: str) -> Law:
    require_room(form)
    tally = Tally(form, amounts)
    return Law(tally.outcomes, times.solve(form, method, tally), 0 * times.values)


def _on_listing(listing: Listing, amounts: Amounts, times: Times, method: str) -> Law:
    limited = listing.limit is not NO_LIMIT
    totals = np.append(listing.totals, listing.limit.bound) if limited else listing.sums(amounts)
    outcomes, cells = distinct_totals(totals if limited else np.append(totals, totals[0]))
    matrix = summing(np.append(cells, len(outcomes)))
    found = evolve(
        listing,
        listing.start_vector(),
        times.start,
        times.values,
        method,
        lambda v: (matrix @ v.T).T,
    ).readings
    return Law(outcomes, found[:, :LOST], found[:, LOST])


def _truncated(
    form: Form, amounts: Amounts, limit: Limit, tolerance: float, times: Times, method: str
) -> Law:
    note(f"keep only the states that carry all but {tolerance:.3g}; only solving tells how many")
    most = form.size // (4 * _LISTED_COST) if has_room(form) else math.inf
    listing = likely_states(Listing(form, limit), times, tolerance, most)
    if listing is None:
        return _on_grid(form, amounts, times, method)
    return _on_listing(listing, amounts, times, method)


def _gathered(totals: Array, values: Array, lost: Array, cap: int | None) -> Law:
    outcomes, cells = distinct_totals(totals if cap is None else np.minimum(totals, cap))
    return Law(outcomes, (summing(cells) @ values.T).T, lost)


def _convolved(plans: list[SumPlan], cap: int | None, times: Times, method: str) -> Law:
    def add(a: Law, b: Law) -> Law:
        cells = len(a.outcomes) * len(b.outcomes)
        job = f"a sum with {cells:,} outcomes"
        require_memory(cells * (512 + 24 * len(a.values)), job, "round the losses, or simulate")
        values = (a.values[:, :, None] * b.values[:, None]).reshape(len(a.values), -1)
        return _gathered(np.add.outer(a.outcomes, b.outcomes).ravel(), values, a.lost + b.lost, cap)

    # The largest first, so that a refusal comes at once.
    ordered = sorted(plans, key=lambda plan: -plan.cost)
    return reduce(add, (plan.solve(times, method) for plan in ordered))


def _mixture(
    form: Form,
    amounts: Amounts,
    cases: list[tuple[float, dict[Name, int]]],
    cap: int | None,
    tolerance: float,
) -> SumPlan:
    """Over cases, each a probability and the positions at which some components stay."""
    rest = {name: values for name, values in amounts.items() if name not in cases[0][1]}
    shifts = [sum(amounts[x][i] for x, i in held.items() if x in amounts) for _, held in cases]
    plans = [
        plan_sum(given(form, held), rest, cap and max(cap - shift, 1), tolerance)
        if rest
        else SumPlan(1, _nothing)
        for (_, held), shift in zip(cases, shifts)
    ]

    def solve(times: Times, method: str) -> Law:
        laws = [(mass, plan.solve(times, method)) for (mass, _), plan in zip(cases, plans)]
        return _gathered(
            np.concatenate([law.outcomes + shift for (_, law), shift in zip(laws, shifts)]),
            np.hstack([mass * law.values for mass, law in laws]),
            np.sum([mass * law.lost for mass, law in laws], axis=0),
            cap,
        )

    return SumPlan(sum(plan.cost for plan in plans), solve)


def _nothing(times: Times, _: str) -> Law:
    return Law(np.zeros(1, dtype=int), np.ones((len(times.values), 1)), 0 * times.values)
