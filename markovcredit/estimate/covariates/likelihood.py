"""Log-likelihoods of proportional rates, q_ij(x) = q_ij exp(b_ij . x), with exact gradients.

For dated transitions it is the sum of log q_ij(x) over them, less the integral of q_ij(x) over the
time at risk. A stay's own covariates are constant, so they multiply a difference of the running
integral of the macro series' factor. That equals splitting each stay at the series' dates.

In a panel each gap has generators of its own, so the shared powers of `panel_likelihood` do not
apply. The origin's row is carried through each piece of the gap by uniformization, for many gaps at
once, and one pass back gives the gradient.

Reference: Jackson (2011), "Multi-state models for panel data: the msm package for R".
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.data.histories import RatingStays
from markovcredit.estimate.covariates.design import Design, distinct_rows

ProportionalLikelihood = Callable[[Array, Array], tuple[float, Array, Array]]
"""From the rates q and the coefficients b, by transition: its value, and its gradient in each."""

_MAX_EXPONENT = 100.0
_JUMPS_IN_PIECE, _MAX_JUMPS = 4.0, 500.0
_BLOCK = 512


def _factors(exponents: Array) -> Array:
    return np.asarray(np.exp(np.minimum(exponents, _MAX_EXPONENT)))


class DurationLikelihood:
    """The log-likelihood of the transitions `allowed`, where each is dated."""

    def __init__(self, stays: RatingStays, design: Design, allowed: Array) -> None:
        self._design, moved, periods = design, stays.moved, len(design.of_periods)
        first, last = design.period(stays.begin), design.period(stays.end, ending=True)
        place = (np.cumsum(allowed) - 1).reshape(allowed.shape)
        which, count = place[stays.state[moved], stays.entered[moved]], allowed.sum()
        at_events = np.hstack([design.of_stays[moved], design.of_periods[last[moved]]])
        self._counts = np.bincount(which, minlength=count)
        self._sums = np.column_stack([np.bincount(which, x, count) for x in at_events.T])
        # For each grade, a matrix from the running integral and the factor of each period to the
        # integral over all the stays that have the same covariates.
        self._grades: list[tuple[Array, Array, Any]] = []
        for grade in np.unique(stays.state):
            rows = np.flatnonzero(stays.state == grade)
            kind, examples = distinct_rows(stays.state[rows], *design.of_stays[rows].T)
            a, b, ones = first[rows], last[rows], np.ones(len(rows))
            entries = ones, -ones, stays.end[rows] - design.dates[b]
            weights = np.concatenate([*entries, design.dates[a] - stays.begin[rows]])
            columns = np.concatenate([b, a, periods + b, periods + a])
            shape = len(examples), 2 * periods
            matrix = sparse.csr_array((weights, (np.tile(kind, 4), columns)), shape=shape)
            matrix.eliminate_zeros()
            numbers = design.of_stays[rows[examples]]
            self._grades.append((place[grade, allowed[grade]], numbers, matrix))

    def __call__(self, rates: Array, slopes: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, and its derivatives in the rates and in their coefficients."""
        own, macro = self._design.of_stays.shape[1], self._design.of_periods
        lengths = np.diff(self._design.dates)[:, None]
        years, moments = np.zeros(len(rates)), np.zeros(slopes.shape)
        for out, numbers, matrix in self._grades:
            by_stay = _factors(numbers @ slopes[out, :own].T)
            by_period = _factors(macro @ slopes[out, own:].T)
            whole = by_period * lengths
            exposure = by_stay * (matrix @ np.vstack([whole.cumsum(axis=0) - whole, by_period]))
            years[out], moments[out, :own] = exposure.sum(axis=0), exposure.T @ numbers
            if macro.size:
                running, within = np.split(matrix.T @ by_stay, 2)
                later = running[::-1].cumsum(axis=0)[::-1] - running
                moments[out, own:] = (later * whole + within * by_period).T @ macro
        positive = np.where(self._counts > 0, rates, 1.0)
        value = self._counts @ np.log(positive) + (slopes * self._sums).sum() - rates @ years
        return float(value), self._counts / positive - years, self._sums - rates[:, None] * moments


class _Block(NamedTuple):
    """Gaps that are solved together. `period` and `length` are indexed (piece, gap)."""

    origin: Array
    destination: Array
    dated: Array
    number: Array
    numbers: Array
    period: Array
    length: Array


class GapLikelihood:
    """The log-likelihood of a panel, in which entries to the state `timed` are dated.

    `fastest` is a rough largest exit rate, by which long gaps are cut into pieces. `capped` says
    whether the last call met a rate too fast even for those.
    """

    def __init__(
        self, gaps: RatingStays, design: Design, allowed: Array, timed: int, fastest: float
    ) -> None:
        self._design, self._size, self.capped = design, len(allowed), False
        self._from, self._to = np.nonzero(allowed)
        self._most = _MAX_JUMPS / max(allowed.sum(axis=1).max(), 4)
        first, last = design.period(gaps.begin), design.period(gaps.end, ending=True)
        span = (gaps.end - gaps.begin).round(11)
        start = np.where(last > first, gaps.begin, 0.0)
        kind, rows = distinct_rows(gaps.state, gaps.entered, span, first, start, *design.of_stays.T)
        number, spanned = np.bincount(kind), (last - first + 1).clip(1)
        require_memory(32 * int(spanned[rows].sum()), "this panel", "use a coarser macro series")
        self._blocks = []
        order = np.lexsort((span[rows], spanned[rows]))
        for kinds in np.array_split(order, math.ceil(len(order) / _BLOCK)):
            k = rows[kinds]
            steps = np.arange(spanned[k].max())[:, None]
            period = np.minimum(first[k] + steps, last[k])
            length = np.minimum(design.dates[period + 1], gaps.end[k])
            length = (length - np.maximum(design.dates[period], gaps.begin[k])).clip(0)
            length *= steps < spanned[k]
            cuts = np.ceil(length.max(axis=1) * fastest / _JUMPS_IN_PIECE).astype(int).clip(1)
            pieces = (np.repeat(x, cuts, axis=0) for x in (period, length / cuts[:, None]))
            ends = gaps.state[k], gaps.entered[k], gaps.entered[k] == timed
            self._blocks.append(_Block(*ends, number[kinds], design.of_stays[k], *pieces))

    def __call__(self, rates: Array, slopes: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, and its derivatives in the rates and in their coefficients."""
        own, macro = self._design.of_stays.shape[1], self._design.of_periods
        by_period, self.capped = _factors(slopes[:, own:] @ macro.T), False
        value, by_rates, by_slopes = 0.0, np.zeros(len(rates)), np.zeros(slopes.shape)
        for block in self._blocks:
            by_gap = _factors(slopes[:, :own] @ block.numbers.T)
            factors = [by_gap * by_period[:, period] for period in block.period]
            # One cap serves the whole gap and its dated end, whose density would else be unbounded.
            cap = self._most / block.length.max(axis=0).clip(1e-11)
            capped = [np.minimum(rates[:, None] * x, cap) for x in factors]
            part, gradients = self._of_block(block, capped)
            value += part
            for period, factor, rate, gradient in zip(block.period, factors, capped, gradients):
                gradient *= factor
                if (at_cap := rate == cap).any():
                    gradient[at_cap], self.capped = 0.0, True
                by_rates += gradient.sum(axis=1)
                by_slopes += gradient @ np.hstack([block.numbers, macro[period]])
        return value, by_rates, by_slopes * rates[:, None]

    def _of_block(self, block: _Block, rates: list[Array]) -> tuple[float, list[Array]]:
        """The log-likelihood, and its derivative in each piece's rates (transition, gap)."""
        size, states, pieces = self._size, np.arange(self._size), []
        vector = 1.0 * (states[:, None] == block.origin)
        for rate, length in zip(rates, block.length):
            matrix = np.zeros((size, size, len(length)))
            matrix[self._from, self._to] = rate * length
            exits = matrix.sum(axis=1)
            uniform = exits.max(axis=0)
            matrix[states, states] = uniform - exits
            # Enough terms for the Poisson tail, and then to reach any state.
            most = uniform.max()
            terms = np.empty((math.ceil(most + 7 * math.sqrt(most)) + 6 + size, *vector.shape))
            terms[0] = vector * np.exp(-uniform)
            for k in range(1, len(terms)):
                np.einsum("in,ijn->jn", terms[k - 1] / k, matrix, out=terms[k])
            vector = terms.sum(axis=0)
            pieces.append((matrix, terms, np.exp(-uniform), length))
        # The density of a dated entry is the chance of each state times its rate of entry.
        entering = (self._to[:, None] == block.destination) & block.dated
        ending = np.eye(size)[:, self._from] @ (rates[-1] * entering)
        ending += (states[:, None] == block.destination) & ~block.dated
        likelihoods = np.maximum((vector * ending).sum(axis=0), 1e-40)
        weights = block.number / likelihoods
        adjoint, gradients = ending * weights, []
        for matrix, terms, decay, length in reversed(pieces):
            by_terms, carried = np.empty(terms[1:].shape), adjoint
            for k in range(len(by_terms), 0, -1):
                np.divide(carried, k, out=by_terms[k - 1])
                carried = np.einsum("ijn,jn->in", matrix, by_terms[k - 1])
                carried += adjoint
            by_matrix = np.einsum("kin,kjn->ijn", terms[:-1], by_terms)
            by_jumps = by_matrix[self._from, self._to] - by_matrix[self._from, self._from]
            gradients.append(by_jumps * length)
            adjoint = carried * decay
        gradients[0] += vector[self._from] * entering * weights
        return float(block.number @ np.log(likelihoods)), gradients[::-1]
