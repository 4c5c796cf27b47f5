"""A portfolio's risk by conditioning on the paths of the few components that drive the rest.

P(L > x) = E[P(L > x | the primary path)], and given that path the names are independent. The outer
mean is a quadrature over many paths, each of which costs little. The inner one is a Fourier
inversion, which costs more: so the paths are sorted by their mean loss and cut into strata, finer
towards the tail, and one path is drawn from each to carry its weight.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations.
"""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.typing import Array
from markovcredit.conditional.primary_paths import PathTree, sample_paths
from markovcredit.errors import MethodError
from markovcredit.portfolio.engine import Engine, Job
from markovcredit.portfolio.fourier import (
    FEWEST_BLOCKS,
    SECONDS_A_PRODUCT,
    Mixture,
    Transform,
    in_chunks,
)
from markovcredit.portfolio.inversion import Inversion, sampling_error
from markovcredit.portfolio.lattice import BLOCK
from markovcredit.portfolio.loss_terms import Columns, LossTerms, loss_terms
from markovcredit.reduction.plan import Node
from markovcredit.reduction.primary import primary_set
from markovcredit.simulation.results import Estimate
from markovcredit.simulation.runner import _entropy
from markovcredit.statespace.compiled_model import CompiledModel

_REPLICATES = 16
# The roots of each replicate: in the pilot; at the least; and the range of the default.
_PILOT_ROOTS, _FEWEST_ROOTS, _DEFAULT_ROOTS = 16, 8, (256, 2048)
_STRATA = 32, 256
# The processor time that the defaults aim at, for the paths and for the transform.
_PATH_SECONDS, _TRANSFORM_SECONDS = 1.5, 4.0
# With fewer frequencies than this, more of them are worth more than paths are.
_SHARP = 2048
# A figure that is blurred by a larger share of itself is found again, with large losses capped.
_BLUR, _ZOOMS = 1e-4, 3


@dataclass(frozen=True, eq=False)
class _Sizes:
    roots: int
    strata: int
    seconds: float
    """For the transform."""


def plan_conditional(job: Job) -> Node[Engine]:
    """The plan, which a small pilot sizes; or `MethodError` if there is no primary set."""
    split = primary_set(job.compiled)
    if job.compiled.has_functions:
        raise MethodError(
            "method='conditional' takes constant or stepwise rates, and one here is a function of "
            "time; use Steps, or method='simulation'"
        )
    terms, columns = loss_terms(split, job.losses)
    rng = np.random.default_rng(0)
    pilot = sample_paths(split.primary, [job.t], job.compiled.breaks, _PILOT_ROOTS, 1, rng)
    sizes, cost = _sized(job, split.primary, terms, columns, pilot)
    names = f"{len(split.primary.names)} primary names and {len(split.primary.shocks)} shocks"
    run = partial(_integrate, job, split.primary, terms, columns, sizes)
    return Node((), lambda _: run(), f"integrate over the paths of {names}", [cost].copy)


def _sized(
    job: Job, primary: CompiledModel, terms: LossTerms, columns: list[Columns], pilot: PathTree
) -> tuple[_Sizes, Cost]:
    """How much to compute, and what that costs."""
    rows, cells = len(terms.term) + 1, sum(len(x.cells) for x in columns)
    slots = sum(np.bincount(c.origin, minlength=1).max() for c in primary.components)
    slots += len(primary.shocks)
    growing = len(pilot.length) * (3e-7 + 4e-8 * slots)
    pilot_seconds = growing + sum(x.cohort.seconds(pilot) for x in columns)
    if job.paths is None:
        affordable = _PATH_SECONDS / pilot_seconds * _PILOT_ROOTS / _REPLICATES
        roots, effort = 2 ** int(math.log2(np.clip(affordable, *_DEFAULT_ROOTS))), 1.0
    else:
        roots = 2 ** math.ceil(math.log2(max(job.paths / _REPLICATES, _FEWEST_ROOTS)))
        effort = max(roots / _DEFAULT_ROOTS[1], 1.0)
    strata = int(min(effort * np.clip(1.5e6 / rows, *_STRATA), roots))
    scale, kept = roots * _REPLICATES / _PILOT_ROOTS, strata * _REPLICATES
    if pilot.is_exact:
        scale, kept = 1, len(pilot.ends[0].segment)
    sizes = _Sizes(roots, strata, effort * _TRANSFORM_SECONDS)
    transform = max(sizes.seconds, SECONDS_A_PRODUCT * rows * kept * BLOCK * FEWEST_BLOCKS)
    widest = max((x.cohort.start.size for x in columns), default=0)
    by_path = 40 * widest + 80 * slots + 400
    by_segment = 100 + 2 * pilot.states[0].nbytes
    memory = scale * (len(pilot.length) * by_segment + len(pilot.ends[0].segment) * by_path)
    return sizes, Cost(
        f"integrating over {roots * _REPLICATES:,} paths of the primary names",
        "use fewer paths, or method='simulation'",
        scale * pilot_seconds + transform,
        memory + 24 * kept * (cells + 300) + 3000 * rows,
    )


def _integrate(
    job: Job, primary: CompiledModel, terms: LossTerms, columns: list[Columns], sizes: _Sizes
) -> Engine:
    rng = np.random.default_rng(_entropy(job.seed))
    tree = sample_paths(primary, [job.t], job.compiled.breaks, sizes.roots, _REPLICATES, rng)
    means, segments, weights = _distinct_paths(tree, terms, columns, job.executor)
    for strata in (sizes.strata, min(sizes.strata, _STRATA[0])):
        thinned = (
            weights if tree.is_exact else np.array([_thin(x, means, strata, rng) for x in weights])
        )
        kept = np.flatnonzero(thinned.any(axis=0))
        parts = in_chunks(partial(_chances, tree, segments[kept]), columns, job.executor)
        chances = np.ascontiguousarray(np.hstack([np.zeros((len(kept), 0)), *parts]))
        mixture = Mixture(chances, means[kept], thinned[:, kept])
        transform = Transform.within(sizes.seconds, terms, mixture, math.inf)
        is_sharp = transform.frequencies >= _SHARP or not transform.lattice.step
        if is_sharp or len(kept) <= _STRATA[0] * _REPLICATES:
            break
    expected = terms.constant + (weights * means).sum(axis=1)
    return _Conditional(_estimate(expected), Inversion(transform, job.executor), sizes.seconds)


def _chances(tree: PathTree, segments: Array, columns: Columns) -> Array:
    return columns.at(tree, segments)


def _project(tree: PathTree, chunk: tuple[Columns, Array]) -> Array:
    columns, directions = chunk
    return np.asarray(np.einsum("pc,dc->dp", columns.at(tree, tree.ends[0].segment), directions))


def _distinct_paths(
    tree: PathTree, terms: LossTerms, columns: list[Columns], executor: Executor | None
) -> tuple[Array, Array, Array]:
    """The paths that differ for the loss, by increasing mean: that, their ends, and their weights."""
    totals = terms.by_column(terms.amount)
    # Paths with the same mean and the same random mix of probabilities have the same probabilities.
    directions = np.array([totals, np.random.default_rng(0).uniform(1, 2, len(totals))])
    pieces = np.split(directions, np.cumsum([len(x.cells) for x in columns], dtype=int), axis=1)
    segment, weight, replicate = tree.ends[0]
    found = np.zeros((2, len(segment)))
    for part in in_chunks(partial(_project, tree), list(zip(columns, pieces)), executor):
        found += part
    mantissa, exponent = np.frexp(found)
    keys = np.ldexp(mantissa.round(13), exponent)
    _, first, which = np.unique(keys[0] + 1j * keys[1], return_index=True, return_inverse=True)
    weights = np.zeros((tree.replicates, len(first)))
    np.add.at(weights, (replicate, which), weight)
    return found[0, first], segment[first], weights


def _thin(weights: Array, means: Array, strata: int, rng: np.random.Generator) -> Array:
    """Move the weight of each stratum to one of its paths, drawn by weight."""
    paths = np.flatnonzero(weights)
    if len(paths) <= strata:
        return weights
    own, mean = weights[paths], means[paths]
    beyond = np.cumsum(own[::-1])[::-1] - own / 2
    # Strata are short in mean loss, in probability, and in a power of it that stretches the tail.
    place = (mean - mean[0]) / (np.ptp(mean) or 1.0) - beyond / 2 - 2.5 * beyond**0.25
    stratum = np.floor(place * strata / 4)
    # The first to ring of exponential clocks with the weights as their rates.
    order = np.lexsort((np.log(rng.standard_exponential(len(own))) - np.log(own), stratum))
    _, first = np.unique(stratum[order], return_index=True)
    thinned = np.zeros(len(weights))
    thinned[paths[order[first]]] = np.add.reduceat(own[order], first)
    return thinned


def _estimate(replicates: Array, numerical: float = 0.0) -> Estimate:
    return Estimate(float(replicates.mean()), math.hypot(sampling_error(replicates), numerical))


class _Conditional:
    def __init__(self, expected: Estimate, whole: Inversion, seconds: float) -> None:
        self._expected, self._whole, self._seconds = expected, whole, seconds
        self._terms, self._mixture = whole.transform.terms, whole.transform.mixture
        self._capped: dict[float, Inversion] = {}

    def expected_loss(self) -> Estimate:
        return self._expected

    def value_at_risk(self, level: float) -> Estimate:
        value, error = self._inversion(level).value_at_risk(level)
        return Estimate(self._terms.constant + value, error)

    def expected_shortfall(self, level: float) -> Estimate:
        inversion = self._inversion(level)
        shortfalls, error = inversion.shortfalls(level)
        # Whatever was capped lies beyond the VaR.
        excess = self._terms.by_column(self._terms.excess(inversion.transform.cap))
        by_path = np.einsum("pc,c->p", self._mixture.chances, excess)
        cut = (self._mixture.weights * by_path).sum(axis=1) / (1 - level)
        return _estimate(self._terms.constant + shortfalls + cut, error)

    def contributions(self, level: float) -> tuple[Array, Array]:
        terms = self._terms
        shares, blur = self._inversion(level).row_shares(level)

        def by_name(values: Array) -> Any:
            return (
                np.bincount(terms.term, values, len(terms.base))[terms.name_term] * terms.name_count
            )

        values = by_name(terms.amount * np.maximum(shares.mean(axis=0), 0))
        sampling = sampling_error(np.array([by_name(terms.amount * x) for x in shares]))
        # The filter leaves them a little off the ES.
        gap = self.expected_shortfall(level).value - terms.constant - values.sum()
        mended = gap * np.abs(values) / (np.abs(values).sum() or 1.0)
        numerical = by_name(np.abs(terms.amount) * blur) + np.abs(mended)
        base = terms.base[terms.name_term] * terms.name_count
        return base + values + mended, np.hypot(sampling, numerical)

    def tail(self) -> tuple[Array, Array]:
        losses, tail = self._whole.losses, self._whole.tails[0]
        falling = np.clip(np.maximum.accumulate(tail[::-1])[::-1], 0, 1)
        # Beyond that, rounding is all there is.
        shown = (losses >= self._terms.lowest) & (np.append(1.0, falling[:-1]) > 1e-12)
        return self._terms.constant + losses[shown], falling[shown]

    def _inversion(self, level: float) -> Inversion:
        """One that is sharp at this level. Capping losses far above the VaR narrows the window."""
        found, terms = self._whole, self._terms
        for _ in range(_ZOOMS):
            value, error = found.value_at_risk(level)
            if max(found.blur(level)) <= _BLUR * abs(value):
                break
            reach = value - terms.lowest + 4 * error
            cap = 2.0 ** math.ceil(math.log2(1.25 * reach))
            if 2 * cap > min(found.transform.cap, terms.largest.max()):
                break
            if cap not in self._capped:
                transform = Transform.within(self._seconds, terms, self._mixture, cap)
                self._capped[cap] = Inversion(transform, None)
            found = self._capped[cap]
        return found
