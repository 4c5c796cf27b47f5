"""Valuing contracts on one firm with a stochastic intensity, in closed form at each time.

With the short rate r and the intensity h both affine in CIR factors, E[exp(-integral of (r + h))]
is an exponential-affine transform, and so is its derivative in time. `leg_integrals` does the rest.

Reference: Duffie and Singleton (1999), Modeling term structures of defaultable bonds, Review of
Financial Studies 12.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from markovcredit import rates
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number
from markovcredit.cox.intensity import Intensity, exponent, fastest, require_hazard
from markovcredit.pricing.cashflows import Contract
from markovcredit.pricing.engines.leg_integrals import distinct_amounts, flow_values, summed
from markovcredit.pricing.results import Legs
from markovcredit.reduction.plan import Node

# What belongs to the state of default is a difference of two expectations.
_NOISE = 1e-16


def plan_legs(
    contracts: Sequence[Contract], model: Intensity, discount: Intensity, method: str
) -> Node[list[Legs]]:
    """The plan for the legs of each contract, which solves nothing."""
    return Node((), lambda _: [_legs(contract, model, discount) for contract in contracts])


def _legs(contract: Contract, intensity: Intensity, given: Intensity) -> Legs:
    flows = list(contract.flows())
    for flow in flows:
        for term in (flow.end, flow.scale):
            as_number(term, "each term of an instrument on a stochastic intensity")
    share = 1.0 if contract.market_recovery is None else 1 - contract.market_recovery[1]
    amounts, risky = distinct_amounts(flows), [(1.0, given), (share, intensity)]
    states = dict.fromkeys(contract.names, np.arange(2))
    weights = np.array([np.broadcast_to(x.at(states), 2) for x in amounts], dtype=float).T

    def expect(times: Array) -> tuple[Array, Array]:
        (safe, forward), (total, alive_forward) = (
            exponent(x, times, given) for x in (risky[:1], risky)
        )
        discount, alive = np.exp(-safe), np.exp(-total)
        mass = np.column_stack([alive, discount * -np.expm1(safe - total)])
        by_rate = np.column_stack(
            [alive * alive_forward, discount * forward - alive * alive_forward]
        )
        return mass @ weights, by_rate @ weights

    end = float(max(flow.end for flow in flows))
    require_hazard([(1.0, intensity)], end, intensity)
    if given.weights.keys() & intensity.weights.keys():
        require_hazard(risky, end, intensity, " under a short rate that shares its factors")
    breaks = sorted(rates.breaks_of(given.shift) | rates.breaks_of(intensity.shift))
    values = flow_values(flows, amounts, expect, None, breaks, partial(fastest, risky), _NOISE)
    return summed(contract, iter(values))
