import math

import numpy as np
import pytest
import sympy
from scipy.linalg import expm

import markovcredit as mc
from markovcredit import conditional, pricing
from tests.pricing.markets import THREE
from tests.support import reference


def test_zero_bonds_match_the_reference_figures(looping):
    for scheme, expected in (("treasury", 0.803885665882), ("par", 0.806796973827)):
        assert mc.price(mc.ZeroBond("A", 5, 0.4, scheme), looping, 0.03).value == pytest.approx(
            expected, abs=1e-12
        )


def test_recovery_of_market_value_with_contagion(looping):
    alive = np.array([[-0.03 - 0.6 * 0.02, 0.03], [0, -0.6 * 0.07]]) - 0.03 * np.eye(2)
    bond = mc.ZeroBond("A", 5, 0.4, "market")
    expected = expm(5 * alive)[0].sum()
    assert mc.price(bond, looping, 0.03).value == pytest.approx(expected, rel=1e-13)
    simulated = mc.price(bond, mc.simulate(looping, 5, 100_000, seed=0), 0.03)
    assert abs(simulated.value - expected) < 4 * simulated.standard_error


def test_coupons_that_step_up():
    bond = mc.CouponBond(1, 2.25, 0.05, 0.3, frequency=1, step_up={2: 0.01})
    distributions = {
        t: math.exp(-0.02 * t) * expm(t * THREE.generator.to_numpy())[0] for t in (0.25, 1.25, 2.25)
    }
    expected = sum(
        min(t, 1) * distribution @ [0.05, 0.06, 0] for t, distribution in distributions.items()
    ) + distributions[2.25] @ [
        1,
        1,
        0.3,
    ]
    found = mc.price(bond, THREE, 0.02)
    assert found.value == pytest.approx(expected, rel=1e-13)
    promised = sum(
        x * math.exp(-(0.02 + found.yield_spread) * t)
        for t, x in ((0.25, 0.0125), (1.25, 0.05), (2.25, 1.05))
    )
    assert promised == pytest.approx(expected, rel=1e-13)
    flat = mc.price(
        mc.CouponBond("A", 7, 0.05, frequency=None), mc.Model([mc.Firm("A", 0.03)]), 0.02
    )
    assert (flat.value, flat.yield_spread) == pytest.approx((1, 0.03))


def test_a_guaranty_is_worth_its_mitigation_less_its_contagion(looping):
    """Theorem 4 of the paper on survival measures and guaranteed debt."""
    debt, distribution = (
        mc.GuaranteedDebt(["A", "B"], 5, [0.4, 0.3]),
        reference.transition(looping, 5)[0],
    )
    odds_a, odds_b = math.expm1(0.1), math.expm1(0.15)
    expected = (
        math.exp(-0.15)
        * distribution[0]
        * (
            1.3 * (distribution[1] + distribution[2]) / distribution[0]
            - 0.7 * odds_a
            - 0.6 * odds_b
        )
    )
    found = pricing.guaranty_value(debt, looping, 0.03)
    assert (found.value, found.mitigation - found.contagion) == pytest.approx((expected, expected))


def test_symbolic_prices_match_the_published_formulas():
    """Liang's Propositions 5 and 6, and the bond prices of Bielecki and Rutkowski (2003)."""
    a, b, c, r, d, T = sympy.symbols("a b c r delta T", positive=True)
    model, exp = mc.Model.from_matrix([[a, 0], [c - b, b]], ["1", "2"]), sympy.exp
    second = (a * exp(-c * T) + (b - c) * exp(-(a + b) * T)) / (a + b - c)
    for instrument, expected in (
        (mc.ZeroBond("1", T, d), exp(-r * T) * (d + (1 - d) * exp(-a * T))),
        (
            mc.ZeroBond("1", T, d, "par"),
            exp(-(r + a) * T) + d * a * (1 - exp(-(r + a) * T)) / (r + a),
        ),
        (mc.ZeroBond("1", T, d, "market"), exp(-(r + (1 - d) * a) * T)),
        (mc.ZeroBond("2", T, d), exp(-r * T) * (d + (1 - d) * second)),
    ):
        assert sympy.simplify(sympy.expand(mc.price(instrument, model, r).value - expected)) == 0
    assert sympy.simplify(mc.price(mc.CDS("1", T, 0.7, None), model, r).par_spread) == 3 * a / 10
    stepped, values = (
        mc.Model.from_matrix([[a, 0.1], [0.2, mc.Steps([1], [0.1, 0.2])]], ["1", "2"]),
        {a: 0.05},
    )
    for instrument in (
        mc.CDS("2", 5, frequency=None, seller="1"),
        mc.CouponBond("2", 2, 0.05, 0.4, "par"),
    ):
        found = mc.price(instrument, stepped, 0.03).value.subs(values)
        assert float(found) == pytest.approx(mc.price(instrument, stepped.subs(values), 0.03).value)


def test_a_price_from_a_filtered_distribution():
    model = mc.Model.from_matrix([[0.1, 0.4], [0.5, 0.2]], ["1", "2"])
    found = mc.price(mc.ZeroBond("1", 3), conditional.observe(model, 2, alive=["2"]), 0)
    assert found.value == pytest.approx(0.518612885599, abs=1e-12)


def test_paths_cannot_price_market_recovery_under_a_function_of_time():
    paths = mc.simulate(mc.Model([mc.Firm("A", lambda t: 0.02 * t)]), 5, 10, seed=1)
    with pytest.raises(mc.MethodError, match="the intensity of 'A'"):
        mc.price(mc.ZeroBond("A", 5, 0.4, "market"), paths, 0.03)
