"""What fits have in common, and the uncertainty of those that have a likelihood."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from markovcredit._lib.display import Displayed, Panel
from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Times
from markovcredit._lib.validation import as_level
from markovcredit.analysis.transition import transition_matrices
from markovcredit.errors import InputError
from markovcredit.estimate.likelihood.profile import Profile
from markovcredit.model.chain import Chain
from markovcredit.solvers.expm import pade_exponential

_DRAWS = 2000
# A true zero hardly ever has an estimate of more standard errors than this.
_NEAR_ZERO = 3.0
USUAL_TAIL = (1 - 0.95) / 2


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


def tail_of(level: float) -> float:
    """The probability that an interval leaves on each side."""
    return (1 - as_level(level)) / 2


def interval_table(estimate: Array, lower: Array, upper: Array, index: pd.Index) -> pd.DataFrame:
    """Estimates between their bounds."""
    lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, index)


def nested(
    limits: tuple[Array, Array], usual: tuple[Array, Array], tail: float
) -> tuple[Array, Array]:
    """Limits that hold the `usual` ones, at 95%, or that lie within them at a lower level.

    One level may take a limit from the profile and another not.
    """
    below, above = (np.minimum, np.maximum) if tail < USUAL_TAIL else (np.maximum, np.minimum)
    return below(limits[0], usual[0]), above(limits[1], usual[1])


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Displayed):
    """A fit shows as one table under a line, and counts in `notes` what was irregular."""

    notes: dict[str, Any]

    def _headline(self) -> tuple[str, pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, table = self._headline()
        notes = "".join(f"\n{count:,} {note}" for note, count in self.notes.items())
        return f"{title}\n{table.to_string(float_format='{:.5f}'.format)}{notes}"

    def _panels(self) -> list[Panel]:
        notes = Panel("Notes", [], [(f"{count:,}", note) for note, count in self.notes.items()])
        return [Panel.of(*self._headline()), *[notes] * bool(self.notes)]


@dataclass(frozen=True)
class ScaledProfile:
    """The profile of a simpler fit, whose rates are `estimate`, for rates `ratio` times those."""

    simpler: Uncertainty
    estimate: Array
    ratio: Array

    def widen(self, lower: Array, upper: Array, tail: float) -> tuple[Array, Array]:
        """These limits, moved out in proportion wherever the simpler fit's were."""
        wide = np.array(self.simpler.bounds(self.estimate, tail))
        moved = (wide != self.simpler._approximate(self.estimate, tail)) | np.isinf(wide[1])
        below, above = np.where(moved, wide * self.ratio, (lower, upper))
        return np.minimum(lower, below), np.maximum(upper, above)


@dataclass(frozen=True)
class Uncertainty:
    """Each rate is known as well as if `events` had been counted in `exposure` years.

    For rates that are not counted directly, `errors` and `correlation` come from the curvature of
    the likelihood. Its `profile` widens the limits that are too tight; `limits` keeps those at 95%.
    """

    origin: Array
    destination: Array
    events: Array
    exposure: Array
    errors: Array | None = None
    correlation: Array | None = None
    profile: Profile | ScaledProfile | None = None
    limits: tuple[Array, Array] | None = None

    def profiled(self, profile: Profile | ScaledProfile, estimate: Array) -> Uncertainty:
        """With limits checked by `profile`. A rate with no upper one at 95% has no exposure."""
        limits = profile.widen(*self._approximate(estimate, USUAL_TAIL), USUAL_TAIL)
        bounded = np.isfinite(limits[1])
        return replace(
            self,
            events=self.events * bounded,
            exposure=self.exposure * bounded,
            errors=None if self.errors is None else np.where(bounded, self.errors, np.inf),
            profile=profile,
            limits=limits,
        )

    def bounds(self, estimate: Array, tail: float) -> tuple[Array, Array]:
        """The limits of each rate that leave the probability `tail` on each side."""
        if self.profile is None or self.limits is None:
            return self._approximate(estimate, tail)
        if tail == USUAL_TAIL:
            return self.limits
        widened = self.profile.widen(*self._approximate(estimate, tail), tail)
        return nested(widened, self.limits, tail)

    def widened(self, drawn: Array, estimate: Array, tail: float) -> Array:
        """Draws of the rates, stretched on each side where the profile has moved the limit."""
        plain, wide = np.array(self._approximate(estimate, tail)), self.bounds(estimate, tail)
        with np.errstate(all="ignore"):
            ends = np.quantile(drawn, [tail, 1 - tail], axis=0)
            stretch = np.nan_to_num((wide - estimate) / (ends - estimate), nan=1, posinf=1e3)
        below, above = np.where(plain == wide, 0.0, stretch.clip(1) - 1)
        return np.maximum(drawn + (drawn - estimate) * np.where(drawn < estimate, below, above), 0)

    def _approximate(self, estimate: Array, tail: float) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            lower, upper = (
                special.gammaincinv(self.events + 0.5, p) / self.exposure for p in (tail, 1 - tail)
            )
            upper = np.where(self.events == 0, -np.log(2 * tail) / self.exposure, upper)
            lower = np.where(self.events == 0, 0.0, lower)
            if self.errors is not None:
                ratio = np.exp(special.ndtri(1 - tail) * self.errors / estimate)
                sharp = self.errors < estimate
                lower = np.where(sharp, estimate / ratio, 0.0)
                upper = np.where(sharp, estimate * ratio, upper)
        return lower, upper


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
    unidentified: tuple[tuple[Any, Any], ...]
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
        known, tail = self._uncertainty, tail_of(level)
        estimate = self.chain.generator.to_numpy()[known.origin, known.destination]
        lower, upper = known.bounds(estimate, tail)
        states = self.chain.states
        pairs = [(states[i], states[j]) for i, j in zip(known.origin, known.destination)]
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
        times, tail, states = TimeGrid.read(t, 0.0), tail_of(level), self.chain.states
        if self.chain.default is None:
            raise InputError("the fitted chain has no default state")
        last = states.index(self.chain.default)
        alive, (low, high) = np.arange(len(states)) != last, self._draws(last, tail)
        grades = pd.Index([x for x in states if x != self.chain.default], name="rating")
        tables = []
        for time, matrix in zip(times.values, transition_matrices(self.chain, times.values)):
            lower, upper = (
                np.quantile(pade_exponential(q * time)[:, alive, last], p, axis=0).clip(0, 1)
                for q, p in ((low, tail), (high, 1 - tail))
            )
            tables.append(interval_table(matrix[alive, last], lower, upper, grades))
        return tables[0] if times.single else pd.concat(tables, keys=times.index)

    def _draws(self, default: int, tail: float) -> Array:
        """Generators, indexed (lower or upper bound, draw, from, to)."""
        known, size = self._uncertainty, len(self.chain.states)
        normal = np.random.default_rng(0).standard_normal((_DRAWS, len(known.origin)))
        if known.correlation is not None:
            values, vectors = np.linalg.eigh(known.correlation)
            normal = normal @ (vectors * np.sqrt(values.clip(0)) @ vectors.T)
        seen = known.events > 0
        unseen_shape = np.where(known.destination == default, 1.0, 1 / size)
        shape = np.where(seen, known.events + 0.5, unseen_shape)
        # With no exposure at all, a rate could be anything.
        drawn = special.gammaincinv(shape, special.ndtr(normal)) / np.maximum(known.exposure, 1e-3)
        estimate = self.chain.generator.to_numpy()[known.origin, known.destination]
        if known.profile is not None:
            drawn = known.widened(drawn, estimate, tail)
        least = drawn * seen
        if known.errors is not None:
            # A rate that is not counted may be zero despite its estimate, and no gamma draw is.
            near_zero = seen & (estimate < _NEAR_ZERO * known.errors) & np.isfinite(known.errors)
            linear = estimate[near_zero] + known.errors[near_zero] * normal[:, near_zero]
            least[:, near_zero] = np.minimum(least[:, near_zero], linear.clip(0))
            may_be_zero = estimate < -special.ndtri(tail) * known.errors
            least[:, may_be_zero & (known.destination == default)] = 0.0
        generators = np.zeros((2, _DRAWS, size, size))
        generators[:, :, known.origin, known.destination] = least, drawn
        generators -= generators.sum(axis=-1, keepdims=True) * np.eye(size)
        return generators

    def summary(self) -> pd.DataFrame:
        """Each rate and its 95% interval; and, where they were counted, events and years.

        Returns
        -------
        DataFrame
            By from and to: ``estimate``, ``lower``, ``upper``, and perhaps ``events`` and ``years``
            at risk.
        """
        table, known = self.confidence_intervals(), self._uncertainty
        if known.errors is not None:
            return table
        return table.assign(events=known.events, years=known.exposure)

    def _headline(self) -> tuple[str, pd.DataFrame]:
        return f"Generator with log-likelihood {self.log_likelihood:.4f}", self.chain.generator
