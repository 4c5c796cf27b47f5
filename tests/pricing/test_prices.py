import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import QuantLib as ql
import sympy
from hypothesis import given, settings
from scipy.integrate import quad
from scipy.linalg import expm

import markovcredit as mc
from markovcredit import conditional, pricing
from tests.support import reference

POOL = mc.Model([mc.Pool("p", 10, 0.01), mc.Contagion("p", "p", add=0.02)])
THREE = mc.Chain({(1, 2): 0.3, (2, 1): 0.2, (1, 3): 0.05, (2, 3): 0.4})


def test_the_reference_figures(looping):
    for scheme, expected in (("treasury", 0.803885665882), ("par", 0.806796973827)):
        assert mc.price(mc.ZeroBond("A", 5, 0.4, scheme), looping, 0.03).value == pytest.approx(
            expected, abs=1e-12
        )
    spread = mc.price(mc.CDS("A", 5, frequency=None), looping, 0.03).par_spread
    assert 1e4 * spread == pytest.approx(139.052039821, abs=1e-9)
    apart = mc.Model.from_matrix(np.where(np.eye(10), 0.01, 0.02))
    for model in (POOL, apart):
        found = [
            1e4 * x.par_spread
            for x in mc.price([mc.KthToDefault(k, 5) for k in range(1, 6)], model, 0.03)
        ]
        np.testing.assert_allclose(
            found, [602.24619, 240.90426, 109.32258, 49.02036, 20.60917], atol=6e-6, rtol=0
        )


@pytest.mark.parametrize("intensity", [1e-12, 0.02, 1e6])
def test_a_flat_spread_is_intensity_times_loss(intensity):
    swap = mc.CDS("A", 30, 0.25, frequency=None)
    found = mc.price(swap, mc.Model([mc.Firm("A", intensity)]), 0.03)
    assert found.par_spread == pytest.approx(0.75 * intensity, rel=1e-10, abs=0)


def obvious_legs(model, short_rate, maturity, frequency, notional, paid):
    """Protection and annuity, by quadrature of the obvious generator's fluxes."""
    states, law, legs = reference.joint_states(model), reference.start(model), np.zeros(2)
    outstanding, rate = (
        np.array(list(map(notional, states))),
        np.array(list(map(short_rate, states))),
    )
    amounts = np.array([[paid(a, b) if a != b else 0 for b in states] for a in states])
    dates = np.append(0, np.arange(maturity, 0, -1 / frequency)[::-1])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    for begin, end in pairwise(sorted({*dates, *reference.BREAKS})):
        Q, since = reference.generator(model, begin), dates[dates <= begin].max()
        for t, weight in zip(begin + (nodes + 1) / 2 * (end - begin), weights / 2 * (end - begin)):
            flux = (law @ expm((Q - np.diag(rate)) * (t - begin)))[:, None] * Q
            legs += weight * np.array(
                [np.sum(flux * amounts), -(t - since) * flux.sum(axis=0) @ outstanding]
            )
        law = law @ expm((Q - np.diag(rate)) * (end - begin))
        legs[1] += (end in dates) * (end - since) * law @ outstanding
    return legs


def swaps_on(model):
    """Instruments, each with its outstanding notional and its payment in plain Python."""
    names, parts = reference.obligors(model), reference.entities(model)
    sizes = {x: getattr(parts[x], "size", 1) for x in names}
    recoveries = {x: 0.1 * i for i, x in enumerate(names)}

    def total(state, weight):
        return sum(weight(x) * reference.defaults_in(parts[x], state[x]) for x in names)

    def count(state):
        return total(state, lambda x: 1)

    def loss(state):
        return total(state, lambda x: 1 - recoveries[x])

    def living(state, x):
        return 1 - reference.defaults_in(parts[x], state[x]) / sizes[x]

    def layer(state):
        return np.clip(loss(state) / sum(sizes.values()), 0.2, 0.9) / 0.7

    def tranche_left(state):
        top = min(0.9, 1 - total(state, recoveries.get) / sum(sizes.values()))
        return max(top / 0.7 - layer(state), 0)

    k = min(2, sum(sizes.values()))
    yield (
        mc.KthToDefault(k, 3.2, recoveries, 2),
        lambda s: 1.0 * (count(s) < k),
        lambda a, b: (loss(b) - loss(a)) / (count(b) - count(a)) if count(a) < k <= count(b) else 0,
    )
    yield mc.Tranche(0.2, 0.9, 3.2, recoveries, 2), tranche_left, lambda a, b: layer(b) - layer(a)
    name, parties = names[0], names[1:3]
    yield (
        mc.CDS(name, 3.2, 0.3, 2, **dict(zip(("seller", "buyer"), parties))),
        lambda s: math.prod(living(s, x) for x in [name, *parties]),
        lambda a, b: (
            0.7 * (living(a, name) - living(b, name)) * math.prod(living(b, x) for x in parties)
        ),
    )


@settings(max_examples=20)
@given(reference.seeds)
def test_swaps_match_obvious_fluxes_and_simulation(seed):
    model = reference.random_model(seed, states=(6, 32))
    driver = model.names[-1]
    by_state = {
        x: 0.03 * i - 0.01
        for i, x in enumerate(reference.local_states(reference.entities(model)[driver]))
    }
    discount, short_rate = (
        (0.04, lambda s: 0.04) if seed % 2 else ({driver: by_state}, lambda s: by_state[s[driver]])
    )
    paths = mc.simulate(model, 4, 5000, seed=seed)
    for swap, notional, paid in swaps_on(model):
        found = mc.price(swap, model, discount)
        expected = obvious_legs(model, short_rate, 3.2, 2, notional, paid)
        np.testing.assert_allclose(
            [found.protection_leg, found.annuity], expected, rtol=1e-10, atol=1e-13
        )
        simulated = mc.price(replace(swap, spread=found.par_spread), paths, discount)
        assert abs(simulated.value) <= 4.5 * simulated.standard_error + 1e-3


def test_prices_on_the_kernel(request):
    model = reference.random_model(2, states=(300, 900))
    swaps = [swap for swap, *_ in swaps_on(model)]
    expected = [x.par_spread for x in mc.price(swaps, model, 0.03)]
    request.getfixturevalue("matrix_free")
    np.testing.assert_allclose(
        [x.par_spread for x in mc.price(swaps, model, 0.03)], expected, rtol=1e-10
    )


def test_functions_of_time_in_the_model_and_the_discount():
    model = mc.Model([mc.Firm("A", lambda t: 0.1 * t), mc.Firm("B", 0.2)])
    found = mc.price(mc.CDS("A", 2, 0, None, "B"), model, lambda t: 0.02 * t)
    assert found.protection_leg == pytest.approx(
        quad(lambda t: 0.1 * t * math.exp(-0.06 * t * t - 0.2 * t), 0, 2)[0], rel=1e-10
    )
    safe = quad(lambda t: 0.1 * t * math.exp(-0.06 * t * t), 0, 2)[0]
    assert found.cva == pytest.approx(safe - found.protection_leg, rel=1e-9)


def test_tranches_add_up_to_the_index():
    cuts = [0, 0.03, 0.1, 0.3, 0.7, 1]
    unlike = mc.Model.from_matrix(np.random.default_rng(0).uniform(0, 0.1, (12, 12)))
    for model, recovery in ((POOL, 0.4), (unlike, np.sqrt(np.linspace(0.01, 0.5, 12)))):
        *tranches, index = mc.price(
            [*(mc.Tranche(a, b, 5, recovery) for a, b in pairwise(cuts)), mc.Index(5, recovery)],
            model,
            0.03,
        )
        for leg in ("protection", "annuity"):
            assert np.diff(cuts) @ [x.legs[leg] for x in tranches] == pytest.approx(
                index.legs[leg], rel=1e-11
            )
    assert mc.price(mc.Index(5), POOL, 0.03).par_spread == pytest.approx(
        mc.price(mc.CDS("p", 5), POOL, 0.03).par_spread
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
    laws = {
        t: math.exp(-0.02 * t) * expm(t * THREE.generator.to_numpy())[0] for t in (0.25, 1.25, 2.25)
    }
    expected = sum(min(t, 1) * law @ [0.05, 0.06, 0] for t, law in laws.items()) + laws[2.25] @ [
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


def test_first_to_jump_matches_the_reduction_of_section_2_3_4():
    firms = [mc.RatedFirm(name, THREE, 2 if name == "c" else 1) for name in "pbc"]
    links = [mc.Contagion(list("pbc"), list("pbc"), multiply={2: 1.5, 3: 3}, moves="all")]
    model, swap = mc.Model(firms + links), mc.FirstToJump(["b", "c"], 4, {"b": 2, "c": 1}, None)
    stress = np.array([1, 1.5, 3])
    exits = {"b": 0.35 * 1.5 * stress, "c": 0.6 * stress}
    killed = 1.5 * THREE.generator.to_numpy() - np.diag(exits["b"] + exits["c"] + 0.03)
    occupation = np.linalg.solve(killed, expm(4 * killed) - np.eye(3))[0]
    found = mc.price(swap, model, 0.03)
    assert found.protection_leg == pytest.approx(
        occupation @ (2 * exits["b"] + exits["c"]), rel=1e-11
    )
    assert found.annuity == pytest.approx(occupation.sum(), rel=1e-11)
    simulated = mc.price(swap, mc.simulate(model, 4, 30_000, seed=0), 0.03)
    assert abs(simulated.par_spread - found.par_spread) < 4 * simulated.par_spread_error


def test_guaranteed_debt_is_theorem_4(looping):
    debt, law = mc.GuaranteedDebt(["A", "B"], 5, [0.4, 0.3]), reference.transition(looping, 5)[0]
    odds_a, odds_b = math.expm1(0.1), math.expm1(0.15)
    expected = (
        math.exp(-0.15) * law[0] * (1.3 * (law[1] + law[2]) / law[0] - 0.7 * odds_a - 0.6 * odds_b)
    )
    found = pricing.guaranty_value(debt, looping, 0.03)
    assert (found.value, found.mitigation - found.contagion) == pytest.approx((expected, expected))


def test_formulas_of_liang_and_of_bielecki_and_rutkowski():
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


def test_a_claim_of_ones_own(looping):
    claim = pricing.Claim(
        {
            "protection": pricing.OnMove({"A": {"D": 0.6}}, 5),
            "again": pricing.OnMove(lambda a, b: 0.6 * (a["A"] != b["A"]), 5, depends_on="A"),
            "annuity": [
                pricing.WhileIn({"A": "N"}, 2),
                pricing.WhileIn(lambda s: s["A"] == "N", 5, start=2),
            ],
            "both": pricing.OnDate(pricing.Total(lambda count: count == 2), 5),
        }
    )
    legs = mc.price(claim, looping, 0.03).legs
    assert [1e4 * legs[x] / legs["annuity"] for x in ("protection", "again")] == pytest.approx(
        [139.052039821] * 2
    )
    assert legs["both"] == pytest.approx(0.042746519336 * math.exp(-0.15))


def test_curves():
    for curve in (
        mc.Curve.from_zero_rates({3: 0.02, 1: -0.01}),
        mc.Curve.from_discount_factors({0: 1, 1: math.exp(0.01), 3: math.exp(-0.06)}),
    ):
        np.testing.assert_allclose(
            -np.log(curve.discount_factor([0.5, 2, 5])), [-0.005, 0.025, 0.13]
        )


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


def quantlib_market(rate):
    """Thirty-day months and no calendar, so that dates are year fractions."""
    today, days = ql.Date(20, 1, 2020), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    return today, days, ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))


def test_a_cds_matches_quantlib():
    today, days, discount = quantlib_market(0.03)
    dates = [today + ql.Period(years, ql.Years) for years in (0, 1, 3, 5)]
    curve = ql.DefaultProbabilityTermStructureHandle(
        ql.HazardRateCurve(dates, [0.01, 0.01, 0.02, 0.04], days)
    )
    schedule = ql.MakeSchedule(
        today,
        dates[-1],
        ql.Period(ql.Quarterly),
        calendar=ql.NullCalendar(),
        convention=ql.Unadjusted,
    )
    swap = ql.CreditDefaultSwap(
        ql.Protection.Buyer,
        1,
        0.01,
        schedule,
        ql.Unadjusted,
        days,
        True,
        True,
        today,
        None,
        days,
        False,
    )
    swap.setPricingEngine(ql.MidPointCdsEngine(curve, 0.4, discount))
    found = mc.price(
        mc.CDS("A", 5, spread=0.01),
        mc.Model([mc.Firm("A", mc.Steps([1, 3], [0.01, 0.02, 0.04]))]),
        0.03,
    )
    assert (found.par_spread, found.value) == pytest.approx(
        (swap.fairSpread(), swap.NPV()), abs=1e-5
    )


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
def test_bad_input_is_refused(looping, ask, message):
    with pytest.raises(mc.MarkovCreditError, match=message):
        ask(looping)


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
def test_a_refusal_names_its_cause(looping, ask, message):
    with pytest.raises(mc.InputError, match=message):
        ask(looping)


def test_paths_cannot_price_market_recovery_under_a_function_of_time():
    paths = mc.simulate(mc.Model([mc.Firm("A", lambda t: 0.02 * t)]), 5, 10, seed=1)
    with pytest.raises(mc.MethodError, match="the intensity of 'A'"):
        mc.price(mc.ZeroBond("A", 5, 0.4, "market"), paths, 0.03)


def test_percent_and_basis_points_are_caught(looping):
    for slip in (lambda: mc.CDS("A", 5, spread=100), lambda: mc.CouponBond("A", 5, 5)):
        with pytest.raises(mc.InputError, match="as a fraction"):
            slip()
    with pytest.warns(mc.DataWarning, match="300%"):
        mc.price(mc.CDS("A", 5), looping, 3)


def test_a_swap_on_a_name_in_default_is_worth_nothing(looping):
    assert mc.price(mc.CDS("A", 5), looping.starting_at({"A": "D"}), 0.03).value == 0
