"""Following the profile of one parameter outward, to where it has fallen by a given drop.

The square root of the drop is nearly linear in the parameter, so Newton's method is used on that.
It is kept within a bracket: the furthest position known to be inside the interval, and the nearest
known to be outside. A position is the coordinate arcsinh(x_k / unit), signed to grow outward.

Reference: Venzon and Moolgavkar (1988), "A method for computing profile-likelihood-based confidence
intervals".
"""

import math
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.estimate.likelihood.surface import Point, Surface

LOWER = -1
UPPER = 1

# A step along the profile multiplies the parameter by e at most, so that the others can follow.
LONGEST_STEP = 1.0
# Steps of that length can multiply it by 7e10 in all. If no limit is met by then, there is none.
_MAX_STEPS = 25
# For the drop, and for the position. An interval needs no more than two digits.
_TOLERANCE = 0.03
# The search stops so many units above a low bound, where the data may be impossible.
_ABOVE_LOW_BOUND = 1e-3
# An outside point is tried again once an inside one is this close to it.
_RETRY_DISTANCE = 0.3
# The other parameters are extrapolated by at most so many times their last stride.
_MAX_EXTRAPOLATION = 2.0
# A distance or a slope that is taken for zero.
_NEGLIGIBLE = 1e-9


class Limit(NamedTuple):
    """A parameter's limit, and all the parameters at the `furthest` point that the data allow."""

    value: float
    furthest: Array


class LimitSearch:
    """One search for where the profile of parameter `k` has fallen by `drop`, on one `side`."""

    def __init__(self, surface: Surface, k: int, side: int, drop: float) -> None:
        self._surface = surface
        self._k = k
        self._side = side
        self._drop = drop

        self._unit = surface.unit[k]
        lowest = surface.low[k] + _ABOVE_LOW_BOUND * self._unit
        bound = surface.high[k] if side == UPPER else lowest
        self._bound_position = side * math.asinh(bound / self._unit)

        # The bracket, and the coordinates of all the parameters at the last two points inside.
        self._inside = -math.inf
        self._outside = math.inf
        self._latest = self._coordinates(surface.top)
        self._previous = self._latest
        self._furthest = surface.top.values

    def run(self, start: Point, first_step: float = LONGEST_STEP) -> Limit:
        """Search from a point inside the interval, in steps that may double from `first_step`."""
        surface = self._surface
        point = start if start is surface.top else surface.maximise(self._k, start.values)
        self._furthest = point.values
        position = self._limit_position(point, first_step)
        return Limit(max(self._value_at(position), surface.low[self._k]), self._furthest)

    def _limit_position(self, point: Point, longest: float) -> float:
        """The position of the limit; infinite if the profile does not fall so far."""
        for _ in range(_MAX_STEPS):
            beyond_cap = self._surface.gain_beyond_cap(self._k, point)
            fallen = point.drop - beyond_cap
            slope = self._outward_slope(point)
            position = self._record(point, fallen)
            if self._has_no_limit(beyond_cap, slope):
                return math.inf

            step = min(self._newton_step(fallen, slope), longest)
            target = min(position + step, self._bound_position)
            if abs(fallen - self._drop) < _TOLERANCE and abs(step) < _TOLERANCE:
                return target

            target = self._within_bracket(target, came_from_inside=position == self._inside)
            if self._is_bracket_narrow() or math.isinf(target):
                return self._outside if math.isfinite(self._outside) else self._inside

            point = self._profile_at(target)
            longest = min(2 * longest, LONGEST_STEP)
        return self._outside

    def _coordinates(self, point: Point) -> Array:
        return np.asarray(np.arcsinh(point.values / self._surface.unit))

    def _value_at(self, position: float) -> float:
        return self._side * self._unit * math.sinh(position)

    def _outward_slope(self, point: Point) -> float:
        """How fast the profile falls with the position."""
        k = self._k
        return -self._side * point.gradient[k] * math.hypot(point.values[k], self._unit)

    def _record(self, point: Point, fallen: float) -> float:
        """Make a point of the profile one end of the bracket, and return its position."""
        coordinates = self._coordinates(point)
        position = self._side * coordinates[self._k]
        if fallen < self._drop + _TOLERANCE:
            self._furthest = point.values

        is_first = self._inside == -math.inf
        if fallen < self._drop or is_first:
            self._inside = position
            self._previous = self._latest
            self._latest = coordinates
        else:
            self._outside = position
        return position

    def _has_no_limit(self, beyond_cap: float, slope: float) -> bool:
        """Whether the bound is inside the interval, or only the cap on others makes l fall."""
        falls_by_cap = self._side == UPPER and beyond_cap > max(slope / 2, _TOLERANCE)
        return falls_by_cap or self._inside > self._bound_position - _NEGLIGIBLE

    def _newton_step(self, fallen: float, slope: float) -> float:
        root = math.sqrt(max(fallen, _TOLERANCE))
        return 2 * root * (math.sqrt(self._drop) - root) / max(slope, _NEGLIGIBLE)

    def _within_bracket(self, target: float, *, came_from_inside: bool) -> float:
        """The position to try next: Newton's `target`, if the bracket allows it."""
        if came_from_inside and self._outside < min(target, self._inside + _RETRY_DISTANCE):
            # The point outside may have strayed to another ridge: forget it, and try it from here.
            retry = self._outside
            self._outside = math.inf
            return retry
        if self._inside < target < self._outside:
            return target
        return (self._inside + self._outside) / 2

    def _is_bracket_narrow(self) -> bool:
        return (self._outside - self._inside) * self._surface.stiffness[self._k] < _TOLERANCE

    def _profile_at(self, position: float) -> Point:
        """The best point at this position, from a start where the others go on as they were."""
        surface, k = self._surface, self._k
        stride = self._latest - self._previous
        strides = (position - self._inside) / (abs(stride[k]) + _NEGLIGIBLE)
        aim = surface.unit * np.sinh(self._latest + stride * min(strides, _MAX_EXTRAPOLATION))
        latest = surface.unit * np.sinh(self._latest)
        return surface.maximise(k, surface.toward(latest, aim, k, self._value_at(position)))
