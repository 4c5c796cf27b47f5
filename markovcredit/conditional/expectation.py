"""Expectations at a time, in numbers or in formulas as the arguments call for."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.reduction.plan import Node, known
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Expectation
from markovcredit.solvers.forward import check_method
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.observables import marginal


def expectation(
    compiled: CompiledModel,
    names: Sequence[Name],
    weights: Array | None,
    t: Any,
    start: Any,
    method: str,
    *,
    exact: bool,
) -> Node[Array]:
    """The distribution of `names` at each time, times `weights` if given: a row for each.

    The distribution is flat, with the first of `names` varying fastest. Formulas are for one time.
    """
    if not exact:

        def read(schedule: JointSchedule, values: Array) -> Array:
            found = marginal(schedule.compiled, values, names)
            return found if weights is None else found @ weights

        question = Expectation(names, TimeGrid.read(t, start), method, lambda x: partial(read, x))
        return plan(compiled, question)
    from markovcredit.symbolic.propagation import expectations

    check_method(method)
    compiled = submodel(compiled, names)
    part, columns = compiled.axes(names), list(map(compiled.names.index, names))

    def weigh(state: tuple[int, ...]) -> dict[Any, Any]:
        cell = sum(state[column] * stride for column, stride in zip(columns, part.strides.values()))
        return {cell: 1} if weights is None else dict(enumerate(map(rates.exact, weights[cell])))

    count = part.size if weights is None else weights.shape[1]
    return known(np.array([list(expectations(compiled, weigh, count, t, start))], dtype=object))
