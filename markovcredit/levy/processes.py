"""Levy processes, of which only the downward jumps matter here.

The tail integral at a level a < 0 is the yearly rate of jumps of the log price to a or below:
the Levy measure of (-inf, a]. It is the default intensity of a firm with that threshold (Garreau
and Kercheval, 2016, "A structural jump threshold framework for credit risk").
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import pairwise
from typing import overload

import mpmath
import numpy as np
from scipy import integrate, optimize, special

from markovcredit import rates
from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, bounded, is_collection
from markovcredit.errors import InputError
from markovcredit.rates import Rate, Steps

# Bounds on parameters. They include their ends, so a strict bound is moved in a little.
_UNBOUNDED: dict[str, float] = {}
_NONNEGATIVE = {"minimum": 0.0}
_POSITIVE = {"minimum": 1e-300}
_PROBABILITY = {"minimum": 0.0, "maximum": 1.0}
_BELOW_TWO = {"maximum": 2 - 1e-15}

# A level is sought by the logarithm of its size, first among falls from exp(-2) to 1.
_BRACKET_WIDTH = 2.0
# The search ends at sizes of about 1e-26 and 1e26, far beyond any that a share price has.
_MAX_LOG_SIZE = 60.0
# The level is found to rounding.
_ROOT_TOLERANCE = 1e-15
# It stands in for a tail integral that underflows, which would have no logarithm.
_LEAST_TAIL = 1e-320

# Panels in log(fall / size): short at first for a steep density, then long for a power law.
_LOG_PANELS = (0, 1e-3, 0.03, 0.3, 1, 3, 10, 30, 100, 200)
# The tolerance is relative only, since a tail integral may be tiny.
_QUAD_TOLERANCE = 1e-12


class Jumps:
    """What all the processes can do, given the rate of falls of at least a size."""

    def _falls(self, size: float) -> float:
        """The yearly rate of falls in the log price of at least `size`."""
        raise NotImplementedError

    def _check(self, **bounds: dict[str, float]) -> None:
        """Make each named parameter a float, and raise if it is out of its bounds."""
        for name, limits in bounds.items():
            what = f"{name} of a {type(self).__name__} process"
            object.__setattr__(self, name, as_number(getattr(self, name), what, **limits))

    @overload
    def tail[Kind: (float, Steps, Callable[[float], float])](self, level: Kind) -> Kind: ...
    @overload
    def tail(self, level: Iterable[float]) -> Array: ...
    def tail(self, level: Rate | Iterable[float]) -> Rate | Array:
        r"""The tail integral at a negative level, which is the default intensity there.

        Parameters
        ----------
        level : float, sequence, Steps or function of time
            The default threshold a: a jump of the log share price, so negative.

        Returns
        -------
        float, ndarray, Steps or function of time
            The intensity per year, of the same kind as `level`; an array for a sequence.

        Notes
        -----
        With :math:`\nu` the Levy measure of the log price [1]_,

        .. math:: U(a) = \nu((-\infty, a]).

        References
        ----------
        .. [1] Garreau, P. and Kercheval, A. (2016). A structural jump threshold framework for
           credit risk. *SIAM Journal on Financial Mathematics* 7.
        """
        return _elementwise(self._tail, level)

    @overload
    def level[Kind: (float, Steps, Callable[[float], float])](self, intensity: Kind) -> Kind: ...
    @overload
    def level(self, intensity: Iterable[float]) -> Array: ...
    def level(self, intensity: Rate | Iterable[float]) -> Rate | Array:
        """The default level that gives an intensity, such as the `Steps` calibrated to a CDS curve.

        Parameters
        ----------
        intensity : float, sequence, Steps or function of time
            The default intensity to match, per year; positive.

        Returns
        -------
        float, ndarray, Steps or function of time
            The negative log return at which `tail` is `intensity`; an array for a sequence.
        """
        return _elementwise(self._level, intensity)

    def _tail(self, level: object) -> float:
        value = as_number(level, "a default level")
        if value >= 0:
            raise InputError(
                f"a default level is {value:g}, but it is a log return, so must be negative"
            )
        return as_number(self._falls(-value), f"the tail integral at {value:g}", minimum=0.0)

    def _level(self, intensity: object) -> float:
        wanted = as_number(intensity, "the intensity", minimum=0.0)
        if not wanted:
            raise InputError(f"no level gives {self} an intensity of 0: it must be positive")

        def log_ratio(log_size: float) -> float:
            tail = self._tail(-math.exp(log_size))
            return math.log(max(tail, _LEAST_TAIL) / wanted)

        # The ratio falls as the size grows. Move the bracket until it holds the root.
        low = -_BRACKET_WIDTH
        high = 0.0
        while log_ratio(low) < 0 and low > -_MAX_LOG_SIZE:
            high = low
            low *= 2
        while log_ratio(high) > 0 and high < _MAX_LOG_SIZE:
            low = high
            high += _BRACKET_WIDTH

        if log_ratio(low) < 0:
            raise self._out_of_reach(wanted, "up", -math.exp(low))
        if log_ratio(high) > 0:
            raise self._out_of_reach(wanted, "down", -math.exp(high))
        return -math.exp(optimize.brentq(log_ratio, low, high, xtol=_ROOT_TOLERANCE))

    def _out_of_reach(self, wanted: float, direction: str, last_level: float) -> InputError:
        return InputError(
            f"no level gives {self} an intensity of {wanted:g}: it reaches {direction} to "
            f"{self._tail(last_level):.6g} at {last_level:.2g}, the last level tried"
        )


def _elementwise(
    function: Callable[[object], float], given: Rate | Iterable[float]
) -> Rate | Array:
    """A function of one number, applied to a number, a sequence, `Steps` or a function of time."""
    if isinstance(given, Steps):
        return rates.map_leaves(given, partial(_elementwise, function))
    if is_collection(given):
        return np.array([function(value) for value in bounded(given, "the argument")])
    if not isinstance(given, Iterable) and rates.is_function(given):
        return _OverTime(given, function)
    return function(given)


@dataclass(frozen=True)
class _OverTime:
    """A `function` of the value that a `given` function of time has."""

    given: Rate
    function: Callable[[object], float]

    def __call__(self, t: float) -> float:
        return self.function(rates.value_at(self.given, t, "a level or intensity", signed=True))


def _tail_of_density(density: Callable[[float], float], size: float) -> float:
    """The integral of a density of falls from `size` on, on a logarithmic scale."""

    def integrand(u: float) -> float:
        return density(size * math.exp(u)) * size * math.exp(u)

    # With full_output, a panel on which the density underflows gives no warning.
    quad = partial(integrate.quad, integrand, epsabs=0, epsrel=_QUAD_TOLERANCE, full_output=1)
    return math.fsum(quad(begin, end)[0] for begin, end in pairwise(_LOG_PANELS))


@public("levy")
@dataclass(frozen=True)
class Stable(Jumps):
    r"""An alpha-stable process.

    Parameters
    ----------
    alpha : float
        The index of stability, between 0 and 2. The smaller, the heavier the tail.
    c_minus : float
        The yearly rate of falls of 1 or more in the log price.

    Notes
    -----
    The tail integral at a level a < 0 is [1]_

    .. math:: U(a) = c_- / |a|^\alpha.

    References
    ----------
    .. [1] Garreau, P. and Kercheval, A. (2016). A structural jump threshold framework for credit
       risk. *SIAM Journal on Financial Mathematics* 7.

    Examples
    --------
    >>> Stable(1.5, 0.01).tail(-0.25)
    0.08
    >>> round(Stable(1.5, 0.01).level(0.08), 12)
    -0.25
    """

    alpha: float
    c_minus: float

    def __post_init__(self) -> None:
        self._check(alpha=_POSITIVE | _BELOW_TWO, c_minus=_NONNEGATIVE)

    def _falls(self, size: float) -> float:
        return float(self.c_minus / size**self.alpha)


@public("levy")
@dataclass(frozen=True)
class TemperedStable(Jumps):
    r"""A tempered stable (CGMY) process.

    Parameters
    ----------
    alpha : float
        The index of stability, below 2: Y in the CGMY model.
    c_minus : float
        The scale of the yearly rate of falls: C in the CGMY model.
    decay : float
        The exponential tempering of falls, per unit of log price: G in the CGMY model.

    Notes
    -----
    The tail integral at a level a < 0, with G the decay, is [1]_

    .. math:: U(a) = c_- \int_{|a|}^\infty \exp(-G x) / x^{1 + \alpha} dx.

    References
    ----------
    .. [1] Carr, P., Geman, H., Madan, D. B. and Yor, M. (2002). The fine structure of asset
       returns: an empirical investigation. *Journal of Business* 75(2), 305-332.
    """

    alpha: float
    c_minus: float
    decay: float

    def __post_init__(self) -> None:
        self._check(alpha=_BELOW_TWO, c_minus=_NONNEGATIVE, decay=_POSITIVE)

    def _falls(self, size: float) -> float:
        upper_gamma = mpmath.gammainc(-self.alpha, self.decay * size)
        return float(self.c_minus * self.decay**self.alpha * upper_gamma)


@public("levy")
@dataclass(frozen=True)
class VarianceGamma(Jumps):
    r"""The variance gamma process: Brownian motion with drift, on a gamma clock.

    Parameters
    ----------
    sigma : float
        The Brownian motion's annual volatility.
    nu : float
        The variance of the gamma clock after one year.
    theta : float
        The Brownian motion's drift per year. A negative one makes falls larger.

    Notes
    -----
    For the process of [1]_, the tail integral at a level a < 0 is an exponential integral:

    .. math::

        U(a) = E_1(|a| / m) / \nu, \quad m = \nu (\sqrt{\theta^2 + 2 \sigma^2 / \nu} - \theta) / 2.

    References
    ----------
    .. [1] Madan, D. B., Carr, P. P. and Chang, E. C. (1998). The variance gamma process and option
       pricing. *European Finance Review* 2(1), 79-105.
    """

    sigma: float
    nu: float
    theta: float

    def __post_init__(self) -> None:
        self._check(sigma=_POSITIVE, nu=_POSITIVE, theta=_UNBOUNDED)

    def _falls(self, size: float) -> float:
        root = math.sqrt(self.theta**2 + 2 * self.sigma**2 / self.nu)
        mean_fall = self.nu / 2 * (root - self.theta)
        return float(special.exp1(size / mean_fall) / self.nu)


@public("levy")
@dataclass(frozen=True)
class NIG(Jumps):
    r"""The normal inverse Gaussian process.

    Parameters
    ----------
    alpha : float
        The steepness of the tails, per unit of log price; positive.
    beta : float
        The skew, smaller than `alpha` in size. A negative one makes falls larger.
    delta : float
        The scale, per year; positive.

    Notes
    -----
    For the process of [1]_, with :math:`K_1` the modified Bessel function, the tail integral is

    .. math:: U(a) = (\delta \alpha / \pi) \int_{|a|}^\infty \exp(-\beta x) K_1(\alpha x) / x \, dx.

    References
    ----------
    .. [1] Barndorff-Nielsen, O. E. (1998). Processes of normal inverse Gaussian type. *Finance and
       Stochastics* 2(1), 41-68.
    """

    alpha: float
    beta: float
    delta: float

    def __post_init__(self) -> None:
        self._check(alpha=_POSITIVE, beta=_UNBOUNDED, delta=_POSITIVE)
        if abs(self.beta) >= self.alpha:
            raise InputError(
                f"beta of an NIG process is {self.beta:g}", cure="keep it within +-alpha"
            )

    def _falls(self, size: float) -> float:
        def density(x: float) -> float:
            return float(special.k1e(self.alpha * x) * math.exp(-(self.alpha + self.beta) * x) / x)

        return self.delta * self.alpha / math.pi * _tail_of_density(density, size)


@public("levy")
@dataclass(frozen=True)
class Kou(Jumps):
    r"""Kou's jump diffusion, whose jumps are double exponential.

    Parameters
    ----------
    rate : float
        The mean number of jumps a year, up or down.
    p_down : float
        The probability that a jump is a fall.
    eta_down : float
        One over the mean size of a fall in the log price.

    Notes
    -----
    For the process of [1]_, with :math:`\lambda` the rate, the tail integral at a level a < 0 is

    .. math:: U(a) = \lambda p \exp(-\eta |a|).

    References
    ----------
    .. [1] Kou, S. G. (2002). A jump-diffusion model for option pricing. *Management Science* 48(8),
       1086-1101.
    """

    rate: float
    p_down: float
    eta_down: float

    def __post_init__(self) -> None:
        self._check(rate=_NONNEGATIVE, p_down=_PROBABILITY, eta_down=_POSITIVE)

    def _falls(self, size: float) -> float:
        return self.rate * self.p_down * math.exp(-self.eta_down * size)


@public("levy")
@dataclass(frozen=True)
class Merton(Jumps):
    r"""Merton's jump diffusion, whose jumps are normal.

    Parameters
    ----------
    rate : float
        The mean number of jumps a year, up or down.
    mean : float
        The mean m of a jump in the log price.
    std : float
        The standard deviation s of a jump in the log price.

    Notes
    -----
    For the process of [1]_, with :math:`\lambda` the rate, the tail integral at a level a < 0 is

    .. math:: U(a) = \lambda \Phi((a - m) / s).

    References
    ----------
    .. [1] Merton, R. C. (1976). Option pricing when underlying stock returns are discontinuous.
       *Journal of Financial Economics* 3, 125-144.
    """

    rate: float
    mean: float
    std: float

    def __post_init__(self) -> None:
        self._check(rate=_NONNEGATIVE, mean=_UNBOUNDED, std=_POSITIVE)

    def _falls(self, size: float) -> float:
        return float(self.rate * special.ndtr(-(size + self.mean) / self.std))


@public("levy")
@dataclass(frozen=True)
class Process(Jumps):
    """A process of your own, from one of two functions of a negative number.

    Parameters
    ----------
    tail_integral : callable, optional
        From a level to the yearly rate of jumps of the log price to that level or below.
    density : callable, optional
        From a jump of the log price to the Levy measure's density there. Give this or the other.

    Examples
    --------
    >>> round(Process(density=lambda x: 0.015 / abs(x) ** 2.5).tail(-0.25), 12)
    0.08
    """

    tail_integral: Callable[[float], float] | None = None
    _: KW_ONLY
    density: Callable[[float], float] | None = None

    def __post_init__(self) -> None:
        if callable(self.tail_integral) == callable(self.density):
            raise InputError(
                "a Process needs exactly one function", cure="give its tail integral, or density="
            )

    def _falls(self, size: float) -> float:
        if self.density is not None:
            return _tail_of_density(partial(_density_of_falls, self.density), size)
        assert self.tail_integral is not None
        return self.tail_integral(-size)


def _density_of_falls(density: Callable[[float], float], size: float) -> float:
    try:
        return float(density(-size))
    except OverflowError:  # a power of a huge size, in a density that is nothing there
        return 0.0
