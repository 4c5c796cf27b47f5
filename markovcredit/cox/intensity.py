"""Intensities and short rates that are sums of CIR factors and a deterministic shift.

For lambda = phi(t) + sum of w_i x_i, with independent factors x_i::

    -log E[exp(-integral of lambda)] = integral of phi - sum of log P_i(t, w_i)

where P_i is the factor's transform. The work stays in this exponent, so a small default
probability comes from expm1 and never from 1 - survival.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name, Times
from markovcredit._lib.validation import as_number, is_number
from markovcredit.cox.cir import CIR
from markovcredit.errors import InputError
from markovcredit.model.entities import Amounts, Firm
from markovcredit.model.model import Model
from markovcredit.rates import Rate, Steps
from markovcredit.simulation.results import Simulation
from markovcredit.simulation.runner import simulate
from markovcredit.solvers.quadrature import rate_integrals, rate_values

# The search for a negative hazard rate first scans this many evenly spaced times.
_SCAN_POINTS = 512
# The factors move fastest at first, so it also scans on a logarithmic scale from this share of
# the horizon. It leaves out time 0, at which a function of time need have no value.
_EARLIEST_SHARE = 1e-12
# It then zooms in on the lowest rate. So many points make the spacing 16 times finer.
_ZOOM_POINTS = 33
# Three zooms bring the spacing under a millionth of the horizon.
_ZOOMS = 3
# A hazard rate that is negative by less than this is zero but for rounding.
_ROUNDING = 1e-15


@public("cox")
@dataclass(frozen=True)
class Intensity:
    r"""A weighted sum of CIR factors, plus a deterministic shift (CIR++).

    `price` takes one as the model, for bonds and CDS, and another as the short rate.

    Parameters
    ----------
    weights : dict
        ``{CIR: weight}``, none negative.
    shift : rate, default 0
        A deterministic rate per year. It may be negative, so long as the hazard rate is not, at any
        time up to the one asked for.

    Notes
    -----
    Default is the first jump of a Cox process [1]_. With independent factors :math:`x_i`, weights
    :math:`w_i` and the shift :math:`\phi`, its intensity is

    .. math:: \lambda(t) = \phi(t) + \sum_i w_i x_i(t).

    References
    ----------
    .. [1] Lando, D. (1998). On Cox processes and credit risky securities. *Review of Derivatives
       Research* 2, 99-120.

    Examples
    --------
    >>> x, z = CIR(0.03, 0.5, 0.05, 0.5), CIR(0.01, 0.8, 0.02, 0.2)
    >>> round(Intensity({x: 0.2, z: 0.8}).default_probability(5), 6)
    0.104248
    """

    weights: Mapping[CIR, float]
    shift: Rate = 0.0

    def __post_init__(self) -> None:
        given = self.weights
        if not isinstance(given, Mapping) or not all(isinstance(x, CIR) for x in given):
            raise InputError(f"an Intensity takes {{CIR factor: weight}}, not {given!r}")
        weights = Amounts(
            {
                factor: as_number(weight, "a factor's weight", minimum=0.0)
                for factor, weight in given.items()
            }
        )
        object.__setattr__(self, "weights", weights)
        object.__setattr__(self, "shift", rates.as_rate(self.shift, "the shift", signed=True))

    @overload
    def survival(self, t: float) -> float: ...
    @overload
    def survival(self, t: Times) -> pd.Series: ...
    def survival(self, t: float | Times) -> float | pd.Series:
        r"""The probability of no default by `t`.

        Parameters
        ----------
        t : float or sequence of float
            The horizon, in years from time 0.

        Returns
        -------
        float or Series
            The survival probability; a Series by time, if several times are given.

        Notes
        -----
        The expectation is a product of the factors' `CIR.transform` and the shift's discount:

        .. math:: S(t) = E[\exp(-\int_0^t \lambda_u du)].
        """
        times = TimeGrid.read(t, 0.0)
        cumulative_hazard, _ = self._hazards(times.values)
        return times.numbers(np.exp(-cumulative_hazard), "survival")

    @overload
    def default_probability(self, t: float) -> float: ...
    @overload
    def default_probability(self, t: Times) -> pd.Series: ...
    def default_probability(self, t: float | Times) -> float | pd.Series:
        """The probability of default by `t`.

        Parameters
        ----------
        t : float or sequence of float
            The horizon, in years from time 0.

        Returns
        -------
        float or Series
            The cumulative PD, accurate however small; a Series by time, for several times.
        """
        times = TimeGrid.read(t, 0.0)
        cumulative_hazard, _ = self._hazards(times.values)
        return times.numbers(-np.expm1(-cumulative_hazard), "default probability")

    @overload
    def hazard_rate(self, t: float) -> float: ...
    @overload
    def hazard_rate(self, t: Times) -> pd.Series: ...
    def hazard_rate(self, t: float | Times) -> float | pd.Series:
        """The rate of default at `t`, given only survival until then.

        Parameters
        ----------
        t : float or sequence of float
            The horizon, in years from time 0.

        Returns
        -------
        float or Series
            -S'(t) / S(t), per year; a Series by time, if several times are given.
        """
        times = TimeGrid.read(t, 0.0)
        _, hazard_rate = self._hazards(times.values)
        return times.numbers(hazard_rate, "hazard rate")

    def simulate(
        self, horizon: float, paths: int, *, name: Name = "firm", **options: Any
    ) -> Simulation:
        """Monte Carlo default times with exactly this distribution, drawn from the hazard curve.

        For firms that share factors, use `discretize`.

        Parameters
        ----------
        horizon : float
            The time at which the paths end, in years.
        paths : int
            The number of independent paths to draw.
        name : str, default "firm"
            The firm's label in the result.
        **options : dict
            Keywords of `markovcredit.simulate`, such as `seed`.

        Returns
        -------
        Simulation
            The paths of one firm. The factors' paths are not drawn.
        """
        require_hazard([(1.0, self)], as_number(horizon, "the horizon", minimum=0.0), self)
        return simulate(Model([Firm(name, equivalent_rate(self))]), horizon, paths, **options)

    def _hazard_at(self, t: float) -> float:
        return float(_forward([(1.0, self)], np.array([t]), self)[0])

    def _hazards(self, times: Array) -> tuple[Array, Array]:
        """The cumulative hazard and the hazard rate, at each time."""
        require_hazard([(1.0, self)], times.max(), self)
        cumulative, rate = exponent([(1.0, self)], times, self)
        return np.maximum(cumulative, 0.0), np.maximum(rate, 0.0)


type Terms = Sequence[tuple[float, Intensity]]
"""A sum of multiples of intensities. Its discount is D = exp(-integral of the sum)."""


def _total_weights(terms: Terms) -> dict[CIR, float]:
    """The weight of each factor in a sum."""
    total: dict[CIR, float] = defaultdict(float)
    for multiple, intensity in terms:
        for factor, weight in intensity.weights.items():
            total[factor] += multiple * weight
    return total


def exponent(terms: Terms, times: Array, of: Intensity) -> tuple[Array, Array]:
    """At each time: -log E[D], and the forward rate of the intensity `of`."""
    of_shifts = [
        multiple * rate_integrals(intensity.shift, times, "the shift")
        for multiple, intensity in terms
    ]
    of_factors = [
        factor._exponent(times, weight) for factor, weight in _total_weights(terms).items()
    ]
    return np.sum(of_shifts + of_factors, axis=0), _forward(terms, times, of)


def _forward(terms: Terms, times: Array, of: Intensity) -> Array:
    """The forward rate of an intensity: E[D x its value] / E[D], at each time."""
    total = _total_weights(terms)
    means = [
        weight * factor._forward(times, total[factor]) for factor, weight in of.weights.items()
    ]
    return np.sum([rate_values(of.shift, times, "the shift"), *means], axis=0)


def forward_integral(terms: Terms, times: Array, of: Intensity) -> Array:
    """E[D x the integral of `of`] / E[D]: the derivative of -log E[D] by the multiple of `of`."""
    total = _total_weights(terms)
    means = [
        weight * factor._forward_integral(times, total[factor])
        for factor, weight in of.weights.items()
    ]
    return np.sum([rate_integrals(of.shift, times, "the shift"), *means], axis=0)


def require_hazard(terms: Terms, end: float, of: Intensity, when: str = "") -> None:
    """Raise if the shift makes E[D x `of`] negative at some time up to `end`.

    A heavier discount D favours the paths on which the factors are low, so a shift that is safe
    for a firm alone may not be beside another.
    """
    if all(is_number(value) and value >= 0 for value in rates.leaves(of.shift)):
        return

    times = _times_to_scan(of.shift, end)
    for _ in range(1 + _ZOOMS):
        hazard_rates = _forward(terms, times, of)
        lowest = int(hazard_rates.argmin())
        if hazard_rates[lowest] < -_ROUNDING:
            raise InputError(
                f"the shift makes the hazard rate negative{when}: it is "
                f"{hazard_rates[lowest]:.3g} at t = {times[lowest]:.3g}",
                cure="raise the shift",
            )

        before = times[max(lowest - 1, 0)]
        after = times[min(lowest + 1, len(times) - 1)]
        times = np.linspace(before, after, _ZOOM_POINTS)


def _times_to_scan(shift: Rate, end: float) -> Array:
    """Times all the way up to `end`, with one on each side of every step in the shift."""
    early = end * np.geomspace(_EARLIEST_SHARE, 1, _SCAN_POINTS // 2)
    even = end * np.linspace(0, 1, _SCAN_POINTS)[1:]
    breaks = np.array([t for t in rates.breaks_of(shift) if 0 < t <= end])
    return np.unique(np.concatenate([early, even, breaks, np.nextafter(breaks, 0)]))


def fastest(terms: Terms, times: Array) -> Array:
    """About the greatest rate at which E[D] changes, at each time."""
    # Each factor's transform settles at the rate h of `cir.py`, which this bounds.
    settling = sum(
        factor.kappa + factor.sigma * np.sqrt(2 * weight)
        for factor, weight in _total_weights(terms).items()
    )
    discounting = sum(
        np.abs(multiple * _forward(terms, times, intensity)) for multiple, intensity in terms
    )
    return np.asarray(settling + discounting)


def equivalent_rate(intensity: Intensity) -> Steps:
    """The deterministic rate that has the same expected discount."""
    breaks = sorted(rates.breaks_of(intensity.shift))
    return Steps(breaks, [intensity._hazard_at] * (len(breaks) + 1))
