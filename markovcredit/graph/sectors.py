"""Gathering the names of an influence graph into groups that share their links.

There are three levels, each within the one before: unions of sectors, sectors, and boxes. A link
between groups stands for one from each name at its tail to each other name at its head. It is made
only if the graph has them all, so a graph that was edited is still drawn truly.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable
from itertools import product
from typing import NamedTuple

import networkx as nx

type Members = frozenset[Hashable]
"""A group, as its nodes."""

type Partition = dict[Hashable, Members]
"""Each node's group."""


class Amount(NamedTuple):
    """What a link does."""

    text: str
    repeat: int = 0
    """How many links with the same text come before it on its edge."""


class Link(NamedTuple):
    """One amount on one edge."""

    source: Hashable
    target: Hashable
    amount: Amount


def partitions(graph: nx.DiGraph, nodes: list[Hashable], links: list[Link]) -> list[Partition]:
    """The three levels, coarsest first. They follow the lists of names that the model was given."""
    lists = [frozenset(name for name in names if name in graph) for names in graph.graph["groups"]]
    sectors = _sectors(lists, nodes, links)
    return [_unions(lists, sectors), sectors, _boxes(lists, sectors, links, graph)]


def _sectors(lists: list[Members], nodes: list[Hashable], links: list[Link]) -> Partition:
    """Each node's group. Of lists that overlap, one with contagion among all its names wins."""
    pairs = {(link.source, link.target) for link in links}

    def priority(names: Members) -> tuple[int, int]:
        """Lists with mutual contagion come first, from the smallest; then the largest others."""
        is_mutual = all(a == b or (a, b) in pairs for a in names for b in names)
        return (0, len(names)) if is_mutual else (1, -len(names))

    sectors: Partition = {}
    for names in sorted(lists, key=priority):
        unplaced = frozenset(name for name in names if name not in sectors)
        if len(unplaced) > 1:
            sectors |= dict.fromkeys(unplaced, unplaced)
    return {node: sectors.get(node) or frozenset([node]) for node in nodes}


def _unions(lists: list[Members], sectors: Partition) -> Partition:
    """Each node's largest list of whole sectors, such as the book on which an economy acts."""
    unions: Partition = {}
    for names in sorted(lists, key=len, reverse=True):
        touched = {sectors[name] for name in names}
        if unions.keys().isdisjoint(names) and all(sector <= names for sector in touched):
            unions |= dict.fromkeys(names, names)
    return sectors | unions


def _boxes(
    lists: list[Members], sectors: Partition, links: list[Link], graph: nx.DiGraph
) -> Partition:
    """Each node's box: the firms of its sector that have the same links."""
    # Nodes of one sector share a box for as long as they have the same marks.
    marks: dict[Hashable, set[Hashable]] = {node: set() for node in sectors}
    for number, names in enumerate(lists):
        for name in names:
            marks[name].add(number)
    for node, data in graph.nodes(data=True):
        if data.get("kind") != "firm" or graph.has_edge(node, node):
            marks[node].add(("alone", node))

    # Mark the ends of each link that holds for only part of a box, until none is left.
    links = [link for link in links if link.source != link.target]
    while True:
        boxes = _by_marks(sectors, marks)
        is_complete = _are_complete(links, boxes, boxes)
        if all(is_complete):
            return boxes
        for (source, target, amount), complete in zip(links, is_complete):
            if not complete:
                marks[source].add(("to", target, amount))
                marks[target].add(("from", source, amount))


def _by_marks(sectors: Partition, marks: dict[Hashable, set[Hashable]]) -> Partition:
    homogeneous = defaultdict(list)
    for node, own_marks in marks.items():
        homogeneous[sectors[node], frozenset(own_marks)].append(node)
    return {node: group for group in map(frozenset, homogeneous.values()) for node in group}


def _are_complete(links: list[Link], tails: Partition, heads: Partition) -> list[bool]:
    """For each link: whether every pair from its source's group to its target's has it too."""
    counts = Counter(
        (tails[source], heads[target], amount)
        for source, target, amount in links
        if source != target
    )
    complete = set()
    for (tail, head, amount), count in counts.items():
        n_pairs = len(tail) * len(head) - len(tail & head)
        if count == n_pairs:
            complete.add((tail, head, amount))
    return [
        source != target and (tails[source], heads[target], amount) in complete
        for source, target, amount in links
    ]


def amounts_by_groups(
    links: list[Link], levels: list[Partition]
) -> dict[tuple[Members, Members], list[str]]:
    """The amounts from group to group, each on the largest groups that it is true of."""
    grouped: list[tuple[Members, Members, Amount]] = []
    for tails, heads in product(levels, repeat=2):
        left = []
        for link, is_complete in zip(links, _are_complete(links, tails, heads)):
            tail = tails[link.source]
            head = heads[link.target]
            # No arrow joins a box to the frame that holds it.
            is_nested = tails is not heads and (link.target in tail or link.source in head)
            if is_complete and not is_nested:
                grouped.append((tail, head, link.amount))
            else:
                left.append(link)
        links = left

    boxes = levels[-1]
    grouped += [(boxes[source], boxes[target], amount) for source, target, amount in links]

    texts = defaultdict(list)
    for tail, head, amount in dict.fromkeys(grouped):
        texts[tail, head].append(amount.text)
    return dict(texts)
