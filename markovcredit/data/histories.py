"""Rating actions, and the stays in one grade that they imply.

A spell runs from an issuer's first rating to its default or withdrawal, or to the end of the
study. A rating after a default or a withdrawal begins a new spell, as though of a new issuer.
Any other exit, such as prepayment, is an absorbing state that competes with default.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import (
    require_known,
)
from markovcredit.data.grades import WITHDRAWAL, Default, Scale, grades_of
from markovcredit.data.notes import Notes, positive_counts
from markovcredit.data.years import FIRST_CALENDAR_YEAR, Date, as_year_column, as_years
from markovcredit.errors import DataWarning, InputError, keyword
from markovcredit.ratings.labels import (
    is_default,
    is_exit,
    rank,
)

CENSORED = -2
"""What follows a stay that is still running when the study ends."""

CONFLICTS = "same-day conflicts, settled for the worst rating"

# A larger number is no time in years. It may be a date such as 20201231.
_MAX_YEARS = 1e6
# A gap of more years between calendar dates is more likely a mistyped year.
_LONGEST_GAP = 50


@dataclass(frozen=True)
class Actions:
    """One rating for each issuer and time, in that order.

    Attributes
    ----------
    issuer : ndarray of int, shape (actions,)
        Numbered from 0.
    time : ndarray of float, shape (actions,)
        In years.
    state : ndarray of int, shape (actions,)
        The position of the new rating among `grades`, or `WITHDRAWAL`.
    grades : tuple
        Best first, then any other exits, then default.
    default : int or None
        The position of default.
    notes : dict
        Counts of what was irregular.
    row : ndarray of int, shape (actions,)
        Where each action stood among the rows given.
    no_default : bool
        Whether the reader was told that nothing means default.
    """

    issuer: Array
    time: Array
    state: Array
    grades: tuple[Hashable, ...]
    default: int | None
    notes: Notes
    row: Array
    no_default: bool = False

    @classmethod
    def sorted(
        cls,
        issuer: Array,
        time: Array,
        state: Array,
        grades: tuple[Hashable, ...],
        default: int | None,
        notes: Notes,
    ) -> Actions:
        """From rows in any order. Of several at one time, the worst rating is kept."""
        row = np.arange(len(issuer))
        if not _are_in_order(issuer, time):
            row, settled = _worst_at_each_time(issuer, time, state, len(grades))
            notes = notes | settled
            issuer = issuer[row]
            time = time[row]
            state = state[row]

        return cls(
            issuer=issuer,
            time=time,
            state=state,
            grades=grades,
            default=default,
            notes=_spell_notes(issuer, state, default) | notes,
            row=row,
        )

    @classmethod
    def read(
        cls, histories: object, scale: Scale | None = None, default: Default = None
    ) -> Actions:
        """From a tidy DataFrame."""
        if (
            not isinstance(histories, pd.DataFrame)
            or not {"id", "time", "rating"} <= set(histories.columns)
            or histories.empty
        ):
            raise InputError(
                "histories are a DataFrame of id, time and rating",
                cure="get one from read_histories",
            )

        rating = histories["rating"]
        issuer, _ = _codes(histories["id"])
        codes, distinct = _codes(rating)
        years = pd.to_numeric(as_year_column(histories["time"]), errors="coerce").to_numpy(float)
        is_incomplete = (issuer < 0) | (codes < 0) | ~(np.abs(years) < _MAX_YEARS)
        if is_incomplete.any():
            row = histories.index[int(is_incomplete.argmax())]
            raise InputError(
                f"row {row!r} lacks an id, a rating or a time in years",
                cure=f"mend it, or use read_histories with {keyword('incomplete', 'drop')}",
            )

        # What the reader found holds, unless the caller says otherwise.
        labels = distinct.tolist()
        recorded = histories.attrs.get("default")
        if scale is None and isinstance(rating.dtype, pd.CategoricalDtype) and rating.cat.ordered:
            scale = labels
            if default is None and recorded is False:
                default = False
        if default is None and recorded is not False and recorded in labels:
            default = recorded

        grades = grades_of(labels, scale, default)
        state = np.array(grades.places, dtype=np.int16)[codes]
        notes = dict(histories.attrs.get("notes", {}))
        actions = cls.sorted(issuer, years, state, grades.order, grades.default, notes)
        return replace(actions, no_default=histories.attrs.get("has_default") is False)

    @property
    def has_transition(self) -> bool:
        """Whether any issuer goes from one grade to another, or to default."""
        left, entered = _successive_states(self.issuer, self.state)
        return bool(((left != entered) & (left != WITHDRAWAL) & (entered != WITHDRAWAL)).any())

    @cached_property
    def exits(self) -> list[int]:
        """The places of the ways out other than default: so named, and never left."""
        named = [i for i, x in enumerate(self.grades) if is_exit(x) and i != self.default]
        if not named:
            return []
        left, entered = _successive_states(self.issuer, self.state)
        ever_left = left[(entered != WITHDRAWAL) & (entered != left)]
        return [i for i in named if i not in ever_left]

    @property
    def absorbing(self) -> list[int]:
        """The places of default and the other exits."""
        return self.exits if self.default is None else [*self.exits, self.default]

    def default_option(self, given: Default) -> Hashable:
        """The ``default=`` for a chain or a table of these grades, after the user's own."""
        if self.default is not None:
            return self.grades[self.default]
        # An agency's grade that nobody happens to leave is no default.
        ranks = [rank(x) for x in self.grades if not is_exit(x)]
        if self.no_default or (ranks and ranks[-1] is not None):
            return False
        # A grade keeps a name such as D only if the user has said that it is no default.
        return False if given is False or any(map(is_default, self.grades)) else None

    def window(self, start: Date | None, end: Date | None) -> tuple[float, float]:
        """The years at which a study begins and ends: by default, those of the data."""
        first = float(self.time.min()) if start is None else as_years(start, "start")
        last = float(self.time.max()) if end is None else as_years(end, "end")
        if last <= first:
            raise InputError(
                f"the study runs from {first:g} to {last:g}", cure="it must end after it starts"
            )
        if last - first > _LONGEST_GAP and first > FIRST_CALENDAR_YEAR:
            _warn_of_long_gap(np.unique(np.append(self.time.clip(first, last), last)))
        return first, last

    def stays(self, start: float, end: float, censor: str = "end") -> RatingStays:
        """The stays in a grade other than default or an exit, within a window."""
        require_known(keyword("censor"), censor, ("end", "last"))
        has_next = np.append(self.issuer[1:] == self.issuer[:-1], False)
        last_rating_ends = np.inf if censor == "end" else self.time
        until = np.where(has_next, np.roll(self.time, -1), last_rating_ends)
        entered = np.where(has_next & (until <= end), np.roll(self.state, -1), CENSORED)

        is_rated = (self.state >= 0) & ~np.isin(self.state, self.absorbing)
        in_window = is_rated & (until > start) & (self.time < end)
        if not (in_window & (until > self.time)).any():
            raise InputError(f"nobody is rated for any time between {start:g} and {end:g}")

        rows = np.flatnonzero(in_window)
        return RatingStays(
            action=rows,
            state=self.state[rows],
            entered=entered[rows],
            begin=np.maximum(self.time[rows], start),
            end=np.minimum(until[rows], end),
        )


@dataclass(frozen=True)
class RatingStays:
    """The stays of issuers in one grade, each from one action to the next.

    Attributes
    ----------
    action : ndarray of int, shape (stays,)
        The position of the action that begins it.
    state : ndarray of int, shape (stays,)
        Its grade.
    entered : ndarray of int, shape (stays,)
        The next state, which may be the same one, `WITHDRAWAL` or `CENSORED`.
    begin, end : ndarray of float, shape (stays,)
        Its limits in years, within the study's window.
    """

    action: Array
    state: Array
    entered: Array
    begin: Array
    end: Array

    @property
    def moved(self) -> Array:
        """Which end in a transition to another grade, or to default."""
        return np.asarray((self.entered >= 0) & (self.entered != self.state))


def _codes(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's position among a column's distinct values, or -1 for none; and those values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories
    try:
        return pd.factorize(column)
    except TypeError as error:
        raise InputError(f"each {column.name} must be text or a number ({error})") from error


def _are_in_order(issuer: Array, time: Array) -> bool:
    """Whether rows are sorted by issuer and then by time, with no ties."""
    step = np.diff(issuer)
    return bool(((step > 0) | ((step == 0) & (np.diff(time) > 0))).all())


def _worst_at_each_time(
    issuer: Array, time: Array, state: Array, grades: int
) -> tuple[Array, Notes]:
    """The row with the worst rating for each issuer and time, in order; and what is left out."""
    # One whole number for the issuer, the time and the state needs only one sort.
    when, dates = pd.factorize(time, sort=True)
    instant = issuer.astype(np.int64) * len(dates) + when
    order = np.argsort(instant * (grades + 1) + state)

    is_superseded = np.append(np.diff(instant[order]) == 0, False)
    sorted_states = state[order]
    differs = is_superseded & (sorted_states != np.roll(sorted_states, -1))
    instant_number = np.cumsum(~is_superseded)
    counts = {
        CONFLICTS: len(np.unique(instant_number[differs])),
        "repeated rows dropped": (is_superseded & ~differs).sum(),
    }
    return order[~is_superseded], positive_counts(counts)


def _successive_states(issuer: Array, state: Array) -> tuple[Array, Array]:
    """The earlier and the later state of each two successive actions of one issuer."""
    is_same_issuer = issuer[1:] == issuer[:-1]
    return state[:-1][is_same_issuer], state[1:][is_same_issuer]


def _spell_notes(issuer: Array, state: Array, default: int | None) -> Notes:
    """Counts of the actions that end a spell early, or begin another."""
    left, entered = _successive_states(issuer, state)
    enters_grade = (entered >= 0) & (entered != default)
    was_withdrawn = left == WITHDRAWAL
    return positive_counts(
        {
            "withdrawals, each of which ends a spell": ~was_withdrawn & (entered == WITHDRAWAL),
            "returns from withdrawal, each a new spell": was_withdrawn & enters_grade,
            "moves out of default, each a new spell": (left == default) & enters_grade,
            "defaults after a withdrawal, not counted": was_withdrawn & (entered == default),
        }
    )


def _warn_of_long_gap(times: Array) -> None:
    """Warn of the first gap between sorted times that suggests a mistyped year."""
    is_long = np.diff(times) > _LONGEST_GAP
    if is_long.any():
        k = is_long.argmax()
        warn(
            f"no rating is dated between {times[k]:g} and {times[k + 1]:g}, yet those years count "
            f"as time at risk; check the dates, and give {keyword('end')} as text such as "
            "'2025-12-31'",
            DataWarning,
        )
