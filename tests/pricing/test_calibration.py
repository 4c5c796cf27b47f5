from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import QuantLib as ql

import markovcredit as mc
from markovcredit import pricing
from tests.pricing.markets import quantlib_market


def test_a_bootstrap_matches_quantlib():
    quotes = {1: 0.004, 3: 0.007, 5: 0.011, 10: 0.013}
    today, days, discount = quantlib_market(0.03)
    helpers = [
        ql.SpreadCdsHelper(
            spread,
            ql.Period(years, ql.Years),
            0,
            ql.NullCalendar(),
            ql.Quarterly,
            ql.Unadjusted,
            ql.DateGeneration.Forward,
            days,
            0.4,
            discount,
            True,
            True,
            ql.Date(),
            days,
            False,
        )
        for years, spread in quotes.items()
    ]
    expected = [rate for _, rate in ql.PiecewiseFlatHazardRate(today, helpers, days).nodes()[1:]]
    fit = pricing.calibrate_cds_curve("A", quotes, 0.03)
    np.testing.assert_allclose(fit.parameters, expected, atol=1e-5, rtol=0)
    assert fit.errors.abs().max() < 1e-12


def test_base_intensities_are_recovered_under_contagion():
    def build(a, b):
        parts = [
            mc.Firm("A", a),
            mc.Pool("P", 4, b),
            mc.Firm("C", 0.05),
            mc.Shock(["A", "P"], 0.002),
        ]
        return mc.Model([*parts, mc.Contagion(["A", "P", "C"], ["A", "P"], add=0.03)])

    true = build(mc.Steps([2], [0.01, 0.03]), 0.02)
    spread = {
        key: mc.price(mc.CDS(*key), true, 0.03).par_spread for key in (("A", 2), ("A", 5), ("P", 5))
    }
    quotes = {"A": {5: spread["A", 5], 2: spread["A", 2]}, "P": spread["P", 5]}
    fit = pricing.calibrate_base_intensities(build(1, 1), quotes, 0.03)
    np.testing.assert_allclose(fit.parameters, [0.01, 0.03, 0.02], rtol=1e-9)
    with pytest.raises(mc.InputError, match=r"\('A', 5.0\).*negative intensity"):
        pricing.calibrate_base_intensities(true, {"A": 0.002, "P": 0.02}, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("instrument", ["cds", "bond"])
def test_risk_premia_are_recovered(jlt, instrument):
    premia = np.array([3, 2.5, 2, 1.8, 1.5, 1.3, 0.9, 1])
    true, grades = mc.Chain(jlt.generator.mul(premia, axis=0)), jlt.states[:-1]
    if instrument == "cds":
        quotes = {x: mc.price(mc.CDS(x, 5), true, 0.03).par_spread for x in grades}
    else:
        quotes = {x: -np.log(1 - 0.6 * mc.default_probability(true, x, 5)) / 5 for x in grades}
    fit = pricing.calibrate_risk_premia(jlt, quotes, 0.03, instrument=instrument)
    np.testing.assert_allclose(fit.model.generator, true.generator, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("with_index", [True, False])
def test_a_pools_steps_are_recovered(with_index):
    knots, levels = (
        [0, 7, 13, 19, 25, 46][: 5 + with_index],
        [0.003, 0.015, 0.06, 0.15, 0.3, 0.8][: 5 + with_index],
    )
    true = mc.Model([mc.Pool("p", 125, np.interp(np.arange(125), knots, levels))])
    swaps = [mc.Tranche(a, b, 5) for a, b in pairwise([0, 0.03, 0.06, 0.09, 0.12, 0.22])] + [
        mc.Index(5)
    ] * with_index
    quotes = [
        replace(x, spread=found.par_spread) for x, found in zip(swaps, mc.price(swaps, true, 0.03))
    ]
    equity = replace(swaps[0], spread=0.05)
    quotes[0] = replace(equity, upfront=mc.price(equity, true, 0.03).par_upfront)
    fit = pricing.calibrate_pool("p", 125, quotes, 0.03)
    assert dict(fit.parameters) == pytest.approx(dict(zip(knots, levels)), rel=1e-6)


@pytest.mark.parametrize(
    ("quotes", "message"),
    [
        ({1: 0.05, 3: 0.01, 5: 0.02}, r"\('A', 3.0\) \(100 bp\) needs a negative intensity"),
        ({1: 0.01, 2: 2}, "matches the quote"),
        ({1: -0.01}, "must not be negative"),
        ({1: 120}, "0.01 for 100 bp"),
        ({}, "no quotes"),
    ],
)
def test_quotes_that_cannot_be_matched_are_named(quotes, message):
    with pytest.raises(mc.MarkovCreditError, match=message):
        pricing.calibrate_cds_curve("A", quotes, 0.03)


@pytest.mark.parametrize("steps", [[0.01, 0.05, 0.1, 0.2], [0.05, 0.01, 0.0, 0.2]])
def test_a_pool_keeps_its_contagion_steps(steps):
    wanted = np.add(steps, 0.005)
    quotes = {
        t: mc.price(mc.CDS("P", t), mc.Model([mc.Pool("P", 4, wanted)]), 0.03).par_spread
        for t in (2, 5)
    }
    model = mc.Model([mc.Pool("P", 4, steps)])
    fit = pricing.calibrate_base_intensities(model, {"P": quotes[5]}, 0.03)
    np.testing.assert_allclose(fit.model.parts[0].intensity, wanted, rtol=1e-8)
    np.testing.assert_allclose(fit.parameters, wanted[0], rtol=1e-8)
    for _ in range(2):
        model = pricing.calibrate_base_intensities(model, {"P": quotes}, 0.03).model
        found = [x.values for x in model.parts[0].intensity]
        np.testing.assert_allclose(found, np.column_stack([wanted, wanted]), rtol=1e-7)


def test_quotes_that_no_rate_can_move_raise():
    chain = mc.Chain({("B", "A"): 0.1, ("B", "D"): 0.1}, ["A", "B", "D"])
    fallen = mc.Model([mc.Firm("A", 0.01)]).starting_at({"A": "D"})
    curved = mc.Model([mc.Pool("P", 2, [0.01, lambda t: t])])
    for ask, message in [
        (lambda: pricing.calibrate_risk_premia(chain, {"D": 0.02}, 0.03), "default state"),
        (lambda: pricing.calibrate_risk_premia(chain, {"A": 0.02}, 0.03), "does not depend"),
        (lambda: pricing.calibrate_risk_premia(chain, {"B": 0.02}, 0, recovery=1), "recovery"),
        (lambda: pricing.calibrate_cds_curve("A", {1: 0.01}, 0.03, recovery=1), "recovery"),
        (lambda: pricing.calibrate_pool("P", 9, [mc.Index(5, 1, spread=0.01)], 0), "recovery"),
        (lambda: pricing.calibrate_base_intensities(fallen, {"A": 0.01}, 0), "in default"),
        (lambda: pricing.calibrate_base_intensities(curved, {"P": 0.01}, 0), "keep the steps"),
    ]:
        with pytest.raises(mc.InputError, match=message):
            ask()


def test_rated_firms_reprice_their_curves_under_contagion(jlt):
    def model(scale):
        scaled = mc.Steps([2], [mc.Chain(x * jlt.generator) for x in scale])
        firms = [mc.RatedFirm("A", scaled, "BB"), mc.Firm("B", scale[0] / 100)]
        return mc.Model([*firms, mc.Contagion(["A", "B"], ["A", "B"], multiply=2)])

    def spread(name, t):
        return mc.price(mc.CDS(name, t), model([1.5, 2.5]), 0.03).par_spread

    quotes = {"A": {t: spread("A", t) for t in (2, 5)}, "B": spread("B", 5)}
    fit = pricing.calibrate_base_intensities(model([1, 1]), quotes, 0.03)
    assert fit.parameters.tolist() == pytest.approx([1.5, 2.5, 0.015], rel=1e-6)
