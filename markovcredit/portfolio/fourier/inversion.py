"""Risk measures and their errors, from the transform of the loss in each replicate.

Sampling errors are the spread between replicates. Where losses lie between the cells, the Fourier
series is cut off by the filter exp(-36 (k / K)^4), which smooths atoms but hardly changes a smooth
density. Filters with a smaller K smooth more, and the change that they make is counted as the
truncation error.

A *tail* is the probability of exceeding each of the distinct losses. The *worst outcomes* at a
level are those above the VaR, and as much of the VaR's own as makes their mass 1 - level.

Reference: Gottlieb and Shu (1997), On the Gibbs phenomenon and its resolution, SIAM Review 39.
"""

import math
from concurrent.futures import Executor
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from markovcredit._lib.sampling import Estimate
from markovcredit._lib.standard_errors import quantile_error, sampling_error
from markovcredit._lib.typing import Array
from markovcredit.analysis.losses import exceedance, is_within
from markovcredit.portfolio.fourier.transform import Transform
from markovcredit.statespace.observables import round_totals

# The share of the frequencies that each filter keeps: the answer's, and then the coarser ones.
_BANDWIDTHS = (1.0, 0.7, 0.5)
# At its last frequency a filter is exp(-36), which is the precision of a float.
_FILTER_STRENGTH = 36
# The higher this power is, the less a filter changes the low frequencies.
_FILTER_ORDER = 4
# Detail that is too fine to be seen counts as an error of this share of its scale.
_UNSEEN_SHARE = 1 / 8
# The absolute error that rounding leaves in a probability.
_ROUNDING = 2e-14
# The VaR is looked for in a band of so many standard errors around the tail.
_BAND_ERRORS = 3.0
# Contributions are compared with those in tails whose mass differs by so many standard errors...
_SHIFT_ERRORS = 4.0
# ...but by no more than this share of the way to a level of 0 or 1.
_LARGEST_SHIFT = 0.9

# The names that the attributes of an `Inversion` have in released pickles.
_RENAMED_ATTRIBUTES = {
    "_outcome": "_outcome_of_cell",
    "_range": "_loss_range",
    "_replicates": "_replicate_tails",
}


class TruncationErrors(NamedTuple):
    """The errors that the filter and the cells make in two risk measures."""

    value_at_risk: float
    expected_shortfall: float


class _EventMeans(NamedTuple):
    """An event that depends on the loss, as each replicate sees it."""

    mass: Array
    """Shape (replicates,): its probability."""
    rows: Array
    """Shape (replicates, rows): the mean on it of each row's loss, over the row's mean amount."""


class Inversion:
    """The distribution of the loss, with each row capped, over the terms' constant.

    An *outcome* is an index into `losses`, which are distinct and increase.
    """

    def __init__(self, transform: Transform, executor: Executor | None) -> None:
        self.transform = transform
        self._spectra = transform.spectra(executor)

        # Several cells of an exact lattice may have the same loss, but for rounding.
        lattice = transform.lattice
        by_cell = lattice.losses if lattice.step else round_totals(lattice.losses)
        self.losses, self._outcome_of_cell = np.unique(by_cell, return_inverse=True)

        terms = transform.terms
        highest = terms.highest(np.minimum(terms.largest, transform.cap))
        self._loss_range = (terms.lowest, highest)

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            vars(self)[_RENAMED_ATTRIBUTES.get(name, name)] = value

    def _filter(self, bandwidth: float) -> Array:
        """By frequency: the shift to the lattice's first cell, filtered unless that is exact."""
        lattice = self.transform.lattice
        n_cells = len(lattice.losses)
        k = np.arange(self._spectra.shape[1])

        # Whole turns are taken out in integers, to keep the angles accurate.
        cells_turned = k * (lattice.first % n_cells) % n_cells
        shift = np.exp(2j * np.pi * cells_turned / n_cells)
        if not lattice.step:
            return shift
        cutoff = bandwidth * k[-1]
        return shift * np.exp(-_FILTER_STRENGTH * (k / cutoff) ** _FILTER_ORDER)

    def _tail(self, spectrum: Array, bandwidth: float = 1.0) -> Array:
        by_cell = fft.irfft(spectrum * self._filter(bandwidth), len(self._outcome_of_cell))
        return exceedance(np.bincount(self._outcome_of_cell, by_cell))

    @cached_property
    def _replicate_tails(self) -> Array:
        """The probability of exceeding each loss, by replicate and outcome."""
        return np.array([self._tail(spectrum) for spectrum in self._spectra])

    @cached_property
    def tails(self) -> list[Array]:
        """The probability of exceeding each loss under each filter, the answer's first."""
        spectrum = self._spectra.mean(axis=0)
        return [self._tail(spectrum, bandwidth) for bandwidth in _BANDWIDTHS]

    @cached_property
    def _band(self) -> Array:
        """By outcome: how far the true tail may be from the answer's."""
        return _BAND_ERRORS * (sampling_error(self._replicate_tails) + _ROUNDING)

    def _quantile(self, tail: Array, level: float) -> float:
        loss = self.losses[_var_outcome(tail, level)]
        return float(np.clip(loss, *self._loss_range))

    def _shortfall(self, tails: Array, outcome: int, level: float) -> Array:
        """X + E[(L - x)+] / (1 - level) for the loss x of an outcome. At the VaR it is the ES."""
        excess = (tails[..., outcome:-1] * np.diff(self.losses[outcome:])).sum(axis=-1)
        return np.asarray(self.losses[outcome] + excess / (1 - level))

    def truncation_errors(self, level: float) -> TruncationErrors:
        """How much the VaR and the ES differ between the filters, and what none of those shows."""
        quantiles = [self._quantile(tail, level) for tail in self.tails]
        shortfalls = [
            self._shortfall(tail, _var_outcome(tail, level), level) for tail in self.tails
        ]

        # Atoms that are closer together than the shortest wave are not seen by any filter.
        step = self.transform.lattice.step
        shortest_wave = step * len(self.losses) / self.transform.frequencies
        return TruncationErrors(
            value_at_risk=float(np.ptp(quantiles)) + _UNSEEN_SHARE * shortest_wave,
            expected_shortfall=float(np.ptp(shortfalls)) + _UNSEEN_SHARE * step,
        )

    def value_at_risk(self, level: float) -> Estimate:
        """The smallest loss that is exceeded with probability at most ``1 - level``."""
        tail = self.tails[0]
        value = self._quantile(tail, level)

        def interval(n_errors: float) -> tuple[float, float]:
            margin = self._band * n_errors / _BAND_ERRORS
            return self._quantile(tail - margin, level), self._quantile(tail + margin, level)

        sampling = quantile_error(value, interval)
        truncation = self.truncation_errors(level).value_at_risk
        return Estimate(value, math.hypot(sampling, truncation))

    def shortfalls(self, level: float) -> tuple[Array, float]:
        """The ES in each replicate, linearised at the common VaR; and the error beyond theirs."""
        tail = self.tails[0]
        at_var = _var_outcome(tail, level)
        shortfalls = self._shortfall(self._replicate_tails, at_var, level)

        def lower_limit(outcome: int) -> float:
            linearised = self._shortfall(self._replicate_tails, outcome, level)
            return float(linearised.mean() - _BAND_ERRORS * sampling_error(linearised))

        # The ES is the least over all points of linearisation, and the true VaR may be another.
        lowest_var = _var_outcome(tail - self._band, level)
        highest_var = _var_outcome(tail + self._band, level)
        lowest_limit = min(lower_limit(lowest_var), lower_limit(highest_var))
        curvature = max(lower_limit(at_var) - lowest_limit, 0.0) / _BAND_ERRORS

        truncation = self.truncation_errors(level).expected_shortfall
        rounding = _ROUNDING * (self.losses[-1] - self.losses[at_var]) / (1 - level)
        return shortfalls, truncation + rounding + curvature

    def mass_error(self, level: float) -> float:
        """The standard error of the mass of the worst outcomes, as a share of it."""
        at_var = _var_outcome(self.tails[0], level)
        above = self._replicate_tails[:, at_var]
        at_or_above = self._replicate_tails[:, at_var - 1] if at_var else 1.0
        masses = above + _share_of_atom(self.tails[0], level) * (at_or_above - above)
        return float(sampling_error(masses)) / (1 - level)

    def row_shares(self, level: float) -> tuple[Array, Array]:
        """Each row's probability given the worst outcomes; and the error beyond the replicates'.

        The first is by replicate and row, and the second by row.
        """
        tail = self.tails[0]
        shift = _SHIFT_ERRORS * self.mass_error(level) * (1 - level)
        shift = min(shift, _LARGEST_SHIFT * min(level, 1 - level))
        is_at_var = self._outcome_of_cell == _var_outcome(tail, level)
        worst, at_var, coarse, narrower, wider = self._event_means(
            self._coefficients(self._worst_cells(tail, level)),
            self._coefficients(is_at_var.astype(float)),
            self._coefficients(self._worst_cells(self.tails[-1], level), _BANDWIDTHS[-1]),
            self._coefficients(self._worst_cells(tail, level + shift)),
            self._coefficients(self._worst_cells(tail, level - shift)),
        )

        # A replicate with too heavy a tail would have a higher VaR, and shed outcomes at the VaR.
        given_var = at_var.rows.mean(axis=0) / max(at_var.mass.mean(), _ROUNDING)
        given_var = np.clip(given_var, 0, None)
        excess_mass = worst.mass - worst.mass.mean()
        shares = (worst.rows - np.outer(excess_mass, given_var)) / (1 - level)

        # That correction is linear. In a narrower or a wider tail, other outcomes are at the VaR.
        def nonlinearity(other: _EventMeans) -> Array:
            change = (other.rows - worst.rows).mean(axis=0)
            return np.abs(change - (other.mass - worst.mass).mean() * given_var)

        curvature = np.maximum(nonlinearity(narrower), nonlinearity(wider)) / _SHIFT_ERRORS
        truncation = np.abs((worst.rows - coarse.rows).mean(axis=0))
        return shares, (truncation + curvature) / (1 - level)

    def _worst_cells(self, tail: Array, level: float) -> Array:
        """How much of each cell is among the worst outcomes."""
        at_var = _var_outcome(tail, level)
        shares = (self._outcome_of_cell > at_var).astype(float)
        shares[self._outcome_of_cell == at_var] = _share_of_atom(tail, level)
        return shares

    def _coefficients(self, by_cell: Array, bandwidth: float = 1.0) -> Array:
        """A function of the cells, by frequency, as `Transform.row_means` takes it."""
        n_cells = len(by_cell)
        k = np.arange(self._spectra.shape[1])
        # Each frequency also stands for its negative, unless it is its own.
        multiplicity = np.where((k == 0) | (2 * k == n_cells), 1, 2)
        filtered = fft.rfft(by_cell)[k].conj() * self._filter(bandwidth)
        return np.asarray(filtered * multiplicity / n_cells)

    def _event_means(self, *events: Array) -> list[_EventMeans]:
        """For events given by their `_coefficients`, in one pass over the paths."""
        coefficients = np.column_stack(events)
        masses = np.einsum("nk,kg->gn", self._spectra, coefficients).real
        row_means = np.moveaxis(self.transform.row_means(coefficients), 2, 0)
        return [_EventMeans(mass, rows) for mass, rows in zip(masses, row_means)]


def _var_outcome(tail: Array, level: float) -> int:
    """Where the tail falls to ``1 - level`` for good: ripples may take it there earlier."""
    above = np.flatnonzero(~is_within(tail[:-1], 1 - level))
    return int(above[-1]) + 1 if len(above) else 0


def _share_of_atom(tail: Array, level: float) -> float:
    """How much of the probability at the VaR is among the worst outcomes."""
    at_var = _var_outcome(tail, level)
    at_or_above = tail[at_var - 1] if at_var else 1.0
    atom = at_or_above - tail[at_var]
    return float(np.clip((1 - level - tail[at_var]) / atom, 0, 1))
