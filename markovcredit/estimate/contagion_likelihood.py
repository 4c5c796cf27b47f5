"""The log-likelihood of a model's parameters, from the paths of all its names.

A stay in the joint state x from s to t, which ends in y, adds log q_xy(t) less the integral of the
total rate out of x from s to t. A censored stay adds only the second term. So, with H the sum of
the integrals and r_i the rate of the i-th transition that was seen,

    l = sum_i log r_i - H.

Only the states that were visited enter, so the joint generator is never built. Where contagion is
additive, H and r are affine in the parameters, and the model is needed only for their slopes.

Reference: Andersen, Borgan, Gill and Keiding (1993), "Statistical Models Based on Counting
Processes".
"""

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.typing import Array
from markovcredit.analysis.likelihood import stay_terms
from markovcredit.errors import InputError
from markovcredit.model.dependence import Contagion
from markovcredit.model.model import Model, as_compiled
from markovcredit.rates import Rate
from markovcredit.statespace.paths import Stays

# Rates are mostly linear in each parameter, so a one-sided difference is all but exact.
_STEP = 1e-6
# Below this share of a transition's rate at the guess, its logarithm goes on in a straight line.
# No maximum lies so low, and a search that tries a rate of zero can find its way back.
_SMALLEST_SHARE = 1e-12
# The terms are tested for being affine over these ranges of the parameters. No parameter is beyond
# the second. The first finds most curvature before a power can overflow.
_AFFINE_SPANS = (1.0, 1e6)
# They pass if they are within this share of what their slopes predict.
_ROUNDING = 1e-12
# A guess of zero is replaced by this, to see which transitions the model can make at all.
_SMALL_PARAMETER = 1e-3
# No rough error is taken to be more than the typical size of its parameter divided by this.
_LEAST_PRECISION = 0.01
# A parameter that explains no transition is bounded by the rule of three.
_UNSEEN_EVENTS = 3


class ContagionLikelihood:
    """The log-likelihood of `stays`, each seen `count` times, for parameters from `low` to `high`.

    Its *terms* are H, followed by the rate of each stay that ends in a transition.
    """

    def __init__(
        self, model: Model, stays: Stays, count: Array, *, low: Array, high: Array
    ) -> None:
        compiled = as_compiled(model)
        self._model = model
        self._stays = stays
        self._count = count
        self._names = [str(symbol) for symbol in compiled.parameters]
        self._low = low
        self._high = high
        self._moved = (stays.states != stays.entered).any(axis=1)
        self.transitions = int(count[self._moved].sum())

        # The guess is 1 for a multiplier, and for any other parameter the mean rate of a name.
        n_names = sum(max(component.n_obligors, 1) for component in compiled.components)
        years = float(count @ (stays.end - stays.begin)) * n_names
        is_multiplier = np.isin(self._names, list(_multipliers(model)))
        self._typical = np.where(is_multiplier, 1.0, (self.transitions + 1) / years)
        self.guess = self._typical.clip(low, high)

        at_guess = self._terms(np.where(self.guess == 0, _SMALL_PARAMETER, self.guess))[1:]
        self._require_possible(at_guess)
        self._floors = _SMALLEST_SHARE * at_guess
        self._affine = self._affine_terms()

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The log-likelihood, and its derivative in each parameter."""
        terms, slopes = self._terms_and_slopes(values)
        seen = self._count[self._moved]
        floored = np.maximum(terms[1:], self._floors)
        logs = np.log(floored) + (terms[1:] - floored) / floored
        gradient = slopes[:, 1:] @ (seen / floored) - slopes[:, 0]
        return float(seen @ logs - terms[0]), gradient

    def rough_errors(self, values: Array) -> Array:
        """Standard errors to within a factor of a few, which are finite at a bound too."""
        terms, slopes = self._terms_and_slopes(values)

        # Three measures of precision: from the transitions, from the years at risk, and a floor.
        by_log_rate = slopes[:, 1:] / np.maximum(terms[1:], self._floors)
        by_transitions = np.sqrt(by_log_rate**2 @ self._count[self._moved])
        by_years = np.abs(slopes[:, 0]) / math.sqrt(self.transitions + 1) / _UNSEEN_EVENTS
        least = _LEAST_PRECISION / np.maximum(np.abs(self.guess), self._typical)
        return np.asarray(1 / np.maximum.reduce([by_transitions, by_years, least]))

    def _terms(self, values: Array) -> Array:
        substitution = rates.Substitution(dict(zip(self._names, values.tolist())))
        # Many transitions share one rate, and substituting is slow.
        known: dict[tuple[int, bool], Rate] = {}

        def with_values(rate: Rate, signed: bool) -> Rate:
            key = id(rate), signed
            if key not in known:
                numeric = substitution(rate)
                known[key] = numeric if signed else rates.map_leaves(numeric, _at_least_zero)
            return known[key]

        def convert(array: Array, _: str, signed: bool) -> Array:
            if array.dtype != object:
                return array
            each = np.frompyfunc(lambda rate: with_values(rate, signed), 1, 1)
            return np.asarray(each(array), dtype=object)

        hazards, jump_rates = stay_terms(as_compiled(self._model).convert(convert), self._stays)
        return np.append(self._count @ hazards, jump_rates[self._moved])

    def _terms_and_slopes(self, values: Array) -> tuple[Array, Array]:
        """The slopes are by parameter and term."""
        if self._affine is not None:
            at_low, slopes = self._affine
            return at_low + (values - self._low) @ slopes, slopes
        terms = self._terms(values)
        steps = _STEP * np.maximum(np.abs(values), self._typical)
        steps[values + steps > self._high] *= -1
        return terms, self._differences(values, terms, steps)

    def _differences(self, values: Array, terms: Array, steps: Array) -> Array:
        stepped = np.array([self._terms(values + step) for step in np.diag(steps)])
        return np.asarray((stepped - terms) / steps[:, None])

    def _affine_terms(self) -> tuple[Array, Array] | None:
        """The terms at the low bounds and their slopes, if those slopes hold throughout.

        A rate that is cut off at zero is convex, so it is affine on a simplex if it is at one point
        inside. That point has unequal coordinates, lest two parameters cancel there.
        """
        if np.isinf(self._low).any():
            return None
        size = len(self._low)
        shares = 1 / (size + np.sqrt(np.arange(size) + 2))
        with suppress(InputError, TypeError), np.errstate(all="ignore"):
            at_low = self._terms(self._low)
            for span in _AFFINE_SPANS:
                slopes = self._differences(self._low, at_low, np.full(size, span))
                for offset in (span * shares, self.guess - self._low):
                    terms = self._terms(self._low + offset)
                    if not (np.abs(at_low + offset @ slopes - terms) <= _ROUNDING * terms).all():
                        return None
            return at_low, slopes
        return None

    def _require_possible(self, jump_rates: Array) -> None:
        """Raise for the first transition in the data that has no rate."""
        impossible = np.flatnonzero(self._moved)[jump_rates <= 0]
        if not len(impossible):
            return
        before = self._stays.states[impossible[0]]
        after = self._stays.entered[impossible[0]]
        changes = {
            component.name: (component.states[left], component.states[entered])
            for component, left, entered in zip(as_compiled(self._model).components, before, after)
            if left != entered
        }
        cure = "give the model a rate for it"
        if len(changes) > 1:
            cure = "several at one instant need a Shock"
        raise InputError(
            f"the data have the transition {changes}, which the model cannot make", cure=cure
        )


def _multipliers(model: Model) -> set[str]:
    """The names of the symbols by which contagion multiplies a rate."""
    names: set[str] = set()
    for part in model.parts:
        if not isinstance(part, Contagion) or part.multiply is None:
            continue
        given = part.multiply
        amounts = dict(given).values() if isinstance(given, Mapping | pd.Series) else [given]
        for amount in amounts:
            names.update(map(str, rates.parameters_of(amount)))
    return names


def _at_least_zero(rate: Rate) -> Rate:
    """A search may try parameters that make a rate such as ``a - b`` negative."""
    return max(rate, 0.0) if isinstance(rate, float) else rate
