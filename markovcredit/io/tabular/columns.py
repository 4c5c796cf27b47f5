"""Columns as their distinct cells and a code for each row, so that each cell is read once."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit.errors import InputError
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell

# Lines of printable ASCII with no quote, equals sign or padding: `cells.cell` would not alter them.
_TIDY_LINES = re.compile(r"[!#-&(-<>-~]+(?:[\n ][!#-&(-<>-~]+)*")
# Yes and no in several spellings, and an empty cell.
_FLAG_VALUES = 11


class BadCell(InputError):
    """One of a column's distinct values cannot be read."""

    def __init__(self, place: int, problem: str, cure: str = "") -> None:
        super().__init__(problem, cure=cure)
        self.place = place

    def __reduce__(self) -> tuple[type[BadCell], tuple[int, str, str]]:
        return type(self), (self.place, self.problem, self.cure)


def objects(values: Sequence[Cell]) -> Array:
    """A flat array of cells, even of tuples."""
    return np.fromiter(values, dtype=object, count=len(values))


@dataclass(frozen=True)
class Column:
    """A column's distinct cells, and each row's place among them.

    Attributes
    ----------
    heading : Cell
    codes : ndarray of int, shape (rows,)
        Each row's position in `values`.
    values : ndarray of object, shape (distinct cells,)
    """

    heading: Cell
    codes: Array
    values: Array

    @classmethod
    def of(cls, heading: Cell, raw: pd.Series) -> Column:
        """From raw cells, which are tidied."""
        try:
            codes, distinct = pd.factorize(raw)
        except TypeError:  # a DataFrame's cells may be lists
            return cls.of(heading, raw.map(cells.cell))
        if (codes < 0).any():
            codes, distinct = pd.factorize(raw, use_na_sentinel=False)

        column = cls(heading, codes, distinct.to_numpy(dtype=object))
        if pd.api.types.is_numeric_dtype(distinct) and not distinct.hasnans:
            return column
        return column if _is_tidy_text(column.values) else column.mapped(cells.cell)

    def __getitem__(self, row: int) -> Cell:
        return self.values[self.codes[row]]

    def mapped(self, change: Callable[[Cell], Cell]) -> Column:
        """With each cell changed."""
        again, values = pd.factorize(objects([change(x) for x in self.values]))
        return Column(self.heading, again[self.codes], values)

    def by_row(self, read: Callable[[Cell], object]) -> Array:
        """What each row's cell is read as, in an array of objects."""
        return objects([read(x) for x in self.values])[self.codes]

    def where(self, test: Callable[[Cell], object]) -> Array:
        """Which rows have a cell that passes."""
        return np.array([bool(test(x)) for x in self.values], dtype=bool)[self.codes]

    def first_row(self, place: int) -> int:
        """The first row that has one of the distinct cells."""
        return int(np.argmax(self.codes == place))

    def take(self, rows: Array) -> Column:
        """Some of the rows, without the cells that only others had."""
        codes = self.codes[rows]
        present = np.bincount(codes, minlength=len(self.values)) > 0
        return Column(self.heading, (np.cumsum(present) - 1)[codes], self.values[present])

    def read(self, convert: Callable[[list[Cell]], Array], lines: Array) -> Array:
        """Each row's number, from a conversion of the distinct cells."""
        try:
            return np.asarray(convert(self.values.tolist())[self.codes])
        except BadCell as error:
            raise InputError(
                f"line {lines[self.first_row(error.place)]}: {error.problem}", cure=error.cure
            ) from None

    @property
    def blank(self) -> Array:
        """Which rows have nothing."""
        return np.asarray((self.values == "")[self.codes])

    @property
    def filled(self) -> list[Cell]:
        """The distinct cells, but for an empty one and the heading repeated."""
        return [x for x in self.values.tolist() if x not in ("", self.heading)]

    @property
    def present(self) -> list[Cell]:
        """Those of them that do not say that they are missing."""
        return [x for x in self.filled if not cells.is_missing(x)]

    @property
    def is_flag(self) -> bool:
        """Whether it says only yes or no."""
        if len(self.values) > _FLAG_VALUES:
            return False
        return all(map(cells.is_yes_or_no, self.present))


def _is_tidy_text(values: Array) -> bool:
    """Most names need no tidying, and there may be millions, so they are tested in one pass."""
    if pd.api.types.infer_dtype(values, skipna=False) != "string":
        return False
    filled = list(filter(None, values))
    text = "\n".join(filled)
    return _TIDY_LINES.fullmatch(text) is not None and text.count("\n") < len(filled)


@dataclass(frozen=True)
class ColumnTable:
    """Columns by their positions in the file, and each row's line there."""

    columns: dict[int, Column]
    lines: Array

    def take(self, rows: Array) -> ColumnTable:
        """Some of the rows, by their numbers."""
        return ColumnTable({j: x.take(rows) for j, x in self.columns.items()}, self.lines[rows])

    def keep(self, kept: Array) -> ColumnTable:
        """Some of the rows, by a mask."""
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def row(self, number: int) -> list[Cell]:
        """The cells of one row."""
        return [column[number] for column in self.columns.values()]
