"""Making sure that no rate which a model can reach is negative.

Bounds on each move settle nearly every model at once. Where they allow a negative rate, a search
from the starting states decides. A rate that is not known yet (a symbol, or a function of time)
is NaN here: its move counts as possible, and its sign is checked once it has a value.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import chain

import numpy as np

from markovcredit import rates
from markovcredit.errors import InputError, TooLargeError
from markovcredit.model.component import Component
from markovcredit.model.form import Form
from markovcredit.model.reduction import restrict
from markovcredit.model.stepping import component_steps, starting_states, steps
from markovcredit.solvers.system import Array

_SEARCH_CELLS = 2 * 10**7
_ROUNDING = 1e-14


def rate_bounds(component: Component) -> tuple[Array, Array]:
    """For each move: a bound below on its sum before multipliers, and above on its rate."""
    moves = np.arange(len(component.origin))
    own = component.own.values.reshape(math.prod(component.own.values.shape[:-1]), len(moves))
    extremes = np.array([own.min(axis=0), own.max(axis=0)])[:, None]
    low = high = extremes[:, 0]
    gross, multiplier = extremes[1, 0], 1.0
    for _, swaps, added, factor in component.source_tables():
        change = added - swaps * extremes[:, None]
        low, high = low + change.min(axis=2).sum(axis=1), high + change.max(axis=2).sum(axis=1)
        gross = gross + np.abs(change).max(axis=(0, 2)).sum(axis=0)
        multiplier = multiplier * factor.max(axis=1).prod(axis=0)
    return low.min(axis=0) + _ROUNDING * gross, component.count * high.max(axis=0) * multiplier


def known_pieces(form: Form) -> list[tuple[float, Form]]:
    """When each step begins, and the form in it with NaN for the rates that are not known yet."""

    def known(t: float, rate: rates.Rate, *_: object) -> float:
        rate = rates.step_at(rate, t)
        return math.nan if rates.is_function(rate) or rates.parameters_of(rate) else float(rate)

    return [(t, form.map_rates(partial(known, t), float)) for t in sorted({0.0, *form.breaks})]


class SignCheck:
    """Refuses a form, now or once its rates have values, if it can reach a negative rate."""

    def __init__(self, form: Form) -> None:
        self._form = form

    def check_known_rates(self) -> None:
        """Check every rate that is already a number, step by step."""
        for t, piece in self._pieces:
            self.check(piece, t)

    def check(self, numeric: Form, t: float) -> None:
        """Check the form as it is at time `t`."""
        for component in numeric.components:
            if component.may_cancel and (rate_bounds(component)[0] < 0).any():
                self._search(restrict(numeric, [component.name]), component, t)

    @cached_property
    def _pieces(self) -> list[tuple[float, Form]]:
        return known_pieces(self._form)

    def _search(self, numeric: Form, component: Component, t: float) -> None:
        pieces = [restrict(piece, numeric.names) for begin, piece in self._pieces if begin <= t]
        job = f"ruling out that negative contagion takes a rate of {component.name!r} below zero"
        for states in chain(
            [_greedy_states(pieces, component)],
            reachable(pieces, job, "use a smaller negative add, or multiply"),
        ):
            for step in component_steps(numeric, component, states):
                if (step.rates < 0).any():
                    worst = int(np.nanargmin(step.rates))
                    left, entered = states[step.rows[worst]], step.entered[worst]
                    raise self._refusal(numeric, component, left, entered, step.rates[worst], t)

    def _refusal(
        self, form: Form, component: Component, left: Array, entered: Array, value: float, t: float
    ) -> InputError:
        column = form.names.index(component.name)
        origin, destination = (component.states[end[column]] for end in (left, entered))
        others = {
            c.name: c.states[i]
            for c, i in zip(form.components, left)
            if c.name in component.sources
        }
        given = f" when {others}" if others else ""
        timed = f" at t = {t:g}" if self._form.breaks or self._form.has_functions else ""
        return InputError(
            f"contagion makes the rate of {component.name!r} from {origin!r} to {destination!r} "
            f"negative ({value:.6g}){given}{timed}; use a smaller "
            "negative add, or multiply"
        )


def _successors(states: Array, form: Form) -> Iterator[Array]:
    return (step.entered[~(step.rates <= 0)] for step in steps(form, states))


def _greedy_states(pieces: list[Form], suspect: Component) -> Array:
    """A path that keeps lowering the suspect's rates. It finds a culprit in a model of any size."""
    form = pieces[-1]
    suspect, moves = form.by_name[suspect.name], np.arange(len(suspect.origin))
    column = form.names.index(suspect.name)
    path, lowest = [starting_states(form)[0][0]], math.inf
    while len(options := np.concatenate([path[-1][None], *_successors(path[-1][None], form)])) > 1:
        values = suspect.signed_rates(dict(zip(form.names, options.T[:, :, None])), moves)
        here = (suspect.origin == options[:, [column]]) & ~np.isnan(values)
        least = np.where(here, values, math.inf).min(axis=1)
        if least.min() >= lowest or lowest < 0:
            break
        lowest = least.min()
        path.append(options[least.argmin()])
    return np.array(path)


def reachable(pieces: list[Form], job: str, cure: str) -> Iterator[Array]:
    """Batches of the states that can be reached through the successive `pieces`."""
    form = pieces[0]
    fan_out = len(form.names) * (len(form.names) + len(form.shocks))
    batches = [starting_states(form)[0]]
    seen = {row.tobytes() for row in batches[0]}
    yield batches[0]
    for piece in pieces:
        frontier = np.concatenate(batches)
        while len(frontier):
            if len(seen) * fan_out > _SEARCH_CELLS:
                raise TooLargeError(f"{job} needs a search of over {len(seen):,} states; {cure}")
            found = {
                row.tobytes() for moved in _successors(frontier, piece) for row in moved
            } - seen
            seen |= found
            frontier = np.frombuffer(b"".join(sorted(found)), np.int32).reshape(-1, len(form.names))
            batches.append(frontier)
            yield frontier
