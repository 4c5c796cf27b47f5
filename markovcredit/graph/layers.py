"""A graph's nodes in layers, which a diagram shows as rows."""

from collections.abc import Hashable

import networkx as nx


def layers(graph: nx.DiGraph) -> list[list[Hashable]]:
    """The nodes by number of defaults; or, if they have none, by how far downstream they are."""
    depths = nx.get_node_attributes(graph, "defaults")
    if len(depths) < len(graph):
        depths = _depths_downstream(graph)
    return [
        [node for node in graph if depths[node] == depth] for depth in sorted(set(depths.values()))
    ]


def _depths_downstream(graph: nx.DiGraph) -> dict[Hashable, int]:
    """For each node, the longest path of communicating classes that leads to its own."""
    classes = nx.condensation(graph)
    depths: dict[Hashable, int] = {}
    for depth, generation in enumerate(nx.topological_generations(classes)):
        for class_ in generation:
            depths |= dict.fromkeys(classes.nodes[class_]["members"], depth)
    return depths
