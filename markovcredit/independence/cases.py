"""The weighted cases of the drivers: paths, held as a tree so that they share their beginnings."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovcredit._lib.typing import Array, Name
from markovcredit.errors import MethodError, keyword
from markovcredit.independence.drivers import Drivers
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.transitions import starting_states

# Every root of a tree weighs every start.
MAX_STARTS = 4096
# A code for the states of several drivers is renumbered before it could overflow.
_LARGEST_CODE = 2**40


class Cases(NamedTuple):
    """The paths at one time. Each array has an entry for each path."""

    segment: Array
    """The segment that it is in."""
    weight: Array
    """Those of one replicate add up to one."""
    replicate: Array


class CaseBlock(NamedTuple):
    """As many of the distinct cases at one time as are worked on at once."""

    time: float
    segments: Array
    weights: sparse.csc_array | Array
    """By replicate and segment."""


@dataclass(frozen=True, eq=False)
class PathTree:
    """Paths as a tree of segments, in each of which no driver changes its state.

    The arrays have an entry, or a row, for each segment.
    """

    names: tuple[Name, ...]
    """The drivers."""
    parent: Array
    """The segment before it, or -1."""
    depth: Array
    """How many segments come before it."""
    begin: Array
    end: Array
    states: Array
    """The position of each of `names`, and then whether each shock has come."""
    last: Cases
    """The paths at the horizon."""
    replicates: int
    is_exact: bool
    """Whether nothing moves, so that these are all the paths."""
    _regimes: dict[tuple[Name, ...], tuple[Array, Array]] = field(default_factory=dict)

    @property
    def n_paths(self) -> int:
        """How many paths reach the horizon."""
        return len(self.last.segment)

    def regimes(self, sources: tuple[Name, ...]) -> tuple[Array, Array]:
        """The distinct rows of the positions of `sources`, and which of them each segment has."""
        if sources not in self._regimes:
            columns = [self.names.index(name) for name in sources]
            code = np.zeros(len(self.parent), dtype=np.int64)
            for column in columns:
                if code.max() > _LARGEST_CODE:
                    code = np.unique(code, return_inverse=True)[1]
                positions = self.states[:, column]
                code = code * (int(positions.max()) + 1) + positions
            _, first, regime = np.unique(code, return_index=True, return_inverse=True)
            self._regimes[sources] = self.states[first][:, columns].astype(np.int64), regime
        return self._regimes[sources]

    def is_hit(self, segments: Array, shocks: Sequence[int]) -> Array:
        """Whether one of `shocks` has come before each of `segments`."""
        has_come = self.states[:, len(self.names) :]
        return np.asarray(has_come[segments][:, shocks].any(axis=1))

    def until_hit(self, segments: Array, shocks: Sequence[int]) -> Array:
        """On the way to each of `segments`: the one that the first of `shocks` ends, if any."""
        found = segments.copy()
        rows = np.flatnonzero(self.is_hit(found, shocks))
        while len(rows):
            found[rows] = self.parent[found[rows]]
            rows = rows[self.is_hit(found[rows], shocks)]
        return found

    def cross_sections(self) -> Callable[[float], Cases]:
        """The function that gives the paths at any time up to the horizon."""
        # A segment carries the weight of all the paths that go through it.
        weight = np.bincount(self.last.segment, self.last.weight, len(self.parent))
        replicate = np.zeros_like(self.parent)
        replicate[self.last.segment] = self.last.replicate
        for depth in range(self.depth.max(), 0, -1):
            rows = np.flatnonzero((self.depth == depth) & (weight > 0))
            np.add.at(weight, self.parent[rows], weight[rows])
            replicate[self.parent[rows]] = replicate[rows]

        representative = self._representatives()
        horizon = self.end.max()

        def at(t: float) -> Cases:
            if t < horizon:
                rows = np.flatnonzero((self.begin <= t) & (t < self.end) & (weight > 0))
            else:
                rows = np.unique(self.last.segment)
            return Cases(representative[rows], weight[rows], replicate[rows])

        return at

    def _representatives(self) -> Array:
        """For each segment, its longest sibling in the same states: until it ends they are one."""
        longest_first = np.argsort(-self.end, kind="stable")
        keys = np.column_stack([self.parent, self.states])[longest_first]
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        found = np.empty_like(longest_first)
        found[longest_first] = longest_first[first][which.ravel()]
        return found

    def blocks(self, t: float, cases: Cases, size: int) -> Iterator[CaseBlock]:
        """The distinct ones of the `cases` at time `t`, at most `size` at a time."""
        segments, column = np.unique(cases.segment, return_inverse=True)
        shape = self.replicates, len(segments)
        weights = sparse.csc_array((cases.weight, (cases.replicate, column)), shape)
        for first in range(0, len(segments), size):
            chosen = slice(first, first + size)
            yield CaseBlock(t, segments[chosen], weights[:, chosen])


def period_edges(compiled: CompiledModel, horizon: float) -> Array:
    """From 0 to the horizon, the times between which the rates are constant."""
    return np.array([0.0, *(t for t in compiled.breaks if 0 < t < horizon), horizon])


def starting_cases(drivers: Drivers) -> tuple[Array, Array]:
    """The rows of `PathTree.states` in which paths can start, and their probabilities."""
    driving = drivers.driving
    count = math.prod(int(np.count_nonzero(table.values)) for table in driving.start)
    if count > MAX_STARTS:
        raise MethodError(
            f"{keyword('method', 'conditional')} takes at most {MAX_STARTS:,} starting states of "
            f"the names that act on others or start jointly, and there are {count:,}",
            cure=drivers.cure,
        )
    if driving.start:
        positions, factors = starting_states(driving)
        probabilities = np.prod(factors, axis=0)
    else:
        positions = np.zeros((1, 0))
        probabilities = np.ones(1)

    no_shocks = np.zeros((len(positions), len(driving.shocks)))
    largest = max((component.size for component in driving.components), default=1)
    smallest_type = np.min_scalar_type(-largest - 1)
    return np.hstack([positions, no_shocks]).astype(smallest_type), probabilities
