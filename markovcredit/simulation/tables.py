"""A compiled model as the flat arrays that the simulator's kernel reads.

Each component and each shock has an exponential clock. Two-state firms come first, so that their
clocks and their transitions share numbers and one contiguous loop serves them. Time is cut into
cells, in each of which the rates are constant; or, for functions of time, are bounds under which
the kernel thins.
"""

from collections import defaultdict
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from markovcredit import rates
from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.simulation import chebyshev
from markovcredit.solvers.matrix_free.tables import LANES
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Component
from markovcredit.statespace.effects import stacked_effects
from markovcredit.statespace.generator import JointSchedule
from markovcredit.statespace.killing import killing_component

ADDED, SWAPS, ZEROS, PRODUCT = range(4)
ADD, MULTIPLY, SWAP = range(3)

_KINDS = {"add": ADD, "multiply": MULTIPLY, "swap": SWAP}
_THINNING_CELLS = 16

_Curves = dict[int, chebyshev.ChebyshevSeries]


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
    default_state: Array
    member_at: Array
    members: Array
    own_at: Array
    """By transition: where its own rate is among the amounts, before a rule's offset."""
    rule_at: Array
    rules: Array
    """Rows of (source, stride)."""
    amounts: Array
    """By cell: every rate of the compiled model."""
    span: Array
    """By source: the first transition that it changes, their end, and its place in `impacts`."""
    impacts: Array
    """By cell and channel: what each state of each source does to the transitions in its span."""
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


def _offsets(sizes: Any) -> Array:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _joined(arrays: list[Array], dtype: type = np.int64) -> Array:
    return np.concatenate([np.empty(0, dtype=dtype), *arrays]).astype(dtype)


def _clocks(compiled: CompiledModel, order: list[int]) -> list[Component]:
    shocks = [killing_component(shock.rate) for shock in compiled.shocks]
    return [compiled.components[i] for i in order] + shocks


def _amounts(clocks: list[Component]) -> list[Array]:
    return [
        x.ravel() for c in clocks for x in (c.base_rates.values, *[e.amounts for e in c.effects])
    ]


def kernel_tables(compiled: CompiledModel, start: float, horizon: float) -> KernelTables:
    """The arrays for paths of `compiled` from `start` to `horizon`."""
    firms = [c.is_two_state for c in compiled.components]
    order = sorted(range(len(firms)), key=lambda i: not firms[i])
    clocks = _clocks(compiled, order)
    number = {c.name: i for i, c in enumerate(clocks[: len(order)])}
    dates, cells, curve_at, pieces = _cells(compiled, order, start, horizon)
    offsets = _offsets([len(c.origin) for c in clocks])
    places = iter(_offsets([len(x) for x in _amounts(clocks)]).tolist())
    own_at, rules, effects, flags, used = [], [], [], [], 0
    for c in clocks:
        own_at.append(next(places) + np.arange(len(c.origin)))
        strides = np.cumprod(c.base_rates.values.shape[:0:-1])[::-1]
        rules += [(number[name], stride) for name, stride in zip(c.base_rates.sources, strides)]
        for e in c.effects:
            mask_at = used + len(e.multiplicity)
            effects.append((_KINDS[e.kind], number[e.source], used, mask_at, next(places)))
            flags += [e.multiplicity, e.move_mask]
            used = mask_at + len(e.move_mask)
    state_at = _offsets([c.size for c in clocks])
    leaving = [np.bincount(c.origin, minlength=c.size) for c in clocks]
    return KernelTables(
        dates,
        np.array(order, dtype=np.int64),
        sum(firms),
        state_at,
        _offsets(_joined(leaving)),
        _joined([c.destination for c in clocks]),
        _joined([c.multiplicity for c in clocks], float),
        np.array([c.default_state or 0 for c in clocks], dtype=np.int64),
        _offsets([len(shock.members) for shock in compiled.shocks]),
        np.array([number[x] for shock in compiled.shocks for x in shock.members], dtype=np.int64),
        _joined(own_at),
        _offsets([len(c.base_rates.sources) for c in clocks]),
        np.array(rules, dtype=np.int64).reshape(-1, 2),
        np.array([_joined(_amounts(cell), float) for cell in cells]),
        *_impacts(cells, number, offsets, state_at),
        _offsets([len(c.effects) for c in clocks]),
        np.array(effects, dtype=np.int64).reshape(-1, 5),
        _joined(flags),
        curve_at,
        pieces,
    )


def _cells(
    compiled: CompiledModel, order: list[int], start: float, horizon: float
) -> tuple[Array, list[list[Component]], Array, Array]:
    """The dates that cut time into cells, the numeric clocks in each, `curve_at` and `pieces`."""
    schedule, dates, cells = JointSchedule(compiled), [start], []
    arrays = _amounts(_clocks(compiled, order)) if compiled.has_functions else []
    given = [rate for array in arrays for rate in array.tolist()]
    curve_at, pieces = [], [np.empty((0, 2 + chebyshev.TERMS))]
    breaks = [t for t in compiled.breaks if start < t < horizon]
    for begin, end in pairwise([start, *breaks, horizon]):
        fitted = _curves(compiled, begin, end) if end > begin else {}
        runs = {}
        for key, curve in fitted.items():
            done = sum(map(len, pieces))
            runs[key] = (done, done + len(curve.begins))
            pieces.append(np.column_stack([curve.begins, curve.ends, curve.coefficients]))
        cuts = np.linspace(begin, end, 1 + (_THINNING_CELLS if fitted else 1)).tolist()
        for left, right in chebyshev.thinning_cells(list(fitted.values()), cuts):
            schedule.at(max(left, chebyshev.FIRST_INSTANT))
            bounds = compiled.map_rates(partial(_bound, fitted, left, right), float)
            cells.append(_clocks(bounds, order))
            dates.append(right)
            curve_at.append([runs.get(id(rate), (0, 0)) for rate in given])
    runs_by_cell = np.array(curve_at, dtype=np.int64).reshape(len(cells), len(given), 2)
    return np.array(dates), cells, runs_by_cell, np.concatenate(pieces)


def _curves(compiled: CompiledModel, begin: float, end: float) -> _Curves:
    """A curve for each rate, by identity, that is a function of time in one step."""
    functions = {}

    def note(rate: Any, what: str, signed: bool) -> float:
        if rates.is_function(rates.step_at(rate, begin)):
            functions[id(rate)] = partial(rates.value_at, rate, what=what, signed=signed)
        return 0.0

    compiled.map_rates(note, float)
    fitted = chebyshev.fit(list(functions.values()), begin, end) if functions else []
    return dict(zip(functions, fitted))


def _bound(fitted: _Curves, begin: float, end: float, rate: Any, what: str, signed: bool) -> float:
    if id(rate) in fitted:
        return fitted[id(rate)].bound(begin, end)
    return rates.value_at(rate, begin, what, signed=signed)


def _impacts(
    cells: list[list[Component]], number: dict[Any, int], offsets: Array, state_at: Array
) -> tuple[Array, Array, Array, Array]:
    """What each source does to the others' transitions; and, last, what each does to its own."""
    count = len(cells[0])
    span = np.tile([offsets[-1], 0, 0], (count + 1, 1))
    span[-1, :2] = 0, offsets[-1]
    for target, c in enumerate(cells[0]):
        acting = [number[name] for name in {e.source for e in c.effects} - {c.name}]
        span[acting, 0] = np.minimum(span[acting, 0], offsets[target])
        span[acting, 1] = offsets[target + 1]
    span[:, 0] = np.minimum(span[:, 0], span[:, 1])
    span[:, 1] = span[:, 0] + padded(span[:, 1] - span[:, 0])
    sizes, widths = np.append(np.diff(state_at), 1), span[:, 1] - span[:, 0]
    places = _offsets(sizes * widths)
    span[:, 2] = places[:-1]
    require_memory(
        32 * len(cells) * int(places[-1]), "the simulator's tables", "use fewer firms or steps"
    )
    tables = np.zeros((len(cells), 4, places[-1]))
    tables[:, PRODUCT] = 1.0
    idle = np.ones((len(cells), state_at[-1] + 1), dtype=bool)
    for table, quiet, clocks in zip(tables, idle, cells):
        for target, c in enumerate(clocks):
            groups = defaultdict(list)
            for e in c.effects:
                groups[e.kind, e.source == c.name, len(e.multiplicity)].append(e)
            for (kind, own, size), effects in groups.items():
                numbers = [count if own else number[e.source] for e in effects]
                sources = np.reshape(numbers, (-1, 1, 1))
                transitions = np.arange(len(c.origin))
                states = c.origin[None] if own else np.arange(size)[:, None]
                column = places[sources] + offsets[target] - span[sources, 0] + transitions
                at = column + (0 if own else states * widths[sources])
                _enter(table, at, kind, *stacked_effects(effects, states, transitions))
        neutral = (table[:PRODUCT] == 0).all(axis=0) & (table[PRODUCT] == 1)
        for source in np.flatnonzero(widths[:-1]).tolist():
            rows = neutral[places[source] : places[source + 1]].reshape(sizes[source], -1)
            quiet[state_at[source] : state_at[source + 1]] = rows.all(axis=1)
    channels = (tables != np.array([0, 0, 0, 1])[:, None]).any(axis=(0, 2))
    return span, tables, idle, channels


def _enter(table: Array, at: Array, kind: str, times: Array, amounts: Array) -> None:
    if kind == "multiply":
        factor = amounts**times
        np.add.at(table[ZEROS], at, factor == 0)
        np.multiply.at(table[PRODUCT], at, factor + (factor == 0))
    else:
        np.add.at(table[ADDED], at, amounts * times)
        np.add.at(table[SWAPS], at, times * (kind == "swap"))
