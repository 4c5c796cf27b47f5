"""A compiled model, sorted into the rate groups and state buckets that layout.py describes."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from markovcredit._lib.arrays import joined, offsets_of
from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array, Name
from markovcredit.simulation.conventions import (
    EFFECT_KINDS,
    MULTIPLY,
    default_states,
    record_dtype,
    with_shocks,
)
from markovcredit.simulation.grouped.layout import (
    GRADES,
    ITSELF,
    MEMBER,
    OUTSIDE,
    RULE,
    Bucket,
    GroupedTables,
    Link,
    NameRecord,
    PathState,
    RateGroup,
    Row,
    Transition,
)
from markovcredit.simulation.grouped.packing import Fields, PackedArrays, as_records
from markovcredit.simulation.grouped.sources import SourceCollector
from markovcredit.simulation.rate_bounds import TimeIntervals, time_intervals
from markovcredit.simulation.weighted_paths import TransitionGroups
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.effects import Group

# A rate group of several names has a row for each state, which is too many for pools.
_MOST_ROWS = 64
# Integrating a group's migrations costs as much as drawing so many of them on each path, ...
_INTEGRATION_COST_PER_PATH = 10
# ... and so many more at each default.
_INTEGRATION_COST_PER_DEFAULT = 2
# A rate in one interval is copied a few times on its way into the tables.
_BYTES_PER_RATE = 40
_BYTES_PER_SLOT = np.dtype(np.uint32).itemsize


def grouped_tables(
    compiled: CompiledModel,
    start: float,
    horizon: float,
    states: Array,
    transition_groups: TransitionGroups,
    report_codes: Sequence[Array] | None = None,
) -> GroupedTables:
    """The arrays for paths from `start` to `horizon`, whose components open in `states`.

    `report_codes` has a code for each state of each component, and only the transitions that change
    it are reported. Left out, all are.
    """
    intervals = time_intervals(compiled, start, horizon)
    return _Builder(compiled, intervals, states, transition_groups).tables(report_codes)


class _Transitions(NamedTuple):
    """A component's transitions, sorted by origin and with the defaults last."""

    records: Array
    """(transitions,) of `Transition`."""
    exits_at: int
    most_exits: int


class _Builder:
    """Collects the records of one model, a rate group at a time."""

    def __init__(
        self,
        compiled: CompiledModel,
        intervals: TimeIntervals,
        states: Array,
        transition_groups: TransitionGroups,
    ) -> None:
        order = range(len(compiled.components))
        self.compiled = compiled
        self.transition_groups = transition_groups
        self.number = dict(zip(compiled.names, order))
        self.intervals = intervals

        # By name: its component as the model gives it; and, in each interval, with numbers.
        self.components = with_shocks(compiled, order)
        largest = max(component.base_rates.values.size for component in self.components)
        size = _BYTES_PER_RATE * len(self.intervals.models) * largest
        require_memory(size, "the simulator's rates", "use smaller pools or factors")
        self.by_interval = [with_shocks(model, order) for model in self.intervals.models]

        self.integers = PackedArrays()
        self.amounts = PackedArrays()
        # The model's own rates, in the order of the amounts, by which their series are found.
        self.given_rates: list[Array] = []
        self.base_at = [
            self._place_rates(component.base_rates.values, name, _base_rates)
            for name, component in enumerate(self.components)
        ]

        self.names = np.zeros(len(self.components), record_dtype(NameRecord))
        self.names["state"][: len(states)] = states
        self.sources = SourceCollector(self.number, [x.size for x in self.components])
        self.groups: list[Fields] = []
        self.rows: list[Fields] = []
        self.buckets: list[Fields] = []
        self.links: list[Fields] = []
        self.rules: list[tuple[int, int]] = []
        self.transitions: list[Array] = []

        self.sorted_transitions: dict[Hashable, _Transitions] = {}
        self.first_bucket = [0] * len(self.components)
        self.transition_count = 0
        self.cumulative_count = 0
        self.slot_count = 0
        self.links_vary = False

    def tables(self, report_codes: Sequence[Array] | None) -> GroupedTables:
        members_by_group = self._sort_into_groups()
        for members in members_by_group:
            self._add_group(members)
        size = _BYTES_PER_SLOT * self.slot_count
        require_memory(size, "the simulator's tables", "use fewer firms or states")
        groups = as_records(self.groups, RateGroup)
        buckets = as_records(self.buckets, Bucket)
        links = as_records(self.links, Link)

        # These are the last to add to the integers.
        sources = self.sources.tables(links, self.names, self.integers)
        self._place_report_codes(report_codes)
        shocks = self.compiled.shocks
        shock_members = [self.number[name] for shock in shocks for name in shock.members]
        after_shock = (self.components[name].after_shock for name in shock_members)
        after_shock_at = [self.integers.place_of(states) for states in after_shock]
        integers = joined(self.integers.arrays, np.uint32)

        integrals = self._rate_integrals()
        groups["is_integrated"] = [
            self._can_integrate(group, members, integers)
            and self._integration_pays(group, members, integrals)
            for group, members in zip(groups, members_by_group)
        ]
        integrated = np.flatnonzero(groups["is_integrated"])
        groups["block"][integrated] = np.arange(len(integrated))

        # Joining the bytes is quicker than concatenating thousands of arrays of records.
        transitions = b"".join(records.tobytes() for records in self.transitions)
        opening = PathState(
            names=self.names,
            members=self._fill_buckets(groups, buckets),
            groups=groups,
            rows=as_records(self.rows, Row),
            cumulative_rates=np.zeros(self.cumulative_count),
            buckets=buckets,
            transitions=np.frombuffer(transitions, record_dtype(Transition)).copy(),
            census=sources.census,
        )

        member_counts = [0] * len(self.number) + [len(shock.members) for shock in shocks]
        return GroupedTables(
            opening=opening,
            dates=self.intervals.dates,
            stage_dates=self.transition_groups.stage_dates,
            staged=np.flatnonzero(groups["bands"]),
            integrated=integrated,
            # Contagion.
            links=links,
            block_masks=_block_masks(groups[integrated], links, opening.transitions, integers),
            links_vary=self.links_vary,
            sources=sources.sources,
            readers=sources.readers,
            source_set_at=sources.source_set_at,
            source_sets=sources.source_sets,
            # Each name's own rates and states.
            rules=np.array(self.rules, dtype=np.uint32).reshape(-1, 2),
            integers=integers,
            base_at=np.array(self.base_at, dtype=np.uint32),
            default_state=default_states(self.components),
            # Shocks.
            shock_member_at=offsets_of(member_counts),
            shock_members=np.array(shock_members, dtype=np.uint32),
            after_shock_at=np.array(after_shock_at, dtype=np.uint32),
            # Rates in time.
            amounts=np.hstack(self.amounts.arrays),
            piece_ranges=self.intervals.piece_ranges(self.given_rates),
            pieces=self.intervals.pieces,
        )

    def _place_rates(self, given: Array, name: int, read: Callable[[Component], Array]) -> int:
        """Where an array of rates lies among the amounts. `read` finds it in a name's component."""

        def by_interval() -> Array:
            self.given_rates.append(given)
            rows = [read(components[name]).ravel() for components in self.by_interval]
            return np.array(rows, dtype=float)

        return self.amounts.place((given.dtype, given.tobytes()), by_interval)

    def _rate_integrals(self) -> Array:
        """(amounts,) The integral over time of each amount placed so far."""
        lengths = np.diff(self.intervals.dates)
        return (lengths[:, None] * np.hstack(self.amounts.arrays)).sum(axis=0)

    def _octaves(self) -> list[float]:
        """By name: the binary exponent of the sum of its base rates' integrals."""
        sizes = np.array([component.base_rates.values.size for component in self.components])
        ends = np.column_stack([self.base_at, self.base_at + sizes]).ravel()
        # Every other sum is from the end of one name's rates to the beginning of the next's.
        totals = np.add.reduceat(np.append(self._rate_integrals(), 0.0), ends)[::2]
        _, exponents = np.frexp(totals)
        return np.where(totals > 0, exponents, -np.inf).tolist()

    def _sort_into_groups(self) -> list[list[int]]:
        """The names of each rate group."""
        octaves = self._octaves()
        bands = self.transition_groups.bands.tolist()
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for name, component in enumerate(self.components):
            is_shock = name >= len(self.number)
            if is_shock or bands[name] or component.size > _MOST_ROWS:
                groups[name].append(name)
                continue

            # A swap subtracts the base rate, so that a bound on that is no bound on the sum.
            has_swap = any(link.kind == "swap" for link in component.links)
            key = (
                *(array.tobytes() for array in _transition_arrays(component)),
                component.base_rates.sources,
                id(component.links),
                self.base_at[name] if has_swap else octaves[name],
                *(_relation(component, link.source) for link in component.links),
            )
            groups[key].append(name)
        return list(groups.values())

    def _sort_transitions(self, component: Component) -> _Transitions:
        key = tuple(map(id, _transition_arrays(component)))
        if key in self.sorted_transitions:
            return self.sorted_transitions[key]

        if component.defaults.any():
            is_default_or_downgrade = component.defaulting
        else:
            is_default_or_downgrade = component.destination > component.origin
        order = np.lexsort((is_default_or_downgrade, component.origin))
        records = np.zeros(len(order), record_dtype(Transition))
        records["local"] = order
        records["origin"] = component.origin[order]
        records["destination"] = component.destination[order]
        records["multiplicity"] = component.multiplicity[order]
        records["is_default_or_downgrade"] = is_default_or_downgrade[order]

        exits = np.bincount(component.origin, minlength=component.size)
        exits_at = self.integers.place_of(offsets_of(exits))
        self.sorted_transitions[key] = _Transitions(records, exits_at, int(exits.max()))
        return self.sorted_transitions[key]

    def _add_group(self, members: list[int]) -> None:
        first = members[0]
        component = self.components[first]
        transitions = self._sort_transitions(component)
        # One name for each distinct array of base rates.
        distinct = list({self.base_at[name]: name for name in members}.values())
        group = {
            "first_row": len(self.rows),
            "first_bucket": len(self.buckets),
            "first_transition": self.transition_count,
            "first_link": len(self.links),
            "first_rule": len(self.rules),
            "exits_at": transitions.exits_at,
            "base_at": self._place_greatest_rates(distinct),
            "most_exits": transitions.most_exits,
            "size": component.size,
            "is_single": len(members) == 1,
            "is_thinned": len(distinct) > 1 or len(self.intervals.pieces) > 0,
            "bands": self.transition_groups.bands[first],
            "first_transition_group": self.transition_groups.first[first],
        }

        self.transitions.append(transitions.records)
        self.transition_count += len(transitions.records)
        self._add_links(first)
        self._add_rules(component)
        states = [self.names["state"][first]] if group["is_single"] else range(component.size)
        for state in states:
            self.rows.append({"state": state, "cumulative_at": self.cumulative_count})
            self.cumulative_count += transitions.most_exits
        self._add_buckets(members, range(group["first_row"], len(self.rows)))

        group["row_end"] = len(self.rows)
        group["bucket_end"] = len(self.buckets)
        group["transition_end"] = self.transition_count
        group["link_end"] = len(self.links)
        group["rule_end"] = len(self.rules)
        self.groups.append(group)

    def _place_greatest_rates(self, names: list[int]) -> int:
        """Where the greatest base rates of some names lie. Each name is thinned under those."""
        if len(names) == 1:
            return self.base_at[names[0]]
        rates = [[_base_rates(components[x]) for x in names] for components in self.by_interval]
        greatest: Array = np.max(rates, axis=1).reshape(len(rates), -1)
        self.given_rates.append(greatest[0])
        return self.amounts.place(("greatest", *names), lambda: greatest)

    def _add_buckets(self, members: list[int], rows: range) -> None:
        """Give the group being added a bucket for each row and each pair of transition groups."""
        by_transition_group = defaultdict(list)
        for name in members:
            by_transition_group[self.transition_groups.first[name]].append(name)

        for transition_group, names in by_transition_group.items():
            for name in names:
                self.first_bucket[name] = len(self.buckets)
            for row in rows:
                bucket = {
                    "member_at": self.slot_count,
                    "row": row,
                    "group": len(self.groups),
                    "transition_group": transition_group,
                }
                self.buckets.append(bucket)
                self.slot_count += len(names)

    def _add_links(self, name: int) -> None:
        """Give the group being added the links of one of its names."""
        component = self.components[name]
        for i, link in enumerate(component.links):
            fields = {
                "effect": EFFECT_KINDS[link.kind],
                "group": len(self.groups),
                "source": self.sources.number(link.source),
                "relation": _relation(component, link.source),
                "times_at": self.integers.place_of(link.multiplicity),
                "mask_at": self.integers.place_of(link.transition_mask),
                "amount_at": self._place_rates(link.amounts, name, partial(_link_amounts, i)),
            }
            self.links.append(fields)
            self.links_vary |= link.amounts.dtype == object
            if fields["relation"] != ITSELF:
                key = fields["times_at"], fields["amount_at"]
                self.sources.note_link(fields["source"], link, key)

    def _add_rules(self, component: Component) -> None:
        """Give the group being added a rule and a link for each name that its base rates read."""
        shape = component.base_rates.values.shape
        for axis, source in enumerate(component.base_rates.sources):
            self.rules.append((self.number[source], math.prod(shape[axis + 1 :])))
            fields = {
                "effect": RULE,
                "group": len(self.groups),
                "source": self.sources.number(source),
                "relation": OUTSIDE,
                "times_at": 0,
                "mask_at": 0,
                "amount_at": 0,
            }
            self.links.append(fields)
            self.sources.note_rule(fields["source"], shape[axis])

    def _place_report_codes(self, report_codes: Sequence[Array] | None) -> None:
        components = len(self.number)
        report_at = self.names["report_at"]
        if report_codes is None:
            most_states = max(component.size for component in self.components)
            report_at[:components] = self.integers.place_of(np.arange(most_states))
        else:
            report_at[:components] = [self.integers.place_of(codes) for codes in report_codes]
        # A shock's own transition is never reported.
        report_at[components:] = self.integers.place_of(np.zeros(2, int))

    def _can_integrate(self, group: np.void, members: list[int], integers: Array) -> bool:
        """Whether a group is of rated firms that fit a block, and nothing sees their grades."""
        component = self.components[members[0]]
        grades = component.size - 1
        if group["is_single"] or group["is_thinned"] or not 2 <= grades <= GRADES:
            return False
        default_is_last = component.defaults.tolist() == [0] * grades + [1]
        if not default_is_last or (component.origin == grades).any():
            return False

        # A shock must see which names have left by another exit.
        for name in members:
            if self.components[name].has_exits:
                _, _, shocks = self.compiled.places[self.components[name].name]
                if shocks:
                    return False

        # Neither what is reported nor any contagion may tell one grade from another.
        names = self.names[members]
        places = np.union1d(names["report_at"], names["effect_at"])
        codes = integers[places[:, None] + np.arange(grades)]
        return bool((codes == codes[:, :1]).all())

    def _integration_pays(self, group: np.void, members: list[int], integrals: Array) -> bool:
        """Whether a group's migrations are too many to draw one by one."""
        component = self.components[members[0]]
        in_state = np.bincount(self.names["state"][members], minlength=component.size)
        own_integrals = integrals[group["base_at"] :][: len(component.origin)]
        expected = in_state[component.origin] * own_integrals

        migrations = expected[~component.defaulting].sum()
        defaults = expected[component.defaulting].sum()
        cost = _INTEGRATION_COST_PER_PATH + _INTEGRATION_COST_PER_DEFAULT * defaults
        return bool(migrations >= cost)

    def _fill_buckets(self, groups: Array, buckets: Array) -> Array:
        """``PathState.members`` at the start. It also fills in the counts and the names' slots."""
        names = self.names
        first_bucket = np.array(self.first_bucket)
        names["first_bucket"] = first_bucket
        is_single = groups["is_single"][buckets["group"][first_bucket]]
        bucket = np.where(is_single, first_bucket, first_bucket + names["state"])
        buckets["count"] = np.bincount(bucket, minlength=len(buckets))

        order = np.argsort(bucket, kind="stable")
        place_in_bucket = np.arange(len(names)) - offsets_of(buckets["count"])[bucket[order]]
        names["slot"][order] = buckets["member_at"][bucket[order]] + place_in_bucket
        members = np.zeros(self.slot_count, np.uint32)
        members[names["slot"]] = np.arange(len(names))
        return members


def _base_rates(component: Component) -> Array:
    return component.base_rates.values


def _link_amounts(link: int, component: Component) -> Array:
    return component.links[link].amounts


def _transition_arrays(component: Component) -> tuple[Array, ...]:
    """All that describes a component's transitions, but for their rates."""
    return component.origin, component.destination, component.multiplicity, component.defaults


def _relation(component: Component, source: Name | Group) -> int:
    if isinstance(source, Group):
        return MEMBER if component.name in source.members else OUTSIDE
    return ITSELF if source == component.name else OUTSIDE


def _block_masks(integrated: Array, links: Array, transitions: Array, integers: Array) -> Array:
    """``GroupedTables.block_masks`` for some rate groups. It fills in their links' `block_mask`."""
    masks: list[Array] = []
    for group in integrated:
        own = transitions[group["first_transition"] : group["transition_end"]]
        rows = np.where(own["is_default_or_downgrade"], GRADES, own["destination"])
        for link in links[group["first_link"] : group["link_end"]]:
            if link["effect"] == MULTIPLY:
                mask = np.zeros((GRADES + 1, GRADES))
                mask[rows, own["origin"]] = integers[link["mask_at"] + own["local"]]
                link["block_mask"] = len(masks)
                masks.append(mask)
    return np.array(masks).reshape(-1, GRADES + 1, GRADES)
