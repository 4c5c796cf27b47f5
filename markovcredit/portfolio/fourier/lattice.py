"""The lattice on which a loss is found by Fourier inversion.

Chernoff's bound, P(L > x) <= E[exp(s L)] exp(-s x), gives a window that leaves out a negligible
mass, so none wraps around. Where the amounts have a common step, or the outcomes are few, each
outcome has a cell of its own. Otherwise the amounts lie between cells: none is rounded.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse

from markovcredit._lib.typing import Array
from markovcredit.portfolio.fourier.terms import LossTerms
from markovcredit.reduction.sums.lattice import common_step

BLOCK = 64
"""How many frequencies are handled together."""
NEGLIGIBLE = 1e-15
"""A probability or a transform under this is lost in the rounding of an inversion."""

# The cells of an inexact lattice. An exact one is used only if it needs fewer.
_MAX_CELLS = 2**17
# The share of the window added at each end, for the ripples that a filter puts around an atom.
_MARGIN = 0.1
# A window is at least this share of the largest amount wide, so that its cells have a width.
_NARROWEST_WINDOW = 1e-6
# An amount may miss a multiple of the common step by this share of itself.
_STEP_TOLERANCE = 1e-12
# A window that starts on a cell, but for this share of a step, does not take the cell before it.
_CELL_ROUNDING = 1e-6

# Chernoff's bound holds for any s, so it takes the best of these, each over the range of the loss.
_CHERNOFF_EXPONENTS = np.geomspace(10, 1e7, 32)
# The terms with the largest amounts, for which log(1 + x) <= x is too loose, are bounded singly.
_LARGE_TERMS = 32
# Exponents are cut off here, short of where exp overflows.
_MAX_EXPONENT = 600
# Stands in for zero, where that would be divided by or have its logarithm taken.
_TINY = 1e-300
# The most that rounding takes from one minus a sum of probabilities.
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Lattice:
    """Cells, numbered from `first` on. The rows' `positions` add up to a cell's number."""

    first: int
    losses: Array
    """Shape (cells,): the loss in each cell, over the terms' constant."""
    positions: Array
    """Shape (rows,): each row's amount, in cells."""
    step: float = 0.0
    """The cells' width, if losses lie between them. An exact lattice has 0."""

    @property
    def blocks(self) -> int:
        """How many blocks of frequencies, from the first on, can be used."""
        # A wave needs two cells. Where losses lie between cells, the shortest is given four.
        cells_a_wave = 4 if self.step else 2
        return len(self.losses) // cells_a_wave // BLOCK


def lattices(
    terms: LossTerms, cap: float, probabilities: Array, weights: Array
) -> Iterator[Lattice]:
    """For the loss with rows capped at `cap`: an exact one, if any, and then one that is not.

    `probabilities` are by path and column, and `weights` by path.
    """
    amounts = np.minimum(terms.amount, cap)
    low, high = _window(terms, cap, probabilities, weights)
    if not terms.is_random.any():
        candidates = [_on_common_step(amounts, low, high), _by_outcome(terms, amounts)]
        exact = [lattice for lattice in candidates if lattice is not None]
        if exact:
            yield min(exact, key=lambda lattice: lattice.blocks)
    yield _inexact(amounts, low, high)


def _inexact(amounts: Array, low: float, high: float) -> Lattice:
    """The lattice that spreads all its cells over the window, wherever the amounts fall."""
    width = max(high - low, _NARROWEST_WINDOW * np.abs(amounts).max(initial=_TINY))
    step = width * (1 + 2 * _MARGIN) / _MAX_CELLS
    first = math.floor((low - _MARGIN * width) / step)
    losses = step * (first + np.arange(_MAX_CELLS))
    return Lattice(first=first, losses=losses, positions=amounts / step, step=step)


def _on_common_step(amounts: Array, low: float, high: float) -> Lattice | None:
    """The lattice of the multiples of the amounts' common step, if the window holds few enough."""
    step = 1.0
    if len(amounts):
        sizes = np.abs(amounts)
        span = max(high - low, sizes.min())
        step = common_step(sizes, _STEP_TOLERANCE, span=span, most_steps=_MAX_CELLS)
        if not step:
            return None

    first = math.floor(low / step + _CELL_ROUNDING)
    n_cells = _padded_length(math.ceil(high / step) - first + 1)
    losses = step * (first + np.arange(n_cells))
    return Lattice(first=first, losses=losses, positions=np.rint(amounts / step))


def _by_outcome(terms: LossTerms, amounts: Array) -> Lattice | None:
    """The lattice with a cell for each combination of the terms' outcomes, if those are few.

    A cell's number is written in a mixed radix, with one or more digits for each term.
    """
    losses = np.zeros(1)
    positions = np.zeros(len(amounts))
    for rows, n_names in _digits(terms):
        digit_losses = np.append(0.0, np.outer(amounts[rows], np.arange(1, n_names + 1)))
        if len(losses) * len(digit_losses) > _MAX_CELLS // 2:
            return None
        place_value = len(losses)
        positions[rows] = place_value * np.arange(1, len(rows) + 1)
        losses = np.add.outer(digit_losses, losses).ravel()

    padding = _padded_length(len(losses)) - len(losses)
    return Lattice(first=0, losses=np.pad(losses, (0, padding)), positions=positions)


def _digits(terms: LossTerms) -> Iterator[tuple[Array, int]]:
    """For each digit of a cell's number: the rows that it is about, and their number of names."""
    for term in np.unique(terms.term).tolist():
        rows = np.arange(terms.first_row[term], terms.first_row[term + 1])
        n_names = int(terms.count[term])
        if n_names == 1:
            # One digit says which row the name is in.
            yield rows, n_names
        else:
            # A digit for each row says how many of the names are in it.
            for row in rows:
                yield np.array([row]), n_names


def _padded_length(n_cells: int) -> int:
    """At least so many cells, that give whole blocks of frequencies and a quick FFT."""
    cells_a_block = 2 * BLOCK
    n_blocks = math.ceil(n_cells / cells_a_block)
    return cells_a_block * int(fft.next_fast_len(n_blocks, real=True))


def _window(
    terms: LossTerms, cap: float, probabilities: Array, weights: Array
) -> tuple[float, float]:
    """A low and a high loss, beyond each of which there is a negligible probability."""
    largest = np.minimum(terms.largest, cap)
    lowest = terms.lowest
    highest = terms.highest(largest)
    if lowest == highest:
        return lowest, highest

    exponents = _CHERNOFF_EXPONENTS / (highest - lowest)
    # A beta amount is less spread out than one that is all or nothing, with the same mean.
    mean_shares = np.minimum(terms.amount / largest, 1.0)
    # Each path may leave out an equal part of the negligible probability.
    log_rarity = np.log(np.maximum(weights, _TINY) * len(weights) / NEGLIGIBLE)

    def upper_bound(amounts: Array) -> float:
        cumulants = _cumulant_bounds(terms, amounts, mean_shares, probabilities, exponents)
        by_path_and_exponent = (cumulants + log_rarity[:, None]) / exponents
        return float(by_path_and_exponent.min(axis=1).max())

    # A lower bound on the loss is an upper bound on the gain. A beta amount may be nearly nothing.
    gains = np.where(terms.is_random, 0.0, -largest)
    return max(lowest, -upper_bound(gains)), min(highest, upper_bound(largest))


def _cumulant_bounds(
    terms: LossTerms, amounts: Array, shares: Array, probabilities: Array, exponents: Array
) -> Array:
    """A bound on log E[exp(s L)], by path and exponent s.

    In L, each row loses its entry of `amounts`, with its probability times its entry of `shares`.
    """
    term_sizes = np.zeros(len(terms.base))
    np.maximum.at(term_sizes, terms.term, np.abs(amounts))
    large_terms = np.argsort(-term_sizes, kind="stable")[:_LARGE_TERMS]

    # For the many small terms, log(1 + x) <= x loses little, and is linear in the probabilities.
    small_rows = np.flatnonzero(~np.isin(terms.term, large_terms))
    row_weights = shares[small_rows] * terms.count[terms.term[small_rows]]
    by_column = sparse.csr_array(
        (row_weights, (terms.column[small_rows], np.arange(len(small_rows)))),
        shape=(probabilities.shape[1], len(small_rows)),
    )
    growth = np.expm1(np.minimum(np.outer(amounts[small_rows], exponents), _MAX_EXPONENT))
    cumulants = np.einsum("pc,cs->ps", probabilities, by_column @ growth)

    for term in large_terms:
        rows = slice(terms.first_row[term], terms.first_row[term + 1])
        masses = probabilities[:, terms.column[rows]] * shares[rows]
        cumulants += terms.count[term] * _name_cumulants(amounts[rows], masses, exponents)
    return np.asarray(cumulants)


def _name_cumulants(amounts: Array, masses: Array, exponents: Array) -> Array:
    """Log E[exp(s X)] by path and exponent s, where X is one of `amounts`, or else zero.

    `masses` are the amounts' probabilities, by path and amount.
    """
    # The largest amount is taken out of the exponentials, so that they cannot overflow.
    largest = amounts.max(initial=0.0)
    scaled_mean = np.einsum("pr,rs->ps", masses, np.exp(np.outer(amounts - largest, exponents)))
    mass_at_zero = np.maximum(1 - masses.sum(axis=1), 0) + _ROUNDING
    scaled_mean += np.outer(mass_at_zero, np.exp(-largest * exponents))
    return np.asarray(np.log(scaled_mean + _TINY) + largest * exponents)
