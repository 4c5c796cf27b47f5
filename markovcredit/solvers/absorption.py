"""The expected reward that a chain collects before the reward dries up for good.

With T the generator on the states that pay r, it is p (-T)^-1 r. Where T can be dense that is found
by state elimination, in which nothing is subtracted; beyond that, by sparse factors or by
Gauss-Seidel sweeps.

Reference: Grassmann, Taksar and Heyman (1985), Regenerative analysis and steady state
distributions for Markov chains, Operations Research 33.
"""

import math

import numpy as np
from scipy import sparse

from markovcredit._lib.typing import Array
from markovcredit.errors import TooLargeError
from markovcredit.solvers.protocols import Edges

_DENSE_STATES = 2048
_FACTORED_ENTRIES = 2 * 10**6
_MAX_SWEEPS = 5000


def total_reward(edges: Edges, vector: Array, reward: Array) -> float:
    """The expected integral of `reward` over all time, from the distribution `vector`.

    A state without reward must lead to no state with it.
    """
    inside = edges.reachable(vector > 0) & (reward > 0)
    if not edges.reachable(reward == 0, backwards=True)[inside].all():
        return math.inf
    if not inside.any():
        return 0.0
    rows = edges.sparse()[np.flatnonzero(inside)]
    rates, leak = rows[:, np.flatnonzero(inside)], rows @ (~inside).astype(float)
    if len(leak) <= _DENSE_STATES:
        return float(vector[inside] @ _by_elimination(rates.toarray(), leak, reward[inside]))
    spent = _by_factoring(rates, leak, vector[inside])
    return float(
        (_by_sweeps(rates, leak, vector[inside]) if spent is None else spent) @ reward[inside]
    )


def _by_elimination(rates: Array, leak: Array, reward: Array) -> Array:
    size, reward = len(leak), reward.astype(float)
    exits = np.empty(size)
    for k in range(size):
        exits[k] = rates[k, k + 1 :].sum() + leak[k]
        entering = k + 1 + np.flatnonzero(rates[k + 1 :, k])
        share = rates[entering, k] / exits[k]
        rates[entering, k + 1 :] += np.outer(share, rates[k, k + 1 :])
        leak[entering] += share * leak[k]
        reward[entering] += share * reward[k]
    for k in reversed(range(size)):
        reward[k] = (reward[k] + rates[k, k + 1 :] @ reward[k + 1 :]) / exits[k]
    return reward


def _by_factoring(rates: sparse.csr_array, leak: Array, vector: Array) -> Array | None:
    """The expected time in each state, if cycles are small and what leaks out adds up."""
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    classes = connected_components(sparse.csr_matrix(rates), connection="strong")[1]
    if not 1 < np.bincount(classes).max() <= _DENSE_STATES or rates.nnz > _FACTORED_ENTRIES:
        return None
    # SciPy numbers the classes in the order of the transitions, so the factors barely fill in.
    order = np.argsort(classes, kind="stable")
    matrix = (sparse.diags_array(rates.sum(axis=1) + leak) - rates).tocsr()[order][:, order]
    spent = np.empty(len(leak))
    spent[order] = splu(sparse.csc_matrix(matrix.T), "NATURAL", 0.0).solve(vector[order])
    return spent if abs(spent @ leak / vector.sum() - 1) < 1e-10 else None


def _by_sweeps(rates: sparse.csr_array, leak: Array, vector: Array) -> Array:
    """The expected time spent in each state."""
    from scipy.sparse.linalg import spsolve_triangular

    exits = sparse.diags_array(rates.sum(axis=1) + leak)
    forward, backward = (exits - sparse.triu(rates)).T.tocsr(), sparse.tril(rates).T.tocsr()
    spent = np.zeros(len(leak))
    for _ in range(_MAX_SWEEPS):
        visit = spsolve_triangular(forward, vector, lower=True)
        spent += visit
        vector = backward @ visit
        if not vector.any() or (visit <= 1e-15 * spent).all():
            return spent
    raise TooLargeError(
        f"the expected time on {len(leak):,} states did not settle in {_MAX_SWEEPS:,} sweeps: the "
        "chain cycles far faster than it ends; use fewer firms or slower cycles"
    )
