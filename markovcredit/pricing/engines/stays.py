"""Any contract's discounted payments on simulated paths, stay by stay.

A stay is the time between two events of a path. Within one, the short rate r is constant between
its breaks, so every integral is exact: a unit paid continuously from a to b is worth

    D(a) (1 - exp(-r (b - a))) / r,

where D is the path's discount factor. Only the events that a contract reads are kept, and a sum
over names is updated event by event, so memory grows with the events and not with the names.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from markovcredit import rates
from markovcredit._lib.arrays import offsets_of
from markovcredit._lib.typing import Array, Name
from markovcredit.errors import InputError, MethodError
from markovcredit.pricing.cashflows import ByTotal, Contract, Flow, Transfer
from markovcredit.pricing.engines.leg_integrals import distinct_amounts, mean_decay, read_amount
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import States
from markovcredit.statespace.discount import Discount, default_killing
from markovcredit.statespace.enumerated import StoppingRule
from markovcredit.statespace.paths import Paths, Timeline

_ALL = slice(None)


class StayLegs:
    """The legs of contracts with the same stopping rule and recovery of market value, if any."""

    def __init__(
        self, compiled: CompiledModel, contracts: Sequence[Contract], discount: Discount
    ) -> None:
        self._legs = [leg for contract in contracts for leg in contract.legs.values()]
        flows = [flow for leg in self._legs for flow in leg]
        self._short_rate = _ShortRate(compiled, contracts[0], discount)
        self._watched = _Watched(compiled, flows, contracts[0].stopping, self._short_rate.names)
        self._end = max(flow.end for flow in flows)

    def __call__(self, paths: Paths) -> Array:
        """The discounted payments, by path and leg."""
        stays = _Stays(self._watched, paths.until(self._end), self._end)
        periods = self._short_rate.periods(_States(stays, _ALL), len(stays.timeline.path))
        payments = _Payments(stays, _Discounting(stays.timeline, periods))
        return np.column_stack([payments.by_path(flows) for flows in self._legs])


class _Period(NamedTuple):
    """A time between breaks of the short rate."""

    begin: float
    end: float
    short_rate: Array
    """Shape (stays,)."""


class _ShortRate:
    """The rate at which a contract is discounted.

    Under recovery of market value, it is the discount's less the recovery times the issuer's
    intensity: growing a survivor's payments at that rate adds just what the recovery is worth.
    """

    def __init__(self, compiled: CompiledModel, contract: Contract, discount: Discount) -> None:
        self._discount = discount
        self._recovery = 0.0
        intensity = CompiledModel((), (), ())
        if contract.market_recovery is not None:
            issuer, self._recovery = contract.market_recovery
            intensity = _stepwise_intensity(compiled, issuer)

        by_state = CompiledModel(discount.killing, (), ())
        if by_state.has_functions or rates.is_function(discount.curve.short_rate):
            raise InputError(
                "on paths, a rate that discounts must be constant or Steps",
                cure="price on the model itself",
            )

        curve_breaks = rates.breaks_of(discount.curve.short_rate)
        self._dates = sorted({0.0, *curve_breaks, *by_state.breaks, *intensity.breaks})
        self._intensity_terms = {date: intensity.at(date).components for date in self._dates}
        terms = (*discount.killing, *intensity.components)
        self.names = {name for term in terms for name in term.sources}

    def periods(self, states: States, count: int) -> list[_Period]:
        """Its value in each of `count` stays, whose `states` are given, from break to break."""
        periods = []
        for begin, end in pairwise([*self._dates, np.inf]):
            short_rate = np.full(count, self._discount.short_rate(states, begin))
            for term in self._intensity_terms[begin]:
                given = {name: states[name] for name in term.sources}
                for transition in range(len(term.origin)):
                    short_rate -= self._recovery * term.rates(given, transition)
            periods.append(_Period(begin, end, short_rate))
        return periods


def _stepwise_intensity(compiled: CompiledModel, name: Name) -> CompiledModel:
    """Components whose rates add up to the default intensity of `name`."""
    intensity = CompiledModel(default_killing(compiled, name), (), ())
    if intensity.has_functions:
        raise MethodError(
            f"on paths, recovery of market value needs the intensity of {name!r} to be "
            "constant or Steps, and it is a function of time",
            cure="price on the model itself",
        )
    return intensity


class _Watched:
    """What contracts read of a model: sums over names, and the states of single names.

    Attributes
    ----------
    numbers : dict
        The number of each name's component.
    offsets : ndarray, shape (components + 1,)
        Where each component begins, when the states of all are laid end to end.
    sums : list of ndarray, shape (offsets[-1],)
        For each distinct sum, what each of those states adds to it.
    is_read : ndarray of bool, shape (components,)
        Whether a component's own state is needed, and not only what it adds to the sums.
    stopping : StoppingRule or None
        Where the contract ends. Its count is one of the sums.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        flows: Sequence[Flow],
        stopping: StoppingRule | None,
        discount_names: Collection[Name],
    ) -> None:
        self.numbers = {name: i for i, name in enumerate(compiled.names)}
        self.offsets = offsets_of([component.size for component in compiled.components])
        self.stopping = stopping
        self.sums: list[Array] = []
        self._number_by_content: dict[bytes, int] = {}
        self._number_by_identity: dict[int, int] = {}

        if stopping is not None:
            self._add_sum(stopping, stopping.counts)

        names = set(discount_names)
        for amount in distinct_amounts(flows):
            if isinstance(amount, ByTotal):
                self._add_sum(amount, amount.by_state)
            elif isinstance(amount, Transfer) and amount.sums:
                for each in amount.sums:
                    self._add_sum(each, each.by_state)
            else:
                names.update(amount.sources)
        self.is_read = np.array([name in names for name in compiled.names])

    def _add_sum(self, reader: ByTotal | StoppingRule, by_state: Mapping[Name, Array]) -> None:
        added = np.zeros(self.offsets[-1])
        for name, amounts in by_state.items():
            first = self.offsets[self.numbers[name]]
            added[first : first + len(amounts)] = amounts

        # Tranches of one portfolio, say, share their sum.
        content = added.tobytes()
        if content not in self._number_by_content:
            self._number_by_content[content] = len(self.sums)
            self.sums.append(added)
        self._number_by_identity[id(reader)] = self._number_by_content[content]

    def sum_number(self, reader: ByTotal | StoppingRule) -> int:
        """Which of `sums` an amount or the stopping rule reads."""
        return self._number_by_identity[id(reader)]


class _Stays:
    """The stays between the events that contracts read, up to the time `end`."""

    def __init__(self, watched: _Watched, paths: Paths, end: float) -> None:
        self.watched = watched
        previous = paths.previous()
        offsets = watched.offsets[paths.component]

        # For each sum: its value at the start of each path, and its change at each event.
        openings = [paths.starts.totals(added, watched.offsets) for added in watched.sums]
        changes = [
            added[offsets + paths.position] - added[offsets + previous] for added in watched.sums
        ]

        kept = np.any([watched.is_read[paths.component], *changes], axis=0)
        if watched.stopping is not None:
            number = watched.sum_number(watched.stopping)
            stops = _stopping_times(paths, openings[number], changes[number], watched.stopping)
            kept &= paths.time <= stops[paths.path]

        self._paths = paths.keeping(kept)
        self._position_changes = (paths.position - previous)[kept]
        self.timeline = self._paths.timeline(0.0, end)
        self._totals = [
            self._running(opening, change[kept], _ALL) for opening, change in zip(openings, changes)
        ]

    def _running(self, opening: Array, changes: Array, events: Array | slice) -> Array:
        """In each stay: its path's opening value, plus the changes at the chosen events so far."""
        timeline = self.timeline
        on_entry = np.bincount(timeline.after[events], changes[events], len(timeline.path))
        so_far = np.cumsum(on_entry)
        return np.asarray(opening[timeline.path] + (so_far - so_far[timeline.first]))

    def totals(self, reader: ByTotal | StoppingRule) -> Array:
        """In each stay, the sum that an amount or the stopping rule reads."""
        return self._totals[self.watched.sum_number(reader)]

    def positions(self, name: Name) -> Array:
        """The state of one name in each stay."""
        paths = self._paths
        number = self.watched.numbers[name]
        opening = paths.starts.at(np.arange(paths.count), np.full(paths.count, number))
        positions = self._running(opening, self._position_changes, paths.component == number)
        return positions.astype(np.int32)

    def ended(self) -> Array:
        """Whether the contract has ended in each stay, or in an earlier one of its path."""
        stopping = self.watched.stopping
        if stopping is None:
            return np.zeros(len(self.timeline.path), dtype=bool)
        at_bound = self.totals(stopping) >= stopping.bound
        return at_bound | (_sum_of_earlier(self.timeline, at_bound) > 0)


def _stopping_times(paths: Paths, opening: Array, changes: Array, rule: StoppingRule) -> Array:
    """When each path's count first reaches the rule's bound at an event; infinite if never.

    The count is `opening` at the start of each path, and has `changes` at the events.
    """
    so_far = np.cumsum(changes)
    first_event = np.searchsorted(paths.path, paths.path)
    of_earlier_paths = (so_far - changes)[first_event]
    at_bound = opening[paths.path] + so_far - of_earlier_paths >= rule.bound

    stops = np.full(paths.count, np.inf)
    np.minimum.at(stops, paths.path[at_bound], paths.time[at_bound])
    return stops


def _sum_of_earlier(timeline: Timeline, values: Array) -> Array:
    """For each stay, the sum of `values` over the earlier stays of its path."""
    before = np.cumsum(values) - values
    return np.asarray(before - before[timeline.first])


class _States(Mapping[Name, Array]):
    """The states in some stays. Those of a name are worked out when they are read, and not kept."""

    def __init__(self, stays: _Stays, rows: Array | slice) -> None:
        self._stays = stays
        self._rows = rows
        self._names = stays.watched.numbers

    def __getitem__(self, name: Name) -> Array:
        return self._stays.positions(name)[self._rows]

    def running_total(self, amount: ByTotal) -> Array:
        """A sum over all the names, without the state of each."""
        return self._stays.totals(amount)[self._rows]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[Name]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class _Discounting:
    """What payments of one unit are worth now. Throughout, `rows` chooses stays."""

    def __init__(self, timeline: Timeline, periods: Sequence[_Period]) -> None:
        self._timeline = timeline
        self._periods = periods
        over_whole_stay = self._integral_within(timeline.end, _ALL)
        self._integral_before = _sum_of_earlier(timeline, over_whole_stay)

    def _integral_within(self, times: Array, rows: Array | slice) -> Array:
        """The integral of the short rate, from each stay's beginning to a time within it."""
        entered = self._timeline.begin[rows]
        parts = [
            short_rate[rows] * (times.clip(begin, end) - entered.clip(begin, end))
            for begin, end, short_rate in self._periods
        ]
        return np.sum(parts, axis=0)

    def _factors(self, times: Array, rows: Array) -> Array:
        """The discount factor at a time within each stay."""
        return np.exp(-self._integral_before[rows] - self._integral_within(times, rows))

    def unit_values(self, flow: Flow) -> tuple[Array, Array]:
        """The stays in which a flow pays, and what a unit amount is worth in each."""
        if flow.kind == "date":
            return self._on_date(flow.end)
        if flow.kind == "transition":
            return self._on_leaving(flow)
        return self._while_staying(flow)

    def _on_date(self, date: float) -> tuple[Array, Array]:
        timeline = self._timeline
        is_last = np.append(np.diff(timeline.path) > 0, True)
        rows = np.flatnonzero((timeline.begin <= date) & ((date < timeline.end) | is_last))
        return rows, self._factors(np.full(len(rows), date), rows)

    def _on_leaving(self, flow: Flow) -> tuple[Array, Array]:
        ends = self._timeline.end
        rows = np.flatnonzero((flow.begin < ends) & (ends <= flow.end))
        values = self._factors(ends[rows], rows)
        if flow.accrues:
            values *= ends[rows] - flow.begin
        return rows, values

    def _while_staying(self, flow: Flow) -> tuple[Array, Array]:
        timeline = self._timeline
        rows = np.flatnonzero((timeline.begin < flow.end) & (timeline.end > flow.begin))
        entered = timeline.begin[rows]
        left = timeline.end[rows]

        values = np.zeros(len(rows))
        for period in self._periods:
            # The part of each stay that is within both the flow's dates and the period.
            begin = entered.clip(flow.begin, flow.end).clip(period.begin, period.end)
            end = left.clip(flow.begin, flow.end).clip(period.begin, period.end)
            length = end - begin
            factors = self._factors(begin.clip(entered, left), rows)
            values += factors * length * mean_decay(period.short_rate[rows] * length)
        return rows, values


class _Payments:
    """The discounted payments of flows, on one chunk of paths."""

    def __init__(self, stays: _Stays, discounting: _Discounting) -> None:
        self._stays = stays
        self._discounting = discounting
        self._ended = stays.ended()
        self._known_unit_values: dict[Hashable, Array] = {}

    def by_path(self, flows: Sequence[Flow]) -> Array:
        """What a leg is worth on each path."""
        by_amount = defaultdict(list)
        for flow in flows:
            by_amount[id(flow.amount)].append(flow)

        path = self._stays.timeline.path
        total = np.zeros(path[-1] + 1)
        for group in by_amount.values():
            paid = self._unit_values(group) * self._amounts(group[0])
            total += np.bincount(path, paid, len(total))
        return total

    def _unit_values(self, flows: Sequence[Flow]) -> Array:
        """What the flows are worth in each stay, if their amount is 1."""
        # Contracts with the same dates share these.
        key = tuple((x.kind, x.begin, x.end, x.scale, x.accrues) for x in flows)
        if key not in self._known_unit_values:
            total = np.zeros(len(self._ended))
            for flow in flows:
                rows, values = self._discounting.unit_values(flow)
                total[rows] += flow.scale * values
            total[self._ended] = 0.0
            self._known_unit_values[key] = total
        return self._known_unit_values[key]

    def _amounts(self, flow: Flow) -> Array:
        """What a flow pays in each stay, or on leaving it."""
        amount = read_amount(flow)
        following = self._stays.timeline.following
        if isinstance(amount, ByTotal):
            levels = amount.function(self._stays.totals(amount))
            return levels[following] - levels if flow.kind == "transition" else levels

        before = _States(self._stays, _ALL)
        after = _States(self._stays, following)
        if isinstance(amount, Transfer):
            return amount.between(before, after)
        if flow.kind == "transition":
            return amount.at(after) - amount.at(before)
        return amount.at(before)
