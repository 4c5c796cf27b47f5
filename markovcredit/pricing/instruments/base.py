"""What every instrument has in common, and what the rest of `pricing` may ask of one.

An instrument says what is paid, and an engine says what that is worth. The methods here begin with
an underscore because they are for the library and not for its users. Each has an answer for every
instrument, so that no caller need find out which class it holds.
"""

import math
from collections.abc import Hashable, Sequence
from datetime import date
from typing import Self

from markovcredit import rates
from markovcredit._lib.display import cell_text
from markovcredit._lib.typing import Name, Scalar
from markovcredit._lib.validation import as_amount, is_collection, is_symbolic, require_flags
from markovcredit.errors import InputError
from markovcredit.pricing.cashflows import Amount, Contract, Flow, premium
from markovcredit.pricing.instruments.terms import MAX_SPREAD, as_frequency, as_running, as_years
from markovcredit.pricing.results import Legs, Price, SwapPrice
from markovcredit.statespace.compiled_model import CompiledModel


class Instrument:
    """Something that `price` values.

    It describes its cash flows on a given model as a `Contract`, and makes a price of its legs.
    """

    def _contract(self, compiled: CompiledModel) -> Contract:
        """Its cash flows, leg by leg."""
        raise NotImplementedError

    def _price(self, legs: Legs) -> Price:
        """Its price, from the values of the contract's legs."""
        weights = dict.fromkeys(legs.values, 1)
        return Price(legs.worth(weights), legs.values, legs.error(weights))

    def _single_name_parts(self, compiled: CompiledModel) -> Sequence[tuple[float, SingleNameSwap]]:
        """Weights and single-name swaps whose legs add up to this one's, if there are any."""
        return []

    def _flows_due_now(self, contract: Contract) -> list[Flow]:
        """The flows of its contract that a transition at time 0 would pay."""
        return [flow for flow in contract.flows() if flow.is_due_at_start]

    def _label(self) -> str:
        """A short title, such as ``Tranche 3-7% 5Y``."""
        return type(self).__name__

    @property
    def _parties(self) -> list[Name]:
        """The counterparties that can default."""
        return []

    @property
    def _trade_date(self) -> date | None:
        """The day that is time 0, if it follows the calendar."""
        return None

    @property
    def _upfront(self) -> Scalar:
        """What the holder pays at the start, which its value is net of."""
        return 0

    def _set(self, **values: object) -> None:
        """Replace fields of a frozen dataclass by their checked values."""
        vars(self).update(values)

    def _titled(self, *details: str, maturity: Scalar | date) -> str:
        """The class's name, some details and the maturity, for `_label`."""
        tenor = f"{maturity:g}Y" if isinstance(maturity, float) else str(maturity)
        return " ".join([type(self).__name__, *details, tenor])


class SingleName(Instrument):
    """An instrument on one name. It can be priced on a chain or an intensity, as on a model."""

    name: Name
    maturity: Scalar
    recovery: Scalar

    def _on_name(self, name: Name) -> Self:
        """The same terms on another name."""
        return self.__replace__(name=name)  # type: ignore[attr-defined]  # each is a dataclass

    def _label(self) -> str:
        return self._titled(cell_text(self.name), maturity=self.maturity)


class Swap(Instrument):
    """Protection against a premium. Its legs are ``protection`` and ``annuity``."""

    maturity: Scalar
    frequency: float | None
    spread: Scalar
    upfront: Scalar
    accrued: bool

    def _check(self) -> None:
        """Validate the terms that every swap has."""
        self._check_dates()
        require_flags(accrued=self.accrued)
        self._set(
            spread=as_running(self.spread, "the spread", MAX_SPREAD),
            upfront=as_amount(self.upfront, "the upfront"),
        )

    def _check_dates(self) -> None:
        maturity = as_years(self.maturity)
        self._set(maturity=maturity, frequency=as_frequency(self.frequency, maturity))

    @property
    def _years(self) -> Scalar:
        """The model's time at maturity."""
        return self.maturity

    @property
    def _premiums_a_year(self) -> float | None:
        """None if the premium is paid continuously."""
        return self.frequency

    @property
    def _upfront(self) -> Scalar:
        return self.upfront

    @property
    def _has_quoted_spread(self) -> bool:
        """Whether the market quotes it by a conventional spread, as well as by its upfront."""
        return False

    def _label(self) -> str:
        return self._titled(maturity=self.maturity)

    def _payoff_range(self) -> tuple[float, float]:
        """The least and the most that the protection can pay, before discounting."""
        raise NotImplementedError

    def _recoveries(self, names: Sequence[Name], compiled: CompiledModel) -> dict[Name, Scalar]:
        """The recovery that it assumes for each of `names`, where it assumes one."""
        return {}

    def _leg_weights(self) -> dict[Hashable, Scalar]:
        """The derivative of its value by each leg of its contract that the model's rates affect."""
        return self._fair_weights()

    def _fair_weights(self) -> dict[Hashable, Scalar]:
        """Protection less premium, as weights on the two legs."""
        return {"protection": 1, "annuity": -self.spread}

    def _premium(self, notional: Amount, scale: Scalar = 1) -> list[Flow]:
        """A unit spread on an outstanding notional, on this swap's terms."""
        return premium(notional, self.maturity, self.frequency, scale, self.accrued)

    def _price(self, legs: Legs) -> SwapPrice:
        annuity = legs.values["annuity"]
        if annuity == 0:
            # It ended before it began, and its protection is only rounding.
            legs = Legs({**legs.values, "protection": annuity}, legs.covariance)
            par_spread = math.nan
            par_spread_error = None
        else:
            par_spread = legs.values["protection"] / annuity
            slopes = {"protection": 1 / annuity, "annuity": -par_spread / annuity}
            par_spread_error = legs.error(slopes)

        weights = self._fair_weights()
        par_upfront = legs.worth(weights)
        upfront = rates.exact(self.upfront) if is_symbolic(par_upfront) else self.upfront
        return SwapPrice(
            value=par_upfront - upfront,
            legs=legs.values,
            standard_error=legs.error(weights),
            par_spread=par_spread,
            par_upfront=par_upfront,
            protection_leg=legs.values["protection"],
            annuity=annuity,
            par_spread_error=par_spread_error,
            cva=None,
        )


class SingleNameSwap(SingleName, Swap):
    """Protection of 1 - `recovery` on one name."""

    def _payoff_range(self) -> tuple[float, float]:
        return 0.0, float(1 - self.recovery)

    def _recoveries(self, names: Sequence[Name], compiled: CompiledModel) -> dict[Name, Scalar]:
        return dict.fromkeys(names, self.recovery)


def require_one(instrument: object, function: str) -> None:
    """Raise unless `function` was given one instrument."""
    if not isinstance(instrument, Instrument):
        raise InputError(
            f"{function} takes one instrument first, not a {type(instrument).__name__}",
            cure="call it for each" if is_collection(instrument) else "",
        )
