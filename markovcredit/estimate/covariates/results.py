"""A fit of proportional rates: its hazard ratios, its chain at any covariates, and its test."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit.errors import InputError, listed
from markovcredit.estimate.covariates.coefficients import Coefficients
from markovcredit.estimate.covariates.design import Covariate
from markovcredit.estimate.covariates.forecast import forecast_steps
from markovcredit.estimate.covariates.profile import CoefficientProfile, wald_limits
from markovcredit.estimate.results import LikelihoodFit, RatioTest, default_option, ratio_test
from markovcredit.estimate.uncertainty import tail_of
from markovcredit.model.chain import Chain
from markovcredit.rates import Steps
from markovcredit.solvers.dense import generator_with, possible_transitions

# A rate so high, per year, comes only from a covariate in the wrong units.
_ABSURD_RATE = 1e12
# Fits whose log-likelihoods without covariates are this close are taken to be of the same data.
_SAME_DATA = 1e-6


@public("results")
@dataclass(frozen=True, repr=False, eq=False)
class CovariateFit(LikelihoodFit):
    """A `LikelihoodFit` whose rates are proportional to exp(coefficients . covariates).

    Attributes
    ----------
    chain : Chain
        At the `baseline`, as are the intervals of rates and of default probabilities.
    baseline : dict
        The mean of each number over time, and the first of each set of categories.
    """

    _covariates: tuple[Covariate, ...]
    _coefficients: Coefficients
    _values: Array
    """The coefficients, of the scaled regressors."""
    _errors: Array
    """Their standard errors."""
    _plain_log_likelihood: float
    """That of the fit without covariates."""
    _profile: CoefficientProfile | None = None
    """It keeps the data, so it is None if no coefficient needs it; and in a pickle of 0.1.0."""

    @property
    def baseline(self) -> dict[Hashable, Any]:
        """The covariates at which `chain` holds."""
        return {x.name: x.categories[0] if x.categories else x.centre for x in self._covariates}

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """What one more unit of a covariate, or a category against the first, multiplies rates by.

        The limits are Wald's, or the profile likelihood's where few transitions make those clearly
        too tight. A ratio that runs off to zero or infinity has its other limit from the profile.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the two-sided intervals, between 0 and 1.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``; and the ratio's logarithm, as ``coefficient``
            and ``standard_error``. By covariate, from and to; a group has its name under from.
        """
        if self._profile is None:
            lower, upper = wald_limits(self._values, self._errors, tail_of(level))
        else:
            lower, upper = self._profile.limits(tail_of(level))

        # Back from the scaled regressors to the covariates' own units.
        scales = np.concatenate([x.scales for x in self._covariates])[self._coefficients.regressor]
        values = self._values / scales
        with np.errstate(over="ignore"):
            ratios = np.exp([values, lower / scales, upper / scales])

        labels = self._coefficients.labels
        index = pd.MultiIndex.from_tuples(labels, names=["covariate", "from", "to"])
        table = pd.DataFrame(ratios.T, _in_given_order(index), ["estimate", "lower", "upper"])
        return table.assign(coefficient=values, standard_error=self._errors / scales)

    def chain_at(
        self, values: Mapping[Any, object] | pd.Series | pd.DataFrame
    ) -> Chain | Steps[Chain]:
        r"""The chain at some values of the covariates; or, for a forecast, `Steps` of chains.

        Parameters
        ----------
        values : dict, Series or DataFrame
            For every covariate a value, a list with one for each year, or `Steps`. Or a DataFrame
            indexed by years or dates, whose first row is at time 0. The last values hold for ever.

        Returns
        -------
        Chain or Steps of chains
            One chain for constant values, and otherwise one for each period.

        Notes
        -----
        With the coefficients :math:`b_{ij}` and the baseline :math:`x_0`, the rates at the
        covariates :math:`x` are

        .. math:: q_{ij}(x) = q_{ij}(x_0) \exp(b_{ij} \cdot (x - x_0)).

        References
        ----------
        .. [1] Jackson, C. H. (2011). Multi-state models for panel data: the msm package for R.
           *Journal of Statistical Software* 38(8).
        """
        breaks, steps = forecast_steps(values, [x.name for x in self._covariates])
        chains = [self._chain(step) for step in steps]
        return chains[0] if breaks is None else Steps(breaks, chains)

    def _chain(self, values: list[object]) -> Chain:
        """The chain at one value of each covariate."""
        regressors = np.concatenate([x.encode(value) for x, value in zip(self._covariates, values)])
        exponents = self._coefficients.slopes(self._values) @ regressors
        generator = self.chain.generator.to_numpy(copy=True)
        with np.errstate(all="ignore"):
            generator[self._uncertainty.origin, self._uncertainty.destination] *= np.exp(exponents)

        off_diagonal = possible_transitions(len(generator))
        rates = generator[off_diagonal]
        if not (rates < _ABSURD_RATE).all():
            raise InputError(
                f"the rates overflow at {listed(values)}, far from the data's {self.baseline}",
                cure="check the units",
            )
        generator = generator_with(rates, off_diagonal)
        return Chain(generator, self.chain.states, default=default_option(self.chain))

    def likelihood_ratio_test(self, nested: LikelihoodFit | None = None) -> RatioTest:
        """Test whether the covariates matter.

        Parameters
        ----------
        nested : LikelihoodFit, optional
            A special case of this fit, to the same data. Left out, that with no covariates.

        Returns
        -------
        RatioTest
            The ``statistic``, its ``degrees_of_freedom`` and the chi-squared ``p_value``.

        Notes
        -----
        The statistic is twice the gain in log-likelihood over `nested`.
        """
        if nested is not None and not self._generalises(nested):
            raise InputError(
                "nested must be a fit to the same data with fewer coefficients, each of which "
                "this fit has or splits",
                cure="leave it out to test against no covariates",
            )
        if isinstance(nested, CovariateFit):
            gain = self.log_likelihood - nested.log_likelihood
            return ratio_test(gain, len(self._values) - len(nested._values))
        return ratio_test(self.log_likelihood - self._plain_log_likelihood, len(self._values))

    def _generalises(self, other: object) -> bool:
        """Whether `other` is a fit to the same data, and a special case of this one."""
        if not isinstance(other, LikelihoodFit):
            return False
        ours, theirs = self._uncertainty, other._uncertainty
        if not np.array_equal([ours.origin, ours.destination], [theirs.origin, theirs.destination]):
            return False
        if not isinstance(other, CovariateFit):
            return abs(self._plain_log_likelihood - other.log_likelihood) < _SAME_DATA

        is_same_data = abs(self._plain_log_likelihood - other._plain_log_likelihood) < _SAME_DATA
        return is_same_data and len(other._values) < len(self._values) and self._spans(other)

    def _spans(self, other: CovariateFit) -> bool:
        """Whether each coefficient of `other` is a combination of ours on the same regressor."""
        ours, theirs = self._coefficients, other._coefficients

        # A transition that has next to no rate does not count.
        uncertainty = other._uncertainty
        counts = other.chain.generator.to_numpy()[uncertainty.origin, uncertainty.destination] > 0
        counts &= ours.acts.any(axis=0) | (uncertainty.events >= 1)

        for (regressor, *_), acts in zip(theirs.labels, theirs.acts[:, counts]):
            on_regressor = [label[0] == regressor for label in ours.labels]
            basis = ours.acts[on_regressor][:, counts].T.astype(float)
            weights = np.linalg.lstsq(basis, acts.astype(float))[0]
            if not np.allclose(basis @ weights, acts):
                return False
        return True

    def _headline(self) -> tuple[str, pd.DataFrame]:
        return f"Hazard ratios with log-likelihood {self.log_likelihood:.4f}", self.hazard_ratios()


def _in_given_order(index: pd.MultiIndex) -> pd.MultiIndex:
    """With levels in the order met, so that pandas takes it for sorted where it can."""
    codes, levels = zip(*(pd.factorize(index.get_level_values(k)) for k in range(index.nlevels)))
    return pd.MultiIndex(list(levels), list(codes), names=index.names)
