"""Rating actions, and the stays in one grade that they imply.

A spell runs from an issuer's first rating to its default or withdrawal, or to the end of the
study. A rating after a default or a withdrawal begins a new spell, as though of a new issuer.
Any other exit, such as prepayment, is an absorbing state that competes with default.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import (
    require_known,
)
from markovcredit.data.grades import WITHDRAWAL, grades_of
from markovcredit.data.notes import positive_counts
from markovcredit.data.years import Date, as_year_column, as_years
from markovcredit.errors import DataWarning, InputError
from markovcredit.ratings.labels import (
    is_default,
    is_exit,
    rank,
)

CENSORED = -2

_MAX_YEARS = 1e6
CONFLICTS = "same-day conflicts, settled for the worst rating"

# So long a gap between calendar dates is more likely a mistyped year.
_LONGEST_GAP, _FIRST_CALENDAR_YEAR = 50, 1000


@dataclass(frozen=True)
class Actions:
    """One rating for each issuer and time, in that order."""

    issuer: Array
    time: Array
    state: Array
    grades: tuple[Any, ...]
    default: int | None
    notes: dict[str, Any]
    row: Array
    """Where each action stood among the rows given."""
    no_default: bool = False
    """Whether the reader was told that nothing means default."""

    @classmethod
    def sorted(
        cls,
        issuer: Array,
        time: Array,
        state: Array,
        grades: tuple[Any, ...],
        default: int | None,
        notes: dict[str, Any],
    ) -> Actions:
        """From rows in any order. Of several at one time, the worst rating is kept."""
        step, row = np.diff(issuer), np.arange(len(issuer))
        if not ((step > 0) | ((step == 0) & (np.diff(time) > 0))).all():
            when, dates = pd.factorize(time, sort=True)
            instant = issuer.astype(np.int64) * len(dates) + when
            order = np.argsort(instant * (len(grades) + 1) + state)
            issuer, time, state = issuer[order], time[order], state[order]
            tied = np.append(np.diff(instant[order]) == 0, False)
            differs = tied & (state != np.roll(state, -1))
            conflicts = len(np.unique(np.cumsum(~tied)[differs]))
            settled = {
                CONFLICTS: conflicts,
                "repeated rows dropped": tied & ~differs,
            }
            notes = notes | positive_counts(settled)
            issuer, time, state, row = issuer[~tied], time[~tied], state[~tied], order[~tied]
        same = issuer[1:] == issuer[:-1]
        left, entered = state[:-1][same], state[1:][same]
        rated, withdrawn = (entered >= 0) & (entered != default), left == WITHDRAWAL
        found = {
            "withdrawals, each of which ends a spell": (left >= 0) & (entered == WITHDRAWAL),
            "returns from withdrawal, each a new spell": withdrawn & rated,
            "moves out of default, each a new spell": (left == default) & rated,
            "defaults after a withdrawal, not counted": withdrawn & (entered == default),
        }
        return cls(issuer, time, state, grades, default, positive_counts(found) | notes, row)

    @classmethod
    def read(cls, histories: Any, scale: Any = None, default: Any = None) -> Actions:
        """From a tidy DataFrame."""
        if (
            not isinstance(histories, pd.DataFrame)
            or not {"id", "time", "rating"} <= set(histories.columns)
            or histories.empty
        ):
            raise InputError(
                "histories are a DataFrame of id, time and rating; get one from read_histories"
            )
        rating, time = histories["rating"], as_year_column(histories["time"])
        (issuer, _), (codes, labels) = _codes(histories["id"]), _codes(rating)
        years = pd.to_numeric(time, errors="coerce").to_numpy(float)
        if (bad := (issuer < 0) | (codes < 0) | ~(np.abs(years) < _MAX_YEARS)).any():
            raise InputError(
                f"row {histories.index[bad.argmax()]!r} lacks an id, a rating or a time in years; "
                "mend it, or use read_histories with incomplete='drop'"
            )
        known = histories.attrs.get("default")
        if scale is None and isinstance(rating.dtype, pd.CategoricalDtype) and rating.cat.ordered:
            scale = labels
            default = False if default is None and known is False else default
        if default is None and known is not False and known in labels:
            default = known
        grades, places, last = grades_of(labels, scale, default)
        notes = dict(histories.attrs.get("notes", {}))
        state = np.array(places, dtype=np.int16)[codes]
        actions = cls.sorted(issuer, years, state, grades, last, notes)
        return replace(actions, no_default=histories.attrs.get("has_default") is False)

    @property
    def has_transition(self) -> bool:
        """Whether any issuer goes from one grade to another, or to default."""
        left, entered = self.state[:-1], self.state[1:]
        changes = (left != entered) & (left != WITHDRAWAL) & (entered != WITHDRAWAL)
        return bool((changes & (self.issuer[1:] == self.issuer[:-1])).any())

    @cached_property
    def exits(self) -> list[int]:
        """The places of the ways out other than default: so named, and never left."""
        named = [i for i, x in enumerate(self.grades) if is_exit(x) and i != self.default]
        if not named:
            return []
        left, entered = self.state[:-1], self.state[1:]
        moved = (self.issuer[1:] == self.issuer[:-1]) & (entered >= 0) & (entered != left)
        return [i for i in named if not (left[moved] == i).any()]

    @property
    def absorbing(self) -> list[int]:
        """The places of default and the other exits."""
        return self.exits if self.default is None else [*self.exits, self.default]

    def default_option(self, given: Any) -> Any:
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
                f"the study runs from {first:g} to {last:g}; it must end after it starts"
            )
        if last - first > _LONGEST_GAP and first > _FIRST_CALENDAR_YEAR:
            times = np.unique(np.append(self.time.clip(first, last), last))
            for k in np.flatnonzero(np.diff(times) > _LONGEST_GAP)[:1]:
                warn(
                    f"no rating is dated between {times[k]:g} and {times[k + 1]:g}, yet those "
                    "years count as time at risk; check the dates, and give end= as text such as "
                    "'2025-12-31'",
                    DataWarning,
                )
        return first, last

    def stays(self, start: float, end: float, censor: str = "end") -> RatingStays:
        """The stays in a grade other than default or an exit, within a window."""
        require_known("censor=", censor, ("end", "last"))
        follows = np.append(self.issuer[1:] == self.issuer[:-1], False)
        until = np.where(follows, np.roll(self.time, -1), np.inf if censor == "end" else self.time)
        entered = np.where(follows & (until <= end), np.roll(self.state, -1), CENSORED)
        rated = (self.state >= 0) & ~np.isin(self.state, self.absorbing)
        kept = rated & (until > start) & (self.time < end)
        if not (kept & (until > self.time)).any():
            raise InputError(f"nobody is rated for any time between {start:g} and {end:g}")
        rows = np.flatnonzero(kept)
        begin, until = np.maximum(self.time[rows], start), np.minimum(until[rows], end)
        return RatingStays(rows, self.state[rows], entered[rows], begin, until)


@dataclass(frozen=True)
class RatingStays:
    """For each stay: its action, its grade, what came next, and when it began and ended."""

    action: Array
    state: Array
    entered: Array
    begin: Array
    end: Array

    @property
    def moved(self) -> Array:
        """Which end in a transition to another grade, or to default."""
        return np.asarray((self.entered >= 0) & (self.entered != self.state))


def _codes(column: pd.Series) -> tuple[Array, list[Any]]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        return column.cat.codes.to_numpy(), categories.tolist() if column.name == "rating" else []
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise InputError(f"each {column.name} must be text or a number ({error})") from error
    return codes, values.tolist()
