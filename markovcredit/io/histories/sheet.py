"""The sheet that holds rating histories: its header, and a sample by which columns get roles."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from markovcredit.errors import InputError
from markovcredit.io.histories.headings import candidates, dated_columns, mentions, words
from markovcredit.io.tabular.cells import Cell, Row
from markovcredit.io.tabular.columns import Column, ColumnTable
from markovcredit.io.tabular.dates import is_date
from markovcredit.io.tabular.header import (
    Header,
    choose_sheet,
    read_long_table,
    read_table,
    table_score,
)
from markovcredit.io.tabular.numbers import is_numeric
from markovcredit.io.tabular.sheets import Content, FrameSheet, Sheet, WorkbookSheet, open_sheets
from markovcredit.io.tabular.text import not_utf_8_note
from markovcredit.ratings.labels import rank

# An issuer, a time and a rating.
_MAIN_ROLES = 3
# Roles are found in so many rows, so that only the columns that matter are read to the end.
_SAMPLE_ROWS = 5000

FEW_VALUES = 200
"""A column of flags, ratings or kinds has no more distinct cells than this."""

# With no more than this in the sample, a column is read as categories.
_CATEGORIES = FEW_VALUES // 4


class NotHistories(InputError):
    """No issuer, time and rating were found, so the file may be of another kind."""


class HistorySheet:
    """A sheet of which only the first rows are read at once, as there may be millions.

    `named` has the headings that the caller expects, which help to find their row.
    """

    def __init__(
        self, data: Content, named: Collection[Cell], sheet: str | int | None, encoding: str | None
    ) -> None:
        likeness = partial(_likeness, named=named)
        sheets = history_sheets(data, named, sheet, encoding)
        self._sheet, found = choose_sheet(sheets, likeness, _MAIN_ROLES)
        self._header = _checked(found, self._sheet, named)

        sample = read_table(self._sheet, self._header, _SAMPLE_ROWS)
        width = len(self._header.headings)
        width = max([width, *(j + 1 for j, x in sample.columns.items() if x.filled)])
        self.header = [
            f"column {j}" if x.heading == "" else x.heading
            for j, x in sample.columns.items()
            if j < width
        ]
        self._header = self._header._replace(headings=self.header)
        columns = {j: replace(sample.columns[j], heading=x) for j, x in enumerate(self.header)}
        self.sample = ColumnTable(columns, sample.lines)

        self.notes = self._sheet.notes
        self.epoch = self._sheet.epoch
        self.first_line = self._sheet.first_line + self._header.start
        self.is_workbook = isinstance(self._sheet, WorkbookSheet)
        self.has_guessed_encoding = not_utf_8_note() in self.notes

    @property
    def is_long(self) -> bool:
        """Whether there may be rows beyond the sample."""
        return len(self.sample.lines) == _SAMPLE_ROWS

    def is_varied(self, j: int) -> bool:
        """Whether a column of a long file has too many values for a flag, a rating or a kind."""
        return self.is_long and len(self.sample.columns[j].values) > FEW_VALUES

    def table(self, used: Collection[int]) -> ColumnTable:
        """All the rows of some columns."""
        if not self.is_long:
            return ColumnTable({j: self.sample.columns[j] for j in used}, self.sample.lines)
        few = {j for j in used if len(self.sample.columns[j].values) <= _CATEGORIES}
        return read_long_table(self._sheet, self._header, used, few)

    def column(self, j: int, table: ColumnTable) -> Column:
        """One more column, on the lines of a table."""
        return self.table([j]).columns[j].take(table.lines - self.first_line)


def history_sheets(
    data: Content, named: Collection[Cell], sheet: str | int | None, encoding: str | None
) -> list[Sheet]:
    """The sheets of a file, with a text split as suits rating actions."""
    score = partial(table_score, partial(_likeness, named=named))
    return open_sheets(data, score, sheet=sheet, encoding=encoding, unnamed_index=False)


def counts_transitions(header: Row) -> bool:
    """Whether headings are those of a long transition table: from, to and how many."""
    return all(
        any(mentions(x, role) and not mentions(x, "other id") for x in header)
        for role in ("previous rating", "next rating", "count")
    )


def heads_histories(row: Row) -> bool:
    """Whether a row has the headings of rating actions."""
    return _likeness(row, ()) == _MAIN_ROLES


def _likeness(row: Row, named: Collection[Cell]) -> int:
    """How many of an issuer, a time and a rating a row seems to head."""
    filled = [x for x in row if x != ""]
    if len(filled) < _MAIN_ROLES:
        return 0
    found = {role for role in ("id", "time", "rating") if candidates(filled, role, [])}
    if candidates(filled, "other id", []) and not counts_transitions(filled):
        found.add("id")
    keys = {"".join(words(x)) for x in filled}
    given = sum("".join(words(name)) in keys for name in named if isinstance(name, str))

    if "id" in found or given:
        dated = {j for run in dated_columns(filled).values() for j in run}
        rest = [x for j, x in enumerate(filled) if j not in dated]
        if dated and not any(is_numeric(x) or rank(x) is not None for x in rest):
            return _MAIN_ROLES
    if any(map(is_numeric, filled)):
        return 0
    if any(mentions(x, "months", "quarters") for x in filled if len(str(x)) > 2):
        found.add("time")
    return min(len(found) + given, _MAIN_ROLES)


def _checked(found: Header, sheet: Sheet, named: Collection[Cell]) -> Header:
    """The header that was found, if it is a plain one; or else the first wide row, or none."""
    rows = sheet.head
    if isinstance(sheet, FrameSheet):
        own = Header(list(rows[0]), top=0, start=1, likeness=_likeness(rows[0], named))
        return found if found.likeness == _MAIN_ROLES and own.likeness < 2 else own

    wide = [i for i, row in enumerate(rows) if sum(x != "" for x in row) >= _MAIN_ROLES]
    if not wide:
        raise NotHistories("it has no table with an issuer, a time and a rating")
    if found.likeness > 1:
        return found

    # Names such as "Bank 1" are words for an id too, so one word does not make a header.
    first = Header(list(rows[wide[0]]), top=wide[0], start=wide[0] + 1, likeness=0)
    if not _has_digits(first.headings):
        return first
    likeliest = found if found.likeness else first
    headings = likeliest.headings
    is_tape = sum(map(len, dated_columns(headings).values())) >= len(headings) - 1
    is_undated_header = found.likeness > 0 and not any(map(is_date, headings))
    if is_tape or is_undated_header or not _has_digits(headings):
        return likeliest

    # No header: three columns are id, time and rating, and any others go by their positions.
    width = len(first.headings)
    headings = ["id", "time", "rating"] if width == _MAIN_ROLES else [""] * width
    return first._replace(headings=headings, start=first.top)


def _has_digits(row: Row) -> bool:
    return any(re.search(r"\d", str(x)) for x in row)
