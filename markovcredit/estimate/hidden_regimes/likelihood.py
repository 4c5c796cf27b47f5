"""The likelihood of a Markov-modulated chain, its maximum, and the test of one more regime.

The economy has the generator G, and in regime k every issuer has the rates q_kc. With N_tc
transitions of type c and R_tc years at risk of them in period t, of length h,

    L = p' D_1 exp(G h) D_2 ... exp(G h) D_T 1,    D_t = diag_k prod_c q_kc^N_tc exp(-q_kc R_tc),

where p gives the regimes equal probability. As h goes to zero, this is the likelihood of exact
times. Its gradient is the smoothed mean of the gradient with the regimes known (Fisher's identity).

With one regime too many, G is not identified and the likelihood ratio is not chi-squared, so its
distribution comes from a parametric bootstrap.

References: Ryden (1996), "An EM algorithm for estimation in Markov-modulated Poisson processes";
McLachlan (1987), "On bootstrapping the likelihood ratio test statistic for the number of
components in a normal mixture".
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, special

from markovcredit._lib.typing import Array
from markovcredit.estimate.generators import generator_of, generator_with
from markovcredit.estimate.hidden_regimes.periods import DEFAULT, DOWNGRADE, MONTH, UPGRADE, Periods
from markovcredit.estimate.likelihood.maximum import Maximum, maximise
from markovcredit.estimate.likelihood.profile import Profile

_TINY = 1e-12
_SLOWEST, _FASTEST = 1e-6, 52.0
_SEARCH_PERIODS = 400
_SEARCH_STEPS, _TEST_STEPS, _POLISH_STEPS = 150, 12, 60
_RANDOM_STARTS = 16


class Posterior(NamedTuple):
    """For each of several models, along the first axis: what the data say of the regimes."""

    log_likelihood: Array
    filtered: Array
    smoothed: Array
    slopes: Array


def posterior(periods: Periods, rates: Array, steps: Array) -> Posterior:
    """From `rates` by (model, regime, transition) and one period's transition matrices."""
    from markovcredit.estimate.hidden_regimes.kernel import forward_backward

    flat = rates.reshape(-1, rates.shape[-1])
    weights = (np.log(flat) @ periods.counts.T - flat @ periods.years.T).reshape(
        *rates.shape[:2], -1
    )
    filtered, backward = np.empty_like(weights), np.empty_like(weights)
    slopes, totals = np.zeros(steps.shape), np.empty(len(steps))
    forward_backward(weights, np.ascontiguousarray(steps), filtered, backward, slopes, totals)
    return Posterior(totals, filtered, filtered * backward, slopes)


def _likeliest_rates(periods: Periods, smoothed: Array) -> Array:
    flat = smoothed.reshape(-1, smoothed.shape[-1])
    rates = flat @ periods.counts / np.maximum(flat @ periods.years, _TINY)
    return np.asarray(np.maximum(rates, _TINY).reshape(*smoothed.shape[:2], -1))


def _em(periods: Periods, rates: Array, steps: Array, count: int) -> tuple[float, Array, Array]:
    """The best of several models after `count` Baum-Welch steps: log-likelihood, rates, matrix."""
    for _ in range(count):
        found = posterior(periods, rates, steps)
        rates, switches = _likeliest_rates(periods, found.smoothed), steps * found.slopes + _TINY
        steps = switches / switches.sum(axis=-1, keepdims=True)
    totals = posterior(periods, rates, steps).log_likelihood
    best = totals.argmax()
    return float(totals[best]), rates[best], steps[best]


def _starts(periods: Periods, n: int, random: int = 0) -> tuple[Array, Array]:
    """Models that sort the periods by their recent excess of downgrades, or of other kinds."""
    excess = periods.counts - periods.years * periods.rates
    down = np.isin(periods.kind, (DOWNGRADE, DEFAULT)).astype(float)
    rng, size = np.random.default_rng(0), excess.shape[1]
    up = periods.kind == UPGRADE
    directions = np.array([down, down - up, np.ones(size), *rng.standard_normal((random, size))])
    spread = np.sqrt(periods.years @ periods.rates + _TINY)
    scores = directions @ excess.T / spread
    smooth = ndimage.uniform_filter1d(scores, max(round(0.75 / periods.length), 2))
    scores = np.vstack([smooth, scores[:1]])
    ranks = (scores.argsort(axis=1, kind="stable").argsort(axis=1) + 0.5) / len(excess)
    # Every other start gives the worst regimes less of the time.
    labels = (ranks ** (1 + 2 * (np.arange(len(ranks)) % 2 == 0))[:, None] * n).astype(int)
    member = 0.98 * (labels[:, None, :] == np.arange(n)[:, None]) + 0.02 / n
    leave = min(0.5 * periods.length, 0.3)
    step = (1 - leave) * np.eye(n) + leave / n
    return _likeliest_rates(periods, member), np.tile(step, (len(labels), 1, 1))


def _search_width(periods: Periods) -> int:
    """How many periods make a month or so, in which the search is quick."""
    return max(round(MONTH / periods.length), -(-len(periods.counts) // (3 * _SEARCH_PERIODS)), 1)


def search(periods: Periods, n: int) -> tuple[Array, Array]:
    """Rates and a generator near the highest maximum that EM finds from many starts."""
    if n == 1:
        return np.maximum(periods.rates[None], _TINY), np.zeros((1, 1))
    coarse = periods.merged(_search_width(periods))
    _, rates, step = _em(coarse, *_starts(coarse, n, _RANDOM_STARTS), _SEARCH_STEPS)
    return polish(periods, rates, generator_of(step / coarse.length + _SLOWEST))


def polish(periods: Periods, rates: Array, generator: Array) -> tuple[Array, Array]:
    """More steps of EM."""
    step = linalg.expm(generator * periods.length)
    _, rates, step = _em(periods, rates[None], step[None], _POLISH_STEPS)
    return rates, generator_of(step / periods.length + _SLOWEST)


class RegimeLikelihood:
    """The log-likelihood in the rates of each regime, followed by those of the economy."""

    def __init__(self, periods: Periods, n: int) -> None:
        self.periods, self._switches = periods, ~np.eye(n, dtype=bool)

    def unpack(self, values: Array) -> tuple[Array, Array]:
        """The rates by (regime, transition), and the economy's generator."""
        n = len(self._switches)
        rates, switches = np.split(values, [n * self.periods.counts.shape[1]])
        return rates.reshape(n, -1), generator_with(switches, self._switches)

    def posterior(self, values: Array) -> Posterior:
        """With no axis of models."""
        rates, generator = self.unpack(values)
        step = linalg.expm(generator * self.periods.length)
        return Posterior(*(x[0] for x in posterior(self.periods, rates[None], step[None])))

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient."""
        (rates, generator), found = self.unpack(values), self.posterior(values)
        periods, h = self.periods, self.periods.length
        by_rate = found.smoothed @ periods.counts / rates - found.smoothed @ periods.years
        by_entry = h * linalg.expm_frechet(generator.T * h, found.slopes)[1]
        by_switch = (by_entry - by_entry.diagonal()[:, None])[self._switches]
        return float(found.log_likelihood), np.append(by_rate, by_switch)

    def _rough_errors(self, values: Array) -> Array:
        smoothed = self.posterior(values).smoothed
        spent = np.repeat(smoothed.sum(axis=1) * self.periods.length, len(smoothed) - 1)
        years = np.maximum(np.append(smoothed @ self.periods.years, spent), 1e-3)
        return np.asarray(np.sqrt(values * years + 1) / years)

    def maximum(self, rates: Array, generator: Array) -> Maximum:
        """Climb from these values."""
        low, high = self._bounds()
        guess = np.append(rates, generator[self._switches]).clip(low, high)
        return maximise(self, guess, self._rough_errors, low, high)

    def profile(self, top: Maximum) -> Profile:
        """Around this maximum. The regimes compete for the transitions of each type."""
        n, types = len(self._switches), self.periods.counts.shape[1]
        groups = np.append(np.tile(np.arange(types), n), types + self._switches.nonzero()[0])
        return Profile(self, top, self._rough_errors(top.values), self._bounds(), groups)

    def _bounds(self) -> tuple[Array, Array]:
        sizes = len(self._switches) * self.periods.counts.shape[1], self._switches.sum()
        fastest = min(_FASTEST, 2 / self.periods.length)
        return np.repeat([_TINY, _SLOWEST], sizes), np.repeat([np.inf, fastest], sizes)


def _gains(periods: Periods, n: int) -> list[float]:
    """The gain of the n-th regime: with every rate free, and with one factor for each kind."""

    def best(table: Periods, regimes: int) -> float:
        if regimes > 1:
            return _em(table, *_starts(table, regimes), _TEST_STEPS)[0]
        counts = table.counts.sum(axis=0)
        return float((special.xlogy(counts, table.rates) - counts).sum())

    seen = periods.counts.any(axis=0)
    free = Periods(
        periods.counts[:, seen], periods.years[:, seen], periods.kind[seen], periods.length
    )
    return [best(table, n) - best(table, n - 1) for table in (free, free.pooled())]


def _path(step: Array, size: int, rng: np.random.Generator) -> Array:
    """The regime in each period."""
    path, t, regime = np.zeros(size, dtype=int), 0, int(rng.integers(len(step)))
    while len(step) > 1 and t < size:
        away = step[regime] * (np.arange(len(step)) != regime)
        path[t:] = regime
        t += int(rng.geometric(away.sum()))
        regime = int(rng.choice(len(step), p=away / away.sum()))
    return path


def _scattered(counts: Array, means: Array, seasons: int, rng: np.random.Generator) -> Array:
    """Poisson counts with these means, given each transition's total in each season."""
    drawn = np.zeros_like(counts)
    for season in range(min(seasons, len(counts))):
        totals, weights = counts[season::seasons].sum(axis=0), means[season::seasons] + 1e-300
        drawn[season::seasons] = rng.multinomial(
            totals.astype(int), (weights / weights.sum(axis=0)).T
        ).T
    return drawn


def bootstrap_p_value(periods: Periods, n: int, seasonal: bool, draws: int, seed: int) -> float:
    """The p-value of n - 1 regimes against n, from the same transitions at other dates.

    The ratio with every rate free sees any cycle, but its many rates hide a faint one, which the
    ratio by kind of transition sees. The statistic is the larger of the two, each standardised.
    Data and draws get the same few steps of EM, so the test holds its level without convergence.
    """
    rng, width = np.random.default_rng(seed), 1 if seasonal else _search_width(periods)
    rates, generator = search(periods, n - 1)
    step, coarse = linalg.expm(generator * periods.length), periods.merged(width)
    gains, means = [_gains(coarse, n)], coarse.years * rates[0]
    for _ in range(draws):
        if n > 2:
            expected = periods.years * rates[_path(step, len(periods.years), rng)]
            means = np.add.reduceat(expected, np.arange(0, len(expected), width))
        counts = _scattered(coarse.counts, means, 12 if seasonal else 1, rng)
        gains.append(_gains(replace(coarse, counts=counts), n))
    scores = ((gains - np.mean(gains, axis=0)) / (np.std(gains, axis=0) + _TINY)).max(axis=1)
    return float(np.mean(scores >= scores[0]))
