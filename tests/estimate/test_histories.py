import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import markovcredit as mc
from markovcredit import estimate

GRADES = ["A", "B", "D"]
Q = np.array([[-0.25, 0.2, 0.05], [0.3, -0.45, 0.15], [0, 0, 0]])
MOVES = ([0, 0, 1, 1], [1, 2, 0, 2])
RISK = linalg.expm(3 * Q)[:2, 2]


def simulated(seed, issuers=300, speed=lambda time, fell: 1):
    """Five years of actions. `speed` scales the downgrades, from each action to the next."""
    rng, rows = np.random.default_rng(seed), []
    for issuer in range(issuers):
        time, state, fell = 0.0, issuer % 2, False
        while time < 5:
            rows.append((issuer, time, GRADES[state]))
            rates = Q[state].clip(0) * np.where(np.arange(3) > state, speed(time, fell), 1)
            waits = rng.exponential(size=3) / np.maximum(rates, 1e-100)
            time, state, fell = time + waits.min(), waits.argmin(), waits.argmin() > state
    return pd.DataFrame(rows, columns=["id", "time", "rating"])


def yearly(histories):
    dates = pd.MultiIndex.from_product([histories["id"].unique(), np.arange(6.0)])
    grid = dates.to_frame(False, ["id", "time"]).sort_values("time")
    return pd.merge_asof(grid, histories.sort_values("time"), on="time", by="id")


def inside(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).tolist()


def cav_likelihood(visits, moves, rates):
    q = np.zeros((5, 5))
    q[tuple(np.transpose(moves))] = rates
    q -= np.diag(q.sum(axis=1))
    before = visits.groupby("PTNUM")[["years", "state"]].shift().add_suffix("0")
    steps = visits.join(before).dropna(subset="state0")
    matrices = linalg.expm(q * (steps["years"] - steps["years0"]).to_numpy()[:, None, None])
    matrices[:, :, 4] = matrices @ q[:, 4]
    return np.log(
        matrices[np.arange(len(steps)), steps["state0"].astype(int), steps["state"]]
    ).sum()


def test_the_panel_likelihood_matches_msm(data):
    moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    fit = estimate.from_panel(mc.read_histories(data / "cav.csv"), moves=moves, exact=4)
    table = fit.confidence_intervals()
    assert -2 * fit.log_likelihood == pytest.approx(3968.7979, abs=5e-5)
    rates = [0.12787, 0.04250, 0.22512, 0.34261, 0.04021, 0.13062, 0.30648]
    # msm stops a little short of the top, so its rates must be near and no more likely.
    np.testing.assert_allclose(table["estimate"], rates, atol=1e-4)
    visits = pd.read_csv(data / "cav.csv")
    ours, theirs = (cav_likelihood(visits, moves, x) for x in (table["estimate"], rates))
    assert ours == pytest.approx(fit.log_likelihood, abs=1e-7)
    assert ours > theirs
    np.testing.assert_allclose(table.iloc[0, 1:], [0.11135, 0.14684], atol=2e-5)


def test_counts_reach_the_likelihood_of_ctmcd(data):
    counts = mc.read_matrix(data / "tm_abs.csv")
    fit = estimate.from_counts(counts)
    seen = counts.to_numpy() > 0
    value = counts.to_numpy()[seen] @ np.log(linalg.expm(fit.chain.generator.to_numpy())[seen])
    assert fit.log_likelihood == pytest.approx(value, abs=1e-8)
    assert value >= -3194.2557


def test_no_default_is_warned_of_and_bounded_by_the_rule_of_three(data):
    counts = mc.read_matrix(data / "cerep_moodys_2008_counts.csv")
    with pytest.warns(mc.DataWarning, match="no default"):
        table = estimate.from_counts(counts).default_intervals(1)
    assert (table["estimate"] == 0).all()
    assert (table["upper"] * counts.iloc[:-1, :-1].sum(axis=1)).between(2, 6).all()


def test_durations_follow_the_rules_for_spells():
    actions = [(0, "A"), (1, "NR"), (2, "A"), (3, "B"), (5, "D"), (6, "B")]
    frame = pd.DataFrame([(1, *x) for x in actions], columns=["id", "time", "rating"])
    fit = estimate.from_histories(frame, end=8)
    assert fit.chain.rates == {("A", "B"): 1 / 2, ("B", "D"): 1 / 4}
    assert list(fit.notes.values()) == [1, 1, 1]
    assert fit.confidence_intervals().loc[("A", "D"), "upper"] == pytest.approx(np.log(20) / 2)
    assert estimate.from_histories(frame, censor="last").chain.rates["B", "D"] == 1 / 2
    assert estimate.from_histories(frame, start=2.5, end=8).chain.rates["A", "B"] == 2


@pytest.mark.slow
def test_intervals_cover_the_truth_about_as_often_as_they_say():
    hits = {}
    for seed in range(60):
        histories = simulated(seed, 150)
        dated = estimate.from_histories(histories, end=5)
        panel = estimate.from_panel(yearly(histories))
        product = estimate.aalen_johansen(histories, end=3).confidence_intervals()
        cohorts = estimate.cohort(histories, end=5).confidence_intervals()
        for name, table, truth in [
            ("dated", dated.confidence_intervals(), Q[MOVES]),
            ("panel", panel.confidence_intervals(), Q[MOVES]),
            ("risk", (dated if seed % 2 else panel).default_intervals(3), RISK),
            ("product", product.iloc[:6], linalg.expm(3 * Q)[:2].ravel()),
            ("cohorts", cohorts.iloc[:6], linalg.expm(Q)[:2].ravel()),
        ]:
            hits.setdefault(name, []).extend(inside(table, truth))
    for name, found in hits.items():
        assert stats.binomtest(sum(found), len(found), 0.95).pvalue > 0.005, name


def test_cohorts_are_the_crosstab_of_yearly_ratings():
    histories = simulated(1)
    wide = yearly(histories).pivot_table("rating", "id", "time", aggfunc="first").to_numpy()
    counts = pd.crosstab(wide[:, :-1].ravel(), wide[:, 1:].ravel()).to_numpy()
    found = estimate.cohort(histories, end=5).counts
    np.testing.assert_array_equal(found.iloc[:2, :3], counts[:2])


def test_cohorts_of_calendar_years():
    dates = [f"{year}-12-31" for year in range(2000, 2009)]
    frame = pd.DataFrame({"id": 1, "date": dates, "rating": list("ABABABABA")})
    counts = estimate.cohort(mc.read_histories(frame)).counts
    assert counts.to_numpy().tolist() == [[0, 4, 0], [4, 0, 0]]


def test_aalen_johansen_without_censoring_is_the_share_that_arrived():
    histories = simulated(2).query("id % 2 == 0")
    last = histories.groupby("id")["rating"].last().value_counts(normalize=True)
    found = estimate.aalen_johansen(histories, end=5).matrix.loc["A"]
    np.testing.assert_allclose(found, last[GRADES], atol=1e-12)


def test_the_ratio_tests_have_their_size_and_find_what_is_there():
    plain = [simulated(seed, 200) for seed in range(40)]
    for test in (estimate.homogeneity_test, estimate.momentum_test):
        assert stats.kstest([test(x, end=5).p_value for x in plain], "uniform").pvalue > 0.01
    momentum = simulated(0, 600, lambda time, fell: 3 if fell else 1)
    assert estimate.momentum_test(momentum, end=5).p_value < 1e-4
    drifting = simulated(0, 600, lambda time, fell: 5 if time > 2 else 1)
    assert estimate.homogeneity_test(drifting, [2], end=5).p_value < 1e-4


def test_rates_that_the_data_cannot_tell_are_named():
    with pytest.warns(mc.DataWarning, match="cannot identify"):
        fit = estimate.from_counts([[50, 50], [50, 50]])
    assert fit.unidentified == ((0, 1), (1, 0))


def test_a_transition_that_is_not_allowed_is_named():
    with pytest.raises(mc.InputError, match="from 'B' to 'A'"):
        estimate.from_panel(simulated(0), moves=[("A", "B"), ("B", "D")])


@pytest.mark.parametrize(("year", "end"), [(2201, None), (2021, 20251231)])
def test_a_mistyped_year_is_pointed_out(year, end):
    rows = [(1, 2018, "B"), (1, 2020, "D"), (2, 2018, "BB"), (2, year, "B")]
    with pytest.warns(mc.DataWarning, match="no rating is dated between"):
        mc.estimate.from_histories(pd.DataFrame(rows, columns=["id", "time", "rating"]), end=end)
