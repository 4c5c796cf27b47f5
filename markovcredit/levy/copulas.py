"""Levy copulas: from each name's tail integral, the rate of jumps that take several together.

An Archimedean copula with generator g gives F(S) = g^-1(sum over i in S of g(U_i)) for jumps that
take at least the names S, where U_i are the tail integrals (Garreau and Kercheval, 2016,
"A structural jump threshold framework for credit risk"). For exactly S, the rate is::

    the sum over T containing S of (-1)^(|T| - |S|) F(T)

That cancels badly, so it is done to 160 digits and only then rounded. Levels that vary with time
need thousands of tables, so they take the processor's long floats wherever those are enough.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import mpmath
import numpy as np

from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number
from markovcredit.errors import InputError, TooLargeError

# Every subset of the names has a shock, and so many names have 4,095 subsets.
MAX_NAMES = 12

# A context of our own, so that the user's mpmath settings are neither read nor changed.
_PRECISE = mpmath.mp.clone()
_PRECISE.dps = 160
# A rate under this share of the largest tail integral is dropped, which keeps well clear of the
# rounding in 160 digits.
_NEGLIGIBLE = 1e-120
# Where doubles get this near, floats with eleven more bits are good to about 1e-13.
_AGREEMENT = 1e-10
_HAS_LONG_FLOATS = np.finfo(np.longdouble).nmant >= np.finfo(float).nmant + 11

type _Numbers = mpmath.mpf | Array
"""One number to 160 digits, or an array of doubles or long floats."""


class LevyCopula:
    """What all the copulas can do."""

    def __call__(self, *tails: float) -> float:
        """The rate of jumps that pass every name's level at once, given their tail integrals.

        Parameters
        ----------
        *tails : float
            Each name's tail integral, per year. Signs are ignored.

        Returns
        -------
        float
            The rate of joint jumps, per year.
        """
        values = [as_number(tail, "a tail integral") for tail in tails]
        if not values:
            raise InputError("a Levy copula needs at least one tail integral")
        # The paper gives tail integrals of falls a minus sign.
        sizes = [abs(value) for value in values]
        return sizes[0] if len(sizes) == 1 else self._joint(sizes)

    def _joint(self, tails: Sequence[float]) -> float:
        every_name = 2 ** len(tails) - 1
        return self._subset_rates(tails).get(every_name, 0.0)

    def _subset_rates(self, tails: Sequence[float]) -> dict[int, float]:
        """The rate of jumps that take exactly each subset, by bit mask, where it is not zero."""
        raise NotImplementedError

    def _quick_subset_rates(self, tails: Sequence[float]) -> dict[int, float]:
        """The same, to about 13 digits."""
        return self._subset_rates(tails)


@public("levy")
@dataclass(frozen=True)
class Independent(LevyCopula):
    """No two names ever jump together."""

    def _subset_rates(self, tails: Sequence[float]) -> dict[int, float]:
        return {1 << i: tail for i, tail in enumerate(tails) if tail}


@public("levy")
@dataclass(frozen=True)
class Dependent(LevyCopula):
    r"""Full dependence: a jump that takes one name takes every riskier one.

    Notes
    -----
    For tail integrals :math:`u_i`, joint jumps have the rate

    .. math:: F(u) = \min_i u_i.
    """

    def _subset_rates(self, tails: Sequence[float]) -> dict[int, float]:
        # The subsets are nested: each is the names whose tail integral reaches some value.
        subset_rates = {}
        previous = 0.0
        for value in sorted(set(tails) - {0}):
            mask = sum(1 << i for i, tail in enumerate(tails) if tail >= value)
            subset_rates[mask] = value - previous
            previous = value
        return subset_rates


class _Archimedean(LevyCopula):
    """A copula given by its generator g, as in the module's formula."""

    def _generator(self, tail: _Numbers) -> _Numbers:
        raise NotImplementedError

    def _inverse(self, total: _Numbers) -> _Numbers:
        raise NotImplementedError

    def _joint(self, tails: Sequence[float]) -> float:
        if not min(tails):
            return 0.0
        return float(self._inverse(sum(self._generator(_PRECISE.mpf(tail)) for tail in tails)))

    def _subset_rates(self, tails: Sequence[float]) -> dict[int, float]:
        if len(tails) > MAX_NAMES:
            raise TooLargeError(
                f"{len(tails)} names have {2 ** len(tails) - 1:,} subsets, each with a shock, and "
                f"the limit is {MAX_NAMES} names",
                cure="use fewer, or the Independent or Dependent copula",
            )

        # A name whose tail integral is zero is in no subset.
        terms = np.array([self._generator(_PRECISE.mpf(tail)) for tail in tails if tail])
        precise = _inclusion_exclusion(terms, np.frompyfunc(self._inverse, 1, 1))
        masks = _subset_sums(1 << np.flatnonzero(tails))[1:].tolist()
        negligible = _NEGLIGIBLE * max(tails)
        return {mask: float(rate) for mask, rate in zip(masks, precise) if rate > negligible}

    def _quick_subset_rates(self, tails: Sequence[float]) -> dict[int, float]:
        if _HAS_LONG_FLOATS and len(tails) <= MAX_NAMES:
            with np.errstate(all="ignore"):
                rough = self._rates_in(np.float64, tails)
                fine = self._rates_in(np.longdouble, tails)
                if (np.abs(rough - fine) < _AGREEMENT * fine).all():
                    return dict(enumerate(fine.astype(float).tolist(), 1))
        return self._subset_rates(tails)

    def _rates_in(self, precision: type[np.floating], tails: Sequence[float]) -> Array:
        terms = self._generator(np.array(tails, precision))
        return _inclusion_exclusion(terms, self._inverse)


def _subset_sums(terms: Array) -> Array:
    """The sum of each subset of `terms`, by bit mask."""
    totals = np.zeros(1, terms.dtype)
    for term in terms:
        totals = np.append(totals, totals + term)
    return totals


def _inclusion_exclusion(terms: Array, inverse: Callable[[Array], Array]) -> Array:
    """The rate of exactly each subset, from mask 1 on, in the precision of the terms g(U_i)."""
    subset_rates = _subset_sums(terms)
    subset_rates[1:] = inverse(subset_rates[1:])

    # Name by name, take from each subset without it the jumps that take it too.
    for i in range(len(terms)):
        by_bit = subset_rates.reshape(-1, 2, 1 << i)
        by_bit[:, 0] -= by_bit[:, 1]
    return subset_rates[1:]


def _as_strength(value: object, what: str) -> float:
    number = as_number(value, what)
    if number <= 0:
        raise InputError(
            f"{what} is {number:g}, but it must be positive",
            cure="for no dependence, use Independent()",
        )
    return number


@public("levy")
@dataclass(frozen=True)
class Clayton(_Archimedean):
    r"""The Clayton Levy copula.

    Parameters
    ----------
    theta : float
        From independence, near 0, to full dependence, when large.

    Notes
    -----
    For tail integrals :math:`u_i` (see [1]_ for Levy copulas in credit), joint jumps have the rate

    .. math:: F(u) = (\sum_i u_i^{-\theta})^{-1 / \theta}.

    References
    ----------
    .. [1] Garreau, P. and Kercheval, A. (2016). A structural jump threshold framework for credit
       risk. *SIAM Journal on Financial Mathematics* 7.

    Examples
    --------
    >>> Clayton(1)(0.02, 0.03)
    0.012
    """

    theta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "theta", _as_strength(self.theta, "theta of a Clayton copula"))

    def _generator(self, tail: _Numbers) -> _Numbers:
        return tail**-self.theta

    def _inverse(self, total: _Numbers) -> _Numbers:
        # The exponent must be as precise as the total, or this would not undo the generator.
        as_precise = total.dtype.type if isinstance(total, np.ndarray) else _PRECISE.mpf
        return total ** (-1 / as_precise(self.theta))


@public("levy")
@dataclass(frozen=True)
class Frank(_Archimedean):
    r"""The Frank Levy copula.

    Parameters
    ----------
    eta : float
        From independence, near 0, to full dependence, when eta times a tail integral is large.

    Notes
    -----
    For tail integrals :math:`u_i` [1]_, joint jumps have the rate

    .. math:: F(u) = -\log(1 - \prod_i (1 - \exp(-\eta u_i))) / \eta.

    References
    ----------
    .. [1] Garreau, P. and Kercheval, A. (2016). A structural jump threshold framework for credit
       risk. *SIAM Journal on Financial Mathematics* 7.

    Examples
    --------
    >>> round(0.02 + 0.03 - Frank(50)(0.02, 0.03), 12)
    0.036490891966
    """

    eta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "eta", _as_strength(self.eta, "eta of a Frank copula"))

    def _generator(self, tail: _Numbers) -> _Numbers:
        return _minus_log_one_minus_exp(self.eta * tail)

    def _inverse(self, total: _Numbers) -> _Numbers:
        return _minus_log_one_minus_exp(total) / self.eta


def _minus_log_one_minus_exp(x: _Numbers) -> _Numbers:
    """-log(1 - exp(-x)), in whichever form does not cancel."""
    if isinstance(x, np.ndarray):
        return -np.where(x < 1, np.log(-np.expm1(-x)), np.log1p(-np.exp(-x)))
    if x < 1:
        return -_PRECISE.log(-_PRECISE.expm1(-x))
    return -_PRECISE.log1p(-_PRECISE.exp(-x))
