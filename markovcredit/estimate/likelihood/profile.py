"""Limits from the profile likelihood: near a bound, and where the curvature's are too tight.

The profile of parameter k is p(v) = max l(x) over all x with x_k = v, and its interval holds the
v with 2 (max l - p(v)) <= z^2. On a curved ridge, or where another parameter is held at a bound,
that reaches far outside the interval that the curvature gives.

An estimate on a bound is like a count of zero, for l falls from it in a straight line. With 1 - a
the level, its limit is where l has fallen by -log a, if that is more: at 95%, the rule of three.

A limit from the curvature is screened by one evaluation of l a little beyond it, where the
quadratic model puts the other parameters. The gradient there says how much they could still gain,
as in a score test. Only if that might be enough is l maximised; and only if it is enough is the
profile followed out to its own limit, by Newton's method on the square root of the deviance.

References: Venzon and Moolgavkar (1988), "A method for computing profile-likelihood-based
confidence intervals"; Raue et al. (2009), "Structural and practical identifiability analysis of
partially observed dynamical models by exploiting the profile likelihood".
"""

import math
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from markovcredit._lib.typing import Array
from markovcredit.estimate.likelihood.maximum import Likelihood, Maximum, short_of

# A limit stands unless the profile's lies beyond it by this share of the interval's width.
_SLACK = 0.15
# The gain that the quadratic model predicts is only trusted within this factor.
_SAFETY = 4.0
# Another search starts from a distant point that is this share of the way to a limit.
_ELSEWHERE = 0.25
_TOLERANCE, _MAX_STEPS = 0.03, 25
# A step along the profile multiplies the parameter by e at most, so that the others can follow.
_LONGEST_STEP = 1.0
# Where there is no bound, a trial step still ends here, at 1e21 units, so that nothing overflows.
_FURTHEST = 50.0


def _drop(tail: float) -> float:
    """How far the profile falls before it leaves the probability `tail` on one side."""
    return float(special.ndtri(tail) ** 2 / 2)


class _Point(NamedTuple):
    """Parameters, how far their log-likelihood is below the top, and its gradient."""

    values: Array
    drop: float
    gradient: Array


class _Decided(Exception):
    """A maximisation has gone far enough."""


class Profile:
    """The profile likelihood around a maximum `found` within `bounds`, low and high.

    `low` is a true bound. So is `high`, unless the search is `capped` there: it then stands for
    infinity, and no limit may rest on it. The search is in arcsinh(x / unit), for a rough standard
    error `unit`: logarithmic, but able to reach zero. Parameters with the same label in `groups`
    compete, as do the rates out of one grade.
    """

    _capped = True  # in the pickles of release 0.1.0

    def __init__(
        self,
        likelihood: Likelihood,
        found: Maximum,
        unit: Array,
        bounds: tuple[Array, Array],
        groups: Array | None = None,
        *,
        capped: bool = True,
    ) -> None:
        self._likelihood, self._found, self._unit = likelihood, found, unit
        (self._low, self._high), self._capped = bounds, capped
        self._groups = np.arange(len(unit)) if groups is None else groups
        self._free = np.isfinite(found.errors)
        errors = np.where(self._free, found.errors, 0.0)
        self._covariance = found.correlation * np.outer(errors, errors)
        self._size = np.hypot(found.values, unit)
        self._stiffness = np.maximum(self._size / found.errors, 1.0)
        self._held_units = unit * ~(self._free | found.unidentified)
        self._adrift_sizes = self._size * found.unidentified
        self._top = _Point(found.values, 0.0, found.gradient)

    def intervals(self, tail: float) -> tuple[Array, Array]:
        """The profile's own limits for every parameter, with the probability `tail` beyond each."""
        lower, upper = (
            np.array([self.limit(k, side, tail) for k in range(len(self._unit))])
            for side in (-1, 1)
        )
        return lower, upper

    def limit(self, k: int, side: int, tail: float) -> float:
        """The profile's limit for parameter `k`: the lower if `side` is -1, and the upper if 1."""
        found, bound = self._found, (self._high if side > 0 else self._low)[k]
        if found.values[k] == bound:
            return math.inf if side > 0 and self._capped else float(bound)
        if (k, side, tail) not in self._limits:
            drop, first_step = _drop(tail), _LONGEST_STEP
            if self._free[k]:
                first_step = min(math.sqrt(2 * drop) * found.errors[k] / self._size[k], first_step)
            else:
                drop = max(drop, -math.log(2 * tail))
            limit, _ = self._limit(k, self._top, drop, side, first_step)
            self._limits[k, side, tail] = limit if self._capped else min(limit, self._high[k])
        return self._limits[k, side, tail]

    def beyond(self, k: int, limit: float, width: float, side: int, tail: float) -> float:
        """One `limit` of an interval of this `width`, or the profile's if it is clearly wider."""
        value = limit + side * _SLACK * width
        if not self._low[k] < value < self._high[k]:
            return limit
        inside = self._within(k, value, _drop(tail), None)
        return limit if inside is None else self._limit(k, inside, _drop(tail), side)[0]

    @cached_property
    def _limits(self) -> dict[tuple[int, int, float], float]:
        """Those found so far, since a fit asks for the same ones whenever it is shown."""
        return {}

    def widen(self, lower: Array, upper: Array, tail: float) -> tuple[Array, Array]:
        """These limits, with the profile's in place of those that are clearly too tight.

        A parameter with no upper limit is not identified, and is given no lower one either.
        """
        values, drop = self._found.values, _drop(tail)
        lower, upper, slack = lower.copy(), upper.copy(), _SLACK * (upper - lower)
        positive = values > self._low
        # Points that the data allow, far from the estimate.
        distant: list[Array] = []

        def check(k: int, limits: Array, side: int, start: Array | None = None) -> None:
            value = min(limits[k] + side * slack[k], self._high[k])
            if side < 0:
                # Near the bound the slack reaches past it, and what matters is the ratio.
                value = max(value, (limits[k] + self._low[k]) / 2)
            if math.isinf(upper[k]) or value <= self._low[k] or value == values[k]:
                return
            if not (inside := self._within(k, value, drop, start)):
                return
            # Never seen, and beside one that may be any size: it may be too.
            if not positive[k] and np.isinf(upper[self._rivals(k)]).any():
                limits[k] = math.inf
                return
            limit, furthest = self._limit(k, inside, drop, side)
            limits[k], slack[k] = side * max(side * limit, side * limits[k]), slack[k] / 5
            distant.append(furthest)

        order = np.argsort(-values)
        for k in order:
            if math.isfinite(upper[k]):
                check(k, upper, 1)
                check(k, lower, -1)
        # The likelihood may have other ridges, which the profile of another parameter has found.
        slowed = self._slowed(np.isinf(upper) & positive, drop) if (upper < np.inf).any() else []
        for points in filter(None, (slowed, distant)):
            for k, (limits, side) in product(order, [(upper, 1), (lower, -1)]):
                start = max(points, key=lambda x: side * x[k])
                reach = (start[k] - values[k]) / (limits[k] - values[k] or math.inf)
                if reach > _ELSEWHERE and not math.isclose(reach, 1, abs_tol=0.05):
                    check(k, limits, side, start)
        return np.where(np.isfinite(upper), lower, self._low), upper

    def _slowed(self, unbounded: Array, drop: float) -> list[Array]:
        """For each of these parameters, the point where it is as small as the data allow."""
        values = self._found.values
        points: list[Array] = []
        for k in np.flatnonzero(unbounded).tolist():
            if all(x[k] > values[k] / 2 for x in points):
                points.append(self._limit(k, self._top, drop, -1)[1])
        return points

    def _rivals(self, k: int) -> Array:
        return np.asarray((self._groups == self._groups[k]) & (self._found.values > self._low))

    def _at(self, values: Array) -> _Point:
        height, gradient = self._likelihood(values)
        return _Point(values, self._found.log_likelihood - height, gradient)

    def _within(self, k: int, value: float, drop: float, start: Array | None) -> _Point | None:
        """A point that shows `value` to be in the interval of parameter `k`, if one is found."""
        found, step, fresh = self._found, value - self._found.values[k], start is None
        if start is not None:
            start = start.copy()
            start[k] = value
        else:
            along = self._covariance[k] / self._covariance[k, k] if self._free[k] else 0.0
            start = self._toward(found.values, found.values + along * step, k, value)
            if not self._free[k] and step < found.values[self._rivals(k)].sum() / 4:
                # Over so short a step off the bound l is nearly linear, and needs no evaluation.
                gradient = found.gradient - found.information[k] * step
                if self._clear(k, _Point(start, -found.gradient[k] * step, gradient), drop):
                    return None
            if self._clear(k, self._at(start), drop):
                return None
        point = self._maximise(k, start, drop)
        if step < 0 and fresh and point.drop > drop:
            # What it gives up may go by another route, which no small step would find.
            group = self._groups == self._groups[k]
            start = self._toward(found.values, found.values - group * step / group.sum(), k, value)
            point = min(point, self._maximise(k, start, drop), key=lambda x: x.drop)
        return point if point.drop - self._withheld(k, point) < drop else None

    def _toward(self, values: Array, aim: Array, k: int, value: float) -> Array:
        """A step to `aim` that stops short of the low bounds, where the data may be impossible."""
        moved = np.minimum(np.maximum(aim, short_of(self._low, values)), self._high)
        moved[k] = value
        return np.asarray(moved)

    def _clear(self, k: int, point: _Point, drop: float) -> bool:
        return point.drop - _SAFETY * self._gain(k, point) > drop

    def _gain(self, k: int, point: _Point) -> float:
        """About how much the parameters other than `k` could add to the log-likelihood."""
        values, _, gradient = point
        slopes = np.where((values <= self._low) & (gradient < 0), 0.0, gradient)
        slopes *= np.maximum(np.hypot(values, self._unit) / self._size, 1.0)
        slopes[k] = 0.0
        step = self._covariance @ slopes
        twice = slopes @ step - (step[k] ** 2 / self._covariance[k, k] if self._free[k] else 0.0)
        # The curvature says nothing of those at a bound, or on a flat ridge.
        held = slopes * self._held_units
        adrift = np.abs(gradient - self._top.gradient) @ self._adrift_sizes
        return float(twice / 2 + held @ held + adrift)

    def _withheld(self, k: int, point: _Point) -> float:
        """What the others would gain beyond `high`, if l nears its limit like 1 / x."""
        if not self._capped:
            return 0.0
        pressed = point.values >= 0.999 * self._high
        pressed[k] = False
        slopes = point.gradient - self._top.gradient.clip(0)
        return max(float(slopes[pressed] @ point.values[pressed]), 0.0)

    def _maximise(self, k: int, start: Array, decisive: float | None = None) -> _Point:
        """The best point with parameter `k` as in `start`; or the first clear of `decisive`."""
        unit, stiffness, best = self._unit, self._stiffness, _Point(start, math.inf, start)

        def loss(x: Array) -> tuple[float, Array]:
            nonlocal best
            positions = np.clip(x / stiffness, -_FURTHEST, _FURTHEST)
            values = np.where(x <= low, self._low, unit * np.sinh(positions))
            values[k] = start[k]
            point = self._at(values)
            if point.drop < best.drop:
                best = point
                if decisive and (point.drop < decisive or self._clear(k, point, decisive)):
                    raise _Decided
            return point.drop, -point.gradient * np.hypot(values, unit) / stiffness

        first, low, high = np.arcsinh([start, self._low, self._high] / unit) * stiffness
        low[k] = high[k] = first[k]
        with suppress(_Decided):
            optimize.minimize(  # type: ignore[call-overload]
                loss,
                first,
                jac=True,
                method="L-BFGS-B",
                bounds=optimize.Bounds(low, high),
                options={"ftol": 1e-5, "gtol": 1e-2, "maxcor": 20, "maxiter": 200},
            )
        return best

    def _limit(
        self, k: int, inside: _Point, drop: float, side: int, longest: float = _LONGEST_STEP
    ) -> tuple[float, Array]:
        """Where the profile of `k`, from `inside` on, has fallen by `drop`; and that point."""
        unit = self._unit
        bound = self._high[k] if side > 0 else self._low[k] + 1e-3 * unit[k]
        # Positions are measured outward, whichever the side.
        end, inner, outer = side * math.asinh(bound / unit[k]), -math.inf, math.inf
        before = last = np.arcsinh(self._found.values / unit)
        point = inside if inside is self._top else self._maximise(k, inside.values)
        furthest = point.values
        for _ in range(_MAX_STEPS):
            here, withheld = np.arcsinh(point.values / unit), self._withheld(k, point)
            position, fallen = side * here[k], point.drop - withheld
            slope = -side * point.gradient[k] * math.hypot(point.values[k], unit[k])
            if fallen < drop + _TOLERANCE:
                furthest = point.values
            if fallen < drop or inner == -math.inf:
                before, last, inner = last, here, position
            else:
                outer = position
            tied = side > 0 and withheld > max(slope / 2, _TOLERANCE)
            if tied or inner > end - 1e-9:
                outer = math.inf
                break
            root = math.sqrt(max(fallen, _TOLERANCE))
            step = min(2 * root * (math.sqrt(drop) - root) / max(slope, 1e-9), longest)
            longest = min(2 * longest, _LONGEST_STEP)
            target = min(position + step, end)
            if abs(fallen - drop) < _TOLERANCE and abs(step) < _TOLERANCE:
                outer = target
                break
            if position == inner and outer < min(target, inner + 0.3):
                # The point outside may have strayed to another ridge: come at it again from here.
                target, outer = outer, math.inf
            elif not inner < target < outer:
                target = (inner + outer) / 2
            if (outer - inner) * self._stiffness[k] < _TOLERANCE or math.isinf(target):
                outer = outer if math.isfinite(outer) else inner
                break
            # The others carry on as they were going.
            stride = abs(last[k] - before[k]) + 1e-9
            aim = unit * np.sinh(last + (last - before) * min((target - inner) / stride, 2.0))
            value = side * unit[k] * math.sinh(target)
            point = self._maximise(k, self._toward(unit * np.sinh(last), aim, k, value))
        return max(side * unit[k] * math.sinh(outer), self._low[k]), furthest
