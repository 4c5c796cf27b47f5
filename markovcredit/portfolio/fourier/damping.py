"""The frequencies at which the transform of a loss is too small to be worth computing.

A name that loses d more with probability p, and nothing more with probability q, has a transform of
modulus at most exp(-p q (1 - cos w d)). One FFT adds those exponents up at every frequency w, and
shows which can be left out: in a large book, all but a few hundred.
"""

import math

import numpy as np
from scipy import fft

from markovcredit._lib.typing import Array
from markovcredit.portfolio.fourier.lattice import BLOCK, NEGLIGIBLE, Lattice
from markovcredit.portfolio.fourier.terms import LossTerms

# A transform is negligible where the names' exponents add up to this.
_NEGLIGIBLE_EXPONENT = -math.log(NEGLIGIBLE)
# A beta amount is taken at its mean, where it damps about twice as much at the most.
_BETA_DAMPING = 0.5
# A bound takes an FFT, so similar paths share one. They are cut into so many groups by the rank of
# their mean loss, and as many again by its size.
_GROUPS = 12
# A certain default damps nothing, so paths are also grouped by which names a shock has hit: for
# up to so many of the commonest sets of those.
_HIT_SETS = 96


def non_negligible_paths(
    terms: LossTerms, lattice: Lattice, probabilities: Array, means: Array
) -> Array:
    """By block of frequencies and path: whether the transform may be more than negligible.

    `probabilities` are by path and column, and `means` are the paths' mean losses.
    """
    non_negligible = np.ones((lattice.blocks, len(means)), dtype=bool)
    # No name adds as much as 1 to the exponent, so a few cannot damp the transform enough.
    if not len(terms.term) or terms.count.sum() < _NEGLIGIBLE_EXPONENT:
        return non_negligible

    bound = _ExponentBound(terms, lattice)
    groups = _similar_paths(probabilities, means)
    for group in np.unique(groups):
        in_group = groups == group
        exponents = bound.on_all(probabilities[in_group])
        least_in_block = exponents.reshape(-1, BLOCK).min(axis=1, keepdims=True)
        non_negligible[:, in_group] = least_in_block < _NEGLIGIBLE_EXPONENT
    return non_negligible


class _ExponentBound:
    """A lower bound on the sum over names of p q (1 - cos w d), at each frequency w."""

    def __init__(self, terms: LossTerms, lattice: Lattice) -> None:
        self._terms = terms
        self._row_weights = terms.count[terms.term] * np.where(terms.is_random, _BETA_DAMPING, 1.0)
        self._n_cells = len(lattice.losses)
        self._angles = 2 * np.pi * np.arange(1, lattice.blocks * BLOCK + 1) / self._n_cells

        # An amount between two cells is shared between them.
        whole_cells, self._share_above = np.divmod(lattice.positions, 1.0)
        self._cell_below = whole_cells.astype(np.int64) % self._n_cells
        self._cell_above = (self._cell_below + 1) % self._n_cells

    def on_all(self, probabilities: Array) -> Array:
        """By frequency: the bound that holds on each of some paths, given by path and column."""
        terms = self._terms
        least_p = probabilities.min(axis=0)[terms.column]
        most_p = probabilities.max(axis=0)[terms.column]
        least_q = np.maximum(1 - np.bincount(terms.term, most_p)[terms.term], 0)
        damping = self._row_weights * least_p * least_q

        # The sum of the cosines is the real part of the transform of the damping by cell.
        below = damping * (1 - self._share_above)
        above = damping * self._share_above
        by_cell = np.bincount(self._cell_below, below, self._n_cells)
        by_cell += np.bincount(self._cell_above, above, self._n_cells)
        cosines = fft.rfft(by_cell).real[1 : len(self._angles) + 1]

        # Sharing an amount between cells interpolates its cosine, with at most this error.
        error = (above * (1 - self._share_above)).sum() * self._angles**2 / 2
        return np.asarray(damping.sum() - cosines - error)


def _similar_paths(probabilities: Array, means: Array) -> Array:
    """A group for each path: by its mean loss, and by which names a shock has put in default."""
    rank = _ranks(means) / len(means)
    size = (means - means.min()) / (np.ptp(means) or 1.0)
    by_mean = (_GROUPS * (rank + size)).astype(int)

    # The columns that are certain on a path are packed into one value, so that paths can be sorted.
    is_hit = np.packbits(probabilities == 1, axis=1)
    hit_sets = is_hit.view(f"V{is_hit.shape[1]}").ravel()
    _, set_of_path, n_paths = np.unique(hit_sets, return_inverse=True, return_counts=True)

    # Paths with the commonest set, or with a very rare one, are grouped by their means alone.
    rarity = _ranks(-n_paths)[set_of_path]
    has_own_group = (rarity > 0) & (rarity < _HIT_SETS)
    return np.where(has_own_group, -rarity, by_mean)


def _ranks(values: Array) -> Array:
    """The place of each value in increasing order, from 0."""
    return np.argsort(np.argsort(values, kind="stable"))
