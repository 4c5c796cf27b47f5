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
from itertools import count
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.portfolio.ecl.densities import WEIGHTS, Panels

# Loans times periods that stay in the processor's cache; and the loans whose sums are held at once.
_BLOCK, _BATCH = 2**15, 2**14
# A maturity within this many periods of a whole number of them is that number.
_ROUNDING = 1e-9


class Schedules(NamedTuple):
    """By loan."""

    payments: Array
    first: Array
    """The time of the first payment."""
    is_bullet: Array
    interest: Array
    """An annuity's rate, continuously compounded. At 0 it repays linearly."""
    decay: Array
    """The r above: all the constant rates of discount, prepayment and default that it has."""

    def of(self, rows: Array) -> Schedules:
        """Some of the loans."""
        return Schedules(*(column[rows] for column in self))


def payment_dates(maturities: Array, frequency: int) -> tuple[Array, Array]:
    """How many payments are left, counting back from maturity; and the time of the first."""
    payments = np.maximum(np.ceil(maturities * frequency - _ROUNDING), 1).astype(np.int64)
    return payments, maturities - (payments - 1) / frequency


def groups(keys: Array, order: Array) -> Iterator[Array]:
    """The rows that have each key, sorted by `order`."""
    rows = np.argsort(keys * (order.max(initial=0) + 1) + order, kind="stable")
    return filter(len, np.split(rows, np.flatnonzero(np.diff(keys[rows])) + 1))


def discounted_exposures(density: Array, panels: Panels, loans: Schedules) -> Array:
    """For each loan, the integral over the first year and over its life, for an exposure of 1."""
    period = 1 / panels.frequency
    reach = np.abs(loans.decay).max() * period
    terms = next(n for n in count(1) if n > reach and reach**n / math.factorial(n) < 1e-16)
    powers = (1 - panels.nodes / period)[..., None] ** np.arange(terms)
    powers *= (panels.half_widths[:, None] * WEIGHTS)[..., None]
    moments = np.zeros((len(panels.bounds), panels.periods, terms))
    np.cumsum(density.transpose(1, 0, 2) @ powers, axis=0, out=moments[1:])
    found, places = np.empty((len(loans.first), 2)), panels.panel_of(loans.first)
    kinds = np.where(loans.is_bullet, 2, loans.interest != 0)
    for group in groups(3 * places + kinds, loans.payments):
        panel = int(places[group[0]])
        until_payment = np.hstack([moments[panel], density[:, panel]])
        for rows in np.array_split(group, math.ceil(len(group) / _BATCH)):
            some = loans.of(rows)
            ratios = some.decay[:, None] * period / np.arange(1, terms)
            series = np.cumprod(np.column_stack([np.exp(-some.decay * period), ratios]), axis=1)
            nodes = panels.partial_weights(panel, some.first)
            nodes *= np.exp(-some.decay[:, None] * panels.nodes[panel])
            sums = _sums_over_periods(some, moments[-1], until_payment, panels.frequency)
            found[rows] = np.einsum("hij,ij->ih", sums, np.hstack([series, nodes]))
    return np.maximum(found, 0.0)


def _sums_over_periods(
    loans: Schedules, whole: Array, until_payment: Array, frequency: int
) -> Array:
    """By horizon, loan and column of `until_payment`. The loans amortize in the same way."""
    sums = np.empty((2, len(loans.first), until_payment.shape[1]))
    step = max(1, _BLOCK // int(loans.payments[-1]))
    for begin in range(0, len(loans.first), step):
        block = slice(begin, begin + step)
        payments = loans.payments[block, None]
        life = int(payments[-1, 0])
        periods = np.arange(life + 1.0)
        # In a large book most blocks have one number of payments, and one row serves for all.
        owed = np.maximum((payments[:1] if payments[0, 0] == life else payments) - periods, 0.0)
        if loans.is_bullet[0]:
            owed = np.minimum(owed, 1.0)
        elif loans.interest[0]:
            owed = owed * (loans.interest[block, None] / -frequency)
            np.expm1(owed, out=owed)
        factors = loans.decay[block, None] * (periods[:-1] / -frequency)
        np.exp(factors, out=factors)
        repaid = (owed[:, :-1] - owed[:, 1:]) * factors
        left = np.multiply(factors, owed[:, 1:], out=factors)
        for total, end in zip(sums, (min(frequency, life), life)):
            total[block] = repaid[:, :end] @ until_payment[:end]
            total[block, : whole.shape[1]] += left[:, :end] @ whole[:end]
        sums[:, block] /= owed[:, :1]
    return sums
