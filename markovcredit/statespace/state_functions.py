"""Payoffs and rates that a user gives by state, or as functions of it, as tables."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, TypeGuard

import numpy as np

from markovcredit._lib.typing import Name, Scalar
from markovcredit._lib.validation import as_amount, is_symbolic
from markovcredit.errors import InputError, TooLargeError
from markovcredit.rates import Steps
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table, rate_array

# The function is called in Python, once for each combination of states.
_MAX_CALLS = 2**20
OF_STATES = "the function is called with one dict, {name: state}"


def is_function_of_state(value: object) -> TypeGuard[Callable[..., Any]]:
    """Whether a value is to be called with states. `Steps` and symbols are callable, but not so."""
    return callable(value) and not isinstance(value, Steps) and not is_symbolic(value)


def tabulate[Value](
    compiled: CompiledModel,
    function: Callable[..., Value],
    names: Sequence[Name],
    usage: str = OF_STATES,
    *,
    as_dict: bool = True,
) -> list[Value]:
    """A function of the states of `names`, at each combination, the last varying fastest.

    It is given a dict by name, or else a tuple. If it fails, the error says its `usage`.
    """
    count = compiled.axes(names).size
    if count > _MAX_CALLS:
        raise TooLargeError(
            f"a function of the state would be called {count:,} times",
            cure="name what it reads with depends_on=",
        )

    combinations = product(*(compiled.component(name).states for name in names))
    try:
        if as_dict:
            return [function(dict(zip(names, states))) for states in combinations]
        return [function(states) for states in combinations]
    except KeyError as error:
        raise InputError(
            f"a function of the state looked up {error}", cure="is it in depends_on?"
        ) from error
    except (AttributeError, TypeError) as error:
        raise InputError(f"a function of the state failed ({error})", cure=usage) from error


def by_state(component: Component, amounts: object, what: str) -> list[Any]:
    """``{state: amount}`` as a list over a component's states, with zero for those left out."""
    if not hasattr(amounts, "items"):
        raise InputError(
            f"{amounts!r} is not by state",
            cure=f"give {what} for {component.name!r} as {{state: amount}}",
        )
    values: list[Any] = [0.0] * component.size
    for state, amount in amounts.items():
        values[component.position(state)] = amount
    return values


def _as_payoff(value: object) -> Scalar:
    if isinstance(value, Steps):
        raise InputError(
            "an amount cannot be Steps",
            cure="make one payment for each period, with that period's amount",
        )
    if isinstance(value, bool | np.bool_):
        value = int(value)
    return as_amount(value, "a payoff")


def _product_of_payoffs(compiled: CompiledModel, payoff: Mapping[Name, object]) -> list[object]:
    """The product of each name's amounts by state. A bare state pays one there."""
    values = np.ones((), dtype=object)
    for name, amounts in payoff.items():
        component = compiled.component(name)
        if not hasattr(amounts, "items"):
            amounts = {component.states[component.position(amounts)]: 1}
        paid = by_state(component, amounts, "the payoff")
        # Each is checked as it was typed, before the product can hide what was wrong.
        for amount in paid:
            _as_payoff(amount)
        values = np.multiply.outer(values, np.array(paid, dtype=object))
    return list(np.ravel(values))


def payoff_table(compiled: CompiledModel, payoff: object, depends_on: Sequence[Name]) -> Table:
    """What is paid in each state of the names that matter."""
    if isinstance(payoff, Mapping):
        names = tuple(payoff)
        given = _product_of_payoffs(compiled, payoff)
    elif is_function_of_state(payoff):
        names = tuple(depends_on)
        given = tabulate(compiled, payoff, depends_on)
    else:
        names = ()
        given = [payoff]

    amounts = rate_array([_as_payoff(amount) for amount in given])
    return Table(names, amounts.reshape([compiled.by_name[name].size for name in names]))


def needs_formulas(compiled: CompiledModel, *values: object) -> bool:
    """Whether there is a symbol in the model or among `values`."""
    return bool(compiled.parameters) or any(is_symbolic(x) and not x.is_number for x in values)
