"""Print a loan book's provisions by stage, and write each loan's expected credit loss."""

import argparse
import re
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import pandas as pd

import markovcredit as mc
from markovcredit._lib import files
from markovcredit._lib.display import printable
from markovcredit.cli import fit
from markovcredit.cli.flags import FlagSpeller
from markovcredit.cli.reading import NONE, add_reading_arguments, keywords, reading_keywords
from markovcredit.data.headings import LOAN_COLUMNS
from markovcredit.data.transition_table import UNSTATED, horizon_of
from markovcredit.errors import InputError, located, spelling_keywords
from markovcredit.io import reports
from markovcredit.io.books.headings import ROLES
from markovcredit.io.books.statuses import StatusColumns
from markovcredit.io.models.document import read_document
from markovcredit.io.models.reader import read_chain
from markovcredit.model.chain import Chain
from markovcredit.rates import Steps

# The spread of the LGD does not change an expected loss.
_COLUMNS = tuple(role for role in (*ROLES, *LOAN_COLUMNS) if role != "lgd_sd")


class _Scenario(NamedTuple):
    weight: float
    chain: Chain | Steps
    description: str


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("file", metavar="BOOK", help="CSV, TSV or xlsx, with a loan to a row")
    add("--output", "-o", metavar="OUT", help="write the loans' table, as .csv or .xlsx")
    advice = "continuously compounded, as 3%% or -0.005; needed unless every loan has its own rate"
    add("--discount", type=_number, metavar="RATE", help=advice)
    add("--frequency", type=int, default=12, metavar="N", help="payments a year; default: 12")
    advice = "the share prepaid in a year, for loans with none of their own; default: 0"
    add("--cpr", type=_number, default=0.0, metavar="SHARE", help=advice)

    _add_scenario_arguments(parser)
    _add_staging_arguments(parser)
    _add_book_arguments(parser)


def _add_scenario_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("scenarios").add_argument
    add_repeated = partial(add, action="append", default=[])
    advice = "a transition table, or a TOML file with one chain: the scenario, or the base of --z"
    add("--chain", metavar="FILE", help=advice)
    advice = "a weight and such a file; may be repeated"
    add_repeated("--scenario", nargs=2, metavar=("WEIGHT", "FILE"), help=advice)
    advice = "a weight and the cycle's z in each year, below 0 in a bad one; may be repeated"
    add_repeated("--z", nargs="+", type=_number, metavar=("WEIGHT", "Z"), help=advice)
    add("--correlation", type=_number, help="the asset correlation, for --z")


def _add_staging_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("stage 2, for loans with no stage").add_argument
    advice = "the least multiple of the origination lifetime PD; default: 2"
    add("--sicr-ratio", type=_number, default=2.0, metavar="X", help=advice)
    advice = "the rise in lifetime PD to be exceeded too; default: 0"
    add("--sicr-increase", type=_number, default=0.0, metavar="PD", help=advice)
    add("--origination-chain", metavar="FILE", help="for origination PDs; default: the scenarios")


def _add_book_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the book")
    add = group.add_argument
    add("--as-of", metavar="YYYY-MM-DD", help="the reporting date, for maturities that are dates")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2030 is 1 February")

    # Every loan has these three, so they cannot be "none".
    needed = {
        "exposure": "a heading",
        "maturity": "a heading",
        "lgd": "a heading, or one LGD for all",
    }
    for role in _COLUMNS:
        advice = needed.get(role, "a heading, or 'none'")
        add(f"--{role.replace('_', '-')}", metavar="COLUMN", help=advice)

    advice = "a column of statuses or days past due to apply; may be repeated; or 'none'"
    add("--status", action="append", metavar="COLUMN[=DEFAULT]", help=advice)
    advice = "such as maturity=months or rate=percent; may be repeated"
    add("--units", action="append", default=[], metavar="ROLE=UNIT", help=advice)
    add("--scale", nargs="+", metavar="GRADE", help="the grades, best first")
    add_reading_arguments(group)


def _number(text: str) -> float:
    """A number or a percentage, divided in decimal so that 7% is the float 0.07."""
    try:
        if text.endswith("%"):
            return float(Decimal(text[:-1]).scaleb(-2))
        return float(Decimal(text))
    except ArithmeticError, ValueError:
        raise argparse.ArgumentTypeError(f"write {text!r} as in 0.25 or 25%") from None


def _read_book(options: argparse.Namespace) -> pd.DataFrame:
    columns = keywords(options, *_COLUMNS)
    columns |= {role: False for role, heading in columns.items() if heading == NONE}
    if options.lgd and re.fullmatch(r"(\d+\.?\d*|\.\d+)%?", options.lgd):
        columns["lgd"] = _number(options.lgd)

    settings = (setting.partition("=") for setting in options.units)
    return mc.read_portfolio(
        options.file,
        loans=True,
        units={role: unit for role, _, unit in settings},
        status=_status(options.status),
        **columns,
        **keywords(options, "as_of", "dayfirst", "scale"),
        **reading_keywords(options),
    )


def _status(settings: list[str] | None) -> StatusColumns:
    """From headings, each perhaps followed by = and a cell that means default."""
    if settings == [NONE]:
        return False
    if settings is None or not any("=" in x for x in settings):
        return settings

    codes: dict[str, list[str]] = {}
    for setting in settings:
        heading, _, code = setting.partition("=")
        codes.setdefault(heading, [])
        if code:
            codes[heading].append(code)
    return codes


def _protect_portfolio(model_file: str) -> None:
    """Count the book that a valid model file names as an input, though only its chain is read."""
    book = read_document(model_file).get("portfolio", {}).get("file")
    if isinstance(book, str):
        files.note_input(files.as_path(model_file).parent / files.as_path(book))


def _read_chain(path: str) -> Chain:
    """The chain in a TOML file, or the one fitted to a transition table."""
    if path.lower().endswith(".toml"):
        chain = read_chain(path)
        _protect_portfolio(path)
        return chain

    # The options for reading and fitting a table are not this command's.
    speller = FlagSpeller(fit.add_arguments, command="markovcredit fit")
    try:
        with spelling_keywords(speller):
            table = mc.read_matrix(path)
            with located(path):
                return mc.estimate.from_matrix(table, horizon_of(table, UNSTATED)).chain
    except InputError as error:
        saving = "markovcredit fit --save makes a chain of a table"
        cure = f"{error.cure} ({saving})" if error.cure else saving
        raise InputError(error.problem, cure=cure) from None


def _scenarios(options: argparse.Namespace) -> list[_Scenario]:
    """Those after ``--scenario``, and then the paths of the cycle; or ``--chain`` alone."""
    has_cycle = bool(options.z) or options.correlation is not None
    if has_cycle and not (options.chain and options.z and options.correlation is not None):
        raise InputError("paths of the cycle need all of --chain, --z and --correlation")
    if options.chain and options.scenario and not has_cycle:
        raise InputError(
            "--chain has no weight beside --scenario", cure="give it as --scenario too"
        )

    found = [_Scenario(_weight(x), _read_chain(path), path) for x, path in options.scenario]
    if not options.chain:
        return found
    chain = _read_chain(options.chain)
    if not has_cycle:
        return [_Scenario(1.0, chain, options.chain)]

    for weight, *path in options.z:
        if not path:
            raise InputError(
                f"--z {weight:g} has a weight and no z", cure="write as in --z 0.3 -1.5 -1"
            )
        description = f"{options.chain} with z = {', '.join(f'{z:g}' for z in path)}"
        shifted = mc.cycle.shift(chain, path, options.correlation)
        found.append(_Scenario(weight, shifted, description))
    return found


def _weight(text: str) -> float:
    try:
        return _number(text)
    except argparse.ArgumentTypeError:
        raise InputError(
            "--scenario takes a weight and then a file", cure=f"write {text!r} as in 0.25 or 25%"
        ) from None


def run(options: argparse.Namespace) -> str:
    """The text to print."""
    if options.output is not None:
        # A name that cannot be written raises before the work is done.
        reports.table_format(options.output)
    scenarios = _scenarios(options)
    book = _read_book(options)
    losses = _losses(book, scenarios, options)

    if options.output is not None:
        reports.write_table(losses.reset_index(), options.output)
    lines = [
        *reports.book_lines(book),
        f"Maturities were read as {book.attrs['units']['maturity']}",
        *(f"Scenario, {100 * x.weight:g}%: {printable(x.description)}" for x in scenarios),
        *_staging(book, options),
    ]
    return "".join(f"{x}\n" for x in lines) + "\n" + _provisions(book, losses)


def _losses(
    book: pd.DataFrame, scenarios: list[_Scenario], options: argparse.Namespace
) -> pd.DataFrame:
    """Each loan's expected credit loss."""
    without_rate = book.index[book["rate"].isna()] if "rate" in book else book.index
    if options.discount is None and len(without_rate):
        raise InputError(
            f"the loan {without_rate[0]!r} has no rate of its own",
            cure="give one, as --discount 3%",
        )
    if not scenarios and "pd" not in book:
        raise InputError("ratings need a transition table", cure="give --chain or --scenario")

    at_origination = _read_chain(options.origination_chain) if options.origination_chain else None
    # Here prepayment= is a share, whereas --prepayment names a column of the book.
    with spelling_keywords(FlagSpeller(add_arguments, renamed={"prepayment": "cpr"})):
        return mc.portfolio.expected_credit_loss(
            book,
            [(x.weight, x.chain) for x in scenarios] or None,
            options.discount or 0.0,
            frequency=options.frequency,
            prepayment=options.cpr,
            sicr_ratio=options.sicr_ratio,
            sicr_increase=options.sicr_increase,
            origination_scenarios=at_origination,
        )


def _staging(book: pd.DataFrame, options: argparse.Namespace) -> list[str]:
    if "stage" in book and book["stage"].notna().all():
        return []
    if "origination_rating" not in book and "origination_pd" not in book:
        return ["With no stage and no origination rating or PD, a performing loan is in stage 1"]
    return [
        f"Stage 2, for a loan with no stage: a lifetime PD of at least {options.sicr_ratio:g} "
        f"times that at origination, and higher by more than {100 * options.sicr_increase:g}%"
    ]


def _provisions(book: pd.DataFrame, losses: pd.DataFrame) -> str:
    """A table of the loans, their exposure and their ECL, by stage and in total."""
    table = losses.assign(loans=1, exposure=book["exposure"]).groupby("stage").sum()
    table = table.reindex([1, 2, 3], fill_value=0).rename(index="stage {}".format)
    table.loc["total"] = table.sum()

    amounts = ["exposure", "ecl_12m", "ecl_lifetime", "ecl"]
    decimals = reports.decimals_for(table["ecl"].max())
    shown = table[amounts].map(f"{{:,.{decimals}f}}".format).rename_axis(index=None)
    shown.insert(0, "loans", table["loans"].map("{:,.0f}".format))
    shown["coverage"] = (table["ecl"] / table["exposure"]).map("{:.2%}".format, na_action="ignore")

    unit = printable(book.attrs["units"]["exposure"])
    title = f"Provisions by stage, in {unit}" if unit else "Provisions by stage"
    return reports.text_table(title, shown)
