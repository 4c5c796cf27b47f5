"""Paths of a model: as users give them, and as the stays between their jumps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cmp_to_key
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import as_amount, is_collection, is_symbolic
from markovcredit.errors import InputError
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component


class Event(NamedTuple):
    """A component enters the local state at `position`."""

    time: Any
    name: Name
    position: int


def as_date(value: Any, what: str) -> Any:
    """A time that may be a symbol."""
    return as_amount(value, what, minimum=0.0)


def is_before(first: Any, second: Any) -> bool:
    """Whether one time is known to be before another."""
    gap = second - first
    return bool(gap.is_positive if is_symbolic(gap) else gap > 0)


def read_path(compiled: CompiledModel, path: Any, *, hidden: bool = False) -> list[Event]:
    """The events of one path, in order. If ratings are `hidden`, only the defaults matter."""
    if isinstance(path, pd.DataFrame):
        if (
            not {"time", "name", "to"} <= set(path.columns)
            or path.get("path", pd.Series()).nunique() > 1
        ):
            raise InputError(
                "a table of events must be of one path, with columns time, name and to"
            )
        path = {
            x: list(zip(rows["time"], rows["to"]))
            for x, rows in path.groupby("name", observed=True)
        }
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


def in_order(events: list[Event]) -> list[Event]:
    """Events by time; where symbols leave that open, as listed."""

    def compare(first: Event, second: Event) -> int:
        return is_before(second.time, first.time) - is_before(first.time, second.time)

    return sorted(events, key=cmp_to_key(compare))


def _events(component: Component, given: Any, hidden: bool) -> Iterator[Event]:
    name, defaults = component.name, 0
    items = given.items() if isinstance(given, Mapping | pd.Series) else given
    for item in items if is_collection(items) else [given]:
        if is_collection(item):
            if len(pair := tuple(item)) != 2:
                raise InputError(f"an event of {name!r} must be (time, state), not {item!r}")
            yield Event(as_date(pair[0], f"a time of {name!r}"), name, component.position(pair[1]))
        elif item != np.inf:
            defaults += 1
            if component.default_state is None or defaults > component.n_obligors:
                raise InputError(
                    f"{name!r} cannot default {defaults} time(s); give (time, state) pairs"
                )
            if component.is_rated_pool and not hidden:
                raise InputError(
                    f"a default time does not tell the grades in the rated pool {name!r}; give "
                    "(time, state) pairs"
                )
            position = int(np.argmax(component.defaults == defaults))
            yield Event(as_date(item, f"the default time of {name!r}"), name, position)


def jumps(events: list[Event]) -> list[tuple[Any, dict[Name, int]]]:
    """Events grouped by instant."""
    grouped: list[tuple[Any, dict[Name, int]]] = []
    for time, name, position in events:
        if not grouped or grouped[-1][0] != time:
            grouped.append((time, {}))
        grouped[-1][1][name] = position
    return grouped


@dataclass(frozen=True)
class Stays:
    """The stretches in which paths stay in one joint state: an entry or a row for each."""

    path: Array
    begin: Array
    end: Array
    states: Array
    entered: Array
    """The state after it; the same one if the path was only watched no further."""


@dataclass(frozen=True)
class Paths:
    """Many paths. The events are in order of path and then of time."""

    initial: Array
    """A row of positions for each path."""
    path: Array
    time: Array
    component: Array
    position: Array

    def states_at(self, t: float) -> Array:
        """A row of positions for each path."""
        states, due = np.array(self.initial, order="C"), np.flatnonzero(self.time <= t)
        cells = self.path[due].astype(np.int64) * states.shape[1] + self.component[due]
        latest = len(due) - 1 - np.unique(cells[::-1], return_index=True)[1]
        states.reshape(-1)[cells[latest]] = self.position[due[latest]]
        return states

    def until(self, t: float) -> Paths:
        """The paths without their events after `t`."""
        due = self.time <= t
        return Paths(
            self.initial, self.path[due], self.time[due], self.component[due], self.position[due]
        )

    def previous(self) -> Array:
        """For each event, the position that it leaves."""
        left = self.initial[self.path, self.component]
        order = np.lexsort((self.component, self.path))
        later, earlier = order[1:], order[:-1]
        same = (self.path[later] == self.path[earlier]) & (
            self.component[later] == self.component[earlier]
        )
        left[later[same]] = self.position[earlier[same]]
        return np.asarray(left)

    def stays(self, begin: Any, end: Any) -> Stays:
        """The stays from `begin` to `end`: one time for all paths, or one for each."""
        count = len(self.initial)
        new = np.ones(len(self.path), dtype=bool)
        new[1:] = (self.path[1:] != self.path[:-1]) | (self.time[1:] != self.time[:-1])
        path = np.sort(np.concatenate([np.arange(count), self.path[new]]))
        first, after = np.searchsorted(path, np.arange(count)), np.cumsum(new) + self.path
        last = np.append(first[1:], len(path)) - 1
        changes = np.zeros((len(path), self.initial.shape[1]), dtype=np.int32)
        np.add.at(
            changes, (after, self.component), self.position.astype(np.int32) - self.previous()
        )
        states = np.cumsum(changes, axis=0, dtype=np.int32)
        states += (self.initial - states[first])[path]
        begins = np.empty(
            len(path), dtype=np.result_type(self.time, np.asarray(begin), np.asarray(end))
        )
        begins[first], begins[after] = begin, self.time
        ends, entered = np.roll(begins, -1), np.roll(states, -1, axis=0)
        ends[last], entered[last] = end, states[last]
        return Stays(path, begins, ends, states, entered)


def one_path(
    compiled: CompiledModel, events: list[Event], begin: Any, end: Any, names: tuple[Name, ...]
) -> Paths:
    """The path of `names` from `begin` to `end`. Events up to `begin` set where it starts."""
    kept, start = [], {}
    for event in (event for event in events if event.name in names):
        if not is_before(begin, event.time) and not is_symbolic(event.time - begin):
            start[event.name] = event.position
        elif not is_before(end, event.time):
            kept.append(event)
    need = "a path needs its state at the start"
    initial = [start[x] if x in start else compiled.starting_position(x, need) for x in names]
    return Paths(
        np.array(initial, dtype=np.int32).reshape(1, -1),
        np.zeros(len(kept), dtype=int),
        np.array([event.time for event in kept]),
        np.array([names.index(event.name) for event in kept], dtype=int),
        np.array([event.position for event in kept], dtype=int),
    )
