"""Paths of a model: as users give them, and as the stays between their jumps."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cmp_to_key
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit._lib.validation import as_amount, bounded, is_collection, is_symbolic
from markovcredit.errors import InputError
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component


class Event(NamedTuple):
    """A component enters the local state at `position`."""

    time: Scalar
    name: Name
    position: int


def as_date(value: object, what: str) -> Scalar:
    """A time that may be a symbol."""
    return as_amount(value, what, minimum=0.0)


def is_before(first: Scalar, second: Scalar) -> bool:
    """Whether one time is known to be before another."""
    gap = second - first
    return bool(gap.is_positive if is_symbolic(gap) else gap > 0)


def read_path(compiled: CompiledModel, path: object, *, hidden: bool = False) -> list[Event]:
    """The events of one path, in order. If ratings are `hidden`, only the defaults matter."""
    if isinstance(path, pd.DataFrame):
        path = _events_by_name(path)
    if not isinstance(path, Mapping | pd.Series):
        raise InputError(
            f"a path is {{name: default time}} or {{name: [(time, state), ...]}}, not {path!r}"
        )
    events = [
        event
        for name, given in path.items()
        for event in _events(compiled.component(name), given, hidden)
    ]
    return in_order(events)


def _events_by_name(table: pd.DataFrame) -> dict[object, list[tuple[object, object]]]:
    """A table of events, as `simulate` gives, in the form ``{name: [(time, state), ...]}``."""
    has_columns = {"time", "name", "to"} <= set(table.columns)
    if not has_columns or ("path" in table and table["path"].nunique() > 1):
        raise InputError("a table of events must be of one path, with columns time, name and to")
    by_name = table.groupby("name", observed=True)
    return {name: list(zip(rows["time"], rows["to"])) for name, rows in by_name}


def in_order(events: list[Event]) -> list[Event]:
    """Events by time; where symbols leave that open, as listed."""

    def compare(first: Event, second: Event) -> int:
        return is_before(second.time, first.time) - is_before(first.time, second.time)

    return sorted(events, key=cmp_to_key(compare))


def _events(component: Component, given: object, hidden: bool) -> Iterator[Event]:
    """The events of one component, from default times or from pairs of a time and a state."""
    name = component.name
    items: Iterable[object] = [given]
    if isinstance(given, Mapping | pd.Series):
        items = bounded(given.items(), f"the path of {name!r}")
    elif is_collection(given):
        items = bounded(given, f"the path of {name!r}")

    n_defaults = 0
    for item in items:
        if is_collection(item):
            pair = tuple(bounded(item, f"an event of {name!r}"))
            if len(pair) != 2:
                raise InputError(f"an event of {name!r} must be (time, state), not {item!r}")
            time, state = pair
            yield Event(as_date(time, f"a time of {name!r}"), name, component.position(state))
        # An infinite time means no default. NA cannot be compared, and is left for `as_date`.
        elif item is pd.NA or item != np.inf:
            n_defaults += 1
            position = _position_after(component, n_defaults, hidden)
            yield Event(as_date(item, f"the default time of {name!r}"), name, position)


def _position_after(component: Component, n_defaults: int, hidden: bool) -> int:
    """The position of a component after so many defaults."""
    if component.default_state is None or n_defaults > component.n_obligors:
        raise InputError(
            f"{component.name!r} cannot default {n_defaults} time(s)",
            cure="give (time, state) pairs",
        )
    if component.is_rated_pool and not hidden:
        raise InputError(
            f"a default time does not tell the grades in the rated pool {component.name!r}",
            cure="give (time, state) pairs",
        )
    return int(np.argmax(component.defaults == n_defaults))


def jumps(events: list[Event]) -> list[tuple[Scalar, dict[Name, int]]]:
    """Events grouped by instant: its time, and the position that each name enters."""
    grouped: list[tuple[Scalar, dict[Name, int]]] = []
    for time, name, position in events:
        if not grouped or grouped[-1][0] != time:
            grouped.append((time, {}))
        _, entered = grouped[-1]
        entered[name] = position
    return grouped


@dataclass(frozen=True)
class Stays:
    """The stretches of time in which paths stay in one joint state."""

    path: Array
    """Shape (stays,): the number of its path."""
    begin: Array
    """Shape (stays,)."""
    end: Array
    """Shape (stays,)."""
    states: Array
    """Shape (stays, components): the positions during it."""
    entered: Array
    """Shape (stays, components): those after it; the same, if the path is watched no further."""


class Timeline(NamedTuple):
    """The stays of paths without their states. Each array but `after` has the shape (stays,)."""

    path: Array
    begin: Array
    end: Array
    first: Array
    """The first stay of its path."""
    following: Array
    """The next stay of its path; itself, for the last."""
    after: Array
    """Shape (events,): the stay that it leads to."""


class Starts(NamedTuple):
    """Where paths start: in `row`, but for some `columns`, which are `drawn` for each path."""

    row: Array
    """Shape (components,)."""
    columns: Array
    """Shape (components whose start varies,)."""
    drawn: Array
    """Shape (paths, columns)."""

    @classmethod
    def of(cls, initial: Array) -> Starts:
        """From a row of positions for each path."""
        row = np.array(initial[0]) if len(initial) else np.zeros(initial.shape[1], initial.dtype)
        columns = np.flatnonzero((initial != row).any(axis=0))
        return cls(row, columns, initial[:, columns])

    def rows(self) -> Array:
        """A row of positions for each path."""
        rows = np.tile(self.row, (len(self.drawn), 1))
        rows[:, self.columns] = self.drawn
        return rows

    def at(self, paths: Array, components: Array) -> Array:
        """The position in which each of `components` starts on its path."""
        place = np.full(len(self.row), -1)
        place[self.columns] = np.arange(len(self.columns))

        found = self.row[components]
        column = place[components]
        varying = np.flatnonzero(column >= 0)
        found[varying] = self.drawn[paths[varying], column[varying]]
        return np.asarray(found)

    def totals(self, values: Array, offsets: Array) -> Array:
        """For each path, the sum over components i of ``values[offsets[i] + position]``."""
        certain = np.delete(values[offsets[: len(self.row)] + self.row], self.columns).sum()
        return np.asarray(certain + values[offsets[self.columns] + self.drawn].sum(axis=1))


@dataclass(frozen=True)
class Paths:
    """Many paths. The events are in order of path and then of time."""

    starts: Starts
    """It may be given as a row of positions for each path."""
    path: Array
    """Shape (events,): the number of each event's path."""
    time: Array
    """Shape (events,)."""
    component: Array
    """Shape (events,): the number of the component that changes."""
    position: Array
    """Shape (events,): the position that it enters."""

    def __init__(
        self, starts: Starts | Array, path: Array, time: Array, component: Array, position: Array
    ) -> None:
        if not isinstance(starts, Starts):
            starts = Starts.of(starts)
        vars(self).update(
            starts=starts, path=path, time=time, component=component, position=position
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "initial" in state:  # as release 0.1.0 pickled it
            state["starts"] = Starts.of(state.pop("initial"))
        vars(self).update(state)

    @property
    def count(self) -> int:
        """The number of paths."""
        return len(self.starts.drawn)

    @property
    def initial(self) -> Array:
        """A row of positions for each path."""
        return self.starts.rows()

    def states_at(self, t: float) -> Array:
        """A row of positions for each path."""
        states = self.initial
        due = np.flatnonzero(self.time <= t)
        flat_index = self.path[due].astype(np.int64) * states.shape[1] + self.component[due]

        # Only the last event of each component on each path counts: the first, read backwards.
        _, from_end = np.unique(flat_index[::-1], return_index=True)
        latest = len(due) - 1 - from_end
        states.reshape(-1)[flat_index[latest]] = self.position[due[latest]]
        return states

    def until(self, t: float) -> Paths:
        """The paths without their events after `t`."""
        return self.keeping(self.time <= t)

    def keeping(self, kept: Array) -> Paths:
        """The paths with only some of their events."""
        events = self.path, self.time, self.component, self.position
        return Paths(self.starts, *(column[kept] for column in events))

    def previous(self) -> Array:
        """For each event, the position that it leaves."""
        left = self.starts.at(self.path, self.component)

        # Sorted by component, each event follows the one before it on its path, if there is one.
        # NumPy sorts 16-bit integers in linear time.
        keys = self.component.astype(np.min_scalar_type(len(self.starts.row)))
        order = np.argsort(keys, kind="stable")
        follows = (np.diff(self.path[order]) == 0) & (np.diff(keys[order]) == 0)
        later = order[1:][follows]
        earlier = order[:-1][follows]
        left[later] = self.position[earlier]
        return left

    def timeline(self, begin: Scalar | Array, end: Scalar | Array) -> Timeline:
        """The times of the stays from `begin` to `end`: one time for all paths, or one for each."""
        # Events at one instant, as in a shock, begin one stay between them.
        begins_stay = np.ones(len(self.path), dtype=bool)
        begins_stay[1:] = (self.path[1:] != self.path[:-1]) | (self.time[1:] != self.time[:-1])
        after = np.cumsum(begins_stay) + self.path

        # By path: its number of stays, and its first and last.
        lengths = 1 + np.bincount(self.path[begins_stay], minlength=self.count)
        last = np.cumsum(lengths) - 1
        first = last + 1 - lengths
        path = np.arange(self.count).repeat(lengths)

        dtype = np.result_type(self.time, np.asarray(begin), np.asarray(end))
        begins = np.empty(len(path), dtype=dtype)
        begins[first] = begin
        begins[after] = self.time
        ends = np.roll(begins, -1)
        ends[last] = end
        following = np.arange(1, len(path) + 1)
        following[last] = last

        return Timeline(
            path=path, begin=begins, end=ends, first=first[path], following=following, after=after
        )

    def stays(self, begin: Scalar | Array, end: Scalar | Array) -> Stays:
        """The stays from `begin` to `end`, with the state of every component in each."""
        line = self.timeline(begin, end)
        changes = np.zeros((len(line.path), len(self.starts.row)), dtype=np.int32)
        steps = self.position.astype(np.int32) - self.previous()
        np.add.at(changes, (line.after, self.component), steps)

        # One running sum serves all the paths, if each is then set back to its own start.
        states = np.cumsum(changes, axis=0, dtype=np.int32)
        states += self.initial[line.path] - states[line.first]
        return Stays(
            path=line.path,
            begin=line.begin,
            end=line.end,
            states=states,
            entered=states[line.following],
        )


def one_path(
    compiled: CompiledModel,
    events: list[Event],
    begin: Scalar,
    end: Scalar,
    names: tuple[Name, ...],
) -> Paths:
    """The path of `names` from `begin` to `end`. Events up to `begin` set where it starts."""
    kept = []
    start = {}
    for event in events:
        if event.name not in names:
            continue
        if not is_before(begin, event.time) and not is_symbolic(event.time - begin):
            start[event.name] = event.position
        elif not is_before(end, event.time):
            kept.append(event)

    for name in names:
        if name not in start:
            start[name] = compiled.starting_position(name, "a path needs its state at the start")
    return Paths(
        starts=np.array([start[name] for name in names], dtype=np.int32).reshape(1, -1),
        path=np.zeros(len(kept), dtype=int),
        time=np.array([event.time for event in kept]),
        component=np.array([names.index(event.name) for event in kept], dtype=int),
        position=np.array([event.position for event in kept], dtype=int),
    )
