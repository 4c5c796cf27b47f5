"""The state probabilities of every name, given paths of the primary components.

Given a path, a secondary name is a Markov chain with stepwise rates, unless a shock has put it in
default. Names with the same rates, start and shocks are a *class*, and are solved once. Classes
with the same transitions and sources are a *cohort*, and are solved side by side.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.conditional.primary_paths import PathTree
from markovcredit.reduction.lumping import array_key
from markovcredit.reduction.primary import PrimarySet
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

    def probabilities(self, tree: PathTree, ends: Array) -> Array:
        """By path, state and class, where the segments `ends` end."""
        from markovcredit.conditional.path_kernel import carry

        first, (size, classes) = self.components[0], self.start.shape
        if first.name in tree.names:
            position = tree.states[ends, tree.names.index(first.name)]
            return 1.0 * (position[:, None, None] == np.arange(size)[:, None])
        regime, steps, fastest = self._uniformized(tree)
        depth, rows = int(tree.depth.max()) + 1, 1 if self._only_defaults else size
        stack, found = np.zeros((depth + 1, rows, classes)), np.empty((len(ends), rows, classes))
        stack[0] = 0.0 if self._only_defaults else self.start
        segments = tree.parent, tree.depth, tree.length, regime
        chain = first.origin.astype(np.int64), first.destination.astype(np.int64), steps, fastest
        carry(segments, ends, chain, stack, np.full(depth, -1), np.empty((2, rows, classes)), found)
        if self._only_defaults:
            hazard, found = -found[:, 0], np.empty((len(ends), 2, classes))
            found[:, 0] = self.start[0] * np.exp(hazard)
            found[:, 1] = self.start[1] - self.start[0] * np.expm1(hazard)
        flags = tree.states[ends, len(tree.names) :]
        for shocks in set(self.shocks) - {()}:
            struck = np.flatnonzero(flags[:, shocks].any(axis=1))[:, None]
            for c in (c for c, own in enumerate(self.shocks) if own == shocks):
                found[struck, :, c] = np.arange(size) == self.components[c].default_state
        return found

    def seconds(self, tree: PathTree) -> float:
        """About how long `probabilities` takes for all the paths of `tree`."""
        first, (size, classes) = self.components[0], self.start.shape
        reading = 6e-9 * len(tree.ends[-1].segment) * size * classes
        if first.name in tree.names or self._only_defaults:
            return reading + 5e-10 * len(tree.length) * classes
        regime, _, fastest = self._uniformized(tree)
        jumps = tree.length * fastest[regime]
        terms = float((5 + jumps + 9 * np.sqrt(jumps)).sum())
        return reading + terms * (len(first.origin) + 2 * size) * (2e-9 + 2e-10 * classes)

    @property
    def _only_defaults(self) -> bool:
        return self.components[0].size == 2 and self.components[0].origin.tolist() == [0]

    def _uniformized(self, tree: PathTree) -> tuple[Array, Array, Array]:
        """Each segment's regime; and by regime, the kernel's `step` and the largest exit rate."""
        first = self.components[0]
        regimes, regime = tree.regimes(first.sources)
        rates = np.empty((len(regimes), len(first.origin), len(self.components)))
        model = CompiledModel(self.components, (), ())
        for period in np.unique(regimes[:, 0]):
            rows = regimes[:, 0] == period
            states = dict(zip(first.sources, regimes[rows, 1:].T[:, :, None, None]))
            components = model.at(tree.starts[period]).components
            rates[rows] = np.dstack(list(_class_rates(components, states, int(rows.sum()))))
        finite(float(rates.sum()))
        exits = np.zeros((len(regimes), *self.start.shape))
        np.add.at(exits, (slice(None), first.origin), rates)
        fastest = np.maximum(exits.max(axis=(1, 2), keepdims=True), 1e-300)
        return regime, np.hstack([rates, fastest - exits]) / fastest, fastest.ravel()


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
        family = id(c.links), id(c.origin), id(c.multiplicity), c.base_rates.sources
        if family not in shapes:
            shapes[family] = c.sources, c.size, c.origin.tobytes(), c.destination.tobytes()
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
