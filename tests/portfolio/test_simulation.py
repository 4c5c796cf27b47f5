"""Simulated risk measures and their standard errors, against exact ones."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import markovcredit as mc
from tests.simulation.test_grouped import grouped_model
from tests.support import cases, reference


def both(model, t, losses, **options):
    simulated = mc.portfolio.risk(model, t, losses, method="simulation", **options)
    return simulated, mc.portfolio.risk(model, t, losses, method="exact")


def assert_covers(found, expected, width=4.5):
    assert np.all(np.abs(found[0] - expected) <= width * found[1] + 1e-9 * np.abs(expected) + 1e-12)


def assert_agree(simulated, exact, level):
    assert_covers(simulated.expected_loss, exact.expected_loss.value)
    assert_covers(simulated.value_at_risk(level), exact.value_at_risk(level).value)
    assert_covers(simulated.expected_shortfall(level), exact.expected_shortfall(level).value)
    shares = simulated.contributions(level)
    assert shares["value"].sum() == pytest.approx(simulated.expected_shortfall(level).value)
    assert_covers(shares.to_numpy().T, exact.contributions(level)["value"].to_numpy())


def cyclical(n, rate=0.01):
    names = [f"f{i}" for i in range(n)]
    economy = mc.Factor("E", mc.Chain({("up", "down"): 0.1, ("down", "up"): 1}), "up")
    links = [
        mc.Contagion("E", names, when="down", multiply=5),
        mc.Contagion(names, names, add=rate / 20),
    ]
    return mc.Model([*(mc.Firm(x, rate) for x in names), economy, *links])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_migration_losses_of_random_models(seed):
    model = reference.random_model(seed) if seed % 3 else grouped_model(seed)
    rng, losses = np.random.default_rng(seed), {}
    for name in reference.obligors(model):
        part = reference.entities(model)[name]
        states = ["N", "D"] if isinstance(part, mc.Pool) else reference.local_states(part)
        losses[name] = dict(zip(states, rng.integers(-3, 9, len(states)) / 10))
    assert_agree(*both(model, 0.5, losses, paths=10_000, seed=seed), 0.99)


@pytest.mark.slow
def test_errors_cover_the_exact_figures_from_the_mean_to_the_far_tail():
    model, losses = cyclical(10, 0.03), np.random.default_rng(0).lognormal(size=10).round(2)
    exact = mc.portfolio.risk(model, 1, losses, method="exact")

    def figures(x):
        measures = (x.value_at_risk, x.expected_shortfall)
        return [x.expected_loss, *(f(level) for f in measures for level in (0.99, 0.99999))]

    runs = [
        mc.portfolio.risk(model, 1, losses, method="simulation", paths=4000, seed=i)
        for i in range(60)
    ]
    found, expected = np.array(list(map(figures, runs))), np.array(figures(exact))[:, 0]
    misses, errors = found[..., 0] - expected, found[..., 1]
    assert (np.abs(misses) <= 2 * errors + 1e-9).mean(axis=0).min() >= 0.85
    assert (np.abs(misses.mean(axis=0)) < 0.6 * errors.mean(axis=0)).all()
    assert (errors.mean(axis=0) < 2 * misses.std(axis=0)).all()
    # Plain sampling would have met that tail on one run in 25.
    assert np.median(errors[:, -1]) < 0.02 * expected[-1]


def test_a_huge_exposure_and_a_shock_that_plain_paths_would_miss():
    parts = [mc.Firm(f"f{i}", 0.02) for i in range(40)]
    shock = mc.Shock([x.name for x in parts], 2e-6)
    model = mc.Model([*parts, mc.Firm("giant", 1e-6), shock])
    losses = {x.name: 1 for x in parts} | {"giant": 10_000}
    found = mc.portfolio.risk(model, 1, losses, method="simulation", paths=20_000)
    struck, giant = -np.expm1([-2e-6, -1e-6])
    small = (1 - struck) * stats.binom.pmf(range(41), 40, -np.expm1(-0.02))
    small[40] += struck
    mass = np.append((1 - giant) * small, giant * small)
    outcomes = np.append(np.arange(41), 10_000 + np.arange(41))
    exact = mc.results.LossDistribution(mass, outcomes)
    for level in (0.999, 0.99999):
        shortfall = found.expected_shortfall(level)
        assert_covers(shortfall, exact.expected_shortfall(level))
        assert shortfall.standard_error < 0.1 * shortfall.value


@pytest.mark.slow
@pytest.mark.parametrize("spreads", ["nothing", "in a group", "alone"])
def test_safe_names_contribute_though_no_path_hits_them(spreads):
    chain = mc.Chain({("hi", "lo"): 0.05, ("lo", "D"): 1e-13})
    safe = [mc.RatedFirm(x, chain, "hi") for x in "ab"] + [
        mc.Firm("c", 1e-14),
        mc.Firm("d", 1.3e-14),
    ]
    groups = {"nothing": [], "in a group": ["ab", "cd"], "alone": "abcd"}[spreads]
    links = [mc.Contagion(list(x), "p", multiply=3) for x in groups]
    model = mc.Model([mc.Pool("p", 30, 0.1), *safe, *links])
    found, exact = both(model, 1, {"p": 1, "a": 1, "b": 3, "c": 2, "d": 1}, paths=40_000)
    shares, expected = found.contributions(0.99), exact.contributions(0.99)["value"].to_numpy()
    errors = shares["standard_error"].to_numpy()
    assert (np.abs(shares["value"] - expected) <= 4 * errors).all()
    assert (errors < 0.3 * expected).all()


@pytest.mark.slow
@pytest.mark.parametrize("start", ["N", "D", {"D": 0.3, "N": 0.7}])
def test_a_beta_lgd(start):
    model = mc.Model([mc.Firm("A", 0.1)]).starting_at({"A": start})
    book = pd.DataFrame({"exposure": 10, "lgd": 0.4, "lgd_sd": 0.2}, ["A"])
    found, chance = (
        mc.portfolio.risk(model, 1, book, method="simulation"),
        mc.default_probability(model, "A", 1),
    )
    at_risk = stats.beta.isf(0.01 / chance, 2, 3)
    assert_covers(found.expected_loss, 4 * chance)
    assert_covers(found.value_at_risk(0.99), 10 * at_risk)
    assert_covers(found.expected_shortfall(0.99), 4 * chance * stats.beta.sf(at_risk, 3, 3) / 0.01)
    assert found.contributions(0.99)["value"]["A"] == pytest.approx(
        found.expected_shortfall(0.99).value
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rated pool", "driven shock", "multiply"])
def test_functions_of_time(kind):
    assert_agree(*both(cases.case(kind, "function")[0], 0.2, {"A": 3, "X": 2}, paths=20_000), 0.999)


def test_a_cascade_too_fast_for_the_clock_keeps_its_weights_right():
    model = mc.Model([mc.Pool("p", 60, 1e-4), mc.Contagion("p", "p", multiply=4)])
    cascade = mc.Model([mc.Pool("p", 60, [min(1e-4 * 4**k, 1e4) for k in range(60)])])
    found = mc.portfolio.risk(model, 1, 1, method="simulation", paths=20_000)
    assert_covers(found.expected_loss, mc.portfolio.risk(cascade, 1, 1).expected_loss.value)


def test_a_level_beyond_the_paths_has_a_wide_error():
    found, exact = both(cyclical(10, 0.03), 1, 1, paths=200)
    assert_covers(found.expected_shortfall(0.999999), exact.expected_shortfall(0.999999).value, 3)


@pytest.mark.slow
def test_the_same_bits_on_any_executor_and_after_pickling():
    from distributed import Client, LocalCluster

    def run(executor=None):
        return mc.portfolio.risk(
            cyclical(30), 1, range(30), method="simulation", paths=20_000, executor=executor
        )

    def figures(x):
        return (
            x.expected_loss,
            x.expected_shortfall(0.999),
            x.contributions(0.999).to_numpy().tolist(),
        )

    expected = figures(run())
    with (
        ThreadPoolExecutor(1) as thread,
        LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        found = [run(thread), run(client.get_executor())]
    assert [figures(pickle.loads(pickle.dumps(x))) for x in found] == [expected] * 2


def test_too_many_paths_raise():
    with pytest.raises(mc.TooLargeError, match="paths"):
        mc.portfolio.risk(cyclical(10), 1, 1, method="simulation", paths=10**13)
