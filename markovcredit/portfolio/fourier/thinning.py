"""From many weighted paths of the drivers to the few whose losses are inverted.

The paths are sorted by their mean loss and cut into strata, finer towards the tail, and one path is
drawn from each to carry its weight. The mean loss does not show everything: so a stratum is split
by which large firms and shocks have come, and by how far a path raises any one probability.
Otherwise a rare event's part in the tail, or in a small name's loss, could go unseen.
"""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from markovcredit._lib.parallel import in_chunks
from markovcredit._lib.typing import Array
from markovcredit.independence.cases import PathTree
from markovcredit.portfolio.fourier.terms import Columns, LossTerms

BLOCK_CELLS = 2**21
"""The probabilities of a batch of names are found for so many paths times states at once."""

# Paths that raise a probability by ratios within this factor may share a stratum,
_RISE_FACTOR = 8.0
# as may all those that raise it by more than this.
_LARGEST_RISE = 1e15
# Paths whose sums agree to so many digits differ by rounding alone.
_SAME_DIGITS = 13

# Strata are equal lengths of a scale from the best path to the worst. So much of it goes to the
# mean loss, to probability, and to a root of the tail's probability, which stretches the tail.
_MEAN_LENGTH = 1.0
_PROBABILITY_LENGTH = 0.5
_TAIL_LENGTH = 2.5
_TAIL_POWER = 0.25


class DistinctPaths(NamedTuple):
    """The paths that differ for the loss, by increasing mean."""

    means: Array
    segments: Array
    """Where each ends."""
    weights: Array
    """By replicate and path."""
    events: Array
    """A number, which is the same for paths that may share a stratum."""


def distinct_paths(
    tree: PathTree,
    pilot: PathTree,
    terms: LossTerms,
    columns: list[Columns],
    executor: Executor | None,
) -> DistinctPaths:
    """Those of a tree. The `pilot` shows what each probability usually is."""
    totals = terms.by_column(terms.amount)
    # Paths with the same mean and the same random mix of probabilities have the same probabilities.
    directions = np.array([totals, np.random.default_rng(0).uniform(1, 2, len(totals))])
    pieces = np.split(directions, np.cumsum([len(x.entries) for x in columns], dtype=int), axis=1)
    segment, weight, replicate = tree.last
    sums = np.zeros((2, len(segment)))
    rises = np.ones(len(segment))
    read = partial(_read_paths, tree, pilot)
    for own_sums, own_rises in in_chunks(read, list(zip(columns, pieces)), executor):
        sums += own_sums
        np.maximum(rises, own_rises, out=rises)

    mantissa, exponent = np.frexp(sums)
    keys = np.ldexp(mantissa.round(_SAME_DIGITS), exponent)
    _, first, which = np.unique(keys[0] + 1j * keys[1], return_index=True, return_inverse=True)
    weights = np.zeros((tree.replicates, len(first)))
    np.add.at(weights, (replicate, which), weight)

    happened = tree.states[segment[first]][:, event_columns(tree, columns)]
    orders = np.log(rises[first].clip(max=_LARGEST_RISE)) // np.log(_RISE_FACTOR)
    kinds = np.column_stack([happened, orders.astype(happened.dtype)])
    _, events = np.unique(kinds, axis=0, return_inverse=True)
    return DistinctPaths(
        means=sums[0, first], segments=segment[first], weights=weights, events=events.ravel()
    )


def _read_paths(
    tree: PathTree, pilot: PathTree, chunk: tuple[Columns, Array]
) -> tuple[Array, Array]:
    """By path: its probabilities along some directions, and the most that it raises any."""
    columns, directions = chunk
    usual = np.einsum("p,pc->c", pilot.last.weight, columns.at(pilot, pilot.last.segment))
    inverse = 1 / usual.clip(_LARGEST_RISE**-2)

    columns = columns._replace(batch=columns.batch.along(tree))
    ends = tree.last.segment
    sums = np.empty((len(directions), len(ends)))
    rises = np.empty(len(ends))
    size = max(BLOCK_CELLS // columns.batch.start.size, 1)
    for first in range(0, len(ends), size):
        block = slice(first, first + size)
        probabilities = columns.at(tree, ends[block])
        sums[:, block] = np.einsum("pc,dc->dp", probabilities, directions)
        rises[block] = (probabilities * inverse).max(axis=1, initial=0.0)
    return sums, rises


def event_columns(tree: PathTree, columns: list[Columns]) -> list[int]:
    """The columns of the tree's states that bring losses of their own: names, and shocks."""
    losing = {x.batch.components[0].name for x in columns}
    names = [i for i, name in enumerate(tree.names) if name in losing]
    return [*names, *range(len(tree.names), tree.states.shape[1])]


def thinned_weights(
    paths: DistinctPaths, strata: int, splits: int, rng: np.random.Generator
) -> Array:
    """By replicate: the weights, with that of each stratum on one of its paths, drawn by weight.

    Events may add `splits` times as many strata again.
    """
    return np.array([_thinned(weights, paths, strata, splits, rng) for weights in paths.weights])


def _thinned(
    weights: Array, paths: DistinctPaths, strata: int, splits: int, rng: np.random.Generator
) -> Array:
    """The weights of one replicate."""
    present = np.flatnonzero(weights)
    if len(present) <= strata:
        return weights
    own = weights[present]
    stratum = _strata(paths.means[present], own, strata)
    stratum = _split_by_events(stratum, paths.events[present], own, splits * strata)

    # Of exponential times with the weights as their rates, the first is a draw by weight.
    log_times = np.log(rng.standard_exponential(len(own))) - np.log(own)
    order = np.lexsort((log_times, stratum))
    _, first = np.unique(stratum[order], return_index=True)
    thinned = np.zeros(len(weights))
    thinned[present[order[first]]] = np.add.reduceat(own[order], first)
    return thinned


def _strata(means: Array, weights: Array, count: int) -> Array:
    """For paths by increasing mean: which of about `count` strata each is in."""
    beyond = np.cumsum(weights[::-1])[::-1] - weights / 2
    by_mean = (means - means[0]) / (np.ptp(means) or 1.0)
    place = (
        _MEAN_LENGTH * by_mean - _PROBABILITY_LENGTH * beyond - _TAIL_LENGTH * beyond**_TAIL_POWER
    )
    return np.floor(place * count / (_MEAN_LENGTH + _PROBABILITY_LENGTH + _TAIL_LENGTH))


def _split_by_events(stratum: Array, events: Array, weights: Array, most: int) -> Array:
    """The strata, with up to `most` new ones for paths that have the same events.

    Each stratum keeps its likeliest events. Of all the others, those with the largest shares of
    their strata are taken out.
    """
    _, stratum = np.unique(stratum, return_inverse=True)
    n_events = events.max() + 1
    pairs, pair_of_path = np.unique(stratum * n_events + events, return_inverse=True)
    owner = pairs // n_events
    mass = np.bincount(pair_of_path, weights)
    share = mass / np.bincount(owner, mass)[owner]

    largest_first = np.argsort(-share, kind="stable")
    _, likeliest = np.unique(owner[largest_first], return_index=True)
    taken_out = np.delete(largest_first, likeliest)[:most]
    owner[taken_out] = len(pairs) + taken_out
    return np.asarray(owner[pair_of_path])
