"""Fit a generator to a transition table or to rating actions, and print what it implies."""

import argparse
from functools import partial

import pandas as pd

import markovcredit as mc
from markovcredit._lib.display import printable
from markovcredit.analysis.transition import transition_matrices
from markovcredit.cli.reading import add_reading_arguments, keywords, reading_keywords
from markovcredit.data.transition_table import UNSTATED, horizon_of
from markovcredit.data.years import Date
from markovcredit.errors import InputError, TooLargeError
from markovcredit.io import reports
from markovcredit.model.chain import Chain
from markovcredit.ratings.labels import is_exit

type _Fit = mc.results.MatrixFit | mc.results.LikelihoodFit

_DATED = (
    "Each rating was taken to begin on its date; if they were only seen then, use --kind panel\n"
)
_SEEN = "A column for each date was taken for a panel; --kind histories overrules that\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV or xlsx")
    add("--kind", choices=("matrix", "counts", "histories", "panel"), help="default: inferred")
    add("--years", type=float, nargs="+", default=[1, 3, 5, 10], help="horizons of the PD curves")
    add("--save", metavar="OUT", help="write the chain as TOML, for a model file's file= key")
    add_reading_arguments(parser)
    advice = "overrule what a row or column is taken for, such as N=ignore; may be repeated"
    add("--role", action="append", default=[], metavar="HEADING=ROLE", help=advice)

    add = parser.add_argument_group("tables").add_argument
    add("--horizon", type=float, metavar="YEARS", help="what the table spans: 1, unless it says")
    add("--method", help="best, log, diagonal, weighted, projection or jlt")
    add("--missing", help="for withdrawals: proportional, conservative or diagonal")
    add("--monotone", action="store_true", help="PDs rise down the scale")
    add("--floor", type=float, default=0.0, help="the least PD")
    add("--table", help="which of several: a number from 0, a year, or part of its title")
    add("--states", nargs="+", help="a label for each column")
    add("--units", help="fraction, percent or counts")

    add = parser.add_argument_group("rating actions").add_argument
    add("--id", nargs="+", metavar="COLUMN", help="the issuer's heading, or several")
    add("--time", metavar="COLUMN", help="the heading of the dates")
    add("--rating", metavar="COLUMN", help="the heading of the ratings")
    add("--scale", nargs="+", metavar="GRADE", help="best first")
    add("--letters", action="store_true", help="collapse notches to letter grades")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2020 is 1 February")
    add("--incomplete", default="refuse", help="refuse or drop rows that lack a cell")
    add("--similar-ids", default="refuse", help="refuse, merge or keep ids such as Acme and ACME")
    add("--entered", metavar="DATE", help="since when each issuer had its first previous rating")
    add("--start", metavar="DATE", help="when the study begins; default: the first date")
    add("--end", metavar="DATE", help="when it ends; default: the last date")


def _years_or_date(text: str | None) -> Date | None:
    """A number, if the text is one. The library reads any other as a date."""
    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        return text


def _position_or_title(text: str | None) -> int | str | None:
    if text is None:
        return None
    try:
        return int(text)
    except ValueError:
        return text


def _roles(options: argparse.Namespace) -> dict[str, str] | None:
    """The roles after ``--role``, by heading."""
    roles = {}
    for setting in options.role:
        heading, equals, role = setting.rpartition("=")
        if not equals:
            raise InputError(f"--role {setting} has no role", cure="write --role HEADING=ROLE")
        roles[heading.strip()] = role.strip()
    return roles or None


def _read_histories(options: argparse.Namespace) -> pd.DataFrame:
    return mc.read_histories(
        options.file,
        roles=_roles(options),
        entered=_years_or_date(options.entered),
        **keywords(options, "id", "time", "rating", "scale", "letters", "dayfirst"),
        **keywords(options, "incomplete", "similar_ids"),
        **reading_keywords(options),
    )


def _read_table(options: argparse.Namespace) -> pd.DataFrame:
    if options.table == "all":
        raise InputError("the command fits one table", cure="choose it with --table")
    implied_units = "counts" if options.kind == "counts" else None
    return mc.read_matrix(
        options.file,
        table=_position_or_title(options.table),
        states=options.states,
        units=options.units or implied_units,
        roles=_roles(options),
        **reading_keywords(options),
    )


def _read(options: argparse.Namespace) -> pd.DataFrame:
    """By the reader that the file looks to need; or by the other, if it is not of that kind."""
    from markovcredit.io import file_kind
    from markovcredit.io.tabular.sheets import without_file_name

    if options.kind in ("matrix", "counts"):
        return _read_table(options)
    if options.kind or options.id or options.time or options.rating:
        return _read_histories(options)

    file = options.file
    encoding = options.encoding
    is_table = partial(file_kind.looks_like_table, file, encoding)
    is_histories = partial(
        file_kind.has_history_columns, file, options.sheet, encoding, _roles(options)
    )
    readers = [(_read_table, is_table), (_read_histories, is_histories)]
    if file_kind.looks_like_histories(file, encoding):
        readers.reverse()

    errors = []
    for reader, is_its_kind in readers:
        try:
            return reader(options)
        except (InputError, TooLargeError) as error:
            if is_its_kind():
                raise
            errors.append(without_file_name(error))

    first, second = errors
    raise InputError(f"{file}: {first}; and {second.problem}", cure=second.cure)


def _fit_histories(histories: pd.DataFrame, options: argparse.Namespace) -> tuple[_Fit, str]:
    """The fit, and a line on how the dates were taken."""
    has_window = options.start or options.end
    if options.kind == "panel":
        if has_window:
            raise InputError(
                "a panel has no window", cure="leave out --start and --end, or --kind panel"
            )
        return mc.estimate.from_panel(histories), ""

    is_tape = "dated rating" in histories.attrs.get("roles", {}).values()
    if is_tape and not (options.kind or has_window):
        return mc.estimate.from_panel(histories), _SEEN

    start = _years_or_date(options.start)
    end = _years_or_date(options.end)
    return mc.estimate.from_histories(histories, start=start, end=end), _DATED


def _fit_table(table: pd.DataFrame, options: argparse.Namespace) -> tuple[_Fit, str]:
    """The fit, and lines on the table's horizon and on whether it has a generator."""
    horizon = horizon_of(table, UNSTATED if options.horizon is None else options.horizon)
    title = table.attrs["title"]
    span = ""
    if options.horizon is None and ("horizon" in table.attrs or title):
        span = f"The table {title!r} was taken to span {horizon:g}y; --horizon overrules that\n"

    # Counts are fitted by likelihood, unless an option asks for the fit to a matrix.
    asks_for_matrix = options.method or options.missing or options.monotone or options.floor
    if table.attrs["units"] == "counts" and options.kind != "matrix" and not asks_for_matrix:
        return mc.estimate.from_counts(table, horizon), f"{span}{mc.estimate.diagnose(table)}\n"

    choices = keywords(options, "missing", "monotone", "floor")
    fit = mc.estimate.from_matrix(table, horizon, options.method or "best", **choices)
    return fit, f"{span}{fit.diagnosis}\n"


def _default_curves(chain: Chain, years: list[float]) -> str:
    """A table of each grade's PD by each of some years."""
    curves = transition_matrices(chain, years)[:, :, chain.states.index(chain.default)]
    table = pd.DataFrame(curves.T, chain.states, [f"{t:g}y" for t in years])
    exits = [x for x, curve in zip(chain.states, curves.T) if is_exit(x) and not curve.any()]
    return reports.text_table("Default probability", table.drop([chain.default, *exits]))


def _roles_text(roles: dict[str, str]) -> str:
    """A line for each role, with the rows and columns that have it."""
    having: dict[str, list[str]] = {}
    for description, role in roles.items():
        having.setdefault(role, []).append(str(description))
    lines = [f"  {role}: {printable(', '.join(names))}\n" for role, names in having.items()]
    return "".join(["Roles (--role HEADING=ROLE overrules one)\n", *lines]) if lines else ""


def run(options: argparse.Namespace) -> str:
    """The text to print."""
    from markovcredit.estimate.results import headline_of
    from markovcredit.io.models.writer import write_document

    data = _read(options)
    if "units" in data.attrs:
        fit, diagnosis = _fit_table(data, options)
    else:
        fit, diagnosis = _fit_histories(data, options)

    title, generator = headline_of(fit)
    sections = [
        # Adding 0.0 turns a rounded -0.0 into 0.0.
        reports.text_table(title, generator.round(6) + 0.0),
        diagnosis,
        _roles_text(data.attrs.get("roles", {})),
        "".join(f"{count:,} {note}\n" for note, count in fit.notes.items()),
    ]
    if fit.chain.default is not None:
        sections.append(_default_curves(fit.chain, options.years))

    if options.save:
        write_document(options.save, {fit.chain: "fitted"})
    return "\n".join(filter(None, sections))
