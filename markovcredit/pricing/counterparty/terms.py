"""What a close-out reads of a swap: its parties, and its flows between parties that are safe."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import is_symbolic
from markovcredit.cox.intensity import Intensity
from markovcredit.errors import MethodError, listed
from markovcredit.model.model import as_compiled
from markovcredit.pricing.cashflows import Flow
from markovcredit.pricing.engines.submodels import needed_names
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.simulation.results import Simulation
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount

LEGS = ("protection", "annuity")


class Payments:
    """The flows of each of `LEGS`, as amounts for one name that is alive or in default."""

    def __init__(self, legs: Sequence[Sequence[Flow]], compiled: CompiledModel, name: Name) -> None:
        component = compiled.by_name[name]
        alive, dead = {name: component.defaults.argmin()}, {name: component.default_state}
        flows = [flow for leg in legs for flow in leg]
        self._leg = np.repeat(np.eye(len(legs)), list(map(len, legs)), axis=0)
        self._kind, self._begin, self._end, self._accrues = (
            np.array([getattr(flow, field) for flow in flows])
            for field in ("kind", "begin", "end", "accrues")
        )
        amounts = [
            (0, x.amount.between(alive, dead))
            if x.kind == "move"
            else (x.amount.at(dead), x.amount.at(alive))
            for x in flows
        ]
        self._amounts = np.array(amounts, dtype=float).T * [float(x.scale) for x in flows]
        self.after_default = bool(self._amounts[0].any())
        self.dates = {0.0, *self._begin.clip(0).tolist(), *self._end.tolist()}

    def _running(self, kind: str, t: float) -> Array:
        return np.asarray((self._kind == kind) & (self._begin <= t) & (t < self._end))

    def on_date(self, t: float) -> Array:
        """What is due at `t`: a row for a name in default, and one for a name alive."""
        return np.asarray(self._amounts * ((self._kind == "date") & (self._end == t)) @ self._leg)

    def rate(self, t: float) -> Array:
        """What is paid a year just after `t`, in the same rows."""
        return np.asarray(self._amounts * self._running("rate", t) @ self._leg)

    def on_default(self, t: float) -> tuple[Array, Array]:
        """What a default just after `t` pays, and how fast that accrues."""
        paid = self._amounts[1] * self._running("move", t)
        accrued = np.where(self._accrues, t - self._begin, 1.0)
        return paid * accrued @ self._leg, paid * self._accrues @ self._leg


@dataclass(frozen=True, eq=False)
class Terms:
    """A swap on a model, in numbers."""

    name: Name
    parties: tuple[Name | None, Name | None]
    """The seller and the buyer, as in every pair of this package."""
    losses: Array
    """Each party's loss given default."""
    spread: float
    payments: Payments
    discount: Discount
    compiled: CompiledModel
    names: set[Name]
    """The names that the swap and the discount read."""

    @classmethod
    def read(cls, swap: CDS, model: Any, given: Any, method: str) -> Terms:
        """From a user's arguments; or a `MethodError`, if they ask for another engine."""
        _require_chain(model, method)
        compiled = as_compiled(model)
        contract, discount = swap._contract(compiled), Discount.read(given, compiled)
        names = needed_names(compiled, [contract], discount)
        legs = [contract.legs.get(f"safe {leg}", contract.legs[leg]) for leg in LEGS]
        amounts: list[Any] = [swap.spread, swap.upfront, *swap._party_recoveries]
        amounts += [x for flow in contract.flows() for x in (flow.scale, flow.end)]
        symbols = {
            *submodel(compiled, names).parameters,
            *discount.parameters,
            *(symbol for x in amounts if is_symbolic(x) for symbol in x.free_symbols),
        }
        if symbols:
            raise MethodError(
                "the positive part of a swap's risk-free value has no formula; give a value to "
                f"{listed(sorted(symbols, key=str))}, in a model with model.subs"
            )
        return cls(
            swap.name,
            (swap.seller, swap.buyer),
            1 - np.array(swap._party_recoveries, dtype=float),
            float(swap.spread),
            Payments(legs, compiled, swap.name),
            discount,
            compiled,
            names,
        )


def _require_chain(model: Any, method: str) -> None:
    need = "exposure and a risk-free close-out need the swap's value in every state of a Model"
    if isinstance(model, Simulation):
        raise MethodError(f"{need}, which paths do not give; pass the Model that was simulated")
    if isinstance(model, Intensity):
        raise MethodError(f"{need}; make one from the intensity with cox.discretize")
    if method != "auto":
        raise MethodError(f"{need}, which method={method!r} does not give; use method='auto'")
