"""`simulate`: choosing a kernel, and the size of the chunks that it runs."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from threading import Event
from typing import Any

import numpy as np

from markovcredit._lib.limits import require_memory, require_time
from markovcredit._lib.sampling import entropy_of
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_count, as_number, require_known
from markovcredit.errors import InputError, MethodError
from markovcredit.model.model import Model, as_compiled
from markovcredit.simulation.chunks import (
    PILOT_PATHS,
    StartSampler,
    generator,
    pilot,
    run_chunks,
    with_room,
)
from markovcredit.simulation.grouped.draw import draw_paths, event_seconds
from markovcredit.simulation.grouped.layout import ClassTables
from markovcredit.simulation.grouped.tables import class_tables
from markovcredit.simulation.next_reaction.tables import (
    PRODUCT,
    KernelTables,
    kernel_tables,
    padded,
    unbounded_rate,
)
from markovcredit.simulation.results import Simulation
from markovcredit.solvers.matrix_free.tables import LANES
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.horizons import warn_past_horizon
from markovcredit.statespace.paths import Paths, Starts

_METHODS = ("auto", "total_hazard", "jumps")
_CHUNK_CELLS, _CHUNK_PATHS = 2**19, 2**14
_BYTES_AN_EVENT = 20
# Rings that thinning rejects take time too. The kernels allow twice this many for each event.
_RINGS_AN_EVENT = 4

_Draw = Callable[[int, Any, int], tuple[Paths, int] | None]
"""From a capacity in events, a seed and a count: the paths and their rings, if they fit."""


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
    r"""Monte Carlo paths of a model, exact in time, with no state space built.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    horizon : float
        The time at which the paths end, in years.
    paths : int
        The number of independent paths to draw.
    seed : int, SeedSequence or Generator, optional
        One seed gives the same paths whatever the threads or workers.
    method : {"auto", "total_hazard", "jumps"}
        ``"total_hazard"`` keeps each name's exponential until it is used up, and ``"jumps"`` draws
        them all anew after each event. ``"auto"`` is like the first for small or densely linked
        models; for others it draws a homogeneous class of names and then a member, at a cost that
        follows events, not names.
    executor : concurrent.futures.Executor, optional
        Runs the chunks, in place of a thread for each core. It is left open.
    start : float, default 0
        When the model is in its starting state, in years.

    Returns
    -------
    Simulation
        The paths, with their default times, events and estimates.

    Notes
    -----
    In the total hazard construction [1]_, each name draws a unit exponential :math:`E_i`, and makes
    its transition when its integrated exit rate reaches it:

    .. math:: \tau_i = \inf\{t : \int_0^t \lambda_i(u) du \ge E_i\}.

    References
    ----------
    .. [1] Shaked, M. and Shanthikumar, J. G. (1987). The multivariate hazard construction.
       *Stochastic Processes and their Applications* 24, 241-258.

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
    horizon, sampler = float(times.values[0]), StartSampler.of(compiled)
    drawn = sum(len(columns) for columns, _ in sampler.uncertain)
    require_memory(count * (1 + 4 * drawn), task, hint)
    entropy, names = entropy_of(seed), len(compiled.components) + len(compiled.shocks)
    draw: _Draw
    if method == "auto" and _suits_classes(compiled):
        classes = class_tables(compiled, times.start, horizon, sampler.row)
        draw, cells, seconds = (
            partial(_by_class, classes, sampler),
            len(classes.dates),
            event_seconds(compiled),
        )
        # A chunk copies the tables, so it has as many events as they have names.
        width, room = 1 + drawn, max(_CHUNK_CELLS // 2, 16 * names)
    else:
        clocks = kernel_tables(compiled, times.start, horizon)
        draw, cells = partial(_by_clock, clocks, sampler, method == "jumps"), len(clocks.dates)
        seconds, width, room = 5e-8 + 1e-9 * len(clocks.multiplicity), names, _CHUNK_CELLS
    first, rung = pilot(draw, names)
    events, rings = len(first.time) / PILOT_PATHS, rung / PILOT_PATHS
    require_memory((_BYTES_AN_EVENT * events + 4 * drawn) * count, task, hint)
    if executor is None:
        require_time(
            count * (max(events, rings) + cells) * seconds, task, f"{hint}, or an executor"
        )
    load = max(events, rings / _RINGS_AN_EVENT)
    size = int(np.clip(room / (width + load), 1, _CHUNK_PATHS))
    run = partial(_run_chunk, draw, int(1.2 * load * size) + 8 * names + 256)
    calls = [
        partial(run, np.random.SeedSequence(entropy, spawn_key=(0, i)), min(size, count - done))
        for i, done in enumerate(range(0, count, size))
    ]
    warn_past_horizon(compiled, horizon)
    chunks: list[Paths] = []
    run_chunks(calls, executor, chunks.append)
    return Simulation(horizon, count, times.start, compiled, tuple(chunks), entropy)


def _suits_classes(compiled: CompiledModel) -> bool:
    """Whether an event is quicker by class than with a clock for each name."""
    # The clocks of two-state firms are read by vector instructions.
    alike = {(id(c.origin), bool(c.base_rates.sources)): c for c in compiled.components}
    plain = {key for key, c in alike.items() if c.is_two_state}
    firms = sum((id(c.origin), bool(c.base_rates.sources)) in plain for c in compiled.components)
    others = len(compiled.components) + len(compiled.shocks) - firms
    return event_seconds(compiled) < 1e-9 * (30 + firms + 12 * others)


def _check(compiled: CompiledModel, method: str, executor: Any) -> None:
    compiled.require_numbers()
    require_known("method", method, _METHODS)
    only_default = all(component.defaulting.all() for component in compiled.components)
    if method == "total_hazard" and (compiled.shocks or not only_default):
        raise MethodError("method='total_hazard' is for names that only default; use method='auto'")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")


def _run_chunk(draw: _Draw, capacity: int, seed: Any, count: int, stop: Event | None) -> Paths:
    return with_room(lambda room: draw(room, seed, count), capacity, stop)[0]


def _by_class(
    tables: ClassTables, sampler: StartSampler, capacity: int, seed: Any, count: int
) -> tuple[Paths, int] | None:
    rng = generator(seed)
    starts = sampler.draw(rng, count)
    if (drawn := draw_paths(tables, starts, rng, capacity)) is None:
        return None
    path, name, entered = (drawn.events[x].astype(np.int32) for x in ("path", "name", "entered"))
    return Paths(starts, path, drawn.events["time"].copy(), name, entered), drawn.rings


def _by_clock(
    tables: KernelTables, sampler: StartSampler, redraw: bool, capacity: int, seed: Any, count: int
) -> tuple[Paths, int] | None:
    rng = generator(seed)
    starts = sampler.draw(rng, count)
    exponentials = rng.standard_exponential((count, len(tables.state_at) - 1))
    return paths_from(tables, starts, exponentials, rng, redraw, capacity)


def paths_from(
    tables: KernelTables, starts: Starts, exponentials: Array, rng: Any, redraw: bool, capacity: int
) -> tuple[Paths, int] | None:
    """The paths from given states and first exponentials, if they fit; and the rings taken."""
    from markovcredit.simulation.next_reaction import kernel

    clocks = exponentials.shape[1]
    initial = starts.rows() if len(starts.columns) else starts.row[None]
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
        raise unbounded_rate(now)
    return (Paths(starts, *(x[:used] for x in out)), rings) if status == kernel.DONE else None
