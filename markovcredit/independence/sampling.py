"""Sampled paths of the drivers, as a quadrature rule for expectations over them.

With a cumulative exit rate H to go until the horizon, a path branches. With probability exp(-H) it
stays. Otherwise it jumps, at a time drawn given that it does: there is a branch for each rare
transition, and one for a draw among the frequent ones. So each number of jumps, and each rare
event, is a stratum with its own weight. `branching.py` chooses which branches to follow.

The paths grow from *roots*, each a scrambled Sobol point. Independent scramblings, the
*replicates*, give the error of whatever is computed from them.

Reference: Owen (1997), Scrambled net variance for integrals of smooth functions, Annals of
Statistics 25.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError, keyword
from markovcredit.independence.branching import Branches, Branching, Followed
from markovcredit.independence.cases import Cases, PathTree, starting_cases
from markovcredit.independence.driver_chain import TINY, DriverChain, NextJump, first_slots
from markovcredit.independence.drivers import Drivers

# Enough for their spread to be a fair error, and few enough that each has many Sobol points.
REPLICATES = 16
# Drivers that jump more often make a tree too deep to hold.
MAX_JUMPS = 1500
# A pilot has only to show how large a root's tree is.
_PILOT_ROOTS = 16
# A transition is frequent if it would be made this often over the whole horizon.
_FREQUENT = 1.0

# The columns of a step's shares: staying, the frequent jump that was drawn, and then each slot.
_STAY, _FREQUENT_JUMP, _FIRST_SLOT = range(3)

# What growing one segment takes: by itself, for each slot and period, and for each further branch.
_SECONDS_A_SEGMENT = 3e-7
_SECONDS_A_RATE = 4e-8
_SECONDS_A_BRANCH = 2e-7
# The working memory beside the states: for a segment, for a path, and for each slot of a path.
_BYTES_A_SEGMENT = 100
_BYTES_A_PATH = 500
_BYTES_A_SLOT = 80


class _Segments(NamedTuple):
    """The columns of a `PathTree` for the segments of one step."""

    parent: Array
    depth: Array
    begin: Array
    end: Array
    states: Array


def sample_paths(
    drivers: Drivers,
    horizon: float,
    roots: int,
    rng: np.random.Generator,
    *,
    start: float = 0.0,
    replicates: int = REPLICATES,
) -> PathTree:
    """Paths up to the horizon, from so many `roots` (a power of two) in each replicate.

    If nothing can move, the rule is exact: it has one replicate, and a path for each start.
    """
    chain = DriverChain(drivers.driving, horizon)
    states, probabilities = starting_cases(drivers)
    zeros = np.zeros(len(states))
    is_exact = not chain.next_jump(states, zeros + start, horizon, zeros).hazard.any()
    if is_exact:
        branching = Branching(1, 1, rng)
        branches = _roots(np.zeros(len(states), dtype=np.int64), states, start)
        branches = branches._replace(weight=probabilities)
    else:
        branching = Branching(roots, replicates, rng)
        branches = _drawn_starts(branching, states, probabilities, start)

    growth = _Growth(chain, branching, start, horizon)
    for depth in range(MAX_JUMPS + 1):
        branches = growth.step(branches, depth)
        if not len(branches.root):
            return PathTree(
                names=drivers.driving.names,
                **growth.segments()._asdict(),
                last=growth.finished(),
                replicates=branching.replicates,
                is_exact=is_exact,
            )
    raise MethodError(
        f"{keyword('method', 'conditional')} follows at most {MAX_JUMPS:,} jumps of the factors "
        "and firms that act on others, and these make more",
        cure=drivers.cure,
    )


def _roots(numbers: Array, states: Array, time: float) -> Branches:
    count = len(numbers)
    return Branches(
        root=numbers,
        lineage=np.zeros(count, dtype=np.uint64),
        segment=np.full(count, -1),
        states=states,
        time=np.full(count, time),
        probability=np.ones(count),
        inclusion=np.ones(count),
        weight=np.ones(count),
    )


def _drawn_starts(
    branching: Branching, states: Array, probabilities: Array, time: float
) -> Branches:
    """Each root branches into the starting states."""
    count = branching.roots * branching.replicates
    roots = _roots(np.arange(count), states[:1].repeat(count, axis=0), time)
    shares = np.broadcast_to(probabilities, (count, len(probabilities)))
    followed = branching.follow(roots, shares, branching.uniforms(roots, 0)[0], step=0)
    return followed.branches._replace(states=states[followed.columns])


class _Growth:
    """Grows the trees of all the roots together, by one branching a step."""

    def __init__(
        self, chain: DriverChain, branching: Branching, start: float, horizon: float
    ) -> None:
        self._chain = chain
        self._branching = branching
        self._horizon = horizon
        self._length = horizon - start
        self._segments: list[_Segments] = []
        self._n_segments = 0
        self._finished: list[tuple[Array, Array, Array]] = []

    def step(self, parents: Branches, depth: int) -> Branches:
        """Add a segment to each path, and return the branches that jump at its end."""
        followed, jump_times, slots = self._branch(parents, depth)
        branches, rows, columns = followed
        stays = columns == _STAY
        end = np.where(stays, self._horizon, jump_times[rows])

        # A parent has one segment for staying, and one that all its jumps share.
        _, first, segment = np.unique(2 * rows + stays, return_index=True, return_inverse=True)
        owners = rows[first]
        self._segments.append(
            _Segments(
                parent=parents.segment[owners],
                depth=np.full(len(first), depth, dtype=np.int32),
                begin=parents.time[owners],
                end=end[first],
                states=parents.states[owners],
            )
        )
        branches = branches._replace(segment=self._n_segments + segment, time=end)
        self._n_segments += len(first)

        self._chain.jump(branches.states, slots)
        finished = branches.root[stays], branches.segment[stays], branches.weight[stays]
        self._finished.append(finished)
        return branches.take(np.flatnonzero(~stays))

    def _branch(self, parents: Branches, depth: int) -> tuple[Followed, Array, Array]:
        """The branches to follow; each parent's time of jumping; and each branch's slot."""
        branching = self._branching
        for_time, for_following, for_jump = branching.uniforms(parents, depth + 1)

        # Later jumps depend on several coordinates, and are never so regular as to need a warp.
        is_regular = depth == 0 and branching.replicates > 1
        time_weight = jump_weight = np.ones(len(for_time))
        if is_regular and self._chain.has_steps:
            for_time, time_weight = branching.warped(for_time, parents)
        jump = self._chain.next_jump(parents.states, parents.time, self._horizon, for_time)

        frequent = np.where(jump.rates * self._length >= _FREQUENT, jump.rates, 0.0)
        if is_regular and np.count_nonzero(frequent, axis=1).max() > 1:
            for_jump, jump_weight = branching.warped(for_jump, parents)
        cumulative = np.column_stack([np.zeros(len(frequent)), frequent]).cumsum(axis=1)
        drawn_slot = (cumulative <= for_jump[:, None] * cumulative[:, -1:]).sum(axis=1) - 1

        if branching.roots * branching.replicates > 1:
            shares = _shares(jump, frequent, cumulative[:, -1])
            branches, rows, columns = branching.follow(parents, shares, for_following, depth + 1)
        else:
            rows = np.arange(len(frequent))
            columns = np.full_like(rows, _STAY)
            branches = parents.take(rows)

        is_frequent = columns == _FREQUENT_JUMP
        if is_regular:
            warp = time_weight[rows] * np.where(is_frequent, jump_weight[rows], 1.0)
            weight = branches.weight * np.where(columns == _STAY, 1.0, warp)
            branches = branches._replace(weight=weight)
        slots = np.where(is_frequent, drawn_slot[rows], columns - _FIRST_SLOT)
        return Followed(branches, rows, columns), jump.time, slots

    def segments(self) -> _Segments:
        """Those of every step."""
        return _Segments(*map(np.concatenate, zip(*self._segments)))

    def finished(self) -> Cases:
        """The paths that have reached the horizon."""
        root, segment, weight = map(np.concatenate, zip(*self._finished))
        # In order of root, a path shares most of its segments with the one before it.
        order = np.argsort(root, kind="stable")
        replicate = root[order] // self._branching.roots
        totals = np.bincount(replicate, weight[order])
        return Cases(segment[order], weight[order] / totals[replicate], replicate)


def _shares(jump: NextJump, frequent: Array, frequent_total: Array) -> Array:
    """The probability of each branch given its parent, by parent and column."""
    shares = np.column_stack([np.zeros(len(frequent)), frequent_total, jump.rates - frequent])
    jumping = -np.expm1(-jump.hazard)
    shares *= (jumping / np.maximum(jump.rates.sum(axis=1), TINY))[:, None]
    shares[:, _STAY] = np.exp(-jump.hazard)
    return shares


def roots_for(paths: float, fewest: int) -> int:
    """The roots of each replicate, a power of two, that make at least so many paths in all."""
    return int(2 ** math.ceil(math.log2(max(paths / REPLICATES, fewest))))


@dataclass(frozen=True, eq=False)
class Pilot:
    """A small tree, by which a job is sized. Its seed is its own, so a plan has no luck in it."""

    drivers: Drivers
    tree: PathTree

    @classmethod
    def of(cls, drivers: Drivers, horizon: float, start: float = 0.0) -> Pilot:
        """That of some drivers; or `MethodError`, if their paths cannot be drawn."""
        drivers.require_paths()
        rng = np.random.default_rng(0)
        tree = sample_paths(drivers, horizon, _PILOT_ROOTS, rng, start=start, replicates=1)
        return cls(drivers, tree)

    def scale(self, roots: float) -> float:
        """How many times larger a tree is that has so many roots in each replicate."""
        return 1 if self.tree.is_exact else roots * REPLICATES / _PILOT_ROOTS

    @property
    def mean_jumps(self) -> float:
        """How often the drivers jump on a path, on average."""
        last = self.tree.last
        return float((self.tree.depth[last.segment] * last.weight).sum())

    @property
    def seconds(self) -> float:
        """About how long it takes to grow."""
        segments = len(self.tree.parent)
        periods = 1 + len(self.drivers.driving.breaks)
        stepping = segments * (_SECONDS_A_SEGMENT + _SECONDS_A_RATE * self._slots * periods)
        return stepping + segments * _SECONDS_A_BRANCH * max(self._slots - 1, 0)

    @property
    def memory(self) -> float:
        """About the most bytes that it takes."""
        by_segment = _BYTES_A_SEGMENT + 2 * self.tree.states[0].nbytes
        by_path = _BYTES_A_PATH + _BYTES_A_SLOT * self._slots
        return float(len(self.tree.parent) * by_segment + self.tree.n_paths * by_path)

    @property
    def _slots(self) -> int:
        driving = self.drivers.driving
        return int(first_slots(driving)[-1]) + len(driving.shocks)
