"""Keeping only the states that carry probability: finite state projection.

With Q_J the generator cut down to the states J, p_J(t) = p_J(0) exp(Q_J t) is at most the true
distribution in every state, since whatever enters another state is lost for good. All of them
together are too low by exactly 1 - sum(p_J), and J grows until that is within the tolerance.

Reference: Munsky and Khammash (2006), The finite state projection algorithm for the solution of
the chemical master equation, Journal of Chemical Physics 124.
"""

import math
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from markovcredit._lib.cost import require_affordable
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit.errors import MethodError, TooLargeError, keyword
from markovcredit.reduction import stopping
from markovcredit.reduction.likely_states import fewest_states, first_hazards, least_hazards
from markovcredit.reduction.plan import Node, solve
from markovcredit.reduction.questions import Planner, Question, Sum, SumDistribution
from markovcredit.solvers.costs import forward_costs
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.protocols import identity
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.enumerated import (
    LOST,
    NEVER_STOP,
    EnumeratedChain,
    StoppingRule,
    TransitionBatch,
)
from markovcredit.statespace.generator import fits_in_memory

# A stopped chain of up to this much work, in states of the grid, is solved exactly instead.
_CHEAP_WORK = 2**22
# Every transition out of the kept states is looked at in each round, so they are limited.
_MAX_TRANSITIONS = 2**28
# Growing solves the chain again and again: it is counted as this many solves of its final size.
_SOLVES_TO_GROW = 4
# While the chain grows, it is read at so many times between one break in the rates and the next.
_READINGS_A_STEP = 4
# An enumerated chain spells out every pair of names, so a book of more is first judged without it.
_MANY_NAMES = 300
# Growing stops at this share of the tolerance, since the answer is solved again at other times.
_TARGET_SHARE = 0.999
# The shares of the tolerance for the transitions that a round ignores: those that are each too
# unlikely to be ranked, and those that are ranked lowest.
_UNRANKED_SHARE = 1 / 16
_LOWEST_RANKED_SHARE = 1 / 2
# A starting state may have emptied by the first reading, so it is given this share of that time.
_START_SHARE = 1 / 8

_CURE = "raise it, shorten the horizon, use portfolio.risk, or use Monte Carlo (simulate)"


def truncate(
    compiled: CompiledModel, question: Question, plan: Planner
) -> Node[SumDistribution] | None:
    """Leave out unlikely states, if a tolerance allows it and stopping is not cheap anyway."""
    if not isinstance(question, Sum) or not question.tolerance:
        return None
    tolerance = question.tolerance
    rule = StoppingRule(question.names, question.cap) if question.cap else NEVER_STOP
    if stopping.stopped_work(compiled, rule) <= _CHEAP_WORK:
        return None

    cuts = _cuts(compiled, question.times)
    readings = _reading_times(cuts)
    if len(compiled.names) > _MANY_NAMES:
        _require_few_states(compiled, rule, tolerance, least_hazards(compiled, cuts))
    chain = EnumeratedChain(compiled, rule)

    most_states: float
    if fits_in_memory(compiled):
        # Beyond so many states, it is cheaper to solve the whole grid.
        most_states = compiled.size // (_SOLVES_TO_GROW * stopping.ENUMERATED_COST)
    else:
        most_states = math.inf
        _require_few_states(compiled, rule, tolerance, first_hazards(chain, readings))

    def solver(times: TimeGrid) -> SumDistribution:
        if not _grow(chain, readings, tolerance, most_states):
            return question.solve(compiled).answer()
        require_affordable(forward_costs(chain, times, question.method))
        return stopping.enumerated_sum(question, chain, times)

    kept = f"keep only the states that carry all but {tolerance:.3g}; only solving tells how many"
    return solve(solver, question.times, costs=lambda: (), work=0, reduction=kept)


def _cuts(compiled: CompiledModel, times: TimeGrid) -> list[float]:
    """The start, the last of the `times`, and the breaks in the rates between those."""
    end = float(times.values.max())
    breaks = [t for t in compiled.breaks if times.start < t < end]
    return [times.start, *breaks, end]


def _reading_times(cuts: list[float]) -> TimeGrid:
    steps = [np.linspace(begin, end, _READINGS_A_STEP + 1)[1:] for begin, end in pairwise(cuts)]
    return TimeGrid(np.concatenate(steps), cuts[0])


def _transitions_a_state(compiled: CompiledModel) -> int:
    """About how many transitions lead out of one joint state."""
    own = sum(
        math.ceil(len(component.origin) / component.size) for component in compiled.components
    )
    return own + len(compiled.shocks)


def _require_few_states(
    compiled: CompiledModel, rule: StoppingRule, tolerance: float, hazards: Array
) -> None:
    """Raise at once if even a low guess at the states to be kept is too many."""
    n_states = min(fewest_states(compiled, hazards, tolerance), rule.count_states(compiled))
    fan_out = _transitions_a_state(compiled)
    if n_states * fan_out > _MAX_TRANSITIONS:
        raise TooLargeError(
            f"{keyword('tolerance', tolerance)} needs over {_MAX_TRANSITIONS // fan_out:,} states",
            cure=_CURE,
        )


def _grow(chain: EnumeratedChain, readings: TimeGrid, tolerance: float, most_states: float) -> bool:
    """Add states until at most `tolerance` is lost; or return False, beyond `most_states`."""
    fan_out = _transitions_a_state(chain.compiled)
    gaps = np.diff(readings.values, prepend=readings.start)
    rate_times = readings.values - gaps / 2
    if not chain.compiled.has_functions:
        # One time shows the rates of a whole step.
        rate_times = rate_times[::_READINGS_A_STEP]

    while True:
        # How large the chain must grow is known only now, so each round is judged by itself.
        require_affordable(forward_costs(chain, readings, "auto", read=identity))
        start = chain.start_vector()
        distributions = evolve(chain, start, readings).values
        lost = distributions[-1, LOST]
        if lost <= _TARGET_SHARE * tolerance:
            return True

        # Only a ranking is needed, so the time in each state is taken roughly.
        time_spent = start * gaps[0] * _START_SHARE + gaps @ distributions
        floor = _UNRANKED_SHARE * tolerance / (chain.size * fan_out)
        leaks = _joined(batch for t in rate_times for batch in _leaks(chain, t, time_spent, floor))
        if not len(leaks.rates):
            # None is likely enough to be ranked, so every transition is followed.
            leaks = _joined(batch for batch, _ in chain.transitions(None))

        n_added = chain.add([_likeliest(leaks, lost, tolerance)])
        if not n_added:
            raise MethodError(f"the states that carry the last {lost:.3g} cannot be found")
        if chain.size > most_states:
            return False
        if chain.size * fan_out > _MAX_TRANSITIONS:
            raise TooLargeError(
                f"{keyword('tolerance', tolerance)} needs over {chain.size:,} states, and "
                f"{lost:.3g} is still left out",
                cure=_CURE,
            )


def _leaks(
    chain: EnumeratedChain, t: float, time_spent: Array, floor: float
) -> list[TransitionBatch]:
    """In batches: the transitions that leave the kept states with a probability over `floor`.

    Each has that probability in place of its rate: its rate at `t`, times the `time_spent` in the
    state that it leaves.
    """
    batches = []
    with np.errstate(divide="ignore"):
        for transitions, _ in chain.transitions(chain.numeric(t)):
            probabilities = transitions.rates * time_spent[transitions.rows]
            likely = np.flatnonzero(probabilities > floor)
            is_leak = chain.find(transitions.keys[likely]) == chain.size + LOST
            batches.append(_selected(transitions._replace(rates=probabilities), likely[is_leak]))
    return batches


def _likeliest(leaks: TransitionBatch, lost: float, tolerance: float) -> TransitionBatch:
    """The leaks, without the least likely ones whose part of what is `lost` can be tolerated."""
    order = np.argsort(leaks.rates)
    # The rough probabilities only share out what is lost. Both sides are times their sum.
    lost_so_far = np.cumsum(leaks.rates[order]) * lost
    is_tolerated = lost_so_far < _LOWEST_RANKED_SHARE * tolerance * leaks.rates.sum()
    return _selected(leaks, order[~is_tolerated])


def _joined(batches: Iterable[TransitionBatch]) -> TransitionBatch:
    return TransitionBatch(*(np.concatenate(field) for field in zip(*batches)))


def _selected(transitions: TransitionBatch, which: Array) -> TransitionBatch:
    return TransitionBatch(*(field[which] for field in transitions))
