"""Conditioning on static components: those that never leave the state in which they start.

By total probability, P(S = s) = sum over z of P(Z = z) P(S = s | Z = z). Given Z, the other
components may well be independent, as in a frailty or Bernoulli mixture model.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from markovcredit._lib.cost import Cost, require_affordable
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.independence.drivers import without_order_independent_shocks
from markovcredit.reduction.common_shocks import mix_shocks
from markovcredit.reduction.plan import Node, solve
from markovcredit.reduction.questions import Planner, Question, Sum, SumDistribution, is_small
from markovcredit.reduction.splitting import split
from markovcredit.reduction.sums.convolution import Convolution, empty_sum, mixture
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import absorbed_components, independent_groups
from markovcredit.statespace.fixed_states import condition_on, fix_states

# Each joint state of several static components is planned by itself.
_MAX_CASES = 256
# Planning so many names takes long enough that a hopeless job should be found out first.
_MANY_NAMES = 2000
# The least that it takes for each name and case.
_SECONDS_TO_CONDITION = 1e-5


class _Case(NamedTuple):
    probability: float
    positions: dict[Name, int]
    """Where some components stay."""


def hold(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Take out the components that are sure to stay in one known state."""
    held = {
        name: int(start.argmax())
        for name, start in absorbed_components(compiled).items()
        if np.count_nonzero(start) == 1
    }
    if not isinstance(question, Sum):
        # A sum can add what such a name adds. Any other question must still read it.
        held = {name: position for name, position in held.items() if name not in question.names}
    if not held:
        return None

    if isinstance(question, Sum):
        node = _mixture(compiled, question, plan, [_Case(1.0, held)])
    else:
        node = Node([plan(fix_states(compiled, held), question)], next)
    return replace(
        node,
        reduction=f"hold {len(held)} names that can no longer move",
        printed=f"hold {len(held)} names that are in absorbing states",
    )


def mix(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Solve for each state of a static component, if that unties the others."""
    if not isinstance(question, Sum):
        return None
    static = absorbed_components(compiled)
    if not static:
        return None
    if len(question.names) > _MANY_NAMES:
        _require_hope(question, static)
    name = _first_to_mix_over(compiled, static)
    if name is None:
        return None

    start = static[name]
    cases = [_Case(start[position], {name: int(position)}) for position in np.flatnonzero(start)]
    return replace(
        _mixture(compiled, question, plan, cases),
        reduction=f"solve for each state of {name!r}, which never moves",
        printed=f"solve for each state of {name!r}, which is static",
    )


def _require_hope(question: Sum, static: Mapping[Name, Array]) -> None:
    """Judge a large book before it is conditioned, which takes a while."""
    cases = min(int(np.count_nonzero(start)) for start in static.values())
    names = len(question.names)
    task = f"planning {names:,} names in each of {cases:,} cases"
    require_affordable([Cost(task, "use portfolio.risk", _SECONDS_TO_CONDITION * names * cases)])
    # Its outcomes are as many in every case.
    require_affordable([Convolution(question).cost()])


def _first_to_mix_over(compiled: CompiledModel, static: Mapping[Name, Array]) -> Name | None:
    if not _unties(compiled, static):
        return None
    for name in static:
        if len(static) == 1 or _unties(compiled, [name]):
            return name
    # Only together do they untie the others, so each is mixed over in turn.
    cases = math.prod(int(np.count_nonzero(start)) for start in static.values())
    return next(iter(static)) if cases <= _MAX_CASES else None


def _unties(compiled: CompiledModel, names: Iterable[Name]) -> bool:
    """Whether the others fall into independent groups, given these and the common shocks."""
    others = fix_states(compiled, dict.fromkeys(names, 0))
    without_shocks, _ = without_order_independent_shocks(others)
    return len(independent_groups(without_shocks)) > 1


def _mixture(
    compiled: CompiledModel, question: Sum, plan: Planner, cases: list[_Case]
) -> Node[SumDistribution]:
    amounts = question.names
    shifts = [
        sum(amounts[name][position] for name, position in case.positions.items() if name in amounts)
        for case in cases
    ]

    children: list[Node[SumDistribution]] = []
    for case, shift in zip(cases, shifts):
        part = condition_on(compiled, case.positions)
        cap = max(question.cap - shift, 1) if question.cap else None
        rest = replace(question.within(part), cap=cap, repeats=question.repeats * len(cases))
        children.append(_plan_case(part, rest, plan))

        is_first_of_several = len(children) == 1 < len(cases)
        if is_first_of_several and len(part.names) > _MANY_NAMES:
            # Planning every case of a large book takes long, so the first is judged for all.
            costs = children[0].all_costs()
            require_affordable(cost._replace(seconds=cost.seconds * len(cases)) for cost in costs)

    def combine(answers: Iterator[SumDistribution]) -> SumDistribution:
        return mixture(question, zip((case.probability for case in cases), shifts, answers))

    return Node(children, combine)


def _plan_case(part: CompiledModel, question: Sum, plan: Planner) -> Node[SumDistribution]:
    if not question.names:
        return solve(_zero, question.times, tuple, 1)
    # A model that is small enough to solve whole once is not so for each of many states.
    if question.repeats > 1 and is_small(part) and len(question.names) == len(part.names):
        apart = split(part, question, plan) or mix_shocks(part, question, plan)
        if apart:
            return apart
    return plan(part, question)


def _zero(times: TimeGrid) -> SumDistribution:
    return empty_sum(len(times.values))
