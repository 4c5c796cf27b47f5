import io
import json
import subprocess
import sys

import pandas as pd
import pytest

import markovcredit as mc
from markovcredit.cli import main
from tests.conftest import ROOT

JARROW_YU = str(ROOT / "examples" / "jarrow_yu.toml")


@pytest.mark.parametrize("example", ["jarrow_yu", "supply_chain", "twenty_two_firms"])
def test_the_examples_solve(example, capsys):
    assert main(["solve", str(ROOT / "examples" / f"{example}.toml"), "--horizon", "0.5"]) == 0
    printed = capsys.readouterr().out
    for title in ("Default probability", "Number of defaults", "Default correlation at 0.5y"):
        assert title in printed


def test_json_and_csv_carry_the_same_figures(capsys):
    main(["solve", JARROW_YU, "--horizon", "5", "0", "--format", "json"])
    result = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert result["default_probability"]["A"] == pytest.approx([0.1100301769, 0], abs=1e-10)
    assert result["default_count"][0][2] == pytest.approx(0.042746519336, abs=1e-12)
    assert result["default_correlation"][1][0][1] is None
    main(["solve", JARROW_YU, "--horizon", "5", "--format", "csv"])
    table = pd.read_csv(io.StringIO(capsys.readouterr().out)).groupby("quantity")["value"].agg(list)
    assert table["default_count"] == pytest.approx(result["default_count"][0])
    assert table["default_correlation"][1] == pytest.approx(result["default_correlation"][0][0][1])


def test_a_name_cannot_run_as_a_spreadsheet_formula(tmp_path, capsys):
    mc.write_model(mc.Model([mc.Firm("=1+1", 0.1)]), tmp_path / "m.toml")
    main(["solve", str(tmp_path / "m.toml"), "--format", "csv"])
    assert ",'=1+1," in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["solve", "nowhere.toml"], "no file"),
        (["solve", str(ROOT)], "cannot read"),
        (["solve", JARROW_YU, "--horizon", "-1"], "negative"),
        (["solve", JARROW_YU, "--horizon", "soon"], "soon"),
        (["solve", JARROW_YU, "--set", "a11=1"], "did you mean 'a1'"),
        (["solve", JARROW_YU, "--set", "a2=-5%"], "negative"),
        (["solve", JARROW_YU, "--set", "a2"], "NAME=RATE"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, capsys):
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err


def test_the_exit_status_reaches_the_shell():
    done = subprocess.run([sys.executable, "-m", "markovcredit", "solve", "x"], capture_output=True)
    assert (done.returncode, b"Traceback" in done.stderr) == (2, False)
