"""The single-name credit default swap, with counterparty risk."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

from markovcredit._lib.public import public
from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit._lib.validation import require_distinct, require_known
from markovcredit.errors import InputError, MethodError
from markovcredit.pricing.cashflows import Contract, Flow, Increase, Transfer, alive, defaulted
from markovcredit.pricing.instruments.base import SingleNameSwap
from markovcredit.pricing.instruments.terms import as_share
from markovcredit.pricing.results import Legs, SwapPrice
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.component import States, Table

# The market's usual recovery on senior unsecured debt, as for the reference name.
_PARTY_RECOVERY = 0.4
# A swap with parties has two more legs: its own, as they would be if no party could default.
_SAFE_LEGS = {"protection": "safe protection", "annuity": "safe annuity"}


@public()
@dataclass(frozen=True)
class CDS(SingleNameSwap):
    r"""A credit default swap, valued for the buyer of protection.

    By default the parties walk away: when the seller or the buyer defaults, the premium accrued
    is paid and the swap ends with no other payment. A party that defaults at the same instant as
    the reference name pays, or receives, no protection.

    Parameters
    ----------
    name : str
        The reference name; for a chain, its rating.
    maturity : float
        The years for which protection runs.
    recovery : float, default 0.4
        The recovery rate, 1 - LGD, as a fraction of the notional.
    frequency : float or None, default 4
        Premiums a year, in arrears and accruing to the default; None pays them continuously.
    seller, buyer : str, optional
        The counterparties' names in the model. One that is left out cannot default.
    spread, upfront : float, default 0
        What the buyer pays: 0.01 is 100 bp a year, or 1% at once.
    accrued : bool, default True
        Whether the premium accrued since the last payment is paid at a default.
    close_out : {"walk-away", "risk-free"}
        With "risk-free", a party's default settles the swap at its value between safe parties, in
        the state just after. That party pays its recovery of what it owes, and is paid in full.
    seller_recovery, buyer_recovery : float, optional
        Those recoveries; 0.4 if left out.

    Notes
    -----
    With the default time :math:`\tau`, the maturity :math:`T`, the recovery :math:`R`, the discount
    factor :math:`D` and the premium dates :math:`t_i`, the legs between safe parties are

    .. math:: \text{protection} = (1 - R) E[D(\tau); \tau \le T],

    .. math:: \text{annuity} = \sum_i (t_i - t_{i-1}) E[D(t_i); \tau > t_i] + \text{accrual},

    and the par spread is their ratio. Under a risk-free close-out [1]_, with :math:`M` the swap's
    value to the buyer when the seller, with the recovery :math:`R_s`, is the first party to
    default, at :math:`\tau_s`,

    .. math:: \mathrm{CVA} = (1 - R_s) E[D(\tau_s) \max(M, 0); \tau_s \le T].

    The DVA is the same for the buyer's default, with :math:`-M`.

    References
    ----------
    .. [1] Brigo, D. and Capponi, A. (2008). Bilateral counterparty risk valuation with stochastic
       dynamical models and application to credit default swaps. arXiv:0812.3705.

    Examples
    --------
    >>> import markovcredit as mc
    >>> model = mc.Model.from_matrix([[0.02, 0.05], [0.08, 0.03]], ["A", "B"])
    >>> round(1e4 * mc.price(CDS("A", 5, frequency=None), model, 0.03).par_spread, 6)
    139.05204
    """

    name: Name
    maturity: Scalar
    recovery: Scalar = 0.4
    frequency: float | None = 4
    seller: Name | None = None
    _: KW_ONLY
    buyer: Name | None = None
    spread: Scalar = 0
    upfront: Scalar = 0
    accrued: bool = True
    close_out: Literal["walk-away", "risk-free"] = "walk-away"
    seller_recovery: Scalar | None = None
    buyer_recovery: Scalar | None = None

    def __post_init__(self) -> None:
        self._check()
        self._set(recovery=as_share(self.recovery, "the recovery"))
        require_distinct("among a swap's name, seller and buyer,", [self.name, *self._parties])
        require_known("close-out rule", self.close_out, ("walk-away", "risk-free"))
        self._set(
            seller_recovery=self._party_recovery("seller", self.seller, self.seller_recovery),
            buyer_recovery=self._party_recovery("buyer", self.buyer, self.buyer_recovery),
        )

    def _party_recovery(self, role: str, party: Name | None, given: Scalar | None) -> Scalar | None:
        """The checked recovery of the seller or the buyer, if one is given."""
        if given is None:
            return None
        recovery = as_share(given, f"the {role}'s recovery")
        if party is None or self.close_out != "risk-free":
            raise InputError(
                f"{role}_recovery needs a {role}, and close_out='risk-free'",
                cure="give both, or drop it",
            )
        return recovery

    @property
    def _parties(self) -> list[Name]:
        return [party for party in (self.seller, self.buyer) if party is not None]

    @property
    def _closes_out(self) -> bool:
        """Whether a party's default settles the swap at its risk-free value."""
        return self.close_out == "risk-free" and bool(self._parties)

    @property
    def _party_recoveries(self) -> list[Scalar]:
        """The seller's and the buyer's."""
        given = self.seller_recovery, self.buyer_recovery
        return [_PARTY_RECOVERY if recovery is None else recovery for recovery in given]

    def _contract(self, compiled: CompiledModel) -> Contract:
        safe = self._safe_legs(compiled)
        if not self._parties:
            return Contract(safe)
        name_alive = alive(compiled, [self.name])
        parties_alive = alive(compiled, self._parties)

        def covered_default(before: States, after: States) -> Array:
            return (name_alive.at(before) - name_alive.at(after)) * parties_alive.at(after)

        all_alive = alive(compiled, [self.name, *self._parties])
        legs = self._legs(Transfer(all_alive.sources, covered_default), all_alive)
        for leg, safe_leg in _SAFE_LEGS.items():
            legs[safe_leg] = safe[leg]
        return Contract(legs)

    def _safe_legs(self, compiled: CompiledModel) -> dict[Hashable, list[Flow]]:
        """Its legs between parties that cannot default."""
        return self._legs(Increase(defaulted(compiled, self.name)), alive(compiled, [self.name]))

    def _legs(self, default: Increase | Transfer, notional: Table) -> dict[Hashable, list[Flow]]:
        protection = Flow("transition", default, 0.0, self.maturity, scale=1 - self.recovery)
        return {"protection": [protection], "annuity": self._premium(notional)}

    def _flows_due_now(self, contract: Contract) -> list[Flow]:
        # The safe legs are only for comparison: nobody pays them.
        paid = [*contract.legs["protection"], *contract.legs["annuity"]]
        return [flow for flow in paid if flow.is_due_at_start]

    def _leg_weights(self) -> dict[Hashable, Scalar]:
        if self._closes_out:
            raise _needs_close_out()
        return super()._leg_weights()

    def _price(self, legs: Legs) -> SwapPrice:
        walk_away = super()._price(legs)
        if not self._parties:
            return walk_away
        if not self._closes_out:
            safe_weights = {_SAFE_LEGS["protection"]: 1, _SAFE_LEGS["annuity"]: -self.spread}
            return replace(walk_away, cva=legs.worth(safe_weights) - walk_away.par_upfront)

        close_out = legs.close_out
        if close_out is None:
            raise _needs_close_out()
        return replace(
            walk_away,
            value=close_out.value - float(self.upfront),
            legs={**walk_away.legs, "close-out": close_out.value - walk_away.par_upfront},
            par_spread=close_out.par_spread,
            par_upfront=close_out.value,
            cva=close_out.cva,
            dva=close_out.dva,
        )


def _needs_close_out() -> MethodError:
    """The error for a caller that has only the legs, in which a close-out is not linear."""
    return MethodError("this cannot value a risk-free close-out", cure="use price, on a Model")
