"""The terms of loans in a portfolio file: their headings, the amortization and the stage."""

import re
from collections.abc import Callable

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.headings import LOAN_COLUMNS, loan_role, phrase, words
from markovcredit.errors import keyword, listed
from markovcredit.io.books.headings import Given, which
from markovcredit.io.books.rows import Obligors
from markovcredit.io.tabular.cells import Cell, is_missing
from markovcredit.io.tabular.columns import Column, ColumnTable
from markovcredit.io.tabular.status_words import stage_of
from markovcredit.model.book import AMORTIZATIONS

_AMORTIZATION = {
    "bullet": "bullet|interest only|io|at maturity|non amorti[sz]ing|in fine|endfällig",
    "linear": "linear|straight ?line|(equal|constant|fixed|level) principal|serial",
    "annuity": "annuity|annuität|french|emi|(level|equal|constant|fixed) payments?",
}
# Columns that may hold a role, or something else: a term may be the original one.
_DOUBTFUL = {
    "maturity": r"\b(term|tenor|maturity|life)\b",
    "amortization": r"\b(amort|repay)",
    "rate": r"\b(interest|coupon|yield|apr|eir)\b",
    "stage": r"\bstag(e|ing)\b",
    "origination_rating": r"\b(orig\w*|initial|inception)\b.*\b(rating|grade)\b",
    "origination_pd": r"\b(orig\w*|initial|inception)\b.*\bpd\b|\bpd\b.*\b(orig|initial)",
    "prepayment": r"\b(prepay|smm\b)",
}
_OTHER_QUANTITY = r"\b(previous|prior|prev|old|accrued|income|amount|cost|penalty|fee|reason)\b"
_LOAN_NAME = re.compile(r"(loan|facility|contract|account|deal)( (id|no|number|ref|reference))?")
_JUDGED_CELLS = 1000


def loan_headings(table: ColumnTable, given: Given) -> Given:
    """`given`, with the heading or False for each term of a loan; and a loan's own name."""
    taken = {x.casefold() for x in given.values() if isinstance(x, str)}
    columns = [x for x in table.columns.values() if x.heading]
    free = [x for x in columns if str(x.heading).casefold() not in taken]
    found = dict(given)
    for role in (role for role in LOAN_COLUMNS if given[role] is None):
        found[role] = _heading_of(role, free) or False

    if given["name"] is None:
        # A borrower may have several loans.
        names = [str(x.heading) for x in free if _LOAN_NAME.fullmatch(phrase(x.heading))]
        if any(str(x.heading).casefold() == "name" for x in free):
            names = [x for x in names if len(words(x)) > 1]
        found["name"] = names[0] if names else None
    return found


def _heading_of(role: str, free: list[Column]) -> str | None:
    """The one heading that plainly names a role. Several, or a doubtful one, are a question."""
    plain = [str(x.heading) for x in free if loan_role(x.heading) == role]
    if len(plain) == 1:
        return plain[0]

    among = plain or [str(x.heading) for x in free if _may_have_role(x, role)]
    if role == "maturity":
        raise which(role, among or [str(x.heading) for x in free], ", which is the time left")
    if among:
        raise which(role, among, f", or say that none is with {keyword(role, False)}")
    return None


def _may_have_role(column: Column, role: str) -> bool:
    if role == "amortization" and _lists_amortizations(column):
        return True
    text = phrase(column.heading)
    is_other = loan_role(column.heading) or re.search(_OTHER_QUANTITY, text)
    return bool(re.search(_DOUBTFUL[role], text)) and not is_other


def read_cells(
    obligors: Obligors,
    column: Column,
    read: Callable[[Cell], object],
    complaint: str,
    cure: str = "",
) -> Array:
    """What `read` makes of each row's cell, or None if empty. It gives None for a bad one."""
    found = {x: read(x) for x in column.values if not is_missing(x)}
    for place, written in enumerate(column.values):
        if written in found and found[written] is None:
            raise obligors.error(column, column.first_row(place), complaint, cure)
    return column.by_row(found.get)


def _amortization(value: Cell) -> str | None:
    text = re.sub(r" (loan|repayment|amorti[sz]ation)$", "", phrase(value))
    return next((x for x, names in _AMORTIZATION.items() if re.fullmatch(names, text)), None)


def _lists_amortizations(column: Column) -> bool:
    """Whether half the texts in a column are ways to repay, whatever its heading."""
    texts = [x for x in column.values[:_JUDGED_CELLS] if isinstance(x, str) and not is_missing(x)]
    return 2 * sum(_amortization(x) is not None for x in texts) >= len(texts) > 0


def amortizations(obligors: Obligors) -> Array:
    """Each row's, as one of `AMORTIZATIONS`."""
    complaint = f"which is not one of {listed(AMORTIZATIONS)}"
    return read_cells(obligors, obligors["amortization"], _amortization, complaint)


def stages(obligors: Obligors) -> Array:
    """Each row's, as 1, 2 or 3, or NaN for none."""
    found = read_cells(obligors, obligors["stage"], stage_of, "which is not stage 1, 2 or 3")
    return found.astype(float if None in found else np.int64)
