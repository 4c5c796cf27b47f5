"""A compiled model as the flat arrays that the kernel of clocks reads.

Each component and each shock has an exponential clock. Two-state firms come first, so that their
clocks and their transitions share numbers and one contiguous loop serves them. Time is cut into
cells, in each of which the rates are constant; or, for functions of time, are bounds under which
the kernel thins.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from markovcredit._lib.arrays import joined, offsets_of, runs, unbroadcast
from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.errors import InputError
from markovcredit.simulation.rate_bounds import time_cells
from markovcredit.solvers.matrix_free.tables import LANES
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.effects import Group, stacked_effects
from markovcredit.statespace.killing import killing_component

ADDED, SWAPS, ZEROS, PRODUCT = range(4)
ADD, MULTIPLY, SWAP = range(3)

EFFECT_KINDS = {"add": ADD, "multiply": MULTIPLY, "swap": SWAP}
# So many untouched transitions cost less than a new span does.
_GAP = 32
_BYTES_A_PAIR = 400
_SMALLER = "use method='auto', or fewer firms or steps"


class KernelTables(NamedTuple):
    """Arrays named ``*_at`` say where each item's run begins in another array."""

    dates: Array
    order: Array
    """The component, in the compiled model, of each clock that has one."""
    firms: int
    state_at: Array
    """By clock: where its local states begin among all."""
    transition_at: Array
    """By local state: where the transitions out of it begin among all."""
    destination: Array
    multiplicity: Array
    """By transition: how many names of a pool can make it."""
    after_shock: Array
    """By local state: where a shock takes it."""
    member_at: Array
    members: Array
    own_at: Array
    """By transition: where its own rate is among the amounts, before a rule's offset."""
    rule_at: Array
    rules: Array
    """Rows of (source, stride)."""
    amounts: Array
    """By cell: every rate of the compiled model."""
    span_at: Array
    spans: Array
    """Runs of transitions that one source changes: rows of (first, width, place in `impacts`)."""
    impacts: Array
    """By cell and channel: what each state of each source does to the transitions in its spans."""
    idle: Array
    """By cell and local state: whether that is nothing."""
    channels: Array
    """Which channels any table uses."""
    effect_at: Array
    effects: Array
    """Rows of (kind, source, place of times, place of chosen, place of amounts)."""
    flags: Array
    curve_at: Array
    """By cell and amount: the run of pieces that gives it, which is empty for a constant."""
    pieces: Array
    """Rows of (begin, end, coefficients)."""


def padded(length: Any) -> Any:
    """A loop's length, rounded up to whole vectors where that pays."""
    return np.where(length > LANES // 2, length + -length % LANES, length)


def clocks_of(compiled: CompiledModel, order: Iterable[int]) -> list[Component]:
    """The components in the given order, and then a component for each shock."""
    shocks = [killing_component(shock.rate) for shock in compiled.shocks]
    return [compiled.components[i] for i in order] + shocks


def _amounts(clocks: list[Component]) -> list[Array]:
    return [
        x.ravel()
        for c in clocks
        for x in (unbroadcast(c.base_rates.values), *[e.amounts for e in c.effects])
    ]


def kernel_tables(compiled: CompiledModel, start: float, horizon: float) -> KernelTables:
    """The arrays for paths of `compiled` from `start` to `horizon`."""
    firms = [c.is_two_state for c in compiled.components]
    order = sorted(range(len(firms)), key=lambda i: not firms[i])
    clocks = clocks_of(compiled, order)
    number = {c.name: i for i, c in enumerate(clocks[: len(order)])}
    groups = (x.source for c in clocks for x in c.links if isinstance(x.source, Group))
    pairs = sum(len(group.names) for group in groups)
    require_memory(_BYTES_A_PAIR * pairs, "a table of contagion, pair by pair,", _SMALLER)
    timed = time_cells(compiled, start, horizon)
    cells = [clocks_of(model, order) for model in timed.models]
    offsets = offsets_of([len(c.origin) for c in clocks])
    places = iter(offsets_of([len(x) for x in _amounts(clocks)]).tolist())
    own_at, rules, effects, flags, used = [], [], [], [], 0
    for c in clocks:
        shape = unbroadcast(c.base_rates.values).shape
        own_at.append(next(places) + np.broadcast_to(np.arange(shape[-1]), len(c.origin)))
        strides = np.cumprod(shape[:0:-1])[::-1]
        rules += [(number[name], stride) for name, stride in zip(c.base_rates.sources, strides)]
        for e in c.effects:
            mask_at = used + len(e.multiplicity)
            effects.append((EFFECT_KINDS[e.kind], number[e.source], used, mask_at, next(places)))
            flags += [e.multiplicity, e.move_mask]
            used = mask_at + len(e.move_mask)
    state_at = offsets_of([c.size for c in clocks])
    leaving = [np.bincount(c.origin, minlength=c.size) for c in clocks]
    return KernelTables(
        timed.dates,
        np.array(order, dtype=np.int64),
        sum(firms),
        state_at,
        offsets_of(joined(leaving)),
        joined([c.destination for c in clocks]),
        joined([c.multiplicity for c in clocks], float),
        joined([c.after_shock for c in clocks]),
        offsets_of([len(shock.members) for shock in compiled.shocks]),
        np.array([number[x] for shock in compiled.shocks for x in shock.members], dtype=np.int64),
        joined(own_at),
        offsets_of([len(c.base_rates.sources) for c in clocks]),
        np.array(rules, dtype=np.int64).reshape(-1, 2),
        np.array([joined(_amounts(cell), float) for cell in cells]),
        *_impacts(cells, number, offsets, state_at),
        offsets_of([len(c.effects) for c in clocks]),
        np.array(effects, dtype=np.int64).reshape(-1, 5),
        joined(flags),
        timed.curve_at(_amounts(clocks) if len(timed.pieces) else []),
        timed.pieces,
    )


def _spans(
    clocks: list[Component], number: dict[Any, int], offsets: Array, sizes: Array
) -> tuple[Array, Array]:
    """`span_at` and `spans`. Targets that lie close together share a span."""
    found: list[list[list[int]]] = [[] for _ in clocks]
    for c, (first, end) in zip(clocks, pairwise(offsets.tolist())):
        for name in {e.source for e in c.effects} - {c.name} if end > first else ():
            spans = found[number[name]]
            if spans and first - spans[-1][1] <= _GAP:
                spans[-1][1] = end
            else:
                spans.append([first, end])
    found.append([[0, int(offsets[-1])]])
    span_at = offsets_of(list(map(len, found)))
    begins, ends = np.array([span for spans in found for span in spans], dtype=np.int64).T
    widths = padded(ends - begins)
    places = offsets_of(widths * sizes.repeat(np.diff(span_at)))
    return span_at, np.column_stack([begins, widths, places[:-1]])


def _impacts(
    cells: list[list[Component]], number: dict[Any, int], offsets: Array, state_at: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """What each source does to the others' transitions; and, last, what each does to its own."""
    count, sizes = len(cells[0]), np.append(np.diff(state_at), 1)
    span_at, spans = _spans(cells[0], number, offsets, sizes)
    owners, (begins, widths, places) = np.arange(count + 1).repeat(np.diff(span_at)), spans.T
    stride = offsets[-1] + 1
    keys, length = owners * stride + begins, int(places[-1] + widths[-1])
    require_memory(32 * len(cells) * length, "the simulator's tables", _SMALLER)
    tables = np.zeros((len(cells), 4, length))
    tables[:, PRODUCT] = 1.0
    idle = np.ones((len(cells), state_at[-1] + 1), dtype=bool)
    for table, quiet, clocks in zip(tables, idle, cells):
        for target, c in enumerate(clocks):
            groups = defaultdict(list)
            for e in c.effects if len(c.origin) else ():
                groups[e.kind, e.source == c.name, len(e.multiplicity)].append(e)
            for (kind, own, size), effects in groups.items():
                numbers = [count if own else number[e.source] for e in effects]
                sources = np.reshape(numbers, (-1, 1, 1))
                span = np.searchsorted(keys, sources * stride + offsets[target], "right") - 1
                transitions = np.arange(len(c.origin))
                states = c.origin[None] if own else np.arange(size)[:, None]
                column = places[span] + offsets[target] - begins[span] + transitions
                at = column + (0 if own else states * widths[span])
                _enter(table, at, kind, *stacked_effects(effects, states, transitions))
        acts = (table[:PRODUCT] != 0).any(axis=0) | (table[PRODUCT] != 1)
        rows, states = runs(sizes[owners[:-1]])
        if len(rows):
            acting = np.logical_or.reduceat(
                acts[: places[-1]], places[rows] + states * widths[rows]
            )
            quiet[(state_at[owners[rows]] + states)[acting]] = False
    channels = (tables != np.array([0, 0, 0, 1])[:, None]).any(axis=(0, 2))
    return span_at, spans, tables, idle, channels


def _enter(table: Array, at: Array, kind: str, times: Array, amounts: Array) -> None:
    if kind == "multiply":
        factor = amounts**times
        np.add.at(table[ZEROS], at, factor == 0)
        np.multiply.at(table[PRODUCT], at, factor + (factor == 0))
    else:
        np.add.at(table[ADDED], at, amounts * times)
        np.add.at(table[SWAPS], at, times * (kind == "swap"))


def unbounded_rate(t: float) -> InputError:
    """The error for a rate that thinning finds outside its bounds."""
    return InputError(
        f"at t = {t:g}, contagion makes a rate negative, or two swaps act at once on a "
        "function of time; use a smaller negative add, or Steps"
    )
