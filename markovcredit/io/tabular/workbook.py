"""The sheets of an xlsx workbook: their cells, with what formats and hidden rows add to them."""

import datetime
import io
import re
import warnings
from decimal import Decimal
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from markovcredit._lib.validation import require_extra
from markovcredit.data.notes import Notes, positive_counts
from markovcredit.errors import InputError, unknown
from markovcredit.io.tabular.cells import UNSTORED, Cell, Percent, cell

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_FORMULA_ALONE = re.compile(rb"(?:</f>|<f [^<>]*/>)\s*(?:<v\s*/>|<v></v>|</c>)")
_HIDDEN = re.compile(rb"<(?:\w+:)?(row|col)( [^<>]*\bhidden=.(?:1|true).[^<>]*)>")
# In a number format, _x leaves the width of x, *x fills with it, and brackets hold a locale.
_PADDING = re.compile(r'("[^"]*"|\\.)|[_*].|\[[^\]]*\]')
_LITERAL = re.compile(r'"[^"]*"|\\.')


class Worksheet(NamedTuple):
    """A formula with no stored value is a text that says so, which `require_stored` raises for."""

    title: str
    rows: list[list[Cell]]
    epoch: datetime.date
    """The day whose serial number is 0."""
    notes: Notes


def is_workbook(data: bytes) -> bool:
    """Whether a file's content is an xlsx workbook, whatever its name."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "this is an old-style or protected Excel file", cure="save it as .xlsx or CSV"
        )
    return data.startswith(b"PK\x03\x04")


def worksheets(data: bytes, chosen: str | int | None) -> list[Worksheet]:
    """The sheet chosen by title or position, or else every sheet that is not empty."""
    require_extra("openpyxl", "excel", "reading an .xlsx file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles, which do not matter here
            found = _read(data)
    except Exception as error:  # openpyxl has no exception of its own for a damaged file
        raise InputError(f"the workbook cannot be read ({error})", cure="save it again") from error

    if chosen is None:
        return [sheet for sheet in found if any(x != "" for row in sheet.rows for x in row)]
    if isinstance(chosen, int) and 0 <= chosen < len(found):
        return [found[chosen]]
    titles = [sheet.title for sheet in found]
    if chosen not in titles:
        raise unknown("sheet", chosen, titles)
    return [found[titles.index(chosen)]]


def _read(data: bytes) -> list[Worksheet]:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
    reader.read()
    parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}

    found = []
    for page in reader.wb.worksheets:
        page.reset_dimensions()
        rows = [list(map(_shown, row)) for row in page.rows]
        # In its quick mode, openpyxl reports neither of the next two.
        xml = reader.archive.read(parts[page.title])
        if b"</f>" in xml and _FORMULA_ALONE.search(xml):
            _mark_unstored(data, page, rows)
        found.append(Worksheet(page.title, rows, reader.wb.epoch.date(), _hidden(xml, rows)))
    return found


def _shown(box: ReadOnlyCell) -> Cell:
    """The value in one of openpyxl's cells, with the percent sign that its format shows."""
    if type(box.value) not in (int, float):
        return cell(box.value)
    match _percent_sign(box.number_format):
        case "multiplies":
            return Percent(box.value)
        case "literal":
            return Percent(float(Decimal(repr(box.value)).scaleb(-2)))
    return box.value


@lru_cache
def _percent_sign(number_format: str) -> str | None:
    """What the sign in a format does. A quoted or escaped one is shown, and multiplies nothing."""
    shown = _PADDING.sub(r"\1", number_format)
    if "%" in _LITERAL.sub("", shown):
        return "multiplies"
    return "literal" if "%" in shown else None


def _mark_unstored(data: bytes, page: ReadOnlyWorksheet, rows: list[list[Cell]]) -> None:
    """A script that writes a formula does not work it out, and the cell would pass for empty."""
    import openpyxl

    formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[page.title]
    formulas.reset_dimensions()
    for row, written, stored in zip(rows, formulas.rows, page.rows):
        for j, box in enumerate(written):
            # The type "str" is that of a formula whose value is the empty text.
            if box.data_type == "f" and row[j] == "" and stored[j].data_type == "n":
                row[j] = f"{UNSTORED}cell {box.coordinate} of {page.title}"


def _hidden(xml: bytes, rows: list[list[Cell]]) -> Notes:
    """How many rows and columns are hidden or filtered out, and not empty."""
    if b"hidden=" not in xml:
        return {}
    filled_columns = {j for row in rows for j, x in enumerate(row, 1) if x != ""}
    hidden_rows = 0
    hidden_columns = 0
    for kind, attributes in _HIDDEN.findall(xml):
        at = {key: int(x) for key, x in re.findall(rb" (r|min|max)=.(\d+)", attributes)}
        if kind == b"col":
            hidden_columns += sum(at[b"min"] <= j <= at[b"max"] for j in filled_columns)
        elif b"r" not in at:
            hidden_rows += 1
        elif at[b"r"] <= len(rows):
            hidden_rows += any(x != "" for x in rows[at[b"r"] - 1])
    return positive_counts(
        {
            "hidden rows, read like the others": hidden_rows,
            "hidden columns, read like the others": hidden_columns,
        }
    )
