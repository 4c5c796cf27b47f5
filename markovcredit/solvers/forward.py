"""Carrying a law forward through a schedule, by the method asked for or the best one."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from markovcredit._lib.limits import (
    MAX_SECONDS,
    count_text,
    memory_limit,
    require_memory,
    require_time,
)
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import require_known
from markovcredit.errors import AccuracyWarning, MethodError, TooLargeError
from markovcredit.solvers import expm, ode
from markovcredit.solvers.operators import MATRIX_FREE_STATES, make_operator, step_seconds
from markovcredit.solvers.protocols import (
    Generator,
    Observable,
    Schedule,
    TimeDependentObservable,
    identity,
)
from markovcredit.solvers.rehearsal import RehearsalOver, current
from markovcredit.solvers.squaring import MAX_JUMPS, by_squaring, squaring_seconds
from markovcredit.solvers.uniformization import FULL_PRECISION, terms_needed, uniformize

METHODS = ("auto", "expm", "eigen", "uniformization")

# A tenth of the relative error promised. Small chains can afford full precision.
TOLERANCE = 1e-10
# Each term may add one rounding error to the relative error of the answer.
_MAX_TERMS = 4e6
_SQUARING_STATES = 2**14
_TRUSTED_DIGITS = 1e3
_REHEARSED_CELLS = 2**22


@dataclass(frozen=True)
class Evolution:
    """What was read at each time, and the vector at the latest."""

    readings: Array
    final: Array


def check_method(method: str) -> None:
    """Refuse a method that does not exist."""
    require_known("method", method, METHODS)


def evolve(
    schedule: Schedule,
    vector: Array,
    start: float,
    times: Array,
    method: str = "auto",
    read: Observable | TimeDependentObservable = identity,
) -> Evolution:
    """Read the law at each of `times`, which are in any order and not before `start`.

    `vector` is the law at `start`, or a matrix with one law in each row.
    """
    check_method(method)
    distinct, order = np.unique(times, return_inverse=True)
    if read is identity:
        task = f"keeping {count_text(vector.size)} probabilities at {len(times):,} times"
        require_memory((2 * len(times) + 3) * vector.nbytes, task, "ask for fewer times at once")
    read_at = read.at if isinstance(read, TimeDependentObservable) else lambda _: read
    if (rehearsal := current()) is not None:
        rehearsal.solves.append(
            (schedule.size, *_describe(schedule, vector, start, distinct, method, read))
        )
        if read is identity and vector.size * len(times) > _REHEARSED_CELLS:
            raise RehearsalOver
        return Evolution(np.repeat(read_at(start)(vector)[None], len(times), axis=0), vector)
    later = distinct[distinct > start]
    readings = [read_at(start)(vector)[None].copy()] if len(later) < len(distinct) else []
    ends = [t for t in schedule.breaks if start < t < distinct[-1]] + list(later[-1:])
    error = 0.0
    for begin, end in zip([start, *ends], ends):
        wanted = later[(later > begin) & (later <= end)]
        stops = np.union1d(wanted, [end])
        if schedule.is_time_varying_at(begin):
            if method != "auto":
                raise MethodError(
                    f"method={method!r} needs constant or stepwise rates, and this model has a "
                    "function of time; use method='auto', which integrates the forward equation"
                )
            found, vector = ode.solve_forward(schedule, vector, begin, stops, read_at)
        elif method in ("expm", "eigen"):
            solve = expm.by_expm if method == "expm" else expm.by_eigen
            _require_room(vector, len(stops))
            vectors, step_error = solve(schedule.at(begin), vector, stops - begin)
            found, vector, error = read_at(begin)(vectors), vectors[-1], error + step_error
        else:
            found, vector = _by_series(
                schedule.at(begin), vector, stops - begin, read_at(begin), len(ends)
            )
        if isinstance(read, TimeDependentObservable) and end in schedule.breaks:
            found[-1] = read_at(end)(vector)
        readings.append(found[: len(wanted)])
    result = readings[0] if len(readings) == 1 else np.concatenate(readings)
    _warn_of_noise(result, error, method)
    return Evolution(result if np.array_equal(distinct, times) else result[order], vector)


def _require_room(vector: Array, count: int) -> None:
    task = f"keeping {count_text(vector.size)} probabilities at {count:,} times"
    require_memory(4 * count * vector.nbytes, task, "ask for fewer times at once")


def _describe(
    schedule: Schedule, vector: Array, start: float, times: Array, method: str, read: object
) -> tuple[str, float]:
    """The method that the first step would take, and about how many bytes."""
    generator, rows = schedule.at((start + times[-1]) / 2), vector.size // schedule.size
    kept = vector.nbytes * (len(times) - 1) * 2 * (read is identity)
    stored, dense = 64 * generator.entries + 4 * vector.nbytes, 64 * schedule.size**2
    if schedule.is_time_varying_at(start):
        return "integrating the forward equation", kept + 30 * vector.nbytes
    if method in ("expm", "eigen"):
        return method, kept + (stored if method == "expm" and rows == 1 else dense)
    if _squares(generator, rows, times - start):
        return "uniformization with squaring", kept + dense
    if rows == 1 and schedule.size > MATRIX_FREE_STATES and generator.blocks() is not None:
        return "matrix-free uniformization", kept + 4 * vector.nbytes
    return "uniformization", kept + stored


def _squares(generator: Generator, rows: int, gaps: Array) -> bool:
    """Whether squaring beats the plain series. If neither will do, the job is refused."""
    size, small = generator.size, generator.size <= MATRIX_FREE_STATES
    jumps = float(generator.edges.exits.max() if small else generator.fastest) * float(gaps[-1])
    if size <= _SQUARING_STATES and 0 < jumps < MAX_JUMPS and 64 * size**2 < memory_limit():
        seconds = squaring_seconds(size, rows * len(gaps), jumps)
        if seconds < min(_series_seconds(generator, rows, jumps), MAX_SECONDS):
            return True
    require_series(generator, rows, jumps)
    return False


def _by_series(
    generator: Generator, vector: Array, gaps: Array, read: Observable, pieces: int
) -> tuple[Array, Array]:
    rows, small = vector.size // generator.size, generator.size <= MATRIX_FREE_STATES
    if _squares(generator, rows, gaps):
        _require_room(vector, len(gaps))
        vectors = by_squaring(generator.edges, vector, gaps)
        return read(vectors), vectors[-1]
    operator = make_operator(generator, rows)
    require_series(generator, rows, operator.rate * gaps[-1])
    return uniformize(operator, vector, gaps, read, FULL_PRECISION if small else TOLERANCE / pieces)


def _series_seconds(generator: Generator, rows: int, jumps: float) -> float:
    terms = terms_needed(jumps)
    return terms * step_seconds(generator, rows) if terms <= _MAX_TERMS else math.inf


def require_series(generator: Generator, rows: int, jumps: float) -> None:
    """Refuse a series that would take too long."""
    task = (
        f"solving {count_text(generator.size)} states whose fastest rate times the horizon "
        f"is {jumps:.3g}"
    )
    hint = (
        "use a shorter horizon, lower the fastest rates, count alike names in a Pool, or simulate"
    )
    seconds = _series_seconds(generator, rows, jumps)
    if math.isinf(seconds):
        raise TooLargeError(f"{task} needs over {_MAX_TERMS:,.0f} terms; {hint}")
    require_time(seconds, task, hint)


def _warn_of_noise(readings: Array, error: float, method: str) -> None:
    floor = _TRUSTED_DIGITS * error
    if floor and ((readings > 0) & (readings < floor)).any():
        warnings.warn(
            f"with method={method!r}, probabilities below {floor:.0e} may be rounding noise, and "
            "this answer has some; method='auto' gets them right",
            AccuracyWarning,
            stacklevel=4,
        )
