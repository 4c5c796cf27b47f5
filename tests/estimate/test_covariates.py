"""Proportional rates, against msm, a Poisson regression and products of matrix exponentials."""

import pickle
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import markovcredit as mc
from markovcredit import estimate
from markovcredit.data.histories import RatingStays
from markovcredit.errors import DataWarning, InputError
from markovcredit.estimate.covariates.design import Design
from markovcredit.estimate.covariates.panel_likelihood import GapLikelihood
from tests.test_public_api import JUNK

Q = np.array([[0, 0.3, 0.05], [0.2, 0, 0.25], [0, 0, 0]])
DOWN = np.triu(np.ones((3, 3)), 1)
PAIRS = [("A", "B"), ("A", "D"), ("B", "A"), ("B", "D")]
GDP = pd.Series(np.sin(np.arange(12) * 2.0), np.arange(12) / 2, name="gdp")
SHARED = {"x": "downgrades", "gdp": "downgrades"}
ROLES = {"x": "covariate", "sector": "covariate"}


def simulated(issuers, seed=0, panel=False):
    """Six years in which downgrades are multiplied by exp(0.5 x - 0.4 gdp), and x changes twice."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(issuers):
        visits = [rng.uniform(0, 0.9), rng.uniform(1, 3), rng.uniform(3, 5), 6]
        state, sector = i % 2, ["bank", "energy", "retail"][i % 3]
        for t, until in pairwise(visits):
            x = rng.normal()
            rows.append((i, t, "ABD"[state], x, sector))
            while t < until and state < 2:
                rates = Q[state] * np.exp(DOWN[state] * (0.5 * x - 0.4 * GDP.iloc[int(2 * t)]))
                waits, stop = rng.exponential(size=3) / (rates + 1e-300), (int(2 * t) + 1) / 2
                t = min(t + waits.min(), stop, until)
                if t < min(stop, until):
                    state = waits.argmin()
                    rows += [(i, t, "ABD"[state], x, sector)] * int(state == 2 or not panel)
            if state == 2:
                break
        else:
            rows.append((i, 6.0, "ABD"[state], x, sector))
    return pd.DataFrame(rows, columns=["id", "time", "rating", "x", "sector"])


@pytest.fixture(scope="module")
def actions():
    return simulated(300)


@pytest.fixture(scope="module")
def visits():
    return simulated(100, panel=True)


@pytest.fixture(scope="module")
def fit(actions):
    return estimate.from_histories(actions, covariates=SHARED | {"sector": "all"}, macro=GDP)


def pieces(frame):
    """Each row, the next one, and its lengths and values of gdp between the series' dates."""
    for row, after in pairwise(frame.itertuples()):
        if row.id == after.id:
            cuts = [row.time, *(t for t in GDP.index if row.time < t < after.time), after.time]
            yield row, after, [(b - a, GDP.iloc[int(2 * a)]) for a, b in pairwise(cuts)]


@pytest.mark.slow
def test_hazard_ratios_match_msm(data):
    moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    visits = mc.read_histories(data / "cav.csv", roles={"dage": "covariate"})
    fit = estimate.from_panel(visits, moves=moves, exact=4, covariates=["dage"])
    assert -2 * fit.log_likelihood == pytest.approx(3930.911, abs=5e-4)
    published = [[1.01982, 1.00762, 1.03217], [1.03489, 1.01596, 1.05418]]
    np.testing.assert_allclose(fit.hazard_ratios().iloc[:2, :3], published, atol=1e-5)
    assert fit.likelihood_ratio_test()[:2] == pytest.approx((3968.7979 - 3930.911, 7), abs=1e-3)


def test_histories_match_a_poisson_regression_on_split_spells(actions, fit):
    records = []
    for row, after, parts in pieces(actions):
        for k, (length, gdp) in enumerate(parts, 1):
            for pair in (x for x in PAIRS if x[0] == row.rating):
                down, event = pair[1] > pair[0], k == len(parts) and after.rating == pair[1]
                numbers = row.x * down, row.sector == "energy", row.sector == "retail", gdp * down
                records.append([event, length, *(pair == x for x in PAIRS), *numbers])
    table = np.array(records, dtype=float)
    events, years, design, b = table[:, 0], table[:, 1], table[:, 2:], np.zeros(8)
    for _ in range(30):
        mean = years * np.exp(design @ b)
        covariance = np.linalg.inv(design.T * mean @ design)
        b += covariance @ design.T @ (events - mean)
    ratios = fit.hazard_ratios()
    assert list(ratios.index.unique(0)) == ["x", "sector=energy", "sector=retail", "gdp"]
    np.testing.assert_allclose(ratios["coefficient"], b[4:], atol=1e-6)
    np.testing.assert_allclose(ratios["standard_error"], covariance.diagonal()[4:] ** 0.5, 1e-4)
    assert fit.log_likelihood == pytest.approx(events @ design @ b - mean.sum(), abs=1e-7)
    chain = fit.chain_at({"x": 0, "gdp": 0, "sector": "bank"})
    np.testing.assert_allclose([chain.rates[x] for x in PAIRS], np.exp(b[:4]), 1e-5)


@pytest.mark.parametrize("exact", [True, False])
def test_a_panel_is_at_the_top_of_a_product_of_exponentials(exact):
    panel = simulated(120, panel=True)
    fit = estimate.from_panel(panel, exact=exact, covariates=SHARED, macro=GDP)
    gaps = list(pieces(panel))
    flat = np.array([(row.x, *part) for row, _, parts in gaps for part in parts])

    def likelihood(values):
        q = np.zeros((3, 3))
        q[Q > 0] = np.exp(values[:4])
        q = q * np.exp(DOWN * (flat[:, [0, 2]] @ values[4:])[:, None, None])
        q -= q.sum(axis=2, keepdims=True) * np.eye(3)
        steps, total = zip(q, linalg.expm(q * flat[:, 1, None, None])), 0.0
        for row, after, parts in gaps:
            vector = np.eye(3)["ABD".index(row.rating)]
            for _, (generator, matrix) in zip(parts, steps):
                vector = vector @ matrix
                density = vector @ generator
            dated = exact and after.rating == "D"
            total += np.log((density if dated else vector)["ABD".index(after.rating)])
        return total

    rates = fit.chain_at({"x": 0, "gdp": 0}).rates
    top = np.append(np.log([rates[x] for x in PAIRS]), fit.hazard_ratios()["coefficient"])
    assert likelihood(top) == pytest.approx(fit.log_likelihood, abs=1e-8)
    np.testing.assert_allclose(optimize.approx_fprime(top, likelihood, 1e-6), 0, atol=1e-3)


def test_a_rate_that_a_covariate_explains_away_keeps_its_upper_limit():
    # Nobody goes from A to D at once, but those with a high x get there faster than one chain can.
    rows = []
    for x in (0, 1):
        q = np.array([[0, 0.1, 0], [0.1, 0, 0.1], [0, 0, 0]]) * np.where(DOWN, 8.0**x, 1)
        counts = (500 * linalg.expm(q - np.diag(q.sum(axis=1)))[:2]).round().astype(int)
        counts[0, 2] -= 2
        rows += [(a, b, x) for (a, b), n in np.ndenumerate(counts) for _ in range(n)]
    panel = pd.DataFrame(
        [(i, t, "ABD"[row[t]], row[2]) for i, row in enumerate(rows) for t in (0, 1)],
        columns=["id", "time", "rating", "x"],
    )
    assert estimate.from_panel(panel).chain.rates["A", "D"] > 0.001
    fit = estimate.from_panel(panel, covariates={"x": "downgrades"})
    rate, _, upper = fit.confidence_intervals().loc["A", "D"]
    assert not fit.unidentified
    assert rate == 0 < upper < 0.05


def test_a_capped_rate_gives_a_dated_default_no_more_density():
    gaps = RatingStays(*(np.array([x]) for x in (0, 0, 1, 0.0, 1.0)))
    design = Design((), np.ones((1, 1)), np.empty((1, 0)), np.array([0.0, 1.0]))
    likelihood = GapLikelihood(gaps, design, np.array([[False, True], [False, False]]), 1, 1.0)
    value = likelihood(np.ones(1), np.array([[1.0]]))[0]
    assert value == pytest.approx(stats.expon.logpdf(1, scale=1 / np.e))
    value, *gradients = likelihood(np.ones(1), np.array([[95.0]]))
    assert likelihood.capped
    assert value < -50
    assert not np.any([x.item() for x in gradients])


def test_the_smaller_fit_may_have_no_covariates(actions, fit):
    plain = estimate.from_histories(actions)
    statistic = 2 * (fit.log_likelihood - plain.log_likelihood)
    assert fit.likelihood_ratio_test(plain)[:2] == pytest.approx((statistic, 4))
    with pytest.raises(InputError, match="nested must"):
        fit.likelihood_ratio_test(estimate.from_histories(actions[:200]))


@pytest.mark.slow
def test_intervals_cover_and_the_test_keeps_its_size():
    covered, p_values = [], []
    for seed in range(100):
        frame = simulated(100, seed)
        fit = estimate.from_histories(frame, covariates=SHARED, macro=GDP)
        table, truth = fit.hazard_ratios(0.9), np.exp([0.5, -0.4])
        covered += list((table["lower"] < truth) & (truth < table["upper"]))
        wider = estimate.from_histories(frame, covariates=SHARED | {"sector": "all"}, macro=GDP)
        p_values.append(wider.likelihood_ratio_test(fit).p_value)
    assert stats.binomtest(sum(covered), len(covered), 0.9).pvalue > 0.01
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(-9, 9), st.floats(-1e3, 1e3), st.booleans())
def test_units_and_the_order_of_rows_change_nothing(power, shift, panel):
    method = estimate.from_panel if panel else estimate.from_histories
    frame = simulated(100, panel=panel)
    changed = frame.assign(x=(frame["x"] + shift) * 10.0**power).sample(frac=1, random_state=0)
    one, other = (method(x, covariates={"x": "all"}).hazard_ratios() for x in (frame, changed))
    np.testing.assert_allclose(one.iloc[:, 3:], other.iloc[:, 3:] * 10.0**power, 1e-4)


def test_groups_may_be_listed(actions):
    def fitted(moves):
        return estimate.from_histories(actions, covariates={"x": moves})

    each, named = fitted("each"), fitted(["default", ("A", "B"), "upgrades"])
    spelt = fitted([[("A", "D"), ("B", "D")], ("A", "B"), ("B", "A")])
    np.testing.assert_allclose(named.hazard_ratios(), spelt.hazard_ratios())
    assert each.hazard_ratios().loc[("x", "A", "B"), "estimate"] == pytest.approx(
        named.hazard_ratios().loc[("x", "A", "B"), "estimate"], 1e-5
    )
    assert each.likelihood_ratio_test(named).degrees_of_freedom == 1
    with pytest.raises(InputError, match="nested must"):
        named.likelihood_ratio_test(fitted(("A", "D")))


@pytest.mark.parametrize("kind", ["dates", "periods", "column"])
def test_a_series_is_joined_by_date(kind):
    # One default in 2 x 366 days at 0, and one in 365 at 1; the first falls on the series' date.
    times = pd.to_datetime(["2000-01-01", "2001-01-01", "2000-01-01", "2002-01-01"])
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "time": times, "rating": list("ADAD")})
    macro = {
        "dates": pd.DataFrame({"u": [0, 1]}, times[:2]),
        "periods": pd.DataFrame({"u": [0, 1]}, times[:2].to_period("Y")),
        "column": pd.DataFrame({"u": [1, 0], "Date": ["2001-01-01", "2000-01-01"]}),
    }[kind]
    fit = estimate.from_histories(frame, covariates="u", macro=macro)
    assert fit.hazard_ratios()["estimate"].item() == pytest.approx(2 * 366 / 365, 1e-5)


def test_a_forecast_is_steps_of_chains(fit):
    fixed = {"x": 1, "sector": "retail"}
    table = pd.DataFrame({"gdp": [-2, 1]} | fixed, [2030, 2031])
    for forecast in (fixed | {"gdp": [-2, 1]}, fixed | {"gdp": mc.Steps([1], [-2, 1])}, table):
        steps = pickle.loads(pickle.dumps(fit)).chain_at(forecast)
        first, second = (fit.chain_at(fixed | {"gdp": x}).generator.to_numpy() for x in (-2, 1))
        expected = (linalg.expm(first) @ linalg.expm(2 * second))[0, 2]
        model = mc.Model([mc.RatedFirm("F", steps, "A")])
        assert mc.default_probability(model, "F", 3) == pytest.approx(expected, 1e-9)
    assert fit.chain_at(fit.baseline).rates == pytest.approx(fit.chain.rates)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sector": "enrgy"}, "category of 'sector': 'enrgy'; did you mean 'energy'"),
        ({"gpd": 1}, "unknown covariate 'gpd'"),
        ({"x": np.nan}, "'x' is nan"),
        ({"x": []}, "'x' is empty"),
        ({"x": 1e9}, "overflow"),
    ],
)
def test_bad_values_are_named(fit, change, message):
    with pytest.raises(InputError, match=message):
        fit.chain_at(fit.baseline | change)


@pytest.mark.parametrize("method", [estimate.from_histories, estimate.from_panel])
@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (lambda f: 3 - 1e9 * f["x"], {}, "'x', 'y' are collinear"),
        (lambda f: f["sector"] == "retail", {}, "'sector=retail', 'y' are collinear"),
        (0.1, {}, "'y' is constant"),
        ("one", {}, "'y' is constant"),
        (lambda f: f["x"].mask(f.index == 0), {}, "'y' is missing or infinite in row 0"),
        (lambda f: f["id"].astype(str).replace("0", "l2"), {}, "'y' has 'l2'"),
        (lambda f: pd.to_datetime(f["id"]), {}, "neither all numbers nor all names"),
        (0, {"covariates": ["sectr"]}, "did you mean 'sector'"),
        (0, {"covariates": {"x": "downgrade"}}, "did you mean 'downgrades'"),
        (0, {"covariates": {"x": ("D", "A")}}, "no such transition"),
        (0, {"covariates": ["gdp"], "macro": GDP.iloc[1:]}, "does not cover"),
        (0, {"covariates": ["gdp"], "macro": GDP.iloc[:-1]}, "does not cover"),
        (0, {"covariates": ["gdp"], "macro": GDP.mask(GDP.index == 2)}, "row 2.0 of macro="),
        (0, {"covariates": ["gdp"], "macro": pd.concat([GDP, GDP])}, "two rows"),
        (0, {"covariates": None, "macro": GDP}, "name the columns"),
        (0, {"macro": GDP.rename("x")}, "two columns are named 'x'"),
    ],
)
def test_bad_covariates_are_named(visits, method, y, options, message):
    with pytest.raises(InputError, match=message):
        method(visits.assign(y=y), **{"covariates": ["x", "sector", "y"]} | options)


@pytest.mark.slow
@pytest.mark.parametrize("method", [estimate.from_histories, estimate.from_panel])
@pytest.mark.parametrize("sector", ["bank", "retail"])
def test_separation_is_named(method, sector):
    actions = simulated(300, panel=method is estimate.from_panel)
    frame = actions[(actions["sector"] != sector) | (actions["rating"] != "D")]
    with pytest.warns(DataWarning, match="'sector=retail on default'.*separation"):
        fit = method(frame, covariates={"sector": "default", "x": "downgrades"})
    table = fit.hazard_ratios()
    lower, upper = table[["lower", "upper"]].iloc[1]
    if sector == "retail":
        assert 0 == lower < upper < 1
    else:
        assert 1 < lower < upper == np.inf
    assert np.isfinite(table["upper"].iloc[2])


def test_covariates_come_through_a_file(actions, fit, tmp_path):
    path = tmp_path / "actions.csv"
    actions.sample(frac=1, random_state=0).to_csv(path, index=False, sep=";", decimal=",")
    with pytest.raises(InputError, match=r"roles=\{'x': 'covariate'\}"):
        estimate.from_histories(mc.read_histories(path), covariates=["x"])
    read = mc.read_histories(path, roles=ROLES)
    again = estimate.from_histories(read, covariates=SHARED | {"sector": "all"}, macro=GDP)
    np.testing.assert_allclose(again.hazard_ratios(), fit.hazard_ratios(), atol=1e-6)


def test_the_reader_keeps_categories_and_does_not_look_ahead():
    rows = [(1, 1, "A", "B", 5, 2), (1, 2, "B", "A", 6, 2), (2, 1, "A", "B", 7, 1)]
    frame = pd.DataFrame(rows, columns=["id", "time", "previous rating", "rating", *ROLES])
    read = mc.read_histories(frame.astype({"sector": "category"}), roles=ROLES, entered=0)
    np.testing.assert_array_equal(read["x"], [np.nan, 5, 6, 7, 7])
    assert read["sector"].cat.codes.tolist() == [1, 1, 1, 0, 0]


def test_junk_raises_in_our_own_words(visits, fit):
    calls = [
        *(fit.chain_at, fit.hazard_ratios, fit.likelihood_ratio_test),
        *(lambda x, name=name: fit.chain_at(fit.baseline | {name: x}) for name in fit.baseline),
        lambda x: estimate.from_histories(visits, covariates={"x": x}),
        lambda x: estimate.from_histories(visits, covariates={"x": [x]}),
        lambda x: estimate.from_histories(visits, covariates=["gdp"], macro=x),
    ]
    for call in calls:
        for junk in JUNK:
            with suppress(InputError):
                assert repr(call(junk))


def test_repeated_rows_must_agree(actions):
    frame = pd.concat([actions, actions[:1].assign(x=9)])
    with pytest.raises(InputError, match=r"repeats.*'x'"):
        estimate.from_histories(frame, covariates=["x"])
    with pytest.raises(InputError, match=r"repeats.*'x'"):
        mc.read_histories(frame, roles=ROLES)
