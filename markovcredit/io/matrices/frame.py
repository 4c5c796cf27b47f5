"""From a block of cells to a transition table: its numbers, its roles, and then the table."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.data.notes import Notes
from markovcredit.errors import DataWarning, InputError, keyword
from markovcredit.io.matrices.blanks import (
    BLANKS_AS_ZERO,
    are_percent_with_gaps,
    require_totals,
    warn_of_unplaced_blanks,
    with_blanks_settled,
)
from markovcredit.io.matrices.headings import (
    BY_POSITION,
    StatedRoles,
    described,
    is_state,
    names_role,
    units_in,
    without_units,
)
from markovcredit.io.matrices.labels import row_places, state_names
from markovcredit.io.matrices.numbers import (
    NEGLIGIBLE,
    in_units,
    marked_units,
    numbers,
    without_marks,
)
from markovcredit.io.matrices.numeric_table import (
    NumericTable,
    rows_are_destinations,
    without_headed_margins,
    without_sums,
)
from markovcredit.io.matrices.raw_table import NO_TABLE, RawTable
from markovcredit.io.matrices.roles import state_roles
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.ratings.labels import (
    is_default,
    label_key,
)
from markovcredit.ratings.order import order_grades
from markovcredit.ratings.state_roles import suggests_default


def table_frame(
    found: RawTable,
    states: list[Cell] | None,
    units: str | None,
    decimal: str | None,
    user: StatedRoles,
) -> pd.DataFrame:
    """The table that `read_matrix` returns."""
    _require_states(found, states)
    headings = [*found.roles, *(found.columns or []), *(found.rows or []), *(states or [])]
    user.require_among([*(headings or range(len(found.cells[0]))), found.corner, *found.times])

    # The rows and columns that are states, with a row for each state that is left.
    notes = dict(found.notes)
    roles = {described("column", heading): role for heading, role in found.roles.items()}
    table, margins = _without_margins(found, states, units, decimal, user)
    roles |= margins
    notes |= _margin_notes(margins)
    values, is_marked = without_marks(table.values, table.marks, units)
    table = replace(table, values=values)

    is_unlabelled = table.rows is None and table.columns is None
    labelled = replace(table, columns=states) if is_unlabelled else table
    is_transposed = rows_are_destinations(labelled, found.corner, user)
    if is_transposed:
        table = table.transposed()
        notes["table transposed, since its columns are where issuers began"] = 1
    roles["rows"] = "to" if is_transposed else "from"

    # The numbers, as a square matrix.
    places, headings = row_places(table, states)
    labels = states or headings
    caption = f"{found.title} {found.caption}"
    square, kind = _square(table, places, labels, notes, units, caption, is_marked)

    # The role of each state.
    has_row = [j in places for j in range(len(labels))]
    stated = [user.role(label) or user.role(heading) for label, heading in zip(labels, headings)]
    meanings = state_roles(
        labels, square, has_row, stated, is_settled=user.gave_default, relabelled=states is not None
    )
    for label, role, stated_role in zip(labels, meanings, stated):
        shown = role if stated_role else _shown_role(label, role, relabelled=states is not None)
        roles[described("row" if is_transposed else "column", label)] = shown
    if kind != "rates":
        _warn_if_nobody_stays(square, meanings)

    diagonal = 1.0 if kind == "fraction" else 0.0
    notes |= _make_absorbing(square, meanings, has_row, stated, diagonal)
    names = state_names(labels, meanings, stated, respell=states is None)
    frame = _assembled(square, names, meanings, reorder=states is None)

    frame.attrs = {"units": kind, "title": found.title, "notes": notes, "roles": roles}
    if "default" in stated:
        frame.attrs["default"] = names[stated.index("default")]
    elif user.no_default:
        frame.attrs["default"] = False
    _record_horizon(frame, found)
    return frame


def _require_states(found: RawTable, states: list[Cell] | None) -> None:
    """Raise for what is a list of issuers: its rows and its columns have no label in common."""
    rows = found.rows or []
    cells.require_stored([*rows, *(found.columns or [])])
    if states is not None or found.columns is None:
        return
    shared = set(map(label_key, rows)) & set(map(label_key, found.columns))
    if shared or any(map(is_state, found.columns)):
        return

    dates = [x for x in found.columns if re.search(r"(19|20)\d\d|\d[-/]\d+[-/]\d", str(x))]
    heads_issuers = names_role(found.corner, "issuer") or names_role(found.columns[0], "issuer")
    if len(dates) > 1 or heads_issuers or len(rows) > len(found.columns) + 1:
        raise InputError(f"{NO_TABLE}: its columns are not headed by the states of its rows")


def _without_margins(
    found: RawTable,
    states: list[Cell] | None,
    units: str | None,
    decimal: str | None,
    user: StatedRoles,
) -> tuple[NumericTable, dict[str, str]]:
    """The rows and columns that are states, as numbers; and the roles of the others."""
    margins: dict[str, str] = {}
    require_totals(found)
    found = without_headed_margins(found, user, margins)
    warn_of_unplaced_blanks(found)
    table = NumericTable(
        values=numbers(found, decimal, units),
        marks=marked_units(found),
        blanks=np.array([[x == "" for x in row] for row in found.cells]),
        rows=without_units(found.rows),
        columns=without_units(found.columns),
    )

    # A label from the caller for every column leaves none to be a sum.
    if states is None or len(states) != table.values.shape[1]:
        table = without_sums(table, "column", user, margins)
        table = without_sums(table.transposed(), "row", user, margins).transposed()
    return table, margins


def _margin_notes(margins: dict[str, str]) -> Notes:
    notes = {}
    for role, count in Counter(margins.values()).items():
        what = "that are no states" if role == "ignore" else f"of {role}s"
        notes[f"rows and columns {what} left out"] = count
    return notes


def _square(
    table: NumericTable,
    places: list[int],
    labels: list[Cell],
    notes: Notes,
    units: str | None,
    caption: str,
    is_marked: bool,
) -> tuple[Array, str]:
    """Fractions, counts or rates, with a row of zeros for a state that has none; and which."""
    is_open = units is None and not is_marked and units_in(caption) != "counts"
    if is_open and are_percent_with_gaps(table.values, table.blanks):
        units = "percent"
    values, kind = in_units(table.values, units, caption, is_marked=is_marked, notes=notes)

    if kind in ("fraction", "rates"):
        values = with_blanks_settled(values, table.blanks, places, labels, kind, notes)
    elif table.blanks.any():
        notes[BLANKS_AS_ZERO] = int(table.blanks.sum())

    square = np.zeros((len(labels), len(labels)))
    square[places] = values
    return square, kind


def _shown_role(label: Cell, role: str, relabelled: bool) -> str:
    """A role that was found, as it is reported. A default that no name shows brings a warning."""
    if role != "default" or is_default(label) or suggests_default(label):
        return role
    # Numbered grades end in default by convention, and states= is the user's own order.
    if isinstance(label, str) and not relabelled:
        warn(
            f"{label!r} is taken for default, as the last state and one that nothing leaves. "
            f"Confirm it with {keyword('default', label)}; if it is another way out, pass "
            f"{keyword('roles', {label: 'exit'})}",
            DataWarning,
        )
    return BY_POSITION


def _warn_if_nobody_stays(square: Array, roles: list[str]) -> None:
    is_grade = np.equal(roles, "grade")
    if is_grade.sum() > 1 and not square.diagonal()[is_grade].any():
        warn(
            "nobody keeps their grade in this table, so a fit will overstate every rate; if it "
            "lists only the changes, add those who stayed",
            DataWarning,
        )


def _make_absorbing(
    square: Array, roles: list[str], has_row: list[bool], stated: list[str | None], diagonal: float
) -> Notes:
    """Give default and the other exits the rows that they should have, in place."""
    notes: Counter[str] = Counter()
    for j, role in enumerate(roles):
        if role == "withdrawal" and has_row[j]:
            notes["row for withdrawn ratings left out"] = 1
        elif role == "unused":
            notes["grades that nobody held left out"] += 1
        if role not in ("default", "exit"):
            continue

        is_left = np.abs(np.delete(square[j], j)).sum() > NEGLIGIBLE
        is_merged = role == "default" and roles.count(role) > 1
        if is_left and not (stated[j] or is_merged):
            naming = f"naming it with {keyword('default')} makes it absorb"
            notes[f"default that can be left, kept so; {naming}"] += 1
        elif is_left or is_merged or not has_row[j]:
            square[j] = 0
            # Several defaults are added up, so only the first gets a diagonal.
            if not is_merged or j == roles.index(role):
                square[j, j] = diagonal
                what = "default" if role == "default" else "an exit"
                notes[f"absorbing row added for {what}"] += 1

    for role in ("default", "withdrawal"):
        if roles.count(role) > 1:
            notes[f"columns added up as {role}"] = roles.count(role)
    return dict(notes)


def _record_horizon(frame: pd.DataFrame, found: RawTable) -> None:
    """Put in ``.attrs`` what the file says of the years that the table spans, or warn of a hint."""
    if found.horizon is not None:
        frame.attrs["horizon"] = float(found.horizon)
        frame.attrs["roles"] |= {f"text {text!r}": "horizon" for text in found.spans}
    elif found.spans:
        frame.attrs["possible horizons"] = list(found.spans)
    elif found.hint:
        text, years = found.hint
        warn(
            f"the table is taken to span one year, but its file says {text!r}. If it spans "
            f"{years:g} years, pass {keyword('roles', {text: 'horizon'})}; if one, "
            f"{keyword('roles', {text: 'ignore'})}",
            DataWarning,
        )


def _assembled(square: Array, names: list[Cell], roles: list[str], reorder: bool) -> pd.DataFrame:
    """Grades, default, other exits and withdrawals, with the states of one name added up."""

    def having(*wanted: str) -> list[Cell]:
        return list(dict.fromkeys(x for x, role in zip(names, roles) if role in wanted))

    rows = having("grade", "default", "exit")
    if not rows:
        raise InputError("its table has only zeros")
    if reorder:
        rows = [*order_grades(having("grade"), rated=True), *having("default"), *having("exit")]
    columns = rows + having("withdrawal")
    member = np.array([[name == column for column in columns] for name in names], dtype=float)
    return pd.DataFrame(member[:, : len(rows)].T @ square @ member, rows, columns)
