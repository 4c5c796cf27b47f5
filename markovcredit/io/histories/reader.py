"""Reading rating histories, in stages: cells, roles, a check of the roles, and the actions."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_tuple, bounded, require_flags, require_known
from markovcredit.data.grades import WITHDRAWAL, Default, Scale
from markovcredit.data.histories import Actions
from markovcredit.data.notes import Notes
from markovcredit.data.years import Date, as_years
from markovcredit.errors import InputError, keyword
from markovcredit.io.histories.action_classes import has_action_classes, spelt_out
from markovcredit.io.histories.checks import require_explained
from markovcredit.io.histories.claims import other_roles
from markovcredit.io.histories.covariates import covariate_columns
from markovcredit.io.histories.event_checks import warn_of_unknown_codes
from markovcredit.io.histories.events import (
    ActionLog,
    dated_events,
    entries,
    lapses,
    with_marked_events,
)
from markovcredit.io.histories.grades import RatingOptions, RowStates
from markovcredit.io.histories.headings import mentions
from markovcredit.io.histories.issuers import agencies, issuers, require_no_named_series
from markovcredit.io.histories.main_roles import main_roles
from markovcredit.io.histories.names import mended_names, settled_spellings
from markovcredit.io.histories.result_checks import (
    warn_of_conflicts,
    warn_of_lost_changes,
    warn_of_performing_d,
    warn_of_unread_defaults,
)
from markovcredit.io.histories.roles import (
    EVENT_ROLES,
    RATING_AT,
    TIMES,
    Roles,
    column_for,
    given_names,
    having,
    stated_roles,
)
from markovcredit.io.histories.rows import complete_rows, filled_down, used_rows
from markovcredit.io.histories.sheet import HistorySheet
from markovcredit.io.histories.tapes import TAPE_TIME
from markovcredit.io.histories.times import Clock, time_role, with_decimal_mark, with_parts
from markovcredit.io.tabular.columns import Column, ColumnTable
from markovcredit.io.tabular.dates import Calendar
from markovcredit.io.tabular.numbers import require_mark
from markovcredit.io.tabular.sheets import Source, content, reading
from markovcredit.ratings.labels import WITHDRAWN, is_exit

_NUMERIC_ROLES = (*TIMES, "entry", "end", "default date", "exit date", "covariate")


def read_histories(
    path: Source,
    *,
    id: Hashable | Iterable[Hashable] = None,
    time: Hashable = None,
    rating: Hashable = None,
    scale: Scale | None = None,
    default: Default = None,
    letters: bool = False,
    dayfirst: bool | None = None,
    incomplete: str = "refuse",
    sheet: str | int | None = None,
    encoding: str | None = None,
    roles: Mapping[Any, str] | None = None,
    entered: Date | None = None,
    similar_ids: str = "refuse",
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read rating actions, or a panel of ratings.

    Of several ratings for one issuer on one day, the worst is kept, and any rating beats a
    withdrawal. Every column gets a role; one that has none and could change the answer raises.

    Parameters
    ----------
    path : str, path or DataFrame
        CSV, TSV or other delimited text, or xlsx (with the ``excel`` extra).
    id, time, rating : str or int, optional
        The columns, by heading or position; `id` may be a list. Left out, they are found by their
        usual headings. A column of agencies becomes part of the issuer.
    scale : sequence, optional
        The grades, best first. An agency's, numbers and single letters need none.
    default : label, list of labels or False, optional
        What means default, if that is not D, SD, RD or "default"; False if nothing does.
    letters : bool, default False
        Collapse notches to letter grades.
    dayfirst : bool, optional
        For dates such as 01/02/2020, where none in the file settles it.
    incomplete : {"refuse", "drop"}
        What to do with a row that lacks one of the three.
    sheet : str or int, optional
        A workbook's sheet, by title or by position from 0.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1252"``. Left out, UTF-8, or else Windows-1252.
    roles : dict, optional
        From a heading to its role, overruling what would be found: "id", "series", "only VALUE",
        "date", "time in months" (or another unit), "quarter", "month", "day", "rating",
        "dated rating", "rating at TIME", "previous rating", "entry", "end", "default flag",
        "default date", "exit flag", "exit date", "status", "days past due", "ignore", or
        "covariate" to keep the column.
    entered : float or date, optional
        Since when each issuer had the previous rating of its first row.
    similar_ids : {"refuse", "merge", "keep"}
        What to do with ids that differ only by case, spaces, stops or zeros, as Acme and ACME or
        07 and 7. Where a column such as a ticker agrees, they stay apart, with a warning.
    decimal : {".", ","}, optional
        For times and covariates such as 1,500, where no other in the column settles it.

    Returns
    -------
    DataFrame
        ``id``, ``time`` in years, and ``rating`` as ordered categories with ``"NR"`` for a
        withdrawal; sorted by issuer and time. ``.attrs["notes"]`` counts what was irregular, and
        ``.attrs["roles"]`` has the role of each column.

    Examples
    --------
    >>> given = pd.DataFrame({"Issuer": ["X", "X"], "Date": ["31/12/2001", "1/1/2000"],
    ...                       "Rating": ["bb+", "BBB"]})
    >>> read_histories(given).round(2)
      id    time rating
    0  X  2000.0    BBB
    1  X  2002.0    BB+
    """
    require_known(keyword("incomplete"), incomplete, ("refuse", "drop"))
    require_known(keyword("similar_ids"), similar_ids, ("refuse", "merge", "keep"))
    require_flags(letters=letters, dayfirst=dayfirst is None or dayfirst)
    require_mark(decimal)
    named = given_names({"id": id, "time": time, "rating": rating}, roles)
    entry = np.nan if entered is None else as_years(entered, keyword("entered"))
    default = bounded(default, keyword("default"))
    grades = None if scale is None else as_tuple(scale, "the scale")
    grading = RatingOptions(grades, default, letters)
    has_defaults = default is not False

    data = content(path)
    with reading(path):
        page = HistorySheet(data, [x.name for x in named], sheet, encoding)
        calendar = Calendar(dayfirst, page.epoch)
        notes = dict(page.notes)

        # The roles.
        stated = stated_roles(page.header, named)
        found = main_roles(page, stated)
        table = used_rows(page, found, stated, calendar, notes)
        stated |= _action_classes(table, found)
        grading = grading.name_defaults(table, found)
        found = other_roles(table, found, has_defaults)
        if entered is not None and not having(found, "previous rating"):
            raise InputError(
                f"{keyword('entered')} is for a file with a column of previous ratings",
                cure="leave it out",
            )

        # The action on each row.
        if incomplete == "refuse":
            table = filled_down(table, found, notes)
        table = complete_rows(table, found, grading, incomplete, notes)
        for j in having(found, *_NUMERIC_ROLES):
            table.columns[j] = with_decimal_mark(table.columns[j], found[j], decimal)
        issuer, names = _series(table, found, id is None, page, similar_ids, notes)
        clock, years = _times(table, found, calendar)
        states = grading.states(table, found)
        rows = _row_actions(issuer, years, states, found)

        # The actions that other columns imply.
        log = _with_events(
            rows,
            table,
            found,
            notes,
            stated=stated,
            clock=clock,
            states=states.by_column,
            entered=entry,
            has_defaults=has_defaults,
        )
        actions = Actions.sorted(log.issuer, log.time, log.state, states.grades, log.default, notes)
        kept = covariate_columns(table, having(found, "covariate"), rows, actions, data)

    warn_of_conflicts(actions)
    if default is None:
        warn_of_performing_d(table, found, actions)
    if has_defaults:
        warn_of_unread_defaults(table, found, rows, actions)
    if not actions.has_transition:
        warn_of_lost_changes(page, table, found, rows)

    frame = _frame(actions, names)
    for heading, values in kept.items():
        frame[heading] = values
    if not has_defaults:
        frame.attrs["has_default"] = False
    shown = found | {j: role for j, role in stated.items() if role.startswith(RATING_AT)}
    frame.attrs["roles"] = {str(x): shown.get(j, "ignore") for j, x in enumerate(page.header)}
    return frame


def _action_classes(table: ColumnTable, roles: Roles) -> Roles:
    """Make a status of each column with the codes of Rule 17g-7, which leave nothing in doubt."""
    found = {}
    for j, column in table.columns.items():
        if roles.get(j, "status") == "status" and has_action_classes(column):
            table.columns[j] = spelt_out(column)
            found[j] = "status"
    roles |= found
    return found


def _row_actions(issuer: Array, years: Array, states: RowStates, roles: Roles) -> ActionLog:
    """The action that each row's own rating gives."""
    exits = [i for i, x in enumerate(states.grades) if is_exit(x) and i != states.default]
    return ActionLog(
        issuer=issuer,
        time=years,
        state=states.by_column[having(roles, "rating")[0]],
        default=states.default,
        exits=tuple(exits),
    )


def _frame(actions: Actions, names: pd.Index) -> pd.DataFrame:
    grades = actions.grades
    withdrawn = actions.state == WITHDRAWAL
    categories = pd.Index([*grades, WITHDRAWN] if withdrawn.any() else list(grades))
    ids = pd.Categorical.from_codes(actions.issuer, names, validate=False)
    state = np.where(withdrawn, len(grades), actions.state)
    ratings = pd.Categorical.from_codes(state, categories, ordered=True)
    frame = pd.DataFrame({"id": ids, "time": actions.time, "rating": ratings})
    frame.attrs = {
        "default": False if actions.default is None else grades[actions.default],
        "notes": actions.notes,
    }
    return frame


def _series(
    table: ColumnTable,
    roles: Roles,
    is_id_unstated: bool,
    page: HistorySheet,
    similar_ids: str,
    notes: Notes,
) -> tuple[Array, pd.Index]:
    """Each row's series, and their names. Columns of agencies gain their role."""

    def identifiers() -> Iterator[Column]:
        for j, heading in enumerate(page.header):
            if j not in roles and mentions(heading, "identifier"):
                yield page.column(j, table)

    def key(j: int) -> Column:
        mended = mended_names(table.columns[j], table.lines, page.has_guessed_encoding, notes)
        witnesses = identifiers() if roles[j] == "id" else ()
        return settled_spellings(mended, table.lines, similar_ids, witnesses, notes)

    keys = [key(j) for j in having(roles, "id") + having(roles, "series")]
    issuer = issuers(keys)[0] if len(keys) > 1 else keys[0].codes
    for j in agencies(table, roles, issuer, always=is_id_unstated):
        roles[j] = "series"
        column = key(j)
        notes[f"agencies kept apart, by the column {column.heading!r}"] = len(column.filled)
        keys.append(column)

    issuer, names = issuers(keys)
    require_no_named_series(table, roles, issuer)
    return issuer, names


def _times(table: ColumnTable, roles: Roles, calendar: Calendar) -> tuple[Clock, Array]:
    """How times are written, and each row's. Their column's role gains its unit."""
    j = having(roles, *TIMES)[0]
    dates = with_parts(table, roles)
    if dates is not None:
        roles[j] = "time in years"
        return Clock(roles[j], calendar), Clock("date", calendar).years(dates, table.lines)

    if roles[j] == "time":
        spare = [column for k, column in table.columns.items() if k not in roles]
        roles[j] = time_role(table.columns[j], spare)
    clock = Clock(roles[j], calendar)
    return clock, clock.years(table.columns[j], table.lines)


def _with_events(
    log: ActionLog,
    table: ColumnTable,
    roles: Roles,
    notes: Notes,
    *,
    stated: Roles,
    clock: Clock,
    states: dict[int, Array],
    entered: float,
    has_defaults: bool,
) -> ActionLog:
    """With the actions that the other columns imply, once no column is left in doubt."""
    if not having(roles, "previous rating", "end", "default date", "exit date", *EVENT_ROLES):
        require_explained(table, roles, log, has_defaults)
        return log

    order = np.lexsort((log.time, log.issuer))
    log = log.take(order)
    table = table.take(order)
    states = {j: by_row[order] for j, by_row in states.items()}

    def times(j: int) -> Array:
        time = column_for(table, roles, *TIMES)
        return clock.beside(table.columns[j], time, log.time, table.lines)

    # Marks come first, so that no column is questioned about an event that they explain.
    added = []
    for j in having(roles, *EVENT_ROLES):
        log, exits = with_marked_events(
            log,
            table.columns[j],
            roles[j],
            notes,
            exit_states=states.get(j, WITHDRAWAL),
            is_stated=j in stated,
            is_tape=TAPE_TIME in roles,
        )
        added.append(exits)

    for j in having(roles, "status"):
        if not has_action_classes(table.columns[j]):
            warn_of_unknown_codes(table.columns[j], column_for(table, roles, "rating"), log)
    require_explained(table, roles, log, has_defaults)

    for j in having(roles, "previous rating"):
        if np.isnan(entered) and having(roles, "entry"):
            entry = times(having(roles, "entry")[0])
        else:
            entry = np.full(len(order), entered)
        added.append(entries(log, table.columns[j], states[j], entry, table.lines, notes))
    added += [lapses(log, times(j), notes) for j in having(roles, "end")]

    is_stale = np.zeros(len(order), dtype=bool)
    for j in having(roles, "default date", "exit date"):
        state = int(states[j][0]) if roles[j] == "exit date" else log.default or 0
        events, carried_on = dated_events(log, table.columns[j], times(j), state, notes)
        added.append(events)
        is_stale |= carried_on
    return reduce(ActionLog.plus, added, log.take(~is_stale))
