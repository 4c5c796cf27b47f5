"""The exact filter: the distribution of the whole state, given what has been seen of some names.

Names whose state is seen are held where they are. Between events the unnormalised distribution q of
the rest solves q' = q (Q - diag r), where r is the rate at which a held name would have left its
state. At each event that is seen, q is multiplied by the rates of the transitions that would look
like it. Nothing is subtracted, and q is rescaled before it can underflow.

Reference: Bremaud (1981), Point Processes and Queues, chapter IV.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from markovcredit import rates
from markovcredit._lib.cost import require_affordable
from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit._lib.validation import is_symbolic
from markovcredit.conditional.expectation import expectation
from markovcredit.errors import InputError, listed
from markovcredit.reduction.plan import Node
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.fixed_states import fix_sources, fix_states
from markovcredit.statespace.generator import JointSchedule, joint_memory
from markovcredit.statespace.killing import KILLING, exit_killing, killing_component, with_killing
from markovcredit.statespace.paths import Event, jumps
from markovcredit.statespace.transitions import Step, at_least_zero, component_steps, shock_steps

# A wait that leaves less mass than this is taken in halves and rescaled between them, so that
# the unlikely states, which hold far less than the total, do not underflow.
_SMALL_MASS = 1e-40
# An impossible wait leaves no mass however often it is halved.
_MAX_HALVINGS = 10

type Positions = Mapping[Name, int]


class Watched(NamedTuple):
    """What an observer sees. Every other name is hidden altogether."""

    states: frozenset[Name]
    """The names whose state is seen."""
    defaults: frozenset[Name]
    """The names of which only the defaults are seen, and not the ratings."""


def defaults_tell_state(component: Component) -> bool:
    """Whether its number of defaults gives its state away, as it does unless there are ratings."""
    return len(set(component.defaults)) == component.size


def impossible_history(names: Iterable[Name], time: Scalar) -> InputError:
    """The error for what was seen of some names at one time."""
    names = list(names)
    problem = (
        f"the history is impossible: what is seen of {listed(names)} at {time} has probability "
        "zero, given what was seen before"
    )
    if len(names) > 1:
        problem += " (only a shock can change several names at one instant)"
    return InputError(problem)


class Filter:
    """The distribution of the hidden components of one independent group, up to a constant."""

    def __init__(
        self,
        compiled: CompiledModel,
        watched: Watched,
        events: list[Event],
        method: str,
        *,
        exact: bool,
    ) -> None:
        self._compiled = compiled
        self._method = method
        self._exact = exact

        # Events at time 0 say where names started.
        self._jumps = jumps(events)
        at_start: Positions = {}
        if self._jumps and self._jumps[0][0] == 0:
            _, at_start = self._jumps.pop(0)

        # What is known of the watched names, which each jump brings up to date.
        self._held = {
            name: at_start[name] if name in at_start else self._first_position(name)
            for name in compiled.names
            if name in watched.states
        }
        self._n_defaults = {name: 0 for name in compiled.names if name in watched.defaults}
        self._count_defaults(at_start)

        self._hidden = compiled.axes(name for name in compiled.names if name not in self._held)
        require_affordable([joint_memory(self._hidden)])

    def waits(self, end: float) -> Iterator[Node[Array]]:
        """A plan for each stretch between the events seen, which tells what `run` will cost."""
        if not self._hidden.components:
            return
        held = self._held
        now = 0.0
        for time, changes in [*self._jumps, (end, {})]:
            yield self._plan_wait(held, (), now, time)
            held = {name: changes.get(name, position) for name, position in held.items()}
            now = time

    def run(self, end: Scalar) -> list[Table]:
        """The distribution at `end`: a table for each held name, and then one for all the rest."""
        mass = self._prior()
        now = 0.0
        for time, changes in self._jumps:
            mass = self._wait(mass, now, time)
            mass = self._jump(mass, time, changes)
            now = time
        mass = self._wait(mass, now, end)

        tables = [point_mass(self._compiled, name, at) for name, at in self._held.items()]
        if self._hidden.components:
            tables.append(self._table(mass / mass.sum()))
        return tables

    def _first_position(self, name: Name) -> int:
        """Where a held name starts, if no event at time 0 says so."""
        component = self._compiled.by_name[name]
        if component.size == 1 or not defaults_tell_state(component):
            return self._compiled.starting_position(name, "watching it needs its state at time 0")

        # No default was seen at time 0, so a firm is alive, and a pool has as few as it can.
        if component.size == 2:
            return int(component.defaults.argmin())
        table = next(table for table in self._compiled.start if name in table.sources)
        possible = np.unique(np.nonzero(table.values != 0)[table.sources.index(name)])
        return int(possible[component.defaults[possible].argmin()])

    def _count_defaults(self, changes: Positions) -> None:
        for name in changes.keys() & self._n_defaults.keys():
            self._n_defaults[name] = self._compiled.by_name[name].defaults[changes[name]]

    def _table(self, mass: Array) -> Table:
        return Table(self._hidden.names, mass.reshape(self._hidden.shape).T)

    def _prior(self) -> Array:
        states = {**self._hidden.grid(), **self._held}
        prior = np.ones(self._hidden.shape, dtype=object if self._exact else float)
        for table in self._compiled.start:
            mass = table.at(states)
            if self._exact:
                mass = np.frompyfunc(rates.exact, 1, 1)(mass)
            prior = prior * mass

        agreeing = self._agreeing(np.ravel(prior))
        _require_possible(agreeing, [*self._held, *self._n_defaults], 0)
        return agreeing

    def _agreeing(self, mass: Array) -> Array:
        """The part of a distribution in which rated names have defaulted as was seen."""
        grid = mass.reshape(self._hidden.shape)
        for name, count in self._n_defaults.items():
            agrees = self._compiled.by_name[name].defaults == count
            grid = grid * self._hidden.along(name, agrees.astype(int))
        return np.ravel(grid)

    def _plan_wait(
        self, held: Positions, start: tuple[Table, ...], begin: Scalar, end: Scalar
    ) -> Node[Array]:
        """The hidden names' distribution at `end`, killed by any event that would be seen."""
        compiled = self._compiled
        killing = []
        for name, position in held.items():
            component = compiled.by_name[name]
            every_transition = np.ones(len(component.origin), dtype=bool)
            killing.append(fix_sources(exit_killing(component, every_transition, position), held))

        exposed = {name for name, at in held.items() if compiled.by_name[name].exposed[at]}
        unseen_shocks = []
        for shock in compiled.shocks:
            if exposed.isdisjoint(shock.members):
                unseen_shocks.append(shock)
            elif shock.rate.sources:
                # It would have been seen and was not, which tells of the factor that drives it.
                killing.append(killing_component(shock.rate.holding(held)))

        hidden = fix_states(replace(compiled, shocks=tuple(unseen_shocks)), held)
        killed = with_killing(replace(hidden, start=start), killing)
        names = [*hidden.names, KILLING]
        return expectation(killed, names, None, end, begin, self._method, exact=self._exact)

    def _wait(self, mass: Array, begin: Scalar, end: Scalar, halvings: int = 0) -> Array:
        """Carry the distribution through a stretch in which nothing is seen to happen."""
        if not self._hidden.components or begin == end:
            return mass

        start = self._table(mass if self._exact else mass / mass.sum())
        (with_killed,) = self._plan_wait(self._held, (start,), begin, end).run()
        after = self._agreeing(with_killed[: self._hidden.size])
        if not self._exact and after.sum() < _SMALL_MASS and halvings < _MAX_HALVINGS:
            middle = (begin + end) / 2
            halfway = self._wait(mass, begin, middle, halvings + 1)
            return self._wait(halfway, middle, end, halvings + 1)

        _require_possible(after, [*self._held, *self._n_defaults], end)
        return after

    def _jump(self, mass: Array, time: Scalar, seen: Positions) -> Array:
        """Weigh each state by the rate of each transition that would look like what was seen."""
        changes = {name: at for name, at in seen.items() if self._held.get(name) != at}
        if not changes:
            return mass

        support = np.flatnonzero(mass != 0)
        steps = self._candidate_steps(support, time, changes)
        self._held |= {name: at for name, at in changes.items() if name in self._held}
        self._count_defaults(changes)

        after = np.zeros_like(mass)
        for step in steps:
            matches, hidden_states = self._destinations(step)
            flow = mass[support[step.rows]] * self._nonnegative(step.rates)
            np.add.at(after, hidden_states[matches], flow[matches])

        after = self._agreeing(after)
        _require_possible(after, changes, time)
        return after if self._exact else after / after.sum()

    def _candidate_steps(self, support: Array, time: Scalar, changes: Positions) -> list[Step]:
        """The transitions that could change those names, out of the hidden states in `support`."""
        date = 0.0 if is_symbolic(time) else time
        if self._exact:
            compiled = self._compiled.exact_at(date)
        else:
            compiled = JointSchedule(self._compiled).at(date).compiled

        positions = {**self._hidden.digits(support), **self._held}
        columns = [np.broadcast_to(positions[name], support.shape) for name in compiled.names]
        states = np.column_stack(columns)

        steps = list(shock_steps(compiled, states))
        if len(changes) == 1:
            (name,) = changes
            steps += component_steps(compiled, compiled.by_name[name], states)
        return steps

    def _destinations(self, step: Step) -> tuple[Array, Array]:
        """For each transition: whether it agrees with the held names, and its hidden state."""
        entered = dict(zip(self._compiled.names, step.entered.T))
        matches = np.ones(len(step.rows), dtype=bool)
        for name, position in self._held.items():
            matches &= entered[name] == position

        hidden_states = np.zeros(len(step.rows), dtype=int)
        for name, stride in self._hidden.strides.items():
            hidden_states += entered[name] * stride
        return matches, hidden_states

    def _nonnegative(self, signed_rates: Array) -> Array:
        if self._exact:
            return np.frompyfunc(at_least_zero, 1, 1)(signed_rates)
        return np.maximum(signed_rates, 0)


def _require_possible(mass: Array, names: Iterable[Name], time: Scalar) -> None:
    if not np.any(mass != 0):
        raise impossible_history(names, time)


def point_mass(compiled: CompiledModel, name: Name, position: int) -> Table:
    """The distribution in which a component is sure to be at one position."""
    mass = np.zeros(compiled.by_name[name].size)
    mass[position] = 1.0
    return Table((name,), mass)
