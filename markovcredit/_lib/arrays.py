"""Runs of items laid end to end in one array, and keys by which equal arrays are found."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike

from markovcredit._lib.typing import Array


def offsets_of(sizes: ArrayLike) -> Array:
    """Where each of some runs begins when they are laid end to end, and where the last ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def joined(arrays: list[Array], dtype: type = np.int64) -> Array:
    """Arrays end to end, of which there may be none."""
    return np.concatenate([np.empty(0, dtype=dtype), *arrays]).astype(dtype)


def runs(lengths: Array) -> tuple[Array, Array]:
    """For runs of the given lengths, end to end: each item's run, and its place in that run."""
    run_of_item = np.repeat(np.arange(len(lengths)), lengths)
    run_begins = np.cumsum(lengths) - lengths
    return run_of_item, np.arange(len(run_of_item)) - run_begins[run_of_item]


def array_key(values: Array) -> Hashable:
    """The same for arrays of rates or amounts that are equal."""
    distinct = unbroadcast(values)
    shapes = values.shape, distinct.shape
    if values.dtype != object:
        return shapes, distinct.tobytes()
    return shapes, *(x if isinstance(x, Hashable) else id(x) for x in distinct.flat)


def unbroadcast(values: Array) -> Array:
    """The array with one entry along its last axis, if it is a view that only repeats that entry.

    Such is the table of a pool whose names have one rate, however many have defaulted.
    """
    return values[..., :1] if values.strides[-1:] == (0,) else values
