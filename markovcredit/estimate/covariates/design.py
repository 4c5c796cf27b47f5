"""Covariates as centred and scaled numbers: those of the histories' rows, and a macro series.

A row's value holds until the issuer's next row, and a series' value until its next date.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, is_number, require_known
from markovcredit.data.histories import Actions, RatingStays
from markovcredit.data.years import as_years
from markovcredit.errors import InputError, listed, unknown

_MAX_CATEGORIES = 100
_COLLINEAR = 1e-10
# Months and years differ in length, so the last period may be this much longer than the usual one.
_LAST_PERIOD = 1.11


@dataclass(frozen=True)
class Covariate:
    """How a column becomes numbers: itself, or an indicator of each category but the first."""

    name: Hashable
    categories: tuple[Any, ...]
    centre: float
    scales: Array

    @property
    def labels(self) -> list[Any]:
        """A name for each of its numbers."""
        return [f"{self.name}={x}" for x in self.categories[1:]] or [self.name]

    def encode(self, value: Any) -> Array:
        """The numbers of one value."""
        if self.categories:
            require_known(f"category of {self.name!r}:", value, self.categories)
            return np.eye(len(self.categories))[self.categories.index(value), 1:] / self.scales
        value = float(value) if isinstance(value, bool | np.bool_) else value
        return (as_number(value, f"the covariate {self.name!r}") - self.centre) / self.scales


@dataclass(frozen=True)
class Design:
    """The numbers of each stay, and of each period between `dates`; `covariates` in that order."""

    covariates: tuple[Covariate, ...]
    of_stays: Array
    of_periods: Array
    dates: Array

    @classmethod
    def read(
        cls,
        names: Sequence[Hashable],
        histories: pd.DataFrame,
        macro: Any,
        actions: Actions,
        stays: RatingStays,
    ) -> Design:
        """From the columns named, wherever a stay needs them."""
        macro = macro.to_frame() if isinstance(macro, pd.Series) else macro
        if macro is not None and not isinstance(macro, pd.DataFrame):
            raise InputError("macro= must be a DataFrame, or a named Series, indexed by date")
        shared: list[Hashable] = [] if macro is None else list(macro.columns)
        for name in names:
            _require_one_column(name, histories, shared)
        own, joined = ([x for x in names if (x in shared) == side] for side in (False, True))
        if macro is not None and not joined:
            raise InputError(f"covariates= names no column of macro=, which has {listed(shared)}")
        if len(actions.time) < len(histories):
            _require_no_conflict(histories, own)
        rows = histories[own].iloc[actions.row[stays.action]]
        first, of_stays = _encoded(rows, stays.end - stays.begin, "the histories")
        dates, periods = np.array([stays.begin.min(), stays.end.max()]), pd.DataFrame(index=[0])
        if macro is not None:
            dates, periods = _periods(dated(macro, "macro="), joined, *dates)
        second, of_periods = _encoded(periods, np.diff(dates), "macro=")
        return cls((*first, *second), of_stays, of_periods, dates)

    def period(self, time: Array, *, ending: bool = False) -> Array:
        """The period just after each time, or just before it."""
        found = np.searchsorted(self.dates, time, "left" if ending else "right") - 1
        return np.asarray(found.clip(0, len(self.dates) - 2))


def distinct_rows(*columns: Array) -> tuple[Array, Array]:
    """Each row's place among the distinct ones, and a row of each kind."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        places, values = pd.factorize(column)
        codes = pd.factorize(codes * len(values) + places)[0]
    examples = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
    examples[codes] = np.arange(len(codes))
    return codes, examples


def dated(table: pd.DataFrame, what: str) -> tuple[Array, pd.DataFrame]:
    """The years of a table's rows, from its index or a column of times; and the rows, in order."""
    timed = [x for x in table.columns if str(x).casefold() in ("time", "date")]
    if table.empty or len(timed) > 1:
        raise InputError(f"{what} needs rows, and one date for each: its index, or a column 'date'")
    table = table.set_index(timed[0]) if timed else table
    index = table.index.start_time if isinstance(table.index, pd.PeriodIndex) else table.index
    years = np.array([as_years(x, f"a date of {what}") for x in index])
    if (repeated := pd.Index(years).duplicated()).any():
        raise InputError(f"{what} has two rows for {index[repeated.argmax()]}; keep one")
    order = np.argsort(years)
    return years[order], table.iloc[order]


def _periods(
    series: tuple[Array, pd.DataFrame], names: list[Hashable], first: float, last: float
) -> tuple[Array, pd.DataFrame]:
    years, table = series
    reach = years[-1] + (_LAST_PERIOD * np.median(np.diff(years)) if len(years) > 1 else 0)
    if years[0] > first + 1e-9 or reach < last:
        raise InputError(
            f"macro= runs from {table.index[0]} to {table.index[-1]}, and does not cover the "
            f"histories, which run from {first:.3f} to {last:.3f}; index it by date, extend it, "
            "or leave out the dates that it lacks"
        )
    used = slice(np.searchsorted(years, first + 1e-9, "right") - 1, np.searchsorted(years, last))
    return np.array([first, *years[used][1:], last]), table[names].iloc[used]


def _require_one_column(name: Hashable, histories: pd.DataFrame, shared: list[Hashable]) -> None:
    known = [*(x for x in histories.columns if x not in ("id", "time", "rating")), *shared]
    if known.count(name) > 1:
        raise InputError(f"two columns are named {name!r}; rename or drop one")
    if name in known:
        return
    if histories.attrs.get("roles", {}).get(str(name)) == "ignore":
        raise InputError(
            f"read_histories left out the column {name!r}; keep it with "
            f"roles={ {name: 'covariate'}!r}"
        )
    raise unknown("covariate", name, known)


def _require_no_conflict(histories: pd.DataFrame, names: list[Hashable]) -> None:
    keys = ["id", "time", "rating"]
    repeated = histories[histories.duplicated(keys, keep=False)]
    for name in names:
        distinct = repeated.drop_duplicates([*keys, name])
        if (differs := distinct.duplicated(keys)).any():
            raise InputError(
                f"row {distinct.index[differs][0]} repeats an issuer, time and rating with "
                f"another value of {name!r}; keep one"
            )


def _encoded(table: pd.DataFrame, weights: Array, where: str) -> tuple[list[Covariate], Array]:
    covariates, blocks, weights = [], [np.empty((len(table), 0))], weights / weights.sum()
    for name, column in table.items():
        categories, values = _numbers(column, where)
        if not np.ptp(values, axis=0).sum() > 1e-13 * np.abs(values).max(initial=0):
            raise InputError(
                f"the covariate {name!r} is constant while anybody is rated, so its effect cannot "
                "be told from the rates; leave it out"
            )
        centre = 0.0 if categories else float(weights @ values[:, 0])
        scales = np.sqrt(weights @ (values - centre) ** 2)
        covariates.append(Covariate(name, categories, centre, scales))
        blocks.append((values - centre) / scales)
    numbers = np.hstack(blocks)
    centred = numbers - weights @ numbers
    strengths, directions = np.linalg.eigh((centred.T * weights) @ centred)
    if (tied := (directions[:, strengths < _COLLINEAR] ** 2).sum(axis=1) > 1e-6).any():
        labels = [label for x in covariates for label in x.labels]
        raise InputError(
            f"the covariates {listed(labels[k] for k in np.flatnonzero(tied))} are collinear: one "
            "follows from the others, so leave one out"
        )
    return covariates, numbers


def _numbers(column: pd.Series, where: str) -> tuple[tuple[Any, ...], Array]:
    """A column's categories, if it has any, and its numbers."""
    title, types = f"the covariate {column.name!r}", pd.api.types
    kind = types.infer_dtype(column, skipna=True)
    numeric = kind in ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
    if numeric:
        values = column.to_numpy(float, na_value=np.nan)
        missing = ~np.isfinite(values)
    else:
        missing = (column.isna() | column.isin([""])).to_numpy()
    if missing.any():
        raise InputError(
            f"{title} is missing or infinite in row {column.index[int(missing.argmax())]} "
            f"of {where} ({missing.sum():,} in all); fill it in, or leave out those rows' "
            "issuers or dates"
        )
    if numeric:
        return (), values[:, None]
    if kind != "categorical":
        cells = column.unique().tolist() if kind == "string" else column.tolist()
        figures = pd.to_numeric(pd.Series(cells).astype(str), errors="coerce").notna().to_numpy()
        if kind != "string" or figures.any():
            odd = next((x for x, y in zip(cells, figures) if not y and not is_number(x)), cells[0])
            raise InputError(
                f"{title} has {odd!r}, and is neither all numbers nor all names; make it numbers, "
                "or categories with .astype('category')"
            )
    coded = column.astype("category").cat.remove_unused_categories().cat
    if (count := len(coded.categories)) > _MAX_CATEGORIES:
        raise InputError(f"{title} has {count:,} categories; merge them to {_MAX_CATEGORIES}")
    return tuple(coded.categories.tolist()), np.eye(count)[coded.codes.to_numpy(), 1:]
