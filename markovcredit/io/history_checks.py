"""Whether the columns that have no role can be left out of rating histories.

Headings may be in any language, so these checks look at how the cells move with the ratings.
"""

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit.io import cells
from markovcredit.io.dates import month_of
from markovcredit.io.history_columns import Column, Table
from markovcredit.io.history_events import Log
from markovcredit.io.history_headings import says, spells, units
from markovcredit.io.history_issuers import series_question, varies
from markovcredit.io.history_roles import (
    Roles,
    having,
    holds_ratings,
    is_flag,
    means_default,
    quarter_of,
    question,
)
from markovcredit.ratings.labels import is_exit, label_key, rank

_ROWS = 50_000
_LEAVE = {"ignore": "to leave it out"}


def require_explained(table: Table, roles: Roles, log: Log) -> None:
    """Raise for the first column with no role that could change the answer."""
    spare = [x for j, x in table.columns.items() if j not in roles and len(x.values) > 1]
    if not (spare := [x for x in spare if not says(x.heading, "remark")]):
        return
    # The whole histories of evenly spaced issuers are evidence enough.
    rows = np.flatnonzero(log.issuer % (len(log.issuer) // _ROWS + 1) == 0)
    rows = rows[np.lexsort((log.time[rows], log.issuer[rows]))]
    log, rating = log.take(rows), table.columns[having(roles, "rating")[0]].take(rows)
    for column in (x.take(rows) for x in spare):
        if holds_ratings(column, rating):
            _require_no_neighbour(column, rating, log, bool(having(roles, "previous rating")))
        else:
            _require_no_event(column, log)
        # A column that the rating fixes, such as its number, says nothing more.
        if varies(column.codes, log.issuer) and varies(column.codes, rating.codes):
            parts = _parts_of_year(column, log)
            if parts and says(column.heading, "period"):
                raise question(column, "may be a part of the year", parts | _LEAVE)
            if _has_whole_years(log) and _is_week_or_half(column):
                doubt = "may be a part of the year; to use it, give a column of dates instead"
                raise question(column, doubt, _LEAVE)
            if _parts_ties(column.codes, log):
                doubt = "tells apart the ratings that an issuer has at one time"
                raise series_question(column, doubt, **parts)
            follows = holds_ratings(column, rating) or any(
                says(x, "change") for x in column.filled[:20]
            )
            if not follows and _interleaves(column.codes, log):
                raise series_question(column, "seems to part an issuer's ratings into series")


def _has_whole_years(log: Log) -> bool:
    return bool(log.time.min() >= 1800 and not (log.time % 1).any())


def _is_week_or_half(column: Column) -> bool:
    named = units(column.heading) == ["weeks"] or says(column.heading, "half")
    return named and len(column.values) <= 54 and not says(column.heading, "not a time")


def _parts_of_year(column: Column, log: Log) -> dict[str, str]:
    """The roles that a column could have beside whole years, as cures."""
    if not _has_whole_years(log):
        return {}
    readers = {"month": month_of, "quarter": quarter_of}
    return {x: f"if it is the {x}" for x, read in readers.items() if all(map(read, column.filled))}


def _require_no_neighbour(column: Column, rating: Column, log: Log, has_previous: bool) -> None:
    """Raise if the column has the rating of the row before, or of the row after."""
    own, other = (
        np.array([label_key(cells.label(x)) for x in y.values])[y.codes] for y in (rating, column)
    )
    moves = np.flatnonzero(~log.first & (own != np.roll(own, 1)))
    if has_previous:
        return
    unseen = (other != own) & ~column.blank
    if len(moves) >= 2 and varies(column.codes, log.issuer):
        before = (other[moves] == own[moves - 1]).mean() > 0.9
        after = (other[moves - 1] == own[moves]).mean() > 0.9
    else:
        # Too few moves to tell by: a file of lone rows must have them in another column.
        graded = any(rank(x) is not None for x in column.filled)
        after = graded and says(column.heading, "next rating")
        before = graded and not after and (log.first & log.last).mean() > 0.5
    if before and (unseen & log.first).any():
        cures = {"previous rating": "to count the moves from it"} | _LEAVE
        raise question(column, "seems to hold the rating before each row's", cures)
    if after and (unseen & log.last).any():
        doubt = (
            "seems to hold the rating after each row's, so that the last moves would be lost; to "
            f"count them, make it the rating and {rating.heading!r} the previous rating"
        )
        raise question(column, doubt, _LEAVE)


def _require_no_event(column: Column, log: Log) -> None:
    """Raise if the column marks ends of histories that the ratings do not show."""
    if len(column.values) > 200:
        return
    named = column.where(lambda x: len(str(x)) > 2 and (means_default(x) or is_exit(x)))
    if (named & log.rated & log.last).any() and varies(named, log.issuer):
        cures = {"status": "to count them"} | _LEAVE
        raise question(column, "has defaults or exits that the ratings do not show", cures)
    if is_flag(column):
        marked = column.where(lambda x: spells(x, "yes"))
        least = 1 if says(column.heading, "status") else 3
        if (
            not (marked & ~log.last).any()
            and (marked & log.rated & ~log.first).sum() >= least
            and (log.last & log.rated & ~marked).any()
            and varies(marked, log.state + 1)
        ):
            cures = {"default flag": "for defaults", "exit flag": "for other exits"} | _LEAVE
            raise question(column, "marks the last rows of some issuers", cures)
    elif len(column.values) < 12 and says(column.heading, "default", "exit", "status"):
        final = ~np.isin(column.codes, column.codes[~log.last]) & ~log.first & log.rated
        if final.sum() >= 2 and varies(column.codes, log.state + 1):
            doubt = (
                "has codes that only an issuer's last row has; if they are defaults or exits, "
                "write 'default' or 'withdrawn' in their place"
            )
            raise question(column, doubt, _LEAVE)


def _parts_ties(codes: Array, log: Log) -> bool:
    """Whether an issuer often has several ratings at one time, and the codes tell them apart."""
    tied = ~log.first & (log.time == np.roll(log.time, 1))
    conflicts = (tied & (log.state != np.roll(log.state, 1))).sum()
    if conflicts == 0 or tied.sum() < max(2, 0.15 * len(codes)) or codes.max() + 1 == len(codes):
        return False
    still = pd.DataFrame({"instant": np.cumsum(~tied), "code": codes}).duplicated().sum()
    return bool(still <= 0.05 * tied.sum())


def _interleaves(codes: Array, log: Log) -> bool:
    """Whether ratings follow the last row with the same code, more than they do the last row."""
    rated = log.take(rows := np.flatnonzero(log.rated))
    codes, state = codes[rows], rated.state.astype(float)
    own = np.abs(state - pd.Series(state).groupby([rated.issuer, codes]).shift().to_numpy())
    step = np.abs(state - np.roll(state, 1))
    stays = ~rated.first & (codes == np.roll(codes, 1))
    returns = ~stays & ~np.isnan(own)
    own, jump = own[returns], step[returns]
    wins, losses = (own < jump).sum(), (own > jump).sum()
    # A sign test at three deviations; a few rows convince only if they all agree exactly.
    if wins - losses <= 3 * np.sqrt(wins + losses) and (wins < 2 or own.any()):
        return False
    calm = not stays.any() or step[stays].mean() < 0.75 * jump.mean()
    return bool(calm and own.sum() < 0.75 * jump.sum())
