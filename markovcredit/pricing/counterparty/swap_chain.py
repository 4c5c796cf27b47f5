"""The chain on which a swap is closed out: the model's joint state, and the reference name's grade.

A pool stands for any one of its names. A positive part is not linear, so the reference name is
followed by itself: if a transition takes k of the n names in its grade, it goes with chance k / n.
A party needs no such care. By exchangeability, it is alive with the chance of its pool's share.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovcredit._lib.typing import Array, Name
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.generator import component_edges, require_finite, shock_edges
from markovcredit.statespace.initial import first_vector
from markovcredit.statespace.observables import alive_share
from markovcredit.statespace.occupancy import n_occupancies, occupancy_vectors


def grade_counts(component: Component) -> Array:
    """By local state: the number of names in each grade. One firm's state is its grade already."""
    n = component.n_obligors
    if not component.is_rated_pool:
        return np.column_stack([n - component.defaults, component.defaults])
    grades = next(k for k in count(2) if n_occupancies(n, k) == component.size)
    return np.asarray(occupancy_vectors(n, grades))


def _edges(numeric: CompiledModel) -> Iterator[tuple[Array, Array, Array]]:
    """Every transition, even at a rate of zero, so that they are the same at all times."""
    yield from (component_edges(numeric, component) for component in numeric.components)
    yield from (shock_edges(numeric, shock) for shock in numeric.shocks)


class _Transitions(NamedTuple):
    """Those of a `SwapChain`. Each array has an entry for each transition."""

    origin: Array
    destination: Array
    edge: Array
    """The model's transition behind it, by its position in `_edges`."""
    share: Array
    """Its share of that one's rate."""


@dataclass(frozen=True)
class _Pattern:
    """A sparse matrix whose entries are shares of the rates of the model's transitions."""

    shape: tuple[int, int]
    row: Array
    """By entry, as are the arrays below."""
    column: Array
    edge: Array
    """The model's transition, by its position in `_edges`."""
    share: Array

    def at(self, rates: Array) -> sparse.csr_array:
        """The matrix, from the rate of each of the model's transitions."""
        entries = rates[self.edge] * self.share
        return sparse.csr_array((entries, (self.row, self.column)), shape=self.shape)


class Outcomes(NamedTuple):
    """The distinct ways in which a party's default can leave the swap."""

    state: Array
    """By outcome: the valued state just after; one past the last if the swap is worth nothing."""
    with_name: Array
    """By outcome: whether the reference name defaulted at the same instant."""


@dataclass(frozen=True)
class SwapRates:
    """The rates of a `SwapChain` at one time."""

    backward: sparse.csr_array
    """Shape (valued, valued): from the row's state to the column's."""
    forward: sparse.csr_array
    """Shape (open, open): from the column's state to the row's."""
    exits: Array
    """Shape (states,): out of each state."""
    default: Array
    """Shape (valued,): of the reference name's default."""
    closing: list[sparse.csr_array]
    """For the seller and the buyer, shape (outcomes, open): of its default, to each outcome."""


class SwapChain:
    """A state is a joint state of the model, with a grade in which the reference name may be.

    Attributes
    ----------
    joint : array, shape (states,)
        The model's state.
    alive : array, shape (states,)
        Whether the reference name has not defaulted.
    start : array, shape (states,)
        The distribution at time 0.
    seller, buyer : array, shape (states,)
        The probability that the party is alive.
    valued : array
        The states in which the swap can still pay.
    open : array
        The states in which both parties may be alive.
    outcomes : list of Outcomes
        Those of the seller's default, and of the buyer's.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        name: Name,
        parties: tuple[Name | None, Name | None],
        *,
        pays_after_default: bool,
    ) -> None:
        self._compiled = compiled
        reference = compiled.by_name[name]
        local_counts = grade_counts(reference)
        counts = local_counts[self._local_states(name, np.arange(compiled.size))]
        self.joint, grade = np.nonzero(counts)
        default_grade = local_counts[reference.default_state].argmax()
        self.alive = grade != default_grade

        self.start = np.asarray(first_vector(compiled))[self.joint]
        self.start *= counts[self.joint, grade] / reference.n_obligors
        self.seller, self.buyer = map(self._chance_alive, parties)
        self.valued = np.flatnonzero(self.alive | pays_after_default)
        self.open = np.flatnonzero(self.seller * self.buyer)

        batches = list(self._split_transitions(counts, grade))
        self._transitions = _Transitions(*map(np.concatenate, zip(*batches)))
        origin, destination, _, _ = self._transitions
        self._is_default = self.alive[origin] & ~self.alive[destination]
        self._backward = self._pattern_among(self.valued, origin, destination)
        self._forward = self._pattern_among(self.open, destination, origin)

        of_seller, seller_closing = self._party_default(self.seller, self.buyer)
        of_buyer, buyer_closing = self._party_default(self.buyer, self.seller)
        self.outcomes = [of_seller, of_buyer]
        self._closing = [seller_closing, buyer_closing]

    def states_of(self, name: Name) -> Array:
        """The local state of one of the model's names, in each state of this chain."""
        return self._local_states(name, self.joint)

    def _local_states(self, name: Name, joint: Array) -> Array:
        return joint // self._compiled.strides[name] % self._compiled.by_name[name].size

    def _chance_alive(self, party: Name | None) -> Array:
        if party is None:
            return np.ones(len(self.joint))
        return alive_share(self._compiled, party)[self.joint]

    def _split_transitions(self, counts: Array, grade: Array) -> Iterator[_Transitions]:
        """Each of the model's transitions, split by whether it takes the reference name along.

        `counts` has the number of names by joint state and grade, and `grade` is by state.
        """
        state_at = np.zeros(counts.shape, dtype=np.int32)
        state_at[self.joint, grade] = np.arange(len(grade))
        is_needed = self.seller * self.buyer > 0
        is_needed[self.valued] = True

        # What the rates are does not matter here, and a function may have no value at 0.
        numeric = self._compiled.map_rates(lambda *_: 1.0, float)
        first_edge = 0
        for origin, destination, _ in _edges(numeric):
            before = counts[origin]
            edge, old_grade = np.nonzero((before > 0) & is_needed[state_at[origin]])
            change = counts[destination[edge]] - before[edge]
            leavers = np.maximum(-change[np.arange(len(edge)), old_grade], 0)
            chance = leavers / before[edge, old_grade]

            stays = (old_grade, 1 - chance)
            leaves = (change.argmax(axis=1), chance)
            for new_grade, share in (stays, leaves):
                kept = share > 0
                yield _Transitions(
                    origin=state_at[origin[edge[kept]], old_grade[kept]],
                    destination=state_at[destination[edge[kept]], new_grade[kept]],
                    edge=(first_edge + edge[kept]).astype(np.int32),
                    share=share[kept],
                )
            first_edge += len(origin)

    def _positions(self, states: Array) -> Array:
        """Each state's position among some `states`; one past the last if it is not among them."""
        positions = np.full(len(self.joint), len(states), dtype=np.int32)
        positions[states] = np.arange(len(states))
        return positions

    def _pattern_among(self, states: Array, rows: Array, columns: Array) -> _Pattern:
        """The transitions that stay among some `states`. `rows` and `columns` are their ends."""
        size = len(states)
        position = self._positions(states)
        kept = (position[rows] < size) & (position[columns] < size)
        return _Pattern(
            shape=(size, size),
            row=position[rows[kept]],
            column=position[columns[kept]],
            edge=self._transitions.edge[kept],
            share=self._transitions.share[kept],
        )

    def _party_default(self, party: Array, other: Array) -> tuple[Outcomes, _Pattern]:
        """The outcomes of a party's default before the other's, and the transitions to them.

        `party` and `other` are their chances of being alive, by state.
        """
        origin, destination, edge, share = self._transitions
        chance = (party[origin] - party[destination]) * other[origin]
        kept = chance > 0

        # One number for both parts of an outcome, so that equal ones are found by sorting.
        codes = 2 * self._positions(self.valued)[destination[kept]] + self._is_default[kept]
        distinct, outcome = np.unique(codes, return_inverse=True)
        pattern = _Pattern(
            shape=(len(distinct), len(self.open)),
            row=outcome,
            column=self._positions(self.open)[origin[kept]],
            edge=edge[kept],
            share=share[kept] * chance[kept],
        )
        return Outcomes(state=distinct // 2, with_name=distinct % 2 == 1), pattern

    def at(self, numeric: CompiledModel) -> SwapRates:
        """The rates, from the model with the numbers in force at some time."""
        with np.errstate(over="ignore", invalid="ignore"):
            by_edge = np.concatenate([rate for *_, rate in _edges(numeric)])
            require_finite(float(by_edge.sum()))

        origin, _, edge, share = self._transitions
        rates = by_edge[edge] * share
        size = len(self.joint)
        defaults = np.bincount(origin[self._is_default], rates[self._is_default], size)
        return SwapRates(
            backward=self._backward.at(by_edge),
            forward=self._forward.at(by_edge),
            exits=np.bincount(origin, rates, size),
            default=defaults[self.valued],
            closing=[pattern.at(by_edge) for pattern in self._closing],
        )
