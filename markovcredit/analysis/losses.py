"""Loss distributions, with their value at risk and expected shortfall.

VaR_a = min{x: P(L > x) <= 1 - a}, and ES_a = VaR_a + E[(L - VaR_a)+] / (1 - a), which is coherent
even where L has atoms. The tail is summed from the far end, so small probabilities are kept.

Reference: Acerbi and Tasche (2002), On the coherence of expected shortfall, Journal of Banking
and Finance 26.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from markovcredit._lib.public import public
from markovcredit._lib.sampling import Estimate
from markovcredit._lib.standard_errors import atom_error, quantile_error, sampling_error
from markovcredit._lib.typing import Array, FloatSeries
from markovcredit._lib.validation import as_level
from markovcredit.analysis.bounds import (
    BoundedFrame,
    BoundedSeries,
    replicates_of,
    with_standard_error,
)
from markovcredit.errors import MethodError

# The share of a tail that may be missing from it.
_LOST_SHARE = 1e-3
# A tail within this share of 1 - level is that, but for rounding.
_ROUNDING = 1e-12
# A sampled VaR that no replicate doubts may still be the next atom, once in so many.
_PATHS_FOR_AN_ATOM = 256

type _Measure = Callable[[Array, Array, float], Estimate]
"""A figure, from the losses, their probabilities by replicate, and the level."""


@public("results")
class LossDistribution(BoundedSeries):
    """A Series of probabilities by loss, as `loss_distribution` returns it."""

    def value_at_risk(self, level: float) -> float:
        r"""The VaR: the smallest loss that is exceeded with probability at most 1 - `level`.

        Parameters
        ----------
        level : float
            The confidence level, as a fraction such as 0.999.

        Returns
        -------
        float
            The VaR, in the units of the losses; with a ``standard_error``, if the table has one.

        Notes
        -----
        At the level a,

        .. math:: \text{VaR}_a = \min\{x : P(L > x) \le 1 - a\}.
        """
        return _measured(self, _value_at_risk, level)

    def expected_shortfall(self, level: float) -> float:
        r"""The expected shortfall (ES): the mean loss over the worst 1 - `level` of outcomes.

        Parameters
        ----------
        level : float
            The confidence level, as a fraction such as 0.999.

        Returns
        -------
        float
            The ES, in the units of the losses; with a ``standard_error``, if the table has one.

        Notes
        -----
        At the level a, this form splits an atom at the VaR, and so is coherent [1]_:

        .. math:: \text{ES}_a = \text{VaR}_a + E[(L - \text{VaR}_a)^+] / (1 - a).

        References
        ----------
        .. [1] Acerbi, C. and Tasche, D. (2002). On the coherence of expected shortfall. *Journal of
           Banking and Finance* 26(7), 1487-1503.
        """
        return _measured(self, _expected_shortfall, level)


@public("results")
class LossDistributions(BoundedFrame):
    """A DataFrame of probabilities by time and loss, as `loss_distribution` returns it."""

    def value_at_risk(self, level: float) -> FloatSeries:
        """The value at risk at each time.

        Parameters
        ----------
        level : float
            The confidence level, as a fraction such as 0.999.

        Returns
        -------
        Series
            By time, each as in `LossDistribution.value_at_risk`.
        """
        return _measured_by_time(self, _value_at_risk, level)

    def expected_shortfall(self, level: float) -> FloatSeries:
        """The expected shortfall at each time.

        Parameters
        ----------
        level : float
            The confidence level, as a fraction such as 0.999.

        Returns
        -------
        Series
            By time, each as in `LossDistribution.expected_shortfall`.
        """
        return _measured_by_time(self, _expected_shortfall, level)


def exceedance(mass: Array) -> Array:
    """The probability of more than each outcome, summed from the far end."""
    return np.append(np.cumsum(mass[:0:-1])[::-1], 0.0)


def is_within(tail: Array, mass: float) -> Array:
    """Where a tail probability is at most `mass`, which is 1 - level: the VaR is no higher."""
    return tail <= mass * (1 + _ROUNDING)


def atom_share(mass: float, beyond: float, atom: float) -> float:
    """The share of the atom at the VaR that makes up the worst `mass` of outcomes."""
    return (mass - beyond) / atom if atom else 0.0


def _quantile(losses: Array, tail: Array, level: float) -> float:
    return float(losses[np.argmax(is_within(tail, 1 - level))])


def _value_at_risk(losses: Array, replicates: Array, level: float) -> Estimate:
    tail = exceedance(replicates.mean(axis=0))
    value = _quantile(losses, tail, level)
    if len(replicates) == 1:
        return Estimate(value, 0.0)
    tail_error = sampling_error(np.array([exceedance(mass) for mass in replicates]))

    def interval(width: float) -> tuple[float, float]:
        low = _quantile(losses, tail - width * tail_error, level)
        return low, _quantile(losses, tail + width * tail_error, level)

    least = atom_error(value, losses, _PATHS_FOR_AN_ATOM)
    return Estimate(value, max(quantile_error(value, interval), least))


def _expected_shortfall(losses: Array, replicates: Array, level: float) -> Estimate:
    at_risk = _quantile(losses, exceedance(replicates.mean(axis=0)), level)
    shortfalls = at_risk + replicates @ np.maximum(losses - at_risk, 0) / (1 - level)
    return Estimate(float(shortfalls.mean()), float(sampling_error(shortfalls)))


def _measured(table: LossDistribution, measure: _Measure, level: float) -> float:
    level = _supported_level(table, level)
    losses = table.index.to_numpy()
    replicates = replicates_of(table)
    if replicates is None:
        return measure(losses, table.to_numpy()[None], level).value
    value, error = measure(losses, replicates, level)
    return with_standard_error(value, np.array(error))


def _measured_by_time(table: LossDistributions, measure: _Measure, level: float) -> FloatSeries:
    level = _supported_level(table, level)
    losses = table.columns.to_numpy()
    replicates = replicates_of(table)
    by_time = table.to_numpy()[:, None] if replicates is None else replicates.swapaxes(0, 1)
    values, errors = np.array([measure(losses, mass, level) for mass in by_time]).T
    series: FloatSeries = pd.Series(values, table.index, dtype=float)
    return series if replicates is None else with_standard_error(series, errors)


def _supported_level(table: LossDistribution | LossDistributions, level: float) -> float:
    level = as_level(level)
    lost = table.attrs.get("error_bound", 0)
    allowed = _LOST_SHARE * (1 - level)
    if lost > allowed:
        raise MethodError(
            f"the {lost:.3g} that tolerance= left out lies in the tail",
            cure=f"for a level of {level:g}, use a tolerance of {allowed:.1g} or less",
        )
    return level
