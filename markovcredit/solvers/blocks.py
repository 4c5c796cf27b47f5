"""The jump matrix of a generator given as bands, stepped by compiled loops on every core."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from markovcredit.solvers.bands import LANES, SIGNED, UNEVEN, Band, Blocks
from markovcredit.solvers.system import Array, Walk

_RANGES_A_THREAD = 32
_THREADED_STATES = 2**17
_ALIGNMENT = 64
_TERM = np.dtype(
    [("offset", "i8"), ("level", "u4"), ("weight", "u4"), ("scale", "f8"), ("slope", "f8")]
)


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
    """Tables by place, each kept once and cut into runs of `LANES` places."""

    def __init__(self, width: int) -> None:
        starts = np.minimum(np.arange(0, width, LANES), width - LANES)
        self._runs = starts[:, None] + np.arange(LANES)
        self._numbers: dict[tuple[bytes, bool], int] = {}

    def add(self, band: Band, shift: int) -> tuple[Array, int]:
        """The numbers of a band's level tables and of its weight table."""
        levels = np.roll(band.level, shift, axis=1)[:, self._runs]
        weight = np.roll(band.weight, shift)[self._runs]
        if not band.slope.any():
            weight = np.ones_like(weight) * np.asarray(levels.any(axis=(0, 2)))[:, None]
        signed = bool(band.level.min() < 0 or band.slope.min() < 0)
        return np.array([self._number(t, False) for t in levels]), self._number(weight, signed)

    def _number(self, table: Array, signed: bool) -> int:
        return self._numbers.setdefault((table.tobytes(), signed), len(self._numbers))

    def arrays(self) -> tuple[Array, Array]:
        """The tables by run; and each run's one value, or a mark if it has none."""
        given = np.frombuffer(b"".join(table for table, _ in self._numbers))
        given = given.reshape(len(self._numbers), *self._runs.shape).swapaxes(0, 1)
        tables = _aligned_zeros(given.size)
        tables.reshape(given.shape)[:] = given
        signed = np.array([signed for _, signed in self._numbers], dtype=bool)
        flat = np.where((given == given[..., :1]).all(axis=2), given[..., 0], UNEVEN)
        return tables, np.ascontiguousarray(np.where(signed & (flat != 0), SIGNED, flat))


def _terms(blocks: Blocks, *, inflow: bool) -> tuple[Array, Array, Array, Array]:
    """The kernel's terms: by block entered for the inflow, or by block left for the exit rates."""
    tables = _Tables(blocks.width)
    keys = [band.destination if inflow else band.origin for band in blocks.bands]
    free = np.zeros(blocks.count + 1, dtype=np.int64)
    for key in keys:
        free[key + 1] += 1
    bounds = np.cumsum(free)
    terms, free = np.zeros(bounds[-1], dtype=_TERM), bounds.copy()
    for band, key in zip(blocks.bands, keys):
        levels, weight = tables.add(band, band.shift if inflow else 0)
        rows = np.zeros(len(key), dtype=_TERM)
        if inflow:
            rows["offset"] = (band.origin + 1) * blocks.width - band.shift
        rows["level"], rows["weight"] = levels[band.table], weight
        rows["scale"], rows["slope"] = band.scale, band.slope
        terms.view("V32")[free[key]] = rows.view("V32")
        free[key] += 1
    return bounds, terms, *tables.arrays()


class BlockOperator:
    """The jump matrix of a generator given as `Blocks`."""

    def __init__(self, blocks: Blocks) -> None:
        from markovcredit.solvers import compiling, kernels

        self._kernels, self.count, self.width = kernels, blocks.count, blocks.width
        threads = compiling.thread_count() if self.count * self.width >= _THREADED_STATES else 1
        cuts = np.linspace(0, self.count, _RANGES_A_THREAD * threads + 1).astype(np.int64)
        ranges = np.column_stack([cuts[:-1], cuts[1:]])
        # Dealt back and forth, since the work in a range follows the digits of its number.
        owner = np.arange(len(ranges))
        owner = (owner + owner // threads) % threads
        self._ranges = [ranges[owner == thread] for thread in range(threads)]
        self._pool = ThreadPoolExecutor(max(threads - 1, 1))
        exits = _aligned_zeros(self.count * self.width)
        self._each_range(
            kernels.exit_rates, *_terms(blocks, inflow=False), np.ones(self.width), exits
        )
        fastest = float(exits.max())
        self.rate = fastest + sum(scatter.rate for scatter in blocks.scatters)
        scale = 1 / self.rate if self.rate else 0.0
        self._stay = np.subtract(fastest, exits, out=exits)
        if self.rate:
            self._stay *= scale
        else:
            self._stay[:] = 1.0
        self._terms = _terms(blocks, inflow=True)
        self._terms[1]["scale"] *= scale
        self._terms[1]["slope"] *= scale
        order, bounds = _grouped([scatter.blocks for scatter in blocks.scatters], self.count)
        places = np.array([scatter.places for scatter in blocks.scatters], dtype=np.uint32)
        shares = np.array([scatter.rate * scale for scatter in blocks.scatters], dtype=float)
        self._scatters = (bounds, order, places.reshape(-1, self.width), shares)

    def _each_range(self, kernel: Callable[..., None], *arguments: object) -> None:
        """Run a kernel over all blocks. Each is written by one call, so threads change no bit."""
        others = [self._pool.submit(kernel, ranges, *arguments) for ranges in self._ranges[1:]]
        kernel(self._ranges[0], *arguments)
        for other in others:
            other.result()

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
