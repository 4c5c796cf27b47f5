"""What `price` returns, and the values of the legs that it is made from."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from markovcredit import rates
from markovcredit._lib.display import Displayed, Panel, cell_text
from markovcredit._lib.public import public
from markovcredit._lib.typing import Array, Scalar
from markovcredit._lib.validation import is_symbolic


@public("results")
@dataclass(frozen=True, repr=False)
class Price(Displayed):
    """A present value, per unit of notional.

    Its figures are typed as floats. Where the model, the instrument or the discount has symbols,
    they are sympy expressions.

    Attributes
    ----------
    value : float or sympy expression
        The present value at time 0.
    legs : dict
        The present value of each leg.
    standard_error : float or None
        That of `value`, if it comes from sampled paths.
    """

    value: float
    legs: Mapping[Any, float]
    standard_error: float | None

    def _figures(self) -> dict[str, Any]:
        figures = {field.name: getattr(self, field.name) for field in fields(self)}
        legs = figures.pop("legs")
        shown = {name: value for name, value in figures.items() if value is not None}
        if type(self) is Price:
            # A bond or a swap has named figures in place of its legs.
            shown |= {str(name): value for name, value in legs.items()}
        return shown

    def __repr__(self) -> str:
        shown = (f"{name}={cell_text(value)}" for name, value in self._figures().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _panels(self) -> list[Panel]:
        figures = self._figures()
        if is_symbolic(self.value):
            # The other formulas repeat this one's terms.
            shown = "par_spread" if "par_spread" in figures else "value"
            figures = {shown: figures[shown]}
        return [Panel("Price, per unit of notional", [], list(figures.items()))]


@public("results")
@dataclass(frozen=True, repr=False)
class BondPrice(Price):
    """A bond's price.

    Attributes
    ----------
    yield_spread : float or sympy expression
        The flat spread over the curve at which the promised payments are worth the price.
    """

    yield_spread: float


@public("results")
@dataclass(frozen=True, repr=False)
class SwapPrice(Price):
    """A swap's value to the buyer of protection: protection - spread x annuity - upfront.

    Attributes
    ----------
    par_spread : float or sympy expression
        The running spread that makes it fair with no upfront; NaN if it has already ended.
    par_upfront : float or sympy expression
        The upfront that makes it fair at its running spread.
    protection_leg : float or sympy expression
        The present value of the payments at default.
    annuity : float or sympy expression
        The present value of a running spread of 1 a year: the risky annuity.
    par_spread_error : float or None
        The standard error, if it comes from sampled paths.
    cva : float, sympy expression or None
        For a CDS that is walked away from: its value between parties that cannot default, less its
        value. With ``close_out="risk-free"``: the buyer's expected loss from the seller's default.
    dva : float or None
        With ``close_out="risk-free"``: the seller's expected loss from the buyer's default. The
        value is that between safe parties, less `cva`, plus `dva`; and ``legs["close-out"]`` is
        what it has over protection - spread x annuity - upfront.
    """

    par_spread: float
    par_upfront: float
    protection_leg: float
    annuity: float
    par_spread_error: float | None
    cva: float | None
    dva: float | None = None


@dataclass(frozen=True)
class CloseOut:
    """A swap's figures under a close-out at its risk-free value, before any upfront."""

    value: float
    cva: float
    dva: float
    par_spread: float


@dataclass(frozen=True)
class Legs:
    """The values of a contract's legs; and their covariance, if they are means over paths."""

    values: Mapping[Any, Any]
    covariance: Array | None = None
    close_out: CloseOut | None = None
    replicates: Array | None = None
    """Under the conditional method: the values by replicate and leg."""

    def by_replicate(self) -> list[Legs]:
        """The legs of each replicate, if there are any."""
        rows = [] if self.replicates is None else self.replicates.tolist()
        return [Legs(dict(zip(self.values, row))) for row in rows]

    def worth(self, weights: Mapping[Any, Scalar]) -> Any:
        """The value of a weighted sum of legs: a number, or a formula."""
        if any(map(is_symbolic, self.values.values())):
            weights = {name: rates.exact(weight) for name, weight in weights.items()}
        return sum(weight * self.values[name] for name, weight in weights.items())

    def error(self, weights: Mapping[Any, Scalar]) -> float | None:
        """The standard error of a weighted sum of legs."""
        if self.covariance is None:
            return None
        vector = np.array([weights.get(name, 0.0) for name in self.values])
        return float(np.sqrt(np.maximum(vector @ self.covariance @ vector, 0.0)))
