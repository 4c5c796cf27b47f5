"""The values that a standard normal factor takes in a model, and their probabilities.

They are the nodes of the trapezoidal rule in u, where z = -2.5 + 2 sinh(u). A large book's VaR
needs close nodes in the bad tail, which Gauss-Hermite's rule does not have.
"""

import math
from collections.abc import Sequence

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_count, as_number

# The nodes are closest at this z, between the 99% and the 99.9% quantile of a bad year,
_CENTRE = -2.5
# and spread out beyond this distance from it.
_WIDTH = 2.0
# They run to so many standard deviations each way, which leaves out a probability of 1e-10.
_REACH = 6.5

# The fewest and the most nodes that can be asked for.
_FEWEST = 16
_MOST = 4096
# The fewest and the most that are chosen by default.
_DEFAULT_LIMITS = (48, 256)
# Given z, a book's loss tells z to about 1 / sqrt(sum of rho / (1 - rho)). Nodes must be as close.
_NODES_FOR_BOOK = 2.6
# A firm's PD rises with -z over a width of about sqrt(1 - rho), which the nodes must follow too.
_NODES_FOR_FIRM = 32
# Stands in for a correlation that depends on the grade.
_TYPICAL_CORRELATION = 0.25


def as_node_count(nodes: object) -> int:
    """The number of nodes that was asked for."""
    count = as_count(nodes, "the number of nodes", minimum=_FEWEST)
    return int(as_number(count, "the number of nodes", minimum=_FEWEST, maximum=_MOST))


def default_node_count(sizes: Sequence[int], correlations: Sequence[float | None]) -> int:
    """Enough that the firms' own risk smooths the loss from one node to the next.

    There are `sizes[i]` firms with `correlations[i]`, which is None if it depends on the grade.
    """
    rho = np.array([_TYPICAL_CORRELATION if value is None else value for value in correlations])
    precision = np.dot(sizes, rho / (1 - rho))
    for_book = _NODES_FOR_BOOK * math.sqrt(precision)
    for_firm = _NODES_FOR_FIRM / math.sqrt(1 - rho.max())
    return int(np.clip(max(for_book, for_firm), *_DEFAULT_LIMITS))


def nodes_and_weights(count: int) -> tuple[Array, Array]:
    """The values of z, and their probabilities."""
    first = math.asinh((-_REACH - _CENTRE) / _WIDTH)
    last = math.asinh((_REACH - _CENTRE) / _WIDTH)
    u = np.linspace(first, last, count)
    z = _CENTRE + _WIDTH * np.sinh(u)
    weights = np.exp(-(z**2) / 2) * np.cosh(u)
    return z, weights / weights.sum()
