"""All the cases of drivers that never move, with exact weights.

A case is a starting state z of the drivers, and a set A of the shocks that have come by t. With
H_j(z, t) the integral of the rate of shock j, its weight is

    P(z) x the product over j in A of (1 - exp(-H_j)) x the product over the others of exp(-H_j).

Reference: Lindskog and McNeil (2003), Common Poisson shock models, ASTIN Bulletin 33.
"""

from collections.abc import Iterator

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.independence.cases import Cases, PathTree, starting_cases
from markovcredit.independence.drivers import Drivers
from markovcredit.solvers.quadrature import rate_integrals


class StaticCases:
    """The starting states of static drivers, and the shocks that may come in each."""

    def __init__(self, drivers: Drivers) -> None:
        self._driving = drivers.driving
        self._starts, self.weights = starting_cases(drivers)
        self.positions = dict(zip(self._driving.names, self._starts.T.astype(np.int64)))

    def shock_hazards(self, times: Array) -> Array:
        """The integral of each shock's rate: by shock, time and start."""
        shocks = self._driving.shocks
        hazards = np.empty((len(shocks), len(times), len(self.weights)))
        for by_time, shock in zip(hazards, shocks):
            rates = np.broadcast_to(shock.at(self.positions), len(self.weights))
            for start, rate in enumerate(rates):
                by_time[:, start] = rate_integrals(rate, times, "the rate of a shock")
        return hazards

    def tree(self, shock_sets: Array, horizon: float) -> PathTree:
        """A path of one segment for each start and each of `shock_sets`, by set and shock."""
        states = self._starts.repeat(len(shock_sets), axis=0)
        states[:, len(self.positions) :] = np.tile(shock_sets, (len(self.weights), 1))
        count = len(states)
        (last,) = self.at(np.array([horizon]), shock_sets)
        return PathTree(
            names=self._driving.names,
            parent=np.full(count, -1),
            depth=np.zeros(count, dtype=np.int32),
            begin=np.zeros(count),
            end=np.full(count, horizon),
            states=states,
            last=last,
            replicates=1,
            is_exact=True,
        )

    def at(self, times: Array, shock_sets: Array) -> Iterator[Cases]:
        """For each time: the paths of `tree`, weighted as they are then."""
        segments = np.arange(len(self.weights) * len(shock_sets))
        replicate = np.zeros_like(segments)
        for by_start in self.shock_hazards(times).transpose(1, 2, 0):
            hazard = by_start[:, None, :]
            by_shock = np.where(shock_sets, -np.expm1(-hazard), np.exp(-hazard))
            weights = self.weights[:, None] * by_shock.prod(axis=2)
            yield Cases(segments, weights.ravel(), replicate)
