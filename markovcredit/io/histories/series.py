"""Whether a column under an unknown heading parts an issuer's ratings into several series.

A short file cannot show that such a column is harmless, so there its structure is enough for a
question. A long one shows whether ratings follow the last row, or the last with the same value.
"""

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit.io.histories.contents import holds_ratings
from markovcredit.io.histories.events import ActionLog, varies
from markovcredit.io.histories.headings import mentions, units
from markovcredit.io.tabular.columns import Column
from markovcredit.io.tabular.dates import is_date
from markovcredit.io.tabular.numbers import numbers_of
from markovcredit.ratings.labels import rank

# A column that names series has no more names than this, or numbers than the next.
_MAX_KINDS = 8
_MAX_CODES = 4
# Up to so many distinct letters or numbers may be codes, though they look like grades.
_MAX_CODES_LIKE_GRADES = 3
# So many distinct cells are searched for a word such as "stable" or "upgrade".
_SEARCHED_CELLS = 20

# In so few rows, changes of value, or rows without such a change, anything may be chance.
_FEW_ROWS = 25
_FEW_SWITCHES = 30
_FEW_STAYS = 5
# In a file of up to so many rows, a harmless heading is believed.
_SHORT_FILE = 4 * _FEW_ROWS

# Ties are rows with the issuer and the time of the row before. They are frequent at this share of
# the rows, and the rule at the next.
_FREQUENT_TIES = 0.15
_USUAL_TIES = 0.3
# They are widespread if this share of the issuers have one, and at least so many.
_TIED_ISSUER_SHARE = 0.8
_LEAST_TIED_ISSUERS = 3
# A column explains the ties if it leaves no more than this share of them.
_UNEXPLAINED_TIES = 0.05

# The sign test of the two predecessors asks for so many standard deviations.
_DEVIATIONS = 3
# Within true series, ratings change by less than this share of their change between series.
_SMALLER_STEP = 0.75


def sign_of_series(column: Column, rating: Column, log: ActionLog) -> str | None:
    """What suggests that the column does so, if anything. The rows are sorted."""
    if mentions(column.heading, "tally"):
        return None
    codes = column.codes
    names_kinds = _could_name_kinds(column, rating)
    if _is_class_of_grades(codes, log) and not (names_kinds and _may_only_seem_so(column, log)):
        return None

    if _parts_ties(codes, log, names_kinds):
        return "tells apart the ratings that an issuer has at one time"
    if _is_about_ratings(column, rating) or _is_described(column, log):
        return None

    rows = np.flatnonzero(log.rated)
    if len(rows) and _interleaves(codes[rows], log.take(rows), names_kinds):
        return "seems to part an issuer's ratings into series"
    return None


def _may_only_seem_so(column: Column, log: ActionLog) -> bool:
    """Whether a column that looks like a class of grades may name series all the same."""
    # A class has one value at a time.
    if log.tied.mean() > _USUAL_TIES:
        return True
    # In a few rows, two series may happen never to share a grade.
    is_text = numbers_of(column.present) is None
    is_headed_as_rating = mentions(column.heading, "rating", "other rating")
    return is_text and not is_headed_as_rating and len(column.codes) <= _FEW_ROWS


def _is_described(column: Column, log: ActionLog) -> bool:
    """Whether the heading or the cells are known as harmless, in a file too short to refute it."""
    if len(log.state) > _SHORT_FILE:
        return False
    has_outlooks = any(mentions(x, "outlook") for x in column.filled[:_SEARCHED_CELLS])
    return has_outlooks or mentions(column.heading, "description")


def _is_about_ratings(column: Column, rating: Column) -> bool:
    """Whether the cells are other ratings or rating actions. A and B, or 1 and 2, may be codes."""
    if any(mentions(x, "change") for x in column.filled[:_SEARCHED_CELLS]):
        return True
    # Under an agency's name, numbers are its ratings recoded.
    if mentions(column.heading, "agency's name") and numbers_of(column.present) is not None:
        return not column.is_flag
    return holds_ratings(column, rating) and (
        len(column.filled) > _MAX_CODES_LIKE_GRADES
        or any(len(str(x)) > 1 and rank(x) is not None for x in column.filled)
        or mentions(column.heading, "rating", "previous rating", "next rating", "agency's name")
    )


def _could_name_kinds(column: Column, rating: Column) -> bool:
    """Whether a column has a few names or codes, and is not known to be something else."""
    if len(column.values) > _MAX_KINDS or column.is_flag:
        return False
    values = column.present
    if len(values) < 2:
        return False

    if mentions(column.heading, "description", "not a time", "grade class", "status", "time"):
        return False
    has_unit = len(str(column.heading)) > 1 and units(column.heading)
    if has_unit or _is_about_ratings(column, rating):
        return False

    numbers = numbers_of(values)
    if numbers is None:
        return not any(is_date(x) or mentions(x, "outlook", "grade class") for x in values)
    are_few = len(values) <= min(_MAX_CODES, len(column.codes) / 2)
    return are_few and bool(((numbers % 1 == 0) & (numbers >= 0)).all())


def _is_class_of_grades(codes: Array, log: ActionLog) -> bool:
    """Whether each code stands for a run of neighbouring grades, as a rating's number does."""
    codes = codes[log.rated]
    state = log.state[log.rated]
    if not len(state):
        return True
    if varies(codes, state):
        return False

    _, row_of_grade = np.unique(state, return_index=True)
    by_grade = codes[row_of_grade]
    runs = np.count_nonzero(np.diff(by_grade)) + 1
    return bool(runs == len(set(by_grade)))


def _parts_ties(codes: Array, log: ActionLog, names_kinds: bool) -> bool:
    """Whether an issuer has several ratings at one time, and the codes tell them apart."""
    tied = log.tied
    if not (tied & log.changed).any():
        return False

    distinct_codes = codes.max() + 1
    are_frequent = tied.sum() >= max(2, _FREQUENT_TIES * len(codes)) and distinct_codes < len(codes)
    # Two series seldom change on one day, but they often begin on one.
    enough_issuers = max(_LEAST_TIED_ISSUERS, _TIED_ISSUER_SHARE * log.first.sum())
    are_widespread = len(np.unique(log.issuer[tied])) >= enough_issuers
    if not (names_kinds or are_frequent or (are_widespread and distinct_codes <= _MAX_KINDS)):
        return False

    rows = pd.DataFrame({"instant": np.cumsum(~tied), "code": codes, "state": log.state})
    repeats = rows.duplicated().sum()
    unexplained = rows.duplicated(["instant", "code"]).sum() - repeats
    return bool(unexplained <= _UNEXPLAINED_TIES * (tied.sum() - repeats))


def _are_larger(across: Array, within: Array) -> bool:
    """Whether ratings change more where the code changes, by two standard errors."""
    if len(within) < _FEW_STAYS:
        return True
    error = np.sqrt(across.var() / len(across) + within.var() / len(within))
    return bool(across.mean() - within.mean() > 2 * error)


def _interleaves(codes: Array, log: ActionLog, names_kinds: bool) -> bool:
    """Whether codes alternate within issuers, and the ratings do not show that to be chance.

    Each rating has two possible predecessors: the issuer's last row, and its last row with the same
    code. If the codes are series, the second is the nearer in grades.
    """
    state = log.state.astype(float)
    last_state = np.roll(state, 1)
    last_with_code = pd.Series(state).groupby([log.issuer, codes]).shift().to_numpy()
    step = np.abs(state - last_state)

    stays = ~log.first & (codes == np.roll(codes, 1))
    switches = ~log.first & ~stays
    returns = switches & ~np.isnan(last_with_code)

    # A sign test, on the rows that return to a code and so have both predecessors.
    step_within = np.abs(state - last_with_code)[returns]
    step_across = step[returns]
    wins = (step_within < step_across).sum()
    losses = (step_within > step_across).sum()
    margin = _DEVIATIONS * np.sqrt(wins + losses)

    # Where the cells look like names of series, it is enough that the ratings do not refute that.
    if switches.sum() < _FEW_SWITCHES:
        is_unrefuted = losses - wins <= margin / 2
    else:
        is_unrefuted = losses <= wins and _are_larger(step[switches], step[stays])
    # Splitting changes the transitions counted only if it gives some row another predecessor.
    matters = (switches & np.where(returns, last_with_code != last_state, step > 0)).any()
    if names_kinds and matters and is_unrefuted:
        # A change for good, as of a sector, goes one way only.
        ways = set(zip(np.roll(codes, 1)[switches].tolist(), codes[switches].tolist()))
        if returns.any() or any((new, old) in ways for old, new in ways):
            return True

    # Otherwise the ratings must show it. A few rows convince only if they all agree exactly.
    is_exact = wins >= 2 and not step_within.any()
    if wins - losses <= margin and not is_exact:
        return False
    if stays.any() and step[stays].mean() >= _SMALLER_STEP * step_across.mean():
        return False
    return bool(step_within.sum() < _SMALLER_STEP * step_across.sum())
