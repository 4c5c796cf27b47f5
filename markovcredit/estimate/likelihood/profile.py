"""Limits from the profile likelihood: near a bound, and where the curvature's are too tight.

The profile of parameter k is p(v) = max l(x) over all x with x_k = v, and its interval holds the
v with 2 (max l - p(v)) <= z^2. On a curved ridge, or where another parameter is held at a bound,
that reaches far outside the interval that the curvature gives.

An estimate on a bound is like a count of zero, for l falls from it in a straight line. With 1 - a
the level, its limit is where l has fallen by -log a, if that is more: at 95%, the rule of three.

A limit from the curvature is screened by one evaluation of l a little beyond it, where the
quadratic model puts the other parameters. The gradient there says how much they could still gain,
as in a score test. Only if that might be enough is l maximised; and only if it is enough is the
profile followed out to its own limit.

References: Venzon and Moolgavkar (1988), "A method for computing profile-likelihood-based
confidence intervals"; Raue et al. (2009), "Structural and practical identifiability analysis of
partially observed dynamical models by exploiting the profile likelihood".
"""

import math
from itertools import product

import numpy as np
from scipy import special

from markovcredit._lib.typing import Array
from markovcredit.estimate.likelihood.limit_search import LONGEST_STEP, LOWER, UPPER, LimitSearch
from markovcredit.estimate.likelihood.maximum import Likelihood, Maximum
from markovcredit.estimate.likelihood.surface import Point, Surface

# A limit stands unless the profile's lies beyond it by this share of the interval's width.
_SLACK = 0.15
# Once the profile has set one of a parameter's limits, its slack is so many times smaller.
_SLACK_DIVISOR = 5
# Another search starts from a distant point that is this share of the way to a limit,
_LEAST_REACH = 0.25
# unless it is within this share of the limit itself, and so is likely the point that set it.
_AT_LIMIT = 0.05
# A step off a bound is short if it is under this share of the competing parameters' sum.
_SHORT_STEP = 0.25


def _critical_drop(tail: float) -> float:
    """How far the profile falls before it leaves the probability `tail` on one side."""
    return float(special.ndtri(tail) ** 2 / 2)


class Profile:
    """The profile likelihood around a `maximum`.

    `unit`, `low`, `high` and `capped` are as for a `Surface`. Parameters with the same label in
    `groups` compete, as do the rates out of one grade.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        maximum: Maximum,
        *,
        unit: Array,
        low: Array,
        high: Array,
        groups: Array | None = None,
        capped: bool = True,
    ) -> None:
        self._surface = Surface(likelihood, maximum, unit=unit, low=low, high=high, capped=capped)
        self._groups = np.arange(len(unit)) if groups is None else groups
        # By parameter, side and tail, since a fit asks for the same ones whenever it is shown.
        self._known_limits: dict[tuple[int, int, float], float] = {}

    def intervals(self, tail: float) -> tuple[Array, Array]:
        """The profile's own limits for every parameter, with the probability `tail` beyond each."""
        parameters = range(len(self._groups))
        lower = np.array([self.limit(k, LOWER, tail) for k in parameters])
        upper = np.array([self.limit(k, UPPER, tail) for k in parameters])
        return lower, upper

    def limit(self, k: int, side: int, tail: float) -> float:
        """The profile's limit for parameter `k`, on the `side` LOWER or UPPER."""
        if (k, side, tail) not in self._known_limits:
            self._known_limits[k, side, tail] = self._find_limit(k, side, tail)
        return self._known_limits[k, side, tail]

    def _find_limit(self, k: int, side: int, tail: float) -> float:
        surface = self._surface
        bound = surface.high[k] if side == UPPER else surface.low[k]
        if surface.top.values[k] == bound:
            return math.inf if side == UPPER and surface.capped else float(bound)

        drop = _critical_drop(tail)
        if surface.free[k]:
            to_wald_limit = math.sqrt(2 * drop) * surface.maximum.errors[k] / surface.size[k]
            first_step = min(to_wald_limit, LONGEST_STEP)
        else:
            drop = max(drop, -math.log(2 * tail))
            first_step = LONGEST_STEP

        limit = LimitSearch(surface, k, side, drop).run(surface.top, first_step).value
        return limit if surface.capped else min(limit, surface.high[k])

    def widen_limit(self, k: int, limit: float, width: float, side: int, tail: float) -> float:
        """One `limit` of an interval of this `width`, or the profile's if it is clearly wider."""
        surface = self._surface
        value = limit + side * _SLACK * width
        if not surface.low[k] < value < surface.high[k]:
            return limit

        drop = _critical_drop(tail)
        inside = _Screen(surface, self._groups, drop).point_inside(k, value)
        if inside is None:
            return limit
        return LimitSearch(surface, k, side, drop).run(inside).value

    def widen(self, lower: Array, upper: Array, tail: float) -> tuple[Array, Array]:
        """These limits, with the profile's in place of those that are clearly too tight.

        A parameter with no upper limit is not identified, and is given no lower one either.
        """
        screen = _Screen(self._surface, self._groups, _critical_drop(tail))
        return _Widening(screen, lower, upper).run()


class _Screen:
    """Tells, as cheaply as it can, whether the profile at some value has fallen by under `drop`."""

    def __init__(self, surface: Surface, groups: Array, drop: float) -> None:
        self.surface = surface
        self.drop = drop
        self._groups = groups

    def competitors(self, k: int) -> Array:
        """Which parameters are in the group of `k`, and above their low bounds."""
        is_positive = self.surface.top.values > self.surface.low
        return np.asarray((self._groups == self._groups[k]) & is_positive)

    def point_inside(self, k: int, value: float, start: Array | None = None) -> Point | None:
        """A point that shows `value` to be in the interval of parameter `k`, if one is found.

        The other parameters set out from `start`, or else from where the curvature puts them.
        """
        surface = self.surface
        if start is None:
            point = self._best_near_maximum(k, value)
        else:
            start = start.copy()
            start[k] = value
            point = surface.maximise(k, start, self.drop)

        if point is not None and point.drop - surface.gain_beyond_cap(k, point) < self.drop:
            return point
        return None

    def _best_near_maximum(self, k: int, value: float) -> Point | None:
        """The best point found with parameter `k` at `value`; None if it is clearly outside."""
        surface = self.surface
        estimates = surface.top.values
        step = value - estimates[k]
        aim = estimates
        if surface.free[k]:
            aim = estimates + surface.covariance[k] / surface.covariance[k, k] * step
        start = surface.toward(estimates, aim, k, value)
        if self._is_clearly_outside(k, start, step):
            return None

        point = surface.maximise(k, start, self.drop)
        if step < 0 and point.drop > self.drop:
            # What it gives up may go by another route, which no small step would find.
            group = self._groups == self._groups[k]
            aim = np.where(group, estimates - step / group.sum(), estimates)
            rerouted = surface.maximise(k, surface.toward(estimates, aim, k, value), self.drop)
            if rerouted.drop < point.drop:
                return rerouted
        return point

    def _is_clearly_outside(self, k: int, values: Array, step: float) -> bool:
        surface, maximum = self.surface, self.surface.maximum
        if not surface.free[k] and step < _SHORT_STEP * maximum.values[self.competitors(k)].sum():
            # Over so short a step off the bound l is nearly linear, and needs no evaluation.
            gradient = maximum.gradient - maximum.information[k] * step
            predicted = Point(values, -maximum.gradient[k] * step, gradient)
            if surface.is_clearly_outside(k, predicted, self.drop):
                return True
        return surface.is_clearly_outside(k, surface.at(values), self.drop)


class _Widening:
    """The limits of all the parameters, as the profile pushes them out one by one."""

    def __init__(self, screen: _Screen, lower: Array, upper: Array) -> None:
        self._screen = screen
        self._surface = screen.surface
        self._estimates = screen.surface.top.values
        self._is_positive = self._estimates > screen.surface.low
        self._largest_first = np.argsort(-self._estimates)
        self._limits = {LOWER: lower.copy(), UPPER: upper.copy()}
        self._slack = _SLACK * (upper - lower)
        # Points that the data allow, far from the estimate.
        self._distant: list[Array] = []

    def run(self) -> tuple[Array, Array]:
        """The lower and the upper limits."""
        upper = self._limits[UPPER]
        for k in self._largest_first:
            if math.isfinite(upper[k]):
                self._check(k, UPPER)
                self._check(k, LOWER)

        # The likelihood may have other ridges, which the profile of another parameter has found.
        if (upper < np.inf).any():
            self._check_from(self._lowest_points(np.isinf(upper) & self._is_positive))
            self._check_from(self._distant)
        return np.where(np.isfinite(upper), self._limits[LOWER], self._surface.low), upper

    def _check(self, k: int, side: int, start: Array | None = None) -> None:
        """Put the profile's limit in place of this one, if the data allow a value beyond it."""
        surface = self._surface
        limits = self._limits[side]
        upper = self._limits[UPPER]
        value = min(limits[k] + side * self._slack[k], surface.high[k])
        if side == LOWER:
            # Near the bound the slack reaches past it, and what matters is the ratio.
            value = max(value, (limits[k] + surface.low[k]) / 2)
        if math.isinf(upper[k]) or value <= surface.low[k] or value == self._estimates[k]:
            return

        inside = self._screen.point_inside(k, value, start)
        if inside is None:
            return
        # A rate that was never seen, beside one that may be any size, may be any size too.
        if not self._is_positive[k] and np.isinf(upper[self._screen.competitors(k)]).any():
            limits[k] = math.inf
            return

        limit = LimitSearch(surface, k, side, self._screen.drop).run(inside)
        outermost = max if side == UPPER else min
        limits[k] = outermost(limit.value, limits[k])
        self._slack[k] /= _SLACK_DIVISOR
        self._distant.append(limit.furthest)

    def _check_from(self, points: list[Array]) -> None:
        """Check each limit again, from the one of these points that lies furthest towards it."""
        if not points:
            return
        for k, side in product(self._largest_first, (UPPER, LOWER)):
            to_limit = self._limits[side][k] - self._estimates[k]
            if to_limit == 0:
                continue
            start = max(points, key=lambda point: side * point[k])
            reach = (start[k] - self._estimates[k]) / to_limit
            if reach > _LEAST_REACH and not math.isclose(reach, 1, abs_tol=_AT_LIMIT):
                self._check(k, side, start)

    def _lowest_points(self, unbounded: Array) -> list[Array]:
        """For each of these parameters, the point where it is as small as the data allow.

        One that an earlier point has already halved needs no point of its own.
        """
        points: list[Array] = []
        for k in np.flatnonzero(unbounded).tolist():
            if all(point[k] > self._estimates[k] / 2 for point in points):
                search = LimitSearch(self._surface, k, LOWER, self._screen.drop)
                points.append(search.run(self._surface.top).furthest)
        return points
