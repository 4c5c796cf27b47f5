import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from threading import Event

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import stats

import markovcredit as mc
from markovcredit._lib import progress
from markovcredit.simulation import costs
from markovcredit.simulation.next_reaction.draw import draw_paths
from markovcredit.simulation.next_reaction.tables import next_reaction_tables
from markovcredit.simulation.source import PathSource
from markovcredit.statespace.paths import Starts
from tests.support import reference


@pytest.fixture(params=["next reaction", "grouped"])
def either_kernel(request, monkeypatch):
    monkeypatch.setattr(costs, "grouped_is_quicker", lambda _: request.param == "grouped")


def assert_same_distribution(paths, model, distribution, t):
    number = {tuple(state.values()): i for i, state in enumerate(reference.joint_states(model))}
    seen = np.zeros(len(distribution))
    for state, count in paths.states(t).value_counts().items():
        seen[number[state]] = count
    assert not seen[distribution < 1e-14].any()
    tails = np.minimum(
        stats.binom.cdf(seen, paths.paths, distribution.clip(0, 1)),
        stats.binom.sf(seen - 1, paths.paths, distribution.clip(0, 1)),
    )
    assert tails.min() > 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "jumps"])
@given(reference.seeds)
def test_paths_have_the_reference_distribution(method, seed):
    model = reference.random_model(seed)
    paths = mc.simulate(model, 4, 20_000, seed=seed, method=method, start=0.5)
    assert_same_distribution(
        paths, model, reference.start(model) @ reference.transition(model, 3, 0.5), 3
    )


@pytest.mark.slow
def test_functions_of_time_in_every_place(either_kernel):
    chain = mc.Chain(
        {(1, 2): lambda t: 1 + math.sin(5 * t), (2, 1): 0.5, (2, 3): lambda t: 0.2 * t}
    )
    model = mc.Model(
        [
            mc.RatedFirm("A", chain, 1),
            mc.Firm("B", lambda t: 0.5 if t > 0.7 else 0.1),
            mc.Pool("P", 2, mc.Steps([1], [0.2, lambda t: 0.3 * t])),
            mc.Contagion("A", "B", add=lambda t: -0.05 * math.exp(-t), when=2),
            mc.Contagion("P", "B", multiply=lambda t: 1 + t),
            mc.Contagion("B", "A", chain=mc.Chain({(1, 3): lambda t: t}, [1, 2, 3])),
            mc.Shock(["A", "P"], lambda t: 0.1 * t**2),
        ]
    ).starting_at({"A": {1: 0.6, 2: 0.4}})
    assert_same_distribution(
        mc.simulate(model, 2, 200_000, seed=0), model, mc.distribution(model, 2).values, 2
    )


def test_a_zero_multiplier_that_comes_and_goes(either_kernel):
    switch = mc.Factor("s", mc.Chain({("on", "off"): 2, ("off", "on"): 3}), "off")
    model = mc.Model([switch, mc.Firm("A", 1), mc.Contagion("s", "A", multiply=0, when="off")])
    assert_same_distribution(
        mc.simulate(model, 1, 50_000, seed=0),
        model,
        reference.start(model) @ reference.transition(model, 1),
        1,
    )


def test_liangs_two_firm_default_times_from_the_same_exponentials(looping):
    rng = np.random.default_rng(0)
    E = rng.standard_exponential((500, 2))
    tables = next_reaction_tables(looping._compiled, 0.0, 1e5)
    paths, _ = draw_paths(tables, Starts.of(np.zeros((500, 2), np.int32)), E, rng, 10**6)
    found = np.empty((500, 2))
    found[paths.path, paths.component] = paths.time
    first, second = E[:, 0] / 0.02, E[:, 1] / 0.03
    a = np.where(first < second, first, second + 0.02 / 0.07 * (first - second))
    b = np.where(first < second, first + 0.03 / 0.11 * (second - first), second)
    np.testing.assert_allclose(found, np.column_stack([a, b]), rtol=1e-12)


def test_the_compensated_default_process_has_mean_zero(looping):
    paths = mc.simulate(looping, 30, 200_000, seed=2, method="total_hazard")
    a, b = (paths.default_times[name] for name in "AB")
    alive = np.minimum(a, 30)
    found = paths.estimate((a <= 30) - 0.02 * alive - 0.05 * np.maximum(alive - b, 0))
    assert abs(found.value) < 3 * found.standard_error < 0.01


def test_default_times_events_and_estimates_agree(either_kernel):
    parts = [mc.Pool("p", 4, 0.1), mc.Firm("A", 0.2), mc.Firm("gone", 0), mc.Shock(["p", "A"], 0.1)]
    model = mc.Model(parts).starting_at({"p": 1, "gone": "D"})
    paths = mc.simulate(model, 3, 40_000, seed=3)
    times, events = paths.default_times, paths.events
    assert list(times.columns) == ["p[1]", "p[2]", "p[3]", "p[4]", "A", "gone"]
    np.testing.assert_allclose((times <= 2).mean()[:4], 1 - 0.75 * math.exp(-0.4), atol=0.01)
    assert (times["gone"] == 0).all()
    falls = events[events["name"] == "A"].set_index("path")
    pd.testing.assert_series_equal(
        falls["time"], times["A"][times["A"] < np.inf], check_names=False
    )
    assert set(zip(falls["from"], falls["to"])) == {("N", "D")}
    counts = paths.default_count(2)
    np.testing.assert_array_equal(
        counts["estimate"], np.bincount((times <= 2).sum(axis=1)) / 40_000
    )
    assert (
        abs(counts["estimate"] - mc.default_count(model, 2)) <= 4 * counts["standard_error"]
    ).all()
    fallen = times["A"] <= 3
    assert tuple(paths.default_probability().loc["A"]) == pytest.approx(
        (fallen.mean(), fallen.sem())
    )


@pytest.mark.slow
def test_one_seed_gives_the_same_paths_on_any_executor():
    from distributed import Client, LocalCluster

    model = reference.random_model(5)
    expected = mc.simulate(model, 3, 40_000, seed=9).events
    assert not expected.equals(mc.simulate(model, 3, 40_000, seed=10).events)
    with (
        ThreadPoolExecutor(1) as thread,
        ProcessPoolExecutor(2, get_context("spawn")) as processes,
        LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        for executor in (thread, processes, client.get_executor()):
            assert mc.simulate(model, 3, 40_000, seed=9, executor=executor).events.equals(expected)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((-1, 10), {}, "negative"),
        ((1, 0), {}, "at least 1"),
        ((1, 10), {"seed": "x"}, "seed"),
        ((1, 10), {"method": "jump"}, "did you mean 'jumps'"),
        ((1, 10), {"executor": 4}, "Executor"),
        ((1, 10**13), {}, "GiB"),
    ],
)
def test_a_bad_run_raises(looping, arguments, options, message):
    with pytest.raises(mc.MarkovCreditError, match=message):
        mc.simulate(looping, *arguments, **options)


def test_a_run_that_would_take_too_long_is_named_in_the_error():
    cycle = mc.Chain({("up", "down"): 1e4, ("down", "up"): 1e4})
    model = mc.Model([mc.Factor("economy", cycle, "up"), mc.Firm("A", 0.02)])
    with pytest.raises(mc.TooLargeError, match="simulating 10,000,000 paths"):
        mc.simulate(model, 5, 10**7)


def test_a_chain_that_never_rests_raises(either_kernel):
    model = mc.Model([mc.RatedFirm("A", mc.Chain({(0, 1): 1e9, (1, 0): 1e9}), 0)])
    with pytest.raises(mc.TooLargeError, match="jumps"):
        mc.simulate(model, 5, 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda t: 0.1 * t**-0.5 if t > 0 else 0, lambda t: 0.2 * t**0.5),
        (lambda t: 0.05 * t**-0.9, lambda t: 0.5 * t**0.1),
        (
            lambda t: 0.1 * abs(t - 1) ** -0.5 if t != 1 else 0,
            lambda t: 0.2 + math.copysign(0.2, t - 1) * abs(t - 1) ** 0.5,
        ),
        (lambda t: 1e6 * math.exp(-1e6 * t), lambda t: -math.expm1(-1e6 * t)),
    ],
)
def test_a_rate_with_a_spike(either_kernel, rate, integral):
    times = mc.simulate(mc.Model([mc.Firm("A", rate)]), 5, 50_000, seed=1).default_times["A"]
    for t in (1e-20, 1e-6, 0.5, 1.001, 5):
        test = stats.binomtest(int((times <= t).sum()), len(times), -math.expm1(-integral(t)))
        assert test.pvalue > 1e-4


def test_a_rate_with_no_integral_raises():
    with pytest.raises(mc.MethodError, match="grows too fast near t = 0"):
        mc.simulate(mc.Model([mc.Firm("A", lambda t: 0.1 / t)]), 5, 10)


def test_an_interruption_does_not_wait_for_running_chunks(looping, monkeypatch):
    started, release, ended, real = Event(), Event(), Event(), PathSource.draw

    def slow(source, chunk, stop):
        if chunk.key[1]:
            started.set()
            release.wait(20)
            ended.set()
        return real(source, chunk, stop)

    def interrupt(*_):
        started.wait(20)
        raise KeyboardInterrupt

    monkeypatch.setattr(PathSource, "draw", slow)
    monkeypatch.setattr(progress.Progress, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        mc.simulate(looping, 5, 100_000, seed=1)
    assert not ended.is_set()
    release.set()
