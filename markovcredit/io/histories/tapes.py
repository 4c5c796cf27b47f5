"""Tapes, which have a row for each issuer and a column of ratings for each date."""

import re

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit.data.notes import Notes
from markovcredit.errors import InputError, listed, located
from markovcredit.io.histories.claims import is_default_date
from markovcredit.io.histories.contents import are_years
from markovcredit.io.histories.headings import spells, stamp, units
from markovcredit.io.histories.roles import RATING_AT, Roles, having
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.columns import Column, ColumnTable, objects
from markovcredit.io.tabular.dates import (
    NEVER_SERIAL,
    Calendar,
    are_lengths,
    dates_in_years,
    lengths_in_years,
)
from markovcredit.io.tabular.numbers import number
from markovcredit.ratings.labels import WITHDRAWN, is_default, is_exit

# The positions of the two columns into which a tape is stacked.
TAPE_TIME = -1
TAPE_RATING = -2


def stacked(
    table: ColumnTable, roles: Roles, stated: Roles, calendar: Calendar, notes: Notes
) -> ColumnTable:
    """A tape as a table with a row for each rating.

    An issuer whose cells stop before the tape does is withdrawn at the first empty one.
    """
    dated = having(roles, "dated rating")
    headings = [
        stated.get(j, "").partition(RATING_AT)[2] or table.columns[j].heading for j in dated
    ]
    times, years, unit = _times_in(headings, calendar)
    order = np.argsort(years, kind="stable")
    tape = [table.columns[dated[k]] for k in order]

    grid, labels, withdrawn = _on_one_scale(tape)
    is_rated = np.array([not cells.is_missing(x) for x in labels])[grid]
    repeats_headings = np.all([(x.values == x.heading)[x.codes] for x in tape], axis=0)
    is_rated[repeats_headings] = False

    final_date = len(tape) - 1
    last_rated = final_date - is_rated[:, ::-1].argmax(axis=1)
    is_way_out = np.array([is_default(x) or is_exit(x) for x in labels])
    has_ended = is_way_out[grid[np.arange(len(grid)), last_rated]]
    for j, column in table.columns.items():
        # A default date explains why the cells stop, and a withdrawal before it would hide it.
        if roles.get(j) == "default date" or (j not in roles and is_default_date(column)):
            has_ended |= column.where(_is_real_time)

    gone = np.flatnonzero(is_rated.any(axis=1) & (last_rated < final_date) & ~has_ended)
    grid[gone, last_rated[gone] + 1] = withdrawn
    is_rated[gone, last_rated[gone] + 1] = True
    if len(gone):
        notes["issuers whose cells stop early, withdrawn at the first empty one"] = len(gone)

    rows, dates = np.nonzero(is_rated)
    undated = {j: x for j, x in table.columns.items() if j not in dated}
    long = ColumnTable(undated, table.lines).take(rows)
    # Taking every row drops the times and the labels that no row has.
    every_row = np.arange(len(rows))
    long.columns[TAPE_TIME] = Column(unit, dates, times[order]).take(every_row)
    long.columns[TAPE_RATING] = Column("rating", grid[rows, dates], labels).take(every_row)
    return long


def _on_one_scale(tape: list[Column]) -> tuple[Array, Array, int]:
    """A code by row and date, the label of each code, and the code of a withdrawal."""
    codes, labels = pd.factorize(np.concatenate([*(x.values for x in tape), [WITHDRAWN]]))
    for label in labels:
        is_fraction = (number(label, ".") or 0) % 1
        if is_fraction or str(label).endswith("%"):
            raise InputError(f"its dated columns have numbers such as {label!r}, not ratings")

    offsets = np.cumsum([0, *(len(x.values) for x in tape)])
    grid = np.column_stack([codes[x.codes + offset] for x, offset in zip(tape, offsets)])
    return grid, labels, codes[-1]


def _times_in(headings: list[Cell], calendar: Calendar) -> tuple[Array, Array, str]:
    """The times in a tape's headings, as written and in years; and their unit, or "date"."""
    stamps = list(map(stamp, headings))
    written = [found.time if found else x for found, x in zip(stamps, headings)]
    times = objects(written)
    with located("among the headings"):
        if not are_lengths(written):
            return times, dates_in_years(written, calendar), "date"

        named = {unit for found in stamps if found for unit in units(found.stem)[:1]}
        if len(named) > 1:
            raise InputError(
                f"the times are in {listed(sorted(named))}", cure="give them in one unit"
            )
        is_calendar = are_years(Column("", np.arange(len(times)), times))
        unit = "years" if is_calendar or not named else named.pop()
        return times, lengths_in_years(written, unit), unit


def _is_real_time(value: Cell) -> bool:
    """Whether a cell is a time, and not a way to write "never"."""
    if cells.is_missing(value) or cells.is_no(value) or spells(value, "null date"):
        return False
    return not re.search(f"9999|^{NEVER_SERIAL}", str(value))
