"""The roles of the columns beside the issuer, the time and the rating of a history."""

from markovcredit.io.histories.contents import (
    JUDGED_CELLS,
    are_dates,
    are_times,
    are_years,
    holds_ratings,
    means_default_or_exit,
)
from markovcredit.io.histories.headings import mentions, units, words
from markovcredit.io.histories.roles import SINGLE, TIMES, Roles, column_for, having, question
from markovcredit.io.histories.sheet import FEW_VALUES
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.columns import Column, ColumnTable
from markovcredit.io.tabular.dates import is_date, month_of
from markovcredit.io.tabular.numbers import is_numeric, numbers_of
from markovcredit.ratings.labels import rank

# A month, a quarter or a day of the month has no more distinct cells than this.
_PART_VALUES = 40
# Beside yes and no, a flag may have so many damaged cells.
_ODD_VALUES = 3


def other_roles(table: ColumnTable, settled: Roles, has_defaults: bool) -> Roles:
    """The `settled` roles, and those that other headings claim and their cells bear out.

    Without `has_defaults`, the caller has said that nothing means default.
    """
    roles = dict(settled)
    for j, column in table.columns.items():
        if j in roles:
            continue
        role = _claimed(column, table, roles, has_defaults)
        if role is None or (role in SINGLE and having(settled, role)):
            continue
        if role in SINGLE and having(roles, role):
            rival = column_for(table, roles, role).heading
            doubt = f"could be the {role}, and so could {rival!r}"
            raise question(column, doubt, {role: "to use it", "ignore": "to use the other"})
        roles[j] = role

    if having(roles, "previous rating") and not having(roles, "entry"):
        for j, column in table.columns.items():
            if j not in roles and mentions(column.heading, "entry") and are_times(column):
                roles[j] = "entry"
                break
    return roles


def _claimed(column: Column, table: ColumnTable, roles: Roles, has_defaults: bool) -> str | None:
    """The role that a column's heading claims, if its cells bear that out."""
    heading = column.heading
    if not column.filled or mentions(heading, "remark"):
        return None
    time = column_for(table, roles, *TIMES)
    rating = column_for(table, roles, "rating")

    if not mentions(heading, "previous rating"):
        events = ["default", "exit"] if has_defaults else ["exit"]
        for event in events:
            kind = mentions(heading, event) and _flag_or_date(column)
            if kind:
                return f"{event} {kind}"
    elif _is_about_ratings(column, rating) and holds_ratings(column, rating):
        if mentions(heading, "time") or _is_first_rating(heading, rating):
            return None
        return "previous rating"

    if len(column.values) <= _PART_VALUES and are_years(time):
        part = _part_of_year(column)
        if part:
            return part
    if mentions(heading, "end") and mentions(time.heading, "entry") and are_times(column):
        return "end"
    return "status" if _is_status(column, rating) else None


def _is_about_ratings(column: Column, rating: Column) -> bool:
    """Whether a column headed "previous" or the like is a previous rating, of all things."""
    rest = [x for x in words(column.heading) if x != "to" and not mentions(x, "previous rating")]
    return (
        not rest
        or mentions(" ".join(rest), "rating", "other rating")
        or any(rank(x) is not None for x in column.filled[:JUDGED_CELLS])
        or not set(rest).isdisjoint(words(rating.heading))
    )


def _is_status(column: Column, rating: Column) -> bool:
    return (
        mentions(column.heading, "status", "default", "exit")
        and len(column.values) <= FEW_VALUES
        and any(map(means_default_or_exit, column.filled))
        and not holds_ratings(column, rating)
    )


def is_default_date(column: Column) -> bool:
    """Whether a column's heading and cells say when issuers defaulted."""
    if mentions(column.heading, "previous rating", "remark"):
        return False
    return mentions(column.heading, "default") and _flag_or_date(column) == "date"


def _flag_or_date(column: Column) -> str | None:
    """What a column of events is. A damaged cell does not hide that, so that it will raise."""
    if column.is_flag:
        return "flag"

    judged = column.filled[:JUDGED_CELLS]
    events = [x for x in judged if not cells.is_missing(x) and not cells.is_no(x)]
    if mentions(column.heading, "time"):
        return "date" if any(is_date(x) or is_numeric(x) for x in events) else None
    if events and are_dates(events):
        return "date"

    odd = [x for x in events if not cells.is_yes(x)]
    if len(odd) > _ODD_VALUES or any(map(means_default_or_exit, odd)):
        return None
    # Under "number of defaults", a 2 is no damaged flag.
    is_count = numbers_of(odd) is not None and len(words(column.heading)) > 1
    has_yes = len(odd) < len(events)
    is_mostly_flags = column.where(cells.is_yes_or_no).mean() > 0.5
    return "flag" if has_yes and is_mostly_flags and not is_count else None


def _is_first_rating(heading: Cell, rating: Column) -> bool:
    """Whether "initial" means an issuer's first rating, and not the one before a final rating."""
    return "initial" in words(heading) and "final" not in words(rating.heading)


def quarter_of(value: Cell) -> int | None:
    """A quarter's number, from 3 or Q3."""
    text = cells.text(value).lower().strip("qt 0")
    return int(text) if text in ("1", "2", "3", "4") else None


def _part_of_year(column: Column) -> str | None:
    """Whether a column has the "month", the "quarter" or the "day" of the years beside it."""
    values = column.present
    heading_words = words(column.heading)
    # "Months on book" and "days past due" are lengths of time.
    if not values or mentions(column.heading, "not a time") or "book" in heading_words:
        return None

    heading_units = units(column.heading)
    is_one_word = len(heading_words) == 1
    # Jan and Q1 need no heading. T1 does, for it may be a tier.
    are_names = all(isinstance(x, str) and not is_numeric(x.lstrip("Tt")) for x in values)
    for role, read in (("month", month_of), ("quarter", quarter_of)):
        is_headed = heading_units == [f"{role}s"]
        odd = [x for x in values if not read(x)]
        if not odd and (are_names or is_headed):
            return role
        may_be_damaged = is_one_word or numbers_of(odd) is None
        if is_headed and may_be_damaged and column.where(read).mean() > 0.5:
            return role

    is_day = heading_units == ["days"] and is_one_word and numbers_of(values) is not None
    return "day" if is_day else None
