import math

import numpy as np
import pytest
import sympy
from scipy.linalg import expm

import markovcredit as mc
from markovcredit import conditional, pricing
from tests.pricing.markets import THREE


def test_sensitivities_and_the_jump_to_default(looping):
    model, bond = mc.Model([mc.Firm("A", 0.02), mc.Firm("B", 0)]), mc.ZeroBond("A", 5)
    assert dict(pricing.sensitivities(bond, model, 0.03)) == pytest.approx(
        {"A": -5 * math.exp(-0.25), "B": 0, "discount": -5 * math.exp(-0.25)}, rel=1e-8, abs=1e-9
    )
    a, R = sympy.symbols("a R")
    found = pricing.sensitivities(
        mc.CDS("A", 5, R, None), mc.Model([mc.Firm("A", a)]), 0.03, {a: 0, R: 0.4}, of="par_spread"
    )
    assert dict(found) == pytest.approx({"a": 0.6, "R": 0}, abs=1e-9)
    before = mc.price(bond, looping, 0.03).value
    assert pricing.jump_to_default(bond, looping, 0.03, "B") == pytest.approx(
        math.exp(-0.5) - before
    )
    for swap, paid in (
        (mc.KthToDefault(1, 5, upfront=0.1), 0.6),
        (mc.FirstToJump("A", 5), 1),
        (mc.CDS("A", 5, seller="B"), 0.6),
    ):
        expected = paid - mc.price(swap, looping, 0.03).protection_leg
        assert pricing.jump_to_default(swap, looping, 0.03, "A") == pytest.approx(expected)


def test_a_spread_curve():
    curve = pricing.spread_curve(mc.Model([mc.Firm("A", mc.Steps([1], [0.01, 0.04]))]), "A", [3, 1])
    np.testing.assert_allclose(curve.iloc[:, 1:], [[0.01, 0.04, 0.01], [0.03, 0.04, 0.04]])


@pytest.mark.parametrize("shock", [0, 0.3])
def test_a_default_is_news_about_a_hidden_state(shock):
    still = mc.Chain({("boom", "bust"): 0, ("bust", "boom"): 0}, ["boom", "bust"])
    model = mc.Model(
        [
            mc.Factor("e", still, "boom"),
            mc.Firm("A", 0.01),
            mc.Firm("B", 0.01),
            mc.Contagion("e", ["A", "B"], when="bust", multiply=20),
            mc.Shock(["A", "B"], shock),
        ]
    ).starting_at({"e": {"boom": 0.75, "bust": 0.25}})
    prior, own = np.array([0.75, 0.25]), np.array([0.01, 0.2])
    posterior, bonds = prior * own / (prior @ own), np.exp(-5 * (own + shock))
    found = pricing.jump_to_default(mc.ZeroBond("A", 5), model, 0, "B")
    assert found == pytest.approx((posterior - prior) @ bonds)
    market = np.exp(-5 * 0.6 * (own + shock))
    found = pricing.jump_to_default(mc.ZeroBond("A", 5, 0.4, "market"), model, 0, "A")
    assert found == pytest.approx((0.4 * posterior - prior) @ market)


def test_a_jump_to_default_agrees_with_the_filter():
    cycle = mc.Chain({("boom", "bust"): 0.2, ("bust", "boom"): 0.8})
    parts = [mc.Factor("e", cycle, "boom"), mc.Firm("A", 0.01), mc.Firm("B", 0.01)]
    model = mc.Model([*parts, mc.Contagion("e", ["A", "B"], when="bust", multiply=20)])
    swap, seen = mc.CDS("A", 5), conditional.observe(model, 2, alive=["A", "B"])
    after = conditional.observe(model, 2, defaults={"B": 2}, alive=["A"])
    expected = mc.price(swap, after, 0.03).value - mc.price(swap, seen, 0.03).value
    assert pricing.jump_to_default(swap, seen, 0.03, "B") == pytest.approx(expected, rel=1e-10)


def test_risk_on_a_chain():
    generator = np.array([[-0.35, 0.3, 0.05], [0.2, -0.6, 0.4], [0, 0, 0]])
    bond, value = mc.ZeroBond(2, 5), math.exp(-0.15) * (1 - expm(5 * generator)[1, 2])
    assert dict(pricing.sensitivities(bond, THREE, 0.03)) == pytest.approx(
        {2: -5 * value, "discount": -5 * value}, rel=1e-8
    )
    assert pricing.jump_to_default(bond, THREE, 0.03, 2) == pytest.approx(-value)


def test_a_sensitivity_at_the_top_of_a_range():
    R, model = sympy.Symbol("R"), mc.Model([mc.Firm("A", 0.02)])
    swap = mc.CDS("A", 5, R, None)
    found = pricing.sensitivities(swap, model, 0.03, {R: 1}, of="par_spread")
    assert found["R"] == pytest.approx(-0.02, rel=1e-8)
