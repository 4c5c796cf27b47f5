"""The discounted exposure at default of many loans that share one default density.

Periods have the length h. A loan pays at s, s + h, ... up to its maturity, with 0 < s <= h, and
owes E[j] just before payment j. With its own rate r, the integral of E(t) exp(-rt) g(t) is

    sum over j of exp(-rjh) (E[j + 1] I(j, h) + (E[j] - E[j + 1]) I(j, s)),
    I(j, s) = the integral from 0 to s of exp(-ru) g(jh + u) du.

Over whole panels, exp(-ru) = exp(-rh) x the sum over n of (rh)^n (1 - u/h)^n / n!, so I is a series
in r whose coefficients are moments of g. The panel that holds s is integrated from its nodes.
Moments and nodes are the same for every loan, which makes the sum over j a matrix product.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.portfolio.ecl.densities import RULE, Panels

# Loans times periods that stay in the processor's cache.
_BLOCK = 2**15
# The loans whose sums are held at once.
_BATCH = 2**14
# A maturity within this many periods of a whole number of them is that number.
_ROUNDING = 1e-9
# The series of exp(-ru) ends at a term under the rounding of its first.
_NEGLIGIBLE = 1e-16
# The ways of repaying, each of which has its own formula for what is owed.
_REPAYMENTS = _LINEAR, _ANNUITY, _BULLET = range(3)


class Schedules(NamedTuple):
    """How some loans are repaid. Each array has an entry for each loan."""

    payments: Array
    """The number that are left."""
    first: Array
    """The time of the first payment."""
    is_bullet: Array
    """Whether all is repaid at maturity."""
    interest: Array
    """An annuity's rate, continuously compounded. At 0 it repays linearly."""
    decay: Array
    """The r above: all the constant rates of discount, prepayment and default that it has."""

    def of(self, rows: Array) -> Schedules:
        """Some of the loans."""
        return Schedules(*(column[rows] for column in self))


def payments_left(maturities: Array, frequency: int) -> tuple[Array, Array]:
    """How many payments are left, counting back from maturity; and the time of the first."""
    payments = np.maximum(np.ceil(maturities * frequency - _ROUNDING), 1).astype(np.int64)
    return payments, maturities - (payments - 1) / frequency


def rows_by_key(keys: Array, order: Array) -> Iterator[Array]:
    """The rows that have each key, sorted by `order`. Both hold whole numbers."""
    rows = np.argsort(keys * (order.max(initial=0) + 1) + order, kind="stable")
    starts = np.flatnonzero(np.diff(keys[rows])) + 1
    return filter(len, np.split(rows, starts))


def discounted_exposures(density: Array, panels: Panels, loans: Schedules) -> Array:
    """For each loan, the integral over the first year and over its life, for an exposure of 1.

    `density` is g, by period, panel and node.
    """
    period = 1 / panels.frequency
    terms = _count_terms(np.abs(loans.decay).max() * period)
    moments = _moments(density, panels, terms)

    # Loans share a matrix product if they pay in the same panel and are repaid in the same way.
    payment_panel = panels.panel_of(loans.first)
    repayment = np.select([loans.is_bullet, loans.interest != 0], [_BULLET, _ANNUITY], _LINEAR)
    integrals = np.empty((len(loans.first), 2))
    for group in rows_by_key(len(_REPAYMENTS) * payment_panel + repayment, loans.payments):
        panel = int(payment_panel[group[0]])
        until_payment = np.hstack([moments[panel], density[:, panel]])
        for rows in np.array_split(group, math.ceil(len(group) / _BATCH)):
            batch = loans.of(rows)
            sums = _sums_over_periods(batch, moments[-1], until_payment, panels.frequency)
            weights = _loan_weights(batch, panels, panel, terms)
            integrals[rows] = np.einsum("hij,ij->ih", sums, weights)
    return np.maximum(integrals, 0.0)


def _count_terms(exponent: float) -> int:
    """How many terms of the series of exp(`exponent`) come before those that are negligible."""
    terms = 1
    while terms <= exponent or exponent**terms / math.factorial(terms) >= _NEGLIGIBLE:
        terms += 1
    return terms


def _moments(density: Array, panels: Panels, terms: int) -> Array:
    """By bound of a panel, period and n: the integral of (1 - u/h)^n g up to that bound."""
    period = 1 / panels.frequency
    weights = (1 - panels.nodes / period)[..., None] ** np.arange(terms)
    weights *= (panels.half_widths[:, None] * RULE.weights)[..., None]
    moments = np.zeros((len(panels.bounds), panels.periods, terms))
    np.cumsum(density.transpose(1, 0, 2) @ weights, axis=0, out=moments[1:])
    return moments


def _loan_weights(loans: Schedules, panels: Panels, panel: int, terms: int) -> Array:
    """By loan: the weight of each moment, and then of each node of the panel in which it pays."""
    period = 1 / panels.frequency
    term_ratios = loans.decay[:, None] * period / np.arange(1, terms)
    series = np.cumprod(np.column_stack([np.exp(-loans.decay * period), term_ratios]), axis=1)
    nodes = panels.partial_weights(panel, loans.first)
    nodes *= np.exp(-loans.decay[:, None] * panels.nodes[panel])
    return np.hstack([series, nodes])


def _sums_over_periods(
    loans: Schedules, whole_period: Array, until_payment: Array, frequency: int
) -> Array:
    """The sum over j, for loans that are repaid in the same way and sorted by their payments.

    Parameters
    ----------
    whole_period : array, shape (periods, terms)
        The moments that make up I(j, h).
    until_payment : array, shape (periods, terms + nodes)
        The moments and then the densities that make up I(j, s).

    Returns
    -------
    array, shape (2, loans, terms + nodes)
        Over the first year, and over each loan's life.
    """
    sums = np.empty((2, len(loans.first), until_payment.shape[1]))
    terms = whole_period.shape[1]
    step = max(1, _BLOCK // int(loans.payments[-1]))
    for begin in range(0, len(loans.first), step):
        block = slice(begin, begin + step)
        owed = _owed(loans, block, frequency)
        life = owed.shape[1] - 1

        # In place, since these are the largest arrays of the whole calculation.
        factors = loans.decay[block, None] * (np.arange(life) / -frequency)
        np.exp(factors, out=factors)
        repaid = (owed[:, :-1] - owed[:, 1:]) * factors
        remaining = np.multiply(factors, owed[:, 1:], out=factors)

        first_year = min(frequency, life)
        for total, end in zip(sums, (first_year, life)):
            total[block] = repaid[:, :end] @ until_payment[:end]
            total[block, :terms] += remaining[:, :end] @ whole_period[:end]
        sums[:, block] /= owed[:, :1]
    return sums


def _owed(loans: Schedules, block: slice, frequency: int) -> Array:
    """E[j] by loan and j, up to a factor for each loan. One row may stand for them all."""
    payments = loans.payments[block, None]
    life = int(payments[-1, 0])
    if payments[0, 0] == life:
        # In a large book most blocks have one number of payments.
        payments = payments[:1]
    to_come = np.maximum(payments - np.arange(life + 1.0), 0.0)

    if loans.is_bullet[0]:
        return np.minimum(to_come, 1.0)
    if loans.interest[0] == 0:
        return to_come
    exponents = to_come * (loans.interest[block, None] / -frequency)
    return np.expm1(exponents, out=exponents)
