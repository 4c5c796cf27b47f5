"""Finding the issuer, time and rating columns of a file of rating actions."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from markovcredit._lib import files
from markovcredit._lib.validation import is_collection
from markovcredit.errors import InputError, listed, unknown
from markovcredit.io import cells
from markovcredit.ratings.labels import label_key

_MAX_BYTES = 2**32
_HEAD_BYTES, _HEAD_LINES = 2**16, 200
# In order of preference.
_HEADINGS = {
    "id": "id issuerid obligorid customerid firmid companyid issuer obligor borrower customer "
    "counterparty corporation company firm entity name subject ptnum ticker cusip isin gvkey lei",
    "time": "time date ratingdate actiondate effectivedate years year datum t days months",
    "rating": "rating grade state newrating torating to ratingsymbol",
}
_WORDS = {role: words.split() for role, words in _HEADINGS.items()}


@dataclass(frozen=True)
class Columns:
    """The cells of the columns that matter. `first_line` is that of the first row, from 1."""

    ids: list[pd.Series]
    time: pd.Series
    rating: pd.Series
    agency: pd.Series | None
    first_line: int


def _words(heading: Any) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(heading)).casefold())


def _candidates(header: cells.Row, role: str, taken: Sequence[int]) -> list[int]:
    free = {
        j: _words(x) for j, x in enumerate(header) if j not in taken and "agency" not in _words(x)
    }
    for exactly in (True, False):
        for word in _WORDS[role]:
            if exactly or len(word) > 2 or word == "id":
                found = [
                    j
                    for j, words in free.items()
                    if ("".join(words) == word if exactly else word in words)
                ]
                if found:
                    return found
    return []


def _positions(header: cells.Row, given: dict[str, Any]) -> dict[str, list[int]]:
    headings, found = ["".join(_words(x)) for x in header], dict[str, list[int]]()
    for role, names in ((role, names) for role, names in given.items() if names is not None):
        for name in names if is_collection(names) else [names]:
            if type(name) is int and 0 <= name < len(header):
                found.setdefault(role, []).append(name)
            elif "".join(_words(name)) in headings:
                found.setdefault(role, []).append(headings.index("".join(_words(name))))
            else:
                raise unknown(f"column for {role}=:", name, [x for x in header if x != ""])
    for role in (role for role in ("time", "rating", "id") if role not in found):
        found[role] = _candidates(header, role, [j for taken in found.values() for j in taken])
        if len(found[role]) != 1:
            among = [header[j] for j in found[role]] or [x for x in header if x != ""]
            raise InputError(f"which of {listed(among)} is the {role}? Name it with {role}=")
    return found


def _likeness(row: cells.Row, given: dict[str, Any]) -> int:
    """How many of the three columns a row seems to head."""
    headings = {"".join(_words(x)) for x in row}
    named = {role: names if is_collection(names) else [names] for role, names in given.items()}
    found = (
        bool(_candidates(row, role, []))
        or any("".join(_words(name)) in headings for name in names if isinstance(name, str))
        for role, names in named.items()
    )
    return min(sum(found), sum(x != "" for x in row)) if not any(map(cells.is_numeric, row)) else 0


def _header(rows: Sequence[cells.Row], given: dict[str, Any]) -> tuple[int, list[Any]]:
    """The number of lines before the first action, and the headings."""
    wide = [i for i, row in enumerate(rows[:_HEAD_LINES]) if sum(x != "" for x in row) >= 3]
    if not wide:
        raise InputError("it has no table with an issuer, a time and a rating")
    top = max(wide, key=lambda i: _likeness(rows[i], given))
    if _likeness(rows[top], given) or not any(re.search(r"\d", str(x)) for x in rows[top]):
        return top + 1, list(rows[top])
    # No header: three columns are id, time and rating, and any others go by their positions.
    width = len(rows[top])
    return top, list(_WORDS) if width == 3 else [f"column {j}" for j in range(width)]


def looks_like_histories(path: files.PathLike, encoding: str | None) -> bool:
    """Whether a file has the headings of rating actions."""
    data, unnamed = files.read_bytes(path, _MAX_BYTES), dict.fromkeys(_WORDS)
    if cells.is_workbook(data):
        grids = list(cells.sheets(data, None).values())
    else:
        grids = [_head(cells.text_of(data, encoding, {}), unnamed)[1]]
    return any(_likeness(row, unnamed) == 3 for grid in grids for row in grid[:_HEAD_LINES])


def _head(text: str, given: dict[str, Any]) -> tuple[str, list[cells.Row]]:
    def score(rows: list[cells.Row]) -> float:
        widths = pd.Series([len(row) for row in rows if len(row) >= 3] or [0]).value_counts()
        return float(widths.iloc[0] / len(rows) + max(_likeness(row, given) for row in rows[:30]))

    return cells.best_split("\n".join(text[:_HEAD_BYTES].split("\n")[:_HEAD_LINES]), score)


def read_columns(
    source: Any, given: dict[str, Any], sheet: Any, encoding: str | None, notes: dict[str, Any]
) -> Columns:
    """The columns of a DataFrame, or of the content of a file."""
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=not any(source.index.names))
        skipped, header = 1, [cells.cell(x) for x in frame.columns]
        frame = frame.set_axis(range(len(header)), axis=1)
    elif cells.is_workbook(source):
        pages = cells.sheets(source, sheet)
        fitting = [
            x
            for x, rows in pages.items()
            if any(_likeness(r, given) == 3 for r in rows[:_HEAD_LINES])
        ]
        if len(titles := fitting or list(pages)) != 1:
            raise InputError(f"it has the sheets {listed(titles)}; choose one with sheet=")
        skipped, header = _header(pages[titles[0]], given)
        frame = pd.DataFrame(pages[titles[0]][skipped:], dtype=object).reindex(
            columns=range(len(header))
        )
    else:
        text = cells.text_of(source, encoding, notes)
        separator, rows = _head(text, given)
        (skipped, header), frame = _header(rows, given), None
    places = _positions(header, given)
    agency = [j for j, x in enumerate(header) if "agency" in _words(x) and given["id"] is None][:1]
    if frame is None:
        used = {j for role in places.values() for j in role} | set(agency)
        frame = _parsed(text, separator, skipped, len(header), used)
    ids, (time, *_), (rating, *_) = (
        [frame[j].rename(header[j]) for j in places[role]] for role in _WORDS
    )
    return Columns(
        ids,
        time,
        rating,
        frame[agency[0]].rename(header[agency[0]]) if agency else None,
        skipped + 1,
    )


def _parsed(text: str, separator: str, skipped: int, width: int, used: set[int]) -> pd.DataFrame:
    # A header of our own fixes the width, whatever the first rows are like.
    header = separator.join(map(str, range(width)))
    body = io.BytesIO(
        "\n".join([header, *text.split("\n", skipped)[skipped:]]).encode(errors="replace")
    )
    try:
        frame = pd.read_csv(
            body,
            sep=r"\s+" if separator == " " else separator,
            usecols=sorted(used),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, csv.Error, ValueError) as error:
        raise InputError(
            f"it is not a table ({str(error).strip()}); look for a stray quote"
        ) from error
    return frame.rename(columns=int)


def content(path: Any) -> Any:
    """A DataFrame as it is, or a file's bytes."""
    return path if isinstance(path, pd.DataFrame) else files.read_bytes(path, _MAX_BYTES)


def same_heading(value: Any, heading: Any) -> bool:
    """Whether a cell repeats its column's heading."""
    return isinstance(value, str) and label_key(value) == label_key(heading)
