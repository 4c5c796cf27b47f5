"""The grouped kernel, against the reference distribution and at the size of a book."""

import math
import pickle
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given

import markovcredit as mc
from markovcredit.simulation import costs
from markovcredit.simulation.next_reaction.tables import next_reaction_tables
from tests.simulation.test_simulate import assert_same_distribution
from tests.support import cases, reference


def simulate_grouped(*arguments, **options):
    with mock.patch.object(costs, "grouped_is_quicker", return_value=True):
        return mc.simulate(*arguments, **options)


def grouped_model(seed, functions=False):
    """Homogeneous firms, with overlapping groups that act on each other in every way."""
    rng = np.random.default_rng(seed)

    def rate(low, high):
        a, b = rng.uniform(low, high, 2).round(2).tolist()
        varying = (lambda t: a + (b - a) * t / 3) if functions else mc.Steps([1], [a, b])
        return varying if rng.random() < 0.3 else a

    def some(names):
        return [str(x) for x in rng.choice(names, rng.integers(2, len(names) + 1), replace=False)]

    firms, rated, chain = list("abc"), list("xyz"), cases.grades(rate(0.3, 0.5))
    parts = [mc.Firm(x, rate(0.17, 0.3)) for x in firms]
    own = [chain, chain, cases.grades(0.4)]
    parts += [mc.RatedFirm(x, y, str(rng.choice(["hi", "lo"]))) for x, y in zip(rated, own)]
    options = [
        mc.Contagion(some(firms), some(firms), add=rate(0, 0.5)),
        mc.Contagion(firms, firms, add=-0.05),
        mc.Contagion(rated, rated, multiply=rate(0.3, 3), moves="downgrades"),
        mc.Contagion(some(rated), firms + rated, multiply={"lo": rate(0.3, 3), "D": 0}),
        mc.Contagion(rated, some(rated), add=rate(0, 0.5), when="lo", moves="all"),
        mc.Contagion("a", rated, chain=cases.grades(rate(0.5, 2))),
        mc.Contagion("x", firms, multiply=2, when="hi"),
        mc.Shock(some(firms + rated), rate(0, 0.2)),
    ]
    model = mc.Model(parts + [x for x in options if rng.random() < 0.45])
    return model.starting_at({"y": {"D": 0.1, "hi": 0.5, "lo": 0.4}}) if seed % 2 else model


@pytest.mark.slow
@given(reference.seeds)
def test_every_kind_of_part_has_the_reference_distribution(seed):
    model = reference.random_model(seed)
    paths = simulate_grouped(model, 4, 20_000, seed=seed, start=0.5)
    assert_same_distribution(
        paths, model, reference.start(model) @ reference.transition(model, 3, 0.5), 3
    )


@pytest.mark.slow
@pytest.mark.parametrize("functions", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_groups_of_homogeneous_firms_have_the_exact_distribution(seed, functions):
    model = grouped_model(seed, functions)
    paths = simulate_grouped(model, 2, 30_000, seed=seed)
    assert_same_distribution(paths, model, mc.distribution(model, 2).values, 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rated pool", "driven shock", "rule", "swap"])
@pytest.mark.parametrize("rate", ["steps", "function"])
def test_rates_that_change_in_other_parts(kind, rate):
    model, joint = cases.case(kind, rate)
    found = simulate_grouped(model, cases.T, 40_000, seed=0).default_count()
    expected = np.bincount(joint.count, joint.distribution)
    assert (abs(found["estimate"] - expected) < 4.5 * found["standard_error"]).all()


def test_firms_with_an_intensity_each():
    rates = np.geomspace(0.01, 1, 500)
    model = mc.Model([mc.Firm(f"f{i}", x) for i, x in enumerate(rates)])
    found = mc.simulate(model, 1, 10_000, seed=0).default_probability()
    scores = (found["estimate"] + np.expm1(-rates)) / found["standard_error"]
    assert abs(scores.mean()) < 0.2
    assert 0.85 < scores.std() < 1.15


@pytest.mark.slow
def test_a_large_book_is_counted_and_priced_in_memory_that_follows_events():
    names, paths = [f"f{i}" for i in range(10_000)], 10_000
    state = mc.Factor("E", mc.Chain({("up", "down"): 0.5}), "up")
    others = [state, mc.Contagion("E", names, when="down", multiply=3)]
    start = {"E": {"up": 0.7, "down": 0.3}}
    model = mc.Model([mc.Firm(x, 2e-4) for x in names] + others).starting_at(start)
    tranche = mc.Tranche(0.0002, 0.001, 3)
    mc.simulate(model, 3, 1)
    tracemalloc.start()
    found = mc.simulate(model, 3, paths, seed=0)
    counts, price = found.default_count(), mc.price(tranche, found, 0.03)
    chances = found.default_probability()["estimate"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(peak, len(pickle.dumps(found))) < paths * len(names) / 2
    assert chances.sum() == pytest.approx(counts["estimate"] @ counts.index)
    pool = [mc.Pool("p", len(names), 2e-4), state, mc.Contagion("E", "p", when="down", multiply=3)]
    expected = mc.price(tranche, mc.Model(pool).starting_at(start), 0.03)
    assert price.par_spread == pytest.approx(expected.par_spread, rel=0.03)


@pytest.mark.slow
def test_a_table_of_paths_and_names_raises_only_when_it_is_asked_for():
    found = mc.simulate(mc.Model([mc.Firm(f"f{i}", 1e-6) for i in range(20_000)]), 1, 10**7, seed=0)
    assert found.default_count()["estimate"][0] == pytest.approx(math.exp(-0.02), abs=2e-4)
    for table in (lambda: found.default_times, found.states):
        with pytest.raises(mc.TooLargeError, match=r"\.events"):
            table()


def test_the_next_reaction_tables_stay_small_when_sectors_are_interleaved():
    names = [f"f{i}" for i in range(1000)]
    links = [mc.Contagion(names[i::200], names[i::200], add=0.5) for i in range(200)]
    model = mc.Model([mc.Firm(x, 0.1) for x in names] + links)
    assert next_reaction_tables(model._compiled, 0, 1).impacts.nbytes < 1000 * len(names)
    found = mc.simulate(model, 1, 300, seed=0, method="total_hazard").default_probability()
    sector = mc.Model([mc.Pool("p", 5, 0.1), mc.Contagion("p", "p", add=0.5)])
    assert found["estimate"].mean() == pytest.approx(
        mc.default_probability(sector, "p", 1), abs=0.006
    )
