"""Swaps on the market's standard dates: the ISDA contract, and what an index shares with it."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from datetime import date
from typing import cast

import numpy as np
import pandas as pd

from markovcredit._lib.public import public
from markovcredit._lib.typing import Name, Scalar
from markovcredit._lib.validation import as_amount, require_flags
from markovcredit.errors import InputError
from markovcredit.pricing.cashflows import ONE, Amount, Contract, Flow, Increase, alive, defaulted
from markovcredit.pricing.instruments.base import SingleNameSwap, Swap
from markovcredit.pricing.instruments.schedule import (
    QUARTERLY,
    StandardSchedule,
    as_date,
    as_holidays,
    as_maturity,
)
from markovcredit.pricing.instruments.terms import (
    MAX_COUPON,
    as_running,
    as_share,
    is_date_or_tenor,
)
from markovcredit.pricing.results import Legs, SwapPrice
from markovcredit.statespace.compiled_model import CompiledModel


class DatedSwap(Swap):
    """A swap that follows the standard schedule if it has a trade date.

    It then has two more legs. ``settlement`` is 1 on the settlement date, and ``rebate`` is the
    premium that accrued before the trade, which the seller pays back on that date.
    """

    trade_date: date | str | None
    holidays: Iterable[date | str]

    def _check_dates(self) -> None:
        self._set(holidays=as_holidays(self.holidays))
        if self.trade_date is None:
            self._require_no_calendar()
            super()._check_dates()
        elif np.isscalar(self.frequency) and self.frequency == QUARTERLY:
            self._check_standard_dates(single_name=False)
        else:
            raise InputError(
                "the standard schedule is quarterly",
                cure=f"drop frequency={self.frequency!r} or the trade date",
            )

    def _require_no_calendar(self) -> None:
        """Raise for terms that mean nothing without a trade date."""
        if self.holidays:
            problem = "holidays need trade_date="
        elif is_date_or_tenor(self.maturity):
            problem = f"the maturity {self.maturity!r} needs trade_date="
        else:
            return
        raise InputError(problem, cure="give one, since without it times are in years")

    def _check_standard_dates(self, *, single_name: bool) -> None:
        trade_date = as_date(self.trade_date, "the trade date")
        maturity = as_maturity(self.maturity, trade_date, single_name=single_name)
        self._set(trade_date=trade_date, maturity=maturity)

    @property
    def _trade_date(self) -> date | None:
        return cast("date | None", self.trade_date)

    @property
    def _schedule(self) -> StandardSchedule:
        # The fields are typed as a user may give them. By now they have been made dates.
        return StandardSchedule(
            trade_date=cast(date, self.trade_date),
            maturity=cast(date, self.maturity),
            holidays=cast("tuple[date, ...]", self.holidays),
        )

    @property
    def _years(self) -> Scalar:
        if self.trade_date is None:
            return self.maturity
        schedule = self._schedule
        return schedule.years(schedule.maturity)

    def _legs(
        self, lost: Amount, loss: Scalar, notionals: Sequence[tuple[Amount, int]], one: Amount
    ) -> dict[Hashable, list[Flow]]:
        """Protection of `loss` times the rise of `lost`, against premium on a sum of `notionals`.

        Each notional comes with its sign. `one` is the amount 1, in the form of the others, so that
        all share one distribution.
        """
        protection = [Flow("transition", Increase(lost), 0.0, self._years, scale=loss)]
        annuity = []
        if self.trade_date is None:
            for notional, sign in notionals:
                annuity += self._premium(notional, sign)
            return {"protection": protection, "annuity": annuity}

        schedule = self._schedule
        rebate = []
        for notional, sign in notionals:
            annuity += schedule.premium(notional, sign, self.accrued)
            rebate.append(Flow("date", notional, 0.0, 0.0, scale=sign * schedule.accrued))
        return {
            "protection": protection,
            "annuity": annuity,
            "settlement": [Flow("date", one, 0.0, schedule.years(schedule.settlement))],
            "rebate": rebate,
        }

    def _flows_due_now(self, contract: Contract) -> list[Flow]:
        # The premium that accrued before the trade would be paid too, but its rebate cancels it.
        return [flow for flow in contract.legs["protection"] if flow.is_due_at_start]

    def _leg_weights(self) -> dict[Hashable, Scalar]:
        weights = self._fair_weights()
        if self.trade_date is not None:
            # The rebate is fixed at time 0, here as for a full notional, and paid on settlement.
            weights["settlement"] = self.spread * self._schedule.accrued - self.upfront
        return weights

    def _price(self, legs: Legs) -> SwapPrice:
        if self.trade_date is None:
            return super()._price(legs)

        # An undated swap pays its upfront today, and this one on the settlement date.
        clean = _net_of_rebate(legs)
        today = super()._price(clean)
        upfront: dict[Hashable, Scalar] = {"settlement": -self.upfront}
        return replace(
            today,
            value=today.par_upfront + clean.worth(upfront),
            standard_error=clean.error(self._fair_weights() | upfront),
            par_upfront=today.par_upfront / clean.values["settlement"],
        )


def _net_of_rebate(legs: Legs) -> Legs:
    """The legs of a dated swap, with the rebate taken out of the annuity."""
    settlement = legs.values["settlement"]
    rebate = legs.values["rebate"]
    values = {
        "protection": legs.values["protection"],
        "annuity": legs.values["annuity"] - rebate * settlement,
        "settlement": settlement,
    }
    if legs.covariance is None:
        return Legs(values)
    # The derivatives of these three by the protection, annuity, settlement and rebate.
    slopes = np.array([[1, 0, 0, 0], [0, 1, -rebate, -settlement], [0, 0, 1, 0]])
    return Legs(values, slopes @ legs.covariance @ slopes.T)


@public()
@dataclass(frozen=True)
class StandardCDS(DatedSwap, SingleNameSwap):
    """The ISDA standard credit default swap, valued for the buyer of protection.

    The model's time 0 is the trade date, and its years have 365 days. The buyer pays a fixed coupon
    on actual/360 each quarter, the first in full; the seller rebates what accrued before the trade.
    In its price, ``.par_upfront`` is the clean upfront, paid on the settlement date, and
    ``.annuity`` is net of the rebate.

    Parameters
    ----------
    name : str
        The reference name; for a chain, its rating.
    trade_date : date or str
        Text is in ISO order, as ``"2025-05-15"``.
    maturity : date or str
        The 20th of March, June, September or December; or a tenor such as ``"6M"`` or ``"5Y"``,
        which is kept as its date. A tenor rolls on 20 March and 20 September; for a trade before
        20 December 2015 it rolls every quarter, as the market then did.
    coupon : float, default 0.01
        The fixed premium: 0.01 is 100 bp a year.
    recovery : float, default 0.4
        The recovery rate, 1 - LGD, as a fraction of the notional.
    upfront : float, default 0
        The clean upfront at which it trades: 0.01 is 1%, paid by the buyer.
    holidays : list of dates, optional
        Days on which nothing is paid, besides Saturdays and Sundays.
    accrued : bool, default True
        Whether the premium accrued is paid at a default.

    See Also
    --------
    markovcredit.pricing.upfront_from_spread, markovcredit.pricing.spread_from_upfront

    References
    ----------
    .. [1] ISDA (2012). *Standard CDS Examples*.

    Examples
    --------
    >>> import markovcredit as mc
    >>> swap = StandardCDS("A", "2025-05-15", "5Y")
    >>> print(swap.maturity, swap.settlement_date)
    2030-06-20 2025-05-20
    >>> round(mc.price(swap, mc.Model([mc.Firm("A", 0.05)]), 0.04).par_upfront, 7)
    0.0815012
    """

    name: Name
    trade_date: date | str
    maturity: date | str
    coupon: Scalar = 0.01
    recovery: Scalar = 0.4
    _: KW_ONLY
    upfront: Scalar = 0
    holidays: Iterable[date | str] = ()
    accrued: bool = True

    def __post_init__(self) -> None:
        self._check_standard_dates(single_name=True)
        require_flags(accrued=self.accrued)
        self._set(
            coupon=as_running(self.coupon, "the coupon", MAX_COUPON),
            recovery=as_share(self.recovery, "the recovery"),
            upfront=as_amount(self.upfront, "the upfront"),
            holidays=as_holidays(self.holidays),
        )

    @property
    def spread(self) -> Scalar:  # type: ignore[override]
        """The coupon, by the name that every swap has for what it pays a year."""
        return self.coupon

    @property
    def step_in_date(self) -> date:
        """The day after the trade, on which protection begins."""
        return self._schedule.step_in

    @property
    def settlement_date(self) -> date:
        """Three business days after the trade, when the upfront and the rebate are paid."""
        return self._schedule.settlement

    @property
    def rebate(self) -> Scalar:
        """The premium accrued before the step-in date. The buyer pays the upfront less this."""
        return self.coupon * self._schedule.accrued

    @property
    def coupons(self) -> pd.DataFrame:
        """Each coupon's first and last day of accrual, payment date, days and amount."""
        rows = [
            (*period, period.days, self.coupon * period.fraction)
            for period in self._schedule.periods
        ]
        return pd.DataFrame(rows, columns=["start", "end", "payment", "days", "amount"])

    @property
    def _premiums_a_year(self) -> float:
        return QUARTERLY

    @property
    def _has_quoted_spread(self) -> bool:
        return True

    def _contract(self, compiled: CompiledModel) -> Contract:
        lost = defaulted(compiled, self.name)
        notional = alive(compiled, [self.name])
        return Contract(self._legs(lost, 1 - self.recovery, [(notional, 1)], ONE))
