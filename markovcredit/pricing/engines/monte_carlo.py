"""Valuing contracts on simulated paths.

A leg is the mean over paths of its discounted payments. Those are exact on each path, so the only
error is that of sampling. `levels` finds them quickly for contracts on sums, such as tranches,
under a deterministic discount. `stays` finds them for any contract and discount.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from markovcredit import rates
from markovcredit._lib.standard_errors import unseen_error
from markovcredit._lib.typing import Array
from markovcredit.errors import InputError
from markovcredit.pricing.cashflows import ByTotal, Contract, Flow
from markovcredit.pricing.engines.leg_integrals import read_amount, sampled_legs
from markovcredit.pricing.engines.levels import LevelLegs
from markovcredit.pricing.engines.stays import StayLegs
from markovcredit.pricing.engines.submodels import pricing_model
from markovcredit.pricing.results import Legs
from markovcredit.reduction.plan import Node
from markovcredit.simulation.results import Simulation, path_chunks, simulated_model
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.paths import Paths

# Paths that pay the same differ by this share at most, as running sums over a chunk round.
_ROUNDING = 1e-11

type _Payments = Callable[[Paths], Array]
"""The discounted payments of some contracts, with a row for each path and a column for each leg."""


def plan_legs(
    contracts: Sequence[Contract], model: Simulation, discount: Discount, method: str
) -> Node[list[Legs]]:
    """The plan for the legs of each contract, which solves nothing."""
    return Node((), lambda _: _legs(model, contracts, discount))


def _legs(simulation: Simulation, contracts: Sequence[Contract], discount: Discount) -> list[Legs]:
    """The mean of each leg over the paths, and the covariance of those means."""
    if not contracts:
        return []
    _require_whole_life(simulation, contracts)

    found: dict[int, Legs] = {}
    for numbers, payments in _passes(simulated_model(simulation), contracts, discount):
        members = [contracts[i] for i in numbers]
        samples = np.vstack([payments(chunk) for chunk in path_chunks(simulation)])
        for i, legs in zip(numbers, sampled_legs(members, samples)):
            found[i] = _with_unseen_errors(contracts[i], legs, simulation.paths)
    return [found[i] for i in range(len(contracts))]


def _require_whole_life(simulation: Simulation, contracts: Sequence[Contract]) -> None:
    ends = [flow.end for contract in contracts for flow in contract.flows()]
    end = max(ends, default=0.0)
    if simulation.start > 0 or end > simulation.horizon:
        raise InputError(
            f"the paths run from {simulation.start:g} to {simulation.horizon:g}, and the "
            f"instrument from 0 to {end:g}",
            cure="simulate over its whole life",
        )


def _passes(
    compiled: CompiledModel, contracts: Sequence[Contract], discount: Discount
) -> Iterator[tuple[list[int], _Payments]]:
    """For each pass over the paths: the numbers of the contracts that share it, and what pays."""
    by_levels = []
    by_stays = []
    for i, contract in enumerate(contracts):
        if _suits_levels(compiled, contract, discount):
            by_levels.append(i)
        elif contract.stopping or contract.market_recovery:
            # It cuts the paths short, or changes the short rate, for itself alone.
            yield [i], StayLegs(compiled, [contract], discount)
        else:
            by_stays.append(i)

    if by_levels:
        yield by_levels, LevelLegs(compiled, [contracts[i] for i in by_levels], discount.curve)
    if by_stays:
        yield by_stays, StayLegs(compiled, [contracts[i] for i in by_stays], discount)


def _suits_levels(compiled: CompiledModel, contract: Contract, discount: Discount) -> bool:
    """Whether its legs are linear in functions of sums, under a constant or stepwise short rate."""
    if discount.killing or rates.is_function(discount.curve.short_rate):
        return False
    is_on_sums = all(isinstance(read_amount(flow), ByTotal) for flow in contract.flows())
    return is_on_sums and pricing_model(compiled, contract, discount) is compiled


def _with_unseen_errors(contract: Contract, legs: Legs, paths: int) -> Legs:
    """The legs, with an error for each that could have differed between paths and did not."""
    covariance = np.asarray(legs.covariance)
    errors = np.sqrt(np.diag(covariance))
    added_variances = np.zeros(len(errors))
    for i, (name, flows) in enumerate(contract.legs.items()):
        ranges = [_range_of(flow) for flow in flows if flow.amount.sources and flow.end > 0]
        value = abs(legs.values[name])
        if any(ranges) and errors[i] <= _ROUNDING * value:
            added_variances[i] = unseen_error(max(value, *ranges), paths) ** 2
    return replace(legs, covariance=covariance + np.diag(added_variances))


def _range_of(flow: Flow) -> float:
    """About how much a flow can vary."""
    amount = read_amount(flow)
    if isinstance(amount, Table):
        values = amount.values
    elif isinstance(amount, ByTotal):
        extremes = [(added.min(), added.max()) for added in amount.by_state.values()]
        values = amount.function(np.sum(extremes, axis=0))
    else:
        # A transfer may be any function of a transition, so it is taken to pay 0 or 1.
        values = np.array([0.0, 1.0])
    return float(abs(flow.scale) * np.ptp(values))
