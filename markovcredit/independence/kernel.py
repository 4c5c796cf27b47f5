"""The loop that carries the distributions of independent chains along a tree of paths.

Over a segment of length h, p becomes p exp(Qh) = sum over k of Poisson(k; r h) p (I + Q / r)^k,
where r is the largest exit rate. No term is negative, so small probabilities are kept.

Indices: `s` is a segment; `n` is a period of constant rates, and `g` a regime within one; `i` is a
state and `m` a transition, of any of the chains.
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
    pieces = int(jumps / _MOST_JUMPS) + 1
    mean, stay = jumps / pieces, step[len(origin) :]
    old, new = work[0], work[1]
    for _ in range(pieces):
        weight, k = math.exp(-mean), 0
        for i in range(len(vector)):
            old[i] = vector[i]
            vector[i] *= weight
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
def carry(
    tree: tuple[Array, Array, Array, Array, Array],
    ends: Array,
    chain: tuple[Array, Array, Array, Array, Array],
    stack: Array,
    held: Array,
    work: Array,
    out: Array,
) -> None:
    """Fill `out[path, i]`. `stack[d + 1]` is the distribution after the segment `held[d]`.

    With no `fastest` exit rates, `steps` are hazards, which are only integrated.
    """
    parent, depth, begin, end, regime = tree
    edges, origin, destination, steps, fastest = chain
    size = stack.shape[1]
    for path in range(len(ends)):
        s = ends[path]
        last = first = depth[s] + 1
        while s >= 0 and held[depth[s]] != s:
            first = depth[s]
            held[first], s = s, parent[s]
        for d in range(first, last):
            s, vector = held[d], stack[d + 1]
            for i in range(size):
                vector[i] = stack[d, i]
            for n in range(len(edges) - 1):
                g, h = regime[s], min(end[s], edges[n + 1]) - max(begin[s], edges[n])
                if h > 0 and len(fastest):
                    _evolve(vector, h * fastest[n, g], origin, destination, steps[n, g], work)
                elif h > 0:
                    for i in range(size):
                        vector[i] += h * steps[n, g, i]
        for i in range(size):
            out[path, i] = stack[last, i]
