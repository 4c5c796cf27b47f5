"""Maximising a log-likelihood l within bounds, and what its curvature says of the parameters.

L-BFGS-B climbs in units of rough standard errors, in which the problem is well scaled although the
rates differ by orders of magnitude. The covariance is the inverse of the observed information -l'',
from differences of the gradient. Eigenvalues near zero are left out of the inverse, and the
parameters along their eigenvectors are reported as not identified.

Reference: Byrd, Lu, Nocedal and Zhu (1995), "A limited memory algorithm for bound constrained
optimization".
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import optimize

from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError

type Likelihood = Callable[[Array], tuple[float, Array]]
"""From the parameters: the log-likelihood and its gradient."""

type RoughErrors = Callable[[Array], Array]
"""From the parameters: their standard errors to within a small factor, finite at a bound too."""

# Distances, slopes and curvatures are all in units of the rough standard errors.
# A distance to a bound, or a slope, that is taken for zero.
_NEGLIGIBLE = 1e-6
# A slope or a curvature under this is flat: the data say next to nothing in that direction.
_FLAT = 1e-4
# A parameter with more than this share of its square in flat directions is not identified.
_FLAT_SHARE = 0.01
# For differences of the gradient: far above its rounding error, and far below its scale of change.
_STEP = 1e-4

# A slope is about the distance to the maximum in standard errors. This one ends the search,
_CONVERGED = 1e-3
# and this is the steepest that is still accepted after the last restart.
_STALLED = 0.05
# The rough errors depend on the parameters, so the search starts again with fresh ones.
_MAX_RESTARTS = 4
# Each goes nine tenths of the way, so together they leave a millionth of the distance to a bound.
_APPROACHES = 6
# Tighter than `_CONVERGED`, so that one run is usually enough.
_SEARCH_OPTIONS = {"ftol": 1e-14, "gtol": 1e-6, "maxcor": 30, "maxiter": 500}

# A rate at zero is tried where it would give so many events: the upper limit by the rule of three.
_PROBE_EVENTS = 3
# Stand-ins for an infinite standard error and for a variance of zero, to keep quotients finite.
_HUGE_ERROR = 1e50
_TINY_VARIANCE = 1e-300


@dataclass(frozen=True, kw_only=True)
class Maximum:
    """The parameters at a maximum, and what the curvature there says of them.

    Attributes
    ----------
    values : (parameter,)
        The estimates.
    log_likelihood : float
        l at the estimates.
    gradient : (parameter,)
        Its slopes, which are near zero except at a bound.
    errors : (parameter,)
        Standard errors; infinite for a parameter that is at a bound or not identified.
    correlation : (parameter, parameter)
        Of the estimates.
    unidentified : (parameter,) bool
        Those that the data cannot tell.
    information : (parameter, parameter)
        -l'', with zeros between two parameters that are both held at a bound.
    """

    values: Array
    log_likelihood: float
    gradient: Array
    errors: Array
    correlation: Array
    unidentified: Array
    information: Array = field(default_factory=lambda: np.empty((0, 0)))


class _Ascent(NamedTuple):
    """Where a search ended, and the `steepest` slope there that no bound blocks."""

    values: Array
    log_likelihood: float
    gradient: Array
    steepest: float


def maximise(
    likelihood: Likelihood,
    guess: Array,
    rough_errors: RoughErrors,
    low: Array,
    high: Array,
    *,
    capped: bool = True,
) -> Maximum:
    """Search from `guess`, in steps that are measured in `rough_errors`.

    If `capped`, `high` only stands for infinity, and a parameter that reaches it is not identified.
    """
    top = _ascend(likelihood, guess, rough_errors, low, high)
    if not top.steepest < _STALLED:
        inside = _approach(likelihood, guess, rough_errors, low, high)
        top = _ascend(likelihood, inside, rough_errors, low, high)
    if not top.steepest < _STALLED:
        raise MethodError(
            "the likelihood has no maximum that could be found", cure="fit fewer parameters"
        )

    unit = rough_errors(top.values)
    at_low, at_high = _at_bounds(top.values, unit, low, high)
    at_bound = at_low | at_high
    can_vary = low < high
    slopes = np.abs(top.gradient * unit)

    # A bound where l is flat may be the end of a ridge, so it holds no parameter still.
    free = (~at_bound | (slopes < _FLAT)) & can_vary
    inward = np.where(at_high, -unit, unit)
    information = _information(likelihood, top, inward, free)
    errors, correlation, unidentified = _invert(information, unit, free)

    unidentified |= at_bound & (slopes < _NEGLIGIBLE) & can_vary
    if capped:
        unidentified |= at_high
    errors[at_bound | unidentified] = np.inf
    return Maximum(
        values=top.values,
        log_likelihood=top.log_likelihood,
        gradient=top.gradient,
        errors=errors,
        correlation=correlation,
        unidentified=unidentified,
        information=information,
    )


def _at_bounds(values: Array, unit: Array, low: Array, high: Array) -> tuple[Array, Array]:
    return values <= low + _NEGLIGIBLE * unit, values >= high - _NEGLIGIBLE * unit


def _search(likelihood: Likelihood, values: Array, unit: Array, low: Array, high: Array) -> Array:
    """Where one run of L-BFGS-B ends."""

    def loss(scaled: Array) -> tuple[float, Array]:
        log_likelihood, gradient = likelihood(scaled * unit)
        return -log_likelihood, -gradient * unit

    bounds = optimize.Bounds(low / unit, high / unit)
    result = optimize.minimize(  # type: ignore[call-overload]
        loss, values / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH_OPTIONS
    )
    return np.asarray(np.clip(result.x * unit, low, high))


def _ascend(
    likelihood: Likelihood, values: Array, rough_errors: RoughErrors, low: Array, high: Array
) -> _Ascent:
    """Search again and again, until no slope is left."""
    unit = rough_errors(values)
    for _ in range(_MAX_RESTARTS):
        values = _search(likelihood, values, unit, low, high)
        log_likelihood, gradient = likelihood(values)
        unit = rough_errors(values)

        at_low, at_high = _at_bounds(values, unit, low, high)
        blocked = (at_low & (gradient < 0)) | (at_high & (gradient > 0))
        steepest = float(np.abs(np.where(blocked, 0.0, gradient) * unit).max())
        if steepest < _CONVERGED:
            break
    return _Ascent(
        values=values, log_likelihood=log_likelihood, gradient=gradient, steepest=steepest
    )


def _approach(
    likelihood: Likelihood, values: Array, rough_errors: RoughErrors, low: Array, high: Array
) -> Array:
    """A point near the maximum, by searches that each stop short of the low bounds.

    One long step may end on a bound where the data are impossible, and find no way back.
    """
    for _ in range(_APPROACHES):
        values = _search(likelihood, values, rough_errors(values), short_of(low, values), high)
    return values


def short_of(low: Array, values: Array) -> Array:
    """Nine tenths of the way from `values` to their low bounds."""
    return np.asarray((values + 9 * low) / 10)


def equivalent_years(likelihood: Likelihood, maximum: Maximum, exposure: Array) -> Array:
    """The years of counting each transition that would tell its rate as well as the fit does."""
    rates = maximum.values
    has_error = np.isfinite(maximum.errors)

    # A count over R years has the variance (rate x R + 1/2) / R^2, by Jeffreys' prior.
    variance = np.minimum(maximum.errors, _HUGE_ERROR) ** 2
    years = (rates + np.sqrt(rates**2 + 2 * variance)) / (2 * variance)

    # A count of zero has l = -rate x R. But l may start flat and then fall, so look further along.
    years = np.where(has_error, years, -maximum.gradient)
    for k in np.flatnonzero(~has_error & (years < exposure / 2)):
        further = rates.copy()
        further[k] += _PROBE_EVENTS / exposure[k]
        fall = maximum.log_likelihood - likelihood(further)[0]
        years[k] = fall * exposure[k] / _PROBE_EVENTS
    return np.where(~maximum.unidentified & (years > 0), years, 0.0)


def _information(likelihood: Likelihood, top: _Ascent, inward: Array, free: Array) -> Array:
    """Differences of the gradient, as each `free` parameter takes a small step `inward`."""
    information = np.zeros((len(free), len(free)))
    for k in np.flatnonzero(free):
        step = _STEP * inward[k]
        shifted = top.values.copy()
        shifted[k] += step
        information[k] = (top.gradient - likelihood(shifted)[1]) / step

    # An entry between two free parameters was measured twice, and any other once at most.
    measurements = np.where(np.outer(free, free), 2, 1)
    return np.asarray((information + information.T) / measurements)


def _invert(information: Array, unit: Array, free: Array) -> tuple[Array, Array, Array]:
    """Standard errors, correlations, and which parameters lie along a flat direction."""
    among_free = np.ix_(free, free)
    curvatures, directions = np.linalg.eigh((information * np.outer(unit, unit))[among_free])
    flat = curvatures < _FLAT * max(curvatures.max(initial=0), 1)
    covariance = (directions[:, ~flat] / curvatures[~flat]) @ directions[:, ~flat].T
    deviations = np.sqrt(np.maximum(covariance.diagonal(), _TINY_VARIANCE))

    errors = np.full(len(unit), np.inf)
    errors[free] = deviations * unit[free]
    correlation = np.eye(len(unit))
    correlation[among_free] = covariance / np.outer(deviations, deviations)
    unidentified = np.zeros(len(unit), dtype=bool)
    unidentified[free] = (directions[:, flat] ** 2).sum(axis=1) > _FLAT_SHARE
    return errors, correlation, unidentified
