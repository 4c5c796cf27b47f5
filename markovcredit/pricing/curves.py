"""Discounting: a deterministic short rate, plus any part that depends on the state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.caller import warn
from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, FloatSeries, Name, Times
from markovcredit._lib.validation import as_number, is_collection, is_number
from markovcredit.conditional.discount import discount_killing
from markovcredit.errors import DataWarning, InputError, listed
from markovcredit.rates import Rate, Steps
from markovcredit.solvers.quadrature import rate_integrals, rate_values
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component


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
        if high := [x for x in rates.leaves(rate) if is_number(x) and x > 1]:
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
                    f"the discount factor at {time:g} is {value:g}; it must be positive, and 1 at 0"
                )
        return cls._through(times, -np.log(values))

    @classmethod
    def _through(cls, times: Array, integrals: Array) -> Curve:
        times, integrals = times[times > 0], integrals[times > 0]
        if not len(times):
            raise InputError("a curve needs a date after 0")
        return cls(Steps(times[:-1], np.diff(integrals, prepend=0) / np.diff(times, prepend=0)))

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
        return times.numbers(np.exp(-self._integral(times.values)), "discount factor")

    def _rates(self, times: Array) -> Array:
        return rate_values(self.short_rate, times, "the rate of discount")

    def _integral(self, times: Array) -> Array:
        return rate_integrals(self.short_rate, times, "the rate of discount")


def _points(given: Any, what: str) -> tuple[Array, Array]:
    if not isinstance(given, Mapping | pd.Series) or len(given) == 0:
        raise InputError(f"give a curve as {{years: {what}}}, with at least one date")
    pairs = sorted(
        (as_number(t, "a date of the curve", minimum=0.0), as_number(x, f"the {what} at {t}"))
        for t, x in given.items()
    )
    return tuple(np.array(pairs).T)


@dataclass(frozen=True)
class Discount:
    """A curve, and killing components whose rates add to its short rate."""

    curve: Curve
    killing: tuple[Component, ...] = ()

    @property
    def names(self) -> list[Name]:
        """Those on whose states the short rate depends."""
        return [name for clock in self.killing for name in clock.sources]

    @property
    def parameters(self) -> set[Any]:
        """The symbols in its rates."""
        by_state = CompiledModel(self.killing, (), ()).parameters
        return {*by_state, *rates.parameters_of(self.curve.short_rate)}

    def require_numbers(self) -> None:
        """Raise if it has symbols."""
        if symbols := sorted(self.parameters, key=str):
            raise InputError(f"the discount depends on {listed(symbols)}; give it in numbers")

    @classmethod
    def read(cls, given: Any, compiled: CompiledModel) -> Discount:
        """From what a user passes as the discount."""
        if isinstance(given, Curve):
            return cls(given)
        if (isinstance(given, Mapping) and not is_by_state(given)) or is_collection(given):
            raise InputError(
                "a table of numbers could hold zero rates or discount factors; say which with "
                "Curve.from_zero_rates or Curve.from_discount_factors"
            )
        if not isinstance(given, Mapping):
            return cls(Curve(given))
        for name, by_state in given.items():
            states = compiled.component(name).states
            if missing := [state for state in states if state not in by_state]:
                raise InputError(f"the short rate is missing for state {missing[0]!r} of {name!r}")
        terms = list(discount_killing(compiled, given, ()))
        return cls(Curve(-sum(lift for _, lift in terms)), tuple(killer for killer, _ in terms))


def is_by_state(discount: Any) -> bool:
    """Whether a discount is a short rate by a factor's state, which only a model can read."""
    tables = list(discount.values()) if isinstance(discount, Mapping) else []
    return bool(tables) and all(hasattr(x, "items") for x in tables)
