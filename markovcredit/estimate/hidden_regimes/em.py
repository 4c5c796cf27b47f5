"""The search for the highest of the likelihood's maxima, by EM (Baum-Welch) from many starts.

Each step gives a regime the rates q_kc = sum_t w_kt N_tc / sum_t w_kt R_tc, where w_kt is its
smoothed probability in period t, and gives the economy its expected shares of switches.

Reference: Rabiner (1989), "A tutorial on hidden Markov models", section III.C.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from markovcredit._lib.typing import Array
from markovcredit.estimate.hidden_regimes.likelihood import LEAST_RATE, SLOWEST_SWITCH, posterior
from markovcredit.estimate.hidden_regimes.periods import MONTH, UPGRADE, Periods
from markovcredit.solvers.dense import generator_of
from markovcredit.solvers.expm import pade_exponential

# The search is by month, or by longer periods if there would be more than a century's worth.
_SEARCH_PERIODS = 1200
# It takes so many steps from every start,
_SEARCH_STEPS = 150
# and then so many from the best, on the study's own periods.
_POLISH_STEPS = 60
# Starts in random directions, for regimes that differ otherwise than in their downgrades.
_RANDOM_STARTS = 16

# A start smooths the excess of transitions over so many years, since regimes last.
_SMOOTHING_YEARS = 0.75
# Its guess of each period's regime has this weight, and the rest is spread over all regimes.
_CONFIDENCE = 0.98
_DOUBT = 0.02
# Its economy draws a regime afresh so many times a year,
_REDRAW_RATE = 0.5
# but with no more than this chance in a period.
_MAX_REDRAW_CHANCE = 0.3
# Keeps quotients and logarithms finite.
_TINY = 1e-12


class Estimate(NamedTuple):
    """A model that EM reached: `rates` by (regime, transition), and `step`, which is exp(G h)."""

    log_likelihood: float
    rates: Array
    step: Array


def search(periods: Periods, n: int) -> tuple[Array, Array]:
    """Rates and a generator near the highest maximum that EM finds from many starts."""
    if n == 1:
        return np.maximum(periods.rates[None], LEAST_RATE), np.zeros((1, 1))
    coarse = periods.merged(search_width(periods))
    best = best_of(coarse, *starts(coarse, n, _RANDOM_STARTS), _SEARCH_STEPS)
    return polish(periods, best.rates, _rough_generator(best.step, coarse.length))


def polish(periods: Periods, rates: Array, generator: Array) -> tuple[Array, Array]:
    """More steps of EM."""
    step = pade_exponential(generator * periods.length)
    best = best_of(periods, rates[None], step[None], _POLISH_STEPS)
    return best.rates, _rough_generator(best.step, periods.length)


def search_width(periods: Periods) -> int:
    """How many periods make a month or so, in which the search is quick."""
    in_month = round(MONTH / periods.length)
    return max(in_month, math.ceil(len(periods.counts) / _SEARCH_PERIODS), 1)


def _rough_generator(step: Array, length: float) -> Array:
    """As if the economy switched once a period at most."""
    return generator_of(step / length + SLOWEST_SWITCH)


def best_of(periods: Periods, rates: Array, steps: Array, iterations: int) -> Estimate:
    """The best of several models, along the first axis, after so many iterations of EM."""
    for _ in range(iterations):
        given_data = posterior(periods, rates, steps)
        rates = _likeliest_rates(periods, given_data.smoothed)
        switches = steps * given_data.by_step + _TINY
        steps = switches / switches.sum(axis=-1, keepdims=True)

    log_likelihoods = posterior(periods, rates, steps).log_likelihood
    best = log_likelihoods.argmax()
    return Estimate(float(log_likelihoods[best]), rates[best], steps[best])


def _likeliest_rates(periods: Periods, weights: Array) -> Array:
    """By (model, regime, transition), from the regimes' weights by (model, regime, period)."""
    n_models, n_regimes, n_periods = weights.shape
    flat = weights.reshape(-1, n_periods)
    rates = flat @ periods.counts / np.maximum(flat @ periods.years, _TINY)
    return np.asarray(np.maximum(rates, LEAST_RATE).reshape(n_models, n_regimes, -1))


def starts(periods: Periods, n: int, n_random: int = 0) -> tuple[Array, Array]:
    """The rates and steps of models that sort the periods into `n` regimes, each by some score."""
    scores = _scores(periods, n_random)
    ranks = scores.argsort(axis=1, kind="stable").argsort(axis=1)
    quantiles = (ranks + 0.5) / len(periods.counts)

    # Every other start gives the worst regimes less of the time, by cubing the quantiles.
    powers = np.resize([3, 1], len(scores))
    regime = (quantiles ** powers[:, None] * n).astype(int)
    is_regime = regime[:, None, :] == np.arange(n)[:, None]
    weights = np.where(is_regime, _CONFIDENCE, 0.0) + _DOUBT / n

    redraw = min(_REDRAW_RATE * periods.length, _MAX_REDRAW_CHANCE)
    step = (1 - redraw) * np.eye(n) + redraw / n
    return _likeliest_rates(periods, weights), np.tile(step, (len(scores), 1, 1))


def _scores(periods: Periods, n_random: int) -> Array:
    """By (start, period): the recent excess of some kinds of transition over the usual number."""
    n_transitions = len(periods.kind)
    adverse = periods.is_adverse.astype(float)
    upgrades = (periods.kind == UPGRADE).astype(float)
    random = np.random.default_rng(0).standard_normal((n_random, n_transitions))
    directions = np.array([adverse, adverse - upgrades, np.ones(n_transitions), *random])

    excess = periods.counts - periods.years * periods.rates
    deviation = np.sqrt(periods.years @ periods.rates + _TINY)
    scores = directions @ excess.T / deviation
    window = max(round(_SMOOTHING_YEARS / periods.length), 2)

    # One more start is not smoothed, and so can find a brief crisis.
    return np.vstack([ndimage.uniform_filter1d(scores, window), scores[0]])
