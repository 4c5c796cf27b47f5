"""A compiled model, sorted into the kinds and classes that class_layout.py describes."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from markovcredit._lib.arrays import joined, offsets_of
from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.simulation.grouped.layout import (
    APART,
    CLASS,
    FEED,
    GRADES,
    ITSELF,
    KIND,
    LINK,
    MEMBER,
    MOVE,
    NAME,
    ROW,
    RULE,
    ClassTables,
    Features,
    State,
)
from markovcredit.simulation.next_reaction.tables import EFFECT_KINDS, MULTIPLY, clocks_of
from markovcredit.simulation.rate_bounds import time_cells
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.effects import Group

# A kind of several names has a row for each state, which is too many for pools.
_MAX_ROWS = 64
# Hiding a kind costs as much as so many migrations on each path, and so many at each default.
_HIDING_COST = 10, 2


class _Runs:
    """Arrays laid end to end, each of them once."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._places: dict[Hashable, int] = {}
        self._length = 0

    def place(self, key: Hashable, make: Callable[[], Array]) -> int:
        """Where the array for `key` begins, along the last axis. It is made if it is new."""
        if key not in self._places:
            self._places[key] = self._length
            self.arrays.append(make())
            self._length += self.arrays[-1].shape[-1]
        return self._places[key]

    def of(self, values: Array) -> int:
        """Where an array of integers begins."""
        return self.place((values.dtype, values.tobytes()), lambda: values)


def class_tables(
    compiled: CompiledModel,
    start: float,
    horizon: float,
    states: Array,
    features: Features | None = None,
    shown: Sequence[Array] | None = None,
) -> ClassTables:
    """The arrays for paths from `states`.

    `shown` has a code for each state of each component. Only changes of it are reported.
    """
    count = len(compiled.components) + len(compiled.shocks)
    if features is None:
        features = Features(np.zeros(count, int), np.zeros(count, int), np.array([horizon]), 2)
    return _Builder(compiled, start, horizon, states, features).tables(shown)


def _standing(component: Component, source: Any) -> int:
    if isinstance(source, Group):
        return MEMBER if component.name in source.members else APART
    return ITSELF if source == component.name else APART


def _records(rows: list[dict[str, Any]], dtype: np.dtype[Any]) -> Array:
    found = np.zeros(len(rows), dtype)
    for field in rows[0] if rows else ():
        found[field] = [row[field] for row in rows]
    return found


def _masks(hidden: Array, links: Array, moves: Array, integers: Array) -> Array:
    """The masks of the links to hidden kinds, as matrices. It fills in each link's `mask`."""
    masks: list[Array] = []
    for kind in hidden:
        own = moves[kind["move"] : kind["move_end"]]
        places = np.where(own["adverse"], GRADES, own["destination"]), own["origin"]
        for link in links[kind["link"] : kind["link_end"]]:
            if link["effect"] == MULTIPLY:
                link["mask"] = len(masks)
                masks.append(np.zeros((GRADES + 1, GRADES)))
                masks[-1][places] = integers[link["mask_at"] + own["local"]]
    return np.array(masks).reshape(-1, GRADES + 1, GRADES)


class _Builder:
    def __init__(
        self, compiled: CompiledModel, start: float, end: float, states: Array, features: Features
    ) -> None:
        order = range(len(compiled.components))
        self.compiled, self.features = compiled, features
        self.cells, self.given = time_cells(compiled, start, end), clocks_of(compiled, order)
        rates = len(self.cells.models) * max(c.base_rates.values.size for c in self.given)
        require_memory(40 * rates, "the simulator's rates", "use smaller pools or factors")
        self.numeric = [clocks_of(model, order) for model in self.cells.models]
        self.number = dict(zip(compiled.names, order))
        self.names = np.zeros(len(self.given), NAME)
        self.names["state"][: len(states)] = states
        self.integers, self.amounts = _Runs(), _Runs()
        self.rates: list[Array] = []
        self.kinds: list[dict[str, Any]] = []
        self.rows: list[dict[str, Any]] = []
        self.classes: list[dict[str, Any]] = []
        self.links: list[dict[str, Any]] = []
        self.rules: list[tuple[int, int]] = []
        self.moves: list[Array] = []
        self.shapes: dict[Hashable, tuple[Array, int, int]] = {}
        self.feeds: dict[Any, int] = {}
        self.effects: dict[int, dict[Hashable, Array]] = defaultdict(dict)
        self.first_class = [0] * len(self.given)
        self.move_count = self.level_count = self.member_count = 0
        self.links_vary = False

    def tables(self, shown: Sequence[Array] | None) -> ClassTables:
        base_at = list(map(self._base_at, range(len(self.given))))
        for members in (by_kind := self._kinds(base_at)):
            self._add_kind(members, base_at)
        require_memory(4 * self.member_count, "the simulator's tables", "use fewer firms or states")
        kinds, classes = _records(self.kinds, KIND), _records(self.classes, CLASS)
        links, components = _records(self.links, LINK), len(self.compiled.components)
        feeds, readers, census, roles = self._feeds(links)
        if shown is None:
            every = np.arange(max(c.size for c in self.given))
            self.names["shown_at"][:components] = self.integers.of(every)
        else:
            self.names["shown_at"][:components] = list(map(self.integers.of, shown))
        self.names["shown_at"][components:] = self.integers.of(np.zeros(2, int))
        struck = [self.number[x] for shock in self.compiled.shocks for x in shock.members]
        after_shock_at = [self.integers.of(self.given[name].after_shock) for name in struck]
        integers, amounts = joined(self.integers.arrays, np.uint32), np.hstack(self.amounts.arrays)
        means = (np.diff(self.cells.dates)[:, None] * amounts).sum(axis=0)
        kinds["hidden"] = [self._hides(*x, integers, means) for x in zip(kinds, by_kind)]
        hidden = np.flatnonzero(kinds["hidden"])
        kinds["block"][hidden] = np.arange(len(hidden))
        opening = State(
            self.names,
            self._members(kinds, classes),
            kinds,
            _records(self.rows, ROW),
            np.zeros(self.level_count),
            classes,
            np.frombuffer(b"".join(x.tobytes() for x in self.moves), MOVE).copy(),
            census,
        )
        return ClassTables(
            opening,
            self.cells.dates,
            self.features.stage_dates,
            np.flatnonzero(kinds["stages"]),
            hidden,
            links,
            _masks(kinds[hidden], links, opening.moves, integers),
            self.links_vary,
            feeds,
            readers,
            offsets_of(list(map(len, roles))),
            np.array([feed for role in roles for feed in role], dtype=np.uint32),
            np.array(self.rules, dtype=np.uint32).reshape(-1, 2),
            integers,
            np.array(base_at, dtype=np.uint32),
            self._default_states(),
            offsets_of([0] * components + [len(shock.members) for shock in self.compiled.shocks]),
            np.array(struck, dtype=np.uint32),
            np.array(after_shock_at, dtype=np.uint32),
            amounts,
            self.cells.curve_at(self.rates),
            self.cells.pieces,
        )

    def _hides(self, kind: Any, members: list[int], integers: Array, means: Array) -> bool:
        """Whether nothing sees a kind's migrations, and they are too many to draw one by one."""
        c = self.given[members[0]]
        if kind["single"] or kind["thinned"] or not 2 <= (grades := c.size - 1) <= GRADES:
            return False
        if c.defaults.tolist() != [0] * grades + [1] or (c.origin == grades).any():
            return False
        # A shock must see which names have left by another exit.
        exiting = (self.given[x].name for x in members if self.given[x].has_exits)
        if any(self.compiled.places[name][2] for name in exiting):
            return False
        names = self.names[members]
        codes = integers[np.union1d(names["shown_at"], names["effect_at"])[:, None] + range(grades)]
        if (codes != codes[:, :1]).any():
            return False
        held = np.bincount(names["state"], minlength=c.size)[c.origin]
        expected = held * means[kind["base_at"] :][: len(held)]
        fixed, each = _HIDING_COST
        return bool(expected[~c.defaulting].sum() >= fixed + each * expected[c.defaulting].sum())

    def _default_states(self) -> Array:
        distinct = {id(c.defaults): c for c in self.given}
        return np.array([distinct[id(c.defaults)].default_state or 0 for c in self.given], "u4")

    def _place(self, given: Array, name: int, read: Callable[[Component], Array]) -> int:
        """Where an array of the model's rates lies among the amounts."""

        def by_cell() -> Array:
            self.rates.append(given)
            return np.array([read(cell[name]).ravel() for cell in self.numeric], dtype=float)

        return self.amounts.place((given.dtype, given.tobytes()), by_cell)

    def _base_at(self, name: int) -> int:
        return self._place(self.given[name].base_rates.values, name, lambda c: c.base_rates.values)

    def _kinds(self, base_at: list[int]) -> list[list[int]]:
        amounts = np.concatenate(self.amounts.arrays, axis=1)
        means = (np.diff(self.cells.dates)[:, None] * amounts).sum(axis=0)
        sizes = np.array([c.base_rates.values.size for c in self.given])
        ends = np.column_stack([base_at, base_at + sizes]).ravel()
        totals = np.add.reduceat(np.append(means, 0.0), ends)[::2]
        octaves = np.where(totals > 0, np.frexp(totals)[1], -np.inf).tolist()
        kinds, stages = defaultdict(list), self.features.stages.tolist()
        for name, c in enumerate(self.given):
            if stages[name] or c.size > _MAX_ROWS or name >= len(self.number):
                kinds[name,].append(name)
                continue
            # A swap subtracts the base rate, so that a bound on that is no bound on the sum.
            swaps = any(link.kind == "swap" for link in c.links)
            key: Any = (
                *(x.tobytes() for x in (c.origin, c.destination, c.multiplicity, c.defaults)),
                c.base_rates.sources,
                id(c.links),
                base_at[name] if swaps else octaves[name],
                *(_standing(c, link.source) for link in c.links),
            )
            kinds[key].append(name)
        return list(kinds.values())

    def _shape(self, c: Component) -> tuple[Array, int, int]:
        """A component's moves, where those out of each state begin, and the most out of any."""
        key = tuple(map(id, (c.origin, c.destination, c.multiplicity, c.defaults)))
        if key not in self.shapes:
            adverse = c.defaulting if c.defaults.any() else c.destination > c.origin
            order = np.lexsort((adverse, c.origin))
            moves = np.zeros(len(order), MOVE)
            moves["local"], moves["adverse"] = order, adverse[order]
            for field in ("origin", "destination", "multiplicity"):
                moves[field] = getattr(c, field)[order]
            leaving = np.bincount(c.origin, minlength=c.size)
            self.shapes[key] = moves, self.integers.of(offsets_of(leaving)), int(leaving.max())
        return self.shapes[key]

    def _add_kind(self, members: list[int], base_at: list[int]) -> None:
        first, single = members[0], len(members) == 1
        c, distinct = self.given[first], {base_at[name]: name for name in members}
        moves, leaving_at, width = self._shape(c)
        kind = {
            "row": len(self.rows),
            "first_class": len(self.classes),
            "move": self.move_count,
            "link": len(self.links),
            "rule": len(self.rules),
            "leaving_at": leaving_at,
            "base_at": base_at[first] if len(distinct) == 1 else self._bound(distinct),
            "width": width,
            "size": c.size,
            "single": single,
            "thinned": len(distinct) > 1 or len(self.cells.pieces) > 0,
            "stages": self.features.stages[first],
            "feature": self.features.first[first],
        }
        self.moves.append(moves)
        self.move_count += len(moves)
        self._add_links(first)
        for state in [self.names["state"][first]] if single else range(c.size):
            self.rows.append({"state": state, "level_at": self.level_count})
            self.level_count += width
        labelled = defaultdict(list)
        for name in members:
            labelled[self.features.first[name]].append(name)
        for feature, names in labelled.items():
            for name in names:
                self.first_class[name] = len(self.classes)
            for row in range(kind["row"], len(self.rows)):
                place = {"member_at": self.member_count, "row": row, "kind": len(self.kinds)}
                self.classes.append(place | {"feature": feature})
                self.member_count += len(names)
        ends: dict[str, list[Any]] = {
            "row": self.rows,
            "class": self.classes,
            "link": self.links,
            "rule": self.rules,
        }
        kind |= {f"{field}_end": len(items) for field, items in ends.items()}
        self.kinds.append(kind | {"move_end": self.move_count})

    def _bound(self, distinct: dict[int, int]) -> int:
        """The place of the greatest base rates of some names, under which each is thinned."""
        bases = [[cell[x].base_rates.values for x in distinct.values()] for cell in self.numeric]
        greatest: Array = np.max(bases, axis=1).reshape(len(bases), -1)
        self.rates.append(greatest[0])
        return self.amounts.place(object(), lambda: greatest)

    def _add_links(self, name: int) -> None:
        c = self.given[name]
        for i, link in enumerate(c.links):
            amount_at = self._place(link.amounts, name, lambda x, i=i: x.links[i].amounts)  # type: ignore[misc]
            times_at, standing = self.integers.of(link.multiplicity), _standing(c, link.source)
            self.links_vary |= link.amounts.dtype == object
            places = times_at, self.integers.of(link.move_mask), amount_at
            feed = self._add_link(EFFECT_KINDS[link.kind], link.source, standing, *places)
            if standing != ITSELF and (times_at, amount_at) not in self.effects[feed]:
                amounts = link.amounts.tolist() if link.kind != "swap" else 0 * link.multiplicity
                self.effects[feed][times_at, amount_at] = _first_alike(
                    (n, x if isinstance(x, float | np.integer) else (id(x),)) if n else 0
                    for n, x in zip(link.multiplicity.tolist(), amounts)
                )
        shape = c.base_rates.values.shape
        for axis, source in enumerate(c.base_rates.sources):
            self.rules.append((self.number[source], int(np.prod(shape[axis + 1 :]))))
            feed = self._add_link(RULE, source, APART, 0, 0, 0)
            self.effects[feed][RULE] = np.arange(shape[axis])

    def _add_link(self, effect: int, source: Any, standing: int, *places: int) -> int:
        feed = self.feeds.setdefault(source, len(self.feeds))
        self.links.append(
            dict(zip(LINK.names or (), (effect, len(self.kinds), feed, standing, *places)))
        )
        return feed

    def _feeds(self, links: Array) -> tuple[Array, Array, Array, list[tuple[int, ...]]]:
        """The feeds, their readers, the census and the roles. It fills in each name's role."""
        readers = np.flatnonzero(links["standing"] != ITSELF)
        readers = readers[np.argsort(links["feed"][readers], kind="stable")]
        reader_at = np.searchsorted(links["feed"][readers], np.arange(len(self.feeds) + 1))
        members = [
            [self.number[x] for x in (source.names if isinstance(source, Group) else [source])]
            for source in self.feeds
        ]
        belongs: list[list[int]] = [[] for _ in self.given]
        for feed, names in enumerate(members):
            for name in names if feed in self.effects else ():
                belongs[name].append(feed)
        roles: dict[Any, tuple[int, int]] = {}
        keys = [(c.size, *feeds) for c, feeds in zip(self.given, belongs)]
        for size, *own in dict.fromkeys(keys):
            codes = [x.tolist() for feed in own for x in self.effects[feed].values()]
            alike = _first_alike(zip(*codes)) if codes else np.zeros(size, int)
            roles[(size, *own)] = len(roles), self.integers.of(alike)
        self.names["role"], self.names["effect_at"] = np.array([roles[key] for key in keys]).T
        acting = joined(self.integers.arrays)[self.names["effect_at"] + self.names["state"]]
        feeds = np.zeros(len(members), FEED)
        feeds["name"], feeds["grouped"] = [x[0] for x in members], [len(x) > 1 for x in members]
        feeds["size"] = [self.given[x[0]].size for x in members]
        feeds["census_at"] = offsets_of(feeds["size"] * feeds["grouped"])[:-1]
        feeds["reader"], feeds["reader_end"] = reader_at[:-1], reader_at[1:]
        census = [
            np.bincount(acting[x], minlength=self.given[x[0]].size) for x in members if len(x) > 1
        ]
        return feeds, readers.astype(np.uint32), joined(census), [key[1:] for key in roles]

    def _members(self, kinds: Array, classes: Array) -> Array:
        """The members of the classes at the start. It fills in the counts, and each name's slot."""
        names = self.names
        names["first_class"] = first = np.array(self.first_class)
        held = first + names["state"] * (kinds["single"][classes["kind"][first]] == 0)
        classes["count"] = np.bincount(held, minlength=len(classes))
        order = np.argsort(held, kind="stable")
        rank = np.arange(len(names)) - offsets_of(classes["count"])[held[order]]
        names["slot"][order] = classes["member_at"][held[order]] + rank
        members = np.zeros(self.member_count, np.uint32)
        members[names["slot"]] = np.arange(len(names))
        return members


def _first_alike(keys: Any) -> Array:
    """For each key, the position of the first that equals it."""
    first: dict[Hashable, int] = {}
    return np.array([first.setdefault(key, i) for i, key in enumerate(keys)])
