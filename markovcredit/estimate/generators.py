"""Generators as dense arrays, and boolean masks of their transitions (from, to)."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.sparse import csgraph

from markovcredit._lib.typing import Array


def generator_of(rates: Array) -> Array:
    """A generator with the off-diagonal entries of `rates`, the negative ones made zero."""
    generator: Array = np.maximum(rates, 0.0)
    np.fill_diagonal(generator, 0.0)
    return generator - np.diag(generator.sum(axis=1))


def generator_with(values: Array, mask: Array) -> Array:
    """The generator that has these rates at the transitions marked, and no others."""
    rates = np.zeros(mask.shape)
    rates[mask] = values
    return generator_of(rates)


def possible_transitions(size: int, absorbing: Array | Sequence[int | None]) -> Array:
    """Every transition but those out of the states whose positions are given."""
    return ~np.eye(size, dtype=bool) & np.array([[i not in absorbing] for i in range(size)])


def reachable(mask: Array) -> Array:
    """Where any number of the transitions marked can lead."""
    return np.isfinite(csgraph.shortest_path(mask, unweighted=True))


def labelled(mask: Array, labels: Sequence[Hashable]) -> tuple[tuple[Hashable, Hashable], ...]:
    """The transitions marked, as pairs of labels."""
    return tuple((labels[i], labels[j]) for i, j in np.argwhere(mask))
