"""The forward equation v' = v Q(t), for rates that are functions of time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from markovcredit._lib.limits import count_text, require_memory, require_time
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError
from markovcredit.solvers.operators import MATRIX_FREE_STATES, make_operator, step_seconds
from markovcredit.solvers.protocols import Generator, Observable, Schedule

_STIFF_JUMPS = 1000.0
_IMPLICIT_UNKNOWNS = 20_000
# A step looks at a dozen times, so a rate that is high for a week is seen.
_MAX_STEP = 1 / 12
_MAX_STEP_SHARE = 1 / 400
_HOP = 1e-13
_SHORT_STEP, _MAX_SHORT_STEPS = 1e-7, 4000
# A Weibull hazard, for one, has no value at 0.
_FIRST_INSTANT = 1e-100


def solve_forward(
    schedule: Schedule,
    vector: Array,
    begin: float,
    times: Array,
    read_at: Callable[[float], Observable],
) -> tuple[Array, Array]:
    """The readings at the increasing `times`, all within one step, and the vector at the last."""
    end, shape = float(times[-1]), vector.shape
    inside = float(np.nextafter(end, begin))

    def generator_at(t: float) -> Generator:
        return schedule.at(min(max(t, _FIRST_INSTANT), inside))

    def derivative(t: float, flat: Array) -> Array:
        return _flow(generator_at(t), flat.reshape(shape)).ravel()

    stepper = _choose_stepper(generator_at, derivative, vector, begin, end)
    solver, short = stepper(begin, vector.ravel()), 0
    readings: list[Array] = []
    while len(readings) < len(times):
        with np.errstate(all="ignore"):
            solver.step()
        short += solver.status == "failed" or solver.step_size < _SHORT_STEP
        if short > _MAX_SHORT_STEPS:
            raise MethodError(
                f"a rate changes too abruptly near t = {solver.t:g} to be integrated; "
                "describe it with Steps"
            )
        if solver.status == "failed":
            # No step is short enough where a rate jumps from zero, so hop across.
            after = min(solver.t + _HOP * max(1.0, solver.t), end)
            solver = stepper(after, solver.y + (after - solver.t) * derivative(after, solver.y))
            continue
        due = times[len(readings) : np.searchsorted(times, solver.t, side="right")]
        if len(due):
            path = solver.dense_output()
            readings.extend(read_at(t)(np.maximum(path(t), 0.0).reshape(shape)) for t in due)
    return np.array(readings), np.maximum(solver.y, 0.0).reshape(shape)


def _flow(generator: Generator, vector: Array) -> Array:
    if vector.ndim == 1 and generator.size > MATRIX_FREE_STATES:
        operator = make_operator(generator, 1)
        walk = operator.walk(vector)
        walk.step()
        return operator.rate * (walk.vector - vector)
    edges = generator.edges
    if vector.ndim == 1:
        moved = np.bincount(edges.destination, edges.rate * vector[edges.origin], edges.size)
        return moved - edges.exits * vector
    return np.asarray(vector @ edges.dense(-edges.exits))


def _choose_stepper(
    generator_at: Callable[[float], Generator],
    derivative: Callable[[float, Array], Array],
    vector: Array,
    begin: float,
    end: float,
) -> Callable[[float, Array], Any]:
    from scipy.integrate import DOP853, Radau

    samples = [generator_at(t) for t in np.linspace(begin, end, 11)[1:]]
    jumps = max(sample.fastest for sample in samples) * (end - begin)
    rows = vector.size // vector.shape[-1]
    max_step = max(_MAX_STEP, _MAX_STEP_SHARE * (end - begin))

    def jacobian(t: float, _: Array) -> Any:
        edges = generator_at(t).edges
        return sparse.kron(sparse.identity(rows), edges.sparse(-edges.exits).T, format="csc")

    if jumps > _STIFF_JUMPS and vector.size <= _IMPLICIT_UNKNOWNS:
        return lambda t, y: Radau(
            derivative, t, y, end, max_step=max_step / 2, rtol=1e-9, atol=1e-20, jac=jacobian
        )
    task = f"integrating time-varying rates on {count_text(vector.shape[-1])} states"
    hint = "describe the rates with Steps, or use fewer firms"
    require_memory(30 * vector.nbytes, task, hint)
    calls = 12 * (jumps + (end - begin) / max_step)
    require_time(calls * (1e-3 + 5 * step_seconds(samples[0], rows)), task, hint)
    return lambda t, y: DOP853(derivative, t, y, end, max_step=max_step, rtol=1e-12, atol=1e-22)
