"""Weighted paths of the primary components, as a quadrature rule for expectations over them.

With a cumulative exit rate H to go until the next date, a path branches. With probability exp(-H)
it stays. Otherwise it jumps, at a time drawn given that it does: there is a branch for
each rare transition, and one for a draw among the frequent ones. So each number of jumps, and each
rare event, is a stratum with its own weight. A branch of probability p is followed with a chance of
about p^(1/4), and weighted by the inverse of that, so the tree stays small but reaches far tails.
While there are few sequences of jumps, each is followed in every replicate, however rare it is.

Each tree grows from one scrambled Sobol point. Independent scramblings, the *replicates*, give the
error of whatever is computed from the paths.

Reference: Owen (1997), Scrambled net variance for integrals of smooth functions, Annals of
Statistics 25.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.errors import MethodError
from markovcredit.independence.drivers import SIMULATE
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import finite
from markovcredit.statespace.transitions import starting_states

MAX_JUMPS, MAX_STARTS = 1500, 4096
_SOBOL_STEPS, _BITS = 24, 30
_MIXERS = np.random.SeedSequence(0).generate_state(3, np.uint64)[:, None] | np.uint64(1)
# A transition is frequent if it would be made this often over the whole horizon.
_FREQUENT = 1.0
# A branch is followed with chance p + boost x p^_POWER. The boost falls to keep to _WIDTH a root.
_POWER, _BOOST, _WIDTH = 0.25, 2.0, 4.0
# Among a dozen factors it falls this far, and a tree that branched on would grow exponentially.
_LEAST_BOOST = 1e-9
# A branch that is dropped less often could be dropped in no replicate, which would hide its error.
_NEARLY_SURE = 0.75
# Each sequence of jumps is followed from so many roots. Of two or more, a net is sure to have one.
_FEWEST_FOLLOWED = 4
# That may add so many branches to a replicate at each step, of those that are not negligible.
_MOST_ADDED, _NEGLIGIBLE = 128, 1e-16
# A warp shifts the points by up to a quarter of so many of their gaps, and has at most this slope.
_WARP_GAPS, _STEEPEST_WARP = 8.0, 0.5
# A stratum with so many branches followed is hardly ever empty.
_WELL_SAMPLED = 16
# After so many steps the start and a jump's time are drawn, and no stratum has equal weights.
_EQUAL_STEPS = 2


class Ends(NamedTuple):
    """The paths that reach one date. The weights of each replicate add up to one."""

    segment: Array
    weight: Array
    replicate: Array


@dataclass(frozen=True, eq=False)
class PathTree:
    """Paths as a tree of segments, in each of which no primary component moves."""

    names: tuple[Name, ...]
    parent: Array
    depth: Array
    begin: Array
    end: Array
    states: Array
    """By segment: the position of each of `names`, and then whether each shock has struck."""
    ends: list[Ends]
    replicates: int
    is_exact: bool
    """Whether nothing moves, so that these are all the paths."""
    _regimes: dict[tuple[Name, ...], tuple[Array, Array]] = field(default_factory=dict)

    def regimes(self, sources: tuple[Name, ...]) -> tuple[Array, Array]:
        """The distinct rows of the positions of `sources`, and the row of each segment."""
        if sources not in self._regimes:
            columns = [self.names.index(name) for name in sources]
            code = np.zeros(len(self.parent), dtype=np.int64)
            for column in columns:
                if code.max() > 2**40:
                    code = np.unique(code, return_inverse=True)[1]
                code = code * (int(self.states[:, column].max()) + 1) + self.states[:, column]
            _, first, which = np.unique(code, return_index=True, return_inverse=True)
            self._regimes[sources] = self.states[first][:, columns].astype(np.int64), which
        return self._regimes[sources]

    def struck(self, segments: Array, shocks: Sequence[int]) -> Array:
        """Whether one of `shocks` has come before each of `segments`."""
        return np.asarray(self.states[:, len(self.names) :][segments][:, shocks].any(axis=1))

    def until_struck(self, segments: Array, shocks: Sequence[int]) -> Array:
        """On the way to each of `segments`: the one that the first of `shocks` ends, if any."""
        found, rows = segments.copy(), np.arange(len(segments))
        while len(rows := rows[self.struck(found[rows], shocks)]):
            found[rows] = self.parent[found[rows]]
        return found

    def sections(self) -> Callable[[float], Ends]:
        """What gives, for any time, the segments then under way of the paths to the last date.

        Siblings in the same states are the same path until one ends, so one stands for them all.
        """
        last, weight, replicate = self.ends[-1]
        weights, owner = np.bincount(last, weight, len(self.parent)), np.zeros_like(self.parent)
        owner[last] = replicate
        for depth in range(self.depth.max(), 0, -1):
            rows = np.flatnonzero((self.depth == depth) & (weights > 0))
            np.add.at(weights, self.parent[rows], weights[rows])
            owner[self.parent[rows]] = owner[rows]
        # The longest of them comes first, to be the one.
        order = np.argsort(-self.end, kind="stable")
        keys = np.column_stack([self.parent, self.states])[order]
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        alike, horizon = np.empty_like(order), self.end.max()
        alike[order] = order[first][which.ravel()]

        def at(t: float) -> Ends:
            running = (self.begin <= t) & (t < self.end) & (weights > 0)
            rows = np.flatnonzero(running) if t < horizon else np.unique(last)
            return Ends(alike[rows], weights[rows], owner[rows])

        return at


class _Branches(NamedTuple):
    """The paths that are being followed."""

    root: Array
    lineage: Array
    """A hash of its branchings."""
    segment: Array
    states: Array
    time: Array
    date: Array
    """The number of the next."""
    probability: Array
    """Of its branchings, given its draws."""
    chance: Array
    """That it was followed so far."""
    weight: Array

    def take(self, rows: Array) -> _Branches:
        return _Branches(*(column[rows] for column in self))


def period_edges(compiled: CompiledModel, horizon: float) -> Array:
    """From 0 to the horizon, the times between which the rates are constant."""
    return np.array([0.0, *(t for t in compiled.breaks if 0 < t < horizon), horizon])


class _Transitions:
    """The primary chain. A state's transitions fill a row of *slots*, padded with zeros."""

    def __init__(self, primary: CompiledModel, horizon: float) -> None:
        self._primary, self._edges = primary, period_edges(primary, horizon)
        self._periods = [primary.at(t) for t in self._edges[:-1]]
        self.has_steps = len(self._periods) > 1
        degrees = [np.bincount(c.origin, minlength=1).max() for c in primary.components]
        self._first = np.cumsum([0, *degrees])
        self.slots = int(self._first[-1]) + len(primary.shocks)
        self._members = [[x for x in s.members if x in primary.by_name] for s in primary.shocks]

    def rates(self, states: Array, period: Array) -> Array:
        """By row and slot."""
        names = self._primary.names
        found = np.zeros((len(states), self.slots))
        for number in np.unique(period):
            rows, model = np.flatnonzero(period == number), self._periods[number]
            for column, component in enumerate(model.components):
                own, moves = component.leaving(states[rows, column])
                given = {x: states[rows[own], names.index(x)] for x in component.sources}
                slots = moves - np.searchsorted(component.origin, component.origin)[moves]
                with np.errstate(over="ignore", invalid="ignore"):
                    found[rows[own], self._first[column] + slots] = component.rates(given, moves)
            for i, shock in enumerate(model.shocks):
                given = {x: states[rows, names.index(x)] for x in shock.rate.sources}
                found[rows, self._first[-1] + i] = shock.at(given) * (
                    1 - states[rows, len(names) + i]
                )
        finite(float(found.sum()))
        return found

    def next_jump(
        self, states: Array, begin: Array, end: Array, uniforms: Array
    ) -> tuple[Array, Array, Array]:
        """The cumulative exit rate to `end`; a jump's time, given one by then; and its rates."""
        rows, count = np.arange(len(states)), len(self._periods)
        exits, edges = (
            np.empty((len(rows), count)),
            np.clip(self._edges, begin[:, None], end[:, None]),
        )
        for number in range(count):
            rates = self.rates(states, np.full(len(rows), number))
            exits[:, number] = rates.sum(axis=1)
        hazard = np.column_stack([0 * begin, exits * np.diff(edges)]).cumsum(axis=1)
        drawn = -np.log1p(uniforms * np.expm1(-hazard[:, -1]))
        period = np.minimum((hazard[:, 1:] <= drawn[:, None]).sum(axis=1), count - 1)
        wait = (drawn - hazard[rows, period]) / np.maximum(exits[rows, period], 1e-300)
        time = np.minimum(edges[rows, period] + wait, end)
        return hazard[:, -1], time, rates if count == 1 else self.rates(states, period)

    def jump(self, states: Array, slots: Array) -> None:
        """Make a transition in each row, in place; or none, where the slot is negative."""
        primary = self._primary
        for column, component in enumerate(primary.components):
            own = slots - self._first[column]
            rows = np.flatnonzero((own >= 0) & (slots < self._first[column + 1]))
            moves = np.searchsorted(component.origin, states[rows, column]) + own[rows]
            states[rows, column] = component.destination[moves]
        for i, members in enumerate(self._members):
            rows = np.flatnonzero(slots == self._first[-1] + i)
            states[rows, len(primary.names) + i] = 1
            for name in members:
                column = primary.names.index(name)
                states[rows, column] = primary.by_name[name].after_shock[states[rows, column]]


class _Sampler:
    """Grows all the trees together, by one branching a step."""

    def __init__(self, roots: int, replicates: int, rng: np.random.Generator) -> None:
        self.roots, self.replicates, self._rng = roots, replicates, rng
        self._boost = _BOOST

    def uniforms(self, branches: _Branches, step: int) -> Array:
        """Three for each branch: for its time, for following its branches, and for its jump."""
        if step >= _SOBOL_STEPS or self.roots == 1:
            return self._rng.random((3, len(branches.root)))
        if step == 0:
            from scipy.stats import qmc

            size, power = 3 * _SOBOL_STEPS, self.roots.bit_length() - 1
            nets = (qmc.Sobol(size, seed=self._rng) for _ in range(self.replicates))
            points = np.hstack([net.random_base2(power).T for net in nets])
            self._points = np.ldexp(points, _BITS).astype(np.uint32)
        # The first coordinates are the best, and step 0 only draws the start.
        first = 3 * ((step - 1) % _SOBOL_STEPS)
        # The branches of one root must not draw alike. A digital shift keeps the points a net.
        shifts = _MIXERS * branches.lineage >> np.uint64(64 - _BITS)
        return np.asarray((self._points[first : first + 3, branches.root] ^ shifts) / 2.0**_BITS)

    def warped(self, uniforms: Array, branches: _Branches) -> tuple[Array, Array]:
        """The points, shifted smoothly and differently in each replicate; and their weights.

        Evenly spaced points may fall alike about a discontinuity in every replicate. All would then
        make the same error, and none would show it.
        """
        bend = min(_WARP_GAPS / self.roots, _STEEPEST_WARP)
        bends = self._rng.uniform(-bend, bend, self.replicates)[branches.root // self.roots]
        return uniforms + bends * uniforms * (1 - uniforms), 1 + bends * (1 - 2 * uniforms)

    def follow(
        self, branches: _Branches, shares: Array, uniforms: Array, step: int
    ) -> tuple[_Branches, Array]:
        """Those followed of the branches with `shares`, by row and column; and their columns."""
        # A probability that underflows has no chance of being followed.
        rows, columns = np.nonzero(shares * branches.probability[:, None])
        share, before = shares[rows, columns], branches.chance[rows]
        probability = branches.probability[rows] * share
        ratio = self._ratios(probability, before, share)

        # Systematic sampling among siblings: where their chances add up to one, just one is kept.
        passed = np.zeros(shares.shape)
        passed[rows, columns] = ratio
        kept = (passed.cumsum(axis=1)[rows, columns] + uniforms[rows]) % 1.0 < ratio
        weight = branches.weight[rows] * share / ratio
        if step < _EQUAL_STEPS:
            _, parent = np.unique(branches.lineage, return_inverse=True)
            parent = parent * self.replicates + branches.root // self.roots
            _, strata = np.unique(parent[rows] * shares.shape[1] + columns, return_inverse=True)
            weight *= self._exact_strata(strata, weight, ratio, kept)

        followed = branches.take(rows[kept])
        lineage = (followed.lineage + columns[kept].astype(np.uint64) + np.uint64(1)) * _MIXERS[0]
        followed = followed._replace(
            lineage=lineage ^ lineage >> np.uint64(29),
            probability=probability[kept],
            chance=(before * ratio)[kept],
            weight=weight[kept],
        )
        return followed, np.array([rows[kept], columns[kept]])

    def _ratios(self, probability: Array, before: Array, share: Array) -> Array:
        """The chance that each branch is followed, given that of its parent."""
        boosted = probability**_POWER
        while self._boost >= _LEAST_BOOST:
            ratio = np.minimum((probability + self._boost * boosted) / before, 1.0)
            if ratio.sum() <= _WIDTH * self.roots * self.replicates:
                break
            self._boost *= 0.8
        else:
            # Each path goes on as one, by plain Monte Carlo, so the tree cannot widen.
            return share
        # One replicate is a pilot, whose cost must be in proportion to its roots.
        if self.replicates > 1:
            ratio = self._with_rarest(ratio, probability, before)
        return np.where(ratio < _NEARLY_SURE, ratio, 1.0)

    def _with_rarest(self, ratio: Array, probability: Array, before: Array) -> Array:
        """The ratios, raised so that the rarest branches all have one chance of being followed."""
        least = _FEWEST_FOLLOWED / self.roots
        rare = np.flatnonzero((ratio * before < least) & (probability > _NEGLIGIBLE))
        own, parents = ratio[rare], before[rare]
        while True:
            raised = np.clip(least / parents, own, 1.0)
            if (raised - own).sum() <= _MOST_ADDED * self.replicates:
                break
            least /= 2
        ratio[rare] = raised
        return ratio

    def _exact_strata(self, strata: Array, weight: Array, ratio: Array, kept: Array) -> Array:
        """Factors that undo the chance in how many branches of a stratum were kept.

        Only where they have equal weights, and some must be kept: otherwise that would be biased.
        """
        expected, drawn = np.bincount(strata, ratio), np.bincount(strata, kept)
        one = np.zeros(len(expected))
        one[strata] = weight
        is_equal = np.bincount(strata, np.abs(weight - one[strata]) > 1e-9 * weight) == 0
        is_net = np.bincount(strata) == self.roots
        is_sure = expected >= np.where(is_net, 2, _WELL_SAMPLED)
        known = is_equal & is_sure & (drawn > 0)
        return np.asarray(np.divide(expected, drawn, out=np.ones(len(drawn)), where=known)[strata])


def sample_paths(
    primary: CompiledModel,
    dates: Sequence[float],
    roots: int,
    replicates: int,
    rng: np.random.Generator,
    cure: str = SIMULATE,
) -> PathTree:
    """Paths to each of the increasing `dates`, from `roots` points (a power of two) a replicate.

    If nothing can move, the rule is exact: it has one replicate, and a path for each start.
    """
    chain, (states, mass) = _Transitions(primary, dates[-1]), primary_starts(primary, cure)
    moves = bool(chain.next_jump(states, 0 * mass, 0 * mass + dates[-1], 0 * mass)[0].any())
    sampler = _Sampler(roots, replicates, rng) if moves else _Sampler(1, 1, rng)
    live = _first_branches(sampler, states, mass, moves)
    segments, arrivals = [], []
    for segment, arrived in _grow(chain, sampler, live, np.array(dates, dtype=float), cure):
        segments.append(segment)
        arrivals.append((arrived.date, arrived.root, arrived.segment, arrived.weight))
    next_date, root, last, weight = map(np.concatenate, zip(*arrivals))
    ends = []
    for number in range(len(dates)):
        # In order of root, a path shares most of its segments with the one before it.
        rows = np.flatnonzero(next_date == number + 1)
        rows = rows[np.argsort(root[rows], kind="stable")]
        replicate = root[rows] // sampler.roots
        total = np.bincount(replicate, weight[rows])
        ends.append(Ends(last[rows], weight[rows] / total[replicate], replicate))
    parent, depth, begin, end, states = map(np.concatenate, zip(*segments))
    return PathTree(
        primary.names, parent, depth, begin, end, states, ends, sampler.replicates, not moves
    )


def primary_starts(primary: CompiledModel, cure: str = SIMULATE) -> tuple[Array, Array]:
    """The rows of `PathTree.states` in which paths can start, and their probabilities."""
    if (count := math.prod(int(np.count_nonzero(x.values)) for x in primary.start)) > MAX_STARTS:
        raise MethodError(
            f"method='conditional' takes at most {MAX_STARTS:,} starting states of the names that "
            f"act on others or start jointly, and there are {count:,}; {cure}"
        )
    states, masses = starting_states(primary) if primary.start else (np.zeros((1, 0)), [np.ones(1)])
    struck = np.zeros((len(states), len(primary.shocks)))
    kind = np.min_scalar_type(-max((c.size for c in primary.components), default=1) - 1)
    return np.hstack([states, struck]).astype(kind), np.prod(masses, axis=0)


def _first_branches(sampler: _Sampler, states: Array, mass: Array, moves: bool) -> _Branches:
    count = sampler.roots * sampler.replicates
    zeros, ones = np.zeros(count, dtype=np.int64), np.ones(count)
    roots, lineage = np.arange(count), zeros.astype(np.uint64)
    live = _Branches(roots, lineage, zeros - 1, states[zeros], 0 * ones, zeros, ones, ones, ones)
    if not moves:
        return live.take(zeros.repeat(len(mass)))._replace(states=states, weight=mass)
    shares = np.broadcast_to(mass, (count, len(mass)))
    live, (_, columns) = sampler.follow(live, shares, sampler.uniforms(live, 0)[0], step=0)
    return live._replace(states=states[columns])


def _grow(
    chain: _Transitions, sampler: _Sampler, live: _Branches, dates: Array, cure: str
) -> Iterator[tuple[tuple[Array, ...], _Branches]]:
    """Step by step: the new segments, and the branches that have come to a date."""
    count = 0
    for depth in range(MAX_JUMPS + len(dates)):
        for_time, for_following, for_jump = sampler.uniforms(live, depth + 1)
        # Later jumps depend on several coordinates, and are never so regular.
        is_regular = depth == 0 and sampler.replicates > 1
        time_weight = jump_weight = np.ones(len(for_time))
        if is_regular and chain.has_steps:
            for_time, time_weight = sampler.warped(for_time, live)
        hazard, time, rates = chain.next_jump(live.states, live.time, dates[live.date], for_time)
        frequent = rates * (rates * dates[-1] >= _FREQUENT)
        if is_regular and np.count_nonzero(frequent, axis=1).max() > 1:
            for_jump, jump_weight = sampler.warped(for_jump, live)
        cumulative = np.column_stack([0 * time, frequent]).cumsum(axis=1)
        drawn = (cumulative <= for_jump[:, None] * cumulative[:, -1:]).sum(axis=1) - 1
        # Column 0 stays, column 1 makes the frequent jump that was drawn, and the rest are slots.
        shares = np.column_stack([0 * time, cumulative[:, -1], rates - frequent])
        shares *= (-np.expm1(-hazard) / np.maximum(rates.sum(axis=1), 1e-300))[:, None]
        shares[:, 0] = np.exp(-hazard)
        if sampler.roots * sampler.replicates > 1:
            after, (rows, columns) = sampler.follow(live, shares, for_following, depth + 1)
        else:
            rows = np.arange(len(time))
            after, columns = live.take(rows), 0 * rows
        stays = columns == 0
        if is_regular:
            warps = time_weight[rows] * np.where(columns == 1, jump_weight[rows], 1.0)
            after = after._replace(weight=after.weight * np.where(stays, 1.0, warps))
        end = np.where(stays, dates[after.date], time[rows])
        # A branch's jumps all share one segment.
        _, first, which = np.unique(2 * rows + stays, return_index=True, return_inverse=True)
        own, depths = rows[first], np.full(len(first), depth, dtype=np.int32)
        segment = live.segment[own], depths, live.time[own], end[first], live.states[own]
        chain.jump(after.states, np.where(columns == 1, drawn[rows], columns - 2))
        after = after._replace(segment=count + which, time=end, date=after.date + stays)
        yield segment, after.take(np.flatnonzero(stays))
        live, count = after.take(np.flatnonzero(after.date < len(dates))), count + len(own)
        if not len(live.root):
            return
    raise MethodError(
        f"method='conditional' follows at most {MAX_JUMPS:,} jumps of the factors and firms that "
        f"act on others, and these make more; {cure}"
    )
