"""A deterministic discount curve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.caller import warn
from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, FloatSeries, Times
from markovcredit._lib.validation import as_number, is_number
from markovcredit.errors import DataWarning, InputError
from markovcredit.rates import Rate, Steps
from markovcredit.solvers.quadrature import rate_integrals, rate_values


@public()
@dataclass(frozen=True)
class Curve:
    r"""A discount curve.

    Between the dates given, and after the last, the forward rate is flat.

    Parameters
    ----------
    short_rate : rate
        The instantaneous forward rate, continuously compounded. It may be negative.

    Notes
    -----
    With the short rate :math:`r`, the discount factor is

    .. math:: D(t) = \exp\left(-\int_0^t r(u) du\right).

    Examples
    --------
    >>> curve = Curve.from_zero_rates({1: 0.02, 5: 0.03})
    >>> round(curve.discount_factor(5), 6)
    0.860708
    """

    short_rate: Rate

    def __post_init__(self) -> None:
        rate = rates.as_rate(self.short_rate, "the rate of discount", signed=True)
        high = [level for level in rates.leaves(rate) if is_number(level) and level > 1]
        if high:
            message = f"a rate of discount is {high[0]:.0%} a year; 3% is written 0.03"
            warn(message, DataWarning)
        object.__setattr__(self, "short_rate", rate)

    @classmethod
    def from_zero_rates(cls, zero_rates: Mapping[Any, float] | pd.Series) -> Curve:
        """A curve through given zero rates.

        Parameters
        ----------
        zero_rates : dict or Series
            From a time in years to its continuously compounded zero rate: 0.03 is 3%.

        Returns
        -------
        Curve
            It has those zero rates, and flat forward rates between them.

        Notes
        -----
        A zero rate :math:`y` to the time :math:`t` is the discount factor

        .. math:: D(t) = e^{-y t}.
        """
        times, values = _points(zero_rates, "zero rate")
        return cls._through(times, times * values)

    @classmethod
    def from_discount_factors(cls, factors: Mapping[Any, float] | pd.Series) -> Curve:
        """A curve through given discount factors.

        Parameters
        ----------
        factors : dict or Series
            From a time in years to the value today of 1 paid then.

        Returns
        -------
        Curve
            It has those discount factors, and flat forward rates between them.
        """
        times, values = _points(factors, "discount factor")
        for time, value in zip(times, values):
            if value <= 0 or (time == 0 and value != 1):
                raise InputError(
                    f"the discount factor at {time:g} is {value:g}",
                    cure="it must be positive, and 1 at 0",
                )
        return cls._through(times, -np.log(values))

    @classmethod
    def _through(cls, times: Array, integrals: Array) -> Curve:
        """The curve with flat forward rates that have these `integrals` from 0 to `times`."""
        later = times > 0
        if not later.any():
            raise InputError("a curve needs a date after 0")
        forwards = np.diff(integrals[later], prepend=0) / np.diff(times[later], prepend=0)
        return cls(Steps(times[later][:-1], forwards))

    @overload
    def discount_factor(self, t: float) -> float: ...
    @overload
    def discount_factor(self, t: Times) -> FloatSeries: ...
    def discount_factor(self, t: float | Times) -> float | FloatSeries:
        """The value of 1 paid at `t`.

        Parameters
        ----------
        t : float or sequence of float
            When the payment is made, in years from now.

        Returns
        -------
        float or Series
            The discount factor; for several times, a Series by time.
        """
        times = TimeGrid.read(t, 0.0)
        return times.numbers(discount_factors(self, times.values), "discount factor")


def forward_rates(curve: Curve, times: Array) -> Array:
    """A curve's short rate at each time."""
    return rate_values(curve.short_rate, times, "the rate of discount")


def discount_factors(curve: Curve, times: Array) -> Array:
    """The value now of 1 paid at each time."""
    return np.exp(-integrated_rate(curve, times))


def integrated_rate(curve: Curve, times: Array) -> Array:
    """The integral of a curve's short rate, from 0 to each time."""
    return rate_integrals(curve.short_rate, times, "the rate of discount")


def _points(given: object, what: str) -> tuple[Array, Array]:
    """The dates of a curve in order, and the values at them."""
    if not isinstance(given, Mapping | pd.Series) or len(given) == 0:
        raise InputError(
            "the curve has no dates",
            cure=f"give a curve as {{years: {what}}}, with at least one date",
        )
    pairs = sorted(
        (as_number(t, "a date of the curve", minimum=0.0), as_number(value, f"the {what} at {t}"))
        for t, value in given.items()
    )
    times, values = np.array(pairs).T
    return times, values
