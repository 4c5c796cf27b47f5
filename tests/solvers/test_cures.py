"""Every cure that a solver's message offers works when it is followed."""

from math import exp, expm1
from unittest import mock

import pytest
import sympy
from pytest import approx

import markovcredit as mc
from markovcredit import Chain, Curve, Firm, Model, RatedFirm, Steps
from tests.support.cures import Cure, untested

MODULES = ("solvers/*.py", "solvers/matrix_free/*.py")

RISING = Model([Firm("A", lambda t: 0.1 * t)])


def default_probability(chain, t=1, **options):
    return mc.transition_matrix(chain, t, **options).loc["A", "D"]


def two_stages(first, second):
    return Chain({("A", "B"): first, ("B", "D"): second})


def cycling(rate):
    """Both grades default at the rate 0.1, so the cycle between them changes nothing."""
    rates = {("A", "B"): rate, ("B", "A"): rate, ("A", "D"): 0.1, ("B", "D"): 0.1}
    return Model([RatedFirm("X", Chain(rates), "A")])


def mean_time_by_sweeps(rate):
    limits = {"_DENSE_STATES": 0, "_MAX_SWEEPS": 60}
    with mock.patch.multiple("markovcredit.solvers.absorption", **limits):
        return mc.expected_default_time(cycling(rate), "X")


def survival_without_squaring(rate):
    with mock.patch("markovcredit.solvers.costs._SQUARING_STATES", 0):
        return mc.survival(cycling(rate), "X", 1)


def survival_if_the_estimate_misses(rate):
    """The cost is estimated from a sample of states, which here misses the fast ones."""
    generator = "markovcredit.statespace.generator.JointGenerator"
    with mock.patch(f"{generator}.exit_bound", 1.0), mock.patch(f"{generator}.largest_exit", 1.0):
        return survival_without_squaring(rate)


def default_backwards(intensity):
    with mock.patch("markovcredit.solvers.backward._WHOLE_MATRIX_STATES", 1):
        return mc.conditional.default_probability(Model([Firm("A", intensity)]), "A", 2).iloc[0]


def survival_in_few_short_steps(rate):
    with mock.patch("markovcredit.solvers.ode._MAX_SHORT_STEPS", 2):
        return mc.survival(Model([Firm("A", rate)]), "A", 2)


CURES = {
    "an unknown method": Cure(
        lambda: default_probability(Chain({("A", "D"): 0.1}), method="Auto"),
        "did you mean 'auto'",
        lambda: (
            default_probability(Chain({("A", "D"): 0.1}), method="auto") == approx(-expm1(-0.1))
        ),
    ),
    "expm for a function of time": Cure(
        lambda: mc.survival(RISING, "A", 2, method="expm"),
        "method='auto'",
        lambda: mc.survival(RISING, "A", 2, method="auto") == approx(exp(-0.2)),
    ),
    "expm for a stiff chain": Cure(
        lambda: mc.survival(cycling(1e11), "X", 1, method="expm"),
        "method='auto'",
        lambda: mc.survival(cycling(1e11), "X", 1, method="auto") == approx(exp(-0.1)),
    ),
    "expm for a tiny probability": Cure(
        lambda: default_probability(Chain({("A", "D"): 1e-20}), method="expm"),
        "method='auto'",
        lambda: default_probability(Chain({("A", "D"): 1e-20})) == approx(-expm1(-1e-20), abs=0),
    ),
    "a defective generator": Cure(
        lambda: default_probability(two_stages(1, 1), method="eigen"),
        "method='auto'",
        lambda: default_probability(two_stages(1, 1), method="auto") == approx(1 - 2 * exp(-1)),
    ),
    "a nearly defective generator": Cure(
        lambda: mc.eigendecomposition(two_stages(1, 1 + 1e-10)),
        "use transition_matrix",
        lambda: default_probability(two_stages(1, 1 + 1e-10)) == approx(1 - 2 * exp(-1)),
    ),
    "too long a series": Cure(
        lambda: survival_without_squaring(1e8),
        "lower the fastest rates",
        lambda: survival_without_squaring(10) == approx(exp(-0.1)),
    ),
    "a fast state that the estimate missed": Cure(
        lambda: survival_if_the_estimate_misses(1e8),
        "lower its rates",
        lambda: survival_if_the_estimate_misses(10) == approx(exp(-0.1)),
    ),
    "cycles too fast for the sweeps": Cure(
        lambda: mean_time_by_sweeps(100),
        "slower cycles",
        lambda: mean_time_by_sweeps(0.1) == approx(10),
    ),
    "a function of time, backwards": Cure(
        lambda: default_backwards(lambda t: 0.1 if t < 1 else 0.2),
        "Steps",
        lambda: default_backwards(Steps([1], [0.1, 0.2])) == approx(1 - exp(-0.3)),
    ),
    "a rate that cannot be integrated": Cure(
        lambda: Curve(lambda t: 0.01 / (t + 1e-300) ** 0.99).discount_factor(2),
        "Steps",
        lambda: Curve(Steps([0.01], [0.9, 0.01])).discount_factor(2) == approx(exp(-0.0289)),
    ),
    "a rate that jumps": Cure(
        lambda: survival_in_few_short_steps(lambda t: 0.0 if t < 1 else 0.2),
        "Steps",
        lambda: survival_in_few_short_steps(Steps([1], [0.0, 0.2])) == approx(exp(-0.2)),
    ),
    "a curve with symbols": Cure(
        lambda: Curve(sympy.Symbol("r")).discount_factor(2),
        "give them values",
        lambda: Curve(0.03).discount_factor(2) == approx(exp(-0.06)),
    ),
}


@pytest.mark.parametrize("name", CURES)
def test_the_cure_works(name):
    CURES[name].check()


def test_every_cure_is_tested():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []
