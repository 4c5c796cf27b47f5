"""Transitions and years at risk, period by period."""

from dataclasses import dataclass, replace

import numpy as np

from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.data.histories import RatingStays
from markovcredit.errors import TooLargeError

MONTHS_A_YEAR = 12
MONTH = 1 / MONTHS_A_YEAR
DAY = 1 / 365.25
# An edge between days. It is half a day from a date, so that rounding cannot move one across it.
DAY_EDGE = 2000 + DAY / 2
# Month ends, and the last business days before them, stray this far from a grid of twelfths.
MONTH_END_SLACK = 5 * DAY

# The kinds of transition.
UPGRADE, DOWNGRADE, DEFAULT, EXIT = range(4)

# A century of days. A longer study has periods of several days,
MAX_PERIODS = 40_000
# as has one whose table would have more entries than this,
_MAX_ENTRIES = 1_000_000
# though the table's size never cuts it to fewer periods than this.
_FEWEST_PERIODS = 1000
# A rough cost, to turn down a study that is too large.
_BYTES_AN_ENTRY = 64.0
# No two calendar dates are further apart, so a longer study has its dates in other units.
_MAX_YEARS = 10_000
# A month is cut into so many parts, to find its busiest day.
_DAYS_A_MONTH = 30
# Gives a transition with no years at risk a rate of 0, and not 0 / 0.
_LEAST_YEARS = 1e-12


@dataclass(frozen=True)
class Periods:
    """A study in periods of equal length, for the transitions that were seen.

    Attributes
    ----------
    counts : (period, transition)
        How many were made.
    years : (period, transition)
        The years at risk of them.
    kind : (transition,)
        UPGRADE, DOWNGRADE, DEFAULT or EXIT.
    length : float
        The years in a period.
    """

    counts: Array
    years: Array
    kind: Array
    length: float

    @property
    def rates(self) -> Array:
        """The estimate with one regime."""
        years = np.maximum(self.years.sum(axis=0), _LEAST_YEARS)
        return np.asarray(self.counts.sum(axis=0) / years)

    @property
    def is_adverse(self) -> Array:
        """Which transitions are downgrades or defaults."""
        return np.isin(self.kind, (DOWNGRADE, DEFAULT))

    def merged(self, width: int) -> Periods:
        """With every `width` periods made one."""
        cuts = np.arange(0, len(self.counts), width)
        return replace(
            self,
            counts=np.add.reduceat(self.counts, cuts),
            years=np.add.reduceat(self.years, cuts),
            length=self.length * width,
        )

    def by_kind(self) -> Periods:
        """With a column for each kind, whose `years` are the counts that one regime would give."""
        kinds = np.unique(self.kind)
        is_of_kind = (self.kind[:, None] == kinds).astype(float)
        expected = self.years * self.rates
        return replace(
            self, counts=self.counts @ is_of_kind, years=expected @ is_of_kind, kind=kinds
        )

    def only_seen(self) -> Periods:
        """Without the transitions that have no count."""
        seen = self.counts.any(axis=0)
        return replace(
            self, counts=self.counts[:, seen], years=self.years[:, seen], kind=self.kind[seen]
        )

    def without(self, left_out: Array) -> Periods:
        """With nothing seen in the periods at these positions."""
        counts = self.counts.copy(order="K")
        years = self.years.copy(order="K")
        counts[left_out] = 0.0
        years[left_out] = 0.0
        return replace(self, counts=counts, years=years)


def require_calendar_span(first: float, last: float) -> None:
    """Raise for a study that has too many months to list."""
    if last - first > _MAX_YEARS:
        raise TooLargeError(
            f"the study runs from {first:g} to {last:g}, and regimes can be read over at most "
            f"{_MAX_YEARS:,} years",
            cure="give the times, start= and end= in years, or as dates such as '2025-12-31'",
        )


def period_edges(
    times: Array, first: float, last: float, *, by_month: bool, n_transitions: int
) -> Array:
    """Edges that cover the window: of days, or of months that end just after their busiest date."""
    if by_month:
        busiest_day = np.bincount((times / MONTH % 1 * _DAYS_A_MONTH).astype(int)).argmax()
        anchor = (int(busiest_day) + 0.5) / _DAYS_A_MONTH * MONTH + MONTH_END_SLACK
        length = MONTH
    else:
        most_periods = np.clip(_MAX_ENTRIES / n_transitions, _FEWEST_PERIODS, MAX_PERIODS)
        anchor = DAY_EDGE
        length = DAY * np.ceil((last - first) / DAY / most_periods)

    first_edge = np.floor((first - anchor) / length)
    last_edge = np.ceil((last - anchor) / length)
    needed = _BYTES_AN_ENTRY * (last_edge - first_edge) * n_transitions
    require_memory(needed, "the table of periods", "pass start= and end=")
    return np.asarray(anchor + length * np.arange(first_edge, last_edge + 1))


def period_of(times: Array, edges: Array) -> Array:
    """The period of each time. A period includes its end."""
    return np.asarray(np.clip(np.searchsorted(edges, times) - 1, 0, len(edges) - 2))


def years_at_risk(stays: RatingStays, edges: Array, n_grades: int) -> Array:
    """By (period, grade)."""
    shape = (len(edges) - 1, n_grades)

    def arrivals(times: Array) -> tuple[Array, Array]:
        """How many of these times each period and grade has, and their years until it ends."""
        period = period_of(times, edges)
        flat = period * n_grades + stays.state
        number = np.bincount(flat, minlength=shape[0] * n_grades)
        years = np.bincount(flat, edges[period + 1] - times, shape[0] * n_grades)
        return number.reshape(shape), years.reshape(shape)

    begun, years_gained = arrivals(stays.begin)
    ended, years_lost = arrivals(stays.end)
    change = begun - ended
    present_at_start = change.cumsum(axis=0) - change
    years = present_at_start * np.diff(edges)[:, None] + (years_gained - years_lost)
    return np.asarray(np.maximum(years, 0))
