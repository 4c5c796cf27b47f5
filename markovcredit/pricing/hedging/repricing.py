"""The slopes of swaps' values and of CDS spreads by each name's intensity, by differences."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import cast

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.engines.submodels import needed_names
from markovcredit.pricing.hedging.bumps import bumped
from markovcredit.pricing.hedging.slopes import HedgeSlopes
from markovcredit.pricing.instruments.base import Swap
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.results import Legs, SwapPrice
from markovcredit.pricing.single_names import SingleNamePricer
from markovcredit.pricing.valuation import plan_legs
from markovcredit.reduction.plan import Node
from markovcredit.solvers.differences import column_groups, slope
from markovcredit.statespace.dependencies import ancestors
from markovcredit.statespace.discount import Discount


def plan_repricing(
    held: Sequence[tuple[float, Swap]], hedges: Sequence[CDS], model: Model, discount: DiscountLike
) -> Node[HedgeSlopes]:
    """The plan for the slopes of the hedges' spreads, and of the weighted swaps `held`."""
    names = [hedge.name for hedge in hedges]
    swaps = [*hedges, *(swap for _, swap in held)]
    # First, so that a swap that is too large to price raises at once.
    unbumped = plan_legs(swaps, model, discount, "auto", None)
    affected = _affected(names, swaps, model, discount)
    groups = column_groups(affected)

    def combine(answers: Iterator[list[Legs]]) -> HedgeSlopes:
        prices = [hedge._price(legs) for hedge, legs in zip(hedges, next(answers))]
        slopes = {name: np.zeros(len(swaps)) for name in names}
        for group in groups:
            places = [place for name in group for place in affected[name]]
            pricer = SingleNamePricer([swaps[place] for place in places], model, discount)
            is_hedge = [place < len(hedges) for place in places]
            found = dict(zip(places, slope(partial(_figures, pricer, model, group, is_hedge), 0.0)))
            for name in group:
                slopes[name][affected[name]] = [found[place] for place in affected[name]]

        spreads, values = np.hsplit(np.array(list(slopes.values())), [len(hedges)])
        weights = [weight for weight, _ in held]
        # A CDS that has ended has no spread, and so no slope.
        return HedgeSlopes(prices, values @ weights, np.nan_to_num(spreads))

    line = "reprice with all the names bumped"
    if len(groups) > 1:
        line = f"reprice for each of {len(groups)} groups of names"
    return Node([unbumped], combine, line)


def _affected(
    names: Sequence[Name], swaps: Sequence[Swap], model: Model, discount: DiscountLike
) -> dict[Name, list[int]]:
    """For each name, the places of the swaps that it can influence."""
    compiled = as_compiled(model)
    rate = Discount.read(discount, compiled)
    needed = (needed_names(compiled, [swap._contract(compiled)], rate) for swap in swaps)
    influences = [ancestors(compiled, read) for read in needed]
    return {name: [i for i, each in enumerate(influences) if name in each] for name in names}


def _figures(
    pricer: SingleNamePricer, model: Model, names: list[Name], is_hedge: list[bool], bump: float
) -> Array:
    """The spread of each hedge, and the value of each other swap."""
    prices = cast(list[SwapPrice], pricer(bumped(model, names, bump)))
    return np.array([x.par_spread if hedge else x.value for x, hedge in zip(prices, is_hedge)])
