"""Making sure that no rate which a model can reach is negative.

Bounds on each rate settle nearly every model at once. Where they allow a negative rate, a search
from the starting states decides. A rate that is not known yet (a symbol, or a function of time)
is NaN here: its transition counts as possible, and its sign is checked once it has a value.
"""

import math
from functools import cached_property
from itertools import chain, islice

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.errors import InputError
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.effects import Group
from markovcredit.statespace.reachability import known_pieces, reachable, successors
from markovcredit.statespace.transitions import Step, component_steps, starting_states

# A message gives the states of at most this many sources.
_SHOWN = 12
_CURE = "use a smaller negative add, or multiply"


class SignCheck:
    """Raises for a model, now or once its rates have values, if it can reach a negative rate."""

    def __init__(self, compiled: CompiledModel) -> None:
        self._compiled = compiled

    def check_known_rates(self) -> None:
        """Check every rate that is already a number, step by step."""
        for t, piece in self._pieces:
            self.check(piece, t)

    def check(self, numeric: CompiledModel, t: float) -> None:
        """Check the model as it is at time `t`."""
        safe = set()
        for c in numeric.components:
            # Components that share their tables have the same bounds, if in the same groups.
            groups = (link.source for link in c.links if isinstance(link.source, Group))
            key = id(c.base_rates), id(c.links), *(c.name in group.members for group in groups)
            if key in safe or not _may_be_negative(c):
                safe.add(key)
                continue

            # The bounds source by source are slower to find, but may be closer.
            floor, _ = c.rate_bounds
            if (floor < 0).any():
                self._search(submodel(numeric, [c.name]), c, t)

    @cached_property
    def _pieces(self) -> list[tuple[float, CompiledModel]]:
        return known_pieces(self._compiled)

    def _search(self, numeric: CompiledModel, component: Component, t: float) -> None:
        """Raise if `component` has a negative rate in a state that can be reached by time `t`."""
        pieces = [submodel(piece, numeric.names) for begin, piece in self._pieces if begin <= t]
        task = f"ruling out that negative contagion takes a rate of {component.name!r} below zero"
        batches = chain([_greedy_states(pieces, component)], reachable(pieces, task, _CURE))

        for states in batches:
            for step in component_steps(numeric, component, states):
                if (step.rates < 0).any():
                    is_timed = self._compiled.breaks or self._compiled.has_functions
                    when = f" at t = {t:g}" if is_timed else ""
                    problem = _describe_worst(numeric, component, states, step)
                    raise InputError(problem + when, cure=_CURE)


def _may_be_negative(component: Component) -> bool:
    """Whether the quick bounds, which keep each group whole, allow a negative rate."""
    if not component.may_cancel:
        return False
    floor, _ = component.bounds_under(component.links)
    return bool((floor < 0).any())


def _describe_worst(
    compiled: CompiledModel, component: Component, states: Array, step: Step
) -> str:
    """The most negative rate of a step out of `states`, for a message."""
    worst = int(np.nanargmin(step.rates))
    left = states[step.rows[worst]]
    column = compiled.names.index(component.name)
    origin = component.states[left[column]]
    destination = component.states[step.entered[worst][column]]
    return (
        f"contagion makes the rate of {component.name!r} from {origin!r} to {destination!r} "
        f"negative ({step.rates[worst]:.6g}){_describe_sources(compiled, component, left)}"
    )


def _describe_sources(compiled: CompiledModel, component: Component, positions: Array) -> str:
    """The states of a component's sources; if those are many, only of those that have changed."""
    sources = {
        c.name: c.states[position]
        for c, position in zip(compiled.components, positions)
        if c.name in component.sources
    }
    if len(sources) > _SHOWN:
        start = zip(compiled.components, _first_start(compiled))
        at_start = {c.name: c.states[position] for c, position in start}
        sources = {name: state for name, state in sources.items() if state != at_start[name]}

    if not sources:
        return ""
    shown = f" when {dict(islice(sources.items(), _SHOWN))}"
    return f"{shown} and so on" if len(sources) > _SHOWN else shown


def _first_start(compiled: CompiledModel) -> Array:
    """One state in which the model may start, as a row of positions."""
    states, _ = starting_states(compiled)
    return states[0]


def _greedy_states(pieces: list[CompiledModel], suspect: Component) -> Array:
    """A path that keeps lowering the suspect's rates. It finds a culprit in a model of any size."""
    compiled = pieces[-1]
    suspect = compiled.by_name[suspect.name]
    transitions = np.arange(len(suspect.origin))
    column = compiled.names.index(suspect.name)

    path = [_first_start(compiled)]
    lowest = math.inf
    while lowest >= 0:
        here = path[-1][None]
        options = np.concatenate([here, *successors(here, compiled)])
        if len(options) == 1:
            break

        # In each option: the least known rate out of the state that the suspect is in.
        states = dict(zip(compiled.names, options.T[:, :, None]))
        values = suspect.signed_rates(states, transitions)
        applies = (suspect.origin == options[:, [column]]) & ~np.isnan(values)
        least = np.where(applies, values, math.inf).min(axis=1)
        if least.min() >= lowest:
            break
        lowest = least.min()
        path.append(options[least.argmin()])
    return np.array(path)
