"""Valuing contracts in formulas. Importing this module loads sympy.

Discounting takes the rate off the generator's diagonal. What is paid at a rate, or on moves, flows
into one more state that only collects, so the symbolic solver does the integral too.
"""

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import sympy

from markovcredit import rates
from markovcredit._lib.validation import is_symbolic
from markovcredit.errors import MethodError
from markovcredit.pricing.cashflows import Contract, Flow
from markovcredit.pricing.curves import Discount
from markovcredit.pricing.engines.submodels import adapted
from markovcredit.pricing.results import Legs
from markovcredit.reduction.plan import Node, known
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.symbolic.deadline import Deadline
from markovcredit.symbolic.exponentials import ExponentialSum
from markovcredit.symbolic.laplace import Rows
from markovcredit.symbolic.piecewise import Ordering, as_time, by_cases
from markovcredit.symbolic.propagation import State, SymbolicPropagator, constants, starting_weights

_PURSE = "purse"


def _meant(value: Any) -> Any:
    """A result of float arithmetic, such as 1 - 0.7 or 1 / 3, as the fraction that it is near."""
    value = value.item() if hasattr(value, "item") else value
    if is_symbolic(value):
        return value.xreplace({x: _meant(float(x)) for x in value.atoms(sympy.Float)})
    near = Fraction(float(value)).limit_denominator(10**7)
    return sympy.Rational(near) if abs(near - value) <= 1e-15 * abs(value) else rates.exact(value)


class _DiscountedPropagator(SymbolicPropagator):
    def __init__(self, compiled: CompiledModel, deadline: Deadline, rate: Any, flow: Flow) -> None:
        super().__init__(compiled, deadline)
        self._rate, self._flow = rate, flow

    def _named(self, state: State) -> dict[Any, int]:
        return dict(zip(self.compiled.names, state))

    def rows(self, date: float, seeds: Iterable[State], keep: Callable[[State], bool]) -> Rows:
        rows: dict[Any, Any] = {_PURSE: {}}
        amount = self._flow.amount
        for state, row in (
            super().rows(date, [x for x in seeds if isinstance(x, tuple)], keep).items()
        ):
            paid = 0
            if self._flow.kind == "rate":
                paid = _meant(amount.at(self._named(state)))
            elif self._flow.kind == "move":
                moves = ((self._named(j), rate) for j, rate in row.items() if j != state)
                paid = sum(
                    rate * _meant(amount.between(self._named(state), j)) for j, rate in moves
                )
            rows[state] = {**row, state: row[state] - self._rate, _PURSE: sympy.sympify(paid)}
        return rows

    def _weights(self, state: Any) -> dict[Any, Any]:
        if self._flow.kind != "date" or state == _PURSE:
            return {None: int(state == _PURSE)}
        return {None: _meant(self._flow.amount.at(self._named(state)))}

    def value(self, date: Any) -> Any:
        """What a unit of the flow is worth: on `date`, or summed until then."""

        def formula(plan: Ordering) -> Any:
            (law,) = self.carry(
                [constants(starting_weights(self.compiled))], plan[0][1], weights=self._weights
            )
            return law.get(None, ExponentialSum()).expression(self.deadline)

        return by_cases([as_time(date)], 0, self.compiled.breaks, self.deadline, formula)


def value_legs(compiled: CompiledModel, contract: Contract, discount: Discount) -> Legs:
    """A formula for each leg."""
    rate = discount.curve.short_rate
    if discount.clocks or isinstance(rate, rates.Steps) or rates.is_function(rate):
        raise MethodError("a formula needs a flat rate of discount; or give the symbols values")
    if any(flow.accrues for flow in contract.flows()):
        raise MethodError(
            "a swap has a formula only with continuous premium; pass frequency=None, or give the "
            "symbols values with model.subs"
        )
    deadline = Deadline()
    walks: dict[Any, _DiscountedPropagator] = {}

    def value(flow: Flow) -> Any:
        key = (flow.kind, id(flow.amount))
        walk = walks.setdefault(
            key, _DiscountedPropagator(compiled, deadline, rates.exact(rate), flow)
        )
        earlier = 0 if flow.kind == "date" or flow.begin == 0 else walk.value(flow.begin)
        return _meant(flow.scale) * (walk.value(flow.end) - earlier)

    return Legs({name: sympy.Add(*map(value, flows)) for name, flows in contract.legs.items()})


def plan_legs(
    contracts: Sequence[Contract], model: CompiledModel, discount: Discount, method: str
) -> Node[list[Legs]]:
    """A formula for each leg. Only trying tells whether one is practical, so it is found now."""
    return known([value_legs(adapted(model, x), x, discount) for x in contracts])
