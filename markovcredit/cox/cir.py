"""The square-root process dx = kappa (theta - x) dt + sigma sqrt(x) dW.

For a weight w, E[exp(-w integral of x)] = exp(-w (kappa theta A + x0 B)). With
h^2 = kappa^2 + 2 w sigma^2, g = (1 - exp(-h t)) / h and z = w sigma^2 g / (h + kappa)::

    B = 1 / (kappa / 2 + (h / 2) coth(h t / 2))
    A = 2 (t + g log(1 - z) / z) / (h + kappa)

Nothing here grows with t or divides by sigma, and each part is analytic in w, so a complex step
gives the derivative by w to full precision. The process, and the transform in its usual form, are
in Cox, Ingersoll and Ross (1985), "A theory of the term structure of interest rates".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import overload

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval

from markovcredit._lib.public import public
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Array, Times
from markovcredit._lib.validation import as_number

# A complex step subtracts nothing, so it can be small enough to leave no error of its own.
_COMPLEX_STEP = 1e-30

# Taylor coefficients of the three functions below, and the radii within which they are used:
# each series has enough terms to be right to rounding there.
_MEAN_DECAY_SERIES = [(-1) ** k / math.factorial(k + 1) for k in range(12)]
_LOG_RATIO_SERIES = [1 / (k + 1) for k in range(18)]
_SERIES_RADIUS = 0.1
_Y_COTH_Y_SERIES = [1, 1 / 3, -1 / 45, 2 / 945, -1 / 4725, 2 / 93555, -1382 / 638512875]
_Y_COTH_Y_RADIUS = 0.04
# Any point at which all three closed forms are finite.
_REGULAR_POINT = 0.5


def _series_near_zero(
    x: Array, closed_form: Callable[[Array], Array], series: list[float], radius: float
) -> Array:
    """A function with a removable singularity at zero, by its series near there."""
    is_near = np.abs(x) < radius
    by_series = polyval(np.where(is_near, x, 0), series)
    by_closed_form = closed_form(np.where(is_near, _REGULAR_POINT, x))
    return np.where(is_near, by_series, by_closed_form)


def _mean_decay(x: Array) -> Array:
    """(1 - exp(-x)) / x."""
    return _series_near_zero(x, lambda x: -np.expm1(-x) / x, _MEAN_DECAY_SERIES, _SERIES_RADIUS)


def _log_ratio(z: Array) -> Array:
    """-log(1 - z) / z."""
    return _series_near_zero(z, lambda z: -np.log(1 - z) / z, _LOG_RATIO_SERIES, _SERIES_RADIUS)


def _y_coth_y(y_squared: Array) -> Array:
    """The function y coth(y), which is analytic in the square of y."""

    def closed_form(square: Array) -> Array:
        y = np.sqrt(square)
        return y * (1 + np.exp(-2 * y)) / -np.expm1(-2 * y)

    return _series_near_zero(y_squared, closed_form, _Y_COTH_Y_SERIES, _Y_COTH_Y_RADIUS)


@public("cox")
@dataclass(frozen=True, eq=False)
class CIR:
    r"""A Cox-Ingersoll-Ross factor. The Feller condition need not hold.

    Each object is a factor of its own, independent of all others, whatever its parameters.

    Parameters
    ----------
    x0 : float
        The factor's value at time 0. No parameter may be negative.
    kappa : float
        The speed of mean reversion, per year.
    theta : float
        The long-run mean, in the units of `x0`.
    sigma : float
        The volatility, which multiplies the square root of the factor.

    Notes
    -----
    The factor is the square-root diffusion of [1]_:

    .. math:: dx = \kappa (\theta - x) dt + \sigma \sqrt{x} dW.

    References
    ----------
    .. [1] Cox, J. C., Ingersoll, J. E. and Ross, S. A. (1985). A theory of the term structure of
       interest rates. *Econometrica* 53(2), 385-407.

    Examples
    --------
    >>> round(CIR(0.03, 0.5, 0.05, 0.5).transform(5), 6)
    0.835747
    """

    x0: float
    kappa: float
    theta: float
    sigma: float

    def __post_init__(self) -> None:
        for name in ("x0", "kappa", "theta", "sigma"):
            value = as_number(getattr(self, name), f"{name} of a CIR factor", minimum=0.0)
            object.__setattr__(self, name, value)

    @overload
    def transform(self, t: float, weight: float = 1.0) -> float: ...
    @overload
    def transform(self, t: Times, weight: float = 1.0) -> pd.Series: ...
    def transform(self, t: float | Times, weight: float = 1.0) -> float | pd.Series:
        r"""The Laplace transform of the factor's integral: a bond price, or a survival probability.

        Parameters
        ----------
        t : float or sequence of float
            The horizon, in years from time 0.
        weight : float, default 1
            The multiple w of the factor at which to discount; not negative.

        Returns
        -------
        float or Series
            The expectation; a Series by time, if several times are given.

        Notes
        -----
        It is exponential-affine in the starting value, with A and B in closed form [1]_:

        .. math:: E[\exp(-w \int_0^t x_u du)] = \exp(-A(t) - B(t) x_0).

        This is P in Lemma 3 of the paper on guaranteed debt, in the manual's results.

        References
        ----------
        .. [1] Cox, J. C., Ingersoll, J. E. and Ross, S. A. (1985). A theory of the term structure
           of interest rates. *Econometrica* 53(2), 385-407.
        """
        times = TimeGrid.read(t, 0.0)
        weight = as_number(weight, "the weight", minimum=0.0)
        return times.numbers(np.exp(-self._exponent(times.values, weight)), "P")

    @overload
    def weighted_integral(self, t: float, weight: float = 1.0) -> float: ...
    @overload
    def weighted_integral(self, t: Times, weight: float = 1.0) -> pd.Series: ...
    def weighted_integral(self, t: float | Times, weight: float = 1.0) -> float | pd.Series:
        r"""The discounted mean of the factor's integral.

        Parameters
        ----------
        t : float or sequence of float
            The horizon, in years from time 0.
        weight : float, default 1
            The multiple w of the factor at which to discount; not negative.

        Returns
        -------
        float or Series
            The expectation; a Series by time, if several times are given.

        Notes
        -----
        It is minus the derivative of `transform` by the weight:

        .. math:: E[I \exp(-w I)], \quad I = \int_0^t x_u du.

        This is N in Lemma 3 of the paper on guaranteed debt, in the manual's results.
        """
        times = TimeGrid.read(t, 0.0)
        weight = as_number(weight, "the weight", minimum=0.0)
        transform = np.exp(-self._exponent(times.values, weight))
        return times.numbers(self._forward_integral(times.values, weight) * transform, "N")

    def _b(self, t: Array, weight: complex) -> Array:
        """B in the module's formulas."""
        h_squared = self.kappa**2 + 2 * weight * self.sigma**2
        return t / (self.kappa * t / 2 + _y_coth_y(h_squared * t**2 / 4))

    def _h_and_g(self, t: Array, weight: complex) -> tuple[complex, Array]:
        """The h and g of the module's formulas."""
        h = np.sqrt(self.kappa**2 + 2 * weight * self.sigma**2)
        return h, t * _mean_decay(h * t)

    def _exponent(self, t: Array, weight: complex) -> Array:
        """Minus the logarithm of the transform."""
        total = self.x0 * self._b(t, weight)
        if self.kappa * self.theta:
            h, g = self._h_and_g(t, weight)
            z = weight * self.sigma**2 * g / (h + self.kappa)
            total = total + 2 * self.kappa * self.theta * (t - g * _log_ratio(z)) / (h + self.kappa)
        return weight * total

    def _forward(self, t: Array, weight: float) -> Array:
        """The factor's mean at `t`, with paths weighted by their discount."""
        h, g = self._h_and_g(t, weight)
        # The time derivative of B, in a form that does not cancel as B settles.
        b_derivative = np.exp(-h * t) / (1 - (h - self.kappa) * g / 2) ** 2
        return self.kappa * self.theta * self._b(t, weight) + self.x0 * b_derivative

    def _forward_integral(self, t: Array, weight: float) -> Array:
        """The same mean of its integral up to `t`: the exponent's derivative by the weight."""
        return self._exponent(t, weight + 1j * _COMPLEX_STEP).imag / _COMPLEX_STEP
