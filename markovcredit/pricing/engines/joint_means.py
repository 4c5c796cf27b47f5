"""Discounted means of amounts, read from the joint distribution in one pass."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.time_grid import FIRST_INSTANT, TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.pricing.cashflows import Amount, ByTotal, Transfer
from markovcredit.pricing.engines.leg_integrals import discounted
from markovcredit.reduction.questions import joint_costs
from markovcredit.solvers import operators
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.protocols import Observable, TimeDependentObservable
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import States, Table
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.generator import JointSchedule, joint_memory
from markovcredit.statespace.initial import first_vector
from markovcredit.statespace.killing import KILLING, with_killing
from markovcredit.statespace.observables import SumObservable, flow_bytes, marginal, round_totals

_MAX_OUTCOMES = 2048
# A pass that sums as it sweeps costs about a third of one that reads each power.
_MAX_PASSES = 3
# The last pass over each model. Tranches or baskets that are priced in turn need the same one.
_LAST_PASS: WeakKeyDictionary[CompiledModel, tuple[Hashable, Array]] = WeakKeyDictionary()


def flux(compiled: CompiledModel, transfer: Transfer) -> Array:
    """In each joint state of a numeric model: the rate at which a transfer is paid."""
    total, grid = np.zeros(compiled.shape), compiled.grid()
    for component in map(compiled.component, transfer.sources):
        if len(component.origin):
            name, axis = component.name, -1 - compiled.names.index(component.name)
            moves = compiled.along(name, np.arange(len(component.origin)))
            before, after = (
                {**grid, name: end[moves]} for end in (component.origin, component.destination)
            )
            paid = component.rates(before, moves) * transfer.between(before, after)
            origins, starts = np.unique(component.origin, return_index=True)
            summed = np.add.reduceat(
                paid.reshape((1,) * (total.ndim - paid.ndim) + paid.shape), starts, axis
            )
            np.moveaxis(total, axis, 0)[origins] += np.moveaxis(summed, axis, 0)
    for shock in compiled.shocks:
        struck: States = {x: compiled.by_name[x].after_shock[grid[x]] for x in shock.members}
        total += shock.at(grid) * transfer.between(grid, {**grid, **struck})
    return total.ravel()


class JointMeans:
    """Reads, for each amount, the distribution of what it depends on; or else its mean."""

    def __init__(
        self,
        whole: CompiledModel,
        compiled: CompiledModel,
        amounts: Sequence[Any],
        discount: Discount,
        method: str,
    ) -> None:
        self._whole, self._compiled, self._discount, self._method = (
            whole,
            compiled,
            discount,
            method,
        )
        self._killed = with_killing(compiled, discount.killing) if discount.killing else compiled
        self.schedule = JointSchedule(self._killed)
        self._signals: dict[Hashable, tuple[Observable, Any]] = {}
        self._given = amounts

    @cached_property
    def _amounts(self) -> list[tuple[Any, Hashable]]:
        """Each amount, with the key of the distribution that gives its mean, if one does."""
        return [(x, None if isinstance(x, Transfer) else self._signal(x)) for x in self._given]

    @property
    def _direct(self) -> list[Any]:
        return [x for x, key in self._amounts if key is None]

    @cached_property
    def _sums(self) -> list[SumObservable]:
        """The distributions to read, if the kernel can sum each inside a pass of its own."""
        is_small = self._killed.size <= operators.MATRIX_FREE_STATES
        if is_small or self._direct or self._discount.killing:
            return []
        tallies = [x for x, _ in self._signals.values() if isinstance(x, SumObservable)]
        return tallies if len(tallies) == len(self._signals) <= _MAX_PASSES else []

    def costs(self, times: TimeGrid) -> Iterator[Cost]:
        """The costs of reading every amount at `times`."""
        yield joint_memory(self._killed, vectors=1)
        if self._sums:
            for tally in self._sums:
                yield from joint_costs(
                    self.schedule, times, self._method, tally.bytes_needed, tally
                )
            return
        sources, direct = {name for x in self._direct for name in x.sources}, len(self._direct)
        reading = max(flow_bytes(self._killed, sources), self._compiled.size * (32 + 8 * direct))
        yield from joint_costs(self.schedule, times, self._method, reading * bool(direct))

    def _signal(self, amount: Amount) -> Hashable:
        compiled = self._compiled
        if isinstance(amount, Table):
            key: Hashable = amount.sources
            self._signals[key] = (
                lambda values: marginal(compiled, values, amount.sources),
                amount.values.size,
            )
            return key
        key = amount.key
        if key not in self._signals:
            tally = SumObservable(compiled, amount.by_state)
            # With so many totals in its halves, the sum surely has too many outcomes.
            if tally.bytes_needed > 64 * _MAX_OUTCOMES**2 or len(tally.outcomes) > _MAX_OUTCOMES:
                return None
            self._signals[key] = (tally, len(tally.outcomes))
        return key

    def _values(self, amount: Amount, key: Hashable) -> Array:
        if isinstance(amount, ByTotal):
            return amount.function(round_totals(self._signals[key][0].outcomes))  # type: ignore[attr-defined]
        return np.asarray(amount.values.T.ravel(), dtype=float)

    @cached_property
    def _means(self) -> dict[int, Array]:
        compiled, direct = self._compiled, (x for x in self._direct if not isinstance(x, Transfer))
        return {
            id(x): np.broadcast_to(x.at(compiled.grid()), compiled.shape).ravel() for x in direct
        }

    def _read_at(self, t: float) -> Observable:
        compiled, timed = self._compiled, self._direct or self._discount.killing
        now = self.schedule.at(max(t, FIRST_INSTANT)).compiled if timed else compiled
        plain = CompiledModel(now.components[: len(compiled.components)], now.shocks, ())
        weights = [
            flux(plain, x) if isinstance(x, Transfer) else self._means[id(x)] for x in self._direct
        ]

        def read(values: Array) -> Array:
            masses = [signal(values) for signal, _ in self._signals.values()]
            return np.concatenate([*masses, *((values @ w)[..., None] for w in weights)], axis=-1)

        if not self._discount.killing:
            return read
        clock = now.by_name[KILLING]
        rate = sum(clock.rates(compiled.grid(), move) for move in range(len(clock.origin)))
        rate = np.broadcast_to(rate, compiled.shape).ravel()
        return lambda v: np.concatenate(
            [read(v[..., : compiled.size]), read(v[..., : compiled.size] * rate)], axis=-1
        )

    def _readings(self, times: Array) -> Array:
        timed = bool(self._direct or self._discount.killing)
        key = (tuple(self._signals), times.tobytes(), self._method)
        reusable = not timed and not self._compiled.has_functions and self._method == "auto"
        last = _LAST_PASS.get(self._whole)
        if reusable and last is not None and last[0] == key:
            return last[1]
        read: Callable[..., Any] | TimeDependentObservable = (
            TimeDependentObservable(self._read_at) if timed else self._read_at(0.0)
        )
        start, grid = first_vector(self._killed), TimeGrid(times, 0.0)
        reads: Sequence[Any] = self._sums or [read]
        passes = (evolve(self.schedule, start, grid, self._method, x) for x in reads)
        found = np.hstack([x.values for x in passes])
        if reusable:
            _LAST_PASS[self._whole] = (key, found)
        return found

    def expect(self, times: Array) -> tuple[Array, Array]:
        """E[D x] and E[r D x] at each time, for each amount x."""
        readings = self._readings(times).reshape(len(times), 2 if self._discount.killing else 1, -1)
        sizes = [size for _, size in self._signals.values()]
        masses = dict(zip(self._signals, np.split(readings, np.cumsum(sizes, dtype=int), axis=-1)))
        direct = iter(np.moveaxis(readings[..., sum(sizes) :], -1, 0))
        columns = [
            next(direct) if key is None else masses[key] @ self._values(x, key)
            for x, key in self._amounts
        ]
        means = np.stack(columns, axis=-1)
        return discounted(means[:, 0], means[:, 1:].sum(axis=1), times, self._discount)
