"""The range in which a model can put each quote, and the part of the quote that is credit risk.

The range runs from the contract's value without default to its value if the worst comes at once.
The part that is credit risk is the quote's *scale*, against which a fit measures its error.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.errors import InputError
from markovcredit.model.chain import Chain
from markovcredit.model.model import Model, as_compiled, map_model_rates
from markovcredit.pricing.calibration.quotes import BASIS_POINT, Quote, require_numbers
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.instruments.base import Instrument, Swap
from markovcredit.pricing.instruments.bonds import Bond
from markovcredit.pricing.results import Price, SwapPrice
from markovcredit.pricing.valuation import on_rated_firm, price
from markovcredit.statespace.curve import discount_factors
from markovcredit.statespace.discount import Discount

# A quote this near to the end of its range is within it.
_ROUNDING = 1e-9
# Discount factors are smooth, so their extremes are looked for at this many times.
_DISCOUNT_SAMPLES = 101
# A price over twice the notional, or an upfront over all of it, was typed in other units.
_LARGEST_PRICE = 2
_LARGEST_UPFRONT = 1


class _Discounts(NamedTuple):
    """The least and the greatest discount factor up to a horizon."""

    horizon: float
    least: float
    most: float


def last_date(instrument: Instrument, model: Model) -> float:
    """The time of an instrument's last payment, in years, however its maturity is written."""
    return float(max(flow.end for flow in instrument._contract(as_compiled(model)).flows()))


def checked_scales(quotes: Sequence[Quote], model: Model | Chain, discount: DiscountLike) -> Array:
    """The part of each quote that pays for credit risk. Raises for one that nothing can match."""
    if not isinstance(model, Model):
        return np.array([_scale_on_chain(quote, model, discount) for quote in quotes])

    compiled = as_compiled(model)
    rate = Discount.read(discount, compiled)
    require_numbers(compiled, rate)
    # Of a short rate by state, the curve is the lowest, so these values are upper bounds.
    without_default = map_model_rates(model, lambda _: 0.0)
    prices = price([quote.instrument for quote in quotes], without_default, rate.curve)

    scales = []
    for quote, riskless in zip(quotes, prices):
        discounts = _discounts(rate, last_date(quote.instrument, model))
        if isinstance(quote.instrument, Swap):
            scales.append(_swap_scale(quote, cast(SwapPrice, riskless), discounts))
        elif isinstance(quote.instrument, Bond):
            scales.append(_bond_scale(quote, riskless, discounts))
        else:
            scales.append(max(abs(quote.market), BASIS_POINT))
    return np.array(scales)


def _scale_on_chain(quote: Quote, chain: Chain, discount: DiscountLike) -> float:
    instrument, model = on_rated_firm(quote.instrument, chain)
    return checked_scales([replace(quote, instrument=instrument)], model, discount)[0]


def _discounts(rate: Discount, horizon: float) -> _Discounts:
    factors = discount_factors(rate.curve, np.linspace(0, horizon, _DISCOUNT_SAMPLES))
    least = 0.0 if rate.killing else factors.min()
    return _Discounts(horizon, least, factors.max())


def _swap_scale(quote: Quote[Swap], riskless: SwapPrice, discounts: _Discounts) -> float:
    """All that the buyer would pay if nothing defaulted, in the units of the quote."""
    swap = quote.instrument
    if not riskless.annuity > 0:
        raise InputError(
            f"{quote} is of a swap that has ended at the start of the model", cure="drop it"
        )
    spread = quote.market if quote.kind == "spread" else swap.spread
    upfront = quote.market if quote.kind == "upfront" else swap.upfront

    least, most = swap._payoff_range()
    if least == most == 0 and spread > 0 and upfront >= 0:
        raise InputError(f"nothing can match {quote}: at its recovery, it can never pay a loss")
    _require_within(
        replace(quote, kind="upfront", market=upfront),
        least=riskless.par_upfront + least * discounts.most,
        most=most * discounts.most,
    )

    paid = max(abs(upfront + spread * riskless.annuity), BASIS_POINT * riskless.annuity)
    return float(paid / riskless.annuity if quote.kind == "spread" else paid)


def _bond_scale(quote: Quote[Bond], riskless: Price, discounts: _Discounts) -> float:
    """Its riskless price less its price, or the worth of a basis point of yield if that is more."""
    bond = quote.instrument
    most = riskless.value + bond._step_up_range() * discounts.horizon * discounts.most
    if bond.scheme == "par":
        # A recovery paid early can be worth more than a distant principal.
        most += max(0.0, bond.recovery * discounts.most - riskless.legs["principal"])
    _require_within(quote, least=bond.recovery * discounts.least, most=most)

    one_basis_point = BASIS_POINT * discounts.horizon * riskless.value
    return float(max(abs(riskless.value - quote.market), one_basis_point))


def _require_within(quote: Quote, least: float, most: float) -> None:
    if least - _ROUNDING <= quote.market <= most + _ROUNDING:
        return
    limit = f"at most {most:.6g}" if quote.market > most else f"at least {least:z.6g}"
    problem = f"nothing can match {quote}: in any model it is {limit}"
    largest = _LARGEST_UPFRONT if quote.kind == "upfront" else _LARGEST_PRICE
    if abs(quote.market) > largest:
        raise InputError(
            problem, cure="give it as a fraction of the notional, such as 0.01 for 1% or 100 bp"
        )
    raise InputError(problem, cure="check its terms and the discount")
