"""Least-squares calibration, against closed forms and known parameters."""

import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import markovcredit as mc
from markovcredit.errors import DataWarning
from markovcredit.pricing import calibrate, calibrate_pool
from markovcredit.pricing.calibration import pool

pytestmark = pytest.mark.filterwarnings("error::markovcredit.errors.DataWarning")

a, b, c = sympy.symbols("a b c")
FIRM = mc.Model([mc.Firm("A", a)])
CURVE = mc.Model([mc.Firm("A", mc.Steps([2], [a, b]))])
POOL = mc.Model([mc.Pool("p", 20, mc.Steps([2], [a, b])), mc.Contagion("p", "p", add=c)])
TRUE, START = {"a": 0.01, "b": 0.02, "c": 0.015}, {a: 0.03, b: 0.005, c: 0.005}
SWAPS = [
    x
    for t in (2, 4)
    for x in (
        mc.Index(t, frequency=1),
        *(mc.Tranche(*x, t, 0.4, 1) for x in [(0, 0.1), (0.1, 0.2)]),
    )
]


def cds(t, spread):
    """With a flat intensity, its par spread is 0.6 times that."""
    return mc.CDS("A", t, frequency=None, spread=spread)


def par_spreads(swaps, model):
    return np.array([x.par_spread for x in mc.price(swaps, model, 0.03)])


def test_spreads_upfronts_and_prices_give_back_the_parameters():
    true = POOL.subs(TRUE)
    equity, bond = replace(SWAPS[1], spread=0.05), mc.CouponBond("p", 4, 0.05, 0.4, "par")
    quotes = [
        *zip(SWAPS, par_spreads(SWAPS, true)),
        (equity, upfront := mc.price(equity, true, 0.03).par_upfront),
        replace(equity, upfront=upfront),
        (bond, mc.price(bond, true, 0.03).value),
    ]
    fit = calibrate(POOL, quotes, 0.03, START)
    assert dict(fit.parameters) == pytest.approx(TRUE, rel=1e-8)
    assert fit.quotes["kind"].tolist() == ["spread"] * 6 + ["upfront", "upfront", "price"]
    assert fit.quotes.index[-3:].tolist() == [
        "Tranche 0-10% 2Y (2)",
        "Tranche 0-10% 2Y (3)",
        "CouponBond p 4Y",
    ]
    assert (fit.converged, fit.on_bounds, fit.unidentified) == (True, (), ())
    assert fit.model == POOL.subs(fit.parameters)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_noisy_quotes_give_parameters_nearby(seed):
    exact = par_spreads(SWAPS, POOL.subs(TRUE))
    noisy = exact * (1 + 0.01 * np.random.default_rng(seed).standard_normal(len(exact)))
    fit = calibrate(POOL, list(zip(SWAPS, noisy)), 0.03, START)
    assert dict(fit.parameters) == pytest.approx(TRUE, rel=0.05)
    np.testing.assert_allclose(fit.errors, par_spreads(SWAPS, fit.model) - noisy, atol=1e-14)
    assert np.linalg.norm(fit.errors / noisy) < np.linalg.norm(exact / noisy - 1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.floats(1e-3, 0.2),
    st.lists(st.tuples(st.floats(0.9, 1.1), st.floats(0.1, 10)), min_size=2, max_size=4),
    st.sampled_from([0, 1e-5, 0.01, 2]),
    st.booleans(),
)
def test_a_flat_intensity_is_the_weighted_mean(level, draws, start, weighted):
    spreads, weights = np.array(draws).T * [[level], [1]]
    quotes = [cds(t + 1, x) for t, x in enumerate(spreads)]
    fit = calibrate(FIRM, quotes, 0.03, {a: start}, weights=weights if weighted else None)
    mean = np.average(spreads, weights=weights if weighted else spreads**-2)
    assert fit.parameters["a"] == pytest.approx(mean / 0.6, rel=1e-6)


@pytest.mark.parametrize("start", [1e-5, 1e-7])
def test_a_start_that_is_far_too_small_is_no_minimum(start):
    fit = calibrate(FIRM, [cds(1, 0.15), cds(2, 0.15)], 0.03, {a: start})
    assert fit.parameters["a"] == pytest.approx(0.25, rel=1e-6)


def test_labels_weights_and_a_chain():
    chain = mc.Chain({("A", "D"): a})
    quotes = {"bond": (mc.ZeroBond("A", 5), np.exp(-0.25)), "stale": cds(5, 0.05)}
    fit = calibrate(chain, quotes, 0.03, {a: 0.1}, weights=pd.Series({"stale": 0, "bond": 1}))
    assert fit.model.rates["A", "D"] == pytest.approx(0.02)
    assert fit.errors["stale"] == pytest.approx(0.012 - 0.05)
    by_instrument = calibrate(FIRM, {mc.ZeroBond("A", 5): np.exp(-0.25)}, 0.03, {a: 0.1})
    assert by_instrument.parameters["a"] == pytest.approx(0.02)


def test_a_short_rate_by_state():
    economy = mc.Factor("e", mc.Chain({("high", "low"): 1}), "high")
    model, rate = mc.Model([*FIRM.parts, economy]), {"e": {"high": 0.08, "low": 0.01}}
    quote = mc.price(bond := mc.ZeroBond("A", 5, 0.4), model.subs({a: 0.002}), rate).value
    assert calibrate(model, [(bond, quote)], rate, {a: 0.1}).parameters["a"] == pytest.approx(0.002)


@pytest.mark.parametrize(
    ("start", "limits", "at"),
    [(0.01, (0, 0.015), 0.015), (1e-4, (0, 0.015), 0.015), (0.05, (0.025, None), 0.025)],
)
def test_a_parameter_on_its_bound_is_reported(start, limits, at):
    with pytest.warns(DataWarning, match="on the bound of 'a'"):
        fit = calibrate(FIRM, [cds(5, 0.012)], 0.03, {a: start}, bounds={a: limits})
    assert (fit.parameters["a"], fit.on_bounds, fit.converged) == (at, ("a",), True)
    assert "on the bound" in repr(fit)
    assert "on the bound" in fit._repr_html_()


def test_an_inverted_curve_ends_on_zero_and_a_negative_parameter_may_be_allowed():
    with pytest.warns(DataWarning, match="on the bound of 'b'"):
        fit = calibrate(CURVE, [cds(2, 0.02), cds(4, 0.009)], 0.03, {a: 0.01, b: 0.01})
    assert fit.parameters["b"] == 0
    shifted = mc.Model([mc.Firm("A", 0.03 + a)])
    fit = calibrate(shifted, [cds(5, 0.0006)], 0.03, {a: 0.1}, bounds={a: (None, np.inf)})
    assert fit.parameters["a"] == pytest.approx(-0.029)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "free"),
    [
        (mc.Model([mc.Firm("A", mc.Steps([2], [a, b + c]))]), ("b", "c")),
        (mc.Model([mc.Firm("A", mc.Steps([2, 9], [a, b, c]))]), ("c",)),
        (mc.Model([mc.Firm("A", mc.Steps([2, 3], [a, b, c]))]), ("b", "c")),
    ],
)
def test_parameters_that_the_quotes_leave_free_are_reported(model, free):
    with pytest.warns(DataWarning, match="do not identify"):
        fit = calibrate(model, [cds(1, 0.012), cds(2, 0.012), cds(5, 0.015)], 0.03, START)
    assert fit.unidentified == free
    assert fit.parameters["a"] == pytest.approx(0.02)


def test_a_fit_that_stops_short_says_so():
    with pytest.warns(DataWarning) as caught:
        fit = calibrate(FIRM, [cds(5, 0.12)], 0.03, {a: 1e-4}, max_steps=2)
    assert not fit.converged
    assert "not converged" in str(caught[0].message)
    assert "for the quote 'CDS A 5Y'" in str(caught[1].message)
    # The best b is below -a, where there is no model.
    model = mc.Model([mc.Firm("A", mc.Steps([2], [a, a + b]))])
    with pytest.warns(DataWarning, match="not converged"):
        calibrate(model, [cds(2, 0.02), cds(4, 0.009)], 0, {a: 0.03, b: 0}, bounds={b: (-1, 1)})


@pytest.mark.parametrize(
    ("quote", "message"),
    [
        ((mc.CDS("A", 5), -0.01), "'CDS A 5Y' is -0.01; it must not be negative"),
        ((mc.CDS("A", 5), 120), "'CDS A 5Y' is 120; give it as a fraction"),
        ((mc.CDS("A", 5), np.nan), "'CDS A 5Y' is nan"),
        ((cds(5, 0.01), 0.65), "'CDS A 5Y'.* at most 0.6;"),
        ((cds(5, 0.01), 8.15), "'CDS A 5Y'.* fraction"),
        ((cds(5, 0.01), -0.05), "'CDS A 5Y'.* at least -0.046430"),
        ((mc.Tranche(0.5, 1, 5, spread=0.01), 0.3), "'Tranche 50-100% 5Y'.* at most 0.2;"),
        ((mc.Tranche(0.6, 1, 5), 0.001), "'Tranche 60-100% 5Y'.* never pay"),
        ((mc.ZeroBond("A", 5), 0.87), "'ZeroBond A 5Y'.* at most 0.860708"),
        ((mc.ZeroBond("A", 5), 80), "'ZeroBond A 5Y'.* fraction"),
        ((mc.ZeroBond("A", 5, 0.4), 0.3), "'ZeroBond A 5Y'.* at least 0.344283"),
        (mc.ZeroBond("A", 5), "has no price"),
        (mc.CDS("A", 5), "has no spread"),
        ((mc.CDS("A", 5, upfront=0.01), 0.01), "only one"),
        ((mc.CDS("A", 5, b), 0.01), "symbols in its terms"),
        (0.01, "not a quote"),
    ],
)
def test_a_quote_that_nothing_can_match_is_named(quote, message):
    with pytest.raises(mc.InputError, match=message):
        calibrate(FIRM, [cds(3, 0.01), quote], 0.03, {a: 0.01})


def test_a_recovery_paid_early_may_be_worth_more_than_the_riskless_bond():
    value = np.exp(-0.15 * 30) + 0.4 * 0.1 / 0.15 * (1 - np.exp(-0.15 * 30))
    assert value > np.exp(-0.05 * 30)
    fit = calibrate(FIRM, [(mc.ZeroBond("A", 30, 0.4, "par"), value)], 0.05, {a: 0.15})
    assert fit.parameters["a"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {a: 0.01}}, "no starting value for 'b'"),
        ({"start": START}, "unknown parameter 'c'"),
        ({"bounds": {a: (0.02, 1)}}, "'a' starts at 0.01, outside"),
        ({"bounds": {a: (1, 0)}}, "lower first"),
        ({"weights": [1]}, "each of the 2 quotes"),
        ({"weights": [0, 0]}, "all zero"),
        ({"weights": {"CDS A 2Y": 1}}, "no weight is given for 'CDS A 5Y'"),
        ({"model": CURVE.starting_at({"A": "D"})}, "'CDS A 2Y'.* has ended"),
        ({"model": CURVE.subs({a: 1, b: 1})}, "no symbols"),
    ],
)
def test_bad_arguments(options, message):
    usual = {"model": CURVE, "quotes": [cds(2, 0.01), cds(5, 0.01)], "start": {a: 0.01, b: 0.01}}
    with pytest.raises(mc.InputError, match=message):
        calibrate(discount=0.03, **usual | options)


def pool_quotes(model, maturities, cuts):
    layers = list(pairwise(cuts))
    swaps = [
        x
        for t in maturities
        for x in (mc.Index(t, frequency=1), *(mc.Tranche(*x, t, 0.4, 1) for x in layers))
    ]
    return [replace(x, spread=s) for x, s in zip(swaps, par_spreads(swaps, model))]


def test_a_pool_is_bootstrapped_over_maturities():
    levels = [[0.01, 0.05, 0.1], [0.02, 0.04, 0.2]]
    rates = zip(*(np.interp(range(12), [0, 2, 4], x) for x in levels))
    true = mc.Model([mc.Pool("p", 12, [mc.Steps([2], x) for x in rates])])
    quotes = pool_quotes(true, [4, 2], [0, 0.1, 0.2])
    fit = calibrate_pool("p", 12, quotes, 0.03)
    np.testing.assert_allclose(fit.parameters.unstack(), levels, rtol=1e-6)
    np.testing.assert_allclose(par_spreads(quotes, fit.model), [x.spread for x in quotes])
    assert fit.quotes.loc[(4, "index"), "market"] == quotes[0].spread


def test_a_pool_keeps_constant_intensities_where_they_match_every_maturity():
    true = mc.Model([mc.Pool("p", 12, np.interp(range(12), [0, 2], [0.01, 0.05]))])
    quotes = pool_quotes(true, [2, 4], [0, 0.1])
    fit = calibrate_pool("p", 12, [quotes[1], quotes[2]], 0.03)
    assert dict(fit.parameters) == pytest.approx({0: 0.01, 2: 0.05})
    assert fit.summary().columns.tolist() == ["intensity", "error"]


def test_a_pool_fits_quotes_that_disagree_slightly_and_names_one_far_off():
    # These tranches add up to the index, so no model matches an index that has been moved.
    index, *tranches = pool_quotes(POOL.subs(TRUE), [2], [0, 0.1, 1])
    fit = calibrate_pool("p", 20, [replace(index, spread=1.03 * index.spread), *tranches], 0.03)
    assert 0.005 < (fit.errors / fit.quotes["market"]).abs().max() < 0.03
    with pytest.raises(mc.MarkovCreditError, match="matches the quote 'index'"):
        calibrate_pool("p", 20, [replace(index, spread=3 * index.spread), *tranches], 0.03)
    with pytest.raises(mc.InputError, match=r"'0-0.1'.* at most 1;"):
        calibrate_pool("p", 20, [replace(tranches[0], upfront=27.6)], 0.03)


def test_a_pool_matches_a_lone_senior_tranche():
    senior = mc.Tranche(0.15, 0.3, 2, frequency=1, spread=0.002)
    fit = calibrate_pool("p", 125, [senior], 0.03)
    assert par_spreads([senior], fit.model) == pytest.approx([0.002], rel=1e-8)


def test_parameters_of_separate_and_of_linked_names():
    d, e = sympy.symbols("d e")
    firms = [mc.Firm(name, x) for name, x in zip("ABCD", (a, b, c, d))]
    model = mc.Model([*firms, mc.Contagion("A", "B", add=e), mc.Shock(["C", "D"], a / 10)])
    true = {"a": 0.05, "b": 0.01, "c": 0.02, "d": 0.03, "e": 0.1}
    swaps = [mc.CDS(name, t, frequency=None) for name in "ABCD" for t in (1, 5)]
    quotes = list(zip(swaps, par_spreads(swaps, model.subs(true))))
    fit = calibrate(model, quotes, 0.03, dict.fromkeys(true, 0.04))
    assert dict(fit.parameters) == pytest.approx(true, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("cuts", [(0.03, 0.06, 0.09, 0.12, 0.22), (0.03, 0.07, 0.1, 0.15, 0.3)])
def test_a_pool_is_matched_in_few_passes_though_senior_quotes_say_little(cuts, monkeypatch):
    true = mc.Model([mc.Pool("p", 125, 0.003), mc.Contagion("p", "p", add=0.003)])
    quotes = pool_quotes(true, [5], [0, *cuts])
    models = []
    monkeypatch.setattr(pool, "Model", lambda parts: models.append(parts) or mc.Model(parts))
    fit = calibrate_pool("p", 125, quotes, 0.03)
    np.testing.assert_allclose(par_spreads(quotes, fit.model), [x.spread for x in quotes], 1e-10)
    assert fit.converged
    assert len(models) < 100


def test_a_pool_ends_on_a_bound_where_a_quote_needs_a_slightly_negative_intensity():
    stopped = mc.Model([mc.Firm("A", mc.Steps([2], [0.05, 0]))])
    short, long = par_spreads([mc.CDS("A", 2), mc.CDS("A", 4)], stopped)
    fit = calibrate_pool("p", 5, [mc.Index(2, spread=short), mc.Index(4, spread=0.99 * long)], 0.03)
    assert fit.parameters.tolist() == pytest.approx([0.05, 0])
    assert fit.on_bounds == ((4, 0),)
