"""Which rows of rating histories are one series: no two merged, and none split in two."""

import re

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.errors import DataWarning, InputError, listed
from markovcredit.io.histories.contents import JUDGED_CELLS
from markovcredit.io.histories.events import varies
from markovcredit.io.histories.headings import mentions, words
from markovcredit.io.histories.roles import ONLY, Roles, column_for, question
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.columns import Column, ColumnTable
from markovcredit.io.tabular.numbers import is_numeric
from markovcredit.ratings.labels import rank

# Lines of whole numbers that fit in 64 bits, and have no leading zero to lose.
_WHOLE_IDS = re.compile(r"(?:[1-9][0-9]{0,17}\n|0\n)*")
# A message shows so many of a column's values.
_SHOWN_VALUES = 4


def issuers(keys: list[Column]) -> tuple[Array, pd.Index]:
    """Each row's issuer, as a position among their sorted names; and those names."""
    issuer = keys[0].codes
    names = keys[0].values.tolist()
    for key in keys[1:]:
        size = len(key.values)
        issuer, pairs = pd.factorize(issuer * size + key.codes)
        names = [f"{names[x // size]} | {key.values[x % size]}" for x in pairs.tolist()]

    if pd.api.types.infer_dtype(names) != "string":
        names = list(map(cells.text, names))
    if _WHOLE_IDS.fullmatch("\n".join([*names, ""])):
        names = list(map(int, names))
    distinct, position = np.unique(np.array(names), return_inverse=True)
    return position[issuer], pd.Index(distinct)


def _mostly(column: Column, role: str) -> bool:
    """Whether a column has a few distinct cells, of which most have a word for the role."""
    if len(column.values) > JUDGED_CELLS:
        return False
    values = column.present
    return len(values) > 1 and 2 * sum(mentions(x, role) for x in values) > len(values)


def agencies(table: ColumnTable, roles: Roles, issuer: Array, always: bool) -> list[int]:
    """The columns of agencies, where an issuer has several; or `always`, if so headed."""
    rating = column_for(table, roles, "rating")
    found: list[int] = []
    for j, column in table.columns.items():
        if j in roles or len(column.filled) < 2 or mentions(column.heading, "remark", "tally"):
            continue
        is_headed = mentions(column.heading, "agency") and not _mostly_ratings(column)
        has_names = _mostly(column, "agency's name")
        splits = (is_headed or has_names) and varies(column.codes, issuer)
        if splits and not has_names:
            _check_unknown_agencies(column, rating, issuer)
        if splits or (is_headed and always and not found):
            found.append(j)
    return found


def _check_unknown_agencies(column: Column, rating: Column, issuer: Array) -> None:
    """Raise or warn where only a heading says that the cells which split issuers are agencies."""
    if _leaves_no_change(column, rating, issuer):
        raise series_question(column, "may name agencies, but no rating would then change")
    if not any(mentions(x, "agency's name") for x in column.filled):
        doubt = "splits issuers, though it names no known rating agency"
        warn(str(series_question(column, doubt)), DataWarning)


def _leaves_no_change(column: Column, rating: Column, issuer: Array) -> bool:
    """Whether series of several rows, split by a column, lose every change of rating."""
    series, _ = pd.factorize(issuer.astype(np.int64) * len(column.values) + column.codes)
    has_repeats = bool(series.max() + 1 < len(series))
    return has_repeats and varies(rating.codes, issuer) and not varies(rating.codes, series)


def _mostly_ratings(column: Column) -> bool:
    """Whether a column such as "agency rating" has ratings, and not the agencies' names."""
    last_word = " ".join(words(column.heading)[-1:])
    head = column.filled[:JUDGED_CELLS]
    ranked = sum(rank(x) is not None for x in head)
    return mentions(last_word, "rating") and 2 * ranked > len(head)


def series_question(column: Column, doubt: str, **more: str) -> InputError:
    """The error for a column that seems to part an issuer's rows into several series."""
    values = [cells.text(x) for x in column.filled[:JUDGED_CELLS]]
    chosen = next((x for x in values if not mentions(x, "short term")), values[0])
    cures = {
        ONLY + chosen: "to keep one kind",
        "series": "to follow each as an issuer of its own",
        **more,
        "ignore": "if they are one series",
    }
    return question(column, f"{doubt} ({listed(values[:_SHOWN_VALUES])})", cures)


def require_no_named_series(table: ColumnTable, roles: Roles, issuer: Array) -> None:
    """Raise for a column whose heading or cells name kinds of rating that would be mixed."""
    for j, column in table.columns.items():
        if j in roles or len(column.filled) < 2:
            continue
        # A term in months is a length of time, which may count down.
        if mentions(column.heading, "not a time") and is_numeric(column.filled[0]):
            continue

        is_headed = mentions(column.heading, "series") and not mentions(column.heading, "remark")
        has_names = _mostly(column, "series' name")
        if not (is_headed or has_names):
            continue

        # Long-term and short-term ratings are on two scales, even if no issuer has both.
        mixes_scales = is_headed and has_names and _has_both_terms(column)
        filled = ~column.blank
        if mixes_scales or varies(column.codes[filled], issuer[filled]):
            raise series_question(column, "tells several kinds of rating apart")


def _has_both_terms(column: Column) -> bool:
    is_short = [mentions(x, "short term") for x in column.filled]
    return any(is_short) and not all(is_short)
