"""The sources of contagion in the grouped tables, and the source set of each name."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from markovcredit._lib.arrays import joined, offsets_of
from markovcredit._lib.typing import Array, Name
from markovcredit.simulation.conventions import record_dtype
from markovcredit.simulation.grouped.layout import ITSELF, RULE, Source
from markovcredit.simulation.grouped.packing import PackedArrays
from markovcredit.statespace.effects import Effect, Group


class SourceTables(NamedTuple):
    """The fields of `GroupedTables` and `PathState` that have the same names."""

    sources: Array
    readers: Array
    census: Array
    source_set_at: Array
    source_sets: Array


class SourceCollector:
    """Numbers the sources as links to them are met, and notes which states act differently."""

    def __init__(self, number: dict[Name, int], sizes: list[int]) -> None:
        """`number` gives each component's place among the names, and `sizes` their states."""
        self._name_number = number
        self._sizes = sizes
        self._source_number: dict[Name | Group, int] = {}
        # By source and distinct link: for each state, the first in which the link does the same.
        self._equal_states: dict[int, dict[Hashable, Array]] = defaultdict(dict)

    def number(self, source: Name | Group) -> int:
        """The number of a source, which is given one if it is new."""
        return self._source_number.setdefault(source, len(self._source_number))

    def note_link(self, source: int, link: Effect, key: Hashable) -> None:
        """Note a link to another name. Links with the same `key` have the same amounts."""
        if key not in self._equal_states[source]:
            self._equal_states[source][key] = _first_equal(_effects_by_state(link))

    def note_rule(self, source: int, states: int) -> None:
        """Note a rule, whose rates may differ in every state of its source."""
        self._equal_states[source][RULE] = np.arange(states)

    def tables(self, links: Array, names: Array, integers: PackedArrays) -> SourceTables:
        """The tables. It also fills in the `source_set` and `effect_at` of the `names`."""
        members = [self._members(source) for source in self._source_number]
        source_sets = self._assign_source_sets(members, names, integers)

        readers = np.flatnonzero(links["relation"] != ITSELF)
        readers = readers[np.argsort(links["source"][readers], kind="stable")]
        reader_at = np.searchsorted(links["source"][readers], np.arange(len(members) + 1))

        sources = np.zeros(len(members), record_dtype(Source))
        sources["name"] = [own[0] for own in members]
        sources["is_list"] = [len(own) > 1 for own in members]
        sources["size"] = [self._sizes[own[0]] for own in members]
        sources["census_at"] = offsets_of(np.where(sources["is_list"], sources["size"], 0))[:-1]
        sources["first_reader"] = reader_at[:-1]
        sources["reader_end"] = reader_at[1:]

        acting_as = joined(integers.arrays)[names["effect_at"] + names["state"]]
        lists = (own for own in members if len(own) > 1)
        census = [np.bincount(acting_as[own], minlength=self._sizes[own[0]]) for own in lists]
        return SourceTables(
            sources=sources,
            readers=readers.astype(np.uint32),
            census=joined(census),
            source_set_at=offsets_of([len(own) for own in source_sets]),
            source_sets=np.array([source for own in source_sets for source in own], np.uint32),
        )

    def _members(self, source: Name | Group) -> list[int]:
        names = source.names if isinstance(source, Group) else [source]
        return [self._name_number[name] for name in names]

    def _assign_source_sets(
        self, members: list[list[int]], names: Array, integers: PackedArrays
    ) -> list[tuple[int, ...]]:
        """Fill in the names' `source_set` and `effect_at`, and return the sources of each set."""
        belongs_to: list[list[int]] = [[] for _ in names]
        for source in sorted(self._equal_states):
            for name in members[source]:
                belongs_to[name].append(source)
        keys = [(size, tuple(sources)) for size, sources in zip(self._sizes, belongs_to)]

        # Two states have the same effects if they do along every link from every source.
        fields: dict[tuple[int, tuple[int, ...]], tuple[int, int]] = {}
        for size, sources in dict.fromkeys(keys):
            by_link = [
                x.tolist() for source in sources for x in self._equal_states[source].values()
            ]
            equal_states = _first_equal(zip(*by_link)) if by_link else np.zeros(size, int)
            fields[size, sources] = len(fields), integers.place_of(equal_states)

        names["source_set"], names["effect_at"] = np.array([fields[key] for key in keys]).T
        return [sources for _, sources in fields]


def _effects_by_state(link: Effect) -> Iterable[Hashable]:
    """For each state of a link's source: a key that is equal where the link does the same."""
    for state, times in enumerate(link.multiplicity.tolist()):
        if times == 0 or link.kind == "swap":
            # A swap's amounts are by transition, and so are the same in every state.
            yield times
        elif isinstance(link.amounts[state], float):
            yield times, link.amounts[state]
        else:
            yield times, "by identity", id(link.amounts[state])


def _first_equal(keys: Iterable[Hashable]) -> Array:
    """For each key, the position of the first that equals it."""
    first: dict[Hashable, int] = {}
    return np.array([first.setdefault(key, i) for i, key in enumerate(keys)])
