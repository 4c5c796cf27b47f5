"""The Kolmogorov forward equation p'(t) = p(t) Q(t), by the method asked for or the best one.

Where Q is constant between breaks, p(t) = p(s) exp(Q (t - s)), stretch by stretch. Where it is a
function of time, the equation is integrated. Nothing here judges time or memory: `costs` does,
for a whole plan, before any of it runs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from markovcredit._lib.caller import warn
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import require_known
from markovcredit.errors import AccuracyWarning, MethodError, keyword
from markovcredit.solvers import expm, ode
from markovcredit.solvers.costs import MAX_TERMS, SQUARING, series_cost
from markovcredit.solvers.matrix_free.operator import BlockOperator
from markovcredit.solvers.matrix_free.series import by_kernel
from markovcredit.solvers.operators import MATRIX_FREE_STATES, make_operator
from markovcredit.solvers.protocols import (
    Generator,
    MatrixFreeGenerator,
    Observable,
    Schedule,
    SparseVector,
    TimeDependentObservable,
    identity,
    stretches,
)
from markovcredit.solvers.squaring import by_squaring
from markovcredit.solvers.uniformization import (
    FULL_PRECISION,
    terms_needed,
    uniformize,
)

METHODS = ("auto", "expm", "eigen", "uniformization")

# A tenth of the relative error promised. Small chains can afford full precision.
TOLERANCE = 1e-10
# A probability under this multiple of its absolute error has fewer than three correct digits.
_NOISE_MARGIN = 1e3


@dataclass(frozen=True)
class Evolution:
    """What was read at each time, and the vector at the latest."""

    values: Array
    """Shape (times, ...), in the order in which the times were given."""
    final: Array
    """Shape (states,), or (rows, states)."""


def check_method(method: str) -> None:
    """Raise for a method that does not exist."""
    require_known("method", method, METHODS)


def evolve(
    schedule: Schedule,
    start: Array | SparseVector,
    times: TimeGrid,
    method: str = "auto",
    read: Observable | TimeDependentObservable = identity,
) -> Evolution:
    """Read the distribution at each time. `start` is that at the first, or has one in each row.

    If `read` is `Additive`, the final vector may be None: it need never be made.
    """
    distinct, order = np.unique(times.values, return_inverse=True)
    read_at = _observable_at(read)
    pieces = list(stretches(schedule, times.start, distinct))

    values = []
    if distinct[0] == times.start:
        values.append(read_at(times.start)(np.asarray(start))[None].copy())

    vector = start
    error = 0.0
    for begin, stops in pieces:
        end = stops[-1]
        gaps = stops - begin
        if schedule.is_time_varying_at(begin):
            found, vector = ode.solve_forward(schedule, np.asarray(vector), begin, stops, read_at)
        elif method in ("expm", "eigen"):
            solve = expm.by_expm if method == "expm" else expm.by_eigen
            vectors, step_error = solve(schedule.at(begin), np.asarray(vector), gaps)
            found = read_at(begin)(vectors)
            vector = vectors[-1]
            error += step_error
        else:
            generator = schedule.at(begin)
            tolerance = TOLERANCE / len(pieces)
            is_last = end == distinct[-1]
            found, vector = _by_series(generator, vector, gaps, read_at(begin), tolerance, is_last)

        # At a break the new rates hold, so a flow is read with those.
        if isinstance(read, TimeDependentObservable) and end in schedule.breaks:
            found[-1] = read_at(end)(vector)
        # A stretch may end at a break that nobody asked about.
        values.append(found if end in distinct else found[:-1])

    # The values may be whole vectors, so they are copied only if they must be.
    result = values[0] if len(values) == 1 else np.concatenate(values)
    _warn_of_noise(result, error, method)
    if not np.array_equal(distinct, times.values):
        result = result[order]
    if isinstance(vector, SparseVector):
        vector = np.asarray(vector)
    return Evolution(result, vector)


def _observable_at(read: Observable | TimeDependentObservable) -> Callable[[float], Observable]:
    if isinstance(read, TimeDependentObservable):
        return read.at
    return lambda _: read


def _by_series(
    generator: Generator,
    vector: Array | SparseVector,
    gaps: Array,
    read: Observable,
    tolerance: float,
    is_last: bool,
) -> tuple[Array, Array]:
    """What `read` gives after each of `gaps`, and the last vector, by some uniformization."""
    rows = vector.size // generator.size
    if series_cost(generator, rows, gaps).method == SQUARING:
        vectors = by_squaring(generator.edges, np.asarray(vector), gaps)
        return read(vectors), vectors[-1]

    # The cost rested on a sample of the exit rates, and only the operator knows the largest.
    operator = make_operator(generator, rows)
    if terms_needed(operator.rate * gaps[-1]) > 2 * MAX_TERMS:
        raise MethodError(
            "a rare state is left too fast to solve accurately", cure="lower its rates"
        )

    if isinstance(operator, BlockOperator):
        in_bands = cast("MatrixFreeGenerator", generator)
        values, last = by_kernel(in_bands, operator, vector, gaps, read, tolerance, is_last=is_last)
        # It is None only at the end of a solve that reads a sum, as `evolve` says.
        return values, cast("Array", last)
    if generator.size <= MATRIX_FREE_STATES:
        tolerance = FULL_PRECISION
    return uniformize(operator, vector, gaps, read, tolerance)


def _warn_of_noise(values: Array, error: float, method: str) -> None:
    floor = _NOISE_MARGIN * error
    if floor and ((values > 0) & (values < floor)).any():
        warn(
            f"with {keyword('method', method)}, probabilities below {floor:.0e} may be rounding "
            f"noise, and this answer has some; {keyword('method', 'auto')} gets them right",
            AccuracyWarning,
        )
