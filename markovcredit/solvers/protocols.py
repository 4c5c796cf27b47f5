"""What the solvers need to know of a chain."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from markovcredit._lib.typing import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from markovcredit.solvers.matrix_free.tables import BandedGenerator, Tiers

type Observable = Callable[[Array], Array]
"""A linear map with no negative weight, from the last axis (the states) to what is asked for."""

NEGLIGIBLE = 1e-120
"""An absolute error that is ignored: far below 1e-100, the least probability that must be right."""


def identity(vector: Array) -> Array:
    """The reading that keeps every state."""
    return vector


@runtime_checkable
class Additive(Protocol):
    """An observable that gives the distribution of a sum over the digits of the state."""

    amounts: Sequence[Array]
    """For each digit, the first varying fastest: what each of its values adds."""

    def __call__(self, values: Array) -> Array:
        """The probability of each of the outcomes, along the last axis."""

    @property
    def outcomes(self) -> Array:
        """The values that the sum can take, in order."""


@dataclass(frozen=True)
class SparseVector:
    """A vector that is zero in all but a few `states`, as a large chain's start is."""

    size: int
    states: Array
    """Shape (entries,): where it is not zero."""
    masses: Array
    """Shape (entries,): its values there."""

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        vector = np.zeros(self.size)
        vector[self.states] = self.masses
        return vector


@dataclass(frozen=True)
class TimeDependentObservable:
    """A reading whose weights change when the generator does, such as a flow into default."""

    at: Callable[[float], Observable]


@dataclass(frozen=True)
class Edges:
    """The off-diagonal entries of a generator. Entries for the same pair of states add."""

    size: int
    origin: Array
    """Shape (entries,): the state that each transition leaves."""
    destination: Array
    """Shape (entries,): the state that it enters."""
    rate: Array
    """Shape (entries,)."""

    @cached_property
    def exits(self) -> Array:
        """The total rate out of each state."""
        return np.bincount(self.origin, self.rate, self.size).astype(float)

    def dense(self, diagonal: Array) -> Array:
        """The rates as an array with the given diagonal."""
        flat_index = self.origin.astype(np.int64) * self.size + self.destination
        matrix = np.bincount(flat_index, self.rate, self.size**2).astype(float, copy=False)
        matrix[:: self.size + 1] = diagonal
        return matrix.reshape(self.size, self.size)

    def generator(self) -> Array:
        """The generator as an array."""
        return self.dense(-self.exits)

    def sparse(self, diagonal: Array | None = None) -> csr_array:
        """The rates as a CSR array, with a diagonal if one is given."""
        shape = (self.size, self.size)
        matrix = sparse.csr_array((self.rate, (self.origin, self.destination)), shape=shape)
        return matrix if diagonal is None else (matrix + sparse.diags_array(diagonal)).tocsr()

    def reachable(self, support: Array, *, backwards: bool = False) -> Array:
        """The states that can be reached from those marked, for each row of `support`."""
        from scipy.sparse.csgraph import dijkstra

        graph = self.sparse().T.tocsr() if backwards else self.sparse()
        graph.indices = graph.indices.astype(np.int32)
        graph.indptr = graph.indptr.astype(np.int32)
        reached = np.zeros(np.atleast_2d(support).shape, dtype=bool)
        for row, marked in zip(reached, np.atleast_2d(support)):
            if marked.any():
                seeds = np.flatnonzero(marked)
                row[:] = np.isfinite(dijkstra(graph, indices=seeds, unweighted=True, min_only=True))
        return reached.reshape(support.shape)


class Generator(Protocol):
    """A constant generator that has not been built yet, so that its cost can be weighed."""

    @property
    def size(self) -> int:
        """The number of states."""

    @property
    def entries(self) -> int:
        """About how many off-diagonal entries it has."""

    @property
    def fastest(self) -> float:
        """A cheap estimate, from below, of the largest exit rate."""

    @property
    def exit_bound(self) -> float:
        """A cheap bound on it, from above."""

    @property
    def largest_exit(self) -> float:
        """A closer estimate, which is slower to find."""

    @property
    def tiers(self) -> Tiers | None:
        """How its states are cut up if it is a `MatrixFreeGenerator`, and otherwise None."""

    @property
    def edges(self) -> Edges:
        """Its entries."""


class MatrixFreeGenerator(Generator, Protocol):
    """A generator that can be described by the small tables of the compiled kernel."""

    @property
    def tiers(self) -> Tiers:
        """How its states are cut up."""

    @property
    def is_rising(self) -> bool:
        """Whether no transition lowers a digit of the state."""

    @property
    def is_graded(self) -> bool:
        """Whether every transition raises one digit by one."""

    def banded(self) -> BandedGenerator:
        """Its tables."""


class Schedule(Protocol):
    """A generator that may change over time."""

    @property
    def size(self) -> int:
        """The number of states."""

    @property
    def breaks(self) -> tuple[float, ...]:
        """The increasing times at which it steps."""

    def is_time_varying_at(self, t: float) -> bool:
        """Whether it changes within the step that holds at `t`."""

    def at(self, t: float) -> Generator:
        """The generator in force at `t`."""


class PowerIterator(Protocol):
    """The vectors v, vP, vP^2, ..., one at a time."""

    @property
    def vector(self) -> Array:
        """The current one. A later step overwrites it."""

    def reading(self) -> Array:
        """What the walk's observable reads from it."""

    def new_total(self) -> Array:
        """Zeros, for `step_and_add` to add to."""

    def step(self, growth: float = 0.0) -> bool:
        """Move on. The result is true only if no entry grew by more than a positive `growth`."""

    def step_and_add(self, total: Array, weights: Array, share: float) -> bool:
        """Move on, and add the vectors left and reached to `total`, with the first two `weights`.

        The result is whether the second term was at most `share` of the total in every state.
        """


class Operator(Protocol):
    """A jump matrix."""

    rate: float

    def walk(self, vector: Array | SparseVector, read: Observable = identity) -> PowerIterator:
        """Start from a copy of `vector`."""


def stretches(schedule: Schedule, start: float, times: Array) -> Iterator[tuple[float, Array]]:
    """When each step of a schedule begins; and the distinct `times` within it, and its end."""
    later = np.unique(times[times > start])
    if not len(later):
        return
    last = later[-1].item()
    ends = [*(t for t in schedule.breaks if start < t < last), last]
    for begin, end in zip([start, *ends], ends):
        yield begin, np.append(later[(later > begin) & (later < end)], end)
