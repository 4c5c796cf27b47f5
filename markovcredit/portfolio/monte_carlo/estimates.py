"""Risk measures from a weighted sample of losses, with their standard errors.

With n paths of weights w, the mean of w f(L) estimates E f(L). Paths come in strata of fixed sizes,
one for each part of the mixture, so variances are taken within those.
ES = v + E (L - v)+ / (1 - a) is least at the value at risk v, so an error in v is of second order
in it. The error of v itself comes from inverting an interval for P(L > v), which needs no density
and so holds where L has atoms too.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from markovcredit._lib.arrays import offsets_of
from markovcredit._lib.sampling import Estimate
from markovcredit._lib.standard_errors import (
    atom_error,
    quantile_error,
    score_error,
    unseen_error,
)
from markovcredit._lib.typing import Array
from markovcredit.analysis.losses import atom_share, exceedance, is_within
from markovcredit.statespace.observables import round_totals

# The half-width of that interval, in standard errors.
_WIDTH = 3.0
# With fewer paths of equal weight in the tail, that interval would reach a probability of 0.
_FEWEST_IN_TAIL = _WIDTH**2
# Sums of the same losses in another order may differ by this share of the largest outcome.
_LOSS_ROUNDING = 1e-13


class Tail(NamedTuple):
    """The worst outcomes: those above the value at risk, and a `share` of those that equal it."""

    at_risk: float
    share: float
    mass: float
    rounding: float
    """Losses that differ by less are the same."""

    def holds(self, losses: Array) -> Array:
        """How much of each outcome is in it."""
        is_beyond = losses > self.at_risk + self.rounding
        is_reached = losses >= self.at_risk - self.rounding
        return np.where(is_beyond, 1.0, np.where(is_reached, self.share, 0.0))


class WeightedLosses:
    """A loss and a weight for each path, in strata of the given sizes.

    No loss can be under `least` or over `worst`. Released pickles hold the attributes by name.

    Attributes
    ----------
    losses, weights : ndarray, shape (paths,)
        The sample.
    outcomes : ndarray, shape (outcomes,)
        The distinct losses of the paths that the model can take, in increasing order.
    beyond : ndarray, shape (outcomes,)
        The probability that each is exceeded.
    """

    _least = 0.0  # which the pickles of 0.1.0 lack

    def __init__(
        self, losses: Array, weights: Array, strata: Array, *, least: float, worst: float
    ) -> None:
        self.losses = round_totals(losses)
        self.weights = weights
        self._cuts = offsets_of(strata)[1:-1]
        self._least = least
        self._worst = worst
        self._rounding = float(np.abs(self.losses - losses).max())

        possible = weights > 0
        self.outcomes, which = np.unique(self.losses[possible], return_inverse=True)
        self._mass = np.bincount(which, weights[possible]) / len(losses)
        self.beyond = exceedance(self._mass).clip(max=1.0)

        # The half-width of the interval for each of those probabilities.
        squares = exceedance(np.bincount(which, weights[possible] ** 2)) / len(losses)
        self._margin = _WIDTH * np.sqrt((squares - self.beyond**2).clip(0) / (len(losses) - 1))

    def mean(self, values: Array) -> Estimate:
        """The mean of one number for each path."""
        terms = self.weights * values / len(values)
        scale = np.abs(terms).max()
        if not scale > 0:
            return Estimate(0.0, 0.0)
        # In units of the largest term, no power underflows.
        strata = np.split(terms / scale, self._cuts)
        variance = sum(len(x) * x.var(ddof=1) for x in strata)
        third_moment = sum(((x - x.mean()) ** 3).sum() for x in strata)
        # A stratum whose paths all agree could have had one that did not.
        error = max(float(score_error(variance, third_moment)), 1.0)
        return Estimate(float(terms.sum()), float(scale * error))

    def expected_loss(self, guess: float) -> Estimate:
        """The mean loss. The weights have mean 1, and their noise matters least around a guess."""
        if len(self.outcomes) == 1:
            (loss,) = self.outcomes
            reach = max(self._worst - loss, loss - self._least)
            return Estimate(float(loss), float(unseen_error(reach, len(self.losses))))
        gap, error = self.mean(self.losses - guess)
        return Estimate(guess + gap, error)

    def tail(self, mass: float) -> Tail:
        """The worst outcomes, with this probability."""
        at = np.argmax(is_within(self.beyond, mass))
        share = atom_share(mass, self.beyond[at], self._mass[at])
        rounding = self._rounding + _LOSS_ROUNDING * np.abs(self.outcomes).max()
        return Tail(
            at_risk=float(self.outcomes[at]),
            share=float(share),
            mass=mass,
            rounding=float(rounding),
        )

    def shares(self, tail: Tail) -> Array:
        """Each path's share of a tail. They add up to one."""
        return np.asarray(self.weights * tail.holds(self.losses) / (tail.mass * len(self.losses)))

    def value_at_risk(self, level: float) -> Estimate:
        """The quantile."""
        tail = self.tail(1 - level)
        error = quantile_error(tail.at_risk, partial(self._interval, tail.mass))
        return Estimate(tail.at_risk, max(error, self._unseen_error(tail), self._atom_error(tail)))

    def expected_shortfall(self, level: float) -> Estimate:
        """The mean beyond the quantile."""
        tail = self.tail(1 - level)
        value, error = self._shortfall(tail.at_risk, tail.mass)
        # If the true VaR is a lower atom, the error in it is not of second order.
        least_at_risk, _ = self._interval(tail.mass, _WIDTH)
        lower, lower_error = self._shortfall(least_at_risk, tail.mass)
        if lower - _WIDTH * lower_error < value - _WIDTH * error:
            error = lower_error + (value - lower) / _WIDTH

        error = max(error, self._unseen_error(tail))
        if error == 0:
            error = self._atom_error(tail)
        return Estimate(value, error)

    def _shortfall(self, at_risk: float, mass: float) -> Estimate:
        """The ES, if this is the VaR."""
        excess, error = self.mean((self.losses - at_risk).clip(0) / mass)
        return Estimate(at_risk + excess, error)

    def _interval(self, mass: float, width: float) -> tuple[float, float]:
        """The least and the greatest VaR, if the tail is within `width` errors of its estimate."""
        margin = self._margin * width / _WIDTH
        low = np.argmax(self.beyond - margin <= mass)
        # An outcome may be the VaR if the one before it may be exceeded too often.
        is_possible = np.append(True, (self.beyond + margin)[:-1] > mass)
        high = np.flatnonzero(is_possible)[-1]
        return float(self.outcomes[low]), float(self.outcomes[high])

    def shortage(self, level: float) -> float:
        """How many times as many paths would support a level; at most 1, if these do."""
        if self._least == self._worst:
            return 0.0
        tail = self.tail(1 - level)
        shares = self.shares(tail)
        # The share that a path would have if it were wholly in the tail. An atom hides that.
        whole = (shares * self.weights).sum() / (tail.mass * len(shares))
        return float(max(whole, _FEWEST_IN_TAIL * (shares**2).sum()))

    def _unseen_error(self, tail: Tail) -> float:
        """The least error of a figure of the tail, for the losses that no path has met."""
        shares = self.shares(tail)
        if _FEWEST_IN_TAIL * (shares**2).sum() > 1:
            # The tail has too few paths' worth of weight to rule out any loss.
            unseen_share = 1 / _WIDTH
        elif (self.weights[self.losses > tail.at_risk] > 0).sum() < _FEWEST_IN_TAIL:
            # One more of the tail's paths could have gone beyond it.
            whole = self.weights[shares > 0].max() / (tail.mass * len(shares))
            unseen_share = min(whole, 1 / _WIDTH)
        else:
            unseen_share = 0.0
        return float(unseen_share * max(self._worst - tail.at_risk, 0.0))

    def _atom_error(self, tail: Tail) -> float:
        possible = np.append(self.outcomes, [self._least, self._worst])
        return atom_error(tail.at_risk, possible, len(self.losses))
