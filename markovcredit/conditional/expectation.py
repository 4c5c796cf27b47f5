"""Expectations at a time, in numbers or in formulas as the arguments call for."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from markovcredit import rates
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name, Scalar, Times
from markovcredit.reduction.plan import Node, known
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Expectation
from markovcredit.solvers.forward import check_method
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.observables import marginal
lazy from markovcredit.symbolic.propagation import expectations


def expectation(
    compiled: CompiledModel,
    names: Sequence[Name],
    weights: Array | None,
    t: Scalar | Times,
    start: Scalar,
    method: str,
    *,
    exact: bool,
) -> Node[Array]:
    """The distribution of `names` at each time, times `weights` if given: a row for each.

    The distribution is flat, with the first of `names` varying fastest. Formulas are for one time.
    """
    if exact:
        check_method(method)
        return known(_formulas(submodel(compiled, names), names, weights, t, start))

    def read(schedule: JointSchedule, joint: Array) -> Array:
        distribution = marginal(schedule.compiled, joint, names)
        return distribution if weights is None else distribution @ weights

    times = TimeGrid.read(t, start)
    question = Expectation(names, times, method, lambda schedule: partial(read, schedule))
    return plan(compiled, question)


def _formulas(
    compiled: CompiledModel,
    names: Sequence[Name],
    weights: Array | None,
    t: Scalar | Times,
    start: Scalar,
) -> Array:
    axes = compiled.axes(names)
    columns = [compiled.names.index(name) for name in names]
    strides = list(axes.strides.values())

    def outputs(state: tuple[int, ...]) -> dict[Hashable, Scalar]:
        index = sum(state[column] * stride for column, stride in zip(columns, strides))
        if weights is None:
            return {index: 1}
        return {output: rates.exact(weight) for output, weight in enumerate(weights[index])}

    count = axes.size if weights is None else weights.shape[1]
    formulas = expectations(compiled, outputs, count, t, start)
    return np.array([list(formulas)], dtype=object)
