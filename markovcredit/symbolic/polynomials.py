"""Polynomials in the rates, with rational coefficients: what sympy's rings lack or do slowly."""

from collections.abc import Sequence

import sympy
from sympy.external.gmpy import MPQ
from sympy.polys.polyutils import parallel_dict_from_expr
from sympy.polys.rings import PolyElement, PolyRing

type Polynomial = PolyElement

ROOT = sympy.Dummy("x")
"""The first generator of every ring: the variable of characteristic polynomials."""


def as_polynomials(expressions: Sequence[sympy.Expr]) -> tuple[PolyRing, list[Polynomial]]:
    """A ring over the rationals that holds the expressions, and each of them in it."""
    all_terms, generators = parallel_dict_from_expr([*expressions, ROOT])

    # ROOT comes first, and the other generators follow by name.
    keys = [(generator != ROOT, str(generator)) for generator in generators]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    ring = PolyRing([generators[i] for i in order], sympy.QQ)

    converted = []
    for terms in all_terms[:-1]:
        reordered = {tuple(powers[i] for i in order): value for powers, value in terms.items()}
        converted.append(ring.from_dict(reordered))
    return ring, converted


def exact_quotient(numerator: Polynomial, divisor: Polynomial) -> Polynomial | None:
    """Long division that gives None at the first sign of a remainder, where sympy's goes on."""
    ring = numerator.ring
    leading_powers, leading_value = divisor.LT
    quotient = ring.zero
    while numerator:
        powers, value = numerator.LT
        monomial = ring.monomial_div(powers, leading_powers)
        if monomial is None:
            return None
        ratio = value / leading_value
        quotient += ring.term_new(monomial, ratio)
        numerator = numerator - divisor.mul_term((monomial, ratio))
    return quotient


def factor_list(polynomial: Polynomial) -> tuple[MPQ, list[tuple[Polynomial, int]]]:
    """Sympy's factorisation, in a ring of the symbols used: its cost grows with the ring's."""
    ring = polynomial.ring
    used = [symbol for symbol, degree in zip(ring.symbols, polynomial.degrees()) if degree]
    constant, factors = polynomial.set_ring(PolyRing(used, sympy.QQ)).factor_list()
    return constant, [(factor.set_ring(ring), power) for factor, power in factors]
