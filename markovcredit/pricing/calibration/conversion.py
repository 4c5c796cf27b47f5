"""Converting between a standard CDS's quoted spread and its upfront.

A quoted spread s stands for the flat hazard rate h at which s is the par spread. Then::

    upfront = (protection(h) - coupon * annuity(h)) / discount factor to settlement

Reference: ISDA (2012), Standard CDS Examples, on the converter.
"""

from functools import cache
from typing import Any

from markovcredit._lib.validation import as_number, is_number
from markovcredit.cox.intensity import Intensity
from markovcredit.errors import InputError
from markovcredit.pricing.instruments.standard import StandardCDS
from markovcredit.pricing.instruments.terms import MAX_SPREAD, as_running
from markovcredit.pricing.instruments.tranches import Index
from markovcredit.pricing.results import SwapPrice
from markovcredit.pricing.valuation import price
from markovcredit.statespace.discount import is_by_state

_LARGEST_HAZARD = 1e3


def described(swap: StandardCDS) -> str:
    """A contract, for a message."""
    return f"{swap.name!r} to {swap.maturity}"


def _single_name(swap: Any) -> StandardCDS:
    """The contract whose flat hazard a quote stands for. An index is quoted as one name."""
    if isinstance(swap, Index) and swap.trade_date is not None and is_number(swap.recovery):
        return swap._single_name("index", swap.recovery)  # type: ignore[return-value]
    if not isinstance(swap, StandardCDS):
        raise InputError(
            "a quote converts for a StandardCDS, or for an Index with a trade date and one "
            f"recovery; not for {swap!r:.60}"
        )
    return swap


def _flat_price(swap: StandardCDS, discount: Any, figure: str, quote: float) -> SwapPrice:
    """The price at the flat hazard rate at which one of its figures equals the quote."""
    from scipy import optimize

    coupon = as_number(swap.coupon, "the coupon")
    loss = 1 - as_number(swap.recovery, "the recovery")
    if loss == 0:
        raise InputError(f"the recovery of {described(swap)} is 1, so it has no spread; lower it")
    if is_by_state(discount):
        raise InputError(
            f"the quote of {described(swap)} converts on a discount curve, and not on a short rate "
            "by state; convert it on a Curve, and give the contract its upfront"
        )

    @cache
    def priced(hazard: float) -> SwapPrice:
        return price(swap, Intensity({}, hazard), discount)

    def gap(hazard: float) -> float:
        return float(getattr(priced(hazard), figure)) - quote

    spread = quote if figure == "par_spread" else coupon + quote / swap._years
    low, high = 0.0, min(max(1.05 * spread / loss, 1e-4), _LARGEST_HAZARD)
    while gap(high) < 0 and high < _LARGEST_HAZARD:
        low, high = high, min(2 * high, _LARGEST_HAZARD)
    if abs(gap(low)) < 1e-15:
        return priced(low)
    if gap(low) > 0 or gap(high) < 0:
        least, most = (getattr(priced(x), figure) for x in (0.0, _LARGEST_HAZARD))
        raise InputError(
            f"no hazard rate matches the {figure.removeprefix('par_')} {quote:g} of "
            f"{described(swap)}: at a coupon of {coupon:g} and a recovery of {1 - loss:g}, it must "
            f"be between {least:.6g} and {most:.6g}"
        )
    return priced(optimize.brentq(gap, low, high, xtol=1e-14, rtol=1e-12))


def upfront_from_spread(swap: StandardCDS | Index, spread: float, discount: Any) -> float:
    r"""The clean upfront that a quoted spread stands for, as the ISDA converter gives it.

    Parameters
    ----------
    swap : StandardCDS, or Index with a trade date
        It gives the dates, the coupon and the recovery.
    spread : float
        The quoted, or conventional, spread: 0.01 is 100 bp.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.

    Returns
    -------
    float
        What the buyer pays on the settlement date, before the rebate.

    Notes
    -----
    A quoted spread stands for the flat hazard rate :math:`h` at which it is the par spread. With
    the coupon :math:`c`, and the discount factor :math:`D` to the settlement date,

    .. math:: \text{upfront} = (\text{protection}(h) - c \cdot \text{annuity}(h)) / D.

    References
    ----------
    .. [1] ISDA (2012). *Standard CDS Examples*.

    Examples
    --------
    >>> swap = StandardCDS("A", "2025-05-15", "5Y", coupon=0.01)
    >>> round(upfront_from_spread(swap, 0.025, 0.04), 6)
    0.063108
    """
    swap = _single_name(swap)
    what = f"the quoted spread of {described(swap)}"
    quote = as_number(as_running(spread, what, MAX_SPREAD), what)
    return _flat_price(swap, discount, "par_spread", quote).par_upfront


def spread_from_upfront(swap: StandardCDS | Index, upfront: float, discount: Any) -> float:
    """The quoted spread that a clean upfront stands for: the inverse of `upfront_from_spread`.

    Parameters
    ----------
    swap : StandardCDS, or Index with a trade date
        It gives the dates, the coupon and the recovery.
    upfront : float
        0.01 is 1%, paid by the buyer.
    discount : float, Curve or rate
        The risk-free rate, continuously compounded, or its curve; as for `price`.

    Returns
    -------
    float
        The quoted, or conventional, spread: 0.01 is 100 bp.

    Raises
    ------
    InputError
        If no hazard rate gives that upfront. The message has the range that is possible.

    References
    ----------
    .. [1] ISDA (2012). *Standard CDS Examples*.
    """
    swap = _single_name(swap)
    quote = as_number(upfront, f"the upfront of {described(swap)}")
    return _flat_price(swap, discount, "par_upfront", quote).par_spread
