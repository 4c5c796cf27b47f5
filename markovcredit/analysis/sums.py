"""What the questions about a sum share: their options, their plan, and the error of the answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, TypedDict

import numpy as np

from markovcredit._lib.sampling import Sampling, Seed
from markovcredit._lib.time_grid import TimeGrid, probability
from markovcredit._lib.typing import Array, Method, Name
from markovcredit._lib.validation import as_number
from markovcredit.analysis.bounds import Answer, with_bound, with_standard_error
from markovcredit.errors import InputError
from markovcredit.reduction.conditioning import plan_or_offer, read_method
from markovcredit.reduction.given_paths import Replicates
from markovcredit.reduction.plan import Node
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Sum, SumDistribution
from markovcredit.statespace.compiled_model import CompiledModel

MethodOrConditional = Literal[Method, "conditional"]


class SampledOptions(TypedDict, total=False):
    """The keywords that go with ``method="conditional"``, for an overload."""

    start: float
    paths: int | None
    seed: Seed


class SumOptions(SampledOptions, total=False):
    """All the keywords of a question about a sum, for an overload."""

    method: MethodOrConditional
    tolerance: float | None


@dataclass(frozen=True)
class SumMethod:
    """How a sum is to be found."""

    solver: str
    tolerance: float
    sampling: Sampling | None

    @classmethod
    def read(cls, method: str, tolerance: float | None, paths: int | None, seed: Seed) -> SumMethod:
        """A user's options, checked."""
        solver, sampling = read_method(method, paths, seed)
        if tolerance is None:
            return cls(solver, 0.0, sampling)
        allowed = as_number(tolerance, "the tolerance")
        if not 0 < allowed < 1:
            raise InputError(
                f"the tolerance is {allowed:g}", cure="give a small probability, such as 1e-6"
            )
        if sampling:
            raise InputError(
                "tolerance= leaves out unlikely states, and method='conditional' lists no states",
                cure="leave tolerance= out",
            )
        return cls(solver, allowed, None)


def plan_sum[A: Answer](
    compiled: CompiledModel,
    amounts: Mapping[Name, Array],
    times: TimeGrid,
    how: SumMethod,
    *,
    read: Callable[[SumDistribution], Array],
    label: Callable[[Array, Array], A],
    cap: int | None = None,
) -> Node[A]:
    """The plan for some probabilities of a sum of `amounts` by state.

    `read` makes those of the sum's distribution, linearly. `label` is given them and the sum's
    outcomes.
    """

    def exact_answer(found: SumDistribution) -> A:
        answer = label(probability(read(found)), found.outcomes)
        return with_bound(answer, float(found.lost.max())) if how.tolerance else answer

    def sampled_answer(found: Replicates[SumDistribution]) -> A:
        replicates = np.array([read(each) for each in found.answers])
        answer = label(probability(replicates.mean(axis=0)), found.answers[0].outcomes)
        return with_standard_error(answer, found.standard_error(replicates), replicates)

    def make_plan(sampling: Sampling | None) -> Node[A]:
        if sampling:
            question = Sum(amounts, times, "auto", cap=cap, sampling=sampling)
            return plan(compiled, question).then(sampled_answer)
        question = Sum(amounts, times, how.solver, cap=cap, tolerance=how.tolerance)
        return plan(compiled, question).then(exact_answer)

    return plan_or_offer(make_plan, how.sampling)
