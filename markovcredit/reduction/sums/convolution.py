"""Sums and mixtures of distributions.

The distribution of a sum of independent terms is the convolution of theirs,
P(X + Y = s) = sum over x of P(X = x) P(Y = s - x). It is done term by term and not by Fourier
transform, whose error is absolute. Nothing is subtracted, so small probabilities stay accurate.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from markovcredit._lib.arrays import offsets_of
from markovcredit._lib.cost import Cost
from markovcredit._lib.typing import Array, Name
from markovcredit.errors import keyword
from markovcredit.reduction.questions import Sum, SumDistribution
from markovcredit.reduction.sums.lattice import COUNTLESS, count_outcomes, lattice_step

# A lattice pays unless it has over this many points for each outcome.
_MAX_POINTS_AN_OUTCOME = 16
# On a long lattice, a probability under this is dropped: it is far below the least that is
# promised, and the product of two is not yet subnormal, which would be slow.
_FLOOR = 1e-150
# A lattice of more points than this is long.
_LONG_LATTICE = 1024
# Dropping those probabilities takes passes of its own, so it is done once in so many terms.
_TRIM_EVERY = 8
# Over so many products, the compiled loop repays the wait for it...
_COMPILED = 2e8
# ...if there are at least so many rows, since what it gains is to keep one row in the cache.
_MANY_ROWS = 16
# From so many names with the same loss on, it pays to add them up on a lattice of their own.
_MANY_EQUAL_LOSSES = 4

# The rough cost of adding a term on a lattice, which takes a pass for each of its outcomes.
# A value is one probability: that of one point at one time.
_LATTICE_SECONDS_A_TERM = 2e-5
_LATTICE_SECONDS_A_PASS = 2e-6
_LATTICE_SECONDS_A_VALUE = 1e-9
_LATTICE_BYTES_A_POINT = 48
_LATTICE_BYTES_A_VALUE = 32
# The same with no lattice, where the totals of all pairs of outcomes are sorted.
_SORTING_SECONDS_A_TERM = 1e-4
_SORTING_SECONDS_A_PAIR = 1e-7
_SORTING_SECONDS_A_VALUE = 1e-8
_SORTING_BYTES_A_PAIR = 512
_SORTING_BYTES_A_VALUE = 24
# The answer holds at least two floats for each outcome: itself and its probability.
_BYTES_AN_OUTCOME = 16


def _too_many_outcomes_cure() -> str:
    return (
        f"round the losses with {keyword('unit')}, or a swap's recoveries and notionals; use "
        "portfolio.risk; or use Monte Carlo (simulate)"
    )


class Extent(NamedTuple):
    """Bounds on a distribution, known before it is solved."""

    outcomes: int
    span: float
    """From its least outcome to its greatest."""


_CONSTANT = Extent(outcomes=1, span=0)


class Effort(NamedTuple):
    """The extent of a sum of terms, and at most the seconds and bytes that adding them takes."""

    extent: Extent
    seconds: float
    memory: float


class Convolution:
    """Adds up the independent terms of one sum: on its lattice, if it fills enough of one."""

    def __init__(self, question: Sum) -> None:
        self._question = question
        self._n_times = len(question.times.values)
        self._extents: dict[bytes, Extent] = {}
        self._most_outcomes = count_outcomes(question)
        self._step = self._useful_step()

    def _useful_step(self) -> float:
        """The step of the sum's lattice; or 0, if it has none or fills too little of it."""
        step = lattice_step(self._question)
        if not step or self._question.cap:
            return step
        span = sum(self._name_extent(amounts).span for amounts in self._question.names.values())
        is_filled = span / step <= _MAX_POINTS_AN_OUTCOME * self._most_outcomes
        return step if is_filled else 0

    def __call__(self, terms: Sequence[SumDistribution]) -> SumDistribution:
        """The distribution of the sum of `terms`."""
        if len(terms) == 1:
            return terms[0]
        if self._step:
            return self._on_lattice(self._equal_losses_added(terms), self._step, self._question.cap)
        longest_first = sorted(terms, key=lambda term: -len(term.outcomes))
        return reduce(self._by_sorting, longest_first)

    def _by_sorting(self, first: SumDistribution, second: SumDistribution) -> SumDistribution:
        """The sum of two terms, from every pair of their outcomes."""
        totals = np.add.outer(second.outcomes, first.outcomes).ravel()
        products = second.values[:, :, None] * first.values[:, None]
        by_total = products.reshape(len(first.values), -1)
        return self._question.gathered(totals, by_total, first.lost + second.lost)

    def _equal_losses_added(self, terms: Sequence[SumDistribution]) -> list[SumDistribution]:
        """The terms, with names that lose the same added up first, on their own coarser lattice."""
        by_loss: dict[float, list[SumDistribution]] = defaultdict(list)
        for term in terms:
            is_all_or_nothing = len(term.outcomes) == 2 and term.outcomes[0] == 0
            loss = term.outcomes[1] if is_all_or_nothing else 0
            by_loss[loss].append(term)

        cap = self._question.cap
        fewer_terms = []
        for loss, equal_terms in by_loss.items():
            if len(equal_terms) >= _MANY_EQUAL_LOSSES and round(loss / self._step) > 1:
                cap_in_losses = math.ceil(cap / loss) if cap else None
                fewer_terms.append(self._on_lattice(equal_terms, loss, cap_in_losses))
            else:
                fewer_terms += equal_terms
        return fewer_terms

    def _on_lattice(
        self, terms: Sequence[SumDistribution], step: float, cap: int | None
    ) -> SumDistribution:
        """The sum of terms whose outcomes are multiples of `step`. The `cap` is in steps."""
        n_points = min(sum(_extent_of(term).span for term in terms) / step, cap or np.inf)
        n_products = n_points * sum(term.values.size for term in terms) * self._question.repeats
        ordered = sorted(terms, key=lambda term: _lattice_order(_extent_of(term), step))
        if n_products > _COMPILED and len(terms[0].values) >= _MANY_ROWS:
            points, probabilities = _convolve_compiled(ordered, step, cap)
            return SumDistribution(points * step, probabilities, _total_lost(ordered))
        points, probabilities = _convolve_arrays(ordered, step, cap)
        return SumDistribution(points * step, probabilities, _total_lost(terms))

    def _name_extent(self, amounts: Array) -> Extent:
        """The extent of one name's amounts, which thousands of names may share."""
        key = amounts.dtype.char.encode() + amounts.tobytes()
        if key not in self._extents:
            distinct = set(amounts.tolist())
            self._extents[key] = Extent(len(distinct), max(distinct) - min(distinct))
        return self._extents[key]

    def extent(self, names: Iterable[Name]) -> Extent:
        """The extent of the sum over some names, however they depend on each other."""
        all_amounts = self._question.names
        amounts = {name: all_amounts[name] for name in names if name in all_amounts}
        extents = [self._name_extent(own) for own in amounts.values()]
        if not extents:
            return _CONSTANT
        if len(extents) == 1:
            return extents[0]
        n_outcomes = count_outcomes(Sum(amounts, self._question.times, "auto"))
        return self.bounded(n_outcomes, sum(extent.span for extent in extents))

    def bounded(self, outcomes: int, span: float) -> Extent:
        """An extent, cut down to what the whole sum allows."""
        if self._question.cap:
            span = min(span, self._question.cap)
        if self._step:
            outcomes = min(outcomes, round(span / self._step) + 1)
        return Extent(min(outcomes, self._most_outcomes), span)

    def effort(self, terms: Iterable[Extent]) -> Effort:
        """What it takes to add up terms of these extents, in the order in which that is done."""
        if self._step:
            return self._lattice_effort(terms)
        return self._sorting_effort(terms)

    def _lattice_effort(self, terms: Iterable[Extent]) -> Effort:
        total = _CONSTANT
        seconds = 0.0
        memory = 0.0
        bytes_a_point = _LATTICE_BYTES_A_POINT + _LATTICE_BYTES_A_VALUE * self._n_times
        for term in sorted(terms, key=lambda term: _lattice_order(term, self._step)):
            n_points = total.span / self._step + 1
            n_passes = term.outcomes if total.span else 1
            value_seconds = _LATTICE_SECONDS_A_VALUE * n_points * self._n_times
            pass_seconds = _LATTICE_SECONDS_A_PASS + value_seconds
            seconds += _LATTICE_SECONDS_A_TERM + n_passes * pass_seconds
            memory = (n_points + term.span / self._step) * bytes_a_point
            total = self._extent_of_sum(total, term)
        return Effort(total, seconds, memory)

    def _sorting_effort(self, terms: Iterable[Extent]) -> Effort:
        total = _CONSTANT
        seconds = 0.0
        memory = 0.0
        seconds_a_pair = _SORTING_SECONDS_A_PAIR + _SORTING_SECONDS_A_VALUE * self._n_times
        bytes_a_pair = _SORTING_BYTES_A_PAIR + _SORTING_BYTES_A_VALUE * self._n_times
        for term in sorted(terms, key=lambda term: -term.outcomes):
            n_pairs = total.outcomes * term.outcomes
            seconds += _SORTING_SECONDS_A_TERM + n_pairs * seconds_a_pair
            memory = max(memory, n_pairs * bytes_a_pair)
            total = self._extent_of_sum(total, term)
        return Effort(total, seconds, memory)

    def _extent_of_sum(self, first: Extent, second: Extent) -> Extent:
        return self.bounded(first.outcomes * second.outcomes, first.span + second.span)

    def cost(self, seconds: float = 0.0, memory: float = 0.0) -> Cost:
        """The cost of the whole sum, which is at least that of holding its distribution."""
        outcomes = self._most_outcomes
        how_many = f"{outcomes:,}" if outcomes < COUNTLESS else "over 10^15"
        return Cost(
            f"a sum with {how_many} outcomes",
            _too_many_outcomes_cure(),
            seconds=seconds,
            memory=max(memory, _BYTES_AN_OUTCOME * outcomes),
        )


def _extent_of(term: SumDistribution) -> Extent:
    return Extent(len(term.outcomes), float(term.outcomes[-1] - term.outcomes[0]))


def _lattice_order(term: Extent, step: float) -> tuple[float, int]:
    """Terms that lengthen the lattice least for their work go first, so it stays short longest."""
    n_points = round(term.span / step) + 1
    return n_points / term.outcomes, -term.outcomes


def _total_lost(terms: Sequence[SumDistribution]) -> Array:
    return np.sum([term.lost for term in terms], axis=0)


def _convolve_arrays(
    terms: Sequence[SumDistribution], step: float, cap: int | None
) -> tuple[Array, Array]:
    """The lattice points that the sum can reach, and their probabilities by time and point."""
    # `mass[k, t]` is the probability at time t that the terms so far add up to `low + k`.
    mass = np.ones((1, len(terms[0].values)))
    low = 0
    for n_added, term in enumerate(terms, 1):
        points, probabilities = _lattice_points(term, step)
        low += int(points[0])
        mass = _with_term(mass, points - points[0], probabilities)

        # Whatever passes the cap is merged into it.
        if cap and low + len(mass) > cap + 1:
            low = min(low, cap)
            mass[cap - low] = mass[cap - low :].sum(axis=0)
            mass = mass[: cap - low + 1]

        # Negligible probabilities are dropped, which shortens the lattice at both ends.
        if len(mass) > _LONG_LATTICE and n_added % _TRIM_EVERY == 0:
            mass[mass < _FLOOR] = 0.0
            reached = np.flatnonzero(mass.any(axis=1))
            if len(reached):
                low += int(reached[0])
                mass = mass[reached[0] : reached[-1] + 1]

    reached = np.flatnonzero(mass.any(axis=1))
    return low + reached, mass[reached].T


def _lattice_points(term: SumDistribution, step: float) -> tuple[Array, Array]:
    """A term's points, and their probabilities by point and time; of many, only the likely ones."""
    points = np.rint(term.outcomes / step).astype(np.int64)
    probabilities = term.values.T
    if len(points) > _LONG_LATTICE:
        is_kept = (probabilities >= _FLOOR).any(axis=1)
        if is_kept.any():
            return points[is_kept], probabilities[is_kept]
    return points, probabilities


def _with_term(mass: Array, points: Array, probabilities: Array) -> Array:
    """`mass` convolved with a term whose `points` start at 0. Both are by point and time."""
    size = len(mass)
    result = np.empty((size + points[-1], mass.shape[1]))
    result[size:] = 0.0
    np.multiply(mass, probabilities[0], out=result[:size])
    if size == 1 and len(points) > 2:
        # Two totals that differ by rounding alone share a point.
        np.add.at(result, points[1:], mass * probabilities[1:])
        return result
    for point, probability in zip(points[1:].tolist(), probabilities[1:]):
        result[point : point + size] += mass * probability
    return result


def _convolve_compiled(
    terms: Sequence[SumDistribution], step: float, cap: int | None
) -> tuple[Array, Array]:
    """The same as `_convolve_arrays`, by the compiled loop."""
    from markovcredit.reduction.sums.kernel import convolve_rows

    # The terms are laid end to end, each with its points counted from its least.
    offsets = offsets_of([len(term.outcomes) for term in terms])
    outcomes = np.concatenate([term.outcomes for term in terms])
    points = np.rint(outcomes / step).astype(np.int64)
    least_points = points[offsets[:-1]]
    points -= least_points.repeat(np.diff(offsets))
    probabilities = np.ascontiguousarray(np.concatenate([term.values.T for term in terms]))

    # The sum's lattice runs from the total of the least points to that of the greatest.
    low = int(least_points.sum())
    n_points = int(points[offsets[1:] - 1].sum()) + 1
    if cap:
        low = min(low, cap)
        n_points = min(n_points, cap - low + 1)

    mass = np.zeros((probabilities.shape[1], n_points))
    work = np.empty((2, n_points + points.max() + 1))
    convolve_rows(offsets, points, probabilities, _FLOOR, work, mass)
    reached = np.flatnonzero(mass.any(axis=0))
    return low + reached, mass.take(reached, axis=1)


def empty_sum(times: int) -> SumDistribution:
    """The distribution of a sum of no terms, at so many times."""
    return SumDistribution(np.zeros(1, int), np.ones((times, 1)), np.zeros(times))


def mixture(
    question: Sum, cases: Iterable[tuple[float | Array, float, SumDistribution]]
) -> SumDistribution:
    """The distribution of a sum, from that in each of some cases.

    A case has a probability, or one for each time; an amount that it adds for certain; and the
    distribution of the rest of the sum.
    """

    def weighted(
        probability: float | Array, shift: float, rest: SumDistribution
    ) -> SumDistribution:
        values = np.reshape(probability, (-1, 1)) * rest.values
        return SumDistribution(rest.outcomes + shift, values, probability * rest.lost)

    # The cases are merged one at a time, so that they are never all held at once.
    parts = (weighted(*case) for case in cases)
    mixed = question.gathered(*next(parts))
    for part in parts:
        totals = np.concatenate([mixed.outcomes, part.outcomes])
        values = np.hstack([mixed.values, part.values])
        mixed = question.gathered(totals, values, mixed.lost + part.lost)
    return mixed
