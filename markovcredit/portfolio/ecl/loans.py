"""The columns of a book of loans, checked and as arrays."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, is_number, require_distinct
from markovcredit.data.headings import LOAN_COLUMNS, loan_role, phrase
from markovcredit.errors import DataWarning, InputError, listed, located, unknown
from markovcredit.model.book import (
    AMORTIZATIONS,
    MAX_MATURITY,
    require_book,
)
from markovcredit.model.chain import Chain
from markovcredit.model.firms import grade_of, grades_named_as_default, row_place

_LIKELY_PERCENT, _LEAST_RATE = 0.5, -0.1
_BACKSTOP = re.compile(
    r"\b(dpd|past due|overdue|arrears?|delinquen\w+|npl|npe|non ?performing|forb(orne|earance)|"
    r"impaired|defaulted|watch ?list)\b|^(is |in )?default( (flag|ind\w*|status|date))?$"
)
_SHARE = "it must be between 0 and 1, with 45% written 0.45"


@dataclass(frozen=True)
class Credit:
    """The credit quality of each loan: a grade, or else a constant default intensity."""

    grades: Array
    """Positions in `starts`; -1 for none."""
    starts: Array
    """By grade and chain, the position of its state."""
    intensities: Array
    """NaN where there is no PD."""
    defaulted: Array

    @property
    def is_known(self) -> Array:
        """By loan."""
        return (self.grades >= 0) | ~np.isnan(self.intensities) | self.defaulted

    def of(self, rows: Array) -> Credit:
        """Some of the loans."""
        return Credit(self.grades[rows], self.starts, self.intensities[rows], self.defaulted[rows])


class Loans:
    """A book's columns. An optional number that is left out is NaN, and such a stage is 0."""

    def __init__(self, book: pd.DataFrame) -> None:
        require_book(book)
        known = ("rating", "pd", "exposure", "lgd", *LOAN_COLUMNS)
        require_distinct("the book's column", [x for x in book.columns if x in known])
        self._book = book
        self._is_grade = grades_named_as_default(book)
        self.exposure = self._required("exposure", np.inf, "it must not be negative")
        self.lgd = self._required("lgd", 1.0, _SHARE)
        self.maturity = self._required("maturity")
        cure = "that is in the past; give the years left, or 0 for a defaulted loan that is overdue"
        self._reject("maturity", self.maturity < 0, cure)
        cure = f"give the years left, at most {MAX_MATURITY}, and not months or a date"
        self._reject("maturity", self.maturity > MAX_MATURITY, cure)
        self.rate = self._numbers("rate")
        cure = "that looks like percent; write 5% as 0.05"
        self._reject("rate", (self.rate >= 1) | (self.rate < _LEAST_RATE), cure)
        for row in np.flatnonzero(self.rate >= _LIKELY_PERCENT)[:1]:
            message = f"{self.place(row)} has a rate of {self.rate[row]:.0%}; 0.5% is written 0.005"
            warn(message, DataWarning)
        self.prepayment = self._numbers("prepayment")
        cure = "it must be a share a year, from 0 to under 1, with 8% written 0.08"
        self._reject("prepayment", (self.prepayment < 0) | (self.prepayment >= 1), cure)
        self.amortization = self._choices("amortization", AMORTIZATIONS)
        if "amortization" in book:
            for row in np.flatnonzero(self.amortization < 0)[:1]:
                raise InputError(
                    f"{self.place(row)} has no amortization; choose from {listed(AMORTIZATIONS)}"
                )
        self.amortization = np.maximum(self.amortization, 0)
        self.stage = self._choices("stage", ("1", "2", "3")) + 1
        self._warn_of_unread_columns()

    def place(self, row: Any) -> str:
        """A row, for a message."""
        return row_place(int(row), self._book.index[row : row + 1].tolist()[0])

    def credit(self, chains: Sequence[Chain], prefix: str = "") -> Credit:
        """From ``rating`` and ``pd``, by the rules of `firms`."""
        pds = self._numbers(f"{prefix}pd")
        self._reject(f"{prefix}pd", (pds < 0) | (pds > 1), _SHARE)
        codes, labels = self._labels(f"{prefix}rating")
        # The last place is for the code -1, of an empty cell.
        grades, defaults = np.full(len(labels) + 1, -1), np.zeros(len(labels) + 1, dtype=bool)
        starts: dict[tuple[int, ...], int] = {}
        for code, label in enumerate(labels):
            with located(f"{self.place(np.argmax(codes == code))}, under {prefix}rating"):
                states = [grade_of(label, chain, self._is_grade) for chain in chains]
                states = states or [grade_of(label, None, self._is_grade)]
            if states[0] is None:
                continue
            defaults[code] = not chains or any(x == y.default for x, y in zip(states, chains))
            if not defaults[code]:
                key = tuple(chain.states.index(x) for x, chain in zip(states, chains))
                grades[code] = starts.setdefault(key, len(starts))
        intensities = -np.log1p(-np.where(pds == 1, 0.0, pds))
        table = np.array(list(starts), dtype=int).reshape(len(starts), len(chains))
        return Credit(grades[codes], table, intensities, defaults[codes] | (pds == 1))

    def _reject(self, column: str, wrong: Array, cure: str) -> None:
        for row in np.flatnonzero(wrong)[:1]:
            value = float(self._book[column].iloc[row])
            raise InputError(f"{self.place(row)} has the {column} {value:g}; {cure}")

    def _required(self, column: str, maximum: float | None = None, cure: str = "") -> Array:
        if column not in self._book:
            raise InputError(
                f"the book has no column {column!r}; its columns are {listed(self._book.columns)}. "
                "Rename one, or read it with read_portfolio(..., loans=True)"
            )
        values = self._numbers(column)
        for row in np.flatnonzero(np.isnan(values))[:1]:
            raise InputError(f"{self.place(row)} has no {column}; fill it in")
        if maximum is not None:
            self._reject(column, (values < 0) | (values > maximum), cure)
        return values

    def _numbers(self, column: str) -> Array:
        if column not in self._book:
            return np.full(len(self._book), np.nan)
        cells = self._book[column]
        if cells.dtype.kind in "fiu":
            values = cells.to_numpy(dtype=float, na_value=np.nan)
            self._reject(column, np.isinf(values), "it must be finite")
            return values
        values, given = np.full(len(cells), np.nan), cells.tolist()
        for row in np.flatnonzero(cells.notna()).tolist():
            if not is_number(given[row]):
                raise InputError(
                    f"{self.place(row)} has the {column} {given[row]!r}, which is not a number; "
                    "read_portfolio(..., loans=True) reads dates and units"
                )
            values[row] = as_number(given[row], f"the {column} in row {row + 1} of the book")
        return values

    def _labels(self, column: str) -> tuple[Array, list[Hashable]]:
        """Each row's position among the distinct labels, which is -1 for none."""
        if column not in self._book:
            return np.full(len(self._book), -1), []
        try:
            codes, labels = pd.factorize(self._book[column])
        except TypeError:  # a cell that holds a list, which will be reported as unknown
            codes, labels = pd.factorize(self._book[column].map(str, na_action="ignore"))
        return codes, labels.tolist()

    def _choices(self, column: str, choices: tuple[str, ...]) -> Array:
        codes, labels = self._labels(column)
        places = np.full(len(labels) + 1, -1)
        for code, label in enumerate(labels):
            text = f"{label:g}" if isinstance(label, float) else str(label).strip().lower()
            if text in choices:
                places[code] = choices.index(text)
            elif text:
                with located(self.place(np.argmax(codes == code))):
                    raise unknown(column, label, choices)
        return places[codes]

    def _warn_of_unread_columns(self) -> None:
        if "stage" not in self._book:
            roles = self._book.attrs.get("roles", {})
            unsettled = (x for x in self._book if roles.get(x) not in ("status", "ignore"))
            for heading in (x for x in unsettled if _BACKSTOP.search(phrase(x))):
                warn(
                    f"the column {heading!r} is not used; if it marks loans in arrears or in "
                    "default, give those a 2 or 3 in a column 'stage'",
                    DataWarning,
                )
        if "maturity" in self._book.attrs.get("units", {}):  # the reader has given them their roles
            return
        for heading in self._book.columns:
            if (role := loan_role(str(heading))) and role not in self._book:
                warn(
                    f"the column {heading!r} is not used; if it is the {role}, name it {role!r}, "
                    "or read the book with read_portfolio(..., loans=True)",
                    DataWarning,
                )
