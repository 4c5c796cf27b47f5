"""A portfolio's risk by conditioning on the paths of the few components that drive the rest.

P(L > x) = E[P(L > x | the primary path)], and given that path the names are independent. The outer
mean is a quadrature over many paths, each of which costs little. The inner one is a Fourier
inversion, which costs more: so the paths are sorted by their mean loss and cut into strata, finer
towards the tail, and one path is drawn from each to carry its weight. A stratum is split by which
large firms and shocks have struck, or else a rare one's part in the tail could go unseen.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations.
"""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.parallel import in_chunks
from markovcredit._lib.typing import Array
from markovcredit.analysis.losses import exceedance
from markovcredit.conditional.primary_paths import PathTree, sample_paths
from markovcredit.errors import MethodError
from markovcredit.portfolio.engine import Engine, Job
from markovcredit.portfolio.fourier import FEWEST_BLOCKS, SECONDS_A_PRODUCT, Mixture, Transform
from markovcredit.portfolio.inversion import Inversion, sampling_error
from markovcredit.portfolio.lattice import BLOCK
from markovcredit.portfolio.loss_terms import Columns, LossTerms, loss_terms
from markovcredit.reduction.plan import Node
from markovcredit.reduction.primary import primary_set
from markovcredit.simulation.chunks import entropy_of
from markovcredit.simulation.results import Estimate
from markovcredit.statespace.compiled_model import CompiledModel

_REPLICATES = 16
# The roots of each replicate: in the pilot; at the least; and the range of the default.
_PILOT_ROOTS, _FEWEST_ROOTS, _DEFAULT_ROOTS = 16, 8, (256, 8192)
# Over so many jumps, Sobol points do no better than random ones, and the tail needs so many roots.
_MANY_JUMPS, _RANDOM_ROOTS = 10, 2048
_STRATA = 32, 256
# The processor time that the defaults aim at: for the first paths, for more, and for the transform.
_FIRST_SECONDS, _PATH_SECONDS, _TRANSFORM_SECONDS = 1.0, 12.0, 4.0
# More paths are drawn if the worst _TAIL of their mean losses has a relative error over _ERROR.
_TAIL, _ERROR = 1e-3, 5e-4
# With fewer frequencies than this, more of them are worth more than paths are.
_SHARP = 2048
# A figure that is blurred by a larger share of itself is found again, more sharply.
_BLUR, _REFINEMENTS = 3e-4, 5


@dataclass(frozen=True, eq=False)
class _Sizes:
    roots: int
    most_roots: int
    """If the first are too few."""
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
    pilot = sample_paths(split.primary, [job.t], _PILOT_ROOTS, 1, rng)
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
    growing = len(pilot.parent) * (3e-7 + 4e-8 * slots * (1 + len(primary.breaks)))
    pilot_seconds = growing + sum(x.cohort.seconds(pilot) for x in columns)
    if job.paths is None:
        last, weight, _ = pilot.ends[0]
        is_random = (pilot.depth[last] * weight).sum() > _MANY_JUMPS
        least = _RANDOM_ROOTS if is_random else _DEFAULT_ROOTS[0]
        a_second, effort = _PILOT_ROOTS / _REPLICATES / pilot_seconds, 1.0
        roots = _power_of_two(np.clip(_FIRST_SECONDS * a_second, least, _RANDOM_ROOTS))
        most = _power_of_two(np.clip(_PATH_SECONDS * a_second, least, _DEFAULT_ROOTS[1]))
    else:
        roots = most = 2 ** math.ceil(math.log2(max(job.paths / _REPLICATES, _FEWEST_ROOTS)))
        effort = max(roots / _RANDOM_ROOTS, 1.0)
    strata = int(min(effort * np.clip(1.5e6 / rows, *_STRATA), roots))
    scale, kept = most * _REPLICATES / _PILOT_ROOTS, strata * _REPLICATES
    if _events(pilot, columns):
        kept *= 2
    if pilot.is_exact:
        scale, kept = 1, len(pilot.ends[0].segment)
    sizes = _Sizes(roots, most, strata, effort * _TRANSFORM_SECONDS)
    transform = max(sizes.seconds, SECONDS_A_PRODUCT * rows * kept * BLOCK * FEWEST_BLOCKS)
    widest = max((x.cohort.start.size for x in columns), default=0)
    by_path = 40 * widest + 80 * slots + 400
    by_segment = 100 + 2 * pilot.states[0].nbytes
    memory = scale * (len(pilot.parent) * by_segment + len(pilot.ends[0].segment) * by_path)
    return sizes, Cost(
        f"integrating over {most * _REPLICATES:,} paths of the primary names",
        "use fewer paths, or method='simulation'",
        scale * pilot_seconds + transform,
        memory + 24 * kept * (cells + 300) + 3000 * rows,
    )


def _power_of_two(most: float) -> int:
    return 1 << int(math.log2(most))


def _integrate(
    job: Job, primary: CompiledModel, terms: LossTerms, columns: list[Columns], sizes: _Sizes
) -> Engine:
    rng, roots, strata = np.random.default_rng(entropy_of(job.seed)), sizes.roots, sizes.strata
    while True:
        tree = sample_paths(primary, [job.t], roots, _REPLICATES, rng)
        means, segments, weights = _distinct_paths(tree, terms, columns, job.executor)
        shortage = (_tail_error(means, weights) / _ERROR) ** 2
        if shortage <= 1 or 4 * roots > sizes.most_roots:
            break
        roots = min(_power_of_two(4 * shortage * roots), sizes.most_roots)
    _, events = np.unique(
        tree.states[segments][:, _events(tree, columns)], axis=0, return_inverse=True
    )
    while True:
        thinned = weights
        if not tree.is_exact:
            thinned = np.array([_thin(own, means, events.ravel(), strata, rng) for own in weights])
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
    return _Conditional(_estimate(expected), Inversion(transform, job.executor), sizes.seconds)


def _tail_error(means: Array, weights: Array) -> float:
    """The relative error of the mean over the worst paths."""
    edge = means[np.argmax(exceedance(weights.mean(axis=0)) <= _TAIL)]
    value, error = _estimate(edge + (weights * np.maximum(means - edge, 0)).sum(axis=1) / _TAIL)
    return error / (max(abs(value), value - means[0]) or 1.0)


def _chances(tree: PathTree, segments: Array, columns: Columns) -> Array:
    return columns.at(tree, segments)


def _project(tree: PathTree, chunk: tuple[Columns, Array]) -> Array:
    columns, directions = chunk
    return np.asarray(np.einsum("pc,dc->dp", columns.at(tree, tree.ends[0].segment), directions))


def _distinct_paths(
    tree: PathTree, terms: LossTerms, columns: list[Columns], executor: Executor | None
) -> tuple[Array, Array, Array]:
    """The means, ends and weights of the paths that differ for the loss, by increasing mean."""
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


def _events(tree: PathTree, columns: list[Columns]) -> list[int]:
    """The columns of the tree's states that bring losses of their own: names, and shocks."""
    losing = {x.cohort.components[0].name for x in columns}
    names = [i for i, name in enumerate(tree.names) if name in losing]
    return [*names, *range(len(tree.names), tree.states.shape[1])]


def _split(stratum: Array, events: Array, weights: Array, most: int) -> Array:
    """Strata, with up to `most` new ones for the likeliest `events` after each one's first."""
    _, stratum = np.unique(stratum, return_inverse=True)
    cells, cell = np.unique(stratum * (events.max() + 1) + events, return_inverse=True)
    mass, owner = np.bincount(cell, weights), cells // (events.max() + 1)
    order = np.argsort(-mass / np.bincount(owner, mass)[owner], kind="stable")
    apart = np.delete(order, np.unique(owner[order], return_index=True)[1])[:most]
    owner[apart] = len(cells) + apart
    return np.asarray(owner[cell])


def _thin(
    weights: Array, means: Array, events: Array, strata: int, rng: np.random.Generator
) -> Array:
    """Move the weight of each stratum to one of its paths, drawn by weight."""
    paths = np.flatnonzero(weights)
    if len(paths) <= strata:
        return weights
    own, mean = weights[paths], means[paths]
    beyond = np.cumsum(own[::-1])[::-1] - own / 2
    # Strata are short in mean loss, in probability, and in a power of it that stretches the tail.
    place = (mean - mean[0]) / (np.ptp(mean) or 1.0) - beyond / 2 - 2.5 * beyond**0.25
    stratum = _split(np.floor(place * strata / 4), events[paths], own, strata)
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
        self._known: dict[tuple[float, bool], Inversion] = {}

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
