"""Small generators as dense arrays, and the derivative of exp(Q), for searches over their rates.

The derivative of exp(Q) in a direction E is the integral over 0 < u < 1 of

    exp(uQ) E exp((1 - u)Q).

A search needs it hundreds of times on a few states, where the set-up of the other solvers would
cost more than the arithmetic. A mask is a boolean array (from, to) that marks transitions.

Reference: Najfeld and Havel (1995), Derivatives of the matrix exponential and their computation.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from markovcredit._lib.typing import Array
from markovcredit.solvers.expm import pade_exponential
from markovcredit.solvers.gauss import GaussRule

type Transition = tuple[Hashable, Hashable]
"""The labels of the state left and of the state entered."""

# Simpson's rule gets at least so many steps, however slow the chain is.
_FEWEST_STEPS = 8.0
# A step has half a jump at most, so the first term left out is 0.5^19 / 19!, or 2e-23.
_TERMS_IN_STEP = 18


def generator_of(rates: Array) -> Array:
    """A generator with the off-diagonal entries of `rates`, the negative ones made zero."""
    generator: Array = np.maximum(rates, 0.0)
    diagonal = slice(None, None, len(generator) + 1)
    generator.flat[diagonal] = 0.0
    generator.flat[diagonal] -= generator.sum(axis=1)
    return generator


def generator_with(values: Array, mask: Array) -> Array:
    """The generator that has these rates at the transitions marked, and no others."""
    rates = np.zeros(mask.shape)
    rates[mask] = values
    return generator_of(rates)


def gradient_in_rates(by_entry: Array, mask: Array) -> Array:
    """The gradient in the rates marked, from that in each entry of the generator.

    A rate is added to its own entry and taken from the diagonal.
    """
    return np.asarray((by_entry - by_entry.diagonal()[:, None])[mask])


def possible_transitions(size: int, absorbing: Array | Sequence[int | None] = ()) -> Array:
    """Every transition but those out of the states whose positions are given."""
    can_leave = np.array([state not in absorbing for state in range(size)])
    return ~np.eye(size, dtype=bool) & can_leave[:, None]


def reachable(mask: Array) -> Array:
    """Where any number of the transitions marked can lead."""
    return np.isfinite(csgraph.shortest_path(mask, unweighted=True))


def transition_labels(mask: Array, labels: Sequence[Hashable]) -> tuple[Transition, ...]:
    """The transitions marked, as pairs of labels."""
    return tuple((labels[i], labels[j]) for i, j in np.argwhere(mask))


def series_terms(mean_jumps: float, size: int, tolerance: float) -> int:
    """How many terms of the uniformization series to sum, for a chain of `size` states.

    That is enough for the Poisson weights to fall below `tolerance`, and then to cross the chain.
    So even the entry for the furthest state has a relative error of about `tolerance`.
    """
    mean = max(mean_jumps, tolerance)
    count = math.ceil(mean)
    log_weight = count * math.log(mean) - mean - math.lgamma(count + 1)
    log_tolerance = math.log(tolerance)
    while log_weight > log_tolerance:
        count += 1
        log_weight += math.log(mean / count)
    return count + size - 1


class Exponentials(NamedTuple):
    """exp(uQ) at the nodes u of a rule for integrals over [0, 1].

    The rule is symmetric, so the matrices in reverse order are exp((1 - u)Q).

    Attributes
    ----------
    matrices : (node, from, to)
        exp(uQ), in order of u.
    weights : (node,)
        The rule's weights, which sum to 1.
    """

    matrices: Array
    weights: Array


def exponentials(generator: Array) -> Exponentials:
    """At equal steps from 0 to 1, with Simpson's weights. The last matrix is exp(Q).

    The series has no negative term, so small entries keep their digits.
    """
    identity = np.eye(len(generator))
    fastest = -generator.diagonal().min()
    doublings = math.ceil(math.log2(max(_FEWEST_STEPS, 2 * fastest)))

    # One step, by Horner's rule. Rescaling its rows supplies the factor exp(-fastest x step).
    jumps = (generator + fastest * identity) / 2**doublings
    step = identity
    for k in range(_TERMS_IN_STEP, 0, -1):
        step = identity + jumps @ step / k

    matrices = np.array([identity, step / step.sum(axis=1, keepdims=True)])
    for _ in range(doublings):
        matrices = np.concatenate([matrices, matrices[-1] @ matrices[1:]])
    return Exponentials(matrices, _simpson_weights(len(matrices)))


@cache
def _simpson_weights(count: int) -> Array:
    weights = np.resize([2.0, 4.0], count)
    weights[[0, -1]] = 1.0
    return np.asarray(weights / weights.sum())


def gauss_exponentials(generator: Array, rule: GaussRule) -> Exponentials:
    """At the nodes of a Gauss rule, which integrates far more accurately than Simpson's."""
    nodes, weights = rule.on_panels(np.array(0.0), np.array(1.0))
    return Exponentials(pade_exponential(generator * nodes[:, None, None]), weights)


def jacobian(at_nodes: Exponentials, free: Array, before: Array | None = None) -> Array:
    """exp(Q), or ``before @ exp(Q)``, differentiated by each rate that `free` marks.

    The result is indexed (rate, from, to).
    """
    origin, destination = np.nonzero(free)
    up_to = at_nodes.matrices if before is None else before @ at_nodes.matrices
    after = at_nodes.matrices[::-1]

    # A higher rate takes probability from its origin, and gives it to its destination.
    at_origin = up_to[:, :, origin] * at_nodes.weights[:, None, None]
    change = after[:, destination] - after[:, origin]
    return np.asarray(at_origin.transpose(2, 1, 0) @ change.swapaxes(0, 1))
