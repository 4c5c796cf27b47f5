"""The loop that carries the distributions of independent chains along a tree of paths.

Over a segment of length h, p becomes p exp(Qh) = sum over k of Poisson(k; r h) p (I + Q / r)^k,
where r is the largest exit rate. No term is negative, so small probabilities are kept.

Indices: `s` is a segment, `g` a regime, `m` a transition, `i` a local state and `c` a class.
"""

import math

from markovcredit._lib.jit import inlined, jit
from markovcredit._lib.typing import Array

# The first Poisson weight must not underflow.
_MOST_JUMPS, _NEGLIGIBLE = 400.0, 1e-17


@inlined
def _evolve(
    vector: Array, jumps: float, origin: Array, destination: Array, step: Array, work: Array
) -> None:
    """`step` has the probability of each transition, and then of staying in each state."""
    size, classes = vector.shape
    pieces = int(jumps / _MOST_JUMPS) + 1
    mean, moves = jumps / pieces, len(origin)
    for _ in range(pieces):
        weight, k = math.exp(-mean), 0
        for i in range(size):
            for c in range(classes):
                work[0, i, c] = vector[i, c]
                vector[i, c] *= weight
        while k < mean or weight * mean > _NEGLIGIBLE:
            old, new = work[k % 2], work[1 - k % 2]
            k += 1
            weight *= mean / k
            for i in range(size):
                for c in range(classes):
                    new[i, c] = old[i, c] * step[moves + i, c]
            for m in range(moves):
                i, j = origin[m], destination[m]
                for c in range(classes):
                    new[j, c] += old[i, c] * step[m, c]
            for i in range(size):
                for c in range(classes):
                    vector[i, c] += weight * new[i, c]


@jit
def carry(
    tree: tuple[Array, Array, Array, Array],
    ends: Array,
    chain: tuple[Array, Array, Array, Array],
    stack: Array,
    held: Array,
    work: Array,
    out: Array,
) -> None:
    """Fill `out[path, i, c]`. `stack[d + 1]` is the distribution after the segment `held[d]`.

    With a single row `i`, it is the cumulative hazard of firms that only default.
    """
    parent, depth, length, regime = tree
    origin, destination, steps, fastest = chain
    _, size, classes = stack.shape
    for path in range(len(ends)):
        s = ends[path]
        last = first = depth[s] + 1
        while s >= 0 and held[depth[s]] != s:
            first = depth[s]
            held[first], s = s, parent[s]
        for d in range(first, last):
            g, h = regime[held[d]], length[held[d]]
            if size == 1:
                for c in range(classes):
                    stack[d + 1, 0, c] = stack[d, 0, c] + h * fastest[g] * steps[g, 0, c]
                continue
            for i in range(size):
                for c in range(classes):
                    stack[d + 1, i, c] = stack[d, i, c]
            _evolve(stack[d + 1], h * fastest[g], origin, destination, steps[g], work)
        for i in range(size):
            for c in range(classes):
                out[path, i, c] = stack[last, i, c]
