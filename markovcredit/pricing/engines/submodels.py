"""The model on which a contract's legs are plain expectations, and the names that they read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markovcredit import rates
from markovcredit._lib.typing import Name
from markovcredit.errors import MethodError, listed
from markovcredit.pricing.cashflows import Contract
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import ancestors
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.killing import scale_rates


def adapted(compiled: CompiledModel, contract: Contract, discount: Discount) -> CompiledModel:
    """The model on which a contract's legs are plain expectations; the same one, for most."""
    if contract.market_recovery is not None:
        # To get back a share of the value is as good as defaulting that much less often.
        name, recovery = contract.market_recovery
        _require_no_later_shock(compiled, name, discount)
        compiled = scale_rates(compiled, name, compiled.by_name[name].defaulting, 1 - recovery)
        rarer = np.frompyfunc(rates.Affine(1 - recovery), 1, 1)
        shocks = [
            s.convert(lambda x, *_: rarer(x)) if name in s.members else s for s in compiled.shocks
        ]
        compiled = replace(compiled, shocks=tuple(shocks))
    for name, counts in contract.stopping.counts.items() if contract.stopping else ():
        # A contract that has ended stays so, though the name may move back.
        back = counts[compiled.by_name[name].destination] < counts[compiled.by_name[name].origin]
        compiled = scale_rates(compiled, name, back, 0.0) if back.any() else compiled
    return compiled


def _require_no_later_shock(compiled: CompiledModel, name: Name, discount: Discount) -> None:
    """Raise if a shock moves the discount after `name` has left, when it must not be rarer."""
    if not compiled.by_name[name].has_exits:
        return
    read = ancestors(compiled, needed_names(compiled, [], discount)) if discount.killing else set()
    for shock in (shock for shock in compiled.shocks if name in shock.members):
        if others := [x for x in shock.members if x != name and x in read]:
            raise MethodError(
                f"{name!r} can leave by another exit, and shares a shock with {listed(others)}, on "
                "which the discount depends; for recovery of market value, price on a simulation"
            )


def needed_names(
    compiled: CompiledModel, contracts: Sequence[Contract], discount: Discount
) -> set[Name]:
    """The names that the contracts and the discount read."""
    names = {name for contract in contracts for name in contract.names}
    return names.union(discount.names) or {compiled.names[0]}
