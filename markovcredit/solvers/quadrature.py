"""Integrals over time of an observable of an evolving distribution.

On a panel of centre m and half-width h, the integral of f is h x the sum over k of
weight[k] f(m + h node[k]), by the Gauss-Legendre rule. Its weights are positive, so nothing cancels
in a non-negative integrand. See Davis and Rabinowitz (1984), "Methods of Numerical Integration".

Between breaks an observable is a sum of exponentials, so panels that grow geometrically from each
break resolve it however stiff the chain is. All the nodes of a round are evaluated in one pass, and
a panel whose last Legendre coefficients are not negligible is split.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre

from markovcredit import rates
from markovcredit._lib.typing import Array
from markovcredit.errors import InputError, MethodError
from markovcredit.rates import Rate
from markovcredit.solvers.protocols import Schedule

_ORDER = 24
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_LAST_COEFFICIENTS = (legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None]).T[-2:] * _ORDER
# The rule is exact to twice the degree that the coefficients measure, so it does far better.
_TOLERANCE = 1e-10
_FIRST_PANEL_JUMPS = 8.0
_SPLIT = 4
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
    left, right = bounds[:-1], bounds[1:]
    totals: Array | None = None
    for _ in range(_MAX_ROUNDS):
        half = (right - left) / 2
        values = integrand(((left + half)[:, None] + half[:, None] * _NODES).ravel())
        values = values.reshape(len(half), _ORDER, -1) * half[:, None, None]
        areas, errors = _WEIGHTS @ values, np.abs(_LAST_COEFFICIENTS @ values).max(axis=1)
        if totals is None:
            totals = np.zeros((len(cuts) - 1, areas.shape[1]))
            scale = np.abs(areas).sum(axis=0)
        done = (errors <= _TOLERANCE * scale + 100 * noise * half[:, None]).all(axis=1)
        np.add.at(totals, np.searchsorted(cuts, left[done], side="right") - 1, areas[done])
        if done.all():
            return totals
        finer = np.linspace(left[~done], right[~done], _SPLIT + 1)
        left, right = finer[:-1].ravel(), finer[1:].ravel()
    raise MethodError(
        f"the integral does not settle near t = {left[0]:g}; describe abrupt rates with Steps"
    )


def _first_bounds(schedule: Schedule, cuts: Sequence[float]) -> Array:
    begins = [cuts[0], *(t for t in schedule.breaks if cuts[0] < t < cuts[-1])]
    bounds = [np.asarray(cuts, dtype=float), np.array(begins)]
    for begin, end in zip(begins, [*begins[1:], cuts[-1]]):
        jumps = schedule.at((begin + end) / 2).fastest * (end - begin) / _FIRST_PANEL_JUMPS
        if jumps > 1:
            bounds.append(begin + (end - begin) / 2.0 ** np.arange(1, math.log2(jumps) + 1))
    return np.unique(np.concatenate(bounds))


def rate_values(rate: Rate, times: Array, what: str) -> Array:
    """A rate, which may be negative, at each of `times`."""
    if rates.parameters_of(rate):
        raise InputError(f"{what} has symbols in it; give them values first")
    points, where = times, np.arange(len(times))
    if not rates.is_function(rate):
        points = np.array(sorted({0.0, *rates.breaks_of(rate)}))
        where = np.searchsorted(points, times, side="right") - 1
    return np.array([rates.value_at(rate, t, what, signed=True) for t in points.tolist()])[where]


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
