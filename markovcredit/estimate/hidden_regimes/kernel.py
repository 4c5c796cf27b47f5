"""The scaled forward-backward recursions of a hidden Markov chain. Importing this loads numba.

Reference: Rabiner (1989), "A tutorial on hidden Markov models", section V.A.
"""

import math

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array


@jit
def forward_backward(
    densities: Array,
    steps: Array,
    filtered: Array,
    backward: Array,
    by_step: Array,
    log_likelihoods: Array,
) -> None:
    """Run both recursions for each of several models, which start from equal probabilities.

    Parameters
    ----------
    densities : (model, regime, period)
        The log-density of each period's data in each regime. It is overwritten.
    steps : (model, from, to)
        The regimes' transition matrix over one period.
    filtered : (model, regime, period)
        Output: each regime's probability, given the data so far.
    backward : (model, regime, period)
        Output: the factor that turns `filtered` into the probability given all the data.
    by_step : (model, from, to)
        Output, which must start at zero: the log-likelihood's derivative in each entry of `steps`.
    log_likelihoods : (model,)
        Output.
    """
    for m in range(len(steps)):
        log_likelihoods[m] = _forward(densities[m], steps[m], filtered[m])
        _backward(densities[m], steps[m], filtered[m], backward[m], by_step[m])


@inlined
def _forward(densities: Array, step: Array, filtered: Array) -> float:
    """Fill one model's `filtered`, and return its log-likelihood.

    Each log-density becomes a density, divided by that of the period given the data before it.
    """
    n_regimes, n_periods = densities.shape
    log_likelihood = 0.0
    for t in range(n_periods):
        # Densities are taken relative to the largest, so that they cannot all underflow.
        largest = densities[0, t]
        for k in range(1, n_regimes):
            largest = max(largest, densities[k, t])

        total = 0.0
        for k in range(n_regimes):
            if t == 0:
                prior = 1 / n_regimes
            else:
                prior = 0.0
                for j in range(n_regimes):
                    prior += filtered[j, t - 1] * step[j, k]
            densities[k, t] = math.exp(densities[k, t] - largest)
            filtered[k, t] = prior * densities[k, t]
            total += filtered[k, t]

        for k in range(n_regimes):
            filtered[k, t] /= total
            densities[k, t] /= total
        log_likelihood += largest + math.log(total)
    return log_likelihood


@inlined
def _backward(
    densities: Array, step: Array, filtered: Array, backward: Array, by_step: Array
) -> None:
    """Fill one model's `backward` and `by_step`, from the densities that `_forward` left."""
    n_regimes, n_periods = densities.shape
    for k in range(n_regimes):
        backward[k, n_periods - 1] = 1.0

    for t in range(n_periods - 1, 0, -1):
        for j in range(n_regimes):
            backward[j, t - 1] = 0.0
            for k in range(n_regimes):
                ahead = densities[k, t] * backward[k, t]
                backward[j, t - 1] += step[j, k] * ahead
                by_step[j, k] += filtered[j, t - 1] * ahead
