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

# Up to this many states, T is small enough to be eliminated as a dense matrix.
_DENSE_STATES = 2048
# The sparse factors are tried only for a T with at most this many entries.
_FACTORED_ENTRIES = 2 * 10**6
# All probability leaves in the end. The factors, which subtract, are trusted if they show that.
_BALANCE_TOLERANCE = 1e-10
# The sweeps end when one adds no more than rounding to any state, and give up after so many.
_SWEEP_TOLERANCE = 1e-15
_MAX_SWEEPS = 5000


def total_reward(edges: Edges, vector: Array, reward: Array) -> float:
    """The expected integral of `reward` over all time, from the distribution `vector`.

    A state without reward must lead to no state with it.
    """
    paying = edges.reachable(vector > 0) & (reward > 0)
    can_stop = edges.reachable(reward == 0, backwards=True)
    if not can_stop[paying].all():
        return math.inf
    if not paying.any():
        return 0.0

    # From here on, `rates` are among the paying states, and `outflow` is the rate of leaving them.
    rows = edges.sparse()[np.flatnonzero(paying)]
    rates = rows[:, np.flatnonzero(paying)]
    outflow = rows @ (~paying).astype(float)
    start = vector[paying]
    if len(outflow) <= _DENSE_STATES:
        return float(start @ _by_elimination(rates.toarray(), outflow, reward[paying]))

    time_in_state = _by_factoring(rates, outflow, start)
    if time_in_state is None:
        time_in_state = _by_sweeps(rates, outflow, start)
    return float(time_in_state @ reward[paying])


def _by_elimination(rates: Array, outflow: Array, reward: Array) -> Array:
    """The expected total reward from each state. It overwrites `rates` and `outflow`."""
    size = len(outflow)
    reward = reward.astype(float)
    exits = np.empty(size)

    # Remove each state in turn: whatever enters it is sent straight on to where it would go.
    for k in range(size):
        exits[k] = rates[k, k + 1 :].sum() + outflow[k]
        entering = k + 1 + np.flatnonzero(rates[k + 1 :, k])
        share = rates[entering, k] / exits[k]
        rates[entering, k + 1 :] += np.outer(share, rates[k, k + 1 :])
        outflow[entering] += share * outflow[k]
        reward[entering] += share * reward[k]

    for k in reversed(range(size)):
        reward[k] = (reward[k] + rates[k, k + 1 :] @ reward[k + 1 :]) / exits[k]
    return reward


def _by_factoring(rates: sparse.csr_array, outflow: Array, start: Array) -> Array | None:
    """The expected time in each state, by sparse LU; None unless the cycles are small."""
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    _, classes = connected_components(sparse.csr_matrix(rates), connection="strong")
    largest_class = np.bincount(classes).max()
    if not 1 < largest_class <= _DENSE_STATES or rates.nnz > _FACTORED_ENTRIES:
        return None

    # SciPy numbers the classes in the order of the transitions, so the factors barely fill in.
    order = np.argsort(classes, kind="stable")
    matrix = (sparse.diags_array(rates.sum(axis=1) + outflow) - rates).tocsr()[order][:, order]
    factors = splu(sparse.csc_matrix(matrix.T), permc_spec="NATURAL", diag_pivot_thresh=0.0)
    time_in_state = np.empty(len(outflow))
    time_in_state[order] = factors.solve(start[order])

    imbalance = abs(time_in_state @ outflow / start.sum() - 1)
    return time_in_state if imbalance < _BALANCE_TOLERANCE else None


def _by_sweeps(rates: sparse.csr_array, outflow: Array, start: Array) -> Array:
    """The expected time in each state. Sweep n adds the time after n transitions backwards."""
    from scipy.sparse.linalg import spsolve_triangular

    exits = sparse.diags_array(rates.sum(axis=1) + outflow)
    forward = (exits - sparse.triu(rates)).T.tocsr()
    backward = sparse.tril(rates).T.tocsr()

    time_in_state = np.zeros(len(outflow))
    arriving = start
    for _ in range(_MAX_SWEEPS):
        visit = spsolve_triangular(forward, arriving, lower=True)
        time_in_state += visit
        arriving = backward @ visit
        if not arriving.any() or (visit <= _SWEEP_TOLERANCE * time_in_state).all():
            return time_in_state
    raise TooLargeError(
        f"the expected time on {len(outflow):,} states did not settle in {_MAX_SWEEPS:,} sweeps: "
        "the chain cycles far faster than it ends",
        cure="use fewer firms or slower cycles",
    )
