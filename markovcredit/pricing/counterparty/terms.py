"""What a close-out reads of a swap: its parties, and its flows between parties that are safe."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import is_symbolic
from markovcredit.cox.intensity import Intensity
from markovcredit.errors import MethodError, listed
from markovcredit.model.model import as_compiled
from markovcredit.pricing.cashflows import DiscountLike, Flow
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
        flows = [flow for leg in legs for flow in leg]
        self._kind = np.array([flow.kind for flow in flows])
        self._begin = np.array([flow.begin for flow in flows])
        self._end = np.array([flow.end for flow in flows])
        self._accrues = np.array([flow.accrues for flow in flows])
        # By flow and leg: 1 for the leg that it belongs to.
        self._leg = np.repeat(np.eye(len(legs)), list(map(len, legs)), axis=0)

        component = compiled.by_name[name]
        alive = {name: component.defaults.argmin()}
        in_default = {name: component.default_state}
        # A row for a name in default and one for a name alive, whose default pays the transitions.
        self._amounts = np.zeros((2, len(flows)))
        for column, flow in enumerate(flows):
            if flow.kind == "transition":
                self._amounts[1, column] = flow.amount.between(alive, in_default)
            else:
                self._amounts[:, column] = flow.amount.at(in_default), flow.amount.at(alive)
        self._amounts *= [float(flow.scale) for flow in flows]

        self.after_default = bool(self._amounts[0].any())
        self.dates = {0.0, *self._begin.clip(0).tolist(), *self._end.tolist()}

    def _is_running(self, kind: str, t: float) -> Array:
        """By flow: whether it is of this kind, and in force just after `t`."""
        return np.asarray((self._kind == kind) & (self._begin <= t) & (t < self._end))

    def on_date(self, t: float) -> Array:
        """What each leg pays at `t`: a row for a name in default, and one for a name alive."""
        is_due = (self._kind == "date") & (self._end == t)
        return np.where(is_due, self._amounts, 0.0) @ self._leg

    def rate(self, t: float) -> Array:
        """What each leg pays a year just after `t`, in the same rows."""
        return np.where(self._is_running("rate", t), self._amounts, 0.0) @ self._leg

    def on_default(self, t: float) -> tuple[Array, Array]:
        """By leg: what a default just after `t` pays, and how fast that accrues."""
        amounts = np.where(self._is_running("transition", t), self._amounts[1], 0.0)
        paid = np.where(self._accrues, amounts * (t - self._begin), amounts)
        accrual = np.where(self._accrues, amounts, 0.0)
        return paid @ self._leg, accrual @ self._leg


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
    def read(cls, swap: CDS, model: object, discount: DiscountLike, method: str) -> Terms:
        """From a user's arguments; or a `MethodError`, if they ask for another engine."""
        _require_model(model, method)
        compiled = as_compiled(model)
        contract = swap._contract(compiled)
        rate = Discount.read(discount, compiled)
        names = needed_names(compiled, [contract], rate)

        amounts = [swap.spread, swap.upfront, *swap._party_recoveries]
        for flow in contract.flows():
            amounts += [flow.scale, flow.end]
        symbols = {*submodel(compiled, names).parameters, *rate.parameters}
        for amount in filter(is_symbolic, amounts):
            symbols |= amount.free_symbols
        if symbols:
            raise MethodError(
                "the positive part of a swap's risk-free value has no formula",
                cure=f"give a value to {listed(sorted(symbols, key=str))}, in a model with "
                "model.subs",
            )

        safe_legs = swap._safe_legs(compiled)
        return cls(
            name=swap.name,
            parties=(swap.seller, swap.buyer),
            losses=1 - np.array(swap._party_recoveries, dtype=float),
            spread=float(swap.spread),
            payments=Payments([safe_legs[leg] for leg in LEGS], compiled, swap.name),
            discount=rate,
            compiled=compiled,
            names=names,
        )


def leg_weights(spread: float) -> Array:
    """The weights on `LEGS` that give a swap's value to the buyer."""
    return np.array([1.0, -spread])


def _require_model(model: object, method: str) -> None:
    need = "exposure and a risk-free close-out need the swap's value in every state of a Model"
    if isinstance(model, Simulation):
        raise MethodError(
            f"{need}, which paths do not give", cure="pass the Model that was simulated"
        )
    if isinstance(model, Intensity):
        raise MethodError(need, cure="make one from the intensity with cox.discretize")
    if method != "auto":
        raise MethodError(
            f"{need}, which method={method!r} does not give", cure="use method='auto'"
        )
