"""Valuing contracts in formulas. Importing this module loads sympy.

With a short rate r and a column c of payment rates, a leg is worth the integral of
p(0) exp((Q - rI) u) c over u. That is an entry of the exponential of [[Q - rI, c], [0, 0]], so one
more state, which only accumulates, lets the symbolic solver do the integral too (Van Loan, 1978,
"Computing integrals involving the matrix exponential").
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import sympy

from markovcredit import rates
from markovcredit._lib.validation import is_symbolic
from markovcredit.errors import MethodError
from markovcredit.pricing.cashflows import Contract, Flow
from markovcredit.pricing.engines.submodels import adapted
from markovcredit.pricing.results import Legs
from markovcredit.reduction.plan import Node, known
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.discount import Discount
from markovcredit.symbolic.components import Rows
from markovcredit.symbolic.deadline import Deadline
from markovcredit.symbolic.propagation import Keep, State, SymbolicPropagator

_ACCUMULATOR = "accumulator"


def _rationalized(value: Any) -> Any:
    """A result of float arithmetic, such as 1 - 0.7 or 1 / 3, as the fraction that it is near."""
    value = value.item() if hasattr(value, "item") else value
    if is_symbolic(value):
        return value.xreplace({x: _rationalized(float(x)) for x in value.atoms(sympy.Float)})
    near = Fraction(float(value)).limit_denominator(10**7)
    return sympy.Rational(near) if abs(near - value) <= 1e-15 * abs(value) else rates.exact(value)


class _DiscountedPropagator(SymbolicPropagator):
    def __init__(self, compiled: CompiledModel, deadline: Deadline, rate: Any, flow: Flow) -> None:
        super().__init__(compiled, deadline)
        self._rate, self._flow = rate, flow

    def _by_name(self, state: State) -> dict[Any, int]:
        return dict(zip(self.compiled.names, state))

    def rows(self, date: float, seeds: Iterable[State], keep: Keep) -> Rows:
        rows: dict[Any, Any] = {_ACCUMULATOR: {}}
        amount, states = self._flow.amount, [x for x in seeds if isinstance(x, tuple)]
        for state, row in super().rows(date, states, keep).items():
            here, paid = self._by_name(state), sympy.S.Zero
            if self._flow.kind == "rate":
                paid = _rationalized(amount.at(here))
            elif self._flow.kind == "move":
                for j in row.keys() - {state}:
                    paid += row[j] * _rationalized(amount.between(here, self._by_name(j)))
            rows[state] = {**row, state: row[state] - self._rate, _ACCUMULATOR: paid}
        return rows

    def _weights(self, state: Any) -> dict[Any, Any]:
        if self._flow.kind != "date" or state == _ACCUMULATOR:
            return {0: int(state == _ACCUMULATOR)}
        return {0: _rationalized(self._flow.amount.at(self._by_name(state)))}

    def value(self, date: Any) -> sympy.Expr:
        """What a unit of the flow is worth: on `date`, or summed until then."""
        return self.expectations(self._weights, 1, date, 0)[0]


def plan_legs(
    contracts: Sequence[Contract], model: CompiledModel, discount: Discount, method: str
) -> Node[list[Legs]]:
    """A formula for each leg. Only trying tells whether one is practical, so it is found now."""
    return known([_legs(adapted(model, x, discount), x, discount) for x in contracts])


def _legs(compiled: CompiledModel, contract: Contract, discount: Discount) -> Legs:
    """A formula for each leg."""
    rate = discount.curve.short_rate
    if discount.killing or isinstance(rate, rates.Steps) or rates.is_function(rate):
        raise MethodError("a formula needs a flat rate of discount; or give the symbols values")
    if any(flow.accrues for flow in contract.flows()):
        raise MethodError(
            "a swap has a formula only with continuous premium or none accrued; pass "
            "accrued=False, or frequency=None if it has no trade date, or give the symbols values "
            "with model.subs"
        )
    deadline = Deadline()
    solvers: dict[Any, _DiscountedPropagator] = {}

    def value(flow: Flow) -> Any:
        fresh = _DiscountedPropagator(compiled, deadline, rates.exact(rate), flow)
        solver = solvers.setdefault((flow.kind, id(flow.amount)), fresh)
        earlier = 0 if flow.kind == "date" or flow.begin == 0 else solver.value(flow.begin)
        return _rationalized(flow.scale) * (solver.value(flow.end) - earlier)

    return Legs({name: sympy.Add(*map(value, flows)) for name, flows in contract.legs.items()})
