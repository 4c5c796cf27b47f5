"""A table's numbers: which rows and columns are margins, and whether it is transposed."""

import re
from dataclasses import dataclass, replace

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.transition_table import SMALL_GAP
from markovcredit.errors import InputError, keyword
from markovcredit.io.matrices.headings import (
    LEFT_OUT,
    StatedRoles,
    described,
    heading_key,
    split_statistics,
)
from markovcredit.io.matrices.numbers import NEGLIGIBLE, gap, rounding
from markovcredit.io.matrices.raw_table import RawTable
from markovcredit.io.tabular.cells import Cell
from markovcredit.ratings.labels import is_default, rank
from markovcredit.ratings.state_roles import named_roles

# The share by which a column of totals may miss the sums of rounded cells.
_TOTAL_TOLERANCE = 0.02
# A column is no state if rows are whole without it, and miss by more than this share with it.
_LARGE_GAP = 0.1
# The sums show which way a table runs if those of the other way miss by so many times more.
_CLEAR_RATIO = 3


@dataclass(frozen=True, kw_only=True)
class NumericTable:
    """A table's numbers, and whatever labels they have.

    Attributes
    ----------
    values : ndarray of float, shape (rows, columns)
        As written, and 0 in an empty cell.
    marks : ndarray of int, shape (rows, columns)
        The unit that each is marked with, as `marked_units` gives it.
    blanks : ndarray of bool, shape (rows, columns)
        Which cells are empty.
    rows, columns : list or None
        The labels.
    """

    values: Array
    marks: Array
    blanks: Array
    rows: list[Cell] | None
    columns: list[Cell] | None

    def transposed(self) -> NumericTable:
        """With rows for columns."""
        return NumericTable(
            values=self.values.T,
            marks=self.marks.T,
            blanks=self.blanks.T,
            rows=self.columns,
            columns=self.rows,
        )

    def without_column(self, j: int) -> NumericTable:
        """Less one column."""
        return replace(
            self,
            values=np.delete(self.values, j, axis=1),
            marks=np.delete(self.marks, j, axis=1),
            blanks=np.delete(self.blanks, j, axis=1),
            columns=None if self.columns is None else self.columns[:j] + self.columns[j + 1 :],
        )


def without_headed_margins(found: RawTable, user: StatedRoles, roles: dict[str, str]) -> RawTable:
    """The table less the rows and columns whose headings say that they are no states.

    Those are added to `roles`.
    """
    row_margins = _margins("row", found.rows or [], found.columns or [], user)
    column_margins = _margins("column", found.columns or [], found.rows or [], user)
    for i, label in enumerate(found.rows or []):
        if i in row_margins:
            roles[described("row", label)] = row_margins[i]
    for j, label in enumerate(found.columns or []):
        if j in column_margins:
            roles[described("column", label)] = column_margins[j]

    rows = [i for i in range(len(found.cells)) if i not in row_margins]
    columns = [j for j in range(len(found.cells[0])) if j not in column_margins]
    if not rows or len(columns) < 2:
        raise InputError("its table has only totals")
    return replace(
        found,
        lines=[found.lines[i] for i in rows],
        cells=[[found.cells[i][j] for j in columns] for i in rows],
        rows=_state_labels(found.rows, rows),
        columns=_state_labels(found.columns, columns),
    )


def _margins(
    axis: str, labels: list[Cell], across: list[Cell], user: StatedRoles
) -> dict[int, str]:
    """By position, the role of each label that is no state. `across` has the other axis's."""
    keys = list(map(heading_key, labels))
    n_is_grade = "n" in map(heading_key, across)
    # Each labelled row may have one of deviations under it, with no label.
    alternates = axis == "row" and all(keys[::2]) and not any(keys[1::2])

    found = {}
    for i, (label, (_, statistic)) in enumerate(zip(labels, split_statistics(labels))):
        role = user.role_among(label, ("total", "count", "deviation"))
        if role in LEFT_OUT and not user.role(label):
            # One SD is selective default, and several are standard deviations.
            is_selective_default = is_default(label) and keys.count(keys[i]) == 1
            if is_selective_default or (keys[i] == "n" and n_is_grade):
                continue
        elif (not role and statistic == "deviation") or (label == "" and alternates):
            role = "deviation"
        if role is not None and role in LEFT_OUT:
            found[i] = role
    return found


def _state_labels(labels: list[Cell] | None, kept: list[int]) -> list[Cell] | None:
    if not labels:
        return labels
    states = [state for state, _ in split_statistics(labels)]
    return [states[i] for i in kept]


def without_sums(
    table: NumericTable, axis: str, user: StatedRoles, roles: dict[str, str]
) -> NumericTable:
    """The table less any column of unknown name that is the rows' sums, or is beyond their 100%.

    Those are added to `roles`, under the name of the `axis` that they have in the file.
    """
    if table.columns is None or table.rows is None or len(table.columns) < 3:
        return table

    row_keys = list(map(heading_key, table.rows))
    for j, (label, named_role) in enumerate(zip(table.columns, named_roles(table.columns))):
        if user.role(label) or named_role or rank(label) is not None:
            continue
        key = heading_key(label)
        if key in row_keys and not _are_both_sums(table.values, row_keys.index(key), j):
            continue

        role = _unheaded_margin(table.values, j)
        if role:
            roles[described(axis, label)] = role
            return without_sums(table.without_column(j), axis, user, roles)
    return table


def _unheaded_margin(values: Array, j: int) -> str | None:
    """The role of a column whose numbers show that it is no state."""
    column = values[:, j]
    rest = np.delete(values, j, axis=1)
    if column.any() and np.allclose(column, rest.sum(axis=1), rtol=_TOTAL_TOLERANCE, atol=0):
        return "total"
    rest_is_whole = gap(rest) <= rounding(rest.shape[1]) / 100
    return "ignore" if rest_is_whole and gap(values) > _LARGE_GAP else None


def _are_both_sums(values: Array, row: int, column: int) -> bool:
    """Whether a row and a column are both the sums of the others, and so half of the whole."""
    return (
        len(values) > 2
        and np.allclose(2 * values[row], values.sum(axis=0), rtol=NEGLIGIBLE, atol=0)
        and np.allclose(2 * values[:, column], values.sum(axis=1), rtol=NEGLIGIBLE, atol=0)
    )


def rows_are_destinations(table: NumericTable, corner: str, user: StatedRoles) -> bool:
    """Whether the table is transposed: by the user's word, by its sums, or by its default."""
    if user.rows:
        return user.rows == "to"
    height, width = table.values.shape
    if height != width and (table.rows is None or table.columns is None):
        return False

    row_gap = gap(table.values)
    column_gap = gap(table.values.T)
    tolerance = rounding(max(height, width)) / 100 + NEGLIGIBLE
    if (
        column_gap <= tolerance
        and row_gap > max(_CLEAR_RATIO * column_gap, SMALL_GAP)
        and width > 1
    ):
        return True
    if row_gap <= tolerance and column_gap > max(_CLEAR_RATIO * row_gap, SMALL_GAP):
        return False

    leaving, entering = _default_flows(table, user)
    if leaving == 0 and entering > 0:
        return False
    if leaving > 0 and entering == 0:
        return True

    is_headed_so = re.match(r"to\b.*\bfrom", corner, re.IGNORECASE)
    if row_gap > tolerance and (leaving > entering or is_headed_so):
        sign = (
            "more leave default than enter it" if leaving > entering else f"it is headed {corner!r}"
        )
        raise InputError(
            f"{sign}, as if it were transposed",
            cure=f"if each column is where issuers began, pass {keyword('roles', {'rows': 'to'})}; "
            f"if each row is, {keyword('roles', {'rows': 'from'})}",
        )
    return False


def _default_flows(table: NumericTable, user: StatedRoles) -> tuple[float, float]:
    """How much leaves default and how much enters it, if the rows are where issuers began."""
    rows = table.rows or table.columns
    columns = table.columns or table.rows
    if rows is None or columns is None or (len(rows), len(columns)) != table.values.shape:
        return 0.0, 0.0

    labels = [*rows, *columns]
    named = dict(zip(labels, named_roles(labels)))
    from_default = np.array([(user.role(x) or named[x]) == "default" for x in rows])
    to_default = np.array([(user.role(x) or named[x]) == "default" for x in columns])

    def flow(starts: Array, ends: Array) -> float:
        total = float(table.values[starts][:, ends].sum())
        return total if total > NEGLIGIBLE else 0.0

    return flow(from_default, ~to_default), flow(~from_default, to_default)
