"""A book's columns of amounts and shares, each checked against the unit that it is read in."""

import math
import re
from decimal import Decimal
from functools import partial

import numpy as np

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.errors import DataWarning, InputError, keyword, listed
from markovcredit.io.books.rows import Obligors
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.columns import Column
from markovcredit.io.tabular.headings import MULTIPLE, mentions_percent, read_heading
from markovcredit.io.tabular.numbers import either_decimal_mark, misfits, quantity, readings
from markovcredit.io.tabular.units import MULTIPLES, POWERS, SHARES, shifted

# Few books have a median PD over this, or any rate or performing PD over the next.
_HIGH_MEDIAN_PD = 0.2
_HIGH_SHARE = 0.5
# A cell is odd if it alone, or this share of the cells, differs from at least so many others.
_ODD_SHARE = 0.02
_WITNESSES = 3


def complement(values: Array) -> Array:
    """One minus each, in decimal."""
    return np.array([float(1 - Decimal(repr(x))) for x in values.tolist()])


class Figures:
    """A column's numbers as written, under each decimal mark that fits all its cells.

    Arrays and lists are by distinct cell, until a method returns one by row. Missing is NaN.
    """

    def __init__(self, obligors: Obligors, column: Column, decimal: str | None) -> None:
        self._obligors = obligors
        self._column = column
        self._decimal = decimal
        self._heading = read_heading(str(column.heading))

        self._is_missing = np.array(list(map(cells.is_missing, column.values)), dtype=bool)
        self._quantities = list(map(quantity, column.values))
        self._digits = [0.0 if x else y.digits for x, y in zip(self._is_missing, self._quantities)]
        self._units = [x.unit for x in self._quantities]
        self._readings = readings(self._digits, decimal)

    @property
    def mark(self) -> str | None:
        """The decimal mark, if only one fits."""
        return next(iter(self._readings)) if len(self._readings) == 1 else None

    def _error(self, place: int, complaint: str, cure: str = "") -> InputError:
        return self._obligors.error(self._column, self._column.first_row(place), complaint, cure)

    def _written(self, mark: str | None) -> Array:
        """The numbers without their units. `mark` is the other columns'."""
        if not self._readings:
            raise self._misfit()
        settled = self.mark or mark
        if settled:
            return np.where(self._is_missing, math.nan, self._readings[settled])

        point, comma = self._readings.values()
        if (point != comma).any():
            place = int((point != comma).argmax())
            raise self._error(
                place,
                f"which may be {point[place]:.15g} or {comma[place]:.15g}",
                cure=f"say which with {either_decimal_mark()}",
            )
        return np.where(self._is_missing, math.nan, point)

    def _misfit(self) -> InputError:
        places = misfits(self._digits, self._decimal)
        first, last = places[0], places[-1]
        if not readings([self._digits[last]]):
            return self._error(last, "which is not a number")
        if first == last:
            return self._error(last, "which is not a number with that decimal mark")
        row = self._column.first_row(first)
        other = f"{self._obligors.place(row)} has {self._column[row]!r}"
        return self._error(last, f"and {other}", cure="use one decimal mark")

    def amounts(self, mark: str | None) -> tuple[Array, str]:
        """Sums of money, in the heading's unit; and that unit."""
        values = self._written(mark)
        is_scaled = re.search(rf"(?:{MULTIPLE})\b", self._heading.money, re.IGNORECASE)
        for unit in filter(None, dict.fromkeys(self._units)):
            if unit in SHARES or is_scaled:
                raise self._error(self._units.index(unit), "where a plain amount is needed")

        by_cell = [x.currency for x in self._quantities]
        currencies = list(filter(None, dict.fromkeys(by_cell)))
        if len(currencies) > 1:
            raise self._error(
                by_cell.index(currencies[1]),
                f"which mixes the currencies {listed(map(str.upper, currencies))}",
                cure="convert to one",
            )

        values = shifted(values, [MULTIPLES.get(unit, 0) for unit in self._units])
        if np.isinf(values).any():
            raise self._error(int(np.isinf(values).argmax()), "which is not a finite number")
        return values[self._column.codes], self._heading.money

    def shares(self, role: str, mark: str | None, unit: str | None) -> tuple[Array, str]:
        """Fractions of one; and the unit of the cells that have none of their own."""
        values = self._written(mark)
        for place, own in enumerate(self._quantities):
            if own.currency or own.unit in MULTIPLES:
                raise self._error(place, "which is an amount and not a share")

        is_bare = np.array([not own for own in self._units]) & (values > 0)
        bare = np.where(is_bare, values, math.nan)
        powers = [POWERS[SHARES.get(own, "fraction")] for own in self._units]
        signed = shifted(values, powers)[np.array(list(map(bool, self._units)))]
        unit = unit or self._unit(role, bare, signed)
        shares = shifted(values, [POWERS[SHARES.get(own, unit)] for own in self._units])
        is_outside = (shares > 1) | ((shares < 0) & (role != "rate"))
        if is_outside.any():
            raise self._error(int(is_outside.argmax()), "which is not between 0 and 100%")
        return shares[self._column.codes], unit

    def _unit(self, role: str, bare: Array, signed: Array) -> str:
        """What the heading says or the values make plain.

        `bare` is NaN where a cell needs no unit, and `signed` has the cells with one, as fractions.
        """
        stated = self._heading.share
        if np.isnan(bare).all():
            return stated or next((SHARES[own] for own in self._units if own), "fraction")

        lowest = int(np.nanargmin(bare))
        highest = int(np.nanargmax(bare))
        by_row = bare[self._column.codes]
        option = f"{keyword('units', {role: 'percent'})}, or 'fraction' or 'bp'"
        question = partial(
            self._error,
            complaint="whose unit is not plain",
            cure=f"mend it, or say which with {option}",
        )

        is_pd = role.endswith("pd")
        if stated:
            # Spreadsheets often hold 0.45 under "LGD %", and no book has every LGD under 1%.
            if stated == "percent" and not is_pd and bare[highest] <= 1:
                raise question(highest)
            return stated

        if bare[highest] > 1:
            if _has_odd_cells(by_row, is_small=role not in ("lgd", "lgd_sd")):
                raise self._error(highest, "which is over 1 among fractions", cure="mend it")
            if is_pd or bare[lowest] <= 1 or bare[highest] < 2:
                is_mostly_percent = not is_pd and np.nanmedian(by_row) > 1
                raise question(lowest if is_mostly_percent else highest)
            return "percent"

        is_rate = role in ("rate", "prepayment")
        if is_rate and bare[highest] >= _HIGH_SHARE:
            raise question(highest)
        if (is_pd or is_rate) and len(signed) and not _are_fractions_like(by_row, signed):
            raise question(highest)

        performing = by_row[by_row < 1]
        if is_pd and len(performing) and np.median(performing) > _HIGH_MEDIAN_PD:
            warn(
                f"most PDs under {self._column.heading!r} are over {_HIGH_MEDIAN_PD:.0%}, read as "
                f"fractions; confirm the unit with {option}",
                DataWarning,
            )
        return "fraction"

    def plain(self, mark: str | None) -> Array:
        """The numbers of a column with no role, whose heading stays to give their unit."""
        if not any(unit in SHARES for unit in self._units):
            return self.amounts(mark)[0]
        values = self._written(mark)
        for place, unit in enumerate(self._units):
            if unit not in SHARES and abs(values[place]) > 0:
                raise self._error(place, "among shares")
        powers = [POWERS[SHARES.get(unit, "fraction")] for unit in self._units]
        return shifted(values, powers)[self._column.codes]


def _are_fractions_like(bare: Array, signed: Array) -> bool:
    """Whether the cells with a sign lie among the bare ones as fractions, and not as percent."""
    known = bare[bare < 1]
    typical = np.median(signed)
    return (
        len(known) >= _WITNESSES and max(known.min(), known.max() / 100) <= typical <= known.max()
    )


def _has_odd_cells(shares: Array, is_small: bool) -> bool:
    """Whether the numbers over 1 are a slip among fractions, and no sign of another unit.

    PDs and rates, which are small, would in percent have come close to 1 on their way past it.
    """
    over = (shares > 1).sum()
    fractions = shares[shares < 1]
    if len(fractions) < _WITNESSES or over > max(1, _ODD_SHARE * len(fractions)):
        return False
    return not is_small or bool(fractions.max() <= _HIGH_SHARE)


def warn_of_percent_title(title: str, heading: str) -> None:
    """Warn of a title in percent, above PDs with no unit that were read as fractions."""
    if mentions_percent(title) and not read_heading(heading).share:
        warn(
            f"the title speaks of percent, but the PDs under {heading!r} are read as fractions; "
            f"say which with {keyword('units', {'pd': 'percent'})}, or 'fraction'",
            DataWarning,
        )
