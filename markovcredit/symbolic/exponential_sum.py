"""Sums of coefficients times exponentials: the form of every entry of exp(Qt)."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sympy

from markovcredit.symbolic.deadline import Deadline

# Factoring a coefficient slows down with each of these two, so it is not tried beyond either.
_MAX_FACTORED_OPERATIONS = 60
_MAX_FACTORED_SYMBOLS = 6
# An exponent reads best as a sum of rates times durations. It is rewritten only where so much
# cancels that it shrinks to under this share of its length.
_SHORTER_EXPONENT = 0.6


class Term(NamedTuple):
    """The product of exp(`exponent`), `prefactor` and all the `factors`."""

    exponent: sympy.Expr
    prefactor: sympy.Expr
    """A function of time that is written outside the exponential, such as a power of it."""
    factors: list[sympy.Expr]
    """These do not depend on time."""


class ExponentialSum:
    """A formula, collected by exponential."""

    def __init__(self, terms: Iterable[Term] = ()) -> None:
        self.terms = list(terms)

    @classmethod
    def constant(cls, value: sympy.Expr | int) -> ExponentialSum:
        """A formula that does not depend on time."""
        return cls([Term(sympy.S.Zero, sympy.S.One, [sympy.sympify(value)])])

    def as_rational(self) -> sympy.Rational | None:
        """The formula's value if it is one rational number, and otherwise None."""
        if len(self.terms) != 1:
            return None
        (term,) = self.terms
        if term.exponent != 0 or term.prefactor != 1:
            return None
        value = sympy.Mul(*term.factors)
        return value if value.is_Rational else None

    def times(self, other: ExponentialSum, deadline: Deadline) -> Iterator[Term]:
        """The terms of a product."""
        for first in self.terms:
            deadline.check()
            for second in other.terms:
                yield Term(
                    exponent=first.exponent + second.exponent,
                    prefactor=first.prefactor * second.prefactor,
                    factors=first.factors + second.factors,
                )

    def collected(self, deadline: Deadline) -> ExponentialSum:
        """The same sum, with one term for each exponent and prefactor."""
        groups: dict[tuple[sympy.Expr, sympy.Expr], list[Term]] = defaultdict(list)
        for term in self.terms:
            deadline.check()
            groups[term.exponent.expand(), term.prefactor].append(term)

        terms = []
        for (expanded, prefactor), group in groups.items():
            deadline.check()
            factors = group[0].factors
            if len(group) > 1:
                total = sympy.Add(*(sympy.Mul(*term.factors) for term in group))
                factors = [_factored_if_small(total)]
            if all(factor != 0 for factor in factors):
                exponent = _more_readable(group[0].exponent, expanded)
                terms.append(Term(exponent, prefactor, factors))
        return ExponentialSum(terms)

    def expression(self, deadline: Deadline) -> sympy.Expr:
        """The sum as a sympy expression, in which each exponential appears once."""
        products_by_exponent: dict[sympy.Expr, list[list[sympy.Expr]]] = defaultdict(list)
        for term in self.terms:
            products_by_exponent[term.exponent].append([term.prefactor, *term.factors])

        summands = []
        for exponent, products in products_by_exponent.items():
            deadline.check()
            if len(products) == 1:
                factors = products[0]
            else:
                factors = [sympy.Add(*(sympy.Mul(*product) for product in products))]
            summands.append(sympy.Mul(*factors, _exp(exponent)))
        return sympy.Add(*summands)


def _more_readable(exponent: sympy.Expr, expanded: sympy.Expr) -> sympy.Expr:
    """An exponent as it is; or what is left of its expansion, if most of that cancels."""
    simplified = sympy.factor_terms(expanded)
    if simplified.count_ops() < _SHORTER_EXPONENT * exponent.count_ops():
        return simplified
    return exponent


def _exp(exponent: sympy.Expr) -> sympy.Expr:
    # Sympy's own evaluation asks costly questions of the exponent, and changes only special ones.
    is_special = exponent == 0 or exponent == 1 or exponent.has(sympy.log, sympy.pi, sympy.Float)
    return sympy.exp(exponent, evaluate=is_special)


def _factored_if_small(total: sympy.Expr) -> sympy.Expr:
    is_small = (
        len(total.free_symbols) <= _MAX_FACTORED_SYMBOLS
        and sympy.count_ops(total) <= _MAX_FACTORED_OPERATIONS
    )
    return sympy.factor(total) if is_small and not total.is_number else total
