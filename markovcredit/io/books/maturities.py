"""The years that each loan has left: from numbers, from tenors such as 18M, or from dates."""

import calendar
import datetime
import re
from contextlib import suppress

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.headings import words
from markovcredit.data.notes import Notes, positive_counts
from markovcredit.data.years import PER_YEAR, time_unit
from markovcredit.errors import InputError, keyword
from markovcredit.io.books.figures import Figures
from markovcredit.io.books.loans import read_cells
from markovcredit.io.books.rows import Obligors
from markovcredit.io.tabular import dates
from markovcredit.io.tabular.cells import Cell, is_missing
from markovcredit.io.tabular.columns import BadCell
from markovcredit.io.tabular.numbers import numbers_of
from markovcredit.model.book import MAX_MATURITY

TIME_UNITS = ("years", "quarters", "months", "weeks", "days")

_TENOR = re.compile(r"(-?\d+(?:[.,]\d{1,2})?) ?([^\W\d_]+)[ ,]*")
# A number over this under a plain "Maturity" is more likely months than years.
_LONGEST_UNSTATED = 50
_LONGEST_MONTH = 31


def as_day(value: object) -> datetime.date:
    """The date of ``as_of=``."""
    with suppress(ValueError):
        if isinstance(value, str | datetime.date | np.datetime64):
            return datetime.date.fromisoformat(str(value)[:10])
    raise InputError(f"{keyword('as_of')} takes a date such as '2025-12-31', not {value!r}")


def maturities(
    obligors: Obligors,
    figures: Figures,
    *,
    mark: str | None,
    unit: str | None,
    as_of: datetime.date | None,
    written_as: dates.Calendar,
    notes: Notes,
) -> tuple[Array, str]:
    """Each row's years; and how they were written."""
    column = obligors["maturity"]
    values = column.values.tolist()
    if (is_empty := column.where(is_missing)).any():
        raise obligors.error(
            column, int(is_empty.argmax()), "where a maturity is needed", cure="fill it in"
        )
    unit = unit or next((x for x in map(time_unit, words(column.heading)) if x in TIME_UNITS), None)

    if any(_tenor(x, None) is not None for x in values):
        years = read_cells(
            obligors,
            column,
            lambda x: _tenor(x, unit),
            "among lengths such as 5Y or 18M",
            cure="write them all one way",
        ).astype(float)
        kind = "tenors"
    elif any(map(dates.is_date, values)) and not (unit and numbers_of(values) is not None):
        years = _years_until(obligors, as_of, written_as, notes)
        kind = "dates"
    else:
        lengths = figures.amounts(mark)[0]
        kind = unit or _unstated_unit(obligors, lengths)
        years = lengths / PER_YEAR[kind]

    if (years < 0).any():
        cure = "mend it, delete a loan that is repaid, or let one in default mature today"
        raise obligors.error(column, int((years < 0).argmax()), "which is in the past", cure=cure)
    if (years > MAX_MATURITY).any():
        complaint = f"which is over {MAX_MATURITY} years away"
        raise obligors.error(
            column, int((years > MAX_MATURITY).argmax()), complaint, cure="give its expected life"
        )
    return years, kind


def _unstated_unit(obligors: Obligors, lengths: Array) -> str:
    """Plain "Maturity" is in years, as in a book, unless its numbers look like months."""
    column = obligors["maturity"]
    are_half_years = lengths.max() > 6 and not (lengths % 6).any()
    if lengths.max() > _LONGEST_UNSTATED or are_half_years or words(column.heading) != ["maturity"]:
        raise obligors.error(
            column,
            int(lengths.argmax()),
            "whose unit is not plain",
            cure=f"say which with {keyword('units', {'maturity': 'years'})}, or 'months' or 'days'",
        )
    return "years"


def _tenor(value: Cell, unit: str | None) -> float | None:
    """The years in a cell such as "1y 6m"; or in a bare number, if its `unit` is known."""
    text = str(value).casefold()
    parts = [(count, time_unit(word)) for count, word in _TENOR.findall(text)]
    if parts and not _TENOR.sub("", text) and all(x in TIME_UNITS for _, x in parts):
        return sum(float(count.replace(",", ".")) / PER_YEAR[str(x)] for count, x in parts)
    bare = numbers_of([value])
    return None if bare is None or unit is None else float(bare[0]) / PER_YEAR[unit]


def _years_until(
    obligors: Obligors, as_of: datetime.date | None, written_as: dates.Calendar, notes: Notes
) -> Array:
    """In calendar months, so that a whole number of payments stays one."""
    column = obligors["maturity"]
    if as_of is None:
        cure = f"give the reporting date with {keyword('as_of', 'YYYY-MM-DD')}"
        raise obligors.error(column, 0, "which is a date", cure=cure)

    values = [x if dates.has_day(x) else _last_day(x) for x in column.values]
    months_only = column.where(lambda x: not dates.has_day(x))
    notes |= positive_counts(
        {"maturities with no day, read as the end of their month": months_only}
    )
    try:
        days = dates.days_of(values, written_as)
    except BadCell as error:
        row = column.first_row(error.place)
        raise obligors.error(
            column, row, f"where a date is needed: {error.problem}", cure=error.cure
        ) from None

    years = []
    for written, day in zip(column.values, days):
        are_month_ends = _is_month_end(day) and _is_month_end(as_of)
        rest = 0 if are_month_ends else (day.day - as_of.day) / _LONGEST_MONTH
        # A maturity in 55 is in 2055, though a rating in 55 was in 1955.
        has_century = re.search(r"\d{4}", str(written))
        is_next_century = not has_century and day.year < 2000 <= as_of.year - 10
        whole = day.year - as_of.year + (100 if is_next_century else 0)
        years.append(whole + (day.month - as_of.month + rest) / 12)
    return np.array(years)[column.codes]


def _last_day(value: Cell) -> Cell:
    """The end of a month or a quarter. Any other cell stays as it is."""
    month = dates.last_month(value)
    return value if month is None else datetime.date(*month, calendar.monthrange(*month)[1])


def _is_month_end(day: datetime.date) -> bool:
    return day.day == calendar.monthrange(day.year, day.month)[1]
