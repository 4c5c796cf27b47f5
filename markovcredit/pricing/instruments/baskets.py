"""Swaps on several names."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from markovcredit._lib.public import public
from markovcredit._lib.typing import Array, Name, Names, Scalar
from markovcredit._lib.validation import as_amount, as_count, is_number
from markovcredit.analysis.aggregate import as_rank, chosen_obligors
from markovcredit.model.entities import as_names
from markovcredit.pricing.cashflows import ByTotal, Contract, Flow, Increase, Transfer, indicator
from markovcredit.pricing.instruments.base import Swap
from markovcredit.pricing.instruments.terms import (
    ByName,
    amounts_in,
    by_name,
    for_each,
    optional_names,
)
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import States
from markovcredit.statespace.enumerated import StoppingRule


class BasketSwap(Swap):
    """Protection against the defaults of several names, each with its recovery."""

    recovery: ByName
    names: Names | None

    def _payoff_range(self) -> tuple[float, float]:
        return 0.0, float(1 - min(amounts_in(self.recovery)))

    def _recoveries(self, names: Sequence[Name], compiled: CompiledModel) -> dict[Name, Scalar]:
        if is_number(self.recovery):
            return dict.fromkeys(names, self.recovery)
        own = for_each(self.recovery, chosen_obligors(compiled, self.names), compiled, "recovery")
        return {name: own[name] for name in names if name in own}


@public()
@dataclass(frozen=True)
class KthToDefault(BasketSwap):
    r"""Protection on the k-th default in a basket.

    Where several names default at one instant and the k-th is among them, it pays their mean loss.

    Parameters
    ----------
    k : int
        Which default triggers the payment: 1 for first-to-default.
    maturity : float
        The years until it ends.
    recovery : float, sequence or dict, default 0.4
        The recovery rate, 1 - LGD: one for all the names, or one for each.
    frequency : float or None, default 4
        Premiums a year, in arrears; None pays them continuously.
    names : list, optional
        The basket. Left out, every firm and pool.
    spread : float, default 0
        The running premium that the buyer pays: 0.01 is 100 bp a year.
    upfront : float, default 0
        What the buyer pays at the start: 0.01 is 1% of the notional.
    accrued : bool, default True
        Whether the premium accrued since the last payment is paid at a default.

    Notes
    -----
    With :math:`\tau_k` the time of the k-th default, :math:`R` the recovery of that name, :math:`T`
    the maturity and :math:`D` the discount factor, the protection leg is

    .. math:: E[(1 - R) D(\tau_k); \tau_k \le T].

    The premium is paid until :math:`\min(\tau_k, T)`.

    References
    ----------
    .. [1] Hull, J. and White, A. (2004). Valuation of a CDO and an n-th to default CDS without
       Monte Carlo simulation. *Journal of Derivatives* 12(2).

    Examples
    --------
    >>> import markovcredit as mc
    >>> pool = mc.Model([mc.Pool("p", 10, 0.01), mc.Contagion("p", "p", add=0.02)])
    >>> round(1e4 * mc.price(KthToDefault(2, 5), pool, 0.03).par_spread, 5)
    240.90426
    """

    k: int
    maturity: Scalar
    recovery: ByName = 0.4
    frequency: float | None = 4
    _: KW_ONLY
    names: Names | None = None
    spread: Scalar = 0
    upfront: Scalar = 0
    accrued: bool = True

    def __post_init__(self) -> None:
        self._check()
        self._set(
            k=as_count(self.k, "k"),
            names=optional_names(self.names),
            recovery=by_name(self.recovery, "the recovery"),
        )

    def _label(self) -> str:
        return self._titled(str(self.k), maturity=self.maturity)

    def _contract(self, compiled: CompiledModel) -> Contract:
        names = chosen_obligors(compiled, self.names)
        k = as_rank(self.k, compiled, names)
        recoveries = for_each(self.recovery, names, compiled, "recovery")
        losses = {name: 1 - recovery for name, recovery in recoveries.items()}

        ones = dict.fromkeys(names, 1)
        waiting = ByTotal(ones, lambda count: indicator(count < k), compiled)
        triggered = ByTotal(ones, lambda count: indicator(count >= k), compiled)
        basket_loss = ByTotal(losses, np.asarray, compiled)

        def mean_loss(before: States, after: States) -> Array:
            """The mean loss of the names that default, if the k-th is among them."""
            count_before = waiting.total(before)
            count_after = waiting.total(after)
            has_kth = indicator((count_before < k) & (count_after >= k))
            loss = basket_loss.total(after) - basket_loss.total(before)
            return has_kth * loss / np.maximum(count_after - count_before, 1)

        if len(set(losses.values())) == 1:
            # With one recovery, it does not matter which name is the k-th.
            loss = losses[names[0]]
            protection = Flow("transition", Increase(triggered), 0.0, self.maturity, scale=loss)
        else:
            payment = Transfer(names, mean_loss, sums=(waiting, basket_loss))
            protection = Flow("transition", payment, 0.0, self.maturity)

        defaults = {name: compiled.by_name[name].defaults for name in names}
        return Contract(
            legs={"protection": [protection], "annuity": self._premium(waiting)},
            stopping=StoppingRule(defaults, k),
            payoffs=losses,
        )


@public()
@dataclass(frozen=True)
class FirstToJump(Swap):
    """Pays at the first change of rating, up or down, among some names.

    This is the swap of section 2.3.4 of Bielecki and Rutkowski (2003). Where several names jump
    at one instant, it pays the mean of their amounts.

    Parameters
    ----------
    names : list
        The firms whose first rating transition triggers the payment.
    maturity : float
        The years until it ends.
    payoff : float, sequence or dict, default 1
        What is paid if each name is the first.
    frequency : float or None, default 4
        Premiums a year, in arrears; None pays them continuously.
    spread : float, default 0
        The running premium that the buyer pays: 0.01 is 100 bp a year.
    upfront : float, default 0
        What the buyer pays at the start: 0.01 is 1% of the notional.
    accrued : bool, default True
        Whether the premium accrued since the last payment is paid at a jump.

    References
    ----------
    .. [1] Bielecki, T. R. and Rutkowski, M. (2003). Dependent defaults and credit migrations.
       Version of 11 March 2003.
    """

    names: Names
    maturity: Scalar
    payoff: ByName = 1
    frequency: float | None = 4
    _: KW_ONLY
    spread: Scalar = 0
    upfront: Scalar = 0
    accrued: bool = True

    def __post_init__(self) -> None:
        self._check()
        self._set(
            names=as_names(self.names, "names"),
            payoff=by_name(self.payoff, "the payoff", as_amount),
        )

    def _payoff_range(self) -> tuple[float, float]:
        amounts = [0.0, *amounts_in(self.payoff)]
        return min(amounts), max(amounts)

    def _contract(self, compiled: CompiledModel) -> Contract:
        names = chosen_obligors(compiled, self.names)
        payoffs = for_each(self.payoff, names, compiled, "payoff")
        jumped = {name: _away_from_start(compiled, name) for name in names}
        stopping = StoppingRule(jumped, 1)

        def mean_payoff(before: States, after: States) -> Array:
            """The mean payoff of the names that jump, if none had jumped before."""
            total = sum(payoffs[name] * jumped[name][after[name]] for name in names)
            count = sum(jumped[name][after[name]] for name in names)
            return np.where(stopping.is_short_of(before), total, 0) / np.maximum(count, 1)

        waiting = ByTotal(
            weights=dict.fromkeys(names, 1),
            function=lambda count: indicator(count < 1),
            compiled=compiled,
            counted=jumped,
        )
        protection = Flow("transition", Transfer(names, mean_payoff), 0.0, self.maturity)
        return Contract(
            legs={"protection": [protection], "annuity": self._premium(waiting)},
            stopping=stopping,
            payoffs=payoffs,
        )


def _away_from_start(compiled: CompiledModel, name: Name) -> Array:
    """By state of a name: 0 in the one where it starts, and 1 in the others."""
    need = "a first-to-jump swap needs the rating that it would leave"
    away = np.ones(compiled.by_name[name].size, dtype=int)
    away[compiled.starting_position(name, need)] = 0
    return away
