"""The ways in which one name's credit is quoted: a spread, or a standard CDS."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import pandas as pd

from markovcredit._lib.validation import as_number, is_number, require_known
from markovcredit.errors import InputError, listed
from markovcredit.pricing.calibration.conversion import (
    described,
    spread_from_upfront,
    upfront_from_spread,
)
from markovcredit.pricing.instruments.bonds import ZeroBond
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.instruments.standard import StandardCDS
from markovcredit.pricing.results import BondPrice, Price, SwapPrice
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.discount import Discount, is_by_state


def quoted_by(
    instrument: str, name: Any, maturity: float, recovery: Any, frequency: float | None = 4
) -> CDS | ZeroBond:
    """The contract that ``instrument="cds"`` or ``"bond"`` stands for."""
    require_known("instrument", instrument, ("cds", "bond"))
    if instrument == "cds":
        return CDS(name, maturity, recovery, frequency)
    return ZeroBond(name, maturity, recovery)


def spread_of(price: Price) -> float:
    """A swap's par spread, or a bond's yield spread."""
    return price.par_spread if isinstance(price, SwapPrice) else cast(BondPrice, price).yield_spread


def require_loss(recovery: Any, of: Any) -> None:
    """Raise for a full recovery, at which no spread tells of the intensity."""
    if as_number(recovery, f"the recovery of {of!r}") == 1:
        raise InputError(
            f"the recovery of {of!r} is 1, so its spread is zero at any intensity; give a lower one"
        )


def require_numbers(compiled: CompiledModel, discount: Discount) -> None:
    """Raise for symbols that nothing will fit, in the discount or in what prices the quotes."""
    discount.require_numbers()
    if compiled.parameters:
        raise InputError(
            f"the quotes depend on {listed(compiled.parameters)} too; give each a value with "
            "model.subs, or fit them with pricing.calibrate"
        )


def require_one_day(quotes: Iterable[tuple[str, Any]]) -> None:
    """Raise unless the instruments that have a trade date share it. Each comes after its label."""
    dated = [(label, x.trade_date) for label, x in quotes if getattr(x, "trade_date", None)]
    for label, day in dated:
        if day != dated[0][1]:
            raise InputError(
                f"{label} is traded on {day}, and {dated[0][0]} on {dated[0][1]}; a model has one "
                "time 0, so give the quotes of one day"
            )


@dataclass(frozen=True)
class StandardQuotes:
    """Standard contracts, each with the upfront at which it trades, by name and then maturity."""

    swaps: list[StandardCDS]
    table: pd.Series
    """The quoted spreads, by name and years to maturity."""

    @property
    def by_date(self) -> pd.Series:
        """The same table with the contracts' own maturities, for results and messages."""
        labels = [(x.name, str(x.maturity)) for x in self.swaps]
        return self.table.set_axis(pd.MultiIndex.from_tuples(labels, names=self.table.index.names))

    @staticmethod
    def spread(found: SwapPrice, quote: float) -> float:
        """A quoted spread, plus the running spread that would make its contract fair."""
        return quote + (found.value / found.annuity if found.annuity else found.par_spread)

    def spreads(self, prices: Sequence[SwapPrice]) -> list[float]:
        """That of each contract."""
        return list(map(self.spread, prices, self.table))


def _entries(quotes: Any, name: Any = None) -> Iterator[tuple[Any, Any, Any]]:
    """Each quote as a contract, or whatever stands there; its spread; and the name it is under."""
    if isinstance(quotes, Mapping | pd.Series):
        for key, value in quotes.items():
            if isinstance(key, StandardCDS):
                yield key, as_number(value, f"the quoted spread of {described(key)}"), name
            else:
                yield from _entries(value, key if name is None else name)
    elif isinstance(quotes, list | tuple):
        yield from ((x, None, name) for x in quotes)
    else:
        yield quotes, None, name


def _traded(swap: StandardCDS, spread: float | None, discount: Any) -> tuple[StandardCDS, float]:
    """A contract with its upfront, and its quoted spread, from either."""
    if spread is not None:
        if swap.upfront != 0:
            raise InputError(f"{described(swap)} has an upfront and a quoted spread; give only one")
        return replace(swap, upfront=upfront_from_spread(swap, spread, discount)), spread
    upfront = as_number(swap.upfront, f"the upfront of {described(swap)}")
    if is_by_state(discount):
        # No curve to convert on. The spread only scales the search, and the upfront is matched.
        return swap, max(as_number(swap.coupon, "the coupon") + upfront / swap._years, 0.0)
    return swap, spread_from_upfront(swap, upfront, discount)


def standard_quotes(
    quotes: Any, discount: Any, recovery: Any, frequency: Any
) -> StandardQuotes | None:
    """Read ``[contract]`` or ``{contract: quoted spread}``, perhaps by name; None if neither."""
    entries = list(_entries(quotes))
    if not (found := [x for x, _, _ in entries if isinstance(x, StandardCDS)]):
        return None
    if not (is_number(frequency) and frequency == 4):
        raise InputError(f"a StandardCDS is quarterly; drop frequency={frequency!r}")
    require_one_day((described(x), x) for x in found)
    curves: dict[Any, dict[float, tuple[StandardCDS, float]]] = {}
    for swap, spread, name in entries:
        if not isinstance(swap, StandardCDS):
            raise InputError(f"the quote {swap!r:.60} is no StandardCDS; give all as such, or none")
        if name is not None and name != swap.name:
            raise InputError(f"the quote of {described(swap)} is given for the name {name!r}")
        if not (is_number(recovery) and recovery in (0.4, swap.recovery)):
            raise InputError(
                f"{described(swap)} has its own recovery, {swap.recovery}; set it there, and drop "
                "recovery="
            )
        if swap._years in (curve := curves.setdefault(swap.name, {})):
            raise InputError(f"{described(swap)} is quoted twice; drop one")
        curve[swap._years] = _traded(swap, spread, discount)
    rows = {(name, t): curve[t] for name, curve in curves.items() for t in sorted(curve)}
    table = pd.Series({key: spread for key, (_, spread) in rows.items()}, name="quote")
    return StandardQuotes([x for x, _ in rows.values()], table.rename_axis(["name", "maturity"]))
