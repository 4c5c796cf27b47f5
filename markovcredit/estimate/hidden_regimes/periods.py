"""Transitions and years at risk, period by period, with the calendar's share taken out.

Where many actions carry one date, such as a month's end, the likelihood of exact times would make
a regime of that date. Such files are read by month, and each month of the year gets a seasonal
factor on its years at risk. Each transition has its own: defaults are often dated exactly when
reviews are not, and a yearly review makes one long transition of several short ones.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.data.histories import RatingStays
from markovcredit.errors import TooLargeError

DAY, MONTH = 1 / 365.25, 1 / 12
UPGRADE, DOWNGRADE, DEFAULT, EXIT = range(4)

_MIDNIGHT = 2000 + DAY / 2
_MAX_PERIODS, _MAX_ENTRIES = 40_000, 1_000_000
# No two calendar dates are further apart, so a longer study has its dates in other units.
_MAX_YEARS = 10_000
_CHANCE = 1e-4
_NEIGHBOURS, _UNEVEN = 14, 0.04
# Month ends, and the last business days before them, stray this far from a grid of twelfths.
_SLACK = 5 * DAY
_BATCH_SIZE, _BATCH_RATIO = 20, 8


@dataclass(frozen=True)
class Periods:
    """The counts and years at risk, by (period, transition), of the transitions that were seen."""

    counts: Array
    years: Array
    kind: Array
    length: float

    @property
    def rates(self) -> Array:
        """The estimate with one regime."""
        return np.asarray(self.counts.sum(axis=0) / np.maximum(self.years.sum(axis=0), 1e-12))

    def merged(self, width: int) -> Periods:
        """With every `width` periods made one."""
        cuts = np.arange(0, len(self.counts), width)
        counts, years = (np.add.reduceat(x, cuts) for x in (self.counts, self.years))
        return Periods(counts, years, self.kind, self.length * width)

    def pooled(self) -> Periods:
        """By kind of transition, against the number that one regime would give."""
        kinds = np.unique(self.kind)
        member = (self.kind[:, None] == kinds).astype(float)
        return Periods(self.counts @ member, self.years * self.rates @ member, kinds, self.length)


def require_calendar_span(first: float, last: float) -> None:
    """Raise for a study that has too many months to list."""
    if last - first > _MAX_YEARS:
        raise TooLargeError(
            f"the study runs from {first:g} to {last:g}, and regimes can be read over at most "
            f"{_MAX_YEARS:,} years; give the times, start= and end= in years, or as dates such as "
            "'2025-12-31'"
        )


def is_clustered(times: Array, first: float, last: float) -> bool:
    """Whether a date, or a part of the week, month or year, has more transitions than by chance."""
    days, counts = np.unique(np.ceil((times - _MIDNIGHT) / DAY).astype(int), return_counts=True)
    total = np.append(0, counts.cumsum())
    before = total[:-1] - total[np.searchsorted(days, days - _NEIGHBOURS)]
    after = total[np.searchsorted(days, days + _NEIGHBOURS, "right")] - total[1:]
    # The day of a switch stands out from one side only, and a cluster from both.
    chance = special.betainc(counts, np.maximum(before, after) + 1, 1 / (_NEIGHBOURS + 1))
    if chance.min() * (last - first) / DAY < _CHANCE:
        return True
    every = np.arange(days[0], min(days[-1] + 1, days[0] + _MAX_PERIODS))
    for slots, slot_of in (7, lambda x: x % 7), (10, lambda x: (x * DAY / MONTH % 1 * 10) // 1):
        seen = np.bincount(slot_of(days).astype(int), counts, slots)
        if _is_uneven(seen, np.bincount(slot_of(every).astype(int), minlength=slots)):
            return True
    return _is_seasonal(times, first, last)


def _is_uneven(counts: Array, days: Array) -> bool:
    """Pearson's test of counts in proportion to days. Switches alone leave a few percent."""
    expected = (counts.sum() * days / days.sum())[days > 0]
    statistic = ((counts[days > 0] - expected) ** 2 / expected).sum()
    large = statistic > _UNEVEN**2 * counts.sum()
    return bool(large and special.chdtrc(len(days) - 1, statistic) < _CHANCE)


def _is_seasonal(times: Array, first: float, last: float) -> bool:
    """Whether some month of the year differs from the months around it, year after year."""
    years = int(last - first) - 1
    if years < 3:
        return False
    size = 12 * (years + 1)
    roots = np.sqrt(np.bincount(((times - first) / MONTH).astype(int), minlength=size)[:size])
    for lag in (1, 3, 6):
        around = (np.roll(roots, lag) + np.roll(roots, -lag)) / 2
        excess = (roots - around)[6:-6].reshape(years, 12)
        t = np.abs(excess.mean(axis=0)) / (excess.std(axis=0, ddof=1) + 1e-9) * np.sqrt(years)
        if 12 * special.stdtr(years - 1, -t.max()) < _CHANCE:
            return True
    return False


def period_edges(times: Array, first: float, last: float, clustered: bool, size: int) -> Array:
    """Edges that cover the window: of days, or of months that end just after their busiest date.

    Periods are longer where `size` transitions in each would make too large a table.
    """
    length, anchor = DAY, _MIDNIGHT
    if clustered:
        busiest = np.bincount((times / MONTH % 1 * 30).astype(int)).argmax()
        length, anchor = MONTH, (busiest + 0.5) / 30 * MONTH + _SLACK
    else:
        most = np.clip(_MAX_ENTRIES / size, 1000, _MAX_PERIODS)
        length *= np.ceil((last - first) / DAY / most)
    low, high = np.floor((first - anchor) / length), np.ceil((last - anchor) / length)
    require_memory(64.0 * (high - low) * size, "the table of periods", "pass start= and end=")
    return np.asarray(anchor + length * np.arange(low, high + 1))


def years_at_risk(stays: RatingStays, edges: Array, size: int) -> Array:
    """By (period, grade)."""
    shape = (len(edges) - 1, size)
    entries, part = np.zeros(shape), np.zeros(shape)
    for time, sign in (stays.begin, 1), (stays.end, -1):
        period = period_of(time, edges)
        cell = period * size + stays.state
        entries += sign * np.bincount(cell, minlength=entries.size).reshape(shape)
        part += sign * np.bincount(cell, edges[period + 1] - time, part.size).reshape(shape)
    present = entries.cumsum(axis=0) - entries
    return np.asarray(np.maximum(present * np.diff(edges)[:, None] + part, 0))


def period_of(times: Array, edges: Array) -> Array:
    """A period includes its end."""
    return np.asarray(np.clip(np.searchsorted(edges, times) - 1, 0, len(edges) - 2))


def with_partial_months(
    periods: Periods, times: Array, kinds: Array, edges: Array, first: float, last: float
) -> Periods:
    """Weigh the first and last months by the share of transitions that so much of a month holds."""
    if len(edges) < 5:
        return periods
    years, period = periods.years.copy(), period_of(times, edges)
    for group in (False, True):
        among, columns = (kinds == DEFAULT) == group, (periods.kind == DEFAULT) == group
        if not among.any():
            continue
        phase = (times - edges[period])[among]
        seen = np.bincount(period[among], minlength=len(years))
        for month, cut, inside in (0, first - edges[0], False), (-1, last - edges[-2], True):
            shares = [np.mean((phase <= cut + x) == inside) for x in (-_SLACK, 0, _SLACK)]
            # A cluster near the cut may lie on either side of it: see how full the month is.
            like = seen[month % 12 if month == 0 else (len(seen) - 1) % 12 :: 12]
            others = like[1:] if month == 0 else like[:-1]
            usual = others[0 if month == 0 else -1] if len(others) else seen[1:-1].mean()
            share = shares[1]
            if max(shares) - min(shares) > 0.5:
                share = max(shares) if seen[month] > usual / 4 else min(shares)
            covered = (cut if inside else MONTH - cut) / MONTH
            years[month, columns] *= max(share, 1e-3 * covered) / max(covered, 1e-9)
    return replace(periods, years=years)


def batch_dates(times: Array, edges: Array) -> Array:
    """Dates far busier than any in the months beside them, or in that month of the years beside."""
    dates, counts = np.unique(times, return_counts=True)
    month, busiest = period_of(dates, edges), np.zeros(len(edges) + 24)
    np.maximum.at(busiest, month + 12, counts)
    usual = np.max([busiest[month + 12 + lag] for lag in (-12, -1, 1, 12)], axis=0)
    return np.asarray(dates[(counts >= _BATCH_SIZE) & (counts > _BATCH_RATIO * usual)])


def without(periods: Periods, left_out: Array) -> Periods:
    """With nothing seen in these periods."""
    kept = ~np.isin(np.arange(len(periods.counts)), left_out)[:, None]
    return replace(periods, counts=periods.counts * kept, years=periods.years * kept)


def seasonally_adjusted(periods: Periods, rates: Array) -> Periods:
    """With the likeliest seasonal factors, given the `rates` by (period, transition).

    The factors average 1 over the years at risk, so the rates remain those of a whole year.
    """
    season = np.arange(len(periods.years)) % 12
    member = (season == np.arange(12)[:, None]).astype(float)
    factors = member @ periods.counts / np.maximum(member @ (periods.years * rates), 1e-100)
    years = periods.years * factors[season]
    years *= periods.years.sum(axis=0) / np.maximum(years.sum(axis=0), 1e-100)
    return replace(periods, years=years)
