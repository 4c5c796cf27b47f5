"""What every calibration returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from markovcredit._lib.display import Displayed, Panel
from markovcredit._lib.public import public
from markovcredit._lib.typing import Array
from markovcredit.errors import listed
from markovcredit.pricing.calibration.quotes import Quote, market_values

# Significant digits in a displayed table.
_DIGITS = 6


@public("results")
@dataclass(frozen=True, repr=False)
class Calibration(Displayed):
    """A calibrated model.

    Attributes
    ----------
    model : Model or Chain
        The model with the calibrated values in place.
    errors : Series
        By quote: the model's value less the market's.
    parameters : Series
        The values that were solved for.
    quotes : DataFrame
        By quote: its ``kind`` (spread, upfront or price), its ``market`` and ``model`` values, the
        ``error``, and in a least-squares fit its ``weight``.
    converged : bool
        Whether the solver met its tolerance.
    on_bounds : tuple
        The parameters that a least-squares fit left on a bound.
    unidentified : tuple
        Those that it could change, alone or together, without moving any quote.
    """

    # Whichever kind was given. A union would have every caller assert which.
    model: Any
    errors: pd.Series
    parameters: pd.Series
    quotes: pd.DataFrame = None  # type: ignore[assignment]  # older pickles have none
    converged: bool = True
    on_bounds: tuple[Hashable, ...] = ()
    unidentified: tuple[Hashable, ...] = ()
    # Whether there is one parameter for each quote.
    _one_for_each: bool = True
    # By parameter, if the prices were sampled.
    _sampling_errors: Array | None = None

    @property
    def standard_error(self) -> pd.Series:
        """By parameter: the error that comes from sampling the prices; zero where they are exact.

        It says nothing of noise in the quotes. With sampled prices, it is infinite for a parameter
        that is not identified.
        """
        errors = 0.0 if self._sampling_errors is None else self._sampling_errors
        return pd.Series(errors, self.parameters.index, name="standard_error", copy=True)

    def summary(self) -> pd.DataFrame:
        """The parameter solved for each quote, and its error; or `quotes`, if they do not pair.

        Returns
        -------
        DataFrame
            A row for each quote.
        """
        if not self._one_for_each:
            return self.quotes.copy()
        solved = self.parameters
        return pd.DataFrame({solved.name: solved.to_numpy(), "error": self.errors})

    def _parameter_table(self) -> pd.DataFrame:
        table = self.parameters.to_frame()
        if self._sampling_errors is None:
            return table
        return table.assign(standard_error=self.standard_error)

    def _notes(self) -> list[str]:
        notes = []
        if not self.converged:
            notes.append(
                "the fit has not converged; start again from its parameters, with bounds that keep "
                "every rate from going negative"
            )
        if self.on_bounds:
            notes.append(f"the fit is on the bound of {listed(self.on_bounds)}")
        if self.unidentified:
            notes.append(
                f"the quotes do not identify {listed(self.unidentified)}: other values fit as "
                "well; add quotes, or fix a parameter"
            )
        return notes

    def __repr__(self) -> str:
        paragraphs = [repr(self.summary())]
        if not self._one_for_each:
            paragraphs.append(repr(self._parameter_table()))
        return "\n\n".join([*paragraphs, *self._notes()])

    def _panels(self) -> list[Panel]:
        panels = [Panel.of("Calibration, by quote", self.summary(), _DIGITS)]
        if not self._one_for_each:
            panels.append(Panel.of("Parameters", self._parameter_table(), _DIGITS))
        notes = self._notes()
        if notes:
            panels.append(Panel("Notes", [], [[note] for note in notes]))
        return panels


def quote_table(quotes: Sequence[Quote], in_model: Array) -> pd.DataFrame:
    """By label: each quote's kind, market value, model value and error."""
    market = market_values(quotes)
    columns = {
        "kind": [quote.kind for quote in quotes],
        "market": market,
        "model": in_model,
        "error": in_model - market,
    }
    return pd.DataFrame(columns, pd.Index([quote.label for quote in quotes]))
