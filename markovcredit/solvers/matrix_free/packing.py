"""Bands and scatters as the flat arrays that the kernel reads."""

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.tables import LANES, SIGNED, UNEVEN, Band, Blocks

_ALIGNMENT = 64
_TERM = np.dtype(
    [("offset", "i8"), ("level", "u4"), ("weight", "u4"), ("scale", "f8"), ("slope", "f8")]
)


def aligned_zeros(size: int) -> Array:
    """Zeros that begin on a cache line."""
    spare = np.zeros(size + _ALIGNMENT // 8)
    begin = -spare.ctypes.data % _ALIGNMENT // 8
    return spare[begin : begin + size]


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
        tables = aligned_zeros(given.size)
        tables.reshape(given.shape)[:] = given
        signed = np.array([signed for _, signed in self._numbers], dtype=bool)
        flat = np.where((given == given[..., :1]).all(axis=2), given[..., 0], UNEVEN)
        return tables, np.ascontiguousarray(np.where(signed & (flat != 0), SIGNED, flat))


def band_terms(blocks: Blocks, *, inflow: bool) -> tuple[Array, Array, Array, Array]:
    """The terms by the block that they enter, or by the block that they leave."""
    tables = _Tables(blocks.width)
    keys = [band.destination if inflow else band.origin for band in blocks.bands]
    free = np.zeros(blocks.count + 1, dtype=np.int64)
    for key in keys:
        free[key + 1] += 1
    bounds = np.cumsum(free)
    terms, free = np.zeros(bounds[-1], dtype=_TERM), bounds.copy()
    for band, key in zip(blocks.bands, keys):
        levels, weight = tables.add(band, band.shift if inflow else 0)
        other, shift = (band.origin, -band.shift) if inflow else (band.destination, band.shift)
        rows = np.zeros(len(key), dtype=_TERM)
        rows["offset"] = (other + 1) * blocks.width + shift
        rows["level"], rows["weight"] = levels[band.table], weight
        rows["scale"], rows["slope"] = band.scale, band.slope
        terms.view("V32")[free[key]] = rows.view("V32")
        free[key] += 1
    return bounds, terms, *tables.arrays()


def scatter_terms(blocks: Blocks, *, inflow: bool) -> tuple[Array, Array, Array, Array]:
    """Where each block's entries begin; rows of (scatter, other block, table); places; rates."""
    every, rows, tables = np.arange(blocks.count), [np.empty((0, 4), dtype=np.int64)], 0
    for number, scatter in enumerate(blocks.scatters):
        own, other = (scatter.blocks, every) if inflow else (every, scatter.blocks)
        rows.append(np.column_stack([own, 0 * own + number, other, tables + scatter.table]))
        tables += len(scatter.rates)
    entries = np.concatenate(rows)
    entries = entries[np.argsort(entries[:, 0], kind="stable")]
    places = np.array([scatter.places for scatter in blocks.scatters], dtype=np.int64)
    return (
        np.searchsorted(entries[:, 0], np.arange(blocks.count + 1)),
        entries[:, 1:].copy(),
        places.reshape(-1, blocks.width),
        np.vstack([np.empty((0, blocks.width)), *(scatter.rates for scatter in blocks.scatters)]),
    )
