"""The one way to the simulators: choosing a kernel, cutting paths into chunks, and drawing one.

Each chunk has a seed of its own, and the sizes of chunks depend on the model and the horizon alone.
So one seed gives the same paths on any number of threads or workers, and a chunk can be drawn
again. A change to a constant that sizes chunks changes seeded answers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from threading import Event
from typing import NamedTuple

import numpy as np

from markovcredit._lib.limits import require_memory
from markovcredit._lib.parallel import in_chunks
from markovcredit._lib.progress import Progress
from markovcredit._lib.sampling import Seed, entropy_of
from markovcredit._lib.typing import Array
from markovcredit.errors import TooLargeError
from markovcredit.simulation import costs
from markovcredit.simulation.grouped import draw as grouped
from markovcredit.simulation.grouped import symmetry
from markovcredit.simulation.grouped.layout import GroupedTables
from markovcredit.simulation.grouped.tables import grouped_tables
from markovcredit.simulation.next_reaction import draw as next_reaction
from markovcredit.simulation.next_reaction.tables import (
    SMALLER_MODEL,
    NextReactionTables,
    next_reaction_tables,
)
from markovcredit.simulation.starts import StartSampler
from markovcredit.simulation.weighted_paths import (
    NO_CONDITIONAL_DEFAULT,
    ConditionalDefault,
    Forcing,
    Proposal,
    TransitionGroups,
    WeightedPaths,
)
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.paths import Paths, Starts

# A few paths show how many events a path has.
_PILOT_PATHS = 16
# A path with more events than this, and than so many for each name, is taken never to rest.
_MOST_PATH_EVENTS = 2**17
_MOST_NAME_EVENTS = 64
# The pilot tries these fractions of that in turn, so that a quiet model allocates little.
_PILOT_DIVISORS = (256, 16, 1)

# The numbers that a chunk may hold, events and starts together, and the paths that it may have.
# They bound each thread's memory, and leave enough chunks to share among threads.
_NEXT_REACTION_ENTRIES = 2**19
_GROUPED_ENTRIES = 2**18
_WEIGHTED_ENTRIES = 2**20
_MOST_PLAIN_PATHS = 2**14
_MOST_WEIGHTED_PATHS = 2**13
# A chunk copies the grouped tables, so it has at least so many entries for each of their names.
_ENTRIES_PER_NAME = 16
# Rejected candidates take time too, so this many count as an event. The kernels allow twice that.
_CANDIDATES_AS_EVENT = 4

# The room for a chunk's events, over what the pilot expects. A chunk that overflows is drawn again.
_PLAIN_HEADROOM = 1.2
# Importance sampling brings more events, and room that is not used is never paged in.
_WEIGHTED_HEADROOM = 4
# Further room for each name, which a shock may need at once; and for each weighted path.
_SPARE_EVENTS = 8
# And for a chunk of so few events that its pilot says little.
_FEWEST_EVENTS = 256
# The factor by which the room grows after an overflow.
_GROWTH = 4

# An event as `Paths` keeps it: a time, and three 32-bit integers.
_BYTES_PER_EVENT = 20
# An event in the grouped kernel: its record, and what undoes it.
_WORKING_BYTES_PER_EVENT = 44
BYTES_PER_DRAWN_START = 4

type Task[T] = Callable[[Event | None], T]
"""The work on one chunk. It is given the signal to stop, if it runs in this process."""

type DrawForcing = Callable[[np.random.Generator, Starts, int, int], Forcing]
"""Takes a chunk's generator, its starts, and its numbers of forced transitions and of groups."""


class Chunk(NamedTuple):
    """The paths of one seed."""

    key: tuple[int, ...]
    """The spawn key of that seed."""
    paths: int
    multipliers: Array | None = None
    """(transition groups,) The importance multipliers, if it has any."""
    forced: int = 0
    """How many transitions are forced on each path."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PathSource:
    """Draws a model's paths, a chunk at a time. It holds only arrays, to be sent to any worker.

    One made by `plain` gives `chunks` to `draw`. One made by `weighted` gives `weighted_chunks` to
    `draw_weighted`.
    """

    tables: GroupedTables | NextReactionTables
    starts: StartSampler
    entropy: tuple[int, ...]
    names: int
    """The number of components and shocks."""
    seconds_per_event: float
    group_count: int = 2
    """The number of transition groups."""
    default_groups: Array | None = None
    """(firms,) For weighted paths by next reaction: the transition group of each one's default."""
    redraw: bool = False
    """Whether every clock draws a new exponential after each event."""
    events_per_path: float = 0.0
    candidates_per_path: float = 0.0

    @classmethod
    def plain(
        cls,
        compiled: CompiledModel,
        start: float,
        horizon: float,
        seed: Seed,
        *,
        method: str = "auto",
        cure: str = SMALLER_MODEL,
    ) -> PathSource:
        """The source of a model's own paths, by one of the methods of `simulate`.

        `cure` is for a model that is too large for the next-reaction tables.
        """
        starts = StartSampler.of(compiled)
        names = len(compiled.components) + len(compiled.shocks)
        tables: GroupedTables | NextReactionTables
        if method == "auto" and costs.grouped_is_quicker(compiled):
            groups = TransitionGroups.one_pair(names, horizon)
            tables = grouped_tables(compiled, start, horizon, starts.row, groups)
        else:
            tables = next_reaction_tables(compiled, start, horizon, cure)

        source = cls(
            tables=tables,
            starts=starts,
            entropy=entropy_of(seed),
            names=names,
            seconds_per_event=_event_seconds(compiled, tables),
            redraw=method == "jumps",
        )
        return source._with_plain_pilot()

    @classmethod
    def weighted(
        cls,
        compiled: CompiledModel,
        horizon: float,
        seed: Seed,
        choose_groups: Callable[[bool], TransitionGroups],
        report_codes: Sequence[Array],
    ) -> PathSource:
        """The source of paths from time 0 for importance sampling.

        `choose_groups` is told whether the kernel can stage names. `report_codes` has a code for
        each state of each component, and a transition that keeps its code may go unreported.
        """
        starts = StartSampler.of(compiled)
        is_dense = costs.is_dense_network(compiled)
        groups = choose_groups(not is_dense)
        tables: GroupedTables | NextReactionTables
        if is_dense:
            tables = next_reaction_tables(compiled, 0.0, horizon)
        else:
            tables = grouped_tables(compiled, 0.0, horizon, starts.row, groups, report_codes)

        source = cls(
            tables=tables,
            starts=starts,
            entropy=entropy_of(seed),
            names=len(compiled.components) + len(compiled.shocks),
            seconds_per_event=_event_seconds(compiled, tables),
            group_count=groups.count,
            default_groups=groups.first + 1 if is_dense else None,
        )
        pilot = source._pilot(source._try_unweighted)
        return source._with_load(len(pilot.events), pilot.candidates)

    def reseeded(self, seed: Seed) -> PathSource:
        """The same source with other random numbers."""
        return replace(self, entropy=entropy_of(seed))

    def restarted(self, compiled: CompiledModel) -> PathSource:
        """The plain source of a model that differs from this one's only in its start."""
        starts = StartSampler.of(compiled)
        tables = self.tables
        # Only the grouped tables depend on the start.
        if isinstance(tables, GroupedTables):
            groups = TransitionGroups.one_pair(self.names, self.horizon)
            start = float(tables.dates[0])
            tables = grouped_tables(compiled, start, self.horizon, starts.row, groups)
        return replace(self, tables=tables, starts=starts)._with_plain_pilot()

    @property
    def is_grouped(self) -> bool:
        """Whether it draws by the grouped kernel, and not by next reaction."""
        return isinstance(self.tables, GroupedTables)

    @property
    def horizon(self) -> float:
        """The time at which the paths end."""
        return float(self.tables.dates[-1])

    @property
    def seconds_per_path(self) -> float:
        """About how long a path takes. Each date costs as much as an event."""
        events = max(self.events_per_path, self.candidates_per_path)
        return (events + len(self.tables.dates)) * self.seconds_per_event

    @property
    def bytes_per_path(self) -> float:
        """About how much memory a plain path keeps."""
        drawn_starts = len(self.starts.drawn_columns)
        return _BYTES_PER_EVENT * self.events_per_path + BYTES_PER_DRAWN_START * drawn_starts

    # Plain paths.

    def chunks(self, paths: int) -> list[Chunk]:
        """The chunks of so many plain paths."""
        size = self._plain_chunk_size()
        firsts = range(0, paths, size)
        return [Chunk((0, i), min(size, paths - first)) for i, first in enumerate(firsts)]

    def draw(self, chunk: Chunk, stop: Event | None = None) -> Paths:
        """The paths of a plain chunk."""
        # A short last chunk gets the room of a full one, and so is seldom drawn twice.
        expected = int(_PLAIN_HEADROOM * self._plain_load() * self._plain_chunk_size())
        capacity = expected + _SPARE_EVENTS * self.names + _FEWEST_EVENTS
        attempt = partial(self._try_plain, self._seed(chunk), chunk.paths)
        paths, _ = _with_enough_room(attempt, capacity, stop)
        return paths

    def _plain_load(self) -> float:
        """The room that a path takes, in events."""
        return max(self.events_per_path, self.candidates_per_path / _CANDIDATES_AS_EVENT)

    def _plain_chunk_size(self) -> int:
        if isinstance(self.tables, GroupedTables):
            entries = max(_GROUPED_ENTRIES, _ENTRIES_PER_NAME * self.names)
            width = 1 + len(self.starts.drawn_columns)
        else:
            # Each path has an exponential for each name.
            entries = _NEXT_REACTION_ENTRIES
            width = self.names
        return int(np.clip(entries / (width + self._plain_load()), 1, _MOST_PLAIN_PATHS))

    def _try_plain(
        self, seed: np.random.SeedSequence, paths: int, capacity: int
    ) -> tuple[Paths, int] | None:
        """Some paths and their number of candidate events; None if they do not fit."""
        if isinstance(self.tables, NextReactionTables):
            rng = _generator(seed)
            starts = self.starts.draw(rng, paths)
            exponentials = rng.standard_exponential((paths, self.names))
            return next_reaction.draw_paths(
                self.tables, starts, exponentials, rng, capacity, redraw=self.redraw
            )

        drawn = self._try_unweighted(seed, paths, capacity)
        if drawn is None:
            return None
        return drawn.plain_paths(), drawn.candidates

    def _with_plain_pilot(self) -> PathSource:
        paths, candidates = self._pilot(self._try_plain)
        return self._with_load(len(paths.time), candidates)

    # Weighted paths.

    def weighted_chunks(
        self, parts: Sequence[Chunk], *, width: int = 0, fewest: int = 1
    ) -> Iterator[Chunk]:
        """Each of `parts` cut into chunks of equal size, whose keys extend its own.

        There are at least `fewest` in all. `width` is how many more numbers the caller will hold
        for each path.
        """
        width += self.group_count + len(self.starts.drawn_columns)
        entries = max(_WEIGHTED_ENTRIES, _ENTRIES_PER_NAME * len(self.starts.row))
        size = int(np.clip(entries / (self.candidates_per_path + width), 1, _MOST_WEIGHTED_PATHS))
        size = min(size, math.ceil(sum(part.paths for part in parts) / fewest))
        for part in parts:
            pieces = math.ceil(part.paths / size)
            for i in range(pieces):
                yield part._replace(key=(*part.key, i), paths=(part.paths + i) // pieces)

    def draw_weighted(
        self,
        chunk: Chunk,
        stop: Event | None = None,
        draw_forcing: DrawForcing | None = None,
        conditional: ConditionalDefault = NO_CONDITIONAL_DEFAULT,
    ) -> tuple[WeightedPaths, np.random.Generator]:
        """The paths of a weighted chunk; and its generator, for any more draws on those paths."""
        multipliers = np.ones(self.group_count) if chunk.multipliers is None else chunk.multipliers

        def attempt(capacity: int) -> tuple[WeightedPaths, np.random.Generator] | None:
            rng = _generator(self._seed(chunk))
            starts = self.starts.draw(rng, chunk.paths)
            if draw_forcing is None:
                forcing = Forcing.none(chunk.paths)
            else:
                forcing = draw_forcing(rng, starts, chunk.forced, self.group_count)
            timed = conditional.at_uniform_times(rng, chunk.paths, self.horizon)
            drawn = self._try_weighted(starts, Proposal(multipliers, forcing, timed), rng, capacity)
            return None if drawn is None else (drawn, rng)

        expected = int(_WEIGHTED_HEADROOM * self.candidates_per_path * chunk.paths)
        capacity = expected + _SPARE_EVENTS * (self.names + chunk.paths)
        return _with_enough_room(attempt, capacity, stop)

    def contagion_keys(self, firms: Array) -> list[symmetry.ContagionKey]:
        """A key for each firm. Those with one key can share a conditional default."""
        if isinstance(self.tables, GroupedTables):
            return symmetry.contagion_keys(self.tables, firms)
        return [(firm,) for firm in firms.tolist()]

    def exchangeable_labels(self, firms: Array) -> Array:
        """A number from 0 up for each firm, equal only for those whose paths could be swapped."""
        if isinstance(self.tables, GroupedTables):
            return symmetry.exchangeable_labels(self.tables, firms, self.starts.drawn_columns)
        return np.arange(len(firms))

    def _try_weighted(
        self, starts: Starts, proposal: Proposal, rng: np.random.Generator, capacity: int
    ) -> WeightedPaths | None:
        if isinstance(self.tables, GroupedTables):
            return grouped.draw_weighted_paths(self.tables, starts, proposal, rng, capacity)
        assert self.default_groups is not None
        return next_reaction.draw_weighted_paths(
            self.tables, self.default_groups, starts, proposal, rng, capacity
        )

    def _try_unweighted(
        self, seed: np.random.SeedSequence, paths: int, capacity: int
    ) -> WeightedPaths | None:
        """The model's own paths, from a kernel that can weight them."""
        rng = _generator(seed)
        proposal = Proposal(np.ones(self.group_count), Forcing.none(paths))
        return self._try_weighted(self.starts.draw(rng, paths), proposal, rng, capacity)

    # Seeds and the pilot.

    def _seed(self, chunk: Chunk) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.entropy, spawn_key=chunk.key)

    def _pilot[T](self, attempt: Callable[[np.random.SeedSequence, int, int], T | None]) -> T:
        """A few paths, on a fixed seed so that the size of chunks depends on the model alone."""
        most = max(_MOST_PATH_EVENTS, _MOST_NAME_EVENTS * self.names)
        for divisor in _PILOT_DIVISORS:
            capacity = _PILOT_PATHS * (most // divisor) + self.names
            found = attempt(np.random.SeedSequence(0), _PILOT_PATHS, capacity)
            if found is not None:
                return found
        raise TooLargeError(
            f"a path has over {most:,} jumps, made or tried",
            cure="lower the fastest rates, or use the exact questions",
        )

    def _with_load(self, events: int, candidates: int) -> PathSource:
        """The same source, told how many events and candidates its pilot had."""
        return replace(
            self,
            events_per_path=events / _PILOT_PATHS,
            candidates_per_path=candidates / _PILOT_PATHS,
        )


def run_chunks[T](
    tasks: Sequence[Task[T]], executor: Executor | None, take: Callable[[T], object]
) -> None:
    """Run the tasks on threads or on an executor, and hand each result to `take`, in order."""
    # The signal cannot be sent to another process.
    stop = Event() if executor is None else None
    results = in_chunks(methodcaller("__call__", stop), tasks, executor)
    try:
        with Progress("simulating") as progress:
            for done, result in enumerate(results, 1):
                take(result)
                progress.update(done / len(tasks))
    finally:
        results.close()
        if stop is not None:
            stop.set()


def gather_chunks[T](tasks: Sequence[Task[T]], executor: Executor | None) -> list[T]:
    """The results of `run_chunks`."""
    results: list[T] = []
    run_chunks(tasks, executor, results.append)
    return results


def _generator(seed: np.random.SeedSequence) -> np.random.Generator:
    """The random numbers of one chunk."""
    return np.random.Generator(np.random.SFC64(seed))


def _event_seconds(compiled: CompiledModel, tables: GroupedTables | NextReactionTables) -> float:
    if isinstance(tables, GroupedTables):
        return costs.grouped_event_seconds(compiled)
    return costs.next_reaction_event_seconds(len(tables.multiplicity))


def _with_enough_room[T](
    attempt: Callable[[int], T | None], capacity: int, stop: Event | None
) -> T:
    """What `attempt` gives, once its capacity in events is enough."""
    while (found := attempt(capacity)) is None:
        if stop is not None and stop.is_set():
            raise CancelledError
        capacity *= _GROWTH
        size = _WORKING_BYTES_PER_EVENT * capacity
        require_memory(size, "one chunk of paths", "lower the fastest rates")
    return found
