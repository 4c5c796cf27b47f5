"""The exact filter: the distribution of the whole state, given what has been seen of some names.

Names whose state is seen are held where they are. Between events the unnormalised distribution q of
the rest solves q' = q (Q - diag r), where r is the rate at which a held name would have moved. At
each event that is seen, q is multiplied by the rates of the transitions that would look like it.
Nothing is subtracted, and q is rescaled before it can underflow.

Reference: Bremaud (1981), Point Processes and Queues, chapter IV.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.cost import require_affordable
from markovcredit._lib.typing import Array, Method, Name
from markovcredit._lib.validation import bounded, is_collection, is_symbolic, require_distinct
from markovcredit.conditional.event_orders import (
    EventOrder,
    all_orders,
    by_order,
    event_orders,
    read_events,
)
from markovcredit.conditional.expectation import expectation
from markovcredit.errors import InputError, listed
from markovcredit.model.entities import as_names
from markovcredit.model.model import Model, as_compiled
from markovcredit.reduction.plan import Node, known, planned
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table
from markovcredit.statespace.dependencies import independent_groups
from markovcredit.statespace.fixed_states import fix_sources, fix_states
from markovcredit.statespace.generator import JointSchedule, joint_memory
from markovcredit.statespace.killing import KILLING, exit_killing, killing_component, with_killing
from markovcredit.statespace.paths import Event, as_date, in_order, is_before, jumps
from markovcredit.statespace.state_functions import needs_formulas
from markovcredit.statespace.transitions import at_least_zero, component_steps, shock_steps

_SMALL_MASS = 1e-40
_MAX_HALVINGS = 10


@planned
def observe(
    model: Model,
    t: Any,
    defaults: Mapping[Name, Any] | None = None,
    alive: Any = None,
    *,
    paths: Any = None,
    method: Method = "auto",
) -> Node[Model]:
    """The model as seen at `t` by someone who has watched only some of its names.

    Parameters
    ----------
    model : Model
        The names, their dependence and their starting states.
    t : float or sympy expression
        The end of the observation, in years from time 0.
    defaults : dict, optional
        ``{name: time}`` for those seen to default; for a pool, the list of all its default times.
    alive : list of names, optional
        Those seen not to default by `t`; for a pool, none of its names.
    paths : dict, optional
        ``{name: [(time, state), ...]}`` for those watched in full. An empty list says that it made
        no transition, and an event at time 0 says where it started.
    method : {"auto", "expm", "eigen", "uniformization"}
        The solver of the Kolmogorov equations, as in `markovcredit.transition_matrix`.

    Returns
    -------
    Model
        Started from the filtered distribution, with its clock restarted: its time 0 is `t`. A
        starting probability is a `Piecewise` where it depends on an order of times that the
        symbols' assumptions leave open. Symbolic times are after 0 and no later than `t`, and one
        name's ``(time, state)`` pairs come as listed.

    Raises
    ------
    InputError
        If the history is impossible.

    Notes
    -----
    This is the exact filter for point processes [1]_. Between observed events, the unnormalised
    distribution q of the hidden names solves

    .. math:: q' = q (Q - diag(r)),

    where r is the rate of the events that would have been seen. At an event, q is multiplied by
    that event's rate in each hidden state.

    References
    ----------
    .. [1] Brémaud, P. (1981). *Point Processes and Queues: Martingale Dynamics*. Springer.

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = Model.from_matrix([[0.1, 0.4], [0.5, 0.2]], ["1", "2"])
    >>> round(mc.survival(observe(model, 2, defaults={"2": 1.2}), "1", 5 - 2), 9)
    0.112157016
    """
    compiled, now = as_compiled(model), as_date(t, "t")
    watched, events = _read_history(compiled, now, defaults, alive, paths)
    exact = needs_formulas(compiled, now, *(event.time for event in events))
    if (
        exact
        and (compiled.breaks or compiled.has_functions)
        and any(map(is_symbolic, [now, *(e.time for e in events)]))
    ):
        raise InputError("with rates that change over time, the times observed must be numbers")
    parts = independent_groups(compiled)
    instants: dict[Any, dict[Name, int]] = {}
    for event in events:
        instants.setdefault(event.time, {})[event.name] = event.position
    for time, changes in instants.items():
        if time != 0 and not any(changes.keys() <= part.by_name.keys() for part in parts):
            raise _impossible(changes, time)
    histories = [[x for x in events if x.name in part.by_name] for part in parts]
    shift = rates.TimeShift(now)
    if exact:
        start = [
            table
            for part, history in zip(parts, histories)
            for table in _filter_formulas(part, watched, history, now, method)
        ]
        return known(model._map_rates(shift, start))
    filters = [
        _Filter(part, watched, history, method, exact=False)
        for part, history in zip(parts, histories)
    ]

    def restarted(_: Any) -> Model:
        return model._map_rates(shift, [table for each in filters for table in each.run(now)])

    # Each wait starts from the answer of the last, so these plans are costed and then made anew.
    return Node([x for each in filters for x in each.waits(now)], restarted)


def _filter_formulas(
    compiled: CompiledModel,
    watched: Mapping[Name, bool],
    events: list[Event],
    end: Any,
    method: str,
) -> list[Table]:
    """The filtered distribution of one independent part, for every order of its events."""
    from markovcredit.symbolic.deadline import Deadline

    shocks = [shock.members for shock in compiled.shocks]
    orders = event_orders(events, 0.0, end, shocks=shocks, assume_inside=True)
    has_hidden = not all(watched.get(name) for name in compiled.names)
    deadline = Deadline()
    found: list[tuple[list[Table], EventOrder]] = []
    errors = []
    for order in all_orders(orders, events) if has_hidden else orders:
        deadline.check()
        candidate = _Filter(compiled, watched, order.events, method, exact=True)
        try:
            tables = candidate.run(end)
        except InputError as error:  # The history is impossible in this order.
            errors.append(error)
            continue
        if not has_hidden:
            return tables  # Every order ends in the same states.
        found.append((tables, order))
    if not found:
        raise errors[-1]

    *held, hidden = found[0][0]
    masses = np.empty(hidden.values.shape, dtype=object)
    for state in np.ndindex(masses.shape):
        masses[state] = by_order([(tables[-1].values[state], order) for tables, order in found])
    return [*held, Table(hidden.sources, masses)]


def _read_history(
    compiled: CompiledModel, now: Any, defaults: Any, alive: Any, paths: Any
) -> tuple[dict[Name, bool], list[Event]]:
    """For each name watched, whether its state is seen or only its default; and the events."""
    none = alive is None or (is_collection(alive) and not (alive := list(bounded(alive, "alive="))))
    living = () if none else as_names(alive, "alive")
    defaulted = read_events(compiled, {} if defaults is None else defaults, hidden=True)
    followed = read_events(compiled, {} if paths is None else paths)
    by_default = [*living, *({} if defaults is None else dict(defaults))]
    by_path = (
        list(paths) if isinstance(paths, Mapping) else list({event.name: 0 for event in followed})
    )
    require_distinct("among defaults, alive and paths, the name", [*by_default, *by_path])
    # Only rated names have states that their defaults do not give away.
    watched = {
        x: len(set(compiled.obligor(x).defaults)) == compiled.by_name[x].size for x in by_default
    }
    events = defaulted + followed
    if not any(is_symbolic(event.time) for event in events):
        events = in_order(events)
    for event in events:
        if is_before(now, event.time):
            raise InputError(f"an event of {event.name!r} at {event.time} is after t = {now}")
    return watched | dict.fromkeys(by_path, True), events


def _impossible(changes: Mapping[Name, int], time: Any) -> InputError:
    together = "; only a shock can change several names at one instant" if len(changes) > 1 else ""
    return InputError(
        f"the history is impossible: what is seen of {listed(changes)} at {time} has probability "
        f"zero, given what was seen before{together}"
    )


class _Filter:
    """The distribution of the hidden components of one independent part, up to a constant."""

    def __init__(
        self,
        compiled: CompiledModel,
        watched: Mapping[Name, bool],
        events: list[Event],
        method: str,
        exact: bool,
    ) -> None:
        self._compiled, self._method, self._exact = compiled, method, exact
        self._jumps = jumps(events)
        first = self._jumps.pop(0)[1] if self._jumps and self._jumps[0][0] == 0 else {}
        seen = [name for name in compiled.names if watched.get(name)]
        need = "watching it needs its state at time 0"
        self._held = {x: first[x] if x in first else self._first_position(x, need) for x in seen}
        self._defaulted = {x: 0 for x in compiled.names if watched.get(x) is False}
        self._count_defaults(first)
        self._hidden = compiled.axes(x for x in compiled.names if x not in self._held)
        require_affordable([joint_memory(self._hidden)])

    def _prior(self) -> Array:
        states = {**self._hidden.grid(), **self._held}
        prior = np.ones(self._hidden.shape, dtype=object if self._exact else float)
        for mass in (table.at(states) for table in self._compiled.start):
            prior = prior * (np.frompyfunc(rates.exact, 1, 1)(mass) if self._exact else mass)
        return self._consistent(
            np.ravel(prior), {**self._held, **dict.fromkeys(self._defaulted, 0)}, 0
        )

    def waits(self, end: float) -> Iterator[Node[Array]]:
        """A plan for each stretch between the events seen."""
        held, now = self._held, 0.0
        for time, changes in [*self._jumps, (end, {})] if self._hidden.components else ():
            yield self._plan_wait(held, (), now, time)
            held, now = {x: changes.get(x, at) for x, at in held.items()}, time

    def _count_defaults(self, changes: Mapping[Name, int]) -> None:
        for name in changes.keys() & self._defaulted.keys():
            self._defaulted[name] = self._compiled.by_name[name].defaults[changes[name]]

    def _first_position(self, name: Name, need: str) -> int:
        component = self._compiled.by_name[name]
        if len(set(component.defaults)) == component.size > 1:
            # Its default is watched, and none was seen at time 0.
            table = next(table for table in self._compiled.start if name in table.sources)
            possible = np.unique(np.nonzero(table.values != 0)[table.sources.index(name)])
            return (
                int(possible[component.defaults[possible].argmin()])
                if component.size > 2
                else int(component.defaults.argmin())
            )
        return self._compiled.starting_position(name, need)

    def run(self, end: Any) -> list[Table]:
        self._mass, now = self._prior(), 0.0
        for time, changes in self._jumps:
            self._wait(now, time, 0)
            self._jump(time, changes)
            now = time
        self._wait(now, end, 0)
        sizes = self._compiled.by_name
        tables = [Table((x,), np.eye(1, sizes[x].size, at)[0]) for x, at in self._held.items()]
        if self._hidden.components:
            mass = self._mass / self._mass.sum()
            tables.append(Table(self._hidden.names, mass.reshape(self._hidden.shape).T))
        return tables

    def _consistent(self, mass: Array, changes: Mapping[Name, int], time: Any) -> Array:
        """The part of a distribution in which rated names have defaulted as was seen."""
        grid = mass.reshape(self._hidden.shape)
        for name, defaulted in self._defaulted.items():
            agrees = self._compiled.by_name[name].defaults == defaulted
            grid = grid * self._hidden.along(name, agrees.astype(int))
        if not np.any(grid != 0):
            raise _impossible(changes, time)
        return np.ravel(grid)

    def _plan_wait(
        self, held: Mapping[Name, int], start: tuple[Table, ...], begin: Any, end: Any
    ) -> Node[Array]:
        compiled = self._compiled
        clocks = [
            fix_sources(exit_killing(c, np.ones(len(c.origin), dtype=bool), held[c.name]), held)
            for c in map(compiled.component, held)
        ]
        gone = {x for x in held if not compiled.by_name[x].exposed[held[x]]}
        unseen = [s for s in compiled.shocks if gone >= held.keys() & set(s.members)]
        # A shock that would have been seen did not happen, which tells of a factor that drives it.
        clocks += [
            killing_component(s.rate.holding(held))
            for s in compiled.shocks
            if s.rate.sources and s not in unseen
        ]
        hidden = replace(fix_states(replace(compiled, shocks=tuple(unseen)), held), start=start)
        killed, names = with_killing(hidden, clocks), [*hidden.names, KILLING]
        return expectation(killed, names, None, end, begin, self._method, exact=self._exact)

    def _wait(self, begin: Any, end: Any, halvings: int) -> None:
        """Carry the distribution through a stretch in which nothing is seen to happen."""
        if not self._hidden.components or begin == end:
            return
        held, start = self._held, self._mass if self._exact else self._mass / self._mass.sum()
        table = Table(self._hidden.names, start.reshape(self._hidden.shape).T)
        mass = self._plan_wait(held, (table,), begin, end).run()[0, : self._hidden.size]
        if not self._exact and self._total(mass) < _SMALL_MASS and halvings < _MAX_HALVINGS:
            self._wait(begin, (begin + end) / 2, halvings + 1)
            self._wait((begin + end) / 2, end, halvings + 1)
        else:
            self._mass = self._consistent(mass, {**held, **dict.fromkeys(self._defaulted, 0)}, end)

    def _total(self, mass: Array) -> float:
        try:
            return float(self._consistent(mass, {}, None).sum())
        except InputError:
            return 0.0

    def _jump(self, time: Any, changes: dict[Name, int]) -> None:
        """Weigh each state by the rate of each transition that would look as `changes` did."""
        changes = {x: at for x, at in changes.items() if self._held.get(x) != at}
        if not changes:
            return
        date = 0.0 if is_symbolic(time) else time
        compiled = (
            self._compiled.exact_at(date)
            if self._exact
            else JointSchedule(self._compiled).at(date).compiled
        )
        support = np.flatnonzero(self._mass != 0)
        digits = {**self._hidden.digits(support), **self._held}
        states = np.column_stack(
            [np.broadcast_to(digits[x], support.shape) for x in compiled.names]
        )
        self._held |= {x: at for x, at in changes.items() if x in self._held}
        self._count_defaults(changes)
        movers = [compiled.by_name[name] for name in changes] if len(changes) == 1 else []
        mass = np.zeros_like(self._mass)
        for step in [
            *shock_steps(compiled, states),
            *(s for c in movers for s in component_steps(compiled, c, states)),
        ]:
            entered = dict(zip(compiled.names, step.entered.T))
            match = np.ones(len(step.rows), dtype=bool)
            for name, position in self._held.items():
                match &= entered[name] == position
            index = np.zeros(len(match), dtype=int) + sum(
                entered[x] * n for x, n in self._hidden.strides.items()
            )
            flow = (
                np.frompyfunc(at_least_zero, 1, 1)(step.rates)
                if self._exact
                else np.maximum(step.rates, 0)
            )
            np.add.at(mass, index[match], (self._mass[support[step.rows]] * flow)[match])
        mass = self._consistent(mass, changes, time)
        self._mass = mass if self._exact else mass / mass.sum()
