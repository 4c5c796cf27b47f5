"""Bonds, with and without a guaranty. Each has a face value of 1."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise

import numpy as np

from markovcredit import rates
from markovcredit._lib.public import public
from markovcredit._lib.typing import Name, Scalar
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
from markovcredit.pricing.instruments.base import Instrument, SingleName
from markovcredit.pricing.instruments.terms import (
    MAX_COUPON,
    ByName,
    amounts_in,
    as_frequency,
    as_running,
    as_share,
    as_years,
    by_name,
    for_each,
)
from markovcredit.pricing.results import BondPrice, Legs
from markovcredit.solvers.gauss import GaussRule
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import Table, rate_array
from markovcredit.statespace.state_functions import by_state

_SCHEMES = ("treasury", "par", "market")
_GUARANTIES = ("two-way", "one-way", "none")
# For its yield, a continuous coupon is taken as paid at the nodes of a Gauss rule of this order.
_COUPON_NODES = 16
# Far more than the yield needs, since the steps converge quadratically.
_NEWTON_STEPS = 50


class Bond(SingleName):
    """Debt of one issuer. Its legs are ``principal``, ``recovery`` and any ``coupons``.

    Its contract also has a leg ``("riskless", date)`` for each promised payment, which gives the
    discount factor that the yield spread is measured against.
    """

    scheme: str

    def __post_init__(self) -> None:
        self._check_dates()
        self._set(recovery=as_share(self.recovery, "the recovery"))
        require_known("recovery scheme", self.scheme, _SCHEMES)

    def _check_dates(self) -> None:
        self._set(maturity=as_years(self.maturity))

    def _coupons(self, compiled: CompiledModel) -> list[Flow]:
        return []

    def _step_up_range(self) -> float:
        """The most by which a change of rating can raise the coupon."""
        return 0.0

    def _promised(self) -> dict[Scalar, Scalar]:
        """What is due on each date if nothing goes wrong."""
        return {self.maturity: 1}

    def _contract(self, compiled: CompiledModel) -> Contract:
        principal = Flow("date", alive(compiled, [self.name]), 0.0, self.maturity)
        legs: dict[Hashable, list[Flow]] = {"principal": [principal]}
        coupons = self._coupons(compiled)
        if coupons:
            legs["coupons"] = coupons

        in_default = defaulted(compiled, self.name)
        market_recovery = None
        if self.scheme == "treasury":
            legs["recovery"] = [Flow("date", in_default, 0.0, self.maturity, scale=self.recovery)]
        elif self.scheme == "par":
            default = Increase(in_default)
            legs["recovery"] = [
                Flow("transition", default, 0.0, self.maturity, scale=self.recovery)
            ]
        elif compiled.by_name[self.name].n_obligors > 1:
            raise InputError(
                "recovery of market value needs a firm", cure="make the name a Firm of its own"
            )
        else:
            market_recovery = (self.name, self.recovery)

        for date in self._promised():
            legs["riskless", date] = [Flow("date", ONE, 0.0, date)]
        return Contract(legs, market_recovery=market_recovery)

    def _price(self, legs: Legs) -> BondPrice:
        own = {name: value for name, value in legs.values.items() if isinstance(name, str)}
        weights = dict.fromkeys(own, 1)
        value = legs.worth(weights)
        riskless = {t: legs.worth({("riskless", t): due}) for t, due in self._promised().items()}
        return BondPrice(
            value=value,
            legs=own,
            standard_error=legs.error(weights),
            yield_spread=_yield_spread(value, riskless),
        )


def _yield_spread(value: Scalar, riskless: Mapping[Scalar, Scalar]) -> Scalar:
    """The flat spread at which payments with these riskless values by date are worth `value`."""
    if is_symbolic(value):
        return _yield_spread_formula(value, riskless)
    if value <= 0:
        return math.inf

    dates, worth = np.array(list(riskless.items())).T
    first = dates.min()
    spread = math.log(worth.sum() / value) / dates.max()
    # The logarithm of the sum is convex in the spread, so Newton's method cannot fail.
    for _ in range(_NEWTON_STEPS):
        # Discounted only back to the first date, so that the sum cannot underflow.
        terms = worth * np.exp(-spread * (dates - first))
        gap = math.log(terms.sum() / value) - spread * first
        spread += gap * terms.sum() / (terms @ dates)
    return float(spread)


def _yield_spread_formula(value: Scalar, riskless: Mapping[Scalar, Scalar]) -> Scalar | None:
    """The same as a formula. There is one only for a single payment."""
    import sympy

    if len(riskless) > 1:
        return None
    [(maturity, worth)] = riskless.items()
    ratio = sympy.powsimp(sympy.expand_mul(value / worth), combine="exp")
    return -sympy.log(ratio) / rates.exact(maturity)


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

    name: Name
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

    name: Name
    maturity: Scalar
    coupon: Scalar
    recovery: Scalar = 0
    scheme: str = "treasury"
    frequency: float | None = 2
    _: KW_ONLY
    step_up: ByName | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(coupon=as_running(self.coupon, "the coupon", MAX_COUPON))
        if self.step_up is not None:
            self._set(step_up=by_name(self.step_up, "the step-up", as_amount))

    def _check_dates(self) -> None:
        super()._check_dates()
        self._set(frequency=as_frequency(self.frequency, self.maturity))

    def _step_up_range(self) -> float:
        steps = [0.0, *amounts_in(self.step_up or 0.0)]
        return max(steps) - min(steps)

    def _coupons(self, compiled: CompiledModel) -> list[Flow]:
        steps = by_state(compiled.component(self.name), self.step_up or {}, "the step-up")
        coupon_by_state = rate_array([self.coupon + step for step in steps])
        amount = Table((self.name,), alive(compiled, [self.name]).values * coupon_by_state)
        if self.frequency is None:
            return [Flow("rate", amount, 0.0, self.maturity)]
        periods = pairwise(payment_dates(self.maturity, self.frequency))
        return [Flow("date", amount, begin, end, scale=end - begin) for begin, end in periods]

    def _promised(self) -> dict[Scalar, Scalar]:
        if is_symbolic(self.maturity):
            # The coupons have no dates. A second entry says that there is no formula for the yield.
            return {self.maturity: 1, 0.0: 0}
        if self.frequency is None:
            rule = GaussRule.of_order(_COUPON_NODES)
            dates = (rule.nodes + 1) * self.maturity / 2
            due = dict(zip(dates.tolist(), self.coupon * rule.weights * self.maturity / 2))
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

    names: Sequence[Name]
    maturity: Scalar
    recovery: ByName = 0.4
    guaranty: str = "two-way"

    def __post_init__(self) -> None:
        self._set(
            maturity=as_years(self.maturity),
            names=as_pair(self.names),
            recovery=by_name(self.recovery, "the recovery"),
        )
        require_known("guaranty", self.guaranty, _GUARANTIES)

    def _label(self) -> str:
        return self._titled(maturity=self.maturity)

    def _contract(self, compiled: CompiledModel) -> Contract:
        names = tuple(self.names)
        recoveries = for_each(self.recovery, names, compiled, "recovery")

        # Who is in default, by the states of the first name and of the second.
        first, second = (defaulted(compiled, name).values for name in names)
        both_default = np.outer(first, second)
        first_defaults = np.outer(first, np.ones_like(second))
        second_defaults = np.outer(np.ones_like(first), second)
        unpaid_by_bond = {
            "two-way": (both_default, both_default),
            "one-way": (both_default, second_defaults),
            "none": (first_defaults, second_defaults),
        }[self.guaranty]

        legs: dict[Hashable, list[Flow]] = {}
        for name, unpaid in zip(names, unpaid_by_bond):
            face = Flow("date", ONE, 0.0, self.maturity)
            loss = Flow(
                "date", Table(names, unpaid), 0.0, self.maturity, scale=recoveries[name] - 1
            )
            legs[name] = [face, loss]
        return Contract(legs)
