"""Which rows of a book are totals, and no obligors."""

import re

import numpy as np

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.errors import DataWarning, InputError
from markovcredit.io.books.rows import Obligors
from markovcredit.io.tabular.cells import is_missing

_TOTAL = r"(?:grand |sub-? ?|portfolio )?totals?|sum|summe|gesamt(?:summe)?|totale|totaal|somme"
_AVERAGE = re.compile(r"(?:weighted )?(?:average|avg|mean)\.? ?:?", re.IGNORECASE)
_ONLY_TOTAL = re.compile(
    rf"(?:{_TOTAL}|portfolio|overall)(?: portfolio| exposure)? ?:?", re.IGNORECASE
)
_HAS_TOTAL = re.compile(rf"\b(?:{_TOTAL})\b", re.IGNORECASE)
_SUMMARY = re.compile(rf"{_HAS_TOTAL.pattern}|^(?:portfolio|overall|{_AVERAGE.pattern})$", re.I)

# The share by which a labelled total may miss the sum of rounded rows; and one with no label.
_ROUNDING = 2e-3
_UNLABELLED_ROUNDING = 2e-5
# In a shorter book, the last exposure may equal the sum of the others by chance.
_MANY_ROWS = 8


def possible_totals(obligors: Obligors) -> dict[int, str]:
    """Rows that have no name or speak of a total, and their labels."""
    names = obligors["name"]
    found = {row: str(names[row]) for row in np.flatnonzero(names.where(_is_summary)).tolist()}
    if names.blank.any():
        is_ungraded = obligors["rating"].where(is_missing) & ("name" in obligors.roles)
        has_total = np.any(
            [x.where(_mentions_total) for x in obligors.table.columns.values()], axis=0
        )
        for row in np.flatnonzero(names.blank & (has_total | is_ungraded)).tolist():
            found[row] = str(next(filter(_mentions_total, obligors.table.row(row)), ""))
    return dict(sorted(found.items()))


def _is_summary(value: object) -> bool:
    return isinstance(value, str) and _SUMMARY.search(value) is not None


def _mentions_total(value: object) -> bool:
    return isinstance(value, str) and _HAS_TOTAL.search(value) is not None


def confirmed_totals(obligors: Obligors, suspects: dict[int, str], exposures: Array) -> set[int]:
    """Total is also the name of a firm, so the exposure has to bear the label out."""
    ungraded = {row for row in suspects if is_missing(obligors["rating"][row])}
    without_risk = {row for row in ungraded if is_missing(obligors["pd"][row])}
    named = {row for row, label in suspects.items() if _ONLY_TOTAL.fullmatch(label)}
    totals = {row for row, label in suspects.items() if _AVERAGE.fullmatch(label)}

    # The sums of the rows above each, less those that are surely no obligors.
    no_obligors = totals | without_risk | (ungraded & named)
    amounts = np.nan_to_num(exposures)
    amounts[list(no_obligors)] = 0
    above = np.concatenate([[0], np.cumsum(amounts)])

    start = 0
    for row in sorted((named | ungraded) - totals):
        sums = above[row] - above[start], above[row], above[-1] - amounts[row]
        is_sum = np.isclose(sums, exposures[row], _ROUNDING, 0).any()
        if not (is_sum and (row in no_obligors or row - start > 1)):
            if row not in named & ungraded:
                continue
            _doubt_total(obligors.place(row), row not in without_risk, exposures[row])
        totals.add(row)
        above[row + 1 :] -= amounts[row]
        start = row + 1
    return totals


def _doubt_total(place: str, has_pd: bool, exposure: float) -> None:
    """For a row that is named as a total, and is not the sum of others."""
    if has_pd:
        raise InputError(
            f"{place} has a PD, and is not the sum of other rows",
            cure="delete it if it is a total, or give the obligor its full name",
        )
    if not np.isnan(exposure):
        warn(
            f"{place} is left out as a total, but is not the sum of the other rows; check that "
            "none is missing",
            DataWarning,
        )


def warn_of_unlabelled_total(obligors: Obligors, exposures: Array) -> None:
    """Warn if the last obligor's exposure is the sum of the others'."""
    last = exposures[-1]
    is_sum = np.isclose(exposures[:-1].sum(), last, _UNLABELLED_ROUNDING, 0)
    if len(exposures) > _MANY_ROWS and last and is_sum:
        warn(
            f"{obligors.place(len(exposures) - 1)} is kept as an obligor, but is the sum of the "
            "other rows; delete it if it is a total",
            DataWarning,
        )
