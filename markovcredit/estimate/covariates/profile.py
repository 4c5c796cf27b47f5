"""Limits for the coefficients b of proportional rates, whose hazard ratios are exp(b).

A ratio of zero or infinity is a bound, which b reaches only by running off. Wald's interval,
b +- z errors, is then the whole line, although the data limit one side; and with a few transitions
it is too tight on the side of the bound. In both cases the limit comes from the profile likelihood.

Reference: Venzon and Moolgavkar (1988), "A method for computing profile-likelihood-based confidence
intervals".
"""

from functools import cached_property

import numpy as np
from scipy import special

from markovcredit._lib.typing import Array
from markovcredit.estimate.likelihood.limit_search import LOWER, UPPER
from markovcredit.estimate.likelihood.profile import Profile
from markovcredit.estimate.uncertainty import USUAL_TAIL, Limits, nested_limits

# A coefficient that reaches this, for one standard deviation, has diverged.
MAX_COEFFICIENT = 30.0
# A log hazard ratio with a smaller standard error rests on over ten transitions, and is normal.
_IMPRECISE = 0.3
# A search that diverges stops only where the log hazard ratio is well beyond this.
_DIVERGED = 7.0


def wald_limits(values: Array, errors: Array, tail: float) -> Limits:
    """The limits that leave the probability `tail` on each side, if the estimates are normal."""
    half_width = special.ndtri(1 - tail) * errors
    return values - half_width, values + half_width


class CoefficientProfile:
    """Coefficients that are the parameters of `profile` from `first` on.

    Each multiplies a regressor whose largest and smallest values are `ranges` apart.
    """

    def __init__(
        self, profile: Profile, *, first: int, values: Array, errors: Array, ranges: Array
    ) -> None:
        self._profile = profile
        self._first = first
        self._values = values
        self._errors = errors
        self._imprecise = np.isfinite(errors) & (errors * ranges > _IMPRECISE)
        self._diverged = np.isinf(errors) & (np.abs(values) * ranges > _DIVERGED)

    @property
    def is_needed(self) -> bool:
        """Whether any limit may differ from Wald's."""
        return bool((self._imprecise | self._diverged).any())

    def limits(self, tail: float) -> Limits:
        """The limits that leave the probability `tail` on each side."""
        if tail == USUAL_TAIL:
            return self._usual_limits
        return nested_limits(self._widened(tail), self._usual_limits, tail)

    @cached_property
    def _usual_limits(self) -> Limits:
        return self._widened(USUAL_TAIL)

    def _widened(self, tail: float) -> Limits:
        profile, first = self._profile, self._first
        lower, upper = wald_limits(self._values, self._errors, tail)
        widths = upper - lower
        for side, limits in [(LOWER, lower), (UPPER, upper)]:
            for k in np.flatnonzero(self._imprecise).tolist():
                limits[k] = profile.widen_limit(first + k, limits[k], widths[k], side, tail)

            # The data limit a coefficient that diverged on the side towards zero.
            for k in np.flatnonzero(self._diverged & (side * self._values < 0)).tolist():
                limits[k] = profile.limit(first + k, side, tail)

        # The search has a cap below too, which stands for a ratio of zero.
        return np.where(lower > -MAX_COEFFICIENT, lower, -np.inf), upper
