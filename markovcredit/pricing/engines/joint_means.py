"""Discounted means of amounts, read from the joint distribution in one pass.

An amount x is a function of the state, so E[D(t) x] is the curve's discount factor times the sum
over states of p(t, state) x(state). Where the discount depends on the state, p is the distribution
of the chain killed at that part of the short rate (`statespace/killing.py`).

Most amounts depend on only a few names or on one sum. For those the pass reads that small
distribution, which serves every amount on it. For the others it reads the mean directly.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.time_grid import FIRST_INSTANT, TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.pricing.cashflows import Amount, ByTotal, Transfer
from markovcredit.pricing.engines.leg_integrals import discounted
from markovcredit.pricing.engines.tabulated_sums import by_sum
from markovcredit.reduction.questions import joint_costs
from markovcredit.solvers import operators
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.protocols import Observable, TimeDependentObservable
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.curve import Curve
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.generator import JointSchedule, joint_memory
from markovcredit.statespace.initial import first_vector
from markovcredit.statespace.killing import with_killing
from markovcredit.statespace.observables import SumObservable, flow_bytes, marginal, round_totals

# A sum's distribution is kept at every time, so beyond so many outcomes only means are read.
_MAX_OUTCOMES = 2048
# A sum's outcomes are found from pairs of its two halves' totals, at 64 bytes a pair. With more
# pairs than this allows, one half alone has too many totals.
_MAX_OUTCOME_BYTES = 64 * _MAX_OUTCOMES**2
# A pass that sums as it sweeps costs about a third of one that reads each power.
_MAX_PASSES = 3
# By joint state, to read means directly: four floats of work space, and one for each amount.
_WORK_BYTES = 32
_AMOUNT_BYTES = 8


class _LastPasses:
    """What the last pass over each model read, for as long as that model lives.

    Tranches or baskets that are priced one call at a time need the same distributions at the same
    times, and so does one contract under several curves. Without this, each call would solve the
    model again.
    """

    def __init__(self) -> None:
        self._by_model = WeakKeyDictionary[CompiledModel, tuple[Hashable, Array]]()

    def find(self, model: CompiledModel, key: Hashable) -> Array | None:
        """The readings of the model's last pass, if that had this key."""
        last_key, readings = self._by_model.get(model, (None, None))
        return readings if last_key == key else None

    def keep(self, model: CompiledModel, key: Hashable, readings: Array) -> None:
        """Replace the model's last pass."""
        self._by_model[model] = (key, readings)


_LAST_PASSES = _LastPasses()


class _Distribution(NamedTuple):
    """A distribution to read from the joint one: that of a few names, or of a sum."""

    read: Observable
    size: int


class JointMeans:
    """Reads, for each amount, the distribution of what it depends on; or else its mean.

    `compiled` is the model to solve, which the planner has reduced from `whole`. Nothing is worked
    out until it is needed, since a plan is costed before it may allocate.
    """

    def __init__(
        self,
        whole: CompiledModel,
        compiled: CompiledModel,
        amounts: Sequence[Amount | Transfer],
        discount: Discount,
        method: str,
    ) -> None:
        self._whole = whole
        self._compiled = compiled
        self._amounts = amounts
        self._discount = discount
        self._method = method
        self._killed = with_killing(compiled, discount.killing) if discount.killing else compiled
        self.schedule = JointSchedule(self._killed)

    def costs(self, times: TimeGrid) -> Iterator[Cost]:
        """The costs of reading every amount at `times`."""
        yield joint_memory(self._killed, vectors=1)
        if self._swept_sums:
            for each in self._swept_sums:
                yield from joint_costs(self.schedule, times, self._method, each.bytes_needed, each)
        else:
            yield from joint_costs(self.schedule, times, self._method, self._direct_bytes())

    def expect(self, times: Array) -> tuple[Array, Array]:
        """E[D x] and E[r D x] at each time, for each amount x."""
        readings = self._readings(times)
        if not self._discount.killing:
            return discounted(self._means(readings), 0.0, times, self._discount)

        plain, by_killing_rate = map(self._means, np.hsplit(readings, 2))
        return discounted(plain, by_killing_rate, times, self._discount)

    @cached_property
    def _sums(self) -> dict[Hashable, SumObservable]:
        """By an amount's key, each sum that has few enough outcomes to read its distribution."""
        sums = {}
        for amount, *_ in by_sum(self._amounts):
            each = SumObservable(self._compiled, amount.by_state)
            if each.bytes_needed <= _MAX_OUTCOME_BYTES and len(each.outcomes) <= _MAX_OUTCOMES:
                sums[amount.key] = each
        return sums

    @cached_property
    def _distributions(self) -> dict[Hashable, _Distribution]:
        """Those to read: by a table's sources, or by the key of an amount on a sum."""
        found: dict[Hashable, _Distribution] = {}
        for amount in self._amounts:
            if isinstance(amount, Table):
                read = partial(marginal, self._compiled, names=amount.sources)
                found[amount.sources] = _Distribution(read, amount.values.size)
            elif isinstance(amount, ByTotal) and amount.key in self._sums:
                each = self._sums[amount.key]
                found[amount.key] = _Distribution(each, len(each.outcomes))
        return found

    @cached_property
    def _direct(self) -> list[ByTotal | Transfer]:
        """The amounts whose means are read directly."""
        return [
            amount
            for amount in self._amounts
            if isinstance(amount, Transfer)
            or (isinstance(amount, ByTotal) and amount.key not in self._sums)
        ]

    def _direct_bytes(self) -> int:
        """The memory that it takes to read those."""
        if not self._direct:
            return 0
        sources = {name for amount in self._direct for name in amount.sources}
        by_state = _WORK_BYTES + _AMOUNT_BYTES * len(self._direct)
        return max(flow_bytes(self._killed, sources), self._compiled.size * by_state)

    @cached_property
    def _reads_only_distributions(self) -> bool:
        """Whether what is read is the same at all times, and under any discount curve."""
        return not self._direct and not self._discount.killing

    @cached_property
    def _swept_sums(self) -> list[SumObservable]:
        """All that is read, if the matrix-free kernel can sum each in a pass of its own."""
        is_small = self._killed.size <= operators.MATRIX_FREE_STATES
        if is_small or not self._reads_only_distributions:
            return []
        reads_only_sums = len(self._sums) == len(self._distributions)
        if reads_only_sums and len(self._sums) <= _MAX_PASSES:
            return list(self._sums.values())
        return []

    def _readings(self, times: Array) -> Array:
        """What `_observable_at` reads at each time; from the last pass, if that read the same."""
        # A function of time may give other values next time, and a named method may have to warn.
        is_repeatable = not self._compiled.has_functions and self._method == "auto"
        if not (is_repeatable and self._reads_only_distributions):
            return self._solve(times)

        key = (tuple(self._distributions), times.tobytes())
        readings = _LAST_PASSES.find(self._whole, key)
        if readings is None:
            readings = self._solve(times)
            _LAST_PASSES.keep(self._whole, key, readings)
        return readings

    def _solve(self, times: Array) -> Array:
        observables: Sequence[Observable | TimeDependentObservable]
        if self._swept_sums:
            observables = self._swept_sums
        elif self._reads_only_distributions:
            observables = [self._observable_at(0.0)]
        else:
            observables = [TimeDependentObservable(self._observable_at)]

        start = first_vector(self._killed)
        grid = TimeGrid(times, 0.0)
        passes = (evolve(self.schedule, start, grid, self._method, x) for x in observables)
        return np.hstack([each.values for each in passes])

    def _observable_at(self, t: float) -> Observable:
        """What reads the distributions, and then the direct means.

        Under a discount by state, it reads them twice: plain, and weighted by the killing rate.
        """
        # A rate may be infinite at 0.
        t = max(t, FIRST_INSTANT)
        weights = self._direct_weights(t)

        def read(joint: Array) -> Array:
            masses = [each.read(joint) for each in self._distributions.values()]
            means = [(joint @ by_state)[..., None] for by_state in weights]
            return np.concatenate([*masses, *means], axis=-1)

        if not self._discount.killing:
            return read
        killing_rate = self._on_joint_states(self._killing.short_rate(self._compiled.grid(), t))

        def read_twice(joint: Array) -> Array:
            # The killing component varies slowest, so the states not yet killed come first.
            not_killed = joint[..., : self._compiled.size]
            return np.concatenate([read(not_killed), read(not_killed * killing_rate)], axis=-1)

        return read_twice

    @cached_property
    def _killing(self) -> Discount:
        """The discount without its curve, whose rate may be negative: an observable's may not."""
        return replace(self._discount, curve=Curve(0.0))

    def _direct_weights(self, t: float) -> list[Array]:
        """For each direct amount, its value or its rate of payment in each joint state."""
        if not self._direct:
            return []
        killed = self.schedule.at(t).compiled
        own_components = killed.components[: len(self._compiled.components)]
        now = CompiledModel(own_components, killed.shocks, ())
        return [
            _payment_rate(now, x) if isinstance(x, Transfer) else self._direct_values[id(x)]
            for x in self._direct
        ]

    @cached_property
    def _direct_values(self) -> dict[int, Array]:
        """By the identity of each direct amount on a sum: its value in each joint state."""
        grid = self._compiled.grid()
        on_sums = [amount for amount in self._direct if isinstance(amount, ByTotal)]
        return {id(amount): self._on_joint_states(amount.at(grid)) for amount in on_sums}

    def _on_joint_states(self, on_grid: Array) -> Array:
        return np.broadcast_to(on_grid, self._compiled.shape).ravel()

    def _means(self, readings: Array) -> Array:
        """By time and amount, from the distributions and the direct means, side by side."""
        ends = np.cumsum([each.size for each in self._distributions.values()], dtype=int)
        *distributions, direct_means = np.hsplit(readings, ends)
        masses = dict(zip(self._distributions, distributions))
        direct_columns = iter(direct_means.T)

        columns = []
        for amount in self._amounts:
            if isinstance(amount, Table):
                # In a marginal distribution the first name varies fastest.
                values = np.asarray(amount.values.T.ravel(), dtype=float)
                columns.append(masses[amount.sources] @ values)
            elif isinstance(amount, ByTotal) and amount.key in self._sums:
                totals = round_totals(self._sums[amount.key].outcomes)
                columns.append(masses[amount.key] @ amount.function(totals))
            else:
                columns.append(next(direct_columns))
        return np.column_stack(columns)


def _payment_rate(compiled: CompiledModel, transfer: Transfer) -> Array:
    """In each joint state of a numeric model: the rate at which a transfer is paid."""
    total = np.zeros(compiled.shape)
    for component in map(compiled.component, transfer.sources):
        if len(component.origin):
            _add_own_transitions(total, compiled, component, transfer)

    grid = compiled.grid()
    for shock in compiled.shocks:
        hit = {name: compiled.by_name[name].after_shock[grid[name]] for name in shock.members}
        total += shock.at(grid) * transfer.between(grid, grid | hit)
    return total.ravel()


def _add_own_transitions(
    total: Array, compiled: CompiledModel, component: Component, transfer: Transfer
) -> None:
    """Add to `total`, on the grid, the rate at which one component's transitions pay."""
    name = component.name
    axis = -1 - compiled.names.index(name)

    # The component's axis runs over its transitions here, and not over its states.
    transitions = compiled.along(name, np.arange(len(component.origin)))
    grid = compiled.grid()
    before = grid | {name: component.origin[transitions]}
    after = grid | {name: component.destination[transitions]}
    paid = component.rates(before, transitions) * transfer.between(before, after)
    paid = paid.reshape((1,) * (total.ndim - paid.ndim) + paid.shape)

    # Transitions are in order of their origin, so each origin has one run of them.
    origins, run_starts = np.unique(component.origin, return_index=True)
    by_origin = np.add.reduceat(paid, run_starts, axis)
    np.moveaxis(total, axis, 0)[origins] += np.moveaxis(by_origin, axis, 0)
