"""The drivers and the shocks as one Markov chain, stepped in many states at once.

A state is a row of `PathTree.states`. The transitions out of it fill a row of *slots*: so many for
each driver as its busiest state has transitions, padded with zeros, and then one for each shock.
"""

from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.independence.cases import period_edges
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import require_finite

TINY = 1e-300
"""Stands for a total rate of zero in a denominator, where the numerator is zero too."""


class NextJump(NamedTuple):
    """For each state: what comes next, before some time."""

    hazard: Array
    """The integral of the exit rate up to that time."""
    time: Array
    """That of the next jump, drawn given that there is one."""
    rates: Array
    """At that jump, by slot."""


def first_slots(driving: CompiledModel) -> Array:
    """Where the slots of each driver begin, and then where those of the shocks do."""
    most = [np.bincount(each.origin, minlength=1).max() for each in driving.components]
    return np.cumsum([0, *most])


class DriverChain:
    """The transitions of the drivers, up to a horizon."""

    def __init__(self, driving: CompiledModel, horizon: float) -> None:
        self._driving = driving
        self._edges = period_edges(driving, horizon)
        self._periods = [driving.at(t) for t in self._edges[:-1]]
        self._first_slot = first_slots(driving)
        self.has_steps = len(self._periods) > 1

    def next_jump(self, states: Array, begin: Array, end: float, uniforms: Array) -> NextJump:
        """From each state at its time `begin`, by inverting the cumulative exit rate."""
        rows = np.arange(len(states))
        n_periods = len(self._periods)
        exit_rates = np.empty((len(rows), n_periods))
        for number in range(n_periods):
            rates = self._rates(states, np.full(len(rows), number))
            exit_rates[:, number] = rates.sum(axis=1)

        edges = np.clip(self._edges, begin[:, None], end)
        by_period = exit_rates * np.diff(edges)
        hazard = np.column_stack([np.zeros(len(rows)), by_period]).cumsum(axis=1)
        drawn = -np.log1p(uniforms * np.expm1(-hazard[:, -1]))

        period = np.minimum((hazard[:, 1:] <= drawn[:, None]).sum(axis=1), n_periods - 1)
        wait = (drawn - hazard[rows, period]) / np.maximum(exit_rates[rows, period], TINY)
        time = np.minimum(edges[rows, period] + wait, end)
        if self.has_steps:
            rates = self._rates(states, period)
        return NextJump(hazard[:, -1], time, rates)

    def jump(self, states: Array, slots: Array) -> None:
        """Make a transition in each row, in place; or none, where the slot is negative."""
        driving = self._driving
        for column, component in enumerate(driving.components):
            first, end = self._first_slot[column : column + 2]
            rows = np.flatnonzero((first <= slots) & (slots < end))
            first_transition = np.searchsorted(component.origin, states[rows, column])
            states[rows, column] = component.destination[first_transition + slots[rows] - first]

        for number, shock in enumerate(driving.shocks):
            rows = np.flatnonzero(slots == self._first_slot[-1] + number)
            states[rows, len(driving.names) + number] = 1
            for column, component in enumerate(driving.components):
                if component.name in shock.members:
                    states[rows, column] = component.after_shock[states[rows, column]]

    def _rates(self, states: Array, period: Array) -> Array:
        """By row and slot, each row in its own period."""
        names = self._driving.names
        first_shock = self._first_slot[-1]
        found = np.zeros((len(states), first_shock + len(self._driving.shocks)))
        for number in np.unique(period):
            model = self._periods[number]
            rows = np.flatnonzero(period == number)

            for column, component in enumerate(model.components):
                leaving, transitions = component.leaving(states[rows, column])
                own_rows = rows[leaving]
                given = {name: states[own_rows, names.index(name)] for name in component.sources}
                first_of_state = np.searchsorted(component.origin, component.origin)
                slots = self._first_slot[column] + transitions - first_of_state[transitions]
                with np.errstate(over="ignore", invalid="ignore"):
                    found[own_rows, slots] = component.rates(given, transitions)

            for i, shock in enumerate(model.shocks):
                given = {name: states[rows, names.index(name)] for name in shock.rate.sources}
                has_come = states[rows, len(names) + i]
                found[rows, first_shock + i] = shock.at(given) * (1 - has_come)
        require_finite(float(found.sum()))
        return found
