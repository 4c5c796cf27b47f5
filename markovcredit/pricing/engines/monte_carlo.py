"""Valuing contracts on simulated paths.

A leg is the mean over paths of its discounted payments. Within a stay the short rate is constant
between its breaks, so every integral is exact, and the only error is that of sampling.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from markovcredit import rates
from markovcredit._lib.typing import Array
from markovcredit.conditional.discount import default_killing
from markovcredit.errors import InputError, MethodError
from markovcredit.pricing.cashflows import Contract, Flow
from markovcredit.pricing.curves import Discount
from markovcredit.pricing.results import Legs
from markovcredit.reduction.plan import Node
from markovcredit.simulation.results import Simulation
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.paths import Stays


def plan_legs(
    contracts: Sequence[Contract], model: Simulation, discount: Discount, method: str
) -> Node[list[Legs]]:
    """The plan for the legs of each contract, which solves nothing."""
    return Node((), lambda _: [_legs(model, contract, discount) for contract in contracts])


def _legs(simulation: Simulation, contract: Contract, discount: Discount) -> Legs:
    """The mean of each leg over the paths, and the covariance of those means."""
    end = max(flow.end for flow in contract.flows())
    if simulation.start > 0 or end > simulation.horizon:
        raise InputError(
            f"the paths run from {simulation.start:g} to {simulation.horizon:g}, and the "
            f"instrument from 0 to {end:g}; simulate over its whole life"
        )
    compiled, samples = simulation._compiled, []
    for chunk in simulation._chunks:
        paths = _Discounted(compiled, chunk.until(end).stays(0.0, end), contract, discount)
        samples.append([paths.leg(flows) for flows in contract.legs.values()])
    sample = np.hstack(samples)
    covariance = np.full((len(sample),) * 2, np.nan)
    if simulation.paths > 1:
        covariance = np.atleast_2d(np.cov(sample)) / simulation.paths
    return Legs(dict(zip(contract.legs, sample.mean(axis=1).tolist())), covariance)


class _Discounted:
    """Stays, and the short rate in each of them between the dates at which it steps."""

    def __init__(
        self, compiled: CompiledModel, stays: Stays, contract: Contract, discount: Discount
    ) -> None:
        self._stays, self._first = stays, np.searchsorted(stays.path, stays.path)
        self._before, self._after = (
            dict(zip(compiled.names, x.T)) for x in (stays.states, stays.entered)
        )
        terms = [(clock, 1.0) for clock in discount.killing]
        if contract.market_recovery is not None:
            # A survivor's payments, grown at this rate, are worth what the recovery adds.
            name, recovery = contract.market_recovery
            defaults = default_killing(compiled, name)
            if CompiledModel(defaults, (), ()).has_functions:
                raise MethodError(
                    f"on paths, recovery of market value needs the intensity of {name!r} to be "
                    "constant or Steps, and it is a function of time; price on the model itself"
                )
            terms += [(clock, -recovery) for clock in defaults]
        clocks = CompiledModel(tuple(clock for clock, _ in terms), (), ())
        if clocks.has_functions or rates.is_function(discount.curve.short_rate):
            raise InputError("on paths, a rate that discounts must be constant or Steps")
        dates = sorted({0.0, *clocks.breaks, *rates.breaks_of(discount.curve.short_rate)})
        self._steps = []
        for date, until in pairwise([*dates, np.inf]):
            rate = np.full(len(stays.path), discount.curve._rates(np.array([date]))[0])
            for clock, (_, share) in zip(clocks.at(date).components, terms):
                for move in range(len(clock.origin)):
                    rate += share * clock.rates(self._before, move)
            self._steps.append((date, until, rate))
        self._opening = self._earlier(self._accumulated(stays.end, slice(None)))
        self._live = np.ones(len(stays.path), dtype=bool)
        if contract.stopping is not None:
            ended = ~contract.stopping.holds(self._before)
            self._live = self._earlier(1.0 * ended) + ended == 0
        self._amounts: dict[int, Array] = {}

    def _earlier(self, values: Array) -> Array:
        """For each stay, the sum over the earlier stays of its path."""
        before = np.cumsum(values) - values
        return np.asarray(before - before[self._first])

    def _accumulated(self, times: Array, rows: Array | slice) -> Array:
        """The integral of the short rate from each stay's beginning to a time within it."""
        begin = self._stays.begin[rows]
        return np.sum(
            [r[rows] * (times.clip(a, b) - begin.clip(a, b)) for a, b, r in self._steps], axis=0
        )

    def _factor(self, times: Array, rows: Array) -> Array:
        return np.exp(-self._opening[rows] - self._accumulated(times, rows))

    def leg(self, flows: Sequence[Flow]) -> Array:
        """The discounted payments of each path."""
        total = np.zeros(self._stays.path[-1] + 1)
        for flow in flows:
            rows, worth = self._unit(flow)
            if id(flow.amount) not in self._amounts:
                amount = (
                    flow.amount.between(self._before, self._after)
                    if flow.kind == "move"
                    else flow.amount.at(self._before)
                )
                self._amounts[id(flow.amount)] = amount * self._live
            paid = flow.scale * worth * self._amounts[id(flow.amount)][rows]
            total += np.bincount(self._stays.path[rows], paid, len(total))
        return total

    def _unit(self, flow: Flow) -> tuple[Array, Array]:
        """The stays in which a flow pays, and what a unit amount is worth in each."""
        begin, end = self._stays.begin, self._stays.end
        if flow.kind == "date":
            last = np.append(np.diff(self._stays.path) > 0, True)
            rows = np.flatnonzero((begin <= flow.end) & ((flow.end < end) | last))
            return rows, self._factor(np.full(len(rows), flow.end), rows)
        if flow.kind == "move":
            rows = np.flatnonzero((flow.begin < end) & (end <= flow.end))
            return rows, self._factor(end[rows], rows) * (
                end[rows] - flow.begin if flow.accrues else 1
            )
        rows = np.flatnonzero((begin < flow.end) & (end > flow.begin))
        worth = np.zeros(len(rows))
        for date, until, rate in self._steps:
            since, to = (x[rows].clip(flow.begin, flow.end).clip(date, until) for x in (begin, end))
            decay = rate[rows] * (to - since)
            mean = np.divide(-np.expm1(-decay), decay, out=np.ones_like(decay), where=decay != 0)
            worth += self._factor(since.clip(begin[rows], end[rows]), rows) * (to - since) * mean
        return rows, worth
