"""Standard errors that hold where a mean rests on few paths, or on none that differ.

A sum of rare terms that comes out too low also has too low a sample variance. So the variance is
taken at the true value m, where it is about V + (K / V) (m - estimate), for the sample's variance V
and third central moment K. The values that are within two standard errors of the estimate then
reach twice

    s + sqrt(V + s^2),    s = |K| / V,

from it. For a proportion this is Wilson's interval, and for many terms it tends to sqrt(V).

Reference: Wilson (1927), Probable inference, the law of succession, and statistical inference,
Journal of the American Statistical Association 22.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from markovcredit._lib.typing import Array

# The numbers of standard errors within which an interval is expected to hold.
_WIDTHS = (1, 2, 3)
# Outcomes that differ by a smaller share of the largest are one outcome, rounded differently.
_ROUNDING = 1e-12


def score_error(variance: ArrayLike, third_moment: ArrayLike) -> Array:
    """The standard error of a sum, from the sample's estimates of that sum's moments."""
    variance = np.maximum(variance, 0.0)
    # This is s, above: how fast the variance changes with the true value.
    slope = np.abs(third_moment) / np.where(variance > 0, variance, np.inf)
    # Only rounding could make it larger.
    slope = np.minimum(slope, np.sqrt(variance))
    return np.asarray(slope + np.sqrt(variance + slope**2))


def sampling_error(replicates: Array) -> Array:
    """The standard error of the mean over the first axis; 0 if there is one replicate."""
    count = len(replicates)
    deviations = (replicates - replicates.mean(axis=0)) / count
    squares = deviations**2 * count / max(count - 1, 1)
    return score_error(squares.sum(axis=0), (squares * deviations).sum(axis=0))


def unseen_error(size: ArrayLike, paths: int) -> Array:
    """The standard error of a mean over paths that all agree, if one could differ by `size`.

    It is `score_error` in the limit of no such path: twice it is Wilson's bound of 4 in `paths`.
    """
    return np.asarray(2 * np.abs(size) / (paths + 4))


def quantile_error(value: float, interval: Callable[[float], tuple[float, float]]) -> float:
    """The standard error of a quantile, given its `interval` for any number of standard errors.

    Among atoms those are not in proportion, so it is the least that covers one, two and three.
    """
    return max(abs(end - value) / width for width in _WIDTHS for end in interval(width))


def atom_error(value: float, outcomes: Array, paths: int) -> float:
    """The least error of a quantile that lies on an atom.

    However sure the sample is of that atom, the nearest other one has one chance in `paths`.
    """
    gaps = np.abs(outcomes - value)
    gaps = gaps[gaps > _ROUNDING * np.abs(outcomes).max()]
    return float(gaps.min()) / paths if len(gaps) else 0.0
