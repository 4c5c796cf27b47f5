"""The test of one more regime.

With one regime too many, the economy's generator is not identified and the likelihood ratio is not
chi-squared, so its distribution comes from a parametric bootstrap.

Reference: McLachlan (1987), "On bootstrapping the likelihood ratio test statistic for the number of
components in a normal mixture".
"""

from dataclasses import replace

import numpy as np
from scipy import special

from markovcredit._lib.typing import Array
from markovcredit.estimate.hidden_regimes import em
from markovcredit.estimate.hidden_regimes.periods import MONTHS_A_YEAR, Periods
from markovcredit.solvers.expm import pade_exponential

# Data and draws get the same few steps of EM, so the test holds its level without convergence.
_EM_STEPS = 12
# These keep quotients finite: a standard deviation of gains, and an expected count.
_LEAST_DEVIATION = 1e-12
_TINY = 1e-300


def bootstrap_p_value(periods: Periods, n: int, seasonal: bool, draws: int, seed: int) -> float:
    """The p-value of n - 1 regimes against n, from the same transitions at other dates.

    The ratio with every rate free sees any cycle, but its many rates hide a faint one, which the
    ratio by kind of transition sees. The statistic is the larger of the two, each standardised.
    """
    rng = np.random.default_rng(seed)
    width = 1 if seasonal else em.search_width(periods)
    n_seasons = MONTHS_A_YEAR if seasonal else 1
    coarse = periods.merged(width)
    rates, generator = em.search(periods, n - 1)
    step = pade_exponential(generator * periods.length)

    # The data's gains come first, and then those of each draw from the smaller model.
    gains = [_gains(coarse, n)]
    for _ in range(draws):
        if len(rates) == 1:
            means = coarse.years * rates[0]
        else:
            expected = periods.years * rates[_regime_path(step, len(periods.years), rng)]
            means = np.add.reduceat(expected, np.arange(0, len(expected), width))
        counts = _redrawn_counts(coarse.counts, means, n_seasons, rng)
        gains.append(_gains(replace(coarse, counts=counts), n))

    standardised = (gains - np.mean(gains, axis=0)) / (np.std(gains, axis=0) + _LEAST_DEVIATION)
    statistics = standardised.max(axis=1)
    return float(np.mean(statistics >= statistics[0]))


def _gains(periods: Periods, n: int) -> list[float]:
    """The gain of the n-th regime: with every rate free, and with one factor for each kind."""
    seen = periods.only_seen()
    return [
        _log_likelihood(table, n) - _log_likelihood(table, n - 1)
        for table in (seen, seen.by_kind())
    ]


def _log_likelihood(periods: Periods, n: int) -> float:
    """The highest that a quick search finds with `n` regimes."""
    if n > 1:
        return em.best_of(periods, *em.starts(periods, n), _EM_STEPS).log_likelihood
    counts = periods.counts.sum(axis=0)
    return float((special.xlogy(counts, periods.rates) - counts).sum())


def _regime_path(step: Array, n_periods: int, rng: np.random.Generator) -> Array:
    """The regime in each period, for an economy of two regimes or more."""
    path = np.zeros(n_periods, dtype=int)
    regime = int(rng.integers(len(step)))
    period = 0
    while period < n_periods:
        path[period:] = regime
        switches = step[regime].copy()
        switches[regime] = 0.0
        period += int(rng.geometric(switches.sum()))
        regime = int(rng.choice(len(step), p=switches / switches.sum()))
    return path


def _redrawn_counts(counts: Array, means: Array, n_seasons: int, rng: np.random.Generator) -> Array:
    """Poisson counts with these means, given each transition's total in each season."""
    drawn = np.zeros_like(counts)
    for season in range(min(n_seasons, len(counts))):
        rows = slice(season, None, n_seasons)
        totals = counts[rows].sum(axis=0).astype(int)
        weights = means[rows] + _TINY
        drawn[rows] = rng.multinomial(totals, (weights / weights.sum(axis=0)).T).T
    return drawn
