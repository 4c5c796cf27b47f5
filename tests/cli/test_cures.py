"""Every cure that the command offers gives the right figures when it is followed.

In a file's text, "|" ends a line.
"""

import argparse
import contextlib
import io
import shlex
from pathlib import Path

import pandas as pd
import pytest

from markovcredit.cli import ecl, fit, main, shell, solve
from markovcredit.cli.flags import FlagSpeller
from markovcredit.io import reports
from tests.support.cures import Cure, in_little_memory, untested

MODULES = ("cli/*.py", "io/*.py")
FILES = {
    "table.csv": ",A,D|A,90,10",
    "short.csv": ",A,D|A,0.81,0.09",
    "tables.csv": "tenor,from,A,D|1y,A,90,10|2y,A,80,20",
    "actions.csv": "id,t,rating|1,0,A|1,2,D",
    "nameless.csv": "p,q,t,rating|1,7,0,A|1,7,2,D",
    "loans.csv": "name,rating,EAD,LGD,maturity|X,A,1000,50%,1",
    "two_exposures.csv": "name,rating,EAD,exposure,LGD,maturity|X,A,1000,7,50%,1",
    "book.csv": "name,pd,EAD,LGD|X,0.1,1000,50%",
    "firm.toml": 'format = 1|[[part]]|kind = "firm"|name = "X"|intensity = "a"',
    "book.toml": 'format = 1|[portfolio]|file = "book.csv"',
}
# The rate of a one-year PD of 10%; the one-year PD at the rate 1/2; and 10% of half of 1,000.
RATE = "0.105361"
PD = "0.393469"
LOSS = "50.000"
ECL = "ecl loans.csv --discount 0"
SHEET_ROWS = 10


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(reports, "_SHEET_ROWS", SHEET_ROWS)
    for name, text in FILES.items():
        Path(name).write_text(text.replace("|", "\n"))


def prints(figure, *commands):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        statuses = [main(shlex.split(command)) for command in commands]
    return not any(statuses) and figure in output.getvalue()


def row(mistake, says, figure, *cured):
    return Cure(lambda: shell._run(shlex.split(mistake)), says, lambda: prints(figure, *cured))


def too_large_for_a_sheet(names):
    def written(path):
        reports.write_table(pd.DataFrame({"name": names}), path)
        return len(Path(path).read_text().splitlines()) == len(names) + 1

    return Cure(lambda: written("out.xlsx"), "write a .csv file", lambda: written("out.csv"))


ROWS = [
    row("fit actions.csv --role t", "HEADING=ROLE", PD, "fit actions.csv --role t=time"),
    row("fit tables.csv", "with --table", RATE, "fit tables.csv --table 1y"),
    row("fit tables.csv --table all", "with --table", RATE, "fit tables.csv --table 1y"),
    row("fit actions.csv --kind panel --end 2", "--kind panel", PD, "fit actions.csv --end 2"),
    row("fit nameless.csv", "with --id", PD, "fit nameless.csv --id p"),
    row("fit short.csv", "--missing proportional", RATE, "fit short.csv --missing proportional"),
    row("solve firm.toml", "--set NAME=RATE", PD, "solve firm.toml --set a=0.5"),
    row("solve firm.toml --set a", "--set NAME=RATE", PD, "solve firm.toml --set a=50%"),
    row("risk firm.toml", r"add a \[portfolio\]", LOSS, "risk book.toml"),
    row(ECL, "--chain or --scenario", LOSS, f"{ECL} --chain table.csv"),
    row("ecl loans.csv --chain table.csv", "--discount 3%", LOSS, f"{ECL} --chain table.csv"),
    row(f"{ECL} --scenario table.csv 1", "or 25%", LOSS, f"{ECL} --scenario 100% table.csv"),
    row(
        f"{ECL} --chain table.csv --scenario 0.5 table.csv",
        "as --scenario too",
        LOSS,
        f"{ECL} --scenario 0.5 table.csv --scenario 0.5 table.csv",
    ),
    row(
        f"{ECL} --chain table.csv --correlation 0 --z 1",
        "as in --z",
        LOSS,
        f"{ECL} --chain table.csv --correlation 0 --z 1 -1",
    ),
    row(
        f"{ECL} --chain short.csv",
        "markovcredit fit --missing proportional .markovcredit fit --save",
        LOSS,
        "fit short.csv --missing proportional --save chain.toml",
        f"{ECL} --chain chain.toml",
    ),
    row(
        "ecl two_exposures.csv --discount 0 --chain table.csv",
        "with --exposure",
        LOSS,
        "ecl two_exposures.csv --discount 0 --chain table.csv --exposure EAD",
    ),
    row(f"{ECL} -o out.xls", ".csv or .xlsx", LOSS, f"{ECL} --chain table.csv -o out.csv"),
    too_large_for_a_sheet(["x" * 32_768]),
    too_large_for_a_sheet(range(SHEET_ROWS)),
]


@pytest.mark.parametrize("row", ROWS, ids=[row.says for row in ROWS])
def test_a_cure_works(row):
    row.check()


def test_every_message_with_a_cure_has_a_row():
    errors = [row.error() for row in ROWS]
    assert untested(errors, *MODULES) == []
    assert len(untested(errors[1:], *MODULES)) == 1  # the guard notices a missing row


@pytest.mark.parametrize(
    ("command", "name", "value", "option", "parsed"),
    [
        (fit, "horizon", 2, "horizon", 2.0),
        (fit, "similar_ids", "merge", "similar_ids", "merge"),
        (fit, "monotone", True, "monotone", True),
        (fit, "dayfirst", False, "dayfirst", False),
        (fit, "entered", -1, "entered", "-1"),
        (fit, "default", False, "default", ["none"]),
        (fit, "default", ['Moody\'s "D"', "-$x"], "default", ['Moody\'s "D"', "-$x"]),
        (fit, "scale", ["A", "B minus"], "scale", ["A", "B minus"]),
        (fit, "roles", {2019: "from", "a b": "to"}, "role", ["2019=from", "a b=to"]),
        (ecl, "units", {"pd": "percent"}, "units", ["pd=percent"]),
        (ecl, "status", {"S": ["Y", "Z"], "T": []}, "status", ["S=Y", "S=Z", "T="]),
    ],
)
def test_a_keyword_is_spelt_as_flags_that_parse(command, name, value, option, parsed):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    flags = shlex.split(FlagSpeller(command.add_arguments)(name, value))
    assert getattr(parser.parse_args(["FILE", *flags]), option) == parsed


@pytest.mark.parametrize(("name", "value"), [("paths", 1000), ("method", "simulation")])
def test_what_a_command_cannot_take_is_not_offered_as_a_flag(name, value):
    assert FlagSpeller(solve.add_arguments)(name, value) == f"{name}={value!r} (in Python)"


def write_book(*parts):
    """Thirty firms that all differ, and more tables for their model file."""
    rows = [f"F{i},{0.01 + i / 1000},1000,50%" for i in range(30)]
    Path("thirty.csv").write_text("\n".join(["name,pd,EAD,LGD", *rows]))
    text = "|".join(['format = 1|[portfolio]|file = "thirty.csv"', *parts])
    Path("thirty.toml").write_text(text.replace("|", "\n"))


def advice(command):
    return str(Cure(in_little_memory(lambda: shell._run(command.split())), "", bool).error())


def test_solve_says_which_options_are_for_python_alone():
    write_book(
        '[chain.cycle]|rates = [["boom", "bust", 0.2], ["bust", "boom", 0.8]]',
        '[[part]]|kind = "factor"|name = "E"|chain = "cycle"|state = "boom"',
        '[[part]]|kind = "contagion"|source = "E"|target = {}|when = "bust"|multiply = 3',
    )
    message = advice("solve thirty.toml")
    assert "use method='conditional' (in Python)" in message
    assert "tolerance= (in Python)" in message


@pytest.mark.parametrize("method", ["conditional", "exact"])
def test_risk_on_a_dense_network_offers_flags(method):
    write_book('[[part]]|kind = "contagion"|source = {}|target = {}|add = 0.001')
    message = advice(f"risk thirty.toml --method {method}")
    assert "--method conditional" in message and "--method simulation" in message
    assert "=" not in message
    assert prints(
        "Method: simulation", "risk thirty.toml --method simulation --level 0.9 --paths 2000"
    )


def test_the_paths_that_risk_advises_can_be_typed():
    command = "risk book.toml --method simulation --level 0.999"
    flags = advice(f"{command} --paths 100").rpartition("; use ")[2]
    assert prints("Method: simulation", f"{command} {flags}")


def test_a_guessed_encoding_is_overruled_by_a_flag():
    Path("old.csv").write_bytes(",É,D\nÉ,90,10".encode("cp1252"))
    assert prints("--encoding overrules that", "fit old.csv")
    assert prints(RATE, "fit old.csv --encoding cp1252")


def test_a_heading_that_looks_like_a_keyword_is_left_alone(capsys):
    Path("odd.csv").write_text(",A,D,x default=False\nA,80,10,10\n")
    assert main(["fit", "odd.csv"]) == 2
    assert "the column 'x default=False' has no row" in capsys.readouterr().err
