"""The exact filter: the law of the whole state, given what has been seen of some names.

Names whose state is seen are held where they are, and the rest evolve, discounted at the rate at
which a held name would have moved. At each event that is seen, the law is weighed by its rate.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit.conditional.expectation import expectation, needs_formulas
from markovcredit.errors import InputError, listed, require_distinct
from markovcredit.model.component import Table
from markovcredit.model.form import Form
from markovcredit.model.generator import JointSchedule
from markovcredit.model.histories import Event, as_date, in_order, is_before, jumps, read_path
from markovcredit.model.model import Model, form_of
from markovcredit.model.parts import Name, as_names
from markovcredit.model.reduction import independent_parts
from markovcredit.model.start import require_room
from markovcredit.model.stepping import at_least_zero, component_steps, shock_steps
from markovcredit.model.surgery import CLOCK, clock, holding, move_clock, pinned, with_clock
from markovcredit.solvers.system import Array

_SMALL_MASS = 1e-40
_MAX_HALVINGS = 10


def observe(
    model: Model,
    t: Any,
    defaults: Mapping[Name, Any] | None = None,
    alive: Any = None,
    *,
    paths: Any = None,
    method: str = "auto",
) -> Model:
    """The model as seen at `t` by someone who has watched only some of its names.

    Parameters
    ----------
    model : Model
    t : float or sympy expression
    defaults : dict, optional
        ``{name: time}`` for those seen to default; for a pool, the list of all its default times.
    alive : list of names, optional
        Those seen not to default by `t`; for a pool, none of its names.
    paths : dict, optional
        ``{name: [(time, state), ...]}`` for those whose every move is seen. An empty list says
        that it did not move, and an event at time 0 says where it started.
    method : {"auto", "expm", "eigen", "uniformization"}

    Returns
    -------
    Model
        Started from the filtered distribution, with its clock restarted: its time 0 is `t`.

    Raises
    ------
    InputError
        If the history is impossible.

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = Model.from_matrix([[0.1, 0.4], [0.5, 0.2]], ["1", "2"])
    >>> round(mc.survival(observe(model, 2, defaults={"2": 1.2}), "1", 5 - 2), 9)
    0.112157016
    """
    form, now = form_of(model), as_date(t, "t")
    watched, events = _read_history(form, now, defaults, alive, paths)
    exact = needs_formulas(form, now, *(event.time for event in events))
    if (
        exact
        and (form.breaks or form.has_functions)
        and any(map(rates.is_symbolic, [now, *(e.time for e in events)]))
    ):
        raise InputError("with rates that change over time, the times observed must be numbers")
    start = []
    parts = independent_parts(form)
    for time, changes in jumps(events):
        if time != 0 and not any(changes.keys() <= part.by_name.keys() for part in parts):
            raise _impossible(changes, time)
    for part in parts:
        own = [event for event in events if event.name in part.by_name]
        start += _Filter(part, watched, own, method, exact).run(now)
    return model._with_parts((part._map_rates(rates.Restart(now)) for part in model.parts), start)


def _read_history(
    form: Form, now: Any, defaults: Any, alive: Any, paths: Any
) -> tuple[dict[Name, bool], list[Event]]:
    """For each name watched, whether its state is seen or only its default; and the events."""
    none = alive is None or (rates.is_collection(alive) and not (alive := list(alive)))
    living = () if none else as_names(alive, "alive")
    fallen = read_path(form, {} if defaults is None else defaults, hidden=True)
    followed = read_path(form, {} if paths is None else paths)
    by_default = [*living, *({} if defaults is None else dict(defaults))]
    by_path = (
        list(paths) if isinstance(paths, Mapping) else list({event.name: 0 for event in followed})
    )
    require_distinct("among defaults, alive and paths, the name", [*by_default, *by_path])
    # Only rated names have states that their defaults do not give away.
    watched = {x: len(set(form.obligor(x).defaults)) == form.by_name[x].size for x in by_default}
    events = in_order(fallen + followed)
    for event in events:
        if is_before(now, event.time):
            raise InputError(f"an event of {event.name!r} at {event.time} is after t = {now}")
    return watched | dict.fromkeys(by_path, True), events


def _impossible(changes: Mapping[Name, int], time: Any) -> InputError:
    together = "; only a shock can move several names at one instant" if len(changes) > 1 else ""
    return InputError(
        f"the history is impossible: what is seen of {listed(changes)} at {time} has probability "
        f"zero, given what was seen before{together}"
    )


class _Filter:
    """The law of the hidden components of one independent part, up to a constant."""

    def __init__(
        self,
        form: Form,
        watched: Mapping[Name, bool],
        events: list[Event],
        method: str,
        exact: bool,
    ) -> None:
        self._form, self._method, self._exact = form, method, exact
        self._jumps = jumps(events)
        first = self._jumps.pop(0)[1] if self._jumps and self._jumps[0][0] == 0 else {}
        seen = [name for name in form.names if watched.get(name)]
        need = "watching it needs its state at time 0"
        self._held = {x: first[x] if x in first else self._first_position(x, need) for x in seen}
        self._fallen = {x: 0 for x in form.names if watched.get(x) is False}
        self._count_defaults(first)
        self._hidden = Form(tuple(c for c in form.components if c.name not in self._held), (), ())
        require_room(self._hidden)
        states = {**self._hidden.grid(), **self._held}
        law = np.ones(self._hidden.shape, dtype=object if exact else float)
        for table in form.start:
            law = law * (
                np.frompyfunc(rates.exact, 1, 1)(table.at(states)) if exact else table.at(states)
            )
        self._law = self._consistent(
            np.ravel(law), {**self._held, **dict.fromkeys(self._fallen, 0)}, 0
        )

    def _count_defaults(self, changes: Mapping[Name, int]) -> None:
        for name in changes.keys() & self._fallen.keys():
            self._fallen[name] = self._form.by_name[name].defaults[changes[name]]

    def _first_position(self, name: Name, need: str) -> int:
        component = self._form.by_name[name]
        if len(set(component.defaults)) == component.size > 1:
            # Its default is watched, and none was seen at time 0.
            table = next(table for table in self._form.start if name in table.sources)
            possible = np.unique(np.nonzero(table.values != 0)[table.sources.index(name)])
            return (
                int(possible[component.defaults[possible].argmin()])
                if component.size > 2
                else int(component.defaults.argmin())
            )
        return self._form.starting_position(name, need)

    def run(self, end: Any) -> list[Table]:
        now = 0.0
        for time, changes in self._jumps:
            self._wait(now, time, 0)
            self._jump(time, changes)
            now = time
        self._wait(now, end, 0)
        sizes = self._form.by_name
        tables = [Table((x,), np.eye(1, sizes[x].size, at)[0]) for x, at in self._held.items()]
        if self._hidden.components:
            law = self._law / self._law.sum()
            tables.append(Table(self._hidden.names, law.reshape(self._hidden.shape).T))
        return tables

    def _consistent(self, law: Array, changes: Mapping[Name, int], time: Any) -> Array:
        """The part of a law in which rated names have defaulted as was seen."""
        grid = law.reshape(self._hidden.shape)
        for name, fallen in self._fallen.items():
            agrees = self._form.by_name[name].defaults == fallen
            grid = grid * self._hidden.along(name, agrees.astype(int))
        if not np.any(grid != 0):
            raise _impossible(changes, time)
        return np.ravel(grid)

    def _wait(self, begin: Any, end: Any, halvings: int) -> None:
        """Carry the law through a stretch in which nothing is seen to happen."""
        if not self._hidden.components or begin == end:
            return
        form, held = self._form, self._held
        clocks = [
            pinned(move_clock(c, np.ones(len(c.origin), dtype=bool), held[c.name]), held)
            for c in map(form.component, held)
        ]
        fallen = {x for x in held if held[x] == form.by_name[x].default_state}
        unseen = [s for s in form.shocks if fallen >= held.keys() & set(s.members)]
        # A shock that would have been seen did not happen, which tells of a factor that drives it.
        clocks += [
            clock(s.rate.holding(held)) for s in form.shocks if s.rate.sources and s not in unseen
        ]
        start = self._law if self._exact else self._law / self._law.sum()
        table = Table(self._hidden.names, start.reshape(self._hidden.shape).T)
        hidden = replace(holding(replace(form, shocks=tuple(unseen)), held), start=(table,))
        names = [*hidden.names, CLOCK]
        law = expectation(
            with_clock(hidden, clocks), names, None, end, begin, self._method, exact=self._exact
        )
        law = (
            self._consistent(law[0, : self._hidden.size], held, end)
            if self._exact
            else law[0, : self._hidden.size]
        )
        if not self._exact and self._mass(law) < _SMALL_MASS and halvings < _MAX_HALVINGS:
            self._wait(begin, (begin + end) / 2, halvings + 1)
            self._wait((begin + end) / 2, end, halvings + 1)
        else:
            self._law = self._consistent(law, {**held, **dict.fromkeys(self._fallen, 0)}, end)

    def _mass(self, law: Array) -> float:
        try:
            return float(self._consistent(law, {}, None).sum())
        except InputError:
            return 0.0

    def _jump(self, time: Any, changes: dict[Name, int]) -> None:
        """Weigh the law by the rate of each move that would look as `changes` did."""
        changes = {x: at for x, at in changes.items() if self._held.get(x) != at}
        if not changes:
            return
        date = 0.0 if rates.is_symbolic(time) else time
        form = self._form.exact_at(date) if self._exact else JointSchedule(self._form).at(date).form
        support = np.flatnonzero(self._law != 0)
        digits = {**self._hidden.digits(support), **self._held}
        states = np.column_stack([np.broadcast_to(digits[x], support.shape) for x in form.names])
        self._held |= {x: at for x, at in changes.items() if x in self._held}
        self._count_defaults(changes)
        movers = [form.by_name[name] for name in changes] if len(changes) == 1 else []
        law = np.zeros_like(self._law)
        for step in [
            *shock_steps(form, states),
            *(s for c in movers for s in component_steps(form, c, states)),
        ]:
            entered = dict(zip(form.names, step.entered.T))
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
            np.add.at(law, index[match], (self._law[support[step.rows]] * flow)[match])
        law = self._consistent(law, changes, time)
        self._law = law if self._exact else law / law.sum()
