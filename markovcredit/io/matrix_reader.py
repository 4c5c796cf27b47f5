"""Reading a transition table."""

import re
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np
import pandas as pd

from markovcredit._lib import files
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_tuple, require_distinct, require_known
from markovcredit.errors import InputError, TooLargeError, listed, located, unknown
from markovcredit.estimate.transition_table import UNITS, units_of
from markovcredit.io import cells
from markovcredit.io.table_layout import Found, find_tables
from markovcredit.ratings.labels import DEFAULT, WITHDRAWN, is_withdrawn, label_key, rank, spellings
from markovcredit.ratings.order import order_grades

_MAX_BYTES, _MAX_CELLS = 2**24, 10**6
_TOTALS = re.compile("(row|grand)?totals?|sum|all|n|count|issuers|obligors")


class _Options(TypedDict, total=False):
    states: Iterable[Hashable] | None
    units: str | None
    sheet: str | int | None
    decimal: str | None
    encoding: str | None


@overload
def read_matrix(  # type: ignore[overload-overlap]
    path: cells.Source, *, table: Literal["all"], **options: Unpack[_Options]
) -> list[pd.DataFrame]: ...
@overload
def read_matrix(
    path: cells.Source, *, table: int | str | None = None, **options: Unpack[_Options]
) -> pd.DataFrame: ...
def read_matrix(
    path: cells.Source,
    *,
    states: Iterable[Hashable] | None = None,
    table: int | str | None = None,
    units: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame | list[pd.DataFrame]:
    """Read a table of rating transitions, as an agency or a spreadsheet lays it out.

    Parameters
    ----------
    path : str, path or DataFrame
        CSV, TSV or other delimited text, or xlsx (with the ``excel`` extra).
    states : sequence, optional
        A label for each column, where the table has none or you want others.
    table : int or str, optional
        Which of several: its number from 0, part of its title, or ``"all"`` for a list.
    units : {"fraction", "percent", "counts", "rates"}, optional
        Left out, they follow from the rows' sums.
    sheet : str or int, optional
    decimal : {".", ","}, optional
    encoding : str, optional

    Returns
    -------
    DataFrame
        Fractions, counts or rates; best grade first. Default is ``"D"``, and has a row even if the
        file has none. Withdrawals stay, as a last column ``"NR"``. ``.attrs["notes"]`` counts
        whatever was added or left out.

    Examples
    --------
    >>> given = pd.DataFrame({"from": ["a", "b"], "A": ["90%", "5%"], "B": ["8%", "85%"],
    ...                       "Default": ["-", "7%"], "WR": ["2%", "3%"]})
    >>> read_matrix(given)
          A     B     D    NR
    A  0.90  0.08  0.00  0.02
    B  0.05  0.85  0.07  0.03
    D  0.00  0.00  1.00  0.00
    """
    for what, value, known in (("units", units, UNITS), ("decimal mark", decimal, (".", ","))):
        if value is not None:
            require_known(what, value, known)
    if not isinstance(table, int | np.integer | str | None):
        raise InputError(f"table= is a number, part of a title or 'all', not {table!r}")
    given = None if states is None else list(as_tuple(states, "states"))
    notes: dict[str, Any] = {}
    data = b"" if isinstance(path, pd.DataFrame) else files.read_bytes(path, _MAX_BYTES)
    with located("the DataFrame" if isinstance(path, pd.DataFrame) else str(path)):
        if isinstance(path, pd.DataFrame):
            grids = {"": cells.frame_rows(path)}
        elif cells.is_workbook(data):
            grids = cells.sheets(data, sheet)
        else:
            grids = {"": cells.best_split(cells.text_of(data, encoding, notes), _count_numbers)[1]}
        if sum(len(grid) * max(map(len, grid), default=0) for grid in grids.values()) > _MAX_CELLS:
            raise TooLargeError(
                f"it has over {_MAX_CELLS:,} cells; is it a file for read_histories?"
            )
        found = [
            piece if len(grids) == 1 else replace(piece, title=f"{name} {piece.title}".strip())
            for name, grid in grids.items()
            for block in find_tables(grid)
            for piece in _cut(block, given)
        ]
        frames = [_frame(x, given, units, decimal, dict(notes)) for x in _chosen(found, table)]
    return frames if table == "all" else frames[0]


def _count_numbers(rows: list[cells.Row]) -> float:
    return sum(
        sum(map(cells.is_numeric, row)) - sum(x != "" for x in row) / 4 for row in rows[:200]
    )


def _cut(block: Found, states: list[Any] | None) -> Iterator[Found]:
    """A block with no row labels, as the tables that are stacked in it."""
    height, width = len(block.cells), len(block.cells[0])
    labels = states or block.columns
    if block.rows is not None or height <= width:
        yield block
        return
    if labels is None:
        raise InputError(
            f"it has {height} rows of {width} numbers and no labels, as if tables were stacked; "
            "label the columns with states=, and choose one with table=. Rating actions are read "
            "by read_histories"
        )
    rated = sum(not is_withdrawn(label) for label in labels)
    absorbs = (
        sum(bool(cells.number(x, ".") or cells.number(x, ",")) for x in block.cells[rated - 1]) <= 1
    )
    size = rated if absorbs else rated - 1
    if size < 1 or height % size:
        raise InputError(f"its {height} rows are not whole tables of {size}; check states=")
    for top in range(0, height, size):
        rows = slice(top, top + size)
        yield replace(block, title="", lines=block.lines[rows], cells=block.cells[rows])


def _chosen(found: list[Found], table: Any) -> list[Found]:
    if not found:
        raise InputError("no table of numbers was found in it")
    if table == "all" or (table is None and len(found) == 1):
        return found
    if isinstance(table, int | np.integer) and -len(found) <= table < len(found):
        return [found[table]]
    titled = [x for x in found if isinstance(table, str) and table.casefold() in x.title.casefold()]
    if len(titled) == 1:
        return titled
    shown = ", ".join(
        f"{i} ({x.title or f'from line {x.lines[0]}'})" for i, x in enumerate(found[:20])
    )
    raise InputError(f"it has {len(found)} tables: {shown}; choose one with table=, or table='all'")


def _numbers(found: Found, decimal: str | None, units: str | None) -> Array:
    """The cells as numbers, under the decimal mark that makes them a table of something."""
    readings = {
        mark: np.array(
            [[0.0 if x == "" else cells.number(x, mark) for x in row] for row in found.cells],
            dtype=float,
        )
        for mark in ([decimal] if decimal else ".,")
    }
    whole = [values for values in readings.values() if np.isfinite(values).all()]
    if not whole:
        i, j = np.argwhere(~np.isfinite(min(readings.values(), key=lambda x: np.isnan(x).sum())))[0]
        raise InputError(f"line {found.lines[i]} has {found.cells[i][j]!r} where a number belongs")
    if len(whole) == 1 or np.array_equal(whole[0], whole[1]):
        return whole[0]
    fitting = [values for values in whole if units_of(values) == "percent"]
    fitting = fitting or [
        values for values in whole if units_of(values) in (UNITS if units is None else [units])
    ]
    if len(fitting) != 1:
        i, j = np.argwhere(whole[0] != whole[1])[0]
        raise InputError(
            f"{found.cells[i][j]!r} on line {found.lines[i]} can be read in two ways; "
            "pass decimal='.' or ','"
        )
    return fitting[0]


def _without_totals(found: Found, notes: dict[str, Any]) -> Found:
    def kept(labels: list[Any] | None, count: int) -> list[int]:
        return [
            i
            for i in range(count)
            if labels is None or not _TOTALS.fullmatch(label_key(labels[i])) or labels[i] == "N"
        ]

    rows, columns = kept(found.rows, len(found.cells)), kept(found.columns, len(found.cells[0]))
    if dropped := len(found.cells) - len(rows) + len(found.cells[0]) - len(columns):
        notes["rows and columns of totals left out"] = dropped
    if not rows or len(columns) < 2:
        raise InputError("its table has only totals")
    return Found(
        found.title,
        [found.lines[i] for i in rows],
        [[found.cells[i][j] for j in columns] for i in rows],
        found.rows and [found.rows[i] for i in rows],
        found.columns and [found.columns[j] for j in columns],
    )


def _labels(found: Found, states: list[Any] | None) -> tuple[list[int], list[Any]]:
    """The column that each row stands for, and the columns' labels."""
    height, width = len(found.cells), len(found.cells[0])
    if states is not None and len(states) != width:
        raise InputError(f"states= has {len(states)} labels, and the table has {width} columns")
    columns = found.columns or states
    if columns is None and height != width:
        raise InputError(
            f"its {height} by {width} table has no column labels; give them with states="
        )
    columns = columns or found.rows or list(range(width))
    spelt = _spelt([*columns, *(found.rows or [])])
    columns = [spelt[label] for label in columns]
    require_distinct("the column", columns)
    places = list(range(height))
    if found.rows is not None:
        by_key = {label_key(label): j for j, label in enumerate(columns)}
        by_rank = {rank(x): j for j, x in enumerate(columns) if rank(x) is not None}
        matches = [by_key.get(label_key(spelt[x]), by_rank.get(rank(x))) for x in found.rows]
        for i, (label, match) in enumerate(zip(found.rows, matches)):
            # A label that matches none may be spelt quite otherwise, if its own column is free.
            if match is None and (i >= width or i in matches):
                raise InputError(f"line {found.lines[i]}: {unknown('row label', label, columns)}")
            places[i] = i if match is None else match
        require_distinct("the row", [columns[j] for j in places])
    elif height > width:
        raise InputError(f"its table has {height} rows but only {width} columns")
    if states is None:
        return places, columns
    require_distinct("state", states)
    return places, [WITHDRAWN if is_withdrawn(label) else label for label in states]


def _spelt(labels: list[Any]) -> dict[Any, Any]:
    spelt = spellings(labels)
    if {"d", "e"} <= set(map(label_key, labels)):
        # On a scale from A to G, D is only a grade.
        spelt |= {x: "Default" for x in labels if spelt[x] == DEFAULT and label_key(x) != "d"}
    return spelt


def _frame(
    found: Found,
    states: list[Any] | None,
    units: str | None,
    decimal: str | None,
    notes: dict[str, Any],
) -> pd.DataFrame:
    found = _without_totals(found, notes)
    values, (places, columns) = _numbers(found, decimal, units), _labels(found, states)
    if blanks := sum(value == "" for row in found.cells for value in row):
        notes["empty cells read as zero"] = blanks
    percent = any(isinstance(value, str) and "%" in value for row in found.cells for value in row)
    summed = units_of(values)
    kind = units or ("percent" if percent and summed != "rates" else summed)
    if kind is None:
        sums = values.sum(axis=1)
        turned = (
            "; its columns do, so it may need transposing"
            if units_of(values.T) in UNITS[:2]
            else ""
        )
        raise InputError(
            f"its rows sum to between {sums.min():g} and {sums.max():g}, which fits no "
            f"units{turned}. Check the table, or pass units="
        )
    if kind == "percent" or (percent and kind == "rates"):
        values = np.array([[float(f"{x / 100:.15g}") for x in row] for row in values])
    frame = pd.DataFrame(values, [columns[j] for j in places], columns)
    rated = [label for label in columns if label != WITHDRAWN]
    if WITHDRAWN in frame.index:
        notes["row for withdrawn ratings left out"] = 1
    rowless = [label for label in rated if label not in frame.index]
    if rowless not in ([], rated[-1:], [DEFAULT]):
        raise InputError(f"the columns {listed(rowless)} have no rows; only default may lack one")
    if states is None:
        rated = order_grades(rated, rated=True)
    frame = frame.reindex(
        index=rated, columns=rated + [WITHDRAWN] * (len(rated) < len(columns)), fill_value=0.0
    )
    for label in rowless:
        frame.loc[label, label] = float(kind in UNITS[:2])
        notes["absorbing row added for default"] = 1
    frame.attrs = {
        "units": "fraction" if kind == "percent" else kind,
        "title": found.title,
        "notes": notes,
    }
    return frame
