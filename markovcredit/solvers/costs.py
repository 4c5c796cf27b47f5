"""The method that each stretch of a solve will take, and its time and memory.

The times are rough: they only have to rank methods and to spot hopeless jobs.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from markovcredit._lib.cost import Cost
from markovcredit._lib.limits import count_text, memory_limit
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError, TooLargeError, keyword
from markovcredit.solvers import ode
from markovcredit.solvers.expm import DENSE_STATES
from markovcredit.solvers.matrix_free.recurrence import sweeps_needed
from markovcredit.solvers.matrix_free.series import choose_route, vectors_needed
from markovcredit.solvers.operators import is_matrix_free, step_seconds
from markovcredit.solvers.protocols import (
    Generator,
    MatrixFreeGenerator,
    Observable,
    Schedule,
    SparseVector,
    identity,
    stretches,
)
from markovcredit.solvers.squaring import MAX_JUMPS, squaring_seconds
from markovcredit.solvers.uniformization import terms_needed

# Each term may add one rounding error to the relative error of the answer.
MAX_TERMS = 4e6
SQUARING = "uniformization with squaring"
# The recurrence goes by this name too: it is the same series, with other weights.
_MATRIX_FREE = "matrix-free uniformization"
# Squaring is weighed only up to this size, at which one dense matrix takes 2 GiB.
_SQUARING_STATES = 2**14
# Up to this time, it is not worth looking for a sharper figure than the bound on the exit rates.
_AMPLE_SECONDS = 60.0
_SLOWER = (
    "use a shorter horizon, lower the fastest rates, lump exchangeable names in a Pool, or "
    "use Monte Carlo (simulate)"
)

# Memory, in bytes, counting the copies that a method holds at once.
_FLOAT_BYTES = 8
# For each probability that is kept for the answer.
_KEPT_BYTES = 2 * _FLOAT_BYTES
# For each entry of a vector that is being stepped.
_VECTOR_BYTES = 4 * _FLOAT_BYTES
# For each stored entry of a sparse generator, with its indices.
_SPARSE_BYTES = 8 * _FLOAT_BYTES
# For each entry of a dense matrix that is squared.
_SQUARING_BYTES = 8 * _FLOAT_BYTES
# The same, for "expm" and "eigen".
DENSE_BYTES = 10 * _FLOAT_BYTES
# For each unknown of the integrator, which keeps all the stages of a step.
_INTEGRATION_BYTES = 30 * _FLOAT_BYTES
# For each state: the kernel's tables, which are a few percent of one vector.
_TABLE_BYTES = 0.25

# Seconds, in multiples of the cube of the number of states: once for "eigen", each date for "expm".
EIGEN_SECONDS = 3e-9
_EXPM_SECONDS = 1e-9
# SciPy's action of the exponential takes about so many products for each jump and each date.
_ACTION_PRODUCTS = 10
# A step of DOP853 evaluates the derivative so many times.
_STAGES = 12
# Each evaluation builds the generator afresh: a fixed time, and that of so many products with it.
_BUILD_SECONDS = 1e-3
_BUILD_PRODUCTS = 5


class _KernelUse(NamedTuple):
    """What decides which series the matrix-free kernel sums, and so its cost."""

    start: SparseVector | None = None
    read: Observable | None = None
    is_last: bool = False


_ANY_USE = _KernelUse()


def forward_costs(
    schedule: Schedule,
    times: TimeGrid,
    method: str,
    rows: int = 1,
    *,
    read: Observable | None = None,
    start: SparseVector | None = None,
) -> Iterator[Cost]:
    """The cost of `evolve` on `rows` vectors, stretch by stretch.

    `read` and `start` are the arguments that `evolve` will get. Left out, they stand for an
    observable with few values, and a dense start.
    """
    size = schedule.size
    n_times = len(times.values)
    kept = _KEPT_BYTES * rows * size * (n_times - 1) if read is identity else 0
    bytes_an_entry = _FLOAT_BYTES if start else _VECTOR_BYTES
    yield Cost(
        task=f"keeping {count_text(rows * size)} probabilities at {n_times:,} times",
        cure="ask for fewer times at once",
        memory=kept + bytes_an_entry * rows * size,
    )

    for begin, stops in stretches(schedule, times.start, times.values):
        if schedule.is_time_varying_at(begin):
            _require_auto(method)
            cost = _integration_cost(schedule, rows, begin, stops[-1])
        elif method in ("expm", "eigen"):
            cost = _dense_cost(schedule.at(begin), rows, stops - begin, method)
        else:
            use = _KernelUse(
                start=start if begin == times.start else None,
                read=read,
                is_last=stops[-1] == times.values.max(),
            )
            cost = series_cost(schedule.at(begin), rows, stops - begin, use)
        yield cost._replace(memory=cost.memory + kept, states=size)


def _require_auto(method: str) -> None:
    if method != "auto":
        raise MethodError(
            f"{keyword('method', method)} needs constant or stepwise rates, and this model has a "
            "function of time",
            cure=f"use {keyword('method', 'auto')}, which integrates the forward equation",
        )


def series_cost(generator: Generator, rows: int, gaps: Array, use: _KernelUse = _ANY_USE) -> Cost:
    """The cost of uniformization: with squaring, where that beats the plain series."""
    cost = _cheaper_series(generator, rows, gaps, generator.exit_bound, use)
    if cost is None or cost.method == SQUARING or cost.seconds > _AMPLE_SECONDS:
        cost = _cheaper_series(generator, rows, gaps, generator.largest_exit, use)
    if cost is None:
        task = _task(generator.size, generator.largest_exit * gaps[-1])
        raise TooLargeError(f"{task} needs over {MAX_TERMS:,.0f} terms", cure=_SLOWER)
    return cost


def _task(size: int, jumps: float) -> str:
    return f"solving {count_text(size)} states whose fastest rate times the horizon is {jumps:.3g}"


def _cheaper_series(
    generator: Generator, rows: int, gaps: Array, rate: float, use: _KernelUse
) -> Cost | None:
    """The cost if the largest exit rate is `rate`; None if neither series can be used."""
    size = generator.size
    jumps = rate * float(gaps[-1])
    terms = terms_needed(jumps)
    task = _task(size, jumps)
    vector_bytes = _VECTOR_BYTES * rows * size
    plain_seconds = terms * step_seconds(generator, rows) if terms <= MAX_TERMS else math.inf

    matrix_bytes = _SQUARING_BYTES * size**2
    if size <= _SQUARING_STATES and 0 < jumps < MAX_JUMPS and matrix_bytes < memory_limit():
        seconds = squaring_seconds(size, rows * len(gaps), jumps)
        if seconds < plain_seconds:
            memory = max(matrix_bytes, len(gaps) * vector_bytes)
            return Cost(task, _SLOWER, seconds=seconds, memory=memory, method=SQUARING)

    if math.isinf(plain_seconds):
        return None
    if is_matrix_free(generator, rows):
        return _kernel_cost(generator, gaps, rate, use)
    memory = _SPARSE_BYTES * generator.entries + vector_bytes
    return Cost(task, _SLOWER, seconds=plain_seconds, memory=memory, method="uniformization")


def _kernel_cost(generator: MatrixFreeGenerator, gaps: Array, rate: float, use: _KernelUse) -> Cost:
    route = choose_route(generator, use.start, gaps, use.read, rate, is_last=use.is_last)
    jumps = rate * float(gaps[-1])
    sweeps = sweeps_needed(jumps) if route.by_recurrence else terms_needed(jumps)
    vectors = vectors_needed(generator, use.start, jumps, route.cells)
    return Cost(
        task=_task(generator.size, jumps),
        cure=_SLOWER,
        seconds=sweeps * step_seconds(generator, 1),
        memory=(_FLOAT_BYTES * vectors + _TABLE_BYTES) * generator.size,
        method=_MATRIX_FREE,
    )


def _dense_cost(generator: Generator, rows: int, gaps: Array, method: str) -> Cost:
    size = generator.size
    if method == "eigen":
        seconds = size**3 * EIGEN_SECONDS
        memory = DENSE_BYTES * size**2
    elif rows == 1 and size > DENSE_STATES:
        products = _ACTION_PRODUCTS * (generator.largest_exit * gaps[-1] + len(gaps))
        seconds = products * step_seconds(generator, 1)
        memory = _SPARSE_BYTES * generator.entries
    else:
        seconds = size**3 * (_EXPM_SECONDS * len(gaps))
        memory = DENSE_BYTES * size**2

    return Cost(
        task=f"{keyword('method', method)} on {count_text(size)} states",
        cure=f"use {keyword('method', 'auto')}",
        seconds=seconds,
        memory=max(memory, _VECTOR_BYTES * rows * size * len(gaps)),
        method=method,
    )


def _integration_cost(schedule: Schedule, rows: int, begin: float, end: float) -> Cost:
    steps, _ = ode.expected_steps(schedule, rows * schedule.size, begin, end)
    product_seconds = step_seconds(schedule.at((begin + end) / 2), rows)
    return Cost(
        task=f"integrating time-varying rates on {count_text(schedule.size)} states",
        cure="describe the rates with Steps, or use fewer firms",
        seconds=_STAGES * steps * (_BUILD_SECONDS + _BUILD_PRODUCTS * product_seconds),
        memory=_INTEGRATION_BYTES * rows * schedule.size,
        method="integrating the forward equation",
    )
