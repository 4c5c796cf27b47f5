"""A tree of sums, from which a state bucket is drawn. Importing this module loads numba.

A bucket has candidate events at its `count` times its `member_rate`. Its leaf holds a bound on
that, with some slack, so that most events leave the tree alone.

The tree has the shape (2, 2 x leaves). Node 1 is the root, the children of node n begin at
BRANCHES x n, and the leaves are the second half. Row SUM has the sum of each node's children, added
up afresh so that no rounding builds up. Row BEFORE has the sum of its earlier siblings.
"""

import numpy as np

from markovcredit._lib.jit import inlined
from markovcredit._lib.typing import Array
from markovcredit.simulation.conventions import Index
from markovcredit.simulation.grouped.layout import BRANCHES, Bucket

_SUM, _BEFORE = range(2)
# There is no node 0, so its place counts the changes to the tree.
_VERSION, _ROOT = range(2)

# A new bound has room for so many times the members, so that it outlasts some arrivals.
_SLACK = 1.03
# A bound for more than so many times the members wastes too many candidates, and is lowered.
_MOST_SLACK = 1.08
# The same two limits as numbers of members, since a few percent of a small bucket is nobody.
_SPARE_MEMBERS = 2.0
_MOST_SPARE_MEMBERS = 5.0
# In a bucket of up to so many, spare members would be too large a share of the candidates.
_FEW_MEMBERS = 6


@inlined
def total_bound(tree: Array) -> float:
    """The rate of the candidate events of all the buckets."""
    return tree[_SUM, _ROOT]


@inlined
def tree_version(tree: Array) -> float:
    """A number that changes whenever the tree does."""
    return tree[_SUM, _VERSION]


@inlined
def set_leaf(tree: Array, leaf: Index, bound: float) -> None:
    """Change one bucket's bound in the tree."""
    node = np.uint64(tree.shape[1] // 2 + leaf)
    tree[_SUM, node] = bound
    tree[_SUM, _VERSION] += 1
    while node > _ROOT:
        node //= np.uint64(BRANCHES)
        first_child = node * np.uint64(BRANCHES)
        total = 0.0
        for k in range(np.uint64(BRANCHES)):
            tree[_BEFORE, first_child + k] = total
            total += tree[_SUM, first_child + k]
        tree[_SUM, node] = total


@inlined
def find_leaf(tree: Array, uniform: float) -> tuple[Index, float]:
    """A leaf drawn in proportion to its bound, and a level that is uniform up to that bound."""
    level = uniform * total_bound(tree)
    node = np.uint64(_ROOT)
    leaves = np.uint64(tree.shape[1] // 2)
    while node < leaves:
        # Counting the children that begin below the level takes no branch, as a search would.
        first_child = node * np.uint64(BRANCHES)
        passed = -1
        for k in range(np.uint64(BRANCHES)):
            passed += tree[_BEFORE, first_child + k] <= level
        node = first_child + np.uint64(passed)
        level -= tree[_BEFORE, node]
    return node - leaves, level


@inlined
def update_bound(tree: Array, bucket: Bucket, leaf: Index) -> None:
    """Keep a bucket's bound above its rate, and close to it."""
    count = float(bucket.count)
    has_spare = bucket.count > _FEW_MEMBERS
    spare = _SPARE_MEMBERS if has_spare else 0.0
    most_spare = _MOST_SPARE_MEMBERS if has_spare else 0.0

    is_too_low = count * bucket.member_rate > bucket.bound
    is_too_high = (count * _MOST_SLACK + most_spare) * bucket.member_rate < bucket.bound
    if is_too_low | is_too_high:
        bucket.bound = (count * _SLACK + spare) * bucket.member_rate
        set_leaf(tree, leaf, bucket.bound)
