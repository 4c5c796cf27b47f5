"""The columns of rating histories that are kept as covariates, with a value for each action."""

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit.data.histories import Actions
from markovcredit.errors import InputError
from markovcredit.io.histories.events import ActionLog
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.columns import Column, ColumnTable, objects
from markovcredit.io.tabular.numbers import numbers_of
from markovcredit.io.tabular.sheets import Content


def covariate_columns(
    table: ColumnTable, kept: list[int], log: ActionLog, actions: Actions, source: Content
) -> dict[Cell, pd.Series]:
    """By heading, each action's value: that of its own row, or of the issuer's row before it.

    `log` has the action on each row of `table`. An action before an issuer's first row has a value
    only where all the issuer's rows agree, for a later one may be the result of a transition.
    """
    if not kept:
        return {}
    rows = pd.DataFrame({"id": log.issuer.astype(np.int64), "time": log.time, "state": log.state})
    repeated = rows[rows.duplicated(keep=False)]
    row, is_early = _latest_rows(rows, actions)

    found: dict[Cell, pd.Series] = {}
    for j in kept:
        column = table.columns[j]
        if column.heading in ("id", "time", "rating", *found):
            raise InputError(
                f"the name of the covariate {column.heading!r} is taken", cure="rename it"
            )
        _require_one_value(column, repeated, table.lines)

        given = source.get(column.heading) if isinstance(source, pd.DataFrame) else None
        if isinstance(given, pd.Series) and isinstance(given.dtype, pd.CategoricalDtype):
            values = given.iloc[table.lines[row] - 1].reset_index(drop=True)
        else:
            values = pd.Series(_values(column)[column.codes[row]])

        if is_early.any():
            varies = pd.Series(column.codes).groupby(log.issuer).transform("nunique") > 1
            values = values.mask(is_early & varies.to_numpy()[row])
        found[column.heading] = values
    return found


def _latest_rows(rows: pd.DataFrame, actions: Actions) -> tuple[Array, Array]:
    """For each action, its issuer's last row until then; and whether there is none.

    An action with none is given the issuer's first row.
    """
    ordered = rows.assign(row=rows.index).sort_values(["time", "state"])
    wanted = pd.DataFrame({"id": actions.issuer.astype(np.int64), "time": actions.time})
    wanted = wanted.sort_values("time")
    joined = pd.merge_asof(wanted, ordered, on="time", by="id").set_axis(wanted.index).sort_index()

    first_rows = ordered.drop_duplicates("id").set_index("id")["row"]
    latest = joined["row"].fillna(joined["id"].map(first_rows))
    return latest.to_numpy(np.int64), joined["row"].isna().to_numpy()


def _require_one_value(column: Column, repeated: pd.DataFrame, lines: Array) -> None:
    """Raise if rows that repeat one action differ in a covariate."""
    distinct = repeated.assign(value=column.codes[repeated.index]).drop_duplicates()
    differs = distinct.duplicated(list(repeated.columns))
    if differs.any():
        raise InputError(
            f"line {lines[distinct.index[differs][0]]} repeats an issuer, time and rating with "
            f"another {column.heading!r}",
            cure="keep one",
        )


def _values(column: Column) -> Array:
    """The distinct cells as numbers, if all that are not missing are numbers."""
    values = objects([x.fraction if isinstance(x, cells.Percent) else x for x in column.values])
    numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float, copy=True)
    is_missing = np.isnan(numbers)
    is_missing[is_missing] = list(map(cells.is_missing, values[is_missing]))
    if (np.isnan(numbers) == is_missing).all():
        return numbers

    written = numbers_of(values[~is_missing].tolist())
    if written is not None:
        numbers[~is_missing] = written
        return numbers
    # Among names, "NA" may be North America.
    return np.where(values == "", np.array(None), values)
