"""Every cure that a jump-threshold model offers gives the right answer when it is followed."""

import math

import pytest
from pytest import approx

import markovcredit as mc
from markovcredit import levy
from tests.support.cures import Cure, untested

MODULES = ("levy/**/*.py",)

# Its tail integral is 0.01 / |level|, so 0.02 at the level -0.5.
JUMPS = levy.Stable(1, 0.01)
CYCLE = mc.Chain({("boom", "bust"): 0.2, ("bust", "boom"): 0.8})
ECONOMY = mc.Factor("economy", CYCLE, "boom")
LEVELS = {"boom": -0.5, "bust": -0.5}


def model(size, copula=None, level=-0.5):
    return levy.threshold_model(dict.fromkeys(range(size), (JUMPS, level)), copula)


def with_own_factors(size):
    factors = [mc.Factor(f"economy {i}", CYCLE, "boom") for i in range(size)]
    return levy.threshold_model({i: (JUMPS, {x: LEVELS}) for i, x in enumerate(factors)})


def is_right(model):
    """Whatever the copula, one name defaults at its own tail integral."""
    return mc.survival(model, 0, 5) == approx(math.exp(-0.1))


def flat(t):
    return -0.5


CURES = {
    "no dependence": Cure(
        lambda: levy.Frank(0), "Independent", lambda: levy.Independent()(0.02, 0.03) == 0
    ),
    "no copula": Cure(
        lambda: model(2, "frank"), "use Frank", lambda: is_right(model(2, levy.Frank(50)))
    ),
    "too many subsets": Cure(
        lambda: model(13, levy.Clayton(1)),
        "Independent or Dependent",
        lambda: is_right(model(13, levy.Independent())) and is_right(model(13, levy.Dependent())),
    ),
    "too many functions, made independent": Cure(
        lambda: model(13, levy.Frank(50), flat),
        "the Independent copula",
        lambda: is_right(model(13, levy.Independent(), flat)),
    ),
    "too many functions, made steps": Cure(
        lambda: model(13, levy.Frank(50), flat),
        "Steps with the Dependent copula",
        lambda: is_right(model(13, levy.Dependent(), mc.Steps([1], [-0.5, -0.5]))),
    ),
    "too many factors": Cure(
        lambda: with_own_factors(10), "use fewer", lambda: is_right(with_own_factors(2))
    ),
    "no firms": Cure(
        lambda: levy.threshold_model([(JUMPS, -0.5)]),
        r"{name: \(process, level\)}",
        lambda: is_right(levy.threshold_model({0: (JUMPS, -0.5)})),
    ),
    "a state without a level": Cure(
        lambda: model(1, level={ECONOMY: {"boom": -0.5}}),
        r"each of the states \['boom', 'bust'\]",
        lambda: is_right(model(1, level={ECONOMY: LEVELS})),
    ),
    "too much skew": Cure(
        lambda: levy.NIG(1, -2, 1),
        r"within \+-alpha",
        lambda: levy.NIG(1, -0.5, 1).tail(-0.5) > levy.NIG(1, 0.5, 1).tail(-0.5),
    ),
    "no function": Cure(
        levy.Process,
        "density=",
        lambda: levy.Process(density=lambda x: 0.01 / x**2).tail(-0.5) == approx(0.02),
    ),
}


@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_is_tested():
    errors = [cure.error() for cure in CURES.values()]
    assert untested(errors, *MODULES) == []
