"""The slopes of a swap's value and of its hedges' spreads, where the drivers are static.

By the chain rule dV / dx[i] = (dV / dp[i]) (dp[i] / dx[i]), in each case of the drivers and at each
time. `LossAdjoint` gives the first factor for all the names at once, and `StaticPDs` the second.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.cashflows import ByTotal
from markovcredit.pricing.engines.flow_table import FlowTable
from markovcredit.pricing.hedging.adjoint import TooManyOutcomes, adjoints_of, is_on_defaults
from markovcredit.pricing.hedging.slopes import DIFFERENCING_ERROR, HedgeSlopes, value_slope
from markovcredit.pricing.hedging.static_pds import StaticPDs
from markovcredit.pricing.instruments.base import Swap
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.results import Legs
from markovcredit.reduction.plan import Node
from markovcredit.statespace.component import Table
from markovcredit.statespace.discount import Discount

# The absolute error of a slope that is in closed form.
_ROUNDING_ERROR = 1e-14
# The probabilities are found for so many names, times and cases at once.
_CHUNK_NUMBERS = 2_000_000

type _LegArrays = Mapping[Hashable, Array]


def plan_static_slopes(
    swap: Swap, hedges: Sequence[CDS], model: Model, discount: Discount
) -> Node[HedgeSlopes] | None:
    """The plan; or None, unless the swap is on the defaults of firms with static drivers."""
    if discount.killing:
        return None
    firms = StaticPDs.of(model, [hedge.name for hedge in hedges])
    if firms is None:
        return None
    table = FlowTable([swap._contract(as_compiled(model))])
    if not is_on_defaults(table.amounts):
        return None
    try:
        slopes = _StaticSlopes(swap, table, model, firms, discount)
    except TooManyOutcomes:
        return None
    line = f"differentiate for {len(hedges)} names at once, in {len(firms.weights)} cases"
    return Node((), lambda _: slopes.run(hedges), line)


class _StaticSlopes:
    def __init__(
        self, swap: Swap, table: FlowTable, model: Model, firms: StaticPDs, discount: Discount
    ) -> None:
        self._swap = swap
        self._table = table
        self._firms = firms
        self._discount = discount
        self._compiled = as_compiled(model)
        self._place = {name: i for i, name in enumerate(firms.names)}
        # A swap that is a sum of single-name swaps needs no adjoint.
        self._pieces = swap._single_name_parts(self._compiled)
        amounts = [] if self._pieces else cast(list[ByTotal], table.amounts)
        self._adjoints = adjoints_of(amounts, firms.names, firms.shocks)

    def run(self, hedges: Sequence[CDS]) -> HedgeSlopes:
        first_rate = self._firms.first_rate()
        singles = [*hedges, *(piece for _, piece in self._pieces)]
        table = FlowTable([single._contract(self._compiled) for single in singles])
        single_legs = self._legs(table, self._single_name_means(table), first_rate, width=2)

        if self._pieces:
            value_slopes = np.zeros(len(hedges))
            for (weight, piece), legs in zip(self._pieces, single_legs[len(hedges) :]):
                _, own_slope = value_slope(self._swap, legs)
                value_slopes[self._place[piece.name]] += weight * own_slope
        else:
            (legs,) = self._legs(self._table, self._swap_slopes, first_rate, width=len(hedges))
            value_slopes = value_slope(self._swap, legs)

        prices = []
        spread_slopes = np.zeros(len(hedges))
        for i, (hedge, legs) in enumerate(zip(hedges, single_legs)):
            at_par = hedge._price(Legs({name: float(leg[0]) for name, leg in legs.items()}))
            prices.append(at_par)
            if at_par.annuity:
                change = legs["protection"][1] - at_par.par_spread * legs["annuity"][1]
                spread_slopes[i] = change / at_par.annuity
        return HedgeSlopes(prices, value_slopes, np.diag(spread_slopes))

    def _legs(
        self, table: FlowTable, means: Callable[[Array], Array], first_rate: float, width: int
    ) -> Sequence[_LegArrays]:
        firms = self._firms

        def in_chunks(times: Array) -> Array:
            count = 1 + len(times) * len(firms.names) * len(firms.weights) // _CHUNK_NUMBERS
            chunks = np.array_split(times, min(count, len(times)))
            return np.concatenate([means(chunk) for chunk in chunks])

        noise = _ROUNDING_ERROR if firms.is_closed_form else DIFFERENCING_ERROR
        return table.legs(in_chunks, self._discount, firms.breaks, first_rate, noise, width)

    def _single_name_means(self, table: FlowTable) -> Callable[[Array], Array]:
        """The function that gives, by time and amount, the mean and then its slope."""
        rows = []
        ends = []
        for amount in cast(list[Table], table.amounts):
            if amount.sources:
                # A CDS pays the same in every state but default.
                (name,) = amount.sources
                order = np.argsort(self._compiled.by_name[name].defaults)
                rows.append(self._place[name])
                ends.append(amount.values[order[[0, -1]]])
            else:
                # Its settlement is the same in default too, so any name's row will do.
                rows.append(0)
                ends.append(np.full(2, amount.values))
        if_alive, if_in_default = np.array(ends, dtype=float).T
        return partial(self._linear_in_pd, rows, if_alive, if_in_default - if_alive)

    def _linear_in_pd(self, rows: list[int], base: Array, change: Array, times: Array) -> Array:
        firms = self._firms
        found = firms.at(times)
        pds = found.own.copy()
        slopes = found.slopes.copy()
        for members, arrival in zip(firms.shocks, found.arrivals):
            pds[members] += arrival * (1 - pds[members])
            slopes[members] *= 1 - arrival
        mean_pds = (pds @ firms.weights)[rows].T
        mean_slopes = (slopes @ firms.weights)[rows].T
        return np.stack([base + change * mean_pds, change * mean_slopes], axis=-1)

    def _swap_slopes(self, times: Array) -> Array:
        """By time, amount and name."""
        firms = self._firms
        own, slopes, arrivals = firms.at(times)
        names, *times_and_cases = own.shape
        flat_own = own.reshape(names, -1)
        flat_arrivals = arrivals.reshape(len(arrivals), flat_own.shape[1])

        found = np.empty((len(times), len(self._table.amounts), names))
        for adjoint, places in self._adjoints:
            by_pd = adjoint.slopes(flat_own, flat_arrivals)
            by_pd = by_pd.reshape(names, len(places), *times_and_cases)
            found[:, places] = np.einsum("iftc,itc->tfi", by_pd, slopes * firms.weights)
        return found
