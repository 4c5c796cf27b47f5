"""The ISDA contract, against its published example and QuantLib."""

import math
import pickle
from dataclasses import replace
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import markovcredit as mc
from markovcredit import pricing
from tests.pricing.markets import POOL, quantlib_date, quantlib_standard_cds
from tests.support.cases import PARTS, R, case

TRADE = date(2025, 5, 15)
SWAP = mc.StandardCDS("A", TRADE, "5Y")


def firm(hazard):
    return mc.Model([mc.Firm("A", hazard)])


def curves(values):
    days = st.lists(st.integers(2, 2500), min_size=3, max_size=3, unique=True)
    breaks = days.map(lambda x: np.sort(x) / 365)
    return values | st.builds(mc.Steps, breaks, st.lists(values, min_size=4, max_size=4))


NEAR_ROLLS = st.builds(
    lambda year, quarter, shift: date(year, 3 * quarter, 20 + shift),
    *(st.integers(2016, 2035), st.integers(1, 4), st.integers(-4, 4)),
)


@pytest.mark.slow
@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    NEAR_ROLLS | st.dates(date(2016, 1, 1), date(2035, 12, 31)),
    st.sampled_from(["6M", "9M", "1Y", "3Y", "5Y", "10Y"]),
    st.sampled_from([0.0025, 0.01, 0.05, 0.1]),
    st.sampled_from([0, 0.25, 0.4]),
    curves(st.floats(1e-4, 0.1) | st.floats(0.1, 3)),
    curves(st.floats(-0.005, 0.1)),
    st.lists(st.integers(-95, 130), max_size=40),
)
def test_prices_match_the_isda_engine(trade, tenor, coupon, recovery, hazard, rate, closed):
    holidays = [trade + timedelta(x) for x in closed]
    swap = mc.StandardCDS("A", trade, tenor, coupon, recovery, upfront=0.02, holidays=holidays)
    peer = quantlib_standard_cds(trade, tenor, coupon, recovery, hazard, rate, 0.02, holidays)
    assume(len(peer.coupons()) > 1)
    found = mc.price(swap, firm(hazard), rate)
    assert found.par_upfront == pytest.approx(peer.fairUpfront(), abs=1e-7)
    assert found.value == pytest.approx(peer.NPV(), abs=1e-7)
    assert found.par_spread == pytest.approx(peer.fairSpread(), rel=2e-6)
    assert swap.rebate == pytest.approx(peer.accrualRebate().amount(), abs=1e-14)


def test_a_lone_period_accrues_its_maturity_date_where_quantlib_does_not():
    trade = date(2025, 4, 15)
    swap = mc.StandardCDS("A", trade, "0M")
    assert swap.coupons.days.tolist() == [93]  # 20 March to 20 June, both included
    one_day = 0.01 / 360 * math.exp(-(0.04 * 66 + 0.05 * 65) / 365)
    peer = quantlib_standard_cds(trade, "0M", 0.01, 0.4, 0.05, 0.04)
    assert mc.price(swap, firm(0.05), 0.04).value == pytest.approx(peer.NPV() - one_day, abs=1e-9)


def test_on_the_eve_of_maturity_the_rebate_leaves_one_day():
    swap = mc.StandardCDS("A", "2025-06-19", "2025-06-20")
    assert mc.price(swap, firm(0), 0).annuity == pytest.approx(1 / 360)


def test_a_step_on_the_first_day_counts_where_quantlib_skips_it():
    def paid(rate, years):
        return 0.6 * 0.05 * -math.expm1(-(rate + 0.05) * years) / (rate + 0.05)

    expected = paid(0.1, 1 / 365) + math.exp(-0.15 / 365) * paid(0.01, 1861 / 365)
    found = mc.price(SWAP, firm(0.05), mc.Steps([1 / 365], [0.1, 0.01]))
    assert found.protection_leg == pytest.approx(expected, rel=1e-11)


def test_tenors_roll_as_quantlib_rolls_them():
    for day in pd.date_range("2023-12-01", "2025-01-31").date:
        for tenor in ("3M", "18m", "5Y"):
            peer = ql.cdsMaturity(quantlib_date(day), ql.Period(tenor), ql.DateGeneration.CDS2015)
            assert str(mc.StandardCDS("A", day, tenor).maturity) == peer.ISO()


def test_a_single_name_rolled_quarterly_until_december_2015_and_an_index_never_did():
    for day in pd.date_range("2014-12-01", "2016-07-31").date:
        rules = ql.DateGeneration.CDS, ql.DateGeneration.CDS2015
        for tenor in ("6M", "5Y"):
            quarterly, semiannual = (
                ql.cdsMaturity(quantlib_date(day), ql.Period(tenor), rule).ISO() for rule in rules
            )
            expected = quarterly if day < date(2015, 12, 20) else semiannual
            assert str(mc.StandardCDS("A", day, tenor).maturity) == expected
            assert str(mc.Index(tenor, trade_date=day).maturity) == semiannual
            assert str(mc.Tranche(0, 0.03, tenor, trade_date=day).maturity) == semiannual


def test_the_isda_example_is_a_one_year_contract():
    assert mc.StandardCDS("A", "2009-02-20", "1Y").maturity == date(2010, 3, 20)


def test_the_coupons_of_the_isda_example():
    coupons = mc.StandardCDS("A", "2009-02-20", "2010-03-20").coupons
    paid = ["2009-03-20", "2009-06-22", "2009-09-21", "2009-12-21", "2010-03-22"]
    assert list(map(str, coupons.payment)) == paid
    assert list(map(str, coupons.start)) == ["2008-12-22", *paid[:-1]]
    assert str(coupons.end.iloc[-1]) == "2010-03-20"
    assert 36e6 * coupons.amount.to_numpy() == pytest.approx([88e3, 94e3, 91e3, 91e3, 90e3])


def test_dates_come_in_any_usual_type():
    for day in ("2025-05-15", datetime(2025, 5, 15, 9), pd.Timestamp(TRADE), np.datetime64(TRADE)):
        assert mc.StandardCDS("A", day, np.datetime64("2030-06-20")) == SWAP
    closed = replace(SWAP, holidays=pd.to_datetime(["2025-05-19"]))
    assert (closed.step_in_date, closed.settlement_date) == (date(2025, 5, 16), date(2025, 5, 21))
    assert pickle.loads(pickle.dumps(closed)) == closed


def test_every_engine_gives_the_same_upfront():
    for model in (firm(0.05), mc.Chain({("A", "D"): 0.05}), mc.cox.Intensity({}, 0.05)):
        assert mc.price(SWAP, model, 0.04).par_upfront == pytest.approx(0.081501153, abs=2e-9)
    paths = mc.price(SWAP, mc.simulate(firm(0.05), 5.2, 100_000, seed=1), 0.04)
    assert abs(paths.par_upfront - 0.081501153) < 4 * paths.standard_error < 0.004


@pytest.mark.parametrize("kind", PARTS)
def test_on_every_kind_of_part(kind):
    model, obvious = case(kind, "steps")
    terms = {"trade_date": "2025-06-20", "maturity": "2027-06-20"}  # the cases' two years
    swaps = [mc.StandardCDS("X", **terms), mc.Tranche(0.1, 0.5, spread=0.05, **terms)]
    exact = mc.price(swaps, model, R)
    assert exact[0].protection_leg == pytest.approx(0.6 * obvious.rise(obvious.x), abs=1e-8)
    for found, expected in zip(mc.price(swaps, mc.simulate(model, 2.1, 10_000, seed=0), R), exact):
        assert abs(found.value - expected.value) < 4 * found.standard_error


def test_a_short_rate_by_state_discounts_the_settlement_too():
    economy = mc.Factor("e", mc.Chain({("up", "down"): 1, ("down", "up"): 1}), "up")
    model, rates = mc.Model([economy, mc.Firm("A", 0.05)]), {"e": {"up": 0.04, "down": 0.04}}
    assert mc.price(SWAP, model, rates).par_upfront == pytest.approx(0.081501153, abs=2e-9)
    fit = pricing.calibrate_base_intensities(model, [replace(SWAP, upfront=0.081501153)], rates)
    assert fit.parameters.tolist() == pytest.approx([0.05], abs=1e-8)
    with pytest.raises(mc.InputError, match="convert it on a Curve"):
        pricing.calibrate_base_intensities(model, {SWAP: 0.02}, rates)


def test_without_accrual_only_the_coupons_and_the_rebate_are_left():
    swap = replace(SWAP, maturity="6M", accrued=False)
    days = np.array([(x - TRADE).days for x in swap.coupons.payment])
    coupons = swap.coupons.days / 360 @ np.exp(-(0.04 * days + 0.3 * (days - 1)) / 365)
    expected = coupons - 57 / 360 * math.exp(-0.04 * 5 / 365)
    assert mc.price(swap, firm(0.3), 0.04).annuity == pytest.approx(expected, abs=1e-7)
    h = sympy.Symbol("h", positive=True)
    formula = mc.price(swap, firm(h), 0.04).annuity
    assert float(formula.subs(h, 0.3)) == pytest.approx(expected, abs=1e-7)


def test_risk_figures():
    swap = replace(SWAP, upfront=0.03)
    up, down, here = (
        quantlib_standard_cds(TRADE, "5Y", 0.01, 0.4, h, 0.04).NPV()
        for h in (0.05001, 0.04999, 0.05)
    )
    slope = pricing.sensitivities(swap, firm(0.05), 0.04)["A"]
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-6)
    jump = pricing.jump_to_default(swap, firm(0.05), 0.04, "A")
    assert jump == pytest.approx(0.6 - here, abs=1e-8)
    assert math.isnan(mc.price(swap, firm(0.05).starting_at({"A": "D"}), 0.04).par_spread)


@pytest.mark.parametrize("size", [3, 30])
def test_a_dated_index_is_the_mean_of_its_names(size):
    hazards, weights = np.linspace(0.01, 0.2, size), list(range(1, size + 1))
    model = mc.Model([mc.Firm(f"f{i}", x) for i, x in enumerate(hazards)])
    closed = [date(2025, 5, 19), date(2025, 6, 20)]
    index = mc.Index("3Y", notionals=weights, spread=0.05, trade_date=TRADE, holidays=closed)
    peers = [
        quantlib_standard_cds(TRADE, "3Y", 0.05, 0.4, x, 0.04, 0, closed).fairUpfront()
        for x in hazards
    ]
    expected = np.average(peers, weights=weights)
    assert mc.price(index, model, 0.04).par_upfront == pytest.approx(expected, abs=1e-8)


def test_names_already_in_default_get_no_rebate():
    model = mc.Model([mc.Firm("A", 0.05), mc.Firm("B", 0.05)]).starting_at({"B": "D"})
    found = mc.price(mc.Index("5Y", spread=0.01, trade_date=TRADE), model, 0.04)
    assert found.par_upfront == pytest.approx(0.081501153 / 2, abs=2e-9)


def test_dated_tranches_add_up_to_the_index_and_agree_with_paths():
    terms = {"spread": 0.01, "trade_date": TRADE}
    tranches = [mc.Tranche(a, b, "5Y", **terms) for a, b in [(0, 0.1), (0.1, 0.7), (0.7, 1)]]
    index, *exact = mc.price([mc.Index("5Y", **terms), *tranches], POOL, 0.04)
    total = np.dot([0.1, 0.6, 0.3], [x.par_upfront for x in exact])
    assert total == pytest.approx(index.par_upfront, abs=1e-12)
    sampled = mc.price(tranches[:2], mc.simulate(POOL, 5.2, 40_000, seed=2), 0.04)
    for found, expected in zip(sampled, exact):
        assert abs(found.value - expected.value) < 4 * found.standard_error


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: replace(SWAP, maturity="2024-06-20"), "2024-06-20 must be after .* 2025-05-15"),
        (lambda: replace(SWAP, maturity="5X"), "unknown tenor '5X'"),
        (lambda: replace(SWAP, maturity="4M"), "unknown tenor '4M'"),
        (lambda: replace(SWAP, maturity=5), "unknown tenor 5; give .* '5Y'"),
        (lambda: replace(SWAP, maturity="2030-05-15"), "2030-05-15 is not .* is 2030-06-20"),
        (lambda: replace(SWAP, maturity="2030-06-31"), "the maturity is '2030-06-31'"),
        (lambda: mc.StandardCDS("A", "2025-07-01", "0M"), r"'0M' \(2025-06-20\) must be after"),
        (lambda: replace(SWAP, trade_date="05/06/2025"), "the trade date is '05/06/2025'"),
        (lambda: replace(SWAP, trade_date=pd.NaT), "the trade date is NaT"),
        (lambda: replace(SWAP, holidays="2025-05-19"), "a list of dates"),
        (lambda: replace(SWAP, coupon=100), "0.01 for 100 bp"),
        (lambda: mc.Index("5Y"), "'5Y' needs trade_date="),
        (lambda: mc.Index(5, holidays=[TRADE]), "holidays need trade_date="),
        (lambda: mc.Index("5Y", frequency=2, trade_date=TRADE), "quarterly"),
    ],
)
def test_bad_terms_are_named(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()
