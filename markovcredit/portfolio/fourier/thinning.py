"""From many weighted paths of the primary components to the few whose losses are inverted.

The paths are sorted by their mean loss and cut into strata, finer towards the tail, and one path is
drawn from each to carry its weight. The mean loss does not show everything: so a stratum is split
by which large firms and shocks have struck, and by how far a path raises any one probability.
Otherwise a rare event's part in the tail, or in a small name's loss, could go unseen.
"""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from markovcredit._lib.parallel import in_chunks
from markovcredit._lib.typing import Array
from markovcredit.independence.sampling import PathTree
from markovcredit.portfolio.fourier.terms import Columns, LossTerms

BLOCK_CELLS = 2**21
"""The probabilities of a cohort are found for so many paths times states at once."""

# Paths that raise a probability by ratios within this factor may share a stratum, as may all those
# that raise it by more than the largest.
_RISE_FACTOR, _LARGEST_RISE = 8.0, 1e15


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
    pieces = np.split(directions, np.cumsum([len(x.cells) for x in columns], dtype=int), axis=1)
    segment, weight, replicate = tree.ends[0]
    sums = np.zeros((2, len(segment)))
    rises = np.ones(len(segment))
    read = partial(_read_paths, tree, pilot)
    for own_sums, own_rises in in_chunks(read, list(zip(columns, pieces)), executor):
        sums += own_sums
        np.maximum(rises, own_rises, out=rises)

    mantissa, exponent = np.frexp(sums)
    keys = np.ldexp(mantissa.round(13), exponent)
    _, first, which = np.unique(keys[0] + 1j * keys[1], return_index=True, return_inverse=True)
    weights = np.zeros((tree.replicates, len(first)))
    np.add.at(weights, (replicate, which), weight)

    struck = tree.states[segment[first]][:, event_columns(tree, columns)]
    orders = np.log(rises[first].clip(max=_LARGEST_RISE)) // np.log(_RISE_FACTOR)
    kinds = np.column_stack([struck, orders.astype(struck.dtype)])
    _, events = np.unique(kinds, axis=0, return_inverse=True)
    return DistinctPaths(sums[0, first], segment[first], weights, events.ravel())


def _read_paths(
    tree: PathTree, pilot: PathTree, chunk: tuple[Columns, Array]
) -> tuple[Array, Array]:
    """By path: its probabilities along some directions, and the most that it raises any."""
    columns, directions = chunk
    last, weight, _ = pilot.ends[0]
    usual = np.einsum("p,pc->c", weight, columns.at(pilot, last))
    inverse = 1 / usual.clip(_LARGEST_RISE**-2)

    columns = columns._replace(cohort=columns.cohort.along(tree))
    ends = tree.ends[0].segment
    sums = np.empty((len(directions), len(ends)))
    rises = np.empty(len(ends))
    size = max(BLOCK_CELLS // columns.cohort.start.size, 1)
    for block in (slice(i, i + size) for i in range(0, len(ends), size)):
        chances = columns.at(tree, ends[block])
        sums[:, block] = np.einsum("pc,dc->dp", chances, directions)
        rises[block] = (chances * inverse).max(axis=1, initial=0.0)
    return sums, rises


def event_columns(tree: PathTree, columns: list[Columns]) -> list[int]:
    """The columns of the tree's states that bring losses of their own: names, and shocks."""
    losing = {x.cohort.components[0].name for x in columns}
    names = [i for i, name in enumerate(tree.names) if name in losing]
    return [*names, *range(len(tree.names), tree.states.shape[1])]


def thinned_weights(
    paths: DistinctPaths, strata: int, splits: int, rng: np.random.Generator
) -> Array:
    """By replicate: the weights, with that of each stratum on one of its paths, drawn by weight.

    Events may add `splits` times as many strata again.
    """
    thin = partial(_thin, means=paths.means, events=paths.events, strata=strata, splits=splits)
    return np.array([thin(own, rng) for own in paths.weights])


def _thin(
    weights: Array,
    rng: np.random.Generator,
    *,
    means: Array,
    events: Array,
    strata: int,
    splits: int,
) -> Array:
    paths = np.flatnonzero(weights)
    if len(paths) <= strata:
        return weights
    own, mean = weights[paths], means[paths]
    beyond = np.cumsum(own[::-1])[::-1] - own / 2
    # Strata are short in mean loss, in probability, and in a power of it that stretches the tail.
    place = (mean - mean[0]) / (np.ptp(mean) or 1.0) - beyond / 2 - 2.5 * beyond**0.25
    stratum = _split(np.floor(place * strata / 4), events[paths], own, splits * strata)
    # The first to ring of exponential clocks with the weights as their rates.
    order = np.lexsort((np.log(rng.standard_exponential(len(own))) - np.log(own), stratum))
    _, first = np.unique(stratum[order], return_index=True)
    thinned = np.zeros(len(weights))
    thinned[paths[order[first]]] = np.add.reduceat(own[order], first)
    return thinned


def _split(stratum: Array, events: Array, weights: Array, most: int) -> Array:
    """Strata, with up to `most` new ones for the likeliest `events` after each one's first."""
    _, stratum = np.unique(stratum, return_inverse=True)
    cells, cell = np.unique(stratum * (events.max() + 1) + events, return_inverse=True)
    mass, owner = np.bincount(cell, weights), cells // (events.max() + 1)
    order = np.argsort(-mass / np.bincount(owner, mass)[owner], kind="stable")
    apart = np.delete(order, np.unique(owner[order], return_index=True)[1])[:most]
    owner[apart] = len(cells) + apart
    return np.asarray(owner[cell])
