"""The risk-free value of a swap in every state, and the distribution that it is weighed by.

With Q the generator, r the short rate and c what a leg pays a year, defaults included, the leg's
value solves the backward equation V' = (r - Q) V - c, and jumps by what is due on a date. The
discounted distribution solves the forward equation p' = p (Q - r).

Both are integrated period by period, by DOP853 or, where the rates are stiff, by Radau IIA. Their
solutions are piecewise polynomials, whose roots can be found. V is kept only at the periods' ends,
and solved again within a period when p has reached it.

Reference: Hairer, Norsett and Wanner, Solving Ordinary Differential Equations, I (1993), II (1996).
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from markovcredit import rates
from markovcredit._lib.cost import Cost
from markovcredit._lib.limits import count_text
from markovcredit._lib.time_grid import FIRST_INSTANT
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError
from markovcredit.pricing.counterparty.swap_chain import SwapChain, SwapRates, grade_counts
from markovcredit.pricing.counterparty.terms import LEGS, Terms
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.curve import forward_rates
from markovcredit.statespace.generator import JointSchedule, count_entries

_RELATIVE, _ABSOLUTE = 1e-11, 1e-14
# A mean given a rare event divides by its chance, so that needs more digits than a price does.
MASS_NOISE = 1e-24
# A period's polynomials are all in memory, so it may hold only so many expected jumps.
_PERIOD_JUMPS = 4.0
_STIFF_JUMPS, _IMPLICIT_STATES = 2000.0, 4096
# A step looks at a dozen times, so a rate that is high for a week is seen.
_MAX_STEP = 1 / 12
_HINT = (
    "leave out firms that barely act on the reference name and the counterparties, lump "
    "exchangeable names in a Pool, or lower the fastest rates"
)


class Equations:
    """The two equations of a swap on one model. Nothing large is made until it is solved."""

    def __init__(self, terms: Terms, compiled: CompiledModel, times: Iterable[float] = ()) -> None:
        self.terms, self._schedule = terms, JointSchedule(compiled)
        self._clocks = CompiledModel(terms.discount.killing, (), ())
        short_rate, dates = terms.discount.curve.short_rate, {*terms.payments.dates, *times}
        self._breaks = sorted(
            {*compiled.breaks, *self._clocks.breaks, *rates.breaks_of(short_rate)}
        )
        self._dates = sorted({*dates, *(t for t in self._breaks if 0 < t < max(dates))})
        self._discount_varies = self._clocks.has_functions or rates.is_function(short_rate)
        self._last: dict[str, tuple[Any, Any]] = {}

    @cached_property
    def _jumps(self) -> Array:
        """About the most jumps that any state expects, from each date to the next."""
        middles, found = [(a + b) / 2 for a, b in pairwise(self._dates)], dict[Any, float]()
        keys = [self._key(t, varies=self.varies(t)) for t in middles]
        for t, key in zip(middles, keys):
            found[key] = found.get(key) or self._schedule.at(t).largest_exit
        return np.array([found[key] for key in keys]) * np.diff(self._dates)

    @cached_property
    def _is_implicit(self) -> bool:
        return self._schedule.size <= _IMPLICIT_STATES and self._jumps.sum() > _STIFF_JUMPS

    @cached_property
    def _splits(self) -> Array:
        return np.maximum(np.ceil(self._jumps / _PERIOD_JUMPS) * (not self._is_implicit), 1)

    @cached_property
    def cuts(self) -> list[float]:
        """The ends of the periods, within which no rate steps and nothing falls due."""
        parts = zip(pairwise(self._dates), self._splits.astype(int))
        return [0.0, *(t for (a, b), n in parts for t in np.linspace(a, b, n + 1)[1:].tolist())]

    def costs(self, passes: int) -> Iterator[Cost]:
        """Those of solving both equations so many times."""
        compiled = self._schedule.compiled
        grades = math.ceil((grade_counts(compiled.by_name[self.terms.name]) > 0).sum(axis=1).mean())
        states, entries = grades * compiled.size, grades * count_entries(compiled)
        task = f"a swap's value in each of {count_text(states)} states"
        memory = 150 * entries + 3000 * states
        yield Cost(task, _HINT, memory=memory)
        periods = float(self._splits.sum())
        steps = 200 * periods if self._is_implicit else periods + 2 * self._jumps.sum()
        seconds = passes * steps * (1e-3 + 2e-8 * entries + 3e-7 * states)
        method = "Radau" if self._is_implicit else "Runge-Kutta"
        yield Cost(task, _HINT, seconds, memory + 16 * states * periods, states, method)

    @cached_property
    def chain(self) -> SwapChain:
        """The states and transitions."""
        terms, after = self.terms, self.terms.payments.after_default
        compiled = self._schedule.compiled
        return SwapChain(compiled, terms.name, terms.parties, pays_after_default=after)

    def varies(self, t: float) -> bool:
        """Whether a rate of the model is a function of time around `t`."""
        return self._schedule.is_time_varying_at(t)

    def _key(self, t: float, *, varies: bool) -> Any:
        return (t,) if varies else bisect_right(self._breaks, t)

    def _remembered(self, what: str, key: Any, make: Callable[[], Any]) -> Any:
        if what not in self._last or self._last[what][0] != key:
            self._last[what] = key, make()
        return self._last[what][1]

    def rates(self, t: float) -> SwapRates:
        """The chain's rates at `t`."""
        t = max(t, FIRST_INSTANT)

        def checked() -> SwapRates:
            return self.chain.at(self._schedule.at(t).compiled)

        key = (t,) if self.varies(t) else bisect_right(self._schedule.breaks, t)
        found: SwapRates = self._remembered("rates", key, checked)
        return found

    def _short_rate(self, t: float) -> Array:
        def by_state() -> Array:
            chain, now = self.chain, max(t, FIRST_INSTANT)
            total = np.full(
                len(chain.joint), forward_rates(self.terms.discount.curve, np.array([now]))[0]
            )
            for clock in self._clocks.at(now).components:
                states = {
                    x: chain.joint // chain.compiled.strides[x] % chain.compiled.by_name[x].size
                    for x in clock.sources
                }
                total += sum(clock.rates(states, move) for move in range(len(clock.origin)))
            return total

        key = self._key(t, varies=self._discount_varies)
        return np.asarray(self._remembered("short rate", key, by_state))

    def _integrate(
        self,
        system: Callable[[float], tuple[Any, Array, Any, Any]],
        vector: Array,
        span: tuple[float, float],
        *,
        dense: bool,
        noise: float = _ABSOLUTE,
    ) -> tuple[Array, Any]:
        """Solve dy = ((M - diag d) y + a + b s) |dt|, where s is the time since the earlier end.

        `system` gives M, d, a and b at a date. The result is the last y, and y at all times.
        """
        from scipy.integrate import solve_ivp

        (first, last), length = sorted(span), abs(span[1] - span[0])
        varies = self.varies(first) or self._discount_varies
        fixed, latest = None if varies else system(first), float(np.nextafter(last, first))

        sign = math.copysign(1.0, span[1] - span[0])

        def at(t: float) -> tuple[Any, Array, Any, Any]:
            return fixed or system(min(max(t, first), latest))

        def derivative(t: float, flat: Array) -> Array:
            (matrix, decay, level, slope), y = at(t), flat.reshape(vector.shape)
            change = np.array([matrix @ row for row in y])
            change -= decay * y
            change += level + slope * (t - first)
            change *= sign
            return change.ravel()

        def jacobian(t: float, _: Any) -> Any:
            matrix, decay, *_ = at(t)
            block = sign * (matrix - sparse.diags_array(decay))
            return sparse.block_diag([block] * len(vector), "csc")

        options: Any = {"method": "DOP853", "rtol": _RELATIVE, "first_step": length}
        if self._is_implicit:
            options = {"method": "Radau", "rtol": 100 * _RELATIVE, "jac": jacobian}
        options |= {"atol": noise, "max_step": _MAX_STEP if varies else np.inf}
        with np.errstate(over="ignore", invalid="ignore"):
            found = solve_ivp(derivative, span, vector.ravel(), dense_output=dense, **options)
        if not found.success:
            raise MethodError(
                f"a rate changes too abruptly between t = {first:g} and {last:g} to be integrated; "
                "describe it with Steps"
            )
        return found.y[:, -1].reshape(vector.shape).copy(), found.sol

    def _by_state(self, amounts: Array) -> Array:
        return np.asarray(amounts.T[:, self.chain.alive[self.chain.valued].astype(int)])

    def with_due(self, values: Array, t: float) -> Array:
        """The values just before `t`, from those just after."""
        return np.asarray(values + self._by_state(self.terms.payments.on_date(t)))

    def backward(self, after: Array, begin: float, end: float, *, dense: bool) -> tuple[Array, Any]:
        """The legs' values after `begin`, from those after `end`; and at all times."""
        valued, payments = self.chain.valued, self.terms.payments
        running, (paid, accrual) = self._by_state(payments.rate(begin)), payments.on_default(begin)

        def system(t: float) -> tuple[Any, Array, Any, Any]:
            now = self.rates(t)
            level = running + np.outer(paid, now.default)
            decay = (now.exits + self._short_rate(t))[valued]
            return now.backward, decay, level, np.outer(accrual, now.default)

        return self._integrate(system, self.with_due(after, end), (end, begin), dense=dense)

    def forward(self, mass: Array, begin: float, end: float, *, priced: bool) -> tuple[Array, Any]:
        """The open states' mass at `end`. If `priced`, it is discounted, and given at all times."""

        def system(t: float) -> tuple[Any, Array, Any, Any]:
            now = self.rates(t)
            decay = now.exits + self._short_rate(t) if priced else now.exits
            return now.forward, decay[self.chain.open], 0.0, 0.0

        noise = _ABSOLUTE if priced else MASS_NOISE
        last, solution = self._integrate(
            system, mass[None], (begin, end), dense=priced, noise=noise
        )
        return last[0], solution

    @cached_property
    def values(self) -> dict[float, Array]:
        """Just after each cut: each leg's value in each valued state."""
        found = {self.cuts[-1]: np.zeros((len(LEGS), len(self.chain.valued)))}
        for end, begin in pairwise(reversed(self.cuts)):
            found[begin] = self.backward(found[end], begin, end, dense=False)[0]
        return found

    def close_out(self, party: int, values: Array, begin: float, since: Array) -> Array:
        """Each leg's part in the close-out amount, by outcome of a party's default and by time.

        `values` is by leg, valued state and time. The times are `since` a period's `begin`.
        """
        state, together = self.chain.outcomes[party]
        paid, accrual = self.terms.payments.on_default(begin)
        amounts = values.take(state, axis=1, mode="clip")
        amounts[:, state == values.shape[1]] = 0.0
        amounts[:, together == 1] += (paid[:, None] + np.outer(accrual, since))[:, None]
        return amounts
