"""A compiled model as the flat arrays that the next-reaction kernels read.

Each component and each shock has an exponential *clock*. Two-state firms come first, so that their
clocks and their transitions share numbers and one contiguous loop serves them. Time is cut into
intervals, in each of which the rates are constant; or, for functions of time, are bounds under
which the kernel thins.

A *source* is a clock whose state acts on the rates of others. One more source, the last, stands for
each clock's effects on itself. The effects on a transition are gathered in four *channels*, and its
rate is (base rate x (1 - SWAPS) + ADDED) x PRODUCT, or 0 if ZEROS counts any multiplier of zero.
"""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from markovcredit._lib.arrays import joined, offsets_of, runs, unbroadcast
from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array, Name
from markovcredit.simulation.conventions import EFFECT_KINDS, with_shocks
from markovcredit.simulation.rate_bounds import time_intervals
from markovcredit.solvers.matrix_free.tables import LANES
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.effects import Group, stacked_effects

CHANNELS = 4
ADDED, SWAPS, ZEROS, PRODUCT = range(CHANNELS)

SMALLER_MODEL = "use fewer firms or steps"

# So many untouched transitions cost less than a new span does.
_SPAN_GAP = 32
# The objects and table entries of one source's effect on one target.
_BYTES_PER_PAIR = 400


class NextReactionTables(NamedTuple):
    """An array named ``*_at`` says where each item's entries begin in another array."""

    dates: Array
    """(intervals + 1,) The ends of the intervals."""
    order: Array
    """(components,) The number, in the compiled model, of each clock's component."""
    firms: int
    """How many of the clocks are two-state firms."""
    state_at: Array
    """(clocks + 1,) Where the clock's local states begin among all."""
    transition_at: Array
    """(local states + 1,) Where the transitions out of the state begin among all."""
    destination: Array
    """(transitions,) The state entered."""
    multiplicity: Array
    """(transitions,) How many names of a pool can make it."""
    after_shock: Array
    """(local states,) Where a shock takes the state."""
    member_at: Array
    """(shocks + 1,)"""
    members: Array
    """(members,) The clocks that each shock hits."""
    base_at: Array
    """(transitions,) Where its base rate is among the amounts, before a rule's offset."""
    rule_at: Array
    """(clocks + 1,)"""
    rules: Array
    """(rules, 2) A clock that the base rates depend on, and the stride of its state among them."""
    amounts: Array
    """(intervals, amounts) Every rate of the compiled model."""
    span_at: Array
    """(sources + 1,)"""
    spans: Array
    """(spans, 3) Consecutive transitions that one source acts on: the first, their padded number,
    and their place in `impacts`."""
    impacts: Array
    """(intervals, CHANNELS, places) For each span, what each state of its source does to each of
    its transitions."""
    is_idle: Array
    """(intervals, local states + 1) Whether a source in the state does nothing."""
    is_used: Array
    """(CHANNELS,) Whether any effect is in the channel."""
    effect_at: Array
    """(clocks + 1,)"""
    effects: Array
    """(effects, 5) The effects on each clock, for thinning: the kind, the source, the places of
    its multiplicities and of its mask in `integers`, and the place of its amounts."""
    integers: Array
    """(integers,) For each effect, how often it acts in each state of its source, and whether it
    acts on each transition."""
    piece_ranges: Array
    """(intervals, amounts, 2) The pieces that give each amount. A constant has none."""
    pieces: Array
    """(pieces, 2 + terms) The two ends and the Chebyshev coefficients of each."""


def padded(length: int | Array) -> Array:
    """A loop's length, rounded up to whole vectors where that pays."""
    return np.where(length > LANES // 2, length + -length % LANES, length)


def no_effects(transitions: int) -> Array:
    """(CHANNELS, transitions) The channels of transitions on which nothing acts."""
    channels = np.zeros((CHANNELS, transitions))
    channels[PRODUCT] = 1.0
    return channels


def next_reaction_tables(
    compiled: CompiledModel, start: float, horizon: float, cure: str = SMALLER_MODEL
) -> NextReactionTables:
    """The arrays for paths from `start` to `horizon`. `cure` is for a model that is too large."""
    is_firm = [component.is_two_state for component in compiled.components]
    order = sorted(range(len(is_firm)), key=lambda i: not is_firm[i])
    clocks = with_shocks(compiled, order)
    number = {clock.name: i for i, clock in enumerate(clocks[: len(order)])}

    sources = (link.source for clock in clocks for link in clock.links)
    pairs = sum(len(source.names) for source in sources if isinstance(source, Group))
    require_memory(_BYTES_PER_PAIR * pairs, "a table of contagion, pair by pair,", cure)

    intervals = time_intervals(compiled, start, horizon)
    clocks_by_interval = [with_shocks(model, order) for model in intervals.models]
    rate_arrays = _rate_arrays(clocks)
    places = _rate_places(clocks, number, rate_arrays)
    state_at = offsets_of([clock.size for clock in clocks])
    spans = _find_spans(clocks, number)
    impacts = _impacts(clocks_by_interval, number, spans, cure)

    exits = [np.bincount(clock.origin, minlength=clock.size) for clock in clocks]
    members = [number[name] for shock in compiled.shocks for name in shock.members]
    amounts = [joined(_rate_arrays(numeric), float) for numeric in clocks_by_interval]
    is_acting = impacts != no_effects(1)
    return NextReactionTables(
        dates=intervals.dates,
        order=np.array(order, dtype=np.int64),
        firms=sum(is_firm),
        # States and transitions.
        state_at=state_at,
        transition_at=offsets_of(joined(exits)),
        destination=joined([clock.destination for clock in clocks]),
        multiplicity=joined([clock.multiplicity for clock in clocks], float),
        # Shocks.
        after_shock=joined([clock.after_shock for clock in clocks]),
        member_at=offsets_of([len(shock.members) for shock in compiled.shocks]),
        members=np.array(members, dtype=np.int64),
        # Base rates.
        base_at=places.base_at,
        rule_at=offsets_of([len(clock.base_rates.sources) for clock in clocks]),
        rules=places.rules,
        amounts=np.array(amounts),
        # Contagion, by source.
        span_at=spans.span_at,
        spans=np.column_stack([spans.first, spans.width, spans.place]),
        impacts=impacts,
        is_idle=_idle_states(is_acting.any(axis=1), spans, state_at),
        is_used=is_acting.any(axis=(0, 2)),
        # Contagion by target, and functions of time.
        effect_at=offsets_of([len(clock.effects) for clock in clocks]),
        effects=places.effects,
        integers=places.integers,
        piece_ranges=intervals.piece_ranges(rate_arrays),
        pieces=intervals.pieces,
    )


def _rate_arrays(clocks: list[Component]) -> list[Array]:
    """Each clock's base rates, followed by the amounts of the effects on it."""
    arrays = []
    for clock in clocks:
        arrays.append(unbroadcast(clock.base_rates.values).ravel())
        arrays += [effect.amounts.ravel() for effect in clock.effects]
    return arrays


class _RatePlaces(NamedTuple):
    """The fields of the tables that say where each rate is among the amounts."""

    base_at: Array
    rules: Array
    effects: Array
    integers: Array


def _rate_places(
    clocks: list[Component], number: dict[Name, int], rate_arrays: list[Array]
) -> _RatePlaces:
    places = iter(offsets_of([len(array) for array in rate_arrays]).tolist())
    base_at = []
    rules = []
    effects = []
    integers = []
    integer_count = 0

    for clock in clocks:
        shape = unbroadcast(clock.base_rates.values).shape
        base_at.append(next(places) + np.broadcast_to(np.arange(shape[-1]), len(clock.origin)))
        strides = np.cumprod(shape[:0:-1])[::-1]
        rules += [(number[name], stride) for name, stride in zip(clock.base_rates.sources, strides)]

        for effect in clock.effects:
            kind = EFFECT_KINDS[effect.kind]
            mask_at = integer_count + len(effect.multiplicity)
            effects.append((kind, number[effect.source], integer_count, mask_at, next(places)))
            integers += [effect.multiplicity, effect.transition_mask]
            integer_count = mask_at + len(effect.transition_mask)

    return _RatePlaces(
        base_at=joined(base_at),
        rules=np.array(rules, dtype=np.int64).reshape(-1, 2),
        effects=np.array(effects, dtype=np.int64).reshape(-1, 5),
        integers=joined(integers),
    )


class _Spans(NamedTuple):
    """The spans of all the sources, in order of source and then of transition."""

    span_at: Array
    """(sources + 1,)"""
    source: Array
    """(spans,)"""
    first: Array
    """(spans,) The first transition."""
    width: Array
    """(spans,) The padded number of transitions."""
    place: Array
    """(spans,) Where its impacts begin. They have `width` entries for each state of the source."""


def _find_spans(clocks: list[Component], number: dict[Name, int]) -> _Spans:
    """The transitions that each source acts on. Targets that lie close together share a span."""
    transition_at = offsets_of([len(clock.origin) for clock in clocks]).tolist()
    by_source: list[list[list[int]]] = [[] for _ in clocks]
    for clock, (first, end) in zip(clocks, pairwise(transition_at)):
        if end == first:
            continue
        for name in {effect.source for effect in clock.effects} - {clock.name}:
            spans = by_source[number[name]]
            if spans and first - spans[-1][1] <= _SPAN_GAP:
                spans[-1][1] = end
            else:
                spans.append([first, end])

    # The source of the clocks' effects on themselves has one state, and spans every transition.
    by_source.append([[0, transition_at[-1]]])
    sizes = np.array([*(clock.size for clock in clocks), 1])

    counts = [len(spans) for spans in by_source]
    source = np.arange(len(by_source)).repeat(counts)
    firsts, ends = np.array([span for spans in by_source for span in spans], dtype=np.int64).T
    widths = padded(ends - firsts)
    return _Spans(
        span_at=offsets_of(counts),
        source=source,
        first=firsts,
        width=widths,
        place=offsets_of(widths * sizes[source])[:-1],
    )


def _impacts(
    clocks_by_interval: list[list[Component]], number: dict[Name, int], spans: _Spans, cure: str
) -> Array:
    """``NextReactionTables.impacts``."""
    shape = len(clocks_by_interval), CHANNELS, int(spans.place[-1] + spans.width[-1])
    require_memory(8 * shape[0] * shape[1] * shape[2], "the simulator's tables", cure)
    impacts = np.zeros(shape)
    impacts[:, PRODUCT] = 1.0

    # Spans are found by searching keys that sort by source, and then by transition.
    transition_at = offsets_of([len(clock.origin) for clock in clocks_by_interval[0]])
    key_stride = transition_at[-1] + 1
    keys = spans.source * key_stride + spans.first

    for channels, clocks in zip(impacts, clocks_by_interval):
        for target, first in zip(clocks, transition_at):
            transitions = np.arange(len(target.origin))
            if not len(transitions):
                continue
            batches = defaultdict(list)
            for effect in target.effects:
                is_own = effect.source == target.name
                batches[effect.kind, is_own, len(effect.multiplicity)].append(effect)

            # The arrays of a batch are by effect, state of the source, and transition.
            for (kind, is_own, size), effects in batches.items():
                if is_own:
                    sources = np.full(len(effects), len(clocks))
                    states = target.origin[None]
                else:
                    sources = np.array([number[effect.source] for effect in effects])
                    states = np.arange(size)[:, None]
                wanted = sources[:, None, None] * key_stride + first
                span = np.searchsorted(keys, wanted, "right") - 1
                places = spans.place[span] + first - spans.first[span] + transitions
                if not is_own:
                    places = places + states * spans.width[span]
                _enter_effects(
                    channels, places, kind, *stacked_effects(effects, states, transitions)
                )
    return impacts


def _enter_effects(channels: Array, places: Array, kind: str, times: Array, amounts: Array) -> None:
    """Add to the channels some effects of one kind, each of which acts so many `times`."""
    if kind == "multiply":
        factors = amounts**times
        is_zero = factors == 0
        # A zero is counted apart, since it could not be divided out again.
        np.add.at(channels[ZEROS], places, is_zero)
        np.multiply.at(channels[PRODUCT], places, np.where(is_zero, 1.0, factors))
        return
    np.add.at(channels[ADDED], places, amounts * times)
    if kind == "swap":
        np.add.at(channels[SWAPS], places, times)


def _idle_states(is_acting: Array, spans: _Spans, state_at: Array) -> Array:
    """``NextReactionTables.is_idle``, from whether each impact does anything in each interval."""
    is_idle = np.ones((len(is_acting), state_at[-1] + 1), dtype=bool)
    # The last span is that of the clocks' effects on themselves, which is never skipped.
    span, state = runs(np.diff(state_at)[spans.source[:-1]])
    if len(span):
        local_states = state_at[spans.source[span]] + state
        row_at = spans.place[span] + state * spans.width[span]
        for idle, acting in zip(is_idle, is_acting):
            row_acts = np.logical_or.reduceat(acting[: spans.place[-1]], row_at)
            idle[local_states[row_acts]] = False
    return is_idle
