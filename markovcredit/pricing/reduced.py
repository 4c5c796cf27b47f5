"""Expectations that need less than the joint law: of sums alone, or until a contract ends."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from markovcredit.laws.readings import as_typed
from markovcredit.laws.sums import plan_sum, stopped, stopped_cost
from markovcredit.laws.times import Times
from markovcredit.model.form import Form
from markovcredit.model.listing import STOPPED, Limit, Listing
from markovcredit.model.surgery import CLOCK, with_clock
from markovcredit.pricing.curves import Discount
from markovcredit.pricing.flows import ByTotal, Contract, Flow, Transfer
from markovcredit.pricing.integration import Expect, discounted, present_values, read_amount
from markovcredit.solvers.evolution import evolve
from markovcredit.solvers.system import Array, Read, TimedRead


def by_sums(
    form: Form,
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
    plans = {key: plan_sum(form, x.by_state, cap) for key, x in {x.key: x for x in amounts}.items()}
    if sum(plan.cost for plan in plans.values()) >= form.size:
        return None

    def expect(times: Array) -> tuple[Array, Array]:
        laws = {key: plan.solve(Times(times, 0.0, False), method) for key, plan in plans.items()}
        means = [laws[x.key].values @ x.function(as_typed(laws[x.key].outcomes)) for x in amounts]
        return discounted(np.column_stack(means), 0.0, times, discount)

    return expect


def until_limits(
    form: Form, contracts: Sequence[Contract], discount: Discount, method: str
) -> list[float] | None:
    """The value of each flow from the states before its contract ends, if that is cheaper."""
    limits = [contract.limit for contract in contracts if contract.limit]
    if len(limits) < len(contracts) or sum(stopped_cost(form, x) for x in limits) >= form.size:
        return None
    return [
        value
        for contract, limit in zip(contracts, limits)
        for value in _until(form, contract, limit, discount, method)
    ]


def _until(
    form: Form, contract: Contract, limit: Limit, discount: Discount, method: str
) -> list[float]:
    """Protection is the limit's payoff, and every other amount is 1 until then."""
    if discount.clocks:
        form = with_clock(form, discount.clocks)
        limit = replace(limit, counts={**limit.counts, CLOCK: np.array([0, int(limit.bound)])})
    listing, protection = stopped(form, limit), contract.legs["protection"]
    payoff = Transfer((), lambda before, after: 0)
    flows = [
        Flow("move", payoff, flow.begin, flow.end) if flow in protection else flow
        for flow in contract.flows()
    ]
    waiting = next(read_amount(flow) for flow in flows if flow.amount is not payoff)

    def expect(times: Array) -> tuple[Array, Array]:
        read = TimedRead(partial(_reading, listing))
        found = evolve(listing, listing.start_vector(), 0.0, times, method, read).readings
        by_clock = found[:, 2:] * bool(discount.clocks)
        return discounted(found[:, :2], by_clock, times, discount)

    return present_values(flows, [waiting, payoff], expect, listing, discount)


def _reading(listing: Listing, t: float) -> Read:
    """Reads the chance of being short of the limit, and the flows of payoff and clock."""
    weights = listing.at(t).stopping.copy()
    weights[:STOPPED, 0] = 1.0
    return lambda values: values @ weights
