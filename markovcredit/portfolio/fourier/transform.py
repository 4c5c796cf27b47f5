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
from markovcredit.portfolio.fourier.damping import non_negligible_paths
from markovcredit.portfolio.fourier.lattice import BLOCK, Lattice, lattices
from markovcredit.portfolio.fourier.terms import LossTerms

SECONDS_A_PRODUCT = 3e-10
"""For one row, path and frequency."""
FEWEST_BLOCKS = 8
"""So many blocks of frequencies are used, however little time there is."""

# The rest of the work on a path and frequency takes as long as so many rows.
_OVERHEAD_ROWS = 20
# Filling a row's table takes as long as multiplying by it on so many paths...
_TABLE_PATHS = 40
# ...and on so many more, if there are beta LGDs.
_BETA_PATHS = 200
# The table of beta transforms has at most so many complex entries, which is 128 MiB.
_MAX_BETA_ENTRIES = 2**23
# On an inexact lattice, so many blocks of frequencies are usually enough...
_USUAL_BLOCKS = 48
# ...but more are taken as long as they cost no more than this.
_CHEAP_SECONDS = 0.05
# The table of about so many rows, 256 KiB, stays in the cache while all paths are multiplied by it.
_BATCH_ROWS = 256
# The blocks are dealt into so many chunks, however many workers there are, so sums keep one order.
_CHUNKS = 16

# The names that the fields of a `Transform` have in released pickles.
_RENAMED_FIELDS = {"live": "non_negligible", "spare": "extra_blocks"}


class PathMixture(NamedTuple):
    """Paths of the drivers, as the loss sees them."""

    probabilities: Array
    """Shape (paths, columns): the probabilities of the rows, given each path."""
    means: Array
    """Shape (paths,): the mean loss, given each path."""
    weights: Array
    """Shape (replicates, paths): the weight of each path in each replicate."""


class _Batch(NamedTuple):
    """Consecutive terms whose table fits in the cache, with the arrays that the kernel takes."""

    rows: slice
    """Their rows, among those of all terms."""
    first_row: Array
    """Shape (terms + 1,): where each term's rows start, counted within the batch."""
    n_names: Array
    """Shape (terms,): how many names each term stands for."""
    column: Array
    """Shape (rows,): the column of each row's probability."""


@dataclass(frozen=True, eq=False)
class Transform:
    """The work of transforming the loss, with each row capped at `cap`."""

    terms: LossTerms
    mixture: PathMixture
    cap: float
    lattice: Lattice
    non_negligible: Array
    """Shape (blocks of frequencies that are used, paths): where the transform is computed."""
    extra_blocks: int
    """How many more blocks there would have been time for."""

    @classmethod
    def within(
        cls,
        seconds: float,
        terms: LossTerms,
        mixture: PathMixture,
        cap: float,
        *,
        usual_frequencies_only: bool = True,
    ) -> Transform:
        """The sharpest that takes about so many `seconds`: on an exact lattice, if that does.

        With `usual_frequencies_only`, it stops at as many as are usually enough.
        """
        # The first lattice that can be done in full is taken, or else the last.
        for lattice in lattices(terms, cap, mixture.probabilities, mixture.weights.mean(axis=0)):
            non_negligible = non_negligible_paths(
                terms, lattice, mixture.probabilities, mixture.means
            )
            elapsed = _cumulative_seconds(terms, non_negligible)
            affordable = max(int((elapsed <= seconds).sum()), FEWEST_BLOCKS)
            if affordable >= lattice.blocks:
                break

        # A quarter of the blocks is given up at a time, until the table of beta transforms fits.
        while affordable > FEWEST_BLOCKS:
            if _beta_entries(terms, cap, lattice, non_negligible[:affordable]) <= _MAX_BETA_ENTRIES:
                break
            affordable = affordable * 3 // 4

        n_blocks = affordable
        if usual_frequencies_only and lattice.step:
            usual_seconds = elapsed[_USUAL_BLOCKS] + _CHEAP_SECONDS
            n_blocks = min(affordable, int((elapsed <= usual_seconds).sum()))
        return cls(
            terms=terms,
            mixture=mixture,
            cap=cap,
            lattice=lattice,
            non_negligible=non_negligible[:n_blocks],
            extra_blocks=affordable - n_blocks,
        )

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({_RENAMED_FIELDS.get(name, name): value for name, value in state.items()})

    @property
    def frequencies(self) -> int:
        """How many are used, besides zero."""
        return BLOCK * len(self.non_negligible)

    def spectra(self, executor: Executor | None) -> Array:
        """The transform of the loss, by replicate and by frequency from zero on."""
        spectra = np.zeros((len(self.mixture.weights), self.frequencies + 1), dtype=complex)
        spectra[:, 0] = 1.0

        chunks = self._chunks()
        run = partial(self._block_spectra, self._beta_transforms(size_biased=False))
        for blocks, by_block in zip(chunks, in_chunks(run, chunks, executor)):
            for block, block_spectra in zip(blocks, by_block):
                spectra[:, _multiples(block)] = block_spectra
        return spectra

    def row_means(self, coefficients: Array) -> Array:
        """E[g(L) x the row's share of its mean amount], by replicate, row and function g.

        The `coefficients` give the functions, by frequency and function: E[g(L)] is the real part
        of their sum times the spectrum.
        """
        # At frequency zero every transform is 1, which leaves the row's own probability.
        by_column = sparse.csr_array(self.mixture.weights) @ self.mixture.probabilities
        means = by_column[:, self.terms.column, None] * coefficients[0].real

        run = partial(
            self._block_row_means,
            self._beta_transforms(size_biased=False),
            self._beta_transforms(size_biased=True),
            coefficients,
        )
        for chunk_means in in_chunks(run, self._chunks(), None):
            means += chunk_means
        return np.asarray(means)

    def _chunks(self) -> list[Array]:
        """The blocks that are computed, dealt out in turn so that chunks have about equal work."""
        blocks = np.flatnonzero(self.non_negligible.any(axis=1))
        return [blocks[i::_CHUNKS] for i in range(min(_CHUNKS, len(blocks)))]

    def _beta_transforms(self, *, size_biased: bool) -> BetaTransforms | None:
        """Those of the rows with a beta LGD, if there are any."""
        if not self.terms.is_random.any():
            return None
        beta = self.terms.beta
        if size_biased:
            # Weighting Beta(a, b) by its own size gives Beta(a + 1, b).
            beta = beta + np.array([0, 1, 0])
        lowest, count = _needed_frequencies(self.lattice, self.non_negligible)
        return BetaTransforms(beta, self.cap, lowest, count)

    def _batches(self) -> Iterator[_Batch]:
        terms = self.terms
        first_terms = np.unique(terms.term[::_BATCH_ROWS])
        for begin, end in pairwise([*first_terms, len(terms.count)]):
            rows = slice(terms.first_row[begin], terms.first_row[end])
            yield _Batch(
                rows=rows,
                first_row=terms.first_row[begin : end + 1] - rows.start,
                n_names=terms.count[begin:end],
                column=terms.column[rows],
            )

    def _table(self, rows: slice, block: int, betas: BetaTransforms | None) -> Array:
        """The transforms of the rows' amounts, minus one: of shape (rows, 2, frequencies)."""
        from markovcredit.portfolio.fourier.kernel import rotations

        multiples = _multiples(block)
        table = np.empty((rows.stop - rows.start, 2, BLOCK))
        rotations(self.lattice.positions[rows], len(self.lattice.losses), multiples[0], table)
        if betas is not None:
            beta_rows = np.flatnonzero(self.terms.is_random[rows])
            transforms = betas.minus_one(rows.start + beta_rows, multiples)
            table[beta_rows, 0] = transforms.real
            table[beta_rows, 1] = transforms.imag
        return table

    def _path_transforms(self, block: int, betas: BetaTransforms | None) -> tuple[Array, Array]:
        """The paths that count in a block, and their transforms: (paths, 2, frequencies)."""
        from markovcredit.portfolio.fourier.kernel import multiply

        paths = np.flatnonzero(self.non_negligible[block])
        products = np.zeros((len(paths), 2, BLOCK))
        products[:, 0] = 1.0
        work = np.empty((2, BLOCK))
        for rows, first_row, n_names, column in self._batches():
            table = self._table(rows, block, betas)
            multiply(
                first_row, n_names, column, table, self.mixture.probabilities, paths, work, products
            )
        return paths, products

    def _block_spectra(self, betas: BetaTransforms | None, blocks: Array) -> list[Array]:
        """For each of some blocks: its part of `spectra`."""
        weights = sparse.csc_array(self.mixture.weights)
        by_block = []
        for block in blocks:
            paths, products = self._path_transforms(block, betas)
            by_path = products[:, 0] + 1j * products[:, 1]
            by_block.append(np.asarray(weights[:, paths] @ by_path))
        return by_block

    def _block_row_means(
        self,
        betas: BetaTransforms | None,
        size_biased: BetaTransforms | None,
        coefficients: Array,
        blocks: Array,
    ) -> Array:
        """What some blocks of frequencies add to `row_means`."""
        n_replicates = len(self.mixture.weights)
        means = np.zeros((n_replicates, len(self.terms.term), coefficients.shape[1]))
        for block in blocks:
            replicates = self._weighted_transforms(block, betas)
            block_coefficients = coefficients[_multiples(block)].T
            for batch in self._batches():
                table = self._table(batch.rows, block, betas)
                others = self._without_each_row(batch, table, replicates)

                # The name that was left out is put back, in its row for certain.
                if size_biased is not None:
                    table = self._table(batch.rows, block, size_biased)
                own = 1 + table[:, 0] + 1j * table[:, 1]
                factors = own[:, None] * block_coefficients

                # The real part of factors x others, summed over the frequencies k. The other
                # indices are the replicate n, the row r, the function g and the complex part c.
                conjugates = np.stack([factors.real, -factors.imag], axis=2)
                means[:, batch.rows] += np.einsum("nrck,rgck->nrg", others, conjugates)
        return means

    def _weighted_transforms(
        self, block: int, betas: BetaTransforms | None
    ) -> list[tuple[Array, Array]]:
        """For each replicate: its own paths in `_path_transforms`, with those times the weights."""
        paths, products = self._path_transforms(block, betas)
        replicates = []
        for weights in self.mixture.weights[:, paths]:
            is_used = weights > 0
            replicates.append((paths[is_used], products[is_used] * weights[is_used, None, None]))
        return replicates

    def _without_each_row(
        self, batch: _Batch, table: Array, replicates: list[tuple[Array, Array]]
    ) -> Array:
        """The transform of the other names' loss, on the event that a name is in a given row.

        Its shape is (replicates, rows, 2, frequencies).
        """
        from markovcredit.portfolio.fourier.kernel import leave_out

        probabilities = self.mixture.probabilities
        work = np.empty((2, BLOCK))
        sums = np.zeros((len(replicates), *table.shape))
        for (paths, products), out in zip(replicates, sums):
            leave_out(
                batch.first_row, batch.column, table, probabilities, paths, work, products, out
            )
        return sums


def _multiples(block: int) -> Array:
    """A block's frequencies, as multiples of the lowest."""
    return np.arange(block * BLOCK + 1, (block + 1) * BLOCK + 1)


def _cumulative_seconds(terms: LossTerms, non_negligible: Array) -> Array:
    """For each block of frequencies: about how long it and those before it take."""
    table_paths = _TABLE_PATHS
    if terms.is_random.any():
        table_paths += _BETA_PATHS
    n_paths = non_negligible.sum(axis=1)
    work_in_paths = np.where(n_paths > 0, n_paths + table_paths, 0)
    seconds_a_path = SECONDS_A_PRODUCT * BLOCK * (len(terms.term) + _OVERHEAD_ROWS)
    return seconds_a_path * np.cumsum(work_in_paths)


def _needed_frequencies(lattice: Lattice, non_negligible: Array) -> tuple[float, int]:
    """The lowest frequency, and how many of its multiples reach the last that is computed."""
    period = lattice.step * len(lattice.losses)
    last_block = int(np.flatnonzero(non_negligible.any(axis=1)).max(initial=0))
    return 2 * np.pi / period, BLOCK * (last_block + 1)


def _beta_entries(terms: LossTerms, cap: float, lattice: Lattice, non_negligible: Array) -> int:
    """The size of the table of beta transforms."""
    if not terms.is_random.any():
        return 0
    lowest, count = _needed_frequencies(lattice, non_negligible)
    exposures = terms.beta[:, 0]
    return count * int(needs_table(exposures, cap, lowest * count).sum())
