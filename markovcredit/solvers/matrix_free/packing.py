"""Bands and scatters as the flat arrays that the kernel reads, which `layout.py` describes."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.solvers.matrix_free.exit_rates import PAIRS, Pair, exit_terms
from markovcredit.solvers.matrix_free.layout import (
    CONSTANT,
    END,
    FACTOR,
    GENERAL,
    INNER,
    PRODUCT,
    SIGNED,
    SUM,
    TERM,
    PackedGenerator,
    PairedExits,
    ScatterTables,
    padded,
)
from markovcredit.solvers.matrix_free.tables import (
    BLOCK,
    GROUP,
    LANE,
    LANES,
    ROW,
    Band,
    BandedGenerator,
    Tiers,
    padded_width,
)


class _Term(NamedTuple):
    """The simplest form of a band's rate, and the band as that form reads it."""

    form: int
    band: Band


def pack(generator: BandedGenerator, *, backwards: bool) -> PackedGenerator:
    """The tables that give each state its inflow; or `backwards`, the mean over its successors."""
    tiers = generator.tiers
    flows = generator.bands if backwards else [_by_destination(band) for band in generator.bands]
    paired_exits, exit_bands = exit_terms(generator)

    outer = _sorted_terms([band for band in flows if band.tier > ROW])
    inner = _sorted_terms([band for band in flows if band.tier <= ROW])
    exits = _sorted_terms([replace(band, shift=0) for band in exit_bands])
    bounds = tuple(accumulate(map(len, (outer, inner, exits)), initial=0))
    terms, by_lane, (by_row, by_block, by_group) = _term_tables([*outer, *inner, *exits], tiers)

    # The slowest digit goes first, so that the groups come out in order.
    group_shape = tiers.digits[tiers.cuts[GROUP]][::-1]
    return PackedGenerator(
        lanes=tiers.sizes[LANE],
        bounds=bounds,
        terms=terms,
        by_lane=by_lane,
        by_row=by_row,
        by_block=by_block,
        by_group=by_group,
        inner=_inner_lists([term.band for term in inner], bounds, tiers),
        paired_exits=_paired_tables(paired_exits),
        scatters=_scatter_tables(generator, backwards),
        backwards=backwards,
        row_depths=tiers.depths[ROW],
        block_depths=tiers.depths[BLOCK],
        group_digits=np.array(list(np.ndindex(group_shape)), dtype=np.int64),
    )


def _by_destination(band: Band) -> Band:
    """The band with its tables by destination, and its shift leading back to the origin."""
    if band.tier == LANE:
        level = np.roll(band.level, band.shift, axis=-1)
        weight = np.roll(band.weight, band.shift, axis=-1)
        return replace(band, shift=-band.shift, level=level, weight=weight)

    def rolled(by_tier: Sequence[Array]) -> list[Array]:
        arrays = list(by_tier)
        own = band.tier - ROW
        arrays[own] = np.roll(arrays[own], band.shift)
        return arrays

    return replace(
        band,
        shift=-band.shift,
        scale=rolled(band.scale),
        added=rolled(band.added),
        table=rolled(band.table),
    )


def _sorted_terms(bands: Sequence[Band]) -> list[_Term]:
    """The bands by form. Within a form the far ones go last, while their states are fetched."""
    return sorted(map(_as_term, bands), key=lambda term: (term.form, term.band.tier))


def _as_term(band: Band) -> _Term:
    if band.is_signed:
        return _Term(SIGNED, band)
    if len(band.level) > 1:
        return _Term(GENERAL, band)

    # With nothing added, the level can serve as the weight of an added amount of one.
    if not any(added.any() for added in band.added):
        added_one = [band.added[0] + 1, *band.added[1:]]
        band = replace(band, level=0 * band.level, weight=band.level[0], added=added_one)

    is_unweighted = (band.weight == 1).all()
    if not band.level.any():
        return _Term(CONSTANT if is_unweighted else PRODUCT, band)
    if is_unweighted and band.shift != 0 and _is_unscaled(band):
        return _Term(SUM, band)
    return _Term(GENERAL, band)


def _is_unscaled(band: Band) -> bool:
    """Whether its scales are one wherever the kernel reads them."""
    for tier, scale in enumerate(band.scale, ROW):
        # Where its own tier's scale is zero, a band is not listed.
        read = scale[scale != 0] if tier == band.tier else scale
        if not (read == 1).all():
            return False
    return True


class _LaneTables:
    """Tables by lane, end to end. Equal ones are kept once."""

    def __init__(self) -> None:
        self._places: dict[bytes, int] = {}
        self._size = 0

    def add(self, table: Array) -> int:
        """Keep a table, and say where it begins."""
        table = padded(table)
        place = self._places.setdefault(table.tobytes(), self._size)
        self._size = max(self._size, place + table.size)
        return place

    def joined(self) -> Array:
        return padded(np.frombuffer(b"".join(self._places)))


def _term_tables(terms: Sequence[_Term], tiers: Tiers) -> tuple[Array, Array, list[Array]]:
    """The `TERM` records, the tables by lane, and the `FACTOR`s by row, block and group."""
    width = padded_width(tiers.sizes[LANE])
    records = np.zeros(len(terms) + 1, TERM)
    records[-1]["form"] = END
    lane_tables = _LaneTables()
    by_tier = [np.zeros((size, len(records)), FACTOR) for size in tiers.sizes[ROW:]]

    for number, (form, band) in enumerate(terms):
        level_place = lane_tables.add(band.level)
        weight_place = lane_tables.add(band.weight)
        record = records[number]
        record["form"] = form
        record["table"] = level_place if form == SUM else weight_place
        record["offset"] = band.shift * tiers.strides[band.tier]

        for factors, scale, added, table in zip(by_tier, band.scale, band.added, band.table):
            column = factors[:, number]
            column["scale"] = scale
            column["added"] = added
            column["level"] = table * width
        # The kernel adds up the steps of the three tiers, so one of them carries the start.
        by_tier[-1][:, number]["level"] += level_place

    return records, lane_tables.joined(), by_tier


def _inner_lists(bands: Sequence[Band], bounds: Sequence[int], tiers: Tiers) -> Array:
    """`PackedGenerator.inner`. Sorting puts last the term that ends a list."""
    run_begins = np.arange(0, tiers.sizes[LANE], LANES)
    shape = (tiers.sizes[ROW], len(run_begins), len(bands) + 1)
    lists = np.full(shape, bounds[-1], dtype=np.uint64)
    for k, band in enumerate(bands):
        in_lane = (band.weight != 0) | band.level.any(axis=0)
        in_run = np.logical_or.reduceat(in_lane, run_begins)
        in_row = band.scale[0] != 0
        lists[np.outer(in_row, in_run), k] = bounds[INNER] + k
    return np.sort(lists)


def _paired_tables(by_pair: dict[Pair, Array]) -> PairedExits:
    tables = []
    for pair in PAIRS:
        table = by_pair.get(pair, np.empty((0, 0)))
        tables.append(padded(table) if LANE in pair else table)
    return PairedExits(*tables)


def _scatter_tables(generator: BandedGenerator, backwards: bool) -> ScatterTables:
    tiers = generator.tiers
    block_states = tiers.strides[BLOCK]
    n_blocks = tiers.n_states // block_states if generator.scatters else 0
    blocks = np.arange(n_blocks)

    # Each entry begins with the block that it writes, by which they are then sorted.
    pieces = [np.empty((0, 4), dtype=np.int64)]
    rates = [np.empty((0, block_states))]
    for number, scatter in enumerate(generator.scatters):
        by_row, by_block, by_group = scatter.rates.table
        first_levels, table = np.unique(
            np.add.outer(by_group, by_block).ravel(), return_inverse=True
        )
        written = blocks if backwards else scatter.blocks
        read = scatter.blocks if backwards else blocks
        n_earlier = sum(map(len, rates))
        pieces.append(
            np.column_stack([written, np.full(n_blocks, number), read, n_earlier + table])
        )
        rates.append(scatter.rates.level[first_levels[:, None] + by_row].reshape(-1, block_states))
    entries = np.concatenate(pieces)
    entries = entries[np.argsort(entries[:, 0], kind="stable")]

    places = np.array([scatter.places for scatter in generator.scatters], dtype=np.uint64)
    lanes = tiers.sizes[LANE]
    row, lane = np.divmod(np.arange(block_states), lanes)
    return ScatterTables(
        bounds=np.searchsorted(entries[:, 0], np.arange(n_blocks + 1)),
        entries=entries[:, 1:].copy(),
        places=places.reshape(-1, block_states),
        rates=np.vstack(rates),
        padded_places=(row * padded_width(lanes) + lane).astype(np.uint64),
    )
