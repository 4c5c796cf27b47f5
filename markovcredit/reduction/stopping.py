"""Stopping the chain at the event asked about.

What happens after the k-th event cannot change when it comes. So the states at or beyond it merge
into one that absorbs, and of n names only about n^(k-1) / (k-1)! states are left.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.limits import count_text
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit.reduction.plan import Node, solve
from markovcredit.reduction.questions import Planner, Question, Sum, SumDistribution
from markovcredit.solvers.costs import forward_costs
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.protocols import Edges
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.enumerated import LOST, EnumeratedChain, StoppingRule
from markovcredit.statespace.generator import JointGenerator, JointSchedule, too_many_states_cure
from markovcredit.statespace.initial import count_starts
from markovcredit.statespace.observables import distinct_totals, summing

ENUMERATED_COST = 16
"""An enumerated state costs about as much as this many on the grid of joint states."""

# Setting up an enumerated chain is counted as so many of its states, however few it has.
_SETUP_STATES = 256
# More starting states than this could never be listed.
_MAX_STARTS = 2**40
# Besides its listed states, a chain has one for what has stopped and one for what is lost.
_SINKS = 2
# While no joint state is left faster than this, the stopped states need not be sampled.
_MILD_RATE = 100.0

# The rough cost of listing one state, by the names in the model and the events that stop it.
_SECONDS_A_NAME = 2e-8
_BYTES_A_NAME = 3
_BYTES_AN_EVENT = 400
# A starting state passes through several arrays of 64-bit numbers, so it takes more.
_START_BYTES_A_NAME = 32


def stop(
    compiled: CompiledModel, question: Question, plan: Planner
) -> Node[SumDistribution] | None:
    """Solve only the states in which a count is under its cap, if those are few enough."""
    if not isinstance(question, Sum) or not question.cap or not question.may_stop:
        return None
    rule = StoppingRule(question.names, question.cap)
    node = solve_until(compiled, rule, question, partial(enumerated_sum, question))
    return node if node.work < compiled.size else None


def stopped_work(compiled: CompiledModel, rule: StoppingRule) -> float:
    """The work of solving the states before a rule stops the chain, in states of the grid."""
    n_starts = count_starts(compiled)
    if n_starts > _MAX_STARTS:
        return math.inf
    return ENUMERATED_COST * max(rule.count_states(compiled), n_starts, _SETUP_STATES)


def solve_until[T](
    compiled: CompiledModel,
    rule: StoppingRule,
    question: Question,
    solver: Callable[[EnumeratedChain, TimeGrid], T],
    payoffs: Mapping[Name, Scalar] | None = None,
) -> Node[T]:
    """The leaf that lists the states before a rule stops the chain, and calls `solver` on them."""

    @cache
    def listed_chain() -> EnumeratedChain:
        return EnumeratedChain(compiled, rule, payoffs).complete()

    def costs() -> Iterator[Cost]:
        n_states = int(rule.count_states(compiled))
        yield _listing_cost(compiled, rule, n_states)
        schedule = _UnlistedSchedule(
            joint=JointSchedule(compiled),
            rule=rule,
            size=n_states + _SINKS,
            listed_chain=listed_chain,
        )
        yield from forward_costs(schedule, question.times, question.method)

    def run(times: TimeGrid) -> T:
        return solver(listed_chain(), times)

    work = stopped_work(compiled, rule)
    return solve(run, question.times, costs, work, f"stop at event {rule.bound}")


def _listing_cost(compiled: CompiledModel, rule: StoppingRule, n_states: int) -> Cost:
    n_names = len(compiled.names)
    state_bytes = n_states * (_BYTES_AN_EVENT * rule.bound + _BYTES_A_NAME * n_names)
    start_bytes = _START_BYTES_A_NAME * n_names * count_starts(compiled)
    return Cost(
        f"listing the {count_text(n_states)} states with fewer than {rule.bound} events",
        too_many_states_cure(),
        seconds=_SECONDS_A_NAME * n_states * n_names,
        memory=max(state_bytes, start_bytes),
    )


@dataclass(frozen=True)
class _UnlistedSchedule:
    """The `Schedule` of a stopped chain, which can be costed before its states are listed."""

    joint: JointSchedule
    """That of the chain that is never stopped."""
    rule: StoppingRule
    size: int
    listed_chain: Callable[[], EnumeratedChain]

    @property
    def breaks(self) -> tuple[float, ...]:
        return self.joint.breaks

    def is_time_varying_at(self, t: float) -> bool:
        return self.joint.is_time_varying_at(t)

    def at(self, t: float) -> _UnlistedGenerator:
        return _UnlistedGenerator(self, t, self.joint.at(t))


@dataclass(frozen=True)
class _UnlistedGenerator:
    """Its `Generator` at time `t`. Only `edges`, which no cost reads, lists the states."""

    schedule: _UnlistedSchedule
    t: float
    joint: JointGenerator
    tiers = None

    @property
    def size(self) -> int:
        return self.schedule.size

    @property
    def entries(self) -> int:
        # A state is entered by about one transition for each event so far, and leads to the sinks.
        return self.size * (int(self.schedule.rule.bound) + _SINKS)

    @property
    def exit_bound(self) -> float:
        return self.joint.exit_bound

    @cached_property
    def largest_exit(self) -> float:
        return float(self.joint.sampled_exit(self.schedule.rule.is_short_of))

    @property
    def fastest(self) -> float:
        if self.joint.exit_bound < _MILD_RATE:
            return float(self.joint.fastest)
        return self.largest_exit

    @property
    def edges(self) -> Edges:
        return self.schedule.listed_chain().at(self.t).edges


def enumerated_sum(question: Sum, chain: EnumeratedChain, times: TimeGrid) -> SumDistribution:
    """The distribution of a sum over enumerated states. What has stopped counts as the cap."""
    totals = chain.sums(question.names)
    # With no cap nothing stops, so that sink may go with any outcome.
    stopped_total = question.cap or totals[0]
    outcomes, outcome_of_state = distinct_totals(np.append(totals, stopped_total))

    # What is lost is read as one more outcome, after the real ones.
    by_outcome = summing(np.append(outcome_of_state, len(outcomes)))

    def read(vectors: Array) -> Array:
        return (by_outcome @ vectors.T).T

    values = evolve(chain, chain.start_vector(), times, question.method, read).values
    return SumDistribution(outcomes, values[:, :LOST], values[:, LOST])
