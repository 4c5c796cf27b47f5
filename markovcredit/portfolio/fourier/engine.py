"""A portfolio's risk by conditioning on the paths of the few components that drive the rest.

P(L > x) = E[P(L > x | the primary path)], and given that path the names are independent. The outer
mean is a quadrature over many paths, each of which costs little. The inner one is a Fourier
inversion, which costs more, so thinning.py keeps only a few of the paths for it.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.limits import memory_limit
from markovcredit._lib.parallel import in_chunks
from markovcredit._lib.sampling import Estimate, entropy_of
from markovcredit._lib.standard_errors import atom_error, sampling_error, unseen_error
from markovcredit._lib.typing import Array
from markovcredit.analysis.losses import exceedance
from markovcredit.errors import MethodError
from markovcredit.independence.drivers import primary_set
from markovcredit.independence.sampling import PathTree, sample_paths
from markovcredit.portfolio.engine import Engine, Job, Shortage
from markovcredit.portfolio.fourier.inversion import Inversion
from markovcredit.portfolio.fourier.lattice import BLOCK
from markovcredit.portfolio.fourier.terms import Columns, LossTerms, loss_terms
from markovcredit.portfolio.fourier.thinning import (
    BLOCK_CELLS,
    distinct_paths,
    event_columns,
    thinned_weights,
)
from markovcredit.portfolio.fourier.transform import (
    FEWEST_BLOCKS,
    SECONDS_A_PRODUCT,
    Mixture,
    Transform,
)
from markovcredit.reduction.plan import Node
from markovcredit.statespace.compiled_model import CompiledModel

_REPLICATES = 16
# The roots of each replicate: in the pilot; at the least; and the range of the default.
_PILOT_ROOTS, _FEWEST_ROOTS, _DEFAULT_ROOTS = 16, 8, (256, 8192)
# Over so many jumps, Sobol points do no better than random ones, and the tail needs so many roots.
_MANY_JUMPS, _RANDOM_ROOTS = 10, 2048
_STRATA = 32, 256
# A root grows several paths, and the rare ones among them need strata of their own.
_STRATA_A_ROOT = 4
# The transform is quick for so many rows of the loss times strata.
_ROW_STRATA = 1.5e6
# Where it is quicker still, each stratum may on average be split so many times by rare events.
_MOST_SPLITS = 8
# The processor time that the defaults aim at: for the first paths, for more, and for the transform.
_FIRST_SECONDS, _PATH_SECONDS, _TRANSFORM_SECONDS = 1.0, 12.0, 4.0
# The memory of the default paths. Where twice that can be used, the machine changes no figure.
_PATH_BYTES = 3 * 2**30
# More paths are drawn if the worst _TAIL of their mean losses has a relative error over _ERROR.
_TAIL, _ERROR = 1e-3, 5e-4
# With fewer frequencies than this, more of them are worth more than paths are.
_SHARP = 2048
# A figure that is blurred by a larger share of itself is found again, more sharply.
_BLUR, _REFINEMENTS = 3e-4, 5
# A tail whose mass has a larger relative error rests on too few replicates for them to show it.
_ROUGH = 0.2
# Rare branches are followed however few the paths are, so at first more paths help less than usual.
_SLOW_START = 4


@dataclass(frozen=True, eq=False)
class _Sizes:
    roots: int
    most_roots: int
    """If the first are too few."""
    strata: int
    splits: int
    """The further strata for rare events, as a multiple of those."""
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
    pilot = sample_paths(split.primary, [job.t], _PILOT_ROOTS, 1, rng)
    sizes, cost = _sized(job, split.primary, terms, columns, pilot)
    names = f"{len(split.primary.names)} primary names and {len(split.primary.shocks)} shocks"
    run = partial(_integrate, job, split.primary, pilot, terms, columns, sizes)
    return Node((), lambda _: run(), f"integrate over the paths of {names}", [cost].copy)


def _sized(
    job: Job, primary: CompiledModel, terms: LossTerms, columns: list[Columns], pilot: PathTree
) -> tuple[_Sizes, Cost]:
    """How much to compute, and what that costs."""
    slots = sum(int(np.bincount(c.origin, minlength=1).max()) for c in primary.components)
    slots += len(primary.shocks)
    growing = len(pilot.parent) * (3e-7 + 4e-8 * slots * (1 + len(primary.breaks)))
    # Each further transition that could come next is a branch to be weighed.
    growing += len(pilot.parent) * 2e-7 * max(slots - 1, 0)
    pilot_seconds = growing + sum(x.cohort.seconds(pilot) for x in columns)
    by_segment, by_path = 100 + 2 * pilot.states[0].nbytes, 80 * slots + 500
    pilot_bytes = len(pilot.parent) * by_segment + len(pilot.ends[0].segment) * by_path

    if job.paths is None:
        roots, most = _default_roots(pilot, pilot_seconds, pilot_bytes)
        effort = 1.0
    else:
        roots = most = 2 ** math.ceil(math.log2(max(job.paths / _REPLICATES, _FEWEST_ROOTS)))
        effort = max(roots / _RANDOM_ROOTS, 1.0)

    rows, cells = len(terms.term) + 1, sum(len(x.cells) for x in columns)
    strata = int(min(effort * np.clip(_ROW_STRATA / rows, *_STRATA), _STRATA_A_ROOT * roots))
    scale, kept = most * _REPLICATES / _PILOT_ROOTS, strata * _REPLICATES
    splits = 1
    if event_columns(pilot, columns):
        splits = int(np.clip(_ROW_STRATA / (rows * strata * _MOST_SPLITS), 1, _MOST_SPLITS))
        kept *= 1 + splits
    if pilot.is_exact:
        scale, kept = 1, len(pilot.ends[0].segment)
    sizes = _Sizes(roots, most, strata, splits, seconds=effort * _TRANSFORM_SECONDS)
    transform = max(sizes.seconds, SECONDS_A_PRODUCT * rows * kept * BLOCK * FEWEST_BLOCKS)
    return sizes, Cost(
        f"integrating over {most * _REPLICATES:,} paths of the primary names",
        "use fewer paths, or method='simulation'",
        scale * pilot_seconds + transform,
        scale * pilot_bytes + 40 * BLOCK_CELLS + 24 * kept * (cells + 300) + 3000 * rows,
    )


def _default_roots(pilot: PathTree, pilot_seconds: float, pilot_bytes: float) -> tuple[int, int]:
    """How many roots to start with, and the most to go on to."""
    last, weight, _ = pilot.ends[0]
    is_random = (pilot.depth[last] * weight).sum() > _MANY_JUMPS
    least = _RANDOM_ROOTS if is_random else _DEFAULT_ROOTS[0]
    a_second = _PILOT_ROOTS / _REPLICATES / pilot_seconds
    first = np.clip(_FIRST_SECONDS * a_second, least, _RANDOM_ROOTS)
    most = np.clip(_PATH_SECONDS * a_second, least, _DEFAULT_ROOTS[1])

    room = min(_PATH_BYTES, memory_limit() / 2)
    fitting = max(room * _PILOT_ROOTS / _REPLICATES / pilot_bytes, _FEWEST_ROOTS)
    return _power_of_two(min(first, fitting)), _power_of_two(min(most, fitting))


def _power_of_two(most: float) -> int:
    return 1 << int(math.log2(most))


def _integrate(
    job: Job,
    primary: CompiledModel,
    pilot: PathTree,
    terms: LossTerms,
    columns: list[Columns],
    sizes: _Sizes,
) -> Engine:
    rng, roots, strata = np.random.default_rng(entropy_of(job.seed)), sizes.roots, sizes.strata
    while True:
        tree = sample_paths(primary, [job.t], roots, _REPLICATES, rng)
        paths = distinct_paths(tree, pilot, terms, columns, job.executor)
        means, segments, weights, _ = paths
        shortage = (_tail_error(means, weights) / _ERROR) ** 2
        if shortage <= 1 or 4 * roots > sizes.most_roots:
            break
        roots = min(_power_of_two(4 * shortage * roots), sizes.most_roots)
    while True:
        thinned = weights if tree.is_exact else thinned_weights(paths, strata, sizes.splits, rng)
        kept = np.flatnonzero(thinned.any(axis=0))
        parts = in_chunks(partial(_chances, tree, segments[kept]), columns, job.executor)
        chances = np.ascontiguousarray(np.hstack([np.zeros((len(kept), 0)), *parts]))
        uncertain, chances = terms.uncertain(chances)
        mixture = Mixture(chances, means[kept], thinned[:, kept])
        transform = Transform.within(sizes.seconds, uncertain, mixture, math.inf)
        is_sharp = transform.frequencies >= _SHARP or not transform.lattice.step
        if is_sharp or tree.is_exact or strata <= _STRATA[0]:
            break
        strata = max(strata // 2, _STRATA[0])
    expected = terms.constant + (weights * means).sum(axis=1)
    count = 0 if tree.is_exact else roots * _REPLICATES
    whole = Inversion(transform, job.executor)
    return _Conditional(_estimate(expected), whole, sizes.seconds, paths=count)


def _tail_error(means: Array, weights: Array) -> float:
    """The relative error of the mean over the worst paths."""
    edge = means[np.argmax(exceedance(weights.mean(axis=0)) <= _TAIL)]
    value, error = _estimate(edge + (weights * np.maximum(means - edge, 0)).sum(axis=1) / _TAIL)
    return error / (max(abs(value), value - means[0]) or 1.0)


def _chances(tree: PathTree, segments: Array, columns: Columns) -> Array:
    return columns.at(tree, segments)


def _estimate(replicates: Array, numerical: float = 0.0) -> Estimate:
    return Estimate(float(replicates.mean()), math.hypot(sampling_error(replicates), numerical))


class _Conditional:
    _paths = 0  # if nothing is sampled; and in the pickles of 0.1.0

    def __init__(self, expected: Estimate, whole: Inversion, seconds: float, paths: int) -> None:
        self._paths = paths
        self._expected, self._whole, self._seconds = expected, whole, seconds
        self._terms, self._mixture = whole.transform.terms, whole.transform.mixture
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
        inversion = self._inversion(level)
        shortfalls, error = inversion.shortfalls(level)
        # Whatever was capped lies beyond the VaR.
        excess = self._terms.by_column(self._terms.excess(inversion.transform.cap))
        by_path = np.einsum("pc,c->p", self._mixture.chances, excess)
        cut = (self._mixture.weights * by_path).sum(axis=1) / (1 - level)
        value, error = _estimate(shortfalls + cut, error)
        # Ripples must not take it below the VaR, or above all that can be lost.
        bounds = inversion.value_at_risk(level).value, self._terms.highest(self._terms.largest)
        return Estimate(self._terms.constant + float(np.clip(value, *bounds)), error)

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
        if self._paths:
            # A name that is hit on every path into the tail might not have been on the next.
            sampling = np.maximum(sampling, unseen_error(values, self._paths))
        base = terms.base[terms.name_term] * terms.name_count
        return base + values + mended, np.hypot(sampling, numerical)

    def shortage(self, level: float) -> Shortage | None:
        factor = (self._inversion(level).mass_error(level) / _ROUGH) ** 2
        return Shortage(self._paths, _SLOW_START * factor) if self._paths and factor > 1 else None

    def tail(self) -> tuple[Array, Array]:
        losses, tail = self._whole.losses, self._whole.tails[0]
        falling = np.clip(np.maximum.accumulate(tail[::-1])[::-1], 0, 1)
        # Beyond that, rounding is all there is.
        shown = (losses >= self._terms.lowest) & (np.append(1.0, falling[:-1]) > 1e-12)
        return self._terms.constant + losses[shown], falling[shown]

    def _inversion(self, level: float) -> Inversion:
        """One that is sharp at this level. Capping losses far above the VaR narrows the window."""
        found, terms = self._whole, self._terms
        for _ in range(_REFINEMENTS):
            value, error = found.value_at_risk(level)
            if max(found.blur(level)) <= _BLUR * abs(value):
                break
            reach, cap = value - terms.lowest + 4 * error, found.transform.cap
            lower = 2.0 ** math.ceil(math.log2(1.25 * reach)) if reach > 0 else math.inf
            if 2 * lower <= min(cap, terms.largest.max(initial=0.0)):
                found = self._refined(lower, thrifty=True)
            elif 2 * found.transform.spare > len(found.transform.live):
                found = self._refined(cap, thrifty=False)
            else:
                break
        return found

    def _refined(self, cap: float, *, thrifty: bool) -> Inversion:
        if (cap, thrifty) not in self._known:
            work = Transform.within(self._seconds, self._terms, self._mixture, cap, thrifty=thrifty)
            self._known[cap, thrifty] = Inversion(work, None)
        return self._known[cap, thrifty]
