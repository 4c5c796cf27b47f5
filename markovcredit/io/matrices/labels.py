"""Matching a table's rows to its columns, and naming its states as the estimators know them."""

from collections.abc import Hashable

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import require_distinct
from markovcredit.errors import InputError, keyword, unknown
from markovcredit.io.matrices.numeric_table import NumericTable
from markovcredit.io.tabular.cells import Cell
from markovcredit.ratings.labels import (
    DEFAULT,
    WITHDRAWN,
    is_default,
    is_exit,
    label_key,
    rank,
    spellings,
)
from markovcredit.ratings.state_roles import DEFAULT_BESIDE_D, suggests_default


def row_places(table: NumericTable, states: list[Cell] | None) -> tuple[list[int], list[Cell]]:
    """The column that each row stands for, and the columns' headings."""
    height, width = table.values.shape
    columns = _column_labels(table, states)
    spelt = spellings([*columns, *(table.rows or [])])
    # Several names for default, or for withdrawal, are added up later.
    distinct = [label_key(x) if spelt[x] in (DEFAULT, WITHDRAWN) else spelt[x] for x in columns]
    require_distinct("the column", distinct)

    if table.rows is None:
        if height > width:
            raise InputError(f"its table has {height} rows but only {width} columns")
        return list(range(height)), columns

    matches = _matching_columns(table.rows, columns, spelt)
    places = []
    for i, (label, match) in enumerate(zip(table.rows, matches)):
        if match is not None:
            places.append(match)
            continue
        # A label that matches none may be spelt quite otherwise, if its own column is free.
        is_free = i < width and i not in matches
        if not is_free or _cannot_be_row_of(columns[i], label, np.delete(table.values[i], i)):
            error = unknown("row label", label, columns)
            ignore = keyword("roles", {label: "ignore"})
            raise InputError(
                error.problem, cure=f"{error.cure} (to leave the row out, pass {ignore})"
            )
        places.append(i)

    require_distinct("the row", [columns[j] for j in places])
    return places, columns


def _column_labels(table: NumericTable, states: list[Cell] | None) -> list[Cell]:
    """The table's own; or else the caller's, those of its rows, or numbers."""
    height, width = table.values.shape
    if states is not None:
        require_distinct("state", states)
        if len(states) != width:
            raise InputError(
                f"{keyword('states')} has {len(states)} labels, and the table has {width} columns",
                cure="give one for each column",
            )
    if not table.columns and states is None and height != width:
        raise InputError(
            f"its {height} by {width} table has no column labels",
            cure=f"give them with {keyword('states')}",
        )
    return table.columns or states or table.rows or list(range(width))


def _matching_columns(
    rows: list[Cell], columns: list[Cell], spelt: dict[Hashable, Hashable]
) -> list[int | None]:
    """For each row, the column of its label; or of its usual spelling; or of its rank."""
    by_key = {label_key(spelt[x]): j for j, x in enumerate(columns)}
    by_key |= {label_key(x): j for j, x in enumerate(columns)}
    by_rank = {rank(x): j for j, x in enumerate(columns) if rank(x) is not None}

    def match(label: Cell) -> int | None:
        for key in (label_key(label), label_key(spelt[label])):
            if key in by_key:
                return by_key[key]
        return by_rank.get(rank(label))

    return list(map(match, rows))


def _cannot_be_row_of(column: Cell, row: Cell, transitions: Array) -> bool:
    """Whether the column is a way out, and the row a grade's or a memo's."""
    if not (is_default(column) or is_exit(column)):
        return False
    is_way_out = is_default(row) or suggests_default(row) or is_exit(row)
    is_memo = bool(transitions.any()) and not is_way_out
    return rank(row) is not None or is_memo


def state_names(
    labels: list[Cell], roles: list[str], stated: list[str | None], respell: bool
) -> list[Cell]:
    """Labels that say which state is which, since the estimators go by them.

    `stated` has the user's role for each. Without `respell`, the labels are the user's own.
    """
    spelt = spellings(labels)
    names = [spelt[x] if respell else x for x in labels]
    for j, (label, role) in enumerate(zip(labels, roles)):
        if role == "withdrawal":
            names[j] = WITHDRAWN
        elif role == "exit" and (not is_exit(label) or spelt[label] == WITHDRAWN):
            names[j] = f"Exit ({label})"
        elif role == "grade" and spelt[label] in (DEFAULT, WITHDRAWN):
            names[j] = label

    if _default_keeps_label(labels, roles, stated, respell):
        return names
    d_is_grade = any(name == DEFAULT and role == "grade" for name, role in zip(names, roles))
    default = DEFAULT_BESIDE_D if d_is_grade else DEFAULT
    return [default if role == "default" else name for name, role in zip(names, roles)]


def _default_keeps_label(
    labels: list[Cell], roles: list[str], stated: list[str | None], respell: bool
) -> bool:
    """The user's own label stays, and so does an unusual one that its position explains."""
    if roles.count("default") != 1:
        return False
    j = roles.index("default")
    if stated[j]:
        return False
    if is_default(labels[j]):
        return not respell
    return "exit" not in roles and "grade" not in roles[j:]
