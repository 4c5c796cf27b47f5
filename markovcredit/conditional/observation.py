"""A model restarted from what an observer has seen. The filter itself is in `filtering.py`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from markovcredit import rates
from markovcredit._lib.typing import Array, Method, Name, Names, Scalar
from markovcredit._lib.validation import is_symbolic, require_distinct
from markovcredit.conditional.event_orders import (
    EventOrder,
    all_orders,
    by_order,
    event_orders,
    read_events,
)
from markovcredit.conditional.filtering import (
    Filter,
    Watched,
    defaults_tell_state,
    impossible_history,
)
from markovcredit.conditional.names import names_or_none
from markovcredit.errors import InputError
from markovcredit.model.model import Model, as_compiled, map_model_rates
from markovcredit.reduction.plan import Node, known, planned
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table
from markovcredit.statespace.dependencies import independent_groups
from markovcredit.statespace.paths import Event, as_date, in_order, is_before
from markovcredit.statespace.state_functions import needs_formulas
lazy from markovcredit.symbolic.deadline import Deadline


@planned
def observe(
    model: Model,
    t: Scalar,
    defaults: Mapping[Name, Any] | None = None,
    alive: Names | None = None,
    *,
    paths: Mapping[Any, object] | pd.DataFrame | None = None,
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
    compiled = as_compiled(model)
    now = as_date(t, "t")
    watched, events = _read_history(compiled, now, defaults, alive, paths)

    times = [now, *(event.time for event in events)]
    exact = needs_formulas(compiled, *times)
    rates_change = compiled.breaks or compiled.has_functions
    if exact and rates_change and any(map(is_symbolic, times)):
        raise InputError("with rates that change over time, the times observed must be numbers")

    groups = independent_groups(compiled)
    _require_no_coincidence(groups, events)
    histories = [[event for event in events if event.name in group.by_name] for group in groups]
    shift = rates.TimeShift(now)
    if exact:
        start = []
        for group, history in zip(groups, histories):
            start += _filter_formulas(group, watched, history, now, method)
        return known(map_model_rates(model, shift, start))

    filters = [
        Filter(group, watched, history, method, exact=False)
        for group, history in zip(groups, histories)
    ]

    def restarted(_: Iterator[Array]) -> Model:
        return map_model_rates(model, shift, [table for each in filters for table in each.run(now)])

    # Each wait starts from the answer of the last, so these plans are costed and then made anew.
    return Node([wait for each in filters for wait in each.waits(now)], restarted)


def _read_history(
    compiled: CompiledModel,
    now: Scalar,
    defaults: Mapping[Name, Any] | None,
    alive: Names | None,
    paths: object,
) -> tuple[Watched, list[Event]]:
    """What is watched, and the events that were seen."""
    defaults = {} if defaults is None else defaults
    paths = {} if paths is None else paths
    survivors = () if alive is None else names_or_none(alive, "alive")
    default_events = read_events(compiled, defaults, hidden=True)
    path_events = read_events(compiled, paths)

    by_default = [*survivors, *dict(defaults)]
    if isinstance(paths, Mapping):
        by_path = list(paths)
    else:
        by_path = list(dict.fromkeys(event.name for event in path_events))
    require_distinct("among defaults, alive and paths, the name", [*by_default, *by_path])
    rated = frozenset(x for x in by_default if not defaults_tell_state(compiled.obligor(x)))
    watched = Watched(states=frozenset([*by_default, *by_path]) - rated, defaults=rated)

    events = default_events + path_events
    if not any(is_symbolic(event.time) for event in events):
        events = in_order(events)
    for event in events:
        if is_before(now, event.time):
            raise InputError(f"an event of {event.name!r} at {event.time} is after t = {now}")
    return watched, events


def _require_no_coincidence(groups: list[CompiledModel], events: list[Event]) -> None:
    """Raise if independent names change at one instant, which no one group's filter can see."""
    names_at: dict[Scalar, dict[Name, None]] = {}
    for event in events:
        names_at.setdefault(event.time, {})[event.name] = None
    for time, names in names_at.items():
        if time != 0 and not any(names.keys() <= group.by_name.keys() for group in groups):
            raise impossible_history(names, time)


def _filter_formulas(
    compiled: CompiledModel, watched: Watched, events: list[Event], end: Scalar, method: str
) -> list[Table]:
    """The filtered distribution of one independent group, for every order of its events."""
    shocks = [shock.members for shock in compiled.shocks]
    orders = event_orders(events, 0.0, end, shocks=shocks, assume_inside=True)
    if watched.states.issuperset(compiled.names):
        # With nothing hidden, every possible order ends in the same states.
        tables, _ = next(_possible_orders(compiled, watched, orders, end, method))
        return tables

    few_orders = all_orders(orders, events)
    found = list(_possible_orders(compiled, watched, few_orders, end, method))

    # The held names' tables are the same in every order, and the last table is of the rest.
    *held, hidden = found[0][0]
    masses = np.empty(hidden.values.shape, dtype=object)
    for state in np.ndindex(masses.shape):
        masses[state] = by_order([(tables[-1].values[state], order) for tables, order in found])
    return [*held, Table(hidden.sources, masses)]


def _possible_orders(
    compiled: CompiledModel,
    watched: Watched,
    orders: Iterable[EventOrder],
    end: Scalar,
    method: str,
) -> Iterator[tuple[list[Table], EventOrder]]:
    """The filter's answer in each order in which the history is possible. It raises if in none."""
    deadline = Deadline()
    errors = []
    is_possible = False
    for order in orders:
        deadline.check()
        candidate = Filter(compiled, watched, order.events, method, exact=True)
        try:
            tables = candidate.run(end)
        except InputError as error:
            errors.append(error)
        else:
            is_possible = True
            yield tables, order
    if not is_possible:
        raise errors[-1]
