"""Linear differential equations, and the forward equation p' = p Q(t) for rates that vary in time.

They are integrated by the explicit Runge-Kutta pair DOP853, or by the implicit Radau IIA where the
rates are stiff. The forward equation has an absolute tolerance far below any probability that
matters.

Reference: Hairer, Norsett and Wanner, Solving Ordinary Differential Equations, I (1993), II (1996).
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from markovcredit._lib.time_grid import FIRST_INSTANT
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError
from markovcredit.solvers.operators import MATRIX_FREE_STATES, make_operator
from markovcredit.solvers.protocols import Generator, Observable, Schedule

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver

# A step looks at a dozen times, so a rate that is high for a week is seen.
MAX_STEP = 1 / 12
# Over a very long time, a step may be this share of it instead, which bounds their number.
_MAX_STEP_SHARE = 1 / 400

# An explicit method takes about a step for each expected jump. Past so many, the rates are stiff.
_STIFF_JUMPS = 1000.0
# An implicit method factorises its Jacobian, so it is kept to so many unknowns.
_IMPLICIT_UNKNOWNS = 20_000
# The fastest rate is looked for at so many times.
_RATE_SAMPLES = 10

# A hop across a jump in a rate is this share of the time: some hundreds of rounding errors.
_HOP = 1e-13
# Closing in on a jump takes some steps shorter than this, in years ...
_SHORT_STEP = 1e-7
# ... but so many of them mean that the integration would never end.
_MAX_SHORT_STEPS = 4000


class StepControl(NamedTuple):
    """Which method steps, and how carefully."""

    is_implicit: bool
    rtol: float
    atol: float
    max_step: float
    first_step: float | None = None
    """Left out, the method chooses."""


def integrate_linear(
    derivative: Callable[[float, Array], Array],
    jacobian: Callable[[float], sparse.csc_array],
    start: Array,
    span: tuple[float, float],
    control: StepControl,
) -> Iterator[OdeSolver]:
    """Solve y' = A(t) y + b(t) from y = `start`, and yield the solver after each step.

    `derivative` gives y' and `jacobian` gives A. The `span` may run backwards in time. Of the
    solver, read ``t``, ``y`` and ``dense_output()`` before asking for the next step.
    """
    from scipy.integrate import DOP853, Radau

    begin, end = span

    def solver_at(t: float, y: Array, first_step: float | None) -> OdeSolver:
        method = partial(Radau, jac=lambda t, _: jacobian(t)) if control.is_implicit else DOP853
        return method(
            derivative,
            t,
            y,
            end,
            rtol=control.rtol,
            atol=control.atol,
            max_step=control.max_step,
            first_step=first_step,
        )

    solver = solver_at(begin, start, control.first_step)
    short_steps = 0
    while solver.status != "finished":
        with np.errstate(all="ignore"):
            solver.step()
        if solver.status == "failed" or (solver.step_size or 0.0) < _SHORT_STEP:
            short_steps += 1
        if short_steps > _MAX_SHORT_STEPS:
            raise MethodError(
                f"a rate changes too abruptly near t = {solver.t:g} to be integrated",
                cure="describe it with Steps",
            )

        if solver.status == "failed":
            # No step is short enough where a rate jumps from zero, so hop across by Euler's rule.
            hop = math.copysign(_HOP * max(1.0, solver.t), end - begin)
            after = end if abs(hop) >= abs(end - solver.t) else solver.t + hop
            hopped = solver.y + (after - solver.t) * derivative(after, solver.y)
            solver = solver_at(after, hopped, None)
        else:
            yield solver


def solve_forward(
    schedule: Schedule,
    vector: Array,
    begin: float,
    times: Array,
    read_at: Callable[[float], Observable],
) -> tuple[Array, Array]:
    """The values at the increasing `times`, all within one step, and the vector at the last."""
    end = float(times[-1])

    def derivative(t: float, flat: Array) -> Array:
        generator = _generator_within(schedule, begin, end, t)
        return _times_generator(flat.reshape(vector.shape), generator).ravel()

    def jacobian(t: float) -> sparse.csc_array:
        edges = _generator_within(schedule, begin, end, t).edges
        rows = sparse.eye_array(vector.size // schedule.size)
        return sparse.kron(rows, edges.sparse(-edges.exits).T, format="csc")

    def distribution(flat: Array) -> Array:
        return np.maximum(flat, 0.0).reshape(vector.shape)

    control = _forward_control(schedule, vector.size, begin, end)
    values: list[Array] = []
    for solver in integrate_linear(derivative, jacobian, vector.ravel(), (begin, end), control):
        due = times[len(values) : np.searchsorted(times, solver.t, side="right")]
        if len(due):
            path = solver.dense_output()
            values.extend(read_at(t)(distribution(path(t))) for t in due)
    return np.array(values), distribution(solver.y)


def expected_steps(
    schedule: Schedule, unknowns: int, begin: float, end: float
) -> tuple[float, bool]:
    """About how many steps the integration takes, and whether they are implicit."""
    times = np.linspace(begin, end, _RATE_SAMPLES + 1)[1:]
    fastest = max(_generator_within(schedule, begin, end, t).fastest for t in times)
    jumps = fastest * (end - begin)
    least_steps = (end - begin) / _max_step(begin, end)
    if jumps > _STIFF_JUMPS and unknowns <= _IMPLICIT_UNKNOWNS:
        return least_steps, True
    return least_steps + jumps, False


def _forward_control(schedule: Schedule, unknowns: int, begin: float, end: float) -> StepControl:
    _, is_implicit = expected_steps(schedule, unknowns, begin, end)
    step = _max_step(begin, end)
    if is_implicit:
        # Radau is of a lower order, and looks at fewer times in each step.
        return StepControl(is_implicit=True, rtol=1e-9, atol=1e-20, max_step=step / 2)
    return StepControl(is_implicit=False, rtol=1e-12, atol=1e-22, max_step=step)


def _max_step(begin: float, end: float) -> float:
    return max(MAX_STEP, _MAX_STEP_SHARE * (end - begin))


def _generator_within(schedule: Schedule, begin: float, end: float, t: float) -> Generator:
    """The generator at `t`, but never at 0 or at `end`, where the next step's rates begin."""
    just_before_end = float(np.nextafter(end, begin))
    return schedule.at(min(max(t, FIRST_INSTANT), just_before_end))


def _times_generator(vector: Array, generator: Generator) -> Array:
    """The product p Q, for one distribution p or for a row of each of several."""
    if vector.ndim > 1:
        return np.asarray(vector @ generator.edges.generator())
    if generator.size > MATRIX_FREE_STATES:
        # A step of the uniformized chain is p (I + Q / rate).
        operator = make_operator(generator, 1)
        walk = operator.walk(vector)
        walk.step()
        return operator.rate * (walk.vector - vector)
    edges = generator.edges
    inflow = np.bincount(edges.destination, edges.rate * vector[edges.origin], edges.size)
    return inflow - edges.exits * vector
