"""The one way from a path or a DataFrame to rows and columns of cells.

A text file and a DataFrame are one sheet each, and a workbook has several.
"""

import csv
import datetime
import io
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from itertools import islice, zip_longest
from statistics import median_low

import numpy as np
import pandas as pd

from markovcredit._lib import files
from markovcredit.data.notes import Notes
from markovcredit.errors import InputError, MarkovCreditError, located
from markovcredit.io.tabular import text, workbook
from markovcredit.io.tabular.cells import Cell, Row, cell
from markovcredit.io.tabular.columns import objects
from markovcredit.io.tabular.dates import EPOCH_1900
from markovcredit.io.tabular.text import HEAD_LINES

type Source = files.PathLike | pd.DataFrame
type Content = bytes | pd.DataFrame

MAX_BYTES = 2**32

_SPLIT_NUMBER = re.compile(r"(^|,)\D{0,4}\d{1,3},\d{3}(\.\d+)?(,|$)")


def content(source: Source, limit: int = MAX_BYTES) -> Content:
    """A DataFrame as it is, or the bytes of a file of at most `limit`."""
    return source if isinstance(source, pd.DataFrame) else files.read_bytes(source, limit)


def reading(source: Source) -> AbstractContextManager[None]:
    """A block whose errors name the file."""
    return located("the DataFrame" if isinstance(source, pd.DataFrame) else str(source))


def without_file_name(error: MarkovCreditError) -> MarkovCreditError:
    """An error from a block of `reading`, as it was before it named the file."""
    inner = error.__context__
    return inner if isinstance(inner, MarkovCreditError) else error


def open_sheets(
    data: Content,
    score: text.Score,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    unnamed_index: bool = True,
) -> list[Sheet]:
    """The sheets that could hold a table.

    `score` chooses a text's separator. A DataFrame's index is its first columns if it has a name;
    with `unnamed_index`, also if it has none and does more than count the rows.
    """
    if isinstance(data, pd.DataFrame):
        return [FrameSheet(data, unnamed_index)]
    if workbook.is_workbook(data):
        return [WorkbookSheet(found) for found in workbook.worksheets(data, sheet)]
    return [TextSheet(data, encoding, score)]


class Sheet(ABC):
    """Rows of cells, numbered from 0. The row k is on the line ``first_line + k``."""

    title = ""
    first_line = 1
    epoch: datetime.date = EPOCH_1900
    is_spaced = False
    """Whether spaces separate its cells, so that an empty cell leaves no trace."""
    notes: Notes

    @abstractmethod
    def _raw_rows(self) -> Iterable[Row]:
        """Every row, with cells that may not be tidy."""

    def rows(self) -> Iterator[Row]:
        """Every row. They may differ in length."""
        return (list(map(cell, row)) for row in self._raw_rows())

    @cached_property
    def head(self) -> list[Row]:
        """The rows among which a header is sought."""
        return list(islice(self.rows(), HEAD_LINES))

    def frame(self, start: int, stop: int | None = None) -> pd.DataFrame:
        """The raw cells of some rows, in columns numbered from 0."""
        rows = list(islice(self._raw_rows(), start, stop))
        columns = zip_longest(*rows, fillvalue="")
        by_position = dict(enumerate(map(objects, columns)))
        return pd.DataFrame(by_position, pd.RangeIndex(len(rows)), dtype=object)

    def long_frame(self, start: int, used: Collection[int], few: Collection[int]) -> pd.DataFrame:
        """The columns `used` of `frame`, to its end. Those among `few` have few distinct cells."""
        return self.frame(start)

    def require_whole_numbers(self, top: int) -> None:  # noqa: B027
        """Raise if a separator has split a number in two, below the header in the row `top`."""


class WorkbookSheet(Sheet):
    """A sheet of a workbook."""

    def __init__(self, sheet: workbook.Worksheet) -> None:
        self.title = sheet.title
        self.epoch = sheet.epoch
        self.notes = sheet.notes
        self._rows = sheet.rows

    def _raw_rows(self) -> Iterable[Row]:
        return self._rows


class FrameSheet(Sheet):
    """A DataFrame, whose labels of columns are the row 0."""

    first_line = 0

    def __init__(self, frame: pd.DataFrame, unnamed_index: bool) -> None:
        self.notes = {}
        headings = _headings(frame.columns)
        only_counts = frame.index.equals(pd.RangeIndex(len(frame)))
        has_labels = any(frame.index.names) or (unnamed_index and not only_counts)
        self._headings = [*frame.index.names, *headings] if has_labels else headings

        # Labels may repeat, or clash with the index's name, so positions take their place.
        levels = [f"level {k}" for k in range(frame.index.nlevels)]
        bare = frame.set_axis(range(len(headings)), axis=1).rename_axis(index=levels)
        flat = bare.reset_index(drop=not has_labels)
        self._frame = flat.set_axis(range(flat.shape[1]), axis=1)

    def _raw_rows(self) -> Iterator[Row]:
        yield self._headings
        for start in range(0, len(self._frame), HEAD_LINES):
            yield from self._frame.iloc[start : start + HEAD_LINES].to_numpy(dtype=object).tolist()

    def frame(self, start: int, stop: int | None = None) -> pd.DataFrame:
        """The raw cells of some rows, in columns numbered from 0."""
        if start == 0:
            return super().frame(start, stop)
        return self._frame.iloc[start - 1 : stop and stop - 1]


def _headings(labels: pd.Index) -> list[Cell]:
    """Labels of several levels are joined, less a level that all the columns share."""

    def named(label: Cell) -> Cell:
        return "" if str(label).startswith("Unnamed: ") else label

    if labels.nlevels == 1:
        return list(map(named, labels))
    levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
    levels = [x for x in levels if x.nunique() > 1] or levels[-1:]
    if len(levels) == 1:
        return list(map(named, levels[0]))
    return [" ".join(str(named(x)) for x in parts).strip() for parts in zip(*levels)]


class TextSheet(Sheet):
    """Delimited text."""

    def __init__(self, data: bytes, encoding: str | None, score: text.Score) -> None:
        self.notes = {}
        self._text = text.decoded(data, encoding, self.notes)
        self._separator = text.best_separator(self._text, score)
        self.is_spaced = self._separator == " "
        self._stray_quotes: list[int] = []

    def _raw_rows(self) -> Iterator[list[str]]:
        return text.split_rows(self._text, self._separator, self._stray_quotes)

    def frame(self, start: int, stop: int | None = None) -> pd.DataFrame:
        """The raw cells of some rows, in columns numbered from 0."""
        found = super().frame(start, stop)
        for line in self._stray_quotes:
            if line > start:
                raise InputError(
                    f"row {line} opens a quote that runs over other rows",
                    cure="remove the stray quote",
                )
        return found

    def long_frame(self, start: int, used: Collection[int], few: Collection[int]) -> pd.DataFrame:
        """The same by pandas, which is ten times as fast, where each row is one line."""
        data = self._text.encode(errors="replace")
        offset = 0
        for _ in range(start):
            offset = data.index(b"\n", offset) + 1

        # A header of our own fixes the width, whatever the first rows are like.
        header = self._separator.join(map(str, range(max(used) + 1))) + "\n"
        body = b"".join([header.encode(), memoryview(data)[offset:]])
        del data
        try:
            found = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if self.is_spaced else self._separator,
                usecols=sorted(used),
                index_col=False,
                dtype={str(j): "category" if j in few else object for j in used},
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except pd.errors.ParserError, csv.Error, ValueError:
            return self.frame(start)

        if b'"' in body and len(found) != body.count(b"\n") - body.endswith(b"\n"):
            return self.frame(start)
        return found.rename(columns=int)

    def require_whole_numbers(self, top: int) -> None:
        """Unquoted, 1,234 is two cells, which an empty last column would hide."""
        if self._separator != ",":
            return
        rows = list(islice(self._raw_rows(), top, None))
        widths = np.fromiter(map(len, rows), dtype=int)
        usual = max(widths[0], median_low(widths.tolist()))
        for i in np.flatnonzero(widths > usual):
            if _SPLIT_NUMBER.search(",".join(rows[i])):
                raise InputError(
                    f"row {top + i + 1} has cells beyond the last heading",
                    cure="put quotes round a number with commas in it",
                )
