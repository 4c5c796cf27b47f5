"""The model on which a contract's legs are plain expectations, and the names that they read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markovcredit import rates
from markovcredit._lib.typing import Name
from markovcredit.pricing.cashflows import Contract
from markovcredit.pricing.curves import Discount
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.killing import scale_rates


def adapted(compiled: CompiledModel, contract: Contract) -> CompiledModel:
    """The model on which a contract's legs are plain expectations; the same one, for most."""
    if contract.market_recovery is not None:
        # To get back a share of the value is as good as defaulting that much less often.
        name, recovery = contract.market_recovery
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


def needed_names(
    compiled: CompiledModel, contracts: Sequence[Contract], discount: Discount
) -> set[Name]:
    """The names that the contracts and the discount read."""
    names = {name for contract in contracts for name in contract.names}
    names |= {name for clock in discount.killing for name in clock.sources}
    return names or {compiled.names[0]}
