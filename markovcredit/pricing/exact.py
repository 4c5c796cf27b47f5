"""Valuing contracts on the law of a model. All that are priced together share one pass."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from markovcredit import rates
from markovcredit.laws.readings import Tally, as_typed, marginal, require_flow_room
from markovcredit.model.alike import reduced
from markovcredit.model.component import States, Table
from markovcredit.model.form import Form
from markovcredit.model.generator import JointSchedule
from markovcredit.model.parts import Name
from markovcredit.model.reduction import is_small
from markovcredit.model.start import require_room, start_vector
from markovcredit.model.surgery import CLOCK, slowed, with_clock
from markovcredit.pricing.curves import Discount
from markovcredit.pricing.flows import Amount, ByTotal, Contract, Transfer
from markovcredit.pricing.integration import discounted, distinct_amounts, present_values
from markovcredit.pricing.reduced import by_sums, until_limits
from markovcredit.solvers import rehearsal
from markovcredit.solvers.evolution import evolve
from markovcredit.solvers.system import Array, Read, TimedRead

_MAX_OUTCOMES = 2048

# The last pass over each model. Tranches or baskets that are priced in turn need the same one.
_LAST_PASS: WeakKeyDictionary[Form, tuple[Hashable, Array]] = WeakKeyDictionary()


def adapted(form: Form, contract: Contract) -> Form:
    """The form on which a contract's legs are plain expectations; the same one, for most."""
    if contract.market_recovery is not None:
        # To get back a share of the value is as good as defaulting that much less often.
        name, recovery = contract.market_recovery
        form = slowed(form, name, form.by_name[name].defaulting, 1 - recovery)
        rarer = np.frompyfunc(rates.Affine(1 - recovery), 1, 1)
        shocks = [
            s.convert(lambda x, *_: rarer(x)) if name in s.members else s for s in form.shocks
        ]
        form = replace(form, shocks=tuple(shocks))
    for name, counts in contract.limit.counts.items() if contract.limit else ():
        # A contract that has ended stays so, though the name may move back.
        back = counts[form.by_name[name].destination] < counts[form.by_name[name].origin]
        form = slowed(form, name, back, 0.0) if back.any() else form
    return form


def needed_names(form: Form, contracts: Sequence[Contract], discount: Discount) -> set[Name]:
    """The names that the contracts and the discount read."""
    names = {name for contract in contracts for name in contract.names}
    names |= {name for clock in discount.clocks for name in clock.sources}
    return names or {form.names[0]}


def value_flows(
    form: Form, contracts: Sequence[Contract], discount: Discount, method: str
) -> list[float]:
    """The present value of each flow of each contract."""
    flows = [flow for contract in contracts for flow in contract.flows()]
    amounts, names = distinct_amounts(flows), needed_names(form, contracts, discount)
    part = reduced(form, names)
    if not is_small(part):
        if expect := by_sums(part, contracts, amounts, discount, method):
            return present_values(flows, amounts, expect, JointSchedule(part), discount)
        if values := until_limits(part, contracts, discount, method):
            return values
    reader = _Reader(form, part, amounts, discount, method)
    return present_values(flows, amounts, reader.expect, reader.schedule, discount)


def flux(form: Form, transfer: Transfer) -> Array:
    """In each joint state of a numeric form: the rate at which a transfer is paid."""
    total, grid = np.zeros(form.shape), form.grid()
    for component in map(form.component, transfer.sources):
        if len(component.origin):
            name, axis = component.name, -1 - form.names.index(component.name)
            moves = form.along(name, np.arange(len(component.origin)))
            before, after = (
                {**grid, name: end[moves]} for end in (component.origin, component.destination)
            )
            paid = component.rates(before, moves) * transfer.between(before, after)
            origins, starts = np.unique(component.origin, return_index=True)
            summed = np.add.reduceat(
                paid.reshape((1,) * (total.ndim - paid.ndim) + paid.shape), starts, axis
            )
            np.moveaxis(total, axis, 0)[origins] += np.moveaxis(summed, axis, 0)
    for shock in form.shocks:
        struck: States = {name: form.by_name[name].default_state for name in shock.members}
        total += shock.at(grid) * transfer.between(grid, {**grid, **struck})
    return total.ravel()


class _Reader:
    """Reads, for each amount, the law of the little that it depends on; or else its mean."""

    def __init__(
        self, whole: Form, form: Form, amounts: Sequence[Any], discount: Discount, method: str
    ) -> None:
        require_room(form)
        self._whole, self._form, self._discount, self._method = whole, form, discount, method
        self._clocked = with_clock(form, discount.clocks) if discount.clocks else form
        self.schedule = JointSchedule(self._clocked)
        self._signals: dict[Hashable, tuple[Read, Any]] = {}
        self._amounts = [(x, None if isinstance(x, Transfer) else self._signal(x)) for x in amounts]
        self._direct = [x for x, key in self._amounts if key is None]
        if self._direct:
            require_flow_room(self._clocked, {name for x in self._direct for name in x.sources})
            require_room(self._clocked, form.size * (32 + 8 * len(self._direct)))

    def _signal(self, amount: Amount) -> Hashable:
        form = self._form
        if isinstance(amount, Table):
            key: Hashable = amount.sources
            self._signals[key] = (
                lambda values: marginal(form, values, amount.sources),
                amount.values.size,
            )
            return key
        key = amount.key
        if key not in self._signals:
            tally = Tally(form, amount.by_state)
            if len(tally.outcomes) > _MAX_OUTCOMES:
                return None
            self._signals[key] = (tally, len(tally.outcomes))
        return key

    def _values(self, amount: Amount, key: Hashable) -> Array:
        if isinstance(amount, ByTotal):
            return amount.function(as_typed(self._signals[key][0].outcomes))  # type: ignore[attr-defined]
        return np.asarray(amount.values.T.ravel(), dtype=float)

    @cached_property
    def _means(self) -> dict[int, Array]:
        form, direct = self._form, (x for x in self._direct if not isinstance(x, Transfer))
        return {id(x): np.broadcast_to(x.at(form.grid()), form.shape).ravel() for x in direct}

    def _read_at(self, t: float) -> Read:
        form, timed = self._form, self._direct or self._discount.clocks
        now = self.schedule.at(t).form if timed else form
        plain = Form(now.components[: len(form.components)], now.shocks, ())
        weights = [
            flux(plain, x) if isinstance(x, Transfer) else self._means[id(x)] for x in self._direct
        ]

        def read(values: Array) -> Array:
            laws = [signal(values) for signal, _ in self._signals.values()]
            return np.concatenate([*laws, *((values @ w)[..., None] for w in weights)], axis=-1)

        if not self._discount.clocks:
            return read
        clock = now.by_name[CLOCK]
        rate = sum(clock.rates(form.grid(), move) for move in range(len(clock.origin)))
        rate = np.broadcast_to(rate, form.shape).ravel()
        return lambda v: np.concatenate(
            [read(v[..., : form.size]), read(v[..., : form.size] * rate)], axis=-1
        )

    def _readings(self, times: Array) -> Array:
        timed = bool(self._direct or self._discount.clocks)
        key = (tuple(self._signals), times.tobytes(), self._method)
        reusable = not timed and not self._form.has_functions and self._method == "auto"
        reusable &= rehearsal.current() is None
        last = _LAST_PASS.get(self._whole)
        if reusable and last is not None and last[0] == key:
            return last[1]
        read: Callable[..., Any] | TimedRead = (
            TimedRead(self._read_at) if timed else self._read_at(0.0)
        )
        found = evolve(
            self.schedule, start_vector(self._clocked), 0.0, times, self._method, read
        ).readings
        if reusable:
            _LAST_PASS[self._whole] = (key, found)
        return found

    def expect(self, times: Array) -> tuple[Array, Array]:
        """E[D x] and E[r D x] at each time, for each amount x."""
        readings = self._readings(times).reshape(len(times), 2 if self._discount.clocks else 1, -1)
        sizes = [size for _, size in self._signals.values()]
        laws = dict(zip(self._signals, np.split(readings, np.cumsum(sizes, dtype=int), axis=-1)))
        direct = iter(np.moveaxis(readings[..., sum(sizes) :], -1, 0))
        columns = [
            next(direct) if key is None else laws[key] @ self._values(x, key)
            for x, key in self._amounts
        ]
        means = np.stack(columns, axis=-1)
        return discounted(means[:, 0], means[:, 1:].sum(axis=1), times, self._discount)
