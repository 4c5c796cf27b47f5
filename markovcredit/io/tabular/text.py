"""Delimited text: its encoding, its separator and its rows."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice

from markovcredit._lib import files
from markovcredit.data.notes import Notes
from markovcredit.errors import InputError, keyword
from markovcredit.io.tabular.cells import Row, cell
from markovcredit.io.tabular.numbers import is_numeric

type Score = Callable[[list[Row]], float]
"""How much some rows look like what a reader seeks."""

HEAD_LINES = 200
"""The lines in which a separator and a header are sought."""

# In order of preference. A space stands for any run of white space.
_SEPARATORS = (",", ";", "\t", "|", " ")
_HEAD_LETTERS = 2**16
_SPACE_BEFORE_UNIT = re.compile(r"(?<=\d)\s+(?=%|bps?\b)")


def not_utf_8_note() -> str:
    """The note on a file whose encoding was guessed."""
    return f"read as Windows-1252 where it is not UTF-8; {keyword('encoding')} overrules that"


def decoded(data: bytes, encoding: str | None, notes: Notes) -> str:
    """A file's text. With no `encoding`, whatever is not UTF-8 is Windows-1252, with a note."""
    try:
        text = files.decode(data, encoding, f"check {keyword('encoding')}")
    except InputError:
        if encoding is not None or files.marked_encoding(data):
            raise
        notes[not_utf_8_note()] = 1
        # Files are pasted together, so one line's encoding must not garble another's.
        text = files.decode(re.sub(rb"[\x80-\xff]+", _as_utf_8, data), "utf-8", "")
    return text.replace("\0", "")


def _as_utf_8(run: re.Match[bytes]) -> bytes:
    try:
        return run[0].decode().encode()
    except UnicodeDecodeError:
        return "".join(bytes([x]).decode("cp1252", "ignore") or chr(x) for x in run[0]).encode()


def split_rows(text: str, separator: str, stray_quotes: list[int]) -> Iterator[list[str]]:
    """A row of raw cells for each line. One that takes several lines stands at the last of them.

    A quote that would swallow other rows ends with its line, whose number joins `stray_quotes`.
    """
    start = 0
    line_number = 1
    while start < len(text):
        lines = [text[start : text.find("\n", start) + 1 or len(text)]]
        if '"' not in lines[0]:
            row = _spaced(lines[0], separator).removesuffix("\n").split(separator)
        else:
            row, lines = _quoted_row(_lines(text, start), separator)
            if _swallows_rows(row, lines, separator):
                stray_quotes.append(line_number)
                lines = lines[:1]
                row = _spaced(lines[0], separator).removesuffix("\n").split(separator)
        yield from ([] for _ in lines[1:])
        yield row
        start += sum(map(len, lines))
        line_number += len(lines)


def _lines(text: str, start: int) -> Iterator[str]:
    """The lines from a position on, with their ends; and then an empty one."""
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end
    yield ""


def _spaced(line: str, separator: str) -> str:
    """Where spaces separate cells, the line with one between each two."""
    if separator != " ":
        return line
    return " ".join(_SPACE_BEFORE_UNIT.sub("", line).split()) + "\n"


def _quoted_row(lines: Iterator[str], separator: str) -> tuple[list[str], list[str]]:
    """The first row, and the lines that it takes. They end in an empty one if it never ends."""
    taken = []

    def fed() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield _spaced(line, separator)

    try:
        return next(csv.reader(fed(), delimiter=separator, skipinitialspace=True)), taken
    except csv.Error:  # the cell is longer than any real one
        return [], [*taken, ""]


def _swallows_rows(row: list[str], lines: list[str], separator: str) -> bool:
    """Whether a quote is never closed, or holds as many separators as a row would."""
    if lines[-1] == "":
        return True
    # In a remark, a comma is followed by a space and a word.
    between_cells = re.escape(separator) + r"(?! [a-z])"
    enough = max(len(row) - 1, 3)
    return any("\n" in x and len(re.findall(between_cells, x)) >= enough for x in row)


def best_separator(text: str, score: Score) -> str:
    """The separator under which the first rows score highest."""
    head = text[:_HEAD_LETTERS]
    splits: dict[str, list[Row]] = {
        separator: [list(map(cell, row)) for row in _first_rows(head, separator)]
        for separator in _SEPARATORS
        if separator in head
    }
    # Spaces would also split labels such as "30 days", and so find more numbers.
    if _has_columns_of_numbers(splits.get("\t", [])):
        splits.pop(" ", None)
    return max(splits, key=lambda separator: score(splits[separator]), default=",")


def _first_rows(text: str, separator: str) -> Iterator[list[str]]:
    return islice(split_rows(text, separator, []), HEAD_LINES)


def _has_columns_of_numbers(rows: list[Row]) -> bool:
    """Whether the rows with a number all have one form: a label at most, and several numbers."""
    numeric = [row for row in rows if any(map(is_numeric, row))]
    widths = set(map(len, numeric))
    is_regular = len(widths) == 1 and min(widths) > 2
    return is_regular and all(is_numeric(x) for row in numeric for x in row[1:])
