"""The likelihood of a Markov-modulated chain.

The economy has the generator G, and in regime k every issuer has the rates q_kc. With N_tc
transitions of type c and R_tc years at risk of them in period t, of length h,

    L = p' D_1 exp(G h) D_2 ... exp(G h) D_T 1,    D_t = diag_k prod_c q_kc^N_tc exp(-q_kc R_tc),

where p gives the regimes equal probability. As h goes to zero, this is the likelihood of exact
times. Its gradient is the smoothed mean of the gradient with the regimes known (Fisher's identity).

Reference: Ryden (1996), "An EM algorithm for estimation in Markov-modulated Poisson processes".
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from markovcredit._lib.typing import Array
from markovcredit.estimate.hidden_regimes.periods import Periods
from markovcredit.estimate.likelihood.maximum import Maximum, maximise
from markovcredit.estimate.likelihood.profile import Profile
from markovcredit.solvers.dense import generator_with, gradient_in_rates, possible_transitions
from markovcredit.solvers.expm import pade_exponential

# A rating's rate is held above this, so that its logarithm is finite.
LEAST_RATE = 1e-12
# The economy's rates are held above this, so that no regime becomes impossible,
SLOWEST_SWITCH = 1e-6
# and under this, which is once a week,
_FASTEST_SWITCH = 52.0
# and under so many in a period, beyond which periods are all but independent.
_MOST_SWITCHES_A_PERIOD = 2
# Keeps the rough errors finite in a regime that is never visited.
_LEAST_YEARS = 1e-3


class Posterior(NamedTuple):
    """What the data say of the regimes, in each of several models.

    Attributes
    ----------
    log_likelihood : (model,)
        log L.
    filtered, smoothed : (model, regime, period)
        Each regime's probability given the data so far, and given all the data.
    by_step : (model, from, to)
        The derivative of log L in each entry of exp(G h).
    """

    log_likelihood: Array
    filtered: Array
    smoothed: Array
    by_step: Array


def posterior(periods: Periods, rates: Array, steps: Array) -> Posterior:
    """From `rates` by (model, regime, transition), and `steps`, exp(G h) by (model, from, to)."""
    from markovcredit.estimate.hidden_regimes.kernel import forward_backward

    n_models, n_regimes, n_transitions = rates.shape
    flat = rates.reshape(-1, n_transitions)
    log_densities = np.log(flat) @ periods.counts.T - flat @ periods.years.T
    log_densities = log_densities.reshape(n_models, n_regimes, -1)

    filtered = np.empty_like(log_densities)
    backward = np.empty_like(log_densities)
    by_step = np.zeros(steps.shape)
    log_likelihood = np.empty(n_models)
    steps = np.ascontiguousarray(steps)
    forward_backward(log_densities, steps, filtered, backward, by_step, log_likelihood)
    return Posterior(
        log_likelihood=log_likelihood,
        filtered=filtered,
        smoothed=filtered * backward,
        by_step=by_step,
    )


class RegimeLikelihood:
    """The log-likelihood in the rates of each of `n` regimes, followed by those of the economy."""

    def __init__(self, periods: Periods, n: int) -> None:
        self.periods = periods
        self._n_regimes = n
        self._n_transitions = periods.counts.shape[1]
        self._switches = possible_transitions(n)

    def pack(self, rates: Array, generator: Array) -> Array:
        """The parameters, from the rates by (regime, transition) and the economy's generator."""
        return np.append(rates, generator[self._switches])

    def unpack(self, values: Array) -> tuple[Array, Array]:
        """The rates by (regime, transition), and the economy's generator."""
        count = self._n_regimes * self._n_transitions
        rates = values[:count].reshape(self._n_regimes, -1)
        return rates, generator_with(values[count:], self._switches)

    def posterior(self, values: Array) -> Posterior:
        """The posterior of one model, so with no axis of models."""
        return self._posterior(*self.unpack(values))

    def _posterior(self, rates: Array, generator: Array) -> Posterior:
        step = pade_exponential(generator * self.periods.length)
        of_one_model = posterior(self.periods, rates[None], step[None])
        return Posterior(*(array[0] for array in of_one_model))

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient."""
        periods = self.periods
        rates, generator = self.unpack(values)
        log_likelihood, _, smoothed, by_step = self._posterior(rates, generator)

        by_rate = smoothed @ periods.counts / rates - smoothed @ periods.years
        # The adjoint of exp's derivative at a matrix is its derivative at the transpose.
        _, by_exponent = linalg.expm_frechet(generator.T * periods.length, by_step)
        by_switch = gradient_in_rates(periods.length * by_exponent, self._switches)
        return float(log_likelihood), np.append(by_rate, by_switch)

    def maximum(self, rates: Array, generator: Array) -> Maximum:
        """Search from these values."""
        low, high = self._bounds()
        guess = self.pack(rates, generator).clip(low, high)
        return maximise(self, guess, self._rough_errors, low, high)

    def profile(self, maximum: Maximum) -> Profile:
        """Around this maximum.

        The regimes compete for each type of transition, as do the switches out of one regime.
        """
        of_ratings = np.tile(np.arange(self._n_transitions), self._n_regimes)
        of_switches = self._n_transitions + self._switches.nonzero()[0]
        groups = np.append(of_ratings, of_switches)
        low, high = self._bounds()
        unit = self._rough_errors(maximum.values)
        return Profile(self, maximum, unit=unit, low=low, high=high, groups=groups)

    def _rough_errors(self, values: Array) -> Array:
        """As if the regimes were known, and each rate counted in its years at risk."""
        smoothed = self.posterior(values).smoothed
        of_ratings = smoothed @ self.periods.years
        of_switches = np.repeat(smoothed.sum(axis=1) * self.periods.length, self._n_regimes - 1)
        years = np.maximum(np.append(of_ratings, of_switches), _LEAST_YEARS)
        return np.asarray(np.sqrt(values * years + 1) / years)

    def _bounds(self) -> tuple[Array, Array]:
        sizes = [self._n_regimes * self._n_transitions, self._switches.sum()]
        fastest = min(_FASTEST_SWITCH, _MOST_SWITCHES_A_PERIOD / self.periods.length)
        return np.repeat([LEAST_RATE, SLOWEST_SWITCH], sizes), np.repeat([np.inf, fastest], sizes)
