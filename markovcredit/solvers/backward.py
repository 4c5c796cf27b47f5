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

_WHOLE_MATRIX_STATES = 512


def _is_whole(schedule: Schedule, method: str) -> bool:
    return schedule.size <= _WHOLE_MATRIX_STATES or method in ("expm", "eigen")


def backward_costs(schedule: Schedule, times: TimeGrid, method: str) -> Iterator[Cost]:
    """The costs of `solve_backward`."""
    rows = schedule.size if _is_whole(schedule, method) else 1
    for end in times.values[:, None]:
        yield from forward_costs(schedule, TimeGrid(end, times.start), method, rows)


def solve_backward(schedule: Schedule, payoff: Array, times: TimeGrid, method: str) -> Array:
    """P(start, t) times `payoff`, which is not negative: a row for each time t."""
    ends = (TimeGrid(end, times.start) for end in times.values[:, None])
    return np.array([_carried_back(schedule, payoff, end, method) for end in ends])


def _carried_back(schedule: Schedule, payoff: Array, end: TimeGrid, method: str) -> Array:
    if _is_whole(schedule, method):
        return np.asarray(evolve(schedule, np.eye(schedule.size), end, method).final @ payoff)
    pieces = list(stretches(schedule, end.start, end.values))
    for begin, stop in reversed(pieces):
        if schedule.is_time_varying_at(begin):
            raise MethodError(
                f"with a function of time this takes {_WHOLE_MATRIX_STATES} states, not "
                f"{schedule.size:,}; describe the rates with Steps"
            )
        generator, gaps = schedule.at(begin), stop - begin
        if series_cost(generator, 1, gaps).method == SQUARING:
            payoff = by_squaring(generator.edges, np.eye(schedule.size), gaps)[0] @ payoff
        else:
            operator = make_operator(generator, 1, backwards=True)
            payoff = uniformize(operator, payoff, gaps, identity, TOLERANCE / (len(pieces) + 1))[1]
    return payoff
