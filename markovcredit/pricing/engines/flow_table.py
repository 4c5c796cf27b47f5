"""The legs of many contracts at once.

Legs are linear in the means of their amounts. So each distinct flow, such as a payment on one date,
is valued once for all the amounts together, and a sparse matrix adds those values up into legs.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from markovcredit import rates
from markovcredit._lib.typing import Array
from markovcredit.pricing.cashflows import ONE, Amount, Contract, Flow, Increase, Transfer
from markovcredit.pricing.engines.leg_integrals import discounted, flow_values, read_amount
from markovcredit.statespace.component import Table
from markovcredit.statespace.curve import forward_rates
from markovcredit.statespace.discount import Discount

_INCREASE = Increase(ONE)
# Exact means have a relative error down to this.
_NO_NOISE = 1e-100


class FlowTable:
    """The legs of some contracts, as a matrix on the values of each distinct flow of each amount.

    Attributes
    ----------
    amounts : list
        The distinct amounts, whose means `legs` needs.
    """

    def __init__(self, contracts: Sequence[Contract]) -> None:
        self._leg_names = [list(contract.legs) for contract in contracts]
        self.amounts: list[Amount | Transfer] = []
        self._unit_flows: list[Flow] = []
        self._amount_numbers: dict[Hashable, int] = {}
        self._flow_numbers: dict[Hashable, int] = {}

        legs = [leg for contract in contracts for leg in contract.legs.values()]
        entries = [
            (flow.scale, row, self._flow_number(flow), self._amount_number(read_amount(flow)))
            for row, leg in enumerate(legs)
            for flow in leg
        ]
        scales, rows, flows, amounts = map(np.array, zip(*entries))
        columns = flows * len(self.amounts) + amounts
        shape = len(legs), len(self._unit_flows) * len(self.amounts)
        self._matrix = sparse.csr_array((scales.astype(float), (rows, columns)), shape)

    def _flow_number(self, flow: Flow) -> int:
        """That of the flow which pays 1 on the same terms."""
        is_increase = isinstance(flow.amount, Increase)
        terms = flow.kind, flow.begin, flow.end, flow.accrues, is_increase
        if terms not in self._flow_numbers:
            self._flow_numbers[terms] = len(self._unit_flows)
            self._unit_flows.append(
                replace(flow, amount=_INCREASE if is_increase else ONE, scale=1)
            )
        return self._flow_numbers[terms]

    def _amount_number(self, amount: Amount | Transfer) -> int:
        # An amount is hashed by identity, which spares most flows the look at its values.
        if amount not in self._amount_numbers:
            key = (amount.sources, amount.values.tobytes()) if isinstance(amount, Table) else amount
            if key not in self._amount_numbers:
                self._amount_numbers[key] = len(self.amounts)
                self.amounts.append(amount)
            self._amount_numbers[amount] = self._amount_numbers[key]
        return self._amount_numbers[amount]

    def legs(
        self,
        means: Callable[[Array], Array],
        discount: Discount,
        breaks: Sequence[float],
        fastest: float,
        noise: float = _NO_NOISE,
        width: int = 1,
    ) -> list[dict[Hashable, Array]]:
        """Each contract's legs, from the `means` by time, amount and a last axis of that `width`.

        Those are smooth between the `breaks`, decay at a rate of about `fastest` at most, and are
        wrong by `noise`.
        """

        def expect(times: Array) -> tuple[Array, Array]:
            return discounted(means(times).reshape(len(times), -1), 0.0, times, discount)

        def decay(times: Array) -> Array:
            return np.abs(forward_rates(discount.curve, times)) + fastest

        steps = sorted({*breaks, *rates.breaks_of(discount.curve.short_rate)})
        columns = len(self.amounts) * width
        values = flow_values(self._unit_flows, [ONE], expect, None, steps, decay, noise, columns)
        rows = iter(self._matrix @ np.reshape(values, (-1, width)))
        return [{name: next(rows) for name in names} for names in self._leg_names]
