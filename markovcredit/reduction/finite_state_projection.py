"""Keeping only the states that carry probability: finite state projection (Munsky and Khammash).

Whatever enters a state that is not listed is lost for good. So no probability is too high, and all
of them together are too low by exactly what was lost.
"""

import math
from itertools import pairwise
from typing import Any, Self

import numpy as np

from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number
from markovcredit.errors import InputError, MethodError, TooLargeError
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.rehearsal import RehearsalOver, current
from markovcredit.statespace.component import Component
from markovcredit.statespace.enumerated import LOST, EnumeratedChain, Moves

_MAX_MOVES = 2**28
_NODES = 4
_BINS_A_NAT, _BINS = 4, 2048
_HINT = "raise it, shorten the horizon, or simulate"


@public("results")
class BoundedFloat(float):
    """A probability that is too low by at most `error_bound`."""

    error_bound: float

    def _bounded(self, bound: float) -> Self:
        self.error_bound = bound
        return self


def as_tolerance(tolerance: Any) -> float:
    """Validate how much probability may be left out."""
    value = 0.0 if tolerance is None else as_number(tolerance, "the tolerance")
    if tolerance is not None and not 0 < value < 1:
        raise InputError(f"the tolerance is {value:g}; give a small probability, such as 1e-6")
    return value


def with_bound(answer: Any, lost: Array, tolerance: float) -> Any:
    """The answer, with its `error_bound` if a tolerance was given."""
    if tolerance and isinstance(answer, float):
        return BoundedFloat(answer)._bounded(float(lost.max()))
    if tolerance:
        answer.error_bound = answer.attrs["error_bound"] = float(lost.max())
    return answer


def likely_states(
    enumerated: EnumeratedChain, times: TimeGrid, tolerance: float, most: float
) -> EnumeratedChain | None:
    """Grow a listing until it loses at most `tolerance`; or give up at `most` states."""
    begin, end, compiled = times.start, float(times.values.max()), enumerated.compiled
    cuts = [begin, *(t for t in compiled.breaks if begin < t < end), end]
    nodes = np.concatenate([np.linspace(a, b, _NODES + 1)[1:] for a, b in pairwise(cuts)])
    middles = nodes - np.diff(nodes, prepend=begin) / 2
    samples = middles if compiled.has_functions else middles[::_NODES]
    fan_out = sum(-(-len(c.origin) // c.size) for c in compiled.components) + len(compiled.shocks)
    if (
        math.isinf(most)
        and _fewest_states(enumerated, nodes, begin, tolerance) * fan_out > _MAX_MOVES
    ):
        raise TooLargeError(
            f"tolerance={tolerance:g} needs over {_MAX_MOVES // fan_out:,} states; {_HINT}"
        )
    if current() is not None:
        raise RehearsalOver
    while True:
        start = enumerated.start_vector()
        laws = evolve(enumerated, start, begin, nodes).readings
        # A margin, since the answer is solved for again at other times.
        if (lost := laws[-1, LOST]) <= 0.999 * tolerance:
            return enumerated
        # Only a ranking is needed, so the time in each state is taken roughly.
        spent = start * (nodes[0] - begin) / 8 + np.diff(nodes, prepend=begin) @ laws
        leaks = [
            _leaks(enumerated, t, spent, tolerance / (16 * enumerated.size * fan_out))
            for t in samples
        ]
        moves = Moves(*map(np.concatenate, zip(*(x for batches in leaks for x in batches))))
        if not len(moves.rates):
            moves = Moves(*map(np.concatenate, zip(*(x for x, _ in enumerated.moves(None)))))
        order = np.argsort(moves.rates)
        left = np.cumsum(moves.rates[order]) * lost < tolerance / 2 * moves.rates.sum()
        if not enumerated.add([Moves(*(values[order[~left]] for values in moves))]):
            raise MethodError(f"the states that carry the last {lost:.3g} cannot be found")
        if enumerated.size > most:
            return None
        if enumerated.size * fan_out > _MAX_MOVES:
            raise TooLargeError(
                f"tolerance={tolerance:g} needs over {enumerated.size:,} states, and {lost:.3g} is "
                f"still left out; {_HINT}"
            )


def _may_slow(component: Component) -> bool:
    factors = (e.amounts[e.multiplicity > 0] for e in component.effects if e.kind == "multiply")
    return bool(
        component.base_rates.sources or component.may_cancel or any((x < 1).any() for x in factors)
    )


def _fewest_states(
    enumerated: EnumeratedChain, nodes: Array, begin: float, tolerance: float
) -> float:
    """A quick, low guess: the likely sets of names to have moved, were no rate ever to rise."""
    compiled, start, gaps = (
        enumerated.compiled,
        enumerated.start_vector(),
        np.diff(nodes, prepend=begin),
    )
    hazards = np.zeros(len(compiled.components) + len(compiled.shocks))
    for t, gap in zip(nodes - gaps / 2, gaps):
        if any(map(_may_slow, (numeric := enumerated.numeric(t)).components)):
            return 0.0
        for moves, _ in enumerated.moves(numeric):
            np.add.at(hazards, moves.movers, gap * moves.rates * start[moves.rows])
    # The sets are binned by how much less likely they are than the empty one.
    sets, mass = np.eye(1, _BINS).repeat(2, axis=0)
    for hazard in hazards[: len(compiled.components)]:
        odds = math.expm1(min(hazard, math.log(2)))
        if odds > 0 and (shift := round(-_BINS_A_NAT * math.log(odds))) < _BINS:
            sets[shift:] = np.minimum(sets[shift:] + sets[: _BINS - shift], 1e200)
            mass[shift:] += odds * mass[: _BINS - shift]
            mass /= mass.sum()
    needed = np.cumsum(mass[::-1])[::-1] > tolerance
    return min(float(sets[needed][:-1].sum()), enumerated.limit.count_states(compiled))


def _leaks(enumerated: EnumeratedChain, t: float, spent: Array, floor: float) -> list[Moves]:
    """The moves to unlisted states, with the probability that takes each in place of its rate."""
    found = []
    with np.errstate(divide="ignore"):
        for moves, _ in enumerated.moves(enumerated.numeric(t)):
            moves = moves._replace(rates=moves.rates * spent[moves.rows])
            chosen = np.flatnonzero(moves.rates > floor)
            chosen = chosen[enumerated.find(moves.keys[chosen]) == enumerated.size + LOST]
            found.append(Moves(*(values[chosen] for values in moves)))
    return found
