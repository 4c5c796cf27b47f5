"""The pieces of a compiled model: components with their transitions, and shocks.

The rate of a component's transition, given the states of the others, is::

    multiplicity x (base x (1 - active swaps' count) + active swaps and adds) x active multipliers

`multiplicity` is a pool's number of survivors, and 1 otherwise. `base_rates` is a table over the
states of a rule's sources. `Component.rates` is the reference for this formula, in floats and in
sympy. For speed it is written again in these places, which must change with it:

- `statespace/banded.py`, as the tables that `solvers/matrix_free/kernel.py` combines;
- `statespace/two_state_rates.py`, for many two-state firms at once;
- the tables and the compiled kernel in `simulation/next_reaction/`;
- the tables and the compiled rates in `simulation/grouped/`.
"""

import math
from collections.abc import Callable, Collection, Container, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from markovcredit._lib.arrays import runs
from markovcredit._lib.typing import Array, Name, Positions
from markovcredit._lib.validation import require_known
from markovcredit.errors import listed
from markovcredit.rates import Rate
from markovcredit.statespace.effects import Effect, EffectKind, Group, stacked_effects

type States = Mapping[Name, Any]
"""Positions of local states, by name, as integers or as arrays that broadcast together."""

type Convert = Callable[[Array, str, bool], Array]
"""Rewrites an array of rates, given what to call them and whether they may be negative."""

CANCELLATION = 8 * np.finfo(float).eps
"""A sum that is within this share of the sizes of its terms is zero but for rounding."""
# The floor on a rate is raised by this share of its terms, lest rounding make it look negative.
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
    """Shape (states of each source, ...). A table of rates has a last axis of transitions."""

    def at(self, states: States, *trailing: Positions | slice) -> Array:
        """The values in the given states, and at the given places along the last axes."""
        return self.values[(*(states[source] for source in self.sources), *trailing)]

    def holding(self, positions: Mapping[Name, int]) -> Table:
        """The table while some of its sources stay at the given positions."""
        values = self.values[tuple(positions.get(name, slice(None)) for name in self.sources)]
        return Table(tuple(name for name in self.sources if name not in positions), values)


class Converted(NamedTuple):
    """Base rates and links with their rates rewritten, by the identity of the originals."""

    tables: dict[int, Table]
    links: dict[int, tuple[Effect, ...]]


class Horizon(NamedTuple):
    """A time, and what to say of a question that goes past it."""

    time: float
    warning: str


class SourceTables(NamedTuple):
    """What some sources of one size do to a component.

    Each array has the shape (sources, source's states, transitions). Where the source is the
    component itself, its state is the transition's origin, so that the middle axis has one entry.
    """

    sources: list[Name | Group]
    swaps: Array
    """How many swaps are active."""
    added: Array
    """What the swaps and the adds add."""
    factor: Array
    """The product of the multipliers."""


@dataclass(frozen=True, eq=False)
class Component:
    """A firm, pool or factor: a few local states and the transitions between them."""

    name: Name
    states: tuple[Hashable, ...]
    n_obligors: int
    """How many obligors it stands for: none for a factor."""
    defaults: Array
    """Shape (states,): how many of them are in default."""
    origin: Array
    """Shape (transitions,), sorted: the position of the state that each leaves."""
    destination: Array
    """Shape (transitions,): that of the state that it enters."""
    multiplicity: Array
    """Shape (transitions,): how many of its names can make it."""
    base_rates: Table
    links: tuple[Effect, ...] = ()
    """Its effects as they were described: one for a whole group of sources."""
    shocked: Array | None = None
    """Shape (states,): `after_shock`, if it has absorbing exits such as prepayment."""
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
        order = groups[0].order
        return tuple(sorted(found, key=lambda effect: order.get(cast("Name", effect.source), -1)))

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
        if self.shocked is not None:
            return self.shocked
        return np.full(self.size, self.default_state or 0)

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

    def source_tables(self, effects: Sequence[Effect]) -> Iterator[SourceTables]:
        """The `effects` as tables, for the sources of each size in turn."""
        # A size of None stands for the component itself.
        by_size: dict[int | None, dict[EffectKind, list[Effect]]] = {}
        for effect in effects:
            size = None if effect.source == self.name else len(effect.multiplicity)
            by_size.setdefault(size, {}).setdefault(effect.kind, []).append(effect)

        for size, by_kind in by_size.items():
            states = self.origin[None] if size is None else np.arange(size)[:, None]
            yield self._tables_of(by_kind, states)

    def _tables_of(self, by_kind: Mapping[EffectKind, list[Effect]], states: Array) -> SourceTables:
        sources = list(dict.fromkeys(e.source for effects in by_kind.values() for e in effects))
        row_of = {source: row for row, source in enumerate(sources)}
        transitions = np.arange(len(self.origin))
        shape = (len(sources), len(states), len(transitions))
        swaps = np.zeros(shape)
        added = np.zeros(shape)
        factor = np.ones(shape)

        for kind, effects in by_kind.items():
            times, amounts = stacked_effects(effects, states, transitions)
            rows = [row_of[effect.source] for effect in effects]
            if kind == "multiply":
                np.multiply.at(factor, rows, amounts**times)
            else:
                np.add.at(added, rows, amounts * times)
            if kind == "swap":
                np.add.at(swaps, rows, times)
        return SourceTables(sources=sources, swaps=swaps, added=added, factor=factor)

    @cached_property
    def rate_bounds(self) -> tuple[Array, Array]:
        """For each transition: a floor on its sum before multipliers, and a cap on its rate."""
        return self.bounds_under(self.effects)

    def bounds_under(self, effects: Sequence[Effect]) -> tuple[Array, Array]:
        """`rate_bounds` from `effects`; or, quicker and perhaps looser, from `links`."""
        # The sum is linear in the base rate, so only its least and its greatest value matter.
        base = self.base_rates.values
        base = base.reshape(math.prod(base.shape[:-1]), len(self.origin))
        extremes = np.array([base.min(axis=0), base.max(axis=0)])

        # `low` and `high` are by extreme and transition. Each source takes its own worst state.
        low = extremes
        high = extremes
        gross = extremes[1]
        multiplier = 1.0
        for sources, swaps, added, factor in self.source_tables(effects):
            count = np.array([[self._n_acting(source)] for source in sources])
            change = (added - swaps * extremes[:, None, None]) * count[..., None]
            low = low + change.min(axis=2).sum(axis=1)
            high = high + change.max(axis=2).sum(axis=1)
            gross = gross + np.abs(change).max(axis=(0, 2)).sum(axis=0)
            with np.errstate(over="ignore"):
                multiplier = multiplier * (factor.max(axis=1) ** count).prod(axis=0)

        with np.errstate(over="ignore", invalid="ignore"):
            cap = self.multiplicity * high.max(axis=0) * multiplier
        return low.min(axis=0) + _ROUNDING * gross, cap

    def _n_acting(self, source: Name | Group) -> int:
        """How many names a source stands for. A member of a group does not act on itself."""
        if not isinstance(source, Group):
            return 1
        return len(source.names) - 1 if self.name in source.members else len(source.names)

    def leaving(self, positions: Array) -> tuple[Array, Array]:
        """Every transition out of each of `positions`: the index of its position, and its own."""
        bounds = np.searchsorted(self.origin, np.arange(self.size + 1))
        rows, offsets = runs(np.diff(bounds)[positions])
        return rows, offsets + bounds[positions][rows]

    def position(self, state: object) -> int:
        """Where `state` stands among the local states."""
        require_known(f"state of {self.name!r}:", state, self.states)
        return self.states.index(state)

    def added(
        self, states: States, transitions: Positions, sources: Collection[Name]
    ) -> tuple[Array | int, Array | int]:
        """How many swaps of `sources` act on `transitions`, and what they and the adds add."""
        swaps: Array | int = 0
        total: Array | int = 0
        for effect in self.effects:
            if effect.kind != "multiply" and effect.source in sources:
                times, amount = effect.at(states, transitions)
                total = total + amount * times
                if effect.kind == "swap":
                    swaps = swaps + times
        return swaps, total

    def multiplier(
        self, states: States, transitions: Positions, sources: Collection[Name]
    ) -> Array | int:
        """The product of the multipliers of `sources` that act on `transitions`."""
        product: Array | int = 1
        for effect in self.effects:
            if effect.kind == "multiply" and effect.source in sources:
                times, amount = effect.at(states, transitions)
                product = product * amount**times
        return product

    def summed(
        self, states: States, transitions: Positions, sources: Collection[Name], *, own: bool = True
    ) -> Array:
        """The swaps and adds of `sources` on `transitions`, with their `own` rates or without."""
        swaps, added = self.added(states, transitions, sources)
        kept = self.base_rates.at(states, transitions) * (1 - swaps) if own else 0.0
        total = np.asarray(kept + added)

        if total.dtype == float and self.may_cancel:
            # 0.3 - 0.1 - 0.2 is meant to be zero.
            _, gross_added = self._unsigned.added(states, transitions, sources)
            gross = np.abs(kept) + gross_added
            total = np.where(np.abs(total) <= CANCELLATION * gross, 0.0, total)
        return total

    def signed_rates(self, states: States, transitions: Positions) -> Array:
        """The rates of `transitions` given the others' `states`, even where they are negative."""
        states = {**states, self.name: self.origin[transitions]}
        total = self.summed(states, transitions, states)
        multiplier = self.multiplier(states, transitions, states)
        return np.asarray(self.multiplicity[transitions] * total * multiplier)

    def rates(self, states: States, transitions: Positions) -> Array:
        """The rates of `transitions` given the others' `states`.

        A model has no negative rate that it can reach; those that it cannot count as zero.
        """
        values = self.signed_rates(states, transitions)
        return np.maximum(values, 0.0) if values.dtype == float else values

    @cached_property
    def _unsigned(self) -> Component:
        links = tuple(replace(link, amounts=np.abs(link.amounts)) for link in self.links)
        return replace(self, links=links)

    @cached_property
    def _effects_are_numbers(self) -> bool:
        return all(effect.amounts.dtype == float for effect in self.links)

    def convert(
        self, function: Convert, *, keeps_numbers: bool = False, known: Converted | None = None
    ) -> Component:
        """The component with its rates rewritten, by a function that perhaps `keeps_numbers`.

        `known` has the tables that are already rewritten, so that those which were shared stay so.
        """
        if known is None:
            known = Converted({}, {})

        base = self.base_rates
        if id(base) not in known.tables:
            values = function(base.values, f"a rate of {self.name!r}", False)
            known.tables[id(base)] = base if values is base.values else Table(base.sources, values)
        new_base = known.tables[id(base)]

        if keeps_numbers and self._effects_are_numbers:
            if new_base is base:
                return self
            # A function of time asks at every instant, and the links may be thousands.
            changed = replace(self, base_rates=new_base)
            vars(changed)["may_cancel"] = self.may_cancel
            return changed

        links = self.links
        if id(links) not in known.links:
            known.links[id(links)] = tuple(self._converted(link, function) for link in links)
        return replace(self, base_rates=new_base, links=known.links[id(links)])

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

    def at(self, states: States) -> Array:
        """Its rate in the given states."""
        return self.rate.at(states, 0)

    def convert(self, function: Convert) -> CompiledShock:
        """The shock with its rates rewritten."""
        values = function(self.rate.values, f"the shock to {listed(self.members)}", False)
        return CompiledShock(self.members, Table(self.rate.sources, values))

    def among(self, names: Container[Name]) -> CompiledShock:
        """The shock with only those of its members that are among `names`."""
        return replace(self, members=tuple(name for name in self.members if name in names))
