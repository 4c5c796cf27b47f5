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

_SERIES_ANGLE, _SERIES_TERMS = 6.0, 40
_OVERSAMPLING = 8


def needs_table(exposures: Array, cap: float, top: float) -> Array:
    """Which exposures are beyond the series, at frequencies up to `top`."""
    return np.asarray((exposures * top > _SERIES_ANGLE) | (exposures > cap))


class BetaTransforms:
    """For rows of (exposure, a, b), at the first `count` multiples of the frequency `lowest`."""

    def __init__(self, beta: Array, cap: float, lowest: float, count: int) -> None:
        self._beta, self._lowest = beta, lowest
        large = needs_table(beta[:, 0], cap, lowest * count)
        distinct, which = np.unique(beta[large], axis=0, return_inverse=True)
        self._row = np.full(len(beta), -1)
        self._row[large] = which.ravel()
        self._table = np.empty((len(distinct), count), dtype=complex)
        cells = _OVERSAMPLING * count
        step, hat = 2 * np.pi / lowest / cells, np.sinc(np.arange(1, count + 1) / cells) ** 2
        for row, (exposure, a, b) in zip(self._table, distinct):
            mass = _grid_masses(exposure / step, a, b, cap / step)
            wrapped = np.bincount(np.arange(len(mass)) % cells, mass, cells)
            row[:] = fft.rfft(wrapped)[1 : count + 1] / hat - 1

    def less_one(self, rows: Array, multiples: Array) -> Array:
        """The transforms minus one, by row and frequency."""
        found = np.empty((len(rows), len(multiples)), dtype=complex)
        small = self._row[rows] < 0
        found[~small] = self._table[np.ix_(self._row[rows[~small]], multiples - 1)]
        exposure, a, b = self._beta[rows[small]].T[:, :, None]
        n, top = np.arange(_SERIES_TERMS), multiples[-1]
        series = np.cumprod(exposure * self._lowest * top * (a + n) / ((a + b + n) * (n + 1)), 1)
        powers = np.cumprod(np.tile(-1j * multiples / top, (_SERIES_TERMS, 1)), axis=0)
        found[small] = np.einsum("rn,nk->rk", series, powers.view(float)).view(complex)
        return found


def _grid_masses(exposure: float, a: float, b: float, cap: float) -> Array:
    """At 0, 1, 2 and so on."""
    most = min(exposure, cap)
    x = np.minimum(np.arange(int(most) + 3), most) / exposure
    # E[min(X, x)], whose slopes are the mean survival probabilities of the cells.
    limited = exposure * (a / (a + b) * betainc(a + 1, b, x) + x * (1 - betainc(a, b, x)))
    return -np.diff(np.diff(limited), prepend=1.0)
