"""What hedge ratios are made from, however it is found."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.pricing.instruments.base import Swap
from markovcredit.pricing.results import SwapPrice

DIFFERENCING_ERROR = 1e-10
"""The absolute error of a slope that is a difference of exact prices."""


class HedgeSlopes(NamedTuple):
    """Derivatives by the own intensity of each name."""

    prices: Sequence[SwapPrice]
    """Of each name's CDS."""
    value: Array
    """Of the swap's value, by name. If they are sampled, there is a row for each replicate."""
    spreads: Array
    """Of the CDS spreads: by the name that is bumped, and the name whose spread responds."""


def value_slope(swap: Swap, leg_slopes: Mapping[Hashable, Array]) -> Array:
    """That of a swap's value, from those of its legs, in which it is linear."""
    weights = swap._leg_weights()
    return np.sum([weight * leg_slopes[leg] for leg, weight in weights.items()], axis=0)
