"""Print a portfolio's expected loss, VaR, expected shortfall and largest contributions."""

import argparse
from dataclasses import dataclass

import pandas as pd

import markovcredit as mc
from markovcredit._lib.display import printable
from markovcredit._lib.validation import as_count, as_level
from markovcredit.cli.options import add_model_arguments, parameters_given, require_values
from markovcredit.errors import InputError
from markovcredit.io import reports
from markovcredit.io.models.reader import read_model_and_book
from markovcredit.portfolio.measures import figures_table

# A table shows so many contributions, unless --top says otherwise.
_TOP = 10
_COLUMNS = ["value", "standard_error"]


@dataclass(frozen=True)
class _Report:
    horizon: float
    book: pd.DataFrame
    risk: mc.results.PortfolioRisk
    levels: list[float]
    contributions: pd.DataFrame
    """To the expected shortfall at the highest level, largest first."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add_model_arguments(parser)
    add = parser.add_argument
    add("--horizon", type=float, default=1.0, metavar="YEARS", help="default: 1")
    add("--level", type=_level, nargs="+", default=[0.99, 0.999], help="default: 0.99 0.999")
    methods = "auto", "exact", "conditional", "simulation"
    add("--method", choices=methods, default="auto", help="default: auto")
    add(
        "--paths", type=int, metavar="N", help="Monte Carlo paths to simulate, or to integrate over"
    )
    add("--seed", type=int, default=0, help="default: 0")
    add("--top", type=int, metavar="N", help=f"contributions; default: {_TOP} in a table, else all")
    add("--format", choices=_FORMATS, default="table", help="default: table")


def _level(text: str) -> float:
    try:
        return as_level(float(text[:-1] + "e-2" if text.endswith("%") else text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"write {text!r} as in 0.999 or 99.9%") from None


def run(options: argparse.Namespace) -> str:
    """The text to print."""
    top = None if options.top is None else as_count(options.top, "--top", minimum=0)
    if top is None and options.format == "table":
        top = _TOP

    model, book = read_model_and_book(options.file, parameters_given(options))
    if book is None:
        raise InputError(
            f"{options.file} has no exposures",
            cure='add a [portfolio] table, with file = "book.csv"',
        )
    require_values(model)
    risk = mc.portfolio.risk(
        model, options.horizon, book, method=options.method, paths=options.paths, seed=options.seed
    )

    levels = sorted(set(options.level))
    shares = pd.DataFrame(columns=_COLUMNS) if top == 0 else risk.contributions(levels[-1])
    largest = shares.sort_values("value", ascending=False, kind="stable").iloc[:top]
    report = _Report(
        horizon=options.horizon, book=book, risk=risk, levels=levels, contributions=largest
    )
    return _FORMATS[options.format](report)


def _as_tables(report: _Report) -> str:
    book = report.book
    level = report.levels[-1]
    figures = figures_table(report.risk, report.levels)
    shortfall = report.risk.expected_shortfall(level).value
    # All amounts have the decimals that suit the largest.
    decimals = reports.decimals_for(shortfall)
    amount = f"{{:,.{decimals}f}}".format

    def table(title: str, amounts: pd.DataFrame, **more: pd.Series) -> str:
        shown = amounts.map(amount).rename(columns={"standard_error": "standard error"})
        return reports.text_table(title, shown.assign(**more).rename_axis(index=None))

    unit = printable(book.attrs["units"]["exposure"])
    lines = [
        f"{len(book):,} obligors, with an exposure of {amount(book['exposure'].sum())} {unit}",
        *reports.book_lines(book),
        f"Method: {report.risk.method}",
    ]
    sections = ["".join(f"{x.rstrip()}\n" for x in lines)]
    sections.append(table(f"Loss over {report.horizon:g}y", figures))

    shares = report.contributions
    if len(shares):
        title = f"Largest contributions to the {100 * level:.10g}% ES"
        share = (shares["value"] / (shortfall or 1)).map("{:.1%}".format)
        exposure = book["exposure"][shares.index].map(amount)
        sections.append(table(title, shares, share=share, exposure=exposure))
    return "\n".join(sections)


def _as_csv(report: _Report) -> str:
    risk = report.risk
    rows: list[tuple[object, ...]] = [("expected_loss", "", "", *risk.expected_loss)]
    for level in report.levels:
        rows.append(("value_at_risk", level, "", *risk.value_at_risk(level)))
        rows.append(("expected_shortfall", level, "", *risk.expected_shortfall(level)))
    rows += [("contribution", report.levels[-1], *x) for x in report.contributions.itertuples()]
    table = pd.DataFrame(rows, columns=["quantity", "level", "name", *_COLUMNS])
    return reports.csv_text(table.assign(horizon=report.horizon, method=risk.method))


def _as_json(report: _Report) -> str:
    risk = report.risk
    return reports.json_text(
        {
            "horizon": report.horizon,
            "method": risk.method,
            "levels": report.levels,
            "expected_loss": risk.expected_loss._asdict(),
            "value_at_risk": [risk.value_at_risk(x)._asdict() for x in report.levels],
            "expected_shortfall": [risk.expected_shortfall(x)._asdict() for x in report.levels],
            "contributions": report.contributions.to_dict("index"),
        }
    )


_FORMATS = {"table": _as_tables, "csv": _as_csv, "json": _as_json}
