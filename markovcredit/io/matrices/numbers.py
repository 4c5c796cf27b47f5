"""A table's cells as numbers: their decimal mark, their units and their rounding."""

from functools import cache

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.notes import Notes
from markovcredit.data.transition_table import (
    FLOAT_ERROR,
    LARGEST_PERCENT_SUM,
    SMALL_GAP,
    UNITS,
    require_countable,
    units_of,
)
from markovcredit.errors import InputError, keyword
from markovcredit.io.matrices.headings import split_unit, units_in
from markovcredit.io.matrices.raw_table import RawTable
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.numbers import either_decimal_mark, misfits, quantity, readings
from markovcredit.io.tabular.units import POWERS, SHARES, shifted

NEGLIGIBLE = 1e-9
"""A smaller entry is the rounding of floats, and no transition."""

# Under a title that says percent, whole numbers are percent if the largest row sum passes this.
_LEAST_PERCENT_SUM = 50
# The last digit of a table in whole percents, and of one in tenths of a percent.
_COARSE_STEPS = (1e-2, 1e-3)
# Under a title that says percent, smaller rates may be fractions that were shown as percent.
_FASTEST_RATE = 3.0
_BARE_UNITS = ("percent", "fraction")


def numbers(found: RawTable, decimal: str | None, units: str | None) -> Array:
    """The cells as numbers, under the decimal mark that makes them a table of something."""
    written = [0.0 if x == "" else x for row in found.cells for x in row]
    cells.require_stored(written)
    width = len(found.cells[0])
    by_mark = [x.reshape(-1, width) for x in readings(written, decimal).values()]
    if not by_mark:
        i, j = divmod(misfits(written, decimal)[-1], width)
        raise InputError(f"line {found.lines[i]} has {found.cells[i][j]!r} where a number belongs")

    require_countable(by_mark[0])
    if len(by_mark) == 1 or np.array_equal(by_mark[0], by_mark[1]):
        return by_mark[0]

    # Any whole numbers may be counts, so sums of 100 are the better evidence.
    allowed = UNITS if units is None else [units]
    fitting = (
        [x for x in by_mark if units_of(x) == "percent"]
        or [x for x in by_mark if units_of(x.T) == "percent"]
        or [x for x in by_mark if units_of(x) in allowed]
    )
    if len(fitting) != 1:
        i, j = np.argwhere(by_mark[0] != by_mark[1])[0]
        raise InputError(
            f"{found.cells[i][j]!r} on line {found.lines[i]} can be read in two ways",
            cure=f"pass {either_decimal_mark()}",
        )
    return fitting[0]


def marked_units(found: RawTable) -> Array:
    """The power of ten that makes each cell a fraction, by its sign or its heading; or else 0.

    A heading's power has its sign turned: under "A (%)", a sheet may still store 90% as 0.9.
    """
    headings = found.columns or [""] * len(found.cells[0])
    headed = [-POWERS[split_unit(x)[1] or "fraction"] for x in headings]
    power = cache(lambda x: POWERS[SHARES.get(quantity(x).unit, "fraction")])
    signed = np.array([list(map(power, row)) for row in found.cells])
    return np.where(signed, signed, headed)


def gap(values: Array) -> float:
    """By how much the worst row misses one, a hundred percent or, for rates, zero."""
    sums = values.sum(axis=1)[values.any(axis=1)]
    if (values < 0).any():
        return float(np.abs(sums).max() / np.abs(values).max())
    return min(float(np.abs(sums / whole - 1).max(initial=0)) for whole in (1, 100))


def rounding(width: int) -> float:
    """How many units of the last digit a row's sum may be out by: 3.5 standard deviations."""
    return min(width / 2, max(2.0, width**0.5))


def without_marks(values: Array, marks: Array, units: str | None) -> tuple[Array, bool]:
    """The values in one unit, and whether marks have made them fractions.

    A bare number among percentages is a percentage or a fraction, whichever the sums bear out.
    """
    if not marks.any():
        return values, False
    by_bare_unit = {
        unit: shifted(values, np.where(marks, -np.abs(marks), POWERS[unit])) for unit in _BARE_UNITS
    }
    if units in by_bare_unit:
        return by_bare_unit[units], True

    candidates = list(by_bare_unit.values())
    are_rates = (values < 0).any()
    if not are_rates:
        # The numbers under a heading such as "A (%)" may be fractions already.
        candidates.append(shifted(values, marks.clip(max=0)))
    row_sum = 0.0 if are_rates else 1.0

    def miss(table: Array) -> float:
        return float(np.abs(table.sum(axis=1) - row_sum)[table.any(axis=1)].sum())

    return min(candidates, key=lambda x: min(miss(x), miss(x.T))), True


def in_units(
    values: Array, units: str | None, caption: str, *, is_marked: bool, notes: Notes
) -> tuple[Array, str]:
    """Fractions, counts or rates, and which."""
    by_sums = units_of(values)
    by_caption = units_in(caption)
    if is_marked:
        kind = "rates" if "rates" in (by_sums, units) else "fraction"
    else:
        kind = units or _unstated_units(values, by_sums, by_caption)

    is_open = units is None and not is_marked
    may_be_percent = is_open and kind == "rates" and by_caption == "percent"
    if may_be_percent and np.abs(values).max() > _FASTEST_RATE:
        overruling = f"{keyword('units', 'rates')} overrules that"
        notes[f"rates read as percent, as the title says; {overruling}"] = 1
        values = shifted(values, POWERS["percent"])

    if kind == "percent":
        values = shifted(values, POWERS["percent"])
        kind = "fraction"
    if kind == "fraction":
        values = _rounding_undone(values, notes)
    return values, kind


def _unstated_units(values: Array, by_sums: str | None, by_caption: str | None) -> str:
    """What the sums say; but whole numbers may be counts or percent, which the caption settles."""
    if by_caption == "counts" and by_sums != "rates" and (values == values.round()).all():
        return "counts"

    sums = values.sum(axis=1)[values.any(axis=1)]
    if by_sums is None:
        raise InputError(
            f"its rows sum to between {sums.min():g} and {sums.max():g}, which fits no units",
            cure=f"check the table, or pass {keyword('units')}",
        )
    if by_sums != "counts":
        return by_sums

    are_near_100 = (np.abs(sums - 100) <= rounding(values.shape[1])).all()
    could_be_percent = _LEAST_PERCENT_SUM < sums.max() <= LARGEST_PERCENT_SUM
    is_percent = are_near_100 or (by_caption == "percent" and could_be_percent)
    return "percent" if is_percent else "counts"


def _rounding_undone(values: Array, notes: Notes) -> Array:
    """Rows of whole percents, or of tenths, scaled to one if every gap may be their rounding."""
    sums = values.sum(axis=1)
    gaps = np.where(values.any(axis=1), np.abs(sums - 1), 0.0)
    is_wide = gaps > SMALL_GAP
    for step in _COARSE_STEPS:
        in_steps = values / step
        is_rounded = np.allclose(in_steps, in_steps.round(), rtol=0, atol=NEGLIGIBLE)
        widest = step * rounding(values.shape[1]) + FLOAT_ERROR
        if is_rounded and is_wide.any() and gaps.max() <= widest:
            notes["rows of coarsely rounded figures scaled to sum to one"] = int(is_wide.sum())
            return values / np.where(is_wide, sums, 1)[:, None]
    return values
