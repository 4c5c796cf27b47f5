"""Symbolic times: their order among themselves, and among the breaks of stepwise rates."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import sympy
from sympy.logic.boolalg import Boolean

from markovcredit import rates
from markovcredit._lib.validation import as_number, is_collection
from markovcredit.errors import InputError
from markovcredit.symbolic.deadline import Deadline

t = sympy.Symbol(rates.TIME_NAME)
"""Time, in years."""

s = sympy.Symbol("s")
"""The variable of the Laplace transform."""

type Time = sympy.Expr | float
"""A time in years, as a number or an expression."""

type Formula = sympy.Expr | sympy.Matrix


class Stretch(NamedTuple):
    """An interval in which the rates are constant."""

    date: float
    """A date in the step whose rates hold."""
    length: sympy.Expr


class Arrival(NamedTuple):
    """How one of a question's times is reached from the time before it."""

    number: int
    """The time's place in the list that was given."""
    stretches: list[Stretch]

    @property
    def date(self) -> float:
        """A date in the step whose rates hold at this time."""
        return self.stretches[-1].date


type Ordering = list[Arrival]
"""All of a question's times, earliest first."""


def as_time(value: Time, what: str = "a time") -> sympy.Expr:
    """A time, checked, as an exact sympy expression."""
    if is_collection(value):
        raise InputError(
            f"{what} must be one symbol or number", cure="put others into the formula later"
        )
    if not isinstance(value, sympy.Expr) or value.is_number:
        as_number(value, what, minimum=0.0)
    elif value.is_negative:
        raise InputError(f"{what} is {value}, but it must not be negative")
    return rates.exact(value)


def by_cases(
    times: Sequence[sympy.Expr],
    start: Time,
    breaks: Sequence[float],
    deadline: Deadline,
    formula: Callable[[Ordering], Formula],
) -> Formula:
    """A formula, or a `Piecewise` of one for each way that `times` and `breaks` can interleave."""
    begin = as_time(start, "the start time")
    if breaks and not begin.is_number:
        raise InputError("with stepwise rates, the start time must be a number")
    for time in times:
        if (time - begin).is_negative:
            raise InputError(
                f"the time {time} is before start={begin}",
                cure="give it on the same clock as start, and not as the years since",
            )

    first_date = float(begin) if breaks else 0.0
    dates = [first_date, *(date for date in breaks if date > first_date)]
    formulas = []
    conditions = []
    for ordering, condition in _orderings(list(enumerate(times)), begin, dates, sympy.true):
        deadline.check()
        formulas.append(formula(ordering))
        conditions.append(condition)
    conditions[-1] = sympy.true  # The last case is all that the others leave.

    if len(formulas) == 1:
        return formulas[0]
    if not isinstance(formulas[0], sympy.MatrixBase):
        return _piecewise(formulas, conditions)

    def entry(i: int, j: int) -> sympy.Expr:
        return _piecewise([matrix[i, j] for matrix in formulas], conditions)

    return sympy.Matrix(*formulas[0].shape, entry)


def _piecewise(values: list[sympy.Expr], conditions: list[Boolean]) -> sympy.Expr:
    if all(value == values[-1] for value in values):
        return values[-1]
    return sympy.Piecewise(*zip(values, conditions), evaluate=False)


def _orderings(
    waiting: list[tuple[int, sympy.Expr]], now: sympy.Expr, dates: list[float], condition: Boolean
) -> Iterator[tuple[Ordering, Boolean]]:
    """Each ordering of the numbered times after `now`, and the condition for it.

    The cases come in an order in which each need only rule out those after it.
    """
    if not waiting:
        yield [], condition
        return

    for place, (number, time) in enumerate(waiting):
        before = waiting[:place]
        after = waiting[place + 1 :]
        if any(at_most(other, time) == sympy.true for _, other in before):
            continue
        is_next = sympy.And(*(at_most(time, other) for _, other in after))

        for step, stretches, is_in_step in _steps_that_may_hold(time, now, dates):
            so_far = sympy.And(condition, is_next, is_in_step)
            if so_far == sympy.false:
                continue
            for later, in_all in _orderings(before + after, time, dates[step:], so_far):
                yield [Arrival(number, stretches), *later], in_all


def _steps_that_may_hold(
    time: sympy.Expr, now: sympy.Expr, dates: list[float]
) -> Iterator[tuple[int, list[Stretch], Boolean]]:
    """For each step: its number, the stretches to `time` in it, and whether it ends after that."""
    passed: list[Stretch] = []
    since = now
    for step, date in enumerate(dates):
        stretches = [*passed, Stretch(date, time - since)]
        if step == len(dates) - 1:
            yield step, stretches, sympy.true
            return

        end = rates.exact(dates[step + 1])
        is_before_end = sympy.Lt(time, end)
        yield step, stretches, is_before_end
        if is_before_end == sympy.true:
            return
        passed.append(Stretch(date, end - since))
        since = end


def at_most(first: sympy.Expr, second: sympy.Expr) -> Boolean:
    """The relation ``first <= second``; or true or false, if the symbols' assumptions tell."""
    gap = second - first
    if gap.is_nonnegative:
        return sympy.true
    if gap.is_negative:
        return sympy.false
    return sympy.Le(first, second)
