"""A column of dates, months, spreadsheet serials or lengths of time, as years."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.years import PER_YEAR, day_in_years
from markovcredit.errors import keyword
from markovcredit.io.tabular.cells import Cell, label
from markovcredit.io.tabular.columns import BadCell
from markovcredit.io.tabular.numbers import number, numbers_of

EPOCH_1900 = datetime.date(1899, 12, 30)
"""The day whose serial number is 0, in all but the workbooks that count from 1904."""

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = (
    rf"(?:{_MONTH} \d\d?,?|(?:\d\d?[-/. ])?(?:\d\d?[a-z]*|{_MONTH}|q[1-4]))"
    r"[-/. ](?:19|20)\d\d|(?:19|20)\d\d(?:[- ]?q[1-4]|[-/.]?\d\d(?:[-/.]?\d\d)?)?"
)
"""A day, a month, a quarter or a year, within a text in lower case."""

_SERIALS = (10_000, 80_000)  # the numbers that are read as days: those from 1927 to 2119
NEVER_SERIAL = 2_958_465  # 31 December 9999, with which a database leaves a period open
_TIME_OF_DAY = re.compile(r"(?:T|,? |(?<=\d{4}):)\d{1,2}:\d\d.*$")
_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: i for i, name in enumerate(_NAMES, 1)}
_MONTHS |= {"mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_MONTH_ENDINGS = re.compile(r"(r?uary?|ch|z|il|e|y|i|ust|t|t?ember|ober)?\.?")
_YEAR = r"(?P<year>(?:18|19|20|21)\d\d)"
_MARKED_YEAR = re.compile(
    r"(?i)(?<![^\W\d_])(?:fye?|[cf]?ye|cy|eoy)[-_ .']?"
    r"(?:(?:\d\d)?\d\d/(?=\d\d(?!/)))?(\d{4}|\d\d)(?![\d/.-]*\d)"
)
# Each spelling of a part of a year, with the months in that part.
_PERIODS = [
    (re.compile(pattern), months)
    for pattern, months in (
        (rf"{_YEAR}(?:[-/., _]|[- ]?m|(?=\d\d))(?P<part>\d\d?)", 1),
        (rf"(?P<part>\d\d?)[-/., ]{_YEAR}", 1),
        (rf"{_YEAR}[-/. _]?(?P<part>[^\W\d_]{{3,9}})", 1),
        (r"(?P<part>[^\W\d_]{3,9})[-/., _']*(?P<year>\d\d|\d{4})", 1),
        (rf"{_YEAR}[-/.: _]?[qt](?P<part>[1-4])", 3),
        (r"q(?P<part>[1-4])[-/. _']*(?P<year>\d\d|\d{4})", 3),
        (r"(?P<part>[1-4])q[-/. ']?(?P<year>\d\d|\d{4})", 3),
        (rf"{_YEAR}[-/ _]?[hs](?P<part>[12])", 6),
        (r"[hs](?P<part>[12])[-/ _'](?P<year>\d\d|\d{4})", 6),
        (r"(?P<part>[12])h[-/ ']?(?P<year>\d\d|\d{4})", 6),
    )
]


class Calendar(NamedTuple):
    """How a file writes dates."""

    dayfirst: bool | None = None
    """None if the dates must settle it."""
    epoch: datetime.date = EPOCH_1900


class _Period(NamedTuple):
    year: int
    month: int
    months: int


class _Day(NamedTuple):
    year: int
    month: int
    day: int
    may_swap: bool = False
    """Whether the month and the day may be the other way round."""


def is_date(value: Cell) -> bool:
    """Whether a cell is a day, a month or a quarter of the calendar."""
    if _period(value) is not None:
        return True
    day = _day(value)
    return day is not None and 1800 <= day.year <= 9999 and 0 < min(day.month, day.day) <= 12


def has_day(value: Cell) -> bool:
    """Whether a cell is written as a day, rather than as a month or a quarter."""
    return _day(value) is not None


def last_month(value: Cell) -> tuple[int, int] | None:
    """The year and the month in which a month, a quarter or a half ends."""
    found = _period(value)
    return found and (found.year, found.month + found.months - 1)


def are_lengths(values: Sequence[Cell]) -> bool:
    """Whether cells are plain numbers, which have a unit, and not dates written as numbers."""
    numbers = numbers_of(values)
    if numbers is None or not len(numbers):
        return numbers is not None
    return bool(numbers.min() < _SERIALS[0]) and _dotted_months(values, numbers) is None


def lengths_in_years(values: Sequence[Cell], unit: str) -> Array:
    """Distinct numbers of a unit, as years."""
    if (numbers := numbers_of(values)) is None:
        place = next((i for i, x in enumerate(values) if numbers_of([x]) is None), 0)
        raise BadCell(place, f"{values[place]!r} is not a number of {unit}")
    for i in np.flatnonzero(np.abs(numbers / PER_YEAR[unit]) >= _SERIALS[0]).tolist():
        raise BadCell(i, f"{values[i]!r} is too large for years, and not all are dates")
    return numbers / PER_YEAR[unit]


def month_of(value: Cell) -> int | None:
    """A month's number, from that or from its name."""
    text = str(label(value)).lower()
    if (month := number(text, ".")) is not None:
        return int(month) if month in range(1, 13) else None
    return _MONTHS.get(text[:3]) if _MONTH_ENDINGS.fullmatch(text[3:]) else None


def _dotted_months(values: Sequence[Cell], numbers: Array) -> list[str] | None:
    """Numbers that are all months, such as 11.2010 or 2010.11, with the zeros that they lost."""
    for places, pattern in ((4, r"(0?[1-9]|1[0-2])\.(19[5-9]|20[0-4])\d"), (2, r"\d{4}\.\d\d")):
        texts = [f"{x:.{places}f}" for x in numbers]
        if (
            all(re.fullmatch(pattern, x) and _period(x) for x in texts)
            and (np.array(texts, dtype=float) == numbers).all()
            and any(re.search(rf"[.,]\d{{{min(places, 3)}}}", str(x)) for x in values)
        ):
            return texts
    return None


def plain_years(text: str) -> str:
    """With FY2019, YE19 or FY2018/19 written as 2019."""
    return _MARKED_YEAR.sub(lambda match: str(_year(match[1])), text)


def _period(value: Cell) -> _Period | None:
    """A month, a quarter, a half or a marked year."""
    written = str(label(value)).lower()
    text = plain_years(written)
    if text != written and re.fullmatch(_YEAR, text):
        return _Period(int(text), month=1, months=12)
    for pattern, months in _PERIODS:
        if (match := pattern.fullmatch(text)) and (part := month_of(match["part"])):
            return _Period(_year(match["year"]), (part - 1) * months + 1, months)
    return None


def dates_in_years(values: Sequence[Cell], calendar: Calendar, quarters: bool = False) -> Array:
    """Distinct dates as years: 2000 plus the days from 1 January 2000, over 365.25.

    Where none names a day, a month is a twelfth of a year. With `quarters`, 20231 is 2023Q1.
    """
    durations = [x for x in values if isinstance(x, datetime.timedelta)]
    if len(durations) == len(values):
        return np.array([x / datetime.timedelta(PER_YEAR["days"]) for x in durations])
    if quarters:
        values = [re.sub(r"^(\d{4})[-./ ]?0?([1-4])$", r"\1Q\2", str(label(x))) for x in values]
    if (numbers := numbers_of(values)) is not None:
        values = _dotted_months(values, numbers) or values

    if not any(map(has_day, values)):
        periods = list(filter(None, map(_period, values)))
        if len(periods) == len(values):
            return np.array([x.year + (x.month - 1) / 12 for x in periods])
    return day_in_years(np.array([day.toordinal() for day in days_of(values, calendar)], float))


def days_of(values: Sequence[Cell], calendar: Calendar) -> list[datetime.date]:
    """Distinct dates as days. A month or a quarter is its first day."""
    days = [_day(x, calendar.epoch) or _first_day(x) for x in values]
    dayfirst = calendar.dayfirst
    if dayfirst is None:
        dayfirst = _is_day_first(values, days)

    found = []
    for place, written in enumerate(days):
        year, month, day, may_swap = written or _Day(0, 0, 0)
        if may_swap and dayfirst:
            month, day = day, month
        try:
            found.append(datetime.date(year, month, day))
        except ValueError, OverflowError:
            raise BadCell(place, f"{values[place]!r} is not a date") from None
    return found


def _first_day(value: Cell) -> _Day | None:
    period = _period(value)
    return period and _Day(period.year, period.month, 1)


def _is_day_first(values: Sequence[Cell], days: list[_Day | None]) -> bool:
    """As shown by a number over 12, among dates such as 01/02/2020."""
    unsure = {i: x for i, x in enumerate(days) if x and x.may_swap}
    day_first = [i for i, x in unsure.items() if x.month > 12]
    month_first = [i for i, x in unsure.items() if x.day > 12]
    if day_first and month_first and day_first != month_first:
        raise BadCell(
            month_first[0],
            f"{values[month_first[0]]!r} has the month first and {values[day_first[0]]!r} the day "
            "first",
            cure="write them all one way",
        )

    differing = [i for i, x in unsure.items() if x.month != x.day]
    if differing and not (day_first or month_first):
        raise BadCell(
            differing[0],
            f"{values[differing[0]]!r} may have the day or the month first",
            cure=f"pass {keyword('dayfirst', True)} or {keyword('dayfirst', False)}",
        )
    return bool(day_first)


def _day(value: Cell, epoch: datetime.date = EPOCH_1900) -> _Day | None:
    if isinstance(value, datetime.date):
        return _Day(value.year, value.month, value.day)
    if isinstance(value, str) and _ISO.fullmatch(value):
        return _Day(int(value[:4]), int(value[5:7]), int(value[8:]))
    serial = number(value, ".") or number(value, ",")
    if serial == NEVER_SERIAL:
        return _day(datetime.date.max)
    if serial is not None and _SERIALS[0] <= serial <= _SERIALS[1]:
        return _day(epoch + datetime.timedelta(int(serial)))

    text = _TIME_OF_DAY.sub("", str(value))
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\.0)?", text):
        return _Day(int(compact[1]), int(compact[2]), int(compact[3]))
    digits = re.findall(r"\d{1,9}", text)
    names = re.findall(r"[^\W\d]{3,}", text.lower())
    months = [_MONTHS[name[:3]] for name in names if name[:3] in _MONTHS]
    if months and len(digits) == 2:
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        return _Day(_year(year), months[-1], int(day))
    if months or len(digits) != 3:
        return None
    if len(digits[0]) == 4:
        return _Day(int(digits[0]), int(digits[1]), int(digits[2]))
    return _Day(_year(digits[2]), int(digits[0]), int(digits[1]), may_swap=True)


def years_between(*texts: str) -> list[float]:
    """From the date in one text to that in another, to the nearest month.

    There are two answers if it matters whether the day or the month is first, and none for no time.
    """
    joined = (re.sub(r"(?<=\d) (?=\d)", "-", x.casefold()) for x in texts)
    written = [match[0] for x in joined if (match := re.search(DATE, x))]
    if len(written) != 2:
        return []

    dates = [f"{x}-01" if len(x) == 4 else x for x in written]
    found = set()
    for dayfirst in (False, True):
        with suppress(BadCell):
            start, end = days_of(dates, Calendar(dayfirst))
            found.add(round(12 * (end - start).days / PER_YEAR["days"]) / 12)
    return sorted(found - {0})


def _year(digits: str) -> int:
    """Two digits are 1950 to 2049. Any but two or four are 0, which is no date's year."""
    if len(digits) == 2:
        return (int(digits) + 50) % 100 + 1950
    return int(digits) if len(digits) == 4 else 0
