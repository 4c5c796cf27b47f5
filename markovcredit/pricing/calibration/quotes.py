"""A `Quote`, and the forms in which users give them.

There are three forms: instruments with their figures, for `calibrate`; spreads by name and
maturity; and standard contracts by name. Each is read into the same list of quotes.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit._lib.validation import (
    as_number,
    bounded,
    is_collection,
    is_number,
    is_symbolic,
    require_known,
)
from markovcredit.errors import InputError, listed
from markovcredit.pricing.calibration.conversion import (
    described,
    spread_from_upfront,
    upfront_from_spread,
)
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.instruments.base import Instrument, Swap
from markovcredit.pricing.instruments.bonds import ZeroBond
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.instruments.schedule import QUARTERLY
from markovcredit.pricing.instruments.standard import StandardCDS
from markovcredit.pricing.instruments.terms import MAX_SPREAD, ByName, as_running, require_years
from markovcredit.pricing.results import BondPrice, Price, SwapPrice
from markovcredit.pricing.valuation import terms_of
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.discount import Discount, is_by_state

type QuotesLike = Iterable[object] | Mapping[Any, object]
"""Quotes as a user gives them, in a list, a dict, a Series or a DataFrame."""

BASIS_POINT = 1e-4
# The default of ``recovery=``, which therefore does not contradict a contract's own.
_USUAL_RECOVERY = 0.4
# A maturity must be positive.
_SHORTEST_MATURITY = 1e-9


@dataclass(frozen=True)
class Quote[Quoted: Instrument]:
    """An instrument, and the figure at which it trades."""

    label: Hashable
    instrument: Quoted
    kind: Literal["spread", "upfront", "price"]
    """A bond's spread is its yield spread."""
    market: float

    def in_model(self, price: Price) -> float:
        """The same figure, from the instrument's price."""
        if self.kind == "price":
            return float(price.value)
        if not isinstance(price, SwapPrice):
            return float(spread_of(price))
        if self.kind == "upfront":
            return float(price.par_upfront)
        if self.instrument._upfront and price.annuity:
            # The quote is the spread that goes with that upfront. Add what would make it fair.
            return float(self.market + price.value / price.annuity)
        return float(price.par_spread)

    def shown(self, value: float) -> str:
        """A figure of this kind, for a message."""
        return f"{value / BASIS_POINT:.6g} bp" if self.kind == "spread" else f"{value:.6g}"

    def __str__(self) -> str:
        return f"the quote {self.label!r} ({self.kind} {self.shown(self.market)})"


def market_values(quotes: Sequence[Quote]) -> Array:
    """The figure of each quote."""
    return np.array([quote.market for quote in quotes])


def model_values(quotes: Sequence[Quote], prices: Sequence[Price]) -> Array:
    """The same figures, from the price of each quote's instrument."""
    return np.array([quote.in_model(price) for quote, price in zip(quotes, prices)])


def numbered[Quoted: Instrument](quotes: Iterable[Quote[Quoted]]) -> list[Quote[Quoted]]:
    """The same quotes, with a number after any label that has been used before."""
    distinct = []
    uses = Counter[Hashable]()
    for quote in quotes:
        uses[quote.label] += 1
        count = uses[quote.label]
        distinct.append(quote if count == 1 else replace(quote, label=f"{quote.label} ({count})"))
    return distinct


def quoted_by(
    instrument: str, name: Hashable, maturity: float, recovery: Scalar, frequency: float | None = 4
) -> CDS | ZeroBond:
    """The contract that ``instrument="cds"`` or ``"bond"`` stands for."""
    require_known("instrument", instrument, ("cds", "bond"))
    name = cast(Name, name)  # on a chain it is a rating, which may be any label
    if instrument == "cds":
        return CDS(name, maturity, recovery=recovery, frequency=frequency)
    return ZeroBond(name, maturity, recovery)


def spread_of(price: Price) -> float:
    """A swap's par spread, or a bond's yield spread."""
    return price.par_spread if isinstance(price, SwapPrice) else cast(BondPrice, price).yield_spread


def require_loss(recovery: Scalar, of: Name) -> None:
    """Raise for a full recovery, at which no spread tells of the intensity."""
    if as_number(recovery, f"the recovery of {of!r}") == 1:
        raise InputError(
            f"the recovery of {of!r} is 1, so its spread is zero at any intensity",
            cure="give a lower one",
        )


def require_numbers(compiled: CompiledModel, discount: Discount) -> None:
    """Raise for symbols that nothing will fit, in the discount or in what prices the quotes."""
    discount.require_numbers()
    if compiled.parameters:
        raise InputError(
            f"the quotes depend on {listed(compiled.parameters)} too",
            cure="put numbers in their place, as Model.subs does, or fit them with "
            "pricing.calibrate",
        )


def require_fixed_terms(instrument: Instrument, label: Hashable) -> None:
    """Raise for a quoted instrument with symbols."""
    if any(is_symbolic(term) and not term.is_number for term in terms_of(instrument)):
        raise InputError(
            f"the quote {label!r} has symbols in its terms",
            cure="give them as numbers, since only those of the model are fitted",
        )


def require_one_day(instruments: Iterable[tuple[str, Instrument]]) -> None:
    """Raise unless the instruments that have a trade date share it. Each comes after its title."""
    dated = [(title, each._trade_date) for title, each in instruments if each._trade_date]
    if not dated:
        return
    first_title, first_day = dated[0]
    for title, day in dated:
        if day != first_day:
            raise InputError(
                f"{title} is traded on {day}, and {first_title} on {first_day}",
                cure="a model has one time 0, so give the quotes of one day",
            )


# Instruments with their figures


def read_quotes(given: QuotesLike) -> list[Quote]:
    """Quotes with distinct labels, from a list, ``{label: quote}`` or ``{instrument: figure}``."""
    quotes = []
    if isinstance(given, Mapping | pd.Series):
        for key, value in given.items():
            if isinstance(key, Instrument):
                quotes.append(_read_quote((key, value)))
            else:
                quotes.append(_read_quote(value, label=key))
    elif is_collection(given):
        quotes = [_read_quote(item) for item in bounded(given, "the quotes")]
    else:
        raise InputError(f"the quotes must be a list or a dict, not {given!r}")
    if not quotes:
        raise InputError("there are no quotes")

    quotes = numbered(quotes)
    require_one_day((f"the quote {quote.label!r}", quote.instrument) for quote in quotes)
    return quotes


def _read_quote(item: object, label: Hashable = None) -> Quote:
    """From an instrument alone, or from the pair of an instrument and its figure."""
    pair = item if isinstance(item, tuple | list) and len(item) == 2 else None
    instrument = pair[0] if pair else item
    if not isinstance(instrument, Instrument):
        raise InputError(
            f"{item!r} is not a quote",
            cure="give a swap with its spread= and upfront=, or a pair (instrument, quoted figure)",
        )
    if label is None:
        label = instrument._label()
    require_fixed_terms(instrument, label)
    if pair:
        return _quote_at_figure(label, instrument, pair[1])
    return _quote_at_own_terms(label, instrument)


def _quote_at_own_terms(label: Hashable, instrument: Instrument) -> Quote:
    what = f"the quote {label!r}"
    if not isinstance(instrument, Swap):
        raise InputError(f"{what} has no price", cure="give the pair (instrument, price)")
    if instrument.upfront:
        return Quote(label, instrument, kind="upfront", market=float(instrument.upfront))
    if instrument.spread:
        return Quote(label, instrument, kind="spread", market=float(instrument.spread))
    raise InputError(f"{what} has no spread= or upfront=", cure="give one, or (swap, par spread)")


def _quote_at_figure(label: Hashable, instrument: Instrument, figure: object) -> Quote:
    what = f"the quote {label!r}"
    if not isinstance(instrument, Swap):
        return Quote(label, instrument, kind="price", market=as_number(figure, what))
    if instrument.upfront:
        raise InputError(f"{what} has both upfront= and a figure beside it", cure="give only one")
    if instrument._has_quoted_spread:
        raise InputError(
            f"the figure beside {what} could be a quoted spread or an upfront",
            cure="give the contract its upfront=, from pricing.upfront_from_spread if need be",
        )
    number = as_number(figure, what)
    if instrument.spread:
        return Quote(label, instrument, kind="upfront", market=number)
    return Quote(label, instrument, kind="spread", market=as_running(number, what, MAX_SPREAD))


# Spreads by name and maturity


def read_spreads(given: QuotesLike, maturity: float, what: str) -> dict[tuple[Name, float], float]:
    """Spreads by name and maturity, from one spread or one curve for each name.

    `what` is the word for a name, and `maturity` is that of a spread that is given without one.
    """
    curves: object = given
    if isinstance(given, pd.DataFrame):
        curves = {name: row.dropna() for name, row in given.iterrows()}
    if not isinstance(curves, Mapping | pd.Series) or len(curves) == 0:
        raise InputError(
            "the quotes are not a table of spreads",
            cure=f"give the quotes as {{{what}: spread}} or {{{what}: {{maturity: spread}}}}",
        )
    maturity = _as_years(maturity)

    spreads: dict[tuple[Name, float], float] = {}
    for key, quoted in curves.items():
        name = cast(Name, key.item() if isinstance(key, np.generic) else key)
        curve = quoted if isinstance(quoted, Mapping | pd.Series) else {maturity: quoted}
        points = [(_as_years(years), spread) for years, spread in curve.items()]
        for years, spread in sorted(points, key=itemgetter(0)):
            title = f"the quote {(name, years)!r}"
            figure = as_number(as_running(spread, title, MAX_SPREAD), title)
            if spreads.setdefault((name, years), figure) != figure:
                raise InputError(f"{title} is given twice, and differently", cure="drop one")
    if not spreads:
        raise InputError("there are no quotes")
    return spreads


def _as_years(maturity: object) -> float:
    require_years(maturity)
    return as_number(maturity, "a maturity", minimum=_SHORTEST_MATURITY)


# Standard contracts by name


class _Entry(NamedTuple):
    """One leaf of what a user gave, with the quoted spread beside it and the name it is under."""

    contract: object
    spread: float | None
    name: Hashable


def _entries(given: object, name: Hashable = None) -> Iterator[_Entry]:
    if isinstance(given, Mapping | pd.Series):
        for key, value in given.items():
            if isinstance(key, StandardCDS):
                yield _Entry(key, as_number(value, f"the quoted spread of {described(key)}"), name)
            else:
                yield from _entries(value, key if name is None else name)
    elif isinstance(given, list | tuple):
        yield from (_Entry(item, None, name) for item in given)
    else:
        yield _Entry(given, None, name)


def read_standard_quotes(
    given: QuotesLike, discount: DiscountLike, recovery: ByName, frequency: float | None
) -> list[Quote[StandardCDS]]:
    """Read ``[contract]`` or ``{contract: quoted spread}``, perhaps by name; empty if neither.

    Each quote is a quoted spread, and its contract has the upfront that this stands for. They are
    in order of name and then of maturity.
    """
    entries = list(_entries(given))
    contracts = [entry.contract for entry in entries if isinstance(entry.contract, StandardCDS)]
    if not contracts:
        return []
    if not (is_number(frequency) and frequency == QUARTERLY):
        raise InputError("a StandardCDS is quarterly", cure=f"drop frequency={frequency!r}")
    require_one_day((described(swap), swap) for swap in contracts)

    curves: dict[Name, dict[float, Quote[StandardCDS]]] = {}
    for entry in entries:
        swap = _checked_contract(entry, recovery)
        curve = curves.setdefault(swap.name, {})
        if swap._years in curve:
            raise InputError(f"{described(swap)} is quoted twice", cure="drop one")
        curve[swap._years] = _standard_quote(swap, entry.spread, discount)
    return [curve[years] for curve in curves.values() for years in sorted(curve)]


def _checked_contract(entry: _Entry, recovery: ByName) -> StandardCDS:
    swap = entry.contract
    if not isinstance(swap, StandardCDS):
        raise InputError(
            f"the quote {swap!r:.60} is no StandardCDS", cure="give all as such, or none"
        )
    if entry.name is not None and entry.name != swap.name:
        raise InputError(f"the quote of {described(swap)} is given for the name {entry.name!r}")
    if not (is_number(recovery) and recovery in (_USUAL_RECOVERY, swap.recovery)):
        raise InputError(
            f"{described(swap)} has its own recovery, {swap.recovery}",
            cure="set it there, and drop recovery=",
        )
    return swap


def _standard_quote(
    swap: StandardCDS, spread: float | None, discount: DiscountLike
) -> Quote[StandardCDS]:
    """From the quoted spread if there is one, and otherwise from the contract's upfront."""
    if spread is None:
        spread = _spread_for_upfront(swap, discount)
    elif swap.upfront != 0:
        raise InputError(
            f"{described(swap)} has an upfront and a quoted spread", cure="give only one"
        )
    else:
        swap = replace(swap, upfront=upfront_from_spread(swap, spread, discount))
    return Quote((swap.name, str(swap.maturity)), swap, kind="spread", market=spread)


def _spread_for_upfront(swap: StandardCDS, discount: DiscountLike) -> float:
    upfront = as_number(swap.upfront, f"the upfront of {described(swap)}")
    if is_by_state(discount):
        # No curve to convert on. The spread only scales the search, and the upfront is matched.
        return max(as_number(swap.coupon, "the coupon") + upfront / swap._years, 0.0)
    return spread_from_upfront(swap, upfront, discount)
