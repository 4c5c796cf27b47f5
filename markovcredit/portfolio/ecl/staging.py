"""Expected credit loss by loan, and its stage, in the manner of IFRS 9 and CECL.

    ECL(H) = LGD x the integral from 0 to min(H, maturity) of EAD(t) D(t) g(t) dt,

where D is the discount factor, and g the density of a default that comes before prepayment.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special

from markovcredit import rates
from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_count, as_number, is_collection, is_number
from markovcredit.errors import DataWarning, InputError
from markovcredit.model.book import AMORTIZATIONS
from markovcredit.model.chain import Chain, as_chain, is_time_varying
from markovcredit.portfolio.ecl.densities import Densities, Scenario, default_densities
from markovcredit.portfolio.ecl.integrals import (
    Schedules,
    discounted_exposures,
    payments_left,
    rows_by_key,
)
from markovcredit.portfolio.ecl.loans import (
    IMPAIRED,
    NO_GRADE,
    NO_STAGE,
    PERFORMING,
    UNDERPERFORMING,
    Credit,
    Loans,
)
from markovcredit.rates import Rate, Steps
from markovcredit.statespace.curve import Curve, integrated_rate

type Scenarios = Chain | Steps | Sequence[tuple[float, Chain | Steps]]

# Weights such as thirds add up to 1 only within rounding.
_WEIGHT_ROUNDING = 1e-9
# PDs within this share of each other are equal, so that rounding decides no stage.
_PD_ROUNDING = 1e-9
# Under this rate an annuity is linear to the last bit.
_NO_INTEREST = 1e-20


class _WeightedChain(NamedTuple):
    weight: float
    chain: Chain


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
    prepayment = _as_prepayment(prepayment)
    sicr_ratio = as_number(sicr_ratio, "sicr_ratio", minimum=1.0)
    sicr_increase = as_number(sicr_increase, "sicr_increase", minimum=0.0, maximum=1.0)
    curve = _as_curve(discount)
    chains = _read_scenarios(scenarios, "scenario")
    origination_chains = _read_scenarios(origination_scenarios, "origination scenario") or chains

    loans = Loans(book)
    credit = loans.credit([chain for _, chain in chains])
    origination = loans.credit([chain for _, chain in origination_chains], "origination_")
    stage = np.where(credit.defaulted, IMPAIRED, loans.stage)
    _check_credit(loans, credit, stage, chains)
    if origination_scenarios is not None and "origination_rating" not in book:
        message = "the book has no 'origination_rating', so the origination scenarios are not used"
        warn(message, DataWarning)

    schedules = _schedules(loans, credit, curve, frequency, prepayment)
    # At least a year, since staging may need a grade's one-year PD.
    periods = max(int(schedules.payments.max()), frequency)
    decay = float(np.abs(schedules.decay).max())
    densities = default_densities(_scenarios(chains, credit), curve, frequency, periods, decay)
    losses = _loss_shares(loans, credit, stage, schedules, densities)
    losses *= (loans.exposure * loans.lgd)[:, None]

    # A loan with no stage of its own is staged by how its PD has risen since origination.
    rows = np.flatnonzero((stage == NO_STAGE) & origination.is_known)
    if len(rows):
        # A good grade's PD grows much faster than a constant intensity's, so a chain's lifetime
        # PD is compared only with another.
        migrates = credit.is_rated[rows] & origination.is_rated[rows]
        at_origination = default_densities(
            _scenarios(origination_chains, origination), Curve(0.0), frequency, periods, decay=0.0
        )
        now = _lifetime_pd(credit.of(rows), densities, loans.maturity[rows], migrates)
        then = _lifetime_pd(origination.of(rows), at_origination, loans.maturity[rows], migrates)
        has_risen = now - then > sicr_increase + _PD_ROUNDING * then
        has_multiplied = now >= sicr_ratio * then * (1 - _PD_ROUNDING)
        stage[rows] = np.where(has_risen & has_multiplied, UNDERPERFORMING, PERFORMING)
    if {"stage", "origination_rating", "origination_pd"} & set(book):
        _warn_of_unstaged(loans, stage == NO_STAGE, has_scenarios=bool(origination_chains))
    stage[stage == NO_STAGE] = PERFORMING

    twelve_months, lifetime = losses.T
    columns = {
        "ecl_12m": twelve_months,
        "ecl_lifetime": lifetime,
        "stage": stage,
        "ecl": np.where(stage == PERFORMING, twelve_months, lifetime),
    }
    return pd.DataFrame(columns, book.index.copy())


def _as_prepayment(given: object) -> float:
    share = as_number(given, "prepayment")
    if not 0 <= share < 1:
        raise InputError(f"prepayment is {share:g}", cure="give a share under 1, as 0.08 for 8%")
    return share


def _as_curve(discount: Rate | Curve) -> Curve:
    if isinstance(discount, Curve):
        return discount
    if is_number(discount):
        rate = as_number(discount, "the discount")
        if abs(rate) >= 1:
            raise InputError(
                f"the discount is {rate:g}", cure="that looks like percent, so write 3% as 0.03"
            )
    if is_collection(discount) or hasattr(discount, "items"):
        raise InputError(
            "the discount is a number or a Curve",
            cure="make one of a table with Curve.from_zero_rates or Curve.from_discount_factors",
        )
    return Curve(discount)


def _read_scenarios(given: object, what: str) -> list[_WeightedChain]:
    """From one chain, from pairs of a weight and a chain, or from None."""
    if given is None:
        return []
    if not is_collection(given) or isinstance(given, pd.DataFrame | np.ndarray):
        return [_read_scenario((1.0, given), f"the {what}")]

    pairs = enumerate(cast("Iterable[object]", given), 1)
    scenarios = [_read_scenario(pair, f"{what} {number}") for number, pair in pairs]
    weights = [scenario.weight for scenario in scenarios]
    total = math.fsum(weights)
    if abs(total - 1) > _WEIGHT_ROUNDING:
        raise InputError(
            f"the weights of the {what}s, {weights}, sum to {total:.12g}",
            cure="they must add up to 1",
        )
    return scenarios


def _read_scenario(pair: object, title: str) -> _WeightedChain:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{title} must be a pair, as (0.25, chain)")
    chain = as_chain(pair[1], title)
    if chain.default is None:
        raise InputError(
            f"{title} has no default state",
            cure="name one with Chain(..., default=), or with the key default in its file",
        )
    if any(map(rates.parameters_of, chain.rates.values())):
        raise InputError(f"{title} has symbols in its rates", cure="give them values first")
    return _WeightedChain(as_number(pair[0], f"the weight of {title}", minimum=0.0), chain)


def _scenarios(chains: list[_WeightedChain], credit: Credit) -> list[Scenario]:
    """Each chain with the states in which the book's grades start; none if nothing is rated."""
    if not len(credit.starts):
        return []
    return [
        Scenario(weight, chain, starts) for (weight, chain), starts in zip(chains, credit.starts.T)
    ]


def _check_credit(loans: Loans, credit: Credit, stage: Array, chains: list[_WeightedChain]) -> None:
    """Raise for a loan that has no PD, and warn of one whose PD ignores the scenarios."""
    unknown = ~credit.is_known & (stage != IMPAIRED)
    if unknown.any():
        place = loans.place(unknown.argmax())
        if chains:
            raise InputError(f"{place} has no rating and no pd", cure="give it one")
        raise InputError(f"{place} has no pd", cure="a rating needs scenarios")

    unrated = ~credit.is_rated & (stage != IMPAIRED)
    if unrated.any() and (len(chains) > 1 or any(is_time_varying(chain) for _, chain in chains)):
        warn(
            f"{loans.place(unrated.argmax())} has a pd and no rating, so the rows like it "
            f"({unrated.sum():,}) keep that PD in every year and scenario",
            DataWarning,
        )


def _warn_of_unstaged(loans: Loans, unstaged: Array, *, has_scenarios: bool) -> None:
    if not unstaged.any():
        return
    if has_scenarios:
        lacking = "origination rating or PD"
    else:
        lacking = "origination PD (a rating needs scenarios)"
    warn(
        f"{loans.place(unstaged.argmax())} has no stage and no {lacking}, so the rows like it "
        f"({unstaged.sum():,}) are put in stage 1",
        DataWarning,
    )


def _schedules(
    loans: Loans, credit: Credit, curve: Curve, frequency: int, prepayment: float
) -> Schedules:
    payments, first = payments_left(loans.maturity, frequency)
    # Continuously compounded, and 0 for a loan that has none.
    own_rate = frequency * np.log1p(np.nan_to_num(loans.rate) / frequency)

    # An annuity with no rate of its own pays the zero rate to its maturity.
    is_annuity = loans.amortization == AMORTIZATIONS.index("annuity")
    interest = np.where(is_annuity, own_rate, 0.0)
    rows = np.flatnonzero(is_annuity & np.isnan(loans.rate) & (loans.maturity > 0))
    if len(rows):
        interest[rows] = integrated_rate(curve, loans.maturity[rows]) / loans.maturity[rows]
    interest[np.abs(interest) < _NO_INTEREST] = 0.0

    prepayment_rate = -np.log1p(-np.nan_to_num(loans.prepayment, nan=prepayment))
    default_rate = np.where(credit.is_rated, 0.0, np.nan_to_num(credit.intensities))
    return Schedules(
        payments=payments,
        first=first,
        is_bullet=loans.amortization == AMORTIZATIONS.index("bullet"),
        interest=interest,
        decay=own_rate + prepayment_rate + default_rate,
    )


def _loss_shares(
    loans: Loans, credit: Credit, stage: Array, schedules: Schedules, densities: Densities
) -> Array:
    """By loan, the 12-month and the lifetime ECL as shares of exposure x LGD."""
    shares = np.ones((len(stage), 2))
    unimpaired = np.flatnonzero(stage != IMPAIRED)

    # Loans share a density if they have one grade, and all or none are discounted on the curve.
    on_curve = np.isnan(loans.rate)
    keys = 2 * credit.grades + on_curve
    for group in rows_by_key(keys[unimpaired], schedules.payments[unimpaired]):
        rows = unimpaired[group]
        grade = credit.grades[rows[0]]
        if grade == NO_GRADE:
            # Survival at a constant intensity is part of the loan's own decay.
            density = np.ones_like(densities.discount_factors)
        else:
            density = densities.by_grade[grade]
        if on_curve[rows[0]]:
            density = density * densities.discount_factors

        shares[rows] = discounted_exposures(density, densities.panels, schedules.of(rows))
        if grade == NO_GRADE:
            shares[rows] *= credit.intensities[rows, None]
    return shares


def _lifetime_pd(credit: Credit, densities: Densities, maturity: Array, migrates: Array) -> Array:
    """By the chain where a loan `migrates`; else from a one-year PD, its own or its grade's."""
    pds = -np.expm1(-credit.intensities * maturity)

    by_chain = credit.is_rated & (migrates | np.isnan(credit.intensities))
    if by_chain.any():
        horizons = np.where(migrates, maturity, 1.0)[by_chain]
        payments, first = payments_left(horizons, densities.panels.frequency)
        pds[by_chain] = densities.default_probability(credit.grades[by_chain], payments - 1, first)

    # Those are for one year, and compound to 1 - (1 - PD)^maturity.
    yearly = by_chain & ~migrates
    pds[yearly] = -np.expm1(special.xlog1py(maturity[yearly], -pds[yearly].clip(max=1)))
    return np.where(credit.defaulted, 1.0, pds)
