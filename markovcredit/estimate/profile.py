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
from markovcredit.estimate.results import Uncertainty

_DROP = special.chdtri(1, 0.05) / 2
# An interval is checked a little beyond its limits, at those that leave this on each side.
_CHECKED_TAIL = 0.008
# Each check may cost a tenth of the fit, so a model with more rates than this has only a few.
_SMALL_MODEL, _FEW_CHECKS = 30, 12


class _Reached(Exception):
    """A search came as near the top as it had to."""


def beyond_intervals(
    likelihood: Likelihood,
    found: Maximum,
    known: Uncertainty,
    weak: Array,
    unit: Array,
    high: Array,
) -> tuple[Array, Array]:
    """The rates that are not identified; and those that only lack a lower limit.

    A small model has all its rates checked. A large one has the fastest of those that are `weak`,
    or that enter or leave the origin of a rate that is not identified.
    """
    lower, upper = known.bounds(found.values, _CHECKED_TAIL)
    lost, untried, near_zero = found.unidentified.copy(), ~found.unidentified, np.zeros_like(weak)
    small, positive = len(weak) <= _SMALL_MODEL, found.values > 0
    for _ in range(len(weak) if small else _FEW_CHECKS):
        origins = known.origin[lost & positive]
        tied = np.isin(known.origin, origins) | np.isin(known.destination, origins)
        if not (suspects := untried & (small | ((weak | tied) & positive))).any():
            break
        k = int(np.where(suspects, found.values, -1).argmax())
        untried[k], lost[k] = False, _is_plausible(likelihood, found, k, upper[k], unit, high)
        if not lost[k] and lower[k] > 0:
            near_zero[k] = _is_plausible(likelihood, found, k, lower[k], unit, high)
            # Its upper limit may rest on nothing but the bound of the rate that it is tied to.
            lost[k] = near_zero[k] and tied[k]
    return lost, near_zero


def _is_plausible(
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
