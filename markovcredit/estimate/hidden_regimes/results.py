"""A fitted hidden economy, and the model of a book in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit.errors import InputError, listed
from markovcredit.estimate.likelihood.profile import Profile
from markovcredit.estimate.results import (
    USUAL_TAIL,
    Fit,
    LikelihoodFit,
    interval_table,
    nested,
    tail_of,
)
from markovcredit.model.chain import Chain
from markovcredit.model.dependence import Contagion
from markovcredit.model.entities import Factor, Firm, RatedFirm
from markovcredit.model.firms import firms
from markovcredit.model.model import Model


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class RegimeFit(Fit):
    """A hidden economy and the rating chain in each of its regimes, numbered from 0, the calmest.

    Attributes
    ----------
    factor : Factor
        Named ``"economy"``, and in the likeliest regime at the end of the study. `model` starts
        from the probabilities of all of them.
    chains : dict
        From regime to `Chain`.
    probabilities, filtered : DataFrame
        Of each regime, by time in years: given all the data (smoothed), and given the data so far.
    log_likelihood : float
        The log-likelihood at its maximum.
    p_value : float
        Of one regime fewer, by a parametric bootstrap. NaN if no test was made.
    supported : bool or None
        Whether the last regime is significant at 5%, and none is as brief as a cluster of dates.
        None if no test was made.
    notes : dict
        How many of each irregularity the data had, by its description.
    """

    factor: Factor
    chains: dict[int, Chain]
    probabilities: pd.DataFrame
    filtered: pd.DataFrame
    log_likelihood: float
    p_value: float
    supported: bool | None
    _fits: dict[int | str, LikelihoodFit]
    _profile: Profile | None = None
    """None in a fit that release 0.1.0 pickled."""
    _parameters: tuple[tuple[Any, Any, Any], ...] = ()
    """The chain, origin and destination of each of the profile's parameters."""

    def confidence_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals for the rates of each regime, and of the economy itself.

        They come from the curvature of the likelihood, or from its profile where that is clearly
        wider, as it is near a rate of zero.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the two-sided intervals, between 0 and 1.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper`` of each rate per year, under its regime or
            ``"economy"``.
        """
        table, tail = self._curvature_intervals(level), tail_of(level)
        limits = self._usual_limits
        if tail != USUAL_TAIL:
            limits = nested(self._limits(table, tail), limits, tail)
        return interval_table(table["estimate"].to_numpy(), *limits, table.index)

    def _curvature_intervals(self, level: float) -> pd.DataFrame:
        tables = {key: fit.confidence_intervals(level) for key, fit in self._fits.items()}
        return pd.concat(tables, names=["chain"])

    @cached_property
    def _usual_limits(self) -> tuple[Array, Array]:
        return self._limits(self._curvature_intervals(1 - 2 * USUAL_TAIL), USUAL_TAIL)

    def _limits(self, table: pd.DataFrame, tail: float) -> tuple[Array, Array]:
        """Those of a table from the curvature, widened by the profile."""
        lower, upper = table["lower"].to_numpy(copy=True), table["upper"].to_numpy(copy=True)
        if self._profile is not None:
            row_of = {label: row for row, label in enumerate(table.index)}
            rows = [row_of[label] for label in self._parameters]
            lower[rows], upper[rows] = self._profile.widen(lower[rows], upper[rows], tail)
        return lower, upper

    def model(self, book: pd.DataFrame) -> Model:
        """The firms of a book in this economy, from its filtered state at the end of the study.

        Parameters
        ----------
        book : DataFrame
            By name, with a ``rating`` in each row, as for `portfolio.firms`.

        Returns
        -------
        Model
            The economy as a factor, and rated firms that follow the chain of its current regime.
        """
        parts, name = firms(book, self.chains[0]), self.factor.name
        if unrated := [x.name for x in parts if isinstance(x, Firm)]:
            raise InputError(
                f"the book has no rating for {listed(unrated)}, and the regimes act on ratings; "
                "give each a grade"
            )
        names = [x.name for x in parts if isinstance(x, RatedFirm) and x.chain is self.chains[0]]
        links = [
            Contagion(name, names, chain=chain, when=regime)
            for regime, chain in self.chains.items()
            if regime and names
        ]
        today = self.filtered.iloc[-1].to_dict()
        return Model([*parts, self.factor, *links]).starting_at({name: today})

    def _headline(self) -> tuple[str, pd.DataFrame]:
        n = len(self.chains)
        title = f"{n} regime{'s' * (n > 1)} with log-likelihood {self.log_likelihood:.4f}"
        if self.supported is not None:
            verdict = "supported" if self.supported else "not supported"
            title += f"; {verdict} against {n - 1} (p = {self.p_value:.3g})"
        leaving = np.abs(self._fits[self.factor.name].chain.generator.to_numpy().diagonal())
        with np.errstate(divide="ignore"):
            columns = {
                "mean stay in years": 1 / leaving,
                "share of the study": self.probabilities.mean(),
                "probability at the end": self.filtered.iloc[-1],
            }
        return title, pd.DataFrame(columns)
