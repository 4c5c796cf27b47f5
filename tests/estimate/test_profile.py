"""Intervals where the likelihood has a ridge, on simulated panels."""

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.linalg import expm

import markovcredit as mc


def ladder(size, gap, seed, issuers=150):
    """A fit to a panel that moves one grade up at the rate 3 and down at 4; and those rates."""
    rng = np.random.default_rng(seed)
    rates = np.diag([3.0] * (size - 1), 1) + np.diag([4.0] * (size - 1), -1)
    cumulative = expm(gap * (rates - np.diag(rates.sum(axis=1)))).cumsum(axis=1)
    states = [rng.integers(size, size=issuers)]
    for _ in range(3):
        states.append((rng.random((issuers, 1)) > cumulative[states[-1]]).sum(axis=1))
    time, issuer = np.indices((4, issuers)).reshape(2, -1)
    panel = pd.DataFrame({"id": issuer, "time": gap * time, "rating": np.ravel(states)})
    return mc.estimate.from_panel(panel, moves=rates), rates[rates > 0]


@pytest.mark.filterwarnings("ignore::markovcredit.DataWarning")
@pytest.mark.parametrize(("size", "gap"), [(6, 2.0), (4, 0.7)])
def test_intervals_of_weak_panels_hold_the_truth(size, gap):
    hits = []
    for seed in range(8):
        fit, truth = ladder(size, gap, seed)
        table = fit.confidence_intervals()
        hits.extend((table["lower"] <= truth) & (truth <= table["upper"]))
        assert np.isinf(table.loc[list(fit.unidentified), "upper"]).all()
    assert np.mean(hits) >= 0.93


@pytest.mark.parametrize(("gap", "issuers"), [(0.05, 300), (0.3, 20_000)])
def test_a_strong_panel_keeps_its_intervals(gap, issuers):
    fit, truth = ladder(4, gap, 0, issuers)
    assert not fit.unidentified
    assert (fit.confidence_intervals()["upper"] < 2 * truth).all()


def test_a_parameter_tied_to_one_at_its_bound_is_not_identified():
    a, b = sympy.symbols("a b")
    model, times = mc.Model([mc.Firm("X", a + b)]), pd.DataFrame({"X": np.arange(1.0, 41)})
    with pytest.warns(mc.DataWarning, match="cannot identify"):
        fit = mc.estimate.contagion(model, times, end=50, bounds={"b": (0.04, 1)})
    assert fit.unidentified == ("a", "b")
