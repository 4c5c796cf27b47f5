"""Carrying a distribution of formulas through the states that a model can reach.

With stepwise rates, p(t) = p(0) exp(Q_1 d_1) ... exp(Q_n d_n), where the generator Q_k holds for
d_k years. Each factor is solved exactly, on the reachable states alone.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import sympy

from markovcredit import rates
from markovcredit.errors import MethodError
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.transitions import at_least_zero, starting_states, steps
from markovcredit.symbolic.components import Rows
from markovcredit.symbolic.deadline import (
    ALTERNATIVES_FOR_MANY_STATES,
    ASK_FOR_NUMBERS,
    Deadline,
    no_closed_form,
)
from markovcredit.symbolic.exponential_sum import ExponentialSum
from markovcredit.symbolic.laplace import System, Weights, itself
from markovcredit.symbolic.piecewise import Ordering, Stretch, Time, as_time, by_cases

type State = tuple[int, ...]
"""A joint state, as the position of each component."""

type Row = dict[State, sympy.Expr]
"""A row of the generator, or other weights on the joint states."""

type Formulas = Mapping[Any, ExponentialSum]
"""A row vector of formulas, by state or by output: usually a distribution."""

type Keep = Callable[[State], bool]
"""Whether paths through a state count."""

# The joint states of ten firms. A larger problem raises at once, without waiting for the deadline.
_MAX_STATES = 1024


def anywhere(state: State) -> bool:
    """Keeps every state."""
    return True


def explore(
    exact: CompiledModel,
    seeds: Iterable[State],
    deadline: Deadline,
    keep: Keep = anywhere,
    depth: float = math.inf,
) -> dict[State, Row]:
    """The generator's rows for the kept states within `depth` transitions of `seeds`."""
    rows: dict[State, Row] = {}
    frontier = list(filter(keep, seeds))
    while frontier and depth >= 0:
        if len(rows) + len(frontier) > _MAX_STATES:
            cause = f"over {_MAX_STATES:,} states matter"
            raise no_closed_form(cause, ALTERNATIVES_FOR_MANY_STATES)

        new_rows = _generator_rows(exact, frontier, deadline)
        rows.update(zip(frontier, new_rows))
        reached = dict.fromkeys(state for row in new_rows for state in row if state not in rows)
        frontier = list(filter(keep, reached))
        depth -= 1

    # In state order, the first component varies fastest.
    return {state: rows[state] for state in sorted(rows, key=lambda state: state[::-1])}


def _generator_rows(exact: CompiledModel, states: list[State], deadline: Deadline) -> list[Row]:
    summands: list[dict[State, list[sympy.Expr]]] = [defaultdict(list) for _ in states]
    for step in steps(exact, np.array(states)):
        deadline.check()
        for number, entered, rate in zip(step.rows, step.entered.tolist(), step.rates):
            if at_least_zero(rate) != 0:
                summands[number][tuple(entered)].append(rate)

    rows = []
    for state, by_destination in zip(states, summands):
        row = {entered: sympy.Add(*terms) for entered, terms in by_destination.items()}
        row[state] = -sympy.Add(*row.values())
        rows.append(row)
    return rows


def starting_weights(compiled: CompiledModel) -> Row:
    """The initial distribution, in rational numbers."""
    n_states = math.prod(np.count_nonzero(table.values) for table in compiled.start)
    if n_states > _MAX_STATES:
        cause = f"the model may start in over {_MAX_STATES:,} states"
        raise no_closed_form(cause, ASK_FOR_NUMBERS)

    states, masses = starting_states(compiled)
    return {
        tuple(state): sympy.Mul(*map(rates.exact, factors))
        for state, *factors in zip(states.tolist(), *masses)
    }


def constants(weights: Mapping[Any, sympy.Expr]) -> Formulas:
    """Plain weights as a distribution of formulas."""
    return {state: ExponentialSum.constant(weight) for state, weight in weights.items()}


class SymbolicPropagator:
    """Solves one compiled model for one question, sharing what its cases have in common."""

    def __init__(self, compiled: CompiledModel, deadline: Deadline) -> None:
        self.compiled = compiled
        self.deadline = deadline
        self._exact: dict[float, CompiledModel] = {}
        self._systems: dict[tuple[float, tuple[State, ...], Keep, Weights], System] = {}

    def exact(self, date: float) -> CompiledModel:
        """The compiled model as it is at `date`."""
        if date not in self._exact:
            self._exact[date] = self.compiled.exact_at(date)
        if self._exact[date].has_functions:
            raise MethodError(
                "formulas need constant or stepwise rates, and one here is an expression in t",
                cure="use Steps, or the numeric questions",
            )
        return self._exact[date]

    def rows(self, date: float, seeds: Iterable[State], keep: Keep) -> Rows:
        """The matrix to solve. A subclass may discount it, or add states that collect."""
        return explore(self.exact(date), seeds, self.deadline, keep)

    def carry(
        self,
        vectors: list[Formulas],
        stretches: list[Stretch],
        keep: Keep = anywhere,
        weights: Weights = itself,
    ) -> list[Formulas]:
        """Each distribution after the stretches, on paths within kept states, read by `weights`."""
        for number, (date, length) in enumerate(stretches, 1):
            read = weights if number == len(stretches) else itself
            seeds = tuple(dict.fromkeys(state for vector in vectors for state in vector))
            key = (date, seeds, keep, read)
            if key not in self._systems:
                self._systems[key] = System(self.rows(date, seeds, keep), self.deadline, read)
            vectors = self._apply(self._systems[key], vectors, length)
        return vectors

    def _apply(self, system: System, vectors: list[Formulas], length: sympy.Expr) -> list[Formulas]:
        """The system's outputs after `length` years, from each of the distributions."""

        @cache
        def row(state: State) -> Formulas:
            if length == 0:
                outputs = system.outputs.get(state, {})
                return constants({key: weight.as_expr() for key, weight in outputs.items()})
            return system.solve({state: 1}, length)

        def after(vector: Formulas) -> Formulas:
            # A distribution of plain numbers takes one solve, and not one for each state.
            numbers = {state: formula.as_rational() for state, formula in vector.items()}
            if length == 0 or None in numbers.values():
                return self.combine(vector, row)
            return system.solve(numbers, length)

        return [after(vector) for vector in vectors]

    def initial(self) -> Formulas:
        """The initial distribution."""
        return constants(starting_weights(self.compiled))

    def from_start(self, ordering: Ordering, weights: Weights) -> Formulas:
        """The outputs of `weights` at the one time of `ordering`, from the initial distribution."""
        (arrival,) = ordering
        (outputs,) = self.carry([self.initial()], arrival.stretches, weights=weights)
        return outputs

    def column(self, outputs: Formulas, count: int) -> sympy.Matrix:
        """Outputs 0 to `count` - 1, in sympy."""
        formulas = (outputs.get(k, ExponentialSum()) for k in range(count))
        return sympy.Matrix([formula.expression(self.deadline) for formula in formulas])

    def expectations(self, weights: Weights, count: int, t: Time, start: Time) -> sympy.Matrix:
        """A column: the mean at `t` of what `weights` gives outputs 0 to `count` - 1."""

        def formula(ordering: Ordering) -> sympy.Matrix:
            return self.column(self.from_start(ordering, weights), count)

        return by_cases([as_time(t)], start, self.compiled.breaks, self.deadline, formula)

    def combine(self, vector: Formulas, row: Callable[[Any], Formulas]) -> Formulas:
        """The product of a distribution and the matrix whose rows `row` gives."""
        result: dict[Hashable, ExponentialSum] = defaultdict(ExponentialSum)
        for state, formula in vector.items():
            for key, onward in row(state).items():
                result[key].terms += formula.times(onward, self.deadline)
        return {key: formula.collected(self.deadline) for key, formula in result.items()}


def expectations(
    compiled: CompiledModel, weights: Weights, count: int, t: Time, start: Time
) -> sympy.Matrix:
    """A column of formulas: the mean at `t` of what `weights` gives outputs 0 to `count` - 1."""
    return SymbolicPropagator(compiled, Deadline()).expectations(weights, count, t, start)
