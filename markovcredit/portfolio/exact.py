"""A portfolio's risk from the exact distribution of its loss L, the sum of the names' losses L_i.

With v the value at risk at the level a, name i contributes

    (E[L_i; L > v] + b E[L_i; L = v]) / (1 - a),    b = (1 - a - P(L > v)) / P(L = v),

to the expected shortfall: its Euler allocation, in which b splits the atom at v. For that,
E[L_i; L = x] is found within the name's own group, and convolved with the loss of the other groups.
Halving the list of n groups gives every such rest in n log n convolutions, with no division.

Reference: Tasche (2002), Expected shortfall and beyond, Journal of Banking and Finance 26.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from markovcredit._lib.cost import require_affordable
from markovcredit._lib.sampling import Estimate
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.analysis.losses import LossDistribution, exceedance
from markovcredit.errors import MethodError, TooLargeError
from markovcredit.portfolio.engine import Engine, Job
from markovcredit.reduction.lumping import interchangeable
from markovcredit.reduction.plan import Node, known
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Sum, SumDistribution
from markovcredit.reduction.sums.convolution import Convolution, mixture, nothing
from markovcredit.reduction.sums.lattice import lattice_step
from markovcredit.reduction.terms import plan_terms
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import independent_groups, submodel
from markovcredit.statespace.observables import resolution, round_totals

# A name's losses are told apart in one sum if they are few. If they are many, that sum is so large
# that it would merge totals which differ.
_FEW_LOSSES, _MANY_LOSSES = 32, 1024
# The room between the totals of two marks, as a share of their span: far more than rounding.
_MARGIN = 1e-3
_CURE = "use method='conditional' or 'simulation', or leave the method out"


def plan_exact(job: Job) -> Node[Engine]:
    """The plan for the exact distribution."""
    if job.losses.beta:
        raise MethodError(
            "with lgd_sd the loss has no exact distribution; use method='conditional' or "
            "'simulation', or drop that column"
        )
    question = Sum(job.losses.by_state, TimeGrid.read(job.t, 0.0), "auto")
    try:
        node = plan(job.compiled, question).with_hint(_CURE)
    except TooLargeError as error:
        # The planner's own cure is to call `risk`, or an option that it does not have.
        raise TooLargeError(f"{str(error).partition('; ')[0]}; {_CURE}") from None
    return node.then(partial(_Exact, job.compiled, question))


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

    def shortage(self, level: float) -> None:
        return None

    def tail(self) -> tuple[Array, Array]:
        return self._losses.index.to_numpy(), exceedance(self._losses.to_numpy())

    def contributions(self, level: float) -> tuple[Array, Array]:
        question, amounts = self._question, self._question.names
        first = {x: names[0] for x, names in interchangeable(self._compiled, amounts).items()}
        solved = {x for x, own in amounts.items() if first[x] == x and np.ptp(own)}
        groups = independent_groups(submodel(self._compiled, amounts))
        wanted = [[x for x in group.names if x in solved] for group in groups]
        plans = {
            name: _plan_weighted(group, question.within(group), name)
            for group, names in zip(groups, wanted)
            for name in names
            if len(group.names) > 1
        }
        needs_terms = len(groups) > 1 or len(groups[0].names) == 1
        own = plan_terms(groups, question, plan) if needs_terms else known([])
        terms, *found = Node([own, *plans.values()], list).answer()
        weighted, convolution = dict(zip(plans, found)), Convolution(question)
        tail_weights = cache(partial(self._tail_weights, level))
        shares: dict[Name, float] = {}

        def allocate(places: range, rest: SumDistribution) -> None:
            """To some groups, given the loss of all the others."""
            if len(places) > 1:
                halves = places[: len(places) // 2], places[len(places) // 2 :]
                for half, other in (halves, halves[::-1]):
                    if any(wanted[i] for i in half):
                        allocate(half, convolution([rest, *(terms[i] for i in other)]))
                return
            for name in wanted[places[0]]:
                term = weighted.get(name) or _weighted_alone(terms[places[0]], amounts[name])
                total = convolution([rest, term])
                marks = len(np.unique(amounts[name])) if name in weighted else 1
                middles, weights = tail_weights(min(marks, _MANY_LOSSES))
                cells = np.searchsorted(middles, total.outcomes)
                shares[name] = float((total.values[0] * weights[cells]).sum())

        allocate(range(len(groups)), nothing(1))
        values = [x.min() + np.ptp(x) * shares.get(first[name], 0.0) for name, x in amounts.items()]
        return np.array(values, dtype=float), np.zeros(len(amounts))

    def _tail_weights(self, level: float, marks: int) -> tuple[Array, Array]:
        """The points between the losses, and the weight of each loss in the expected shortfall.

        A sum with `marks` is larger, and so merges more. Losses that it may have merged count as
        one here: otherwise the mass of them all would get the weight of the first.
        """
        amounts = self._question.names.values()
        longest_step = (3 + _MARGIN) * sum(np.ptp(x) for x in amounts)
        largest = sum(np.abs(x).max() for x in amounts) + (marks - 1) * longest_step
        losses = self._losses.index.to_numpy()
        is_gap = np.diff(losses) > 2 * resolution(largest)
        middles = ((losses[1:] + losses[:-1]) / 2)[is_gap]
        mass = np.bincount(np.searchsorted(middles, losses), self._losses.to_numpy())

        at = int(np.searchsorted(middles, self._losses.value_at_risk(level)))
        weights = 1.0 * (np.arange(len(mass)) > at)
        weights[at] = (1 - level - exceedance(mass)[at]) / mass[at] if mass[at] else 0.0
        return middles, weights / (1 - level)


def _scaled(losses: Array, own: Array) -> Array:
    """Losses as shares of the way from a name's least to its greatest, so that none is negative."""
    return np.asarray(np.maximum(losses - own.min(), 0) / np.ptp(own))


def _weighted_alone(term: SumDistribution, own: Array) -> SumDistribution:
    return term._replace(values=term.values * _scaled(term.outcomes, own))


def _plan_weighted(group: CompiledModel, question: Sum, name: Name) -> Node[SumDistribution]:
    """The distribution of a group's loss, with each path weighted by one name's scaled loss."""
    own = question.names[name]
    at_once = partial(_plan_marked, group, question, name, _scaled(own, own))
    marks = len(np.unique(own))
    if marks <= _FEW_LOSSES:
        return at_once()

    def by_digit() -> Node[SumDistribution]:
        # A pool has so many losses that a sum for each of their binary digits may be quicker.
        step = lattice_step(replace(question, names={name: own})) or np.ptp(own) / 2**44
        units = np.rint((own - own.min()) / step).astype(np.int64)
        digits = (units & 1 << k for k in range(int(units.max()).bit_length()))
        plans = [_plan_marked(group, question, name, x / units.max()) for x in digits]
        return Node(plans, lambda found: mixture(question, ((1.0, 0, x) for x in found)))

    if marks <= _MANY_LOSSES and _seconds(at_once) <= _seconds(by_digit):
        return at_once()
    return by_digit()


def _seconds(make_plan: Callable[[], Node[Any]]) -> float:
    try:
        require_affordable(costs := [x for node in make_plan().walk() for x in node.costs()])
    except TooLargeError:
        return math.inf
    return sum(cost.seconds for cost in costs)


def _plan_marked(
    group: CompiledModel, question: Sum, name: Name, weights: Array
) -> Node[SumDistribution]:
    """One more sum, in which a large step for each of the name's `weights` tells them apart."""
    amounts = question.names
    distinct, which = np.unique(weights, return_inverse=True)
    # A whole multiple of its own loss keeps the sum on whatever lattice it was on.
    span, own = sum(np.ptp(x) for x in amounts.values()), np.ptp(amounts[name])
    step, lowest = own * (2 + (1 + _MARGIN) * span // own), sum(x.min() for x in amounts.values())

    def unmarked(found: SumDistribution) -> SumDistribution:
        index = ((found.outcomes - lowest + (step - span) / 2) // step).astype(int)
        totals = found.outcomes - index * step
        return question.gathered(totals, found.values * distinct[index], found.lost)

    marked = replace(question, names={**amounts, name: amounts[name] + step * which})
    return plan(group, marked).then(unmarked)
