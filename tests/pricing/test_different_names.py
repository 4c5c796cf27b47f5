"""Baskets and tranches on many different names: exactly, by conditioning, and on paths."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import markovcredit as mc
from markovcredit import pricing
from tests.support import copula

CUTS = [0, 0.03, 0.07, 0.1, 0.15, 0.3]
NAMES, INTENSITIES = [f"n{i}" for i in range(125)], np.geomspace(0.002, 0.03, 125)
FIRMS = [mc.Firm(x, mc.Steps([2], [h, 1.5 * h])) for x, h in zip(NAMES, INTENSITIES)]
RECOVERIES = [(0.4, 0.2, 0.4, 0.6)[i % 4] for i in range(125)]
SHOCKS = [mc.Shock(NAMES[-n:], 0.05 / n) for n in (3, 16, 30, 60, 125)]
CYCLE = mc.Chain({("boom", "bust"): 0.2, ("bust", "boom"): 0.5}, default=False)
STILL = mc.Chain({}, ["boom", "bust"], default=False)
LOAN = mc.Chain(
    {("hi", "lo"): 0.3, ("lo", "hi"): 0.2, ("lo", "D"): 0.2, ("hi", "Prepaid"): 0.2},
    ["hi", "lo", "Prepaid", "D"],
)
BY_STATE = {"economy": {"boom": 0.05, "bust": -0.01}}
CURVE = mc.Curve(mc.Steps([0.6, 2], [0.02, 0.0, 0.05]))
HULL_WHITE = [440, 139, 53, 21, 8]


def economy(names, chain=CYCLE):
    factor = mc.Factor("economy", chain, {"boom": 0.8, "bust": 0.2})
    return [factor, mc.Contagion("economy", names, when="bust", multiply=4)]


def tranches(recovery=0.4):
    return [mc.Tranche(a, b, 5, recovery) for a, b in pairwise(CUTS)]


def spreads(prices):
    return np.array([x.par_spread for x in prices])


def legs(prices):
    return np.array([list(x.legs.values()) for x in prices])


def small_model(kind, chain):
    """Five obligors' worth of every part that conditioning has to handle."""
    parts = [mc.Firm("a", mc.Steps([1.1], [0.05, 0.1])), mc.Firm("b", 0.08), mc.Firm("c", 0.03)]
    parts += [mc.Pool("d", 3, 0.04), *economy(list("abcd"), chain)]
    parts.append(mc.RatedFirm("e", LOAN, "hi"))
    if kind == "shocks":
        parts += [mc.Shock(["a", "b"], mc.Steps([2], [0.03, 0.06])), mc.Shock(list("bcd"), 0.02)]
    if kind == "leader":
        parts.append(mc.Contagion("a", ["b", "d"], add=0.1))
    return mc.Model(parts)


def small_swaps():
    recovery = dict(zip("abcde", [0.4, 0.2, 0.5, 0.3, 0.4]))
    return [
        mc.Tranche(0.05, 0.2, 3.1, recovery, spread=0.02),
        mc.Tranche(0.3, 1, 2, recovery, None, notionals=[1, 2, 1, 1, 3]),
        mc.KthToDefault(2, 3),
        *(mc.KthToDefault(k, 3, recovery) for k in (1, 3, 6)),
    ]


def assert_within_errors(found, exact, most=4.5):
    errors = np.array([x.par_spread_error for x in found])
    assert (errors > 0).all()
    assert (np.abs(spreads(found) - spreads(exact)) <= most * errors).all()


def test_hull_and_whites_row_with_ten_separate_firms():
    swaps = [mc.KthToDefault(k, 5) for k in range(1, 6)]
    firms = [mc.Firm(x, 0.01) for x in NAMES[:10]]
    made = mc.Model(mc.cycle.gaussian_factor(firms, 0.3, 5))
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    dates = np.arange(21) / 4
    thresholds = special.ndtri(-np.expm1(-0.01 * dates))
    hazards = -special.log_ndtr((np.sqrt(0.3) * z[:, None] - thresholds) / np.sqrt(0.7))
    curves = {f"z{i}": mc.Steps(dates[1:-1], 4 * np.diff(x)) for i, x in enumerate(hazards)}
    start = dict(zip(curves, weights / weights.sum()))
    factor = mc.Factor("z", mc.Chain({}, list(curves), default=False), start)
    rules = [mc.Rule(x.name, "z", lambda states: curves[states["z"]]) for x in firms]
    for model in (made, mc.Model([*firms, factor, *rules])):
        found = 1e4 * spreads(mc.price(swaps, model, 0.05))
        np.testing.assert_allclose(found, HULL_WHITE, atol=2, rtol=0)


@pytest.mark.slow
def test_gaussian_factor_matches_the_copula_recursion():
    firms = [mc.Firm(x, h) for x, h in zip(NAMES, INTENSITIES)]
    found = mc.price(tranches(RECOVERIES), mc.Model(mc.cycle.gaussian_factor(firms, 0.3, 5)), 0.03)
    units = [round(5 * (1 - x)) for x in RECOVERIES]
    expected = copula.tranche_spreads(INTENSITIES, units, 0.2 / 125, 0.3, 0.03, CUTS)
    np.testing.assert_allclose(spreads(found), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [CURVE, BY_STATE])
@pytest.mark.parametrize("kind", ["plain", "shocks"])
def test_shocks_and_a_fixed_factor_match_the_joint_chain(kind, discount, monkeypatch):
    exact = mc.price(small_swaps(), small_model(kind, STILL), discount)
    monkeypatch.setattr("markovcredit.reduction.questions.SOLVED_WHOLE", 1)
    monkeypatch.setattr("markovcredit.reduction.sums.convolution._COMPILED", 0)
    found = [mc.price(x, small_model(kind, STILL), discount) for x in small_swaps()]
    np.testing.assert_allclose(legs(found), legs(exact), rtol=1e-9)
    plan = mc.explain(mc.price, small_swaps()[-1], small_model(kind, STILL), discount)
    assert "states of the factors and shocks" in str(plan)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0.0, 0.25, 0.5, 1.0]), min_size=9, max_size=9), st.floats(0.01, 1))
def test_a_lattice_that_ends_at_the_detachment_point_loses_nothing(recoveries, detach):
    swap = mc.Tranche(detach / 2, detach, 2, recoveries, 1)
    parts = [mc.Firm(x, 30 * h) for x, h in zip(NAMES[::14], INTENSITIES[::14])]
    parts.append(mc.Shock(NAMES[:30:14], 0.1))
    exact = legs([mc.price(swap, mc.Model(parts), 0.03)])
    for compiled in (0, np.inf):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("markovcredit.reduction.questions.SOLVED_WHOLE", 1)
            patch.setattr("markovcredit.reduction.sums.convolution._COMPILED", compiled)
            found = legs([mc.price(swap, mc.Model(parts), 0.03)])
        np.testing.assert_allclose(found, exact, rtol=1e-9, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "discount"), [("plain", CURVE), ("shocks", BY_STATE), ("leader", 0.03)]
)
def test_conditioning_and_simulation_match_the_joint_chain(kind, discount):
    model = small_model(kind, CYCLE)
    exact = mc.price(small_swaps(), model, discount)
    found = mc.price(small_swaps(), model, discount, method="conditional", paths=512)
    assert_within_errors(found, exact)
    assert all(x.par_spread_error < 0.1 * x.par_spread for x in found)
    paths = mc.simulate(model, 4, 20_000, seed=1)
    assert_within_errors(mc.price(small_swaps(), paths, discount), exact)


def test_a_shock_that_competes_with_an_exit_is_integrated_over():
    firms = [mc.RatedFirm(x, LOAN, "hi") for x in "abc"]
    model, swap = mc.Model([*firms, mc.Shock(list("abc"), 0.1)]), [mc.Tranche(0.1, 0.5, 4)]
    found = mc.price(swap, model, 0.03, method="conditional", paths=256)
    assert_within_errors(found, mc.price(swap, model, 0.03))
    with pytest.raises(mc.MethodError, match="one recovery"):
        mc.price(mc.KthToDefault(1, 4, [0.1, 0.2, 0.3]), model, 0.03, method="conditional")


@pytest.mark.slow
def test_standard_errors_are_honest():
    model = mc.Model([*FIRMS[-6:], *economy(NAMES[-6:]), mc.Shock(NAMES[-4:], 0.01)])
    swaps = [mc.Tranche(0, 0.1, 3, frequency=1, spread=0.05), mc.KthToDefault(3, 3, frequency=1)]
    exact, scores = mc.price(swaps, model, 0.03), []
    for seed in range(16):
        found = mc.price(swaps, model, 0.03, method="conditional", paths=256, seed=seed)
        scores += [
            [
                (x.value - y.value) / x.standard_error,
                (x.par_spread - y.par_spread) / x.par_spread_error,
            ]
            for x, y in zip(found, exact)
        ]
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.45


@pytest.mark.slow
@pytest.mark.parametrize("chain", [STILL, CYCLE])
def test_125_names_match_simulation(chain):
    model = mc.Model([*FIRMS, *SHOCKS, *economy(NAMES, chain)])
    swaps = [*tranches(RECOVERIES), mc.KthToDefault(5, 5), mc.KthToDefault(5, 5, RECOVERIES)]
    found = mc.price(swaps, model, 0.03, method="conditional", paths=256)
    simulated = mc.price(swaps, mc.simulate(model, 5, 30_000, seed=2), 0.03)
    errors = [np.hypot(x.par_spread_error, y.par_spread_error) for x, y in zip(found, simulated)]
    assert (np.abs(spreads(found) - spreads(simulated)) < 4 * np.array(errors)).all()
    assert all((x.standard_error == 0) == (chain is STILL) for x in found)


@pytest.mark.parametrize("notionals", [1, np.sqrt([1, 2, 3, 5, 7])])
def test_one_pass_over_paths_pays_what_each_stay_does(notionals):
    """A short rate by state takes the general route, though here it is the same in each."""
    paths = mc.simulate(small_model("shocks", CYCLE), 4, 2000, seed=3)
    fee = pricing.WhileIn(pricing.Total(lambda defaults: 7 - defaults), 2.5)
    swaps = [*small_swaps(), mc.Index(3.3, frequency=2, notionals=notionals)]
    swaps.append(pricing.Claim({"fee": fee, "end": pricing.OnDate(pricing.Total(np.sqrt), 4)}))
    flat = mc.price(swaps, paths, 0.04)
    general = mc.price(swaps, paths, {"economy": {"boom": 0.04, "bust": 0.04}})
    np.testing.assert_allclose(legs(flat), legs(general), rtol=1e-10)
    np.testing.assert_allclose(*([x.standard_error for x in y] for y in (flat, general)), rtol=1e-8)


def test_a_seed_fixes_the_answer_and_the_rest_of_a_list_stays_exact():
    model, swaps = small_model("plain", CYCLE), [mc.CDS("a", 3), mc.KthToDefault(2, 1)]
    first, again, other = (
        mc.price(swaps, model, 0.03, method="conditional", paths=256, seed=x) for x in (1, 1, 2)
    )
    assert first == again
    assert first[1].value != other[1].value
    assert first[0].value == pytest.approx(mc.price(swaps[0], model, 0.03).value, rel=1e-12)
    assert first[0].standard_error == first[0].par_spread_error == 0


def test_errors_name_the_cure():
    model, swap = mc.Model([*FIRMS, *economy(NAMES)]), mc.Tranche(0, 0.03, 5)
    for each in (swap, mc.KthToDefault(10, 5, RECOVERIES)):
        with pytest.raises(mc.TooLargeError, match="method='conditional'"):
            mc.price(each, model, 0.03)
    tangled = mc.Model([*FIRMS, mc.Contagion(NAMES, NAMES, add=0.001)])
    with pytest.raises(mc.TooLargeError) as caught:
        mc.price(swap, tangled, 0.03)
    assert "conditional" not in str(caught.value)
    smooth = mc.Model([mc.Firm("a", lambda t: 0.01 * t), *economy(["a"])])
    uneven = mc.Tranche(0, 0.03, 5, notionals=np.sqrt(np.arange(1, 126)))
    for error, words, instrument, priced, options in [
        (mc.MethodError, "paths of mc.simulate", swap, tangled, {}),
        (mc.MethodError, "use Steps", swap, smooth, {}),
        (mc.MethodError, "round the recoveries", uneven, model, {}),
        (mc.TooLargeError, "fewer paths", swap, model, {"paths": 10**12}),
        (mc.InputError, "number of paths", swap, model, {"paths": 0}),
        (mc.InputError, "seed", swap, model, {"seed": "x"}),
        (mc.InputError, "Model itself", swap, mc.simulate(model, 5, 2, seed=0), {}),
        (mc.InputError, "paths= is for", swap, model, {"method": "auto", "paths": 100}),
    ]:
        with pytest.raises(error, match=words):
            mc.price(instrument, priced, 0.03, **{"method": "conditional"} | options)
