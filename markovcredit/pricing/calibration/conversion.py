"""Converting between a standard CDS's quoted spread and its upfront.

A quoted spread s stands for the flat hazard rate h at which s is the par spread. Then::

    upfront = (protection(h) - coupon * annuity(h)) / discount factor to settlement

Reference: ISDA (2012), Standard CDS Examples, on the converter.
"""

from functools import cache
from typing import Literal

from markovcredit._lib.validation import as_number, is_number
from markovcredit.cox.intensity import Intensity
from markovcredit.errors import InputError
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.instruments.standard import StandardCDS
from markovcredit.pricing.instruments.terms import MAX_SPREAD, as_running
from markovcredit.pricing.instruments.tranches import Index
from markovcredit.pricing.results import SwapPrice
from markovcredit.pricing.valuation import price
from markovcredit.statespace.discount import is_by_state

# At this hazard rate a default comes within hours, so a quote beyond it is beyond any.
_LARGEST_HAZARD = 1e3
# The search for a bracket doubles the hazard rate, so it must start above zero.
_LEAST_GUESS = 1e-4
# Spread / LGD is nearly the hazard rate. A little more than that usually brackets it at once.
_GUESS_MARGIN = 1.05
# A quote that is matched this well at the bracket's lower end needs no search.
_ROUNDING = 1e-15
# Brent's method stops within these of the hazard rate, near the accuracy of a price.
_ABSOLUTE_TOLERANCE = 1e-14
_RELATIVE_TOLERANCE = 1e-12


def described(swap: StandardCDS) -> str:
    """A contract, for a message."""
    return f"{swap.name!r} to {swap.maturity}"


def _single_name(swap: object) -> StandardCDS:
    """The contract whose flat hazard a quote stands for. An index is quoted as one name."""
    contract = swap
    if isinstance(swap, Index) and swap.trade_date is not None and is_number(swap.recovery):
        contract = swap._single_name("index", swap.recovery)
    if not isinstance(contract, StandardCDS):
        raise InputError(
            f"no quote converts for {swap!r:.60}",
            cure="give a StandardCDS, or an Index with a trade date and one recovery",
        )
    return contract


def _flat_price(
    swap: StandardCDS, discount: DiscountLike, kind: Literal["spread", "upfront"], quote: float
) -> SwapPrice:
    """The price at the flat hazard rate at which its par spread or upfront equals the quote."""
    from scipy import optimize

    coupon = as_number(swap.coupon, "the coupon")
    loss = 1 - as_number(swap.recovery, "the recovery")
    if loss == 0:
        raise InputError(
            f"the recovery of {described(swap)} is 1, so it has no spread", cure="lower it"
        )
    if is_by_state(discount):
        raise InputError(
            f"the quote of {described(swap)} converts on a discount curve, and not on a short rate "
            "by state",
            cure="convert it on a Curve, and give the contract its upfront",
        )

    @cache
    def priced(hazard: float) -> SwapPrice:
        return price(swap, Intensity({}, hazard), discount)

    def figure(hazard: float) -> float:
        flat = priced(hazard)
        return float(flat.par_spread if kind == "spread" else flat.par_upfront)

    def gap(hazard: float) -> float:
        return figure(hazard) - quote

    # Both figures rise with the hazard rate, so doubling it brackets the root.
    spread = quote if kind == "spread" else coupon + quote / swap._years
    low = 0.0
    high = min(max(_GUESS_MARGIN * spread / loss, _LEAST_GUESS), _LARGEST_HAZARD)
    while gap(high) < 0 and high < _LARGEST_HAZARD:
        low = high
        high = min(2 * high, _LARGEST_HAZARD)

    if abs(gap(low)) < _ROUNDING:
        return priced(low)
    if gap(low) > 0 or gap(high) < 0:
        raise InputError(
            f"no hazard rate matches the {kind} {quote:g} of {described(swap)}: at a coupon of "
            f"{coupon:g} and a recovery of {1 - loss:g}, it must be between {figure(0.0):.6g} and "
            f"{figure(_LARGEST_HAZARD):.6g}"
        )
    hazard = optimize.brentq(gap, low, high, xtol=_ABSOLUTE_TOLERANCE, rtol=_RELATIVE_TOLERANCE)
    return priced(hazard)


def upfront_from_spread(swap: StandardCDS | Index, spread: float, discount: DiscountLike) -> float:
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
    return _flat_price(swap, discount, "spread", quote).par_upfront


def spread_from_upfront(swap: StandardCDS | Index, upfront: float, discount: DiscountLike) -> float:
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
    return _flat_price(swap, discount, "upfront", quote).par_spread
