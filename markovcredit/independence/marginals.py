"""The state probabilities of every name, given paths of the primary components.

Given a path, a secondary name is a Markov chain with stepwise rates, until a shock puts it in
default; or finds that it has left by another exit. Names with the same rates, start and shocks are
a *class*, and are solved once. Classes with the same transitions and sources are a *cohort*, and
are solved side by side.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from markovcredit._lib.arrays import array_key
from markovcredit._lib.typing import Array, Name
from markovcredit.independence.drivers import PrimarySet
from markovcredit.independence.sampling import PathTree, period_edges
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component, Table
from markovcredit.statespace.generator import finite

_COHORT_STATES = 256
_CLASS: Any = ("class",)  # stands beside the sources of a rate; no name is a tuple


@dataclass(frozen=True, eq=False)
class Cohort:
    """Classes with the same transitions and sources; or one primary component."""

    components: tuple[Component, ...]
    """One of each class."""
    members: tuple[list[Name], ...]
    start: Array
    """By state and class."""
    shocks: tuple[tuple[int, ...], ...]
    """The numbers of those that hit each class."""
    known: tuple[Array, Array, Array] | None = None
    """Its rates on the one tree that it is asked about, if they are kept."""

    def along(self, tree: PathTree) -> Cohort:
        """The cohort with its rates on `tree` kept, to be asked about many times."""
        return replace(self, known=replace(self, known=None)._rates(tree))

    def rates_at(self, tree: PathTree, segments: Array, t: float) -> Array:
        """At time `t`: by segment, transition and class."""
        edges, regime, rates = self._rates(tree)
        return np.asarray(rates[np.searchsorted(edges[1:-1], t, side="right"), regime[segments]])

    def probabilities(
        self, tree: PathTree, ends: Array, cells: Array, until: float = np.inf
    ) -> Array:
        """By path, some cells of the table by state and class.

        They are where the segments `ends` end, or at the time `until` within them.
        """
        first = self.components[0]
        states, classes = np.divmod(cells, len(self.components))
        if first.name in tree.names:
            return np.asarray(
                1.0 * (tree.states[ends, tree.names.index(first.name), None] == states)
            )
        found = self._carried(tree, ends, until)
        if self._only_defaults:
            hazard, alive = found.take(classes, axis=1), self.start[0, classes]
            found = self.start[1, classes] - alive * np.expm1(-hazard)
            found[:, states == 0] = (alive[states == 0]) * np.exp(-hazard[:, states == 0])
        else:
            found = found.take(cells, axis=1)
        for shocks in set(self.shocks) - {()}:
            hit = np.flatnonzero([self.shocks[c] == shocks for c in classes])
            paths = np.flatnonzero(tree.struck(ends, shocks))
            if not first.has_exits:
                defaults = [self.components[c].default_state for c in classes[hit]]
                found[np.ix_(paths, hit)] = states[hit] == defaults
            elif len(paths) and len(hit):
                last = tree.until_struck(ends[paths], shocks)
                found[np.ix_(paths, hit)] = self._after_shock(tree, last).take(cells[hit], axis=1)
        return found

    def _after_shock(self, tree: PathTree, segments: Array) -> Array:
        """The probabilities by state and class, after a shock at the end of each of `segments`."""
        distinct, which = np.unique(segments, return_inverse=True)
        before = self._carried(tree, distinct).reshape(len(distinct), *self.start.shape)
        after = np.zeros_like(before)
        for state, entered in enumerate(self.components[0].after_shock):
            after[:, entered] += before[:, state]
        return after.reshape(len(distinct), -1)[which]

    def seconds(self, tree: PathTree) -> float:
        """About how long `probabilities` takes for all the paths of `tree`."""
        first, (size, classes) = self.components[0], self.start.shape
        reading = 3e-9 * len(tree.ends[-1].segment) * size * classes
        if first.name in tree.names:
            return reading
        regimes = len(tree.regimes(first.sources)[0])
        periods = len(period_edges(CompiledModel(self.components, (), ()), tree.end.max())) - 1
        rating = (
            periods * regimes * len(first.origin) * (1e-8 * classes + 2e-8 * len(first.sources))
        )
        pieces = len(tree.parent) + (periods - 1) * len(tree.ends[-1].segment)
        if self._only_defaults:
            return reading + rating + 5e-10 * pieces * classes
        _, regime, rates = self._rates(tree)
        jumps = (tree.end - tree.begin) * self._exits(rates).max(axis=(0, 2, 3))[regime]
        terms = 5 * pieces + float((jumps + 10 * np.sqrt(jumps)).sum())
        # Paths on which a shock comes are solved again, as far as that.
        terms *= 1 + (first.has_exits and any(self.shocks))
        return reading + rating + terms * (2e-8 + 7e-10 * (len(first.origin) + size) * classes)

    @property
    def _only_defaults(self) -> bool:
        return self.components[0].size == 2 and self.components[0].origin.tolist() == [0]

    def _carried(self, tree: PathTree, ends: Array, until: float = np.inf) -> Array:
        """By path: the probabilities by state and class; or, if they only default, the hazards."""
        from markovcredit.independence.kernel import carry

        first, classes = self.components[0], len(self.components)
        edges, regime, rates = self._rates(tree)
        if self._only_defaults:
            start, steps, fastest = np.zeros(classes), rates[:, :, 0], np.zeros((0, 0))
        else:
            start, exits = self.start.ravel(), self._exits(rates)
            fastest = np.maximum(exits.max(axis=(2, 3)), 1e-300)
            most = fastest[:, :, None, None]
            steps = np.concatenate([rates, most - exits], axis=2) / most
            steps = steps.reshape(*fastest.shape, -1)
        origin, destination = (
            np.add.outer(classes * x, np.arange(classes)).ravel().astype(np.uint32)
            for x in (first.origin, first.destination)
        )
        depth, found = int(tree.depth.max()) + 1, np.empty((len(ends), len(start)))
        segments = (
            tree.parent.astype(np.int64, copy=False),
            tree.depth,
            tree.begin,
            tree.end,
            regime,
        )
        work = np.tile(start, (depth + 1, 1)), np.full(depth, -1), np.empty((2, len(start)))
        chain = np.minimum(edges, until), origin, destination, steps, fastest
        carry(segments, ends, chain, *work, found)
        return found

    def _rates(self, tree: PathTree) -> tuple[Array, Array, Array]:
        """The periods' edges; each segment's regime; rates by period, regime, transition, class."""
        if self.known:
            return self.known
        first, model = self.components[0], CompiledModel(self.components, (), ())
        edges, (regimes, regime) = period_edges(model, tree.end.max()), tree.regimes(first.sources)
        states = dict(zip(first.sources, regimes.T[:, :, None, None]))
        rates = np.empty((len(edges) - 1, len(regimes), len(first.origin), len(self.components)))
        for t, out in zip(edges, rates):
            pieces = _class_rates(model.at(t).components, states, len(regimes))
            np.concatenate(list(pieces), axis=2, out=out)
        finite(float(rates.sum()))
        return edges, regime, rates

    def _exits(self, rates: Array) -> Array:
        exits = np.zeros((*rates.shape[:2], *self.start.shape))
        states, first = np.unique(self.components[0].origin, return_index=True)
        exits[:, :, states] = np.add.reduceat(rates, first, axis=2)
        return exits


def _class_rates(
    components: Iterable[Component], states: dict[Any, Array], regimes: int
) -> Iterator[Array]:
    """By regime, transition and class: in one piece for classes that differ only in base rates."""
    for _, run in groupby(
        components, lambda c: (id(c.links), id(c.multiplicity), c.base_rates.sources)
    ):
        first, *_ = alike = list(run)
        values = np.array([c.base_rates.values for c in alike])
        stacked = replace(first, base_rates=Table((_CLASS, *first.base_rates.sources), values))
        moves = np.arange(len(first.origin))[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            rates = stacked.rates({**states, _CLASS: np.arange(len(alike))}, moves)
        yield np.broadcast_to(rates, (regimes, len(moves), len(alike)))


def cohorts(split: PrimarySet, names: Iterable[Name]) -> list[Cohort]:
    """The components named, in cohorts that are small enough to be one chunk of work."""
    shocks: dict[Name, tuple[int, ...]] = defaultdict(tuple)
    for number, shock in enumerate(split.primary.shocks):
        for name in shock.members:
            shocks[name] += (number,)
    start = {table.sources[0]: table.values for table in split.secondary.start}
    found: list[Cohort] = []
    classes: dict[Any, dict[Any, list[Name]]] = defaultdict(lambda: defaultdict(list))
    shapes: dict[Any, Any] = {}
    for name in names:
        if name in split.primary.by_name:
            c = split.primary.by_name[name]
            found.append(Cohort((c,), ([name],), np.eye(c.size, 1), ((),)))
            continue
        c = split.secondary.by_name[name]
        exits = c.has_exits and c.after_shock.tobytes()
        family = id(c.links), id(c.origin), id(c.multiplicity), c.base_rates.sources, exits
        if family not in shapes:
            shapes[family] = c.sources, c.size, c.origin.tobytes(), c.destination.tobytes(), exits
        key = family, array_key(c.base_rates.values), start[name].tobytes(), shocks[name]
        classes[shapes[family]][key].append(name)
    rank = {family: i for i, family in enumerate(shapes)}
    for (_, size, *_), by_key in classes.items():
        ordered = [by_key[key] for key in sorted(by_key, key=lambda key: rank[key[0]])]
        most = max(_COHORT_STATES // size, 1)
        for members in (ordered[i : i + most] for i in range(0, len(ordered), most)):
            first = [x[0] for x in members]
            components = tuple(split.secondary.by_name[x] for x in first)
            starts = np.column_stack([start[x] for x in first])
            found.append(
                Cohort(components, tuple(members), starts, tuple(shocks[x] for x in first))
            )
    return found
