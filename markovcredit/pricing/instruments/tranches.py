"""Swaps on a portfolio's loss: CDO tranches and the index."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import date
from functools import partial

import numpy as np

from markovcredit._lib.public import public
from markovcredit._lib.typing import Array, Name, Names, Scalar
from markovcredit._lib.validation import as_number
from markovcredit.analysis.aggregate import chosen_obligors
from markovcredit.errors import InputError
from markovcredit.pricing.cashflows import ByTotal, Contract
from markovcredit.pricing.instruments.base import SingleNameSwap
from markovcredit.pricing.instruments.baskets import BasketSwap
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.pricing.instruments.standard import DatedSwap, StandardCDS
from markovcredit.pricing.instruments.terms import (
    ByName,
    as_share,
    by_name,
    for_each,
    optional_names,
)
from markovcredit.statespace.compiled_model import CompiledModel


def _of_sum(
    weights: Mapping[Name, float], compiled: CompiledModel, function: Callable[[Array], Array]
) -> ByTotal:
    """A function of a weighted sum. Equal weights become ones, to share one distribution."""
    unit = max(weights.values()) or 1.0
    scaled = {name: weight / unit for name, weight in weights.items()}
    return ByTotal(scaled, lambda total: function(unit * total), compiled)


def _sum_if_all_default(weights: Mapping[Name, float], compiled: CompiledModel) -> float:
    """The sum of the weights, counting a pool's once for each of its names."""
    return sum(compiled.by_name[name].n_obligors * weight for name, weight in weights.items())


class PortfolioSwap(DatedSwap, BasketSwap):
    """Protection on the part of a portfolio's loss that lies between two points."""

    notionals: ByName

    def __post_init__(self) -> None:
        self._check()
        self._set(
            names=optional_names(self.names),
            recovery=by_name(self.recovery, "the recovery"),
            notionals=by_name(self.notionals, "the notional", partial(as_number, minimum=0)),
        )

    @property
    def _points(self) -> tuple[float, float]:
        """The attachment point and the detachment point."""
        raise NotImplementedError

    def _payoff_range(self) -> tuple[float, float]:
        attach, detach = self._points
        _, largest_loss = super()._payoff_range()
        return 0.0, float(np.clip((largest_loss - attach) / (detach - attach), 0, 1))

    def _holdings(self, compiled: CompiledModel) -> tuple[dict[Name, float], dict[Name, float]]:
        """The notional and the recovery of each name."""
        names = chosen_obligors(compiled, self.names)
        notionals = for_each(self.notionals, names, compiled, "notional")
        given = for_each(self.recovery, names, compiled, "recovery")
        recoveries = {name: as_number(given[name], "a tranche's recovery") for name in names}
        return notionals, recoveries

    def _contract(self, compiled: CompiledModel) -> Contract:
        notionals, recoveries = self._holdings(compiled)
        whole = _sum_if_all_default(notionals, compiled)
        if whole == 0:
            raise InputError("the notionals are all zero")

        # What each default loses and recovers, as shares of the portfolio.
        losses = {name: notionals[name] * (1 - recoveries[name]) / whole for name in notionals}
        recovered = {name: notionals[name] * recoveries[name] / whole for name in notionals}
        attach, detach = self._points

        def share(amount: Array) -> Array:
            """An amount of the portfolio, as a share of the tranche."""
            return np.clip(amount / (detach - attach), 0, 1)

        lost = _of_sum(losses, compiled, lambda loss: share(loss - attach))
        not_lost = _of_sum(losses, compiled, lambda loss: share(detach - loss))
        outstanding = [(not_lost, 1)]
        if _sum_if_all_default(recovered, compiled) > 1 - detach:
            # Recoveries retire the portfolio from the top, and can reach this tranche.
            retired = _of_sum(recovered, compiled, lambda amount: share(amount - 1 + detach))
            outstanding.append((retired, -1))
        one = _of_sum(losses, compiled, lambda loss: np.ones(np.shape(loss)))
        return Contract(self._legs(lost, 1, outstanding, one))


@public()
@dataclass(frozen=True)
class Tranche(PortfolioSwap):
    r"""A CDO tranche: protection on a slice of a portfolio's loss, per unit of its own notional.

    Losses eat the portfolio from below and recoveries retire it from above, so tranches add up to
    the `Index` in both legs.

    Parameters
    ----------
    attach : float
        The attachment point: the portfolio's loss, as a fraction of its notional, at which the
        tranche begins to lose.
    detach : float
        The detachment point: the loss at which the tranche is wiped out.
    maturity : float, date or str
        In years; with a trade date, a date or a tenor such as ``"5Y"``.
    recovery : float, sequence or dict, default 0.4
        The recovery rate, 1 - LGD: one for all the names, or one for each.
    frequency : float or None, default 4
        Premiums a year, in arrears; None pays them continuously.
    names : list, optional
        The portfolio. Left out, every firm and pool.
    notionals : float, sequence or dict, default 1
        Of each name; for a pool, of each of its names.
    spread : float, default 0
        The running premium that the buyer pays: 0.01 is 100 bp a year.
    upfront : float, default 0
        What the buyer pays at the start: 0.01 is 1% of the notional.
    accrued : bool, default True
        Whether the premium accrued since the last payment is paid at a loss.
    trade_date : date or str, optional
        With it, the dates, the day count and the clean upfront are those of a `StandardCDS`.
    holidays : list of dates, optional
        Days on which nothing is paid, besides Saturdays and Sundays.

    Notes
    -----
    With the portfolio's loss :math:`L_t` as a fraction of its notional, a tranche from :math:`a` to
    :math:`d` has lost

    .. math:: M_t = \frac{\min(L_t, d) - \min(L_t, a)}{d - a}.

    With the discount factor :math:`D`, its protection leg to the maturity :math:`T` is
    :math:`E[\int_0^T D(t) dM_t]`.

    References
    ----------
    .. [1] Hull, J. and White, A. (2004). Valuation of a CDO and an n-th to default CDS without
       Monte Carlo simulation. *Journal of Derivatives* 12(2).

    Examples
    --------
    >>> import markovcredit as mc
    >>> pool = mc.Model([mc.Pool("p", 125, 0.005), mc.Contagion("p", "p", add=0.001)])
    >>> equity = mc.price(Tranche(0, 0.03, 5, spread=0.05), pool, 0.03)
    >>> 0 < equity.par_upfront < 1
    True
    """

    attach: float
    detach: float
    maturity: Scalar | date | str
    recovery: ByName = 0.4
    frequency: float | None = 4
    _: KW_ONLY
    names: Names | None = None
    notionals: ByName = 1
    spread: Scalar = 0
    upfront: Scalar = 0
    accrued: bool = True
    trade_date: date | str | None = None
    holidays: Iterable[date | str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            attach=as_number(as_share(self.attach, "attach"), "attach"),
            detach=as_number(as_share(self.detach, "detach"), "detach"),
        )
        if self.attach >= self.detach:
            raise InputError(
                f"attach={self.attach:g} must be below detach={self.detach:g}",
                cure="give the lower point first",
            )

    @property
    def _points(self) -> tuple[float, float]:
        return self.attach, self.detach

    def _label(self) -> str:
        return self._titled(f"{100 * self.attach:g}-{100 * self.detach:g}%", maturity=self.maturity)


@public()
@dataclass(frozen=True)
class Index(PortfolioSwap):
    """Protection on every name of a portfolio, against a premium on the names still alive.

    Parameters
    ----------
    maturity : float, date or str
        In years; with a trade date, a date or a tenor such as ``"5Y"``.
    recovery : float, sequence or dict, default 0.4
        The recovery rate, 1 - LGD: one for all the names, or one for each.
    frequency : float or None, default 4
        Premiums a year, in arrears; None pays them continuously.
    names : list, optional
        The portfolio. Left out, every firm and pool.
    notionals : float, sequence or dict, default 1
        Of each name; for a pool, of each of its names.
    spread : float, default 0
        The running premium that the buyer pays: 0.01 is 100 bp a year.
    upfront : float, default 0
        What the buyer pays at the start: 0.01 is 1% of the notional.
    accrued : bool, default True
        Whether the premium accrued since the last payment is paid at a default.
    trade_date : date or str, optional
        With it, the dates, the day count and the clean upfront are those of a `StandardCDS`.
    holidays : list of dates, optional
        Days on which nothing is paid, besides Saturdays and Sundays.
    """

    maturity: Scalar | date | str
    recovery: ByName = 0.4
    frequency: float | None = 4
    _: KW_ONLY
    names: Names | None = None
    notionals: ByName = 1
    spread: Scalar = 0
    upfront: Scalar = 0
    accrued: bool = True
    trade_date: date | str | None = None
    holidays: Iterable[date | str] = ()

    @property
    def _points(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def _has_quoted_spread(self) -> bool:
        return self.trade_date is not None

    def _single_name_parts(self, compiled: CompiledModel) -> list[tuple[float, SingleNameSwap]]:
        notionals, recoveries = self._holdings(compiled)
        whole = _sum_if_all_default(notionals, compiled)
        pieces = []
        for name, notional in notionals.items():
            weight = compiled.by_name[name].n_obligors * notional / whole
            pieces.append((weight, self._single_name(name, recoveries[name])))
        return pieces

    def _single_name(self, name: Name, recovery: Scalar) -> SingleNameSwap:
        """A swap on one name, with the dates and the spread of the index."""
        if self.trade_date is None:
            return CDS(
                name=name,
                maturity=self._years,
                recovery=recovery,
                frequency=self.frequency,
                spread=self.spread,
                accrued=self.accrued,
            )
        return StandardCDS(
            name=name,
            trade_date=self.trade_date,
            maturity=str(self.maturity),
            coupon=self.spread,
            recovery=recovery,
            holidays=self.holidays,
            accrued=self.accrued,
        )
