"""The times of rating histories, from one column or from several."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.data.years import FIRST_CALENDAR_YEAR
from markovcredit.errors import DataWarning
from markovcredit.io.histories.claims import quarter_of
from markovcredit.io.histories.contents import FIRST_YEAR, are_years
from markovcredit.io.histories.headings import mentions, spells, units
from markovcredit.io.histories.roles import (
    LEAVE_OUT,
    TIMES,
    Roles,
    column_for,
    having,
    question,
    role_option,
)
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.columns import BadCell, Column, ColumnTable
from markovcredit.io.tabular.dates import (
    Calendar,
    are_lengths,
    dates_in_years,
    lengths_in_years,
    month_of,
)
from markovcredit.io.tabular.numbers import (
    DECIMAL_MARKS,
    either_decimal_mark,
    number,
    numbers_of,
    readings,
)

# So many distinct cells are searched for a doubtful decimal mark, and for the name of a unit.
_SEARCHED_FOR_MARK = 1000
_SEARCHED_FOR_UNIT = 20
# A history that spans more whole numbers than this is seldom in years.
_LONGEST_HISTORY = 30
# In histories after this year, a date such as 1900-01-01 is a database's way to say none.
_LAST_NULL_YEAR = 1971
# More than any quarter, month or day, so that one whole number can hold a year's code and a part.
_PART_LIMIT = 32

_YEAR_AND_QUARTER = re.compile(r"((?:19|20)\d\d)[-./ ]?0?([1-4])")
_QUARTER_DECIMALS = {"1000", "2000", "3000", "4000"}


@dataclass(frozen=True)
class Clock:
    """The role of the column of times, which other times follow unless they say otherwise."""

    role: str
    calendar: Calendar

    def years(self, column: Column, lines: Array) -> Array:
        """Each row's time."""
        if self.role == "time in quarters" and _as_quarters(column):
            return column.read(lambda x: dates_in_years(x, self.calendar, quarters=True), lines)
        if self.role != "date":
            unit = self.role.removeprefix("time in ")
            return column.read(lambda x: lengths_in_years(x, unit), lines)
        quarters = "quarters" in units(column.heading) or are_lengths(column.values.tolist())
        return column.read(lambda x: dates_in_years(x, self.calendar, quarters), lines)

    def beside(self, column: Column, time: Column, years: Array, lines: Array) -> Array:
        """Each row's time in another column, such as the date of default; NaN if it has none.

        `time` is the column of the actions' own times, and `years` has those in years.
        """
        is_calendar = years.min() > FIRST_CALENDAR_YEAR
        has_none = column.where(cells.is_missing)
        if is_calendar:
            has_none |= column.where(lambda x: cells.label(x) == 0)
        if years.min() > _LAST_NULL_YEAR:
            has_none |= column.where(lambda x: spells(x, "null date"))

        found = np.full(len(lines), np.nan)
        rows = np.flatnonzero(~has_none)
        if not len(rows):
            return found

        column = column.take(rows)
        role = self._role_beside(column)
        if role == self.role == "date":
            # The other column's dates may say whether the day is first.
            column = Column(column.heading, column.codes, np.append(column.values, time.values))
        found[rows] = Clock(role, self.calendar).years(column, lines[rows])

        if (found[rows].min() > FIRST_CALENDAR_YEAR) != is_calendar:
            doubt = f"and {time.heading!r} do not count time from the same origin"
            raise question(column, doubt, LEAVE_OUT)
        return found

    def _role_beside(self, column: Column) -> str:
        """How another column writes its times: as it says, or else as this clock does."""
        if are_lengths(column.values.tolist()):
            own_units = units(column.heading)
            if own_units:
                return f"time in {own_units[0]}"
            return "time in years" if self.role == "date" else self.role
        if self.role == "time in quarters" and _as_quarters(column):
            return self.role
        return "date"


def _as_quarters(column: Column) -> list[str]:
    """Each cell's quarter, if all could be a year and a quarter, as 20234 and 2023-04 could."""
    quarters = []
    for value in column.values:
        match = _YEAR_AND_QUARTER.fullmatch(cells.text(value))
        if not match:
            return []
        quarters.append(match[2])
    return quarters


def with_decimal_mark(column: Column, role: str, decimal: str | None) -> Column:
    """A column of times or covariates, as numbers if the mark is given. If it matters, warn."""
    if decimal:
        found = readings(column.present, decimal).get(decimal)
        by_cell = {} if found is None else dict(zip(column.present, found.tolist()))
        return column.mapped(lambda x: by_cell.get(x, x) if isinstance(x, str) else x)

    # A point is taken for the decimal mark, which is doubtful only among days.
    is_days = role == "time in days" or units(column.heading) == ["days"]
    head = column.values[:_SEARCHED_FOR_MARK]
    doubted = [x for x in head if isinstance(x, str) and ("," in x or (is_days and "." in x))]
    if doubted and len(readings(doubted[:1])) > 1 and len(readings(column.present)) > 1:
        point, comma = (number(doubted[0], mark) for mark in DECIMAL_MARKS)
        warn(
            f"{doubted[0]!r} under {column.heading!r} is read as {point:g}, and may be {comma:g}; "
            f"say which with {either_decimal_mark()}",
            DataWarning,
        )
    return column


def time_role(column: Column, others: list[Column]) -> str:
    """Whether a column of times has dates, or numbers of a unit, which another column may name."""
    named_units = units(column.heading) or _units_in_cells(others)
    numbers = numbers_of(column.values.tolist())

    # 2020.1 may be a quarter, or a tenth of a year.
    if numbers is not None and all(1900 < x < 2100 for x in numbers):
        decimals = {f"{x:.4f}".partition(".")[2] for x in numbers}
        if decimals <= _QUARTER_DECIMALS and "quarters" in named_units:
            return "date"
        if decimals == _QUARTER_DECIMALS:
            effects = {"time in years": "for decimals of a year", "date": "for quarters"}
            raise question(column, "has only .1, .2, .3 and .4 after the year", effects)

    if not are_lengths(column.values.tolist()):
        if "months" not in named_units and "quarters" not in named_units:
            _require_no_quarters(column)
        return "date"

    if len(named_units) > 1:
        raise question(column, "names two units", {f"time in {x}": f"for {x}" for x in named_units})
    if named_units:
        return f"time in {named_units[0]}"
    if numbers is not None and _are_unlike_years(numbers):
        _warn_of_no_unit(str(column.heading), numbers)
    return "time in years"


def _units_in_cells(columns: list[Column]) -> list[str]:
    """The units of time that stand in a column headed "unit"."""
    texts = [
        value
        for column in columns
        if mentions(column.heading, "unit")
        for value in column.filled[:_SEARCHED_FOR_UNIT]
        if len(str(value)) > 2
    ]
    return units(texts)


def _require_no_quarters(column: Column) -> None:
    """Raise if dates such as 2023-04 would be January to April, in more than one year."""
    quarters = _as_quarters(column)
    if len(set(quarters)) == 4 and len(quarters) > 4:
        effects = {"time in quarters": "for quarters", "date": "if they are not"}
        raise question(column, "has only 1, 2, 3 and 4 after the year", effects)


def _warn_of_no_unit(heading: str, numbers: Array) -> None:
    warn(
        f"the column {heading!r} names no unit, so {numbers.min():g} to {numbers.max():g} are "
        f"read as years. Confirm it with {role_option(heading, 'time in years')}; or give "
        f"another unit, as in {role_option(heading, 'time in months')}; or write them as dates",
        DataWarning,
    )


def _are_unlike_years(numbers: Array) -> bool:
    """Whether numbers look like a count of shorter periods, or like yymm."""
    if (numbers % 1).any() or np.ptp(numbers) <= _LONGEST_HISTORY:
        return False
    end_in_months = np.isin(numbers % 100, range(1, 13)).all()
    return bool(numbers.min() < FIRST_YEAR or end_in_months)


def with_parts(table: ColumnTable, roles: Roles) -> Column | None:
    """The years with the quarter, the month and the day that stand beside them, if any do."""
    parts = {x: table.columns[j] for x in ("quarter", "month", "day") for j in having(roles, x)}
    if not parts:
        return None

    year = column_for(table, roles, *TIMES)
    finest = list(parts.values())[-1]
    has_years = are_years(year)
    if not has_years or ("day" in parts and "month" not in parts):
        lacking = "month" if has_years else "column of whole years as the time"
        raise question(finest, f"needs a {lacking} beside it", LEAVE_OUT)
    if "month" in parts:
        parts.pop("quarter", None)

    joined = year.mapped(cells.text)
    for role, part in parts.items():
        numbers = part.read(partial(_numbers, role=role, heading=part.heading), table.lines)
        codes, packed = pd.factorize(joined.codes * _PART_LIMIT + numbers)
        pairs = [divmod(x, _PART_LIMIT) for x in packed.tolist()]
        separator = "Q" if role == "quarter" else "-"
        texts = [f"{joined.values[code]}{separator}{number}" for code, number in pairs]
        joined = Column(year.heading, codes, np.array(texts, dtype=object))
    return joined


def _day_of(value: Cell) -> int | None:
    text = cells.text(value)
    return int(text) if text.isdecimal() and 1 <= int(text) <= 31 else None


def _numbers(values: list[Cell], role: str, heading: Cell) -> Array:
    """The number of each quarter, month or day."""
    read = {"quarter": quarter_of, "month": month_of, "day": _day_of}[role]
    found = list(map(read, values))
    if None in found:
        place = found.index(None)
        raise BadCell(
            place,
            f"{values[place]!r} is not a {role}",
            cure=f"mend it, or pass {role_option(heading, 'ignore')}",
        )
    return np.array(found)
