"""What questions read from a distribution over joint states. No weight here is negative."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovcredit._lib.typing import Array, Name
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.generator import component_edges, shock_edges

# The digits of a total that are trusted. A sum of floats may have rounding in the others.
_DIGITS = 13
# Up to this many states, a sum is read by one matrix, without cutting them in halves.
_UNCUT_STATES = 2**14
# Reading a flow takes these bytes for each joint state, and for each transition out of one.
_FLOW_BYTES_A_STATE = 32
_FLOW_BYTES_A_TRANSITION = 48
# Finding the outcomes of a sum sorts the pairs of its halves' totals, in several arrays.
_BYTES_A_PAIR = 64


def marginal(compiled: CompiledModel, values: Array, names: Sequence[Name]) -> Array:
    """The distribution of `names`, flat with the first varying fastest, along the last axis."""
    leading = values.shape[:-1]
    kept: list[Component] = []
    # One axis at a time from the slowest: contiguous work, and a sum as accurate as a tree's.
    for component in reversed(compiled.components):
        if component.name in names:
            kept.append(component)
        else:
            rows = math.prod(leading) * math.prod(c.size for c in kept)
            values = values.reshape(rows, component.size, -1).sum(axis=1)

    grid = values.reshape(-1, *(c.size for c in kept))
    axis_of = {c.name: axis for axis, c in enumerate(kept, 1)}
    return grid.transpose(0, *(axis_of[name] for name in names[::-1])).reshape(*leading, -1)


def status_weights(component: Component) -> Array:
    """For each local state: the chance that a given name is alive, and that it is in default."""
    alive = component.n_obligors - component.defaults
    return np.column_stack([alive, component.defaults]) / component.n_obligors


def alive_share(compiled: CompiledModel, name: Name) -> Array:
    """In each joint state: the chance that a given name of the component is alive."""
    alive = compiled.along(name, status_weights(compiled.by_name[name])[:, 0])
    return np.broadcast_to(alive, compiled.shape).ravel()


def flow_bytes(compiled: CompiledModel, names: Iterable[Name]) -> int:
    """The memory that it takes to read the transitions of each of `names` in turn."""
    own = max((len(c.origin) / c.size for c in map(compiled.component, names)), default=0)
    transitions_a_state = own + len(compiled.shocks)
    each = _FLOW_BYTES_A_STATE + _FLOW_BYTES_A_TRANSITION * transitions_a_state
    return compiled.size * math.ceil(each)


def default_edges(compiled: CompiledModel, name: Name) -> Iterator[tuple[Array, Array, Array]]:
    """A numeric model's transitions, at the rates at which they make a given name default."""
    component = compiled.by_name[name]
    stride = compiled.strides[name]
    shocks = [shock_edges(compiled, shock) for shock in compiled.shocks if name in shock.members]
    for origin, destination, rate in [component_edges(compiled, component), *shocks]:
        before = component.defaults[origin // stride % component.size]
        after = component.defaults[destination // stride % component.size]
        yield origin, destination, rate * (after - before) / component.n_obligors


def default_rate(compiled: CompiledModel, name: Name) -> Array:
    """In each joint state of a numeric model: the rate at which a given name defaults."""
    edges = default_edges(compiled, name)
    return np.sum([np.bincount(origin, rate, compiled.size) for origin, _, rate in edges], axis=0)


class _Half(NamedTuple):
    """The sum over some of the components."""

    totals: Array
    """Shape (totals,): its distinct values, in order."""
    by_total: sparse.csr_array
    """Shape (totals, those components' joint states): adds up the states of each total."""

    @classmethod
    def of(cls, amounts: Sequence[Array]) -> _Half:
        totals = np.zeros(1, dtype=int)
        for local in amounts:
            totals = np.add.outer(local, totals).ravel()
        distinct, rows = np.unique(totals, return_inverse=True)
        return cls(distinct, summing(rows))


class SumObservable:
    """Reads the distribution of a sum over components, such as the number of defaults or the loss.

    The states are cut into two halves, each with its own few totals, so that no array as long as
    the distribution is built.
    """

    def __init__(self, compiled: CompiledModel, amounts: Mapping[Name, Array]) -> None:
        self._compiled = compiled
        self._by_name = amounts

    @cached_property
    def amounts(self) -> list[Array]:
        """What each state of each component adds."""
        components = self._compiled.components
        return [self._by_name.get(c.name, np.zeros(c.size, dtype=int)) for c in components]

    @cached_property
    def _halves(self) -> tuple[_Half, _Half]:
        """The sums over the components that vary fast, and over those that vary slowly."""
        size = self._compiled.size
        cut = len(self.amounts)
        if size > _UNCUT_STATES:
            cut = sum(stride**2 < size for stride in self._compiled.strides.values())
        return _Half.of(self.amounts[:cut]), _Half.of(self.amounts[cut:])

    @property
    def bytes_needed(self) -> int:
        """The memory that it takes to find the outcomes."""
        fast, slow = self._halves
        return _BYTES_A_PAIR * len(fast.totals) * len(slow.totals)

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """The outcomes, and which of them each pair of the halves' totals gives."""
        fast, slow = self._halves
        return distinct_totals(np.add.outer(fast.totals, slow.totals).ravel())

    @property
    def outcomes(self) -> Array:
        """The values that the sum can take."""
        return self._distinct[0]

    @cached_property
    def _by_outcome(self) -> sparse.csr_array:
        """Adds up the states of each outcome, where the fast half has them all."""
        fast, _ = self._halves
        _, outcome_of_pair = self._distinct
        return (summing(outcome_of_pair) @ fast.by_total).tocsr()

    def __call__(self, values: Array) -> Array:
        """The probability of each of `outcomes`, along the last axis."""
        fast, slow = self._halves
        leading = values.shape[:-1]
        if slow.by_total.shape[1] == 1:
            flat = values.reshape(-1, values.shape[-1])
            return np.asarray(self._by_outcome @ flat.T).T.reshape(*leading, -1)

        _, outcome_of_pair = self._distinct
        masses = []
        for table in values.reshape(-1, slow.by_total.shape[1], fast.by_total.shape[1]):
            by_pair = fast.by_total @ (slow.by_total @ table).T
            masses.append(np.bincount(outcome_of_pair, by_pair.ravel()))
        return np.array(masses).reshape(*leading, -1)


def resolution(largest: float) -> float:
    """The gap up to which two totals are the same, in a sum that can be as large as `largest`."""
    return float(10.0 ** (1 - _DIGITS) * largest)


def is_new_total(totals: Array) -> Array:
    """Which of some sorted totals differ from the one before by more than rounding."""
    largest = max(-totals[0], totals[-1]) if totals.dtype == float else 0
    new = np.ones(len(totals), dtype=bool)
    new[1:] = totals[1:] - totals[:-1] > resolution(largest)
    return new


def distinct_totals(totals: Array) -> tuple[Array, Array]:
    """The distinct totals, and the place of each among them. 0.1 + 0.2 and 0.3 are the same."""
    distinct, places = np.unique(totals, return_inverse=True)
    if totals.dtype != float:
        return distinct, places
    new = is_new_total(distinct)
    return distinct[new], (np.cumsum(new) - 1)[places]


def round_totals(totals: Array) -> Array:
    """Final totals without their rounding errors, which would add up if taken off earlier."""
    if totals.dtype != float or not totals.any():
        return totals
    return totals.round(_DIGITS - math.ceil(math.log10(np.abs(totals).max())))


def summing(rows: Array) -> sparse.csr_array:
    """The matrix that adds each entry of a vector to the given row."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))


def pair_tables(compiled: CompiledModel, names: Sequence[Name], values: Array) -> Array:
    """For each pair of `names`: the two-by-two distribution of being alive or in default."""
    place = {name: i for i, name in enumerate(compiled.obligors)}
    masses = values.reshape(-1, compiled.size)
    tables = np.zeros((len(masses), len(place), len(place), 2, 2))

    for number, grid in _leading_marginals(compiled, masses, len(compiled.components)):
        outer = compiled.components[number]
        if not outer.n_obligors:
            continue
        i = place[outer.name]
        weights = status_weights(outer)
        within = _two_of_one_pool(weights, outer.n_obligors)
        tables[:, i, i] = np.einsum("ls,sab->lab", grid.sum(axis=-1), within)

        # Its status, jointly with each of the components before it.
        by_status = weights.T @ grid
        for earlier, inner_grid in _leading_marginals(compiled, by_status, number):
            inner = compiled.components[earlier]
            if inner.n_obligors:
                table = inner_grid.sum(axis=-1) @ status_weights(inner)
                tables[:, i, place[inner.name]] = table
                tables[:, place[inner.name], i] = table.swapaxes(1, 2)

    chosen = np.array([place[name] for name in names])
    tables = tables[:, chosen[:, None], chosen]
    return tables.reshape(*values.shape[:-1], *tables.shape[1:])


def _leading_marginals(
    compiled: CompiledModel, masses: Array, count: int
) -> Iterator[tuple[int, Array]]:
    """For each of the first `count` components, last first: the marginal of those up to it.

    Its last two axes are that component's state, and the joint state of those before it.
    """
    for number in reversed(range(count)):
        grid = masses.reshape(*masses.shape[:-1], compiled.components[number].size, -1)
        yield number, grid
        masses = grid.sum(axis=-2)


def _two_of_one_pool(weights: Array, size: int) -> Array:
    """For each local state: the two-by-two distribution of two names drawn without replacement."""
    if size == 1:
        return weights[:, :, None] * np.eye(2)
    counts = np.rint(weights * size)
    left_for_second = np.maximum(counts[:, None, :] - np.eye(2), 0)
    return counts[:, :, None] * left_for_second / (size * (size - 1))
