"""Swaps on a portfolio's loss: CDO tranches and the index."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from markovcredit._lib.public import public
from markovcredit._lib.typing import Array, Name, Scalar
from markovcredit._lib.validation import as_number
from markovcredit.analysis.aggregate import chosen_obligors
from markovcredit.errors import InputError
from markovcredit.pricing.cashflows import ByTotal, Contract, Flow, Increase, premium
from markovcredit.pricing.instruments.base import Swap, as_share, by_name, for_each, optional_names
from markovcredit.pricing.instruments.cds import CDS
from markovcredit.statespace.compiled_model import CompiledModel


def _layer(
    weights: Mapping[Name, float], compiled: CompiledModel, function: Callable[[Array], Array]
) -> ByTotal:
    """A function of a weighted sum. Equal weights become ones, to share one distribution."""
    unit = max(weights.values()) or 1.0
    scaled = {name: weight / unit for name, weight in weights.items()}
    return ByTotal(scaled, lambda total: function(unit * total), compiled)


class _Portfolio(Swap):
    recovery: Any
    names: Any
    notionals: Any

    def __post_init__(self) -> None:
        self._check()
        self._set(names=optional_names(self.names), recovery=by_name(self.recovery, "the recovery"))
        self._set(notionals=by_name(self.notionals, "the notional", partial(as_number, minimum=0)))

    def _holdings(self, compiled: CompiledModel) -> tuple[dict[Name, float], dict[Name, float]]:
        """The notional and the recovery of each name."""
        names = chosen_obligors(compiled, self.names)
        notionals = for_each(self.notionals, names, compiled, "notional")
        recoveries = for_each(self.recovery, names, compiled, "recovery")
        return notionals, {x: as_number(r, "a tranche's recovery") for x, r in recoveries.items()}

    def _slice(self, compiled: CompiledModel, attach: float, detach: float) -> Contract:
        notionals, recoveries = self._holdings(compiled)
        names = list(notionals)
        whole = sum(compiled.by_name[x].n_obligors * notionals[x] for x in names)
        if whole == 0:
            raise InputError("the notionals are all zero")
        width = detach - attach
        losses = {x: notionals[x] * (1 - recoveries[x]) / whole for x in names}
        recovered = {x: notionals[x] * recoveries[x] / whole for x in names}
        lost = _layer(losses, compiled, lambda loss: np.clip((loss - attach) / width, 0, 1))
        left = _layer(losses, compiled, lambda loss: np.clip((detach - loss) / width, 0, 1))
        annuity = premium(left, self.maturity, self.frequency)
        if sum(compiled.by_name[x].n_obligors * recovered[x] for x in names) > 1 - detach:
            retired = _layer(recovered, compiled, lambda x: np.clip((x - 1 + detach) / width, 0, 1))
            annuity += premium(retired, self.maturity, self.frequency, -1)
        protection = [Flow("move", Increase(lost), 0.0, self.maturity)]
        return Contract({"protection": protection, "annuity": annuity})


@public()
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
    maturity: Scalar
    recovery: Any = 0.4
    frequency: float | None = 4
    _: KW_ONLY
    names: Any = None
    notionals: Any = 1
    spread: Scalar = 0
    upfront: Scalar = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        for end in ("attach", "detach"):
            self._set(**{end: as_number(as_share(getattr(self, end), end), end)})
        if self.attach >= self.detach:
            raise InputError(f"attach={self.attach:g} must be below detach={self.detach:g}")

    def _contract(self, compiled: CompiledModel) -> Contract:
        return self._slice(compiled, self.attach, self.detach)


@public()
@dataclass(frozen=True)
class Index(_Portfolio):
    """Protection on every name of a portfolio, against a premium on the names still alive.

    Parameters
    ----------
    maturity, recovery, frequency, names, notionals, spread, upfront
        As for `Tranche`.
    """

    maturity: Scalar
    recovery: Any = 0.4
    frequency: float | None = 4
    _: KW_ONLY
    names: Any = None
    notionals: Any = 1
    spread: Scalar = 0
    upfront: Scalar = 0

    def _contract(self, compiled: CompiledModel) -> Contract:
        return self._slice(compiled, 0.0, 1.0)

    def _pieces(self, compiled: CompiledModel) -> list[tuple[float, Any]]:
        notionals, recoveries = self._holdings(compiled)
        sizes = {name: compiled.by_name[name].n_obligors * x for name, x in notionals.items()}
        whole = sum(sizes.values())
        return [
            (size / whole, CDS(name, self.maturity, recoveries[name], self.frequency))
            for name, size in sizes.items()
        ]
