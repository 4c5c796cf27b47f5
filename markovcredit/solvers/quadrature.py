"""Integrals over time of an observable of an evolving distribution.

On a panel of centre m and half-width h, the integral of f is h x the sum over k of
weight[k] f(m + h node[k]), by the Gauss-Legendre rule. Its weights are positive, so nothing cancels
in a non-negative integrand. See Davis and Rabinowitz (1984), "Methods of Numerical Integration".

Between breaks an observable is a sum of exponentials, so panels that grow geometrically from each
break resolve it however stiff the chain is. All the nodes of a round are evaluated in one pass, and
a panel whose last Legendre coefficients are not negligible is split.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre

from markovcredit import rates
from markovcredit._lib.typing import Array
from markovcredit.errors import InputError, MethodError
from markovcredit.rates import Rate
from markovcredit.solvers.gauss import GaussRule, graded_cuts
from markovcredit.solvers.protocols import Schedule

_ORDER = 24
_RULE = GaussRule.of_order(_ORDER)
# Shape (2, nodes): takes values at the nodes to about their last two Legendre coefficients. Two are
# needed, since an even or an odd function has every other coefficient zero.
_WEIGHTED_POLYNOMIALS = legendre.legvander(_RULE.nodes, _ORDER - 1) * _RULE.weights[:, None]
_LAST_COEFFICIENTS = _WEIGHTED_POLYNOMIALS.T[-2:] * _ORDER
# The rule is exact to twice the degree that the coefficients measure, so it does far better.
_TOLERANCE = 1e-10
# The coefficients are sums of many values times the order, so they magnify the values' noise.
_NOISE_GAIN = 100
# The fastest rate times the width of the first panel after a break: a decay that the rule resolves.
_FIRST_PANEL_JUMPS = 8.0
# A panel that fails is cut into this many.
_SPLIT = 4
# After so many cuts a panel is 2^-48 of what it was, which is near the spacing of floats.
_MAX_ROUNDS = 24


def integrate_panels(
    integrand: Callable[[Array], Array],
    schedule: Schedule | None,
    cuts: Sequence[float],
    noise: float = 1e-100,
) -> Array:
    """The integrals of ``integrand(times)`` from each of the increasing `cuts` to the next.

    The integrand has a row for each time. It may jump only at cuts and at the schedule's breaks.
    `noise` is the error in its values, if that is absolute and not relative.
    """
    bounds = np.asarray(cuts, dtype=float) if schedule is None else _first_bounds(schedule, cuts)
    left = bounds[:-1]
    right = bounds[1:]
    totals: Array | None = None

    for _ in range(_MAX_ROUNDS):
        nodes, _weights = _RULE.on_panels(left, right)
        half_width = (right - left) / 2
        values = integrand(nodes.ravel()).reshape(len(left), _ORDER, -1)
        values = values * half_width[:, None, None]
        areas = _RULE.weights @ values
        errors = np.abs(_LAST_COEFFICIENTS @ values).max(axis=1)

        # The first round shows how many integrals there are, and how large each is.
        if totals is None:
            totals = np.zeros((len(cuts) - 1, areas.shape[1]))
            scale = np.abs(areas).sum(axis=0)

        allowed = _TOLERANCE * scale + _NOISE_GAIN * noise * half_width[:, None]
        done = (errors <= allowed).all(axis=1)
        intervals = np.searchsorted(cuts, left[done], side="right") - 1
        np.add.at(totals, intervals, areas[done])
        if done.all():
            return totals

        finer = np.linspace(left[~done], right[~done], _SPLIT + 1)
        left = finer[:-1].ravel()
        right = finer[1:].ravel()

    raise MethodError(
        f"the integral does not settle near t = {left[0]:g}",
        cure="describe abrupt rates with Steps",
    )


def _first_bounds(schedule: Schedule, cuts: Sequence[float]) -> Array:
    """The cuts and the breaks, with panels that grow geometrically from each break."""
    begins = [cuts[0], *(t for t in schedule.breaks if cuts[0] < t < cuts[-1])]
    ends = [*begins[1:], cuts[-1]]

    bounds = [*cuts, *begins]
    for begin, end in zip(begins, ends):
        fastest = schedule.at((begin + end) / 2).fastest
        bounds += graded_cuts(begin, end - begin, fastest, _FIRST_PANEL_JUMPS)
    return np.unique(np.array(bounds, dtype=float))


def rate_values(rate: Rate, times: Array, what: str) -> Array:
    """A rate, which may be negative, at each of `times`."""
    if rates.parameters_of(rate):
        raise InputError(f"{what} has symbols in it", cure="give them values first")

    def values_at(points: Array) -> Array:
        return np.array([rates.value_at(rate, t, what, signed=True) for t in points.tolist()])

    if rates.is_function(rate):
        return values_at(times)
    # A stepwise rate is read once in each step.
    begins = np.array(sorted({0.0, *rates.breaks_of(rate)}))
    return values_at(begins)[np.searchsorted(begins, times, side="right") - 1]


def rate_integrals(rate: Rate, times: Array, what: str) -> Array:
    """The integral of a rate from 0 to each of `times`."""
    breaks = [t for t in rates.breaks_of(rate) if t < times.max(initial=0)]
    cuts = np.unique(np.concatenate([[0.0], breaks, times]))
    if rates.is_function(rate) and len(cuts) > 1:
        panels = integrate_panels(lambda nodes: rate_values(rate, nodes, what), None, cuts.tolist())
        areas = panels[:, 0]
    else:
        areas = rate_values(rate, cuts[:-1], what) * np.diff(cuts)
    return np.append(0.0, np.cumsum(areas))[np.searchsorted(cuts, times)]
