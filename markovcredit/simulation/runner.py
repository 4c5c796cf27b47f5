"""Running a simulation in chunks, on threads or on an executor."""

from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from threading import Event
from typing import Any

import numpy as np

from markovcredit._lib.limits import require_memory, require_time
from markovcredit._lib.progress import Progress
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_count, as_number, require_known
from markovcredit.errors import InputError, MethodError, TooLargeError
from markovcredit.model.model import Model, as_compiled
from markovcredit.simulation.results import Simulation
from markovcredit.simulation.tables import PRODUCT, KernelTables, kernel_tables, padded
from markovcredit.solvers.matrix_free.tables import LANES
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.paths import Paths

_METHODS = ("auto", "total_hazard", "jumps")
_CHUNK_CELLS, _CHUNK_PATHS = 2**19, 2**14
_PILOT_PATHS, _PILOT_EVENTS = 16, 2**21
_IN_FLIGHT = 256
_BYTES_AN_EVENT = 20
# Rings that thinning rejects take time too. The kernel allows twice this many for each event.
_RINGS_AN_EVENT = 4

_Draw = Callable[[int, Any, int], tuple[Paths | None, int]]
"""`_try_chunk` for one model: it takes the capacity in events, a seed and a number of paths."""


def simulate(
    model: Model,
    horizon: float,
    paths: int,
    *,
    seed: int | np.integer | np.random.SeedSequence | np.random.Generator | None = None,
    method: str = "auto",
    executor: Executor | None = None,
    start: float = 0.0,
) -> Simulation:
    """Exact paths of a model, with no state space built.

    Parameters
    ----------
    model : Model
    horizon : float
    paths : int
    seed : int, SeedSequence or Generator, optional
        One seed gives the same paths whatever the threads or workers.
    method : {"auto", "total_hazard", "jumps"}
        ``"auto"`` keeps each name's exponential until it is used up: where firms only default,
        that is the total hazard construction. ``"jumps"`` draws them all anew after each event.
    executor : concurrent.futures.Executor, optional
        Runs the chunks, in place of a thread for each core. It is left open.
    start : float, default 0

    Returns
    -------
    Simulation

    Examples
    --------
    >>> model = Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> simulate(model, 5, 100_000, seed=1).default_probability().round(2)
       estimate  standard_error
    A      0.11             0.0
    B      0.15             0.0
    """
    compiled, count = as_compiled(model), as_count(paths, "the number of paths")
    times = TimeGrid.read(as_number(horizon, "the horizon", minimum=0.0), start)
    _check(compiled, method, executor)
    task = f"simulating {count:,} paths"
    hint = "use fewer paths, or several runs with different seeds"
    require_memory(8 * count * max(sum(c.n_obligors for c in compiled.components), 1), task, hint)
    tables, entropy = kernel_tables(compiled, times.start, float(times.values[0])), _entropy(seed)
    draw = partial(_try_chunk, tables, _start(compiled), method == "jumps")
    clocks = len(tables.state_at) - 1
    events, rings = _pilot(draw, clocks)
    require_memory(_BYTES_AN_EVENT * events * count, task, hint)
    if executor is None:
        steps = count * (max(events, rings) + len(tables.dates))
        require_time(
            steps * (5e-8 + 1e-9 * len(tables.multiplicity)), task, f"{hint}, or an executor"
        )
    load = max(events, rings / _RINGS_AN_EVENT)
    size = int(np.clip(_CHUNK_CELLS / (clocks + load), 1, _CHUNK_PATHS))
    chunks, capacity = [], int(1.2 * load * size) + 8 * clocks + 256
    running = _chunks(partial(_run_chunk, draw, capacity), entropy, count, size, executor)
    with Progress("simulating") as progress, closing(running):
        for chunk in running:
            chunks.append(chunk)
            progress.update(len(chunks) * size / count)
    return Simulation(float(times.values[0]), count, times.start, compiled, tuple(chunks), entropy)


def _check(compiled: CompiledModel, method: str, executor: Any) -> None:
    compiled.require_numbers()
    require_known("method", method, _METHODS)
    only_default = all(component.defaulting.all() for component in compiled.components)
    if method == "total_hazard" and (compiled.shocks or not only_default):
        raise MethodError("method='total_hazard' is for names that only default; use method='auto'")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")


def _entropy(seed: Any) -> tuple[int, ...]:
    if isinstance(seed, np.random.Generator):
        return tuple(seed.integers(2**32, size=4).tolist())
    if not isinstance(seed, np.random.SeedSequence):
        entropy = None if seed is None else as_count(seed, "the seed", minimum=0)
        seed = np.random.SeedSequence(entropy)
    return tuple(seed.generate_state(4).tolist())


def _chunks(
    run: Callable[..., Paths], entropy: Any, count: int, size: int, executor: Any
) -> Generator[Paths, None, None]:
    from markovcredit._lib.jit import thread_count

    waiting: deque[Any] = deque()
    pool = ThreadPoolExecutor(thread_count()) if executor is None else executor
    stop = Event() if executor is None else None  # it cannot be sent to another process
    try:
        for number, first in enumerate(range(0, count, size)):
            seed = np.random.SeedSequence(entropy, spawn_key=(0, number))
            waiting.append(pool.submit(run, seed, min(size, count - first), stop))
            if len(waiting) > _IN_FLIGHT:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()
        if stop is not None:
            # Compiled code cannot be interrupted, so an error must not wait for it.
            stop.set()
            pool.shutdown(wait=False)


def _pilot(draw: _Draw, clocks: int) -> tuple[float, float]:
    """Events and rings a path, on a seed of their own so that chunks depend on the model alone."""
    paths, rings = draw(_PILOT_EVENTS + clocks, np.random.SeedSequence(0), _PILOT_PATHS)
    if paths is None:
        raise TooLargeError(
            f"a path has over {_PILOT_EVENTS // _PILOT_PATHS:,} jumps, made or tried; lower the "
            "fastest rates, or use the exact questions"
        )
    return len(paths.time) / _PILOT_PATHS, rings / _PILOT_PATHS


def _run_chunk(draw: _Draw, capacity: int, seed: Any, count: int, stop: Event | None) -> Paths:
    while (paths := draw(capacity, seed, count)[0]) is None:
        if stop is not None and stop.is_set():
            raise CancelledError
        capacity *= 4
        require_memory(_BYTES_AN_EVENT * capacity, "one chunk of paths", "lower the fastest rates")
    return paths


def _try_chunk(
    tables: KernelTables, starts: Any, redraw: bool, capacity: int, seed: Any, count: int
) -> tuple[Paths | None, int]:
    rng = np.random.Generator(np.random.SFC64(seed))
    row, uncertain = starts
    initial = row.repeat(count if uncertain else 1, axis=0)
    for columns, weights in uncertain:
        drawn = rng.choice(weights.size, count, p=weights.ravel())
        initial[:, columns] = np.column_stack(np.unravel_index(drawn, weights.shape))
    exponentials = rng.standard_exponential((count, len(tables.state_at) - 1))
    return paths_from(tables, initial, exponentials, rng, redraw, capacity)


def paths_from(
    tables: KernelTables, initial: Array, exponentials: Array, rng: Any, redraw: bool, capacity: int
) -> tuple[Paths | None, int]:
    """The paths from given states and first exponentials, if they fit; and the rings taken."""
    from markovcredit.simulation import kernel

    clocks = exponentials.shape[1]
    vectors = np.zeros((4, padded(clocks)))
    sums = np.zeros((4, max(len(tables.multiplicity) + LANES, padded(clocks))))
    vectors[0], sums[PRODUCT] = np.inf, 1.0
    work = (np.zeros(clocks, np.int64), sums, *vectors)
    out = tuple(np.empty(capacity, kind) for kind in (np.int32, float, np.int32, np.int32))
    opening = (np.zeros(clocks, np.int64), sums.copy(), np.zeros(clocks))
    status, used, rings, now = kernel.run_paths(
        tables, initial, exponentials, rng, redraw, work, opening, out
    )
    if status == kernel.UNBOUNDED:
        raise InputError(
            f"at t = {now:g}, contagion makes a rate negative, or two swaps act at once on a "
            "function of time; use a smaller negative add, or Steps"
        )
    rows = np.broadcast_to(initial, (len(exponentials), initial.shape[1]))
    paths = Paths(rows, *(column[:used] for column in out))
    return paths if status == kernel.DONE else None, rings


def _start(compiled: CompiledModel) -> tuple[Array, list[tuple[list[int], Array]]]:
    """The states that are certain, as one row; and the other groups' columns and distributions."""
    row, uncertain = np.zeros((1, len(compiled.names)), dtype=np.int32), []
    number = {name: i for i, name in enumerate(compiled.names)}
    for table in compiled.start:
        columns, support = [number[name] for name in table.sources], np.argwhere(table.values)
        row[0, columns] = support[0]
        if len(support) > 1:
            uncertain.append((columns, table.values))
    return row, uncertain
