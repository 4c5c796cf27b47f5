"""Sampled figures and their errors where the loss hangs on rare events, against exact ones."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import markovcredit as mc
from markovcredit.portfolio.fourier import sizes as fourier_sizes
from tests.portfolio.test_integrated_migrations import LINKS, always_integrated, rated_book  # noqa: F401
from tests.portfolio.test_simulation import assert_covers, both
from tests.support import rare_events

pytestmark = pytest.mark.filterwarnings("error::markovcredit.AccuracyWarning")


def assert_sharp(found, exact, within):
    assert_covers(found, exact.value, width=4)
    assert 0 < found.standard_error < within * exact.value


@pytest.mark.parametrize(("intensity", "horizon"), [(3e-4, 1 / 365), (1e-5, 1), (1e-12, 1)])
def test_a_default_without_the_one_that_it_makes_likely(intensity, horizon):
    firms = mc.Firm("A", intensity), mc.Firm("B", intensity)
    model = mc.Model([*firms, mc.Contagion("A", "B", add=0.1)])
    found, exact = both(model, horizon, {"A": 100, "B": 10}, paths=20_000)
    assert_sharp(found.expected_shortfall(0.999), exact.expected_shortfall(0.999), 0.05)


def test_a_crisis_together_with_the_largest_default():
    economy = mc.Factor("E", mc.Chain({("boom", "bust"): 2e-4, ("bust", "boom"): 0.3}), "boom")
    firms = [mc.Firm(i, 0.005) for i in range(120)] + [mc.Firm("large", 5e-4)]
    names = [x.name for x in firms]
    model = mc.Model([*firms, economy, mc.Contagion("E", names, when="bust", multiply=60)])
    found, exact = both(model, 1, dict.fromkeys(names, 15) | {"large": 800})
    assert_sharp(found.expected_shortfall(0.9999), exact.expected_shortfall(0.9999), 0.005)


def test_auto_with_two_safe_linked_names_among_many_small_ones():
    small = [mc.Firm(i, 0.002) for i in range(100)]
    safe = [mc.Firm("A", 1e-6), mc.Firm("B", 1e-6), mc.Contagion(["A", "B"], ["A", "B"], add=0.1)]
    model = mc.Model([*small, *safe, mc.Contagion(range(100), range(100), add=1e-4)])
    losses = dict.fromkeys(range(100), 1.0) | {"A": 1e5, "B": 1e4}
    exact = mc.portfolio.risk(model, 1, losses, method="exact").expected_shortfall(0.999)
    # Losses that all differ a little leave only simulation.
    blurred = {name: x * (1 + 1e-7 * np.sqrt(i)) for i, (name, x) in enumerate(losses.items())}
    found = mc.portfolio.risk(model, 1, blurred)
    assert found.method == "simulation"
    assert_sharp(found.expected_shortfall(0.999), exact, 0.03)


@pytest.mark.parametrize("cause", ["start", "second exit", "chain"])
def test_other_rare_causes(cause):
    exits = {("calm", "slow"): 0.5, ("slow", "calm"): 0.5, ("crisis", "calm"): 0.1}
    start = {"calm": 1 - 1e-9, "crisis": 1e-9} if cause == "start" else "calm"
    exits["calm", "crisis"] = 1e-9 * (cause == "second exit")
    parts = [mc.Factor("E", mc.Chain(exits), start), mc.Firm("A", 0.0), mc.Firm("B", 1e-5)]
    parts.append(mc.Contagion("E", "A", when="crisis", add=2))
    if cause == "chain":
        parts.append(mc.Contagion("B", "A", add=1e-4))
    found, exact = both(mc.Model(parts), 1, {"A": 1e9, "B": 1}, paths=40_000)
    assert_sharp(found.expected_loss, exact.expected_loss, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("links", ["multiply", "shock", "fast bust"])
@pytest.mark.usefixtures("always_integrated")
def test_weights_undo_forcing_among_integrated_migrations(links, monkeypatch):
    shares = {1: 0.2, 2: 0.2, 3: 0.2}
    monkeypatch.setattr("markovcredit.portfolio.monte_carlo.engine.FORCED_SHARES", shares)
    monkeypatch.setattr("markovcredit.portfolio.monte_carlo.engine._PILOT_FORCING", 1)
    model, losses = rated_book(3, LINKS[links])
    model = model.starting_at({"a": {"g0": 0.9, "g1": 0.1}, "E": {"up": 0.99, "down": 0.01}})
    found, exact = both(model, 1, losses, paths=60_000)
    assert len(found._engine.loss_paths.source.tables.integrated)
    assert_sharp(found.expected_loss, exact.expected_loss, 0.02)


def test_the_likelihood_ratios_of_forcing_are_sums_over_subsets():
    rates = np.array([0.3, 1e-4, 2.0])
    model = mc.Model([mc.Firm(i, x) for i, x in enumerate(rates)])
    engine = mc.portfolio.risk(model, 2, 1.0, method="simulation", paths=500)._engine
    (chunk,) = (x for x in engine.chunks if x.forced == 2)
    outcome = engine.loss_paths.task(lambda x: x, chunk)(None)
    ratios = outcome.drawn.proposal.forcing.ratios
    possible = np.flatnonzero(np.isfinite(ratios[:, 0]))
    assert 0 < len(possible) < chunk.paths
    for path in possible:
        # Each firm is forced a third of the time, in two years.
        x = 1 / (3 * 2 * rates[outcome.changes.name[outcome.changes.path == path]])
        pairs = sum(a * b for a, b in combinations(x, 2))
        assert ratios[path, :3] == pytest.approx([1, x.sum(), 2 * pairs])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "paths"), [("simulation", 10_000), ("conditional", 256)])
def test_errors_cover_the_exact_figures_of_random_models(method, paths):
    tables = []
    for seed in range(1000, 1016):
        case = rare_events.random_case(seed)
        case = case._replace(model=mc.Model([*case.model.parts, mc.Firm("apart", 0.01)]))
        case.losses["apart"] = 1.0
        tables.append(rare_events.misses(case, method=method, paths=paths, seed=seed))
    found = pd.concat(tables)
    assert (found["miss"] <= 2).mean() >= 0.9
    assert found["miss"][~found["warned"]].max() <= 6
    assert found["warned"].mean() < 0.1
    # Errors that are merely huge would cover too.
    assert (found["error"] / found["exact"])[found["kind"] != "VaR"].median() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "paths"), [(59, None), (124, None), (153, 1024)])
def test_a_small_contribution_that_hangs_on_a_rare_set_of_primary_defaults(seed, paths):
    case = rare_events.random_case(seed)
    assert rare_events.misses(case, method="conditional", paths=paths, seed=seed)["miss"].max() < 4


@pytest.mark.parametrize("paths", [2, 20, 999])
def test_a_loss_that_no_plain_path_meets_has_an_error(paths):
    model = mc.Model([mc.Firm("A", 1e-4)])
    found, exact = both(model, 1, 1.0, paths=paths)
    assert found.expected_loss.standard_error > 0
    assert_covers(found.expected_loss, exact.expected_loss.value, width=2)
    with pytest.warns(mc.AccuracyWarning, match="too few for the 99.9% level") as caught:
        shortfall, at_risk = found.expected_shortfall(0.999), found.value_at_risk(0.999)
        (share,) = found.contributions(0.999).to_numpy()
    assert [x.filename for x in caught] == [__file__] * 3
    assert min(shortfall[1], at_risk[1], share[1]) > 0
    assert_covers(shortfall, -1000 * np.expm1(-1e-4), width=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "paths", "level"), [("simulation", 300, 0.999), ("conditional", 128, 0.999999)]
)
def test_the_paths_that_a_warning_asks_for_are_enough(method, paths, level):
    case = rare_events.sector_case(6, level)

    def shortfall(**options):
        return mc.portfolio.risk(case.model, 1, case.losses, **options).expected_shortfall(level)

    with pytest.warns(mc.AccuracyWarning, match="too few") as caught:
        shortfall(method=method, paths=paths)
    enough = int(re.search(r"paths=([\d_]+)", str(caught[0].message))[1])
    assert_sharp(shortfall(method=method, paths=enough), shortfall(method="exact"), 0.05)


def test_a_certain_loss_has_no_error_and_needs_no_paths():
    model = mc.Model([mc.Firm("A", 0.1)]).starting_at({"A": "D"})
    found = mc.portfolio.risk(model, 1, 3.0, method="simulation", paths=10)
    assert found.expected_loss == found.expected_shortfall(0.9999) == (3, 0)


def test_nothing_is_lost_in_no_time_whatever_a_factor_starts_as():
    model = mc.Model(mc.cycle.gaussian_factor([mc.Firm("A", 0.1)], 0.2, horizon=1))
    found = mc.portfolio.risk(model, 0, 3.0, method="simulation", paths=200)
    assert found.expected_loss == found.expected_shortfall(0.9999) == (0, 0)
    assert not found.contributions(0.9999).to_numpy().any()


def test_the_default_paths_of_the_conditional_method_fit_in_memory(monkeypatch):
    case = rare_events.sector_case(10, 0.99)
    sizes = []
    for limit in (2**34, 2**28):
        monkeypatch.setattr(fourier_sizes, "memory_limit", lambda limit=limit: limit)
        plan = mc.portfolio.risk._plan(case.model, 1, case.losses, method="conditional")
        sizes += [cost.memory for node in plan.walk() for cost in node.costs()]
    assert sizes[1] < 2**28 < sizes[0]
