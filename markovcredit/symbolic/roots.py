"""How the roots of a characteristic polynomial are written in a formula.

Those of a linear factor, or of a quadratic one, are written out. Complex roots and those of a
higher degree stay inside a sum over the roots, which is real.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache

import mpmath
import sympy
from sympy.printing.printer import Printer

from markovcredit.symbolic.coefficients import Coefficient
from markovcredit.symbolic.exponential_sum import Term
from markovcredit.symbolic.polynomials import ROOT, Polynomial

# A sum is evaluated with at least this many spare bits, and in multiples of it, so that one
# cached value serves many precisions.
_GUARD_BITS = 128
# Generated code gets a few more digits than a float holds.
_CODE_DIGITS = 20
# mpmath's default of 50 steps may not settle the roots to hundreds of bits.
_MAX_ROOT_STEPS = 2000

_SUMMATION_VARIABLE = sympy.Dummy("r")


class RootSum(sympy.RootSum):
    """Sympy's sum over the roots of a polynomial, quick to evaluate and real when it should be."""

    @classmethod
    def _rational_case(cls, poly: sympy.PurePoly, func: sympy.Lambda) -> sympy.Expr:
        # Sympy symmetrises over all the roots, which takes minutes at t = 0 for seven of them.
        # The sum of g(r) is the leading coefficient of g f' modulo f, for a monic f.
        (x,) = func.variables
        numerator, denominator = (
            sympy.Poly(side, x, field=True) for side in func.expr.as_numer_denom()
        )
        f = sympy.Poly(poly.monic().all_coeffs(), x, field=True)
        derivative = f.diff(x)
        shared = denominator.gcd(derivative)
        inverse = denominator.quo(shared).invert(f)
        return (numerator * derivative.quo(shared) * inverse).rem(f).nth(f.degree() - 1)

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Expr:
        summand = self.fun.expr._subs(old, new)
        function = sympy.Lambda(self.fun.variables, summand)
        if summand.has(sympy.exp) and summand.has(_SUMMATION_VARIABLE):
            # Rebuilding the usual way would factor the polynomial again.
            return self._new(self.poly, function)
        return self.func(self.poly, function)

    def _eval_evalf(self, prec: int) -> sympy.Expr:
        # Sympy asks again and again, each time for a few more bits.
        bits = _GUARD_BITS * (2 + prec // _GUARD_BITS)
        return _numeric_sum(self, bits).evalf(mpmath.libmp.prec_to_dps(prec) + 1)

    def _numpycode(self, printer: Printer) -> str:
        return f"({printer._print(self.evalf(_CODE_DIGITS))}).real"

    _mpmathcode = _numpycode


@lru_cache(maxsize=4096)
def _numeric_sum(total: RootSum, bits: int) -> sympy.Expr:
    """The sum, with its roots as numbers of so many bits."""
    roots = _numeric_roots(total.poly, bits)
    (x,) = total.fun.variables
    if total.free_symbols:
        numbers = (sympy.Expr._from_mpmath(root, bits) for root in roots)
        return sympy.Add(*(total.fun.expr.xreplace({x: number}) for number in numbers))

    summand = sympy.lambdify(x, total.fun.expr, "mpmath", docstring_limit=0)
    with mpmath.workprec(bits):
        value = mpmath.fsum(map(summand, roots))
    # Conjugate roots leave only rounding in the imaginary part.
    return sympy.Expr._from_mpmath(value if total.fun.has(sympy.I) else value.real, bits)


@lru_cache(maxsize=32)
def _numeric_roots(poly: sympy.PurePoly, bits: int) -> list[mpmath.mpc]:
    with mpmath.workprec(bits):
        coefficients = [mpmath.mpf(c.p) / c.q for c in poly.all_coeffs()]
        return list(mpmath.polyroots(coefficients, maxsteps=_MAX_ROOT_STEPS, extraprec=bits))


class Roots:
    """The roots of a monic irreducible polynomial. Only a quadratic one needs a discriminant."""

    def __init__(self, factor: Polynomial, discriminant: sympy.Expr | None) -> None:
        self._factor = factor
        self._degree = factor.degree()
        self._discriminant = discriminant

    @cached_property
    def values(self) -> list[sympy.Expr]:
        """Each root: in radicals up to degree two, and as `CRootOf` beyond."""
        if self._degree > 2:
            return [sympy.CRootOf(self._poly, k) for k in range(self._degree)]

        mean = (-self._factor.coeff_wrt(0, self._degree - 1) / self._degree).as_expr()
        if self._degree == 1:
            return [mean]
        half_gap = sympy.sqrt(self._discriminant) / 2
        return [mean - half_gap, mean + half_gap]

    @cached_property
    def _poly(self) -> sympy.PurePoly:
        expression = self._factor.as_expr().xreplace({ROOT: _SUMMATION_VARIABLE})
        return sympy.PurePoly(expression, _SUMMATION_VARIABLE)

    def _are_complex_pair(self) -> bool:
        discriminant = self._discriminant
        return discriminant is not None and discriminant.is_number and bool(discriminant < 0)

    def terms(self, coefficients: Mapping[int, Coefficient], time: sympy.Expr) -> Iterator[Term]:
        """The sum, over k and the roots r, of coefficients[k](r) time^k exp(r time) / k!."""
        monomials = [
            (time**k, [sympy.Rational(1, math.factorial(k)), *coefficient.factors()])
            for k, coefficient in coefficients.items()
        ]
        if self._degree > 2 or self._are_complex_pair():
            weight = sympy.Add(*(sympy.Mul(power, *factors) for power, factors in monomials))
            summand = (weight * sympy.exp(ROOT * time)).xreplace({ROOT: _SUMMATION_VARIABLE})
            total = RootSum._new(self._poly, sympy.Lambda(_SUMMATION_VARIABLE, summand))
            yield Term(exponent=sympy.S.Zero, prefactor=total, factors=[])
            return

        for root in self.values:
            exponent = self._exponent(root, time)
            for power, factors in monomials:
                if self._degree > 1:
                    factors = [piece for factor in factors for piece in _at_root(factor, root)]
                yield Term(exponent, power, factors)

    def _exponent(self, root: sympy.Expr, time: sympy.Expr) -> sympy.Expr:
        """The product of a root and the time, with the root's sign and fraction in front."""
        scale = 1
        rate = root
        if self._degree > 1:
            scale, rate = root.primitive()
        if rate.could_extract_minus_sign():
            return sympy.Mul(-scale, time, -rate)
        return sympy.Mul(scale, time, rate)


def _at_root(factor: sympy.Expr, root: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """A factor with the root put in, as a number and the rest."""
    base, power = factor.as_base_exp()
    number, rest = base.xreplace({ROOT: root}).primitive()
    return number**power, rest**power
