"""A price's figures in every replicate, so that what is derived from prices has a standard error.

Prices from one `Sampling` share their random numbers. Their replicates are therefore paired, and
the spread of a difference between them is its error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from markovcredit._lib.sampling import Sampling, Seed
from markovcredit._lib.standard_errors import sampling_error
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import is_symbolic, require_known
from markovcredit.errors import InputError
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.instruments.base import Instrument
from markovcredit.pricing.results import Legs
from markovcredit.pricing.valuation import Priced, plan_legs
from markovcredit.reduction.conditioning import read_method
from markovcredit.solvers.differences import slope

# A bump to the drivers' rates moves jumps past the nodes of the quadrature, so a sampled price is a
# staircase in them. A step of this share of the parameter sees the slope, and not the stairs.
_SAMPLED_STEP = 0.1


@dataclass(frozen=True)
class Pricer:
    """A user's method, for several prices that are to be compared."""

    solver: str
    sampling: Sampling | None

    @classmethod
    def read(cls, method: str, paths: int | None, seed: Seed) -> Pricer:
        """A user's options, checked."""
        return cls(*read_method(method, paths, seed))

    def legs(self, instrument: Instrument, model: Priced, discount: DiscountLike) -> Legs:
        """Those of one instrument."""
        return plan_legs([instrument], model, discount, self.solver, self.sampling).answer()[0]


def figures(instrument: Instrument, legs: Legs, of: str = "value") -> Array:
    """A figure of the price; and then, if the legs are sampled, that of each replicate."""
    found = []
    for each in (legs, *legs.by_replicate()):
        by_name = instrument._price(each)._figures()
        require_known("figure", of, by_name)
        if is_symbolic(by_name[of]):
            raise InputError("every symbol needs a value", cure="give them with at={symbol: value}")
        found.append(float(by_name[of]))
    return np.array(found)


def error_of(figures: Array) -> float:
    """The standard error of the first of some `figures`, or of a sum of such."""
    return float(sampling_error(figures[1:])) if len(figures) > 1 else 0.0


def sampled_slope(function: Callable[[float], Array], size: float) -> Array:
    """`slope`, for a function of sampled prices."""
    return slope(function, size, relative_step=_SAMPLED_STEP)
