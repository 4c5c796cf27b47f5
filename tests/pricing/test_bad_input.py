import math

import pytest
import sympy

import markovcredit as mc
from markovcredit import pricing
from tests.pricing.markets import THREE


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: mc.CDS("A", 0), "positive"),
        (lambda m: mc.CDS("A", 5, 40), "such as 0.4"),
        (lambda m: mc.CDS("A", 5, frequency=0), "frequency"),
        (lambda m: mc.CDS("A", 5, seller="A"), "repeated"),
        (lambda m: mc.ZeroBond("A", 5, scheme="tresury"), "did you mean 'treasury'"),
        (lambda m: mc.Tranche(0.07, 0.03, 5), "below"),
        (lambda m: mc.Tranche(3, 7, 5), "such as 0.03"),
        (lambda m: mc.price(mc.CDS("a", 5), m, 0.03), "did you mean 'A'"),
        (lambda m: mc.price(m, mc.CDS("A", 5), 0.03), "instrument first"),
        (lambda m: mc.price(mc.CDS("A", 5), m, {1: 0.02}), "from_zero_rates"),
        (lambda m: mc.price(mc.CDS("A", 5), m, {"B": {"N": 0.02}}), "missing for state 'D'"),
        (lambda m: mc.price(mc.CDS("A", 5), m, math.nan), "finite"),
        (lambda m: mc.price(mc.CDS("A", 5), m, sympy.Symbol("r")), "frequency=None"),
        (lambda m: mc.price(mc.KthToDefault(3, 5), m, 0), "only 2 names"),
        (
            lambda m: mc.price(mc.KthToDefault(1, 5, {"A": 0.4}), m, 0),
            "no recovery is given for 'B'",
        ),
        (lambda m: mc.price(mc.CDS("A", 5), mc.simulate(m, 1, 10), 0), "whole life"),
    ],
)
def test_bad_input_raises(looping, ask, message):
    with pytest.raises(mc.MarkovCreditError, match=message):
        ask(looping)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: pricing.sensitivities([mc.CDS("A", 5)], m, 0), "one instrument"),
        (lambda m: pricing.jump_to_default([mc.CDS("A", 5)], m, 0, "A"), "one instrument"),
        (lambda m: pricing.jump_to_default(mc.CDS(1, 5), THREE, 0, 2), "unknown name 2"),
        (lambda m: pricing.sensitivities(mc.KthToDefault(1, 5), THREE, 0), "needs a Model"),
        (lambda m: mc.price(pricing.Claim(pricing.OnMove(lambda s: 1, 5)), m, 0), "two dicts"),
        (lambda m: mc.price(pricing.Claim(pricing.OnDate(lambda a, b: 1, 5)), m, 0), "one dict"),
        (
            lambda m: mc.price(pricing.Claim(pricing.OnDate(pricing.Total(3), 5)), m, 0),
            "Total needs a function",
        ),
    ],
)
def test_an_error_names_its_cause(looping, ask, message):
    with pytest.raises(mc.InputError, match=message):
        ask(looping)


def test_percent_and_basis_points_are_caught(looping):
    for slip in (lambda: mc.CDS("A", 5, spread=100), lambda: mc.CouponBond("A", 5, 5)):
        with pytest.raises(mc.InputError, match="as a fraction"):
            slip()
    with pytest.warns(mc.DataWarning, match="300%"):
        mc.price(mc.CDS("A", 5), looping, 3)
