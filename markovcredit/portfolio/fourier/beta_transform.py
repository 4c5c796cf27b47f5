"""The Fourier transforms of losses with a beta LGD, which may be capped.

For X = e Beta(a, b), E[exp(-i w X)] is the sum over n of (-i w e)^n (a)_n / ((a + b)_n n!). Where
w e is large that series cancels. Then X is spread over a fine grid by linear interpolation, whose
masses are the second differences of E[(X - x)+], and the FFT of those is divided by the transform
of the interpolation.
"""

import numpy as np
from scipy import fft
from scipy.special import betainc

from markovcredit._lib.typing import Array

# The largest w e for the series. No term is then over 6^6 / 6! = 65, so two digits cancel at most.
_SERIES_ANGLE = 6.0
# At that angle, the last of so many terms is under 1e-16.
_SERIES_TERMS = 40
# The grid has so many points for each frequency, so that little is aliased onto those.
_OVERSAMPLING = 8

_NOT_IN_TABLE = -1


def needs_table(exposures: Array, cap: float, highest: float) -> Array:
    """Which exposures the series cannot serve, at frequencies up to the `highest`."""
    return np.asarray((exposures * highest > _SERIES_ANGLE) | (exposures > cap))


class BetaTransforms:
    """The transforms of some losses, at the first `count` multiples of the frequency `lowest`.

    `beta` has the shape (rows, 3), with the exposure, a and b of each loss.
    """

    def __init__(self, beta: Array, cap: float, lowest: float, count: int) -> None:
        self._beta = beta
        self._lowest = lowest

        # Equal losses share a row of the table.
        is_tabulated = needs_table(beta[:, 0], cap, lowest * count)
        distinct, table_rows = np.unique(beta[is_tabulated], axis=0, return_inverse=True)
        self._table = _tabulate(distinct, cap, lowest, count)
        self._table_row = np.full(len(beta), _NOT_IN_TABLE)
        self._table_row[is_tabulated] = table_rows.ravel()

    def minus_one(self, rows: Array, multiples: Array) -> Array:
        """The transforms minus one, by row and frequency. The `multiples` increase."""
        table_rows = self._table_row[rows]
        is_tabulated = table_rows != _NOT_IN_TABLE
        transforms = np.empty((len(rows), len(multiples)), dtype=complex)
        transforms[is_tabulated] = self._table[np.ix_(table_rows[is_tabulated], multiples - 1)]
        transforms[~is_tabulated] = self._by_series(rows[~is_tabulated], multiples)
        return transforms

    def _by_series(self, rows: Array, multiples: Array) -> Array:
        # By row and term: the series at the highest frequency, without its powers of -i.
        exposure, a, b = np.hsplit(self._beta[rows], 3)
        n = np.arange(_SERIES_TERMS)
        highest = multiples[-1]
        ratios = exposure * self._lowest * highest * (a + n) / ((a + b + n) * (n + 1))
        coefficients = np.cumprod(ratios, axis=1)

        # By term and frequency: the powers of -i times each frequency's share of the highest.
        powers = np.cumprod(np.tile(-1j * multiples / highest, (_SERIES_TERMS, 1)), axis=0)
        # The coefficients are real, so the real and imaginary parts can be summed as floats.
        return np.einsum("rn,nk->rk", coefficients, powers.view(float)).view(complex)


def _tabulate(beta: Array, cap: float, lowest: float, count: int) -> Array:
    """The transforms minus one, by row of `beta` and frequency, from a grid over one period."""
    n_points = _OVERSAMPLING * count
    step = 2 * np.pi / lowest / n_points
    interpolation = np.sinc(np.arange(1, count + 1) / n_points) ** 2

    table = np.empty((len(beta), count), dtype=complex)
    for row, (exposure, a, b) in enumerate(beta):
        masses = _grid_masses(exposure / step, a, b, cap / step)
        wrapped = np.bincount(np.arange(len(masses)) % n_points, masses, n_points)
        table[row] = fft.rfft(wrapped)[1 : count + 1] / interpolation - 1
    return table


def _grid_masses(exposure: float, a: float, b: float, cap: float) -> Array:
    """The masses at 0, 1, 2 and so on of X = min(exposure Beta(a, b), cap), interpolated."""
    largest = min(exposure, cap)
    # The last mass is at the point after the largest loss, and its difference needs one more.
    points = np.arange(int(largest) + 3)
    lgd = np.minimum(points, largest) / exposure

    # E[min(X, x)] at each point x. Its slopes are the mean survival probabilities between them.
    mean_below = a / (a + b) * betainc(a + 1, b, lgd)
    survival = 1 - betainc(a, b, lgd)
    limited_mean = exposure * (mean_below + lgd * survival)
    return -np.diff(np.diff(limited_mean), prepend=1.0)
