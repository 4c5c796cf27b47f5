"""The dates of a standard CDS, and its premium leg as the ISDA model values it.

Time is in years of 365 days from the end of the trade date. With D the discount and Q the notional
outstanding, a period that accrues from day a and is paid on day p is worth, per unit of coupon::

    days / 360 * D(p) Q(p - 1)  -  integral from a - 1 to p - 1 of (t - a + 3/2) / 360 * D(t) dQ(t)

The 3/2 is the day a itself, and the model's half day. No default comes before the trade.

References: ISDA (2012), Standard CDS Examples; ISDA (2015), Amending when single-name CDS roll to
new on-the-run contracts.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Scalar
from markovcredit._lib.validation import bounded, is_collection
from markovcredit.errors import InputError
from markovcredit.pricing.cashflows import Amount, Flow, Increase

QUARTERLY = 4

_DAY = timedelta(1)
# The model's time is on actual/365, and the premium accrues on actual/360.
_YEAR = 365
_ACCRUAL_YEAR = 360
# The ISDA model takes a default to come in the middle of its day.
_HALF_DAY = 0.5 / _YEAR
# The upfront is paid so many business days after the trade.
_SETTLEMENT_DAYS = 3
# Coupons and maturities fall on this day of every third month.
_ROLL_DAY = 20
# A year outside these is a slip of the pen.
_FIRST_YEAR = 1900
_LAST_YEAR = 2250
# The first quarterly roll that single names skipped. Indices have always rolled twice a year.
_SEMIANNUAL_ROLL_FROM = date(2015, 12, 20)

_TENOR = re.compile(r"(?P<count>[0-9]{1,3})(?P<unit>[MY])", re.IGNORECASE)
_START_OF_DATE = re.compile(r"\s*\d{4}-?\d\d")


def as_date(value: object, what: str) -> date:
    """A calendar day. Text must be in ISO order, since 03/04/2025 has two readings."""
    day = value
    with suppress(ValueError):
        if isinstance(value, str):
            day = date.fromisoformat(value.strip())
        elif isinstance(value, np.datetime64):
            day = pd.Timestamp(value)
    if not isinstance(day, date) or pd.isna(day):
        raise InputError(f"{what} is {value!r}", cure="give a date, or text such as '2025-05-15'")
    if not _FIRST_YEAR <= day.year <= _LAST_YEAR:
        raise InputError(f"{what} is {day}", cure=f"give a year from {_FIRST_YEAR} to {_LAST_YEAR}")
    return day.date() if isinstance(day, datetime) else day


def as_holidays(values: object) -> tuple[date, ...]:
    """Distinct days, in order."""
    if not is_collection(values):
        raise InputError(f"the holidays are {values!r}", cure="holidays= takes a list of dates")
    return tuple(sorted({as_date(day, "a holiday") for day in bounded(values, "holidays=")}))


def _quarter(day: date) -> int:
    """The number of the last 20th of March, June, September or December, on or before a day."""
    months = 12 * day.year + day.month
    if day.day < _ROLL_DAY:
        months -= 1
    return months // 3


def _twentieth(quarter: int) -> date:
    """The day that `_quarter` gives this number."""
    year, month = divmod(3 * quarter - 1, 12)
    return date(year, month + 1, _ROLL_DAY)


def _last_roll(trade_date: date, single_name: bool) -> int:
    """The quarter in which the contracts that are on the run began to trade."""
    quarter = _quarter(trade_date)
    if single_name and trade_date < _SEMIANNUAL_ROLL_FROM:
        return quarter
    is_march_or_september = quarter % 2 == 1
    return quarter if is_march_or_september else quarter - 1


def as_maturity(value: object, trade_date: date, *, single_name: bool) -> date:
    """A standard maturity, from its date or from a tenor by the roll rule of the trade date."""
    tenor = _TENOR.fullmatch(value.strip()) if isinstance(value, str) else None
    if tenor:
        roll = _last_roll(trade_date, single_name)
        # A new contract has one quarter more than its tenor.
        day = as_date(_twentieth(roll + 1 + _quarters_in(tenor)), f"the maturity of {value!r}")
    elif isinstance(value, date | np.datetime64) or _START_OF_DATE.match(str(value)):
        day = as_date(value, "the maturity")
    else:
        raise InputError(
            f"unknown tenor {value!r}",
            cure="give the maturity as a tenor such as '6M' or '5Y', or as a date such as "
            "'2030-06-20'",
        )

    if day <= trade_date:
        shown = f"{value!r} ({day})" if tenor else day
        raise InputError(f"the maturity {shown} must be after the trade date {trade_date}")
    quarter = _quarter(day)
    if day != _twentieth(quarter):
        raise InputError(
            f"the maturity {day} is not the 20th of March, June, September or December",
            cure=f"the next standard one is {_twentieth(quarter + 1)}",
        )
    return day


def _quarters_in(tenor: re.Match[str]) -> int:
    count = int(tenor["count"])
    months = 12 * count if tenor["unit"].upper() == "Y" else count
    if months % 3:
        raise InputError(
            f"unknown tenor {tenor.string!r}", cure="give whole quarters, such as '6M' or '5Y'"
        )
    return months // 3


class Period(NamedTuple):
    """One coupon, which accrues from `start` to `end`, both included."""

    start: date
    end: date
    payment: date

    @property
    def days(self) -> int:
        """The number of days that accrue."""
        return (self.end - self.start).days + 1

    @property
    def fraction(self) -> float:
        """Its length on actual/360."""
        return self.days / _ACCRUAL_YEAR


@dataclass(frozen=True)
class StandardSchedule:
    """The dates that follow from a trade date and a standard maturity."""

    trade_date: date
    maturity: date
    holidays: tuple[date, ...]

    def years(self, day: date) -> float:
        """The model's time at the end of a day."""
        return (day - self.trade_date).days / _YEAR

    @property
    def step_in(self) -> date:
        """The first day of protection."""
        return self.trade_date + _DAY

    @property
    def settlement(self) -> date:
        """The day on which the upfront and the rebate are paid."""
        day = np.busday_offset(
            self.trade_date, _SETTLEMENT_DAYS, "preceding", holidays=self.holidays
        )
        return date.fromisoformat(str(day))

    @cached_property
    def periods(self) -> list[Period]:
        """The coupons that the buyer pays, from the one that accrues on the step-in date."""
        quarters = range(_quarter(self.trade_date) - 1, _quarter(self.maturity) + 1)
        twentieths = np.array(list(map(_twentieth, quarters)), "datetime64[D]")
        payments = np.busday_offset(twentieths, 0, "following", holidays=self.holidays).tolist()

        # A period runs from one payment to the eve of the next. The last includes the maturity.
        ends = [*(day - _DAY for day in payments[1:-1]), self.maturity]
        periods = map(Period, payments[:-1], ends, payments[1:])
        return [period for period in periods if period.end >= self.step_in]

    @property
    def accrued(self) -> float:
        """The part of the first period that lies before the step-in date, on actual/360."""
        return (self.step_in - self.periods[0].start).days / _ACCRUAL_YEAR

    def premium(self, notional: Amount, scale: Scalar, accrued: bool) -> list[Flow]:
        """A unit coupon on an outstanding notional, with the whole of the first period."""
        change = Increase(notional)
        rate = scale * _YEAR / _ACCRUAL_YEAR
        flows = []
        for period in self.periods:
            accrues_from = self.years(period.start - _DAY)
            begin = max(accrues_from, 0.0)
            observed = self.years(period.payment - _DAY)
            paid = self.years(period.payment)
            coupon = scale * period.fraction

            # What defaults on the day of payment still owes the coupon. Taking it at the default
            # and not at the day's end is off by half a day's interest on one day's defaults.
            flows.append(Flow("date", notional, begin, paid, scale=coupon))
            flows.append(Flow("transition", change, observed, paid, scale=-coupon))

            # An earlier default pays what has accrued since `begin`, and what had by then.
            if accrued and begin < observed:
                accrued_at_begin = begin - accrues_from + _HALF_DAY
                flows.append(Flow("transition", change, begin, observed, scale=-rate, accrues=True))
                flows.append(
                    Flow("transition", change, begin, observed, scale=-rate * accrued_at_begin)
                )
        return flows
