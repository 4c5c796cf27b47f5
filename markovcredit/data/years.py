"""Lengths of time and dates, in years.

A date is 2000, plus its days from 1 January 2000 over 365.25.
"""

import datetime
import re
from typing import overload

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, is_number
from markovcredit.errors import InputError

type Date = float | str | datetime.date | np.datetime64
"""A number of years, or a date."""

PER_YEAR = {
    "years": 1.0,
    "quarters": 4.0,
    "months": 12.0,
    "weeks": 365.25 / 7,
    "days": 365.25,
    "hours": 365.25 * 24,
}

TIME_WORDS = {
    "years": r"years?|yrs?|y|jahr\w*|jährig\w*|ans?|ann[eé]es?|a[nñ]os?|ann[oi]|jaar"
    r"|år|lata?|года?|лет|年[間期]?|년",
    "quarters": r"quarters?|qtrs?|q|quartal\w*|trimestres?",
    "months": r"months?|mn?ths?|mos?|m|monat\w*|mois|mes|meses|mes[ei]|maand(?:en)?"
    r"|[ヶかカ个]月|개월",
    "weeks": r"weeks?|wks?|w|wochen?|semaines?",
    "days": r"days?|d|tage?n?|jours?|d[ií]as?|giorni|dagen",
    "hours": r"hours?|hrs?|h",
}
"""The spellings of each unit."""

FIRST_CALENDAR_YEAR = 1000
"""A later time is a year of the calendar, and an earlier one is counted from some other origin."""

_YEAR_2000 = datetime.date(2000, 1, 1).toordinal()


def time_unit(word: str) -> str | None:
    """The unit of time that a word spells."""
    for unit, spellings in TIME_WORDS.items():
        if re.fullmatch(spellings, word, re.IGNORECASE):
            return unit
    return None


@overload
def day_in_years(ordinal: int) -> float: ...
@overload
def day_in_years(ordinal: Array) -> Array: ...
def day_in_years(ordinal: int | Array) -> float | Array:
    """A day's number, as `date.toordinal` gives it, in years."""
    return 2000 + (ordinal - _YEAR_2000) / PER_YEAR["days"]


def as_years(value: Date, what: str) -> float:
    """A number of years, or a date as those."""
    if is_number(value):
        return as_number(value, what)
    try:
        date = datetime.date.fromisoformat(value) if isinstance(value, str) else pd.Timestamp(value)
        return day_in_years(date.toordinal())
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} is {value!r}", cure="give years, a date, or text such as 2005-12-31"
        ) from error


def as_year_column(time: pd.Series) -> pd.Series:
    """A column of dates as years; any other as it is."""
    if not pd.api.types.is_datetime64_any_dtype(time):
        return time
    dates = time.dt.tz_localize(None).dt.normalize()
    days = (dates - pd.Timestamp("2000-01-01")).dt.days.to_numpy()
    return pd.Series(day_in_years(days + _YEAR_2000), time.index, name=time.name)
