"""How many distinct values a sum can take, found without its distribution."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np

from markovcredit.reduction.questions import Sum
from markovcredit.statespace.observables import is_new_total

COUNTLESS = 10**15
# How many outcomes are held at once, and handled in all, in counting them one by one.
_HELD, _HANDLED = 2**21, 2**24


def count_outcomes(question: Sum) -> int:
    """Their number, or else a bound: the sum's combinations, or the points of its lattice."""
    terms = Counter(tuple(np.unique(x - x.min())[1:].tolist()) for x in question.names.values())
    if question.cap or terms.total() == 1:
        return question.cap + 1 if question.cap else 1 + len(next(iter(terms)))
    terms.pop((), None)
    unit = np.median([x[0] for x in terms] or 1)
    ratios = [
        ([Fraction(x / unit).limit_denominator(10**7) for x in term], n)
        for term, n in terms.items()
    ]
    # Amounts near one another, such as 1001 and 1002, are a count and a sum of small offsets.
    least = min((term[0] for term, _ in ratios), default=0)
    offsets = [([x - least for x in term], n) for term, n in ratios]
    bound = min(_lattice_bound(ratios), (terms.total() + 1) * _lattice_bound(offsets), COUNTLESS)
    return bound if bound <= _HELD else _counted(terms) or bound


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


def _lattice_bound(terms: list[tuple[list[Fraction], int]]) -> int:
    """For n copies each of 0 or one of some values. Simple ones go first, to keep a coarse step."""
    count, span, step = 1, Fraction(0), Fraction(0)
    for values, n in sorted(terms, key=lambda term: max(x.denominator for x in term[0])):
        span += n * values[-1]
        for x in values:
            common = math.gcd(step.numerator * x.denominator, x.numerator * step.denominator)
            step = Fraction(common, step.denominator * x.denominator)
        count = min(count * math.comb(n + len(values), n), 1 + int(span / (step or 1)))
        if count >= COUNTLESS:
            break
    return count
