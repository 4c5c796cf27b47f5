"""Conditioning on components that never leave the state in which they start.

By total probability, P(S = s) = sum over z of P(Z = z) P(S = s | Z = z). Given Z, the other
components may well be independent, as in a frailty or Bernoulli mixture model.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Name
from markovcredit.reduction.plan import Node, solve
from markovcredit.reduction.questions import Planner, Question, Sum, SumDistribution
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.conditioning import condition_on, fix_states
from markovcredit.statespace.dependencies import absorbed_components, independent_groups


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
    if isinstance(question, Sum):
        for name, start in absorbed_components(compiled).items():
            if len(independent_groups(fix_states(compiled, {name: 0}))) > 1:
                cases = [(start[i], {name: int(i)}) for i in np.flatnonzero(start)]
                reduction = f"solve for each state of {name!r}, which never moves"
                return _mixture(compiled, question, plan, cases, reduction)
    return None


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
        children.append(plan(part, rest) if rest.names else solve(_zero, rest.times, tuple, 1))

    def combine(answers: Iterator[SumDistribution]) -> SumDistribution:
        weighted = [(mass, shift, x) for (mass, _), shift, x in zip(cases, shifts, answers)]
        return question.gathered(
            np.concatenate([x.outcomes + shift for _, shift, x in weighted]),
            np.hstack([mass * x.values for mass, _, x in weighted]),
            np.sum([mass * x.lost for mass, _, x in weighted], axis=0),
        )

    return Node(children, combine, reduction)


def _zero(times: TimeGrid) -> SumDistribution:
    return SumDistribution(np.zeros(1, int), np.ones((len(times.values), 1)), 0 * times.values)
