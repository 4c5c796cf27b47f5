"""Hidden regimes, against sums over paths, exact times, and simulated histories."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize

import markovcredit as mc
from markovcredit.estimate.hidden_regimes.likelihood import RegimeLikelihood
from markovcredit.estimate.hidden_regimes.periods import Periods
from tests.support.regimes import GRADES, THREE, dated, economy_path, rates, simulate

regimes = mc.estimate.regimes
END = 2019.999


@pytest.fixture(scope="module")
def cycle():
    return simulate(2000)


@pytest.fixture(scope="module")
def fit(cycle):
    return regimes(cycle[0], bootstrap=19)


@pytest.fixture(scope="module")
def steady():
    return simulate(3000, (1,), seed=2)[0]


def agreement(fit, edges, path):
    truth = path[np.searchsorted(edges, fit.probabilities.index).clip(1, len(path)) - 1]
    return np.mean(fit.probabilities.idxmax(axis=1) == truth)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 3), st.integers(1, 5))
def test_the_likelihood_is_the_sum_over_paths(seed, n, size):
    rng = np.random.default_rng(seed)
    counts, years = rng.poisson(2, (size, 3)).astype(float), rng.uniform(1, 5, (size, 3))
    likelihood = RegimeLikelihood(Periods(counts, years, np.zeros(3), 0.5), n)
    values = rng.uniform(0.1, 2, 3 * n + n * (n - 1))
    q, generator = likelihood.unpack(values)
    step, mass = linalg.expm(generator / 2), np.zeros((size, n, size))
    for t in range(size):
        for path in map(np.array, itertools.product(range(n), repeat=t + 1)):
            density = np.prod(q[path] ** counts[: t + 1] * np.exp(-q[path] * years[: t + 1]))
            mass[t, path, range(t + 1)] += density * step[path[:-1], path[1:]].prod() / n
    found, total = likelihood.posterior(values), mass[-1, :, 0].sum()
    assert found.log_likelihood == pytest.approx(np.log(total), rel=1e-12)
    assert found.smoothed == pytest.approx(mass[-1] / total, rel=1e-9)
    for t in range(size):
        assert found.filtered[:, t] == pytest.approx(mass[t, :, t] / mass[t, :, t].sum(), rel=1e-9)
    slope = optimize.approx_fprime(values, lambda x: likelihood(x)[0], 1e-7)
    assert likelihood(values)[1] == pytest.approx(slope, abs=1e-3)


def test_the_likelihood_and_filter_are_those_of_exact_times():
    histories = simulate(40, (1, 4), seed=3)[0].sort_values("time", kind="stable")
    fit = regimes(histories, bootstrap=0)
    economy = fit.factor.chain.generator.to_numpy()
    q = np.array([x.generator.loc[GRADES, GRADES] for x in fit.chains.values()])
    mass, total, now, states = np.full(2, 0.5), 0.0, 1990.0, {}
    for name, time, rating in histories.itertuples(index=False):
        staying = sum((q[:, i, i] for i in states.values()), np.zeros(2))
        mass = mass @ linalg.expm((economy + np.diag(staying)) * (time - now))
        if name in states:
            mass = mass * q[:, states[name], GRADES.index(rating)]
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        now, states[name] = time, GRADES.index(rating)
    assert fit.log_likelihood == pytest.approx(total, abs=0.05)
    assert fit.filtered.iloc[-1].to_numpy() == pytest.approx(mass, abs=0.01)


@pytest.mark.parametrize("options", [{}, {"start": 1995, "end": "2012-06-30"}, {"censor": "last"}])
def test_one_regime_is_the_duration_estimate(options):
    histories = simulate(300)[0]
    histories.loc[histories.index % 17 == 0, "rating"] = "NR"
    histories.loc[histories.index % 53 == 1, "rating"] = "Prepaid"
    one, plain = regimes(histories, 1, **options), mc.estimate.from_histories(histories, **options)
    assert one.log_likelihood == pytest.approx(plain.log_likelihood, rel=1e-10)
    pd.testing.assert_frame_equal(one.chains[0].generator, plain.chain.generator, rtol=1e-8)
    assert (one.notes, one.supported) == (plain.notes, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("issuers", "stresses", "share"),
    [(100, (1, 3), 0.9), (3000, (1, 3), 0.99), (300, (1, 3, 8), 0.9), (3000, (1, 2.5, 6), 0.98)],
)
def test_the_truth_is_recovered(issuers, stresses, share):
    options = {"switches": THREE} if len(stresses) == 3 else {}
    histories, edges, path = simulate(issuers, stresses, **options)
    fit = regimes(histories, len(stresses), bootstrap=19)
    assert fit.supported
    assert agreement(fit, edges, path) > share
    table = fit.confidence_intervals(0.99)
    inside = [
        row.lower <= rates(stress)[GRADES.index(a), GRADES.index(b)] <= row.upper
        for k, stress in enumerate(stresses)
        for (a, b), row in table.loc[k].iterrows()
    ]
    assert np.mean(inside) > 0.96
    for (a, b), row in table.loc["economy"].iterrows():
        realised = np.sum((path[:-1] == a) & (path[1:] == b)) / np.diff(edges)[path == a].sum()
        assert row.lower <= realised <= row.upper


@pytest.mark.slow
def test_a_regime_too_many_is_not_supported(steady, cycle):
    with pytest.warns(mc.DataWarning, match="a second regime is not supported"):
        assert "not supported" in repr(regimes(steady, bootstrap=39))
    with pytest.warns(mc.DataWarning, match="3 regimes are not supported.*n=2"):
        assert regimes(cycle[0], 3, bootstrap=19).supported is False


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offset", "share"), [("B", 1), ("ME", 1), ("MS", 1), ("QE", 1), ("YE", 1), ("YE", 0.2)]
)
def test_clustered_dates_make_no_regime_and_hide_none(steady, cycle, offset, share):
    with pytest.warns(mc.DataWarning, match="not supported"):
        none = regimes(dated(steady, offset, share), end=END, bootstrap=39)
    assert any("dates cluster" in note for note in none.notes)
    two = regimes(dated(cycle[0], offset, share), end=END, bootstrap=19)
    assert two.supported
    assert agreement(two, *cycle[1:]) > 0.8


def test_a_batch_of_downgrades_is_no_regime(steady):
    held = steady[steady["time"] < 2005].sort_values("time").groupby("id").last()
    batch = pd.DataFrame({"id": held.index[held["rating"] == "A"], "time": 2005.0, "rating": "BBB"})
    later = steady["id"].isin(batch["id"]) & (steady["time"] > 2005)
    withdrawn = batch.assign(time=2005.001, rating="NR")
    with pytest.warns(mc.DataWarning) as caught:
        fit = regimes(pd.concat([steady[~later], batch, withdrawn]), bootstrap=39)
    assert any("share the time 2005" in str(x.message) for x in caught)
    assert not fit.supported


@pytest.mark.slow
def test_the_same_input_gives_the_same_bits(cycle, fit):
    shuffled = cycle[0].sample(frac=1, random_state=0).sort_values("id", kind="stable")
    ordered = cycle[0].sort_values(["id", "time"])
    before = shuffled.copy()
    first, second = (regimes(x, bootstrap=19) for x in (shuffled, ordered))
    assert shuffled.equals(before)
    assert first.probabilities.equals(second.probabilities)
    assert (first.chains, first.p_value) == (second.chains, second.p_value)
    assert pickle.loads(pickle.dumps(fit)).confidence_intervals().equals(fit.confidence_intervals())


@pytest.mark.slow
def test_a_books_risk_agrees_with_a_plain_simulation(cycle, fit):
    # Just after a switch, today's regime is in doubt.
    doubt = fit.filtered.loc[2005:].min(axis=1).idxmax()
    fit = regimes(cycle[0], end=doubt, bootstrap=0)
    today, sizes = fit.filtered.iloc[-1].to_numpy(), [500, 1000, 2000, 3000, 2000, 1000, 500]
    assert today.min() > 0.2
    book = pd.DataFrame({"rating": np.repeat(GRADES[:7], sizes), "exposure": 2.0, "lgd": 0.5})
    risk = mc.portfolio.risk(fit.model(book), 1, book)
    rng, switches = np.random.default_rng(0), fit.factor.chain.generator.to_numpy().clip(0)
    q, pds = [x.generator.to_numpy() for x in fit.chains.values()], []
    for first in rng.choice(2, 10_000, p=today):
        edges, path = economy_path(switches, 1, rng, first)
        steps = [linalg.expm(q[k] * t) for k, t in zip(path, np.diff(edges))]
        pds.append(np.linalg.multi_dot([np.eye(8), *steps])[:7, 7])
    losses = np.sort(rng.binomial(sizes, pds).sum(axis=1))
    assert risk.expected_loss.value == pytest.approx(losses.mean(), abs=4 * losses.std() / 100)
    assert losses[9860] <= risk.value_at_risk(0.99).value <= losses[9940]
    assert risk.expected_shortfall(0.99).value == pytest.approx(losses[9900:].mean(), rel=0.01)


def test_a_book_needs_ratings_but_may_hold_defaults(fit):
    book = pd.DataFrame({"rating": ["Baa2", "D", None], "pd": [None, None, 1]}, list("XYZ"))
    assert mc.survival(fit.model(book), "Z", 1) == 0
    with pytest.raises(mc.InputError, match="no rating for 'Z'"):
        fit.model(book.assign(pd=0.1))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n": 0}, "regimes"), ({"n": 9}, "at most"), ({"bootstrap": 5}, "19"), ({"n": 3}, "too few")],
)
def test_bad_options_are_named(options, message):
    rows = [(1, 0, "A"), (1, 2, "B"), (1, 3, "D"), (2, 0, "A")]
    with pytest.raises(mc.InputError, match=message):
        regimes(pd.DataFrame(rows, columns=["id", "time", "rating"]), **options)


@pytest.mark.filterwarnings("ignore::markovcredit.DataWarning")
@pytest.mark.parametrize("name", ["rating_data_raw.csv", "corporate_ratings.csv"])
def test_real_files_have_regimes_that_outlast_their_clusters(data, name):
    fit = regimes(mc.read_histories(data / name), bootstrap=0)
    assert any("dates cluster" in note for note in fit.notes)
    assert max(fit.factor.chain.rates.values()) < 3
