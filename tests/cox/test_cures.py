"""Every cure that a stochastic intensity offers gives the right answer when it is followed."""

import math

import pytest
from pytest import approx

import markovcredit as mc
from markovcredit import cox
from tests.support.cures import Cure, untested

MODULES = ("cox/**/*.py",)

# With no volatility, a factor that starts at its mean stays there.
CONSTANT = cox.CIR(0.03, 0.5, 0.03, 0)
FIRM = cox.Intensity({CONSTANT: 1})
PAIR = cox.InteractingPair(FIRM, FIRM, 0, 0)
ECONOMY = mc.Factor("economy", mc.Chain({("boom", "bust"): 0.2, ("bust", "boom"): 0.8}), "boom")


def survival_with_a_loading():
    (factor,) = cox.discretize({"x": CONSTANT})
    return mc.survival(mc.Model([factor, mc.Firm("A", 0), cox.loading(factor, "A", 2)]), "A", 5)


CURES = {
    "a factor without levels": Cure(
        lambda: cox.loading(ECONOMY, "A"),
        "cox.discretize",
        lambda: survival_with_a_loading() == approx(math.exp(-0.3)),
    ),
    "too many levels": Cure(
        lambda: cox.discretize({"A": FIRM}, 10**12),
        "fewer points",
        lambda: (
            mc.survival(mc.Model(cox.discretize({"A": FIRM}, 3)), "A", 5) == approx(math.exp(-0.15))
        ),
    ),
    "a negative hazard rate": Cure(
        lambda: cox.Intensity({CONSTANT: 1}, -0.04).survival(5),
        "raise the shift",
        lambda: cox.Intensity({CONSTANT: 1}, -0.01).survival(5) == approx(math.exp(-0.1)),
    ),
    "three recoveries": Cure(
        lambda: PAIR.guaranty_value(5, [0.4, 0.3, 0.2]),
        "one for each of the two firms",
        lambda: (
            PAIR.guaranty_value(5, [0.4, 0.3]).value
            == approx(1.3 * math.exp(-0.15) * (1 - math.exp(-0.15)))
        ),
    ),
}


@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_is_tested():
    errors = [cure.error() for cure in CURES.values()]
    assert untested(errors, *MODULES) == []
