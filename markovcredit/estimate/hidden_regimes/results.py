"""A fitted hidden economy, and the model of a book in it."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from markovcredit._lib.public import public
from markovcredit.errors import InputError, listed
from markovcredit.estimate.likelihood.profile import Profile
from markovcredit.estimate.results import Fit, LikelihoodFit
from markovcredit.estimate.uncertainty import (
    USUAL_TAIL,
    Limits,
    interval_table,
    nested_limits,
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
    """Each regime's chain, and the economy's, with the uncertainty that the curvature gives."""
    _profile: Profile | None = None
    """None in a fit that release 0.1.0 pickled."""
    _parameters: tuple[tuple[Hashable, Hashable, Hashable], ...] = ()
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
        table = self._curvature_intervals(level)
        tail = tail_of(level)
        if tail == USUAL_TAIL:
            lower, upper = self._usual_limits
        else:
            lower, upper = nested_limits(self._widened(table, tail), self._usual_limits, tail)
        return interval_table(table["estimate"].to_numpy(), lower, upper, table.index)

    def _curvature_intervals(self, level: float) -> pd.DataFrame:
        tables = {key: fit.confidence_intervals(level) for key, fit in self._fits.items()}
        return pd.concat(tables, names=["chain"])

    @cached_property
    def _usual_limits(self) -> Limits:
        return self._widened(self._curvature_intervals(1 - 2 * USUAL_TAIL), USUAL_TAIL)

    def _widened(self, table: pd.DataFrame, tail: float) -> Limits:
        """The limits of a table from the curvature, widened by the profile."""
        lower = table["lower"].to_numpy(copy=True)
        upper = table["upper"].to_numpy(copy=True)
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
        calm = self.chains[0]
        parts = firms(book, calm)
        if unrated := [part.name for part in parts if isinstance(part, Firm)]:
            raise InputError(
                f"the book has no rating for {listed(unrated)}, and the regimes act on ratings",
                cure="give each a grade",
            )

        # The firms have the calmest regime's chain, and every other regime swaps in its own.
        economy = self.factor.name
        names = [part.name for part in parts if isinstance(part, RatedFirm) and part.chain is calm]
        links = [
            Contagion(economy, names, chain=chain, when=regime)
            for regime, chain in self.chains.items()
            if regime != 0 and names
        ]
        today = self.filtered.iloc[-1].to_dict()
        return Model([*parts, self.factor, *links]).starting_at({economy: today})

    def _headline(self) -> tuple[str, pd.DataFrame]:
        n = len(self.chains)
        noun = "regime" if n == 1 else "regimes"
        title = f"{n} {noun} with log-likelihood {self.log_likelihood:.4f}"
        if self.supported is not None:
            verdict = "supported" if self.supported else "not supported"
            title += f"; {verdict} against {n - 1} (p = {self.p_value:.3g})"

        exit_rates = np.abs(self._fits[self.factor.name].chain.generator.to_numpy().diagonal())
        with np.errstate(divide="ignore"):
            columns = {
                "mean stay in years": 1 / exit_rates,
                "share of the study": self.probabilities.mean(),
                "probability at the end": self.filtered.iloc[-1],
            }
        return title, pd.DataFrame(columns)
