"""Chunks of paths, read for a portfolio's loss. A chunk can be drawn again from its seed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import NamedTuple

import numpy as np

from markovcredit._lib.arrays import joined, offsets_of, runs
from markovcredit._lib.typing import Array
from markovcredit.portfolio.engine import Job
from markovcredit.portfolio.monte_carlo.forcing import ForcingSampler
from markovcredit.portfolio.monte_carlo.importance_sampling import Mixture
from markovcredit.portfolio.monte_carlo.transition_groups import choose_transition_groups
from markovcredit.simulation.conventions import default_states
from markovcredit.simulation.source import Chunk, PathSource, Task
from markovcredit.simulation.starts import StartSampler
from markovcredit.simulation.weighted_paths import (
    NO_CONDITIONAL_DEFAULT,
    ConditionalDefault,
    WeightedPaths,
)
from markovcredit.statespace.compiled_model import CompiledModel

NOT_A_FIRM = -1
"""The default state of a pool, of a factor, or of a firm that cannot default."""

_CERTAIN_LGD = (0.0, 0.0, 0.0)


class Changes(NamedTuple):
    """Every step by which a name's loss leaves that of its opening state, in order for each."""

    path: Array
    """(changes,)"""
    name: Array
    """(changes,)"""
    amount: Array
    """(changes,) What it adds to the loss."""
    state: Array
    """(changes,) The state entered."""
    is_own_default: Array
    """(changes,) Whether it is a firm's default by its own intensity, and not one at the start or
    in a shock."""


class Outcome(NamedTuple):
    """A chunk, drawn and read."""

    losses: Array
    """(paths,)"""
    changes: Changes
    drawn: WeightedPaths
    rng: np.random.Generator
    """The chunk's generator, for any more draws."""

    def weights(self, mixture: Mixture) -> Array:
        """The weights of its paths, as some of a mixture's."""
        return mixture.weights(self.drawn.counts, self.drawn.hazards, self.drawn.proposal.forcing)


@dataclass(frozen=True, eq=False, kw_only=True)
class LossPaths:
    """All that a worker needs, as plain arrays. A name is the number of a component."""

    source: PathSource
    forcing: ForcingSampler | None
    losses: Array
    """(states,) The mean loss of each name in each of its states."""
    offsets: Array
    """(names + 1,) Where each name's states begin."""
    spans: Array
    """(names,) Its greatest mean loss less its least; or 0, if its state is certain."""
    default_state: Array
    """(names,) That of a single firm, and otherwise NOT_A_FIRM."""
    beta: Array
    """(names, 3) Its exposure and the two parameters of its LGD; or zeros, if that is certain."""

    @classmethod
    def of(cls, job: Job) -> LossPaths:
        """The paths of a job."""
        compiled = job.compiled
        given = job.losses.by_state
        by_name = [
            given[x.name] if x.name in given else np.zeros(x.size) for x in compiled.components
        ]
        losses = joined(by_name, float)
        offsets = offsets_of(list(map(len, by_name)))
        least = np.minimum.reduceat(losses, offsets[:-1])
        spans = np.maximum.reduceat(losses, offsets[:-1]) - least

        # States in which nothing is lost share a code, so transitions among them go unreported.
        _, states = runs(np.diff(offsets))
        report_codes = np.split(np.where(losses != 0, 1 + states, 0), offsets[1:-1])
        obligors = np.array([component.n_obligors for component in compiled.components])
        choose_groups = partial(choose_transition_groups, compiled, spans / obligors.clip(1), job.t)
        source = PathSource.weighted(compiled, job.t, job.seed, choose_groups, report_codes)
        forcing = ForcingSampler.of(compiled, source.starts, source.horizon, spans)

        default_state = default_states(compiled.components).astype(int)
        defaults = joined([component.defaults for component in compiled.components])
        is_firm = (obligors == 1) & (defaults[offsets[:-1] + default_state] > 0)
        return cls(
            source=source,
            forcing=forcing,
            losses=losses,
            offsets=offsets,
            spans=np.where(_can_change(compiled, source.starts, forcing), spans, 0.0),
            default_state=np.where(is_firm, default_state, NOT_A_FIRM),
            beta=np.array([job.losses.beta.get(name, _CERTAIN_LGD) for name in compiled.names]),
        )

    @property
    def names(self) -> int:
        """The number of components."""
        return len(self.spans)

    @property
    def opening(self) -> Array:
        """Each name's mean loss in the state that paths start from, unless theirs is drawn."""
        return np.asarray(self.losses[self.offsets[:-1] + self.source.starts.row])

    @property
    def loss_range(self) -> tuple[float, float]:
        """Bounds on the loss of a path."""
        can_change = self.spans > 0
        firsts = self.offsets[:-1]
        least = np.where(can_change, np.minimum.reduceat(self.losses, firsts), self.opening)
        worst = np.where(can_change, np.maximum.reduceat(self.losses, firsts), self.opening)

        # A random LGD can lose anything from nothing to the whole exposure.
        exposures = self.beta[:, 0]
        is_random = (exposures > 0) & (worst != 0)
        least = np.where(is_random, np.minimum(least, 0.0), least)
        worst = np.where(is_random, np.maximum(worst, exposures), worst)
        return float(least.sum()), float(worst.sum())

    def chunks(
        self, key: tuple[int, ...], mixture: Mixture, *, width: int = 0, fewest: int = 1
    ) -> list[Chunk]:
        """The chunks of a mixture, part by part. The options are those of `weighted_chunks`."""
        parts = [
            Chunk(key=(*key, k), paths=part.paths, multipliers=part.multipliers, forced=part.forced)
            for k, part in enumerate(mixture.parts)
        ]
        return list(self.source.weighted_chunks(parts, width=width, fewest=fewest))

    def task[T](
        self,
        read: Callable[[Outcome], T],
        chunk: Chunk,
        conditional: ConditionalDefault = NO_CONDITIONAL_DEFAULT,
    ) -> Task[T]:
        """The task of drawing a chunk and reading it, so that only what is read is kept."""
        return partial(self._draw_and_read, read, chunk, conditional)

    def _draw_and_read[T](
        self,
        read: Callable[[Outcome], T],
        chunk: Chunk,
        conditional: ConditionalDefault,
        stop: Event | None,
    ) -> T:
        draw_forcing = None if self.forcing is None else self.forcing.draw
        drawn, rng = self.source.draw_weighted(chunk, stop, draw_forcing, conditional)
        changes = self._changes(drawn, rng)
        losses = self.opening.sum() + np.bincount(changes.path, changes.amount, chunk.paths)
        return read(Outcome(losses=losses, changes=changes, drawn=drawn, rng=rng))

    def _changes(self, drawn: WeightedPaths, rng: np.random.Generator) -> Changes:
        # On each path, a name has a change at the start if its state is drawn, or if it starts in
        # default with a random LGD.
        starts = drawn.starts
        in_default = np.flatnonzero((self.beta[:, 0] > 0) & (starts.row == self.default_state))
        changed_at_start = np.union1d(starts.columns, in_default)
        start_path = np.tile(np.arange(len(starts.drawn)), len(changed_at_start))
        start_name = changed_at_start.repeat(len(starts.drawn))

        # The events follow.
        events = drawn.events
        path = np.concatenate([start_path, events["path"]], dtype=np.int64)
        name = np.concatenate([start_name, events["name"]], dtype=np.int64)
        left = np.concatenate([starts.row[start_name], events["left"]], dtype=np.int64)
        start_state = starts.at(start_path, start_name)
        entered = np.concatenate([start_state, events["entered"]], dtype=np.int64)
        is_own = np.append(np.zeros(len(start_path), bool), events["imposed"] == 0)

        return Changes(
            path=path,
            name=name,
            amount=self.realised(name, entered, rng) - self.losses[self.offsets[name] + left],
            state=entered,
            is_own_default=is_own & (entered == self.default_state[name]),
        )

    def realised(self, names: Array, states: Array, rng: np.random.Generator) -> Array:
        """The losses of names in states, with a new draw for each LGD that is random."""
        losses = self.losses[self.offsets[names] + states]
        if self.beta.any():
            is_random = (self.beta[names, 0] > 0) & (states == self.default_state[names])
            exposure, a, b = self.beta[np.broadcast_to(names, is_random.shape)[is_random]].T
            losses[is_random] = exposure * rng.beta(a, b)
        return np.asarray(losses)


def _can_change(
    compiled: CompiledModel, starts: StartSampler, forcing: ForcingSampler | None
) -> Array:
    """By component: whether its state at the horizon may differ between paths."""
    can_change = np.zeros(len(compiled.components), bool)
    can_change[starts.drawn_columns] = True
    if forcing is not None and forcing.horizon > 0:
        can_change |= forcing.can_jump[: len(can_change)]
        shocked = {name for shock in compiled.shocks for name in shock.members}
        can_change |= [name in shocked for name in compiled.names]
    return can_change
