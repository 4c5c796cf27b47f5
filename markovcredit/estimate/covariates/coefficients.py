"""The coefficients of proportional rates: what each multiplies, and on which transitions."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array

type CoefficientLabel = tuple[Hashable, Hashable, Hashable]
"""The regressor, and the transition's two grades; or the regressor, a group's name and ""."""


class Coefficients(NamedTuple):
    """The layout of a fit's coefficients.

    Attributes
    ----------
    labels : list
        A label for each.
    acts : (coefficient, transition) bool
        The transitions that it acts on.
    regressor : (coefficient,) int
        The position of the regressor that it multiplies.
    """

    labels: list[CoefficientLabel]
    acts: Array
    regressor: Array

    def slopes(self, values: Array) -> Array:
        """The b_ij: the sums of the coefficients' `values`, indexed (transition, regressor)."""
        multiplies = np.eye(self.regressor.max() + 1)[self.regressor]
        return np.asarray((self.acts.T * values) @ multiplies)

    def gradient(self, by_slopes: Array) -> Array:
        """The gradient in the coefficients, from that in the `slopes`."""
        return np.asarray((self.acts * by_slopes.T[self.regressor]).sum(axis=1))
