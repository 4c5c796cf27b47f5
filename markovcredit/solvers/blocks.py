"""The jump matrix of a generator given as bands, stepped by compiled loops on every core."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from markovcredit.solvers.bands import Blocks
from markovcredit.solvers.system import Array, Walk

_TASKS_A_THREAD = 8
_ALIGNMENT = 64


def _aligned_zeros(size: int) -> Array:
    spare = np.zeros(size + _ALIGNMENT // 8)
    begin = -spare.ctypes.data % _ALIGNMENT // 8
    return spare[begin : begin + size]


def _grouped(keys: list[Array], count: int) -> tuple[Array, Array]:
    """The order that groups entries by block, and where each block's entries begin."""
    blocks = np.concatenate([np.empty(0, dtype=np.int64), *keys])
    bounds = np.concatenate([[0], np.cumsum(np.bincount(blocks, minlength=count))])
    return np.argsort(blocks, kind="stable"), bounds


class _Tables:
    """Tables by place, each kept once so that they stay in cache."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._offsets: dict[bytes, int] = {}

    def offset(self, table: Array, shift: int) -> int:
        key = np.roll(table, shift).tobytes()
        return self._offsets.setdefault(key, len(self._offsets) * self._width)

    def flat(self) -> Array:
        flat = _aligned_zeros(len(self._offsets) * self._width)
        flat[:] = np.frombuffer(b"".join(self._offsets))
        return flat


def _terms(blocks: Blocks, *, inflow: bool) -> tuple[Array, Array, Array, Array]:
    """The kernel's terms: by block entered for the inflow, or by block left for the exit rates."""
    tables, width = _Tables(blocks.width), blocks.width
    order, bounds = _grouped(
        [band.destination if inflow else band.origin for band in blocks.bands], blocks.count
    )
    offsets, factors = np.zeros((len(order), 3), dtype=np.uint64), np.empty((len(order), 2))
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    done = 0
    for band in blocks.bands:
        rows, shift = rank[done : done + len(band.origin)], band.shift if inflow else 0
        done += len(rows)
        if inflow:
            offsets[rows, 0] = (band.origin + 1) * width - shift
        offsets[rows, 1] = np.array([tables.offset(t, shift) for t in band.level])[band.table]
        offsets[rows, 2] = tables.offset(band.weight, shift)
        factors[rows, 0], factors[rows, 1] = band.scale, band.slope
    return bounds, offsets, factors, tables.flat()


class BlockOperator:
    """The jump matrix of a generator given as `Blocks`."""

    def __init__(self, blocks: Blocks) -> None:
        from markovcredit.solvers import kernels

        self._kernels, self.count, self.width = kernels, blocks.count, blocks.width
        self._threads = min(kernels.thread_count(), self.count)
        exits = _aligned_zeros(self.count * self.width)
        self._each_range(kernels.exit_rates, *_terms(blocks, inflow=False), self.width, exits)
        fastest = float(exits.max())
        self.rate = fastest + sum(scatter.rate for scatter in blocks.scatters)
        scale = 1 / self.rate if self.rate else 0.0
        self._stay = np.subtract(fastest, exits, out=exits)
        if self.rate:
            self._stay *= scale
        else:
            self._stay[:] = 1.0
        self._terms = _terms(blocks, inflow=True)
        self._terms[2][:] *= scale
        order, bounds = _grouped([scatter.blocks for scatter in blocks.scatters], self.count)
        places = np.array([scatter.places for scatter in blocks.scatters], dtype=np.uint32)
        shares = np.array([scatter.rate * scale for scatter in blocks.scatters], dtype=float)
        self._scatters = (bounds, order, places.reshape(-1, self.width), shares)

    def _each_range(self, kernel: Callable[..., None], *arguments: object) -> None:
        """Run a kernel over all blocks. Each is written by one call, so threads change no bit."""
        if self._threads == 1:
            kernel(0, self.count, *arguments)
            return
        cuts = np.linspace(0, self.count, _TASKS_A_THREAD * self._threads + 1).astype(int).tolist()
        # Later blocks have more inflows: starting with them evens out the threads' work.
        ranges = reversed(list(pairwise(cuts)))
        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(lambda cut: kernel(*cut, *arguments), ranges))

    def walk(self, vector: Array) -> Walk:
        """Start from a copy of `vector`."""
        return _BlockWalk(self, vector)


class _BlockWalk:
    """Two buffers, each with a block of zeros at either end for shifted reads to fall in."""

    def __init__(self, operator: BlockOperator, vector: Array) -> None:
        self._operator = operator
        self._buffers = [_aligned_zeros(len(vector) + 2 * operator.width) for _ in range(2)]
        blocks = vector.reshape(operator.count, operator.width)
        live = np.asarray(blocks.any(axis=1))
        np.copyto(self.vector.reshape(blocks.shape), blocks, where=live[:, None])
        self._live = [live, np.zeros_like(live)]

    @property
    def vector(self) -> Array:
        return self._buffers[0][self._operator.width : -self._operator.width]

    def step(self, total: Array | None = None, old: float = 0.0, new: float = 0.0) -> None:
        operator = self._operator
        operator._each_range(
            operator._kernels.sweep,
            *operator._terms,
            *operator._scatters,
            operator._stay,
            *self._live,
            *self._buffers,
            np.empty(0) if total is None else total,
            float(old),
            float(new),
        )
        self._buffers.reverse()
        self._live.reverse()
