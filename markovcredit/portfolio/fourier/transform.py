"""The transform of a portfolio's loss L, mixed over weighted paths, and of each name's part in it.

Given a path, E[exp(-i w L)] is the product of the names' transforms. For a function g of the loss,
E[g(L); name i is in state s] follows by Parseval's identity from the product without that name.
Errors are absolute, near 1e-14 in a probability.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovcredit._lib.parallel import in_chunks
from markovcredit._lib.typing import Array
from markovcredit.portfolio.fourier.beta_transform import BetaTransforms, needs_table
from markovcredit.portfolio.fourier.lattice import BLOCK, Lattice, lattices, live_paths
from markovcredit.portfolio.fourier.terms import LossTerms

SECONDS_A_PRODUCT = 3e-10
"""For one row, path and frequency."""
FEWEST_BLOCKS = 8
# Filling a row's table takes as long as multiplying by it on so many paths.
_TABLE_PATHS, _BETA_PATHS = 40, 200
_BETA_CELLS = 2**23
_USUAL_BLOCKS, _SPARE_SECONDS = 48, 0.05
_SLICE_ROWS, _CHUNKS = 256, 16


class Mixture(NamedTuple):
    """Paths of the primary set, as the loss sees them."""

    chances: Array
    """By path and column."""
    means: Array
    weights: Array
    """By replicate and path."""


@dataclass(frozen=True, eq=False)
class Transform:
    """The work of transforming the loss, with each row capped at `cap`."""

    terms: LossTerms
    mixture: Mixture
    cap: float
    lattice: Lattice
    live: Array
    """By block of frequencies that is used, and by path: whether it is computed."""
    spare: int
    """How many more blocks there would have been time for."""

    @classmethod
    def within(
        cls, seconds: float, terms: LossTerms, mixture: Mixture, cap: float, *, thrifty: bool = True
    ) -> Transform:
        """On an exact lattice; or else with the frequencies that there is time for.

        If `thrifty`, it stops at as many as are usually enough.
        """
        overhead = _TABLE_PATHS + _BETA_PATHS * terms.is_random.any()
        each = SECONDS_A_PRODUCT * BLOCK * (len(terms.term) + 20)
        for lattice in lattices(terms, cap, mixture.chances, mixture.weights.mean(axis=0)):
            live = live_paths(terms, lattice, mixture.chances, mixture.means)
            spent = each * np.cumsum(live.sum(axis=1) + overhead * live.any(axis=1))
            most = max(int((spent <= seconds).sum()), FEWEST_BLOCKS)
            if most >= lattice.blocks:
                break
        while most > FEWEST_BLOCKS and _beta_cells(terms, cap, lattice, live[:most]) > _BETA_CELLS:
            most = most * 3 // 4
        blocks = most
        if thrifty and lattice.step:
            blocks = min(most, int((spent <= spent[_USUAL_BLOCKS] + _SPARE_SECONDS).sum()))
        return cls(terms, mixture, cap, lattice, live[:blocks], most - blocks)

    @property
    def frequencies(self) -> int:
        """How many are used, besides zero."""
        return BLOCK * len(self.live)

    def spectra(self, executor: Executor | None) -> Array:
        """By replicate and frequency, from zero on."""
        found = np.zeros((len(self.mixture.weights), self.frequencies + 1), dtype=complex)
        found[:, 0] = 1.0
        run, chunks = partial(self._spectra, self._betas(0)), self._chunks()
        for blocks, results in zip(chunks, in_chunks(run, chunks, executor)):
            for block, result in zip(blocks, results):
                found[:, _multiples(block)] = result
        return found

    def row_means(self, tests: Array) -> Array:
        """E[g(L) x the row's share of its mean amount], by replicate, row and function g.

        `tests` are by frequency and function: E[g(L)] is the real part of tests x spectrum, summed.
        """
        chances, _, weights = self.mixture
        overall = (sparse.csr_array(weights) @ chances)[:, self.terms.column]
        found = overall[:, :, None] * tests[0].real
        # Weighting Beta(a, b) by its own size gives Beta(a + 1, b).
        run = partial(self._row_means, self._betas(0), self._betas(1), tests)
        for part in in_chunks(run, self._chunks(), None):
            found += part
        return np.asarray(found)

    def _chunks(self) -> list[Array]:
        blocks = np.flatnonzero(self.live.any(axis=1))
        return [blocks[i::_CHUNKS] for i in range(min(_CHUNKS, len(blocks)))]

    def _betas(self, shift: int) -> BetaTransforms | None:
        if not self.terms.is_random.any():
            return None
        beta = self.terms.beta + np.array([0, shift, 0])
        return BetaTransforms(beta, self.cap, *_needed_frequencies(self.lattice, self.live))

    def _slices(self) -> Iterator[tuple[slice, tuple[Array, Array, Array]]]:
        """Runs of terms whose tables fit in the cache: their rows, and the kernel's `terms`."""
        terms, first_row = self.terms, self.terms.first_row
        edges = [*np.unique(terms.term[::_SLICE_ROWS]), len(terms.count)]
        for i, j in pairwise(edges):
            rows = slice(first_row[i], first_row[j])
            yield rows, (first_row[i : j + 1] - rows.start, terms.count[i:j], terms.column[rows])

    def _table(self, rows: slice, block: int, betas: BetaTransforms | None) -> Array:
        """The transforms of the rows' amounts, minus one."""
        from markovcredit.portfolio.fourier.kernel import rotations

        table, multiples = np.empty((rows.stop - rows.start, 2, BLOCK)), _multiples(block)
        rotations(self.lattice.positions[rows], len(self.lattice.losses), multiples[0], table)
        if betas is not None:
            random = np.flatnonzero(self.terms.is_random[rows])
            values = betas.less_one(rows.start + random, multiples)
            table[random, 0], table[random, 1] = values.real, values.imag
        return table

    def _products(self, block: int, betas: BetaTransforms | None) -> tuple[Array, Array]:
        """The paths that are live in a block, and their transforms."""
        from markovcredit.portfolio.fourier.kernel import multiply

        paths, own = np.flatnonzero(self.live[block]), np.empty((2, BLOCK))
        products = np.zeros((len(paths), 2, BLOCK))
        products[:, 0] = 1.0
        for rows, terms in self._slices():
            table = self._table(rows, block, betas)
            multiply(terms, table, self.mixture.chances, paths, own, products)
        return paths, products

    def _spectra(self, betas: BetaTransforms | None, blocks: Array) -> list[Array]:
        weights, found = sparse.csc_array(self.mixture.weights), []
        for block in blocks:
            paths, products = self._products(block, betas)
            found.append(np.asarray(weights[:, paths] @ (products[:, 0] + 1j * products[:, 1])))
        return found

    def _row_means(
        self,
        betas: BetaTransforms | None,
        sized: BetaTransforms | None,
        tests: Array,
        blocks: Array,
    ) -> Array:
        from markovcredit.portfolio.fourier.kernel import leave_out

        chances, _, weights = self.mixture
        found = np.zeros((len(weights), len(self.terms.term), tests.shape[1]))
        own = np.empty((2, BLOCK))
        for block in blocks:
            paths, products = self._products(block, betas)
            replicates = [
                (paths[x > 0], products[x > 0] * x[x > 0, None, None]) for x in weights[:, paths]
            ]
            for rows, terms in self._slices():
                table = self._table(rows, block, betas)
                amounts = table if sized is None else self._table(rows, block, sized)
                tested = (1 + amounts[:, 0] + 1j * amounts[:, 1])[:, None] * tests[
                    _multiples(block)
                ].T
                sums = np.zeros((len(weights), *table.shape))
                for (some, weighted), out in zip(replicates, sums):
                    leave_out(terms, table, chances, some, own, weighted, out)
                parts = np.stack([tested.real, -tested.imag], axis=2)
                found[:, rows] += np.einsum("nrck,rgck->nrg", sums, parts)
        return found


def _multiples(block: int) -> Array:
    return np.arange(block * BLOCK + 1, (block + 1) * BLOCK + 1)


def _needed_frequencies(lattice: Lattice, live: Array) -> tuple[float, int]:
    """The lowest, and how many of its multiples are computed."""
    count = BLOCK * (1 + int(np.flatnonzero(live.any(axis=1)).max(initial=0)))
    return 2 * np.pi / (lattice.step * len(lattice.losses)), count


def _beta_cells(terms: LossTerms, cap: float, lattice: Lattice, live: Array) -> int:
    """The size of the table of beta transforms."""
    if not terms.is_random.any():
        return 0
    lowest, count = _needed_frequencies(lattice, live)
    return count * int(needs_table(terms.beta[:, 0], cap, lowest * count).sum())
