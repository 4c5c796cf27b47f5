"""A portfolio's risk from the exact distribution of its loss."""

from functools import partial

import numpy as np

from markovcredit._lib.sampling import Estimate
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.analysis.losses import LossDistribution, exceedance
from markovcredit.errors import MethodError, keyword
from markovcredit.portfolio.engine import Engine, Job
from markovcredit.portfolio.exact_contributions import contributions
from markovcredit.reduction.plan import Node, plan_with_cure
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Sum, SumDistribution
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.observables import round_totals


def plan_exact(job: Job) -> Node[Engine]:
    """The plan for the exact distribution."""
    other_methods = f"use {keyword('method', 'conditional')} or {keyword('method', 'simulation')}"
    if job.losses.beta:
        raise MethodError(
            "with lgd_sd the loss has no exact distribution",
            cure=f"{other_methods}, or drop that column",
        )
    question = Sum(job.losses.by_state, TimeGrid.read(job.t, 0.0), "auto")
    # The planner's own cure is to call `risk`, or an option that `risk` does not have.
    cure = f"{other_methods}, or leave the method out"
    node = plan_with_cure(cure, partial(plan, job.compiled, question))
    return node.then(partial(_Exact, job.compiled, question))


class _Exact:
    def __init__(self, compiled: CompiledModel, question: Sum, found: SumDistribution) -> None:
        self._compiled = compiled
        self._question = question
        self._losses = LossDistribution(found.values[0], round_totals(found.outcomes), dtype=float)

    def expected_loss(self) -> Estimate:
        return Estimate(float(self._losses.index.to_numpy() @ self._losses.to_numpy()), 0.0)

    def value_at_risk(self, level: float) -> Estimate:
        return Estimate(self._losses.value_at_risk(level), 0.0)

    def expected_shortfall(self, level: float) -> Estimate:
        return Estimate(self._losses.expected_shortfall(level), 0.0)

    def contributions(self, level: float) -> tuple[Array, Array]:
        values = contributions(self._compiled, self._question, self._losses, level)
        return values, np.zeros(len(values))

    def shortage(self, level: float) -> None:
        return None

    def tail(self) -> tuple[Array, Array]:
        return self._losses.index.to_numpy(), exceedance(self._losses.to_numpy())
