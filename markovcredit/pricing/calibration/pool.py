"""Calibrating a homogeneous pool's contagion to tranches."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_count, as_tuple, is_number
from markovcredit.errors import DataWarning, InputError, MethodError
from markovcredit.model.entities import Pool
from markovcredit.model.model import Model
from markovcredit.pricing.calibration.intensities import LEAST_LGD
from markovcredit.pricing.calibration.least_squares import Bounds, Pricer, fit_quotes, worst_miss
from markovcredit.pricing.calibration.matching import MATCHED
from markovcredit.pricing.calibration.quotes import (
    Quote,
    numbered,
    require_fixed_terms,
    require_loss,
    require_one_day,
)
from markovcredit.pricing.calibration.results import Calibration
from markovcredit.pricing.calibration.scales import checked_scales, last_date
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.instruments.tranches import Index, Tranche
from markovcredit.pricing.results import SwapPrice
from markovcredit.pricing.valuation import price
from markovcredit.rates import Steps
from markovcredit.solvers.roots import nearest_root

type _PoolQuote = Quote[Tranche | Index]

# Quotes may disagree a little. One that is missed by over this share of itself is an error.
_MOST_MISS = 0.2
# A number of defaults this near to a whole one is that one.
_ROUNDING = 1e-9
# The search is in logarithms, so the first guess must be positive.
_LEAST_GUESS = 1e-3
# The first guess has contagion: it adds the base intensity again with every so many defaults.
_DEFAULTS_TO_DOUBLE = 3


class _Unmatched(InputError, MethodError):
    """The fault may be the quote's or the search's, and programs catch either."""


class _PoolFit(NamedTuple):
    """A fit, with its quotes and their scales in the order of its rows."""

    calibration: Calibration
    quotes: Sequence[_PoolQuote]
    scales: Array


def calibrate_pool(
    name: Name, size: int, quotes: Sequence[Tranche | Index], discount: DiscountLike
) -> Calibration:
    """A pool whose contagion reprices CDO tranches, or comes nearest to them by least squares.

    The intensity per survivor is linear in the number of defaults between knots, and flat after
    the last. There is a knot for each quote: at none, and then where each tranche is wiped out.
    Several maturities are bootstrapped, each with its own knots, so that the intensities step in
    time; unless every quote has a knot of its own, and constant intensities match them all.

    Parameters
    ----------
    name : str
        What to call the pool in the calibrated model.
    size : int
        The number of exchangeable names in it, such as 125.
    quotes : list of Tranche and Index
        Each with the ``spread`` and ``upfront`` at which it trades, and one recovery.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.

    Returns
    -------
    Calibration
        Its parameters are the intensities at the knots, and its errors are in running spread.

    Raises
    ------
    InputError, MethodError
        If no model can match a quote, or the fit misses it by over a fifth. It is named.
    """
    size = as_count(size, "the size of the pool")
    quoted = _read_swaps(quotes, name)
    riskless = Model([Pool(name, size, 0.0)])
    periods: dict[float, list[_PoolQuote]] = {}
    for quote in quoted:
        periods.setdefault(last_date(quote.instrument, riskless), []).append(quote)

    if len(periods) == 1:
        return _checked(_fit_period(name, size, numbered(quoted), discount, {}))
    if len(_knots(quoted, size)) == len(quoted):
        constant = _fit_period(name, size, numbered(quoted), discount, {})
        _, share = worst_miss(constant.calibration, constant.scales)
        if share <= MATCHED:
            return constant.calibration
    return _checked(_bootstrap(name, size, periods, discount))


def _read_swaps(given: object, name: Name) -> list[_PoolQuote]:
    """A quote for each swap: the indices first, and then the tranches from the bottom up."""
    swaps = as_tuple(given, "the quotes")
    usable = [isinstance(swap, Tranche | Index) and is_number(swap.recovery) for swap in swaps]
    if not (swaps and all(usable)):
        raise InputError("the quotes must be Tranche or Index instruments, each with one recovery")
    for swap in swaps:
        require_fixed_terms(swap, _label(swap))
        require_loss(swap.recovery, name)
    require_one_day((f"the quote {_label(swap)!r}", swap) for swap in swaps)

    ordered = sorted(swaps, key=lambda swap: swap.detach if isinstance(swap, Tranche) else 0.0)
    # With an upfront the quote is still a running spread: the one that goes with that upfront.
    return [Quote(_label(swap), swap, kind="spread", market=float(swap.spread)) for swap in ordered]


def _label(swap: Tranche | Index) -> str:
    return f"{swap.attach:.4g}-{swap.detach:.4g}" if isinstance(swap, Tranche) else "index"


def _knots(quotes: Sequence[_PoolQuote], size: int) -> list[int]:
    """Numbers of defaults: none, and those that wipe out each tranche; one a quote at most."""
    knots = {0}
    for quote in quotes:
        swap = quote.instrument
        if isinstance(swap, Tranche):
            defaults = swap.detach * size / max(1 - cast(float, swap.recovery), _ROUNDING)
            knots.add(int(min(size - 1, np.ceil(defaults - _ROUNDING))))
    return sorted(knots)[: len(quotes)]


def _fit_period(
    name: Name,
    size: int,
    quotes: Sequence[_PoolQuote],
    discount: DiscountLike,
    earlier: Mapping[float, Array],
) -> _PoolFit:
    """Fit the intensities that follow the `earlier` ones, which are by the date where they end."""
    knots = _knots(quotes, size)
    one_for_each = len(knots) == len(quotes)

    def build(at_knots: Array) -> Model:
        latest = np.interp(np.arange(size), knots, at_knots)
        if not earlier:
            return Model([Pool(name, size, latest)])
        by_defaults = zip(*earlier.values(), latest)
        return Model([Pool(name, size, [Steps(list(earlier), each) for each in by_defaults])])

    riskless = build(np.zeros(len(knots)))
    scales = checked_scales(quotes, riskless, discount)
    guess = _first_guess(quotes[0].instrument, scales[0], knots, riskless)
    if one_for_each:
        swaps = [quote.instrument for quote in quotes]
        guess = _nearest_to_fair(lambda at_knots: price(swaps, build(at_knots), discount), guess)

    start = pd.Series(guess, pd.Index(knots, name="defaults"), name="intensity")
    bounds = Bounds(np.zeros(len(knots)), np.full(len(knots), np.inf))
    fit = fit_quotes(Pricer(build, quotes, discount), scales, start, bounds)
    return _PoolFit(replace(fit, _one_for_each=one_for_each), quotes, scales)


def _first_guess(swap: Tranche | Index, spread: float, knots: list[int], model: Model) -> Array:
    """Intensities at the knots, from the spread of the index or else of the lowest tranche."""
    attach, detach = swap._points
    loss_rate = spread * detach
    if len(knots) == 1:
        # With no contagion, a senior spread is flat until losses come near it.
        loss_rate += attach / last_date(swap, model)
    base = loss_rate / max(1 - cast(float, swap.recovery), LEAST_LGD)
    return max(base, _LEAST_GUESS) * (1 + np.array(knots) / _DEFAULTS_TO_DOUBLE)


def _nearest_to_fair(prices: Callable[[Array], Sequence[SwapPrice]], guess: Array) -> Array:
    """Positive intensities at which as many swaps are fair, or nearly, by a quick search.

    A tranche's legs are close to powers of the intensities. So log(protection / what the buyer
    pays) is close to linear in their logarithms.
    """

    def log_ratios(log_intensities: Array) -> Array:
        swaps = prices(np.exp(log_intensities))
        protection = np.array([swap.protection_leg for swap in swaps])
        paid = protection - np.array([swap.value for swap in swaps])
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(protection / paid)

    return np.exp(nearest_root(log_ratios, np.log(guess)))


def _bootstrap(
    name: Name, size: int, periods: Mapping[float, Sequence[_PoolQuote]], discount: DiscountLike
) -> _PoolFit:
    """Fit the quotes of each last date in turn, with intensities that step at the one before."""
    earlier: dict[float, Array] = {}
    maturities = []
    fits = []
    for date in sorted(periods):
        maturity = _maturity(periods[date][0].instrument)
        quotes = [replace(x, label=(maturity, x.label)) for x in numbered(periods[date])]
        fit = _fit_period(name, size, quotes, discount, earlier)
        at_knots = fit.calibration.parameters
        earlier[date] = np.interp(np.arange(size), at_knots.index, at_knots)
        maturities.append(maturity)
        fits.append(fit)

    return _PoolFit(
        calibration=_joined(maturities, [fit.calibration for fit in fits]),
        quotes=[quote for fit in fits for quote in fit.quotes],
        scales=np.concatenate([fit.scales for fit in fits]),
    )


def _maturity(swap: Tranche | Index) -> float | str:
    """In years, or as the date of a dated contract."""
    return str(swap.maturity) if swap.trade_date else float(swap._years)


def _joined(maturities: list[float | str], fits: list[Calibration]) -> Calibration:
    """One result from those of successive periods. The last model has the steps of them all."""
    table = pd.concat([fit.quotes for fit in fits]).rename_axis(["maturity", None])
    periods = list(zip(maturities, fits))
    return Calibration(
        model=fits[-1].model,
        errors=table["error"],
        parameters=pd.concat([fit.parameters for fit in fits], keys=maturities, names=["maturity"]),
        quotes=table,
        converged=all(fit.converged for fit in fits),
        on_bounds=tuple((t, knot) for t, fit in periods for knot in fit.on_bounds),
        unidentified=tuple((t, knot) for t, fit in periods for knot in fit.unidentified),
        _one_for_each=False,
    )


def _checked(fit: _PoolFit) -> Calibration:
    """The calibration, unless it misses a quote by far."""
    calibration = fit.calibration
    worst, share = worst_miss(calibration, fit.scales)
    if share > _MOST_MISS:
        # A quote of zero weighs the most, so the others would take the blame for it.
        for quote in fit.quotes:
            if not (quote.market or quote.instrument.upfront):
                raise _Unmatched(
                    f"the quote {quote.label!r} has no spread= or upfront=", cure="give one"
                )
        quote = fit.quotes[worst]
        reached = quote.shown(calibration.quotes["model"].iloc[worst])
        raise _Unmatched(
            f"no intensity was found that matches {quote} beside the others: the nearest fit "
            f"gives {reached}",
            cure="check it, or drop it",
        )
    if share > MATCHED and not calibration.converged:
        warn("the fit has not converged, and its .errors show by how much", DataWarning)
    return calibration
