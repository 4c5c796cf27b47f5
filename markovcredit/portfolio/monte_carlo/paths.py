"""Chunks of paths, read for a portfolio's loss. A chunk can be drawn again from its seed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from markovcredit._lib.arrays import joined, offsets_of
from markovcredit._lib.sampling import entropy_of
from markovcredit._lib.typing import Array
from markovcredit.portfolio.engine import Job
from markovcredit.portfolio.monte_carlo.forcing import ForcingSampler
from markovcredit.portfolio.monte_carlo.importance_sampling import Mixture, choose_features
from markovcredit.simulation.chunks import PILOT_PATHS, StartSampler, generator, pilot, with_room
from markovcredit.simulation.grouped.draw import NO_PROBE, Drawn, Probe, draw_paths
from markovcredit.simulation.grouped.layout import ClassTables
from markovcredit.simulation.grouped.tables import class_tables
from markovcredit.statespace.paths import Starts

_CHUNK_EVENTS, _CHUNK_PATHS = 2**20, 2**13


class Chunk(NamedTuple):
    """The paths of one seed."""

    key: tuple[int, ...]
    paths: int
    tilt: Array
    forced: int = 0
    """How many transitions are forced on each."""


class Changes(NamedTuple):
    """Every step by which a name's loss leaves that of its opening state, in order for each."""

    path: Array
    name: Array
    amount: Array
    state: Array
    own_default: Array
    """Whether it is a firm's default by its own intensity: not at the start, or in a shock."""


class Outcome(NamedTuple):
    """A chunk, drawn."""

    losses: Array
    changes: Changes
    drawn: Drawn
    probe: Probe
    rng: np.random.Generator

    def weights(self, mixture: Mixture) -> Array:
        """Those of its paths, as some of a mixture's."""
        return mixture.weights(self.drawn.counts, self.drawn.hazards, self.drawn.forcing)


@dataclass(frozen=True, eq=False)
class LossPaths:
    """All that a worker needs, as plain arrays. A name is the number of a component."""

    tables: ClassTables
    sampler: StartSampler
    features: int
    entropy: tuple[int, ...]
    losses: Array
    """The mean loss of each name in each state, from `offsets[name]` on."""
    offsets: Array
    spans: Array
    """By name: its greatest mean loss less its least; or 0, if its state is certain."""
    default_state: Array
    """By name: that of a single firm, and otherwise -1."""
    beta: Array
    """By name: (exposure, a, b), or zeros if its LGD is certain."""
    load: float = 0.0
    """The rings on a path."""
    forcing: ForcingSampler | None = None

    @classmethod
    def of(cls, job: Job) -> LossPaths:
        """Those of a job, with the load that a few paths show."""
        compiled, given, sampler = job.compiled, job.losses.by_state, StartSampler.of(job.compiled)
        by_name = [
            given[c.name] if c.name in given else np.zeros(c.size) for c in compiled.components
        ]
        losses, offsets = joined(by_name, float), offsets_of(list(map(len, by_name)))
        obligors = np.array([c.n_obligors for c in compiled.components])
        spans = np.maximum.reduceat(losses, offsets[:-1]) - np.minimum.reduceat(
            losses, offsets[:-1]
        )
        features = choose_features(compiled, spans / obligors.clip(1), job.t)
        # Transitions between states in which nothing is lost are not reported.
        codes = (1 + np.arange(len(losses)) - offsets[:-1].repeat(np.diff(offsets))) * (losses != 0)
        shown = np.split(codes, offsets[1:-1])
        tables = class_tables(compiled, 0.0, job.t, sampler.row, features, shown)
        defaults = tables.default_state[: len(obligors)].astype(int)
        falls = joined([c.defaults for c in compiled.components])[offsets[:-1] + defaults] > 0
        beta = np.array([job.losses.beta.get(name, (0.0, 0.0, 0.0)) for name in compiled.names])
        firms = np.where((obligors == 1) & falls, defaults, -1)
        forcing = ForcingSampler.of(compiled, tables, sampler, spans)
        paths = cls(
            tables=tables,
            sampler=sampler,
            features=features.count,
            entropy=entropy_of(job.seed),
            losses=losses,
            offsets=offsets,
            spans=spans * _can_change(tables, sampler, forcing)[: len(spans)],
            default_state=firms,
            beta=beta,
            forcing=forcing,
        )

        def draw(capacity: int, seed: Any, count: int) -> Drawn | None:
            rng, none = generator(seed), np.ones(features.count)
            return draw_paths(tables, sampler.draw(rng, count), rng, capacity, none)

        return replace(paths, load=pilot(draw, len(tables.base_at)).rings / PILOT_PATHS)

    @property
    def opening(self) -> Array:
        """Each name's mean loss in the state that paths start from, unless theirs is drawn."""
        return np.asarray(self.losses[self.offsets[:-1] + self.sampler.row])

    @property
    def loss_range(self) -> tuple[float, float]:
        """Bounds on the loss of a path."""
        least, worst = (
            np.where(self.spans > 0, extreme.reduceat(self.losses, self.offsets[:-1]), self.opening)
            for extreme in (np.minimum, np.maximum)
        )
        exposures = self.beta[:, 0]
        is_random = (exposures > 0) & (worst != 0)
        least = np.where(is_random, np.minimum(least, 0.0), least)
        worst = np.where(is_random, np.maximum(worst, exposures), worst)
        return float(least.sum()), float(worst.sum())

    def chunks(
        self, key: tuple[int, ...], mixture: Mixture, *, width: int = 0, fewest: int = 1
    ) -> Iterator[Chunk]:
        """At least `fewest` chunks, part by part, if each path also takes `width` numbers."""
        width += self.features + sum(len(columns) for columns, _ in self.sampler.uncertain)
        # A chunk copies the tables, so it has more events than they have names.
        room = max(_CHUNK_EVENTS, 16 * len(self.beta))
        size = int(np.clip(room / (self.load + width), 1, _CHUNK_PATHS))
        size = min(size, -(-int(mixture.paths.sum()) // fewest))
        for k, part in enumerate(mixture.parts):
            pieces = -(-part.paths // size)
            for i in range(pieces):
                yield Chunk((*key, k, i), (part.paths + i) // pieces, part.tilt, part.forced)

    def call(
        self, read: Callable[[Outcome], Any], chunk: Chunk, probe: Probe = NO_PROBE
    ) -> Callable[[Event | None], Any]:
        """The task of drawing a chunk and reading it, so that only what is read is kept."""
        return partial(self._run, read, chunk, probe)

    def _run(self, read: Callable[[Outcome], Any], chunk: Chunk, probe: Probe, stop: Any) -> Any:
        # Room that is not used is never paged in.
        capacity = int(4 * self.load * chunk.paths) + 8 * (len(self.beta) + chunk.paths)
        return read(with_room(partial(self._draw, chunk, probe), capacity, stop))

    def _draw(self, chunk: Chunk, probe: Probe, capacity: int) -> Outcome | None:
        rng = generator(np.random.SeedSequence(self.entropy, spawn_key=chunk.key))
        starts = self.sampler.draw(rng, chunk.paths)
        forcing = None
        if self.forcing is not None:
            forcing = self.forcing.draw(rng, starts, chunk.forced, self.features)
        if len(probe.watched):
            times = self.tables.dates[-1] * rng.random(chunk.paths)
            probe = probe._replace(
                times=times, intensities=np.empty((len(times), len(probe.watched)))
            )
        drawn = draw_paths(self.tables, starts, rng, capacity, chunk.tilt, probe, forcing)
        if drawn is None:
            return None
        changes = self._changes(starts, drawn.events, rng)
        losses = self.opening.sum() + np.bincount(changes.path, changes.amount, chunk.paths)
        return Outcome(losses, changes, drawn, probe, rng)

    def _changes(self, starts: Starts, events: Array, rng: np.random.Generator) -> Changes:
        fallen = np.flatnonzero((self.beta[:, 0] > 0) & (starts.row == self.default_state))
        columns = np.union1d(starts.columns, fallen)
        paths, names = (x.ravel() for x in np.meshgrid(np.arange(len(starts.drawn)), columns))
        path, name, left, entered = (
            np.concatenate([first, events[field]], dtype=np.int64)
            for field, first in (
                ("path", paths),
                ("name", names),
                ("left", starts.row[names]),
                ("entered", starts.at(paths, names)),
            )
        )
        amount = self.realised(name, entered, rng) - self.losses[self.offsets[name] + left]
        own = np.append(np.zeros(len(paths), bool), events["forced"] == 0)
        return Changes(path, name, amount, entered, own & (entered == self.default_state[name]))

    def realised(self, names: Array, states: Array, rng: np.random.Generator) -> Array:
        """The losses of names in states, with a new draw for each LGD that is random."""
        found = self.losses[self.offsets[names] + states]
        if self.beta.any():
            random = (self.beta[names, 0] > 0) & (states == self.default_state[names])
            exposure, a, b = self.beta[np.broadcast_to(names, random.shape)[random]].T
            found[random] = exposure * rng.beta(a, b)
        return np.asarray(found)


def _can_change(
    tables: ClassTables, sampler: StartSampler, forcing: ForcingSampler | None
) -> Array:
    """By name: whether its state at the horizon may differ between paths."""
    found = np.zeros(len(tables.base_at), bool)
    if forcing is not None:
        found |= forcing.can_move
        found[tables.struck] |= forcing.horizon > 0
    for columns, _ in sampler.uncertain:
        found[columns] = True
    return found
