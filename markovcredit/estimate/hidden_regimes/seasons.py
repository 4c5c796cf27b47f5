"""Dates that cluster, and how the calendar's share of the transitions is taken out.

Where many actions carry one date, such as a month's end, the likelihood of exact times would make
a regime of that date. Such files are read by month, and each month of the year gets a seasonal
factor on its years at risk. Each transition has its own: defaults are often dated exactly when
reviews are not, and a yearly review makes one long transition of several short ones.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from markovcredit._lib.typing import Array
from markovcredit.estimate.hidden_regimes.periods import (
    DAY,
    DAY_EDGE,
    DEFAULT,
    MAX_PERIODS,
    MONTH,
    MONTH_END_SLACK,
    MONTHS_A_YEAR,
    Periods,
    period_of,
)

# The level of each test for clusters, which exact dates should hardly ever fail.
_LEVEL = 1e-4
# A day is compared with the fortnight on each side, in which every weekday comes twice.
_NEIGHBOURS = 14
_DAYS_A_WEEK = 7
# A month is tested in parts of about three days.
_PARTS_OF_MONTH = 10
# Switches of regime alone leave the parts of a week or a month uneven by a few percent.
_UNEVEN = 0.04
# A month is compared with those so many months away, to find quarterly and yearly patterns too.
_SEASONAL_LAGS = (1, 3, 6)
# A pattern "year after year" needs so many years.
_FEWEST_YEARS = 3

# A batch is a date with at least so many transitions,
_BATCH_SIZE = 20
# and so many times those of the busiest comparable date.
_BATCH_RATIO = 8

# With fewer months, there are too few whole ones to learn from.
_FEWEST_MONTHS = 4
# A partial month keeps at least this share of its years at risk, in case it has a transition.
_LEAST_WEIGHT = 1e-3
# These keep quotients finite: a deviation or a share of a month, and a number of events or years.
_NEGLIGIBLE = 1e-9
_TINY = 1e-100


def is_clustered(times: Array, first: float, last: float) -> bool:
    """Whether a date, or a part of the week, month or year, has more transitions than by chance."""
    days, counts = np.unique(np.ceil((times - DAY_EDGE) / DAY).astype(int), return_counts=True)
    if _has_busy_day(days, counts, last - first):
        return True

    all_days = np.arange(days[0], min(days[-1] + 1, days[0] + MAX_PERIODS))
    for part_of, n_parts in [(_weekday, _DAYS_A_WEEK), (_part_of_month, _PARTS_OF_MONTH)]:
        transitions = np.bincount(part_of(days), counts, n_parts)
        if _is_uneven(transitions, np.bincount(part_of(all_days), minlength=n_parts)):
            return True
    return _is_seasonal(times, first, last)


def _weekday(days: Array) -> Array:
    return days % _DAYS_A_WEEK


def _part_of_month(days: Array) -> Array:
    return (days * DAY / MONTH % 1 * _PARTS_OF_MONTH).astype(int)


def _has_busy_day(days: Array, counts: Array, years: float) -> bool:
    """Whether a day has too many transitions for its neighbours, by a binomial test of each."""
    running = np.append(0, counts.cumsum())
    before = running[:-1] - running[np.searchsorted(days, days - _NEIGHBOURS)]
    after = running[np.searchsorted(days, days + _NEIGHBOURS, "right")] - running[1:]

    # The day of a switch stands out from one side only, and a cluster from both.
    p_values = special.betainc(counts, np.maximum(before, after) + 1, 1 / (_NEIGHBOURS + 1))
    # Bonferroni's correction, for a test on every day.
    return bool(p_values.min() * years / DAY < _LEVEL)


def _is_uneven(counts: Array, days: Array) -> bool:
    """Pearson's test of counts in proportion to days, which must also differ enough to matter."""
    expected = (counts.sum() * days / days.sum())[days > 0]
    statistic = ((counts[days > 0] - expected) ** 2 / expected).sum()
    matters = statistic > _UNEVEN**2 * counts.sum()
    return bool(matters and special.chdtrc(len(days) - 1, statistic) < _LEVEL)


def _is_seasonal(times: Array, first: float, last: float) -> bool:
    """Whether some month of the year differs from the months around it, by Student's t."""
    # Half a year at each end has no neighbours on one side.
    margin = max(_SEASONAL_LAGS)
    years = int(last - first) - 1
    if years < _FEWEST_YEARS:
        return False

    # The square root of a Poisson count has about the same variance, whatever its mean.
    n_months = MONTHS_A_YEAR * (years + 1)
    month = ((times - first) / MONTH).astype(int)
    roots = np.sqrt(np.bincount(month, minlength=n_months)[:n_months])
    for lag in _SEASONAL_LAGS:
        around = (np.roll(roots, lag) + np.roll(roots, -lag)) / 2
        excess = (roots - around)[margin:-margin].reshape(years, MONTHS_A_YEAR)
        deviation = excess.std(axis=0, ddof=1) + _NEGLIGIBLE
        t = np.abs(excess.mean(axis=0)) / deviation * np.sqrt(years)
        if MONTHS_A_YEAR * special.stdtr(years - 1, -t.max()) < _LEVEL:
            return True
    return False


def batch_dates(times: Array, edges: Array) -> Array:
    """Dates far busier than any in the months beside them, or in that month of the years beside."""
    dates, counts = np.unique(times, return_counts=True)

    # The count of each month's busiest date, with an empty year added at each end.
    month = period_of(dates, edges) + MONTHS_A_YEAR
    busiest = np.zeros(len(edges) + 2 * MONTHS_A_YEAR)
    np.maximum.at(busiest, month, counts)

    lags = (-MONTHS_A_YEAR, -1, 1, MONTHS_A_YEAR)
    usual = np.max([busiest[month + lag] for lag in lags], axis=0)
    return np.asarray(dates[(counts >= _BATCH_SIZE) & (counts > _BATCH_RATIO * usual)])


def with_partial_months(
    periods: Periods, *, times: Array, kinds: Array, edges: Array, first: float, last: float
) -> Periods:
    """Weigh the first and last months by the share of transitions that so much of a month holds.

    `times` and `kinds` are those of the transitions, in a study from `first` to `last`.
    """
    if len(periods.years) < _FEWEST_MONTHS:
        return periods
    years = periods.years.copy()
    month = period_of(times, edges)
    first_cut = first - edges[0]
    last_cut = last - edges[-2]

    # Defaults are weighed apart, since they are often dated otherwise than reviews are.
    for of_defaults in (False, True):
        among = (kinds == DEFAULT) == of_defaults
        if not among.any():
            continue
        columns = (periods.kind == DEFAULT) == of_defaults
        phases = (times - edges[month])[among]
        by_month = np.bincount(month[among], minlength=len(years))

        # The study has what follows the cut in its first month, and what precedes it in its last.
        slacks = (-MONTH_END_SLACK, 0, MONTH_END_SLACK)
        after = [np.mean(phases > first_cut + slack) for slack in slacks]
        before = [np.mean(phases <= last_cut + slack) for slack in slacks]
        years[0, columns] *= _partial_weight(after, MONTH - first_cut, by_month)
        years[-1, columns] *= _partial_weight(before, last_cut, by_month[::-1])
    return replace(periods, years=years)


def _partial_weight(shares: list[np.floating], years_covered: float, by_month: Array) -> float:
    """The factor on the years at risk of a month that the study covers in part.

    `shares` are those of a month's transitions that fall in that part: with the cut a little early,
    as it is, and a little late. `by_month` counts transitions, from this month into the study.
    """
    _, share, _ = shares
    if max(shares) - min(shares) > 1 / 2:
        # Most transitions are in a cluster that may lie on either side of the cut. It is inside if
        # the month has over a quarter of the usual count: that of a year away, if there is one.
        usual = by_month[MONTHS_A_YEAR] if len(by_month) > MONTHS_A_YEAR else by_month[1:-1].mean()
        share = max(shares) if by_month[0] > usual / 4 else min(shares)

    covered = years_covered / MONTH
    return max(float(share), _LEAST_WEIGHT * covered) / max(covered, _NEGLIGIBLE)


def seasonally_adjusted(periods: Periods, rates: Array) -> Periods:
    """With the likeliest seasonal factors, given the `rates` by (period, transition).

    The factors average 1 over the years at risk, so the rates remain those of a whole year.
    """
    season = np.arange(len(periods.years)) % MONTHS_A_YEAR
    in_season = (season == np.arange(MONTHS_A_YEAR)[:, None]).astype(float)
    observed = in_season @ periods.counts
    expected = in_season @ (periods.years * rates)
    factors = observed / np.maximum(expected, _TINY)

    years = periods.years * factors[season]
    years *= periods.years.sum(axis=0) / np.maximum(years.sum(axis=0), _TINY)
    return replace(periods, years=years)
