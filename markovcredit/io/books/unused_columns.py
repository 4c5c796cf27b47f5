"""The columns of a book that have no role: how they are kept, and whether they could matter."""

import re
from contextlib import suppress

import numpy as np

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.errors import DataWarning, InputError, keyword, listed
from markovcredit.io.books.figures import Figures
from markovcredit.io.books.headings import KEYWORD, book_key, fit
from markovcredit.io.books.rows import Obligors
from markovcredit.io.books.words import UNDRAWN
from markovcredit.io.tabular.cells import Cell, Percent, is_missing
from markovcredit.io.tabular.columns import Column
from markovcredit.io.tabular.headings import read_heading

_CODE = re.compile(r"0\d+|\d{16,}|\+\d+")
# A float holds every whole number up to this.
_LARGEST_WHOLE = 2**53


def kept_values(
    obligors: Obligors, column: Column, decimal: str | None, mark: str | None
) -> Array | list[Cell]:
    """Numbers if every cell is plainly one. Codes, such as 007, stay text."""
    distinct = [x for x in column.values if not is_missing(x)]
    if distinct and not any(isinstance(x, str) and _CODE.fullmatch(x) for x in distinct):
        with suppress(InputError):
            values = Figures(obligors, column, decimal).plain(mark)
            is_whole = (values == values.round()) & (np.abs(values) < _LARGEST_WHOLE)
            return values.astype(np.int64) if is_whole.all() else values
    return list(column.by_row(_as_kept))


def _as_kept(value: Cell) -> Cell:
    if isinstance(value, Percent):
        return str(value)
    return None if value == "" else value


def warn_of_other_exposures(obligors: Obligors) -> None:
    """Warn of a column by which the exposures, which the caller did not name, are not as read."""
    exposure = str(obligors["exposure"].heading)
    for column in obligors.spare.values():
        key = book_key(str(column.heading))
        if key in ("currency", "ccy") and not read_heading(exposure).money:
            currencies = sorted({str(x).upper() for x in column.filled})
            if len(currencies) > 1:
                warn(
                    f"the rows are in {listed(currencies)}, and their exposures will be added up "
                    f"as they are; if those are in one currency, confirm it with "
                    f"{keyword('exposure', exposure)}",
                    DataWarning,
                )
        elif UNDRAWN.fullmatch(key) and fit(exposure, "exposure") < KEYWORD:
            warn(
                f"the exposures are those under {exposure!r}, with nothing for "
                f"{column.heading!r}; add a column of EAD, or confirm them with "
                f"{keyword('exposure', exposure)}",
                DataWarning,
            )
