"""Valuing contracts on the distribution of a model.

Every leg is an integral over time of E[D(t) x(X_t)], for the discount D and some amounts x: see
`leg_integrals`. This module asks the planner for those expectations. Contracts that need the same
solve share it.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

import numpy as np

from markovcredit._lib.time_grid import FIRST_INSTANT, TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.pricing.cashflows import ByTotal, Contract, Flow, Transfer
from markovcredit.pricing.engines.baskets import plan_baskets
from markovcredit.pricing.engines.joint_means import JointMeans
from markovcredit.pricing.engines.leg_integrals import (
    discounted,
    distinct_amounts,
    likely_times,
    present_values,
    read_amount,
    summed,
)
from markovcredit.pricing.engines.submodels import needed_names, pricing_model
from markovcredit.pricing.engines.tabulated_sums import by_sum, tabulate_sum
from markovcredit.pricing.results import Legs
from markovcredit.reduction.batching import shared_pass
from markovcredit.reduction.plan import Node, solve
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Planner, Question, Sum, SumDistribution
from markovcredit.reduction.stopping import solve_until
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.protocols import Observable, TimeDependentObservable
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.enumerated import STOPPED, EnumeratedChain, StoppingRule
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.killing import KILLING, with_killing
from markovcredit.statespace.observables import round_totals

# A sum that takes a smaller share of its lattice's points is added up outcome by outcome.
_SPARSE = 1 / 16


def plan_legs(
    contracts: Sequence[Contract], model: CompiledModel, discount: Discount, method: str
) -> Node[list[Legs]]:
    """The plan for the legs of each contract."""
    passes = _passes(contracts, model, discount)
    children = []
    for (own_model, _), places in passes.items():
        shared = [contracts[place] for place in places]
        question = _FlowValues(
            names=needed_names(own_model, shared, discount),
            times=likely_times([flow for contract in shared for flow in contract.flows()]),
            method=method,
            contracts=shared,
            discount=discount,
            whole=own_model,
        )
        children.append(plan(own_model, question))

    def combine(answers: Iterator[list[float]]) -> list[Legs]:
        values = chain.from_iterable(answers)
        places = chain.from_iterable(passes.values())
        legs = {place: summed(contracts[place], values) for place in places}
        return [legs[place] for place in range(len(contracts))]

    return Node(children, combine)


def _passes(
    contracts: Sequence[Contract], model: CompiledModel, discount: Discount
) -> dict[tuple[CompiledModel, Hashable], list[int]]:
    """The places of the contracts that share each solve, under a key that begins with its model."""
    passes = defaultdict(list)
    for place, contract in enumerate(contracts):
        own_model = pricing_model(model, contract, discount)
        names = needed_names(model, [contract], discount)
        kind = bool(contract.stopping), frozenset(type(flow.amount) for flow in contract.flows())
        passes[own_model, shared_pass(own_model, names, kind)].append(place)
    return passes


@dataclass(frozen=True, eq=False)
class _FlowValues(Question):
    """The present value of each flow of each contract."""

    contracts: Sequence[Contract]
    discount: Discount
    whole: CompiledModel
    """The model before any reduction."""

    @cached_property
    def _flows(self) -> list[Flow]:
        return [flow for contract in self.contracts for flow in contract.flows()]

    def solve(self, compiled: CompiledModel) -> Node[list[float]]:
        amounts = distinct_amounts(self._flows)
        means = JointMeans(self.whole, compiled, amounts, self.discount, self.method)

        def solver(_: TimeGrid) -> list[float]:
            return present_values(self._flows, amounts, means.expect, means.schedule, self.discount)

        return solve(solver, self.times, partial(means.costs, self.times), compiled.size)

    def restatements(self, compiled: CompiledModel, plan: Planner) -> Iterator[Node[list[float]]]:
        """As sums; as baskets on static drivers; or on the chain stopped where each one ends."""
        amounts = distinct_amounts(self._flows)
        rules = [contract.stopping for contract in self.contracts if contract.stopping]
        all_end = len(rules) == len(self.contracts)

        if not self.discount.killing and all(isinstance(amount, ByTotal) for amount in amounts):
            cap = int(max(rule.bound for rule in rules)) if all_end else None
            yield self._plan_sums(compiled, by_sum(amounts), cap, plan)

        if self.method == "auto":
            baskets = plan_baskets(compiled, self.contracts, self.discount, self.times)
            if baskets:
                yield baskets

        if all_end:
            ends = [self._until_end(compiled, *each) for each in zip(self.contracts, rules)]
            yield Node(ends, lambda answers: list(chain.from_iterable(answers)))

    def _plan_sums(
        self, compiled: CompiledModel, groups: list[list[ByTotal]], cap: int | None, plan: Planner
    ) -> Node[list[float]]:
        """From the distribution of each sum. `groups` has the amounts on each."""
        plans = [self._plan_means(compiled, amounts, cap, plan) for amounts in groups]
        amounts = list(chain.from_iterable(groups))

        def expect(times: Array) -> tuple[Array, Array]:
            # The quadrature chooses its times as it goes, so the plans are run at those.
            means = [node.run(TimeGrid(times, 0.0)) for node in plans]
            return discounted(np.hstack(means), 0.0, times, self.discount)

        schedule = JointSchedule(compiled)
        return Node(
            plans, lambda _: present_values(self._flows, amounts, expect, schedule, self.discount)
        )

    def _plan_means(
        self, compiled: CompiledModel, amounts: list[ByTotal], cap: int | None, plan: Planner
    ) -> Node[Array]:
        """The plan for the means of amounts on one sum, by time and amount."""
        lattice = None if cap else tabulate_sum(amounts)
        if lattice and lattice.filled > _SPARSE:
            return plan(compiled, lattice.question(self.times, self.method)).then(lattice.means)

        def means(found: SumDistribution) -> Array:
            totals = round_totals(found.outcomes)
            return np.column_stack([found.values @ amount.function(totals) for amount in amounts])

        return plan(compiled, Sum(amounts[0].by_state, self.times, self.method, cap)).then(means)

    def _until_end(
        self, compiled: CompiledModel, contract: Contract, rule: StoppingRule
    ) -> Node[list[float]]:
        """Protection is the payoff when a contract ends, and every other amount is 1 until then."""
        discount = self.discount
        if discount.killing:
            # Being killed stops the chain too, but pays nothing.
            compiled = with_killing(compiled, discount.killing)
            rule = replace(rule, counts={**rule.counts, KILLING: np.array([0, int(rule.bound)])})

        # A placeholder, which is never evaluated: the stopped chain gives the rate of payment.
        payoff = Transfer((), lambda before, after: np.zeros(()))
        protection = contract.legs["protection"]
        flows = [
            Flow("transition", payoff, flow.begin, flow.end) if flow in protection else flow
            for flow in contract.flows()
        ]
        waiting = next(read_amount(flow) for flow in flows if flow.amount is not payoff)

        def solver(stopped: EnumeratedChain, _: TimeGrid) -> list[float]:
            expect = partial(_expect_until_end, stopped, discount, self.method)
            return present_values(flows, [waiting, payoff], expect, stopped, discount)

        return solve_until(compiled, rule, self, solver, contract.payoffs)


def _expect_until_end(
    stopped: EnumeratedChain, discount: Discount, method: str, times: Array
) -> tuple[Array, Array]:
    """E[D x] and E[r D x], for not having ended and for the rate at which the payoff is paid."""

    def read_at(t: float) -> Observable:
        """The probability of not having stopped, and the flows of payoff and of killing."""
        weights = stopped.at(max(t, FIRST_INSTANT)).stopping.copy()
        weights[:STOPPED, 0] = 1.0
        return lambda values: values @ weights

    read = TimeDependentObservable(read_at)
    found = evolve(stopped, stopped.start_vector(), TimeGrid(times, 0.0), method, read).values
    by_killing_rate = found[:, 2:] if discount.killing else 0.0
    return discounted(found[:, :2], by_killing_rate, times, discount)
