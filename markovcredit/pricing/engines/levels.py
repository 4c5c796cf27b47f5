"""Contracts on sums over names, such as tranches, in one pass over simulated paths.

Under a deterministic discount a leg is linear in its level L, so on a path it is worth

    L(0) G(0) + the sum over events of (the change in L) G(time of the event),

where G(t) is the value of its flows if the level steps from 0 to 1 at t. Between dates G has a
closed form, so the work follows the events, however many payments there are.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from markovcredit import rates
from markovcredit._lib.arrays import offsets_of
from markovcredit._lib.typing import Array
from markovcredit.pricing.cashflows import ByTotal, Contract, Flow
from markovcredit.pricing.engines.lattice import by_sum, lattice_of
from markovcredit.pricing.engines.leg_integrals import distinct_amounts, read_amount
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.curve import Curve, discount_factors, forward_rates
from markovcredit.statespace.paths import Paths


def step_values(flows: Sequence[Flow], dates: Array, curve: Curve) -> Array:
    """G(0) in row 0; and in row n the terms of G, from just after date n - 1 to date n.

    At a time s into that period, with short rate r, G = a + (b + c s) e^-rs - d (1 - e^-rs) / r.
    """
    factors, lengths = discount_factors(curve, dates), np.diff(dates)
    decay = forward_rates(curve, dates[:-1]) * lengths
    mean = np.divide(-np.expm1(-decay), decay, out=np.ones_like(decay), where=decay != 0)
    terms, paid = np.zeros((len(dates), 4)), np.zeros(len(dates))
    for flow in flows:
        first, last = np.searchsorted(dates, [flow.begin, flow.end])
        inside, opening = slice(first + 1, last + 1), flow.scale * factors[first:last]
        if flow.kind == "date":
            paid[last] += flow.scale * factors[last]
        elif flow.kind == "rate":
            paid[inside] += opening * (lengths * mean)[first:last]
            terms[inside, 3] += opening
        else:
            terms[inside, 1] += opening * (dates[first:last] - flow.begin if flow.accrues else 1)
            terms[inside, 2] += opening * flow.accrues
    terms[:, 0] = np.cumsum(paid[::-1])[::-1]
    return terms


class LevelLegs:
    """The legs of contracts whose amounts are all functions of sums."""

    def __init__(self, compiled: CompiledModel, contracts: Sequence[Contract], curve: Curve):
        legs = [leg for contract in contracts for leg in contract.legs.values()]
        flows = [flow for leg in legs for flow in leg]
        ends = {0.0, *(date for flow in flows for date in (flow.begin, flow.end))}
        breaks = {t for t in rates.breaks_of(curve.short_rate) if t < max(ends)}
        dates = np.array(sorted(ends | breaks))
        self._count = len(legs)
        self._sums = [
            _RunningSum(compiled, amounts, legs, dates, curve)
            for amounts in by_sum(distinct_amounts(flows))
        ]

    def __call__(self, paths: Paths) -> Array:
        """The discounted payments, by path and leg."""
        legs = np.zeros((paths.count, self._count))
        for each in self._sums:
            each.add(paths, legs)
        return legs


class _RunningSum:
    """One sum, and what the legs pay on its levels."""

    def __init__(
        self,
        compiled: CompiledModel,
        amounts: list[ByTotal],
        legs: Sequence[Sequence[Flow]],
        dates: Array,
        curve: Curve,
    ) -> None:
        self._amounts, self._lattice = amounts, lattice_of(amounts)
        by_name = self._lattice.cells if self._lattice else amounts[0].by_state
        by_state = [by_name.get(c.name, np.zeros(c.size, int)) for c in compiled.components]
        self._by_state = np.concatenate(by_state).astype(np.int64 if self._lattice else float)
        self._offsets = offsets_of(list(map(len, by_state)))
        place, columns = {id(x): i for i, x in enumerate(amounts)}, defaultdict(list)
        for number, leg in enumerate(legs):
            for flow in (flow for flow in leg if id(read_amount(flow)) in place):
                columns[place[id(read_amount(flow))], number].append(flow)
        worth = np.stack([step_values(x, dates, curve) for x in columns.values()], axis=1)
        self._columns, self._periods = (
            np.array(list(columns)),
            (dates, forward_rates(curve, dates), worth),
        )

    def add(self, paths: Paths, legs: Array) -> None:
        from markovcredit.pricing.engines.levels_kernel import pay_changes, running_totals

        row, columns, drawn = paths.starts
        totals = np.empty(paths.count + len(paths.time))
        totals[: paths.count] = paths.starts.totals(self._by_state, self._offsets)
        place, work = np.full(len(row), -1), np.full((len(row), 2), -1)
        place[columns] = np.arange(len(columns))
        events, starts = (paths.path, paths.component, paths.position), (row, place, drawn.copy())
        running_totals(events, starts, self._by_state.astype(float), self._offsets, work, totals)
        if self._lattice:
            rows, levels = totals.astype(np.int64), self._lattice.table
        else:
            rows = np.arange(len(totals))
            levels = np.stack([x.function(totals) for x in self._amounts], axis=1, dtype=float)
        pay_changes(paths.path, paths.time, rows, levels, self._periods, self._columns, legs)
