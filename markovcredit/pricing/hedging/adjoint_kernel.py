"""The forward and backward passes of `LossAdjoint`. Importing this module loads numba.

Along each edge from node i to node j, with the weight w,

    forwards:   mass[j] += w mass[i],
    backwards:  value[i] += w value[j],  and the slope by w gains mass[i] value[j].
"""

from markovcredit._lib.jit import jit
from markovcredit._lib.simd import access, times_plus
from markovcredit._lib.typing import Array

# How many cases are solved side by side. Eight floats are one vector, the size of a cache line.
WIDTH = 8
_load, _store, *_ = access(WIDTH, WIDTH)


@jit
def forward_and_back(
    edges: Array,
    probabilities: Array,
    final_values: Array,
    mass: Array,
    value: Array,
    weights: Array,
    weight_slopes: Array,
    slopes: Array,
) -> None:
    """Fill `slopes` with the derivatives of each function's mean.

    Parameters
    ----------
    edges : ndarray of uint32, shape (edges, 3)
        Each edge's origin, its destination and its row of `weights`. All the edges into a node
        come before those out of it.
    probabilities : ndarray of float, shape (events, cases)
        Those of each name's own default, and then of each shock.
    final_values : ndarray of float, shape (functions, outcomes)
        Each function's values at the last nodes.
    mass : ndarray of float, shape (nodes, WIDTH)
        Work space: the probability of reaching each node.
    value : ndarray of float, shape (nodes, WIDTH)
        Work space: a function's mean, given each node.
    weights : ndarray of float, shape (2 events + 1, WIDTH)
        Work space. Row 0 is 1, row 2k + 1 the probability of event k, and row 2k + 2 1 less that.
    weight_slopes : ndarray of float, shape (2 events + 1, WIDTH)
        Work space: the derivative of a function's mean by each weight.
    slopes : ndarray of float, shape (names, functions, cases)
        The output: the derivative by the probability of each name's own default.
    """
    n_events, n_cases = probabilities.shape
    n_functions, n_outcomes = final_values.shape
    first_final_node = len(value) - n_outcomes

    for first_case in range(0, n_cases, WIDTH):
        n_lanes = min(WIDTH, n_cases - first_case)
        for lane in range(n_lanes):
            weights[0, lane] = 1.0
            for event in range(n_events):
                probability = probabilities[event, first_case + lane]
                weights[2 * event + 1, lane] = probability
                weights[2 * event + 2, lane] = 1.0 - probability

        # Forwards, once for all the functions.
        mass.fill(0.0)
        mass[0].fill(1.0)
        for edge in range(len(edges)):
            i = edges[edge, 0]
            j = edges[edge, 1]
            w = edges[edge, 2]
            _store(mass, j, times_plus(_load(weights, w), _load(mass, i), _load(mass, j)))

        for function in range(n_functions):
            value.fill(0.0)
            weight_slopes.fill(0.0)
            for outcome in range(n_outcomes):
                value[first_final_node + outcome].fill(final_values[function, outcome])

            # Backwards.
            for edge in range(len(edges) - 1, -1, -1):
                i = edges[edge, 0]
                j = edges[edge, 1]
                w = edges[edge, 2]
                later = _load(value, j)
                _store(value, i, times_plus(_load(weights, w), later, _load(value, i)))
                _store(weight_slopes, w, times_plus(_load(mass, i), later, _load(weight_slopes, w)))

            # A name's probability raises one weight, and lowers the other.
            for name in range(len(slopes)):
                for lane in range(n_lanes):
                    by_default = weight_slopes[2 * name + 1, lane]
                    by_survival = weight_slopes[2 * name + 2, lane]
                    slopes[name, function, first_case + lane] = by_default - by_survival
