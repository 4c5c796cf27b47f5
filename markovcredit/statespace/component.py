"""The pieces of a compiled model: components with their transitions, and shocks.

The rate of a component's transition, given the states of the others, is::

    multiplicity x (base x (1 - active swaps' count) + active swaps and adds) x active multipliers

`multiplicity` is a pool's number of survivors, and 1 otherwise. `base_rates` is a table over the
states of a rule's sources. `Component` holds the one implementation of this, for floats and sympy.
"""

import math
from collections.abc import Callable, Collection, Container, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from markovcredit._lib.arrays import runs
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import require_known
from markovcredit.errors import listed
from markovcredit.rates import Rate
from markovcredit.statespace.effects import Effect, Group, stacked_effects

type States = Mapping[Name, Any]
"""Positions of local states, by name, as integers or as arrays that broadcast together."""

type Convert = Callable[[Array, str, bool], Array]
"""Rewrites an array of rates, given what to call them and whether they may be negative."""

CANCELLATION = 8 * np.finfo(float).eps
_ROUNDING = 1e-14


def rate_array(values: Sequence[Rate]) -> Array:
    """Rates as a float array if all are numbers, and as an object array if not."""
    if all(isinstance(value, float) for value in values):
        return np.array(values, dtype=float)
    array = np.empty(len(values), dtype=object)
    array[:] = list(values)
    return array


@dataclass(frozen=True, eq=False)
class Table:
    """Values that depend on the states of `sources`, which index the leading axes."""

    sources: tuple[Name, ...]
    values: Array

    def at(self, states: States, *trailing: Any) -> Any:
        """The values in the given states."""
        return self.values[(*(states[source] for source in self.sources), *trailing)]

    def holding(self, positions: Mapping[Name, int]) -> Table:
        """The table while some of its sources stay at the given positions."""
        values = self.values[tuple(positions.get(name, slice(None)) for name in self.sources)]
        return Table(tuple(name for name in self.sources if name not in positions), values)


class Horizon(NamedTuple):
    """A time, and what to say of a question that goes past it."""

    time: float
    warning: str


@dataclass(frozen=True, eq=False)
class Component:
    """A firm, pool or factor: a few local states and the transitions between them."""

    name: Name
    states: tuple[Hashable, ...]
    n_obligors: int
    """How many obligors it stands for: none for a factor."""
    defaults: Array
    """How many of them are in default, in each state."""
    origin: Array
    destination: Array
    multiplicity: Array
    base_rates: Table
    links: tuple[Effect, ...] = ()
    """Its effects as they were described: one for a whole group of sources."""
    shocked: Array | None = None
    """`after_shock`, if it has absorbing exits such as prepayment."""
    horizon: Horizon | None = None
    """The time up to which its rates were made to hold, if they do not hold for ever."""

    @cached_property
    def effects(self) -> tuple[Any, ...]:
        """An `Effect` for each single source. In a large model, read `links` instead."""
        groups = [link.source for link in self.links if isinstance(link.source, Group)]
        if not groups:
            return self.links
        found = (
            effect
            for link in self.links
            for effect in link.by_member
            if effect is link or effect.source != self.name
        )
        # In state order, a sum over the grid grows by one axis at a time.
        order: Any = groups[0].order
        return tuple(sorted(found, key=lambda effect: order.get(effect.source, -1)))

    @property
    def size(self) -> int:
        """The number of local states."""
        return len(self.states)

    @cached_property
    def sources(self) -> tuple[Name, ...]:
        """The other components on which its rates depend."""
        found = dict.fromkeys(
            [*self.base_rates.sources, *(effect.source for effect in self.effects)]
        )
        return tuple(name for name in found if name != self.name)

    @cached_property
    def default_state(self) -> int | None:
        """The position of the state in which all its names are in default."""
        return int(np.argmax(self.defaults)) if self.defaults.any() else None

    @property
    def has_exits(self) -> bool:
        """Whether its names can leave for good without a default."""
        return self.shocked is not None

    @cached_property
    def after_shock(self) -> Array:
        """Where a shock takes each state: its names default, but for those that have left for good.

        Nothing leaves the states that it leads to, so a second shock changes nothing.
        """
        return np.full(self.size, self.default_state or 0) if self.shocked is None else self.shocked

    @property
    def exposed(self) -> Array:
        """Which of its states a shock changes."""
        return np.asarray(self.after_shock != np.arange(self.size))

    @property
    def is_rated_pool(self) -> bool:
        """Whether a number of defaults can be spread over its several names in several ways."""
        return 1 < self.n_obligors < self.size - 1

    @property
    def is_two_state(self) -> bool:
        """Whether it has one transition, out of the first of two states, and no rule."""
        return self.size == 2 and self.origin.tolist() == [0] and not self.base_rates.sources

    @property
    def defaulting(self) -> Array:
        """Which of its transitions are defaults."""
        return np.asarray(self.defaults[self.destination] > self.defaults[self.origin])

    @cached_property
    def may_cancel(self) -> bool:
        """Whether some term of a rate is subtracted. The rates must be numbers."""
        return any(
            effect.kind == "swap" or (effect.kind == "add" and (effect.amounts < 0).any())
            for effect in self.links
        )

    def source_tables(
        self, effects: Sequence[Effect]
    ) -> Iterator[tuple[list[Any], Array, Array, Array]]:
        """For sources of one size: their names, and their swaps, adds and multipliers.

        Those are by source, state and transition. A component's own state is the origin.
        """
        groups: dict[int, dict[str, list[Effect]]] = {}
        for effect in effects:
            size = 0 if effect.source == self.name else len(effect.multiplicity)
            groups.setdefault(size, {}).setdefault(effect.kind, []).append(effect)
        moves = np.arange(len(self.origin))
        for size, kinds in groups.items():
            names = list(dict.fromkeys(e.source for alike in kinds.values() for e in alike))
            states = np.arange(size)[:, None] if size else self.origin[None]
            place = {name: i for i, name in enumerate(names)}
            swaps, added, factor = np.zeros((3, len(names), len(states), len(moves)))
            factor += 1
            for kind, alike in kinds.items():
                times, amounts = stacked_effects(alike, states, moves)
                rows = [place[effect.source] for effect in alike]
                if kind == "multiply":
                    np.multiply.at(factor, rows, amounts**times)
                else:
                    np.add.at(added, rows, amounts * times)
                    np.add.at(swaps, rows, times * (kind == "swap"))
            yield names, swaps, added, factor

    @cached_property
    def rate_bounds(self) -> tuple[Array, Array]:
        """For each transition: a floor on its sum before multipliers, and a cap on its rate."""
        return self.bounds_under(self.effects)

    def bounds_under(self, effects: Sequence[Effect]) -> tuple[Array, Array]:
        """`rate_bounds` from `effects`; or, quicker and perhaps looser, from `links`."""
        base = self.base_rates.values
        base = base.reshape(math.prod(base.shape[:-1]), len(self.origin))
        extremes = np.array([base.min(axis=0), base.max(axis=0)])[:, None]
        low = high = extremes[:, 0]
        gross, multiplier = extremes[1, 0], 1.0
        for sources, swaps, added, factor in self.source_tables(effects):
            count = np.array([[self._count(source)] for source in sources])
            change = (added - swaps * extremes[:, None]) * count[..., None]
            low, high = low + change.min(axis=2).sum(axis=1), high + change.max(axis=2).sum(axis=1)
            gross = gross + np.abs(change).max(axis=(0, 2)).sum(axis=0)
            with np.errstate(over="ignore"):
                multiplier = multiplier * (factor.max(axis=1) ** count).prod(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            cap = self.multiplicity * high.max(axis=0) * multiplier
        return low.min(axis=0) + _ROUNDING * gross, cap

    def _count(self, source: Name | Group) -> int:
        return len(source.names) - (self.name in source.members) if isinstance(source, Group) else 1

    def leaving(self, positions: Array) -> tuple[Array, Array]:
        """Every transition out of each of `positions`: the index of its position, and its own."""
        bounds = np.searchsorted(self.origin, np.arange(self.size + 1))
        rows, moves = runs(np.diff(bounds)[positions])
        return rows, moves + bounds[positions][rows]

    def position(self, state: Any) -> int:
        """Where `state` stands among the local states."""
        require_known(f"state of {self.name!r}:", state, self.states)
        return self.states.index(state)

    def added(self, states: States, moves: Any, sources: Collection[Name]) -> tuple[Any, Any]:
        """How many swaps of `sources` are active on `moves`, and what they and the adds add."""
        swaps, total = 0, 0
        for effect in self.effects:
            if effect.kind != "multiply" and effect.source in sources:
                times, amount = effect.at(states, moves)
                total = total + amount * times
                if effect.kind == "swap":
                    swaps = swaps + times
        return swaps, total

    def multiplier(self, states: States, moves: Any, sources: Collection[Name]) -> Any:
        """The product of the multipliers of `sources` that are active on `moves`."""
        product = 1
        for effect in self.effects:
            if effect.kind == "multiply" and effect.source in sources:
                times, amount = effect.at(states, moves)
                product = product * amount**times
        return product

    def summed(
        self, states: States, moves: Any, sources: Collection[Name], *, own: bool = True
    ) -> Array:
        """The swaps and adds of `sources` on `moves`, with their `own` rates or without."""
        swaps, added = self.added(states, moves, sources)
        kept = self.base_rates.at(states, moves) * (1 - swaps) if own else 0.0
        total = np.asarray(kept + added)
        if total.dtype == float and self.may_cancel:
            # 0.3 - 0.1 - 0.2 is meant to be zero.
            gross = np.abs(kept) + self._unsigned.added(states, moves, sources)[1]
            total = np.where(np.abs(total) <= CANCELLATION * gross, 0.0, total)
        return total

    def signed_rates(self, states: States, moves: Any) -> Array:
        """The rates of `moves` given the others' `states`, negative where contagion says so."""
        states = {**states, self.name: self.origin[moves]}
        total = self.summed(states, moves, states)
        return np.asarray(self.multiplicity[moves] * total * self.multiplier(states, moves, states))

    def rates(self, states: States, moves: Any) -> Array:
        """The rates of `moves` given the others' `states`.

        A model has no negative rate that it can reach; those that it cannot count as zero.
        """
        values = self.signed_rates(states, moves)
        return np.maximum(values, 0.0) if values.dtype == float else values

    @cached_property
    def _unsigned(self) -> Component:
        links = tuple(replace(link, amounts=np.abs(link.amounts)) for link in self.links)
        return replace(self, links=links)

    @cached_property
    def _effects_are_numbers(self) -> bool:
        return all(effect.amounts.dtype == float for effect in self.links)

    def convert(
        self, function: Convert, *, keeps_numbers: bool = False, known: dict[int, Any] | None = None
    ) -> Component:
        """The component with its rates rewritten, by a function that perhaps `keeps_numbers`.

        `known` has, by identity, the tables already rewritten: those that were shared stay so.
        """
        known, base, links = {} if known is None else known, self.base_rates, self.links
        if id(base) not in known:
            values = function(base.values, f"a rate of {self.name!r}", False)
            known[id(base)] = base if values is base.values else Table(base.sources, values)
        if keeps_numbers and self._effects_are_numbers:
            if known[id(base)] is base:
                return self
            # A function of time asks at every instant, and the links may be thousands.
            changed = replace(self, base_rates=known[id(base)])
            vars(changed)["may_cancel"] = self.may_cancel
            return changed
        if id(links) not in known:
            known[id(links)] = tuple(self._converted(link, function) for link in links)
        return replace(self, base_rates=known[id(base)], links=known[id(links)])

    def _converted(self, link: Effect, function: Convert) -> Effect:
        what = f"the contagion from {link.source!r} to {self.name!r}"
        amounts = function(link.amounts, what, link.kind == "add")
        return link if amounts is link.amounts else replace(link, amounts=amounts)


@dataclass(frozen=True, eq=False)
class CompiledShock:
    """A shock: `members` go to their `after_shock` together. Only factors can set its rate."""

    members: tuple[Name, ...]
    rate: Table
    """With a last axis of one entry, like a component's own rates."""

    def at(self, states: States) -> Any:
        """Its rate in the given states."""
        return self.rate.at(states, 0)

    def convert(self, function: Convert) -> CompiledShock:
        """The shock with its rates rewritten."""
        values = function(self.rate.values, f"the shock to {listed(self.members)}", False)
        return CompiledShock(self.members, Table(self.rate.sources, values))

    def among(self, names: Container[Name]) -> CompiledShock:
        """The shock with only those of its members that are among `names`."""
        return replace(self, members=tuple(name for name in self.members if name in names))
