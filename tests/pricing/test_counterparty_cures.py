"""Each cure that exposure and a close-out offer, followed to a figure in closed form."""

import math

import pytest
import sympy

import markovcredit as mc
from markovcredit.pricing import exposure_profile
from tests.support.cures import Cure, untested

MODULES = ("pricing/counterparty/*.py",)

SWAP = mc.CDS("A", 2, frequency=None, seller="B", close_out="risk-free", seller_recovery=0)
a = sympy.Symbol("a")


def firms(intensity=0.02):
    return mc.Model([mc.Firm("A", intensity), mc.Firm("B", 0.02)])


def is_priced(model, **options):
    """With no premium and no recovery from the seller, it pays if A defaults first."""
    value = mc.price(SWAP, model, 0, **options).value
    return value == pytest.approx(0.3 * -math.expm1(-0.08))


def has_exposure(model):
    exposure = exposure_profile(SWAP, model, 0, [0])["positive"].iloc[0]
    return exposure == pytest.approx(0.6 * -math.expm1(-0.04))


FLAT = mc.cox.Intensity({}, 0.02)
CURES = [
    Cure(
        lambda: exposure_profile([SWAP], firms(), 0, [0]),
        r"give CDS\(",
        lambda: has_exposure(firms()),
    ),
    Cure(
        lambda: is_priced(mc.simulate(firms(), 2, 2, seed=0)),
        "pass the Model",
        lambda: is_priced(firms()),
    ),
    Cure(
        lambda: has_exposure(FLAT),
        "cox.discretize",
        lambda: has_exposure(mc.Model(mc.cox.discretize({"A": FLAT, "B": FLAT}))),
    ),
    Cure(
        lambda: is_priced(firms(), method="expm"),
        "method='auto'",
        lambda: is_priced(firms(), method="auto"),
    ),
    Cure(lambda: is_priced(firms(a)), "model.subs", lambda: is_priced(firms(a).subs({a: 0.02}))),
]


@pytest.mark.parametrize("cure", CURES, ids=lambda cure: cure.says)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_has_a_row():
    errors = [cure.error() for cure in CURES]
    assert untested(errors, *MODULES) == []
