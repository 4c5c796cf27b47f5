"""The joint generator of a form, as the solvers want it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from markovcredit._lib.limits import count_text, require_memory
from markovcredit._lib.typing import Array
from markovcredit.errors import InputError
from markovcredit.solvers.matrix_free.tables import Blocks
from markovcredit.solvers.protocols import Edges
from markovcredit.statespace.banded import tile
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CompiledShock, Component
from markovcredit.statespace.nonnegativity import SignCheck, rate_bounds

SMALLER = (
    "ask about fewer firms, count alike names in a Pool, or simulate; survival, counts and losses "
    "also take tolerance="
)


def component_edges(compiled: CompiledModel, component: Component) -> tuple[Array, Array, Array]:
    """Where each of a component's moves leaves and enters, and its rate, in every joint state."""
    name, stride = component.name, compiled.strides[component.name]
    moves = compiled.along(name, np.arange(len(component.origin)))
    states = {**compiled.grid(), name: component.origin[moves]}
    origin: Any = sum(position * compiled.strides[other] for other, position in states.items())
    destination = origin + stride * (component.destination - component.origin)[moves]
    values = np.broadcast_to(component.rates(states, moves), origin.shape)
    return origin.ravel(), destination.ravel(), values.ravel()


def shock_edges(compiled: CompiledModel, shock: CompiledShock) -> tuple[Array, Array, Array]:
    """The joint states that a shock changes, where it takes them, and its rate."""
    destination = compiled.shock_destinations(shock).ravel()
    origin = np.flatnonzero(destination != np.arange(compiled.size))
    values = shock.at(compiled.digits(origin) if shock.rate.sources else {})
    return origin, destination[origin], np.broadcast_to(values, origin.shape)


def count_entries(compiled: CompiledModel) -> int:
    """At most how many off-diagonal entries the joint generator has."""
    own = sum(compiled.size // c.size * len(c.origin) for c in compiled.components)
    return own + compiled.size * len(compiled.shocks)


class JointGenerator:
    """The generator of a form whose rates are numbers."""

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled, self.size, self.entries = compiled, compiled.size, count_entries(compiled)

    @cached_property
    def fastest(self) -> float:
        """The largest exit rate of any one component or shock."""
        exits = [float(shock.rate.values.max()) for shock in self.compiled.shocks]
        with np.errstate(over="ignore", invalid="ignore"):
            for c in self.compiled.components:
                exits.append(np.bincount(c.origin, rate_bounds(c)[1], c.size).max())
        return finite(float(np.max(exits)))

    @cached_property
    def edges(self) -> Edges:
        """The positive off-diagonal entries."""
        compiled, task = self.compiled, f"the generator of {count_text(self.size)} states"
        require_memory(64 * self.entries, task, SMALLER)
        with np.errstate(over="ignore", invalid="ignore"):
            pieces = [component_edges(compiled, component) for component in compiled.components]
            pieces += [shock_edges(compiled, shock) for shock in compiled.shocks]
            origin, destination, rate = map(np.concatenate, zip(*pieces))
            finite(float(rate.sum()))
        kept = rate > 0
        return Edges(self.size, origin[kept], destination[kept], rate[kept])

    def blocks(self) -> Blocks | None:
        """The matrix-free form."""
        return tile(self.compiled)


def finite(rate: float) -> float:
    """Refuse a rate that has overflowed."""
    if not np.isfinite(rate):
        raise InputError("contagion makes a rate overflow to infinity; use smaller multipliers")
    return rate


class JointSchedule:
    """The generator of a compiled model over time."""

    def __init__(self, compiled: CompiledModel) -> None:
        compiled.require_numbers()
        self.compiled, self.size, self.breaks = compiled, compiled.size, compiled.breaks
        self._signs = SignCheck(compiled)

    def is_time_varying_at(self, t: float) -> bool:
        """Whether a rate is a function of time in the step that holds at `t`."""
        return self.compiled.is_time_varying_at(t)

    def at(self, t: float) -> JointGenerator:
        """The generator in force at `t`."""
        numeric = self.compiled.at(t)
        if self.is_time_varying_at(t):
            self._signs.check(numeric, t)
        return JointGenerator(numeric)
