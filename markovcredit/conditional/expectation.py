"""Expectations at a time, in numbers or in formulas as the arguments call for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import is_symbolic
from markovcredit.reduction.lumping import reduced
from markovcredit.solvers.forward import check_method
from markovcredit.statespace import observables
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel


def needs_formulas(compiled: CompiledModel, *values: Any) -> bool:
    """Whether there is a symbol in the form or among `values`."""
    return bool(compiled.parameters) or any(is_symbolic(x) and not x.is_number for x in values)


def expectation(
    compiled: CompiledModel,
    names: Sequence[Name],
    weights: Array | None,
    t: Any,
    start: Any,
    method: str,
    *,
    exact: bool,
) -> Array:
    """The law of `names` at each time, times `weights` if those are given: a row for each time.

    The law is flat, with the first of `names` varying fastest. Formulas are for one time.
    """
    compiled = submodel(compiled, names) if exact else reduced(compiled, names)
    if not exact:

        def read(values: Array) -> Array:
            law = observables.marginal(compiled, values, names)
            return law if weights is None else law @ weights

        return TimeGrid.read(t, start).solve(compiled, method, read)
    from markovcredit.symbolic.defaults import expectations

    check_method(method)
    part, columns = (
        CompiledModel(tuple(map(compiled.component, names)), (), ()),
        list(map(compiled.names.index, names)),
    )

    def weigh(state: tuple[int, ...]) -> dict[Any, Any]:
        cell = sum(state[column] * stride for column, stride in zip(columns, part.strides.values()))
        return {cell: 1} if weights is None else dict(enumerate(map(rates.exact, weights[cell])))

    count = part.size if weights is None else weights.shape[1]
    return np.array([list(expectations(compiled, weigh, count, t, start))], dtype=object)
