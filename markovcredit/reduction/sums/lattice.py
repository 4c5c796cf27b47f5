"""How many distinct values a sum can take, found without its distribution."""

import math
from collections import Counter
from fractions import Fraction
from itertools import islice
from typing import Any

import numpy as np

from markovcredit.reduction.questions import Sum
from markovcredit.statespace.observables import is_new_total

COUNTLESS = 10**15
# How many outcomes are held at once, and handled in all, in counting them one by one.
_HELD, _HANDLED = 2**21, 2**24
_FINEST, _SAMPLE = 2**40, 100


def _distinct_amounts(question: Sum) -> Counter[tuple[Any, ...]]:
    """The values that a name can add, in order, and how many names have those."""
    return Counter(tuple(sorted(set(x.tolist()))) for x in question.names.values())


def lattice_step(question: Sum) -> float:
    """The longest step of which every amount is a multiple, or 0 if there is none."""
    values = np.abs(np.concatenate(list(question.names.values())))
    if values.dtype != float:
        return 1 if question.cap else int(np.gcd.reduce(values)) or 1
    if question.cap or not values.any():
        return float((values % 1 == 0).all())
    least, parts = values[values > 0].min(), 1
    while values.max() * parts < _FINEST * least:
        ratios = values / least * parts
        if not (off := ratios[np.abs(ratios - np.rint(ratios)) > 4e-15 * ratios]).size:
            return float(least / parts)
        if (finer := Fraction(off.min()).limit_denominator(10**6).denominator) == 1:
            break
        parts *= finer
    return 0.0


def count_outcomes(question: Sum) -> int:
    """Their number, or else a bound: the sum's combinations, or the points of its lattice."""
    if question.cap:
        return question.cap + 1
    terms = Counter[tuple[float, ...]]()
    for (first, *others), count in _distinct_amounts(question).items():
        terms[tuple(x - first for x in others)] += count
    if terms.total() == 1:
        return 1 + len(next(iter(terms)))
    terms.pop((), None)
    step, unit = lattice_step(question), np.median([x[0] for x in terms] or 1)

    def in_units(term: tuple[float, ...]) -> list[Any]:
        if step:
            return [round(x / step) for x in term]
        return [Fraction(x / unit).limit_denominator(10**7) for x in term]

    # A few amounts on no lattice show that the rest, perhaps thousands, need not be looked at.
    sample = [(in_units(term), n) for term, n in islice(terms.items(), _SAMPLE)]
    if len(terms) > _SAMPLE and _bound(sample) == COUNTLESS:
        return _counted(terms) or COUNTLESS
    bound = _bound([(in_units(term), n) for term, n in terms.items()])
    return bound if bound <= _HELD else _counted(terms) or bound


def _bound(ratios: list[tuple[list[Any], int]]) -> int:
    # Amounts near one another, such as 1001 and 1002, are a count and a sum of small offsets.
    least = min((term[0] for term, _ in ratios), default=0)
    offsets = [([x - least for x in term], n) for term, n in ratios]
    counts = 1 + sum(n for _, n in ratios)
    return min(_lattice_bound(ratios), counts * _lattice_bound(offsets), COUNTLESS)


def _counted(terms: Counter[tuple[float, ...]]) -> int | None:
    """The bound is loose for amounts on several lattices, such as a + b sqrt(2)."""
    outcomes, handled = np.zeros(1), 0
    for values in terms.elements():
        handled += (cells := len(outcomes) * (1 + len(values)))
        if cells > _HELD or handled > _HANDLED:
            return None
        outcomes = np.sort(np.add.outer([0, *values], outcomes).ravel(), kind="stable")
        outcomes = outcomes[is_new_total(outcomes)]
    return len(outcomes)


def _lattice_bound(terms: list[tuple[list[Any], int]]) -> int:
    """For n copies each of 0 or one of some values. Simple ones go first, to keep a coarse step."""
    count, span = 1, 0
    step: int | Fraction = 0
    for values, n in sorted(terms, key=lambda term: max(x.denominator for x in term[0])):
        span += n * values[-1]
        for x in values:
            common = math.gcd(step.numerator * x.denominator, x.numerator * step.denominator)
            parts = step.denominator * x.denominator
            step = common if parts == 1 else Fraction(common, parts)
        count = min(count * math.comb(n + len(values), n), 1 + span // (step or 1))
        if count >= COUNTLESS:
            break
    return count
