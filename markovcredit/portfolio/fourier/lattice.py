"""The lattice on which a loss is found by Fourier inversion, and the frequencies that matter.

Chernoff's bound, P(L > x) <= E[exp(s L)] exp(-s x), gives a window that leaves out a negligible
mass, so none wraps around. Where the amounts have a common step, or the outcomes are few, each
outcome has a cell of its own. Otherwise the amounts lie between cells: none is rounded.

A name that loses d more with probability p, and nothing more with probability q, has a transform of
modulus at most exp(-p q (1 - cos w d)). One FFT adds those exponents up at every frequency w, and
shows which can be left out: in a large book, all but a few hundred.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse

from markovcredit._lib.typing import Array
from markovcredit.portfolio.fourier.terms import LossTerms

BLOCK = 64
"""How many frequencies are handled together."""
NEGLIGIBLE = 1e-15

_CELLS = 2**17
# Room for the ripples that a filter puts around an atom at either end.
_MARGIN = 0.1
_WIDEST, _EXPONENTS, _GROUPS, _PATTERNS = 32, 32, 12, 96


@dataclass(frozen=True, eq=False)
class Lattice:
    """Cells, numbered from `first` on. The rows' `positions` add up to a cell's number."""

    first: int
    losses: Array
    """In each cell, over the terms' constant."""
    positions: Array
    step: float = 0.0
    """The cells' width, if losses lie between them."""

    @property
    def blocks(self) -> int:
        """How many blocks of frequencies, from the first on, can be used."""
        return len(self.losses) // (4 if self.step else 2) // BLOCK


def lattices(terms: LossTerms, cap: float, chances: Array, weights: Array) -> Iterator[Lattice]:
    """For the loss with rows capped at `cap`: an exact one, if any, and then one that is not.

    `chances` are by path and column, and `weights` by path.
    """
    amounts = np.minimum(terms.amount, cap)
    low, high = _window(terms, cap, chances, weights)
    if not terms.is_random.any():
        exact = [_on_common_step(amounts, low, high), _by_outcome(terms, amounts)]
        yield from sorted((x for x in exact if x), key=lambda x: x.blocks)[:1]
    width = max(high - low, 1e-6 * np.abs(amounts).max(initial=1e-300))
    step = width * (1 + 2 * _MARGIN) / _CELLS
    first = math.floor((low - _MARGIN * width) / step)
    yield Lattice(first, step * (first + np.arange(_CELLS)), amounts / step, step)


def _whole_blocks(cells: int) -> int:
    return 2 * BLOCK * int(fft.next_fast_len(-(-cells // (2 * BLOCK)), real=True))


def _on_common_step(amounts: Array, low: float, high: float) -> Lattice | None:
    sizes = np.unique(np.abs(amounts))
    step = smallest = sizes[0] if len(sizes) else 1.0
    while (high - low) / step < _CELLS and smallest / step < _CELLS:
        ratios = sizes / step
        if not len(misfits := ratios[np.abs(ratios - np.rint(ratios)) > 1e-12 * ratios]):
            first = math.floor(low / step + 1e-6)
            cells = _whole_blocks(math.ceil(high / step) - first + 1)
            return Lattice(first, step * (first + np.arange(cells)), np.rint(amounts / step))
        multiples = misfits[0] * np.arange(1, _CELLS)
        fits = np.abs(multiples - np.rint(multiples)) <= 1e-12 * multiples
        step /= 1 + fits.argmax() if fits.any() else 2 * _CELLS
    return None


def _by_outcome(terms: LossTerms, amounts: Array) -> Lattice | None:
    """Number the outcomes with a digit for each term."""
    losses, positions = np.zeros(1), np.zeros(len(amounts))
    for term in np.unique(terms.term):
        rows, count = np.arange(*terms.first_row[term : term + 2]), int(terms.count[term])
        # One name is in one of its rows; of several names, any number may be in each.
        for digit in [rows] if count == 1 else rows[:, None]:
            own = np.append(0.0, np.outer(amounts[digit], np.arange(1, count + 1)))
            if len(losses) * len(own) > _CELLS // 2:
                return None
            positions[digit] = len(losses) * np.arange(1, len(digit) + 1)
            losses = np.add.outer(own, losses).ravel()
    return Lattice(0, np.pad(losses, (0, _whole_blocks(len(losses)) - len(losses))), positions)


def _window(terms: LossTerms, cap: float, chances: Array, weights: Array) -> tuple[float, float]:
    """Losses beyond which each side has a negligible probability."""
    largest = np.minimum(terms.largest, cap)
    low, high = terms.lowest, terms.highest(largest)
    if low == high:
        return low, high
    exponents = np.geomspace(10, 1e7, _EXPONENTS) / (high - low)
    # A beta amount is less spread out than one that is all or nothing, with the same mean.
    shares = np.minimum(terms.amount / largest, 1.0)
    bounds = []
    for amounts in (-largest * ~terms.is_random, largest):
        cumulants = _cumulants(terms, amounts, shares, chances, exponents)
        cumulants += np.log(np.maximum(weights, 1e-300) * len(weights) / NEGLIGIBLE)[:, None]
        bounds.append(float((cumulants / exponents).min(axis=1).max()))
    return max(low, -bounds[0]), min(high, bounds[1])


def _cumulants(
    terms: LossTerms, amounts: Array, shares: Array, chances: Array, exponents: Array
) -> Array:
    """A bound on log E[exp(s L)], by path and exponent s."""
    reach = np.zeros(len(terms.base))
    np.maximum.at(reach, terms.term, np.abs(amounts))
    widest = np.argsort(-reach, kind="stable")[:_WIDEST]
    # For the many small terms, log(1 + x) <= x loses little.
    rows = np.flatnonzero(~np.isin(terms.term, widest))
    names = shares[rows] * terms.count[terms.term[rows]]
    summing = sparse.csr_array(
        (names, (terms.column[rows], np.arange(len(rows)))), (chances.shape[1], len(rows))
    )
    growth = summing @ np.expm1(np.minimum(np.outer(amounts[rows], exponents), 600))
    found = np.einsum("pc,cs->ps", chances, growth)
    for term in widest:
        own = slice(*terms.first_row[term : term + 2])
        mass, top = chances[:, terms.column[own]] * shares[own], amounts[own].max(initial=0.0)
        scaled = np.einsum("pr,rs->ps", mass, np.exp(np.outer(amounts[own] - top, exponents)))
        scaled += np.outer(np.maximum(1 - mass.sum(axis=1), 0) + 1e-15, np.exp(-top * exponents))
        found += terms.count[term] * (np.log(scaled + 1e-300) + top * exponents)
    return np.asarray(found)


def live_paths(terms: LossTerms, lattice: Lattice, chances: Array, means: Array) -> Array:
    """By block and path: whether the transform may be more than negligible.

    Similar paths share a bound.
    """
    cells, frequencies = len(lattice.losses), lattice.blocks * BLOCK
    if not len(terms.term) or terms.count.sum() < -math.log(NEGLIGIBLE):  # too few to damp it
        return np.ones((lattice.blocks, len(means)), dtype=bool)
    groups = _similar(chances, means)
    below, part = np.divmod(lattice.positions, 1.0)
    below = below.astype(np.int64)
    # A beta amount is taken at its mean, where it damps about twice as much at the most.
    names = terms.count[terms.term] * np.where(terms.is_random, 0.5, 1.0)
    angles = 2 * np.pi * np.arange(1, frequencies + 1) / cells
    live = np.empty((lattice.blocks, len(means)), dtype=bool)
    for group in np.unique(groups):
        own = chances[groups == group]
        rest = 1 - np.bincount(terms.term, own.max(axis=0)[terms.column])[terms.term]
        damping = names * own.min(axis=0)[terms.column] * np.maximum(rest, 0)
        mass = np.bincount(below % cells, damping * (1 - part), cells)
        mass += np.bincount((below + 1) % cells, damping * part, cells)
        exponent = damping.sum() - fft.rfft(mass).real[1 : frequencies + 1]
        exponent -= (damping * part * (1 - part)).sum() * angles**2 / 2  # interpolation's error
        least = exponent.reshape(-1, BLOCK).min(axis=1, keepdims=True)
        live[:, groups == group] = least < -math.log(NEGLIGIBLE)
    return live


def _similar(chances: Array, means: Array) -> Array:
    """A group for each path: by its mean loss, and by which names a shock has put in default."""
    rank = np.argsort(np.argsort(means, kind="stable")) / len(means)
    groups = (_GROUPS * (rank + (means - means.min()) / (np.ptp(means) or 1.0))).astype(int)
    struck = np.packbits(chances == 1, axis=1)
    _, which, count = np.unique(
        struck.view(f"V{struck.shape[1]}").ravel(), return_inverse=True, return_counts=True
    )
    commonness = np.argsort(np.argsort(-count, kind="stable"))[which]
    apart = (commonness > 0) & (commonness < _PATTERNS)
    return np.where(apart, -commonness, groups)
