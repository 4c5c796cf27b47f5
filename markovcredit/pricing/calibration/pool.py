"""Calibrating a homogeneous pool's contagion to tranches."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_count, as_tuple, is_number
from markovcredit.errors import DataWarning, InputError, MethodError
from markovcredit.model.entities import Pool
from markovcredit.model.model import Model
from markovcredit.pricing.calibration.least_squares import fit_quotes, worst_miss
from markovcredit.pricing.calibration.market import (
    Quote,
    checked_scales,
    last_date,
    numbered,
    require_fixed_terms,
)
from markovcredit.pricing.calibration.matching import Calibration
from markovcredit.pricing.calibration.newton import nearest_rates
from markovcredit.pricing.calibration.quotes import require_loss, require_one_day
from markovcredit.pricing.instruments.tranches import Index, Tranche
from markovcredit.pricing.valuation import price
from markovcredit.rates import Steps

_MATCHED, _SLIGHTLY = 1e-8, 0.2


class _Unmatched(InputError, MethodError):
    """The fault may be the quote's or the search's, and programs catch either."""


def calibrate_pool(
    name: Name, size: int, quotes: Sequence[Tranche | Index], discount: Any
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
    count, given = as_count(size, "the size of the pool"), as_tuple(quotes, "the quotes")
    if not (given and all(isinstance(x, Tranche | Index) and is_number(x.recovery) for x in given)):
        raise InputError("the quotes must be Tranche or Index instruments, each with one recovery")
    for each in given:
        require_fixed_terms(each, _label(each))
        require_loss(each.recovery, name)
    require_one_day((f"the quote {_label(x)!r}", x) for x in given)
    # With an upfront the quote is still a running spread: the one that goes with that upfront.
    quoted = [
        Quote(_label(x), x, "spread", float(x.spread))
        for x in sorted(given, key=lambda x: getattr(x, "detach", 0.0))
    ]
    riskless = Model([Pool(name, count, 0.0)])
    dates = [last_date(x.instrument, riskless) for x in quoted]
    fit = None
    if len(set(dates)) == 1 or len(_knots(quoted, count)) == len(quoted):
        quoted = numbered(quoted)
        fit, scales = _fit_period(name, count, quoted, discount, {})
    if fit is None or (len(set(dates)) > 1 and worst_miss(fit, scales)[1] > _MATCHED):
        periods = {
            date: _by_maturity([x for t, x in zip(dates, quoted) if t == date])
            for date in sorted(set(dates))
        }
        quoted = [x for period in periods.values() for x in period]
        fit, scales = _bootstrap(name, count, periods, discount)
    _check(fit, quoted, scales)
    return fit


def _label(swap: Tranche | Index) -> str:
    return f"{swap.attach:.4g}-{swap.detach:.4g}" if isinstance(swap, Tranche) else "index"


def _maturity(quotes: Sequence[Quote]) -> float | str:
    """That of one period's quotes: in years, or as the date of a dated contract."""
    swap = quotes[0].instrument
    return str(swap.maturity) if swap.trade_date else float(swap.maturity)


def _by_maturity(quotes: Sequence[Quote]) -> list[Quote]:
    return [replace(x, label=(_maturity(quotes), x.label)) for x in numbered(quotes)]


def _knots(quotes: Sequence[Quote], size: int) -> list[int]:
    wiped = [
        int(min(size - 1, np.ceil(x.detach * size / max(1 - x.recovery, 1e-9) - 1e-9)))
        for x in (quote.instrument for quote in quotes)
        if isinstance(x, Tranche)
    ]
    return sorted({0, *wiped})[: len(quotes)]


def _fit_period(
    name: Name, size: int, quotes: Sequence[Quote], discount: Any, earlier: Mapping[float, Array]
) -> tuple[Calibration, Array]:
    """Fit the intensities that follow the `earlier` ones, which are by the date where they end."""
    knots = _knots(quotes, size)

    def build(values: Array) -> Model:
        rates: Any = np.interp(np.arange(size), knots, values)
        if earlier:
            rates = [Steps(list(earlier), x) for x in zip(*earlier.values(), rates)]
        return Model([Pool(name, size, rates)])

    riskless, first = build(np.zeros(len(knots))), quotes[0].instrument
    scales = np.array(checked_scales(quotes, riskless, discount))
    loss_rate = scales[0] * getattr(first, "detach", 1.0)
    if len(knots) == 1:  # with no contagion, a senior spread is flat until losses come near it
        loss_rate += getattr(first, "attach", 0.0) / last_date(first, riskless)
    base = loss_rate / max(1 - first.recovery, 0.01)
    guess = max(base, 1e-3) * (1 + np.array(knots) / 3)
    if len(knots) == len(quotes):
        swaps = [x.instrument for x in quotes]
        guess = nearest_rates(lambda x: price(swaps, build(x), discount), guess)
    start = pd.Series(guess, pd.Index(knots, name="defaults"), name="intensity")
    bounds = np.zeros(len(knots)), np.full(len(knots), np.inf)
    fit = fit_quotes(build, quotes, discount, scales, start, bounds)
    return replace(fit, _one_for_each=len(knots) == len(quotes)), scales


def _bootstrap(
    name: Name, size: int, periods: Mapping[float, Sequence[Quote]], discount: Any
) -> tuple[Calibration, Array]:
    fits, scales, earlier = [], [], dict[float, Array]()
    for date, quotes in periods.items():
        fit, found = _fit_period(name, size, quotes, discount, earlier)
        earlier[date] = np.interp(np.arange(size), fit.parameters.index, fit.parameters)
        fits.append(fit)
        scales.append(found)
    table = pd.concat([x.quotes for x in fits]).rename_axis(["maturity", None])
    maturities = list(map(_maturity, periods.values()))
    fit = Calibration(
        fits[-1].model,
        table["error"],
        pd.concat([x.parameters for x in fits], keys=maturities, names=["maturity"]),
        table,
        all(x.converged for x in fits),
        tuple((t, knot) for t, x in zip(maturities, fits) for knot in x.on_bounds),
        tuple((t, knot) for t, x in zip(maturities, fits) for knot in x.unidentified),
        _one_for_each=False,
    )
    return fit, np.concatenate(scales)


def _check(fit: Calibration, quotes: Sequence[Quote], scales: Array) -> None:
    worst, share = worst_miss(fit, scales)
    if share > _SLIGHTLY:
        # A quote of zero weighs the most, so the others would take the blame for it.
        for x in quotes:
            if not (x.market or x.instrument.upfront):
                raise _Unmatched(f"the quote {x.label!r} has no spread= or upfront=; give one")
        quote = quotes[worst]
        reached = quote.shown(fit.quotes["model"].iloc[worst])
        raise _Unmatched(
            f"no intensity was found that matches {quote} beside the others; the nearest fit "
            f"gives {reached}. Check it, or drop it"
        )
    if share > _MATCHED and not fit.converged:
        warn("the fit has not converged; see its errors", DataWarning)
