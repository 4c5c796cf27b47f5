"""The moves out of listed joint states, with no state space built.

Here a joint state is a row of local positions, one for each component.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from markovcredit.model.component import Component
from markovcredit.model.form import Form
from markovcredit.solvers.system import Array


class Step(NamedTuple):
    """Moves of one component, or one shock, out of some of the listed states."""

    rows: Array
    entered: Array
    rates: Array
    """Negative where contagion says so."""


def component_steps(form: Form, component: Component, states: Array) -> Iterator[Step]:
    """Every move that `component` has in `states`."""
    leaving = defaultdict(list)
    for move, origin in enumerate(component.origin.tolist()):
        leaving[origin].append(move)
    column = form.names.index(component.name)
    for origin in np.unique(states[:, column]).tolist():
        if origin in leaving:
            here = np.flatnonzero(states[:, column] == origin)
            rows, moves = here.repeat(len(leaving[origin])), np.tile(leaving[origin], len(here))
            entered = states[rows]
            values = component.signed_rates(dict(zip(form.names, entered.T)), moves)
            entered[:, column] = component.destination[moves]
            yield Step(rows, entered, values)


def steps(form: Form, states: Array) -> Iterator[Step]:
    """Every move out of `states`."""
    for component in form.components:
        yield from component_steps(form, component, states)
    yield from shock_steps(form, states)


def shock_steps(form: Form, states: Array) -> Iterator[Step]:
    """Every shock that changes one of `states`."""
    for shock in form.shocks:
        entered = states.copy()
        for name in shock.members:
            entered[:, form.names.index(name)] = form.by_name[name].default_state
        rows = np.flatnonzero((entered != states).any(axis=1))
        values = np.broadcast_to(np.asarray(shock.at(dict(zip(form.names, states.T)))), len(states))
        yield Step(rows, entered[rows], values[rows])


def starting_states(form: Form) -> tuple[Array, list[Array]]:
    """The states that the form may start in, and their probabilities under each starting table."""
    states, masses = np.zeros((1, len(form.names)), dtype=np.int32), []
    for table in form.start:
        support = np.argwhere(table.values != 0)
        states = states.repeat(len(support), axis=0)
        columns = [form.names.index(name) for name in table.sources]
        states[:, columns] = np.tile(support, (len(states) // len(support), 1))
    for table in form.start:
        masses.append(table.at(dict(zip(form.names, states.T))))
    return states, masses


def all_states(form: Form) -> Array:
    """Every joint state, in order."""
    return np.column_stack(list(form.digits(np.arange(form.size)).values())).astype(np.int32)


def at_least_zero(rate: Any) -> Any:
    """One of a step's rates as the model means it: a negative number cannot be reached."""
    return 0 * rate if getattr(rate, "is_number", True) and rate < 0 else rate
