"""Risk measures from a weighted sample of losses, with their standard errors.

With n paths of weights w, the mean of w f(L) estimates E f(L). Paths come in strata of fixed sizes,
one for each tilt, so variances are taken within those. ES = v + E (L - v)+ / (1 - a) is least at
the value at risk v, so an error in v is of second order in it. The error of v itself comes from
inverting an interval for P(L > v), which needs no density and so holds where L has atoms too.
"""

from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.analysis.losses import exceedance
from markovcredit.simulation.results import Estimate
from markovcredit.simulation.tables import offsets_of
from markovcredit.statespace.observables import round_totals

# The half-width of that interval, in standard errors.
_WIDTH = 3.0


class Tail(NamedTuple):
    """The worst outcomes: those above the value at risk, and a `share` of those that equal it."""

    at_risk: float
    share: float
    mass: float
    rounding: float
    """Losses that differ by less are the same."""

    def holds(self, losses: Array) -> Array:
        """How much of each outcome is in it, over its mass."""
        beyond = losses > self.at_risk + self.rounding
        within = np.where(beyond, 1.0, self.share * (losses >= self.at_risk - self.rounding))
        return np.asarray(within / self.mass)


class WeightedLosses:
    """A loss and a weight for each path, in strata of the given sizes."""

    def __init__(self, losses: Array, weights: Array, strata: Array, worst: float) -> None:
        self.losses, self.weights, self._cuts = (
            round_totals(losses),
            weights,
            offsets_of(strata)[1:-1],
        )
        self._worst, self._rounding = worst, float(np.abs(self.losses - losses).max())
        self.outcomes, which = np.unique(self.losses, return_inverse=True)
        self._mass = np.bincount(which, weights) / len(losses)
        self.beyond = exceedance(self._mass).clip(max=1.0)
        squares = exceedance(np.bincount(which, weights**2)) / len(losses)
        self._margin = _WIDTH * np.sqrt((squares - self.beyond**2).clip(0) / (len(losses) - 1))

    def mean(self, values: Array) -> Estimate:
        """The mean of one number for each path."""
        terms = self.weights * values
        variance = sum(len(x) * x.var(ddof=1) for x in np.split(terms, self._cuts))
        return Estimate(float(terms.mean()), float(np.sqrt(variance)) / len(terms))

    def tail(self, level: float) -> Tail:
        """The worst ``1 - level`` of outcomes."""
        at, mass = np.argmax(self.beyond <= (1 - level) * (1 + 1e-12)), 1 - level
        share = (mass - self.beyond[at]) / self._mass[at] if self._mass[at] else 0.0
        rounding = self._rounding + 1e-13 * np.abs(self.outcomes).max()
        return Tail(float(self.outcomes[at]), float(share), mass, float(rounding))

    def value_at_risk(self, level: float) -> Estimate:
        """The quantile."""
        mass, at_risk = 1 - level, self.tail(level).at_risk
        low = self.outcomes[np.argmax(self.beyond - self._margin <= mass)]
        high = self.outcomes[np.flatnonzero(np.append(True, self.beyond + self._margin > mass))[-1]]
        error = max(at_risk - low, high - at_risk, self._unseen(at_risk)) / _WIDTH
        return Estimate(at_risk, float(error))

    def expected_shortfall(self, level: float) -> Estimate:
        """The mean beyond the quantile."""
        mass, at_risk = 1 - level, self.tail(level).at_risk
        excess, error = self.mean((self.losses - at_risk).clip(0) / mass)
        return Estimate(at_risk + excess, max(error, self._unseen(at_risk) / _WIDTH))

    def _unseen(self, at_risk: float) -> float:
        """If only a few paths reach the tail, how far the loss can go beyond: they cannot tell."""
        few = (self.losses >= at_risk).sum() < _WIDTH**2
        return max(self._worst - at_risk, 0.0) * few
