"""The derivatives of E f(L) by every name's default probability, in one pass each way.

L is the sum of a[i] over the names in default. Name i defaults by itself with probability p[i], or
with a common shock. E f(L) is linear in each p[i], with the slope

    sum over l of P(the names before i lose l) (V(l + a[i]) - V(l)),

where V(l) is the mean of f(l + what the names after i lose). The first factor is built forwards
and the second backwards, both by convolution: no name is ever divided out of a distribution. Each
is kept apart for each set of later names that the shocks so far have hit. With the names in the
order of their shocks, those sets are few.

This is the recursion of Andersen, Sidenius and Basu (2003), differentiated in reverse mode.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.pricing.cashflows import Amount, ByTotal, Transfer
from markovcredit.statespace.observables import distinct_totals, round_totals

# The kernel keeps 16 floats for each node, so this many take 1.3 GB.
_MAX_NODES = 10_000_000
# Outcomes x names is only an estimate from above of the nodes without shocks, so it gets leeway.
_MAX_ESTIMATED_NODES = 4 * _MAX_NODES
# Each set of names hit takes a turn of a Python loop, for every name.
_MAX_SETS = 4096


class TooManyOutcomes(Exception):
    """The outcomes of the sum, or the ways in which the shocks overlap, are too many to hold."""


class LossAdjoint:
    """The slopes of the means of some functions of a loss.

    Parameters
    ----------
    amounts : ndarray, shape (names,)
        What each name loses on default.
    functions : sequence of callable
        Each maps an array of total losses to values.
    shocks : sequence of sequence of int
        The numbers of each shock's members.
    """

    def __init__(
        self,
        amounts: Array,
        functions: Sequence[Callable[[Array], Array]],
        shocks: Sequence[Sequence[int]],
    ) -> None:
        order, shocks_by_turn = _order_by_shocks(len(amounts), shocks)
        steps = _convolution_steps(amounts[order])
        final_totals = steps[-1].totals if steps else np.zeros(1)
        self._final_values, cap = _unsettled_values(functions, final_totals)

        graph = _ForwardGraph()
        for name, new_shocks, step in zip(order, shocks_by_turn, steps):
            for shock in new_shocks:
                graph.add_shock(len(amounts) + shock.number, shock.members)
            graph.add_name(name, step.below(cap))
        self._edges = np.concatenate(graph.edges)
        self._n_nodes = graph.n_nodes

    def slopes(self, defaults: Array, arrivals: Array) -> Array:
        """The derivative of each function's mean by each name's own default probability.

        Parameters
        ----------
        defaults : ndarray, shape (names, cases)
            The probability that each name has defaulted by itself.
        arrivals : ndarray, shape (shocks, cases)
            The probability that each shock has come.

        Returns
        -------
        ndarray, shape (names, functions, cases)
        """
        from markovcredit.pricing.hedging.adjoint_kernel import WIDTH, forward_and_back

        probabilities = np.vstack([defaults, arrivals])
        n_events, n_cases = probabilities.shape
        mass, value = np.zeros((2, self._n_nodes, WIDTH))
        weights, weight_slopes = np.zeros((2, 2 * n_events + 1, WIDTH))
        slopes = np.empty((len(defaults), len(self._final_values), n_cases))

        forward_and_back(
            edges=self._edges,
            probabilities=probabilities,
            final_values=self._final_values,
            mass=mass,
            value=value,
            weights=weights,
            weight_slopes=weight_slopes,
            slopes=slopes,
        )
        return slopes


class _Shock(NamedTuple):
    """A shock, as it is seen at the turn of its first member."""

    number: int
    members: int
    """Bit i is set if the name that comes i turns later is a member."""


def _order_by_shocks(
    n_names: int, shocks: Sequence[Sequence[int]]
) -> tuple[Array, list[list[_Shock]]]:
    """An order of the names that keeps each shock's members together, the widest shock's above all.

    With it, for each turn in that order: the shocks whose first member it is, widest first.
    """
    is_member = np.zeros((len(shocks), n_names), dtype=bool)
    for row, members in zip(is_member, shocks):
        row[list(members)] = True

    # `lexsort` sorts by its last key first. It needs one key even if there are no shocks.
    widest_last = np.argsort(is_member.sum(axis=1), kind="stable")
    order = np.lexsort([np.zeros(n_names), *is_member[widest_last]])

    shocks_by_turn: list[list[_Shock]] = [[] for _ in range(n_names)]
    for number in widest_last[::-1]:
        turns = np.flatnonzero(is_member[number, order]).tolist()
        if turns:
            bits = sum(1 << (turn - turns[0]) for turn in turns)
            shocks_by_turn[turns[0]].append(_Shock(number, bits))
    return order, shocks_by_turn


class _Step(NamedTuple):
    """How one more name changes the outcomes of the loss."""

    totals: Array
    """Shape (outcomes after,): the distinct losses with this name, in order."""
    if_alive: Array
    """Shape (outcomes before,): where in `totals` each earlier outcome goes, if it survives."""
    if_default: Array
    """Likewise, if it defaults."""

    def below(self, cap: float) -> _Step:
        """Without the totals from `cap` on, and the earlier outcomes that lead to them."""
        size = int(np.searchsorted(self.totals, cap))
        return _Step(
            totals=self.totals[:size],
            if_alive=self.if_alive[self.if_alive < size],
            if_default=self.if_default[self.if_default < size],
        )


def _convolution_steps(amounts: Array) -> list[_Step]:
    """A step for each name in turn."""
    steps = []
    totals = np.zeros(1)
    for amount in amounts:
        totals, places = distinct_totals(np.append(totals, totals + amount))
        if_alive, if_default = np.split(places, 2)
        steps.append(_Step(totals, if_alive, if_default))
        if len(totals) * len(steps) > _MAX_ESTIMATED_NODES:
            raise TooManyOutcomes
    return steps


def _unsettled_values(
    functions: Sequence[Callable[[Array], Array]], totals: Array
) -> tuple[Array, float]:
    """The functions less their last values, by function and outcome, up to where all settle at 0.

    A constant has no slope, so the later outcomes can be dropped. Also returns a cap on the loss
    that drops just those.
    """
    values = np.column_stack([function(round_totals(totals)) for function in functions])
    values = values - values[-1]
    n_kept = 1 + np.flatnonzero(values.any(axis=1)).max(initial=0)

    # Halfway to the next outcome, so that rounding cannot carry a total across it.
    cap = totals[n_kept - 1 : n_kept + 1].mean() if len(totals) > 1 else np.inf
    return values[:n_kept].T.copy(), cap


# The rows of the kernel's `weights`. An event is a name's own default, or a shock.
_CERTAIN = 0


def _if_happens(event: int) -> int:
    return 2 * event + 1


def _unless_happens(event: int) -> int:
    return 2 * event + 2


class _Link(NamedTuple):
    """Edges of one weight, from the outcomes of one set of names hit to those of another."""

    hit_before: int
    hit_after: int
    outcomes: Array
    """Shape (edges,): the outcome that each of the first outcomes leads to."""
    weight: int


class _ForwardGraph:
    """The forward pass, as edges that each add a weight times one node's mass to a later node's.

    Each name or shock adds a layer of nodes: one for each outcome so far, and each set of later
    names that a shock has hit. Such a set is an integer, whose lowest bit is for the next name.

    Attributes
    ----------
    edges : list of ndarray of uint32, shape (edges, 3)
        Each edge's origin, its destination and the row of its weight.
    n_nodes : int
        The number of nodes. Node 0 has all the mass at first.
    """

    def __init__(self) -> None:
        self.edges: list[Array] = []
        self.n_nodes = 1

        # The last layer: its number of outcomes, and the first node of each set.
        self._n_outcomes = 1
        self._first_node = {0: 0}

    def add_shock(self, event: int, members: int) -> None:
        """Add a shock, which hits the set `members`."""
        unchanged = np.arange(self._n_outcomes)
        links = []
        for hit in self._first_node:
            links.append(_Link(hit, hit, outcomes=unchanged, weight=_unless_happens(event)))
            links.append(_Link(hit, hit | members, outcomes=unchanged, weight=_if_happens(event)))
        self._add_layer(links, self._n_outcomes)

    def add_name(self, event: int, step: _Step) -> None:
        """Add the next name."""
        own_default = _if_happens(event)
        survival = _unless_happens(event)
        links = []
        for hit in self._first_node:
            later = hit >> 1
            if hit & 1:
                links.append(_Link(hit, later, outcomes=step.if_default, weight=_CERTAIN))
            else:
                links.append(_Link(hit, later, outcomes=step.if_default, weight=own_default))
                links.append(_Link(hit, later, outcomes=step.if_alive, weight=survival))
        self._add_layer(links, len(step.totals))

    def _add_layer(self, links: Sequence[_Link], n_outcomes: int) -> None:
        sets = dict.fromkeys(link.hit_after for link in links)
        first_node = {hit: self.n_nodes + i * n_outcomes for i, hit in enumerate(sets)}
        self.n_nodes += len(sets) * n_outcomes
        if len(sets) > _MAX_SETS or self.n_nodes > _MAX_NODES:
            raise TooManyOutcomes

        for link in links:
            origins = self._first_node[link.hit_before] + np.arange(len(link.outcomes))
            destinations = first_node[link.hit_after] + link.outcomes
            columns = np.broadcast_arrays(origins, destinations, link.weight)
            self.edges.append(np.column_stack(columns).astype(np.uint32))

        self._first_node = first_node
        self._n_outcomes = n_outcomes


def is_on_defaults(amounts: Sequence[Amount | Transfer]) -> bool:
    """Whether each is a function of a weighted number of defaults, as `adjoints_of` needs."""
    return all(isinstance(amount, ByTotal) and amount.counted is None for amount in amounts)


def adjoints_of(
    amounts: Sequence[ByTotal], names: Sequence[Name], shocks: Sequence[Sequence[int]]
) -> list[tuple[LossAdjoint, list[int]]]:
    """One for each sum over `names` that the amounts read, with the places of those amounts."""
    places_by_weights = defaultdict(list)
    for place, amount in enumerate(amounts):
        weights = tuple(amount.weights.get(name, 0.0) for name in names)
        places_by_weights[weights].append(place)

    adjoints = []
    for weights, places in places_by_weights.items():
        functions = [amounts[place].function for place in places]
        adjoints.append((LossAdjoint(np.array(weights), functions, shocks), places))
    return adjoints
