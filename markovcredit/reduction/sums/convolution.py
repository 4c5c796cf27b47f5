"""Sums and mixtures of distributions.

The distribution of a sum of independent terms is the convolution of theirs,
P(X + Y = s) = sum over x of P(X = x) P(Y = s - x). It is done term by term and not by Fourier
transform, whose error is absolute. Nothing is subtracted, so small probabilities stay accurate.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.typing import Array, Name
from markovcredit.reduction.questions import Sum, SumDistribution
from markovcredit.reduction.sums.lattice import COUNTLESS, count_outcomes, lattice_step

# A lattice pays unless it has over this many points for each outcome.
_SPARSEST = 16
# On a long lattice, a probability under this is dropped: it is far below the least that is
# promised, and the product of two is not yet subnormal, which would be slow.
_FLOOR, _LONG, _TRIM_EVERY = 1e-150, 1024, 8
# Over so many products, the compiled loop repays the wait for it.
_COMPILED, _MANY_ROWS = 2e8, 16
_MANY_ALIKE = 4
_HINT = (
    "round the losses with unit=, or a swap's recoveries and notionals; use portfolio.risk; or use "
    "Monte Carlo (simulate)"
)


class Extent(NamedTuple):
    """Bounds on a distribution, known before it is solved."""

    outcomes: int
    span: float
    """From its least outcome to its greatest."""


class Convolution:
    """Adds up the independent terms of one sum: on its lattice, if it fills enough of one."""

    def __init__(self, question: Sum) -> None:
        self._question, self._times = question, len(question.times.values)
        self._extents: dict[bytes, Extent] = {}
        self._most, step = count_outcomes(question), lattice_step(question)
        span = sum(self._own(x).span for x in question.names.values())
        is_full = step and (question.cap or span / step <= _SPARSEST * self._most)
        self._step = step if is_full else 0

    def __call__(self, terms: Sequence[SumDistribution]) -> SumDistribution:
        """The distribution of the sum of `terms`."""
        if len(terms) == 1:
            return terms[0]
        if self._step:
            return self._on_lattice(self._alike_added(terms), self._step, self._question.cap)
        return reduce(self._by_outcome, sorted(terms, key=lambda x: -len(x.outcomes)))

    def _by_outcome(self, a: SumDistribution, b: SumDistribution) -> SumDistribution:
        values = (b.values[:, :, None] * a.values[:, None]).reshape(len(a.values), -1)
        totals = np.add.outer(b.outcomes, a.outcomes).ravel()
        return self._question.gathered(totals, values, a.lost + b.lost)

    def _alike_added(self, terms: Sequence[SumDistribution]) -> list[SumDistribution]:
        """The terms, with names that lose the same added up first, on their own coarser lattice."""
        by_loss, cap = defaultdict(list), self._question.cap
        for x in terms:
            by_loss[x.outcomes[1] if len(x.outcomes) == 2 and not x.outcomes[0] else 0].append(x)
        found = []
        for loss, alike in by_loss.items():
            if loss > 1.5 * self._step and len(alike) >= _MANY_ALIKE:
                found.append(self._on_lattice(alike, loss, cap and math.ceil(cap / loss)))
            else:
                found += alike
        return found

    def _on_lattice(
        self, terms: Sequence[SumDistribution], step: float, cap: int | None
    ) -> SumDistribution:
        """`mass[k, t]` is the probability at time t that the terms so far add up to `low + k`."""
        ordered = sorted(terms, key=lambda x: _rank(_extent(x), step))
        points = min(sum(_extent(x).span for x in terms) / step, cap or np.inf)
        products = points * sum(x.values.size for x in terms) * self._question.repeats
        if products > _COMPILED and len(terms[0].values) >= _MANY_ROWS:
            return self._by_row(ordered, step, cap)
        mass, low = np.ones((1, len(terms[0].values))), 0
        for count, term in enumerate(ordered, 1):
            cells, values = np.rint(term.outcomes / step).astype(np.int64), term.values.T
            if len(cells) > _LONG and (kept := (values >= _FLOOR).any(axis=1)).any():
                cells, values = cells[kept], values[kept]
            low += int(cells[0])
            mass = _convolved(mass, cells - cells[0], values)
            if cap and low + len(mass) > cap + 1:
                low = min(low, cap)
                mass[cap - low] = mass[cap - low :].sum(axis=0)
                mass = mass[: cap - low + 1]
            if len(mass) > _LONG and count % _TRIM_EVERY == 0:
                mass *= mass >= _FLOOR
                left: Any = mass.any(axis=1)
                low += (first := int(left.argmax()))
                mass = mass[first : len(mass) - int(left[::-1].argmax())]
        cells = np.flatnonzero(mass.any(axis=1))
        lost = np.sum([term.lost for term in terms], axis=0)
        return SumDistribution((low + cells) * step, mass[cells].T, lost)

    def _by_row(
        self, terms: Sequence[SumDistribution], step: float, cap: int | None
    ) -> SumDistribution:
        """`_on_lattice`, by the compiled loop."""
        from markovcredit.reduction.sums.kernel import convolve_rows

        cells = np.rint(np.concatenate([x.outcomes for x in terms]) / step).astype(np.int64)
        bounds = np.cumsum([0, *(len(x.outcomes) for x in terms)])
        low = int(cells[bounds[:-1]].sum())
        cells -= cells[bounds[:-1]].repeat(np.diff(bounds))
        points = int(cells[bounds[1:] - 1].sum()) + 1
        if cap:
            low = min(low, cap)
            points = min(points, cap - low + 1)
        values = np.ascontiguousarray(np.concatenate([x.values.T for x in terms]))
        mass, work = np.zeros((values.shape[1], points)), np.empty((2, points + cells.max() + 1))
        convolve_rows(bounds, cells, values, _FLOOR, work, mass)
        kept, lost = np.flatnonzero(mass.any(axis=0)), np.sum([x.lost for x in terms], axis=0)
        return SumDistribution((low + kept) * step, mass.take(kept, axis=1), lost)

    def _own(self, amounts: Array) -> Extent:
        if (key := amounts.dtype.char.encode() + amounts.tobytes()) not in self._extents:
            values = set(amounts.tolist())
            self._extents[key] = Extent(len(values), max(values) - min(values))
        return self._extents[key]

    def extent(self, names: Iterable[Name]) -> Extent:
        """That of the sum over some names, however they depend on each other."""
        amounts = self._question.names
        own = {name: self._own(amounts[name]) for name in names if name in amounts}
        if len(own) < 2:
            return next(iter(own.values()), Extent(1, 0))
        part = Sum({name: amounts[name] for name in own}, self._question.times, "auto")
        return self.bounded(count_outcomes(part), sum(x.span for x in own.values()))

    def bounded(self, outcomes: int, span: float) -> Extent:
        """An extent, cut down to what the whole sum allows."""
        span = min(span, self._question.cap or span)
        points = round(span / self._step) + 1 if self._step else outcomes
        return Extent(min(outcomes, points, self._most), span)

    def effort(self, terms: Iterable[Extent]) -> tuple[Extent, float, float]:
        """The extent of the sum of `terms`, and at most the seconds and bytes that it takes."""
        total, seconds, memory, step, times = Extent(1, 0), 0.0, 0.0, self._step, self._times
        for term in sorted(terms, key=lambda x: _rank(x, step) if step else (-x.outcomes,)):
            if step:
                cells = total.span / step + 1
                passes = term.outcomes if total.span else 1
                seconds += 2e-5 + passes * (2e-6 + 1e-9 * cells * times)
                memory = (cells + term.span / step) * (48 + 32 * times)
            else:
                cells = total.outcomes * term.outcomes
                seconds += 1e-4 + cells * (1e-7 + 1e-8 * times)
                memory = max(memory, cells * (512 + 24 * times))
            total = self.bounded(total.outcomes * term.outcomes, total.span + term.span)
        return total, seconds, memory

    def cost(self, seconds: float = 0.0, memory: float = 0.0) -> Cost:
        """The cost of the whole sum, which is at least that of holding its distribution."""
        most = f"{self._most:,}" if self._most < COUNTLESS else "over 10^15"
        return Cost(f"a sum with {most} outcomes", _HINT, seconds, max(memory, 16 * self._most))


def _extent(term: SumDistribution) -> Extent:
    return Extent(len(term.outcomes), float(term.outcomes[-1] - term.outcomes[0]))


def _rank(term: Extent, step: float) -> tuple[float, ...]:
    """Terms that lengthen the lattice least for their work go first, so it stays short longest."""
    return (round(term.span / step) + 1) / term.outcomes, -term.outcomes


def _convolved(mass: Array, cells: Array, values: Array) -> Array:
    """Rows are lattice points and columns times; the second term is at `cells` only, 0 first."""
    size = len(mass)
    result = np.empty((size + cells[-1], mass.shape[1]))
    result[size:] = 0.0
    np.multiply(mass, values[0], out=result[:size])
    if size == 1 and len(cells) > 2:
        # Two totals that differ by rounding alone share a cell.
        np.add.at(result, cells[1:], mass * values[1:])
        return result
    for cell, value in zip(cells[1:].tolist(), values[1:]):
        result[cell : cell + size] += mass * value
    return result


def nothing(times: int) -> SumDistribution:
    """The distribution of a sum of no terms."""
    return SumDistribution(np.zeros(1, int), np.ones((times, 1)), np.zeros(times))


def mixture(question: Sum, cases: Iterable[tuple[Any, Any, SumDistribution]]) -> SumDistribution:
    """Over cases: each a probability (or one for each time), an amount added, and the rest."""

    def added(a: SumDistribution, b: SumDistribution) -> SumDistribution:
        totals = np.concatenate([a.outcomes, b.outcomes])
        return question.gathered(totals, np.hstack([a.values, b.values]), a.lost + b.lost)

    weighted = (
        SumDistribution(x.outcomes + shift, np.reshape(mass, (-1, 1)) * x.values, mass * x.lost)
        for mass, shift, x in cases
    )
    return reduce(added, weighted, question.gathered(*next(weighted)))
