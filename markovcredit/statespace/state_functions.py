"""Payoffs and rates that a user gives by state, or as functions of it, as tables."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from markovcredit._lib.typing import Name
from markovcredit._lib.validation import as_amount, is_symbolic
from markovcredit.errors import InputError, TooLargeError
from markovcredit.rates import Steps
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table, rate_array

_MAX_CALLS = 2**20
OF_STATES = "the function is called with one dict, {name: state}"


def is_function_of_state(value: Any) -> bool:
    """Whether a value is to be called with states. `Steps` and symbols are callable, but not so."""
    return callable(value) and not isinstance(value, Steps) and not is_symbolic(value)


def tabulate(
    compiled: CompiledModel,
    function: Callable[[Any], Any],
    names: Sequence[Name],
    usage: str = OF_STATES,
    *,
    as_dict: bool = True,
) -> list[Any]:
    """A function of the states of `names`, at each combination, the last varying fastest."""
    components = list(map(compiled.component, names))
    if (count := compiled.axes(names).size) > _MAX_CALLS:
        raise TooLargeError(
            f"a function of the state would be called {count:,} times; name what it reads with "
            "depends_on="
        )
    try:
        return [
            function(dict(zip(names, x)) if as_dict else x)
            for x in product(*(c.states for c in components))
        ]
    except KeyError as error:
        raise InputError(
            f"a function of the state looked up {error}; is it in depends_on?"
        ) from error
    except (AttributeError, TypeError) as error:
        raise InputError(f"a function of the state failed ({error}): {usage}") from error


def by_state(component: Component, amounts: Any, what: str) -> list[Any]:
    """``{state: amount}`` as a list over a component's states, with zero for those left out."""
    if not hasattr(amounts, "items"):
        raise InputError(
            f"give {what} for {component.name!r} as {{state: amount}}, not {amounts!r}"
        )
    values: list[Any] = [0.0] * component.size
    for state, amount in amounts.items():
        values[component.position(state)] = amount
    return values


def _as_payoff(value: Any) -> Any:
    if isinstance(value, Steps):
        raise InputError(
            "an amount cannot be Steps; make one payment for each period, with that period's amount"
        )
    return as_amount(int(value) if isinstance(value, bool | np.bool_) else value, "a payoff")


def payoff_table(compiled: CompiledModel, payoff: Any, depends_on: Sequence[Name]) -> Table:
    """What is paid in each state of the names that matter."""
    if isinstance(payoff, Mapping):
        names, values = tuple(payoff), np.ones((), dtype=object)
        for name, amounts in payoff.items():
            component = compiled.component(name)
            if not hasattr(amounts, "items"):
                amounts = {component.states[component.position(amounts)]: 1}
            paid = by_state(component, amounts, "the payoff")
            for amount in paid:
                _as_payoff(amount)
            values = np.multiply.outer(values, np.array(paid, dtype=object))
        flat = list(np.ravel(values))
    elif is_function_of_state(payoff):
        names, flat = tuple(depends_on), tabulate(compiled, payoff, depends_on)
    else:
        names, flat = (), [payoff]
    amounts = list(map(_as_payoff, flat))
    return Table(
        names, rate_array(amounts).reshape([compiled.by_name[name].size for name in names])
    )


def needs_formulas(compiled: CompiledModel, *values: Any) -> bool:
    """Whether there is a symbol in the model or among `values`."""
    return bool(compiled.parameters) or any(is_symbolic(x) and not x.is_number for x in values)
