"""Values of covariates, now or forecast, as one list for each step in time."""

from bisect import bisect_right
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from markovcredit._lib.validation import as_tuple, is_collection, require_distinct, require_known
from markovcredit.errors import InputError, listed
from markovcredit.estimate.covariates.design import sorted_by_date
from markovcredit.rates import Steps


class _Path(NamedTuple):
    """One covariate's values, and the `breaks` between them, which are None for a constant."""

    breaks: Sequence[float] | None
    values: Sequence[object]
    first_date: float | None = None

    def at(self, time: float) -> object:
        return self.values[bisect_right(self.breaks or (), time)]


def forecast_steps(
    given: object, names: list[Hashable]
) -> tuple[list[float] | None, list[list[object]]]:
    """The breaks, or None if nothing is a forecast; and the values of `names` in each step."""
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise InputError(
            f"{given!r} names no covariate",
            cure=f"give a dict with a value for each of {listed(names)}",
        )
    require_distinct("the covariate", given.keys())
    if isinstance(given, Mapping):
        for name in given:
            require_known("covariate", name, names)
    if lacking := [name for name in names if name not in given]:
        raise InputError(
            f"there is no value for {listed(lacking)}",
            cure="give one, such as that in the fit's baseline",
        )

    if isinstance(given, pd.DataFrame):
        paths = [_dated_path(given, name) for name in names]
    else:
        by_name = dict(given.items())
        paths = [_path(by_name[name], name) for name in names]
    if len({path.first_date for path in paths} - {None}) > 1:
        raise InputError("the forecasts begin at different dates", cure="put them in one DataFrame")

    breaks = sorted({time for path in paths for time in path.breaks or ()})
    steps = [[path.at(time) for path in paths] for time in [0, *breaks]]
    is_constant = all(path.breaks is None for path in paths)
    return (None if is_constant else breaks), steps


def _path(value: object, name: Hashable) -> _Path:
    if isinstance(value, pd.Series):
        return _dated_path(value.to_frame(name), name)
    if isinstance(value, Steps):
        return _Path(value.breaks, value.values)
    if not is_collection(value):
        return _Path(None, [value])

    yearly = as_tuple(value, f"the forecast of {name!r}")
    if not yearly:
        raise InputError(f"the forecast of {name!r} is empty", cure="give a value for each year")
    return _Path(range(1, len(yearly)), yearly)


def _dated_path(table: pd.DataFrame, name: Hashable) -> _Path:
    years, table = sorted_by_date(table, "the forecast")
    return _Path((years[1:] - years[0]).tolist(), list(table[name]), first_date=years[0])
