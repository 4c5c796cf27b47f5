"""Quoted spreads and upfronts, and the curves that reprice them."""

from dataclasses import replace
from datetime import date

import pytest
import sympy
from scipy import optimize

import markovcredit as mc
from markovcredit import pricing
from tests.pricing.markets import quantlib_standard_cds

TRADE, RATE = date(2025, 9, 19), mc.Steps([1, 3], [0.045, 0.03, 0.035])
SPREADS = {"6M": 0.005, "1Y": 0.006, "3Y": 0.009, "5Y": 0.012, "10Y": 0.014}


def contract(tenor, name="A", **terms):
    return mc.StandardCDS(name, TRADE, tenor, **terms)


def peer_upfront(tenor, spread, coupon=0.01):
    def peer(running, hazard):
        return quantlib_standard_cds(TRADE, tenor, running, 0.4, hazard, RATE)

    hazard = optimize.brentq(lambda h: peer(spread, h).NPV(), 1e-9, 20, xtol=1e-14)
    return peer(coupon, hazard).fairUpfront()


@pytest.mark.parametrize("coupon", [0.01, 0.05])
@pytest.mark.parametrize("spread", [1e-4, 0.01, 0.037, 0.4, 2])
def test_conversion_matches_quantlib_both_ways(spread, coupon):
    swap, expected = contract("5Y", coupon=coupon), peer_upfront("5Y", spread, coupon)
    upfront = pricing.upfront_from_spread(swap, spread, RATE)
    assert upfront == pytest.approx(expected, abs=1e-7)
    assert pricing.spread_from_upfront(swap, upfront, RATE) == pytest.approx(spread, rel=1e-9)
    index = mc.Index("5Y", spread=coupon, trade_date=TRADE)
    assert pricing.upfront_from_spread(index, spread, RATE) == upfront


def test_a_spread_of_zero_converts_both_ways():
    upfront = pricing.upfront_from_spread(contract("5Y"), 0, RATE)
    assert pricing.spread_from_upfront(contract("5Y"), upfront, RATE) == 0


@pytest.mark.slow
@pytest.mark.parametrize("spreads", [SPREADS, {"5Y": 0.35, "1Y": 0.6, "3Y": 0.42}])
def test_quantlib_reprices_the_quotes_on_a_bootstrapped_curve(spreads):
    upfronts = {tenor: peer_upfront(tenor, x) for tenor, x in spreads.items()}
    by_spread = {contract(tenor): x for tenor, x in spreads.items()}
    by_upfront = [contract(tenor, upfront=x) for tenor, x in upfronts.items()]
    for quotes in (by_spread, by_upfront):
        fit = pricing.calibrate_cds_curve("A", quotes, RATE)
        assert list(fit.parameters["A"].index) == sorted(str(x.maturity) for x in quotes)
        for tenor, upfront in upfronts.items():
            peer = quantlib_standard_cds(
                TRADE, tenor, 0.01, 0.4, fit.model.parts[0].intensity, RATE
            )
            assert peer.fairUpfront() == pytest.approx(upfront, abs=1e-7)


def test_base_intensities_are_recovered_with_contagion_on():
    def model(a, b):
        links = [mc.Contagion("A", "B", add=0.08), mc.Contagion("B", "A", add=0.05)]
        return mc.Model([mc.Firm("A", a), mc.Firm("B", b), *links])

    swaps = [contract("1Y"), contract("5Y"), contract("5Y", "B", coupon=0.05, recovery=0.25)]
    true = model(mc.Steps([(swaps[0].maturity - TRADE).days / 365], [0.01, 0.03]), 0.04)
    a1, a5, b5 = (replace(x, upfront=mc.price(x, true, RATE).par_upfront) for x in swaps)
    quoted = pricing.spread_from_upfront(b5, b5.upfront, RATE)
    for quotes in ([a5, b5, a1], {"A": [a1, a5], "B": b5}, {"A": [a1, a5], swaps[2]: quoted}):
        fit = pricing.calibrate_base_intensities(model(0.1, 0.1), quotes, RATE)
        assert fit.parameters.tolist() == pytest.approx([0.01, 0.03, 0.04], rel=1e-7)


@pytest.mark.parametrize(
    ("quotes", "options", "message"),
    [
        ([contract("5Y", upfront=0.7)], {}, "upfront 0.7 of 'A' to 2030-06-20: .* between -0.04"),
        ([contract("5Y", upfront=-0.2)], {}, "upfront -0.2 of 'A' to 2030-06-20"),
        ({contract("1Y"): 0.05, contract("5Y"): 0.002}, {}, "2030-06-20.* needs a negative"),
        ({contract("5Y"): 120}, {}, "spread of 'A' to 2030-06-20 is 120; give it as a fraction"),
        ({contract("5Y"): -0.01}, {}, "2030-06-20 is -0.01"),
        ({contract("5Y"): None}, {}, "2030-06-20 must be a finite"),
        ({contract("5Y", upfront=0.1): 0.01}, {}, "give only one"),
        ({contract("5Y"): 0.01, 3: 0.01}, {}, "give all as such"),
        ([contract("5Y"), contract("5Y", coupon=0.05)], {}, "quoted twice"),
        ([contract("5Y", "B")], {}, "'B' to 2030-06-20 is given for the name 'A'"),
        ([contract("5Y"), mc.StandardCDS("A", "2025-09-18", "1Y")], {}, "quotes of one day"),
        ([contract("5Y")], {"recovery": 0.25}, "its own recovery"),
        ([contract("5Y")], {"frequency": None}, "quarterly"),
        ([contract("5Y", recovery=1)], {}, "recovery of 'A' to 2030-06-20 is 1"),
    ],
)
def test_a_quote_that_cannot_be_used_is_named(quotes, options, message):
    with pytest.raises(mc.InputError, match=message):
        pricing.calibrate_cds_curve("A", quotes, RATE, **options)


def test_least_squares_takes_standard_contracts_by_their_upfronts():
    swaps = [mc.StandardCDS("A", "2025-05-15", tenor) for tenor in ("3Y", "5Y")]
    model, start = mc.Model([mc.Firm("A", sympy.Symbol("a"))]), {"a": 0.01}
    prices = mc.price(swaps, model.subs({"a": 0.05}), 0.04)
    quotes = [replace(swap, upfront=x.par_upfront) for swap, x in zip(swaps, prices)]
    fit = mc.pricing.calibrate(model, quotes, 0.04, start)
    assert fit.parameters["a"] == pytest.approx(0.05, rel=1e-8)
    with pytest.raises(mc.InputError, match="quoted spread or an upfront"):
        mc.pricing.calibrate(model, {swaps[0]: 0.012}, 0.04, start)


def test_a_pool_is_calibrated_to_dated_tranches():
    pool = mc.Model([mc.Pool("p", 20, 0.01), mc.Contagion("p", "p", add=0.005)])
    terms = {"spread": 0.01, "trade_date": "2025-05-15"}
    swaps = [mc.Tranche(0, 0.1, "5Y", **terms), mc.Tranche(0.1, 0.3, "5Y", **terms)]
    upfronts = [x.par_upfront for x in mc.price(swaps, pool, 0.04)]
    quotes = [replace(swap, upfront=x) for swap, x in zip(swaps, upfronts)]
    fitted = mc.pricing.calibrate_pool("p", 20, quotes, 0.04).model
    assert [x.par_upfront for x in mc.price(swaps, fitted, 0.04)] == pytest.approx(upfronts)


def test_a_pool_labels_dated_quotes_by_their_maturity_and_numbers_repeats():
    terms = [("1Y", 0.01), ("2Y", 0.012), ("2Y", 0.0121)]
    quotes = [mc.Index(tenor, spread=x, trade_date="2025-05-15") for tenor, x in terms]
    fit = mc.pricing.calibrate_pool("p", 5, quotes, 0.04)
    assert fit.parameters.index.tolist() == [("2026-06-20", 0), ("2027-06-20", 0)]
    assert fit.quotes.loc[("2027-06-20", "index (2)"), "market"] == 0.0121
