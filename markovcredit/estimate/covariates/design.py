"""Covariates as regressors: those of the histories' rows, and those of a macro series.

A covariate that is a number makes one regressor, centred and scaled. One with categories makes a
scaled indicator for each but the first. A row's value holds until the issuer's next row, and a
series' value until its next date.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_number, is_number, require_known
from markovcredit.data.histories import Actions, RatingStays
from markovcredit.data.years import as_years
from markovcredit.errors import InputError, listed, unknown

type Macro = pd.DataFrame | pd.Series
"""As ``macro=``: covariates common to all issuers, by date."""

# Each category is a dense regressor, and a column with more is more likely to hold names.
_MAX_CATEGORIES = 100
# A column whose range is under this share of its size is constant, but for rounding.
_CONSTANT = 1e-13
# A combination of the scaled regressors with a smaller variance than this is constant,
_COLLINEAR = 1e-10
# and a regressor is part of it if its squared weight there is above this.
_INVOLVED = 1e-6
# Months and years differ in length, so the last period may be this much longer than the usual one.
_LAST_PERIOD = 1.11
# In years: dates that are closer than this differ only by rounding.
_SAME_DATE = 1e-9

_ACTION_COLUMNS = ("id", "time", "rating")
# What pandas infers for a column that can be read as floats.
_NUMERIC = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


@dataclass(frozen=True, kw_only=True)
class Covariate:
    """How a column becomes regressors.

    Attributes
    ----------
    name : label
        The column's heading.
    categories : tuple
        Its categories; none if it holds numbers.
    centre : float
        Its mean over the time at risk; 0 for categories.
    scales : (regressor,)
        The root mean square of each regressor, before it is divided by this.
    """

    name: Hashable
    categories: tuple[Hashable, ...]
    centre: float
    scales: Array

    @property
    def labels(self) -> list[Hashable]:
        """A name for each of its regressors."""
        if not self.categories:
            return [self.name]
        return [f"{self.name}={category}" for category in self.categories[1:]]

    def encode(self, value: object) -> Array:
        """The regressors of one value."""
        if self.categories:
            require_known(f"category of {self.name!r}:", value, self.categories)
            return np.eye(len(self.categories))[self.categories.index(value), 1:] / self.scales
        if isinstance(value, bool | np.bool_):
            value = float(value)
        return (as_number(value, f"the covariate {self.name!r}") - self.centre) / self.scales


@dataclass(frozen=True)
class Design:
    """The regressors of a study.

    Attributes
    ----------
    covariates : tuple of Covariate
        The issuers' own, and then the macro series'.
    of_stays : (stay, own regressor)
        Those of each stay.
    of_periods : (period, macro regressor)
        Those of each period of the macro series. Without one, there is a single period.
    dates : (period + 1,)
        The periods' edges, from the study's beginning to its end.
    """

    covariates: tuple[Covariate, ...]
    of_stays: Array
    of_periods: Array
    dates: Array

    @classmethod
    def read(
        cls,
        names: Sequence[Hashable],
        histories: pd.DataFrame,
        macro: object,
        actions: Actions,
        stays: RatingStays,
    ) -> Design:
        """From the columns named, wherever a stay needs them."""
        if isinstance(macro, pd.Series):
            macro = macro.to_frame()
        if macro is not None and not isinstance(macro, pd.DataFrame):
            raise InputError(
                f"macro= is a {type(macro).__name__}",
                cure="give a DataFrame, or a named Series, indexed by date",
            )

        macro_columns: list[Hashable] = [] if macro is None else list(macro.columns)
        for name in names:
            _require_one_column(name, histories, macro_columns)
        own_names = [name for name in names if name not in macro_columns]
        macro_names = [name for name in names if name in macro_columns]
        if macro is not None and not macro_names:
            raise InputError(
                f"covariates= names no column of macro=, which has {listed(macro_columns)}",
                cure="name one, or leave macro= out",
            )

        if len(actions.time) < len(histories):
            _require_no_conflict(histories, own_names)
        rows = histories[own_names].iloc[actions.row[stays.action]]
        own, of_stays = _encoded(rows, stays.end - stays.begin, "the histories")

        first = stays.begin.min()
        last = stays.end.max()
        if macro is None:
            dates = np.array([first, last])
            periods = pd.DataFrame(index=[0])
        else:
            dates, periods = _periods(macro, macro_names, first, last)
        common, of_periods = _encoded(periods, np.diff(dates), "macro=")
        return cls(
            covariates=(*own, *common), of_stays=of_stays, of_periods=of_periods, dates=dates
        )

    @property
    def ranges(self) -> Array:
        """Each regressor's largest value less its smallest."""
        return np.append(np.ptp(self.of_stays, axis=0), np.ptp(self.of_periods, axis=0))

    def period(self, time: Array, *, ending: bool = False) -> Array:
        """The period just after each time, or just before it."""
        period = np.searchsorted(self.dates, time, "left" if ending else "right") - 1
        return np.asarray(period.clip(0, len(self.dates) - 2))


def distinct_rows(*columns: Array) -> tuple[Array, Array]:
    """A code for each row, the same for equal rows; and the position of a row with each code."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        own_codes, values = pd.factorize(column)
        codes = pd.factorize(codes * len(values) + own_codes)[0]
    examples = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
    examples[codes] = np.arange(len(codes))
    return codes, examples


def sorted_by_date(table: pd.DataFrame, what: str) -> tuple[Array, pd.DataFrame]:
    """The years of a table's rows, from its index or a column of times; and the rows, in order."""
    date_columns = [name for name in table.columns if str(name).casefold() in ("time", "date")]
    if table.empty or len(date_columns) > 1:
        raise InputError(f"{what} needs rows, and one date for each: its index, or a column 'date'")
    if date_columns:
        table = table.set_index(date_columns[0])

    index = table.index.start_time if isinstance(table.index, pd.PeriodIndex) else table.index
    years = np.array([as_years(date, f"a date of {what}") for date in index])
    repeated = pd.Index(years).duplicated()
    if repeated.any():
        raise InputError(f"{what} has two rows for {index[repeated.argmax()]}", cure="keep one")
    order = np.argsort(years)
    return years[order], table.iloc[order]


def _periods(
    macro: pd.DataFrame, names: list[Hashable], first: float, last: float
) -> tuple[Array, pd.DataFrame]:
    """The edges of the periods from `first` to `last`, and the columns named in each period."""
    years, table = sorted_by_date(macro, "macro=")
    holds_until = years[-1]
    if len(years) > 1:
        holds_until += _LAST_PERIOD * np.median(np.diff(years))
    if years[0] > first + _SAME_DATE or holds_until < last:
        raise InputError(
            f"macro= runs from {table.index[0]} to {table.index[-1]}, and does not cover the "
            f"histories, which run from {first:.3f} to {last:.3f}",
            cure="index it by date, extend it, or leave out the dates that it lacks",
        )

    in_force_at_first = np.searchsorted(years, first + _SAME_DATE, "right") - 1
    used = slice(in_force_at_first, np.searchsorted(years, last))
    return np.array([first, *years[used][1:], last]), table[names].iloc[used]


def _require_one_column(
    name: Hashable, histories: pd.DataFrame, macro_columns: list[Hashable]
) -> None:
    known = [*(x for x in histories.columns if x not in _ACTION_COLUMNS), *macro_columns]
    if known.count(name) > 1:
        raise InputError(f"two columns are named {name!r}", cure="rename or drop one")
    if name in known:
        return
    if histories.attrs.get("roles", {}).get(str(name)) == "ignore":
        roles = {name: "covariate"}
        raise InputError(
            f"read_histories left out the column {name!r}", cure=f"keep it with roles={roles!r}"
        )
    raise unknown("covariate", name, known)


def _require_no_conflict(histories: pd.DataFrame, names: list[Hashable]) -> None:
    """Raise if rows that repeat one action differ in a covariate, since only one is kept."""
    repeated = histories[histories.duplicated(_ACTION_COLUMNS, keep=False)]
    for name in names:
        distinct = repeated.drop_duplicates([*_ACTION_COLUMNS, name])
        differs = distinct.duplicated(_ACTION_COLUMNS)
        if differs.any():
            raise InputError(
                f"row {distinct.index[differs][0]} repeats an issuer, time and rating with "
                f"another value of {name!r}",
                cure="keep one",
            )


def _encoded(table: pd.DataFrame, years: Array, where: str) -> tuple[list[Covariate], Array]:
    """The columns as covariates, and the regressors of the rows, which hold for so many `years`."""
    weights = years / years.sum()
    covariates = []
    blocks = [np.empty((len(table), 0))]
    for name, column in table.items():
        categories, values = _unscaled(column, where)
        if not np.ptp(values, axis=0).sum() > _CONSTANT * np.abs(values).max(initial=0):
            raise InputError(
                f"the covariate {name!r} is constant while anybody is rated, so its effect cannot "
                "be told from the rates",
                cure="leave it out",
            )
        centre = 0.0 if categories else float(weights @ values[:, 0])
        scales = np.sqrt(weights @ (values - centre) ** 2)
        covariates.append(Covariate(name=name, categories=categories, centre=centre, scales=scales))
        blocks.append((values - centre) / scales)

    regressors = np.hstack(blocks)
    _require_not_collinear(covariates, regressors, weights)
    return covariates, regressors


def _require_not_collinear(covariates: list[Covariate], regressors: Array, weights: Array) -> None:
    centred = regressors - weights @ regressors
    variances, directions = np.linalg.eigh((centred.T * weights) @ centred)
    involved = (directions[:, variances < _COLLINEAR] ** 2).sum(axis=1) > _INVOLVED
    if involved.any():
        labels = [label for covariate in covariates for label in covariate.labels]
        raise InputError(
            f"the covariates {listed(labels[k] for k in np.flatnonzero(involved))} are collinear: "
            "one follows from the others",
            cure="leave one out",
        )


def _unscaled(column: pd.Series, where: str) -> tuple[tuple[Hashable, ...], Array]:
    """A column's categories, if it has any, and its regressors before they are scaled."""
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in _NUMERIC:
        values = column.to_numpy(float, na_value=np.nan)
        _require_none_missing(column, ~np.isfinite(values), where)
        return (), values[:, None]

    _require_none_missing(column, (column.isna() | column.isin([""])).to_numpy(), where)
    if kind != "categorical":
        _require_names(column, is_text=kind == "string")
    coded = column.astype("category").cat.remove_unused_categories().cat
    count = len(coded.categories)
    if count > _MAX_CATEGORIES:
        raise InputError(
            f"the covariate {column.name!r} has {count:,} categories",
            cure=f"merge them to {_MAX_CATEGORIES}",
        )
    return tuple(coded.categories.tolist()), np.eye(count)[coded.codes.to_numpy(), 1:]


def _require_none_missing(column: pd.Series, missing: Array, where: str) -> None:
    if missing.any():
        raise InputError(
            f"the covariate {column.name!r} is missing or infinite in row "
            f"{column.index[int(missing.argmax())]} of {where} ({missing.sum():,} in all)",
            cure="fill it in, or leave out those rows' issuers or dates",
        )


def _require_names(column: pd.Series, *, is_text: bool) -> None:
    """Raise unless every cell is text that is no number: one typo would make numbers categories."""
    cells = column.unique().tolist() if is_text else column.tolist()
    is_figure = pd.to_numeric(pd.Series(cells).astype(str), errors="coerce").notna().to_numpy()
    if is_text and not is_figure.any():
        return
    others = (cell for cell, figure in zip(cells, is_figure) if not figure and not is_number(cell))
    raise InputError(
        f"the covariate {column.name!r} has {next(others, cells[0])!r}, and is neither all numbers "
        "nor all names",
        cure="make it numbers, or categories with .astype('category')",
    )
