"""Valuing contracts on one firm with a stochastic intensity, in closed form at each time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number
from markovcredit.cox.intensity import Intensity, exponent, fastest, require_hazard
from markovcredit.errors import InputError
from markovcredit.model.compiler import compile_parts
from markovcredit.model.entities import Firm
from markovcredit.pricing.cashflows import Contract
from markovcredit.pricing.curves import Discount
from markovcredit.pricing.engines.leg_integrals import distinct_amounts, flow_values

# What belongs to the state of default is a difference of two expectations.
_NOISE = 1e-16


def value_flows(
    instrument: Any, intensity: Intensity, given: Any
) -> tuple[Contract, Iterator[float]]:
    """An instrument's contract, and the value of each of its flows."""
    if not hasattr(instrument, "name") or getattr(instrument, "_parties", None):
        raise InputError(
            "one stochastic intensity prices bonds, and a CDS between safe parties; for more, make "
            "a Model with cox.discretize"
        )
    compiled = compile_parts([Firm(instrument.name, 0.0)])
    contract = instrument._contract(compiled)
    flows = list(contract.flows())
    for flow in flows:
        for term in (flow.end, flow.scale):
            as_number(term, "each term of an instrument on a stochastic intensity")
    if not isinstance(given, Intensity):
        discount = Discount.read(given, compiled)
        if discount.clocks:
            raise InputError("a short rate that is not deterministic must be a cox.Intensity here")
        given = Intensity({}, discount.curve.short_rate)
    share = 1.0 if contract.market_recovery is None else 1 - contract.market_recovery[1]
    amounts, risky = distinct_amounts(flows), [(1.0, given), (share, intensity)]
    weights = np.array([np.broadcast_to(x.at(compiled.grid()), 2) for x in amounts], dtype=float).T

    def expect(times: Array) -> tuple[Array, Array]:
        (safe, forward), (total, alive_forward) = (
            exponent(x, times, given) for x in (risky[:1], risky)
        )
        discount, alive = np.exp(-safe), np.exp(-total)
        law = np.column_stack([alive, discount * -np.expm1(safe - total)])
        by_rate = np.column_stack(
            [alive * alive_forward, discount * forward - alive * alive_forward]
        )
        return law @ weights, by_rate @ weights

    end = float(max(flow.end for flow in flows))
    require_hazard([(1.0, intensity)], end, intensity)
    if given.weights.keys() & intensity.weights.keys():
        require_hazard(risky, end, intensity, " under a short rate that shares its factors")
    breaks = sorted(rates.breaks_of(given.shift) | rates.breaks_of(intensity.shift))
    values = flow_values(flows, amounts, expect, None, breaks, partial(fastest, risky), _NOISE)
    return contract, iter(values)
