"""Each cure that the Gaussian factor offers is followed, and leads to the right answer."""

import math

import numpy as np
import pytest
import sympy
from pytest import approx
from scipy import stats

import markovcredit as mc
from markovcredit.cycle import conditional_matrix, gaussian_factor, shift
from tests.support.cures import Cure, untested

MODULES = ("cycle/**/*.py",)

CHAIN = mc.Chain({("A", "B"): 0.1, ("B", "D"): 0.05})
PD = -math.expm1(-0.05)
SYMBOLIC = mc.Chain({("A", "B"): 0.1, ("B", "D"): sympy.Symbol("rate")})
WORST_FIRST = {("weak", "D"): 0.05, ("strong", "weak"): 0.1}
TWO_ENDS = {("B", "lost"): 0.05, ("A", "sold"): 0.1}
SWINGING = mc.Chain({("A", "B"): 2, ("B", "A"): 2, ("B", "C"): 2, ("C", "B"): 2, ("C", "D"): 0.05})
FIRMS = [mc.Firm("X", 0.05), mc.Firm("Y", 0.05)]
NO_RISK_IN_A = {"A": 0.0, "B": 0.9, "C": 0.0}


def ladder(size):
    """Grades that all default at the rate 0.05, the first of which is B."""
    return mc.Chain({(grade, "D"): 0.05 for grade in ["B", *range(size - 1)]})


def given_z(pd, z, rho):
    return stats.norm.cdf((stats.norm.ppf(pd) - math.sqrt(rho) * z) / math.sqrt(1 - rho))


def shifts_right(chain, correlation=0.2, grade="B"):
    found = mc.default_probability(shift(chain, -1, correlation), grade, 1)
    return found == approx(given_z(PD, -1, 0.2))


def keeps_pd(firms, correlation=0.2, t=1, **options):
    model = mc.Model(gaussian_factor(firms, correlation, t, **options))
    return mc.default_probability(model, "X", t) == approx(-math.expm1(-0.05 * t))


def matrix_is_the_formula():
    own = mc.transition_matrix(SWINGING, 1).loc["B", "D"]
    return conditional_matrix(SWINGING, -3, NO_RISK_IN_A).loc["B", "D"] == approx(
        given_z(own, -3, 0.9)
    )


CURES = {
    "a correlation of 1": Cure(lambda: shift(CHAIN, -1, 1), "below 1", lambda: shifts_right(CHAIN)),
    "symbols": Cure(
        lambda: shift(SYMBOLIC, -1, 0.2),
        "numbers for its symbols",
        lambda: shifts_right(CHAIN),
    ),
    "no default state": Cure(
        lambda: shift(mc.Chain(TWO_ENDS, default=False), -1, 0.2),
        "default=",
        lambda: shifts_right(mc.Chain(TWO_ENDS, default="lost")),
    ),
    "too many states": Cure(
        lambda: shift(ladder(40), -1, 0.2), "merge", lambda: shifts_right(ladder(39))
    ),
    "worst first": Cure(
        lambda: shift(mc.Chain(WORST_FIRST, ["weak", "strong", "D"]), -1, 0.2),
        "states= in that order",
        lambda: shifts_right(mc.Chain(WORST_FIRST, ["strong", "weak", "D"]), grade="weak"),
    ),
    "a list of correlations": Cure(
        lambda: shift(CHAIN, -1, [0.1, 0.2]),
        "dict of them by grade",
        lambda: shifts_right(CHAIN, {"A": 0.1, "B": 0.2}),
    ),
    "a misspelt grade": Cure(
        lambda: shift(CHAIN, -1, {"A": 0.1, "b": 0.2}),
        "did you mean 'B'",
        lambda: shifts_right(CHAIN, {"A": 0.1, "B": 0.2}),
    ),
    "a grade left out": Cure(
        lambda: shift(CHAIN, -1, {"B": 0.2}),
        "give each grade one",
        lambda: shifts_right(CHAIN, {"A": 0.1, "B": 0.2}),
    ),
    "no generator": Cure(
        lambda: shift(SWINGING, -3, NO_RISK_IN_A), "conditional_matrix", matrix_is_the_formula
    ),
    "no firms": Cure(lambda: gaussian_factor([], 0.2, 1), "at least one", lambda: keeps_pd(FIRMS)),
    "a firm left out": Cure(
        lambda: gaussian_factor(FIRMS, {"X": 0.2}, 1),
        "one for each name",
        lambda: keeps_pd(FIRMS, {"X": 0.2, "Y": 0.3}),
    ),
    "a chain beyond a year": Cure(
        lambda: gaussian_factor([mc.RatedFirm("X", ladder(1), "B")], 0.3, 5, nodes=16),
        "Firms with Steps of intensities",
        lambda: keeps_pd([mc.Firm("X", mc.Steps([2], [0.08, 0.03]))], 0.3, 5),
    ),
    "a correlation for each of many chains": Cure(
        lambda: gaussian_factor(
            [mc.RatedFirm(i, CHAIN, "B") for i in range(100)],
            dict(enumerate(np.linspace(0.19, 0.21, 100))),
            1,
            nodes=4096,
        ),
        "give them by grade",
        lambda: keeps_pd([mc.RatedFirm("X", CHAIN, "B")], {"A": 0.19, "B": 0.21}),
    ),
}


@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_the_cure_works(cure):
    cure.check()


def test_every_cure_is_tested():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []
