"""State graphs and influence graphs, as networkx graphs, files and pictures."""

from markovcredit.graph.formats import write
from markovcredit.graph.states import (
    absorbing_classes,
    communicating_classes,
    from_networkx,
    to_networkx,
)
from markovcredit.graph.structure import influence, primary_firms

__all__ = [
    "absorbing_classes",
    "communicating_classes",
    "from_networkx",
    "influence",
    "primary_firms",
    "to_networkx",
    "write",
]
