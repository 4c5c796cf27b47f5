"""Gauss-Legendre rules, and panels that close in on a fast decay.

The integral of f over a panel of centre m and half-width h is h x the sum over k of
weight[k] f(m + h node[k]). With n nodes that is exact for polynomials of degree 2n - 1.

Reference: Davis and Rabinowitz (1984), Methods of Numerical Integration.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from markovcredit._lib.typing import Array


class GaussRule(NamedTuple):
    """Nodes and weights on [-1, 1]."""

    nodes: Array
    weights: Array

    @classmethod
    def of_order(cls, order: int) -> GaussRule:
        """The rule with so many nodes."""
        return cls(*legendre.leggauss(order))

    def on_panels(self, begins: Array, ends: Array) -> tuple[Array, Array]:
        """The nodes and the weights, each by panel and node."""
        half_widths = (np.asarray(ends) - begins)[..., None] / 2
        centres = np.asarray(begins)[..., None] + half_widths
        return centres + half_widths * self.nodes, half_widths * self.weights


def graded_cuts(begin: float, length: float, rate: float, most_decay: float) -> list[float]:
    """Cuts that halve a panel towards its beginning, until rate x length is within `most_decay`.

    Without them, a function that decays at that rate could pass unseen before the first node.
    """
    cuts = []
    while rate * length > most_decay:
        length /= 2
        cuts.append(begin + length)
    return cuts
