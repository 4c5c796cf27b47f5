"""Whether the rating actions that were read make sense, once every column has its role."""

import numpy as np

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.data.histories import CONFLICTS, Actions
from markovcredit.errors import DataWarning, keyword
from markovcredit.io.histories.contents import holds_ratings, means_default
from markovcredit.io.histories.events import ActionLog, varies
from markovcredit.io.histories.headings import mentions
from markovcredit.io.histories.roles import Roles, column_for, role_option
from markovcredit.io.histories.sheet import HistorySheet
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.columns import Column, ColumnTable
from markovcredit.io.tabular.numbers import numbers_of
from markovcredit.io.tabular.status_words import Status, status_of
from markovcredit.io.tabular.statuses import counts_days, possible_statuses
from markovcredit.ratings.labels import is_exit
from markovcredit.ratings.state_roles import DEFAULT_BESIDE_D, grade_letters, is_letter_d

# A few ratings on one day are corrections. So many, or such a share, are something else.
_MANY_CONFLICTS = 10
_CONFLICT_SHARE = 0.1


def warn_of_conflicts(actions: Actions) -> None:
    """Warn where so many ratings share a time that no column can have parted their series."""
    count = actions.notes.get(CONFLICTS, 0)
    are_many = count >= max(_MANY_CONFLICTS, _CONFLICT_SHARE * len(actions.time))
    if are_many or (count > 1 and not actions.has_transition):
        warn(
            f"an issuer has different ratings at one time in {count:,} of {len(actions.time):,} "
            "cases, and the worst is kept. If series are mixed, add what tells them apart to "
            f"{keyword('id')}; if the times are too coarse, give dates",
            DataWarning,
        )


def warn_of_lost_changes(
    page: HistorySheet, table: ColumnTable, roles: Roles, log: ActionLog
) -> None:
    """Where no issuer's rating ever changes, warn of a column that would make some change."""
    rating = column_for(table, roles, "rating")
    for j, heading in enumerate(page.header):
        if j in roles:
            continue
        if mentions(heading, "id", "other id") and not mentions(heading, "country"):
            column = page.column(j, table)
            role = "id" if log.changes_within(column.codes, ~column.blank) else None
        elif j in table.columns and _has_other_ratings(table.columns[j], rating):
            role = "rating" if varies(table.columns[j].codes, log.issuer) else None
        else:
            role = None

        if role:
            warn(
                f"no issuer's rating ever changes, so there is no transition; but some would with "
                f"{keyword(role, heading)}. Pass that if the column is the {role}; or else "
                f"{role_option(heading, 'ignore')}",
                DataWarning,
            )
            return


def _has_other_ratings(column: Column, rating: Column) -> bool:
    """Any count looks like numbered grades, so those need a heading too."""
    is_numbered = numbers_of(column.present) is not None
    is_headed = mentions(column.heading, "rating", "other rating")
    return holds_ratings(column, rating) and (is_headed or not is_numbered)


def warn_of_unread_defaults(
    table: ColumnTable, roles: Roles, log: ActionLog, actions: Actions
) -> None:
    """Warn of a column with no role that shows defaults which the `actions` lack."""
    for j, column in table.columns.items():
        # A flag is judged by how it changes with the ratings.
        if j in roles or column.is_flag:
            continue
        if mentions(column.heading, "remark", "rating", "agency's name"):
            continue

        is_default = possible_statuses(column) == Status.DEFAULT
        if not is_default.any():
            continue

        defaulted = actions.issuer[actions.state == actions.default]
        rows = np.flatnonzero(is_default & log.rated & ~np.isin(log.issuer, defaulted))
        if len(rows):
            warn(
                f"line {table.lines[rows[0]]} has {column[rows[0]]!r} under {column.heading!r}, "
                "but the issuer's ratings show no default. Pass "
                f"{_cure_for_defaults(column, is_default)} to count such rows as defaults; or "
                f"{role_option(column.heading, 'ignore')} to leave the column out",
                DataWarning,
            )


def _cure_for_defaults(column: Column, is_default: Array) -> str:
    """The options that would count the rows `is_default` of a column."""
    if counts_days(column):
        return role_option(column.heading, "days past due")
    as_status = role_option(column.heading, "status")
    shown = column.take(np.flatnonzero(is_default)).values
    codes = [cells.text(x) for x in shown if not means_default(x)]
    if not codes:
        return as_status
    default = codes if len(codes) > 1 else codes[0]
    return f"{keyword('default', default)} with {as_status}"


def warn_of_performing_d(table: ColumnTable, roles: Roles, actions: Actions) -> None:
    """On a scale of letters, warn if rows rated D, which are read as defaults, seem to perform."""
    grades = [x for x in actions.grades if not is_exit(x)]
    if actions.default is None or not is_letter_d(actions.grades[actions.default]):
        return
    if None in grade_letters(grades) or any(len(str(x)) > 1 for x in grades):
        return

    is_d = column_for(table, roles, "rating").where(is_letter_d)
    for j, column in table.columns.items():
        if roles.get(j) == "default flag":
            performs = column.where(cells.is_no)
        elif mentions(column.heading, "status") and roles.get(j, "status") == "status":
            performs = column.where(lambda x: status_of(x) is Status.PERFORMING)
        else:
            continue
        if is_d.any() and performs[is_d].mean() > 0.5:
            warn(
                f"D is read as default, but most rows so rated perform, by {column.heading!r}. "
                f"Pass {keyword('default', 'D')} if it is default; or, if it is a grade, "
                f"{keyword('scale', [*'ABCD', DEFAULT_BESIDE_D])}",
                DataWarning,
            )
            return
