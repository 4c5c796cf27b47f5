"""The rows of a file that hold rating actions, once its columns have roles."""

import re

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.notes import Notes, positive_counts
from markovcredit.errors import InputError, keyword, unknown
from markovcredit.io.histories.contents import JUDGED_CELLS
from markovcredit.io.histories.events import marked_events
from markovcredit.io.histories.grades import RatingOptions
from markovcredit.io.histories.headings import mentions, spells
from markovcredit.io.histories.roles import EVENT_ROLES, ONLY, TIMES, Roles, column_for, having
from markovcredit.io.histories.sheet import HistorySheet
from markovcredit.io.histories.tapes import TAPE_RATING, TAPE_TIME, stacked
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.columns import ColumnTable
from markovcredit.io.tabular.dates import Calendar
from markovcredit.io.tabular.numbers import numbers_of
from markovcredit.io.tabular.statuses import counts_days
from markovcredit.ratings.labels import label_key

# An empty formula under such a heading hides something that matters.
_TELLING = (
    "default",
    "exit",
    "status",
    "previous rating",
    "agency",
    "series",
    "months",
    "quarters",
)


def used_rows(
    page: HistorySheet, roles: Roles, stated: Roles, calendar: Calendar, notes: Notes
) -> ColumnTable:
    """The rows chosen, one for each rating, of the columns that could matter.

    A tape is stacked, and the two columns that this makes are added to the roles.
    """
    spare = [j for j in range(len(page.header)) if j not in roles and _could_matter(page, j)]
    table = page.table([j for j, role in roles.items() if role != "ignore"] + spare)
    for j, column in table.columns.items():
        if page.is_workbook and (j in roles or mentions(column.heading, *_TELLING)):
            cells.require_stored(column.values)

    for j, role in roles.items():
        if role.startswith(ONLY):
            table = _rows_with(table, j, role.removeprefix(ONLY), notes)

    if having(roles, "dated rating"):
        table = stacked(table, roles, stated, calendar, notes)
        roles |= {TAPE_TIME: "time", TAPE_RATING: "rating"}
    return table


def _could_matter(page: HistorySheet, j: int) -> bool:
    """Whether a column with no role yet must be read to the end."""
    column = page.sample.columns[j]
    if mentions(column.heading, "default", "exit", "entry", "end", "series", "agency"):
        return True
    if counts_days(column):
        return True
    if page.is_varied(j) or (page.is_long and spells(column.heading, "description")):
        return False
    numbers = numbers_of(column.filled[:JUDGED_CELLS])
    return numbers is None or not (numbers % 1).any()


def _rows_with(table: ColumnTable, j: int, value: str, notes: Notes) -> ColumnTable:
    """The rows that have a value in one column, in any case."""
    column = table.columns[j]
    kept = column.where(lambda x: cells.folded(x) == value.casefold())
    if not kept.any():
        raise unknown(f"value of {column.heading!r}:", value, column.filled)
    notes |= positive_counts({f"rows with another {column.heading!r} left out": ~kept})
    return table.keep(kept)


def filled_down(table: ColumnTable, roles: Roles, notes: Notes) -> ColumnTable:
    """With an issuer on every row, where each is named once, as in merged cells."""
    j, *other_ids = having(roles, "id")
    names = table.columns[j]
    if other_ids or not names.blank.any() or having(roles, "dated rating", "previous rating"):
        return table

    is_named = ~names.blank
    time = column_for(table, roles, *TIMES)
    rating = column_for(table, roles, "rating")
    lacks_name = names.blank & ~time.blank & ~rating.blank
    rows = np.arange(len(is_named))
    named_above = np.maximum.accumulate(np.where(is_named, rows, 0))

    # Gaps under one name alone may be a mistake.
    repeats_a_name = np.bincount(names.codes[is_named]).max(initial=0) > 1
    if repeats_a_name or len(np.unique(named_above[lacks_name])) < 2:
        return table

    is_filled = lacks_name & is_named[named_above]
    notes["rows with no issuer, given the one above"] = int(is_filled.sum())
    filled = names.take(np.where(lacks_name, named_above, rows))
    return ColumnTable(table.columns | {j: filled}, table.lines)


def complete_rows(
    table: ColumnTable, roles: Roles, grading: RatingOptions, incomplete: str, notes: Notes
) -> ColumnTable:
    """The rows that hold a rating action."""
    time = column_for(table, roles, *TIMES)
    rating = column_for(table, roles, "rating")
    heading_key = label_key(rating.heading)
    is_heading = rating.where(lambda x: isinstance(x, str) and label_key(x) == heading_key)

    no_id = column_for(table, roles, "id").blank
    no_time = time.blank
    for j in having(roles, "quarter", "month", "day"):
        no_time |= table.columns[j].blank

    # A row that marks a default or an exit needs no rating.
    no_rating = rating.blank
    is_missing = rating.where(grading.is_missing)
    for j in having(roles, *EVENT_ROLES):
        defaults, exits = marked_events(table.columns[j], roles[j])
        no_rating &= ~(defaults | exits)
        is_missing &= ~(defaults | exits)

    is_whole = ~(no_id | no_time | no_rating | is_heading | is_missing)
    if not is_whole.any():
        raise InputError("it has no rating actions")

    # A row that lacks one of the three is incomplete, and one that lacks two is a note.
    gaps = no_id.astype(np.int8) + no_time + no_rating
    is_incomplete = (gaps == 1) & ~is_heading & ~is_missing
    # After the last action, a line with no rating and no date is a note that has a separator in it.
    is_below = np.arange(len(is_whole)) > np.flatnonzero(is_whole)[-1]
    for row in np.flatnonzero(is_incomplete & no_rating & is_below).tolist():
        is_incomplete[row] = bool(re.search(r"\d\D+\d", str(time[row])))

    if incomplete == "refuse":
        lacking = {"issuer": no_id, "time": no_time, "rating": no_rating}
        _require_complete(is_incomplete, lacking, table.lines)

    is_empty = no_id & no_time & no_rating
    is_note = ~(is_whole | is_incomplete | is_missing | is_empty)
    notes |= positive_counts(
        {
            "incomplete rows dropped": is_incomplete,
            "rows whose rating is marked as missing, left out": is_missing,
            "notes and repeated headings left out": is_note,
        }
    )
    return table.keep(is_whole)


def _require_complete(is_incomplete: Array, lacking: dict[str, Array], lines: Array) -> None:
    """Raise for the first incomplete row. `lacking` has the rows without each thing."""
    if not is_incomplete.any():
        return
    row = is_incomplete.argmax()
    what = next(name for name, rows in lacking.items() if rows[row])
    problem = f"line {lines[row]} has no {what}"
    mend = "mend it"
    if is_incomplete.sum() > 1:
        problem += f", like {is_incomplete.sum() - 1} more"
        mend = "mend them"
    raise InputError(problem, cure=f"{mend}, or pass {keyword('incomplete', 'drop')}")
