"""Risk measures and their errors, from the transform of the loss in each replicate.

Sampling errors are the spread between replicates. Where losses lie between the cells, the Fourier
series is cut off by the filter exp(-36 (k / K)^4), which blurs atoms but hardly changes a smooth
density. Filters with a smaller K blur more, and the change that they make is counted as error.

Reference: Gottlieb and Shu (1997), On the Gibbs phenomenon and its resolution, SIAM Review 39.
"""

import math
from concurrent.futures import Executor
from functools import cached_property

import numpy as np
from scipy import fft

from markovcredit._lib.sampling import Estimate
from markovcredit._lib.standard_errors import quantile_error, sampling_error
from markovcredit._lib.typing import Array
from markovcredit.analysis.losses import exceedance
from markovcredit.portfolio.fourier.transform import Transform
from markovcredit.statespace.observables import round_totals

# The share of the frequencies that each filter keeps: the answer's, and then the coarser ones.
_FILTERS = (1.0, 0.7, 0.5)
_ROUNDING = 2e-14
# The VaR is looked for in a band of so many standard errors around the tail.
_BAND = 3.0
# That of a contribution from tails whose masses differ by so many, but by no more than this share.
_WIDE_BAND, _WIDEST_BAND = 4.0, 0.9


class Inversion:
    """The distribution of the loss, with each row capped, over the terms' constant."""

    def __init__(self, transform: Transform, executor: Executor | None) -> None:
        self.transform, self._spectra = transform, transform.spectra(executor)
        terms, lattice = transform.terms, transform.lattice
        losses = lattice.losses if lattice.step else round_totals(lattice.losses)
        self.losses, self._outcome = np.unique(losses, return_inverse=True)
        self._range = terms.lowest, terms.highest(np.minimum(terms.largest, transform.cap))

    def _factors(self, share: float) -> Array:
        """By frequency: a filter, and the shift to the lattice's first cell."""
        lattice, k = self.transform.lattice, np.arange(self._spectra.shape[1])
        cells = len(lattice.losses)
        shift = np.exp(2j * np.pi * (k * (lattice.first % cells) % cells) / cells)
        return shift * np.exp(-36 * (k / (share * k[-1])) ** 4) if lattice.step else shift

    def _tail(self, spectrum: Array, share: float) -> Array:
        mass = fft.irfft(spectrum * self._factors(share), len(self._outcome))
        return exceedance(np.bincount(self._outcome, mass))

    @cached_property
    def _replicates(self) -> Array:
        """The probability of exceeding each loss, in each replicate."""
        return np.array([self._tail(spectrum, 1.0) for spectrum in self._spectra])

    @cached_property
    def tails(self) -> list[Array]:
        """The probability of exceeding each loss, under each filter."""
        return [self._tail(self._spectra.mean(axis=0), share) for share in _FILTERS]

    @cached_property
    def _band(self) -> Array:
        return _BAND * (sampling_error(self._replicates) + _ROUNDING)

    def _quantile(self, tail: Array, level: float) -> float:
        return float(np.clip(self.losses[_crossing(tail, level)], *self._range))

    def _shortfall(self, tail: Array, at: int, level: float) -> Array:
        excess = (tail[..., at:-1] * np.diff(self.losses[at:])).sum(axis=-1)
        return np.asarray(self.losses[at] + excess / (1 - level))

    def blur(self, level: float) -> tuple[float, float]:
        """The errors that the filter and the cells make in the VaR and the ES."""
        at_risk = [self._quantile(tail, level) for tail in self.tails]
        shortfall = [self._shortfall(tail, _crossing(tail, level), level) for tail in self.tails]
        step = self.transform.lattice.step
        # Atoms that are closer together than the shortest wave are not seen by any filter.
        unseen = step * len(self.losses) / self.transform.frequencies / 8
        return float(np.ptp(at_risk)) + unseen, float(np.ptp(shortfall)) + step / 8

    def value_at_risk(self, level: float) -> Estimate:
        """The smallest loss that is exceeded with probability at most ``1 - level``."""
        value = self._quantile(self.tails[0], level)

        def interval(width: float) -> tuple[float, float]:
            tail, margin = self.tails[0], self._band * width / _BAND
            return self._quantile(tail - margin, level), self._quantile(tail + margin, level)

        return Estimate(value, math.hypot(quantile_error(value, interval), self.blur(level)[0]))

    def shortfalls(self, level: float) -> tuple[Array, float]:
        """The ES in each replicate, linearised at the common VaR; and the error beyond theirs."""
        at = _crossing(self.tails[0], level)
        shortfalls = self._shortfall(self._replicates, at, level)
        rounding = _ROUNDING * (self.losses[-1] - self.losses[at]) / (1 - level)

        # The ES is the least over all points of linearisation, and the true VaR may be another.
        def lower_limit(point: int) -> float:
            own = self._shortfall(self._replicates, point, level)
            return float(own.mean() - _BAND * sampling_error(own))

        ends = [_crossing(self.tails[0] + sign * self._band, level) for sign in (-1, 1)]
        curvature = max(lower_limit(at) - min(map(lower_limit, ends)), 0.0) / _BAND
        return shortfalls, self.blur(level)[1] + rounding + curvature

    def mass_error(self, level: float) -> float:
        """The standard error of the mass of the worst outcomes, as a share of it."""
        at = _crossing(self.tails[0], level)
        part = self._worst(self.tails[0], level)[self._outcome == at][0]
        beyond = self._replicates[:, at]
        reaching = self._replicates[:, at - 1] if at else 1.0
        return float(sampling_error(beyond + part * (reaching - beyond))) / (1 - level)

    def row_shares(self, level: float) -> tuple[Array, Array]:
        """Each row's chance in the worst outcomes, by replicate; and the error beyond theirs."""
        at = _crossing(self.tails[0], level)
        change = _WIDE_BAND * self.mass_error(level) * (1 - level)
        change = min(change, _WIDEST_BAND * min(level, 1 - level))
        functions = [
            (self._worst(self.tails[0], level), 1.0),
            (1.0 * (self._outcome == at), 1.0),
            (self._worst(self.tails[-1], level), _FILTERS[-1]),
            (self._worst(self.tails[0], level + change), 1.0),
            (self._worst(self.tails[0], level - change), 1.0),
        ]
        tests = np.column_stack([self._test(*x) for x in functions])
        worst, edge, blurred, *others = np.moveaxis(self.transform.row_means(tests), 2, 0)
        mass, edge_mass, _, *other_masses = np.einsum("nk,kg->gn", self._spectra, tests).real

        # A replicate with too heavy a tail would have a higher VaR, and shed outcomes at the edge.
        at_edge = np.clip(edge.mean(axis=0) / max(edge_mass.mean(), _ROUNDING), 0, None)
        shares = (worst - np.outer(mass - mass.mean(), at_edge)) / (1 - level)
        # In a narrower or a wider tail, other outcomes may be at the edge.
        curvatures = [
            np.abs((other - worst).mean(axis=0) - (other_mass - mass).mean() * at_edge)
            for other, other_mass in zip(others, other_masses)
        ]
        blur = np.abs((worst - blurred).mean(axis=0))
        return shares, (blur + np.max(curvatures, axis=0) / _WIDE_BAND) / (1 - level)

    def _worst(self, tail: Array, level: float) -> Array:
        """How much of each cell is among the worst outcomes."""
        at = _crossing(tail, level)
        mass = (tail[at - 1] if at else 1.0) - tail[at]
        part = np.clip((1 - level - tail[at]) / mass, 0, 1)
        return np.asarray((self._outcome > at) + part * (self._outcome == at))

    def _test(self, function: Array, share: float) -> Array:
        """A function of the cells, as `Transform.row_means` takes it."""
        cells, k = len(function), np.arange(self._spectra.shape[1])
        twice = np.where((k == 0) | (2 * k == cells), 1, 2)
        return np.asarray(fft.rfft(function)[k].conj() * self._factors(share) * twice / cells)


def _crossing(tail: Array, level: float) -> int:
    """Where the tail falls to ``1 - level`` for good: ripples may take it there earlier."""
    above = np.flatnonzero(tail[:-1] > (1 - level) * (1 + 1e-12))
    return int(above[-1]) + 1 if len(above) else 0
