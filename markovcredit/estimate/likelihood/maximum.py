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

import numpy as np
from scipy import optimize

from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError

Likelihood = Callable[[Array], tuple[float, Array]]
"""The log-likelihood and its gradient."""

_NEAR, _FLAT = 1e-6, 1e-4
_STEP = 1e-4
_RESTARTS = 4
# Slopes, which are about the distance to the maximum in standard errors: one that ends the climb,
# and the steepest that is still accepted after every restart.
_CONVERGED, _STALLED = 1e-3, 0.05
# Each goes nine tenths of the way, so together they leave a millionth of the distance to a bound.
_APPROACHES = 6


@dataclass(frozen=True)
class Maximum:
    """The parameters at a maximum. Those at a bound, or not identified, have no finite error.

    `information` is -l'', with zeros between two parameters that are both held at a bound.
    """

    values: Array
    log_likelihood: float
    gradient: Array
    errors: Array
    correlation: Array
    unidentified: Array
    information: Array = field(default_factory=lambda: np.empty((0, 0)))


def maximise(
    likelihood: Likelihood,
    guess: Array,
    scale: Callable[[Array], Array],
    low: Array,
    high: Array,
    *,
    capped: bool = True,
) -> Maximum:
    """Climb from `guess`. `scale` gives rough standard errors, in which the steps are measured.

    If `capped`, `high` only stands for infinity, and a parameter that reaches it is not identified.
    """
    values, top, gradient, steepest = _ascend(likelihood, guess, scale, low, high)
    if not steepest < _STALLED:
        inside = _approach(likelihood, guess, scale, low, high)
        values, top, gradient, steepest = _ascend(likelihood, inside, scale, low, high)
    if not steepest < _STALLED:
        raise MethodError("the likelihood has no maximum that could be found; allow fewer rates")
    unit = scale(values)
    at_low, at_high = _at_bounds(values, unit, low, high)
    # A bound that nothing presses on may be the end of a ridge, so it holds no parameter still.
    free = ~(at_low | at_high) | (np.abs(gradient * unit) < _FLAT)
    inward = np.where(at_high, -unit, unit)
    free &= low < high
    information = _information(likelihood, values, gradient, inward, free)
    errors, correlation, lost = _invert(information, unit, free)
    errors[at_low | at_high] = np.inf
    lost |= (at_low | at_high) & (np.abs(gradient * unit) < _NEAR) & (low < high)
    if capped:
        lost |= at_high
    errors[lost] = np.inf
    return Maximum(values, top, gradient, errors, correlation, lost, information)


def _at_bounds(values: Array, unit: Array, low: Array, high: Array) -> tuple[Array, Array]:
    return values <= low + _NEAR * unit, values >= high - _NEAR * unit


def _search(likelihood: Likelihood, values: Array, unit: Array, low: Array, high: Array) -> Array:
    """Where one run of L-BFGS-B ends."""

    def loss(x: Array) -> tuple[float, Array]:
        value, gradient = likelihood(x * unit)
        return -value, -gradient * unit

    options = {"ftol": 1e-14, "gtol": 1e-6, "maxcor": 30, "maxiter": 500}
    bounds = optimize.Bounds(low / unit, high / unit)
    found = optimize.minimize(  # type: ignore[call-overload]
        loss, values / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.asarray(np.clip(found.x * unit, low, high))


def _ascend(
    likelihood: Likelihood, values: Array, scale: Callable[[Array], Array], low: Array, high: Array
) -> tuple[Array, float, Array, float]:
    """The parameters reached, l and its gradient there, and the steepest slope that is left."""
    unit = scale(values)
    for _ in range(_RESTARTS):
        values = _search(likelihood, values, unit, low, high)
        top, gradient = likelihood(values)
        unit = scale(values)
        at_low, at_high = _at_bounds(values, unit, low, high)
        projected = gradient * ~(at_low & (gradient < 0) | at_high & (gradient > 0))
        if (steepest := float(np.abs(projected * unit).max())) < _CONVERGED:
            break
    return values, top, gradient, steepest


def _approach(
    likelihood: Likelihood, values: Array, scale: Callable[[Array], Array], low: Array, high: Array
) -> Array:
    """A point near the maximum, by searches that each stop short of the low bounds.

    One long step may end on a bound where the data are impossible, and find no way back.
    """
    for _ in range(_APPROACHES):
        values = _search(likelihood, values, scale(values), short_of(low, values), high)
    return values


def short_of(low: Array, values: Array) -> Array:
    """Nine tenths of the way from `values` to their low bounds."""
    return np.asarray((values + 9 * low) / 10)


def equivalent_years(likelihood: Likelihood, found: Maximum, exposure: Array) -> Array:
    """The years of counting each transition that would tell its rate as well as the fit does."""
    values, variance = found.values, np.minimum(found.errors, 1e50) ** 2
    years = (values + np.sqrt(values**2 + 2 * variance)) / (2 * variance)
    years = np.where(np.isfinite(found.errors), years, -found.gradient)
    # At zero the likelihood may start flat and then fall, so look further along.
    for k in np.flatnonzero(~np.isfinite(found.errors) & (years < exposure / 2)):
        further = values.copy()
        further[k] += 3 / exposure[k]
        years[k] = (found.log_likelihood - likelihood(further)[0]) * exposure[k] / 3
    return np.where(found.unidentified | ~(years > 0), 0.0, years)


def _information(
    likelihood: Likelihood, values: Array, gradient: Array, inward: Array, free: Array
) -> Array:
    """Differences of the gradient, as each `free` parameter moves a little of `inward`."""
    information = np.zeros((len(values), len(values)))
    for k in np.flatnonzero(free):
        moved = values.copy()
        moved[k] += _STEP * inward[k]
        information[k] = (gradient - likelihood(moved)[1]) / (_STEP * inward[k])
    return (information + information.T) / (1 + np.outer(free, free))


def _invert(information: Array, unit: Array, inside: Array) -> tuple[Array, Array, Array]:
    """Standard errors, correlations, and which parameters lie along a flat direction."""
    free, lost = np.flatnonzero(inside), np.zeros(len(unit), dtype=bool)
    strengths, directions = np.linalg.eigh((information * np.outer(unit, unit))[np.ix_(free, free)])
    flat = strengths < _FLAT * max(strengths.max(initial=0), 1)
    covariance = (directions[:, ~flat] / strengths[~flat]) @ directions[:, ~flat].T
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    errors, correlation = np.full(len(unit), np.inf), np.eye(len(unit))
    errors[free] = spread * unit[free]
    correlation[np.ix_(free, free)] = covariance / np.outer(spread, spread)
    lost[free] = (directions[:, flat] ** 2).sum(axis=1) > 0.01
    return errors, correlation, lost
