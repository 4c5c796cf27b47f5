"""A portfolio's risk by conditioning on the paths of the few components that drive the rest.

P(L > x) = E[P(L > x | the drivers' path)], and given that path the names are independent. The outer
mean is a quadrature over many paths, each of which costs little. The inner one is a Fourier
inversion, which costs more, so thinning.py keeps only a few of the paths for it.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations.
"""

import math
from dataclasses import dataclass
from operator import methodcaller

import numpy as np

from markovcredit._lib.parallel import in_chunks
from markovcredit._lib.sampling import Estimate, Sampling
from markovcredit._lib.standard_errors import atom_error, sampling_error, unseen_error
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.analysis.loss_table import LossTable
from markovcredit.analysis.losses import exceedance
from markovcredit.errors import MethodError, keyword
from markovcredit.independence.cases import PathTree
from markovcredit.independence.drivers import Drivers
from markovcredit.independence.sampling import REPLICATES, Pilot, sample_paths
from markovcredit.portfolio.engine import Engine, Job, Shortage
from markovcredit.portfolio.fourier.inversion import Inversion
from markovcredit.portfolio.fourier.sizes import (
    FEWEST_STRATA,
    Sizes,
    expected_error,
    power_of_two,
    sized,
)
from markovcredit.portfolio.fourier.terms import Columns, LossTerms, loss_terms
from markovcredit.portfolio.fourier.thinning import (
    DistinctPaths,
    distinct_paths,
    thinned_weights,
)
from markovcredit.portfolio.fourier.transform import (
    PathMixture,
    Transform,
)
from markovcredit.reduction.given_paths import integrating_over
from markovcredit.reduction.plan import Node
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Question

# More paths are drawn if the mean loss over the worst _TAIL of them
_TAIL = 1e-3
# has a larger relative error than this.
_TAIL_ERROR = 5e-4
# Drawing again is worth it only for so many times the paths, which is also the margin it takes.
_REDRAW = 4
# With fewer frequencies than this, more of them are worth more than paths are.
_ENOUGH_FREQUENCIES = 2048

# A figure whose truncation error is a larger share of itself is found again,
_TRUNCATION_SHARE = 3e-4
# at most so many times.
_REFINEMENTS = 5
# Losses may be capped this many errors above the VaR, and then this many times further still.
_CAP_ERRORS = 4
_CAP_MARGIN = 1.25

# A tail whose mass has a larger relative error rests on too few replicates for them to show it.
_ROUGH = 0.2
# Rare branches are followed however few the paths are, so at first more paths help less than usual.
_SLOW_START = 4
# Beyond a tail probability this small, rounding is all there is to plot.
_SMALLEST_TAIL = 1e-12


def plan_conditional(job: Job, most_error: float = math.inf) -> Node[Engine]:
    """The plan; or `MethodError`, if the names are not independent given a few drivers.

    It raises too if the pilot expects a relative error over `most_error` in the 99.9% ES.
    """
    question = _Risk(
        names=job.losses.by_state,
        times=TimeGrid.read(job.t, 0.0),
        method="auto",
        losses=job.losses,
        most_error=most_error,
        sampling=Sampling(job.paths, job.seed, job.executor),
        cure=f"use {keyword('method', 'simulation')} (Monte Carlo)",
    )
    return plan(job.compiled, question)


@dataclass(frozen=True, eq=False)
class _Risk(Question):
    losses: LossTable
    most_error: float

    def given_paths(self, drivers: Drivers, sampling: Sampling) -> Node[Engine]:
        horizon = float(self.times.values[0])
        pilot = Pilot.of(drivers, horizon)
        terms, columns = loss_terms(drivers, self.losses)
        sizes, cost = sized(pilot, sampling.paths, terms, columns)
        if expected_error(pilot, sizes, terms, columns) > self.most_error:
            raise MethodError("the drivers jump too often for a precise tail", cure=self.cure)
        integration = _Integration(
            pilot=pilot,
            horizon=horizon,
            terms=terms,
            columns=columns,
            sizes=sizes,
            sampling=sampling,
        )
        return integrating_over(drivers, integration.run, cost)


@dataclass(frozen=True, eq=False)
class _Integration:
    pilot: Pilot
    horizon: float
    terms: LossTerms
    columns: list[Columns]
    sizes: Sizes
    sampling: Sampling

    def run(self) -> Engine:
        rng = self.sampling.generator()
        tree, paths, roots = self._enough_paths(rng)
        inversion = Inversion(self._transform(tree, paths, rng), self.sampling.executor)
        expected = self.terms.constant + (paths.weights * paths.means).sum(axis=1)
        count = 0 if tree.is_exact else roots * REPLICATES
        return _Conditional(_estimate(expected), inversion, self.sizes.seconds, paths=count)

    def _enough_paths(self, rng: np.random.Generator) -> tuple[PathTree, DistinctPaths, int]:
        """A tree that resolves the tail, or the largest allowed; its paths; and its roots."""
        roots = self.sizes.roots
        while True:
            tree = sample_paths(self.pilot.drivers, self.horizon, roots, rng)
            paths = distinct_paths(
                tree, self.pilot.tree, self.terms, self.columns, self.sampling.executor
            )
            shortage = (_tail_error(paths) / _TAIL_ERROR) ** 2
            if shortage <= 1 or _REDRAW * roots > self.sizes.most_roots:
                return tree, paths, roots
            roots = min(power_of_two(_REDRAW * shortage * roots), self.sizes.most_roots)

    def _transform(
        self, tree: PathTree, paths: DistinctPaths, rng: np.random.Generator
    ) -> Transform:
        """That of the loss, on as many strata as leave time for enough frequencies."""
        if tree.is_exact:
            return self._transform_with(paths.weights, tree, paths)
        strata = self.sizes.strata
        while True:
            weights = thinned_weights(paths, strata, self.sizes.splits, rng)
            transform = self._transform_with(weights, tree, paths)
            is_sharp = transform.frequencies >= _ENOUGH_FREQUENCIES or not transform.lattice.step
            if is_sharp or strata <= FEWEST_STRATA:
                return transform
            strata = max(strata // 2, FEWEST_STRATA)

    def _transform_with(self, weights: Array, tree: PathTree, paths: DistinctPaths) -> Transform:
        kept = np.flatnonzero(weights.any(axis=0))
        read = methodcaller("at", tree, paths.segments[kept])
        parts = in_chunks(read, self.columns, self.sampling.executor)
        probabilities = np.ascontiguousarray(np.hstack([np.zeros((len(kept), 0)), *parts]))
        uncertain, probabilities = self.terms.uncertain(probabilities)
        mixture = PathMixture(probabilities, paths.means[kept], weights[:, kept])
        return Transform.within(self.sizes.seconds, uncertain, mixture, math.inf)


def _tail_error(paths: DistinctPaths) -> float:
    """The relative error of the mean loss over the worst paths."""
    means = paths.means
    edge = means[np.argmax(exceedance(paths.weights.mean(axis=0)) <= _TAIL)]
    excess = (paths.weights * np.maximum(means - edge, 0)).sum(axis=1)
    value, error = _estimate(edge + excess / _TAIL)
    return error / (max(abs(value), value - means[0]) or 1.0)


def _estimate(replicates: Array, numerical_error: float = 0.0) -> Estimate:
    error = math.hypot(sampling_error(replicates), numerical_error)
    return Estimate(float(replicates.mean()), error)


class _Conditional:
    _paths = 0  # if nothing is sampled; and in released pickles, which lack it

    def __init__(self, expected: Estimate, whole: Inversion, seconds: float, paths: int) -> None:
        self._paths = paths
        self._expected = expected
        self._whole = whole
        self._seconds = seconds
        self._terms = whole.transform.terms
        self._mixture = whole.transform.mixture
        self._known: dict[tuple[float, bool], Inversion] = {}

    def expected_loss(self) -> Estimate:
        return self._expected

    def value_at_risk(self, level: float) -> Estimate:
        inversion = self._inversion(level)
        value, error = inversion.value_at_risk(level)
        if self._paths:
            error = max(error, atom_error(value, inversion.losses, self._paths))
        return Estimate(self._terms.constant + value, error)

    def expected_shortfall(self, level: float) -> Estimate:
        terms = self._terms
        inversion = self._inversion(level)
        shortfalls, numerical_error = inversion.shortfalls(level)

        # Whatever was capped lies beyond the VaR.
        excess = terms.by_column(terms.excess(inversion.transform.cap))
        by_path = np.einsum("pc,c->p", self._mixture.probabilities, excess)
        capped = (self._mixture.weights * by_path).sum(axis=1) / (1 - level)
        value, error = _estimate(shortfalls + capped, numerical_error)

        # Ripples must not take it below the VaR, or above all that can be lost.
        least = inversion.value_at_risk(level).value
        most = terms.highest(terms.largest)
        return Estimate(terms.constant + float(np.clip(value, least, most)), error)

    def contributions(self, level: float) -> tuple[Array, Array]:
        terms = self._terms
        shares, share_errors = self._inversion(level).row_shares(level)
        values = terms.by_name(terms.amount * np.maximum(shares.mean(axis=0), 0))
        sampling = sampling_error(np.array([terms.by_name(terms.amount * row) for row in shares]))
        if self._paths:
            # A name that is hit on every path into the tail might not have been on the next.
            sampling = np.maximum(sampling, unseen_error(values, self._paths))

        # The filter leaves them a little off the ES.
        gap = self.expected_shortfall(level).value - terms.constant - values.sum()
        correction = gap * np.abs(values) / (np.abs(values).sum() or 1.0)
        numerical = terms.by_name(np.abs(terms.amount) * share_errors) + np.abs(correction)

        base = terms.base[terms.name_term] * terms.name_count
        return base + values + correction, np.hypot(sampling, numerical)

    def shortage(self, level: float) -> Shortage | None:
        factor = (self._inversion(level).mass_error(level) / _ROUGH) ** 2
        return Shortage(self._paths, _SLOW_START * factor) if self._paths and factor > 1 else None

    def tail(self) -> tuple[Array, Array]:
        losses = self._whole.losses
        rippling = self._whole.tails[0]
        falling = np.clip(np.maximum.accumulate(rippling[::-1])[::-1], 0, 1)
        is_reached = np.append(1.0, falling[:-1]) > _SMALLEST_TAIL
        shown = (losses >= self._terms.lowest) & is_reached
        return self._terms.constant + losses[shown], falling[shown]

    def _inversion(self, level: float) -> Inversion:
        """One that is sharp at this level. Capping losses far above the VaR narrows the window."""
        found = self._whole
        for _ in range(_REFINEMENTS):
            value, error = found.value_at_risk(level)
            if max(found.truncation_errors(level)) <= _TRUNCATION_SHARE * abs(value):
                break
            transform = found.transform
            reach = value - self._terms.lowest + _CAP_ERRORS * error
            lower_cap = 2.0 ** math.ceil(math.log2(_CAP_MARGIN * reach)) if reach > 0 else math.inf

            # Either is worth doing only if it at least doubles the resolution, or nearly.
            if 2 * lower_cap <= min(transform.cap, self._terms.largest.max(initial=0.0)):
                found = self._refined(lower_cap, usual_frequencies_only=True)
            elif 2 * transform.extra_blocks > len(transform.non_negligible):
                found = self._refined(transform.cap, usual_frequencies_only=False)
            else:
                break
        return found

    def _refined(self, cap: float, *, usual_frequencies_only: bool) -> Inversion:
        if (cap, usual_frequencies_only) not in self._known:
            work = Transform.within(
                self._seconds,
                self._terms,
                self._mixture,
                cap,
                usual_frequencies_only=usual_frequencies_only,
            )
            self._known[cap, usual_frequencies_only] = Inversion(work, None)
        return self._known[cap, usual_frequencies_only]
