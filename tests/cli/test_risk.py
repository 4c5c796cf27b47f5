import io
import json

import pandas as pd
import pytest

from markovcredit.cli import main
from tests.conftest import ROOT


@pytest.fixture
def file(tmp_path):
    """Independent losses of 40 and 60, with probabilities 0.2 and 0.1."""
    (tmp_path / "book.csv").write_text("name,PD,EAD (EUR m),LGD\n007,20%,80,50%\n=1+1,10%,60,1\n")
    (tmp_path / "model.toml").write_text('format = 1\n[portfolio]\nfile = "book.csv"\n')
    return str(tmp_path / "model.toml")


def test_each_format_has_the_figures(file, capsys):
    def printed(*more):
        assert main(["risk", file, "--level", "95%", "0.85", *more]) == 0
        return capsys.readouterr().out

    found = json.loads(printed("--format", "json"))
    assert (found["method"], found["levels"]) == ("exact", [0.85, 0.95])
    assert found["expected_loss"] == pytest.approx({"value": 14, "standard_error": 0})
    assert [x["value"] for x in found["value_at_risk"]] == [40, 60]
    assert found["expected_shortfall"][1]["value"] == pytest.approx(76)
    assert list(found["contributions"]) == ["=1+1", "007"]
    table = pd.read_csv(io.StringIO(printed("--format", "csv")), dtype={"name": str})
    assert table["value"].tolist() == pytest.approx([14, 40, 176 / 3, 60, 76, 60, 16])
    assert table["name"].dropna().tolist() == ["'=1+1", "007"]
    text = " ".join(printed("--top", "1").split())
    assert "140.0000 EUR m" in text
    assert "95% ES 76.0000 0.0000" in text
    assert text.endswith("=1+1 60.0000 0.0000 78.9% 60.0000")
    assert "contributions" not in printed("--top", "0")


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--level", "99"], "99.9%"), (["--top", "-1"], "--top"), (["--horizon", "-1"], "negative")],
)
def test_a_mistake_gets_one_line(file, options, message, capsys):
    assert main(["risk", file, *options]) == 2
    assert message in capsys.readouterr().err


def test_a_model_without_a_portfolio(capsys):
    assert main(["risk", str(ROOT / "examples" / "jarrow_yu.toml")]) == 2
    assert "[portfolio]" in capsys.readouterr().err


@pytest.mark.slow
def test_the_example(capsys):
    """Contagion adds to the tail, and the contributions add up to the shortfall."""
    found = []
    for more in ([], ["--set", "contagion=1"]):
        example, more = str(ROOT / "examples" / "bank_book.toml"), [*more, "--paths", "4000"]
        assert main(["risk", example, "--level", "0.99", "--format", "json", *more]) == 0
        found.append(json.loads(capsys.readouterr().out))
    shortfalls = [x["expected_shortfall"][0]["value"] for x in found]
    assert shortfalls[0] > shortfalls[1] > found[1]["value_at_risk"][0]["value"]
    assert sum(x["value"] for x in found[0]["contributions"].values()) == pytest.approx(
        shortfalls[0]
    )
