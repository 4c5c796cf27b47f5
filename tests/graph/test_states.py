import networkx as nx
import numpy as np
import pytest
import sympy
from hypothesis import given

import markovcredit as mc
from markovcredit import graph
from tests.support import reference


@given(reference.seeds)
def test_the_graph_is_the_generator_and_comes_back(seed):
    model = reference.random_model(seed)
    found, Q = graph.to_networkx(model, 2), reference.generator(model, 2)
    np.testing.assert_allclose(
        nx.to_numpy_array(found, weight="rate"), Q - np.diag(Q.diagonal()), atol=1e-14
    )
    distribution = reference.start(model) @ reference.transition(model, 2)
    for (_, data), state, mass in zip(
        found.nodes(data=True), reference.joint_states(model), distribution
    ):
        count = sum(
            reference.defaults_in(part, state[x]) for x, part in reference.entities(model).items()
        )
        assert data == pytest.approx({**state, "defaults": count, "probability": mass})
    assert graph.from_networkx(graph.to_networkx(model)) == model.to_chain()


def test_a_symbolic_graph_has_formulas():
    a = sympy.Symbol("a")
    found = graph.to_networkx(
        mc.Model([mc.Firm("A", a), mc.Firm("B", 0), mc.Shock(["A", "B"], 1)]), 2
    )
    assert found.edges[("N", "N"), ("D", "D")] == {"rate": 1, "movers": ("A", "B")}
    assert found.edges[("N", "D"), ("D", "D")]["rate"] == a + 1
    assert found.nodes["N", "N"]["probability"].equals(sympy.exp(-2 * a - 2))


def test_a_default_state_that_is_not_last_comes_back():
    chain = mc.Chain({("A", "D"): 1, ("A", "NR"): 2}, default="D")
    assert graph.from_networkx(graph.to_networkx(chain)) == chain


def test_a_large_graph_raises_and_can_be_cut_down():
    model = mc.Model.from_matrix(0.01 * np.tri(60))
    with pytest.raises(mc.TooLargeError, match="max_defaults= or names="):
        graph.to_networkx(model)
    assert len(graph.to_networkx(model, max_defaults=1)) == 61
    assert len(graph.to_networkx(model, names="F3")) == 8


def test_a_firm_may_be_called_like_an_attribute():
    found = graph.to_networkx(mc.Model([mc.Firm("defaults", 1)]))
    assert found.nodes[("D",)] == {"state of defaults": "D", "defaults": 1}


def test_classes_and_primary_firms():
    cycle = mc.Chain({("up", "down"): 1, ("down", "up"): 1})
    parts = [
        mc.Factor("e", cycle, "up"),
        mc.Firm("A", 1),
        mc.Contagion("e", "A", add=1, when="down"),
    ]
    alive, dead = ({(e, x) for e in cycle.states} for x in "ND")
    assert graph.communicating_classes(mc.Model(parts)) == [alive, dead]
    assert graph.absorbing_classes(mc.Model(parts)) == [dead]
    parts += [mc.Firm("B", 1), mc.Rule("B", "A", lambda s: 1 + (s["A"] == "D"))]
    assert graph.primary_firms(mc.Model([*parts, mc.Contagion("B", "A", add=0)])) == ["A"]
    assert graph.primary_firms(mc.Model([*parts, mc.Contagion("B", "e", add=1, moves="all")])) == []
    kinds = nx.get_edge_attributes(graph.influence(mc.Model(parts)), "kinds")
    assert kinds == {("e", "A"): ("add",), ("A", "B"): ("rule",)}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (nx.Graph([(0, 1, {"rate": 1})]), "DiGraph"),
        (nx.DiGraph([(0, 1)]), "'rate' of the edge from 0 to 1"),
        (nx.DiGraph([(0, 1, {"rate": "a + b"})]), "a rate is"),
    ],
)
def test_a_bad_graph_raises(given, message):
    with pytest.raises(mc.InputError, match=message):
        graph.from_networkx(given)
