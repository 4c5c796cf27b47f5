"""Proportional rates, q_ij(x) = q_ij exp(b_ij . x), by maximum likelihood.

The search starts from the fit without covariates, and is in log q_ij and the coefficients of the
scaled covariates. A rate that may end at zero is searched as it is, for its logarithm would diverge
slowly and leave it with no upper limit. That is one never seen, or in a panel any: covariates may
explain its transitions as two in one gap.
"""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.data.histories import Actions, RatingStays
from markovcredit.data.notes import positive_counts
from markovcredit.errors import DataWarning, InputError, MethodError, listed
from markovcredit.estimate.covariates.coefficients import CoefficientLabel, Coefficients
from markovcredit.estimate.covariates.design import Design
from markovcredit.estimate.covariates.groups import coefficients_of
from markovcredit.estimate.covariates.likelihood import MAX_EXPONENT, ProportionalLikelihood
from markovcredit.estimate.covariates.profile import MAX_COEFFICIENT, CoefficientProfile
from markovcredit.estimate.covariates.results import CovariateFit
from markovcredit.estimate.likelihood.maximum import Maximum, equivalent_years, maximise
from markovcredit.estimate.likelihood.profile import Profile
from markovcredit.estimate.results import LikelihoodFit, default_option
from markovcredit.estimate.uncertainty import ScaledProfile, Uncertainty
from markovcredit.model.chain import Chain
from markovcredit.solvers.dense import Transition, generator_with, transition_labels

# A rate with fewer expected transitions than this counts as never seen.
_FEWEST_EVENTS = 0.01
# A trial step may go anywhere, and a rate must not underflow to zero.
_MIN_LOG_RATE = -300


def fit_covariates(
    likelihood: ProportionalLikelihood,
    *,
    design: Design,
    acts_on: Mapping[Hashable, object],
    plain: LikelihoodFit,
    actions: Actions,
    stays: RatingStays,
    allowed: Array,
    highest: float = np.inf,
) -> CovariateFit:
    """Add covariates to the `plain` fit of the transitions `allowed`.

    `acts_on` gives each its transitions. A baseline rate that reaches `highest` is not identified.
    """
    plain_rates = plain.chain.generator.to_numpy()[allowed]
    exposure = _exposure(stays, allowed)
    seen = plain_rates * exposure > _FEWEST_EVENTS
    if not seen.any():
        raise InputError("the data have no transition, so no covariate can be fitted")
    coefficients = coefficients_of(
        design, acts_on, actions=actions, default=plain.chain.default, allowed=allowed, seen=seen
    )

    is_panel = plain._uncertainty.errors is not None
    joint_with = partial(
        _JointLikelihood,
        likelihood,
        coefficients,
        start=plain_rates,
        exposure=exposure,
        highest=highest,
    )
    joint, maximum = _search(joint_with, coefficients, seen, is_panel=is_panel)
    rates, values = joint.unpack(maximum.values)
    errors = maximum.errors[len(rates) :]

    uncertainty = joint.uncertainty_of_rates(maximum, allowed)
    if is_panel:
        # Long gaps hide fast rates with covariates as without, and a profile here would be slow.
        ratio = np.divide(rates, plain_rates, out=np.ones(len(rates)), where=seen & (rates > 0))
        scaled = ScaledProfile(plain._uncertainty, plain_rates, ratio)
        uncertainty = uncertainty.profiled(scaled, rates)

    transitions = transition_labels(allowed, actions.grades)
    unidentified = tuple(compress(transitions, uncertainty.exposure == 0))
    _warn_of_unidentified(
        coefficients=list(compress(coefficients.labels, np.isinf(errors))),
        rates=[pair for pair in unidentified if pair not in plain.unidentified],
    )

    notes = dict(plain.notes)
    if any(isinstance(groups, str) and groups == "each" for groups in acts_on.values()):
        notes |= positive_counts({"transitions never seen, with no hazard ratio": ~seen})
    profile = CoefficientProfile(
        joint.profile(maximum),
        first=len(rates),
        values=values,
        errors=errors,
        ranges=design.ranges[coefficients.regressor],
    )

    generator = generator_with(rates, allowed)
    return CovariateFit(
        notes=notes,
        chain=Chain(generator, actions.grades, default=default_option(plain.chain)),
        log_likelihood=maximum.log_likelihood,
        unidentified=unidentified,
        _uncertainty=uncertainty,
        _covariates=design.covariates,
        _coefficients=coefficients,
        _values=values,
        _errors=errors,
        _plain_log_likelihood=plain.log_likelihood,
        _profile=profile if profile.is_needed else None,
    )


def _exposure(stays: RatingStays, allowed: Array) -> Array:
    """The years at risk of each transition, and at least those of one typical stay."""
    lengths = stays.end - stays.begin
    by_grade = np.bincount(stays.state, lengths, len(allowed))
    origin, _ = np.nonzero(allowed)
    return np.asarray(np.maximum(by_grade, np.median(lengths))[origin])


def _search(
    joint_with: partial[_JointLikelihood],
    coefficients: Coefficients,
    seen: Array,
    *,
    is_panel: bool,
) -> tuple[_JointLikelihood, Maximum]:
    """The maximum, and the likelihood in whose parameters it was found."""
    if is_panel:
        # A panel's rates may end at zero, unless they have a coefficient to themselves.
        acts = coefficients.acts & seen
        has_own_coefficient = acts[acts.sum(axis=1) == 1].any(axis=0)
        if (has_own_coefficient != seen).any():
            with suppress(MethodError):
                joint = joint_with(logged=has_own_coefficient)
                maximum = joint.maximum()
                # Under a coefficient that diverges, rates span so many orders that all need logs.
                if not np.isinf(maximum.errors[len(seen) :]).any():
                    return joint, maximum

    joint = joint_with(logged=seen)
    return joint, joint.maximum()


class _JointLikelihood:
    """The log-likelihood in the rates, or the logarithms of those `logged`, and the coefficients.

    `start`, `exposure` and `logged` have an entry for each transition.
    """

    def __init__(
        self,
        likelihood: ProportionalLikelihood,
        coefficients: Coefficients,
        *,
        start: Array,
        exposure: Array,
        logged: Array,
        highest: float,
    ) -> None:
        self._likelihood = likelihood
        self._coefficients = coefficients
        self._exposure = exposure
        self._logged = logged

        # Rough standard errors, as if the transitions had been counted.
        events = start * exposure
        of_rates = np.where(logged, 1 / np.sqrt(events + 1), np.sqrt(events + 1) / exposure)
        self._unit = np.append(of_rates, 1 / np.sqrt(coefficients.acts @ events))

        count = len(coefficients.labels)
        widest = np.full(count, MAX_COEFFICIENT)
        self._guess = np.append(np.log(start, where=logged, out=start.copy()), np.zeros(count))
        self._low = np.append(np.where(logged, -np.inf, 0.0), -widest)
        self._high = np.append(np.where(logged, np.log(highest), highest), widest)

    def unpack(self, parameters: Array) -> tuple[Array, Array]:
        """The rates and the coefficients."""
        of_rates = parameters[: len(self._logged)]
        from_logs = np.exp(of_rates.clip(_MIN_LOG_RATE, MAX_EXPONENT))
        return np.where(self._logged, from_logs, of_rates), parameters[len(self._logged) :]

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        rates, values = self.unpack(parameters)
        slopes = self._coefficients.slopes(values)
        log_likelihood, by_rates, by_slopes = self._likelihood(rates, slopes)
        by_rates = by_rates * np.where(self._logged, rates, 1.0)
        return log_likelihood, np.append(by_rates, self._coefficients.gradient(by_slopes))

    def maximum(self) -> Maximum:
        """Search from the fit without covariates."""
        return maximise(self, self._guess, lambda _: self._unit, self._low, self._high)

    def profile(self, maximum: Maximum) -> Profile:
        """Around this maximum."""
        return Profile(self, maximum, unit=self._unit, low=self._low, high=self._high)

    def uncertainty_of_rates(self, maximum: Maximum, allowed: Array) -> Uncertainty:
        """That of the baseline rates themselves, from the curvature at this maximum."""
        rates, values = self.unpack(maximum.values)
        slopes = self._coefficients.slopes(values)
        size = len(rates)

        def in_rates(trial: Array) -> tuple[float, Array]:
            log_likelihood, by_rates, _ = self._likelihood(trial, slopes)
            return log_likelihood, by_rates

        # The error of a logarithm is a relative error. Without one, the rate could be anything.
        has_error = np.isfinite(maximum.errors[:size])
        errors = maximum.errors[:size] * np.where(self._logged & has_error, rates, 1.0)
        of_rates = replace(
            maximum,
            values=rates,
            gradient=in_rates(rates)[1],
            errors=errors,
            unidentified=maximum.unidentified[:size] | (self._logged & ~has_error),
        )

        years = equivalent_years(in_rates, of_rates, self._exposure)
        origin, destination = np.nonzero(allowed)
        return Uncertainty(
            origin=origin,
            destination=destination,
            events=rates * years,
            exposure=years,
            errors=errors,
            correlation=maximum.correlation[:size, :size],
        )


def _warn_of_unidentified(coefficients: list[CoefficientLabel], rates: list[Transition]) -> None:
    if coefficients:
        names = [
            f"{regressor} on {left}" if entered == "" else f"{regressor} on {left} to {entered}"
            for regressor, left, entered in coefficients
        ]
        warn(
            f"the data cannot identify the hazard ratios of {listed(names)}. Either a coefficient "
            "diverges, as when a category has no such transition (separation), or it is collinear "
            "with the others or the grade. Their intervals reach zero or infinity; merge "
            "categories, or share a coefficient, as in covariates={column: 'downgrades'}",
            DataWarning,
        )
    elif rates:
        message = f"with these covariates the data cannot identify the rates of {listed(rates)}"
        warn(message, DataWarning)
