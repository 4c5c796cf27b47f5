"""Running chunks of paths, each from a seed of its own, on threads or on an executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from operator import methodcaller
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from markovcredit._lib.limits import require_memory
from markovcredit._lib.parallel import in_chunks
from markovcredit._lib.progress import Progress
from markovcredit._lib.typing import Array
from markovcredit.errors import TooLargeError
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.paths import Starts

PILOT_PATHS = 16

_PATH_EVENTS, _NAME_EVENTS = 2**17, 64
_WORKING_BYTES_AN_EVENT = 44


class StartSampler(NamedTuple):
    """The states that are certain, and the other groups' columns and distributions."""

    row: Array
    uncertain: list[tuple[list[int], Array]]

    @classmethod
    def of(cls, compiled: CompiledModel) -> StartSampler:
        """That of a model."""
        row, uncertain = np.zeros(len(compiled.names), dtype=np.int32), []
        number, supports = {name: i for i, name in enumerate(compiled.names)}, {}
        for table in compiled.start:
            if id(table.values) not in supports:
                supports[id(table.values)] = np.argwhere(table.values).tolist()
            columns, support = [number[x] for x in table.sources], supports[id(table.values)]
            for column, position in zip(columns, support[0]):
                row[column] = position
            if len(support) > 1:
                uncertain.append((columns, table.values))
        return cls(row, uncertain)

    def draw(self, rng: np.random.Generator, count: int) -> Starts:
        """The starts of so many paths."""
        columns = np.array([i for group, _ in self.uncertain for i in group], dtype=np.int64)
        drawn, done = np.empty((count, len(columns)), dtype=np.int32), 0
        for group, weights in self.uncertain:
            cells = rng.choice(weights.size, count, p=weights.ravel())
            positions = np.column_stack(np.unravel_index(cells, weights.shape))
            drawn[:, done : (done := done + len(group))] = positions
        return Starts(self.row, columns, drawn)


def generator(seed: np.random.SeedSequence) -> np.random.Generator:
    """The random numbers of one chunk."""
    return np.random.Generator(np.random.SFC64(seed))


def pilot[T](draw: Callable[[int, Any, int], T | None], names: int) -> T:
    """A few paths, on a seed of their own so that the size of chunks depends on the model alone.

    `draw` takes the capacity in events, a seed and a number of paths.
    """
    most = max(_PATH_EVENTS, _NAME_EVENTS * names)
    for events in (most // 256, most // 16, most):
        found = draw(PILOT_PATHS * events + names, np.random.SeedSequence(0), PILOT_PATHS)
        if found is not None:
            return found
    raise TooLargeError(
        f"a path has over {most:,} jumps, made or tried; lower the fastest rates, or use the exact "
        "questions"
    )


def with_room[T](draw: Callable[[int], T | None], capacity: int, stop: Event | None) -> T:
    """What `draw` gives, once its capacity in events is enough."""
    while (found := draw(capacity)) is None:
        if stop is not None and stop.is_set():
            raise CancelledError
        capacity *= 4
        size = _WORKING_BYTES_AN_EVENT * capacity
        require_memory(size, "one chunk of paths", "lower the fastest rates")
    return found


def run_chunks[T](
    calls: Sequence[Callable[[Event | None], T]], executor: Any, take: Callable[[T], Any]
) -> None:
    """Hand the result of each call to `take`, in order. A call is given the signal to stop."""
    stop = Event() if executor is None else None  # it cannot be sent to another process
    running = in_chunks(methodcaller("__call__", stop), calls, executor)
    try:
        with Progress("simulating") as progress:
            for done, result in enumerate(running, 1):
                take(result)
                progress.update(done / len(calls))
    finally:
        running.close()
        if stop is not None:
            stop.set()
