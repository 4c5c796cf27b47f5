"""The log-likelihood of proportional rates, q_ij(x) = q_ij exp(b_ij . x), for a panel.

A gap from i to j adds log (exp(Q_1 t_1) ... exp(Q_n t_n))_ij, with a factor for each piece in which
the covariates are constant. Each gap has generators of its own, so no powers can be shared as in
the panel without covariates. The origin's row is carried through the pieces by uniformization, for
many gaps at once, and one pass back gives the exact gradient.

Reference: Jackson (2011), "Multi-state models for panel data: the msm package for R".
"""

import math
from typing import NamedTuple

import numpy as np

from markovcredit._lib.limits import require_memory
from markovcredit._lib.typing import Array
from markovcredit.data.histories import RatingStays
from markovcredit.estimate.covariates.design import Design, distinct_rows
from markovcredit.estimate.covariates.likelihood import hazard_ratios
from markovcredit.estimate.likelihood.panel import GAP_DECIMALS, SMALLEST_LIKELIHOOD
from markovcredit.solvers.dense import series_terms

# Gaps are cut so that a piece has about so many jumps, at the rates without covariates.
_JUMPS_IN_PIECE = 4.0
# Rates are capped so that a piece has no more, since exp(-jumps) underflows a little over 700.
_MAX_JUMPS = 500.0
# That allowance is shared among a grade's transitions, of which at least so many are counted.
_FEWEST_SHARES = 4
# Every term is a product for every gap, so the series stops a little above rounding error.
_SERIES_TOLERANCE = 1e-12
# The gaps that are solved together. All their terms are kept for the pass back.
_GAPS_IN_BLOCK = 512
# A rough cost, to turn down a panel that is too large.
_BYTES_A_PIECE = 32


class _Block(NamedTuple):
    """Distinct gaps that are solved together.

    Attributes
    ----------
    origin, destination : (gap,) int
        The positions of the two ratings.
    dated : (gap,) bool
        Whether the destination was entered at the very end.
    number : (gap,) int
        How many times it was observed.
    regressors : (gap, own regressor)
        The issuer's own.
    period : (piece, gap) int
        The macro series' period in each piece.
    length : (piece, gap)
        Each piece's years. A gap that needs fewer pieces ends with some of length zero.
    """

    origin: Array
    destination: Array
    dated: Array
    number: Array
    regressors: Array
    period: Array
    length: Array


class _Series(NamedTuple):
    """The uniformization series through one piece, as the pass back needs it.

    Attributes
    ----------
    jumps : (from, to, gap)
        Qt + m I, where m is the largest exit rate times t, so that no entry is negative.
    decay : (gap,)
        exp(-m).
    terms : (term, state, gap)
        The starting distribution times exp(-m) jumps^k / k!. They sum to the final distribution.
    """

    jumps: Array
    decay: Array
    terms: Array


class GapLikelihood:
    """The log-likelihood of a panel, in which entries to `dated_state` are dated exactly.

    `fastest` is a rough largest exit rate, by which long gaps are cut into pieces. `capped` says
    whether the last call met a rate too fast even for those.
    """

    def __init__(
        self, gaps: RatingStays, design: Design, allowed: Array, dated_state: int, fastest: float
    ) -> None:
        self.capped = False
        self._design = design
        self._size = len(allowed)
        self._from, self._to = np.nonzero(allowed)
        self._most_jumps = _MAX_JUMPS / max(allowed.sum(axis=1).max(), _FEWEST_SHARES)
        self._blocks = _blocks(gaps, design, dated_state, fastest)

    def __call__(self, rates: Array, slopes: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, and its derivatives in the rates and in the slopes."""
        macro = self._design.of_periods
        n_own = self._design.of_stays.shape[1]
        macro_ratios = hazard_ratios(slopes[:, n_own:] @ macro.T)

        self.capped = False
        log_likelihood = 0.0
        by_rates = np.zeros(len(rates))
        by_slopes = np.zeros(slopes.shape)
        for block in self._blocks:
            # For each piece, an array by (transition, gap).
            own_ratios = hazard_ratios(slopes[:, :n_own] @ block.regressors.T)
            ratios = [own_ratios * macro_ratios[:, period] for period in block.period]

            # One cap serves the whole gap and its dated end, whose density would else be unbounded.
            cap = self._most_jumps / block.length.max(axis=0).clip(10.0**-GAP_DECIMALS)
            piece_rates = [np.minimum(rates[:, None] * ratio, cap) for ratio in ratios]
            of_block, gradients = self._of_block(block, piece_rates)
            log_likelihood += of_block

            for period, ratio, rate, gradient in zip(block.period, ratios, piece_rates, gradients):
                gradient *= ratio
                at_cap = rate == cap
                if at_cap.any():
                    gradient[at_cap] = 0.0
                    self.capped = True
                by_rates += gradient.sum(axis=1)
                by_slopes += gradient @ np.hstack([block.regressors, macro[period]])
        return log_likelihood, by_rates, by_slopes * rates[:, None]

    def _of_block(self, block: _Block, rates: list[Array]) -> tuple[float, list[Array]]:
        """The log-likelihood, and its derivative in each piece's rates (transition, gap)."""
        states = np.arange(self._size)[:, None]
        distribution = (states == block.origin).astype(float)
        pieces = []
        for rate, length in zip(rates, block.length):
            pieces.append(self._series(distribution, rate * length))
            distribution = pieces[-1].terms.sum(axis=0)

        # The density of a dated entry is the chance of each state times its rate of entry.
        enters = (self._to[:, None] == block.destination) & block.dated
        ending = np.eye(self._size)[:, self._from] @ np.where(enters, rates[-1], 0.0)
        ending += (states == block.destination) & ~block.dated
        likelihoods = np.maximum((distribution * ending).sum(axis=0), SMALLEST_LIKELIHOOD)

        # The pass back, in which `by_x` is the derivative of the log-likelihood in x.
        by_likelihood = block.number / likelihoods
        by_distribution = ending * by_likelihood
        by_rates = []
        for series, length in zip(reversed(pieces), block.length[::-1]):
            by_distribution, by_hazards = self._pass_back(series, by_distribution)
            by_rates.append(by_hazards * length)
        by_rates.reverse()
        by_rates[-1] += np.where(enters, distribution[self._from], 0.0) * by_likelihood
        return float(block.number @ np.log(likelihoods)), by_rates

    def _series(self, distribution: Array, hazards: Array) -> _Series:
        """From a distribution (state, gap), through a piece with rates x length of `hazards`."""
        size = self._size
        jumps = np.zeros((size, size, hazards.shape[1]))
        jumps[self._from, self._to] = hazards
        exits = jumps.sum(axis=1)
        mean_jumps = exits.max(axis=0)
        states = np.arange(size)
        jumps[states, states] = mean_jumps - exits

        decay = np.exp(-mean_jumps)
        n_terms = series_terms(float(mean_jumps.max()), size, _SERIES_TOLERANCE)
        terms = np.empty((n_terms, *distribution.shape))
        terms[0] = distribution * decay
        for k in range(1, n_terms):
            np.einsum("in,ijn->jn", terms[k - 1] / k, jumps, out=terms[k])
        return _Series(jumps, decay, terms)

    def _pass_back(self, series: _Series, by_end: Array) -> tuple[Array, Array]:
        """From the gradient in a piece's final distribution, those in its first and its hazards."""
        # Term k is (term k - 1) x jumps / k, and `by_products` is the gradient in that product.
        by_products = np.empty(series.terms[1:].shape)
        by_term = by_end
        for k in range(len(by_products), 0, -1):
            np.divide(by_term, k, out=by_products[k - 1])
            by_term = np.einsum("ijn,jn->in", series.jumps, by_products[k - 1])
            by_term += by_end

        by_jumps = np.einsum("kin,kjn->ijn", series.terms[:-1], by_products)
        by_hazards = by_jumps[self._from, self._to] - by_jumps[self._from, self._from]
        return by_term * series.decay, by_hazards


def _blocks(gaps: RatingStays, design: Design, dated_state: int, fastest: float) -> list[_Block]:
    """The distinct gaps, in blocks of similar length."""
    first = design.period(gaps.begin)
    last = design.period(gaps.end, ending=True)
    n_periods = (last - first + 1).clip(1)
    length = (gaps.end - gaps.begin).round(GAP_DECIMALS)

    # When a gap begins matters only if it runs into another period.
    begin = np.where(last > first, gaps.begin, 0.0)
    codes, examples = distinct_rows(
        gaps.state, gaps.entered, length, first, begin, *design.of_stays.T
    )
    number = np.bincount(codes)
    needed = _BYTES_A_PIECE * int(n_periods[examples].sum())
    require_memory(needed, "this panel", "use a coarser macro series")

    order = np.lexsort((length[examples], n_periods[examples]))
    blocks = []
    for chosen in np.array_split(order, math.ceil(len(order) / _GAPS_IN_BLOCK)):
        rows = examples[chosen]
        period, piece_length = _pieces(design, gaps.begin[rows], gaps.end[rows], fastest)
        blocks.append(
            _Block(
                origin=gaps.state[rows],
                destination=gaps.entered[rows],
                dated=gaps.entered[rows] == dated_state,
                number=number[chosen],
                regressors=design.of_stays[rows],
                period=period,
                length=piece_length,
            )
        )
    return blocks


def _pieces(design: Design, begin: Array, end: Array, fastest: float) -> tuple[Array, Array]:
    """The period and the length of each piece of some gaps, both indexed (piece, gap)."""
    first = design.period(begin)
    last = design.period(end, ending=True)
    n_periods = (last - first + 1).clip(1)

    # One piece for each period that a gap meets.
    piece = np.arange(n_periods.max())[:, None]
    period = np.minimum(first + piece, last)
    piece_begin = np.maximum(design.dates[period], begin)
    piece_end = np.minimum(design.dates[period + 1], end)
    length = np.where(piece < n_periods, (piece_end - piece_begin).clip(0), 0.0)

    # A long one is cut into equal parts.
    parts = np.ceil(length.max(axis=1) * fastest / _JUMPS_IN_PIECE).astype(int).clip(1)
    return np.repeat(period, parts, axis=0), np.repeat(length / parts[:, None], parts, axis=0)
