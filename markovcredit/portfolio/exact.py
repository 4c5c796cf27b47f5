"""A portfolio's risk from the exact distribution of its loss L, the sum of the names' losses L_i.

With v the value at risk at the level a, name i contributes

    (E[L_i; L > v] + b E[L_i; L = v]) / (1 - a),    b = (1 - a - P(L > v)) / P(L = v),

to the expected shortfall: its Euler allocation, in which b splits the atom at v.

Reference: Tasche (2002), Expected shortfall and beyond, Journal of Banking and Finance 26.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.analysis.losses import LossDistribution, exceedance
from markovcredit.errors import MethodError
from markovcredit.portfolio.engine import Engine, Job
from markovcredit.reduction.lumping import array_key, exchangeable_classes
from markovcredit.reduction.plan import Node
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Sum, SumDistribution
from markovcredit.simulation.results import Estimate
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.observables import round_totals


def plan_exact(job: Job) -> Node[Engine]:
    """The plan for the exact distribution."""
    if job.losses.beta:
        raise MethodError(
            "with lgd_sd the loss has no exact distribution; use method='conditional' or "
            "'simulation', or drop that column"
        )
    question = Sum(job.losses.by_state, TimeGrid.read(job.t, 0.0), "auto")
    return plan(job.compiled, question).then(partial(_Exact, job.compiled, question))


class _Exact:
    def __init__(self, compiled: CompiledModel, question: Sum, found: SumDistribution) -> None:
        self._compiled, self._question = compiled, question
        self._losses = LossDistribution(found.values[0], round_totals(found.outcomes), dtype=float)

    def expected_loss(self) -> Estimate:
        return Estimate(float(self._losses.index.to_numpy() @ self._losses.to_numpy()), 0.0)

    def value_at_risk(self, level: float) -> Estimate:
        return Estimate(self._losses.value_at_risk(level), 0.0)

    def expected_shortfall(self, level: float) -> Estimate:
        return Estimate(self._losses.expected_shortfall(level), 0.0)

    def tail(self) -> tuple[Array, Array]:
        return self._losses.index.to_numpy(), exceedance(self._losses.to_numpy())

    def contributions(self, level: float) -> tuple[Array, Array]:
        compiled, amounts = self._compiled, self._question.names
        starts = {x.sources[0]: array_key(x.values) for x in compiled.start}
        marks = {name: (array_key(x), starts.get(name)) for name, x in amounts.items()}
        first = {x: names[0] for names in exchangeable_classes(compiled, marks) for x in names}
        solved = list(dict.fromkeys(first.get(name, name) for name in amounts))
        plans = Node([self._plan_contribution(name, level) for name in solved], list)
        found = dict(zip(solved, plans.answer()))
        return np.array([found[first.get(name, name)] for name in amounts]), np.zeros(len(amounts))

    def _plan_contribution(self, name: Name, level: float) -> Node[float]:
        """One more sum, in which a large step for each of its own losses tells them apart."""
        losses, beyond = self.tail()
        at = int(np.searchsorted(losses, self._losses.value_at_risk(level)))
        mass = self._losses.to_numpy()[at]
        weights = 1.0 * (np.arange(len(losses)) > at)
        weights[at] = (1 - level - beyond[at]) / mass if mass else 0.0
        amounts = self._question.names
        own, which = np.unique(amounts[name], return_inverse=True)
        # A whole multiple of its own loss keeps the sum on whatever lattice it was on.
        span = sum(np.ptp(x) for x in amounts.values())
        step = np.ptp(own) * (2 + span // np.ptp(own)) if len(own) > 1 else 1.0 + 2 * span
        lowest = sum(x.min() for x in amounts.values())

        def share(found: SumDistribution) -> float:
            index = ((found.outcomes - lowest + (step - span) / 2) // step).astype(int)
            cells = np.searchsorted((losses[1:] + losses[:-1]) / 2, found.outcomes - index * step)
            return float(found.values[0] @ (own[index] * weights[cells])) / (1 - level)

        marked = replace(self._question, names={**amounts, name: amounts[name] + step * which})
        return plan(self._compiled, marked).then(share)
