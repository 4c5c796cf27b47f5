"""Systemic impact, against the joint chain and closed forms."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

import markovcredit as mc
from markovcredit.portfolio import systemic_impact
from tests.model.test_network import network
from tests.reduction.test_reductions import alike, both_ways, models
from tests.support import reference


def by_enumeration(model, t, losses):
    matrix, names = mc.transition_matrix(model, t).to_numpy(), reference.obligors(model)
    states, parts = reference.joint_states(model), reference.entities(model)
    own = {
        x: losses[x] * np.array([reference.defaults_in(parts[x], s[x]) for s in states])
        for x in names
    }
    impacts = []
    for name in names:
        others = matrix @ (sum(own.values()) - own[name])
        fallen = [states.index(s | {name: reference.default_state(parts[name])}) for s in states]
        impacts.append(others[fallen] - others)
    return np.array(impacts)


@pytest.mark.slow
@settings(max_examples=25)
@given(reference.seeds)
def test_impacts_match_enumeration(seed):
    model = models(seed)
    losses = {x: 1.0 + (x < "x1") for x in reference.obligors(model)}
    expected = by_enumeration(model, 2, losses) @ np.asarray(mc.distribution(model, 0))
    for found in both_ways(lambda: systemic_impact(model, 2, losses)):
        np.testing.assert_allclose(found, expected, atol=1e-11)


def test_a_star_of_thousands_takes_one_solve():
    edges = [("hub", i, {"add": 0.1}) for i in range(2000)]
    model = mc.Model.from_network(network(nx.DiGraph, edges))
    assert len(mc.explain(systemic_impact, model, 5, 3).solves) == 1
    usual = (0.1 * np.exp(-0.2) - 0.02 * np.exp(-0.6)) / 0.08
    found = systemic_impact(model, 5, 3)
    assert found["hub"] == pytest.approx(6000 * (usual - np.exp(-0.6)), rel=1e-12)
    assert not found.drop("hub").any()


@pytest.mark.slow
def test_exchangeable_names_are_lumped():
    pool = mc.Model([mc.Pool("p", 100, 0.02), mc.Contagion("p", "p", add=0.004)])
    usual, after = (mc.default_count(pool.starting_at({"p": k}), 2) @ range(101) for k in (0, 1))
    assert systemic_impact(alike(100), 2, 1).tolist() == pytest.approx(
        [after - 1 - 0.99 * usual] * 100
    )


@pytest.mark.parametrize("seed", [1, 2, 4, 5])
def test_a_simulation_lies_within_its_errors(seed):
    model = models(seed) if seed != 5 else reference.random_model(seed)
    found = systemic_impact(model, 2, 2, method="simulation", paths=4000)
    assert (abs(found.value - systemic_impact(model, 2, 2)) <= 4 * found.standard_error).all()


def test_the_errors_of_paired_paths_are_honest():
    model = mc.Model.from_matrix(np.random.default_rng(0).uniform(0, 0.05, (8, 8)))
    runs = [systemic_impact(model, 2, 1, method="simulation", paths=500, seed=k) for k in range(12)]
    exact = systemic_impact(model, 2, 1)
    assert 0.7 < np.std([(x.value - exact) / x.standard_error for x in runs]) < 1.3
    assert runs[3].equals(systemic_impact(model, 2, 1, method="simulation", paths=500, seed=3))


def test_a_dense_network_must_be_simulated_by_name():
    model = mc.Model.from_matrix(np.random.default_rng(0).uniform(0, 0.002, (60, 60)))
    with pytest.raises(mc.TooLargeError, match="method='simulation'"):
        systemic_impact(model, 1, 1)
    with pytest.raises(mc.InputError, match="method='simulation'"):
        systemic_impact(model, 1, 1, paths=100)
    with pytest.raises(mc.TooLargeError, match="fewer paths"):
        systemic_impact(model, 1, 1, method="simulation", paths=10**10)
