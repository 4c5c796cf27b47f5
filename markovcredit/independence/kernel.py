"""The loops that carry independent chains along a tree of paths. Importing this loads numba.

Over a segment of length h, p becomes p exp(Qh) = sum over k of Poisson(k; r h) p (I + Q / r)^k,
where r is the largest exit rate. No term is negative, so small probabilities are kept.

A path shares its first segments with the path before it, so only its new ones are worked through.
"""

import math
from typing import NamedTuple

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array

# A longer series is cut into pieces, or its first Poisson weight would underflow.
_MOST_JUMPS = 400.0
# The series stops at this absolute error.
_NEGLIGIBLE = 1e-17


class Segments(NamedTuple):
    """A tree of paths, and the periods in which the rates are constant.

    Attributes
    ----------
    parent, depth, begin, end : ndarray, shape (segments,)
        As in `PathTree`.
    regime : ndarray of int, shape (segments,)
        The number of the states that the chains' sources are in.
    edges : ndarray, shape (periods + 1,)
        The times between which the rates are constant. No time after the last one counts.
    """

    parent: Array
    depth: Array
    begin: Array
    end: Array
    regime: Array
    edges: Array


class Stack(NamedTuple):
    """What is known along the path last walked.

    Attributes
    ----------
    segments : ndarray of int, shape (depths,)
        Its segment at each depth; at first all -1.
    values : ndarray, shape (depths + 1, size)
        Row 0 is at the start, and row d + 1 at the end of the segment at depth d.
    """

    segments: Array
    values: Array


class Uniformized(NamedTuple):
    """Several chains as one, in discrete time.

    Attributes
    ----------
    origin, destination : ndarray of int, shape (transitions,)
        The states that each transition leaves and enters.
    steps : ndarray, shape (periods, regimes, transitions + size)
        The probability of each transition, and then of staying in each state.
    rate : ndarray, shape (periods, regimes)
        The rate at which steps are taken.
    """

    origin: Array
    destination: Array
    steps: Array
    rate: Array


@inlined
def _push(tree: Segments, last: int, stack: Stack) -> int:
    """Put the path that ends in `last` on the stack, and return the first depth that is new."""
    segment = last
    first_new = tree.depth[last] + 1
    while segment >= 0 and stack.segments[tree.depth[segment]] != segment:
        first_new = tree.depth[segment]
        stack.segments[first_new] = segment
        segment = tree.parent[segment]
    return int(first_new)


@inlined
def _overlap(tree: Segments, segment: int, period: int) -> float:
    """How long a segment is within a period; negative if it is outside."""
    begin = max(tree.begin[segment], tree.edges[period])
    return float(min(tree.end[segment], tree.edges[period + 1]) - begin)


@inlined
def _copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inlined
def _evolve(vector: Array, jumps: float, chain: Uniformized, step: Array, work: Array) -> None:
    """Replace `vector` by its distribution after a Poisson number of steps, of mean `jumps`."""
    origin = chain.origin
    destination = chain.destination
    stay = step[len(origin) :]
    old = work[0]
    new = work[1]

    pieces = int(jumps / _MOST_JUMPS) + 1
    mean = jumps / pieces
    for _ in range(pieces):
        weight = math.exp(-mean)
        for i in range(len(vector)):
            old[i] = vector[i]
            vector[i] *= weight

        k = 0
        while k < mean or weight * mean > _NEGLIGIBLE:
            k += 1
            weight *= mean / k
            for i in range(len(vector)):
                new[i] = old[i] * stay[i]
            for m in range(len(origin)):
                new[destination[m]] += old[origin[m]] * step[m]
            for i in range(len(vector)):
                vector[i] += weight * new[i]
            old, new = new, old


@jit
def integrate_hazards(tree: Segments, ends: Array, rates: Array, stack: Stack, out: Array) -> None:
    """The cumulative intensities of firms that only default, along each path.

    Parameters
    ----------
    tree : Segments
    ends : ndarray of int, shape (paths,)
        The last segment of each path.
    rates : ndarray, shape (periods, regimes, size)
        The intensity of each firm.
    stack : Stack
        Work space, with zeros in row 0.
    out : ndarray, shape (paths, size)
        Filled with the answer.
    """
    for path in range(len(ends)):
        length = tree.depth[ends[path]] + 1
        for depth in range(_push(tree, ends[path], stack), length):
            segment = stack.segments[depth]
            regime = tree.regime[segment]
            hazard = stack.values[depth + 1]
            _copy(stack.values[depth], hazard)
            for period in range(len(tree.edges) - 1):
                time = _overlap(tree, segment, period)
                if time > 0:
                    for i in range(len(hazard)):
                        hazard[i] += time * rates[period, regime, i]
        _copy(stack.values[length], out[path])


@jit
def carry_distributions(
    tree: Segments, ends: Array, chain: Uniformized, stack: Stack, work: Array, out: Array
) -> None:
    """The distributions of some chains, at the end of each path.

    Parameters
    ----------
    tree : Segments
    ends : ndarray of int, shape (paths,)
        The last segment of each path.
    chain : Uniformized
    stack : Stack
        Work space, with the starting distributions in row 0.
    work : ndarray, shape (2, size)
        Work space for the terms of a series.
    out : ndarray, shape (paths, size)
        Filled with the answer.
    """
    for path in range(len(ends)):
        length = tree.depth[ends[path]] + 1
        for depth in range(_push(tree, ends[path], stack), length):
            segment = stack.segments[depth]
            regime = tree.regime[segment]
            vector = stack.values[depth + 1]
            _copy(stack.values[depth], vector)
            for period in range(len(tree.edges) - 1):
                time = _overlap(tree, segment, period)
                if time > 0:
                    jumps = time * chain.rate[period, regime]
                    _evolve(vector, jumps, chain, chain.steps[period, regime], work)
        _copy(stack.values[length], out[path])
