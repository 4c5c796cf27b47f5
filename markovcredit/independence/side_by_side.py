"""Many small independent chains, solved in one pass to the accuracy that exact answers promise.

A firm that only defaults survives with probability exp(-H), for its cumulative intensity H. Other
chains are put on the diagonal of one generator, so that one series solves them all.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Protocol, cast

import numpy as np

from markovcredit._lib.cost import Cost
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Name
from markovcredit.errors import InputError
from markovcredit.rates import step_at
from markovcredit.solvers.costs import forward_costs
from markovcredit.solvers.forward import evolve
from markovcredit.solvers.protocols import Edges, identity
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.generator import (
    JointGenerator,
    JointSchedule,
    joint_memory,
    require_finite,
)
from markovcredit.statespace.initial import sparse_start, start_vector

STACK = cast(Name, ("stack",))
"""The made-up source whose state says which of some stacked components is meant."""

# For each state and time of a closed form.
_SECONDS_A_CELL = 2e-8
_BYTES_A_CELL = 32


def survival_by_hazard(alive: Array, hazard: Array) -> Array:
    """The probability of being alive, from that at the start and the cumulative intensity."""
    return np.asarray(alive * np.exp(-hazard))


def default_by_hazard(alive: Array, in_default: Array, hazard: Array) -> Array:
    """The probability of being in default, likewise. It is not one minus survival."""
    return np.asarray(in_default - alive * np.expm1(-hazard))


def stacked(components: Sequence[Component]) -> Component:
    """Components that differ only in their base rates, as one whose rates depend on `STACK`."""
    first = components[0]
    values = np.stack([component.base_rates.values for component in components])
    return replace(first, base_rates=Table((STACK, *first.base_rates.sources), values))


class SideBySide(Protocol):
    """Models of one component each, which differ only in their base rates and their starts."""

    def distributions(self, times: TimeGrid) -> Array:
        """By model, time and state."""

    def costs(self, times: TimeGrid) -> list[Cost]:
        """Those of `distributions`."""


def side_by_side(models: Sequence[CompiledModel]) -> SideBySide:
    """The quickest way to solve such models."""
    only_default = models[0].components[0].is_two_state
    if only_default and not any(model.has_functions for model in models):
        return _ByHazards(models)
    return _ByStacking(models)


class _ByHazards:
    def __init__(self, models: Sequence[CompiledModel]) -> None:
        self._firms = stacked([model.components[0] for model in models])
        self._start = np.stack([model.start[0].values for model in models])
        self._begins = sorted({0.0, *models[0].breaks})

    def distributions(self, times: TimeGrid) -> Array:
        edges = np.maximum([*self._begins, np.inf], times.start)
        time_spent = np.diff(np.minimum(edges[:, None], times.values), axis=0)
        hazard = self._intensities @ time_spent
        alive, in_default = self._start.T[:, :, None]
        by_state = survival_by_hazard(alive, hazard), default_by_hazard(alive, in_default, hazard)
        return np.stack(by_state, axis=2)

    def costs(self, times: TimeGrid) -> list[Cost]:
        cells = self._start.size * len(times.values)
        cost = Cost(
            f"the hazards of {len(self._start)} names",
            "ask for fewer times",
            seconds=_SECONDS_A_CELL * cells,
            memory=_BYTES_A_CELL * cells,
            states=2,
            method="closed form",
        )
        return [cost]

    @cached_property
    def _intensities(self) -> Array:
        """By firm and period."""
        count = len(self._start)
        base = self._firms.base_rates.values[:, 0]
        if base.dtype == object:
            base = np.array([[step_at(rate, t) for t in self._begins] for rate in base], float)
        found = np.broadcast_to(base.reshape(count, -1), (count, len(self._begins))).copy()

        # A source that was held in one state has left its contagion behind, as a link.
        if self._firms.links:
            for t, in_period in zip(self._begins, found.T):
                firms = replace(self._firms, base_rates=Table((STACK,), in_period[:, None]))
                (firms,) = CompiledModel((firms,), (), ()).at(t).components
                with np.errstate(over="ignore", invalid="ignore"):
                    in_period[:] = firms.rates({STACK: np.arange(count)}, 0)
        require_finite(float(found.max()))
        return found


class _ByStacking:
    """As one name, whose rates are set by a static factor with a state for each model."""

    def __init__(self, models: Sequence[CompiledModel]) -> None:
        self._models = models
        self._name = stacked([model.components[0] for model in models])
        no_transitions = np.zeros(0, dtype=np.int64)
        factor = Component(
            name=STACK,
            states=tuple(range(len(models))),
            n_obligors=0,
            defaults=np.zeros(len(models), int),
            origin=no_transitions,
            destination=no_transitions,
            multiplicity=no_transitions,
            base_rates=Table((), np.zeros(0)),
        )
        starts = np.stack([model.start[0].values for model in models])
        start = Table((STACK, self._name.name), starts)
        self._joint = CompiledModel((self._name, factor), (), (start,))
        self._schedule = JointSchedule(self._joint)

    def distributions(self, times: TimeGrid) -> Array:
        with self._naming_the_offender(times):
            values = evolve(self._schedule, start_vector(self._joint), times).values
        return values.reshape(len(values), len(self._models), self._name.size).swapaxes(0, 1)

    def costs(self, times: TimeGrid) -> list[Cost]:
        start = sparse_start(self._joint)
        with self._naming_the_offender(times):
            costs = [joint_memory(self._joint, vectors=2)]
            costs += forward_costs(self._schedule, times, "auto", read=identity, start=start)
        return [cost._replace(states=min(cost.states, self._name.size)) for cost in costs]

    @contextmanager
    def _naming_the_offender(self, times: TimeGrid) -> Iterator[None]:
        """A bad rate would be blamed on the first name, so solve each alone to see whose it is."""
        try:
            yield
        except InputError:
            for model in self._models:
                evolve(JointSchedule(model), start_vector(model), times)
            raise


class BlockGenerator:
    """The generator with those of several small chains on its diagonal."""

    tiers = None

    def __init__(self, blocks: Sequence[Edges]) -> None:
        offsets = np.cumsum([0, *(block.size for block in blocks)])
        self.size = int(offsets[-1])
        self.edges = Edges(
            size=self.size,
            origin=np.concatenate([block.origin + at for block, at in zip(blocks, offsets)]),
            destination=np.concatenate(
                [block.destination + at for block, at in zip(blocks, offsets)]
            ),
            rate=np.concatenate([block.rate for block in blocks]),
        )
        self.entries = len(self.edges.rate)
        self.fastest = self.exit_bound = self.largest_exit = float(self.edges.exits.max())


class BlockSchedule:
    """Small models of any shapes, with stepwise rates, side by side.

    `known` keeps the blocks that have been built. From one repricing to the next, most recur.
    """

    def __init__(self, models: Sequence[CompiledModel], known: dict[Hashable, Edges]) -> None:
        self.size = sum(model.size for model in models)
        self.breaks = tuple(sorted({t for model in models for t in model.breaks}))
        by_model = [_blocks(model, (0.0, *self.breaks), known) for model in models]
        self.steps = [BlockGenerator(blocks) for blocks in zip(*by_model)]

    def is_time_varying_at(self, t: float) -> bool:
        """Never, between its breaks."""
        return False

    def at(self, t: float) -> BlockGenerator:
        """The generator at time `t`."""
        return self.steps[np.searchsorted(self.breaks, t, side="right")]


def _blocks(
    model: CompiledModel, times: Sequence[float], known: dict[Hashable, Edges]
) -> Iterator[Edges]:
    """A model's generator at each time."""
    arrays = list(model.rate_arrays())
    constants = [array.tobytes() if array.dtype == float else array.size for array in arrays]
    stepwise = [rate for array in arrays if array.dtype != float for rate in array.flat]
    for t in times:
        key = model.names, *constants, *(step_at(rate, t) for rate in stepwise)
        if key not in known:
            known[key] = JointGenerator(model.at(t)).edges
        yield known[key]
