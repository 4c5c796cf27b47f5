"""Valuing contracts on one firm with a stochastic intensity, in closed form at each time.

With the short rate r and the intensity h both affine in CIR factors, E[exp(-integral of (r + h))]
is an exponential-affine transform, and so is its derivative in time. `leg_integrals` does the rest.
Under a recovery R of market value, (1 - R) h takes the place of h.

Reference: Duffie and Singleton (1999), Modeling term structures of defaultable bonds, Review of
Financial Studies 12.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from markovcredit import rates
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number
from markovcredit.cox.intensity import Intensity, Terms, exponent, fastest, require_hazard
from markovcredit.pricing.cashflows import Contract, Transfer
from markovcredit.pricing.engines.leg_integrals import distinct_amounts, flow_values, summed
from markovcredit.pricing.results import Legs
from markovcredit.reduction.plan import Node

# The absolute error of the integrands: in the state of default, one is a difference of two means.
_NOISE = 1e-16


def plan_legs(
    contracts: Sequence[Contract], model: Intensity, discount: Intensity, method: str
) -> Node[list[Legs]]:
    """The plan for the legs of each contract, which solves nothing."""
    return Node((), lambda _: [_legs(contract, model, discount) for contract in contracts])


def _legs(contract: Contract, intensity: Intensity, short_rate: Intensity) -> Legs:
    flows = list(contract.flows())
    for flow in flows:
        for term in (flow.end, flow.scale):
            as_number(term, "each term of an instrument on a stochastic intensity")

    loss_share = 1.0
    if contract.market_recovery is not None:
        _, recovery = contract.market_recovery
        loss_share = 1 - recovery
    risky_rate = [(1.0, short_rate), (loss_share, intensity)]

    end = float(max(flow.end for flow in flows))
    require_hazard([(1.0, intensity)], end, intensity)
    if short_rate.weights.keys() & intensity.weights.keys():
        require_hazard(risky_rate, end, intensity, " under a short rate that shares its factors")

    # The firm has two states, alive and in default. No contract on it alone has a transfer.
    amounts = [x for x in distinct_amounts(flows) if not isinstance(x, Transfer)]
    states = dict.fromkeys(contract.names, np.arange(2))
    by_state = np.array([np.broadcast_to(x.at(states), 2) for x in amounts], dtype=float).T

    def expect(times: Array) -> tuple[Array, Array]:
        plain, by_rate = _state_prices(times, short_rate, risky_rate)
        return plain @ by_state, by_rate @ by_state

    breaks = sorted(rates.breaks_of(short_rate.shift) | rates.breaks_of(intensity.shift))
    decay = partial(fastest, risky_rate)
    values = flow_values(flows, amounts, expect, None, breaks, decay, _NOISE)
    return summed(contract, map(float, values))


def _state_prices(times: Array, short_rate: Intensity, risky_rate: Terms) -> tuple[Array, Array]:
    """E[D; state] and E[r D; state], by time and state: alive, and then in default."""
    riskless_exponent, riskless_forward = exponent([(1.0, short_rate)], times, short_rate)
    risky_exponent, forward_if_alive = exponent(risky_rate, times, short_rate)

    riskless = np.exp(-riskless_exponent)
    alive = np.exp(-risky_exponent)
    # Not riskless - alive, in which a small default probability would lose its digits.
    in_default = riskless * -np.expm1(riskless_exponent - risky_exponent)

    alive_by_rate = alive * forward_if_alive
    in_default_by_rate = riskless * riskless_forward - alive_by_rate
    plain = np.column_stack([alive, in_default])
    by_rate = np.column_stack([alive_by_rate, in_default_by_rate])
    return plain, by_rate
