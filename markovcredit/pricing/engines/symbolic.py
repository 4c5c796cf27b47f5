"""Valuing contracts in formulas. Importing this module loads sympy.

With a short rate r and a column c of payment rates, a leg is worth the integral of
p(0) exp((Q - rI) u) c over u. That is an entry of the exponential of [[Q - rI, c], [0, 0]], so one
more state, which only accumulates, lets the symbolic solver do the integral too.

Reference: Van Loan (1978), Computing integrals involving the matrix exponential.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from fractions import Fraction

import numpy as np
import sympy

from markovcredit import rates
from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit._lib.validation import is_symbolic
from markovcredit.errors import MethodError
from markovcredit.pricing.cashflows import Contract, Flow
from markovcredit.pricing.engines.submodels import pricing_model
from markovcredit.pricing.results import Legs
from markovcredit.reduction.plan import Node, known
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.discount import Discount
from markovcredit.symbolic.components import Rows
from markovcredit.symbolic.deadline import Deadline
from markovcredit.symbolic.propagation import Keep, State, SymbolicPropagator

_ACCUMULATOR = "accumulator"
# Fractions with denominators up to this are at least 1e-14 apart, so rounding seldom confuses two.
_MAX_DENOMINATOR = 10**7
# The relative error that a few operations on floats can leave.
_ROUNDING = 1e-15


def plan_legs(
    contracts: Sequence[Contract], model: CompiledModel, discount: Discount, method: str
) -> Node[list[Legs]]:
    """A formula for each leg. Only trying tells whether one is practical, so it is found now."""
    return known([_legs(pricing_model(model, x, discount), x, discount) for x in contracts])


def _legs(compiled: CompiledModel, contract: Contract, discount: Discount) -> Legs:
    """A formula for each leg."""
    _require_formula(contract, discount)
    short_rate = rates.exact(discount.curve.short_rate)
    deadline = Deadline()
    propagators: dict[Hashable, _DiscountedPropagator] = {}

    def present_value(flow: Flow) -> sympy.Expr:
        # Flows that differ only in their dates and scales, such as coupons, share one solve.
        key = (flow.kind, id(flow.amount))
        if key not in propagators:
            propagators[key] = _DiscountedPropagator(compiled, deadline, short_rate, flow)

        earlier = 0
        if flow.kind != "date" and flow.begin != 0:
            earlier = propagators[key].value(flow.begin)
        return _rationalized(flow.scale) * (propagators[key].value(flow.end) - earlier)

    legs = contract.legs.items()
    return Legs({name: sympy.Add(*map(present_value, flows)) for name, flows in legs})


def _require_formula(contract: Contract, discount: Discount) -> None:
    """Raise for a contract or a discount whose value is not one entry of an exponential."""
    short_rate = discount.curve.short_rate
    if discount.killing or isinstance(short_rate, rates.Steps) or rates.is_function(short_rate):
        raise MethodError(
            "a formula needs a flat rate of discount", cure="pass one, or give the symbols values"
        )
    if any(flow.accrues for flow in contract.flows()):
        raise MethodError(
            "a swap has a formula only with continuous premium or none accrued",
            cure="make it with accrued=False, or frequency=None if it has no trade date, or give "
            "the symbols values (model.subs does that for the model's)",
        )


class _DiscountedPropagator(SymbolicPropagator):
    """Solves the discounted chain for one flow's kind and amount, whatever its dates and scale."""

    def __init__(
        self, compiled: CompiledModel, deadline: Deadline, short_rate: sympy.Expr, flow: Flow
    ) -> None:
        super().__init__(compiled, deadline)
        self._short_rate = short_rate
        self._kind = flow.kind
        self._amount = flow.amount

    def value(self, date: Scalar) -> sympy.Expr:
        """What a unit of the flow is worth: on `date`, or summed until then."""
        return self.expectations(self._weights, count=1, t=date, start=0)[0]

    def rows(self, date: float, seeds: Iterable[State], keep: Keep) -> Rows:
        """The rows of [[Q - rI, c], [0, 0]]."""
        states = [seed for seed in seeds if isinstance(seed, tuple)]
        rows: dict[State | str, dict[State | str, sympy.Expr]] = {_ACCUMULATOR: {}}
        for state, row in super().rows(date, states, keep).items():
            diagonal = row[state] - self._short_rate
            rows[state] = {**row, state: diagonal, _ACCUMULATOR: self._payment_rate(state, row)}
        return rows

    def _payment_rate(self, state: State, row: Mapping[State, sympy.Expr]) -> sympy.Expr:
        """The entry of c for a state, whose row of Q is given."""
        before = self._by_name(state)
        if self._kind == "rate":
            return _rationalized(self._amount.at(before))

        total = sympy.S.Zero
        if self._kind == "transition":
            for entered in row.keys() - {state}:
                paid = self._amount.between(before, self._by_name(entered))
                total += row[entered] * _rationalized(paid)
        return total

    def _weights(self, state: State | str) -> dict[Hashable, sympy.Expr]:
        """What a unit of mass in a state adds to the value, which is output 0."""
        if isinstance(state, str):
            # The accumulator holds what has been paid so far.
            return {0: 1}
        if self._kind == "date":
            return {0: _rationalized(self._amount.at(self._by_name(state)))}
        return {0: 0}

    def _by_name(self, state: State) -> dict[Name, int]:
        return dict(zip(self.compiled.names, state))


def _rationalized(value: Scalar | Array) -> sympy.Expr:
    """A result of float arithmetic, such as 1 - 0.7 or 1 / 3, as the fraction that it is near."""
    number: sympy.Expr = value.item() if isinstance(value, np.ndarray | np.generic) else value
    if is_symbolic(number):
        floats = number.atoms(sympy.Float)
        return number.xreplace({x: _rationalized(float(x)) for x in floats})

    fraction = Fraction(float(number)).limit_denominator(_MAX_DENOMINATOR)
    if abs(fraction - number) <= _ROUNDING * abs(number):
        return sympy.Rational(fraction)
    return rates.exact(number)
