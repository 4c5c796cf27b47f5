"""Expectations at a time, in numbers or in formulas as the arguments call for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit.laws import readings
from markovcredit.laws.times import Times
from markovcredit.model.alike import reduced
from markovcredit.model.form import Form
from markovcredit.model.parts import Name
from markovcredit.model.reduction import restrict
from markovcredit.solvers.evolution import check_method
from markovcredit.solvers.system import Array


def needs_formulas(form: Form, *values: Any) -> bool:
    """Whether there is a symbol in the form or among `values`."""
    return bool(form.parameters) or any(rates.is_symbolic(x) and not x.is_number for x in values)


def expectation(
    form: Form,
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
    form = restrict(form, names) if exact else reduced(form, names)
    if not exact:

        def read(values: Array) -> Array:
            law = readings.marginal(form, values, names)
            return law if weights is None else law @ weights

        return Times.read(t, start).solve(form, method, read)
    from markovcredit.symbolic.laws import expectations

    check_method(method)
    part, columns = (
        Form(tuple(map(form.component, names)), (), ()),
        list(map(form.names.index, names)),
    )

    def weigh(state: tuple[int, ...]) -> dict[Any, Any]:
        cell = sum(state[column] * stride for column, stride in zip(columns, part.strides.values()))
        return {cell: 1} if weights is None else dict(enumerate(map(rates.exact, weights[cell])))

    count = part.size if weights is None else weights.shape[1]
    return np.array([list(expectations(form, weigh, count, t, start))], dtype=object)
