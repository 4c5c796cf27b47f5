"""The rate at which a basket pays, when its names are independent and their losses differ.

With N the number in default, and l and h a name's loss and intensity, lone defaults pay at the rate

    E[sum of l h over the names alive; N = k - 1].

A shock pays the mean loss of its members alive, if N < k and it takes N to k or more. Each such
E[a sum over names; N = n] is a coefficient in the derivative of a product of generating functions,
which the product rule builds name by name.

Here the *series* of some names has shape (n, 3, rows). For each number n of them in default, it
holds the probability of n, E[sum of l h over those alive; n] and E[sum of l over those alive; n].

Reference: Laurent and Gregory (2005), Basket default swaps, CDOs and factor copulas, Journal of
Risk 7(4).
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component

# The second axis of a series.
_PROBABILITY = 0
_LOSS_RATE = 1
_LOSS_ALIVE = 2
_DERIVATIVES = slice(_LOSS_RATE, None)
_N_PARTS = 3


def payment_rates(
    compiled: CompiledModel,
    losses: Mapping[Name, float],
    ranks: Sequence[int],
    probabilities: Mapping[Name, Array],
    default_rates: Mapping[Name, Array],
    shock_rates: Sequence[Array],
) -> Array:
    """The rate at which each k-th-to-default swap on one basket pays.

    Parameters
    ----------
    compiled : CompiledModel
        It has the names and their shocks.
    losses : dict of float
        The loss of each name in the basket.
    ranks : sequence of int
        Each k.
    probabilities, default_rates : dict of ndarray, shape (states, rows)
        For each name: the probability of each state, and the rate of defaults out of it. A row is
        one case in which the names are independent.
    shock_rates : sequence of ndarray, shape (rows,)
        The rate of each of the model's shocks.

    Returns
    -------
    ndarray, shape (rows, ranks)
    """
    max_rank = max(ranks)
    n_rows = next(iter(probabilities.values())).shape[1]

    def series_of(name: Name) -> Array:
        component = compiled.by_name[name]
        return _series(component, losses[name], probabilities[name], default_rates[name], max_rank)

    def product(factors: Iterable[Array]) -> Array:
        total = np.zeros((1, _N_PARTS, n_rows))
        total[0, _PROBABILITY] = 1.0
        for factor in factors:
            total = _multiply(total, factor, max_rank)
        return total

    # Names under the same shocks are multiplied together once, whatever the number of shocks.
    groups = _by_shocks(compiled, losses)
    by_group = {shocks: product(map(series_of, names)) for shocks, names in groups.items()}
    whole = product(by_group.values())
    paid = np.array([whole[k - 1, _LOSS_RATE] for k in ranks])

    for shock, rate in enumerate(shock_rates):
        hit = [shocks for shocks in groups if shock in shocks]
        spared = [shocks for shocks in groups if shock not in shocks]
        n_members = sum(compiled.count_obligors(groups[shocks]) for shocks in hit)
        loss_alive = product(by_group[shocks] for shocks in hit)[:n_members, _LOSS_ALIVE]
        others = product(by_group[shocks] for shocks in spared)[:, _PROBABILITY]

        for i, k in enumerate(ranks):
            # With n members in default, the others must bring N below k before the shock, and to
            # k or more after it.
            for n, loss in enumerate(loss_alive[:k]):
                crossing = others[max(k - n_members, 0) : k - n].sum(axis=0)
                paid[i] += rate * loss / (n_members - n) * crossing
    return paid.T


def _by_shocks(compiled: CompiledModel, names: Iterable[Name]) -> dict[tuple[int, ...], list[Name]]:
    """The names, grouped by the numbers of the shocks that they are members of."""
    groups = defaultdict(list)
    for name in names:
        _, _, shocks = compiled.places[name]
        groups[tuple(shocks)].append(name)
    return groups


def _series(
    component: Component, loss: float, probabilities: Array, default_rates: Array, max_rank: int
) -> Array:
    """The series of one firm or pool, for fewer than `max_rank` defaults."""
    length = min(component.n_obligors + 1, max_rank)
    series = np.zeros((length, _N_PARTS, probabilities.shape[1]))
    for state in np.flatnonzero(component.defaults < max_rank):
        n = component.defaults[state]
        n_alive = component.n_obligors - n
        series[n, _PROBABILITY] += probabilities[state]
        if n_alive:
            series[n, _LOSS_RATE] += loss * probabilities[state] * default_rates[state]
            series[n, _LOSS_ALIVE] += loss * n_alive * probabilities[state]
    return series


def _multiply(first: Array, second: Array, max_rank: int) -> Array:
    """The series of two independent sets of names together, for fewer than `max_rank` defaults."""
    length = min(len(first) + len(second) - 1, max_rank)
    product = np.zeros((length, *first.shape[1:]))
    for n, term in enumerate(second):
        part = first[: length - n]
        shifted = product[n : n + len(part)]

        # The product rule: (f g)' = f' g + f g'. The first line gives f g too.
        shifted += part * term[_PROBABILITY]
        if term[_DERIVATIVES].any():
            shifted[:, _DERIVATIVES] += part[:, _PROBABILITY, None] * term[_DERIVATIVES]
    return product
