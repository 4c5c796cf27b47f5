"""The transitions out of enumerated joint states, with no state space built.

Here a joint state is a row of local positions, one for each component.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array, Scalar
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component


class Step(NamedTuple):
    """Transitions of one component, or one shock, out of some of the enumerated states."""

    rows: Array
    """Shape (transitions,): the number of the state left."""
    entered: Array
    """Shape (transitions, components): the positions in the state entered."""
    rates: Array
    """Shape (transitions,). They are negative where contagion makes them so."""


def component_steps(compiled: CompiledModel, component: Component, states: Array) -> Iterator[Step]:
    """Every transition that `component` has in `states`."""
    column = compiled.names.index(component.name)
    rows, transitions = component.leaving(states[:, column])
    if len(rows):
        entered = states[rows]
        values = component.signed_rates(dict(zip(compiled.names, entered.T)), transitions)
        entered[:, column] = component.destination[transitions]
        yield Step(rows, entered, values)


def steps(compiled: CompiledModel, states: Array) -> Iterator[Step]:
    """Every transition out of `states` that can be seen.

    A component that is no longer watched has ``~position``. It acts on the others from that
    position, and its own transitions are not seen.
    """
    unwatched = states < 0
    if unwatched.any():
        for step in steps(compiled, np.where(unwatched, ~states, states)):
            entered = np.where(unwatched[step.rows], states[step.rows], step.entered)
            seen = (entered != states[step.rows]).any(axis=1)
            yield Step(step.rows[seen], entered[seen], step.rates[seen])
        return

    for component in compiled.components:
        yield from component_steps(compiled, component, states)
    yield from shock_steps(compiled, states)


def shock_steps(compiled: CompiledModel, states: Array) -> Iterator[Step]:
    """Every shock that changes one of `states`."""
    for shock in compiled.shocks:
        entered = states.copy()
        for name in shock.members:
            column = compiled.names.index(name)
            entered[:, column] = compiled.by_name[name].after_shock[states[:, column]]
        rows = np.flatnonzero((entered != states).any(axis=1))
        rate = shock.at(dict(zip(compiled.names, states.T)))
        values = np.broadcast_to(np.asarray(rate), len(states))
        yield Step(rows, entered[rows], values[rows])


def starting_states(compiled: CompiledModel) -> tuple[Array, list[Array]]:
    """The states that the model may start in, and their probabilities under each starting table."""
    states = np.zeros((1, len(compiled.names)), dtype=np.int32)
    column = {name: i for i, name in enumerate(compiled.names)}
    for table in compiled.start:
        support = np.argwhere(table.values != 0)
        # Most tables are sure of one state, and then nothing need be copied.
        if len(support) != 1:
            states = states.repeat(len(support), axis=0)
        columns = [column[name] for name in table.sources]
        states[:, columns] = np.tile(support, (len(states) // len(support), 1))
    positions = dict(zip(compiled.names, states.T))
    return states, [table.at(positions) for table in compiled.start]


def all_states(compiled: CompiledModel) -> Array:
    """Every joint state, in order."""
    digits = compiled.digits(np.arange(compiled.size))
    return np.column_stack(list(digits.values())).astype(np.int32)


def at_least_zero(rate: Scalar) -> Scalar:
    """One of a step's rates as the model means it: a negative number cannot be reached."""
    is_known = getattr(rate, "is_number", True)
    if is_known and rate < 0:
        return 0 * rate  # a zero of the same type, float or sympy
    return rate
