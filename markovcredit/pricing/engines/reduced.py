"""Expectations that need less than the joint law: of sums alone, or until a contract ends."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.pricing.cashflows import ByTotal, Contract, Flow, Transfer
from markovcredit.pricing.curves import Discount
from markovcredit.pricing.engines.leg_integrals import (
    Expect,
    discounted,
    present_values,
    read_amount,
)
from markovcredit.reduction.planner import plan_sum, stopped, stopped_cost
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.protocols import Observable, TimeDependentObservable
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.enumerated import STOPPED, EnumeratedChain, StoppingRule
from markovcredit.statespace.killing import KILLING, with_killing
from markovcredit.statespace.observables import round_totals


def by_sums(
    compiled: CompiledModel,
    contracts: Sequence[Contract],
    amounts: Sequence[Any],
    discount: Discount,
    method: str,
) -> Expect | None:
    """Expectations from the laws of sums, if those are all that matters and are cheaper."""
    if discount.clocks or not all(isinstance(amount, ByTotal) for amount in amounts):
        return None
    bounds = [int(contract.limit.bound) for contract in contracts if contract.limit]
    cap = max(bounds) if len(bounds) == len(contracts) else None
    plans = {
        key: plan_sum(compiled, x.by_state, cap) for key, x in {x.key: x for x in amounts}.items()
    }
    if sum(plan.cost for plan in plans.values()) >= compiled.size:
        return None

    def expect(times: Array) -> tuple[Array, Array]:
        laws = {key: plan.solve(TimeGrid(times, 0.0, False), method) for key, plan in plans.items()}
        means = [
            laws[x.key].values @ x.function(round_totals(laws[x.key].outcomes)) for x in amounts
        ]
        return discounted(np.column_stack(means), 0.0, times, discount)

    return expect


def until_limits(
    compiled: CompiledModel, contracts: Sequence[Contract], discount: Discount, method: str
) -> list[float] | None:
    """The value of each flow from the states before its contract ends, if that is cheaper."""
    limits = [contract.limit for contract in contracts if contract.limit]
    if (
        len(limits) < len(contracts)
        or sum(stopped_cost(compiled, x) for x in limits) >= compiled.size
    ):
        return None
    return [
        value
        for contract, limit in zip(contracts, limits)
        for value in _until(compiled, contract, limit, discount, method)
    ]


def _until(
    compiled: CompiledModel,
    contract: Contract,
    limit: StoppingRule,
    discount: Discount,
    method: str,
) -> list[float]:
    """Protection is the limit's payoff, and every other amount is 1 until then."""
    if discount.clocks:
        compiled = with_killing(compiled, discount.clocks)
        limit = replace(limit, counts={**limit.counts, KILLING: np.array([0, int(limit.bound)])})
    enumerated, protection = stopped(compiled, limit), contract.legs["protection"]
    payoff = Transfer((), lambda before, after: 0)
    flows = [
        Flow("move", payoff, flow.begin, flow.end) if flow in protection else flow
        for flow in contract.flows()
    ]
    waiting = next(read_amount(flow) for flow in flows if flow.amount is not payoff)

    def expect(times: Array) -> tuple[Array, Array]:
        read = TimeDependentObservable(partial(_reading, enumerated))
        found = evolve(enumerated, enumerated.start_vector(), 0.0, times, method, read).readings
        by_clock = found[:, 2:] * bool(discount.clocks)
        return discounted(found[:, :2], by_clock, times, discount)

    return present_values(flows, [waiting, payoff], expect, enumerated, discount)


def _reading(enumerated: EnumeratedChain, t: float) -> Observable:
    """Reads the chance of being short of the limit, and the flows of payoff and clock."""
    weights = enumerated.at(t).stopping.copy()
    weights[:STOPPED, 0] = 1.0
    return lambda values: values @ weights
