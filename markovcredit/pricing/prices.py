"""What `price` returns, and what every instrument has in common."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit.display import Displayed, Panel, cell_text
from markovcredit.errors import InputError
from markovcredit.model.form import Form
from markovcredit.model.parts import Amounts
from markovcredit.pricing.flows import Contract

_MAX_PAYMENTS = 10_000
MAX_COUPON, MAX_SPREAD = 1, 5


@dataclass(frozen=True, repr=False)
class Price(Displayed):
    """A present value, per unit of notional.

    Attributes
    ----------
    value : float or sympy expression
    legs : dict
        The present value of each leg.
    standard_error : float or None
        That of `value`, if it comes from simulated paths.
    """

    value: Any
    legs: Mapping[Any, Any]
    standard_error: float | None

    def _figures(self) -> dict[str, Any]:
        figures = {field.name: getattr(self, field.name) for field in fields(self)}
        legs = figures.pop("legs")
        shown = {name: value for name, value in figures.items() if value is not None}
        return shown | ({str(name): x for name, x in legs.items()} if type(self) is Price else {})

    def __repr__(self) -> str:
        shown = (f"{name}={cell_text(value)}" for name, value in self._figures().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _panels(self) -> list[Panel]:
        figures = self._figures()
        if rates.is_symbolic(self.value):
            # The other formulas repeat this one's terms.
            shown = "par_spread" if "par_spread" in figures else "value"
            figures = {shown: figures[shown]}
        return [Panel("Price, per unit of notional", [], list(figures.items()))]


@dataclass(frozen=True, repr=False)
class BondPrice(Price):
    """A bond's price.

    Attributes
    ----------
    yield_spread : float or sympy expression
        The flat spread over the curve at which the promised payments are worth the price.
    """

    yield_spread: Any


@dataclass(frozen=True, repr=False)
class SwapPrice(Price):
    """A swap's value to the buyer of protection: protection - spread x annuity - upfront.

    Attributes
    ----------
    par_spread : float or sympy expression
        The running spread that makes it fair with no upfront; NaN if it has already ended.
    par_upfront : float or sympy expression
        The upfront that makes it fair at its running spread.
    protection_leg, annuity : float or sympy expression
    par_spread_error : float or None
        The standard error, if it comes from simulated paths.
    cva : float, sympy expression or None
        For a CDS: its value between parties that cannot default, less its value.
    """

    par_spread: Any
    par_upfront: Any
    protection_leg: Any
    annuity: Any
    par_spread_error: float | None
    cva: Any


@dataclass(frozen=True)
class Legs:
    """The values of a contract's legs; and their covariance, if they are means over paths."""

    values: Mapping[Any, Any]
    covariance: Any = None

    def worth(self, weights: Mapping[Any, Any]) -> Any:
        """The value of a weighted sum of legs."""
        symbolic = any(map(rates.is_symbolic, self.values.values()))
        return sum((rates.exact(w) if symbolic else w) * self.values[x] for x, w in weights.items())

    def error(self, weights: Mapping[Any, Any]) -> float | None:
        """The standard error of a weighted sum of legs."""
        if self.covariance is None:
            return None
        vector = np.array([weights.get(name, 0.0) for name in self.values])
        return float(np.sqrt(np.maximum(vector @ self.covariance @ vector, 0.0)))


class Instrument:
    """Describes itself as a `Contract` on a given model, and makes a price of that one's legs."""

    def _contract(self, form: Form) -> Contract:
        raise NotImplementedError

    def _pieces(self, form: Form) -> list[tuple[float, Any]]:
        """Weights and single-name instruments whose legs add up to this one's, if there are any."""
        return []

    def _price(self, legs: Legs) -> Price:
        weights = dict.fromkeys(legs.values, 1)
        return Price(legs.worth(weights), legs.values, legs.error(weights))

    def _set(self, **values: Any) -> None:
        for field, value in values.items():
            object.__setattr__(self, field, value)

    def _check_dates(self) -> None:
        """Validate `maturity`, and `frequency` if there is one."""
        maturity = rates.as_amount(self.maturity, "the maturity", minimum=0.0)  # type: ignore[attr-defined]
        if maturity == 0:
            raise InputError("the maturity is 0; it must be positive, in years")
        self._set(maturity=maturity)
        if (frequency := getattr(self, "frequency", None)) is not None:
            if rates.is_symbolic(maturity):
                raise InputError("a maturity that is a symbol needs frequency=None")
            most = _MAX_PAYMENTS / maturity
            self._set(
                frequency=rates.as_number(frequency, "the frequency", minimum=1e-9, maximum=most)
            )


def as_share(value: Any, what: str) -> Any:
    """A fraction from 0 to 1, or a symbol."""
    if rates.is_number(value) and 1 < value <= 100:
        raise InputError(f"{what} is {value:g}; give it as a fraction, such as {value / 100:g}")
    return rates.as_amount(value, what, minimum=0.0, maximum=1.0)


def as_running(value: Any, what: str, most: float) -> Any:
    """A coupon or a spread, a year. One above `most` was surely typed in other units."""
    if rates.is_number(value) and value > most:
        raise InputError(f"{what} is {value:g}; give it as a fraction, such as 0.01 for 100 bp")
    return rates.as_amount(value, what, minimum=0.0)


def by_name(value: Any, what: str, check: Any = as_share) -> Any:
    """One amount, one for each name in order, or ``{name: amount}``, made read-only."""
    if isinstance(value, Mapping | pd.Series):
        return Amounts({name: check(x, f"{what} of {name!r}") for name, x in value.items()})
    return (
        tuple(check(x, what) for x in value) if rates.is_collection(value) else check(value, what)
    )
