"""One cell of a text file, a workbook or a DataFrame, before anything is made of it."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from markovcredit.errors import InputError
from markovcredit.ratings.labels import tidy

type Cell = Hashable
"""Text, a number, a date, a `Percent`, or any other label in a DataFrame. An empty one is ""."""

type Row = Sequence[Cell]

UNSTORED = "a formula with no stored value, in "

_WRAPPED = re.compile(r"""^\s*(?:="(.*)"|"(.*)"|'(.*))\s*$""")
# Data vendors follow #N/A with a reason, such as "Field Not Applicable".
_MISSING = re.compile(r"#?n ?[/.]? ?a\.?|#n/a .*|nan|null|none|missing|not available|<na>|-+|[.?]|")
_YES = {"1", "y", "yes", "true", "t", "x", "ja", "j", "wahr", "oui", "vrai", "si", "sí", "sim"}
_NO = {"0", "n", "no", "false", "f", "nein", "nee", "falsch", "non", "faux", "não", "-"}


@dataclass(frozen=True)
class Percent:
    """A number that a workbook shows as a percentage, so that its unit is known."""

    fraction: float

    @property
    def shown(self) -> Decimal:
        """The number before the percent sign, unrounded."""
        return Decimal(repr(self.fraction)).scaleb(2)

    def __str__(self) -> str:
        return f"{self.shown:f}%"

    def __repr__(self) -> str:
        return repr(str(self))


def cell(value: object) -> Cell:
    """A cell without padding, or the wrapping by which a spreadsheet marks text."""
    if isinstance(value, str):
        if '"' in value or "'" in value:
            return tidy(_WRAPPED.sub(r"\1\2\3", value))
        is_plain = value.isascii() and value.isprintable()
        return " ".join(value.split()) if is_plain else tidy(value)
    if not isinstance(value, Hashable):
        return str(value)
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, Decimal) and value.is_finite():
        return int(value) if value == value.to_integral() else float(value)
    return value.item() if isinstance(value, np.floating | np.integer | np.bool_) else value


def label(value: Cell) -> Cell:
    """A cell as a label: whole numbers, however they were stored, become integers."""
    if isinstance(value, str) and re.fullmatch(r"(0|-?[1-9]\d{0,17})(\.0+)?", value, re.ASCII):
        return int(value.partition(".")[0])
    if isinstance(value, Percent):
        value = value.fraction
    return int(value) if isinstance(value, float) and value.is_integer() else value


def text(value: Cell) -> str:
    """A cell as text, in which 7.0 is 7."""
    return str(label(value))


def folded(value: Cell) -> str:
    """That text in lower case, by which cells are compared."""
    return text(value).casefold()


def is_missing(value: Cell) -> bool:
    """Whether a cell is empty, or says that it is."""
    return isinstance(value, str) and _MISSING.fullmatch(value.casefold()) is not None


def is_yes(value: Cell) -> bool:
    """Whether a cell is a flag that is set."""
    return folded(value) in _YES


def is_no(value: Cell) -> bool:
    """Whether a cell is a flag that is not set."""
    return folded(value) in _NO


def is_yes_or_no(value: Cell) -> bool:
    """Whether a cell is a flag, set or not."""
    return is_yes(value) or is_no(value)


def is_unstored(value: Cell) -> bool:
    """Whether a cell is a formula with no stored value."""
    return isinstance(value, str) and value.startswith(UNSTORED)


def require_stored(values: Iterable[Cell]) -> None:
    """Raise if one of these cells is a formula with no stored value."""
    for value in filter(is_unstored, values):
        raise InputError(f"it has {value}", cure="open the workbook in a spreadsheet and save it")
