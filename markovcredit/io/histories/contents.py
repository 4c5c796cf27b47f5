"""What kind of thing a column of rating histories holds, judged by its cells."""

from markovcredit.data.grades import MAX_LABELS
from markovcredit.io.histories.headings import spells
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.columns import Column
from markovcredit.io.tabular.dates import are_lengths, is_date
from markovcredit.io.tabular.numbers import numbers_of
from markovcredit.ratings.labels import is_default, is_exit, is_known_state, label_key, rank

JUDGED_CELLS = 50
"""So many distinct cells show a column's kind. It may have millions."""

FIRST_YEAR = 1800
"""A whole number from this to `_LAST_YEAR` may be a year of the calendar."""

_LAST_YEAR = 2200
_JUDGED_YEARS = 300
# A few damaged cells must not hide that a column has dates.
_DATE_SHARE = 0.9
# Below the first, a number may be a month such as 11.2010; below the second, a day's serial.
_LEAST_SERIAL = 10**4
_SERIAL_LIMIT = 10**5


def are_dates(values: list[Cell]) -> bool:
    """Whether nearly all cells are dates. Serials are not, for they may be any numbers."""
    head = values[:JUDGED_CELLS]
    numbers = numbers_of(head)
    if numbers is not None and (numbers < _LEAST_SERIAL).all():
        return not are_lengths(head)
    if numbers is not None and (numbers < _SERIAL_LIMIT).all():
        return False
    return sum(map(is_date, head)) >= _DATE_SHARE * len(head)


def are_years(column: Column) -> bool:
    """Whether a column has whole years of the calendar."""
    numbers = numbers_of(column.filled[:_JUDGED_YEARS])
    if numbers is None:
        return False
    return all(x % 1 == 0 and FIRST_YEAR <= x <= _LAST_YEAR for x in numbers)


def are_times(column: Column) -> bool:
    """Whether a column has dates or numbers."""
    head = [x for x in column.filled[:JUDGED_CELLS] if not cells.is_missing(x)]
    return bool(head) and (numbers_of(head) is not None or are_dates(head))


def means_default(value: Cell) -> bool:
    """Whether a status is default, or the like of "charged off"."""
    return is_default(value) or spells(value, "default")


def means_default_or_exit(value: Cell) -> bool:
    """Whether a status would end an issuer's history."""
    return means_default(value) or is_exit(value)


def rating_key(value: Cell) -> str:
    """What the spellings of one rating have in common, however the cell was stored."""
    return label_key(cells.label(value))


def holds_ratings(column: Column, rating: Column) -> bool:
    """Whether a column's cells are mostly of the same kind as the ratings."""
    if len(column.values) > MAX_LABELS:
        return False
    values = column.present
    if not values:
        return False

    known = set(map(rating_key, rating.values[:MAX_LABELS]))
    # Beside numbered grades a flag looks like ratings, but for a value that no rating has.
    if column.is_flag and not known.issuperset(map(rating_key, values)):
        return False

    is_numbered = numbers_of(rating.present) is not None
    for_it = 0
    against_it = 0
    for value in values:
        is_whole = isinstance(cells.label(value), int)
        if rating_key(value) in known or rank(value) is not None or (is_numbered and is_whole):
            for_it += 1
        elif not is_known_state(value):  # a default or an exit is evidence for neither side
            against_it += 1
    return for_it > against_it
