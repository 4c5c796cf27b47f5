"""Checking the terms of an instrument: its dates, fractions, premiums and amounts by name."""

from collections.abc import Callable, Iterable, Mapping
from datetime import date

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Name, Names, Scalar
from markovcredit._lib.validation import (
    as_amount,
    as_number,
    bounded,
    is_collection,
    is_number,
    is_symbolic,
)
from markovcredit.analysis.loss_table import amounts_by_name
from markovcredit.errors import InputError, listed
from markovcredit.model.entities import Amounts, as_names
from markovcredit.statespace.compiled_model import CompiledModel

type ByName = Scalar | Iterable[Scalar] | Mapping[Name, Scalar]
"""One amount for all the names, one for each in order, or ``{name: amount}``."""

# A coupon over 100% a year was typed in percent or in basis points.
MAX_COUPON = 1
# So was a spread over 500%. A distressed name's can pass 100%.
MAX_SPREAD = 5
# Each payment is a flow that the engines integrate, so their number is bounded.
_MAX_PAYMENTS = 10_000
# A frequency must be positive, since the dates divide by it.
_LEAST_FREQUENCY = 1e-9


def is_date_or_tenor(maturity: object) -> bool:
    """Whether a maturity needs a trade date to be counted from."""
    return isinstance(maturity, str | date | np.datetime64)


def require_years(maturity: object) -> None:
    """Raise for a date or a tenor, where there is no trade date to count it from."""
    if is_date_or_tenor(maturity):
        raise InputError(
            f"the maturity is {maturity!r}",
            cure="give a number of years, such as 5. Dates and tenors are for a StandardCDS, or "
            "an Index or a Tranche with trade_date=",
        )


def as_years(maturity: object) -> Scalar:
    """A positive maturity in years, or a symbol."""
    require_years(maturity)
    years = as_amount(maturity, "the maturity", minimum=0.0)
    if years == 0:
        raise InputError("the maturity is 0", cure="it must be positive, in years")
    return years


def as_frequency(frequency: object, maturity: Scalar) -> float | None:
    """The number of payments a year, or None for continuous payment."""
    if frequency is None:
        return None
    if is_symbolic(maturity):
        raise InputError(
            "a maturity that is a symbol has no payment dates", cure="it needs frequency=None"
        )
    most = _MAX_PAYMENTS / maturity
    return as_number(frequency, "the frequency", minimum=_LEAST_FREQUENCY, maximum=most)


def as_share(value: Scalar, what: str) -> Scalar:
    """A fraction from 0 to 1, or a symbol."""
    if is_number(value) and 1 < value <= 100:
        raise InputError(
            f"{what} is {value:g}", cure=f"give it as a fraction, such as {value / 100:g}"
        )
    return as_amount(value, what, minimum=0.0, maximum=1.0)


def as_running(value: Scalar, what: str, most: float) -> Scalar:
    """A coupon or a spread, a year. One above `most` was surely typed in other units."""
    if is_number(value) and value > most:
        raise InputError(
            f"{what} is {value:g}", cure="give it as a fraction, such as 0.01 for 100 bp"
        )
    return as_amount(value, what, minimum=0.0)


def by_name(value: ByName, what: str, check: Callable[[Scalar, str], Scalar] = as_share) -> ByName:
    """The same amounts, each one checked, in a form that cannot be changed."""
    if isinstance(value, Mapping | pd.Series):
        return Amounts({name: check(x, f"{what} of {name!r}") for name, x in value.items()})
    given = bounded(value, what)
    if is_collection(given):
        return tuple(check(amount, what) for amount in given)
    return check(given, what)


def amounts_in(given: ByName) -> list[Scalar]:
    """The amounts that `by_name` returned, without their names."""
    if isinstance(given, Mapping):
        return list(given.values())
    return list(given) if isinstance(given, Iterable) else [given]


def for_each(
    given: ByName, names: tuple[Name, ...], compiled: CompiledModel, what: str
) -> dict[Name, Scalar]:
    """An amount for every one of `names`."""
    amounts = amounts_by_name(given, names, compiled, what, as_amount)
    missing = [name for name in names if name not in amounts]
    if missing:
        raise InputError(f"no {what} is given for {listed(missing)}")
    return {name: amounts[name] for name in names}


def optional_names(names: Names | None) -> tuple[Name, ...] | None:
    """The names of a basket, or None for all."""
    return None if names is None else as_names(names, "names")
