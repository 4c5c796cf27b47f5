"""The stays in each joint state of a model, from default times, rating actions or a simulation.

The likelihood needs the path of every name that it depends on. One that the data leave out would
seem never to change, and what it did to the others would be taken for contagion among them.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_number
from markovcredit.data.histories import CENSORED
from markovcredit.data.years import FIRST_CALENDAR_YEAR, Date, as_year_column, as_years
from markovcredit.errors import DataWarning, InputError, listed
from markovcredit.ratings.labels import is_default, is_exit, is_withdrawn, label_key
from markovcredit.simulation.results import Simulation, path_chunks, simulated_model, simulated_time
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.paths import Paths, Stays


def read_stays(
    compiled: CompiledModel, histories: object, start: Date | None, end: Date | None
) -> tuple[Stays, Array]:
    """The stays from `start` to `end`, and how many times each counts."""
    if isinstance(histories, Simulation):
        stays = _simulated_stays(compiled, histories, end)
    elif isinstance(histories, pd.DataFrame) and not histories.empty:
        stays = _observed_stays(compiled, histories, start, end)
    else:
        raise InputError(
            "histories are a DataFrame of rating actions or of default times, or a Simulation"
        )

    if compiled.breaks or compiled.has_functions:
        return stays, np.ones(len(stays.path))
    return _pooled(stays)


def _pooled(stays: Stays) -> tuple[Stays, Array]:
    """Under constant rates, stays between the same states are copies of one of mean length."""
    both_states = np.hstack([stays.states, stays.entered])
    distinct, code, count = np.unique(both_states, axis=0, return_inverse=True, return_counts=True)
    states, entered = np.hsplit(distinct, 2)
    pooled = Stays(
        path=np.arange(len(count)),
        begin=np.zeros(len(count)),
        end=np.bincount(code.ravel(), stays.end - stays.begin) / count,
        states=states,
        entered=entered,
    )
    return pooled, count


def _simulated_stays(compiled: CompiledModel, simulation: Simulation, end: Date | None) -> Stays:
    ours = [(component.name, component.states) for component in compiled.components]
    theirs = [
        (component.name, component.states) for component in simulated_model(simulation).components
    ]
    if ours != theirs:
        raise InputError("the simulation is of a model with other names or states")

    last = simulated_time(simulation, None if end is None else as_number(end, "end"))
    chunks = [
        vars(chunk.until(last).stays(simulation.start, last)) for chunk in path_chunks(simulation)
    ]
    return Stays(**{name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]})


def _observed_stays(
    compiled: CompiledModel, histories: pd.DataFrame, start: Date | None, end: Date | None
) -> Stays:
    """From rating actions or default times."""
    has_ratings = "rating" in histories
    actions, n_paths = _actions(compiled, histories, end)
    times = _times_in_years(actions)
    first, last = _window(times, start, end, has_ratings=has_ratings)
    names_shown = set(actions["id"])
    actions = actions.assign(time=times)[times <= last].sort_values(["path", "time"], kind="stable")

    # Each action as a path, a time from the start, a component and a position.
    pairs = list(zip(actions["id"], actions["rating"]))
    by_pair = {pair: _position_of(compiled, *pair) for pair in set(pairs)}
    component, position = np.array([by_pair[x] for x in pairs], dtype=np.int64).reshape(-1, 2).T
    path = actions["path"].to_numpy()
    time = actions["time"].to_numpy(float) - first

    initial = np.array([_starting_position(compiled, name) for name in compiled.names])
    if has_ratings:
        _warn_of_names_without_actions(compiled, names_shown)

    # A censored name keeps its last position, which is written as ~position, and so is negative.
    censored = position == CENSORED
    if censored.any():
        latest = pd.Series(position).mask(censored).groupby([path, component]).ffill().to_numpy()
        latest = np.where(np.isnan(latest), initial[component], latest).astype(np.int64)
        position = np.where(censored, ~latest, latest)

    # Actions up to the start only say where the paths begin.
    columns = (path, time, component, position)
    at_start = Paths(np.tile(initial, (n_paths, 1)), *columns).states_at(0.0)
    stays = Paths(at_start, *(column[time > 0] for column in columns)).stays(0.0, last - first)

    # To be censored, or to be rated again, is no transition.
    unobserved = (stays.states < 0) | (stays.entered < 0)
    return replace(stays, entered=np.where(unobserved, stays.states, stays.entered))


def _times_in_years(actions: pd.DataFrame) -> Array:
    try:
        # As objects, for NumPy would read a duration as its nanoseconds.
        return as_year_column(actions["time"]).to_numpy(object).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"each time must be a number of years or a date ({error})") from error


def _window(
    times: Array, start: Date | None, end: Date | None, *, has_ratings: bool
) -> tuple[float, float]:
    """The years at which the study begins and ends."""
    finite = times[np.isfinite(times)]
    if start is not None:
        first = as_years(start, "start")
    elif len(finite) and finite.min() > FIRST_CALENDAR_YEAR:
        first = float(finite.min())
        if not has_ratings:
            warn(
                f"the study is taken to begin at the first default, in {first:g}; give start=",
                DataWarning,
            )
    else:
        first = 0.0

    last = float(times.max()) if end is None else as_years(end, "end")
    if start is None and not len(finite) and last > FIRST_CALENDAR_YEAR:
        raise InputError(
            f"nothing in the data says when the study to {last:g} began", cure="give start="
        )
    if not last > first or np.isnan(times).any():
        raise InputError(
            f"the study runs from {first:g} to {last:g}", cure="check start=, end= and the times"
        )
    return first, last


def _actions(
    compiled: CompiledModel, frame: pd.DataFrame, end: Date | None
) -> tuple[pd.DataFrame, int]:
    """Rating actions with a numbered path each, and the number of paths."""
    if not {"id", "time", "rating"} <= set(frame.columns):
        return _defaults_as_actions(compiled, frame, end), len(frame)
    if "path" not in frame:
        return frame.assign(path=0), 1
    codes, paths = pd.factorize(frame["path"])
    return frame.assign(path=codes), len(paths)


def _defaults_as_actions(
    compiled: CompiledModel, default_times: pd.DataFrame, end: Date | None
) -> pd.DataFrame:
    if end is None:
        raise InputError(
            "default times do not say how long survivors were observed",
            cure="give that time as end=",
        )
    _require_only_defaults(compiled)

    default_states = {}
    for name in default_times.columns:
        component = compiled.obligor(name)
        if component.default_state is not None:
            default_states[name] = component.states[component.default_state]
    if missing := _influential(compiled, [x for x in compiled.names if x not in default_states]):
        raise InputError(
            f"the default times have no column for {listed(missing)}, which the fit depends on",
            cure="give each a column, with inf where it survived",
        )

    by_path = default_times.reset_index(drop=True).reset_index(names="path")
    actions = by_path.melt("path", var_name="id", value_name="time")
    return actions.assign(rating=actions["id"].map(default_states)).dropna()


def _starting_position(compiled: CompiledModel, name: Name) -> int:
    return compiled.starting_position(name, "a fit needs its state")


def _position_of(compiled: CompiledModel, name: Name, label: Hashable) -> tuple[int, int]:
    """A component's number, and the position of `label` in it, or `CENSORED`."""
    component = compiled.component(name)
    number = compiled.names.index(name)
    matches = _matching_states(component, label)

    if component.n_obligors == 1:
        if not matches and is_default(label) and component.default_state is not None:
            return number, component.default_state
        positions = [component.position(state) for state in matches]
        if is_exit(label) and not np.isin(positions, component.destination).any():
            return number, CENSORED
    return number, component.position(matches[0] if len(matches) == 1 else label)


def _matching_states(component: Component, label: Hashable) -> list[Hashable]:
    """The states that a label may spell. Any word for a withdrawal matches any other."""
    matches = [state for state in component.states if label_key(state) == label_key(label)]
    if not matches and is_withdrawn(label):
        return [state for state in component.states if is_withdrawn(state)]
    return matches


def _destinations(compiled: CompiledModel, name: Name) -> set[int]:
    """The positions that a name may enter from the one in which it starts."""
    component = compiled.by_name[name]
    start = _starting_position(compiled, name)
    own_rates = component.base_rates.values
    has_rate = (own_rates != 0).any(axis=tuple(range(own_rates.ndim - 1)))
    possible = (component.origin == start) & (has_rate | bool(component.links))

    destinations = set(component.destination[possible].tolist())
    if any(name in shock.members for shock in compiled.shocks):
        destinations.add(int(component.after_shock[start]))
    return destinations - {start}


def _influential(compiled: CompiledModel, names: list[Name]) -> list[Name]:
    """Those of `names` that can make a transition, and whose paths could change the estimates."""
    changeable = [name for name in names if _destinations(compiled, name)]
    if not changeable:
        return []
    linked = {source for name in compiled.names for source in compiled.sources(name)}
    linked.update(name for shock in compiled.shocks for name in shock.members)
    return [name for name in changeable if name in linked or compiled.axes([name]).parameters]


def _require_only_defaults(compiled: CompiledModel) -> None:
    """Raise for a name whose transitions cannot be written as one default time."""
    others = [
        c.name
        for c in compiled.components
        if c.n_obligors != 1 or _destinations(compiled, c.name) - {c.default_state}
    ]
    if hidden := _influential(compiled, others):
        raise InputError(
            f"default times cannot show the transitions of {listed(hidden)}, which the fit depends "
            "on",
            cure="give rating actions instead: rows of path, id, time and rating, with the state "
            "of every name and factor at the start of each path and after each transition. For "
            "simulated data, pass the Simulation itself",
        )


def _warn_of_names_without_actions(compiled: CompiledModel, shown: set[Name]) -> None:
    if absent := _influential(compiled, [x for x in compiled.names if x not in shown]):
        warn(
            f"the histories have no row for {listed(absent)}, so each is taken never to have left "
            "its starting state, and the effect of any transition that it made is put down to "
            "other parameters; add its transitions or, if it made none, a row with that state",
            DataWarning,
        )
