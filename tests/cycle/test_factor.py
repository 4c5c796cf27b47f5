"""The Gaussian factor in a model, against published figures, formulas and plain simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from scipy.stats import binom, norm

import markovcredit as mc
from markovcredit.cycle.factor import copula_of
from tests.cycle.test_point_in_time import CHAIN, vasicek

# J.P. Morgan (1997), CreditMetrics Technical Document: percentages, and values per 100 of face.
GRADES = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
TABLE = [
    [90.81, 8.33, 0.68, 0.06, 0.12, 0, 0, 0],
    [0.70, 90.65, 7.79, 0.64, 0.06, 0.14, 0.02, 0],
    [0.09, 2.27, 91.05, 5.52, 0.74, 0.26, 0.01, 0.06],
    [0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18],
    [0.03, 0.14, 0.67, 7.73, 80.53, 8.84, 1.00, 1.06],
    [0, 0.11, 0.24, 0.43, 6.48, 83.46, 4.07, 5.20],
    [0.22, 0, 0.22, 1.30, 2.38, 11.24, 64.86, 19.79],
]
VALUES = {
    "BBB": [109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64, 51.13],
    "A": [106.59, 106.49, 106.30, 105.64, 103.15, 101.39, 88.71, 51.13],
}


def test_the_two_bonds_of_creditmetrics():
    chain = mc.estimate.from_matrix(pd.DataFrame(TABLE, GRADES[:-1], GRADES), method="best").chain
    firms = [mc.RatedFirm(x, chain, x) for x in VALUES]
    for rho, percent in ((0, 79.15), (0.3, 79.69)):
        model = mc.Model(mc.cycle.gaussian_factor(firms, rho, 1))
        both = mc.loss_distribution(model, 1, {x: {x: 1} for x in VALUES})[2]
        assert 100 * both == pytest.approx(percent, abs=0.01)
    # The formula's matrices have no generators, and give the figure to its last digit.
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    stay = [np.diag(mc.cycle.conditional_matrix(chain, x, 0.3))[2:4].prod() for x in z]
    assert round(100 * np.average(stay, weights=weights), 2) == 79.69
    losses = {x: dict(zip(GRADES, -np.array(values))) for x, values in VALUES.items()}
    assert -mc.portfolio.risk(model, 1, losses).value_at_risk(0.99).value == pytest.approx(204.40)


def test_the_baskets_of_hull_and_white():
    model = mc.Model(mc.cycle.gaussian_factor([mc.Pool("p", 10, 0.01)], 0.3, 5))
    spreads = [1e4 * mc.price(mc.KthToDefault(k, 5), model, 0.05).par_spread for k in (1, 2, 5)]
    assert spreads == pytest.approx([441.1, 139.4, 8.6], abs=0.1)


def test_a_large_book_has_the_var_of_vasicek():
    book = pd.DataFrame({"pd": 0.01, "exposure": 1.0, "lgd": 1.0}, range(10_000))
    model = mc.Model(mc.cycle.gaussian_factor(mc.portfolio.firms(book), 0.2, 1))
    risk, z = mc.portfolio.risk(model, 1, book), np.linspace(-8, 8, 8001)
    assert risk.expected_loss.value == pytest.approx(100, rel=1e-6)
    for level in (0.99, 0.999):
        found = risk.value_at_risk(level).value
        assert found == pytest.approx(1e4 * vasicek(0.01, -norm.ppf(level), 0.2), rel=0.005)
        below, above = (
            integrate.trapezoid(binom.cdf(k, 10_000, vasicek(0.01, z, 0.2)) * norm.pdf(z), z)
            for k in (found - 2, found + 1)
        )
        assert below < level < above


def test_a_rated_book_agrees_with_simulated_asset_returns():
    rng, size, paths = np.random.default_rng(0), 140, 100_000
    ratings, exposure = np.resize(GRADES[:-1], size), rng.uniform(1, 3, size)
    book = pd.DataFrame({"rating": ratings, "exposure": exposure, "lgd": 1.0})
    by_grade = pd.Series(np.linspace(0.24, 0.12, 7), GRADES[:-1])
    model = mc.Model(mc.cycle.gaussian_factor(mc.portfolio.firms(book, CHAIN), by_grade, 1))
    rho, pds = by_grade[ratings].to_numpy(), mc.transition_matrix(CHAIN, 1).D[ratings].to_numpy()
    returns = (
        rng.normal(size=(paths, 1)) * rho**0.5 + rng.normal(size=(paths, size)) * (1 - rho) ** 0.5
    )
    losses, risk = (returns < norm.ppf(pds)) @ exposure, mc.portfolio.risk(model, 1, book)
    assert risk.expected_loss.value == pytest.approx(pds @ exposure, rel=1e-7)
    for tail in (0.01, 0.001):
        beyond = (losses > risk.value_at_risk(1 - tail).value).mean()
        assert beyond == pytest.approx(tail, abs=3 * np.sqrt(tail / paths))


def test_each_firm_keeps_its_own_curve_and_contagion_acts_on_top():
    firms = [
        mc.Firm("A", mc.Steps([0.3, 1.6], [0, 0.02, 0.1])),
        mc.Firm("B", 0.05),
        mc.Firm("C", 0),
    ]
    parts = mc.cycle.gaussian_factor(firms, {"A": 0.9, "B": 0.2, "C": 0.3}, 2.1)
    model, times = pickle.loads(pickle.dumps(mc.Model(parts))), [0.25, 1, 1.75, 2.1]
    for name in "ABC":
        own = mc.default_probability(mc.Model(firms), name, times)
        np.testing.assert_allclose(mc.default_probability(model, name, times), own, rtol=1e-6)
    linked = mc.Model([*parts, mc.Contagion("A", "C", add=1e7)])
    follows = mc.default_probability(linked, "C", 1)
    assert follows == pytest.approx(-np.expm1(-0.7 * 0.02), rel=1e-5)


def test_a_rated_firm_warns_of_its_pds_beyond_a_year():
    with pytest.warns(mc.AccuracyWarning, match="at 5 years that of 'AAA'"):
        mc.cycle.gaussian_factor([mc.RatedFirm("X", CHAIN, "A")], 0.2, 5, nodes=16)


def test_a_factor_with_starting_probabilities_is_saved(tmp_path):
    factor = mc.Factor("E", mc.Chain({}, [0.5, "bust"], default=False), {0.5: 0.75, "bust": 0.25})
    model = mc.Model([factor, mc.Firm("A", 0), mc.Contagion("E", "A", when="bust", add=1)])
    assert mc.default_probability(model, "A", 1) == pytest.approx(-0.25 * np.expm1(-1))
    mc.write_model(model, tmp_path / "model.toml")
    assert mc.read_model(tmp_path / "model.toml") == model
    with pytest.raises(mc.InputError, match=r"sum to 0\.75"):
        mc.Factor("E", factor.chain, {0.5: 0.75})


def test_only_the_rule_of_a_correlated_intensity_has_a_copula():
    chain = mc.Chain({("B", "D"): 0.05})
    firms = [mc.Firm("tied", 0.02), mc.Firm("apart", 0.02), mc.RatedFirm("rated", chain, "B")]
    parts = mc.cycle.gaussian_factor(firms, {"tied": 0.3, "apart": 0, "rated": 0.3}, 1, nodes=16)
    tied, apart, rated = parts[-3:]

    copula = copula_of(tied)
    assert (copula.own, copula.correlation) == (0.02, 0.3)
    assert copula_of(tied._map_rates(abs)._map_rates(abs)) is copula
    assert copula_of(apart) is None
    assert copula_of(rated) is None
    assert copula_of(mc.Rule("tied", "apart", lambda states: 0.1)) is None
