"""The log-likelihood of proportional rates, q_ij(x) = q_ij exp(b_ij . x), for dated transitions.

It is the sum of log q_ij(x) over the transitions, less the integral of q_ij(x) over the time at
risk. A stay's own covariates are constant, so they multiply a difference of the running integral of
the macro series' hazard ratio. That equals splitting each stay at the series' dates.

Reference: Jackson (2011), "Multi-state models for panel data: the msm package for R".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovcredit._lib.typing import Array
from markovcredit.data.histories import RatingStays
from markovcredit.estimate.covariates.design import Design, distinct_rows

type ProportionalLikelihood = Callable[[Array, Array], tuple[float, Array, Array]]
"""From the rates q and the slopes b (transition, regressor): its value and gradient in each."""

# A trial step may go anywhere, and a product of a few such factors must not overflow.
MAX_EXPONENT = 100.0


def hazard_ratios(exponents: Array) -> Array:
    """exp(b . x), kept finite."""
    return np.asarray(np.exp(np.minimum(exponents, MAX_EXPONENT)))


class _Grade(NamedTuple):
    """The stays in one grade, grouped by their own covariates.

    Attributes
    ----------
    transitions : (transition out of the grade,) int
        Their positions among all the transitions.
    regressors : (group, own regressor)
        Those of each group.
    integrator : sparse (group, 2 x period)
        Gives the integral of a stepwise function over a group's stays. It acts on the function's
        integrals up to the periods' beginnings, followed by its values in the periods.
    """

    transitions: Array
    regressors: Array
    integrator: sparse.csr_array


class DurationLikelihood:
    """The log-likelihood of the transitions `allowed`, where each is dated."""

    def __init__(self, stays: RatingStays, design: Design, allowed: Array) -> None:
        self._design = design
        position = (np.cumsum(allowed) - 1).reshape(allowed.shape)
        n_transitions = allowed.sum()

        # The first term needs only each transition's count, and its sums of the regressors.
        moved = stays.moved
        transition = position[stays.state[moved], stays.entered[moved]]
        period = design.period(stays.end[moved], ending=True)
        at_events = np.hstack([design.of_stays[moved], design.of_periods[period]])
        self._counts = np.bincount(transition, minlength=n_transitions)
        self._sums = np.column_stack(
            [np.bincount(transition, regressor, n_transitions) for regressor in at_events.T]
        )

        self._grades = []
        for grade in np.unique(stays.state):
            rows = np.flatnonzero(stays.state == grade)
            group, examples = distinct_rows(stays.state[rows], *design.of_stays[rows].T)
            self._grades.append(
                _Grade(
                    transitions=position[grade, allowed[grade]],
                    regressors=design.of_stays[rows[examples]],
                    integrator=_integrator(design, stays.begin[rows], stays.end[rows], group),
                )
            )

    def __call__(self, rates: Array, slopes: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, and its derivatives in the rates and in the slopes."""
        # The integrals of the hazard ratio over the time at risk, and their gradients.
        years = np.zeros(len(rates))
        years_by_slope = np.zeros(slopes.shape)
        for grade in self._grades:
            out = grade.transitions
            years[out], years_by_slope[out] = self._weighted_years(grade, slopes[out])

        # A rate that was never seen has no logarithm in the sum, and may be zero.
        positive = np.where(self._counts > 0, rates, 1.0)
        of_events = self._counts @ np.log(positive) + (slopes * self._sums).sum()
        by_rates = self._counts / positive - years
        by_slopes = self._sums - rates[:, None] * years_by_slope
        return float(of_events - rates @ years), by_rates, by_slopes

    def _weighted_years(self, grade: _Grade, slopes: Array) -> tuple[Array, Array]:
        """For each transition out of a grade: the hazard ratio's integral, and its gradient."""
        macro = self._design.of_periods
        n_own = grade.regressors.shape[1]
        own_ratios = hazard_ratios(grade.regressors @ slopes[:, :n_own].T)
        macro_ratios = hazard_ratios(macro @ slopes[:, n_own:].T)

        over_period = macro_ratios * np.diff(self._design.dates)[:, None]
        up_to_period = over_period.cumsum(axis=0) - over_period
        by_group = own_ratios * (grade.integrator @ np.vstack([up_to_period, macro_ratios]))

        gradient = np.empty(slopes.shape)
        gradient[:, :n_own] = by_group.T @ grade.regressors
        if macro.size:
            # A period's integral is part of the running integral at every later period.
            by_running, by_ratio = np.split(grade.integrator.T @ own_ratios, 2)
            by_integral = by_running[::-1].cumsum(axis=0)[::-1] - by_running
            gradient[:, n_own:] = (by_integral * over_period + by_ratio * macro_ratios).T @ macro
        return by_group.sum(axis=0), gradient


def _integrator(design: Design, begin: Array, end: Array, group: Array) -> sparse.csr_array:
    """`_Grade.integrator`: the running integral at each stay's end, less that at its beginning."""
    n_periods = len(design.of_periods)
    first = design.period(begin)
    last = design.period(end, ending=True)
    ones = np.ones(len(group))
    terms = [
        (last, ones),
        (first, -ones),
        (n_periods + last, end - design.dates[last]),
        (n_periods + first, design.dates[first] - begin),
    ]

    columns, weights = map(np.concatenate, zip(*terms))
    rows = np.tile(group, len(terms))
    matrix = sparse.csr_array((weights, (rows, columns)), shape=(group.max() + 1, 2 * n_periods))
    matrix.eliminate_zeros()
    return matrix
