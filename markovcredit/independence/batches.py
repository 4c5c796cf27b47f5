"""The distributions of similar names along paths of the drivers, solved side by side.

Given a path, a driven name is a Markov chain with stepwise rates, until a shock puts it in default
or finds that it has left by another exit. Names with the same rates, start and shocks are a
*class*, and are solved once. Classes with the same transitions and sources are a *batch*.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import batched, groupby
from typing import NamedTuple

import numpy as np

from markovcredit._lib.arrays import array_key
from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array, Name
from markovcredit.independence.cases import PathTree, period_edges
from markovcredit.independence.driver_chain import TINY
from markovcredit.independence.drivers import Drivers
from markovcredit.independence.side_by_side import (
    STACK,
    default_by_hazard,
    stacked,
    survival_by_hazard,
)
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.generator import require_finite

# A batch is one chunk of work, so it has at most so many states in all its classes.
_BATCH_STATES = 256
# A rate is held beside the exit rates and the probabilities that are made from it.
_BYTES_A_RATE = 48

# Seconds for each item of work. They size a risk's paths, so changing one changes seeded answers.
_SECONDS_A_READING = 3e-9
_SECONDS_A_RATE = 1e-8
_SECONDS_A_SOURCE = 2e-8
_SECONDS_A_HAZARD = 5e-10
_SECONDS_A_TERM = 2e-8
_SECONDS_A_PRODUCT = 7e-10
# A series of mean m jumps has about _FEWEST_TERMS + m + _TERM_DEVIATIONS sqrt(m) terms.
_FEWEST_TERMS = 5
_TERM_DEVIATIONS = 10


class _Rates(NamedTuple):
    """A batch's rates on one tree."""

    edges: Array
    """The times between which they are constant."""
    regime: Array
    """For each segment, the number of the states that the sources are in."""
    values: Array
    """By period, regime, transition and class."""


@dataclass(frozen=True, eq=False)
class NameBatch:
    """Classes with the same transitions and sources; or one driver."""

    components: tuple[Component, ...]
    """One of each class."""
    members: tuple[list[Name], ...]
    """The names of each class."""
    start: Array
    """By state and class."""
    shocks: tuple[tuple[int, ...], ...]
    """The numbers of those that hit each class."""
    cure: str
    """What the caller offers, if the rates do not fit in memory."""
    kept_rates: _Rates | None = None

    def along(self, tree: PathTree) -> NameBatch:
        """The batch with its rates on `tree` kept, to be asked about that tree many times."""
        return replace(self, kept_rates=self._new_rates(tree))

    def rates_at(self, tree: PathTree, segments: Array, t: float) -> Array:
        """At time `t`: by segment, transition and class."""
        edges, regime, values = self._rates(tree)
        period = np.searchsorted(edges[1:-1], t, side="right")
        return np.asarray(values[period, regime[segments]])

    def probabilities(
        self, tree: PathTree, segments: Array, entries: Array, until: float = np.inf
    ) -> Array:
        """By path, some `entries` of the flattened table by state and class.

        They are where the `segments` end, or at the time `until` within them.
        """
        first = self.components[0]
        states, classes = np.divmod(entries, len(self.components))
        if first.name in tree.names:
            positions = tree.states[segments, tree.names.index(first.name)]
            return np.asarray(positions[:, None] == states, dtype=float)

        if self._only_defaults:
            hazard = self._carried(tree, segments, until).take(classes, axis=1)
            alive, in_default = self.start[:, classes]
            found = default_by_hazard(alive, in_default, hazard)
            is_alive = states == 0
            found[:, is_alive] = survival_by_hazard(alive[is_alive], hazard[:, is_alive])
        else:
            found = self._carried(tree, segments, until).take(entries, axis=1)

        for shocks in set(self.shocks) - {()}:
            columns = np.flatnonzero([self.shocks[number] == shocks for number in classes])
            paths = np.flatnonzero(tree.is_hit(segments, shocks))
            if not first.has_exits:
                defaults = [self.components[number].default_state for number in classes[columns]]
                found[np.ix_(paths, columns)] = states[columns] == defaults
            elif len(paths) and len(columns):
                after = self._after_shock(tree, tree.until_hit(segments[paths], shocks))
                found[np.ix_(paths, columns)] = after.take(entries[columns], axis=1)
        return found

    def seconds(self, tree: PathTree) -> float:
        """About how long `probabilities` takes for all the paths of `tree`."""
        first = self.components[0]
        size, classes = self.start.shape
        reading = _SECONDS_A_READING * tree.n_paths * size * classes
        if first.name in tree.names:
            return reading

        regimes = len(tree.regimes(first.sources)[0])
        periods = len(period_edges(self._model, tree.end.max())) - 1
        a_transition = _SECONDS_A_RATE * classes + _SECONDS_A_SOURCE * len(first.sources)
        rating = periods * regimes * len(first.origin) * a_transition
        pieces = len(tree.parent) + (periods - 1) * tree.n_paths
        if self._only_defaults:
            return reading + rating + _SECONDS_A_HAZARD * pieces * classes

        rates = self._rates(tree)
        fastest = self._exit_rates(rates.values).max(axis=(0, 2, 3))
        jumps = (tree.end - tree.begin) * fastest[rates.regime]
        terms = _FEWEST_TERMS * pieces + float((jumps + _TERM_DEVIATIONS * np.sqrt(jumps)).sum())
        if first.has_exits and any(self.shocks):
            # Paths on which a shock comes are solved again, as far as that.
            terms *= 2
        a_term = _SECONDS_A_TERM + _SECONDS_A_PRODUCT * (len(first.origin) + size) * classes
        return reading + rating + terms * a_term

    @property
    def _only_defaults(self) -> bool:
        return self.components[0].size == 2 and self.components[0].origin.tolist() == [0]

    @property
    def _model(self) -> CompiledModel:
        return CompiledModel(self.components, (), ())

    def _after_shock(self, tree: PathTree, segments: Array) -> Array:
        """The probabilities by state and class, after a shock at the end of each of `segments`."""
        distinct, which = np.unique(segments, return_inverse=True)
        before = self._carried(tree, distinct).reshape(len(distinct), *self.start.shape)
        after = np.zeros_like(before)
        for state, entered in enumerate(self.components[0].after_shock):
            after[:, entered] += before[:, state]
        return after.reshape(len(distinct), -1)[which]

    def _carried(self, tree: PathTree, ends: Array, until: float = np.inf) -> Array:
        """By path: the probabilities by state and class; or, if they only default, the hazards."""
        from markovcredit.independence import kernel

        rates = self._rates(tree)
        segments = kernel.Segments(
            parent=tree.parent,
            depth=tree.depth,
            begin=tree.begin,
            end=tree.end,
            regime=rates.regime,
            edges=np.minimum(rates.edges, until),
        )
        start = np.zeros(len(self.components)) if self._only_defaults else self.start.ravel()
        depths = int(tree.depth.max()) + 1
        stack = kernel.Stack(np.full(depths, -1), np.tile(start, (depths + 1, 1)))
        found = np.empty((len(ends), len(start)))
        if self._only_defaults:
            kernel.integrate_hazards(segments, ends, rates.values[:, :, 0], stack, found)
            return found

        exit_rates = self._exit_rates(rates.values)
        fastest = np.maximum(exit_rates.max(axis=(2, 3), keepdims=True), TINY)
        steps = np.concatenate([rates.values, fastest - exit_rates], axis=2) / fastest
        chain = kernel.Uniformized(
            origin=self._in_every_class(self.components[0].origin),
            destination=self._in_every_class(self.components[0].destination),
            steps=steps.reshape(*steps.shape[:2], -1),
            rate=fastest.reshape(steps.shape[:2]),
        )
        kernel.carry_distributions(segments, ends, chain, stack, np.empty((2, len(start))), found)
        return found

    def _in_every_class(self, states: Array) -> Array:
        """The entries of the flattened table by state and class that some states have."""
        classes = len(self.components)
        return np.add.outer(classes * states, np.arange(classes)).ravel().astype(np.uint32)

    def _rates(self, tree: PathTree) -> _Rates:
        return self.kept_rates or self._new_rates(tree)

    def _new_rates(self, tree: PathTree) -> _Rates:
        first = self.components[0]
        model = self._model
        edges = period_edges(model, tree.end.max())
        regimes, regime = tree.regimes(first.sources)
        states = dict(zip(first.sources, regimes.T[:, :, None, None]))

        shape = len(edges) - 1, len(regimes), len(first.origin), len(self.components)
        task = f"the rates of {first.name!r} in {len(regimes):,} states of its drivers"
        require_memory(_BYTES_A_RATE * math.prod(shape), task, self.cure)
        values = np.empty(shape)
        for t, in_period in zip(edges, values):
            pieces = _class_rates(model.at(t).components, states, len(regimes))
            np.concatenate(list(pieces), axis=2, out=in_period)
        require_finite(float(values.sum()))
        return _Rates(edges, regime, values)

    def _exit_rates(self, rates: Array) -> Array:
        """By period, regime, state and class."""
        found = np.zeros((*rates.shape[:2], *self.start.shape))
        states, first = np.unique(self.components[0].origin, return_index=True)
        found[:, :, states] = np.add.reduceat(rates, first, axis=2)
        return found


def _class_rates(
    components: Iterable[Component], states: Mapping[Name, Array], regimes: int
) -> Iterator[Array]:
    """By regime, transition and class: in one piece for classes that differ only in base rates."""

    def all_but_base_rates(component: Component) -> Hashable:
        return id(component.links), id(component.multiplicity), component.base_rates.sources

    for _, run in groupby(components, all_but_base_rates):
        similar = list(run)
        transitions = np.arange(len(similar[0].origin))[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            rates = stacked(similar).rates({**states, STACK: np.arange(len(similar))}, transitions)
        yield np.broadcast_to(rates, (regimes, len(transitions), len(similar)))


def name_batches(drivers: Drivers, names: Iterable[Name]) -> list[NameBatch]:
    """The components named, in batches. Their order is part of what a seed fixes."""
    shocks: dict[Name, tuple[int, ...]] = defaultdict(tuple)
    for number, shock in enumerate(drivers.driving.shocks):
        for name in shock.members:
            shocks[name] += (number,)
    start = {table.sources[0]: table.values for table in drivers.driven.start}

    batches = []
    driven = []
    for name in names:
        if driver := drivers.driving.by_name.get(name):
            # The path says where it is, so neither its start nor its shocks are read.
            any_start = np.eye(driver.size, 1)
            batch = NameBatch(
                components=(driver,),
                members=([name],),
                start=any_start,
                shocks=((),),
                cure=drivers.cure,
            )
            batches.append(batch)
        else:
            driven.append(drivers.driven.by_name[name])

    for classes in _classes_by_shape(driven, start, shocks):
        size = len(start[classes[0][0]])
        for members in batched(classes, max(_BATCH_STATES // size, 1), strict=False):
            firsts = [names_of_class[0] for names_of_class in members]
            batch = NameBatch(
                components=tuple(drivers.driven.by_name[name] for name in firsts),
                members=members,
                start=np.column_stack([start[name] for name in firsts]),
                shocks=tuple(shocks[name] for name in firsts),
                cure=drivers.cure,
            )
            batches.append(batch)
    return batches


def _classes_by_shape(
    components: Iterable[Component],
    start: Mapping[Name, Array],
    shocks: Mapping[Name, tuple[int, ...]],
) -> Iterator[list[list[Name]]]:
    """For each set of transitions and sources: its classes, with those that stack side by side."""
    # A family shares its arrays, so its shape is worked out once for all its names.
    families: dict[Hashable, tuple[int, Hashable]] = {}
    by_shape: dict[Hashable, dict[tuple[int, Hashable], list[Name]]] = defaultdict(dict)
    for each in components:
        exits = each.after_shock.tobytes() if each.has_exits else None
        family = id(each.links), id(each.origin), id(each.multiplicity), each.base_rates.sources
        if (family, exits) not in families:
            transitions = each.origin.tobytes(), each.destination.tobytes()
            families[family, exits] = len(families), (each.sources, each.size, transitions, exits)
        rank, shape = families[family, exits]
        own = array_key(each.base_rates.values), start[each.name].tobytes(), shocks[each.name]
        by_shape[shape].setdefault((rank, own), []).append(each.name)

    for classes in by_shape.values():
        yield [classes[key] for key in sorted(classes, key=lambda key: key[0])]
