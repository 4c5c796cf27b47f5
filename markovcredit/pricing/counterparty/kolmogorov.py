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
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from markovcredit import rates
from markovcredit._lib.cost import Cost
from markovcredit._lib.limits import count_text
from markovcredit._lib.time_grid import FIRST_INSTANT
from markovcredit._lib.typing import Array
from markovcredit.pricing.counterparty.swap_chain import SwapChain, SwapRates, grade_counts
from markovcredit.pricing.counterparty.terms import LEGS, Terms
from markovcredit.solvers.ode import MAX_STEP, StepControl, integrate_linear
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import JointSchedule, count_entries

if TYPE_CHECKING:
    from scipy.integrate import OdeSolution, OdeSolver

# The tolerances of a price. Radau is of a lower order, so less is asked of it.
_RELATIVE = 1e-11
_IMPLICIT_RELATIVE = 100 * _RELATIVE
_ABSOLUTE = 1e-14
# A mean given a rare event divides by its chance, so that needs more digits than a price does.
MASS_NOISE = 1e-24

# A period's polynomials are all in memory, so it may hold only so many expected jumps.
_PERIOD_JUMPS = 4.0
# An explicit method takes steps in proportion to the expected jumps. Past so many, they are stiff.
_STIFF_JUMPS = 2000.0
# An implicit method factorises its Jacobian, so it is kept to so many states.
_IMPLICIT_STATES = 4096

# Estimates of cost, by which a job that is too large raises before it begins.
_BYTES_AN_ENTRY = 150
_BYTES_A_STATE = 3000
# The two legs' values are kept in every state at the end of each period.
_BYTES_A_STATE_AND_PERIOD = 16
_SECONDS_A_STEP = 1e-3
_SECONDS_AN_ENTRY = 2e-8
_SECONDS_A_STATE = 3e-7
_IMPLICIT_STEPS_A_PERIOD = 200
_EXPLICIT_STEPS_A_JUMP = 2
_HINT = (
    "leave out firms that barely act on the reference name and the counterparties, lump "
    "exchangeable names in a Pool, or lower the fastest rates"
)


class _Coefficients(NamedTuple):
    """Those of dy = (matrix y - decay y + level + slope s) |dt|, at one time.

    Here y has a row for each leg, and s is the time since the period began.
    """

    matrix: sparse.csr_array
    """Shape (states, states): the rates between them."""
    decay: Array
    """Shape (states,): the exit rate, plus any short rate."""
    level: Array | float = 0.0
    """Shape (legs, states): what is paid a year, at the beginning of the period."""
    slope: Array | float = 0.0
    """Shape (legs, states): how fast that grows, as premium accrues."""


class _Latest[Value]:
    """Keeps the latest value, until one is asked for under another key."""

    def __init__(self) -> None:
        self._kept: tuple[Hashable, Value] | None = None

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        if self._kept is None or self._kept[0] != key:
            self._kept = (key, make())
        return self._kept[1]


def _time_key(t: float, breaks: Sequence[float], *, varies: bool) -> Hashable:
    """The same for all times with the same rates: their step, or the time itself if they vary."""
    return ("time", t) if varies else ("step", bisect_right(breaks, t))


class Equations:
    """The two equations of a swap on one model. Nothing large is made until it is solved."""

    def __init__(self, terms: Terms, compiled: CompiledModel, times: Iterable[float] = ()) -> None:
        self.terms = terms
        self._schedule = JointSchedule(compiled)

        by_state = CompiledModel(terms.discount.killing, (), ())
        short_rate = terms.discount.curve.short_rate
        self._discount_varies = by_state.has_functions or rates.is_function(short_rate)
        self._breaks = sorted({*compiled.breaks, *by_state.breaks, *rates.breaks_of(short_rate)})

        dates = {*terms.payments.dates, *times}
        self._dates = sorted({*dates, *(t for t in self._breaks if 0 < t < max(dates))})
        self._latest_rates = _Latest[SwapRates]()
        self._latest_short_rate = _Latest[Array]()

    @cached_property
    def _jumps(self) -> Array:
        """About the most jumps that any state expects, from each date to the next."""
        latest = _Latest[float]()
        largest_exits = []
        for begin, end in pairwise(self._dates):
            middle = (begin + end) / 2
            key = _time_key(middle, self._breaks, varies=self.varies(middle))
            largest_exits.append(latest.get(key, partial(self._largest_exit, middle)))
        return np.array(largest_exits) * np.diff(self._dates)

    def _largest_exit(self, t: float) -> float:
        return self._schedule.at(t).largest_exit

    @cached_property
    def _is_implicit(self) -> bool:
        return self._schedule.size <= _IMPLICIT_STATES and self._jumps.sum() > _STIFF_JUMPS

    @cached_property
    def _period_counts(self) -> Array:
        """The number of periods from each date to the next."""
        if self._is_implicit:
            return np.ones(len(self._jumps))
        return np.maximum(np.ceil(self._jumps / _PERIOD_JUMPS), 1)

    @cached_property
    def cuts(self) -> list[float]:
        """The ends of the periods, within which no rate steps and nothing falls due."""
        cuts = [0.0]
        for (begin, end), count in zip(pairwise(self._dates), self._period_counts.astype(int)):
            cuts += np.linspace(begin, end, count + 1)[1:].tolist()
        return cuts

    def costs(self, passes: int) -> Iterator[Cost]:
        """Those of solving both equations so many times."""
        # Each joint state is split by the grades in which the reference name may be.
        compiled = self._schedule.compiled
        is_occupied = grade_counts(compiled.by_name[self.terms.name]) > 0
        grades = math.ceil(is_occupied.sum(axis=1).mean())
        states = grades * compiled.size
        entries = grades * count_entries(compiled)

        # Memory comes first, since counting the jumps reads the generator.
        task = f"a swap's value in each of {count_text(states)} states"
        memory = _BYTES_AN_ENTRY * entries + _BYTES_A_STATE * states
        yield Cost(task, _HINT, memory=memory)

        periods = float(self._period_counts.sum())
        if self._is_implicit:
            steps = _IMPLICIT_STEPS_A_PERIOD * periods
        else:
            steps = periods + _EXPLICIT_STEPS_A_JUMP * self._jumps.sum()
        step_seconds = _SECONDS_A_STEP + _SECONDS_AN_ENTRY * entries + _SECONDS_A_STATE * states
        yield Cost(
            task,
            _HINT,
            seconds=passes * steps * step_seconds,
            memory=memory + _BYTES_A_STATE_AND_PERIOD * states * periods,
            states=states,
            method="Radau" if self._is_implicit else "Runge-Kutta",
        )

    @cached_property
    def chain(self) -> SwapChain:
        """The states and transitions."""
        return SwapChain(
            self._schedule.compiled,
            self.terms.name,
            self.terms.parties,
            pays_after_default=self.terms.payments.after_default,
        )

    def varies(self, t: float) -> bool:
        """Whether a rate of the model is a function of time around `t`."""
        return self._schedule.is_time_varying_at(t)

    def rates(self, t: float) -> SwapRates:
        """The chain's rates at `t`."""
        t = max(t, FIRST_INSTANT)
        key = _time_key(t, self._schedule.breaks, varies=self.varies(t))
        return self._latest_rates.get(key, lambda: self.chain.at(self._schedule.at(t).compiled))

    def _short_rate(self, t: float) -> Array:
        """By state of the chain, or one for them all."""

        def evaluate() -> Array:
            discount = self.terms.discount
            states = {name: self.chain.states_of(name) for name in discount.names}
            return discount.short_rate(states, max(t, FIRST_INSTANT))

        key = _time_key(t, self._breaks, varies=self._discount_varies)
        return self._latest_short_rate.get(key, evaluate)

    def _steps(
        self,
        coefficients: Callable[[float], _Coefficients],
        start: Array,
        span: tuple[float, float],
        noise: float = _ABSOLUTE,
    ) -> Iterator[OdeSolver]:
        """Integrate over one period, in either direction, from y = `start`."""
        begin, end = sorted(span)
        just_before_end = float(np.nextafter(end, begin))
        direction = math.copysign(1.0, span[1] - span[0])
        varies = self.varies(begin) or self._discount_varies
        constant = None if varies else coefficients(begin)

        def at(t: float) -> _Coefficients:
            return constant or coefficients(min(max(t, begin), just_before_end))

        def derivative(t: float, flat: Array) -> Array:
            now = at(t)
            y = flat.reshape(start.shape)
            change = np.array([now.matrix @ row for row in y])
            change -= now.decay * y
            change += now.level + now.slope * (t - begin)
            change *= direction
            return change.ravel()

        def jacobian(t: float) -> sparse.csc_array:
            now = at(t)
            block = direction * (now.matrix - sparse.diags_array(now.decay))
            return sparse.block_diag([block] * len(start), "csc")

        control = StepControl(
            is_implicit=self._is_implicit,
            rtol=_IMPLICIT_RELATIVE if self._is_implicit else _RELATIVE,
            atol=noise,
            max_step=MAX_STEP if varies else np.inf,
            # A period holds few jumps, so an explicit method may cross it at once.
            first_step=None if self._is_implicit else end - begin,
        )
        return integrate_linear(derivative, jacobian, start.ravel(), span, control)

    def _by_state(self, amounts: Array) -> Array:
        """By leg and valued state, from rows for a name in default and for one alive."""
        return np.asarray(amounts.T[:, self.chain.alive[self.chain.valued].astype(int)])

    def with_due(self, values: Array, t: float) -> Array:
        """The values just before `t`, from those just after."""
        return np.asarray(values + self._by_state(self.terms.payments.on_date(t)))

    def _backward_steps(self, after: Array, begin: float, end: float) -> Iterator[OdeSolver]:
        payments = self.terms.payments
        running = self._by_state(payments.rate(begin))
        paid, accrual = payments.on_default(begin)

        def coefficients(t: float) -> _Coefficients:
            now = self.rates(t)
            return _Coefficients(
                matrix=now.backward,
                decay=(now.exits + self._short_rate(t))[self.chain.valued],
                level=running + np.outer(paid, now.default),
                slope=np.outer(accrual, now.default),
            )

        return self._steps(coefficients, self.with_due(after, end), (end, begin))

    @cached_property
    def values(self) -> dict[float, Array]:
        """Just after each cut: each leg's value in each valued state."""
        shape = (len(LEGS), len(self.chain.valued))
        values = {self.cuts[-1]: np.zeros(shape)}
        for end, begin in pairwise(reversed(self.cuts)):
            values[begin] = _last(self._backward_steps(values[end], begin, end)).reshape(shape)
        return values

    def values_within(self, begin: float, end: float) -> OdeSolution:
        """The same at all times of one period, flattened by leg and state."""
        _, solution = _last_and_all(self._backward_steps(self.values[end], begin, end), end)
        return solution

    def forward(self, mass: Array, begin: float, end: float) -> Array:
        """The probability of each open state at `end`, from that at `begin`."""

        def coefficients(t: float) -> _Coefficients:
            now = self.rates(t)
            return _Coefficients(now.forward, now.exits[self.chain.open])

        return _last(self._steps(coefficients, mass[None], (begin, end), MASS_NOISE))

    def discounted_forward(
        self, mass: Array, begin: float, end: float
    ) -> tuple[Array, OdeSolution]:
        """The same, discounted: at `end`, and at all times of the period."""

        def coefficients(t: float) -> _Coefficients:
            now = self.rates(t)
            return _Coefficients(now.forward, (now.exits + self._short_rate(t))[self.chain.open])

        return _last_and_all(self._steps(coefficients, mass[None], (begin, end)), begin)

    def close_out(self, party: int, values: Array, begin: float, since: Array) -> Array:
        """Each leg's part in the close-out amount, by outcome of a party's default and by time.

        `values` is by leg, valued state and time. The times are `since` a period's `begin`.
        """
        outcomes = self.chain.outcomes[party]
        amounts = values.take(outcomes.state, axis=1, mode="clip")
        is_worthless = outcomes.state == values.shape[1]
        amounts[:, is_worthless] = 0.0

        paid, accrual = self.terms.payments.on_default(begin)
        on_default = paid[:, None] + np.outer(accrual, since)
        amounts[:, outcomes.with_name] += on_default[:, None]
        return amounts


# A trial step that is too long may overflow. It is then rejected, and so needs no warning.
@np.errstate(over="ignore", invalid="ignore")
def _last(steps: Iterator[OdeSolver]) -> Array:
    """The solution where the steps end."""
    [solver] = deque(steps, maxlen=1)
    return solver.y


@np.errstate(over="ignore", invalid="ignore")
def _last_and_all(steps: Iterator[OdeSolver], start: float) -> tuple[Array, OdeSolution]:
    """That, and the solution at all times since the `start`."""
    from scipy.integrate import OdeSolution

    times = [start]
    polynomials = []
    for solver in steps:
        times.append(solver.t)
        polynomials.append(solver.dense_output())
    return solver.y, OdeSolution(times, polynomials)
