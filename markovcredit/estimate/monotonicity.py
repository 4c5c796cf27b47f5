"""Constraints that keep default probabilities in the order of the grades at every horizon.

With J = I + Q / rate, the default probabilities at t are the mean of the default column of J^k, for
a Poisson number k with mean rate x t. So if that column rises down the scale for every k, they do
at every t. That asks much less of Q than stochastic monotonicity, which orders every downgrade.

A few powers are constrained at first, and any that a solution then violates is added.
"""

from dataclasses import dataclass, replace

import numpy as np

from markovcredit._lib.typing import Array

# The order is checked at horizons of up to so many periods.
_PERIODS = 2000
# A difference of PDs that is negative by less than this is rounding error.
_ROUNDING = 1e-14
# Neighbouring powers say much the same, so the gaps between those first constrained double.
_FIRST_POWERS = (1, 2, 3, 5, 9, 17, 33)
# J is stochastic only while its rate exceeds every exit rate, and the search may raise those.
_LEAST_RATE = 4.0


@dataclass(frozen=True, kw_only=True)
class Ordering:
    """The constraints ``differences @ J^k[:, default] >= 0``, for some powers k.

    Attributes
    ----------
    differences : (pair of neighbouring grades, state)
        Each row takes the worse grade's PD less the better one's.
    default : int
        The position of the default state.
    rate : float
        The uniformization rate in J.
    weights : dict
        For each power that is constrained, a factor that keeps its differences from being tiny.
    """

    differences: Array
    default: int
    rate: float
    weights: dict[int, float]

    @classmethod
    def near(cls, generator: Array, differences: Array, default: int) -> Ordering:
        """The first constraints, for generators like this one."""
        rate = max(_LEAST_RATE, -2 * generator.diagonal().min())
        weights = {power: max(rate / power, 1.0) for power in _FIRST_POWERS}
        return cls(differences=differences, default=default, rate=rate, weights=weights)

    def _jump_matrix(self, generator: Array) -> Array:
        return np.eye(len(generator)) + generator / self.rate

    def _default_columns(self, generator: Array, last: int) -> Array:
        """The default column of J^k less one, for each k from 0 to `last`, indexed (k, state).

        Taking one away changes no difference, and keeps the digits of those that come late.
        """
        columns = np.eye(len(generator))[[self.default]] - 1
        power = self._jump_matrix(generator)
        while len(columns) <= last:
            columns = np.vstack([columns, columns @ power.T])
            power = power @ power
        return np.asarray(columns[: last + 1])

    def slack(self, generator: Array) -> Array:
        """By how much each constraint is met."""
        columns = self._default_columns(generator, max(self.weights))
        return np.concatenate(
            [weight * self.differences @ columns[k] for k, weight in self.weights.items()]
        )

    def slopes(self, generator: Array, free: Array) -> Array:
        """The slack differentiated by each free rate, indexed (constraint, rate)."""
        origin, destination = np.nonzero(free)
        each_rate = np.arange(len(origin))
        jumps = self._jump_matrix(generator)
        columns = self._default_columns(generator, max(self.weights) - 1)

        # The product rule on J^k = J J^(k - 1), by (state, rate).
        slopes = np.zeros((len(free), len(origin)))
        by_power = {}
        for k, previous in enumerate(columns, 1):
            slopes = jumps @ slopes
            slopes[origin, each_rate] += (previous[destination] - previous[origin]) / self.rate
            if k in self.weights:
                by_power[k] = self.weights[k] * self.differences @ slopes
        return np.vstack([by_power[k] for k in self.weights])

    def tightened(self, generator: Array) -> Ordering | None:
        """With the powers at which `generator` is most out of order; None if it is at none."""
        columns = self._default_columns(generator, int(_PERIODS * self.rate))[1:]
        gaps = columns @ self.differences.T
        out_of_order = gaps.min(axis=0) < -_ROUNDING
        worst = gaps.argmin(axis=0)[out_of_order].tolist()
        if not worst:
            return None

        # Late differences are small only because little is left to default.
        surviving = (np.abs(columns[worst]) @ np.abs(self.differences).T).max(axis=1)
        added = {row + 1: max(1.0, 1 / share) for row, share in zip(worst, surviving)}
        return replace(self, weights=self.weights | added)
