"""The value of flows, from discounted expectations over time.

With D the discount, r the short rate and L a level, d E[D L] = E[D dL] - E[r D L] dt. So a payment
of the level's increase is worth E[D L] at the end, less at the start, plus the integral of
E[r D L]: it needs only the distribution of the level, and no rates of transitions. The integrals
are by adaptive Gauss-Legendre panels, cut at every date and break.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.pricing.cashflows import Contract, Flow, Increase
from markovcredit.pricing.results import Legs
from markovcredit.solvers.protocols import Schedule
from markovcredit.solvers.quadrature import integrate_panels
from markovcredit.statespace.curve import discount_factors, forward_rates
from markovcredit.statespace.discount import Discount

_FIRST_PANEL_DECAY = 8.0
# With t = u**8, a rate of t**(k - 1) is integrated as u**(8 k - 1).
_POWER = 8

Expect = Callable[[Array], tuple[Array, Array]]
"""For times: E[D x] and E[r D x], a column for each amount x. For a transfer, x is its flux."""


def read_amount(flow: Flow) -> Any:
    """What has to be known of the distribution, for one flow."""
    return flow.amount.level if isinstance(flow.amount, Increase) else flow.amount


def distinct_amounts(flows: Sequence[Flow]) -> list[Any]:
    """What has to be known of the distribution, for all the flows."""
    return list({id(amount): amount for amount in map(read_amount, flows)}.values())


@dataclass
class _Integrand:
    """E[D x] and E[r D x], plain and times the time since the last cut; noted at the cuts."""

    expect: Expect
    cuts: Array
    stretched: float = 0.0
    """Up to this cut, time is a power of the variable of integration."""
    at_cuts: Any = None

    def __call__(self, nodes: Array) -> Array:
        times, slopes, early = nodes.copy(), np.ones(len(nodes)), nodes < self.stretched
        shares = (nodes[early] / self.stretched) ** (_POWER - 1)
        times[early], slopes[early] = nodes[early] * shares, _POWER * shares
        first = self.at_cuts is None
        plain, by_rate = self.expect(np.concatenate([times, self.cuts]) if first else times)
        if first:
            self.at_cuts = plain[len(times) :]
        both = np.hstack([plain, by_rate])[: len(times)] * slopes[:, None]
        since = times - self.cuts[np.searchsorted(self.cuts, times, side="right") - 1]
        return np.hstack([both, both * since[:, None]])


def _graded(steps: Sequence[float], decay: Callable[[Array], Array]) -> Iterator[float]:
    """Cuts that close in on the beginning of each step, where a fast decay would pass unseen."""
    for begin, end in pairwise(steps):
        rate = np.abs(decay(begin + (end - begin) * np.array([1e-9, 1e-6, 1e-3]))).max()
        length = end - begin
        while rate * length > _FIRST_PANEL_DECAY:
            length /= 2
            yield begin + length


def flow_values(
    flows: Sequence[Flow],
    amounts: Sequence[Any],
    expect: Expect,
    schedule: Schedule | None,
    breaks: Sequence[float],
    decay: Callable[[Array], Array],
    noise: float = 1e-100,
    width: int | None = None,
) -> list[Any]:
    """The present value of each flow.

    `decay` gives the rate at which the expectations fall, apart from the schedule's own,
    and `breaks` are where it steps. With a `width`, `expect` has so many columns for each amount,
    and each value is an array as long.
    """
    dates = {0.0, *(date for flow in flows for date in (flow.begin, flow.end))}
    steps = sorted({0.0, max(dates), *(date for date in breaks if date < max(dates))})
    cuts = np.array(sorted({*dates, *steps, *_graded(steps, decay)}))
    stretched = 0.0
    if schedule is not None and len(cuts) > 1 and schedule.is_time_varying_at(0.0):
        # A rate may be infinite at 0, where splitting the panels would take too many rounds.
        stretched = min([cuts[1], *(t for t in schedule.breaks if t > 0)]) / 4
        cuts = np.insert(cuts, 1, stretched)
    integrand, columns = _Integrand(expect, cuts, stretched), len(amounts) * (width or 1)
    if len(cuts) > 1 and any(flow.kind != "date" for flow in flows):
        areas = integrate_panels(integrand, schedule, cuts.tolist(), noise * cuts[-1])
    else:
        areas, integrand.at_cuts = np.zeros((len(cuts) - 1, 4 * columns)), expect(cuts)[0]
    return _from_areas(flows, amounts, cuts, integrand.at_cuts, areas, width)


def values_by_rule(
    flows: Sequence[Flow],
    amounts: Sequence[Any],
    cuts: Array,
    nodes: Array,
    weights: Array,
    plain: Array,
    by_rate: Array,
    width: int | None = None,
) -> list[float]:
    """The present value of each flow, by a fixed rule with a row of nodes between each two cuts.

    E[D x] and E[r D x] are given at the cuts, and then at the nodes; `width` is as above.
    """
    both = np.hstack([plain, by_rate])[len(cuts) :].reshape(*nodes.shape, -1)
    since = nodes - cuts[:-1, None]
    areas = np.hstack([np.einsum("pn,pna->pa", x, both) for x in (weights, weights * since)])
    return _from_areas(flows, amounts, cuts, plain[: len(cuts)], areas, width)


def _from_areas(
    flows: Sequence[Flow],
    amounts: Sequence[Any],
    cuts: Array,
    at_cuts: Array,
    areas: Array,
    width: int | None = None,
) -> list[float]:
    """From E[D x] at the cuts, and the integrals of `_Integrand` between them."""
    shape = (len(amounts), width) if width else (len(amounts),)
    areas, at_cuts = areas.reshape(len(cuts) - 1, 2, 2, *shape), at_cuts.reshape(len(cuts), *shape)
    column, place = (
        {id(x): i for i, x in enumerate(amounts)},
        {t: i for i, t in enumerate(cuts.tolist())},
    )
    values = []
    for flow in flows:
        i, first, last = column[id(read_amount(flow))], place[flow.begin], place[flow.end]
        levels, inside = at_cuts[:, i], areas[first:last, :, :, i]
        plain, by_rate = inside[:, 0].sum(axis=0)
        if flow.kind == "date":
            value = levels[last]
        elif flow.accrues:
            aged = inside[:, 1, 1].sum(axis=0) + (cuts[first:last] - flow.begin) @ inside[:, 0, 1]
            value = (flow.end - flow.begin) * levels[last] - plain + aged
        elif isinstance(flow.amount, Increase):
            value = levels[last] - levels[first] + by_rate
        else:
            value = plain
        values.append(flow.scale * value if width else float(flow.scale * value))
    return values


def present_values(
    flows: Sequence[Flow],
    amounts: Sequence[Any],
    expect: Expect,
    schedule: Schedule,
    discount: Discount,
) -> list[float]:
    """`flow_values` on a chain."""
    breaks = sorted(rates.breaks_of(discount.curve.short_rate))
    return flow_values(
        flows, amounts, expect, schedule, breaks, partial(forward_rates, discount.curve)
    )


def discounted(
    means: Array, by_clock: Any, times: Array, discount: Discount
) -> tuple[Array, Array]:
    """E[D x] and E[r D x], from the means of x, and of x times its rate, while the clock runs."""
    factors = discount_factors(discount.curve, times)[:, None]
    return factors * means, factors * (
        means * forward_rates(discount.curve, times)[:, None] + by_clock
    )


def likely_times(flows: Sequence[Flow]) -> TimeGrid:
    """About as many times, and as late, as valuing the flows will ask for."""
    ends = {flow.end for flow in flows}
    count = len(ends) * (1 if all(flow.kind == "date" for flow in flows) else 25)
    return TimeGrid(np.linspace(max(ends), 0, count, endpoint=False), 0.0)


def summed(contract: Contract, values: Iterator[float]) -> Legs:
    """A contract's legs, from the values of its flows in order."""
    return Legs({name: sum(next(values) for _ in leg) for name, leg in contract.legs.items()})


def sampled_legs(contracts: Sequence[Contract], samples: Array) -> list[Legs]:
    """Means and their covariances, from independent samples: a row each, with every leg in turn."""
    found, count = [], len(samples)
    ends = np.cumsum([len(contract.legs) for contract in contracts])
    for contract, own in zip(contracts, np.split(samples.T.copy(), ends[:-1])):
        covariance = np.full((len(own),) * 2, np.nan)
        if count > 1:
            covariance = np.atleast_2d(np.cov(own)) / count
        found.append(Legs(dict(zip(contract.legs, own.mean(axis=1).tolist())), covariance))
    return found
