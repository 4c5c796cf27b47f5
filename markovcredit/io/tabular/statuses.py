"""What a column says of its rows' standing: in words, by a flag or a date, or as days past due."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.headings import loan_role, phrase, words
from markovcredit.data.years import time_unit
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.columns import Column
from markovcredit.io.tabular.dates import is_date
from markovcredit.io.tabular.headings import read_heading
from markovcredit.io.tabular.numbers import numbers_of
from markovcredit.io.tabular.status_words import (
    ARREARS,
    DEFAULT_DAYS,
    DEFAULTED,
    LATE_DAYS,
    WATCHED,
    Status,
    bucket_days,
    bucket_status,
    is_bucket,
    stage_of,
    status_of,
)
from markovcredit.ratings.labels import rank

# A status has few values; a column of names or remarks has more.
_FEW_VALUES = 40
# Beside yes and no, a flag may have the like of "unknown".
_ODD_VALUES = 2
# Under an unknown heading, days past due are often zero, and do not run for many years.
_ZERO_SHARE = 0.2
_LONGEST_DAYS = 2000
_MONTH_DAYS = 30
_BY_STAGE = {1: Status.PERFORMING, 2: Status.LATE, 3: Status.DEFAULT}

# Each matches a heading, with single spaces between its words.
_DEFAULT = re.compile(
    rf"\b(?:{DEFAULTED}|def|ausfall\w+|charged? off|writ(?:e|ten) off|non performing)\b"
)
_ARREARS = re.compile(rf"\b(?:{ARREARS}|ag(?:e)?ing)\b")
_WATCHED = re.compile(rf"\b(?:{WATCHED})\b")
_DAYS_ALONE = re.compile(r"dpd|\D*\bdays\b\D*")
_DATE = re.compile(r"date|datum|\bdt\b")
_STATUS = re.compile(r"status|\b(?:outcome|event|performance|performing|estado|statut)\b")
_LOAN_STATUS = re.compile(
    r"(?:(?:loan|account|credit|payment|default|facility|kredit) ?)?(?:status|statut|estado)"
)
_PAST = re.compile(r"\b(?:prev\w*|prior|hist\w*|file|max|worst|times|since|\d+ ?yrs?)\b")
_OTHER_QUANTITY = re.compile(
    r"\b(?:amount|amt|balance|bal|value|fees?|income|collateral|limit|undrawn|drawn|exposure|ead|"
    r"principal|interest|provisions?|ecl|el|loss|recover\w+|guarantee\w*|ltv|score|rate|spread|"
    r"count|num|id|age|term|tenor|maturity|remaining|book|basis|birth|employ\w+|paid|grace)\b"
)


def statuses(column: Column) -> Array:
    """Each row's status, in a column that is known to give one. An empty cell is performing."""
    read = _cell_reader(column)
    found = column.by_row(lambda x: Status.PERFORMING if cells.is_missing(x) else read(x))
    return found.astype(int)


def _cell_reader(column: Column) -> Callable[[Cell], Status]:
    """How the cells are read, as the heading and the cells together show."""
    heading = phrase(column.heading)
    if loan_role(heading) == "stage":
        return lambda x: _BY_STAGE.get(stage_of(x) or 0, status_of(x))
    if _has_default_dates(column):
        return _dated_status
    if _has_flags(column):
        return lambda x: _flag_status(x, heading)
    numbers = numbers_of(column.present)
    if numbers is not None:
        is_headed = _ARREARS.search(heading) or any(map(time_unit, heading.split()))
        are_days = is_headed or numbers.max(initial=0) > LATE_DAYS
        return _day_reader(column) if are_days else _code_status
    if _ARREARS.search(heading) or _has_buckets(column):
        return lambda x: bucket_status(x) if is_bucket(x) else status_of(x)
    return status_of


def _code_status(value: Cell) -> Status:
    """Small numbers are codes, of which only 0 has a usual meaning."""
    return Status.PERFORMING if cells.label(value) == 0 else Status.UNKNOWN


def _has_default_dates(column: Column) -> bool:
    heading = phrase(column.heading)
    return bool(_DEFAULT.search(heading) and _DATE.search(heading))


def _dated_status(value: Cell) -> Status:
    if cells.is_no(value) or re.search(r"9999|1900|1899", str(value)):  # a database's "never"
        return Status.PERFORMING
    return Status.DEFAULT if is_date(value) else Status.UNKNOWN


def _has_flags(column: Column) -> bool:
    """Whether the cells are yes and no. Under a heading of default, a few others may be odd."""
    heading = phrase(column.heading)
    if _DAYS_ALONE.fullmatch(heading):
        return False
    if column.is_flag:
        return True
    if not _DEFAULT.search(heading) or _OTHER_QUANTITY.search(heading):
        return False
    values = column.present[:_FEW_VALUES]
    odd = [x for x in values if not cells.is_yes_or_no(x)]
    return len(odd) <= _ODD_VALUES and len(odd) < len(values)


def _flag_status(value: Cell, heading: str) -> Status:
    # Some databases write true as -1.
    is_set = cells.is_yes(value) or cells.label(value) == -1
    if not (is_set or cells.is_no(value)):
        return status_of(value)
    if "performing" in heading.split() and "non" not in heading.split():
        return Status.PERFORMING if is_set else Status.DEFAULT
    if not is_set:
        return Status.PERFORMING
    is_late = _ARREARS.search(heading) or _WATCHED.search(heading)
    return Status.LATE if is_late and str(DEFAULT_DAYS) not in heading else Status.DEFAULT


def day_statuses(column: Column) -> Array:
    """Each row's status, in a column that is known to count days past due."""
    return column.by_row(_day_reader(column)).astype(int)


def _day_reader(column: Column) -> Callable[[Cell], Status]:
    """The heading may say that they are counted in months."""
    in_months = "months" in map(time_unit, words(column.heading))
    return partial(_day_status, unit=_MONTH_DAYS if in_months else 1)


def _day_status(value: Cell, unit: int) -> Status:
    numbers = numbers_of([value])
    if numbers is None:
        return Status.UNKNOWN
    if numbers[0] * unit > DEFAULT_DAYS:
        return Status.DEFAULT
    return Status.LATE if numbers[0] * unit > LATE_DAYS else Status.PERFORMING


def _has_buckets(column: Column) -> bool:
    """Whether buckets begin with a performing loan, and have limits of whole months."""
    values = column.present[:_FEW_VALUES]
    limits = [x for value in values if is_bucket(value) for x in bucket_days(value)]
    begins = any(status_of(x) is Status.PERFORMING for x in values) or min(limits, default=2) <= 1
    return begins and any(x > 1 and (x + 1) % _MONTH_DAYS <= 2 for x in limits)


def counts_days(column: Column) -> bool:
    """Whether a column with no role looks like days past due, by its heading or by its numbers."""
    heading = phrase(column.heading)
    read = read_heading(str(column.heading))
    numbers = numbers_of(column.present[:_LONGEST_DAYS])
    if numbers is None or not len(numbers) or (numbers % 1).any() or _has_flags(column):
        return False
    if read.money or read.share or _OTHER_QUANTITY.search(heading) or _PAST.search(heading):
        return False

    units = {time_unit(x) for x in read.words if len(x) > 1} - {None}
    if _ARREARS.search(heading):
        return True
    if units:
        return units == {"days"} and numbers.min() >= 0

    # Round numbers that are not whole months are sums of money.
    are_amounts = not (numbers % 10).any() and (numbers % _MONTH_DAYS).any()
    if are_amounts or numbers.min() != 0 or not LATE_DAYS < numbers.max() <= _LONGEST_DAYS:
        return False
    return bool(column.where(lambda x: cells.label(x) == 0).mean() >= _ZERO_SHARE)


def possible_statuses(column: Column) -> Array:
    """Each row's status, if a column with no role seems to give one; otherwise all perform.

    A row's is unknown only under a heading that plainly promises one.
    """
    heading = phrase(column.heading)
    none = np.zeros(len(column.codes), dtype=int)
    if _PAST.search(heading):
        return none
    if counts_days(column):
        return day_statuses(column).clip(Status.PERFORMING)
    if loan_role(heading) == "stage" or _has_default_dates(column):
        return statuses(column)

    is_headed = any(x.search(heading) for x in (_DEFAULT, _ARREARS, _WATCHED, _STATUS))
    if _has_flags(column):
        return statuses(column) if is_headed else none
    if len(column.values) > _FEW_VALUES:
        return none
    is_plain = _LOAN_STATUS.fullmatch(heading) and len(column.present) > 1
    if numbers_of(column.present) is not None:
        return statuses(column) if is_plain else none
    if not is_headed and _OTHER_QUANTITY.search(heading):
        return none

    found = statuses(column)
    if not is_headed:
        # D may be a class, SD a state of the Union, and "Refinanced" a loan's purpose.
        if not any(len(str(x)) > 2 and rank(x) is not None for x in column.values):
            found[column.where(lambda x: len(str(x)) <= 2)] = Status.PERFORMING
        if found.max() == Status.REPAID:
            return none
    return found if is_plain else found.clip(Status.PERFORMING)
