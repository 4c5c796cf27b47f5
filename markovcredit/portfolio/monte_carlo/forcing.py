"""Paths on which a few transitions are forced, so that no rare event or chain of them is missed.

A forced transition comes at a uniform time up to the horizon T. It falls on the name i with the
probability q_i, and is that name's transition j with the probability c_j. All others come at their
rates. If the transitions of a path had the rates r_1, ..., r_m, its likelihood with k forced ones
over that under the model is

    k! e_k(x_1, ..., x_m),    x = q_i c_j / (T r),

where e_k is the elementary symmetric polynomial: the sum over every choice of which k were forced.
A starting state of probability p that is forced, as one of s possible ones, has x = q / (s p).
Under importance multipliers, each r is the multiplied rate.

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
from markovcredit.simulation.starts import StartSampler
from markovcredit.simulation.weighted_paths import Forcing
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
    can_jump: Array
    """(names,) Whether some transition leaves a state in which it can start."""
    reads: sparse.csr_array
    """(names + groups, names + groups) From each name to the names and groups that its rates
    depend on; then from each group to its members."""
    importance: Array
    """(names,) What the probability of being forced is in proportion to."""

    @classmethod
    def of(
        cls, compiled: CompiledModel, starts: StartSampler, horizon: float, spans: Array
    ) -> ForcingSampler | None:
        """The sampler for components whose losses range over `spans`; None if nothing is random."""
        can_jump = _can_jump(compiled, starts) & (horizon > 0)
        if not (can_jump.any() or starts.uncertain):
            return None
        reads = _reads(compiled)
        return cls(
            starts=starts,
            horizon=horizon,
            can_jump=can_jump,
            reads=reads,
            importance=_importance(compiled, reads, spans),
        )

    def aimed_at(self, names: Array, migrating: Array) -> ForcingSampler:
        """The same, with half the probability on what sets some names' intensities.

        That is the names that they read, and so on; and those of them that are `migrating`.
        """
        # A random walk from them, along what each reads.
        steps = sparse.diags_array(1 / self.reads.sum(axis=1).clip(1)) @ self.reads
        walkers = np.zeros(self.reads.shape[0])
        walkers[names] = 1.0
        visits = np.zeros(self.reads.shape[0])
        visits[migrating] = 1.0
        for _ in range(_STEPS):
            walkers = steps.T @ walkers
            visits += walkers

        aim = visits[: len(self.importance)]
        return replace(self, importance=_shares(self.importance) + _shares(aim))

    @cached_property
    def _probabilities(self) -> Array:
        """That a forced transition falls on each name; then, on each of ``starts.uncertain``."""
        by_start = [self.importance[columns].sum() for columns, _ in self.starts.uncertain]
        return _shares(np.append(np.where(self.can_jump, self.importance, 0.0), by_start))

    def draw(
        self, rng: np.random.Generator, starts: Starts, forced: int, transition_groups: int
    ) -> Forcing:
        """So many forced transitions for each path. The starts that are forced change in place."""
        shape = len(starts.drawn), forced
        probabilities = self._probabilities
        names = len(self.importance)
        chosen = _stratified_choices(rng, probabilities, shape)
        # Negative where the choice is a name.
        forced_starts = chosen - names

        times = np.where(forced_starts < 0, self.horizon * rng.random(shape), np.inf)
        order = np.argsort(times, axis=1)
        ratios = self._force_starts(rng, starts, forced_starts)
        # No multiplier changes the probability of a start.
        by_group = np.zeros((len(ratios), transition_groups + 1))
        by_group[:, -1] = ratios[:, 1]
        return Forcing(
            densities=probabilities[:names] / (self.horizon or 1.0),
            times=np.take_along_axis(times, order, axis=1),
            names=np.take_along_axis(chosen, order, axis=1).astype(np.uint32),
            ratios=ratios,
            by_group=by_group,
        )

    def _force_starts(
        self, rng: np.random.Generator, starts: Starts, forced_starts: Array
    ) -> Array:
        """Draw anew the starts that are forced, and return the ratios that all the starts bring.

        `forced_starts` has, by path and forced transition, a place in ``self.starts.uncertain``.
        """
        ratios = np.zeros((len(forced_starts), 1 + max(FORCED_SHARES)))
        ratios[:, 0] = 1.0
        numbers = np.arange(1, ratios.shape[1])
        is_impossible = np.zeros(len(forced_starts), bool)
        by_start = self._probabilities[len(self.importance) :]

        first = 0
        for start, (columns, probabilities) in enumerate(self.starts.uncertain):
            drawn = starts.drawn[:, first : first + len(columns)]
            first += len(columns)
            times_forced = (forced_starts == start).sum(axis=1)
            is_impossible |= times_forced > 1
            possible = np.argwhere(probabilities)
            paths = np.flatnonzero(times_forced)
            drawn[paths] = possible[rng.integers(len(possible), size=len(paths))]

            probability = probabilities[tuple(drawn.T)].clip(_RAREST_START)
            ratio = by_start[start] / (len(possible) * probability)
            with np.errstate(over="ignore"):
                ratios[:, 1:] += numbers * ratio[:, None] * ratios[:, :-1]
        ratios[is_impossible] = np.inf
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
        (number[name], i)
        for i, shock in enumerate(compiled.shocks, len(number))
        for name in shock.members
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

    parts = (
        np.ones(names),
        spans / obligors.clip(1),
        np.where(is_obligor, reach, 0.0),
        np.where(is_obligor, 0.0, reach),
    )
    return np.asarray(sum(map(_shares, parts)))


def _can_jump(compiled: CompiledModel, starts: StartSampler) -> Array:
    """By name: whether some transition leaves a state in which it can start."""
    components = compiled.components
    # Thousands of firms may share one array of origins.
    distinct = {id(component.origin): component.origin for component in components}
    origins = {key: set(origin.tolist()) for key, origin in distinct.items()}
    can_jump = [state in origins[id(x.origin)] for x, state in zip(components, starts.row.tolist())]
    for column in starts.drawn_columns:
        can_jump[column] = len(components[column].origin) > 0
    # A shock is always yet to come.
    return np.array(can_jump + [True] * len(compiled.shocks))
