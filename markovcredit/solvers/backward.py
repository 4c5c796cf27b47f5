"""The Kolmogorov backward equation: the mean of a later payoff f, from every state at once.

u(s) = P(s, T) f solves u' = -Q u. It is uniformization with the transposed jump matrix, from the
last stretch to the first; with f >= 0 no term is negative.
"""

from collections.abc import Iterator

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError
from markovcredit.solvers.costs import SQUARING, forward_costs, series_cost
from markovcredit.solvers.forward import TOLERANCE, evolve
from markovcredit.solvers.operators import make_operator
from markovcredit.solvers.protocols import Schedule, identity, stretches
from markovcredit.solvers.squaring import by_squaring
from markovcredit.solvers.uniformization import uniformize

# Up to this size the whole matrix P(s, T) is solved forwards, which any kind of rate allows.
_WHOLE_MATRIX_STATES = 512


def _uses_whole_matrix(schedule: Schedule, method: str) -> bool:
    return schedule.size <= _WHOLE_MATRIX_STATES or method in ("expm", "eigen")


def _one_by_one(times: TimeGrid) -> list[TimeGrid]:
    """A grid for each time, since each is a solve of its own."""
    return [TimeGrid(np.array([end]), times.start) for end in times.values]


def backward_costs(schedule: Schedule, times: TimeGrid, method: str) -> Iterator[Cost]:
    """The costs of `solve_backward`."""
    rows = schedule.size if _uses_whole_matrix(schedule, method) else 1
    for end in _one_by_one(times):
        yield from forward_costs(schedule, end, method, rows)


def solve_backward(schedule: Schedule, payoff: Array, times: TimeGrid, method: str) -> Array:
    """P(start, t) times `payoff`, which is not negative: a row for each time t."""
    return np.array([_carried_back(schedule, payoff, end, method) for end in _one_by_one(times)])


def _carried_back(schedule: Schedule, payoff: Array, end: TimeGrid, method: str) -> Array:
    if _uses_whole_matrix(schedule, method):
        transition_matrix = evolve(schedule, np.eye(schedule.size), end, method).final
        return np.asarray(transition_matrix @ payoff)

    pieces = list(stretches(schedule, end.start, end.values))
    tolerance = TOLERANCE / (len(pieces) + 1)
    for begin, stop in reversed(pieces):
        if schedule.is_time_varying_at(begin):
            raise MethodError(
                f"with a function of time this takes {_WHOLE_MATRIX_STATES} states, not "
                f"{schedule.size:,}",
                cure="describe the rates with Steps",
            )
        generator = schedule.at(begin)
        gaps = stop - begin
        if series_cost(generator, 1, gaps).method == SQUARING:
            payoff = by_squaring(generator.edges, np.eye(schedule.size), gaps)[0] @ payoff
        else:
            operator = make_operator(generator, 1, backwards=True)
            _, payoff = uniformize(operator, payoff, gaps, identity, tolerance)
    return payoff
