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
from markovcredit.statespace.transitions import component_steps, starting_states

_SHOWN = 12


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
            # Components that share their tables have the same bounds, but for a group's self.
            groups = (x.source for x in c.links if isinstance(x.source, Group))
            key = id(c.base_rates), id(c.links), *(c.name in group.members for group in groups)
            if key in safe or not c.may_cancel or not (c.bounds_under(c.links)[0] < 0).any():
                safe.add(key)
            elif (c.rate_bounds[0] < 0).any():
                self._search(submodel(numeric, [c.name]), c, t)

    @cached_property
    def _pieces(self) -> list[tuple[float, CompiledModel]]:
        return known_pieces(self._compiled)

    def _search(self, numeric: CompiledModel, component: Component, t: float) -> None:
        pieces = [submodel(piece, numeric.names) for begin, piece in self._pieces if begin <= t]
        task = f"ruling out that negative contagion takes a rate of {component.name!r} below zero"
        for states in chain(
            [_greedy_states(pieces, component)],
            reachable(pieces, task, "use a smaller negative add, or multiply"),
        ):
            for step in component_steps(numeric, component, states):
                if (step.rates < 0).any():
                    worst = int(np.nanargmin(step.rates))
                    left, entered = states[step.rows[worst]], step.entered[worst]
                    raise self._refusal(numeric, component, left, entered, step.rates[worst], t)

    def _refusal(
        self,
        compiled: CompiledModel,
        component: Component,
        left: Array,
        entered: Array,
        value: float,
        t: float,
    ) -> InputError:
        column = compiled.names.index(component.name)
        origin, destination = (component.states[end[column]] for end in (left, entered))
        others = {
            c.name: c.states[i]
            for c, i in zip(compiled.components, left)
            if c.name in component.sources
        }
        if len(others) > _SHOWN:
            first = dict(zip(compiled.names, starting_states(compiled)[0][0]))
            others = {x: y for x, y in others.items() if y != compiled.by_name[x].states[first[x]]}
        shown = dict(islice(others.items(), _SHOWN))
        given = f" when {shown}" * bool(others) + " and so on" * (len(others) > _SHOWN)
        timed = f" at t = {t:g}" if self._compiled.breaks or self._compiled.has_functions else ""
        return InputError(
            f"contagion makes the rate of {component.name!r} from {origin!r} to {destination!r} "
            f"negative ({value:.6g}){given}{timed}; use a smaller "
            "negative add, or multiply"
        )


def _greedy_states(pieces: list[CompiledModel], suspect: Component) -> Array:
    """A path that keeps lowering the suspect's rates. It finds a culprit in a model of any size."""
    compiled = pieces[-1]
    suspect, moves = compiled.by_name[suspect.name], np.arange(len(suspect.origin))
    column = compiled.names.index(suspect.name)
    path, lowest = [starting_states(compiled)[0][0]], math.inf
    while (
        len(options := np.concatenate([path[-1][None], *successors(path[-1][None], compiled)])) > 1
    ):
        values = suspect.signed_rates(dict(zip(compiled.names, options.T[:, :, None])), moves)
        here = (suspect.origin == options[:, [column]]) & ~np.isnan(values)
        least = np.where(here, values, math.inf).min(axis=1)
        if least.min() >= lowest or lowest < 0:
            break
        lowest = least.min()
        path.append(options[least.argmin()])
    return np.array(path)
