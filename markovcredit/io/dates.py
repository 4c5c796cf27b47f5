"""A column of dates, spreadsheet serials or years, as years."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.errors import InputError
from markovcredit.estimate.spells import day_in_years
from markovcredit.io.cells import number

_SERIALS = (10_000, 80_000)
_SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()
_TIME_OF_DAY = re.compile(r"(?:T|,? )\d{1,2}:\d\d.*$")
_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: i for i, name in enumerate(_NAMES, 1)}
_MONTHS |= {"mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
_LENGTHS = {"day": 365.25, "week": 365.25 / 7, "month": 12.0, "quarter": 4.0}


class BadCell(InputError):
    """One of a column's distinct values cannot be read."""

    def __init__(self, place: int, message: str) -> None:
        super().__init__(message)
        self.place = place


def years_of(values: Sequence[Any], heading: str, dayfirst: bool | None) -> Array:
    """Distinct cells as years. A date is 2000 plus its days from 1 January 2000, over 365.25."""
    for mark in ".,":
        numbers = np.array([None if x == "-" else number(x, mark) for x in values], dtype=float)
        if np.isfinite(numbers).all() and not (len(numbers) and numbers.min() >= _SERIALS[0]):
            unit = next(
                (n for name, n in _LENGTHS.items() if re.search(rf"\b{name}s?\b", heading.lower())),
                1.0,
            )
            for i in np.flatnonzero(np.abs(numbers / unit) >= _SERIALS[0]).tolist():
                raise BadCell(i, f"{values[i]!r} is too large for years, and not all are dates")
            return numbers / unit
    pieces = [_pieces(value) for value in values]
    unsure = [piece for piece in pieces if piece is not None and piece[3]]
    if dayfirst is None and unsure:
        first, second = (any(piece[k] > 12 for piece in unsure) for k in (1, 2))
        differing = [
            i for i, piece in enumerate(pieces) if piece and piece[3] and piece[1] != piece[2]
        ]
        if first == second and differing:
            cause = (
                "some dates have the day first and some the month"
                if first
                else "is the day or the month first?"
            )
            raise BadCell(
                differing[0], f"{values[differing[0]]!r}: {cause} Pass dayfirst=True or False"
            )
        dayfirst = first
    days = np.empty(len(values))
    for i, piece in enumerate(pieces):
        try:
            year, month, day, either = piece or (0, 0, 0, False)
            days[i] = datetime.date(
                year, *((day, month) if either and dayfirst else (month, day))
            ).toordinal()
        except (ValueError, OverflowError):
            raise BadCell(i, f"{values[i]!r} is not a date") from None
    return day_in_years(days)


def _pieces(value: Any) -> tuple[int, int, int, bool] | None:
    """The year, the month and the day; and whether those two may be the other way round."""
    if isinstance(value, datetime.date):
        return value.year, value.month, value.day, False
    serial = number(value, ".") or number(value, ",")
    if serial is not None and _SERIALS[0] <= serial <= _SERIALS[1]:
        return _pieces(datetime.date.fromordinal(_SERIAL_ZERO + int(serial)))
    text = _TIME_OF_DAY.sub("", str(value))
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\.0)?", text):
        return int(compact[1]), int(compact[2]), int(compact[3]), False
    digits = re.findall(r"\d{1,9}", text)
    named = [
        _MONTHS[word[:3]]
        for word in re.findall(r"[^\W\d]{3,}", text.lower())
        if word[:3] in _MONTHS
    ]
    if named and len(digits) == 2:
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        return _year(year), named[-1], int(day), False
    if named or len(digits) != 3:
        return None
    if len(digits[0]) == 4:
        return int(digits[0]), int(digits[1]), int(digits[2]), False
    return _year(digits[2]), int(digits[0]), int(digits[1]), True


def _year(digits: str) -> int:
    """Two digits are 1950 to 2049."""
    return (int(digits) + 50) % 100 + 1950 if len(digits) == 2 else int(digits) * (len(digits) == 4)
