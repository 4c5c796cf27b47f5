"""Valuing contracts on the distribution of a model.

Every leg is an integral over time of E[D(t) x(X_t)], for the discount D and some amounts x: see
`leg_integrals`. This module asks the planner for those expectations. Contracts that need the same
solve share it.
"""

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
from markovcredit.pricing.engines.lattice import by_sum, lattice_of
from markovcredit.pricing.engines.leg_integrals import (
    discounted,
    distinct_amounts,
    likely_times,
    present_values,
    read_amount,
    summed,
)
from markovcredit.pricing.engines.submodels import adapted, needed_names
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
    passes: dict[Hashable, tuple[CompiledModel, list[int]]] = {}
    for i, contract in enumerate(contracts):
        own, names = adapted(model, contract, discount), needed_names(model, [contract], discount)
        kind = bool(contract.stopping), frozenset(type(flow.amount) for flow in contract.flows())
        passes.setdefault((own, shared_pass(own, names, kind)), (own, []))[1].append(i)
    children, order = [], [i for _, members in passes.values() for i in members]
    for own, members in passes.values():
        shared = [contracts[i] for i in members]
        times = likely_times([flow for contract in shared for flow in contract.flows()])
        names = needed_names(own, shared, discount)
        children.append(plan(own, _FlowValues(names, times, method, shared, discount, own)))

    def combine(answers: Iterator[list[float]]) -> list[Legs]:
        values = chain.from_iterable(answers)
        legs = {i: summed(contracts[i], values) for i in order}
        return [legs[i] for i in range(len(contracts))]

    return Node(children, combine)


@dataclass(frozen=True, eq=False)
class _FlowValues(Question):
    """The present value of each flow of each contract."""

    contracts: Sequence[Contract]
    discount: Discount
    whole: CompiledModel

    @cached_property
    def _flows(self) -> list[Flow]:
        return [flow for contract in self.contracts for flow in contract.flows()]

    def solve(self, compiled: CompiledModel) -> Node[list[float]]:
        amounts = distinct_amounts(self._flows)
        means = JointMeans(self.whole, compiled, amounts, self.discount, self.method)
        costs = partial(means.costs, self.times)
        return solve(
            lambda _: present_values(
                self._flows, amounts, means.expect, means.schedule, self.discount
            ),
            self.times,
            costs,
            compiled.size,
        )

    def restatements(self, compiled: CompiledModel, plan: Planner) -> Iterator[Node[list[float]]]:
        amounts, limits = (
            distinct_amounts(self._flows),
            [x.stopping for x in self.contracts if x.stopping],
        )
        all_end = len(limits) == len(self.contracts)
        if not self.discount.killing and all(isinstance(x, ByTotal) for x in amounts):
            cap = int(max(x.bound for x in limits)) if all_end else None
            sums = [self._sum(compiled, x, cap, plan) for x in by_sum(amounts)]
            plans = [node for _, node in sums]
            yield Node(plans, lambda _: self._from_sums(compiled, sums))
        if self.method == "auto" and (
            baskets := plan_baskets(compiled, self.contracts, self.discount, self.times)
        ):
            yield baskets
        if all_end:
            ends = [self._until_end(compiled, *x) for x in zip(self.contracts, limits)]
            yield Node(ends, lambda answers: list(chain.from_iterable(answers)))

    def _sum(
        self, compiled: CompiledModel, amounts: list[ByTotal], cap: int | None, plan: Planner
    ) -> tuple[list[ByTotal], Node[Array]]:
        """Amounts on one sum, and the plan for their means."""
        lattice = None if cap else lattice_of(amounts)
        if lattice and lattice.filled > _SPARSE:
            question = lattice.question(self.times, self.method)
            return amounts, plan(compiled, question).then(lattice.means)

        def means(found: SumDistribution) -> Array:
            totals = round_totals(found.outcomes)
            return np.column_stack([found.values @ x.function(totals) for x in amounts])

        question = Sum(amounts[0].by_state, self.times, self.method, cap)
        return amounts, plan(compiled, question).then(means)

    def _from_sums(
        self, compiled: CompiledModel, sums: list[tuple[list[ByTotal], Node[Array]]]
    ) -> list[float]:
        amounts = [x for own, _ in sums for x in own]

        def expect(times: Array) -> tuple[Array, Array]:
            means = [node.run(TimeGrid(times, 0.0)) for _, node in sums]
            return discounted(np.hstack(means), 0.0, times, self.discount)

        return present_values(self._flows, amounts, expect, JointSchedule(compiled), self.discount)

    def _until_end(
        self, compiled: CompiledModel, contract: Contract, rule: StoppingRule
    ) -> Node[list[float]]:
        """Protection is the payoff when a contract ends, and every other amount is 1 until then."""
        discount, payoff = self.discount, Transfer((), lambda before, after: 0)
        if discount.killing:
            compiled = with_killing(compiled, discount.killing)
            rule = replace(rule, counts={**rule.counts, KILLING: np.array([0, int(rule.bound)])})
        flows = [
            Flow("move", payoff, x.begin, x.end) if x in contract.legs["protection"] else x
            for x in contract.flows()
        ]
        waiting = next(read_amount(flow) for flow in flows if flow.amount is not payoff)

        def solver(stopped: EnumeratedChain, _: TimeGrid) -> list[float]:
            def read_at(t: float) -> Observable:
                """The chance of not having stopped, and the flows of payoff and of killing."""
                weights = stopped.at(max(t, FIRST_INSTANT)).stopping.copy()
                weights[:STOPPED, 0] = 1.0
                return lambda values: values @ weights

            def expect(times: Array) -> tuple[Array, Array]:
                grid, read = TimeGrid(times, 0.0), TimeDependentObservable(read_at)
                found = evolve(stopped, stopped.start_vector(), grid, self.method, read).values
                return discounted(
                    found[:, :2], found[:, 2:] * bool(discount.killing), times, discount
                )

            return present_values(flows, [waiting, payoff], expect, stopped, discount)

        return solve_until(compiled, rule, self, solver, contract.payoffs)
