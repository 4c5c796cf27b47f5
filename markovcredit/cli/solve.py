"""Print default probabilities, the distribution of the number of defaults, and correlations."""

import argparse
from dataclasses import dataclass

import pandas as pd

from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Method
from markovcredit.analysis.aggregate import default_count
from markovcredit.analysis.correlation import correlations_of
from markovcredit.cli.options import add_model_arguments, load_model, require_values
from markovcredit.io import reports
from markovcredit.model.model import Model, as_compiled
from markovcredit.reduction.planner import plan
from markovcredit.reduction.questions import Pairs
from markovcredit.solvers.forward import METHODS


@dataclass(frozen=True)
class _Solution:
    """Each table has a column for each horizon, or is one of a list with one for each."""

    horizons: list[float]
    probabilities: pd.DataFrame
    counts: pd.DataFrame
    correlations: list[pd.DataFrame]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add_model_arguments(parser)
    parser.add_argument(
        "--horizon", type=float, nargs="+", default=[1.0, 5.0], metavar="YEARS", help="default: 1 5"
    )
    parser.add_argument("--method", choices=METHODS, default="auto", help="default: auto")
    parser.add_argument("--format", choices=_FORMATS, default="table", help="default: table")


def run(options: argparse.Namespace) -> str:
    """The text to print."""
    model = load_model(options)
    require_values(model)
    horizons = list(dict.fromkeys(options.horizon))
    return _FORMATS[options.format](_solve(model, horizons, options.method))


def _solve(model: Model, horizons: list[float], method: Method) -> _Solution:
    counts = default_count(model, horizons, method=method).T

    # By horizon, two names and whether each has defaulted. A name paired with itself gives its PD.
    compiled = as_compiled(model)
    pairs = Pairs(compiled.obligors, TimeGrid.read(horizons, 0.0), method)
    joint = plan(compiled, pairs).answer()
    first_defaulted = joint.sum(axis=-1)[..., 1]
    defaulted = first_defaulted.diagonal(axis1=1, axis2=2).clip(max=1.0)

    names = pd.Index(compiled.obligors, tupleize_cols=False)
    return _Solution(
        horizons=horizons,
        probabilities=pd.DataFrame(defaulted.T, names, counts.columns),
        counts=counts,
        correlations=[pd.DataFrame(matrix, names, names) for matrix in correlations_of(joint)],
    )


def _as_tables(solution: _Solution) -> str:
    def by_years(table: pd.DataFrame) -> pd.DataFrame:
        return table.rename(columns="{:g}y".format).rename_axis(index=None, columns=None)

    tables = [
        reports.text_table("Default probability", by_years(solution.probabilities)),
        reports.text_table("Number of defaults", by_years(solution.counts)),
    ]
    if len(solution.probabilities) > 1:
        # Adding 0.0 turns a rounded -0.0 into 0.0.
        tables += [
            reports.text_table(f"Default correlation at {horizon:g}y", matrix.round(4) + 0.0)
            for horizon, matrix in zip(solution.horizons, solution.correlations)
        ]
    return "\n".join(tables)


def _as_csv(solution: _Solution) -> str:
    rows: list[tuple[object, ...]] = []
    for horizon, matrix in zip(solution.horizons, solution.correlations):
        for quantity, table in (
            ("default_probability", solution.probabilities),
            ("default_count", solution.counts),
        ):
            rows += [(quantity, horizon, key, "", value) for key, value in table[horizon].items()]
        for name, row in matrix.iterrows():
            rows += [("default_correlation", horizon, name, other, x) for other, x in row.items()]
    return reports.csv_text(
        pd.DataFrame(rows, columns=["quantity", "horizon", "name", "other", "value"])
    )


def _as_json(solution: _Solution) -> str:
    return reports.json_text(
        {
            "horizons": solution.horizons,
            "names": solution.probabilities.index,
            "default_probability": dict(solution.probabilities.iterrows()),
            "default_count": solution.counts.T.to_numpy(),
            "default_correlation": [matrix.to_numpy() for matrix in solution.correlations],
        }
    )


_FORMATS = {"table": _as_tables, "csv": _as_csv, "json": _as_json}
