"""Losses on a lattice, by state and from a book; and books of thousands of names."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import markovcredit as mc
from tests.reduction.test_reductions import independent
from tests.support import reference

# CreditMetrics Technical Document (1997): two rows of its matrix, in percent, and a bond's values.
GRADES = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
ROWS = {
    "BBB": [0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18],
    "A": [0.09, 2.27, 91.05, 5.52, 0.74, 0.26, 0.01, 0.06],
}
VALUES = {
    "BBB": [109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64, 51.13],
    "A": [106.59, 106.49, 106.30, 105.64, 103.15, 101.39, 88.71, 51.13],
}


def bond(grade):
    """One that migrates at most once, with the one-year probabilities of its row."""
    moves = {x: p / 100 for x, p in zip(GRADES, ROWS[grade]) if x != grade}
    scale = -np.log1p(-sum(moves.values())) / sum(moves.values())
    chain = mc.Chain({(grade, x): p * scale for x, p in moves.items()}, GRADES, default="D")
    return mc.RatedFirm(grade, chain, grade)


@pytest.mark.parametrize("unit", [None, 0.01])
def test_the_creditmetrics_bonds(unit):
    model = mc.Model(map(bond, ROWS))
    losses = {x: dict(zip(GRADES, v[GRADES.index(x)] - np.array(v))) for x, v in VALUES.items()}
    one = mc.loss_distribution(model, 1, {"BBB": losses["BBB"]}, unit=unit)
    mean = one @ one.index
    assert round(107.55 - mean, 2) == 107.09
    assert round(np.sqrt(one @ (one.index - mean) ** 2), 2) == 2.99
    assert round(100 * mc.loss_distribution(model, 1, losses, unit=unit)[0.0], 2) == 79.15
    risk = mc.portfolio.risk(model, 1, {"BBB": losses["BBB"]})
    assert round(107.55 - risk.expected_loss.value, 2) == 107.09
    assert 107.55 - risk.value_at_risk(0.99).value == pytest.approx(98.10)


def test_each_name_of_a_pool_is_rounded_by_itself():
    found = mc.loss_distribution(mc.Model([mc.Pool("p", 9, 0.1)]), 1, 0.34, unit=0.1)
    assert found.index.tolist() == [round(0.3 * k, 1) for k in range(10)]
    reference.assert_relative(found, stats.binom.pmf(range(10), 9, -np.expm1(-0.1)))


def test_a_book_of_thousands_keeps_its_tails():
    rng, count = np.random.default_rng(0), 3000
    rates, units = rng.uniform(0.001, 0.05, count), rng.integers(1, 8, count)
    book = pd.DataFrame({"exposure": 500 * units + rng.uniform(-200, 200, count), "lgd": 0.5})
    found = mc.loss_distribution(independent(rates), [1, 0.01], book, unit=250)
    for t, row in found.iterrows():
        expected = np.ones(1)
        for rate, size in zip(rates, units):
            own = [np.exp(-t * rate), *[0] * (size - 1), -np.expm1(-t * rate)]
            expected = np.convolve(expected, own)[:2500]
        reference.assert_relative(row.reindex(250.0 * np.arange(2500), fill_value=0), expected)


def test_like_names_are_solved_once():
    chain = mc.Chain({("A", "B"): 0.1, ("B", "D"): 0.2})
    model = mc.Model(mc.RatedFirm(i, chain, "AB"[i % 2]) for i in range(4000))
    assert len(mc.explain(mc.default_count, model, 1).solves) == 1
    chances = np.expm1(-0.1) ** 2, -np.expm1(-0.2)
    expected = np.convolve(*(stats.binom.pmf(range(2001), 2000, p) for p in chances))
    reference.assert_relative(mc.default_count(model, 1), expected)


@pytest.mark.parametrize("unit", [0, -1, np.nan, np.inf, "1", 1e-300])
def test_a_bad_unit(looping, unit):
    with pytest.raises(mc.InputError, match="unit"):
        mc.loss_distribution(looping, 1, 1, unit=unit)


def test_a_random_lgd_has_no_exact_distribution(looping):
    book = pd.DataFrame({"exposure": 1.0, "lgd": 0.4, "lgd_sd": [0, 0.2]}, ["A", "B"])
    with pytest.raises(mc.InputError, match=r"'B' has an lgd_sd.*portfolio\.risk"):
        mc.loss_distribution(looping, 1, book, unit=0.1)


def test_a_hopeless_tolerance_on_pools_raises_before_any_solve():
    pools = [mc.Pool(i, 1500, 0.03 + i / 100) for i in range(7)]
    model = mc.Model([*pools, mc.Contagion(list(range(7)), list(range(7)), add=1e-6)])
    assert "raise it" in mc.explain(mc.default_count, model, 1, tolerance=1e-3).refusal


@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_a_hopeless_book_points_to_risk(tolerance, monkeypatch):
    names = list(range(3000))
    model = independent(np.linspace(0.01, 0.05, 3000), mc.Contagion(names, names, multiply=1.001))
    monkeypatch.setattr("markovcredit.reduction.finite_state_projection.EnumeratedChain", None)
    with pytest.raises(mc.TooLargeError, match=r"portfolio\.risk"):
        mc.default_count(model, 1, tolerance=tolerance)
