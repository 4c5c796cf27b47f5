"""The lattice that a sum lies on, and how many values it can take, found without its distribution.

If every amount is a multiple of one step, a sum has at most span / step + 1 outcomes. Whatever the
amounts, n names that each add 0 or one of k values give at most C(n + k, n).
"""

import math
from collections import Counter
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.reduction.questions import Sum
from markovcredit.statespace.observables import is_new_total

COUNTLESS = 10**15
"""Outcomes are not counted beyond this, which is far more than fit in memory."""

# An exact answer takes an amount for a multiple of a step only if they differ by rounding alone.
_ROUNDING = 4e-15
# The largest amount is fewer steps than this. Far beyond it, any amount would pass for a multiple.
_MAX_STEPS = 2**40
# A step is divided into at most so many parts at a time.
_MAX_PARTS = 10**6
# Amounts with no common step are taken as fractions of a typical one, of up to this denominator.
_MAX_DENOMINATOR = 10**7
# In counting outcomes one by one, at most so many are held at once, which limits the memory...
_MAX_HELD = 2**21
# ...and so many are sorted in all, which limits the time.
_MAX_SORTED = 2**24
# So many different terms are enough to show that a sum lies on no lattice.
_SAMPLED_TERMS = 100

type _Increments = tuple[float, ...]
"""What a name can add beyond its least amount, in increasing order."""


class _RationalTerms(NamedTuple):
    """Some names that each add 0 or one of the same `increments`, in a unit common to the sum."""

    increments: list[int | Fraction]
    n_names: int


def common_step(sizes: Array, tolerance: float, span: float, most_steps: int) -> float:
    """The longest step of which all `sizes` are multiples, or 0 if there is none.

    The sizes are positive, and may miss a multiple by the share `tolerance` of themselves. A step
    counts only if `span` is fewer than `most_steps` of it.
    """
    least = sizes.min()
    parts = 1
    while span * parts < most_steps * least:
        in_steps = sizes / least * parts
        misfits = in_steps[np.abs(in_steps - np.rint(in_steps)) > tolerance * in_steps]
        if not len(misfits):
            return float(least / parts)

        # Divide the step so that the smallest misfit becomes a multiple of it.
        finer = Fraction(misfits.min()).limit_denominator(_MAX_PARTS).denominator
        if finer == 1:
            break
        parts *= finer
    return 0.0


def lattice_step(question: Sum) -> float:
    """The longest step of which every amount is a multiple, or 0 if there is none.

    A cap is a whole number, so with one the step can only be 1.
    """
    sizes = np.abs(np.concatenate(list(question.names.values())))
    if sizes.dtype != float:
        if question.cap:
            return 1
        return int(np.gcd.reduce(sizes)) or 1
    if question.cap or not sizes.any():
        are_whole = (sizes % 1 == 0).all()
        return 1.0 if are_whole else 0.0
    return common_step(sizes[sizes > 0], _ROUNDING, span=sizes.max(), most_steps=_MAX_STEPS)


def count_outcomes(question: Sum) -> int:
    """How many values a sum can take; or else a bound on that, of at most `COUNTLESS`."""
    if question.cap:
        return question.cap + 1
    terms = _names_by_increments(question)
    if terms.total() == 1:
        (increments,) = terms
        return 1 + len(increments)

    # A name with only one amount adds no outcome.
    terms.pop((), None)
    step = lattice_step(question)
    typical = np.median([increments[0] for increments in terms] or 1)

    def rational(increments: _Increments, n_names: int) -> _RationalTerms:
        if step:
            return _RationalTerms([round(x / step) for x in increments], n_names)
        ratios = [Fraction(x / typical) for x in increments]
        return _RationalTerms([x.limit_denominator(_MAX_DENOMINATOR) for x in ratios], n_names)

    # A few amounts on no lattice show that the rest, perhaps thousands, need not be looked at.
    if len(terms) > _SAMPLED_TERMS:
        sample = [rational(*term) for term in islice(terms.items(), _SAMPLED_TERMS)]
        if _outcome_bound(sample) == COUNTLESS:
            return _count_one_by_one(terms) or COUNTLESS

    bound = _outcome_bound([rational(*term) for term in terms.items()])
    if bound <= _MAX_HELD:
        return bound
    # The bound is loose for amounts on several lattices, such as a + b sqrt(2).
    return _count_one_by_one(terms) or bound


def _names_by_increments(question: Sum) -> Counter[_Increments]:
    """How many names have each set of increments."""
    by_amounts = Counter(tuple(sorted(set(own.tolist()))) for own in question.names.values())
    by_increments = Counter[_Increments]()
    for (least, *others), n_names in by_amounts.items():
        by_increments[tuple(amount - least for amount in others)] += n_names
    return by_increments


def _count_one_by_one(terms: Counter[_Increments]) -> int | None:
    """The exact number of outcomes, or None if they are too many to list."""
    outcomes = np.zeros(1)
    n_sorted = 0
    for increments in terms.elements():
        n_totals = len(outcomes) * (1 + len(increments))
        n_sorted += n_totals
        if n_totals > _MAX_HELD or n_sorted > _MAX_SORTED:
            return None
        totals = np.sort(np.add.outer([0, *increments], outcomes).ravel(), kind="stable")
        outcomes = totals[is_new_total(totals)]
    return len(outcomes)


def _outcome_bound(terms: list[_RationalTerms]) -> int:
    # A sum of amounts near one another, such as 1001 and 1002, is known from how many names add
    # anything, and from the sum of their small offsets.
    least = min((term.increments[0] for term in terms), default=0)
    offsets = [
        _RationalTerms([increment - least for increment in term.increments], term.n_names)
        for term in terms
    ]
    n_counts = 1 + sum(term.n_names for term in terms)
    return min(_lattice_bound(terms), n_counts * _lattice_bound(offsets), COUNTLESS)


def _lattice_bound(terms: list[_RationalTerms]) -> int:
    """Term by term, the fewer of the combinations so far and the points of their lattice."""
    bound = 1
    span: int | Fraction = 0
    step: int | Fraction = 0
    # Simple fractions go first, so that the step stays coarse for as long as it can.
    for increments, n_names in sorted(terms, key=_largest_denominator):
        span += n_names * increments[-1]
        for increment in increments:
            step = _rational_gcd(step, increment)
        combinations = bound * math.comb(n_names + len(increments), n_names)
        lattice_points = 1 + span // (step or 1)
        bound = min(combinations, lattice_points)
        if bound >= COUNTLESS:
            break
    return bound


def _largest_denominator(term: _RationalTerms) -> int:
    return max(increment.denominator for increment in term.increments)


def _rational_gcd(a: int | Fraction, b: int | Fraction) -> int | Fraction:
    """The greatest common divisor. That of whole numbers stays an int, which is quicker."""
    numerator = math.gcd(a.numerator * b.denominator, b.numerator * a.denominator)
    denominator = a.denominator * b.denominator
    return numerator if denominator == 1 else Fraction(numerator, denominator)
