"""Every cure that a question for a formula offers gives the right answer when it is followed."""

import math
from itertools import permutations

import pytest
import sympy
from pytest import approx

import markovcredit as mc
from markovcredit import symbolic
from markovcredit.symbolic import s, t
from tests.support.cures import Cure, untested

MODULES = ("symbolic/**/*.py",)

a, b = sympy.symbols("a b")
FIRM = mc.Model([mc.Firm("A", a)])
ERLANG = mc.Chain({("A", "B"): a, ("B", "D"): a})
NAMED_S = mc.Chain({("N", "D"): s})
GROWING = mc.Model([mc.Firm("A", a * t)])
STEPPED = mc.Model([mc.Firm("A", mc.Steps([1], [a, b]))])
STEPPED_CHAIN = mc.Chain({("N", "D"): mc.Steps([1], [a, b])})
TEN = mc.Model([mc.Firm(i, a) for i in range(10)])

# Three grades whose exponents are the roots of a cubic. Each defaults at its own rate.
DEFAULT_RATES = sympy.symbols("d:3")
CUBIC = mc.Chain(
    dict.fromkeys(permutations(range(3), 2), a) | {(i, "D"): DEFAULT_RATES[i] for i in range(3)}
)


def sector(size):
    """Firms that each default at the rate a, until another has."""
    names = list(range(size))
    return mc.Model([*(mc.Firm(i, a) for i in names), mc.Contagion(names, names, add=b)])


def half_in_default(size):
    return sector(size).starting_at({i: {"N": 0.5, "D": 0.5} for i in range(size)})


CURES = {
    "a name's series with steps, as a closed form": Cure(
        lambda: symbolic.series(STEPPED, name="A"),
        r"use symbolic\.survival",
        lambda: symbolic.survival(STEPPED, "A", 2).equals(sympy.exp(-a - b)),
    ),
    "a rating's series with steps, at one time": Cure(
        lambda: symbolic.series(STEPPED_CHAIN, name="N"),
        r"as chain\.at\(t\) does",
        lambda: symbolic.series(STEPPED_CHAIN.at(2), 1, name="N") == 1 - b * t,
    ),
    "several times": Cure(
        lambda: symbolic.survival(FIRM, "A", [1, 2]),
        "into the formula later",
        lambda: symbolic.survival(FIRM, "A").subs(t, 2) == sympy.exp(-2 * a),
    ),
    "a time before the start": Cure(
        lambda: symbolic.survival(FIRM, "A", 1, start=2),
        "same clock as start",
        lambda: symbolic.survival(FIRM, "A", 3, start=2) == sympy.exp(-a),
    ),
    "an expression in t, as steps": Cure(
        lambda: symbolic.survival(GROWING, "A"),
        "use Steps",
        lambda: (
            symbolic.survival(mc.Model([mc.Firm("A", mc.Steps([1], [a / 2, 3 * a / 2]))]), "A", 2)
            == sympy.exp(-2 * a)
        ),
    ),
    "an expression in t, in numbers": Cure(
        lambda: symbolic.survival(GROWING, "A"),
        "numeric questions",
        lambda: mc.survival(GROWING.subs({a: 0.1}), "A", 2) == approx(math.exp(-0.2)),
    ),
    "a defective generator": Cure(
        lambda: symbolic.eigendecomposition(ERLANG),
        "transition_matrix",
        lambda: symbolic.transition_matrix(ERLANG)[0, 1] == a * t * sympy.exp(-a * t),
    ),
    "the pole at zero": Cure(
        lambda: symbolic.resolvent(FIRM, 0),
        "another value, or a symbol",
        lambda: symbolic.resolvent(FIRM, 2)[0, 0] == 1 / (a + 2),
    ),
    "a parameter called s": Cure(
        lambda: symbolic.resolvent(NAMED_S),
        "another symbol",
        lambda: symbolic.resolvent(NAMED_S, b)[0, 0] == 1 / (b + s),
    ),
    "a cubic, by its resolvent": Cure(
        lambda: symbolic.survival(CUBIC, 0),
        "symbolic.resolvent",
        lambda: (
            symbolic.resolvent(CUBIC, 1)[0, 3].subs(dict.fromkeys([a, *DEFAULT_RATES], 1))
            == sympy.Rational(1, 2)
        ),
    ),
    "a cubic, by its series": Cure(
        lambda: symbolic.survival(CUBIC, 0),
        "symbolic.series",
        lambda: symbolic.series(CUBIC, 1, name=0) == 1 - DEFAULT_RATES[0] * t,
    ),
    "too large a resolvent": Cure(
        lambda: symbolic.resolvent(TEN),
        "^(?!.*resolvent).*model.subs",
        lambda: mc.survival(TEN.subs({a: 0.1}), 0, 2) == approx(math.exp(-0.2)),
    ),
    "too large a matrix of series": Cure(
        lambda: symbolic.series(TEN),
        r"series\(model, name=",
        lambda: symbolic.series(TEN, 1, name=0) == 1 - a * t,
    ),
    "too long a series": Cure(
        lambda: symbolic.series(sector(20), 3, name=0),
        "lower the order",
        lambda: symbolic.series(sector(20), 1, name=0) == 1 - a * t,
    ),
    "too many starting states": Cure(
        lambda: symbolic.series(half_in_default(11), name=0),
        "^(?!.*series).*model.subs",
        lambda: (
            mc.survival(half_in_default(11).subs({a: 0.1, b: 0}), 0, 2)
            == approx(math.exp(-0.2) / 2)
        ),
    ),
}


@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_is_tested():
    errors = [cure.error() for cure in CURES.values()]
    assert untested(errors, *MODULES) == []
