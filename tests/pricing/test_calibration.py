from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import QuantLib as ql

import markovcredit as mc
from markovcredit import pricing
from tests.pricing.test_prices import quantlib_market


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
