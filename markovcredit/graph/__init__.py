"""State graphs and influence graphs, as networkx graphs, files and pictures."""

from markovcredit.graph.classes import absorbing_classes, communicating_classes
from markovcredit.graph.formats import write
from markovcredit.graph.influence_graph import influence, primary_firms
from markovcredit.graph.states import from_networkx, to_networkx

__all__ = [
    "absorbing_classes",
    "communicating_classes",
    "from_networkx",
    "influence",
    "primary_firms",
    "to_networkx",
    "write",
]
