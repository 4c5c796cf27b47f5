"""The orders in which a path's events can come, where some of their times are symbols.

A formula along a path holds for one order only, so it is found for each order that the symbols'
assumptions allow. One name's own transitions come as listed; a pool's default times, in any order.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import combinations, islice, pairwise
from typing import NamedTuple

import pandas as pd
lazy import sympy

from markovcredit import rates
from markovcredit._lib.typing import Name, Scalar
from markovcredit._lib.validation import bounded, is_collection, is_symbolic
from markovcredit.errors import InputError, TooLargeError, listed
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.paths import Event, as_date, in_order, is_before, read_path
lazy from markovcredit.symbolic.piecewise import at_most

# Five times that may each pass the horizon have 326 orders; six have 1,957, too many to print.
_MAX_ORDERS = 500

type _Condition = sympy.Rel | bool
"""A sympy relation, or True or False where the answer is known."""

type _Histories = list[list[Event]]
"""Lists of events, each of which is known to be in order."""

type _Shocks = Sequence[Sequence[Name]]
"""The names that each shock hits."""


class _PoolDefault(Event):
    """A default in a pool. The state that it enters depends on how many came before it."""


class EventOrder(NamedTuple):
    """The events up to the horizon, in one order. Those up to the start are given the time 0."""

    events: list[Event]
    conditions: tuple[_Condition, ...] = ()
    """All hold if this is the order. Where those of several orders do, the first order counts."""


def read_interval(start: object, t: object) -> tuple[Scalar, Scalar]:
    """The times at which a path begins and ends."""
    begin = as_date(start, "the start time")
    end = as_date(t, "t")
    if is_before(end, begin):
        raise InputError(
            f"the time {end} is before start={begin}",
            cure="give t on the same clock as start, and not as the years since",
        )
    return begin, end


def read_events(compiled: CompiledModel, path: object, *, hidden: bool = False) -> list[Event]:
    """The events of a path, name by name, so that another name's times cannot reorder them."""
    if not isinstance(path, Mapping | pd.Series):
        return read_path(compiled, path, hidden=hidden)

    events = []
    for name, given in path.items():
        events += _history(compiled, name, given, hidden)
    return events


def _history(compiled: CompiledModel, name: Hashable, given: object, hidden: bool) -> list[Event]:
    if not is_collection(given) or isinstance(given, pd.Series):
        return read_path(compiled, {name: given}, hidden=hidden)
    items = list(bounded(given, f"the path of {name!r}"))
    events = read_path(compiled, {name: items}, hidden=hidden)
    if any(map(is_collection, items)):
        return events

    # These are bare default times, and the earliest is the first default wherever it is listed.
    defaults = compiled.component(name).defaults
    positions = sorted((event.position for event in events), key=lambda at: defaults[at])
    return [_PoolDefault(event.time, event.name, at) for event, at in zip(events, positions)]


def event_orders(
    events: Sequence[Event],
    begin: Scalar,
    end: Scalar,
    *,
    shocks: _Shocks = (),
    assume_inside: bool = False,
) -> Iterator[EventOrder]:
    """Each order of the events, among themselves and against `begin` and `end`.

    Names that share one of `shocks` may also jump at one instant. With `assume_inside`, an event
    lies between `begin` and `end` unless it is known not to.
    """
    times = [begin, end, *(event.time for event in events)]
    if not any(map(is_symbolic, times)):
        yield EventOrder(in_order(list(events)))
        return

    # First decide which events of each history lie between the two dates.
    choices: list[list[_Split]] = [[]]
    for history in _histories(events):
        splits = list(_splits(history, begin, end, assume_inside))
        choices = [
            [*chosen, split]
            for chosen in choices
            for split in splits
            if not any(_contradict(split, other) or _contradict(other, split) for other in chosen)
        ]
        _require_few(len(choices), events)

    # Then merge those events in every possible way.
    for chosen in choices:
        earlier = [event._replace(time=0.0) for split in chosen for event in split.earlier]
        bounds = tuple(condition for split in chosen for condition in split.conditions)
        for order in _interleavings([split.inside for split in chosen], shocks):
            yield EventOrder(_recounted(earlier + order.events, events), bounds + order.conditions)


def _histories(events: Sequence[Event]) -> _Histories:
    """A history for each name; but for a pool's default times, which have no order, one each."""
    histories: dict[tuple[Name, int | None], list[Event]] = {}
    for event in events:
        member = event.position if isinstance(event, _PoolDefault) else None
        histories.setdefault((event.name, member), []).append(event)

    for (name, _), history in histories.items():
        pairs = combinations(history, 2)
        if any(_no_later(first.time, second.time) is False for first, second in pairs):
            raise InputError(
                f"the events of {name!r} are out of order", cure="list the earliest first"
            )
    return list(histories.values())


def all_orders(orders: Iterator[EventOrder], events: Sequence[Event]) -> list[EventOrder]:
    """The orders of `events` as a list, or an error if they are too many for one formula."""
    found = list(islice(orders, _MAX_ORDERS + 1))
    _require_few(len(found), events)
    return found


def by_order(formulas: Sequence[tuple[Scalar, EventOrder]]) -> Scalar:
    """One formula from that of each order: a `Piecewise` if they differ, and nan in no order."""
    first, _ = formulas[0]
    if all(formula == first for formula, _ in formulas):
        return first
    cases = [(formula, sympy.And(*order.conditions)) for formula, order in formulas]
    return sympy.Piecewise(*cases, evaluate=False)


def _require_few(n_orders: int, events: Sequence[Event]) -> None:
    if n_orders > _MAX_ORDERS:
        times = listed(dict.fromkeys(event.time for event in events))
        raise TooLargeError(
            f"the times {times} have over {_MAX_ORDERS} possible orders",
            cure="fix their order by writing each time, and t, as the one before plus a positive "
            "symbol: u, u + v, u + v + w",
        )


def _recounted(ordered: list[Event], events: Sequence[Event]) -> list[Event]:
    """The events of one order, with each pool's defaults counted in that order."""
    positions: dict[Name, list[int]] = {}
    for event in events:
        positions.setdefault(event.name, []).append(event.position)
    return [event._replace(position=positions[event.name].pop(0)) for event in ordered]


class _Split(NamedTuple):
    """One history's events up to the start, from there to the horizon, and beyond it."""

    earlier: list[Event]
    inside: list[Event]
    beyond: list[Event]
    conditions: list[_Condition]


def _contradict(first: _Split, second: _Split) -> bool:
    """Whether an event of `first` has come by a date, and one of `second`, no later, has not."""
    at_begin = _overtakes(come=first.earlier, to_come=second.inside + second.beyond)
    return at_begin or _overtakes(come=first.earlier + first.inside, to_come=second.beyond)


def _overtakes(come: list[Event], to_come: list[Event]) -> bool:
    """Whether the next event to come is known to be no later than the last that has come."""
    if not come or not to_come:
        return False
    return _no_later(to_come[0].time, come[-1].time) is True


def _splits(
    history: list[Event], begin: Scalar, end: Scalar, assume_inside: bool
) -> Iterator[_Split]:
    """Each way that `begin` and `end` can cut one history."""
    by_begin = [_no_later(event.time, begin) for event in history]
    by_end = [_no_later(event.time, end) for event in history]
    if assume_inside:
        by_begin = [condition is True for condition in by_begin]
        by_end = [condition is not False for condition in by_end]

    for first, at_begin in _cuts(by_begin):
        for last, at_end in _cuts(by_end):
            if first <= last:
                yield _Split(
                    earlier=history[:first],
                    inside=history[first:last],
                    beyond=history[last:],
                    conditions=at_begin + at_end,
                )


def _cuts(has_come: list[_Condition]) -> Iterator[tuple[int, list[_Condition]]]:
    """Each number of events that may have come by a date, most first, and when that is so."""
    for count in reversed(range(len(has_come) + 1)):
        come = has_come[:count]
        to_come = has_come[count:]
        if any(x is False for x in come) or any(x is True for x in to_come):
            continue

        # The events are in order, so only the two beside the cut need a condition.
        conditions = []
        if come and come[-1] is not True:
            conditions.append(come[-1])
        if to_come and to_come[0] is not False:
            conditions.append(sympy.Not(to_come[0]))
        yield count, conditions


def _interleavings(histories: _Histories, shocks: _Shocks) -> Iterator[EventOrder]:
    """Each way to merge the histories, depth first: a path may be too long to recurse along."""
    waiting = [history for history in histories if history]
    stack = [iter([(EventOrder([]), waiting)])]
    while stack:
        branch = next(stack[-1], None)
        if branch is None:
            stack.pop()
            continue

        order, waiting = branch
        if waiting:
            stack.append(_extensions(order, waiting, shocks))
        else:
            yield order


def _extensions(
    order: EventOrder, waiting: _Histories, shocks: _Shocks
) -> Iterator[tuple[EventOrder, _Histories]]:
    """Each way to add one instant to an order, and the events that are then left."""
    for times in _next_instants(waiting, shocks):
        now = times[0]
        conditions = [sympy.Eq(rates.exact(a), rates.exact(b)) for a, b in pairwise(times)]
        if order.events:
            conditions.append(_no_later(order.events[-1].time, now))

        due = []
        left = []
        for history in waiting:
            if history[0].time in times:
                due.append(history[0]._replace(time=now))
                history = history[1:]
            if history:
                left.append(history)
        yield EventOrder(order.events + due, (*order.conditions, *conditions)), left


def _next_instants(waiting: _Histories, shocks: _Shocks) -> Iterator[list[Scalar]]:
    """Each set of times that can be the next to come, together. The largest sets are first."""
    names_at: dict[Scalar, set[Name]] = {}
    for history in waiting:
        names_at.setdefault(history[0].time, set()).add(history[0].name)
    all_times = [event.time for history in waiting for event in history]
    candidates = [
        time for time in names_at if all(_no_later(time, other) is not False for other in all_times)
    ]

    # Only a shock can make several times coincide.
    by_shock = [[time for time in candidates if names_at[time] <= set(hit)] for hit in shocks]
    largest = max(map(len, by_shock), default=0)
    for size in range(largest, 1, -1):
        seen = set()
        for times in by_shock:
            for together in combinations(times, size):
                if together not in seen:
                    seen.add(together)
                    yield list(together)

    for time in candidates:
        yield [time]


@lru_cache(maxsize=2**14)  # every pair of a hundred times; sympy is slow to compare them
def _no_later(first: Scalar, second: Scalar) -> _Condition:
    """Whether one time is no later than another. No time is negative."""
    if not is_symbolic(first) and not is_symbolic(second):
        return bool(first <= second)
    if first == 0:
        return True
    relation = at_most(rates.exact(first), rates.exact(second))
    return relation if relation.is_Relational else bool(relation)
