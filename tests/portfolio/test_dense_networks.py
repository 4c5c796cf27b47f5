"""Risk on dense networks, whose paths the next-reaction kernel draws, against exact figures."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import markovcredit as mc
from markovcredit.analysis.loss_table import read_losses
from markovcredit.portfolio.engine import Job
from markovcredit.portfolio.monte_carlo import conditional_defaults
from markovcredit.portfolio.monte_carlo.importance_sampling import Mixture, Part
from markovcredit.portfolio.monte_carlo.paths import LossPaths
from markovcredit.simulation import costs
from tests.portfolio.test_simulation import assert_agree, assert_covers, both, cyclical


@pytest.fixture
def small_is_dense(monkeypatch):
    """Let a network that is quick to solve exactly count as dense."""
    monkeypatch.setattr(costs, "_DENSE_READERS", 1)


def network(firms, intensity=0.03, contagion=0.3):
    rng = np.random.default_rng(0)
    matrix = rng.uniform(0, 2 * contagion / firms, (firms, firms))
    np.fill_diagonal(matrix, intensity * rng.uniform(0.5, 1.5, firms))
    return mc.Model.from_matrix(matrix)


def losses_of(firms):
    return np.random.default_rng(1).integers(1, 20, firms).astype(float)


def with_every_effect():
    """Steps, multipliers, a multiplier of zero, a negative add, and starts that vary."""
    parts = [
        mc.Firm("stepped", mc.Steps([0.3, 0.6], [0.02, 0.3, 0.0])),
        mc.Firm("gone", 0.1),
        mc.Contagion("stepped", ["F1", "F2"], multiply=mc.Steps([0.5], [4, 0.5])),
        mc.Contagion("F3", "F4", multiply=0),
        mc.Contagion("F5", "stepped", add=0.4),
        mc.Contagion("gone", "F6", add=-0.01),
    ]
    start = {"gone": "D", "F1": {"N": 0.95, "D": 0.05}}
    return mc.Model([*network(6).parts, *parts]).starting_at(start)


def simulated_and_exact(model, losses, **options):
    simulated, exact = both(model, 1, losses, **options)
    assert not simulated._engine.loss_paths.source.is_grouped
    return simulated, exact


def test_which_models_are_dense():
    dense = network(20)
    assert costs.is_dense_network(dense._compiled)
    others = [
        network(8),
        cyclical(100),
        mc.Model([*dense.parts, mc.Shock(["F1", "F2"], 0.1)]),
        mc.Model([*dense.parts, mc.Pool("P", 3, 0.1)]),
        mc.Model([*dense.parts, mc.Firm("A", lambda t: t)]),
    ]
    assert not any(costs.is_dense_network(model._compiled) for model in others)


@pytest.mark.slow
@pytest.mark.usefixtures("small_is_dense")
@pytest.mark.parametrize("level", [0.9, 0.9999])
@pytest.mark.parametrize("model", [network(8), with_every_effect()], ids=["adds", "every effect"])
def test_every_figure_is_the_exact_one(model, level):
    assert_agree(*simulated_and_exact(model, losses_of(8), paths=40_000), level)


@pytest.mark.usefixtures("small_is_dense")
@pytest.mark.slow
def test_errors_cover_the_exact_figures():
    model, losses = network(10), losses_of(10)

    def figures(risk):
        measures = risk.value_at_risk, risk.expected_shortfall
        tails = [measure(level) for measure in measures for level in (0.99, 0.9999)]
        return [risk.expected_loss, *tails, *risk.contributions(0.999).to_numpy()]

    expected = np.array(figures(mc.portfolio.risk(model, 1, losses, method="exact")))[:, 0]
    runs = [
        mc.portfolio.risk(model, 1, losses, method="simulation", paths=4000, seed=seed)
        for seed in range(40)
    ]
    assert not runs[0]._engine.loss_paths.source.is_grouped
    found = np.array([figures(run) for run in runs])
    misses, errors = found[..., 0] - expected, found[..., 1]
    assert (np.abs(misses) <= 2 * errors + 1e-9).mean(axis=0).min() >= 0.85
    assert (np.abs(misses.mean(axis=0)) < 0.6 * errors.mean(axis=0)).all()
    # Errors that are merely huge would cover too. Plain paths would seldom meet this tail.
    assert np.median(errors[:, 4]) < 0.03 * expected[4]


@pytest.mark.usefixtures("small_is_dense")
def test_weights_undo_any_multipliers_and_forcing():
    model, losses, paths = with_every_effect(), losses_of(8), 20_000
    loss_paths = LossPaths.of(Job(model._compiled, 1.0, read_losses(model, losses), 1000, 0, None))
    assert not loss_paths.source.is_grouped
    ones = np.ones(loss_paths.source.group_count)
    multipliers = np.random.default_rng(0).uniform(0.5, 6, len(ones))
    kinds = [(multipliers, 0), (multipliers, 1), (ones, 2), (ones, 3)]
    mixture = Mixture.of([Part(*kind, paths) for kind in kinds])

    outcomes = [loss_paths.task(lambda x: x, x)(None) for x in loss_paths.chunks((0,), mixture)]
    weights = np.concatenate([outcome.weights(mixture) for outcome in outcomes])
    drawn = np.concatenate([outcome.losses for outcome in outcomes])
    expected = mc.portfolio.risk(model, 1, losses, method="exact").expected_loss.value
    for terms, mean in ((weights, 1), (weights * drawn, expected)):
        assert_covers((terms.mean(), stats.sem(terms)), mean)


@pytest.mark.usefixtures("small_is_dense")
def test_a_cascade_that_no_plain_path_meets():
    found, exact = simulated_and_exact(network(8, intensity=1e-10), losses_of(8), paths=20_000)
    assert_covers(found.expected_loss, exact.expected_loss.value, width=4)
    assert found.expected_loss.standard_error < 0.05 * exact.expected_loss.value


@pytest.mark.usefixtures("small_is_dense")
@pytest.mark.parametrize("sets", [40, 0])
def test_safe_firms_contribute_though_no_path_hits_them(sets, monkeypatch):
    monkeypatch.setattr(conditional_defaults, "_MOST_SETS", sets)
    safe = [mc.Firm("A", 1e-13), mc.Firm("B", 3e-13)]
    # Firms that are beyond the sets have their contagion left out, so there they spread none.
    links = [mc.Contagion("A", "F1", add=2), mc.Contagion("B", "F2", add=1)] if sets else []
    model = mc.Model([*network(6, intensity=0.2).parts, *safe, *links])
    found, exact = simulated_and_exact(model, losses_of(8), paths=40_000)

    values, errors = found.contributions(0.99).loc[["A", "B"]].to_numpy().T
    expected = exact.contributions(0.99)["value"][["A", "B"]].to_numpy()
    assert (np.abs(values - expected) < np.minimum(4 * errors, 0.2 * expected)).all()


@pytest.mark.usefixtures("small_is_dense")
def test_rates_that_overflow():
    names = list("abcde")
    links = [mc.Contagion(a, b, multiply=1e120) for a in names for b in names if a != b]
    model = mc.Model([*(mc.Firm(name, 0.01) for name in names), *links])
    found = mc.portfolio.risk(model, 1, 1.0, method="simulation", paths=20_000)
    assert not found._engine.loss_paths.source.is_grouped
    assert_covers(found.expected_loss, -5 * np.expm1(-0.05))


def test_a_random_lgd_and_the_same_bits_on_any_executor():
    model = network(20)
    book = pd.DataFrame({"exposure": 10, "lgd": 0.4, "lgd_sd": 0.2}, model._compiled.names)
    with ThreadPoolExecutor(1) as thread:
        first, second = (
            mc.portfolio.risk(model, 1, book, method="simulation", paths=5000, executor=executor)
            for executor in (None, thread)
        )
    second = pickle.loads(pickle.dumps(second))
    assert first.contributions(0.99).equals(second.contributions(0.99))

    paths = mc.simulate(model, 1, 200_000, seed=0)
    expected = paths.estimate(4 * (paths.default_times <= 1).sum(axis=1))
    value, error = first.expected_loss
    assert_covers((value, np.hypot(error, expected.standard_error)), expected.value)


def test_a_hundred_firms_cost_a_few_times_what_simulate_does():
    model, losses = network(100, contagion=0.1), losses_of(100)

    def seconds(call):
        start = time.process_time()
        call()
        return time.process_time() - start

    # The least of three leaves out loading the kernels.
    plain = min(seconds(lambda: mc.simulate(model, 5, 20_000, seed=0)) for _ in range(3))
    weighted = min(
        seconds(lambda: mc.portfolio.risk(model, 5, losses, method="simulation", paths=20_000))
        for _ in range(3)
    )
    assert weighted < 6 * plain
