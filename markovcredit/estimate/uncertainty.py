"""Confidence limits for transition rates, and draws of the rates that agree with them.

A rate with N events in R years has Jeffreys' limits, the quantiles of Gamma(N + 1/2) / R. With no
event, its upper limit is -log(a) / R, where 1 - a is the level: at 95%, the rule of three. A rate
that is not counted directly has a standard error s, and the limits rate x exp(+-z s / rate).

Reference: Brown, Cai and DasGupta (2003), "Interval estimation in exponential families".
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_level
from markovcredit.estimate.likelihood.profile import Profile

type Limits = tuple[Array, Array]
"""The lower limits and the upper ones."""

# That of 95% intervals, whose limits a fit works out once and keeps.
USUAL_TAIL = (1 - 0.95) / 2

# So many draws put 50 beyond each 95% limit.
_DRAWS = 2000
# A true zero hardly ever has an estimate of more standard errors than this.
_NEAR_ZERO = 3.0
# With no exposure at all a rate could be anything. These few years give it huge, finite draws.
_LEAST_EXPOSURE = 1e-3
# Stands in for the stretch that would reach an infinite limit.
_MAX_STRETCH = 1e3


def tail_of(level: float) -> float:
    """The probability that an interval leaves on each side."""
    return (1 - as_level(level)) / 2


def interval_table(estimate: Array, lower: Array, upper: Array, index: pd.Index) -> pd.DataFrame:
    """Estimates between their limits."""
    columns = {
        "estimate": estimate,
        "lower": np.minimum(lower, estimate),
        "upper": np.maximum(upper, estimate),
    }
    return pd.DataFrame(columns, index)


def nested_limits(limits: Limits, usual: Limits, tail: float) -> Limits:
    """Limits that contain the `usual` ones, at 95%, or that lie within them at a lower level.

    That needs enforcing, since one level may take a limit from the profile and another not.
    """
    lower, upper = limits
    usual_lower, usual_upper = usual
    if tail < USUAL_TAIL:
        return np.minimum(lower, usual_lower), np.maximum(upper, usual_upper)
    return np.maximum(lower, usual_lower), np.minimum(upper, usual_upper)


@dataclass(frozen=True)
class ScaledProfile:
    """The profile of a simpler fit, whose rates are `estimate`, for rates `ratio` times those."""

    simpler: Uncertainty
    estimate: Array
    ratio: Array

    def widen(self, lower: Array, upper: Array, tail: float) -> Limits:
        """These limits, widened in proportion wherever the simpler fit's were."""
        profiled = np.array(self.simpler.limits_at(self.estimate, tail))
        approximate = self.simpler.approximate_limits(self.estimate, tail)
        was_widened = (profiled != approximate) | np.isinf(profiled[1])
        scaled_lower, scaled_upper = np.where(was_widened, profiled * self.ratio, (lower, upper))
        return np.minimum(lower, scaled_lower), np.maximum(upper, scaled_upper)


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """How well the rates of a chain are known.

    Attributes
    ----------
    origin, destination : (rate,) int
        The positions of each rate's states.
    events, exposure : (rate,)
        Each rate is known as well as if so many events had been counted in so many years.
    errors : (rate,) or None
        Standard errors from the curvature of the likelihood; None for rates that were counted.
    correlation : (rate, rate) or None
        From the same curvature.
    profile : Profile, ScaledProfile or None
        Widens the limits that are too tight.
    limits : two of (rate,), or None
        The limits at 95%, once the profile has widened them.
    """

    origin: Array
    destination: Array
    events: Array
    exposure: Array
    errors: Array | None = None
    correlation: Array | None = None
    profile: Profile | ScaledProfile | None = None
    limits: Limits | None = None

    def profiled(self, profile: Profile | ScaledProfile, estimate: Array) -> Uncertainty:
        """With limits checked by `profile`. A rate with no upper one at 95% has no exposure."""
        lower, upper = profile.widen(*self.approximate_limits(estimate, USUAL_TAIL), USUAL_TAIL)
        bounded = np.isfinite(upper)
        return replace(
            self,
            events=np.where(bounded, self.events, 0.0),
            exposure=np.where(bounded, self.exposure, 0.0),
            errors=None if self.errors is None else np.where(bounded, self.errors, np.inf),
            profile=profile,
            limits=(lower, upper),
        )

    def limits_at(self, estimate: Array, tail: float) -> Limits:
        """The limits of each rate that leave the probability `tail` on each side."""
        if self.profile is None or self.limits is None:
            return self.approximate_limits(estimate, tail)
        if tail == USUAL_TAIL:
            return self.limits
        widened = self.profile.widen(*self.approximate_limits(estimate, tail), tail)
        return nested_limits(widened, self.limits, tail)

    def approximate_limits(self, estimate: Array, tail: float) -> Limits:
        """The limits from the counts or the curvature, before the profile widens any."""
        with np.errstate(all="ignore"):
            lower = special.gammaincinv(self.events + 0.5, tail) / self.exposure
            upper = special.gammaincinv(self.events + 0.5, 1 - tail) / self.exposure
            unseen = self.events == 0
            lower = np.where(unseen, 0.0, lower)
            upper = np.where(unseen, -np.log(2 * tail) / self.exposure, upper)

            if self.errors is not None:
                ratio = np.exp(special.ndtri(1 - tail) * self.errors / estimate)
                is_precise = self.errors < estimate
                lower = np.where(is_precise, estimate / ratio, 0.0)
                upper = np.where(is_precise, estimate * ratio, upper)
        return lower, upper

    def drawn_generators(self, generator: Array, default: int, tail: float) -> Array:
        """Draws around the fitted `generator`, indexed (lower or upper, draw, from, to).

        The first set is for lower limits of PDs, and the second for upper ones.
        """
        size = len(generator)
        estimate = generator[self.origin, self.destination]
        normal = self._normal_draws()
        is_default = self.destination == default

        # An unseen default gets the shape that gives the rule of three. Unseen migrations share it.
        unseen_shape = np.where(is_default, 1.0, 1 / size)
        shape = np.where(self.events > 0, self.events + 0.5, unseen_shape)
        events = special.gammaincinv(shape, special.ndtr(normal))
        high = events / np.maximum(self.exposure, _LEAST_EXPOSURE)
        if self.profile is not None:
            high = self._stretched(high, estimate, tail)

        low = np.where(self.events > 0, high, 0.0)
        if self.errors is not None:
            # A rate that is not counted may be zero despite its estimate, and no gamma draw is.
            errors = self.errors
            near_zero = (self.events > 0) & (estimate < _NEAR_ZERO * errors) & np.isfinite(errors)
            linear = estimate[near_zero] + errors[near_zero] * normal[:, near_zero]
            low[:, near_zero] = np.minimum(low[:, near_zero], linear.clip(0))
            may_be_zero = estimate < -special.ndtri(tail) * errors
            low[:, may_be_zero & is_default] = 0.0

        generators = np.zeros((2, _DRAWS, size, size))
        generators[:, :, self.origin, self.destination] = low, high
        generators -= generators.sum(axis=-1, keepdims=True) * np.eye(size)
        return generators

    def _normal_draws(self) -> Array:
        """Standard normals by (draw, rate), with the estimates' correlation. Always the same."""
        normal = np.random.default_rng(0).standard_normal((_DRAWS, len(self.origin)))
        if self.correlation is None:
            return normal
        variances, directions = np.linalg.eigh(self.correlation)
        square_root = directions * np.sqrt(variances.clip(0)) @ directions.T
        return np.asarray(normal @ square_root)

    def _stretched(self, drawn: Array, estimate: Array, tail: float) -> Array:
        """Draws of the rates, stretched on each side where the profile has widened the limit."""
        approximate = np.array(self.approximate_limits(estimate, tail))
        profiled = np.array(self.limits_at(estimate, tail))
        with np.errstate(all="ignore"):
            quantiles = np.quantile(drawn, [tail, 1 - tail], axis=0)
            stretch = (profiled - estimate) / (quantiles - estimate)
        stretch = np.nan_to_num(stretch, nan=1, posinf=_MAX_STRETCH)

        extra_below, extra_above = np.where(approximate == profiled, 0.0, stretch.clip(1) - 1)
        extra = np.where(drawn < estimate, extra_below, extra_above)
        return np.maximum(drawn + (drawn - estimate) * extra, 0)
