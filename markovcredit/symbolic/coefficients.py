"""Rational functions of the rates, kept in factors.

A general fraction field spends its time on greatest common divisors. Here every denominator is
known as a product of small factors, so a sum only needs trial division. A sum whose expansion
would be longer than itself stays as it is, and becomes one more factor.

Each factor carries its value at a fixed random point modulo a large prime, which shows whether
such an unexpanded sum is zero (wrongly with a probability near 1e-36). That is the test of
Schwartz (1980), "Fast probabilistic algorithms for verification of polynomial identities".
"""

import math
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy
from sympy.external.gmpy import MPQ
from sympy.polys.rings import PolyRing

from markovcredit.symbolic.deadline import Deadline, no_closed_form
from markovcredit.symbolic.polynomials import Polynomial, exact_quotient, factor_list

# A Mersenne prime. The larger it is, the rarer a sum that is zero at the random point by chance.
_PRIME = 2**127 - 1
# A sum that could expand to more terms than this is left as it is, without trying.
_MAX_EXPANDED_TERMS = 1500
# An expansion with this few terms is easy to read, so it is kept however short the sum was.
_SHORT_TERMS = 12
# Factoring slows down with each of these three, so it is not tried beyond any of them.
_MAX_FACTORED_TERMS = 40
_MAX_FACTORED_SYMBOLS = 8
_MAX_FACTORED_DEGREE = 12
# A coefficient with more terms than this is of no use as a formula.
_MAX_TERMS = 100_000


@dataclass(eq=False)
class _Factor:
    """A polynomial, or a sum of coefficients that is left unexpanded."""

    residue: int
    """Its value at the random point."""
    size: int
    """About how many terms it takes to print."""
    polynomial: Polynomial | None = None
    summands: Sequence[Coefficient] = ()

    def coefficient(self) -> Coefficient:
        return Coefficient(ONE.number, {self: 1})

    @cached_property
    def expression(self) -> sympy.Expr:
        if self.polynomial is not None:
            return self.polynomial.as_expr()
        return sympy.Add(*(summand.expression() for summand in self.summands))

    @cached_property
    def symbols(self) -> frozenset[int]:
        """The numbers of the ring's generators that the polynomial holds."""
        assert self.polynomial is not None
        return frozenset(i for i, degree in enumerate(self.polynomial.degrees()) if degree)

    @cached_property
    def degree(self) -> int:
        """The polynomial's total degree."""
        assert self.polynomial is not None
        return max(map(sum, self.polynomial))


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A rational number times powers of factors."""

    number: MPQ
    powers: dict[_Factor, int]

    def __bool__(self) -> bool:
        return bool(self.number)

    def __mul__(self, other: Coefficient) -> Coefficient:
        powers = dict(self.powers)
        for factor, power in other.powers.items():
            powers[factor] = powers.get(factor, 0) + power
            if not powers[factor]:
                del powers[factor]
        return Coefficient(self.number * other.number, powers)

    def __neg__(self) -> Coefficient:
        return Coefficient(-self.number, self.powers)

    def __truediv__(self, other: Coefficient) -> Coefficient:
        inverse_powers = {factor: -power for factor, power in other.powers.items()}
        return self * Coefficient(1 / other.number, inverse_powers)

    @property
    def residue(self) -> int:
        """Its value at the random point."""
        value = _residue(self.number)
        for factor, power in self.powers.items():
            value = value * pow(factor.residue, power, _PRIME) % _PRIME
        return value

    @property
    def size(self) -> int:
        """About how many terms it takes to print."""
        return 1 + sum(factor.size for factor in self.powers)

    def factors(self) -> list[sympy.Expr]:
        """Its factors in sympy. Multiplying two of them alone could distribute the number."""
        powers = (factor.expression**power for factor, power in self.powers.items())
        return [sympy.QQ.to_sympy(self.number), *powers]

    def expression(self) -> sympy.Expr:
        """The coefficient as a sympy expression."""
        return sympy.Mul(*self.factors())


ZERO = Coefficient(sympy.QQ(0), {})
ONE = Coefficient(sympy.QQ(1), {})

# The values that a sum is known to have from its residue alone.
_BY_RESIDUE = {0: ZERO, 1: ONE, _PRIME - 1: -ONE}


def _residue(number: MPQ) -> int:
    return int(number.numerator) * pow(int(number.denominator), -1, _PRIME) % _PRIME


class Algebra:
    """Makes and adds the coefficients of one ring."""

    def __init__(self, ring: PolyRing, deadline: Deadline) -> None:
        self.ring = ring
        self.deadline = deadline
        self._draws = random.Random(0)
        self._point = [self._draws.randrange(_PRIME) for _ in ring.gens]
        self._known: dict[Polynomial, Coefficient] = {}

    def of(self, polynomial: Polynomial) -> Coefficient:
        """A polynomial, factored as far as that is cheap."""
        if polynomial.is_ground:
            return Coefficient(polynomial.LC, {})

        content, primitive = polynomial.primitive()
        if primitive.LC < 0:
            content = -content
            primitive = -primitive
        if primitive not in self._known:
            self._known[primitive] = self._factored(primitive)
        return Coefficient(content, {}) * self._known[primitive]

    def opaque(self, expression: sympy.Expr) -> Coefficient:
        """An expression that is never opened up, and is taken to be unrelated to all else."""
        factor = _Factor(residue=self._draws.randrange(1, _PRIME), size=1)
        factor.expression = expression
        return factor.coefficient()

    def _factored(self, polynomial: Polynomial) -> Coefficient:
        """A primitive polynomial as a product: first of the monomial in all its terms, if any."""
        shared_powers = tuple(map(min, zip(*polynomial)))
        whole = self._as_one_factor(polynomial)
        if whole.degree > 1 and any(shared_powers):
            rest = polynomial.quo_term((shared_powers, ONE.number))
            pieces = [(rest, 1), *zip(self.ring.gens, shared_powers)]
        else:
            pieces = _cheap_factors(polynomial, whole)
        if not pieces:
            return whole.coefficient()

        product = ONE
        for piece, power in pieces:
            for _ in range(power):
                product *= self.of(piece)
        return product

    def _as_one_factor(self, polynomial: Polynomial) -> _Factor:
        residue = 0
        for powers, value in polynomial.items():
            monomial = math.prod(pow(x, n, _PRIME) for x, n in zip(self._point, powers) if n)
            residue += _residue(value) * monomial
        return _Factor(residue=residue % _PRIME, size=len(polynomial), polynomial=polynomial)

    def total(self, terms: Iterable[Coefficient], modulus: Polynomial | None = None) -> Coefficient:
        """The sum of `terms`, in which `ROOT` is a root of `modulus` if one is given."""
        self.deadline.check()
        summands = _like_terms_added(terms)
        if not summands:
            return ZERO
        if len(summands) == 1:
            return summands[0]

        residue = sum(term.residue for term in summands) % _PRIME
        if residue in _BY_RESIDUE:
            return _BY_RESIDUE[residue]

        expanded = self._expanded(summands, modulus)
        return _unexpanded(summands) if expanded is None else expanded

    def _expanded(self, terms: list[Coefficient], modulus: Polynomial | None) -> Coefficient | None:
        """The sum over a common denominator, in lowest terms; or None if that is too long."""
        common = _common_factor(terms, min)
        cofactors = [term / common for term in terms]
        if any(factor.polynomial is None for term in cofactors for factor in term.powers):
            return None
        if sum(map(_expansion_size, cofactors)) > _MAX_EXPANDED_TERMS:
            return None

        numerator = self.ring.zero
        for cofactor in cofactors:
            numerator += self._multiplied_out(cofactor)
        if modulus is not None:
            numerator = numerator.rem(modulus)
        numerator, common = _cancelled(numerator, common)

        half_the_length = sum(term.size for term in terms) // 2
        if modulus is None and len(numerator) > max(_SHORT_TERMS, half_the_length):
            return None
        return common * self.of(numerator)

    def _multiplied_out(self, term: Coefficient) -> Polynomial:
        product = self.ring.ground_new(term.number)
        for factor, power in term.powers.items():
            self.deadline.check()
            assert factor.polynomial is not None
            product *= factor.polynomial**power
        return product


def _like_terms_added(terms: Iterable[Coefficient]) -> list[Coefficient]:
    """One term for each product of factors, without those that come to zero."""
    merged: dict[frozenset[tuple[_Factor, int]], Coefficient] = {}
    for term in terms:
        key = frozenset(term.powers.items())
        merged[key] = Coefficient(term.number + merged.get(key, ZERO).number, term.powers)
    return [term for term in merged.values() if term]


def _cancelled(numerator: Polynomial, common: Coefficient) -> tuple[Polynomial, Coefficient]:
    """The same product, with each denominator of `common` divided out while it goes exactly."""
    for factor, power in list(common.powers.items()):
        while power < 0 and numerator and factor.polynomial is not None:
            quotient = exact_quotient(numerator, factor.polynomial)
            if quotient is None:
                break
            numerator = quotient
            common *= factor.coefficient()
            power += 1
    return numerator, common


def _common_factor(terms: list[Coefficient], choose: Callable[[list[int]], int]) -> Coefficient:
    """Each factor of the terms, to the power that `choose` picks from its powers in them."""
    powers = {}
    for factor in dict.fromkeys(factor for term in terms for factor in term.powers):
        power = choose([term.powers.get(factor, 0) for term in terms])
        if power:
            powers[factor] = power
    return Coefficient(ONE.number, powers)


def _shared_power(powers: list[int]) -> int:
    """The power nearest to zero if all have one sign, and otherwise zero."""
    have_one_sign = min(powers) * max(powers) > 0
    return min(powers, key=abs) if have_one_sign else 0


def _unexpanded(terms: list[Coefficient]) -> Coefficient:
    """The sum as a new factor, with what all its terms share taken outside."""
    common = _common_factor(terms, _shared_power)
    cofactors = [term / common for term in terms]
    size = sum(term.size for term in cofactors)
    if size > _MAX_TERMS:
        raise no_closed_form(f"one coefficient has over {_MAX_TERMS:,} terms")

    residue = sum(term.residue for term in cofactors) % _PRIME
    return common * _Factor(residue=residue, size=size, summands=cofactors).coefficient()


def _expansion_size(term: Coefficient) -> int:
    """A bound on the number of terms in a product of polynomials, once it is multiplied out."""
    n_symbols = len(frozenset().union(*(factor.symbols for factor in term.powers)))
    degree = sum(factor.degree * power for factor, power in term.powers.items())
    n_monomials = math.comb(n_symbols + degree, degree)
    n_products = math.prod(factor.size**power for factor, power in term.powers.items())
    return min(n_products, n_monomials)


def _cheap_factors(polynomial: Polynomial, whole: _Factor) -> list[tuple[Polynomial, int]]:
    """The factors of a primitive polynomial with no monomial factor; none if prime or costly."""
    # Linear in a symbol that only one term has: any factor would divide that monomial.
    is_irreducible = any(sum(powers) == 1 for powers in zip(*polynomial))
    is_costly = (
        whole.size > _MAX_FACTORED_TERMS
        or len(whole.symbols) > _MAX_FACTORED_SYMBOLS
        or whole.degree > _MAX_FACTORED_DEGREE
    )
    holds_root = 0 in whole.symbols
    if is_irreducible or is_costly or holds_root:
        return []

    constant, factors = factor_list(polynomial)
    if len(factors) == 1 and factors[0][1] == 1:
        return []
    return [(polynomial.ring.ground_new(constant), 1), *factors]
