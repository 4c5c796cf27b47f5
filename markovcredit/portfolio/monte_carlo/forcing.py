"""Paths on which a few transitions are forced, so that no rare event or chain of them is missed.

A forced transition comes at a uniform time up to the horizon T. It falls on the name i with the
probability q_i, and is that name's transition j with the probability c_j. All others come at their
rates. If the transitions of a path had the rates r_1, ..., r_m, its likelihood with k forced ones
over that under the model is

    k! e_k(x_1, ..., x_m),    x = q_i c_j / (T r),

where e_k is the elementary symmetric polynomial: the sum over every choice of which k were forced.
A starting state of probability p that is forced, as one of s possible ones, has x = q / (s p).
Under a tilt, each r is the tilted rate.

So how often an outcome is drawn depends on how many rare transitions it needs, not on how rare they
are, nor on how contagion has changed their rates. A path whose forced transition is impossible has
the weight 0.

References: Lewis and Böhm (1984), Monte Carlo simulation of Markov unreliability models, Nuclear
Engineering and Design 77; Shahabuddin (1994), Importance sampling for the simulation of highly
reliable Markovian systems, Management Science 40.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from markovcredit._lib.typing import Array, Name
from markovcredit.simulation.chunks import StartSampler
from markovcredit.simulation.grouped.draw import Forcing
from markovcredit.simulation.grouped.layout import ClassTables
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.effects import Group
from markovcredit.statespace.paths import Starts

FORCED_SHARES = {1: 0.06, 2: 0.07, 3: 0.04, 4: 0.02}
"""By number of forced transitions: the share of the paths. Longer chains are seldom hit."""

# The inverse of a smaller probability could be infinite.
_RAREST_START = 1e-300
# A cause is looked for so many steps away. A group takes a step of its own.
_STEPS = 4


@dataclass(frozen=True, eq=False)
class ForcingSampler:
    """Where forced transitions fall. A name is the number of a component, or of a shock."""

    starts: StartSampler
    horizon: float
    can_move: Array
    """By name."""
    reads: sparse.csr_array
    """From each name to the names and groups that it reads; then from groups to their members."""
    importance: Array
    """By name: what the probability of being forced is in proportion to."""

    @classmethod
    def of(
        cls, compiled: CompiledModel, tables: ClassTables, starts: StartSampler, spans: Array
    ) -> ForcingSampler | None:
        """That for components whose losses range over `spans`; None if nothing is random."""
        horizon = float(tables.dates[-1])
        can_move = _can_move(tables, starts) & (horizon > 0)
        if not (can_move.any() or starts.uncertain):
            return None
        reads = _reads(compiled)
        return cls(starts, horizon, can_move, reads, _importance(compiled, reads, spans))

    def aimed_at(self, names: Array, migrating: Array) -> ForcingSampler:
        """With half the probability on what sets some names' intensities.

        That is the names that they read, and so on; and those of them that are `migrating`.
        """
        # A random walk from them, along what each reads.
        steps = sparse.diags_array(1 / self.reads.sum(axis=1).clip(1)) @ self.reads
        at, visits = np.zeros((2, self.reads.shape[0]))
        at[names] = visits[migrating] = 1.0
        for _ in range(_STEPS):
            at = steps.T @ at
            visits += at
        aim = visits[: len(self.importance)]
        return replace(self, importance=_shares(self.importance) + _shares(aim))

    @cached_property
    def _probabilities(self) -> Array:
        """That it is a transition of each name; then, the start of each of ``starts.uncertain``."""
        by_start = [self.importance[columns].sum() for columns, _ in self.starts.uncertain]
        return _shares(np.append(self.importance * self.can_move, by_start))

    def draw(self, rng: np.random.Generator, starts: Starts, forced: int, features: int) -> Forcing:
        """So many forced transitions for each path. The starts that are forced change in place."""
        shape = len(starts.drawn), forced
        probabilities = self._probabilities
        names = len(self.importance)
        chosen = _stratified_choices(rng, probabilities, shape)
        groups = chosen - names

        times = np.where(groups < 0, self.horizon * rng.random(shape), np.inf)
        order = np.argsort(times, axis=1)
        ratios = self._force_starts(rng, starts, groups)
        by_feature = np.zeros((len(ratios), features + 1))
        by_feature[:, -1] = ratios[:, 1]
        return Forcing(
            densities=probabilities[:names] / (self.horizon or 1.0),
            times=np.take_along_axis(times, order, axis=1),
            names=np.take_along_axis(chosen, order, axis=1).astype(np.uint32),
            ratios=ratios,
            by_feature=by_feature,
        )

    def _force_starts(self, rng: np.random.Generator, starts: Starts, groups: Array) -> Array:
        """Draw anew the starts of each path's `groups`; and give the ratios that starts bring."""
        ratios = np.zeros((len(groups), 1 + max(FORCED_SHARES)))
        ratios[:, 0] = 1.0
        numbers = np.arange(1, ratios.shape[1])
        is_void = np.zeros(len(groups), bool)
        by_start, done = self._probabilities[len(self.importance) :], 0
        for group, (columns, probabilities) in enumerate(self.starts.uncertain):
            drawn = starts.drawn[:, done : done + len(columns)]
            done += len(columns)
            times_forced = (groups == group).sum(axis=1)
            is_void |= times_forced > 1
            possible = np.argwhere(probabilities)
            paths = np.flatnonzero(times_forced)
            drawn[paths] = possible[rng.integers(len(possible), size=len(paths))]

            probability = probabilities[tuple(drawn.T)].clip(_RAREST_START)
            ratio = by_start[group] / (len(possible) * probability)
            with np.errstate(over="ignore"):
                ratios[:, 1:] += numbers * ratio[:, None] * ratios[:, :-1]
        ratios[is_void] = np.inf
        return ratios


def _stratified_choices(
    rng: np.random.Generator, probabilities: Array, shape: tuple[int, int]
) -> Array:
    """Draws that are independent along a row, and close to their probabilities down a column.

    This is Latin hypercube sampling. Standard errors take no credit for it, so they err on the safe
    side.
    """
    rows, columns = shape
    strata = rng.permuted(np.tile(np.arange(rows), (columns, 1)), axis=1).T
    uniforms = (strata + rng.random(shape)) / rows
    cumulative = np.cumsum(probabilities)
    chosen = np.searchsorted(cumulative, uniforms * cumulative[-1], side="right")
    # Rounding may take a uniform to 1.
    return np.asarray(chosen.clip(max=np.flatnonzero(probabilities)[-1]))


def _shares(values: Array) -> Array:
    return np.asarray(values / (values.sum() or 1.0))


def _reads(compiled: CompiledModel) -> sparse.csr_array:
    """The graph of ``ForcingSampler.reads``. A shock's members read it."""
    number: dict[Name | Group, int] = {name: i for i, name in enumerate(compiled.names)}
    read = [compiled.parents[name] for name in compiled.names]
    groups = dict.fromkeys(x for parents in read for x in parents if isinstance(x, Group))
    first_group = len(number) + len(compiled.shocks)
    edges = [
        (number[name], shock)
        for shock, struck in enumerate(compiled.shocks, len(number))
        for name in struck.members
    ]
    number |= {group: i for i, group in enumerate(groups, first_group)}
    edges += [(i, number[x]) for i, parents in enumerate(read) for x in parents]
    edges += [(number[group], number[name]) for group in groups for name in group.names]
    size = first_group + len(groups)
    rows, columns = np.array(edges, dtype=int).reshape(-1, 2).T
    return sparse.csr_array((np.ones(len(edges)), (rows, columns)), shape=(size, size))


def _importance(compiled: CompiledModel, reads: sparse.csr_array, spans: Array) -> Array:
    """By name: four distributions added up, so that no one of them need be right.

    They are equal; by the loss of one obligor; and by the losses that a name acts on, among the
    obligors and among the factors and shocks.
    """
    obligors = np.array([*(c.n_obligors for c in compiled.components), *[0] * len(compiled.shocks)])
    names = len(obligors)
    is_obligor = obligors > 0
    spans = np.pad(spans, (0, len(compiled.shocks)))

    # Any loss may hang on a factor that a name acts on.
    at_stake = np.where(is_obligor, spans, spans.sum())
    direct = reads[:names].T @ at_stake
    reach = (direct + reads[names:].T @ direct[names:])[:names]

    parts = np.ones(names), spans / obligors.clip(1), reach * is_obligor, reach * ~is_obligor
    return np.asarray(sum(map(_shares, parts)))


def _can_move(tables: ClassTables, starts: StartSampler) -> Array:
    """By name: whether some transition leaves a state in which it can start."""
    opening = tables.opening
    kinds = opening.kinds[opening.classes["kind"][opening.names["first_class"]]]
    leaving = kinds["leaving_at"] + opening.names["state"]
    found = tables.integers[leaving + 1] > tables.integers[leaving]
    for columns, _ in starts.uncertain:
        found[columns] = kinds["move_end"][columns] > kinds["move"][columns]
    return np.asarray(found)
