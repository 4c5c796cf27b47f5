"""Estimates on and near a bound: each is an answer, and its interval holds the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import optimize, special, stats

import markovcredit as mc
from markovcredit import estimate
from markovcredit.estimate.likelihood.maximum import maximise
from tests.conftest import ROOT
from tests.support import fit_samples
from tests.support.fit_samples import BOUND, coverage

a, c = sympy.symbols("a c")
DROP, RULE_OF_THREE = stats.chi2.ppf(0.95, 1) / 2, -np.log(0.05)
PRECISE = {"xatol": 1e-12}


def pair(**effect):
    return mc.Model([mc.Firm("A", a), mc.Firm("B", a), mc.Contagion("A", "B", **effect)])


def times(followed):
    """A defaults at 1 in 20 of 100 pairs, and B then at 2 in `followed` of them."""
    pairs = np.arange(100)
    return pd.DataFrame(
        {"A": np.where(pairs < 20, 1, np.inf), "B": np.where(pairs < followed, 2, np.inf)}
    )


def log_likelihood(before, after, followed):
    """Of those times until 5, by hand: 840 years at the rate `before`, and the rest `after`."""
    exposed = 80 - 3 * followed
    return 20 * np.log(before) - 840 * before + special.xlogy(followed, after) - exposed * after


@pytest.mark.parametrize("followed", [0, 1, 3, 10])
@pytest.mark.parametrize("effect", ["add", "multiply"])
def test_the_limits_of_contagion_are_those_of_the_profile(followed, effect):
    fit = estimate.contagion(pair(**{effect: c}), times(followed), end=5)
    value, lower, upper = pickle.loads(pickle.dumps(fit)).summary().loc["c"].iloc[:3]

    def fallen(size):
        def loss(x):
            return -log_likelihood(x, x + size if effect == "add" else x * size, followed)

        best = optimize.minimize_scalar(loss, bounds=(1e-6, 1), options=PRECISE)
        return fit.log_likelihood + best.fun

    assert fallen(value) == pytest.approx(0, abs=1e-8)
    assert fallen(upper) == pytest.approx(DROP if value else RULE_OF_THREE, abs=0.01)
    assert fallen(lower) == pytest.approx(DROP, abs=0.01) if lower else fallen(0) < DROP
    assert ("parameters on a bound" in repr(fit)) == (value == 0)


@pytest.mark.filterwarnings("error")
def test_a_rate_with_no_event_has_the_rule_of_three():
    model, survivors = mc.Model([mc.Firm("A", a)]), pd.DataFrame({"A": [np.inf] * 20})
    with pytest.raises(mc.InputError, match="give start="):
        estimate.contagion(model, survivors, end=2015)
    fit = estimate.contagion(model, survivors, start=2010, end=2015)
    assert fit.confidence_intervals().loc["a"].tolist() == pytest.approx([0, 0, 0.029957], 1e-3)


@pytest.mark.filterwarnings("error")
def test_a_maximum_on_an_upper_bound_is_an_answer():
    # Beyond the bound, the rate would be negative.
    model = mc.Model([mc.Firm("A", 0.1 * (1 - c))])
    fit = estimate.contagion(model, pd.DataFrame({"A": [np.inf] * 20}), end=5, bounds={c: (0, 1)})
    expected = [1, 1 - RULE_OF_THREE / 10, 1]
    assert fit.confidence_intervals().loc["c"].tolist() == pytest.approx(expected, 1e-3)
    assert not fit.unidentified


@pytest.mark.filterwarnings("error")
def test_negative_contagion_may_end_where_it_makes_a_rate_zero():
    fit = estimate.contagion(pair(add=c), times(0), end=5, bounds={c: (-1, 1)})
    assert fit.parameters.tolist() == pytest.approx([20 / 840, -20 / 840], 1e-5)


def test_a_maximum_that_is_no_valid_model_names_a_cure():
    actions = pd.DataFrame({"id": "p", "time": [0.1, 0.3, 0.9], "rating": [1, 2, 3]})
    added, multiplied = (
        mc.Model([mc.Pool("p", 20, a), mc.Contagion("p", "p", **{x: c})])
        for x in ("add", "multiply")
    )
    with pytest.raises(mc.InputError, match="no valid model.*multiply="):
        estimate.contagion(added, actions, end=9, bounds={c: (-1, 1)})
    assert estimate.contagion(multiplied, actions, end=9).parameters["c"] < 1
    assert estimate.contagion(added, actions, end=9, bounds={c: (0, 1)}).parameters["c"] == 0


def test_bounds_in_the_wrong_order_are_named():
    with pytest.raises(mc.InputError, match="bounds of c.*lower first"):
        estimate.contagion(pair(add=c), times(1), end=5, bounds={c: (1, 0)})


@pytest.mark.parametrize("seed", range(6))
def test_sectors_reach_the_maximum_that_em_finds(seed):
    sectors, bases = ["S0", "S1", "S2"], sympy.symbols("b0:3")
    links = [mc.Contagion(x, y, add=c if x == y else a) for x in sectors for y in sectors]
    model = mc.Model([*(mc.Pool(x, 40, base) for x, base in zip(sectors, bases)), *links])
    truth = model.subs(dict.fromkeys(bases, 0.01) | {c: 0.003, a: 0.0001})
    path = mc.simulate(truth, 20, 1, seed=seed)

    # Each sector's rate is linear in (b0, b1, b2, c, a).
    defaults, now, exposure, at_events = np.zeros(3), 0.0, np.zeros(5), []
    for time, name in [*path.events[["time", "name"]].to_numpy(), (20, None)]:
        slopes = np.c_[np.eye(3), defaults, defaults.sum() - defaults] * (40 - defaults[:, None])
        exposure, now = exposure + (time - now) * slopes.sum(axis=0), time
        if name:
            at_events.append(slopes[sectors.index(name)])
            defaults[sectors.index(name)] += 1
    values, at_events = np.full(5, 0.01), np.array(at_events)
    for _ in range(5000):
        values *= at_events.T @ (1 / (at_events @ values)) / exposure
    top = np.log(at_events @ values).sum() - exposure @ values
    assert estimate.contagion(model, path).log_likelihood == pytest.approx(top, abs=1e-6)


def test_a_climb_finds_its_way_back_from_a_bound_where_the_data_are_impossible():
    years = np.array([100.0, 300.0])

    def likelihood(values):
        rate = max(values[0], 1e-30)
        return np.log(rate) - years @ values, np.array([1 / rate, 0]) - years

    def scale(values):
        return np.array([max(values[0], 1e-30), 1.0])

    found = maximise(likelihood, np.ones(2), scale, np.zeros(2), np.full(2, np.inf))
    assert found.values == pytest.approx([0.01, 0], abs=1e-6)


@pytest.mark.filterwarnings("ignore::markovcredit.DataWarning")
@pytest.mark.parametrize(
    ("defaults", "side", "drop"),
    [
        ((20, 0), "upper", RULE_OF_THREE),
        ((0, 20), "lower", RULE_OF_THREE),
        ((20, 1), "lower", DROP),
        ((1, 20), "upper", DROP),
    ],
)
def test_a_hazard_ratio_near_zero_or_infinity_has_the_limit_of_the_profile(defaults, side, drop):
    issuers = pd.DataFrame({"id": range(200), "group": np.repeat(["a", "b"], 100)})
    ends = np.where(np.arange(100) < np.array(defaults)[:, None], "D", "B").ravel()
    actions = pd.concat([issuers.assign(time=0, rating="B"), issuers.assign(time=1, rating=ends)])
    fit = pickle.loads(pickle.dumps(estimate.from_histories(actions, covariates=["group"])))
    ratio = fit.hazard_ratios()[side].item()
    # With equal years at risk, the profile is the binomial likelihood of each default's group.
    shares = [defaults[1] / sum(defaults), ratio / (1 + ratio)]
    top, at_limit = stats.binom.logpmf(defaults[1], sum(defaults), shares)
    assert top - at_limit == pytest.approx(drop, abs=0.01)
    narrow, usual, wide = (fit.hazard_ratios(x)[side].item() for x in (0.8, 0.95, 0.99))
    assert (narrow < usual < wide) if side == "upper" else (wide < usual < narrow)


def test_a_regime_that_ends_once_has_the_lower_limit_of_one_event():
    downgrades, defaults = np.r_[0.1:10:0.5, 5:6:0.1], np.r_[4.93, 5.05:6:0.1, 6.2]
    rows = [(i, 0, "A") for i in range(400)] + [(i, t, "B") for i, t in enumerate(downgrades)]
    rows += [(100 + i, t, "D") for i, t in enumerate(defaults)]
    actions = pd.DataFrame(rows, columns=["id", "time", "rating"])
    fit = pickle.loads(pickle.dumps(estimate.regimes(actions, end=10, bootstrap=0)))
    rate, lower, _ = fit.confidence_intervals().loc[("economy", 1, 0)]
    share = optimize.brentq(lambda x: x - 1 - np.log(x) - DROP, 1e-3, 1)
    # The date of the switch is itself a little in doubt.
    assert lower / rate == pytest.approx(share, rel=0.05)
    assert fit.confidence_intervals(0.99).loc[("economy", 1, 0), "lower"] < lower


@pytest.mark.slow
@pytest.mark.parametrize(
    "intervals", [fit_samples.contagion, fit_samples.panel_rates, fit_samples.panel_covariate]
)
def test_a_true_zero_is_seldom_left_out(intervals):
    found = coverage(intervals, BOUND, 150)
    assert found.zero <= 0.07
    assert 0.01 < found.positive <= 0.08


@pytest.mark.slow
def test_the_pd_of_a_grade_that_never_defaults_at_once_is_covered():
    samples = (fit_samples.panel_pds(BOUND, np.random.default_rng(seed)) for seed in range(60))
    best = pd.concat(samples).loc["A"]
    assert (best["lower"] > best["truth"]).mean() <= 0.07
    assert (best["lower"] > 0.1 * best["truth"]).all()


@pytest.mark.filterwarnings("ignore:z has a root mean square")
def test_years_with_no_cycle_give_a_correlation_of_zero():
    average = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0, 0, 1]])
    rng, found = np.random.default_rng(0), []
    for _ in range(20):
        years = [rng.multinomial(500, average) for _ in range(5)]
        found.append(estimate.cycle_index(years, average=average).correlation)
    assert 5 <= found.count(0) <= 15
    assert estimate.cycle_index([average] * 3, average=average).correlation == 0
    restless = np.array([[0.5, 0.3, 0.2], [0.3, 0.4, 0.3], [0, 0, 1]])
    with pytest.raises(mc.InputError, match="more migration"):
        estimate.cycle_index([(500 * restless).round()] * 3, average=average)


def test_a_fit_that_was_pickled_without_its_likelihood_warns_near_a_bound():
    fit = pickle.loads((ROOT / "tests/pickles/21514f6/fit_of_contagion.pickle").read_bytes())
    with pytest.warns(mc.DataWarning, match="fit the model again"):
        fit.confidence_intervals()
