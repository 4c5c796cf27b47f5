"""The scaled forward-backward recursions of a hidden Markov chain. Importing this loads numba.

Reference: Rabiner (1989), "A tutorial on hidden Markov models", section V.A.
"""

import math

from markovcredit._lib.jit import jit
from markovcredit._lib.typing import Array


@jit
def forward_backward(
    weights: Array, steps: Array, filtered: Array, backward: Array, slopes: Array, totals: Array
) -> None:
    """Fill the last four arrays, for each of several models that start from equal probabilities.

    `weights` (model, regime, period) holds log-densities, and is overwritten. `totals` gets the
    log-likelihoods, and `slopes`, which starts at zero, their derivatives in the entries of the
    transition matrices `steps`. The smoothed probabilities are `filtered` times `backward`.
    """
    models, n, periods = weights.shape
    for m in range(models):
        w, step, alpha, beta = weights[m], steps[m], filtered[m], backward[m]
        total = 0.0
        for t in range(periods):
            top, mass = w[0, t], 0.0
            for k in range(1, n):
                top = max(top, w[k, t])
            for k in range(n):
                prior = 1 / n
                if t:
                    prior = 0.0
                    for j in range(n):
                        prior += alpha[j, t - 1] * step[j, k]
                w[k, t] = math.exp(w[k, t] - top)
                alpha[k, t] = prior * w[k, t]
                mass += alpha[k, t]
            for k in range(n):
                alpha[k, t] /= mass
                w[k, t] /= mass
            total += top + math.log(mass)
        totals[m] = total
        for k in range(n):
            beta[k, periods - 1] = 1.0
        for t in range(periods - 1, 0, -1):
            for j in range(n):
                beta[j, t - 1] = 0.0
                for k in range(n):
                    ahead = w[k, t] * beta[k, t]
                    beta[j, t - 1] += step[j, k] * ahead
                    slopes[m, j, k] += alpha[j, t - 1] * ahead
