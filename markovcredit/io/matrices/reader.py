"""Reading a transition table."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.validation import as_tuple, require_known
from markovcredit.data.grades import Default
from markovcredit.data.transition_table import UNITS
from markovcredit.errors import DataWarning, InputError, TooLargeError, keyword
from markovcredit.io.matrices.blocks import side_by_side
from markovcredit.io.matrices.frame import table_frame
from markovcredit.io.matrices.headings import StatedRoles, without_deviation
from markovcredit.io.matrices.horizon import with_horizons
from markovcredit.io.matrices.keys import filled_lines
from markovcredit.io.matrices.layout import find_tables, rectangular
from markovcredit.io.matrices.long import long_by_structure, long_tables
from markovcredit.io.matrices.raw_table import NO_TABLE, RawTable
from markovcredit.io.matrices.wide import wide_tables
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell, Row
from markovcredit.io.tabular.numbers import is_numeric, number, require_mark
from markovcredit.io.tabular.sheets import Source, content, open_sheets, reading
from markovcredit.ratings.labels import is_withdrawn

# Tables are searched for cell by cell, and a larger file is more likely one of rating actions.
_MAX_BYTES = 2**24
_MAX_CELLS = 10**6
# A header with key columns stands within so many lines, and has a key, a label and a number.
_HEAD_LINES = 50
_KEYED_COLUMNS = 3
# An error lists so many of a file's tables.
_LISTED_TABLES = 20
# In the score of a separator, each cell costs this share of what a number earns.
_CELL_COST = 1 / 4


class _Options(TypedDict, total=False):
    states: Iterable[Hashable] | None
    units: str | None
    sheet: str | int | None
    decimal: str | None
    encoding: str | None
    default: Default
    roles: Mapping[Any, str] | None


@overload
def read_matrix(  # type: ignore[overload-overlap]
    path: Source, *, table: Literal["all"], **options: Unpack[_Options]
) -> list[pd.DataFrame]: ...
@overload
def read_matrix(
    path: Source, *, table: int | str | None = None, **options: Unpack[_Options]
) -> pd.DataFrame: ...
def read_matrix(
    path: Source,
    *,
    states: Iterable[Hashable] | None = None,
    table: int | str | None = None,
    units: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    default: Default = None,
    roles: Mapping[Any, str] | None = None,
) -> pd.DataFrame | list[pd.DataFrame]:
    """Read a table of rating transitions, as an agency or a spreadsheet lays it out.

    Parameters
    ----------
    path : str, path or DataFrame
        CSV, TSV or other delimited text, or xlsx (with the ``excel`` extra).
    states : sequence, optional
        A label for each column, where the table has none or you want others.
    table : int or str, optional
        Which of several: its number from 0, its year, part of its title, or ``"all"`` for a list.
    units : {"fraction", "percent", "counts", "rates"}, optional
        Left out, they follow from the rows' sums.
    sheet : str or int, optional
        A workbook's sheet, by title or by position from 0.
    decimal : {".", ","}, optional
        The decimal mark. Left out, it is inferred from the numbers.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1252"``. Left out, UTF-8, or else Windows-1252.
    default : label, list of labels or False, optional
        What means default, if that is not D, SD, RD or "default"; False if nothing does.
    roles : dict, optional
        From a heading to its role, to overrule the one found: "grade", "default", "withdrawal",
        "exit" or "ignore"; for the columns of a long or stacked table, "from", "to", "count",
        "probability", "segment", "horizon" or "statistic". ``{"rows": "to"}`` says that the table
        is transposed, and ``{"rows": "from"}`` that it is not.

    Returns
    -------
    DataFrame
        Fractions, counts or rates; best grade first. Default is ``"D"``, and has a row even if the
        file has none. Other exits, such as prepayment, follow it. Withdrawals stay, as a last
        column ``"NR"``. ``.attrs["roles"]`` has what each row and column was taken for, and
        ``.attrs["notes"]`` counts whatever was added or left out. ``.attrs["horizon"]`` has the
        years that a title, a note or a heading says the table spans; the estimators use it.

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
    if units is not None:
        require_known("units", units, UNITS)
    require_mark(decimal)
    if not isinstance(table, int | np.integer | str | None):
        raise InputError(f"{keyword('table')} is a number, part of a title or 'all', not {table!r}")
    given = None if states is None else list(as_tuple(states, "states"))
    user = StatedRoles(roles, default)

    data = content(path, _MAX_BYTES)
    with reading(path):
        sheets = open_sheets(data, _count_numbers, sheet=sheet, encoding=encoding)
        grids = [list(page.rows()) for page in sheets]
        if sum(len(grid) * max(map(len, grid), default=0) for grid in grids) > _MAX_CELLS:
            raise TooLargeError(
                f"it has over {_MAX_CELLS:,} cells", cure="is it a file for read_histories?"
            )
        if isinstance(path, pd.DataFrame):
            _name_axes(grids[0], path)

        found = []
        for page, grid in zip(sheets, grids):
            for piece in with_horizons(_tables(grid, given, user), grid, page.title, user):
                title = f"{page.title} {piece.title}".strip() if len(sheets) > 1 else piece.title
                found.append(
                    replace(piece, title=title, notes=page.notes, is_spaced=page.is_spaced)
                )
        if not found:
            cells.require_stored(x for grid in grids for row in grid for x in row)
            raise InputError(NO_TABLE)
        frames = [table_frame(x, given, units, decimal, user) for x in _chosen(found, table)]
    return frames if table == "all" else frames[0]


def _tables(grid: list[Row], states: list[Cell] | None, user: StatedRoles) -> list[RawTable]:
    """Every table of a sheet."""
    blocks = _keyed_tables(grid, user) or find_tables(grid)
    stacked = (piece for block in blocks for piece in _cut(block, states))
    return [piece for block in stacked for piece in side_by_side(block, user)]


def _keyed_tables(given: list[Row], user: StatedRoles) -> list[RawTable]:
    """The tables under a header that has key columns; none, if there is no such header."""
    grid = rectangular(given)
    for top, row in enumerate(grid[:_HEAD_LINES]):
        filled = [x for x in row if x != ""]
        if len(filled) < _KEYED_COLUMNS or all(map(is_numeric, filled)):
            continue

        header = list(map(cells.label, row))
        below = enumerate(grid[top + 1 :], top + 2)
        body = filled_lines((i, line) for i, line in below if line != row)
        if body:
            found = long_tables(header, body, user) or wide_tables(header, body, user)
            if found:
                return found
        if any(map(is_numeric, header)):
            break
    return long_by_structure(grid, user)


def _name_axes(grid: list[Row], frame: pd.DataFrame) -> None:
    """A crosstab's axes may be named by their dates, or say that it is transposed."""
    if frame.index.nlevels > 1 or not frame.index.name:
        return
    corner = f"{frame.index.name} \\ {frame.columns.name}" if frame.columns.name else ""
    # year_2 is a column, and no horizon.
    grid[0] = [re.sub(r"_(?!\d\b)", " ", corner), *grid[0][1:]]


def _count_numbers(rows: list[Row]) -> float:
    filled = [without_deviation(x) for row in rows for x in row if x != ""]
    # "A;B;0" and "9" are as many numbers as "A", "B" and "0,9".
    unsplit = sum(bool(re.search(r"(?:[;|]|[^\W\d],)\d", str(x))) for x in filled)
    return sum(map(is_numeric, filled)) - _CELL_COST * len(filled) - unsplit


def _cut(block: RawTable, states: list[Cell] | None) -> Iterator[RawTable]:
    """A block with no row labels, as the tables that are stacked in it."""
    height = len(block.cells)
    width = len(block.cells[0])
    if block.rows is not None or height <= width:
        yield block
        return

    labels = states or block.columns
    if labels is None:
        raise InputError(
            f"it has {height} rows of {width} numbers and no labels, as if tables were stacked",
            cure=f"label the columns with {keyword('states')}, and choose one with "
            f"{keyword('table')}. Rating actions are read by read_histories",
        )

    # Each table has a row for default only if the row in that place has one entry at most.
    rated = sum(not is_withdrawn(label) for label in labels)
    entries = sum(bool(number(x, ".") or number(x, ",")) for x in block.cells[rated - 1])
    size = rated if entries <= 1 else rated - 1
    if size < 1 or height % size:
        raise InputError(
            f"its {height} rows are not whole tables of {size}", cure=f"check {keyword('states')}"
        )
    for top in range(0, height, size):
        rows = slice(top, top + size)
        yield replace(block, title="", lines=block.lines[rows], cells=block.cells[rows])


def _chosen(found: list[RawTable], table: int | str | None) -> list[RawTable]:
    """The tables that ``table=`` asks for."""
    if table == "all" or (table is None and len(found) == 1):
        return found

    titled = [] if table is None else _titled(found, str(table).casefold())
    if isinstance(table, int | np.integer) and -len(found) <= table < len(found):
        if any(x.title == str(table) and x is not found[table] for x in titled):
            warn(
                f"table {table}, counting from 0, is titled {found[table].title!r}; the one titled "
                f"'{table}' is table {found.index(titled[0])}",
                DataWarning,
            )
        return [found[table]]
    # A number that is no position must be a whole word of the title, as a year is.
    if len(titled) == 1 and (isinstance(table, str) or str(table) in titled[0].title.split()):
        return titled

    titles = [x.title or f"from line {x.lines[0]}" for x in found[:_LISTED_TABLES]]
    shown = ", ".join(f"{i} ({title})" for i, title in enumerate(titles))
    missed = "" if table is None else f", and {table!r} picks {len(titled) or 'none'} of them"
    raise InputError(
        f"it has {len(found)} tables: {shown}{missed}",
        cure=f"choose one with {keyword('table')}, or give read_matrix table='all'",
    )


def _titled(found: list[RawTable], text: str) -> list[RawTable]:
    """The tables with this title; failing that, with its words; failing that, with it as a part."""
    titles = [(x, x.title.casefold()) for x in found]
    return (
        [x for x, title in titles if title == text]
        or [x for x, title in titles if set(text.split()) <= set(title.split())]
        or [x for x, title in titles if text in title]
    )
