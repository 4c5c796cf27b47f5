"""A model as the bands of the matrix-free operator.

The first few components make up the place within a block, and the rest the block. Contagion adds
and multiplies source by source, so a rate splits into a table by place and a table by block. A
rule or a swap does not split: the place tables are repeated for each state of its sources.
"""

import math
from collections.abc import Iterator
from itertools import accumulate
from operator import mul
from typing import Any, cast

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.tables import LANES, Band, Blocks, Scatter
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import CompiledShock, Component

_WIDTH = 512
_MAX_BLOCKS = 2**17
_MAX_TABLE_CELLS = 2**25
_MAX_MOVES = 2**13


def split_states(compiled: CompiledModel) -> tuple[CompiledModel, CompiledModel] | None:
    """The components of the place and of the block; None if the tables would not be compact."""
    if sum(len(component.origin) for component in compiled.components) > _MAX_MOVES:
        return None
    wanted = max(_WIDTH, compiled.size / _MAX_BLOCKS)
    widths = list(accumulate((component.size for component in compiled.components), mul))
    cut = 1 + min(
        range(len(widths)), key=lambda i: (widths[i] < LANES, abs(math.log(widths[i] / wanted)))
    )
    places, blocks = (
        CompiledModel(compiled.components[:cut], (), ()),
        CompiledModel(compiled.components[cut:], (), ()),
    )
    tables = sum(_unsplit(c, blocks).size * len(c.origin) for c in compiled.components)
    tables += sum(shock.rate.values.size for shock in compiled.shocks)
    if places.size < LANES or tables * places.size > _MAX_TABLE_CELLS:
        return None
    return places, blocks


def tile(compiled: CompiledModel) -> Blocks:
    """The bands of a model whose rates are numbers, and whose states can be split."""
    places, blocks = cast(Any, split_states(compiled))
    tiling = _Tiling(places, blocks)
    bands = [band for component in compiled.components for band in tiling.bands(component)]
    scatters = list(map(tiling.scatter, compiled.shocks))
    return Blocks(places.size, blocks.shape[::-1], bands, scatters)


def _unsplit(component: Component, blocks: CompiledModel) -> CompiledModel:
    """The block components that act on `component` through a rule or a swap."""
    names = {
        *component.base_rates.sources,
        *(e.source for e in component.effects if e.kind == "swap"),
    }
    return CompiledModel(
        tuple(c for c in blocks.components if c.name in names - {component.name}), (), ()
    )


class _Tiling:
    def __init__(self, places: CompiledModel, blocks: CompiledModel) -> None:
        self._places, self._blocks = places, blocks
        self._place = places.digits(np.arange(places.size))
        self._block = blocks.digits(np.arange(blocks.size))

    def _table(self, unsplit: CompiledModel) -> Array:
        table = np.zeros(self._blocks.size, dtype=np.int64)
        for source, stride in unsplit.strides.items():
            table += stride * self._block[source]
        return table

    def scatter(self, shock: CompiledShock) -> Scatter:
        places, blocks = self._places, self._blocks
        unsplit = CompiledModel(
            tuple(c for c in blocks.components if c.name in shock.rate.sources), (), ()
        )
        rates = shock.at({**self._place, **unsplit.digits(np.arange(unsplit.size)[:, None])})
        return Scatter(
            blocks.shock_destinations(shock).ravel(),
            places.shock_destinations(shock).ravel(),
            np.broadcast_to(rates, (unsplit.size, places.size)),
            self._table(unsplit),
        )

    def bands(self, component: Component) -> Iterator[Band]:
        name = component.name
        unsplit = _unsplit(component, self._blocks)
        table = self._table(unsplit)
        merged: dict[tuple[int, bytes, bytes], Band] = {}
        for move in range(len(component.origin)):
            level, weight = self._by_place(component, move, unsplit)
            origin, distance = (
                component.origin[move],
                component.destination[move] - component.origin[move],
            )
            if name in self._block:
                rows = np.flatnonzero(self._block[name] == origin)
                scale, slope = self._by_block(component, move, unsplit, rows)
                entered = rows + distance * self._blocks.strides[name]
                yield Band(rows, entered, 0, scale, slope, level, weight, table[rows])
                continue
            # Transitions of one length leave different places, so they can share a band.
            rows, here = np.arange(self._blocks.size), self._place[name] == origin
            scale, slope = self._by_block(component, move, unsplit, rows)
            shift = int(distance * self._places.strides[name])
            band = merged.setdefault(
                (shift, scale.tobytes(), slope.tobytes()),
                Band(rows, rows, shift, scale, slope, 0 * level, 0 * weight, table),
            )
            band.level[:, here] += level[:, here]
            band.weight[here] += weight[here]
        yield from merged.values()

    def _by_place(
        self, component: Component, move: int, unsplit: CompiledModel
    ) -> tuple[Array, Array]:
        """The rate with the split block sources left out, and what multiplies their adds."""
        tabled = unsplit.digits(np.arange(unsplit.size)[:, None])
        states = {**self._place, **tabled, component.name: component.origin[move]}
        total = component.summed(states, move, states)
        weight = np.full(self._places.size, float(component.multiplicity[move]))
        weight *= component.multiplier(states, move, states.keys() - tabled.keys())
        return np.broadcast_to(total, (unsplit.size, len(weight))) * weight, weight

    def _by_block(
        self, component: Component, move: int, unsplit: CompiledModel, rows: Array
    ) -> tuple[Array, Array]:
        """What the block sources multiply the rate by, and what they add to it."""
        states = {
            name: digit[rows] for name, digit in self._block.items() if name != component.name
        }
        scale = np.ones(len(rows)) * component.multiplier(states, move, states)
        return scale, scale * component.added(states, move, states.keys() - unsplit.names)[1]
