"""Calibration to sampled prices, against known parameters."""

import pickle
from functools import cache

import numpy as np
import pytest
import sympy

import markovcredit as mc
from markovcredit.pricing import calibrate, calibrate_cds_curve

pytestmark = pytest.mark.filterwarnings("error::markovcredit.errors.DataWarning")

m, q, x = sympy.symbols("m q x")
TRANCHES = [mc.Tranche(*points, 2, frequency=1) for points in [(0, 0.1), (0.1, 0.2), (0.2, 0.4)]]
SAMPLED = {"method": "conditional", "paths": 256}
TRUE, START = {"m": 4.0, "q": 0.3}, {"m": 2.5, "q": 0.5}


def economy(size, multiplier=m, to_bust=q):
    names = [f"n{i}" for i in range(size)]
    chain = mc.Chain({("boom", "bust"): to_bust, ("bust", "boom"): 0.5}, default=False)
    firms = [mc.Firm(name, 0.01 + 0.001 * i) for i, name in enumerate(names)]
    bust = mc.Contagion("z", names, when="bust", multiply=multiplier)
    return mc.Model([mc.Factor("z", chain, "boom"), *firms, bust])


@cache
def quotes(size, **options):
    prices = mc.price(TRANCHES, economy(size).subs(TRUE), 0.03, **options)
    return [(swap, price.par_spread) for swap, price in zip(TRANCHES, prices)]


def fit_multiplier(**options):
    """Six firms are few enough for exact quotes."""
    return calibrate(economy(6, to_bust=0.3), quotes(6), 0.03, {m: 2.5}, **options)


@pytest.mark.slow
def test_the_bust_multiplier_of_thirty_firms_is_recovered():
    market = quotes(30, method="conditional", paths=8192, seed=99)
    fit = calibrate(economy(30, to_bust=0.3), market, 0.03, {m: 2}, **SAMPLED)
    assert fit.converged
    assert 0 < fit.standard_error["m"] < 0.05
    assert abs(fit.parameters["m"] - 4) < 4 * fit.standard_error["m"]
    assert "standard_error" in repr(fit)
    assert pickle.loads(pickle.dumps(fit)).standard_error.equals(fit.standard_error)
    # The same seed gives the user the fit's own prices.
    again = mc.price(TRANCHES, fit.model, 0.03, **SAMPLED)
    assert [price.par_spread for price in again] == fit.quotes["model"].tolist()


@pytest.mark.slow
def test_standard_errors_cover_the_truth_and_are_no_wider_than_they_need_be():
    """The economy's own rate is fitted too, so the paths change with the parameters."""
    scores = []
    for seed in range(8):
        fit = calibrate(economy(6), quotes(6), 0.03, START, seed=seed, **SAMPLED)
        assert fit.converged
        scores.append((fit.parameters - list(TRUE.values())) / fit.standard_error)
    assert np.abs(scores).max() < 4
    sizes = np.sqrt(np.mean(np.square(scores), axis=0))
    assert ((sizes > 0.4) & (sizes < 1.8)).all()


@pytest.mark.slow
@pytest.mark.parametrize("make_seed", [lambda: None, lambda: np.random.default_rng(1)])
def test_a_seed_that_changes_with_use_is_drawn_from_once(make_seed):
    # One quote is matched to rounding only if every evaluation has the same paths.
    model = economy(6, to_bust=0.3)
    fit = calibrate(model, quotes(6)[1:2], 0.03, {m: 2.5}, seed=make_seed(), **SAMPLED)
    assert abs(fit.errors.iloc[0]) < 1e-9
    assert fit.parameters["m"] == pytest.approx(4, rel=0.05)
    assert fit.standard_error["m"] > 0


@pytest.mark.slow
def test_a_parameter_on_its_bound_has_an_error_and_one_that_is_free_has_no_limit():
    with pytest.warns(mc.errors.DataWarning, match="on the bound of 'm'"):
        fit = fit_multiplier(bounds={m: (1, 3)}, **SAMPLED)
    assert fit.parameters["m"] == 3
    assert 0 < fit.standard_error["m"] < 0.1
    with pytest.warns(mc.errors.DataWarning, match="do not identify 'm', 'x'"):
        fit = calibrate(economy(6, m + x, 0.3), quotes(6), 0.03, {m: 2, x: 1}, **SAMPLED)
    assert fit.standard_error.tolist() == [np.inf, np.inf]


def test_exact_prices_give_errors_of_zero():
    firm, quote = mc.Model([mc.Firm("A", x)]), mc.CDS("A", 5, frequency=None, spread=0.012)
    unsampled = calibrate(firm, [quote], 0.03, {x: 0.01}, method="conditional")
    assert unsampled.parameters["x"] == pytest.approx(0.02, rel=1e-9)
    curve = calibrate_cds_curve("A", {1: 0.006, 5: 0.009}, 0.03)
    # A pickle of an earlier release lacks the field.
    del vars(curve)["_sampling_errors"]
    for fit in (unsampled, curve, fit_multiplier(method="uniformization")):
        assert fit.standard_error.index.equals(fit.parameters.index)
        assert (fit.standard_error == 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "condtional"}, "did you mean 'conditional'"),
        ({"paths": 256}, "method='conditional'"),
        ({"method": "conditional", "seed": -1}, "the seed"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(mc.InputError, match=message):
        fit_multiplier(**options)
