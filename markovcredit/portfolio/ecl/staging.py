"""Expected credit loss by loan, and its stage, in the manner of IFRS 9 and CECL.

    ECL(H) = LGD x the integral from 0 to min(H, maturity) of EAD(t) D(t) g(t) dt,

where D is the discount factor, and g the density of a default that comes before prepayment.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from markovcredit import rates
from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_count, as_number, is_collection, is_number
from markovcredit.errors import DataWarning, InputError
from markovcredit.model.book import AMORTIZATIONS
from markovcredit.model.chain import Chain, as_chain
from markovcredit.portfolio.ecl.densities import Densities, Scenario, tabulate
from markovcredit.portfolio.ecl.integrals import (
    Schedules,
    discounted_exposures,
    groups,
    payment_dates,
)
from markovcredit.portfolio.ecl.loans import Credit, Loans
from markovcredit.rates import Rate, Steps
from markovcredit.statespace.curve import Curve, integrated_rate

type Scenarios = Chain | Steps | Sequence[tuple[float, Chain | Steps]]
type _Weighted = list[tuple[float, Chain]]

_WEIGHT_ROUNDING, _PD_ROUNDING = 1e-9, 1e-9
# Under this rate an annuity is linear to the last bit.
_NO_INTEREST = 1e-20


def expected_credit_loss(
    book: pd.DataFrame,
    scenarios: Scenarios | None,
    discount: Rate | Curve,
    *,
    frequency: int = 12,
    prepayment: float = 0.0,
    sicr_ratio: float = 2.0,
    sicr_increase: float = 0.0,
    origination_scenarios: Scenarios | None = None,
) -> pd.DataFrame:
    r"""The 12-month and lifetime expected credit loss (ECL) of each loan, and its stage.

    The ECL is weighted over the scenarios, in the manner of IFRS 9 and CECL. The exposure at
    default (EAD) is level between payment dates, which are counted back from maturity, and a loss
    is discounted from the moment of default.

    Parameters
    ----------
    book : DataFrame
        By name, with ``exposure``, ``lgd``, ``maturity`` in years, and a ``rating`` or a one-year
        ``pd``. A row with no rating has a constant default intensity, in every scenario. Optional:

        - ``amortization``: ``"bullet"`` (if left out), ``"linear"`` or ``"annuity"``.
        - ``rate``: the loan's yearly rate, compounded `frequency` times a year. It discounts the
          loan's losses, and sets an annuity's payments.
        - ``prepayment``: in place of that argument.
        - ``stage``: 1, 2 or 3.
        - ``origination_rating`` or ``origination_pd``: for the stage of a row that has none.
    scenarios : Chain, Steps of chains, or list of (weight, either)
        The weights add up to 1. An absorbing state other than default, such as ``"Prepaid"``, ends
        a loan with no loss. None will do for a book of PDs.
    discount : rate or Curve
        Continuously compounded, for loans with no ``rate``. An annuity among them pays the zero
        rate to its maturity.
    frequency : int, default 12
        Payments a year.
    prepayment : float, default 0
        The share of loans that repay in full within a year (CPR), as an exit that competes with
        default.
    sicr_ratio : float, default 2
        A significant increase in credit risk (SICR), and so stage 2, needs a PD over the remaining
        life of at least this multiple of that of the origination rating or PD over the same years.
        Unless both dates have a rating, both PDs are one-year ones, held constant over that life.
    sicr_increase : float, default 0
        It also needs the first of those PDs to exceed the second by more than this; 0.01 is one
        percentage point.
    origination_scenarios : Chain, Steps of chains, or list of (weight, either), optional
        Those under which the origination rating is judged. Left out, they are `scenarios`.

    Returns
    -------
    DataFrame
        By name: ``ecl_12m``, ``ecl_lifetime``, ``stage`` and ``ecl``, which is the first in stage 1
        and otherwise the second. A defaulted loan is in stage 3, whatever its ``stage`` says, and
        every loss in stage 3 is exposure x LGD.

    Notes
    -----
    In each scenario, with :math:`D` the discount factor, :math:`T` the maturity and :math:`g` the
    density of a default that comes before prepayment,

    .. math:: \mathrm{ECL}(H) = \mathrm{LGD} \int_0^{\min(H, T)} \mathrm{EAD}(t) D(t) g(t) dt.

    The 12-month ECL has :math:`H = 1`, and the lifetime ECL has :math:`H = T`.

    Examples
    --------
    >>> chain = Chain({("A", "B"): 0.1, ("A", "D"): 0.01, ("B", "D"): 0.05})
    >>> book = pd.DataFrame({"rating": ["A", "B", "D"], "origination_rating": "A",
    ...                      "exposure": 1000, "lgd": 0.4, "maturity": 5})
    >>> expected_credit_loss(book, chain, 0.03).round(2)
       ecl_12m  ecl_lifetime  stage     ecl
    0     4.66         31.89      1    4.66
    1    19.22         82.42      2   82.42
    2   400.00        400.00      3  400.00
    """
    frequency = as_count(frequency, "frequency")
    if not 0 <= (prepayment := as_number(prepayment, "prepayment")) < 1:
        raise InputError(f"prepayment is {prepayment:g}; give a share under 1, as 0.08 for 8%")
    ratio = as_number(sicr_ratio, "sicr_ratio", minimum=1.0)
    increase = as_number(sicr_increase, "sicr_increase", minimum=0.0, maximum=1.0)
    curve, weighted = _as_curve(discount), _weighted(scenarios, "scenario")
    earlier = _weighted(origination_scenarios, "origination scenario") or weighted
    loans = Loans(book)
    credit = loans.credit([chain for _, chain in weighted])
    origination = loans.credit([chain for _, chain in earlier], "origination_")
    stage = np.where(credit.defaulted, 3, loans.stage)
    _check_credit(loans, credit, stage, weighted)
    if origination_scenarios is not None and "origination_rating" not in book:
        message = "the book has no 'origination_rating', so the origination scenarios are not used"
        warn(message, DataWarning)

    schedules = _schedules(loans, credit, curve, frequency, prepayment)
    # At least a year, since staging may need a grade's one-year PD.
    periods = max(int(schedules.payments.max()), frequency)
    decay = float(np.abs(schedules.decay).max())
    densities = tabulate(_starting(weighted, credit), curve, frequency, periods, decay)
    losses = np.ones((len(book), 2))
    live, on_curve = np.flatnonzero(stage < 3), np.isnan(loans.rate)
    for group in groups((2 * credit.grades + on_curve)[live], schedules.payments[live]):
        rows = live[group]
        grade, factors = credit.grades[rows[0]], densities.discount_factors
        # A constant intensity is part of the loan's own decay, which leaves a density of 1.
        density = densities.by_grade[grade] if grade >= 0 else np.ones_like(factors)
        density = density * factors if on_curve[rows[0]] else density
        losses[rows] = discounted_exposures(density, densities.panels, schedules.of(rows))
        if grade < 0:
            losses[rows] *= credit.intensities[rows, None]
    losses *= (loans.exposure * loans.lgd)[:, None]

    if len(rows := np.flatnonzero((stage == 0) & origination.is_known)):
        # A good grade's PD grows much faster than a constant intensity's, so a chain's lifetime
        # PD is compared only with another.
        migrates = (credit.grades[rows] >= 0) & (origination.grades[rows] >= 0)
        now = _lifetime_pd(credit.of(rows), densities, loans.maturity[rows], migrates)
        densities = tabulate(_starting(earlier, origination), Curve(0.0), frequency, periods, 0.0)
        then = _lifetime_pd(origination.of(rows), densities, loans.maturity[rows], migrates)
        risen = now - then > increase + _PD_ROUNDING * then
        stage[rows] = 1 + (risen & (now >= ratio * then * (1 - _PD_ROUNDING)))
    if (stage == 0).any() and {"stage", "origination_rating", "origination_pd"} & set(book):
        lack = (
            "origination rating or PD" if earlier else "origination PD (a rating needs scenarios)"
        )
        warn(
            f"{loans.place(np.argmin(stage))} has no stage and no {lack}; the rows like it "
            f"({(stage == 0).sum():,}) are put in stage 1",
            DataWarning,
        )
    stage = np.maximum(stage, 1)
    year, life = losses.T
    columns = {"ecl_12m": year, "ecl_lifetime": life, "stage": stage}
    return pd.DataFrame(columns | {"ecl": np.where(stage == 1, year, life)}, book.index.copy())


def _as_curve(discount: Any) -> Curve:
    if is_number(discount) and abs(rate := as_number(discount, "the discount")) >= 1:
        raise InputError(f"the discount is {rate:g}; that looks like percent, so write 3% as 0.03")
    if is_collection(discount) or hasattr(discount, "items"):
        raise InputError(
            "the discount is a number or a Curve; make one of a table with Curve.from_zero_rates "
            "or Curve.from_discount_factors"
        )
    return discount if isinstance(discount, Curve) else Curve(discount)


def _weighted(scenarios: Any, what: str) -> _Weighted:
    if scenarios is None:
        return []
    several = is_collection(scenarios) and not isinstance(scenarios, pd.DataFrame | np.ndarray)
    found = []
    for number, pair in enumerate(scenarios if several else [(1.0, scenarios)], 1):
        name = f"{what} {number}" if several else f"the {what}"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{name} must be a pair, as (0.25, chain)")
        chain = as_chain(pair[1], name)
        if chain.default is None:
            raise InputError(f"{name} has no default state; name one with Chain(..., default=)")
        if any(map(rates.parameters_of, chain.rates.values())):
            raise InputError(f"{name} has symbols in its rates; give them values first")
        found.append((as_number(pair[0], f"the weight of {name}", minimum=0.0), chain))
    weights = [weight for weight, _ in found]
    if abs((total := math.fsum(weights)) - 1) > _WEIGHT_ROUNDING:
        raise InputError(
            f"the weights of the {what}s, {weights}, sum to {total:.12g}; they must add up to 1"
        )
    return found


def _starting(weighted: _Weighted, credit: Credit) -> list[Scenario]:
    return [Scenario(*x, starts) for x, starts in zip(weighted, credit.starts.T) if len(starts)]


def _check_credit(loans: Loans, credit: Credit, stage: Array, weighted: _Weighted) -> None:
    for row in np.flatnonzero(~credit.is_known & (stage < 3))[:1]:
        lack = "no rating and no pd; give it one" if weighted else "no pd; a rating needs scenarios"
        raise InputError(f"{loans.place(row)} has {lack}")
    unrated = (credit.grades < 0) & (stage < 3)
    if unrated.any() and (len(weighted) > 1 or any(chain._varies for _, chain in weighted)):
        warn(
            f"{loans.place(unrated.argmax())} has a pd and no rating; the rows like it "
            f"({unrated.sum():,}) keep that PD in every year and scenario",
            DataWarning,
        )


def _schedules(
    loans: Loans, credit: Credit, curve: Curve, frequency: int, prepayment: float
) -> Schedules:
    own = frequency * np.log1p(np.nan_to_num(loans.rate) / frequency)
    is_annuity = loans.amortization == AMORTIZATIONS.index("annuity")
    interest = own * is_annuity
    if len(rows := np.flatnonzero(is_annuity & np.isnan(loans.rate) & (loans.maturity > 0))):
        interest[rows] = integrated_rate(curve, loans.maturity[rows]) / loans.maturity[rows]
    interest[np.abs(interest) < _NO_INTEREST] = 0.0
    decay = own - np.log1p(-np.nan_to_num(loans.prepayment, nan=prepayment))
    decay += np.nan_to_num(credit.intensities) * (credit.grades < 0)
    is_bullet = loans.amortization == AMORTIZATIONS.index("bullet")
    return Schedules(*payment_dates(loans.maturity, frequency), is_bullet, interest, decay)


def _lifetime_pd(credit: Credit, densities: Densities, maturity: Array, migrates: Array) -> Array:
    """By the chain where a loan `migrates`; else from a one-year PD, its own or its grade's."""
    by_chain = (credit.grades >= 0) & (migrates | np.isnan(credit.intensities))
    found = -np.expm1(-credit.intensities * maturity)
    if by_chain.any():
        horizons = np.where(migrates, maturity, 1.0)[by_chain]
        payments, first = payment_dates(horizons, densities.panels.frequency)
        found[by_chain] = densities.default_probability(
            credit.grades[by_chain], payments - 1, first
        )
    yearly = by_chain & ~migrates
    found[yearly] = -np.expm1(special.xlog1py(maturity[yearly], -found[yearly].clip(max=1)))
    return np.where(credit.defaulted, 1.0, found)
