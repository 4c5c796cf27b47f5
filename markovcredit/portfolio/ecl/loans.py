"""The columns of a book of loans, checked and as arrays."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, is_number, require_distinct
from markovcredit.data.headings import LOAN_COLUMNS, loan_role, phrase
from markovcredit.errors import DataWarning, InputError, listed, located, unknown
from markovcredit.model.book import AMORTIZATIONS, MAX_MATURITY, require_book
from markovcredit.model.chain import Chain
from markovcredit.model.firms import grade_of, grades_named_as_default, row_place

# The stages of IFRS 9, after one for a loan that has not been given any.
NO_STAGE, PERFORMING, UNDERPERFORMING, IMPAIRED = range(4)
NO_GRADE = -1
# The code that pandas gives an empty cell. As an index, it reads the last entry of a table.
_EMPTY = -1

# A rate of 50% is possible, but it is more likely 0.5% that was typed in percent.
_LIKELY_PERCENT = 0.5
# A rate can be a little below zero. One under this was typed in percent too.
_LEAST_RATE = -0.1
# Headings of the evidence by which IFRS 9 stages a loan whatever its PD, such as days past due.
_BACKSTOP = re.compile(
    r"\b(dpd|past due|overdue|arrears?|delinquen\w+|npl|npe|non ?performing|forb(orne|earance)|"
    r"impaired|defaulted|watch ?list)\b|^(is |in )?default( (flag|ind\w*|status|date))?$"
)
_SHARE = "it must be between 0 and 1, with 45% written 0.45"


@dataclass(frozen=True)
class Credit:
    """The credit quality of each loan: a grade, or else a constant default intensity."""

    grades: Array
    """Shape (loans,): a row of `starts`, or `NO_GRADE`."""
    starts: Array
    """Shape (grades, chains): the position of the grade among each chain's states."""
    intensities: Array
    """Shape (loans,): that of the one-year PD, or NaN where there is none."""
    defaulted: Array
    """Shape (loans,): whether it is in default already."""

    @property
    def is_rated(self) -> Array:
        """By loan: whether it has a grade."""
        return self.grades != NO_GRADE

    @property
    def is_known(self) -> Array:
        """By loan: whether it has a grade or a PD, or is in default."""
        return self.is_rated | ~np.isnan(self.intensities) | self.defaulted

    def of(self, rows: Array) -> Credit:
        """Some of the loans."""
        return replace(
            self,
            grades=self.grades[rows],
            intensities=self.intensities[rows],
            defaulted=self.defaulted[rows],
        )


class Loans:
    """A book's columns, each an array by loan.

    Attributes
    ----------
    exposure, lgd, maturity : array
        These are required.
    rate, prepayment : array
        NaN where one is left out.
    amortization : array
        A position in `AMORTIZATIONS`.
    stage : array
        `NO_STAGE` where one is left out.
    """

    def __init__(self, book: pd.DataFrame) -> None:
        require_book(book)
        known = ("rating", "pd", "exposure", "lgd", *LOAN_COLUMNS)
        require_distinct("the book's column", [name for name in book.columns if name in known])
        self._book = book
        self._is_grade = grades_named_as_default(book)

        self.exposure = self._required("exposure")
        self._reject("exposure", self.exposure < 0, "it must not be negative")
        self.lgd = self._required("lgd")
        self._reject("lgd", (self.lgd < 0) | (self.lgd > 1), _SHARE)
        self.maturity = self._read_maturity()
        self.rate = self._read_rate()
        self.prepayment = self._read_prepayment()
        self.amortization = self._read_amortization()
        position = self._choices("stage", ("1", "2", "3"))
        self.stage = np.where(position == _EMPTY, NO_STAGE, position + 1)

        if "stage" not in book:
            self._warn_of_unread_backstops()
        # In a book from `read_portfolio(..., loans=True)`, every column has had its role decided.
        if "maturity" not in book.attrs.get("units", {}):
            self._warn_of_misnamed_columns()

    def place(self, row: int | np.integer) -> str:
        """A row, for a message."""
        # Through a list, so that the name is Python's and not NumPy's.
        [name] = self._book.index[[int(row)]].tolist()
        return row_place(int(row), name)

    def credit(self, chains: Sequence[Chain], prefix: str = "") -> Credit:
        """From the columns ``rating`` and ``pd`` after a `prefix`, by the rules of `firms`."""
        pds = self._numbers(f"{prefix}pd")
        self._reject(f"{prefix}pd", (pds < 0) | (pds > 1), _SHARE)

        # By label, with one more entry at the end for an empty cell.
        codes, labels = self._labels(f"{prefix}rating")
        grades = np.full(len(labels) + 1, NO_GRADE)
        is_default = np.zeros(len(labels) + 1, dtype=bool)
        # Labels that mean the same state in every chain are one grade.
        starts: dict[tuple[int, ...], int] = {}
        for code, label in enumerate(labels):
            with located(f"{self.place(np.argmax(codes == code))}, under {prefix}rating"):
                if not chains:
                    # With no chain, the only label that means anything is that of default.
                    is_default[code] = grade_of(label, None, self._is_grade) is not None
                    continue
                states = [grade_of(label, chain, self._is_grade) for chain in chains]
            if states[0] is None:
                continue
            is_default[code] = any(state == chain.default for state, chain in zip(states, chains))
            if not is_default[code]:
                positions = tuple(chain.states.index(x) for x, chain in zip(states, chains))
                grades[code] = starts.setdefault(positions, len(starts))

        is_certain = pds == 1
        return Credit(
            grades=grades[codes],
            starts=np.array(list(starts), dtype=int).reshape(len(starts), len(chains)),
            intensities=-np.log1p(-np.where(is_certain, 0.0, pds)),
            defaulted=is_default[codes] | is_certain,
        )

    def _read_maturity(self) -> Array:
        maturity = self._required("maturity")
        cure = "that is in the past; give the years left, or 0 for a defaulted loan that is overdue"
        self._reject("maturity", maturity < 0, cure)
        cure = f"give the years left, at most {MAX_MATURITY}, and not months or a date"
        self._reject("maturity", maturity > MAX_MATURITY, cure)
        return maturity

    def _read_rate(self) -> Array:
        rate = self._numbers("rate")
        cure = "that looks like percent; write 5% as 0.05"
        self._reject("rate", (rate >= 1) | (rate < _LEAST_RATE), cure)
        is_high = rate >= _LIKELY_PERCENT
        if is_high.any():
            row = is_high.argmax()
            warn(
                f"{self.place(row)} has a rate of {rate[row]:.0%}; 0.5% is written 0.005",
                DataWarning,
            )
        return rate

    def _read_prepayment(self) -> Array:
        prepayment = self._numbers("prepayment")
        cure = "it must be a share a year, from 0 to under 1, with 8% written 0.08"
        self._reject("prepayment", (prepayment < 0) | (prepayment >= 1), cure)
        return prepayment

    def _read_amortization(self) -> Array:
        if "amortization" not in self._book:
            return np.full(len(self._book), AMORTIZATIONS.index("bullet"))
        amortization = self._choices("amortization", AMORTIZATIONS)
        is_empty = amortization == _EMPTY
        if is_empty.any():
            raise InputError(
                f"{self.place(is_empty.argmax())} has no amortization",
                cure=f"choose from {listed(AMORTIZATIONS)}",
            )
        return amortization

    def _reject(self, column: str, is_wrong: Array, cure: str) -> None:
        """Raise for the first row whose number is wrong, if any is."""
        if is_wrong.any():
            row = int(is_wrong.argmax())
            value = float(self._book[column].iloc[row])
            raise InputError(f"{self.place(row)} has the {column} {value:g}", cure=cure)

    def _required(self, column: str) -> Array:
        """A column with a number in every row."""
        if column not in self._book:
            raise InputError(
                f"the book has no column {column!r}: its columns are {listed(self._book.columns)}",
                cure="rename one, or read it with read_portfolio(..., loans=True)",
            )
        values = self._numbers(column)
        is_empty = np.isnan(values)
        if is_empty.any():
            raise InputError(f"{self.place(is_empty.argmax())} has no {column}", cure="fill it in")
        return values

    def _numbers(self, column: str) -> Array:
        """Finite numbers of either sign, with NaN for an empty cell or a missing column."""
        values = np.full(len(self._book), np.nan)
        if column not in self._book:
            return values
        cells = self._book[column]
        if cells.dtype.kind in "fiu":
            values = cells.to_numpy(dtype=float, na_value=np.nan)
            self._reject(column, np.isinf(values), "it must be finite")
            return values

        given = cells.tolist()
        for row in np.flatnonzero(cells.notna()).tolist():
            if not is_number(given[row]):
                raise InputError(
                    f"{self.place(row)} has the {column} {given[row]!r}, which is not a number",
                    cure="read_portfolio(..., loans=True) reads dates and units",
                )
            values[row] = as_number(given[row], f"the {column} in row {row + 1} of the book")
        return values

    def _labels(self, column: str) -> tuple[Array, list[Hashable]]:
        """Each row's position among the distinct labels, or `_EMPTY`; and those labels."""
        if column not in self._book:
            return np.full(len(self._book), _EMPTY), []
        try:
            codes, labels = pd.factorize(self._book[column])
        except TypeError:  # a cell that holds a list, which will be reported as unknown
            codes, labels = pd.factorize(self._book[column].map(str, na_action="ignore"))
        return codes, labels.tolist()

    def _choices(self, column: str, choices: tuple[str, ...]) -> Array:
        """Each row's position among the `choices`, or `_EMPTY`."""
        codes, labels = self._labels(column)
        positions = np.full(len(labels) + 1, _EMPTY)
        for code, label in enumerate(labels):
            text = f"{label:g}" if isinstance(label, float) else str(label).strip().lower()
            if text in choices:
                positions[code] = choices.index(text)
            elif text:
                with located(self.place(np.argmax(codes == code))):
                    raise unknown(column, label, choices)
        return positions[codes]

    def _warn_of_unread_backstops(self) -> None:
        roles = self._book.attrs.get("roles", {})
        for heading in self._book.columns:
            was_read = roles.get(heading) in ("status", "ignore")
            if not was_read and _BACKSTOP.search(phrase(heading)):
                warn(
                    f"the column {heading!r} is not used; if it marks loans in arrears or in "
                    "default, give those a 2 or 3 in a column 'stage'",
                    DataWarning,
                )

    def _warn_of_misnamed_columns(self) -> None:
        for heading in self._book.columns:
            role = loan_role(str(heading))
            if role and role not in self._book:
                warn(
                    f"the column {heading!r} is not used; if it is the {role}, name it {role!r}, "
                    "or read the book with read_portfolio(..., loans=True)",
                    DataWarning,
                )
