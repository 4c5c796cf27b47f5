"""The joint generator of a form, as the solvers want it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from markovcredit.errors import InputError
from markovcredit.model.component import Component, JointDefault
from markovcredit.model.form import Form
from markovcredit.model.signs import SignCheck, rate_bounds
from markovcredit.model.tiling import tile
from markovcredit.solvers.bands import Blocks
from markovcredit.solvers.budget import count_text, require_memory
from markovcredit.solvers.system import Array, Edges

SMALLER = (
    "ask about fewer firms, count alike names in a Pool, or simulate; survival, counts and losses "
    "also take tolerance="
)


def component_edges(form: Form, component: Component) -> tuple[Array, Array, Array]:
    """Where each of a component's moves leaves and enters, and its rate, in every joint state."""
    name, stride = component.name, form.strides[component.name]
    moves = form.along(name, np.arange(len(component.origin)))
    states = {**form.grid(), name: component.origin[moves]}
    origin: Any = sum(position * form.strides[other] for other, position in states.items())
    destination = origin + stride * (component.destination - component.origin)[moves]
    values = np.broadcast_to(component.rates(states, moves), origin.shape)
    return origin.ravel(), destination.ravel(), values.ravel()


def shock_edges(form: Form, shock: JointDefault) -> tuple[Array, Array, Array]:
    """The joint states that a shock changes, where it takes them, and its rate."""
    destination = form.struck(shock).ravel()
    origin = np.flatnonzero(destination != np.arange(form.size))
    values = shock.at(form.digits(origin) if shock.rate.sources else {})
    return origin, destination[origin], np.broadcast_to(values, origin.shape)


def count_entries(form: Form) -> int:
    """At most how many off-diagonal entries the joint generator has."""
    own = sum(form.size // c.size * len(c.origin) for c in form.components)
    return own + form.size * len(form.shocks)


class JointGenerator:
    """The generator of a form whose rates are numbers."""

    def __init__(self, form: Form) -> None:
        self.form, self.size, self.entries = form, form.size, count_entries(form)

    @cached_property
    def fastest(self) -> float:
        """The largest exit rate of any one component or shock."""
        exits = [float(shock.rate.values.max()) for shock in self.form.shocks]
        with np.errstate(over="ignore", invalid="ignore"):
            for c in self.form.components:
                exits.append(np.bincount(c.origin, rate_bounds(c)[1], c.size).max())
        return finite(float(np.max(exits)))

    @cached_property
    def edges(self) -> Edges:
        """The positive off-diagonal entries."""
        form, job = self.form, f"the generator of {count_text(self.size)} states"
        require_memory(64 * self.entries, job, SMALLER)
        with np.errstate(over="ignore", invalid="ignore"):
            pieces = [component_edges(form, component) for component in form.components]
            pieces += [shock_edges(form, shock) for shock in form.shocks]
            origin, destination, rate = map(np.concatenate, zip(*pieces))
            finite(float(rate.sum()))
        kept = rate > 0
        return Edges(self.size, origin[kept], destination[kept], rate[kept])

    def blocks(self) -> Blocks | None:
        """The matrix-free form."""
        return tile(self.form)


def finite(rate: float) -> float:
    """Refuse a rate that has overflowed."""
    if not np.isfinite(rate):
        raise InputError("contagion makes a rate overflow to infinity; use smaller multipliers")
    return rate


class JointSchedule:
    """The generator of a form over time."""

    def __init__(self, form: Form) -> None:
        form.require_numbers()
        self.form, self.size, self.breaks = form, form.size, form.breaks
        self._signs = SignCheck(form)

    def flows_at(self, t: float) -> bool:
        """Whether a rate is a function of time in the step that holds at `t`."""
        return self.form.flows_at(t)

    def at(self, t: float) -> JointGenerator:
        """The generator in force at `t`."""
        numeric = self.form.at(t)
        if self.flows_at(t):
            self._signs.check(numeric, t)
        return JointGenerator(numeric)
