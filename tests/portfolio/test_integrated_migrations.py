"""Defaults drawn without the migrations that lead to them, against exact figures."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from scipy.linalg import expm

import markovcredit as mc
from markovcredit.analysis.loss_table import read_losses
from markovcredit.portfolio.engine import Job
from markovcredit.portfolio.monte_carlo.importance_sampling import Mixture
from markovcredit.portfolio.monte_carlo.paths import LossPaths
from markovcredit.simulation.grouped import layout, migration_series, tables
from markovcredit.simulation.source import Chunk
from tests.portfolio.test_simulation import assert_agree, assert_covers, both
from tests.support import reference


@pytest.fixture
def always_integrated():
    with mock.patch.multiple(tables, _INTEGRATION_COST_PER_PATH=0, _INTEGRATION_COST_PER_DEFAULT=0):
        yield


def random_chain(rng, grades, scale=1.0):
    states = [*(f"g{i}" for i in range(grades)), "D"]
    rates = {
        (a, b): round(scale * rng.uniform(0.05, 1.5) / grades / (1 + 3 * (b == "D")), 6)
        for i, a in enumerate(states[:-1])
        for j, b in enumerate(states)
        if j == i + 1 or (i != j and rng.random() < 0.5)
    }
    return mc.Chain(rates, states=states)


def rated_book(grades, links):
    """Rated firms, a plain one and an economy, with the links that `links` makes for the first."""
    rng = np.random.default_rng(grades)
    chain, names = random_chain(rng, grades), list("abcde")[: 5 if grades < 5 else 3]
    firms = [
        mc.RatedFirm(x, chain, f"g{i * (grades - 1) // 2 % grades}") for i, x in enumerate(names)
    ]
    economy = mc.Factor("E", mc.Chain({("up", "down"): 0.6, ("down", "up"): 1}), "up")
    model = mc.Model([*firms, mc.Firm("z", 0.2), economy, *links(names, rng)])
    return model, dict(zip([*names, "z"], [1, 2.5, 4, 1.2, 7, 3]))


def paths_of(model, losses, t=1.0):
    return LossPaths.of(Job(model._compiled, t, read_losses(model, losses), 1000, 0, None))


LINKS = {
    "none": lambda x, rng: [],
    "multiply": lambda x, rng: [
        mc.Contagion(x, x, multiply=2, moves="downgrades"),
        mc.Contagion("E", x, when="down", multiply=3, moves="all"),
    ],
    "add": lambda x, rng: [mc.Contagion(x, x, add=0.2), mc.Contagion(x, "z", add=0.5)],
    "steps": lambda x, rng: [
        mc.Contagion(x, x, multiply=mc.Steps([0.4], [3, 0.5]), moves="downgrades"),
        mc.Contagion("E", x, when="down", multiply=0),
    ],
    "swap": lambda x, rng: [
        mc.Contagion("E", x, when="down", chain=random_chain(rng, 3, 3)),
        mc.Contagion("z", x, multiply=2, moves="downgrades"),
    ],
    "shock": lambda x, rng: [mc.Shock(x[1:3], 0.2), mc.Contagion(x, x, multiply=2)],
    # These rates are too fast to stay integrated, so the grades are drawn part of the way along.
    "fast bust": lambda x, rng: [
        mc.Contagion("E", x, when="down", multiply=100, moves="all"),
        mc.Contagion(x, x, multiply=2, moves="downgrades"),
    ],
    "cascade": lambda x, rng: [mc.Contagion(x, x, multiply=12, moves="downgrades")],
}


@given(reference.seeds)
def test_the_distribution_is_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    grades, years = int(rng.integers(2, layout.GRADES + 1)), 10 ** rng.uniform(-4, 1)
    generator = np.asarray(random_chain(rng, grades).generator)
    block = np.zeros((layout.BLOCK_ROWS, layout.GRADES))
    block[layout.RATES :][:grades, :grades] = generator[:-1, :-1].T
    block[layout.RATES + layout.GRADES, :grades] = generator[:-1, -1]
    block[layout.DISTRIBUTION :][: layout.GRADES] = np.eye(layout.GRADES)
    migration_series.advance(block, grades, -generator.min(), years)
    exact = expm(years * generator)[:-1]
    intensity = exact[:, :-1] @ generator[:-1, -1] / exact[:, :-1].sum(axis=1)
    found = np.vstack(
        [block[layout.DISTRIBUTION :][:grades], block[[layout.DEFAULTED, layout.INTENSITY]]]
    )
    np.testing.assert_allclose(found[:, :grades].T, np.c_[exact, intensity], rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("links", "grades"), [*((x, 3) for x in LINKS), ("multiply", 7), ("cascade", 8), ("add", 2)]
)
def test_risk_is_that_of_the_exact_solver(always_integrated, links, grades):
    model, losses = rated_book(grades, LINKS[links])
    if links in ("shock", "cascade"):
        model = model.starting_at({"a": {"g0": 0.5, "g1": 0.4, "D": 0.1}})
    simulated, exact = both(model, 1, losses, paths=40_000)
    assert len(simulated._engine.loss_paths.source.tables.integrated)
    assert_agree(simulated, exact, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("links", ["multiply", "shock", "fast bust", "cascade"])
def test_any_multipliers_are_undone_by_their_weights(always_integrated, links):
    model, losses = rated_book(3, LINKS[links])
    loss_paths, count = paths_of(model, losses), 60_000
    multipliers = np.random.default_rng(0).uniform(0.7, 2, loss_paths.source.group_count)
    found = loss_paths.task(lambda x: x, Chunk((0,), count, multipliers))(None)
    weights = Mixture(multipliers[None], np.ones(1)).weights(
        found.drawn.counts, found.drawn.hazards
    )
    expected = mc.portfolio.risk(model, 1, losses, method="exact").expected_loss.value
    for terms, mean in ((weights, 1), (weights * found.losses, expected)):
        assert_covers((terms.mean(), terms.std() / count**0.5), mean)


@pytest.mark.parametrize("spreads", [False, True])
def test_safe_integrated_names_contribute(always_integrated, spreads):
    chain = mc.Chain({("hi", "lo"): 0.5, ("lo", "hi"): 0.2, ("lo", "D"): 1e-13})
    safe = [mc.RatedFirm(x, chain, y) for x, y in zip("abc", ["hi", "hi", "lo"])]
    links = [mc.Contagion(list("abc"), "p", multiply=3)] * spreads
    model = mc.Model([mc.Pool("p", 30, 0.1), *safe, *links])
    found, exact = both(model, 1, {"p": 1, "a": 1, "b": 3, "c": 2}, paths=40_000)
    assert len(found._engine.loss_paths.source.tables.integrated)
    shares, expected = found.contributions(0.99), exact.contributions(0.99)["value"].to_numpy()
    errors = shares["standard_error"].to_numpy()
    assert (np.abs(shares["value"] - expected) <= 4 * errors).all()
    assert (errors < 0.3 * expected).all()


def test_grades_that_something_sees_are_not_integrated(always_integrated):
    model, _ = rated_book(3, LINKS["none"])
    assert not len(paths_of(model, {"a": {"g1": 1, "D": 2}}).source.tables.integrated)
    model, losses = rated_book(3, lambda x, rng: [mc.Contagion("a", "z", when="g1", add=1)])
    assert not len(paths_of(model, losses).source.tables.integrated)


@pytest.mark.slow
def test_a_large_book_is_integrated_and_agrees_with_the_conditional_engine():
    rng, names = np.random.default_rng(0), [f"f{i}" for i in range(900)]
    chain = mc.estimate.from_matrix(mc.datasets.jarrow_lando_turnbull(), method="diagonal").chain
    firms = [mc.RatedFirm(x, chain, chain.states[rng.integers(6)]) for x in names]
    economy = mc.Factor("E", mc.Chain({("up", "down"): 0.2, ("down", "up"): 0.8}), "up")
    links = [
        mc.Contagion("E", names[i::3], when="down", multiply=2 + i, moves="downgrades")
        for i in range(3)
    ]
    model, losses = mc.Model([*firms, economy, *links]), rng.lognormal(size=len(names))
    found = mc.portfolio.risk(model, 1, losses, method="simulation", paths=10_000)
    expected = mc.portfolio.risk(model, 1, losses, method="conditional", paths=4096)
    assert len(found._engine.loss_paths.source.tables.integrated) == 3
    for a, b in zip(*((x.expected_loss, x.expected_shortfall(0.999)) for x in (found, expected))):
        assert_covers((a.value, np.hypot(a.standard_error, b.standard_error)), b.value)
