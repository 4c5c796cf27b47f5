"""A run of one-year transition tables, in any form, as thresholds of the Gaussian model."""

import math
import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import bounded, is_collection
from markovcredit.analysis.transition import transition_matrix
from markovcredit.cycle.thresholds import thresholds_of
from markovcredit.data.transition_table import UNSTATED, Transitions, horizon_of, units_of
from markovcredit.errors import InputError, listed, located
from markovcredit.estimate.nonparametric import ProbabilityFit
from markovcredit.model.chain import Chain

# A row of published probabilities may miss a sum of 1 by this much.
_ROUNDING = 2e-3
_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")


class YearlyThresholds(NamedTuple):
    """The tables, as the returns below which a firm falls below each grade.

    Attributes
    ----------
    years : list
        The tables' labels.
    observed : (year, grade, threshold)
        The thresholds that each year's table has.
    sizes : (year, grade)
        The weight of each row: its count, or 1 in a table of probabilities, or 0 if it is empty.
    average : (grade, threshold) or None
        The through-the-cycle thresholds, if they were given.
    is_counts : bool
        Whether the tables hold counts.
    """

    years: list[Hashable]
    observed: Array
    sizes: Array
    average: Array | None
    is_counts: bool


class _Table(NamedTuple):
    """One table, the position of its `default` state, and the `units` that it seems to be in."""

    transitions: Transitions
    default: int
    units: str | None

    @property
    def grades(self) -> list[Hashable]:
        return [self.transitions.labels[i] for i in self.transitions.grades]

    @property
    def has_withdrawals(self) -> bool:
        return bool(self.transitions.withdrawn.any())

    def thresholds_and_sizes(
        self, *, is_counts: bool, keep_withdrawals: bool
    ) -> tuple[Array, Array]:
        """One year of `YearlyThresholds.observed` and of its `sizes`."""
        rows = _rows_with_withdrawals(self.transitions)
        if not is_counts:
            self._require_whole(rows)
        elif self.units != "counts" and (rows != rows.round()).any():
            raise InputError(
                "counts and probabilities are mixed", cure="give all years in one form"
            )
        if not keep_withdrawals:
            rows[:, -1] = 0.0

        # A row in which everybody took an exit says nothing of the thresholds.
        grades = self.transitions.grades
        is_informative = rows[:, [*grades, self.default]].any(axis=1)
        totals = np.where(is_informative, rows.sum(axis=1), 0.0)
        shares = rows / np.where(is_informative, totals, np.inf)[:, None]
        sizes = totals if is_counts else is_informative.astype(float)
        return thresholds_of(shares, grades, self.default), sizes

    def _require_whole(self, rows: Array) -> None:
        totals = rows.sum(axis=1) / (100 if self.units == "percent" else 1)
        for grade, total in zip(self.grades, totals):
            if total and abs(total - 1) > _ROUNDING:
                raise InputError(
                    f"row {grade!r} sums to {total:.4g}",
                    cure="if withdrawals were left out, add them as a column 'NR'",
                )


def read_yearly_tables(matrices: object, average: object, default: Hashable) -> YearlyThresholds:
    """From the arguments of `cycle_index`."""
    given = _by_year(matrices)
    with located("average="):
        of_average = None if average is None else _read(average, default)

    tables: dict[Hashable, _Table] = {}
    first = of_average
    for year, matrix in given.items():
        with located(f"the table of year {year!r}"):
            tables[year] = _read(matrix, default)
            first = first or tables[year]
            _require_grades(tables[year], first.grades)

    # Whole numbers that sum to 1 or to about 100 are counts too, if another year's plainly are.
    is_counts = any(table.units == "counts" for table in tables.values())
    # Withdrawals are an exit, as in a shift, unless only the average or only the years have them.
    keep = any(table.has_withdrawals for table in tables.values())
    through_cycle = None
    if of_average is not None:
        keep = keep and of_average.has_withdrawals
        with located("average="):
            through_cycle, _ = of_average.thresholds_and_sizes(
                is_counts=of_average.units == "counts", keep_withdrawals=keep
            )

    by_year = []
    for year, table in tables.items():
        with located(f"the table of year {year!r}"):
            by_year.append(table.thresholds_and_sizes(is_counts=is_counts, keep_withdrawals=keep))
    observed, sizes = map(np.array, zip(*by_year))
    return YearlyThresholds(
        years=list(tables),
        observed=observed,
        sizes=sizes,
        average=through_cycle,
        is_counts=is_counts,
    )


def _by_year(given: object) -> dict[Hashable, object]:
    """The tables by year: a dict's keys, the years in their titles, or else their positions."""
    if isinstance(given, ProbabilityFit):
        _require_one_year(given.horizon)
        if not given._cohorts:
            return {0: given}
        return {
            int(date) if date.is_integer() else date: table
            for date, table in given._cohorts.items()
        }
    if isinstance(given, Mapping | pd.Series) and len(given):
        return dict(given.items())

    is_list = is_collection(given) and not isinstance(given, pd.DataFrame)
    tables = list(bounded(given, "the matrices")) if is_list else []
    if not tables:
        raise InputError("this needs a table for each year, in a list or in a dict by year")
    years = [_year_in_title(table) for table in tables]
    if None in years or len(set(years)) < len(years):
        return dict(enumerate(tables))
    return dict(zip(years, tables))


def _year_in_title(table: object) -> int | None:
    years = _YEAR.findall(str(getattr(table, "attrs", {}).get("title", "")))
    return int(years[0]) if len(years) == 1 else None


def _read(given: object, default: Hashable) -> _Table:
    if isinstance(given, ProbabilityFit):
        _require_one_year(given.horizon)
        given = given.matrix if given.counts is None else given.counts
    elif isinstance(given, Chain):
        if default is None:
            default = given.default
        given = transition_matrix(given, 1)
    _require_one_year(_stated_horizon(given))

    table = Transitions.read(given, default)
    if table.default is None or not table.grades:
        raise InputError("it needs grades and a default state", cure="name that with default=")
    units = getattr(given, "attrs", {}).get("units") or units_of(_rows_with_withdrawals(table))
    return _Table(table, table.default, units)


def _rows_with_withdrawals(table: Transitions) -> Array:
    """A copy of the grades' rows, with a last column for those withdrawn."""
    return np.column_stack([table.values, table.withdrawn])[table.grades]


def _stated_horizon(table: object) -> float:
    try:
        return horizon_of(table, UNSTATED)
    except InputError as error:
        # The usual cure is horizon=, which cycle_index does not take.
        cure = "if one of those is its span, give read_matrix roles={that text: 'horizon'}"
        raise InputError(error.problem, cure=cure) from None


def _require_one_year(horizon: float) -> None:
    if not math.isclose(horizon, 1):
        raise InputError(f"it spans {horizon:g} years, and the cycle is fitted to one-year tables")


def _require_grades(table: _Table, grades: list[Hashable]) -> None:
    if table.grades != grades:
        raise InputError(
            f"it has the grades {listed(table.grades)} where {listed(grades)} are needed",
            cure="give every table the same ones",
        )
