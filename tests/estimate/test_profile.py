"""Intervals where the likelihood has a ridge, on simulated panels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import linalg, optimize, stats

import markovcredit as mc

pytestmark = pytest.mark.filterwarnings("ignore::markovcredit.DataWarning")
DROP = stats.chi2.ppf(0.95, 1) / 2


def ladder_rates(size):
    return np.diag([3.0] * (size - 1), 1) + np.diag([4.0] * (size - 1), -1)


def ladder(size, gap, seed, issuers=150, **options):
    """A fit to a panel that moves one grade up at the rate 3 and down at 4; and those rates."""
    rng, rates = np.random.default_rng(seed), ladder_rates(size)
    cumulative = linalg.expm(gap * (rates - np.diag(rates.sum(axis=1)))).cumsum(axis=1)
    states = [rng.integers(size, size=issuers)]
    for _ in range(3):
        states.append((rng.random((issuers, 1)) > cumulative[states[-1]]).sum(axis=1))
    time, issuer = np.indices((4, issuers)).reshape(2, -1)
    panel = pd.DataFrame({"id": issuer, "time": gap * time, "rating": np.ravel(states)})
    return mc.estimate.from_panel(panel.assign(x=issuer % 2), moves=rates, **options), rates[
        rates > 0
    ]


def ladder_counts(size, gap, seed, each):
    rng, rates = np.random.default_rng(seed), ladder_rates(size)
    matrix = linalg.expm(gap * (rates - np.diag(rates.sum(axis=1))))
    return np.array([rng.multinomial(each, row / row.sum()) for row in matrix])


def fit_of(counts, gap, allowed=None):
    allowed = ladder_rates(len(counts)) > 0 if allowed is None else allowed
    return mc.estimate.from_counts(counts, gap, moves=allowed, default=False)


def profile_drop(counts, gap, k, value):
    """By brute force: SciPy's exponential, several starts, and rates up to 3,000 in a gap."""
    allowed, fit = ladder_rates(len(counts)) > 0, fit_of(counts, gap)

    def loss(x):
        q = np.zeros(allowed.shape)
        q[allowed] = np.exp(x) * gap
        rates, q = q[allowed], q - np.diag(q.sum(axis=1))
        # The 2 x 2 closed form of older SciPy overflows on such rates; its Frechet method does not.
        matrix = np.maximum(linalg.expm_frechet(q, q)[0], 1e-100)
        slopes = linalg.expm_frechet(q.T, counts / matrix, compute_expm=False)
        slopes = slopes - slopes.diagonal()[:, None]
        return -(counts * np.log(matrix)).sum(), -slopes[allowed] * rates

    bounds = [(-9, np.log(3000 / gap))] * allowed.sum()
    bounds[k] = (np.log(value),) * 2
    starts = 1 + np.random.default_rng(0).normal(size=(3, allowed.sum()))
    starts[0] = np.log(fit.confidence_intervals()["estimate"] + 0.01)
    best = min(optimize.minimize(loss, x, jac=True, bounds=bounds).fun for x in starts)
    return best + fit.log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize(("size", "gap", "share"), [(6, 2.0, 0), (4, 0.7, 0.4), (4, 0.4, 0.8)])
def test_intervals_of_weak_panels_hold_the_truth(size, gap, share):
    hits, bounded = [], []
    for seed in range(12):
        fit, truth = ladder(size, gap, seed)
        table = fit.confidence_intervals()
        hits.extend((table["lower"] <= truth) & (truth <= table["upper"]))
        bounded.extend(np.isfinite(table["upper"]))
        assert tuple(table.index[np.isinf(table["upper"])]) == fit.unidentified
    assert np.mean(hits) >= 0.93
    if share:
        assert np.mean(bounded) > share
        assert np.mean(hits, where=bounded) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "gap", "seed", "each"),
    [(3, 0.4, 0, 50), (3, 0.4, 1, 50), (4, 0.7, 0, 112), (4, 0.7, 3, 112), (6, 2.0, 12, 75)],
)
def test_no_interval_is_clearly_tighter_than_the_profile(size, gap, seed, each):
    counts = ladder_counts(size, gap, seed, each)
    _, lower, upper = fit_of(counts, gap).confidence_intervals().to_numpy().T
    for k in np.flatnonzero(np.isfinite(upper)):
        slack = 0.17 * (upper[k] - lower[k])
        for value in lower[k] - slack, upper[k] + slack:
            assert value <= 0 or profile_drop(counts, gap, k, value) > DROP


@pytest.mark.parametrize("level", [0.95, 0.99])
def test_a_widened_limit_is_where_the_profile_has_fallen_enough(level):
    # With two states the matrix is known in closed form, and nearly stationary here.
    counts = np.array([[61, 39], [42, 58]])
    upper = pickle.loads(pickle.dumps(fit_of(counts, 1))).confidence_intervals(level)["upper"]
    drop = profile_drop(counts, 1, 0, upper.iloc[0])
    assert drop == pytest.approx(stats.chi2.ppf(level, 1) / 2, abs=0.03)


def test_intervals_nest_and_do_not_depend_on_the_order_of_asking():
    counts, levels = ladder_counts(4, 0.7, 0, 112), [0.01, 0.5, 0.9, 0.95, 0.99, 0.9999]
    forward, backward = fit_of(counts, 0.7), fit_of(counts, 0.7)
    tables = np.array([forward.confidence_intervals(x) for x in levels])
    again = [backward.confidence_intervals(x) for x in levels[::-1]]
    np.testing.assert_array_equal(tables, again[::-1])
    assert (tables[1:, :, 1] <= tables[:-1, :, 1]).all()
    assert (tables[1:, :, 2] >= tables[:-1, :, 2]).all()


@pytest.mark.slow
def test_every_rate_of_a_large_model_is_checked():
    """Eight ladders that never meet must have the intervals that each has alone."""
    blocks = [ladder_counts(3, 0.4, seed, 50) for seed in range(8)]
    allowed = linalg.block_diag(*[ladder_rates(3)] * 8) > 0
    together = fit_of(linalg.block_diag(*blocks), 0.4, allowed).confidence_intervals()
    alone = pd.concat([fit_of(x, 0.4).confidence_intervals() for x in blocks])
    assert np.isfinite(together["upper"]).sum() > 4
    assert (together["upper"].to_numpy() >= 0.85 * alone["upper"].to_numpy()).all()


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


@pytest.mark.slow
@pytest.mark.parametrize(("size", "gap"), [(2, 1.0), (3, 1.0)])
def test_a_covariate_gives_a_weak_panel_no_false_confidence(size, gap):
    hits = []
    for seed in range(12):
        fit, truth = ladder(size, gap, seed, issuers=60, covariates={"x": "all"})
        table = pickle.loads(pickle.dumps(fit)).confidence_intervals()
        hits.extend((table["lower"] <= truth) & (truth <= table["upper"]))
        assert tuple(table.index[np.isinf(table["upper"])]) == fit.unidentified
        assert (fit.confidence_intervals(0.99)["upper"] >= table["upper"]).all()
    assert np.mean(hits) >= 0.9
