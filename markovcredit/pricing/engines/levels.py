"""Contracts on sums over names, such as tranches, in one pass over simulated paths.

A level is a function of such a sum: a tranche's loss, say, or its outstanding notional. Under a
deterministic discount a leg is linear in its level L, so on a path it is worth

    L(0) G(0) + the sum over events of (the change in L) G(time of the event),

where G(t) is the value of its flows if the level steps from 0 to 1 at t. Between dates G has a
closed form, so the work grows with the events, however many payments there are.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from markovcredit import rates
from markovcredit._lib.arrays import offsets_of
from markovcredit._lib.typing import Array
from markovcredit.pricing.cashflows import ByTotal, Contract, Flow
from markovcredit.pricing.engines.leg_integrals import distinct_amounts, mean_decay, read_amount
from markovcredit.pricing.engines.tabulated_sums import by_sum, tabulate_sum
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.curve import Curve, discount_factors, forward_rates
from markovcredit.statespace.paths import Paths


def step_coefficients(flows: Sequence[Flow], dates: Array, curve: Curve) -> Array:
    """The coefficients a, b, c and d of G, with a row for each date.

    Row n is for the period from just after date n - 1 up to date n. At a time s into that period,
    whose short rate is r,

        G = a + (b + c s) exp(-r s) - d (1 - exp(-r s)) / r.

    Row 0 has G(0) as its a.
    """
    factors = discount_factors(curve, dates)
    lengths = np.diff(dates)
    annuities = lengths * mean_decay(forward_rates(curve, dates[:-1]) * lengths)

    # `paid` is the value of what a level of 1 pays on a date, and in the period that ends there.
    paid, b, c, d = np.zeros((4, len(dates)))
    for flow in flows:
        first, last = np.searchsorted(dates, [flow.begin, flow.end])
        periods = slice(first + 1, last + 1)
        opening = flow.scale * factors[first:last]
        if flow.kind == "date":
            paid[last] += flow.scale * factors[last]
        elif flow.kind == "rate":
            paid[periods] += opening * annuities[first:last]
            d[periods] += opening
        elif flow.accrues:
            b[periods] += opening * (dates[first:last] - flow.begin)
            c[periods] += opening
        else:
            b[periods] += opening

    a = np.cumsum(paid[::-1])[::-1]
    return np.column_stack([a, b, c, d])


class LevelLegs:
    """The legs of contracts whose amounts are all functions of sums."""

    def __init__(
        self, compiled: CompiledModel, contracts: Sequence[Contract], curve: Curve
    ) -> None:
        legs = [leg for contract in contracts for leg in contract.legs.values()]
        flows = [flow for leg in legs for flow in leg]
        flow_dates = {0.0, *(date for flow in flows for date in (flow.begin, flow.end))}
        breaks = {t for t in rates.breaks_of(curve.short_rate) if t < max(flow_dates)}
        dates = np.array(sorted(flow_dates | breaks))

        self._n_legs = len(legs)
        self._sums = [
            _RunningSum(compiled, levels, legs=legs, dates=dates, curve=curve)
            for levels in by_sum(distinct_amounts(flows))
        ]

    def __call__(self, paths: Paths) -> Array:
        """The discounted payments, by path and leg."""
        payments = np.zeros((paths.count, self._n_legs))
        for running_sum in self._sums:
            running_sum.add_payments(paths, payments)
        return payments


class _RunningSum:
    """One sum, and what the legs pay on its levels. `levels_kernel` describes the arrays."""

    def __init__(
        self,
        compiled: CompiledModel,
        levels: list[ByTotal],
        *,
        legs: Sequence[Sequence[Flow]],
        dates: Array,
        curve: Curve,
    ) -> None:
        self._levels = levels

        # On a lattice the sum is counted in steps, and so indexes a table of the levels.
        self._lattice = tabulate_sum(levels)
        by_name = self._lattice.steps if self._lattice else levels[0].by_state
        added = [by_name.get(c.name, np.zeros(c.size)) for c in compiled.components]
        self._added = np.concatenate(added).astype(float)
        self._offsets = offsets_of([c.size for c in compiled.components])

        flows_by_pair = _flows_by_level_and_leg(levels, legs)
        coefficients = [step_coefficients(x, dates, curve) for x in flows_by_pair.values()]
        self._pairs = np.array(list(flows_by_pair))
        self._coefficients = np.stack(coefficients, axis=1)
        self._dates = dates
        self._short_rates = forward_rates(curve, dates)

    def add_payments(self, paths: Paths, payments: Array) -> None:
        """Add the discounted payments on this sum's levels to `payments`, by path and leg."""
        from markovcredit.pricing.engines.levels_kernel import pay_changes

        totals = self._totals(paths)
        if self._lattice:
            rows = totals.astype(np.int64)
            levels = self._lattice.table
        else:
            rows = np.arange(len(totals))
            levels = np.stack([x.function(totals) for x in self._levels], axis=1, dtype=float)

        pay_changes(
            path=paths.path,
            time=paths.time,
            rows=rows,
            levels=levels,
            dates=self._dates,
            short_rates=self._short_rates,
            pairs=self._pairs,
            coefficients=self._coefficients,
            payments=payments,
        )

    def _totals(self, paths: Paths) -> Array:
        """The sum at the start of each path, and then after each event."""
        from markovcredit.pricing.engines.levels_kernel import running_totals

        starts = paths.starts
        totals = np.empty(paths.count + len(paths.time))
        totals[: paths.count] = starts.totals(self._added, self._offsets)
        drawn_column = np.full(len(starts.row), -1)
        drawn_column[starts.columns] = np.arange(len(starts.columns))

        running_totals(
            path=paths.path,
            component=paths.component,
            position=paths.position,
            usual_start=starts.row,
            drawn_column=drawn_column,
            # A copy is always in C order, so the kernel is compiled for one layout.
            drawn_start=starts.drawn.copy(),
            added=self._added,
            offsets=self._offsets,
            last_path=np.full(len(starts.row), -1),
            last_position=np.full(len(starts.row), -1),
            totals=totals,
        )
        return totals


def _flows_by_level_and_leg(
    levels: Sequence[ByTotal], legs: Sequence[Sequence[Flow]]
) -> dict[tuple[int, int], list[Flow]]:
    """The flows that pay on `levels`, by the numbers of their level and their leg."""
    level_numbers = {id(level): i for i, level in enumerate(levels)}
    found = defaultdict(list)
    for leg_number, flows in enumerate(legs):
        for flow in flows:
            level_number = level_numbers.get(id(read_amount(flow)))
            if level_number is not None:
                found[level_number, leg_number].append(flow)
    return found
