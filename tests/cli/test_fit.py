import numpy as np
import pytest

import markovcredit as mc
from markovcredit.cli import main


def test_a_fitted_table_is_saved_for_a_model_file(tmp_path, capsys):
    (tmp_path / "table.csv").write_text(",A,D\nA,90%,10%\n")
    assert main(["fit", str(tmp_path / "table.csv"), "--save", str(tmp_path / "fit.toml")]) == 0
    printed = capsys.readouterr().out
    for text in ("0.105361", "An exact generator exists", "0.271"):
        assert text in printed
    (tmp_path / "model.toml").write_text(
        'format = 1\n[chain.scale]\nfile = "fit.toml"\n'
        '[[part]]\nkind = "rated_firm"\nname = "X"\nchain = "scale"\nrating = "A"\n'
    )
    assert mc.survival(mc.read_model(tmp_path / "model.toml"), "X", 2) == pytest.approx(0.81)


def test_rating_actions_are_recognised(tmp_path, capsys):
    (tmp_path / "actions.csv").write_text("Issuer;Year;Rating\nX;0;A\nX;2;D\nY;0;A\n")
    assert main(["fit", str(tmp_path / "actions.csv"), "--end", "8", "--years", "1"]) == 0
    assert f"{1 - np.exp(-0.1):.7f}" in capsys.readouterr().out


def test_advice_is_in_the_commands_own_terms(tmp_path, capsys):
    (tmp_path / "short.csv").write_text(",A,B,D\nA,0.8,0.1,0\nB,0.1,0.7,0.1\n")
    assert main(["fit", str(tmp_path / "short.csv")]) == 2
    assert "pass --missing proportional" in capsys.readouterr().err


def test_a_role_is_asked_for_given_and_shown(tmp_path, capsys):
    (path := tmp_path / "table.csv").write_text(",A,Gone away,Bad\nA,72,20,8\n")
    assert main(["fit", str(path), "--default", "Bad"]) == 2
    assert "--role 'Gone away=exit'" in capsys.readouterr().err
    assert main(["fit", str(path), "--default", "Bad", "--role", "Gone away=withdrawal"]) == 0
    printed = capsys.readouterr().out
    assert "withdrawal: column 'Gone away'" in printed
    assert "0.105361" in printed


def test_a_table_is_fitted_over_its_own_horizon(tmp_path, capsys):
    (path := tmp_path / "table.csv").write_text("tenor,from,A,D\n1y,A,95,5\n2y,A,81,19\n")
    assert main(["fit", str(path), "--table", "2y"]) == 0
    assert "0.105361" in capsys.readouterr().out


def test_a_long_table_is_not_taken_for_histories(tmp_path, capsys):
    (path := tmp_path / "long.csv").write_text("year,from,to,p\n2001,A,A,.9\n2001,A,D,.1\n")
    assert main(["fit", str(path)]) == 0
    assert "0.105361" in capsys.readouterr().out


def test_a_file_of_neither_kind_gets_both_readers_reasons(tmp_path, capsys):
    (path := tmp_path / "words.csv").write_text("hello\n")
    assert main(["fit", str(path)]) == 2
    assert "no table of numbers was found in it; and " in capsys.readouterr().err
