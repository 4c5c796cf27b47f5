"""Carrying a law of formulas through the states that a model can reach."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import sympy

from markovcredit import rates
from markovcredit.errors import MethodError
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.transitions import at_least_zero, starting_states, steps
from markovcredit.symbolic.deadline import Deadline, no_closed_form
from markovcredit.symbolic.exponentials import ExponentialSum
from markovcredit.symbolic.laplace import Rows, System, Weights, itself
from markovcredit.symbolic.piecewise import Stretch

State: TypeAlias = tuple[int, ...]
Law: TypeAlias = Mapping[Any, ExponentialSum]

MAX_STATES = 1024


def anywhere(state: State) -> bool:
    """Keeps every state."""
    return True


def explore(
    exact: CompiledModel,
    seeds: Iterable[State],
    deadline: Deadline,
    keep: Callable[[State], bool] = anywhere,
    depth: float = math.inf,
) -> dict[State, dict[State, Any]]:
    """The generator's rows for the kept states within `depth` moves of `seeds`."""
    rows: dict[State, dict[State, Any]] = {}
    frontier = list(filter(keep, seeds))
    while frontier and depth >= 0:
        if len(rows) + len(frontier) > MAX_STATES:
            raise no_closed_form(f"over {MAX_STATES:,} states matter")
        found: list[dict[State, list[Any]]] = [defaultdict(list) for _ in frontier]
        for step in steps(exact, np.array(frontier)):
            deadline.check()
            for row, entered, rate in zip(step.rows, step.entered.tolist(), step.rates):
                if at_least_zero(rate) != 0:
                    found[row][tuple(entered)].append(rate)
        for state, row in zip(frontier, found):
            rows[state] = {entered: sympy.Add(*terms) for entered, terms in row.items()}
            rows[state][state] = -sympy.Add(*rows[state].values())
        frontier = list(filter(keep, {j: 0 for row in found for j in row if j not in rows}))
        depth -= 1
    return dict(sorted(rows.items(), key=lambda item: item[0][::-1]))


def constant_rates(compiled: CompiledModel, date: float) -> CompiledModel:
    """The form with the expressions that hold at `date`, which must not vary with time."""
    exact = compiled.exact_at(date)
    if exact.has_functions:
        raise MethodError(
            "formulas need constant or stepwise rates, and one here is an expression in t; "
            "use Steps, or the numeric questions"
        )
    return exact


def starting_weights(compiled: CompiledModel) -> dict[State, Any]:
    """The starting law, in rational numbers."""
    if math.prod(np.count_nonzero(table.values) for table in compiled.start) > MAX_STATES:
        raise no_closed_form(f"the model may start in over {MAX_STATES:,} states")
    states, masses = starting_states(compiled)
    return {
        tuple(state): sympy.Mul(*map(rates.exact, factors))
        for state, *factors in zip(states.tolist(), *masses)
    }


def constants(weights: Mapping[Any, Any]) -> Law:
    """Plain weights as a law of formulas."""
    return {state: ExponentialSum.constant(weight) for state, weight in weights.items()}


class SymbolicPropagator:
    """Solves one form for one question, sharing what its cases have in common."""

    def __init__(self, compiled: CompiledModel, deadline: Deadline) -> None:
        self.compiled, self.deadline = compiled, deadline
        self._exact: dict[float, CompiledModel] = {}
        self._systems: dict[Any, System] = {}

    def exact(self, date: float) -> CompiledModel:
        """The form as it is at `date`."""
        if date not in self._exact:
            self._exact[date] = constant_rates(self.compiled, date)
        return self._exact[date]

    def rows(self, date: float, seeds: Iterable[State], keep: Callable[[State], bool]) -> Rows:
        """The matrix to solve. A subclass may discount it, or add states that collect."""
        return explore(self.exact(date), seeds, self.deadline, keep)

    def carry(
        self,
        laws: list[Law],
        stretches: list[Stretch],
        keep: Callable[[State], bool] = anywhere,
        weights: Weights = itself,
    ) -> list[Law]:
        """Each law after the stretches, along paths that stay in kept states, read by `weights`."""
        for number, (date, length) in enumerate(stretches, 1):
            read = weights if number == len(stretches) else itself
            seeds = tuple({state: 0 for law in laws for state in law})
            key = (date, seeds, keep, read)
            if key not in self._systems:
                self._systems[key] = System(self.rows(date, seeds, keep), self.deadline, read)
            solved: dict[Any, Law] = {}
            laws = [self._apply(self._systems[key], law, length, solved) for law in laws]
        return laws

    def _apply(self, system: System, law: Law, length: Any, solved: dict[Any, Law]) -> Law:
        if length == 0:
            reads = {
                i: {k: w.as_expr() for k, w in out.items()} for i, out in system.outputs.items()
            }
            return self.combine(law, lambda state: constants(reads.get(state, {})))
        numbers = {state: _rational(formula) for state, formula in law.items()}
        if None not in numbers.values():
            return system.solve(numbers, length)

        def row(state: State) -> Law:
            if state not in solved:
                solved[state] = system.solve({state: 1}, length)
            return solved[state]

        return self.combine(law, row)

    def combine(self, law: Law, row: Callable[[Any], Law]) -> Law:
        """The product of a law and the matrix whose rows `row` gives."""
        result: dict[Hashable, ExponentialSum] = defaultdict(ExponentialSum)
        for state, formula in law.items():
            for key, onward in row(state).items():
                result[key].extend(formula.times(onward, self.deadline))
        return {key: formula.collected(self.deadline) for key, formula in result.items()}


def _rational(formula: ExponentialSum) -> Any:
    if len(formula.terms) != 1 or formula.terms[0][:2] != (0, 1):
        return None
    value = sympy.Mul(*formula.terms[0][2])
    return value if value.is_Rational else None
