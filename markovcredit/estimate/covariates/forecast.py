"""Values of covariates, now or forecast, as one list for each step in time."""

from bisect import bisect_right
from collections.abc import Mapping
from typing import Any

import pandas as pd

from markovcredit._lib.validation import as_tuple, is_collection, require_distinct, require_known
from markovcredit.errors import InputError, listed
from markovcredit.estimate.covariates.design import dated
from markovcredit.rates import Steps


def forecast_steps(given: Any, names: list[Any]) -> tuple[list[float] | None, list[list[Any]]]:
    """The breaks, or None if nothing is a forecast; and the values of `names` in each step."""
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise InputError(f"give a dict with a value for each of {listed(names)}, not {given!r}")
    require_distinct("the covariate", given.keys())
    if isinstance(given, Mapping):
        for name in given:
            require_known("covariate", name, names)
    if lacking := [x for x in names if x not in given]:
        raise InputError(f"give a value for {listed(lacking)} too; the fit's baseline has one")
    paths: list[tuple[Any, Any]] = []
    starts = set()
    for name in names:
        value = given[name]
        if isinstance(value, pd.Series):
            table = given if isinstance(given, pd.DataFrame) else value.to_frame(name)
            years, table = dated(table, "the forecast")
            starts.add(years[0])
            paths.append(((years[1:] - years[0]).tolist(), list(table[name])))
        elif isinstance(value, Steps):
            paths.append((value.breaks, value.values))
        elif is_collection(value):
            if not (yearly := as_tuple(value, f"the forecast of {name!r}")):
                raise InputError(f"the forecast of {name!r} is empty; give a value for each year")
            paths.append((range(1, len(yearly)), yearly))
        else:
            paths.append((None, [value]))
    if len(starts) > 1:
        raise InputError("the forecasts begin at different dates; put them in one DataFrame")
    breaks = sorted({time for times, _ in paths for time in times or ()})
    steps = [[x[bisect_right(times or (), t)] for times, x in paths] for t in [0, *breaks]]
    return None if all(times is None for times, _ in paths) else breaks, steps
