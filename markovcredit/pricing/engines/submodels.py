"""The model on which a contract's legs are plain expectations, and the names that they read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markovcredit import rates
from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit.errors import MethodError, listed
from markovcredit.pricing.cashflows import Contract
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.enumerated import StoppingRule
from markovcredit.statespace.killing import scale_rates


def pricing_model(compiled: CompiledModel, contract: Contract, discount: Discount) -> CompiledModel:
    """The model on which a contract's legs are plain expectations. For most, it is `compiled`."""
    if contract.market_recovery is not None:
        # To get back a share of the value is as good as defaulting that much less often.
        name, recovery = contract.market_recovery
        _require_no_later_shock(compiled, name, discount)
        compiled = _with_scaled_defaults(compiled, name, 1 - recovery)
    if contract.stopping is not None:
        compiled = _without_falls(compiled, contract.stopping)
    return compiled


def _with_scaled_defaults(compiled: CompiledModel, name: Name, factor: Scalar) -> CompiledModel:
    """The model with the defaults of `name`, and its shocks, at `factor` times their rates."""
    compiled = scale_rates(compiled, name, compiled.by_name[name].defaulting, factor)
    scale_each = np.frompyfunc(rates.Affine(factor), 1, 1)

    def scaled(values: Array, what: str, signed: bool) -> Array:
        return np.asarray(scale_each(values))

    shocks = [
        shock.convert(scaled) if name in shock.members else shock for shock in compiled.shocks
    ]
    return replace(compiled, shocks=tuple(shocks))


def _without_falls(compiled: CompiledModel, stopping: StoppingRule) -> CompiledModel:
    """The model without the transitions that lower the count: an ended contract stays ended."""
    for name, counts in stopping.counts.items():
        component = compiled.by_name[name]
        falls = counts[component.destination] < counts[component.origin]
        if falls.any():
            compiled = scale_rates(compiled, name, falls, 0.0)
    return compiled


def _require_no_later_shock(compiled: CompiledModel, name: Name, discount: Discount) -> None:
    """Raise if a shock to `name` can change the discount after `name` has left by another exit.

    From then on the shock must come at its full rate, so scaling it would give a wrong price.
    """
    if not compiled.by_name[name].has_exits or not discount.killing:
        return

    discount_sources = ancestors(compiled, needed_names(compiled, [], discount))
    for shock in compiled.shocks:
        if name not in shock.members:
            continue
        others = [x for x in shock.members if x != name and x in discount_sources]
        if others:
            raise MethodError(
                f"{name!r} can leave by another exit, and shares a shock with {listed(others)}, on "
                "which the discount depends",
                cure="for recovery of market value, call price on a simulation, or else choose "
                "another recovery scheme",
            )


def needed_names(
    compiled: CompiledModel, contracts: Sequence[Contract], discount: Discount
) -> set[Name]:
    """The names that the contracts and the discount read; if none, the model's first."""
    names = {name for contract in contracts for name in contract.names}
    names.update(discount.names)
    return names or {compiled.names[0]}
