"""Bonds, with and without a guaranty. Each has a face value of 1."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.public import public
from markovcredit._lib.typing import Scalar
from markovcredit._lib.validation import as_amount, is_symbolic, require_known
from markovcredit.errors import InputError
from markovcredit.model.entities import as_pair
from markovcredit.pricing.cashflows import (
    ONE,
    Contract,
    Flow,
    Increase,
    alive,
    defaulted,
    payment_dates,
)
from markovcredit.pricing.instruments.base import (
    MAX_COUPON,
    Instrument,
    as_running,
    as_share,
    by_name,
    for_each,
)
from markovcredit.pricing.results import BondPrice, Legs
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table, rate_array
from markovcredit.statespace.state_functions import by_state

_SCHEMES = ("treasury", "par", "market")
_GUARANTIES = ("two-way", "one-way", "none")


class Bond(Instrument):
    """Debt of one issuer. Its legs are ``principal``, ``recovery`` and any ``coupons``."""

    name: Any
    maturity: Scalar
    recovery: Scalar
    scheme: str

    def __post_init__(self) -> None:
        self._check_dates()
        self._set(recovery=as_share(self.recovery, "the recovery"))
        require_known("recovery scheme", self.scheme, _SCHEMES)

    def _coupons(self, compiled: CompiledModel) -> list[Flow]:
        return []

    def _promised(self) -> dict[Any, Any]:
        """What is due on each date if nothing goes wrong."""
        return {self.maturity: 1}

    def _contract(self, compiled: CompiledModel) -> Contract:
        living, end = alive(compiled, [self.name]), self.maturity
        legs: dict[Any, list[Flow]] = {"principal": [Flow("date", living, 0.0, end)]}
        if coupons := self._coupons(compiled):
            legs["coupons"] = coupons
        in_default = defaulted(compiled, self.name)
        if self.scheme == "treasury":
            legs["recovery"] = [Flow("date", in_default, 0.0, end, self.recovery)]
        elif self.scheme == "par":
            legs["recovery"] = [Flow("move", Increase(in_default), 0.0, end, self.recovery)]
        elif compiled.by_name[self.name].n_obligors > 1:
            raise InputError(
                "recovery of market value needs a firm; make the name a Firm of its own"
            )
        legs |= {("riskless", date): [Flow("date", ONE, 0.0, date)] for date in self._promised()}
        market = (self.name, self.recovery) if self.scheme == "market" else None
        return Contract(legs, market_recovery=market)

    def _price(self, legs: Legs) -> BondPrice:
        own = {name: value for name, value in legs.values.items() if isinstance(name, str)}
        weights = dict.fromkeys(own, 1)
        value = legs.worth(weights)
        riskless = {t: legs.worth({("riskless", t): due}) for t, due in self._promised().items()}
        return BondPrice(value, own, legs.error(weights), _yield_spread(value, riskless))


def _yield_spread(value: Any, riskless: Mapping[Any, Any]) -> Any:
    last = max(riskless) if len(riskless) > 1 else next(iter(riskless))
    if is_symbolic(value):
        import sympy

        ratio = sympy.powsimp(sympy.expand_mul(value / riskless[last]), combine="exp")
        return -sympy.log(ratio) / rates.exact(last) if len(riskless) == 1 else None
    if value <= 0:
        return math.inf
    dates, worth = np.array(list(riskless.items())).T
    spread = math.log(worth.sum() / value) / last
    # The logarithm of the sum is convex in the spread, so Newton's method cannot fail.
    for _ in range(50):
        terms = worth * np.exp(-spread * (dates - dates.min()))
        gap = math.log(terms.sum() / value) - spread * dates.min()
        spread += gap * terms.sum() / (terms @ dates)
    return float(spread)


@public()
@dataclass(frozen=True)
class ZeroBond(Bond):
    r"""A bond that pays 1 at maturity.

    Parameters
    ----------
    name : str
        The issuer; for a chain, its rating.
    maturity : float
        The years until the face value of 1 is due.
    recovery : float, default 0
        The recovery rate, 1 - LGD, as a fraction of what `scheme` names.
    scheme : {"treasury", "par", "market"}
        The recovery is a share of the face value paid at maturity; of the face value paid at
        default; or of the bond's value just before default.

    Notes
    -----
    With the default time :math:`\tau`, the maturity :math:`T`, the discount factor :math:`D` and
    the recovery :math:`R`, the price is :math:`E[D(T); \tau > T]` plus the recovery, which under
    ``"treasury"`` [1]_ and ``"par"`` is worth

    .. math:: R E[D(T); \tau \le T] \quad \text{and} \quad R E[D(\tau); \tau \le T].

    Under ``"market"`` [2]_, for a default that affects neither the short rate :math:`r` nor what
    drives the intensity :math:`\lambda`, the price is

    .. math:: E\left[\exp\left(-\int_0^T (r_t + (1 - R) \lambda_t) dt\right)\right].

    References
    ----------
    .. [1] Jarrow, R. A., Lando, D. and Turnbull, S. M. (1997). A Markov model for the term
       structure of credit risk spreads. *Review of Financial Studies* 10(2), 481-523.
    .. [2] Duffie, D. and Singleton, K. J. (1999). Modeling term structures of defaultable bonds.
       *Review of Financial Studies* 12, 687-720.

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = mc.Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> mc.price(ZeroBond("A", 5, recovery=0.4), model, 0.03)
    BondPrice(value=0.803886, yield_spread=0.0136596)
    """

    name: Any
    maturity: Scalar
    recovery: Scalar = 0
    scheme: str = "treasury"


@public()
@dataclass(frozen=True)
class CouponBond(Bond):
    """A bond with coupons, which may step up when its issuer is downgraded.

    Parameters
    ----------
    name : str
        The issuer; for a chain, its rating.
    maturity : float
        The years until the face value of 1 is due.
    coupon : float
        The yearly rate: 0.05 is 5% of the face value. Nothing accrued is paid at default.
    recovery : float, default 0
        The recovery rate, 1 - LGD, as a fraction of what `scheme` names.
    scheme : {"treasury", "par", "market"}
        As for `ZeroBond`. The first two recover on the face value alone.
    frequency : float or None, default 2
        Coupons a year; None pays them continuously.
    step_up : dict, optional
        ``{rating: extra coupon}``, by the rating on the day that a coupon is paid.
    """

    name: Any
    maturity: Scalar
    coupon: Scalar
    recovery: Scalar = 0
    scheme: str = "treasury"
    frequency: float | None = 2
    _: KW_ONLY
    step_up: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(coupon=as_running(self.coupon, "the coupon", MAX_COUPON))
        if self.step_up is not None:
            self._set(step_up=by_name(self.step_up, "the step-up", as_amount))

    def _coupons(self, compiled: CompiledModel) -> list[Flow]:
        extra = by_state(compiled.component(self.name), self.step_up or {}, "the step-up")
        rate = alive(compiled, [self.name]).values * rate_array([self.coupon + x for x in extra])
        amount, dates = Table((self.name,), rate), payment_dates(self.maturity, self.frequency)
        if self.frequency is None:
            return [Flow("rate", amount, 0.0, self.maturity)]
        return [Flow("date", amount, begin, end, end - begin) for begin, end in pairwise(dates)]

    def _promised(self) -> dict[Any, Any]:
        if is_symbolic(self.maturity):
            return {self.maturity: 1, 0.0: 0}
        if self.frequency is None:
            nodes, weights = np.polynomial.legendre.leggauss(16)
            dates = ((nodes + 1) * self.maturity / 2).tolist()
            due = dict(zip(dates, self.coupon * weights * self.maturity / 2))
        else:
            periods = pairwise(payment_dates(self.maturity, self.frequency))
            due = {end: self.coupon * (end - begin) for begin, end in periods}
        return due | {self.maturity: 1 + due.get(self.maturity, 0)}


@public()
@dataclass(frozen=True)
class GuaranteedDebt(Instrument):
    r"""Two firms' zero bonds, together, where one firm makes good the other's loss.

    A guaranteed bond pays 1 at maturity unless both firms have defaulted, and then its recovery.
    The price has a leg for each bond, by its issuer's name.

    Parameters
    ----------
    names : pair of names
        The two issuers.
    maturity : float
        The years until both bonds are due.
    recovery : float, pair or dict, default 0.4
        The fraction of its face value that a bond pays if it is not made good; or one for each.
    guaranty : {"two-way", "one-way", "none"}
        One-way, the second name guarantees the first.

    Notes
    -----
    With the default times :math:`\tau_1` and :math:`\tau_2`, the maturity :math:`T`, the discount
    factor :math:`D` and the recovery :math:`R`, a guaranteed bond is worth

    .. math:: D(T) (1 - (1 - R) P(\tau_1 \le T, \tau_2 \le T))

    if interest rates are deterministic.

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = mc.Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> mc.price(GuaranteedDebt(["A", "B"], 5, guaranty="one-way"), model, 0)
    Price(value=1.882, A=0.974352, B=0.907651)
    """

    names: Any
    maturity: Scalar
    recovery: Any = 0.4
    guaranty: str = "two-way"

    def __post_init__(self) -> None:
        self._check_dates()
        self._set(names=as_pair(self.names), recovery=by_name(self.recovery, "the recovery"))
        require_known("guaranty", self.guaranty, _GUARANTIES)

    def _contract(self, compiled: CompiledModel) -> Contract:
        recoveries = for_each(self.recovery, self.names, compiled, "recovery")
        first, second = (defaulted(compiled, name).values for name in self.names)
        both = np.outer(first, second)
        lost = {
            "two-way": (both, both),
            "one-way": (both, np.outer(first**0, second)),
            "none": (np.outer(first, second**0), np.outer(first**0, second)),
        }[self.guaranty]
        legs: dict[Any, list[Flow]] = {}
        for name, loss in zip(self.names, lost):
            cut = Flow("date", Table(self.names, loss), 0.0, self.maturity, recoveries[name] - 1)
            legs[name] = [Flow("date", ONE, 0.0, self.maturity), cut]
        return Contract(legs)
