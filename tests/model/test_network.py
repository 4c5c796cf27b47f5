"""Models from networkx graphs."""

import networkx as nx
import pytest

import markovcredit as mc


def network(kind, edges, intensity=0.02):
    graph = kind(edges)
    nx.set_node_attributes(graph, intensity, "intensity")
    return graph


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_every_edge_acts(kind):
    graph = network(kind, [("A", "B", {"add": 0.1, "weight": 7})])
    graph.add_edge("A", "B", multiply=3)
    model = mc.Model.from_network(graph)
    assert mc.hazard_rate(model.starting_at({"A": "D"}), "B", 0) == pytest.approx(0.36)
    back = 0.02 if graph.is_directed() else 0.36
    assert mc.hazard_rate(model.starting_at({"B": "D"}), "A", 0) == pytest.approx(back)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([[0.1]], "networkx graph"),
        (nx.Graph(), "no nodes"),
        (nx.Graph([("A", "B")]), "node 'A' has no 'intensity'"),
        (network(nx.Graph, [("A", "B")], -1), "node 'A'"),
        (network(nx.Graph, [((0, 0), (0, 1))]), r"node \(0, 0\)"),
        (network(nx.Graph, [("A", "B", {"weight": 2})]), r"edge \('A', 'B'\).*only 'weight'"),
        (network(nx.Graph, [("A", "B")]), r"edge \('A', 'B'\) has neither"),
        (network(nx.Graph, [("A", "B", {"multiply": "x"})]), r"edge \('A', 'B'\)"),
        (network(nx.Graph, [("A", "A", {"add": 1})]), "loop"),
    ],
)
def test_errors_name_the_node_or_edge(graph, message):
    with pytest.raises(mc.InputError, match=message):
        mc.Model.from_network(graph)
