"""Labelled results as readable text, CSV, xlsx or JSON."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping

import pandas as pd

from markovcredit._lib import files
from markovcredit._lib.display import printable, xml_safe
from markovcredit._lib.validation import require_extra
from markovcredit.errors import InputError, TooLargeError

# A spreadsheet may trim a cell before it looks for a formula.
_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@]")
# What Excel holds in a sheet, and in a cell.
_SHEET_ROWS = 2**20
_CELL_CHARACTERS = 2**15 - 1


def text_table(title: str, table: pd.DataFrame) -> str:
    """A table under its title, to six significant digits."""
    shown = table.rename(index=printable, columns=printable)
    return f"{title}\n{shown.to_string(float_format='{:.6g}'.format, na_rep='-')}\n"


def book_lines(book: pd.DataFrame) -> list[str]:
    """The roles that a book's columns were given, and what was irregular in its file."""
    roles = [f"{role} from {x!r}" for x, role in book.attrs["roles"].items() if role != "other"]
    notes = (f"Note: {note}: {count:,}" for note, count in book.attrs["notes"].items())
    return [f"Columns: {', '.join(roles)}", *notes]


def decimals_for(amount: float) -> int:
    """The number of decimals that shows an amount to six digits or more."""
    exponent = int(f"{amount:e}".partition("e")[2])
    return max(0, 5 - exponent)


def _rows(table: pd.DataFrame) -> list[Iterable[object]]:
    """The headings, and then each row."""
    return [table.columns, *table.itertuples(index=False)]


def _cell(value: object) -> object:
    """A spreadsheet would run text that begins like a formula."""
    if isinstance(value, str) and _FORMULA_START.match(value):
        return "'" + value
    return "" if isinstance(value, float) and math.isnan(value) else value


def _csv_line(row: Iterable[object]) -> str:
    # The writer quotes only the line ends that it writes itself, so it is given both kinds.
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\r\n").writerow(map(_cell, row))
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def csv_text(table: pd.DataFrame) -> str:
    """A table's columns as CSV, at full precision."""
    rows = _rows(table)
    return "".join(map(_csv_line, rows))


def table_format(path: files.PathLike) -> str:
    """The suffix of a file that `write_table` can write."""
    suffix = files.as_path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise InputError(f"cannot tell how to write {path}", cure="end its name in .csv or .xlsx")
    if suffix == ".xlsx":
        require_extra("openpyxl", "excel", "writing an .xlsx file")
    return suffix


def write_table(table: pd.DataFrame, path: files.PathLike) -> None:
    """Write a table's columns as CSV or xlsx, whole or not at all."""
    if table_format(path) == ".xlsx":
        files.write_whole(path, _workbook(table))
    else:
        text = csv_text(table)
        # Without the mark, a spreadsheet reads UTF-8 in the local code page.
        encoding = "utf-8" if text.isascii() else "utf-8-sig"
        files.write_whole(path, text.encode(encoding, "backslashreplace"))


def _workbook(table: pd.DataFrame) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import WriteOnlyCell

    if len(table) >= _SHEET_ROWS:
        raise TooLargeError(f"a sheet cannot hold {len(table):,} rows", cure="write a .csv file")
    rows = _rows(table)
    for text in (xml_safe(x) for row in rows for x in row if isinstance(x, str)):
        if len(text) > _CELL_CHARACTERS:
            raise TooLargeError(
                f"a cell cannot hold the {len(text):,} characters of {text[:20]!r}...",
                cure="write a .csv file",
            )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        box = WriteOnlyCell(sheet, xml_safe(value))
        # Left to itself, openpyxl takes "=..." for a formula and "#N/A" for an error.
        box.data_type = "s"
        box.number_format = "@"
        return box

    for row in rows:
        sheet.append(list(map(cell, row)))
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def json_text(result: Mapping[str, object]) -> str:
    """Nested results as strict JSON, in which NaN is null."""

    def plain(value: object) -> object:
        if isinstance(value, Mapping):
            return {str(key): plain(item) for key, item in value.items()}
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(result), indent=2) + "\n"
