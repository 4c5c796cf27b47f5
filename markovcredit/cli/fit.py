"""Fit a generator to a transition table or to rating actions, and print what it implies."""

import argparse
from typing import Any

import pandas as pd

import markovcredit as mc
from markovcredit.analysis.transition import transition_matrices
from markovcredit.errors import InputError
from markovcredit.io import reports

_DATED = (
    "Each rating was taken to begin on its date; if they were only seen then, use --kind panel\n"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV or xlsx")
    add("--kind", choices=("matrix", "counts", "histories", "panel"), help="default: by its look")
    add("--years", type=float, nargs="+", default=[1, 3, 5, 10], help="of the default curves")
    add("--save", metavar="OUT", help="write the chain as TOML, for a model file's file= key")
    add("--sheet")
    add("--encoding")
    add = parser.add_argument_group("tables").add_argument
    add("--horizon", type=float, default=1.0, metavar="YEARS", help="what the table spans")
    add("--method", help="best, log, diagonal, weighted, projection or jlt")
    add("--missing", help="for withdrawals: proportional, conservative or diagonal")
    add("--monotone", action="store_true", help="default risk rises down the scale")
    add("--floor", type=float, default=0.0, help="the least default probability")
    add("--table", help="which of several: a number from 0, or part of its title")
    add("--states", nargs="+", help="a label for each column")
    add("--units", help="fraction, percent or counts")
    add("--decimal")
    add = parser.add_argument_group("rating actions").add_argument
    add("--id", nargs="+", metavar="COLUMN")
    add("--time", metavar="COLUMN")
    add("--rating", metavar="COLUMN")
    add("--scale", nargs="+", metavar="GRADE", help="best first")
    add("--default", metavar="LABEL", help="what means default; 'none' if nothing does")
    add("--letters", action="store_true", help="collapse notches to letter grades")
    add("--dayfirst", action=argparse.BooleanOptionalAction)
    add("--incomplete", default="refuse", help="refuse or drop rows that lack a cell")
    add("--start", metavar="DATE")
    add("--end", metavar="DATE")


def _number_or_text(value: str | None, kind: type = float) -> Any:
    try:
        return kind(value)
    except (TypeError, ValueError):
        return value


def _keywords(options: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names.split()}


def _fit_histories(options: argparse.Namespace) -> tuple[Any, str]:
    given = _keywords(options, "id time rating scale letters dayfirst incomplete sheet encoding")
    default = False if options.default == "none" else options.default
    histories = mc.read_histories(options.file, default=default, **given)
    if options.kind == "panel":
        return mc.estimate.from_panel(histories), ""
    start, end = _number_or_text(options.start), _number_or_text(options.end)
    return mc.estimate.from_histories(histories, start=start, end=end), _DATED


def _fit_table(options: argparse.Namespace) -> tuple[Any, str]:
    if options.table == "all":
        raise InputError("the command fits one table; choose it with --table")
    given = _keywords(options, "states units sheet decimal encoding")
    given["units"] = given["units"] or ("counts" if options.kind == "counts" else None)
    which: int | str | None = _number_or_text(options.table, int)
    table = mc.read_matrix(options.file, table=which, **given)
    repaired = options.method or options.missing or options.monotone or options.floor
    if table.attrs["units"] == "counts" and options.kind != "matrix" and not repaired:
        return mc.estimate.from_counts(table, options.horizon), f"{mc.estimate.diagnose(table)}\n"
    choices = _keywords(options, "missing monotone floor")
    fit = mc.estimate.from_matrix(table, options.horizon, options.method or "best", **choices)
    return fit, f"{fit.diagnosis}\n"


def run(options: argparse.Namespace) -> str:
    """The text to print."""
    from markovcredit.io.history_columns import looks_like_histories
    from markovcredit.io.model_writer import write_document

    if options.kind:
        histories = options.kind in ("histories", "panel")
    else:
        named = options.id or options.time or options.rating
        histories = named or looks_like_histories(options.file, options.encoding)
    fit, diagnosis = (_fit_histories if histories else _fit_table)(options)
    chain, (title, generator) = fit.chain, fit._headline()
    sections = [reports.text_table(title, generator.round(6) + 0.0), diagnosis]
    sections.append("".join(f"{count:,} {note}\n" for note, count in fit.notes.items()))
    if chain.default is not None:
        curves = transition_matrices(chain, options.years)[:, :, chain.states.index(chain.default)]
        table = pd.DataFrame(curves.T, chain.states, [f"{t:g}y" for t in options.years])
        sections.append(reports.text_table("Default probability", table.drop(chain.default)))
    if options.save:
        write_document(options.save, {chain: "fitted"})
    return "\n".join(filter(None, sections))
