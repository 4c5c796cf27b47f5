"""What questions read from a law over joint states. No weight here is negative."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from markovcredit._lib.typing import Array, Name
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.generator import component_edges, shock_edges
from markovcredit.statespace.initial import require_fits

_DIGITS = 13
_ONE_HALF = 2**14


def marginal(compiled: CompiledModel, values: Array, names: Sequence[Name]) -> Array:
    """The law of `names`, flat with the first of them varying fastest, along the last axis."""
    lead, kept = values.shape[:-1], []
    # One axis at a time from the slowest: contiguous work, and a sum as accurate as a tree's.
    for component in reversed(compiled.components):
        if component.name in names:
            kept.append(component)
        else:
            rows = math.prod(lead) * math.prod(c.size for c in kept)
            values = values.reshape(rows, component.size, -1).sum(axis=1)
    grid = values.reshape(-1, *(c.size for c in kept))
    order = [c.name for c in kept]
    return grid.transpose(0, *(1 + order.index(name) for name in names[::-1])).reshape(*lead, -1)


def status_weights(component: Component) -> Array:
    """For each local state: the chance that a given name is alive, and that it is in default."""
    return (
        np.column_stack([component.n_obligors - component.defaults, component.defaults])
        / component.n_obligors
    )


def alive_share(compiled: CompiledModel, name: Name) -> Array:
    """In each joint state: the chance that a given name of the component is alive."""
    alive = compiled.along(name, status_weights(compiled.by_name[name])[:, 0])
    return np.broadcast_to(alive, compiled.shape).ravel()


def require_flow_room(compiled: CompiledModel, names: Iterable[Name]) -> None:
    """Refuse a form in which there is no room to read the moves of each of `names` in turn."""
    moves = max((len(c.origin) / c.size for c in map(compiled.component, names)), default=0)
    require_fits(compiled, compiled.size * math.ceil(32 + 48 * (moves + len(compiled.shocks))))


def default_edges(compiled: CompiledModel, name: Name) -> Iterator[tuple[Array, Array, Array]]:
    """The joint moves of a numeric form, at the rates at which they make a given name default."""
    component = compiled.by_name[name]
    shocks = [shock_edges(compiled, shock) for shock in compiled.shocks if name in shock.members]
    for origin, destination, rate in [component_edges(compiled, component), *shocks]:
        before, after = (
            component.defaults[end // compiled.strides[name] % component.size]
            for end in (origin, destination)
        )
        yield origin, destination, rate * (after - before) / component.n_obligors


def default_rate(compiled: CompiledModel, name: Name) -> Array:
    """In each joint state of a numeric form: the rate at which a given name defaults."""
    edges = default_edges(compiled, name)
    return np.sum([np.bincount(origin, rate, compiled.size) for origin, _, rate in edges], axis=0)


class SumObservable:
    """Reads the law of a sum over components, such as the number of defaults or the loss.

    The states are cut into two halves, each with its own few totals, so that no array as long as
    the law is built.
    """

    def __init__(self, compiled: CompiledModel, amounts: Mapping[Name, Array]) -> None:
        small = compiled.size <= _ONE_HALF
        cut = sum(small or stride**2 < compiled.size for stride in compiled.strides.values())
        low, self._low = _totals(compiled.components[:cut], amounts)
        high, self._high = _totals(compiled.components[cut:], amounts)
        require_fits(compiled, 64 * len(low) * len(high))
        self.outcomes, self._cells = distinct_totals(np.add.outer(low, high).ravel())

    @cached_property
    def _whole(self) -> Any:
        return (summing(self._cells) @ self._low).tocsr()

    def __call__(self, values: Array) -> Array:
        """The probability of each of `outcomes`, along the last axis."""
        if self._high.shape[1] == 1:
            flat = values.reshape(-1, values.shape[-1])
            return np.asarray(self._whole @ flat.T).T.reshape(*values.shape[:-1], -1)
        tables = values.reshape(-1, self._high.shape[1], self._low.shape[1])
        laws = [np.bincount(self._cells, (self._low @ (self._high @ t).T).ravel()) for t in tables]
        return np.array(laws).reshape(*values.shape[:-1], -1)


def distinct_totals(totals: Array) -> tuple[Array, Array]:
    """The distinct totals, and the place of each among them. 0.1 + 0.2 and 0.3 are the same."""
    distinct, places = np.unique(totals, return_inverse=True)
    if totals.dtype != float:
        return distinct, places
    new = np.diff(distinct, prepend=-np.inf) > 10.0 ** (1 - _DIGITS) * np.abs(distinct).max()
    return distinct[new], (np.cumsum(new) - 1)[places]


def round_totals(totals: Array) -> Array:
    """Final totals without their rounding errors, which would add up if taken off earlier."""
    if totals.dtype != float or not totals.any():
        return totals
    return totals.round(_DIGITS - math.ceil(math.log10(np.abs(totals).max())))


def _totals(components: Sequence[Component], amounts: Mapping[Name, Array]) -> tuple[Array, Array]:
    """The distinct totals over some components, and the matrix that sums their states by total."""
    totals = np.zeros(1, dtype=int)
    for component in components:
        local = amounts.get(component.name, np.zeros(component.size, dtype=int))
        totals = np.add.outer(local, totals).ravel()
    distinct, rows = np.unique(totals, return_inverse=True)
    return distinct, summing(rows)


def summing(rows: Array) -> Any:
    """The matrix that adds each entry of a vector to the given row."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
