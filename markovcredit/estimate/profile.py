"""Checking intervals against the profile likelihood, where the curvature cannot be trusted.

The profile of a parameter is the log-likelihood maximised over all the others. A value belongs in
the 95% interval if the profile there is within 1.92 of the top. On a ridge, or where another
parameter is held at its bound, such values lie far outside the interval that the curvature gives.
One point that high is proof, so each search stops as soon as it finds one.

Reference: Raue et al. (2009), "Structural and practical identifiability analysis of partially
observed dynamical models by exploiting the profile likelihood".
"""

import numpy as np
from scipy import optimize, special

from markovcredit._lib.typing import Array
from markovcredit.estimate.mle import Likelihood, Maximum

_DROP = special.chdtri(1, 0.05) / 2


class _Reached(Exception):
    """A search came as near the top as it had to."""


def is_plausible(
    likelihood: Likelihood, found: Maximum, k: int, value: float, unit: Array, high: Array
) -> bool:
    """Whether rate `k` may be `value`, once the others, from 0 to `high`, have made up for it."""

    def loss(x: Array) -> tuple[float, Array]:
        height, gradient = likelihood(x * unit)
        if height > found.log_likelihood - _DROP:
            raise _Reached
        return found.log_likelihood - height, -gradient * unit

    start, low, high = found.values.copy(), np.zeros(len(high)), high.copy()
    start[k] = low[k] = high[k] = min(value, high[k])
    try:
        optimize.minimize(  # type: ignore[call-overload]
            loss,
            start / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low / unit, high / unit),
            options={"ftol": 1e-4, "maxcor": 30, "maxiter": 60},
        )
    except _Reached:
        return True
    return False
