"""A model as the bands of the matrix-free operator.

Each component is a digit of the state. Contagion adds and multiplies source by source, so a rate
splits into a table for each tier of digits. A rule or a swap does not split: the table by lane is
repeated for each state of its sources.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.solvers.matrix_free.tables import (
    BLOCK,
    LANE,
    ROW,
    Band,
    BandedGenerator,
    Scatter,
    Tiers,
)
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CompiledShock, Component, States

# With more entries than this the tables are no longer small, and a sparse matrix is used instead.
_MAX_TABLE_ENTRIES = 2**25
# So it is with more local transitions than this, which are sorted into bands one by one in Python.
_MAX_TRANSITIONS = 2**13
# The number of a state must fit in a 64-bit integer.
_MAX_STATES = 2**62
# A band has a scale, an added amount and a step to its level, for each row, block and group.
_TABLES_A_TIER = 3


def compact_tiers(compiled: CompiledModel) -> Tiers | None:
    """The tiers of a model's states; None if its tables would not be compact."""
    n_transitions = sum(len(component.origin) for component in compiled.components)
    if compiled.size > _MAX_STATES or n_transitions > _MAX_TRANSITIONS:
        return None

    tiers = Tiers(compiled.shape[::-1])
    lane_names = compiled.names[tiers.cuts[LANE]]
    outer_entries = _TABLES_A_TIER * sum(tiers.sizes[ROW:])
    entries = 0
    for component in compiled.components:
        outer_names = [name for name in _read_jointly(component) if name not in lane_names]
        n_levels = compiled.axes(outer_names).size
        n_bands = len(np.unique(component.destination - component.origin))
        entries += n_bands * (n_levels * tiers.sizes[LANE] + outer_entries)
    entries += sum(shock.rate.values.size for shock in compiled.shocks) * tiers.strides[BLOCK]
    return tiers if entries <= _MAX_TABLE_ENTRIES else None


def is_rising(compiled: CompiledModel) -> bool:
    """Whether no transition or shock takes a component to an earlier state."""
    if not all((c.destination > c.origin).all() for c in compiled.components):
        return False
    hit = (compiled.by_name[name] for shock in compiled.shocks for name in shock.members)
    return all((c.after_shock >= np.arange(c.size)).all() for c in hit)


def is_graded(compiled: CompiledModel) -> bool:
    """Whether every transition takes one component to its next state, as a default does."""
    steps = (c.destination - c.origin for c in compiled.components)
    return not compiled.shocks and all((step == 1).all() for step in steps)


def banded(compiled: CompiledModel, tiers: Tiers) -> BandedGenerator:
    """The bands of a model whose rates are numbers."""
    builder = _BandBuilder(compiled, tiers)
    bands = [
        builder.band(component, transitions)
        for component in compiled.components
        for transitions in _transitions_by_band(component)
    ]
    scatters = [builder.scatter(shock) for shock in compiled.shocks]
    return BandedGenerator(
        tiers=tiers, bands=bands, scatters=scatters, is_rising=is_rising(compiled)
    )


def _read_jointly(component: Component) -> list[Name]:
    """The sources of a component's rule and swaps; and if it has any, itself."""
    swaps = (effect.source for effect in component.effects if effect.kind == "swap")
    names = [*component.base_rates.sources, *swaps]
    return list(dict.fromkeys([*names, component.name])) if names else []


def _transitions_by_band(component: Component) -> Iterator[Array]:
    """Transitions that can share a band: one length, the same contagion, different origins."""
    no_links = [np.zeros_like(component.origin)]
    masks = np.array([link.transition_mask for link in component.links] or no_links).T

    # Killing may have several transitions between the same states. The n-th goes to an n-th band.
    seen = Counter[tuple[int, int, bytes]]()
    bands = defaultdict(list)
    for number, (origin, destination) in enumerate(zip(component.origin, component.destination)):
        kind = destination - origin, masks[number].tobytes()
        seen[origin, *kind] += 1
        bands[seen[origin, *kind], *kind].append(number)
    return map(np.array, bands.values())


class _Levels(NamedTuple):
    """The tables by lane of a rate that needs the states of several names at once."""

    n_tables: int
    states: States
    """The positions of those names and of the lanes' own, broadcasting to (tables, lanes)."""
    table: list[Array]
    """`Band.table`."""


class _BandBuilder:
    """Makes the bands and scatters of one model."""

    def __init__(self, compiled: CompiledModel, tiers: Tiers) -> None:
        self._compiled = compiled
        self._sizes = tiers.sizes
        # For each tier: its components, and their positions in each of its states.
        self._parts = [compiled.axes(compiled.names[cut]) for cut in tiers.cuts]
        self._digits = [part.digits(np.arange(part.size)) for part in self._parts]

    def _levels(self, names: Collection[Name]) -> _Levels:
        """One table for each joint state of those of `names` that are outside the lanes."""
        outer = self._compiled.axes(name for name in names if name not in self._digits[LANE])
        table = []
        for digits, size in zip(self._digits[ROW:], self._sizes[ROW:]):
            steps = (outer.strides[name] * digits[name] for name in outer.names if name in digits)
            table.append(sum(steps, np.zeros(size, int)))

        states = {**self._digits[LANE], **outer.digits(np.arange(outer.size)[:, None])}
        return _Levels(n_tables=outer.size, states=states, table=table)

    def scatter(self, shock: CompiledShock) -> Scatter:
        levels = self._levels(shock.rate.sources)
        lanes = self._sizes[LANE]
        rates = Band(
            tier=LANE,
            shift=0,
            level=shock.at(levels.states) * np.ones((levels.n_tables, lanes)),
            weight=np.ones(lanes),
            scale=[np.ones(size) for size in self._sizes[ROW:]],
            added=[np.zeros(size) for size in self._sizes[ROW:]],
            table=levels.table,
        )

        def destinations(parts: list[CompiledModel]) -> Array:
            names = [name for part in parts for name in part.names]
            return self._compiled.axes(names).shock_destinations(shock).ravel()

        return Scatter(
            blocks=destinations(self._parts[BLOCK:]),
            places=destinations(self._parts[:BLOCK]),
            rates=rates,
        )

    def band(self, component: Component, transitions: Array) -> Band:
        name = component.name
        own_tier = next(tier for tier, digits in enumerate(self._digits) if name in digits)
        joint_names = _read_jointly(component)
        # The same contagion acts on all of them, so the first can stand for the rest.
        first = transitions[0]

        # By own state: the band's transition out of it, and how many names can make that.
        origins = component.origin[transitions]
        leaving = np.full(component.size, first)
        leaving[origins] = transitions
        multiplicity = np.zeros(component.size)
        multiplicity[origins] = component.multiplicity[transitions]

        # What each tier multiplies and adds. The base rate goes with the own tier, if it splits.
        scale = []
        added = []
        for tier, (states, size) in enumerate(zip(self._digits, self._sizes)):
            scale.append(np.ones(size) * component.multiplier(states, first, states))
            has_base = tier == own_tier and not joint_names
            chosen = leaving[states[name]] if has_base else first
            sources = states.keys() - set(joint_names)
            added.append(np.zeros(size) + component.summed(states, chosen, sources, own=has_base))
        scale[own_tier] *= multiplicity[self._digits[own_tier][name]]

        levels = self._levels(joint_names)
        level = added[LANE]
        if joint_names:
            level = component.summed(levels.states, leaving[levels.states[name]], levels.states)

        distance = component.destination[first] - component.origin[first]
        return Band(
            tier=own_tier,
            shift=int(distance * self._parts[own_tier].strides[name]),
            level=np.atleast_2d(level * scale[LANE]),
            weight=scale[LANE],
            scale=scale[ROW:],
            added=added[ROW:],
            table=levels.table,
        )
