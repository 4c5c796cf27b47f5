"""A log-likelihood l around its maximum, and its best point with one parameter held fixed.

That point gives the profile p(v) = max l(x) over all x with x_k = v. Searches are in the
coordinates arcsinh(x / unit), for a rough standard error `unit`: logarithmic, but able to reach
zero. How far l is below its maximum is called the drop.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import optimize

from markovcredit._lib.typing import Array
from markovcredit.estimate.likelihood.maximum import Likelihood, Maximum, short_of

# The gain that the quadratic model predicts is only trusted within this factor.
_SAFETY = 4.0
# Where there is no bound, a trial step still ends here, at 1e21 units, so that nothing overflows.
_FURTHEST = 50.0
# A parameter within a thousandth of its cap is at it.
_AT_CAP = 0.999
# Loose, since a limit needs the drop only to a few hundredths.
_SEARCH_OPTIONS = {"ftol": 1e-5, "gtol": 1e-2, "maxcor": 20, "maxiter": 200}


class Point(NamedTuple):
    """Parameters, how far their log-likelihood is below the maximum, and its gradient."""

    values: Array
    drop: float
    gradient: Array


class _Decided(Exception):
    """A maximisation has gone far enough."""


class Surface:
    """The likelihood around its `maximum`.

    Attributes
    ----------
    unit : (parameter,)
        Rough standard errors.
    low, high : (parameter,)
        The bounds. `low` is a true bound. So is `high`, unless the search is `capped` there: it
        then stands for infinity, and no limit may rest on it.
    free : (parameter,) bool
        Those that have a standard error: neither at a bound nor unidentified.
    covariance : (parameter, parameter)
        From the curvature; zero for those that are not free.
    size : (parameter,)
        How fast each parameter changes with its coordinate, at the maximum.
    stiffness : (parameter,)
        The standard errors in one unit of each coordinate, and at least 1.
    top : Point
        The maximum.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        maximum: Maximum,
        *,
        unit: Array,
        low: Array,
        high: Array,
        capped: bool,
    ) -> None:
        self._likelihood = likelihood
        self.maximum = maximum
        self.unit = unit
        self.low = low
        self.high = high
        self.capped = capped

        self.free = np.isfinite(maximum.errors)
        errors = np.where(self.free, maximum.errors, 0.0)
        self.covariance = maximum.correlation * np.outer(errors, errors)
        self.size = np.hypot(maximum.values, unit)
        self.stiffness = np.maximum(self.size / maximum.errors, 1.0)
        self.top = Point(maximum.values, 0.0, maximum.gradient)
        self._units_at_bound = np.where(self.free | maximum.unidentified, 0.0, unit)
        self._unidentified_sizes = np.where(maximum.unidentified, self.size, 0.0)

    def at(self, values: Array) -> Point:
        """The point with these parameters."""
        log_likelihood, gradient = self._likelihood(values)
        return Point(values, self.maximum.log_likelihood - log_likelihood, gradient)

    def toward(self, values: Array, aim: Array, k: int, value: float) -> Array:
        """A step from `values` to `aim`, with parameter `k` put at `value`.

        It stops short of the low bounds, where the data may be impossible.
        """
        reached = np.minimum(np.maximum(aim, short_of(self.low, values)), self.high)
        reached[k] = value
        return np.asarray(reached)

    def is_clearly_outside(self, k: int, point: Point, drop: float) -> bool:
        """Whether l would stay more than `drop` down, whatever the parameters but `k` did."""
        return point.drop - _SAFETY * self._predicted_gain(k, point) > drop

    def _predicted_gain(self, k: int, point: Point) -> float:
        """About how much the parameters other than `k` could add to the log-likelihood."""
        blocked = (point.values <= self.low) & (point.gradient < 0)
        slopes = np.where(blocked, 0.0, point.gradient)
        # A parameter that has grown has more room than its covariance at the maximum says.
        slopes *= np.maximum(np.hypot(point.values, self.unit) / self.size, 1.0)
        slopes[k] = 0.0

        # The score statistic, which is twice the gain of a Newton step that leaves k as it is.
        step = self.covariance @ slopes
        score = slopes @ step
        if self.free[k]:
            score -= step[k] ** 2 / self.covariance[k, k]

        # The curvature says nothing of those at a bound, or on a flat ridge.
        at_bound = slopes * self._units_at_bound
        of_unidentified = np.abs(point.gradient - self.top.gradient) @ self._unidentified_sizes
        return float(score / 2 + at_bound @ at_bound + of_unidentified)

    def gain_beyond_cap(self, k: int, point: Point) -> float:
        """What the parameters but `k` would gain beyond `high`, if l nears its limit like 1 / x."""
        if not self.capped:
            return 0.0
        at_cap = point.values >= _AT_CAP * self.high
        at_cap[k] = False
        slopes = point.gradient - self.top.gradient.clip(0)
        return max(float(slopes[at_cap] @ point.values[at_cap]), 0.0)

    def maximise(self, k: int, start: Array, critical: float | None = None) -> Point:
        """The best point with parameter `k` as in `start`.

        Given a `critical` drop, the search ends once it is plain on which side of it the best lies.
        """
        unit, stiffness = self.unit, self.stiffness
        first, low, high = np.arcsinh([start, self.low, self.high] / unit) * stiffness
        low[k] = high[k] = first[k]
        best = Point(start, math.inf, start)

        def loss(scaled: Array) -> tuple[float, Array]:
            nonlocal best
            coordinates = np.clip(scaled / stiffness, -_FURTHEST, _FURTHEST)
            values = np.where(scaled <= low, self.low, unit * np.sinh(coordinates))
            values[k] = start[k]
            point = self.at(values)
            if point.drop < best.drop:
                best = point
                if critical and self._is_decisive(k, point, critical):
                    raise _Decided
            return point.drop, -point.gradient * np.hypot(values, unit) / stiffness

        bounds = optimize.Bounds(low, high)
        with suppress(_Decided):
            optimize.minimize(  # type: ignore[call-overload]
                loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH_OPTIONS
            )
        return best

    def _is_decisive(self, k: int, point: Point, drop: float) -> bool:
        return point.drop < drop or self.is_clearly_outside(k, point, drop)
