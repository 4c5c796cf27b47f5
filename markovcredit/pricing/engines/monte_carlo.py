"""Valuing contracts on simulated paths.

A leg is the mean over paths of its discounted payments. Within a stay the short rate is constant
between its breaks, so every integral is exact, and the only error is that of sampling.
Only the events that a contract reads are kept, and a sum over names is updated event by event, so
memory follows events and not names.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.arrays import offsets_of
from markovcredit._lib.standard_errors import unseen_error
from markovcredit._lib.typing import Array, Name
from markovcredit.errors import InputError, MethodError
from markovcredit.pricing.cashflows import ByTotal, Contract, Flow
from markovcredit.pricing.engines.leg_integrals import read_amount, sampled_legs
from markovcredit.pricing.engines.levels import LevelLegs
from markovcredit.pricing.engines.submodels import adapted
from markovcredit.pricing.results import Legs
from markovcredit.reduction.plan import Node
from markovcredit.simulation.results import Simulation
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table
from markovcredit.statespace.curve import forward_rates
from markovcredit.statespace.discount import Discount, default_killing
from markovcredit.statespace.paths import Paths, Timeline

# Paths that pay the same differ by this share at most, as running sums over a chunk round.
_ROUNDING = 1e-11


def plan_legs(
    contracts: Sequence[Contract], model: Simulation, discount: Discount, method: str
) -> Node[list[Legs]]:
    """The plan for the legs of each contract, which solves nothing."""
    return Node((), lambda _: _legs(model, contracts, discount))


def _legs(simulation: Simulation, contracts: Sequence[Contract], discount: Discount) -> list[Legs]:
    """The mean of each leg over the paths, and the covariance of those means."""
    end = max((flow.end for contract in contracts for flow in contract.flows()), default=0.0)
    if contracts and (simulation.start > 0 or end > simulation.horizon):
        raise InputError(
            f"the paths run from {simulation.start:g} to {simulation.horizon:g}, and the "
            f"instrument from 0 to {end:g}; simulate over its whole life"
        )
    compiled, passes = simulation._compiled, defaultdict[Hashable, list[int]](list)
    is_plain = not discount.killing and not rates.is_function(discount.curve.short_rate)
    for i, contract in enumerate(contracts):
        on_sums = all(isinstance(read_amount(flow), ByTotal) for flow in contract.flows())
        if on_sums and is_plain and adapted(compiled, contract, discount) is compiled:
            passes["levels"].append(i)
        else:
            alone = contract.stopping or contract.market_recovery
            passes[i if alone else "stays"].append(i)
    found: dict[int, Legs] = {}
    for kind, members in passes.items():
        shared = [contracts[i] for i in members]
        if kind == "levels":
            sample: Any = LevelLegs(compiled, shared, discount.curve)
        else:
            sample = _by_stays(compiled, shared, discount)
        samples = np.vstack([sample(chunk) for chunk in simulation._chunks])
        for i, legs in zip(members, sampled_legs(shared, samples)):
            found[i] = _with_unseen(contracts[i], legs, simulation.paths)
    return [found[i] for i in range(len(contracts))]


def _with_unseen(contract: Contract, legs: Legs, paths: int) -> Legs:
    """The legs, with an error for each that could have differed between paths and did not."""
    variances = np.diag(legs.covariance)
    added = np.zeros(len(variances))
    for i, (name, flows) in enumerate(contract.legs.items()):
        sizes = [_size(flow) for flow in flows if flow.amount.sources and flow.end > 0]
        value = abs(legs.values[name])
        if any(sizes) and np.sqrt(variances[i]) <= _ROUNDING * value:
            added[i] = unseen_error(max(value, *sizes), paths) ** 2
    return replace(legs, covariance=legs.covariance + np.diag(added))


def _size(flow: Flow) -> float:
    """About how much a flow can vary. A payment on any transition is taken for a unit."""
    amount, values = read_amount(flow), np.array([0.0, 1.0])
    if isinstance(amount, Table):
        values = amount.values
    elif isinstance(amount, ByTotal):
        ends = np.sum([(x.min(), x.max()) for x in amount.by_state.values()], axis=0)
        values = amount.function(ends)
    return float(abs(flow.scale) * np.ptp(values))


def _by_stays(
    compiled: CompiledModel, contracts: Sequence[Contract], discount: Discount
) -> Callable[[Paths], Array]:
    """What gives the discounted payments by path and leg, for any flows and discount."""
    legs = [leg for contract in contracts for leg in contract.legs.values()]
    whole = replace(contracts[0], legs=dict(enumerate(legs)))
    terms, end = _Terms(compiled, whole, discount), max(flow.end for flow in whole.flows())

    def sample(chunk: Paths) -> Array:
        paths = _Discounted(terms, _Stays(terms, chunk.until(end), end))
        return np.column_stack([paths.leg(flows) for flows in legs])

    return sample


class _Terms:
    """What a contract reads of a model: its sums over names, single names, and short rate."""

    def __init__(self, compiled: CompiledModel, contract: Contract, discount: Discount) -> None:
        terms = [(clock, 1.0) for clock in discount.killing]
        if contract.market_recovery is not None:
            # A survivor's payments, grown at this rate, are worth what the recovery adds.
            name, recovery = contract.market_recovery
            defaults = default_killing(compiled, name)
            if CompiledModel(defaults, (), ()).has_functions:
                raise MethodError(
                    f"on paths, recovery of market value needs the intensity of {name!r} to be "
                    "constant or Steps, and it is a function of time; price on the model itself"
                )
            terms += [(clock, -recovery) for clock in defaults]
        clocks = CompiledModel(tuple(clock for clock, _ in terms), (), ())
        if clocks.has_functions or rates.is_function(discount.curve.short_rate):
            raise InputError("on paths, a rate that discounts must be constant or Steps")
        dates = sorted({0.0, *clocks.breaks, *rates.breaks_of(discount.curve.short_rate)})
        self.shares, self.stopping = [share for _, share in terms], contract.stopping
        self.steps = [
            (
                date,
                until,
                forward_rates(discount.curve, np.array([date]))[0],
                clocks.at(date).components,
            )
            for date, until in pairwise([*dates, np.inf])
        ]
        self.number = {name: i for i, name in enumerate(compiled.names)}
        self.offsets = offsets_of([c.size for c in compiled.components])
        self.sums: dict[int, Array] = {}
        """By the identity of an amount: what each state of each name adds to its sum."""
        if self.stopping is not None:
            self.sums[id(self.stopping)] = self._by_state(self.stopping.counts)
        read = {name for clock in clocks.components for name in clock.sources}
        for amount in {id(x): x for x in map(read_amount, contract.flows())}.values():
            sums = [amount] if isinstance(amount, ByTotal) else getattr(amount, "sums", ())
            self.sums |= {id(x): self._by_state(x.by_state) for x in sums}
            read.update(() if sums else amount.sources)
        self.read = np.array([name in read for name in compiled.names])

    def _by_state(self, given: Mapping[Name, Array]) -> Array:
        values = np.zeros(self.offsets[-1])
        for name, amounts in given.items():
            values[self.offsets[self.number[name]] :][: len(amounts)] = amounts
        return values


class _Stays:
    """The stays between the events that a contract reads."""

    def __init__(self, terms: _Terms, paths: Paths, end: float) -> None:
        at, left = terms.offsets[paths.component], paths.previous()
        sums = {key: x.tobytes() for key, x in terms.sums.items()}
        distinct = {sums[key]: x for key, x in terms.sums.items()}
        changes = {key: x[at + paths.position] - x[at + left] for key, x in distinct.items()}
        kept = np.any([terms.read[paths.component], *changes.values()], axis=0)
        if (rule := terms.stopping) is not None:
            steps, stops = changes[sums[id(rule)]], np.full(paths.count, np.inf)
            counts, first = np.cumsum(steps), np.searchsorted(paths.path, paths.path)
            opening = paths.starts.totals(terms.sums[id(rule)], terms.offsets)[paths.path]
            ended = opening + counts - (counts - steps)[first] >= rule.bound
            np.minimum.at(stops, paths.path[ended], paths.time[ended])
            kept &= paths.time <= stops[paths.path]
        self.terms, self._paths = terms, paths.keeping(kept)
        self.line, self._steps = self._paths.timeline(0.0, end), (paths.position - left)[kept]
        totals = {
            key: self._running(
                paths.starts.totals(x, terms.offsets), slice(None), changes[key][kept]
            )
            for key, x in distinct.items()
        }
        self.totals = {key: totals[own] for key, own in sums.items()}

    def _running(self, opening: Array, kept: Array | slice, steps: Array) -> Array:
        """In each stay: its path's opening value, and the steps at the `kept` events so far."""
        line = self.line
        sums = np.cumsum(np.bincount(line.after[kept], steps[kept], len(line.path)))
        return np.asarray(opening[line.path] + (sums - sums[line.first]))

    def positions(self, name: Name) -> Array:
        """The state of one name in each stay."""
        number, paths = self.terms.number[name], self._paths
        opening = paths.starts.at(np.arange(paths.count), np.full(paths.count, number))
        return self._running(opening, paths.component == number, self._steps).astype(np.int32)


class _States(Mapping[Name, Array]):
    """The states in some stays. Those of a name are worked out when they are read, and not kept."""

    def __init__(self, stays: _Stays, rows: Array | slice) -> None:
        self._stays, self._rows = stays, rows

    def __getitem__(self, name: Name) -> Array:
        return self._stays.positions(name)[self._rows]

    def running_total(self, amount: ByTotal) -> Array:
        """A sum over all the names, without the state of each."""
        return self._stays.totals[id(amount)][self._rows]

    def __contains__(self, name: object) -> bool:
        return name in self._stays.terms.number

    def __iter__(self) -> Iterator[Name]:
        return iter(self._stays.terms.number)

    def __len__(self) -> int:
        return len(self._stays.terms.number)


class _Discounted:
    """Stays, and the short rate in each of them between the dates at which it steps."""

    def __init__(self, terms: _Terms, stays: _Stays) -> None:
        self._stays: Timeline = stays.line
        self._first, self._totals = stays.line.first, stays.totals
        self._before, self._after = (
            _States(stays, slice(None)),
            _States(stays, stays.line.following),
        )
        self._steps = []
        for date, until, riskless, clocks in terms.steps:
            rate = np.full(len(self._first), riskless)
            for clock, share in zip(clocks, terms.shares):
                states = {name: self._before[name] for name in clock.sources}
                for move in range(len(clock.origin)):
                    rate += share * clock.rates(states, move)
            self._steps.append((date, until, rate))
        self._opening = self._earlier(self._accumulated(self._stays.end, slice(None)))
        self._live = np.ones(len(self._first), dtype=bool)
        if terms.stopping is not None:
            ended = self._totals[id(terms.stopping)] >= terms.stopping.bound
            self._live = self._earlier(1.0 * ended) + ended == 0
        self._worth: dict[Hashable, Array] = {}

    def _amount(self, flow: Flow) -> Any:
        """What a flow pays in each stay, or on leaving it."""
        if isinstance(level := read_amount(flow), ByTotal):
            values = level.function(self._totals[id(level)])
            return values[self._stays.following] - values if flow.kind == "move" else values
        if flow.kind == "move":
            return flow.amount.between(self._before, self._after)
        return flow.amount.at(self._before)

    def _earlier(self, values: Array) -> Array:
        """For each stay, the sum over the earlier stays of its path."""
        before = np.cumsum(values) - values
        return np.asarray(before - before[self._first])

    def _accumulated(self, times: Array, rows: Array | slice) -> Array:
        """The integral of the short rate from each stay's beginning to a time within it."""
        begin = self._stays.begin[rows]
        return np.sum(
            [r[rows] * (times.clip(a, b) - begin.clip(a, b)) for a, b, r in self._steps], axis=0
        )

    def _factor(self, times: Array, rows: Array) -> Array:
        return np.exp(-self._opening[rows] - self._accumulated(times, rows))

    def leg(self, flows: Sequence[Flow]) -> Array:
        """The discounted payments of each path."""
        total = np.zeros(self._stays.path[-1] + 1)
        by_amount = defaultdict(list)
        for flow in flows:
            by_amount[id(flow.amount)].append(flow)
        for own in by_amount.values():
            # Contracts with the same dates share what a unit amount is worth in each stay.
            key = tuple((x.kind, x.begin, x.end, x.scale, x.accrues) for x in own)
            if key not in self._worth:
                self._worth[key] = np.zeros(len(self._first))
                for flow in own:
                    rows, worth = self._unit(flow)
                    self._worth[key][rows] += flow.scale * worth
            paid = self._worth[key] * self._amount(own[0]) * self._live
            total += np.bincount(self._stays.path, paid, len(total))
        return total

    def _unit(self, flow: Flow) -> tuple[Array, Array]:
        """The stays in which a flow pays, and what a unit amount is worth in each."""
        begin, end = self._stays.begin, self._stays.end
        if flow.kind == "date":
            last = np.append(np.diff(self._stays.path) > 0, True)
            rows = np.flatnonzero((begin <= flow.end) & ((flow.end < end) | last))
            return rows, self._factor(np.full(len(rows), flow.end), rows)
        if flow.kind == "move":
            rows = np.flatnonzero((flow.begin < end) & (end <= flow.end))
            return rows, self._factor(end[rows], rows) * (
                end[rows] - flow.begin if flow.accrues else 1
            )
        rows = np.flatnonzero((begin < flow.end) & (end > flow.begin))
        worth = np.zeros(len(rows))
        for date, until, rate in self._steps:
            since, to = (x[rows].clip(flow.begin, flow.end).clip(date, until) for x in (begin, end))
            decay = rate[rows] * (to - since)
            mean = np.divide(-np.expm1(-decay), decay, out=np.ones_like(decay), where=decay != 0)
            worth += self._factor(since.clip(begin[rows], end[rows]), rows) * (to - since) * mean
        return rows, worth
