"""Conditioning on components that never leave the state in which they start.

By total probability, P(S = s) = sum over z of P(Z = z) P(S = s | Z = z). Given Z, the other
components may well be independent, as in a frailty or Bernoulli mixture model.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from markovcredit._lib.cost import require_affordable
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Name
from markovcredit.reduction.common_shocks import mix_shocks, without_timeless_shocks
from markovcredit.reduction.plan import Node, solve
from markovcredit.reduction.questions import SOLVED_WHOLE, Planner, Question, Sum, SumDistribution
from markovcredit.reduction.splitting import split
from markovcredit.reduction.sums.convolution import Convolution, mixture, nothing
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import absorbed_components, independent_groups
from markovcredit.statespace.fixed_states import condition_on, fix_states

_MAX_CASES, _MANY_NAMES = 256, 2000


def hold(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Take out the components that are sure to stay in one known state."""
    held = {
        name: int(start.argmax())
        for name, start in absorbed_components(compiled).items()
        if np.count_nonzero(start) == 1
        and (isinstance(question, Sum) or name not in question.names)
    }
    if not held:
        return None
    reduction = f"hold {len(held)} names that can no longer move"
    if isinstance(question, Sum):
        return _mixture(compiled, question, plan, [(1.0, held)], reduction)
    return Node([plan(fix_states(compiled, held), question)], next, reduction)


def mix(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Solve for each state of a component that never moves, if that unties the others."""
    if not isinstance(question, Sum) or not (still := absorbed_components(compiled)):
        return None
    if len(question.names) > _MANY_NAMES:
        # It takes a while to condition a large book, and its outcomes are as many in every case.
        require_affordable([Convolution(question).cost()])
    if not _unties(compiled, still):
        return None
    alone = (x for x in still if len(still) == 1 or _unties(compiled, [x]))
    if (name := next(alone, None)) is None:
        # Only together do they untie the others, so each is mixed over in turn.
        if math.prod(int(np.count_nonzero(x)) for x in still.values()) > _MAX_CASES:
            return None
        name = next(iter(still))
    cases = [(still[name][i], {name: int(i)}) for i in np.flatnonzero(still[name])]
    reduction = f"solve for each state of {name!r}, which never moves"
    return _mixture(compiled, question, plan, cases, reduction)


def _unties(compiled: CompiledModel, names: Iterable[Name]) -> bool:
    """Whether the others fall into independent groups, given these and the common shocks."""
    calm, _ = without_timeless_shocks(fix_states(compiled, dict.fromkeys(names, 0)))
    return len(independent_groups(calm)) > 1


def _mixture(
    compiled: CompiledModel,
    question: Sum,
    plan: Planner,
    cases: list[tuple[float, dict[Name, int]]],
    reduction: str,
) -> Node[SumDistribution]:
    """Over cases, each a probability and the positions at which some components stay."""
    amounts, children = question.names, []
    shifts = [sum(amounts[x][i] for x, i in held.items() if x in amounts) for _, held in cases]
    for (_, held), shift in zip(cases, shifts):
        part = condition_on(compiled, held)
        rest = question.within(part, cap=question.cap and max(question.cap - shift, 1))
        rest = replace(rest, repeats=question.repeats * len(cases))
        if not rest.names:
            children.append(solve(_zero, rest.times, tuple, 1))
        else:
            children.append(_apart(part, rest, plan) or plan(part, rest))
        if len(children) == 1 < len(cases) and len(part.names) > _MANY_NAMES:
            # Planning every case of a large book takes long, so the first is judged for all.
            costs = (cost for node in children[0].walk() for cost in node.costs())
            require_affordable(x._replace(seconds=x.seconds * len(cases)) for x in costs)

    def combine(answers: Iterator[SumDistribution]) -> SumDistribution:
        return mixture(question, zip((mass for mass, _ in cases), shifts, answers))

    return Node(children, combine, reduction)


def _apart(part: CompiledModel, question: Sum, plan: Planner) -> Node[Any] | None:
    """A model that is small enough to solve whole once is not so for each of many states."""
    if question.repeats == 1 or part.size > SOLVED_WHOLE or len(question.names) < len(part.names):
        return None
    return split(part, question, plan) or mix_shocks(part, question, plan)


def _zero(times: TimeGrid) -> SumDistribution:
    return nothing(len(times.values))
