"""A communicating class of a generator Q: its characteristic polynomial and adjugate.

The Faddeev-LeVerrier recursion gives both, and divides only by whole numbers. From M_1 = I::

    c_k = -trace(Q M_k) / k,    M_(k+1) = Q M_k + c_k I
    det(xI - Q) = x^n + sum of c_k x^(n-k),    adj(xI - Q) = sum of M_k x^(n-k)
"""

import random
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import sympy
from sympy.polys.matrices import DomainMatrix

from markovcredit.errors import MethodError
from markovcredit.symbolic.coefficients import Algebra
from markovcredit.symbolic.deadline import ALTERNATIVES, no_closed_form
from markovcredit.symbolic.polynomials import Polynomial, factor_list

type Rows = Mapping[Any, Mapping[Any, sympy.Expr]]
"""A sparse matrix, by row and column. Entries in columns that have no row are ignored."""

type _Matrix = list[list[Polynomial]]

# The recursion takes up to n^4 products of polynomials for n states.
_MAX_STATES = 24
# The entries of M_k lengthen at each step, so the recursion is given up once one is this long.
_MAX_TERMS = 400
# Factoring slows down with the number of symbols, so a determinant with more is not tried.
_MAX_FACTORED_SYMBOLS = 10
# Random rates are whole numbers below this, so that they are unlikely to be a special case.
_SAMPLE_RANGE = 10**6


class Resolvent(NamedTuple):
    """(xI - Q)^-1, as the adjugate of xI - Q over its determinant."""

    adjugate: _Matrix
    determinant: Polynomial


class CommunicatingClass:
    """The states of one communicating class, and the matrix Q among them."""

    def __init__(self, states: Sequence[Hashable], rows: Rows, algebra: Algebra) -> None:
        if len(states) > _MAX_STATES:
            raise no_closed_form(
                f"{len(states)} states communicate, and the limit is {_MAX_STATES}"
            )
        self.states = states
        self.matrix = [[rows[i].get(j, algebra.ring.zero) for j in states] for i in states]
        self._algebra = algebra

    @cached_property
    def resolvent(self) -> Resolvent | None:
        """The resolvent, by Faddeev and LeVerrier; or None if its entries are too long."""
        ring = self._algebra.ring
        x = ring.gens[0]
        size = len(self.states)
        identity = [[ring.one if i == j else ring.zero for j in range(size)] for i in range(size)]

        # Both polynomials in x are summed by Horner's rule.
        adjugate = identity
        determinant = ring.one
        M = identity
        for k in range(1, size + 1):
            QM = self._times(M)
            if QM is None:
                return None
            c = -sum((QM[i][i] for i in range(size)), ring.zero) / k
            determinant = determinant * x + c

            M = QM
            for i in range(size):
                M[i][i] += c
            if k < size:
                adjugate = [[a * x + m for a, m in zip(*rows)] for rows in zip(adjugate, M)]
        return Resolvent(adjugate, determinant)

    def _times(self, M: _Matrix) -> _Matrix | None:
        """The product Q M; or None as soon as an entry is too long."""
        zero = self._algebra.ring.zero
        product = []
        for row in self.matrix:
            self._algebra.deadline.check()
            nonzero = [(rate, row_of_M) for rate, row_of_M in zip(row, M) if rate]
            entries = [
                sum((rate * row_of_M[j] for rate, row_of_M in nonzero), zero) for j in range(len(M))
            ]
            if max(map(len, entries)) > _MAX_TERMS:
                return None
            product.append(entries)
        return product

    @cached_property
    def factors(self) -> dict[Polynomial, int]:
        """The monic irreducible factors of the characteristic polynomial, and their powers."""
        size = len(self.states)
        has_symbols = not all(entry.is_ground for row in self.matrix for entry in row)
        degrees = self._sample_degrees() if has_symbols and size > 1 else []
        is_irreducible = size == 1 or len(degrees) == 1
        if self.resolvent is None or (is_irreducible and size > 2):
            raise self._no_radicals(max(degrees, default=size))

        determinant = self.resolvent.determinant
        if is_irreducible:
            return {determinant: 1}
        n_symbols = sum(map(bool, determinant.degrees()))
        if n_symbols > _MAX_FACTORED_SYMBOLS and size > 2:
            raise self._no_radicals(size)

        _, pieces = factor_list(determinant)
        factors = {factor.monic(): power for factor, power in pieces}
        for factor in factors:
            degree, *degrees_in_rates = factor.degrees()
            if degree > 2 and any(degrees_in_rates):
                raise self._no_radicals(degree)
        return factors

    def _sample_degrees(self) -> list[int]:
        """The degrees of the factors at one random point: in general they can only be higher."""
        draws = random.Random(0)
        point = [draws.randrange(1, _SAMPLE_RANGE) for _ in self._algebra.ring.gens]
        rows = [[entry(*point) for entry in row] for row in self.matrix]
        matrix = DomainMatrix(rows, (len(rows), len(rows)), sympy.QQ)

        degrees = []
        for coefficients, power in matrix.charpoly_factor_list():
            degrees += [len(coefficients) - 1] * power
        return degrees

    def _no_radicals(self, degree: int) -> MethodError:
        return MethodError(
            f"no closed form is practical: {len(self.states)} states communicate, so the exponents "
            f"are roots of a polynomial of degree {degree} with symbols in it",
            cure=ALTERNATIVES,
        )

    def discriminant(self, factor: Polynomial) -> sympy.Expr:
        """The discriminant of a quadratic factor, as a paper would print it."""
        if len(self.states) == 2:
            (a, b), (c, d) = self.matrix
            gap = a - d
            if gap.LC < 0:
                gap = -gap
            return gap.as_expr() ** 2 + 4 * b.as_expr() * c.as_expr()

        linear = factor.coeff_wrt(0, 1)
        constant = factor.coeff_wrt(0, 0)
        return (linear**2 - 4 * constant).as_expr()
