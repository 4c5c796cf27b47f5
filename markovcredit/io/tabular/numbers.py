"""Cells as numbers: under either decimal mark, and with their signs of unit and currency."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import require_known
from markovcredit.errors import keyword
from markovcredit.io.tabular.cells import Cell, Percent
from markovcredit.io.tabular.units import CURRENCY, MULTIPLES, SHARES

DECIMAL_MARKS = (".", ",")

_THOUSANDS = {".": ", '\u2019", ",": ". '\u2019"}
# Stars after a number point to a footnote.
_NUMBER = {
    mark: re.compile(
        rf"(?P<digits>[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?) ?(?:%|bps?)?\**",
        re.ASCII | re.IGNORECASE,
    )
    for mark, thousands in _THOUSANDS.items()
}
_PLAIN = {mark: str.maketrans(mark, ".", thousands) for mark, thousands in _THOUSANDS.items()}
_DASHES = ("-", "--", "-%", "---")

_QUANTITY = re.compile(
    rf"(?P<open>\()?(?P<minus>-)? ?(?P<before>{CURRENCY})? ?(?P<inner>\()?"
    r"(?P<digits>[-+]?[.,]?\d(?:[\d.,' \u2019]*\d)?(?:e[-+]?\d+)?)(?:[.,]-*)?(?P<trailing>-)? ?"
    rf"(?P<unit>{'|'.join([*SHARES, *MULTIPLES])})?\.? ?(?P<after>{CURRENCY})?"
    r"(?(open)\)|(?(inner)\)))\**",
    re.IGNORECASE,
)
_ACCOUNTING_ZERO = re.compile(rf"(?:{CURRENCY}) ?-|- ?(?:{CURRENCY})", re.IGNORECASE)
_LAKHS = re.compile(r"\d\d?(,\d\d)+,\d{3}(\.\d+)?")
_CODES = {"€": "eur", "euro": "eur", "euros": "eur", "£": "gbp", "$": "usd", "us$": "usd"}


def require_mark(decimal: str | None) -> None:
    """Check the argument ``decimal=``."""
    if decimal is not None:
        require_known("decimal mark", decimal, DECIMAL_MARKS)


def either_decimal_mark() -> str:
    """For a message, the two ways to give that argument."""
    return " or ".join(keyword("decimal", mark) for mark in DECIMAL_MARKS)


def number(value: Cell, mark: str) -> float | None:
    """A cell's number as it is shown, without regard to % or bp. A dash is zero."""
    if isinstance(value, str):
        if value in _DASHES:
            return 0.0
        match = _NUMBER[mark].fullmatch(value)
        return float(match["digits"].translate(_PLAIN[mark])) if match else None
    if isinstance(value, Percent):
        return float(value.shown)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return None


def is_numeric(value: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return number(value, ".") is not None or number(value, ",") is not None


def leading_numbers(values: Iterable[Cell], mark: str) -> Array:
    """The cells as numbers, as far as the first that is no finite number under this mark."""
    found = []
    for value in values:
        written = number(value, mark)
        if written is None or not math.isfinite(written):
            break
        found.append(written)
    return np.array(found, dtype=float)


def readings(values: Sequence[Cell], decimal: str | None = None) -> dict[str, Array]:
    """By each decimal mark that fits all the cells, their numbers."""
    found = {mark: leading_numbers(values, mark) for mark in decimal or DECIMAL_MARKS}
    return {mark: numbers for mark, numbers in found.items() if len(numbers) == len(values)}


def misfits(values: Sequence[Cell], decimal: str | None = None) -> list[int]:
    """Where no mark fits all the cells: the place at which each fails, in order."""
    return sorted(len(leading_numbers(values, mark)) for mark in decimal or DECIMAL_MARKS)


def numbers_of(values: Sequence[Cell]) -> Array | None:
    """The cells as numbers, if all are under one decimal mark. A point is tried first."""
    for mark in DECIMAL_MARKS:
        numbers = leading_numbers(values, mark)
        if len(numbers) == len(values):
            return None if any(isinstance(x, str) and x == "-" for x in values) else numbers
    return None


class Quantity(NamedTuple):
    """A cell such as "$2.5m", "45%" or "(1,000)", in pieces."""

    digits: Cell
    """With their sign. A cell that is no quantity stays whole."""
    unit: str = ""
    """A key of `SHARES` or of `MULTIPLES`."""
    currency: str = ""


def quantity(value: Cell) -> Quantity:
    """A cell's pieces."""
    if isinstance(value, Percent):
        return Quantity(value, "%")
    if not isinstance(value, str):
        return Quantity(value)
    if value[:1].isdigit() and value[-1].isdigit() and value.count(",") < 2:
        return Quantity(value)
    if _ACCOUNTING_ZERO.fullmatch(value):
        value = value.replace("-", "0")
    match = _QUANTITY.fullmatch(value)
    if not match:
        return Quantity(value)

    digits = match["digits"]
    if _LAKHS.fullmatch(digits) and digits.count(",") > 1:
        digits = digits.replace(",", "")
    if any(match.group("open", "minus", "inner", "trailing")):
        digits = f"-{digits}"
    currency = (match["before"] or match["after"] or "").casefold()
    return Quantity(digits, (match["unit"] or "").casefold(), _CODES.get(currency, currency))
