"""Whether the columns that have no role can be left out of rating histories.

Headings may be in any language, so these checks look at how the cells change with the ratings.
"""

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.errors import keyword
from markovcredit.io.histories.claims import quarter_of
from markovcredit.io.histories.contents import FIRST_YEAR, holds_ratings, rating_key
from markovcredit.io.histories.event_checks import require_no_event
from markovcredit.io.histories.events import ActionLog, entry_before, varies
from markovcredit.io.histories.headings import mentions, spells, stamp, units
from markovcredit.io.histories.issuers import series_question
from markovcredit.io.histories.roles import LEAVE_OUT, TIMES, Roles, column_for, having, question
from markovcredit.io.histories.series import sign_of_series
from markovcredit.io.histories.sheet import FEW_VALUES
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.columns import Column, ColumnTable
from markovcredit.io.tabular.dates import month_of
from markovcredit.io.tabular.numbers import numbers_of
from markovcredit.ratings.labels import is_default, rank

# In a longer file, the whole histories of evenly spaced issuers are evidence enough.
_JUDGED_ROWS = 50_000
# With so few distinct numbers, a column is taken for a code and not for numbered grades.
_CODE_VALUES = 3
# A column of weeks has at most 53 numbers and an empty cell.
_WEEK_VALUES = 54
# The share of transitions on which a column must repeat the neighbouring row's rating.
_NEIGHBOUR_SHARE = 0.9


def require_explained(table: ColumnTable, roles: Roles, log: ActionLog, has_defaults: bool) -> None:
    """Raise for the first column with no role that could change the answer.

    Without `has_defaults`, the caller has said that nothing means default.
    """
    if having(roles, "dated rating"):
        _require_whole_tape(table, roles, log)

    rating = column_for(table, roles, "rating")
    spare = [
        column
        for j, column in table.columns.items()
        if j not in roles and len(column.values) > 1 and not _is_remark(column, rating, log)
    ]
    if not spare:
        return

    spacing = len(log.issuer) // _JUDGED_ROWS + 1
    rows = np.flatnonzero(log.issuer % spacing == 0)
    rows = rows[np.lexsort((log.time[rows], log.issuer[rows]))]
    log = log.take(rows)
    rating = rating.take(rows)

    has_previous = bool(having(roles, "previous rating"))
    for column in spare:
        _require_harmless(column.take(rows), rating, log, has_previous, has_defaults)


def _is_remark(column: Column, rating: Column, log: ActionLog) -> bool:
    """Whether a column is a remark, as its heading says. In French, a "note" is a rating."""
    if not mentions(column.heading, "remark"):
        return False
    return not (holds_ratings(column, rating) and varies(column.codes, log.issuer))


def _require_harmless(
    column: Column, rating: Column, log: ActionLog, has_previous: bool, has_defaults: bool
) -> None:
    """Raise if a column may hold other rows' ratings, events, parts of a year, or series."""
    has_ratings = holds_ratings(column, rating)
    if has_ratings and not has_previous:
        _require_no_neighbour(column, rating, log)
    if mentions(column.heading, "remark"):
        return

    may_have_events = not has_ratings or _is_numbered_code(column)
    if may_have_events and (has_defaults or not mentions(column.heading, "default")):
        require_no_event(column, rating, log)
    if not varies(column.codes, log.issuer):
        return

    parts = _parts_of_year(column, log)
    is_period = spells(column.heading, "period") or spells(column.heading, "half")
    if is_period or varies(column.codes, rating.codes):
        if parts and mentions(column.heading, "period"):
            raise question(column, "may be a part of the year", parts | LEAVE_OUT)
        if _has_whole_years(log) and _is_week_or_half(column):
            advice = "to use it, give a column of dates instead"
            raise question(column, "may be a part of the year", LEAVE_OUT, advice)

    sign = sign_of_series(column, rating, log)
    if sign:
        raise series_question(column, sign, **parts)


def _is_numbered_code(column: Column) -> bool:
    """Whether numbers may be a flag or a code of events, which looks like numbered grades."""
    is_code = (
        column.is_flag
        or len(column.values) <= _CODE_VALUES
        or mentions(column.heading, "default", "exit", "status")
    )
    return is_code and numbers_of(column.present) is not None


def _require_whole_tape(table: ColumnTable, roles: Roles, log: ActionLog) -> None:
    """Raise for a column of ratings that has a date, or a default, which the tape lacks."""
    rating = column_for(table, roles, "rating")
    times = column_for(table, roles, *TIMES).values.tolist()
    for j, column in table.columns.items():
        if j in roles:
            continue
        dated = stamp(column.heading)
        if dated:
            if dated.time not in times and holds_ratings(column, rating):
                effects = {"dated rating": "to count them"} | LEAVE_OUT
                raise question(column, "seems to hold the ratings of one more date", effects)
        elif len(column.values) <= FEW_VALUES and holds_ratings(column, rating):
            unseen_defaults = column.where(is_default) & ~log.ever_defaults
            if unseen_defaults.any():
                doubt = "has defaults that no dated column shows"
                raise question(column, doubt, LEAVE_OUT, "to count them, head it by a date")


def _has_whole_years(log: ActionLog) -> bool:
    return bool(log.time.min() >= FIRST_YEAR and not (log.time % 1).any())


def _is_week_or_half(column: Column) -> bool:
    if len(column.values) > _WEEK_VALUES or mentions(column.heading, "not a time"):
        return False
    return units(column.heading) == ["weeks"] or mentions(column.heading, "half")


def _parts_of_year(column: Column, log: ActionLog) -> dict[str, str]:
    """The roles that a column could have beside whole years, as cures."""
    if not _has_whole_years(log):
        return {}
    readers = {"month": month_of, "quarter": quarter_of}
    return {x: f"if it is the {x}" for x, read in readers.items() if all(map(read, column.filled))}


def _require_no_neighbour(column: Column, rating: Column, log: ActionLog) -> None:
    """Raise if the column has the rating of the row before, or of the row after."""
    own = _rating_keys(rating)
    other = _rating_keys(column)
    transitions = np.flatnonzero(~log.first & (own != np.roll(own, 1)))
    if len(transitions) >= 2 and varies(column.codes, log.issuer):
        is_before = (other[transitions] == own[transitions - 1]).mean() > _NEIGHBOUR_SHARE
        is_after = (other[transitions - 1] == own[transitions]).mean() > _NEIGHBOUR_SHARE
    else:
        # Too few transitions to tell by: a file of lone rows must have them in another column.
        has_grades = any(rank(x) is not None for x in column.filled)
        has_grades |= _is_second_rating(column, rating) and not log.changes_within(log.issuer)
        is_after = has_grades and mentions(column.heading, "next rating")
        is_before = has_grades and not is_after and (log.first & log.last).mean() > 0.5

    # A transition at the first time in the file leaves no time for the rating before it.
    differs = (other != own) & ~column.blank
    since = ""
    if (differs & log.first & (log.time == log.time.min())).any():
        since = f", with {entry_before(log.time.min())} or whenever issuers entered"

    if is_before and (differs & log.first).any():
        effects = {"previous rating": f"to count the transitions from it{since}"} | LEAVE_OUT
        raise question(column, "seems to hold the rating before each row's", effects)
    if is_after and (differs & log.last).any():
        swapped = {str(column.heading): "rating", str(rating.heading): "previous rating"}
        raise question(
            column,
            "seems to hold the rating after each row's, so that the last transitions would be lost",
            LEAVE_OUT,
            f"if each is at the time of its row, count them with "
            f"{keyword('roles', swapped)}{since}",
        )


def _rating_keys(column: Column) -> Array:
    """Each row's rating, in one spelling."""
    return np.array([rating_key(x) for x in column.values])[column.codes]


def _is_second_rating(column: Column, rating: Column) -> bool:
    """Whether a column of numbers has grades of the ratings' own scale, rather than counts."""
    shared = set(map(cells.label, column.present)) & set(map(cells.label, rating.present))
    return 2 * len(shared) > len(column.present) > 1
