"""Finding a table's headings among titles and notes, and reading the columns under them."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from itertools import chain, repeat, zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from markovcredit.data.years import time_unit
from markovcredit.errors import InputError, keyword, listed
from markovcredit.io.tabular.cells import Cell, Row
from markovcredit.io.tabular.columns import Column, ColumnTable
from markovcredit.io.tabular.headings import read_heading
from markovcredit.io.tabular.numbers import is_numeric
from markovcredit.io.tabular.sheets import Sheet

type Likeness = Callable[[Row], int]
"""How many of a reader's roles a row seems to head."""

PLAIN_LIKENESS = 3
"""A row that heads so many roles is no chance."""

# A header stands within so many lines that are not empty. Each is costly to judge.
_JUDGED_LINES = 60


class Header(NamedTuple):
    """The headings in the rows from `top` up to `start`, where the table's own rows begin."""

    headings: list[Cell]
    top: int
    start: int
    likeness: int


def table_score(likeness: Likeness, rows: list[Row]) -> float:
    """A score for separators: the best row of headings, and the share of rows of one width."""
    widths = Counter(len(row) for row in rows if len(row) >= PLAIN_LIKENESS)
    if not widths:
        return 0.0
    best = _likeliest_row(rows, likeness, PLAIN_LIKENESS).likeness
    return min(best, PLAIN_LIKENESS) + max(widths.values()) / len(rows)


def find_header(rows: Sequence[Row], likeness: Likeness, enough: int) -> Header:
    """The first row of the highest likeness, or with `enough`; joined to the lines that help it."""
    header = _likeliest_row(rows, likeness, enough)
    below = rows[header.start] if header.start < len(rows) else []
    above = rows[header.top - 1] if header.top else []

    if _has_repeats(header.headings):
        grouped = _under_groups(above, header.headings)
        if not _has_repeats(grouped) and likeness(grouped) >= header.likeness:
            return Header(grouped, header.top - 1, header.start, likeness(grouped))

    if _are_units(below):
        units = [f"({x})" if x not in ("", "-") else "" for x in below]
        return header._replace(headings=_joined(header.headings, units), start=header.start + 1)

    if len(rows) > header.start + 1 and not any(map(is_numeric, below)):
        joined = _joined(header.headings, below)
        if likeness(joined) > header.likeness:
            return Header(joined, header.top, header.start + 1, likeness(joined))
    return header


def _likeliest_row(rows: Sequence[Row], likeness: Likeness, enough: int) -> Header:
    best = Header([], top=0, start=0, likeness=0)
    filled = [i for i, row in enumerate(rows) if sum(x != "" for x in row) > 1]
    for i in filled[:_JUDGED_LINES]:
        found = likeness(rows[i])
        if found > best.likeness:
            best = Header(list(rows[i]), top=i, start=i + 1, likeness=found)
        if found >= enough:
            break
    return best


def _joined(upper: Row, lower: Row) -> list[Cell]:
    pairs = zip_longest(upper, lower, fillvalue="")
    return [f"{a} {b}".strip() if b != "" else a for a, b in pairs]


def _has_repeats(headings: Row) -> bool:
    filled = [x for x in headings if x != ""]
    return len(set(filled)) < len(filled)


def _under_groups(groups: Row, headings: Row) -> list[Cell]:
    """Each repeated heading after its group's, which is written once, as in a merged cell."""
    found = []
    group: Cell = ""
    for above, heading in zip(chain(groups, repeat("")), headings):
        group = above if above != "" else group
        is_repeated = heading != "" and headings.count(heading) > 1
        found.append(f"{group} {heading}".strip() if is_repeated else heading)
    return found


def _are_units(row: Row) -> bool:
    def is_unit(text: str) -> bool:
        heading = read_heading(text)
        if heading.words:
            return len(heading.words) == 1 and len(text) > 2 and bool(time_unit(heading.words[0]))
        return bool(heading.share or heading.money)

    filled = [str(x) for x in row if x not in ("", "-")]
    return bool(filled) and all(map(is_unit, filled))


def choose_sheet(sheets: list[Sheet], likeness: Likeness, enough: int) -> tuple[Sheet, Header]:
    """The one sheet that has a table, and its header."""
    if not sheets:
        raise InputError("the workbook is empty")
    headers = [find_header(sheet.head, likeness, enough) for sheet in sheets]
    needed = min(max(header.likeness for header in headers), PLAIN_LIKENESS)
    found = [pair for pair in zip(sheets, headers) if pair[1].likeness >= needed]
    if len(found) > 1:
        titles = listed(sheet.title for sheet, _ in found)
        raise InputError(f"it has the sheets {titles}", cure=f"choose one with {keyword('sheet')}")
    return found[0]


def read_table(sheet: Sheet, header: Header, limit: int | None = None) -> ColumnTable:
    """The columns under a header, and any beyond it, which have none; in at most `limit` rows."""
    frame = sheet.frame(header.start, None if limit is None else header.start + limit)
    positions = range(max(len(header.headings), frame.shape[1]))
    return _table(sheet, header, frame, positions)


def read_long_table(
    sheet: Sheet, header: Header, used: Collection[int], few: Collection[int]
) -> ColumnTable:
    """All the rows of the columns `used`. Those among `few` have few distinct cells."""
    return _table(sheet, header, sheet.long_frame(header.start, used, few), used)


def _table(sheet: Sheet, header: Header, frame: pd.DataFrame, used: Collection[int]) -> ColumnTable:
    columns = {}
    for j in used:
        heading = header.headings[j] if j < len(header.headings) else ""
        raw = frame[j] if j in frame else pd.Series("", frame.index, dtype=object)
        columns[j] = Column.of(heading, raw)
    return ColumnTable(columns, sheet.first_line + header.start + np.arange(len(frame)))
