"""Quoted instruments: how each is quoted, the range that a model can reach, and its default weight.

The range runs from the contract's value without default to its value if the worst comes at once.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.display import cell_text
from markovcredit._lib.validation import as_number, bounded, is_collection, is_symbolic
from markovcredit.errors import InputError
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.calibration.quotes import require_numbers, require_one_day
from markovcredit.pricing.instruments.base import Instrument, Swap
from markovcredit.pricing.instruments.bonds import Bond
from markovcredit.pricing.instruments.terms import MAX_SPREAD, as_running
from markovcredit.pricing.valuation import on_rated_firm, price, terms_of
from markovcredit.statespace.curve import discount_factors
from markovcredit.statespace.discount import Discount

_BASIS_POINT, _ROUNDING = 1e-4, 1e-9


@dataclass(frozen=True)
class Quote:
    """An instrument, and the ``"spread"``, ``"upfront"`` or ``"price"`` at which it trades."""

    label: Hashable
    instrument: Any
    kind: str
    market: float

    def in_model(self, found: Any) -> float:
        """The same figure, from the instrument's `Price`."""
        if self.kind != "spread":
            return float(found.par_upfront if self.kind == "upfront" else found.value)
        if self.instrument.upfront and found.annuity:
            return float(self.instrument.spread + found.value / found.annuity)
        return float(found.par_spread)

    def shown(self, value: float) -> str:
        """A figure of this kind, for a message."""
        return f"{value / _BASIS_POINT:.6g} bp" if self.kind == "spread" else f"{value:.6g}"

    def __str__(self) -> str:
        return f"the quote {self.label!r} ({self.kind} {self.shown(self.market)})"


def read_quotes(given: Any) -> list[Quote]:
    """Quotes with distinct labels, from a list, ``{label: quote}`` or ``{instrument: figure}``."""
    if isinstance(given, Mapping | pd.Series):
        items = [(None, (k, x)) if isinstance(k, Instrument) else (k, x) for k, x in given.items()]
    elif is_collection(given):
        items = [(None, x) for x in bounded(given, "the quotes")]
    else:
        raise InputError(f"the quotes must be a list or a dict, not {given!r}")
    if not items:
        raise InputError("there are no quotes")
    quotes = numbered(_read_quote(*item) for item in items)
    require_one_day((f"the quote {x.label!r}", x.instrument) for x in quotes)
    return quotes


def numbered(quotes: Iterable[Quote]) -> list[Quote]:
    """The same quotes, with a number after any label that has been used before."""
    found, seen = [], Counter[Hashable]()
    for quote in quotes:
        seen[quote.label] += 1
        count = seen[quote.label]
        found.append(quote if count == 1 else replace(quote, label=f"{quote.label} ({count})"))
    return found


def require_fixed_terms(instrument: Any, label: Hashable) -> None:
    """Raise for a quoted instrument with symbols."""
    if any(is_symbolic(x) and not x.is_number for x in terms_of(instrument)):
        raise InputError(
            f"the quote {label!r} has symbols in its terms; only those of the model are fitted"
        )


def _read_quote(label: Hashable, item: Any) -> Quote:
    paired = isinstance(item, tuple | list) and len(item) == 2
    instrument, figure = item if paired else (item, None)
    if not isinstance(instrument, Instrument):
        raise InputError(
            f"{item!r} is not a quote; give a swap with its spread= and upfront=, or a pair "
            "(instrument, quoted figure)"
        )
    label = _label(instrument) if label is None else label
    what = f"the quote {label!r}"
    require_fixed_terms(instrument, label)
    if not isinstance(instrument, Swap):
        if not paired:
            raise InputError(f"{what} has no price; give the pair (instrument, price)")
        return Quote(label, instrument, "price", as_number(figure, what))
    if not paired:
        if not (instrument.spread or instrument.upfront):
            raise InputError(f"{what} has no spread= or upfront=; give one, or (swap, par spread)")
        kind = "upfront" if instrument.upfront else "spread"
        return Quote(label, instrument, kind, float(getattr(instrument, kind)))
    if instrument.upfront:
        raise InputError(f"{what} has both upfront= and a figure beside it; give only one")
    if getattr(instrument, "trade_date", None) and not hasattr(instrument, "attach"):
        raise InputError(
            f"is the figure beside {what} a quoted spread or an upfront? Give the contract its "
            "upfront=, from pricing.upfront_from_spread if need be"
        )
    if instrument.spread:
        return Quote(label, instrument, "upfront", as_number(figure, what))
    return Quote(label, instrument, "spread", as_running(as_number(figure, what), what, MAX_SPREAD))


def _label(instrument: Any) -> str:
    """Such as ``Tranche 3-7% 5Y``."""
    words = [type(instrument).__name__]
    if hasattr(instrument, "attach"):
        words.append(f"{100 * instrument.attach:g}-{100 * instrument.detach:g}%")
    words += [cell_text(getattr(instrument, x)) for x in ("name", "k") if hasattr(instrument, x)]
    if (maturity := getattr(instrument, "maturity", None)) is not None:
        words.append(f"{maturity:g}Y" if isinstance(maturity, float) else str(maturity))
    return " ".join(words)


def last_date(instrument: Any, model: Model) -> float:
    """The time of an instrument's last payment, in years, however its maturity is written."""
    return float(max(flow.end for flow in instrument._contract(as_compiled(model)).flows()))


def checked_scales(quotes: Sequence[Quote], model: Any, discount: Any) -> list[float]:
    """The part of each quote that pays for credit risk. Raises for one that nothing can match."""
    if not isinstance(model, Model):
        rated = [(x, *on_rated_firm(x.instrument, model)) for x in quotes]
        return [checked_scales([replace(x, instrument=y)], m, discount)[0] for x, y, m in rated]
    # Of a short rate by state, this is the lowest, so the values without default are upper bounds.
    read = Discount.read(discount, as_compiled(model))
    require_numbers(as_compiled(model), read)
    frozen = model._map_rates(lambda _: 0.0, model._start)
    scales = []
    for quote, riskless in zip(quotes, price([x.instrument for x in quotes], frozen, read.curve)):
        horizon = last_date(quote.instrument, model)
        factors = discount_factors(read.curve, np.linspace(0, horizon, 101))
        discounts = 0.0 if read.killing else factors.min(), factors.max()
        if isinstance(quote.instrument, Swap):
            scales.append(_swap_scale(quote, riskless, discounts[1]))
        elif isinstance(quote.instrument, Bond):
            scales.append(_bond_scale(quote, riskless, horizon, *discounts))
        else:
            scales.append(max(abs(quote.market), _BASIS_POINT))
    return scales


def _swap_scale(quote: Quote, riskless: Any, most_discount: float) -> float:
    swap = quote.instrument
    if not riskless.annuity > 0:
        raise InputError(f"{quote} is of a swap that has ended at the start of the model; drop it")
    spread = quote.market if quote.kind == "spread" else swap.spread
    upfront = quote.market if quote.kind == "upfront" else swap.upfront
    least, most = _payoff_range(swap)
    if least == most == 0 and spread > 0 and upfront >= 0:
        raise InputError(f"nothing can match {quote}: at its recovery, it can never pay a loss")
    paid = replace(quote, kind="upfront", market=upfront)
    _require_within(paid, riskless.par_upfront + least * most_discount, most * most_discount)
    protection = max(abs(upfront + spread * riskless.annuity), _BASIS_POINT * riskless.annuity)
    return float(protection / (riskless.annuity if quote.kind == "spread" else 1))


def _payoff_range(swap: Any) -> tuple[float, float]:
    """The least and the most that the protection can pay."""
    if hasattr(swap, "payoff"):
        amounts = [0.0, *terms_of(swap.payoff)]
        return min(amounts), max(amounts)
    loss = 1 - min(terms_of(swap.recovery))
    attach, detach = getattr(swap, "attach", 0.0), getattr(swap, "detach", 1.0)
    return 0.0, float(np.clip((loss - attach) / (detach - attach), 0, 1))


def _bond_scale(quote: Quote, riskless: Any, horizon: float, low: float, high: float) -> float:
    bond = quote.instrument
    steps = list(terms_of(getattr(bond, "step_up", None) or 0.0))
    most = riskless.value + (max(0, *steps) - min(0, *steps)) * horizon * high
    if bond.scheme == "par":  # a recovery paid early can be worth more than a distant principal
        most += max(0.0, bond.recovery * high - riskless.legs["principal"])
    _require_within(quote, bond.recovery * low, most)
    return float(max(abs(riskless.value - quote.market), _BASIS_POINT * horizon * riskless.value))


def _require_within(quote: Quote, least: float, most: float) -> None:
    if least - _ROUNDING <= quote.market <= most + _ROUNDING:
        return
    above = quote.market > most
    side = f"at most {most:.6g}" if above else f"at least {least + 0.0:.6g}"
    cure = "check its terms and the discount"
    if abs(quote.market) > 2 or (quote.kind == "upfront" and abs(quote.market) > 1):
        cure = "give it as a fraction of the notional, such as 0.01 for 1% or 100 bp"
    raise InputError(f"nothing can match {quote}: in any model it is {side}; {cure}")
