import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import markovcredit as mc
from markovcredit.pricing import exposure_profile, jump_to_default, sensitivities
from markovcredit.pricing.counterparty import adjustments
from tests.conftest import ROOT
from tests.pricing import three_firms

SWAP = mc.CDS("A", 2, frequency=2, seller="S", buyer="B", spread=0.03, close_out="risk-free")
GRADES = mc.Chain([[-0.32, 0.3, 0.02], [0.2, -0.35, 0.15], [0, 0, 0]], ["IG", "HY", "D"])


def trio(a=0.04, s=0.05, b=0.03, jump=0.06):
    firms = [mc.Firm("A", a), mc.Firm("S", s), mc.Firm("B", b)]
    return mc.Model([*firms, mc.Contagion("S", "A", add=jump)])


def figures(found):
    return [found.value, found.cva, found.dva, found.par_spread]


def close(expected, rel=1e-9):
    return pytest.approx(expected, rel=rel, abs=1e-14)


@pytest.mark.parametrize("spread", [0.0, 0.08, 0.13])
def test_the_price_matches_a_brute_force_chain(spread):
    swap = three_firms.swap(spread, upfront=0.01)
    found = mc.price(swap, three_firms.model(), three_firms.DISCOUNT)
    assert (found.cva, found.dva) == close(three_firms.adjustments(spread))
    assert found.par_upfront == close(three_firms.value(spread))
    legs = found.protection_leg - spread * found.annuity + found.legs["close-out"]
    assert found.value == close(legs - 0.01) == close(found.par_upfront - 0.01)


def test_the_brute_force_value_is_zero_at_the_par_spread_though_it_has_kinks():
    par = mc.price(three_firms.swap(0.01), three_firms.model(), three_firms.DISCOUNT).par_spread
    assert three_firms.kinks(par, 0.8, 1.25) + three_firms.kinks(par, 1.25, 1.75)
    assert three_firms.value(par) == pytest.approx(0, abs=1e-11)


def test_the_profile_matches_a_brute_force_chain():
    times = [1.6, 0.0, 0.25, 0.6, 0.8, 1.0]
    found = exposure_profile(
        three_firms.swap(0.08), three_firms.model(), three_firms.DISCOUNT, times
    )
    assert found.index.tolist() == times
    assert found.to_numpy() == close(np.array([three_firms.exposures(t, 0.08) for t in times]))


@pytest.mark.parametrize(("role", "spread"), [("seller", 0.02), ("buyer", 0.12)])
def test_the_value_matches_monte_carlo(role, spread):
    a, c, shock, jump, r, n = 0.05, 0.2, 0.03, 0.08, 0.03, 400_000
    parts = [mc.Firm("A", a), mc.Firm("C", c), mc.Shock(["A", "C"], shock)]
    model = mc.Model([*parts, mc.Contagion("C", "A", add=jump)])
    swap = mc.CDS("A", 5, 0.4, None, spread=spread, close_out="risk-free", **{role: "C"})
    clocks = np.random.default_rng(1).exponential(1 / np.array([a, c, shock]), (n, 3))
    t, first, later = np.minimum(clocks.min(axis=1), 5), clocks.argmin(axis=1), a + shock + jump
    rest = (0.6 * later - spread) * -np.expm1(-(r + later) * (5 - t)) / (r + later)
    owed = np.where(first == 1, rest, 0.6) * (t < 5)
    unpaid = 0.6 * (first > 0) * (np.maximum if role == "seller" else np.minimum)(owed, 0)
    cash = np.exp(-r * t) * (owed - unpaid) + spread * np.expm1(-r * t) / r
    found = mc.price(swap, model, r)
    for figure, sample in ((found.value, cash), (found.cva - found.dva, np.exp(-r * t) * unpaid)):
        assert abs(figure - sample.mean()) < 4 * sample.std() / math.sqrt(n) < 0.05 * abs(figure)


@pytest.mark.parametrize(("s", "jump"), [(1e-12, 0.06), (0.05, 30.0), (0.05, 1e6), (1e5, 0.06)])
def test_rare_and_stiff_defaults_match_the_closed_form(s, jump):
    swap = replace(SWAP, buyer=None, frequency=None)
    first, later = 0.07 + s, 0.07 + jump
    area = -math.expm1(-2 * first) / first
    area -= (math.exp(-2 * first) - math.exp(-2 * later)) / (later - first)
    expected = 0.6 * s * (0.6 * (0.04 + jump) - 0.03) / later * area
    assert mc.price(swap, trio(s=s, jump=jump), 0.03).cva == pytest.approx(expected, 1e-8, 0)


def test_functions_of_time_in_the_model_and_the_discount():
    def density(t):
        worth = quad(lambda u: 0.06 * u * math.exp(-0.06 * u * u), t, 1)[0]
        return 0.6 * 0.4 * t * math.exp(-0.2 * t * t) * worth

    model = mc.Model([mc.Firm("A", lambda t: 0.1 * t), mc.Firm("S", lambda t: 0.4 * t)])
    swap = mc.CDS("A", 1, seller="S", frequency=None, close_out="risk-free")
    assert mc.price(swap, model, lambda t: 0.02 * t).cva == close(quad(density, 0, 1)[0])


@pytest.mark.parametrize("pooled", ["A", "S", "B"])
@pytest.mark.parametrize("rated", [False, True])
def test_a_pool_stands_for_any_one_of_its_names(pooled, rated):
    others = [x for x in "ASB" if x != pooled]
    members, grades = [pooled, "two", "three"], ["IG", "IG", "HY"]

    def model(parts, names):
        everyone, firms = [*names, *others], [mc.Firm(x, 0.05) for x in others]
        ties = [mc.Contagion(everyone, everyone, add=0.02), mc.Shock([*names, others[0]], 0.01)]
        return mc.Model([*parts, *firms, *ties])

    pool = mc.Pool(pooled, 3, GRADES, {"IG": 2, "HY": 1}) if rated else mc.Pool(pooled, 3, 0.04)
    swap, expected = replace(SWAP, spread=0.06), []
    for order in (grades, grades[::-1]):
        firms = [
            mc.RatedFirm(x, GRADES, grade) if rated else mc.Firm(x, 0.04)
            for x, grade in zip(members, order)
        ]
        expected.append(figures(mc.price(swap, model(firms, members), 0.03))[:3])
    found = mc.price(swap, model([pool], [pooled]), 0.03)
    assert figures(found)[:3] == close(np.average(expected, axis=0, weights=[2, 1]))


def test_a_rated_reference_matches_a_firm_driven_by_its_grade():
    cycle = mc.Chain([[-0.3, 0.3], [0.2, -0.2]], ["IG", "HY"])
    rest = [mc.Firm("S", 0.05), mc.Firm("B", 0.03), mc.Contagion("S", "A", add=0.02)]
    driven = [mc.Factor("grade", cycle, "IG"), mc.Contagion("grade", "A", when="HY", add=0.13)]
    expected = mc.price(SWAP, mc.Model([mc.Firm("A", 0.02), *driven, *rest]), 0.03)
    found = mc.price(SWAP, mc.Model([mc.RatedFirm("A", GRADES, "IG"), *rest]), 0.03)
    assert figures(found) == close(figures(expected))


def test_a_large_model_is_pruned_and_lumped():
    def model(parts, names):
        links = mc.Contagion(names, ["A", "S"], add=0.003)
        return mc.Model([*trio().parts, *parts, links, mc.Firm("apart", 0.1)])

    names = [f"F{i}" for i in range(40)]
    many = model([mc.Firm(x, 0.02) for x in names], names)
    expected = mc.price(SWAP, model([mc.Pool("F", 40, 0.02)], ["F"]), 0.03)
    assert figures(mc.price(SWAP, many, 0.03)) == close(figures(expected))
    assert "value the swap on 'A' in every state" in str(mc.explain(mc.price, SWAP, many, 0.03))
    assert "328 states" in str(mc.explain(exposure_profile, SWAP, many, 0.03, 1))
    with pytest.raises(mc.TooLargeError, match="Pool"):
        exposure_profile(
            SWAP, model([mc.Firm(x, 0.01 * i) for i, x in enumerate(names)], names), 0, 1
        )


def test_panels_that_do_not_fit_in_memory_are_made_again(monkeypatch):
    expected = figures(mc.price(SWAP, trio(), 0.03))
    monkeypatch.setattr(adjustments, "_KEPT_SHARE", 0.0)
    assert figures(mc.price(SWAP, trio(), 0.03)) == expected


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.001, 0.5), min_size=5, max_size=5), st.floats(0, 1), st.floats(0, 1))
def test_the_adjustments_add_up_and_the_par_spread_is_fair(rates, seller, buyer):
    model = trio(*rates[:4])
    swap = replace(SWAP, spread=rates[4], seller_recovery=seller, buyer_recovery=buyer)
    found, safe = mc.price([swap, mc.CDS("A", 2, frequency=2, spread=rates[4])], model, 0.03)
    assert found.value == pytest.approx(safe.value - found.cva + found.dva, abs=1e-11)
    fair = mc.price(replace(swap, spread=found.par_spread), model, 0.03)
    assert fair.value == pytest.approx(0, abs=1e-11)


def test_only_dependence_makes_wrong_way_risk():
    swap, times = replace(SWAP, spread=0.01), [0.2, 1, 1.5]
    apart, tied = (exposure_profile(swap, trio(jump=x), 0.03, times) for x in (0, 0.06))
    assert apart["given_seller_default"].to_numpy() == close(apart["positive"].to_numpy())
    assert (tied["given_seller_default"] > 2 * tied["positive"]).all()


def test_a_profile_given_an_unlikely_survival():
    swap = replace(SWAP, frequency=None, spread=0.01)
    found = exposure_profile(swap, trio(s=25, jump=0), 0.03, [1.5, 1.9])["positive"]
    assert found[1.5] == close(math.exp(-0.06) * 0.014 * -math.expm1(-0.035) / 0.07, 1e-7)
    assert math.isnan(found[1.9])


def test_a_profile_after_maturity_without_parties_and_given_what_cannot_happen():
    found = exposure_profile(mc.CDS("A", 2), trio(), 0.03, [2, 3])
    assert found.to_dict("list") == {"positive": [0, 0], "negative": [0, 0]}
    assert exposure_profile(SWAP, trio(s=0), 0.03, 1)["given_seller_default"].isna().all()


@pytest.mark.parametrize(
    ("name", "spread", "share"),
    [("S", 0.01, 0.4), ("S", 0.2, 1), ("B", 0.01, 1), ("B", 0.2, 0.4)],
)
def test_a_party_that_jumps_to_default_is_closed_out(name, spread, share):
    swap, model = replace(SWAP, spread=spread), trio()
    safe = mc.price(
        mc.CDS("A", 2, frequency=2, spread=spread), model.starting_at({name: "D"}), 0.03
    )
    expected = share * safe.value - mc.price(swap, model, 0.03).value
    assert jump_to_default(swap, model, 0.03, name) == close(expected)


def test_the_reference_jumps_to_default_and_a_swap_that_has_ended_is_worth_nothing():
    assert jump_to_default(SWAP, trio(), 0.03, "A") == close(
        0.6 - mc.price(SWAP, trio(), 0.03).value
    )
    for name in "ASB":
        found = mc.price(SWAP, trio().starting_at({name: "D"}), 0.03)
        assert figures(found)[:3] == [0, 0, 0]
        assert math.isnan(found.par_spread)


def test_sensitivities_see_the_close_out():
    x = sympy.Symbol("x")
    found = sensitivities(replace(SWAP, seller_recovery=x), trio(), 0.03, {x: 0.4}, of="cva")
    assert found["x"] == close(-mc.price(SWAP, trio(), 0.03).cva / 0.6, 1e-8)
    up, down = (mc.price(SWAP, trio(s=0.05 + h), 0.03).cva for h in (1e-4, -1e-4))
    assert sensitivities(SWAP, trio(), 0.03, of="cva")["S"] == close((up - down) / 2e-4, 1e-7)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: mc.price([mc.ZeroBond("A", 1), SWAP], model, 0.03),
        lambda model: mc.explain(mc.price, SWAP, model, 0.03),
        lambda model: jump_to_default(SWAP, model, 0.03, "A"),
        lambda model: exposure_profile(SWAP, model, 0.03, 1),
    ],
)
def test_an_engine_that_cannot_close_out_names_one_that_can(ask):
    cases = {
        "model.subs": trio(a=sympy.Symbol("a")),
        "the Model that was simulated": mc.simulate(trio(), 2, paths=10, seed=0),
        "cox.discretize": mc.cox.Intensity({}, 0.02),
    }
    for cure, model in cases.items():
        with pytest.raises(mc.MethodError, match=cure):
            ask(model)


def test_terms_that_would_be_ignored_are_errors():
    with pytest.raises(mc.MethodError, match="method='auto'"):
        mc.price(SWAP, trio(), 0.03, method="expm")
    with pytest.raises(mc.InputError, match="risk-free"):
        replace(SWAP, close_out="riskfree")
    with pytest.raises(mc.InputError, match="seller_recovery needs"):
        mc.CDS("A", 5, seller="S", seller_recovery=0.3)
    with pytest.raises(mc.InputError, match="buyer_recovery needs a buyer"):
        replace(SWAP, buyer=None, buyer_recovery=0.3)


def test_a_released_swap_still_walks_away():
    folder = ROOT / "tests" / "pickles" / "0.1.0"
    swap = pickle.loads((folder / "instruments.pickle").read_bytes())[3]
    found = pickle.loads((folder / "prices.pickle").read_bytes())[0]
    assert swap == mc.CDS("A", 2, seller="B", spread=0.01, close_out="walk-away")
    assert found.dva is None
    assert "dva" not in repr(found)


@pytest.mark.slow
def test_an_intensity_that_jumps_from_zero_is_integrated_as_its_steps_are():
    def priced(intensity):
        model = mc.Model([mc.Firm("A", intensity), mc.Firm("B", 0.05)])
        swap = mc.CDS("A", 2, frequency=1, seller="B", spread=0.01, close_out="risk-free")
        profile = mc.pricing.exposure_profile(swap, model, 0.03, [0.5, 1.5])
        return profile.to_numpy()

    jumping = priced(lambda t: 0.2 if t > 0.7 else 0.0)
    assert jumping == pytest.approx(priced(mc.Steps([0.7], [0, 0.2])), rel=1e-8)
