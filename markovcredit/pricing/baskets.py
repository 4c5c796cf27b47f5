"""Swaps on several names."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit.errors import InputError, listed
from markovcredit.laws.portfolio import amounts_by_name, as_rank, chosen_obligors
from markovcredit.model.component import States
from markovcredit.model.form import Form
from markovcredit.model.listing import Limit
from markovcredit.model.parts import Name, as_names
from markovcredit.pricing.flows import ByTotal, Contract, Flow, Increase, Transfer, premium
from markovcredit.pricing.prices import as_share, by_name
from markovcredit.pricing.swaps import CDS, Swap
from markovcredit.solvers.system import Array


def for_each(given: Any, names: tuple[Name, ...], form: Form, what: str) -> dict[Name, Any]:
    """An amount for every one of `names`."""
    amounts = amounts_by_name(given, names, form, what, rates.as_amount)
    if missing := [name for name in names if name not in amounts]:
        raise InputError(f"no {what} is given for {listed(missing)}")
    return {name: amounts[name] for name in names}


def _optional_names(names: Any) -> tuple[Name, ...] | None:
    return None if names is None else as_names(names, "names")


@dataclass(frozen=True)
class KthToDefault(Swap):
    """Protection on the k-th default in a basket.

    Where several names default at one instant and the k-th is among them, it pays their mean loss.

    Parameters
    ----------
    k : int
    maturity : float
    recovery : float, sequence or dict, default 0.4
    frequency : float or None, default 4
    names : list, optional
        The basket. Left out, every firm and pool.
    spread, upfront : float, default 0

    Examples
    --------
    >>> import markovcredit as mc
    >>> pool = mc.Model([mc.Pool("p", 10, 0.01), mc.Contagion("p", "p", add=0.02)])
    >>> round(1e4 * mc.price(KthToDefault(2, 5), pool, 0.03).par_spread, 5)
    240.90426
    """

    k: int
    maturity: Any
    recovery: Any = 0.4
    frequency: float | None = 4
    _: KW_ONLY
    names: Any = None
    spread: Any = 0
    upfront: Any = 0

    def __post_init__(self) -> None:
        self._check()
        self._set(k=rates.as_count(self.k, "k"), names=_optional_names(self.names))
        self._set(recovery=by_name(self.recovery, "the recovery"))

    def _contract(self, form: Form) -> Contract:
        names = chosen_obligors(form, self.names)
        k, ones = as_rank(self.k, form, names), dict.fromkeys(names, 1)
        losses = {x: 1 - r for x, r in for_each(self.recovery, names, form, "recovery").items()}
        waiting = ByTotal(ones, lambda count: 1.0 * (count < k), form)
        struck, lost = (
            ByTotal(ones, lambda count: 1.0 * (count >= k), form),
            ByTotal(losses, np.asarray, form),
        )

        def mean_loss(before: States, after: States) -> Any:
            earlier, later = waiting.total(before), waiting.total(after)
            crossed = (earlier < k) & (later >= k)
            return (
                crossed * (lost.total(after) - lost.total(before)) / np.maximum(later - earlier, 1)
            )

        if len(set(losses.values())) == 1:
            protection = Flow("move", Increase(struck), 0.0, self.maturity, losses[names[0]])
        else:
            protection = Flow("move", Transfer(names, mean_loss), 0.0, self.maturity)
        legs = {
            "protection": [protection],
            "annuity": premium(waiting, self.maturity, self.frequency),
        }
        return Contract(
            legs, Limit({name: form.by_name[name].defaults for name in names}, k, losses)
        )


@dataclass(frozen=True)
class FirstToJump(Swap):
    """Pays at the first change of rating, up or down, among some names.

    This is the swap of section 2.3.4 of Bielecki and Rutkowski (2003). Where several names jump
    at one instant, it pays the mean of their amounts.

    Parameters
    ----------
    names : list
    maturity : float
    payoff : float, sequence or dict, default 1
        What is paid if each name is the first.
    frequency : float or None, default 4
    spread, upfront : float, default 0
    """

    names: Any
    maturity: Any
    payoff: Any = 1
    frequency: float | None = 4
    _: KW_ONLY
    spread: Any = 0
    upfront: Any = 0

    def __post_init__(self) -> None:
        self._check()
        self._set(
            names=as_names(self.names, "names"),
            payoff=by_name(self.payoff, "the payoff", rates.as_amount),
        )

    def _contract(self, form: Form) -> Contract:
        payoffs = for_each(self.payoff, chosen_obligors(form, self.names), form, "payoff")
        need = "a first-to-jump swap needs the rating that it would leave"
        moved = {
            name: 1 * (np.arange(form.by_name[name].size) != form.starting_position(name, need))
            for name in self.names
        }
        limit = Limit(moved, 1, payoffs)

        def paid(before: States, after: States) -> Any:
            total = sum(payoffs[name] * moved[name][after[name]] for name in moved)
            movers = sum(moved[name][after[name]] for name in moved)
            return limit.holds(before) * total / np.maximum(movers, 1)

        waiting = ByTotal(dict.fromkeys(moved, 1), lambda count: 1.0 * (count < 1), form, moved)
        legs = {
            "protection": [Flow("move", Transfer(self.names, paid), 0.0, self.maturity)],
            "annuity": premium(waiting, self.maturity, self.frequency),
        }
        return Contract(legs, limit)


def _layer(
    weights: Mapping[Name, float], form: Form, function: Callable[[Array], Array]
) -> ByTotal:
    """A function of a weighted sum. Equal weights become ones, so that one law serves them all."""
    unit = max(weights.values()) or 1.0
    return ByTotal(
        {x: w / unit for x, w in weights.items()}, lambda total: function(unit * total), form
    )


class _Portfolio(Swap):
    recovery: Any
    names: Any
    notionals: Any

    def _check(self) -> None:
        super()._check()
        self._set(
            names=_optional_names(self.names), recovery=by_name(self.recovery, "the recovery")
        )
        self._set(
            notionals=by_name(
                self.notionals,
                "the notional",
                lambda x, what: rates.as_number(x, what, minimum=0.0),
            )
        )

    def _holdings(self, form: Form) -> tuple[dict[Name, float], dict[Name, float]]:
        """The notional and the recovery of each name."""
        names = chosen_obligors(form, self.names)
        notionals = for_each(self.notionals, names, form, "notional")
        recoveries = for_each(self.recovery, names, form, "recovery")
        return notionals, {
            x: rates.as_number(r, "a tranche's recovery") for x, r in recoveries.items()
        }

    def _slice(self, form: Form, attach: float, detach: float) -> Contract:
        notionals, recoveries = self._holdings(form)
        names = list(notionals)
        whole, width = sum(form.by_name[x].names * notionals[x] for x in names), detach - attach
        if whole == 0:
            raise InputError("the notionals are all zero")
        losses = {x: notionals[x] * (1 - recoveries[x]) / whole for x in names}
        recovered = {x: notionals[x] * recoveries[x] / whole for x in names}
        lost = _layer(losses, form, lambda loss: np.clip((loss - attach) / width, 0, 1))
        left = _layer(losses, form, lambda loss: np.clip((detach - loss) / width, 0, 1))
        annuity = premium(left, self.maturity, self.frequency)
        if sum(form.by_name[x].names * recovered[x] for x in names) > 1 - detach:
            retired = _layer(
                recovered, form, lambda paid: np.clip((paid - 1 + detach) / width, 0, 1)
            )
            annuity += premium(retired, self.maturity, self.frequency, -1)
        return Contract(
            {"protection": [Flow("move", Increase(lost), 0.0, self.maturity)], "annuity": annuity}
        )


@dataclass(frozen=True)
class Tranche(_Portfolio):
    """Protection on a slice of a portfolio's loss, per unit of the slice's own notional.

    Losses eat the portfolio from below and recoveries retire it from above, so tranches add up to
    the `Index` in both legs.

    Parameters
    ----------
    attach, detach : float
        As fractions of the portfolio's notional.
    maturity : float
    recovery : float, sequence or dict, default 0.4
    frequency : float or None, default 4
    names : list, optional
        The portfolio. Left out, every firm and pool.
    notionals : float, sequence or dict, default 1
        Of each name; for a pool, of each of its names.
    spread, upfront : float, default 0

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
    maturity: Any
    recovery: Any = 0.4
    frequency: float | None = 4
    _: KW_ONLY
    names: Any = None
    notionals: Any = 1
    spread: Any = 0
    upfront: Any = 0

    def __post_init__(self) -> None:
        self._check()
        for end in ("attach", "detach"):
            self._set(**{end: rates.as_number(as_share(getattr(self, end), end), end)})
        if self.attach >= self.detach:
            raise InputError(f"attach={self.attach:g} must be below detach={self.detach:g}")

    def _contract(self, form: Form) -> Contract:
        return self._slice(form, self.attach, self.detach)


@dataclass(frozen=True)
class Index(_Portfolio):
    """Protection on every name of a portfolio, against a premium on the names still alive.

    Parameters
    ----------
    maturity, recovery, frequency, names, notionals, spread, upfront
        As for `Tranche`.
    """

    maturity: Any
    recovery: Any = 0.4
    frequency: float | None = 4
    _: KW_ONLY
    names: Any = None
    notionals: Any = 1
    spread: Any = 0
    upfront: Any = 0

    def __post_init__(self) -> None:
        self._check()

    def _contract(self, form: Form) -> Contract:
        return self._slice(form, 0.0, 1.0)

    def _pieces(self, form: Form) -> list[tuple[float, Any]]:
        notionals, recoveries = self._holdings(form)
        sizes = {name: form.by_name[name].names * x for name, x in notionals.items()}
        whole = sum(sizes.values())
        return [
            (size / whole, CDS(name, self.maturity, recoveries[name], self.frequency))
            for name, size in sizes.items()
        ]
