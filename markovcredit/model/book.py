"""A book: a DataFrame of obligors by name, whose columns are checked as they are read."""

import math

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_number
from markovcredit.errors import InputError, listed
from markovcredit.model.entities import as_name

AMORTIZATIONS = ("bullet", "linear", "annuity")
MAX_MATURITY = 100
"""In years. A longer maturity is taken for a mistake of units."""


def require_book(book: object) -> None:
    """Raise unless it is a DataFrame whose rows have distinct names."""
    if not isinstance(book, pd.DataFrame) or book.empty:
        raise InputError(
            "a book is a DataFrame with a row for each obligor, as read_portfolio gives"
        )

    repeated = book.index.duplicated()
    if repeated.any():
        row = repeated.argmax()
        raise InputError(
            f"the name {book.index.tolist()[row]!r} is repeated in the book, in row {row + 1}",
            cure="add up each obligor's exposures, or name each row apart",
        )


def book_names(book: pd.DataFrame) -> list[Name]:
    """The names of a book's rows, which must be distinct."""
    require_book(book)
    return list(map(as_name, book.index.tolist()))


def book_column(
    book: pd.DataFrame, column: str, maximum: float = math.inf, missing: float | None = None
) -> Array:
    """A column of numbers from 0 to `maximum`. An empty cell is `missing`, if that is given."""
    count = list(book.columns).count(column)
    if count != 1:
        has = "several columns" if count else "no column"
        raise InputError(f"the book has {has} {column!r}: its columns are {listed(book.columns)}")

    cells = book[column]
    if missing is not None:
        cells = cells.astype(object).where(cells.notna(), missing).infer_objects()
    if cells.dtype.kind in "fiu":
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        if ((values >= 0) & (values <= maximum) & np.isfinite(values)).all():
            return values

    # Cell by cell, so that an error names its row.
    return np.array(
        [
            as_number(cell, f"the {column} of {name!r}", minimum=0.0, maximum=maximum)
            for name, cell in cells.items()
        ]
    )
