"""Proportional rates, q_ij(x) = q_ij exp(b_ij . x), by maximum likelihood.

The climb starts from the fit without covariates, and is in log q_ij and the coefficients of the
scaled covariates. A rate that may end at zero is climbed as it is, for its logarithm would run off
slowly and leave it with no upper limit. That is one never seen, or in a panel any: covariates may
explain its transitions as two in one gap.
"""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from markovcredit._lib.caller import warn
from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import require_distinct
from markovcredit.data.histories import Actions, RatingStays
from markovcredit.data.notes import positive_counts
from markovcredit.errors import DataWarning, InputError, MethodError, listed
from markovcredit.estimate.covariates.design import Covariate, Design
from markovcredit.estimate.covariates.forecast import forecast_steps
from markovcredit.estimate.covariates.groups import groups_of
from markovcredit.estimate.covariates.likelihood import ProportionalLikelihood
from markovcredit.estimate.covariates.profile import (
    MAX_COEFFICIENT,
    CoefficientProfile,
    wald_limits,
)
from markovcredit.estimate.generators import generator_with, labelled
from markovcredit.estimate.likelihood.maximum import Maximum, equivalent_years, maximise
from markovcredit.estimate.likelihood.profile import Profile
from markovcredit.estimate.results import (
    LikelihoodFit,
    RatioTest,
    ScaledProfile,
    Uncertainty,
    tail_of,
)
from markovcredit.model.chain import Chain
from markovcredit.rates import Steps

# A rate with fewer expected transitions than this counts as never seen.
_FEWEST_EVENTS = 0.01


class _Coefficients(NamedTuple):
    """For each: its label, the transitions that it acts on, and which number it multiplies."""

    labels: list[tuple[Any, Any, Any]]
    acts: Array
    column: Array

    def slopes(self, values: Array) -> Array:
        """Their sums, indexed (transition, number)."""
        return np.asarray((self.acts.T * values) @ np.eye(self.column.max() + 1)[self.column])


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
    _coefficients: _Coefficients
    _values: Array
    _errors: Array
    _plain_log_likelihood: float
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
        scales = np.concatenate([x.scales for x in self._covariates])[self._coefficients.column]
        values, errors = self._values / scales, self._errors / scales
        if self._profile is None:
            lower, upper = wald_limits(self._values, self._errors, tail_of(level))
        else:
            lower, upper = self._profile.limits(tail_of(level))
        with np.errstate(over="ignore"):
            ratios = np.exp([values, lower / scales, upper / scales])
        index = pd.MultiIndex.from_tuples(
            self._coefficients.labels, names=["covariate", "from", "to"]
        )
        table = pd.DataFrame(ratios.T, _in_given_order(index), ["estimate", "lower", "upper"])
        return table.assign(coefficient=values, standard_error=errors)

    def chain_at(
        self, values: Mapping[Any, Any] | pd.Series | pd.DataFrame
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

    def _chain(self, values: list[Any]) -> Chain:
        known, states = self._uncertainty, self.chain.states
        numbers = np.concatenate([x.encode(value) for x, value in zip(self._covariates, values)])
        exponents = self._coefficients.slopes(self._values) @ numbers
        rates = self.chain.generator.to_numpy(copy=True)
        with np.errstate(all="ignore"):
            rates[known.origin, known.destination] *= np.exp(exponents)
        moves = ~np.eye(len(states), dtype=bool)
        if not (rates[moves] < 1e12).all():
            raise InputError(
                f"the rates overflow at {listed(values)}, far from the data's {self.baseline}; "
                "check the units"
            )
        default = False if self.chain.default is None else self.chain.default
        return Chain(generator_with(rates[moves], moves), states, default=default)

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
        other, freedom = self._plain_log_likelihood, len(self._values)
        if nested is not None:
            if not isinstance(nested, LikelihoodFit) or not self._contains(nested):
                raise InputError(
                    "nested must be a fit to the same data with fewer coefficients, each of which "
                    "this fit has or splits; leave it out to test against no covariates"
                )
            if isinstance(nested, CovariateFit):
                other, freedom = nested.log_likelihood, freedom - len(nested._values)
        statistic = max(2 * (self.log_likelihood - other), 0.0)
        return RatioTest(statistic, freedom, float(special.chdtrc(freedom, statistic)))

    def _contains(self, other: LikelihoodFit) -> bool:
        known, own = other._uncertainty, self._uncertainty
        if not np.array_equal([known.origin, known.destination], [own.origin, own.destination]):
            return False
        if not isinstance(other, CovariateFit):
            return abs(self._plain_log_likelihood - other.log_likelihood) < 1e-6
        ours, theirs = self._coefficients, other._coefficients
        same = abs(self._plain_log_likelihood - other._plain_log_likelihood) < 1e-6
        if not same or len(theirs.labels) >= len(ours.labels):
            return False
        seen = other.chain.generator.to_numpy()[known.origin, known.destination] > 0
        seen &= ours.acts.any(axis=0) | (known.events >= 1)
        for (name, *_), acts in zip(theirs.labels, theirs.acts[:, seen]):
            spanned = ours.acts[[x[0] == name for x in ours.labels]][:, seen].T * 1.0
            if not np.allclose(spanned @ np.linalg.lstsq(spanned, 1.0 * acts)[0], acts):
                return False
        return True

    def _headline(self) -> tuple[str, pd.DataFrame]:
        return f"Hazard ratios with log-likelihood {self.log_likelihood:.4f}", self.hazard_ratios()


def _in_given_order(index: pd.MultiIndex) -> pd.MultiIndex:
    """With levels in the order met, so that pandas takes it for sorted where it can."""
    codes, levels = zip(*(pd.factorize(index.get_level_values(k)) for k in range(index.nlevels)))
    return pd.MultiIndex(list(levels), list(codes), names=index.names)


def fit_covariates(
    likelihood: ProportionalLikelihood,
    design: Design,
    moves: Mapping[Hashable, Any],
    plain: LikelihoodFit,
    actions: Actions,
    stays: RatingStays,
    allowed: Array,
    highest: float = np.inf,
) -> CovariateFit:
    """Add covariates, each on its `moves`, to the `plain` fit of the transitions `allowed`.

    A rate that reaches `highest` at the baseline is not identified.
    """
    grades, default, (origin, destination) = actions.grades, plain.chain.default, allowed.nonzero()
    spans = stays.end - stays.begin
    exposure = np.maximum(np.bincount(stays.state, spans, len(grades)), np.median(spans))[origin]
    start, size = plain.chain.generator.to_numpy()[allowed], len(origin)
    seen = start * exposure > _FEWEST_EVENTS
    if not seen.any():
        raise InputError("the data have no transition, so no covariate can be fitted")
    marked = generator_with(1.0 * seen, allowed) > 0
    place = None if default is None else grades.index(default)
    numbers = [(x.name, label) for x in design.covariates for label in x.labels]
    found_groups = [
        ((label, *group), mask[allowed], column)
        for column, (name, label) in enumerate(numbers)
        for group, mask in groups_of(name, moves[name], actions, place, marked)
    ]
    labels, acts, columns = zip(*found_groups)
    require_distinct("the coefficient", labels)
    terms = _Coefficients(list(labels), np.array(acts), np.array(columns))
    acts, is_counted = terms.acts & seen, plain._uncertainty.errors is None
    has_own_coefficient = acts[acts.sum(axis=1) == 1].any(axis=0)
    logged, found = seen & (is_counted | has_own_coefficient), None
    if (logged != seen).any():
        with suppress(MethodError):
            joint = _JointLikelihood(likelihood, terms, start, exposure, logged, highest)
            found = joint.maximum()
    # Under a coefficient that runs off, rates span too many orders to be climbed but in logarithms.
    if found is None or np.isinf(found.errors[size:]).any():
        joint = _JointLikelihood(likelihood, terms, start, exposure, logged := seen, highest)
        found = joint.maximum()

    rates = _rates(found.values[:size], logged)
    values, errors = found.values[size:], found.errors[size:]
    slopes, bounded = terms.slopes(values), np.isfinite(found.errors[:size])
    of_rates = replace(
        found,
        values=rates,
        gradient=likelihood(rates, slopes)[1],
        errors=found.errors[:size] * np.where(logged & bounded, rates, 1.0),
        unidentified=found.unidentified[:size] | (logged & ~bounded),
    )
    years = equivalent_years(lambda x: likelihood(x, slopes)[:2], of_rates, exposure)
    correlation = found.correlation[:size, :size]
    known = Uncertainty(origin, destination, rates * years, years, of_rates.errors, correlation)
    if not is_counted:
        # Long gaps hide fast rates with covariates as without, and a profile here would be slow.
        ratio = np.divide(rates, start, out=np.ones(size), where=seen & (rates > 0))
        known = known.profiled(ScaledProfile(plain._uncertainty, start, ratio), rates)
    lost = tuple(compress(labelled(allowed, grades), known.exposure == 0))
    _warn(
        list(compress(labels, np.isinf(errors))), [x for x in lost if x not in plain.unidentified]
    )
    unseen = ~seen * any(isinstance(x, str) and x == "each" for x in moves.values())
    notes = plain.notes | positive_counts({"transitions never seen, with no hazard ratio": unseen})
    stated = False if default is None else default
    chain = Chain(generator_with(rates, allowed), grades, default=stated)
    ranges = np.append(np.ptp(design.of_stays, axis=0), np.ptp(design.of_periods, axis=0))
    profile = CoefficientProfile(joint.profile(found), size, values, errors, ranges[terms.column])
    return CovariateFit(
        notes=notes,
        chain=chain,
        log_likelihood=found.log_likelihood,
        unidentified=lost,
        _uncertainty=known,
        _covariates=design.covariates,
        _coefficients=terms,
        _values=values,
        _errors=errors,
        _plain_log_likelihood=plain.log_likelihood,
        _profile=profile if profile.is_needed else None,
    )


def _rates(values: Array, logged: Array) -> Array:
    return np.where(logged, np.exp(values.clip(-300, 100)), values)


class _JointLikelihood:
    """In the rates, or the logarithms of those `logged`, and then the coefficients."""

    def __init__(
        self,
        likelihood: ProportionalLikelihood,
        terms: _Coefficients,
        start: Array,
        exposure: Array,
        logged: Array,
        highest: float,
    ) -> None:
        self._likelihood, self._terms, self._logged = likelihood, terms, logged
        events = start * exposure
        of_logs, of_levels = 1 / np.sqrt(events + 1), np.sqrt(events + 1) / exposure
        of_coefficients = 1 / np.sqrt(terms.acts @ events)
        self._unit = np.append(np.where(logged, of_logs, of_levels), of_coefficients)
        widest = np.full(len(terms.labels), MAX_COEFFICIENT)
        self._guess = np.append(np.log(start, where=logged, out=start.copy()), 0 * widest)
        self._low = np.append(np.where(logged, -np.inf, 0.0), -widest)
        self._high = np.append(np.where(logged, np.log(highest), highest), widest)

    def __call__(self, values: Array) -> tuple[float, Array]:
        terms, logged, size = self._terms, self._logged, len(self._logged)
        rates = _rates(values[:size], logged)
        value, by_rates, by_slopes = self._likelihood(rates, terms.slopes(values[size:]))
        by_terms = (terms.acts * by_slopes.T[terms.column]).sum(axis=1)
        return value, np.append(by_rates * np.where(logged, rates, 1.0), by_terms)

    def maximum(self) -> Maximum:
        """Climb from the fit without covariates."""
        return maximise(self, self._guess, lambda _: self._unit, self._low, self._high)

    def profile(self, found: Maximum) -> Profile:
        """Around this maximum."""
        return Profile(self, found, self._unit, (self._low, self._high))


def _warn(coefficients: list[tuple[Any, Any, Any]], rates: list[tuple[Any, Any]]) -> None:
    if coefficients:
        named = (f"{x} on {a}" + (f" to {b}" if b != "" else "") for x, a, b in coefficients)
        warn(
            f"the data cannot identify the hazard ratios of {listed(named)}. Either a coefficient "
            "runs off, as when a category has no such transition (separation), or it is collinear "
            "with the others or the grade. Their intervals reach zero or infinity; merge "
            "categories, or share a coefficient, as in covariates={column: 'downgrades'}",
            DataWarning,
        )
    elif rates:
        message = f"with these covariates the data cannot identify the rates of {listed(rates)}"
        warn(message, DataWarning)
