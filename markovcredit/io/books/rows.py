"""The rows of a book's file that are obligors, among its titles, blank lines and footnotes."""

import datetime
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.notes import Notes, positive_counts
from markovcredit.errors import InputError, keyword
from markovcredit.io.books.headings import ROLES, Given, RoleColumns, likeness
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell, Row
from markovcredit.io.tabular.columns import Column, ColumnTable, objects
from markovcredit.io.tabular.header import choose_sheet, read_table, table_score
from markovcredit.io.tabular.numbers import is_numeric
from markovcredit.io.tabular.sheets import Content, open_sheets

_REMARK = re.compile(
    r"[#*†]|\(?\d\) |[-=_` ]+$|(sources?|notes?) ?\d* ?:|page \d|end of (report|file)|"
    r"(generated|exported|printed)(:| on | by | at | from | \d)",
    re.IGNORECASE,
)
_GROUP_TOTAL = re.compile(r"^(?:sub-? ?)?total:? | (?:sub-? ?)?total$", re.IGNORECASE)
# An obligor has a name, an exposure and a rating or a PD.
_OBLIGOR_CELLS = 3
# Below the table, a text with more words than this is no obligor's name.
_LONGEST_NAME = 6


@dataclass(frozen=True)
class Obligors:
    """The rows of a book, and the roles of its columns."""

    table: ColumnTable
    roles: RoleColumns

    def __len__(self) -> int:
        return len(self.table.lines)

    def __getitem__(self, role: str) -> Column:
        """The column that has a role; an empty one, if none has."""
        if role in self.roles:
            return self.table.columns[self.roles[role]]
        return Column("", np.zeros(len(self), dtype=int), objects([""]))

    @property
    def spare(self) -> dict[int, Column]:
        """The columns that have no role."""
        return {j: x for j, x in self.table.columns.items() if j not in self.roles.values()}

    def without(self, rows: set[int]) -> Obligors:
        """Less the rows at these positions."""
        kept = ~np.isin(np.arange(len(self)), list(rows))
        return replace(self, table=self.table.keep(kept))

    def place(self, row: int) -> str:
        """A row, for a message."""
        name = cells.text(self["name"][row])
        line = f"row {self.table.lines[row]}"
        return f"{line} ({name!r})" if name else line

    def error(self, column: Column, row: int, complaint: str, cure: str = "") -> InputError:
        """An error that names a cell."""
        cell = f"{self.place(row)} has {column[row]!r} under {column.heading!r}"
        return InputError(f"{cell}, {complaint}", cure=cure)


class BookFile(NamedTuple):
    """A book's columns, whose headings are text, and what else its file says."""

    table: ColumnTable
    title: str
    """All that stands above the headings."""
    epoch: datetime.date
    notes: Notes


def read_book_file(
    data: Content, given: Given, sheet: str | int | None, encoding: str | None
) -> BookFile:
    """From the one sheet that has a book."""
    score = partial(likeness, given)
    sheets = open_sheets(data, partial(table_score, score), sheet=sheet, encoding=encoding)
    page, header = choose_sheet(sheets, score, enough=len(ROLES))
    if not header.likeness:
        raise InputError(
            "it has no row of headings such as name, rating, exposure and lgd",
            cure=f"add one, or name the columns with {keyword('exposure')} and the like",
        )

    table = read_table(page, header._replace(headings=list(map(str, header.headings))))
    page.require_whole_numbers(header.top)
    for column in table.columns.values():
        cells.require_stored([column.heading, *column.values])
    titles = sum(any(x != "" for x in row) for row in page.head[: header.top])
    notes = page.notes | positive_counts({"lines above the headings, left out": titles})

    table = table.keep(~_other_rows(table, page.head[header.top : header.start], notes))
    if not len(table.lines):
        raise InputError("it has headings, but no rows under them")
    _require_headings(table)
    columns = [x for x in table.columns.values() if x.heading or x.filled]
    title = " ".join(str(x) for row in page.head[: header.top] for x in row)
    return BookFile(ColumnTable(dict(enumerate(columns)), table.lines), title, page.epoch, notes)


def _other_rows(table: ColumnTable, header_rows: list[Row], notes: Notes) -> Array:
    """Which rows are empty or ruled, repeat the headings, head a group, or are remarks."""
    columns = list(table.columns.values())
    filled = sum(~x.blank for x in columns)
    dashes = sum(x.where(lambda cell: cell == "-") for x in columns)
    is_other = np.asarray(filled == dashes)
    for row in header_rows:
        is_other |= _rows_equal_to(row, columns)

    totalled = {_GROUP_TOTAL.sub("", x) for x in columns[0].values if _is_group_total(x)}
    heads_group = ~is_other & (filled == 1) & columns[0].where(totalled.__contains__)

    # A lone cell may be an obligor that lacks its figures, unless it stands apart below the table.
    last = max(np.flatnonzero(filled >= _OBLIGOR_CELLS).tolist(), default=-1)
    gap = next((i for i in np.flatnonzero(filled == 0).tolist() if i > last), len(is_other))
    doubted = (filled < _OBLIGOR_CELLS) | (np.arange(len(is_other)) == last)
    is_remark = np.zeros(len(is_other), dtype=bool)
    for i in np.flatnonzero(doubted & ~is_other & ~heads_group).tolist():
        is_remark[i] = _is_remark(table.row(i), is_below=i > last, is_apart=i > gap)

    notes |= positive_counts(
        {"headings of groups, left out": heads_group, "remarks, left out": is_remark}
    )
    return np.asarray(is_other | heads_group | is_remark)


def _rows_equal_to(row: Row, columns: list[Column]) -> Array:
    same = [(column.values == objects([x]))[column.codes] for x, column in zip(row, columns)]
    return np.asarray(np.all(same, axis=0))


def _is_group_total(value: Cell) -> bool:
    return isinstance(value, str) and _GROUP_TOTAL.search(value) is not None


def _is_remark(row: Row, is_below: bool, is_apart: bool) -> bool:
    first, *rest = (x for x in row if x != "")
    if not isinstance(first, str) or any(map(is_numeric, rest)):
        return False
    is_sentence = len(first.split()) > _LONGEST_NAME
    return bool(_REMARK.match(first)) or (is_apart and not rest) or (is_below and is_sentence)


def _require_headings(table: ColumnTable) -> None:
    """Raise for a cell beyond the last heading: a separator has probably split another."""
    last = max(j for j, x in table.columns.items() if x.heading)
    for column in (x for j, x in table.columns.items() if j > last and x.filled):
        row = int(column.blank.argmin())
        raise InputError(
            f"row {table.lines[row]} has {column[row]!r} beyond the last heading",
            cure="put quotes round a name or a number with the separator in it, or give the column "
            "a heading",
        )
