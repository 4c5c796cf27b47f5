"""What all fits have in common, and the result of a fit by maximum likelihood."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from markovcredit._lib.caller import warn
from markovcredit._lib.display import Displayed, Panel
from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Times
from markovcredit.analysis.transition import transition_matrices
from markovcredit.errors import DataWarning, InputError, listed

# Released pickles look for `ScaledProfile` here.
from markovcredit.estimate.uncertainty import ScaledProfile as ScaledProfile
from markovcredit.estimate.uncertainty import Uncertainty, interval_table, tail_of
from markovcredit.model.chain import Chain
from markovcredit.solvers.expm import pade_exponential


@public("results")
class RatioTest(NamedTuple):
    """A likelihood-ratio test. A small `p_value` speaks against the plain Markov chain.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood of the larger model.
    degrees_of_freedom : int
        How many more parameters it has.
    p_value : float
        The chi-squared probability of a statistic at least as large.
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float


def ratio_test(gain: float, degrees_of_freedom: int) -> RatioTest:
    """The test of a larger model that gains so much log-likelihood."""
    statistic = max(2 * gain, 0.0)
    p_value = float(special.chdtrc(degrees_of_freedom, statistic))
    return RatioTest(statistic, degrees_of_freedom, p_value)


def warn_of_unidentified(names: Sequence[Hashable]) -> None:
    """Name the rates that the data cannot tell."""
    if names:
        warn(f"the data cannot identify the rates of {listed(names)}", DataWarning)


def default_option(chain: Chain) -> Hashable:
    """The ``default=`` that gives another chain the same default state, or none."""
    return False if chain.default is None else chain.default


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Displayed):
    """A fit shows as one table under a line, and counts in `notes` what was irregular."""

    notes: dict[str, int]

    def _headline(self) -> tuple[str, pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, table = self._headline()
        notes = "".join(f"\n{count:,} {note}" for note, count in self.notes.items())
        return f"{title}\n{table.to_string(float_format='{:.5f}'.format)}{notes}"

    def _panels(self) -> list[Panel]:
        panels = [Panel.of(*self._headline())]
        if self.notes:
            rows = [(f"{count:,}", note) for note, count in self.notes.items()]
            panels.append(Panel("Notes", [], rows))
        return panels


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class LikelihoodFit(Fit):
    """A chain fitted by maximum likelihood.

    Attributes
    ----------
    chain : Chain
        The chain with the estimated generator.
    log_likelihood : float
        The log-likelihood at its maximum.
    unidentified : tuple
        The transitions whose rates the data cannot tell. Their intervals are unbounded.
    notes : dict
        How many of each irregularity the data had, by its description.
    """

    chain: Chain
    log_likelihood: float
    unidentified: tuple[tuple[Hashable, Hashable], ...]
    _uncertainty: Uncertainty

    def confidence_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """A confidence interval for the rate of each transition, even if it was never seen.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the two-sided intervals, between 0 and 1.

        Returns
        -------
        DataFrame
            By from and to: ``estimate``, ``lower`` and ``upper``, as rates per year.
        """
        origin, destination = self._uncertainty.origin, self._uncertainty.destination
        estimate = self.chain.generator.to_numpy()[origin, destination]
        lower, upper = self._uncertainty.limits_at(estimate, tail_of(level))

        states = self.chain.states
        pairs = [(states[i], states[j]) for i, j in zip(origin, destination)]
        index = pd.MultiIndex.from_tuples(pairs, names=["from", "to"])
        return interval_table(estimate, lower, upper, index)

    def default_intervals(self, t: float | Times = 1, level: float = 0.95) -> pd.DataFrame:
        """Each grade's default probability by `t`, with bounds; for several times, stacked.

        The bounds are quantiles over draws of the rates. For the upper one, a default that was
        never seen has the rate that seeing none still allows. For the lower one, a default rate
        that the data cannot tell from zero is zero.

        Parameters
        ----------
        t : float or sequence of float, default 1
            The horizon of the PDs, in years.
        level : float, default 0.95
            The confidence level of the two-sided intervals, between 0 and 1.

        Returns
        -------
        DataFrame
            By rating, or by time and rating: ``estimate``, ``lower`` and ``upper``.
        """
        times = TimeGrid.read(t, 0.0)
        tail = tail_of(level)
        chain = self.chain
        if chain.default is None:
            raise InputError("the fitted chain has no default state")

        default = chain.states.index(chain.default)
        alive = np.arange(len(chain.states)) != default
        grades = pd.Index([x for x in chain.states if x != chain.default], name="rating")
        low, high = self._uncertainty.drawn_generators(chain.generator.to_numpy(), default, tail)

        def pd_quantile(generators: Array, time: float, probability: float) -> Array:
            pds = pade_exponential(generators * time)[:, alive, default]
            return np.asarray(np.quantile(pds, probability, axis=0).clip(0, 1))

        tables = []
        for time, matrix in zip(times.values, transition_matrices(chain, times.values)):
            lower = pd_quantile(low, time, tail)
            upper = pd_quantile(high, time, 1 - tail)
            tables.append(interval_table(matrix[alive, default], lower, upper, grades))
        return tables[0] if times.single else pd.concat(tables, keys=times.index)

    def summary(self) -> pd.DataFrame:
        """Each rate and its 95% interval; and, where they were counted, events and years.

        Returns
        -------
        DataFrame
            By from and to: ``estimate``, ``lower``, ``upper``, and perhaps ``events`` and ``years``
            at risk.
        """
        table = self.confidence_intervals()
        if self._uncertainty.errors is not None:
            return table
        return table.assign(events=self._uncertainty.events, years=self._uncertainty.exposure)

    def _headline(self) -> tuple[str, pd.DataFrame]:
        return f"Generator with log-likelihood {self.log_likelihood:.4f}", self.chain.generator


def headline_of(fit: Fit) -> tuple[str, pd.DataFrame]:
    """A fit's title, and the table that it shows first."""
    return fit._headline()
