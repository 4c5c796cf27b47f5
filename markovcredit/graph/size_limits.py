"""How large a graph each format can hold, and what to do about a larger one."""

from typing import NamedTuple

from markovcredit.errors import TooLargeError, keyword


class SizeLimit(NamedTuple):
    """How large a graph something can hold."""

    holder: str
    nodes: int
    edges: int

    def require(self, *, nodes: int = 0, edges: int = 0, cure: str) -> None:
        """Raise if a graph with at least these nodes and edges is too large."""
        for count, most, what in ((nodes, self.nodes, "nodes"), (edges, self.edges, "edges")):
            if count > most:
                raise TooLargeError(
                    f"{self.holder} holds {most:,} {what}, and this has at least {count:,}",
                    cure=cure,
                )


# The states of fifteen firms. networkx keeps a dict for every node and every edge.
ANY_GRAPH = SizeLimit("a state graph", nodes=2**15, edges=2**19)
# The states of six firms. More would not be legible on a page.
PICTURE = SizeLimit("a picture", nodes=64, edges=500)
# Mermaid's default maxEdges, which only the viewer can raise, and not the file.
MERMAID = SizeLimit("a Mermaid diagram", nodes=500, edges=500)


def fewer_states() -> str:
    """The advice that cuts down a model's state graph."""
    return f"keep fewer states with {keyword('max_defaults')} or {keyword('names')}"


def state_graph_cure(limit: SizeLimit, *, of_model: bool) -> str:
    """What to do about a state graph that is over a limit. Only a model's can be cut down."""
    ways = []
    if of_model:
        ways.append(fewer_states())
        ways.append("draw who affects whom (graph.influence(model), or the command's --influence)")
    if limit is not ANY_GRAPH:
        ways.append("write .graphml")
    return ", or ".join(ways)
