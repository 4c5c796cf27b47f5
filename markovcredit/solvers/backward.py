"""The backward equation: the mean of a later payoff, from every state at once."""

from itertools import pairwise

import numpy as np

from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError
from markovcredit.solvers.forward import TOLERANCE, check_method, evolve, require_series
from markovcredit.solvers.operators import make_operator
from markovcredit.solvers.protocols import Schedule, identity
from markovcredit.solvers.uniformization import uniformize

_WHOLE_MATRIX_STATES = 512


def solve_backward(
    schedule: Schedule, payoff: Array, start: float, end: float, method: str
) -> Array:
    """P(start, end) times `payoff`, which is not negative."""
    check_method(method)
    if schedule.size <= _WHOLE_MATRIX_STATES or method in ("expm", "eigen"):
        require_memory(64 * schedule.size**2, f"method={method!r}", "use method='auto'")
        whole = evolve(schedule, np.eye(schedule.size), start, np.array([end]), method).final
        return np.asarray(whole @ payoff)
    cuts = [start, *(t for t in schedule.breaks if start < t < end), end]
    for begin, stop in reversed(list(pairwise(cuts))):
        if schedule.is_time_varying_at(begin):
            raise MethodError(
                f"with a function of time this takes {_WHOLE_MATRIX_STATES} states, not "
                f"{schedule.size:,}; describe the rates with Steps"
            )
        generator, gaps = schedule.at(begin), np.array([stop - begin])
        require_series(generator, 1, generator.fastest * gaps[0])
        operator = make_operator(generator, 1, backwards=True)
        payoff = uniformize(operator, payoff, gaps, identity, TOLERANCE / len(cuts))[1]
    return payoff
