"""The value of flows, from discounted expectations over time.

With D the discount, r the short rate and L a level, d E[D L] = E[D dL] - E[r D L] dt. So a payment
of the level's increase from a to b is worth

    E[D L](b) - E[D L](a) + the integral of E[r D L].

If the payment accrues, and so is multiplied by t - a, integration by parts gives

    (b - a) E[D L](b) - the integral of E[D L] + the integral of (t - a) E[r D L].

Both need only the distribution of the level, and no rates of transitions. The integrals are by
adaptive Gauss-Legendre panels, cut at every date and break.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.pricing.cashflows import Amount, Contract, Flow, Increase, Transfer
from markovcredit.pricing.results import Legs
from markovcredit.solvers.gauss import graded_cuts
from markovcredit.solvers.protocols import Schedule
from markovcredit.solvers.quadrature import integrate_panels
from markovcredit.statespace.curve import discount_factors, forward_rates
from markovcredit.statespace.discount import Discount

# The most that rate x length may be in the first panel after a break, for its nodes to see a decay.
_FIRST_PANEL_DECAY = 8.0
# The shares of a step at which that rate is measured. It need have no value at the very beginning.
_DECAY_PROBES = np.array([1e-9, 1e-6, 1e-3])
# With t = u**8, a rate of t**(k - 1) is integrated as u**(8 k - 1).
_POWER = 8
# The share of the time up to the first date or break that is integrated in u, clear of them both.
_STRETCHED_SHARE = 1 / 4
# Exact solvers keep their relative accuracy down to this probability.
_EXACT_NOISE = 1e-100
# One panel for each date: the 24 nodes of `integrate_panels`, and the date itself.
_TIMES_PER_DATE = 25

Expect = Callable[[Array], tuple[Array, Array]]
"""E[D x] and E[r D x], by time and amount x. For a transfer, x is the rate at which it is paid."""


def read_amount(flow: Flow) -> Any:
    """The amount whose mean a flow needs: for an `Increase`, its level."""
    return flow.amount.level if isinstance(flow.amount, Increase) else flow.amount


def distinct_amounts(flows: Sequence[Flow]) -> list[Amount | Transfer]:
    """The amounts whose means the flows need, each once."""
    by_identity = {id(amount): amount for amount in map(read_amount, flows)}
    return list(by_identity.values())


def present_values(
    flows: Sequence[Flow],
    amounts: Sequence[Amount | Transfer],
    expect: Expect,
    schedule: Schedule,
    discount: Discount,
) -> list[float]:
    """`flow_values` on a chain."""
    breaks = sorted(rates.breaks_of(discount.curve.short_rate))
    decay = partial(forward_rates, discount.curve)
    values = flow_values(flows, amounts, expect, schedule, breaks, decay)
    return [float(value) for value in values]


def flow_values(
    flows: Sequence[Flow],
    amounts: Sequence[Amount | Transfer],
    expect: Expect,
    schedule: Schedule | None,
    breaks: Sequence[float],
    decay: Callable[[Array], Array],
    noise: float = _EXACT_NOISE,
    width: int | None = None,
) -> list[Array]:
    """The present value of each flow.

    `decay` gives the rate at which the expectations fall, apart from the schedule's own, and
    `breaks` are where it steps. `noise` is their absolute error. With a `width`, `expect` has so
    many columns for each amount, and each value is an array as long. Otherwise it is a scalar.
    """
    cuts = _cuts(flows, breaks, decay)
    has_length = len(cuts) > 1

    stretched_until = 0.0
    if schedule is not None and has_length and schedule.is_time_varying_at(0.0):
        # A rate may be infinite at 0, where splitting the panels would take too many rounds.
        first_cut = min([cuts[1], *(t for t in schedule.breaks if t > 0)])
        stretched_until = _STRETCHED_SHARE * first_cut
        cuts = np.insert(cuts, 1, stretched_until)

    if has_length and any(flow.kind != "date" for flow in flows):
        integrand = _Integrand(expect, cuts, stretched_until)
        areas = integrate_panels(integrand, schedule, cuts.tolist(), noise * cuts[-1])
        at_cuts = integrand.at_cuts
    else:
        at_cuts, _ = expect(cuts)
        areas = np.zeros((len(cuts) - 1, 2, 2, at_cuts.shape[1]))
    return _from_areas(flows, amounts, cuts, at_cuts, areas, width)


def _cuts(flows: Sequence[Flow], breaks: Sequence[float], decay: Callable[[Array], Array]) -> Array:
    """The flows' dates and the breaks; and cuts after each break, where a decay is fast."""
    dates = {0.0, *(date for flow in flows for date in (flow.begin, flow.end))}
    last = max(dates)
    steps = sorted({0.0, last, *(date for date in breaks if date < last)})

    cuts = {*dates, *steps}
    for begin, end in pairwise(steps):
        length = end - begin
        rate = np.abs(decay(begin + length * _DECAY_PROBES)).max()
        cuts.update(graded_cuts(begin, length, rate, _FIRST_PANEL_DECAY))
    return np.array(sorted(cuts))


class _Integrand:
    """E[D x] and E[r D x]; and then both again, times the time since the last cut.

    Up to the cut `stretched_until`, time is a power of the variable of integration.

    Attributes
    ----------
    at_cuts : ndarray, shape (cuts, columns)
        E[D x] at the cuts. The first call finds it, which saves a pass over the model.
    """

    def __init__(self, expect: Expect, cuts: Array, stretched_until: float) -> None:
        self._expect = expect
        self._cuts = cuts
        self._stretched_until = stretched_until
        self._is_first_call = True
        self.at_cuts = np.empty((len(cuts), 0))

    def __call__(self, nodes: Array) -> Array:
        times, jacobian = self._times(nodes)
        if self._is_first_call:
            plain, by_rate = self._expect(np.concatenate([times, self._cuts]))
            self.at_cuts = plain[len(times) :]
            self._is_first_call = False
        else:
            plain, by_rate = self._expect(times)

        both = np.hstack([plain, by_rate])[: len(times)] * jacobian[:, None]
        last_cut = self._cuts[np.searchsorted(self._cuts, times, side="right") - 1]
        return np.hstack([both, both * (times - last_cut)[:, None]])

    def _times(self, nodes: Array) -> tuple[Array, Array]:
        """The time at each node, and its derivative by the variable of integration."""
        times = nodes.copy()
        jacobian = np.ones(len(nodes))

        is_stretched = nodes < self._stretched_until
        shares = (nodes[is_stretched] / self._stretched_until) ** (_POWER - 1)
        times[is_stretched] *= shares
        jacobian[is_stretched] = _POWER * shares
        return times, jacobian


def values_by_rule(
    flows: Sequence[Flow],
    amounts: Sequence[Amount | Transfer],
    cuts: Array,
    nodes: Array,
    weights: Array,
    plain: Array,
    by_rate: Array,
    width: int | None = None,
) -> list[Array]:
    """The present value of each flow, by a fixed rule with a row of nodes between each two cuts.

    `plain` and `by_rate` are E[D x] and E[r D x] at the cuts, and then at the nodes. `width` is as
    for `flow_values`.
    """
    at_nodes = np.hstack([plain, by_rate])[len(cuts) :].reshape(*nodes.shape, -1)
    since_cut = nodes - cuts[:-1, None]
    unweighted = np.einsum("pn,pna->pa", weights, at_nodes)
    time_weighted = np.einsum("pn,pna->pa", weights * since_cut, at_nodes)
    areas = np.hstack([unweighted, time_weighted])
    return _from_areas(flows, amounts, cuts, plain[: len(cuts)], areas, width)


def _from_areas(
    flows: Sequence[Flow],
    amounts: Sequence[Amount | Transfer],
    cuts: Array,
    at_cuts: Array,
    areas: Array,
    width: int | None,
) -> list[Array]:
    """The flows' values, from E[D x] at the cuts and the integrals of `_Integrand` between them."""
    shape = (len(amounts), width) if width else (len(amounts),)
    at_cuts = at_cuts.reshape(len(cuts), *shape)

    # By panel; unweighted or weighted by time; E[D x] or E[r D x]; and amount.
    areas = areas.reshape(len(cuts) - 1, 2, 2, *shape)
    unweighted = areas[:, 0]
    by_rate_areas = areas[:, 0, 1]
    time_weighted_by_rate = areas[:, 1, 1]

    amount_numbers = {id(amount): i for i, amount in enumerate(amounts)}
    cut_numbers = {t: i for i, t in enumerate(cuts.tolist())}
    values = []
    for flow in flows:
        i = amount_numbers[id(read_amount(flow))]
        first = cut_numbers[flow.begin]
        last = cut_numbers[flow.end]
        panels = slice(first, last)
        plain, by_rate = unweighted[panels, :, i].sum(axis=0)

        if flow.kind == "date":
            value = at_cuts[last, i]
        elif flow.accrues:
            # The time since the flow began is that up to a panel, plus that within it.
            up_to_panels = (cuts[panels] - flow.begin) @ by_rate_areas[panels, i]
            accrued_by_rate = time_weighted_by_rate[panels, i].sum(axis=0) + up_to_panels
            value = (flow.end - flow.begin) * at_cuts[last, i] - plain + accrued_by_rate
        elif isinstance(flow.amount, Increase):
            value = at_cuts[last, i] - at_cuts[first, i] + by_rate
        else:
            value = plain
        values.append(flow.scale * value)
    return values


def discounted(
    means: Array, by_killing_rate: Array | float, times: Array, discount: Discount
) -> tuple[Array, Array]:
    """E[D x] and E[r D x], by time and amount.

    `means` are those of x on the paths that the discount has not killed, and `by_killing_rate`
    those of x times the rate of killing: 0 for a discount that does not depend on the state.
    """
    factors = discount_factors(discount.curve, times)[:, None]
    curve_rates = forward_rates(discount.curve, times)[:, None]
    return factors * means, factors * (means * curve_rates + by_killing_rate)


def mean_decay(exponents: Array) -> Array:
    """The mean of exp(-u) for u from 0 to each x: (1 - exp(-x)) / x, or 1 where x is 0."""
    means = np.ones_like(exponents)
    return np.divide(-np.expm1(-exponents), exponents, out=means, where=exponents != 0)


def likely_times(flows: Sequence[Flow]) -> TimeGrid:
    """About as many times, and as late, as valuing the flows will ask for."""
    ends = {flow.end for flow in flows}
    count = len(ends)
    if any(flow.kind != "date" for flow in flows):
        count *= _TIMES_PER_DATE
    return TimeGrid(np.linspace(max(ends), 0, count, endpoint=False), 0.0)


def summed(contract: Contract, values: Iterator[float]) -> Legs:
    """A contract's legs, from the values of its flows in order."""
    return Legs({name: sum(next(values) for _ in leg) for name, leg in contract.legs.items()})


def sampled_legs(contracts: Sequence[Contract], samples: Array) -> list[Legs]:
    """Means and their covariances, from independent samples: a row each, with every leg in turn."""
    found = []
    count = len(samples)
    ends = np.cumsum([len(contract.legs) for contract in contracts])
    for contract, own in zip(contracts, np.split(samples.T.copy(), ends[:-1])):
        covariance = np.full((len(own),) * 2, np.nan)
        if count > 1:
            covariance = np.atleast_2d(np.cov(own)) / count
        found.append(Legs(dict(zip(contract.legs, own.mean(axis=1).tolist())), covariance))
    return found
