import networkx as nx

import markovcredit as mc
from markovcredit.cli import main
from tests.cli.test_solve import JARROW_YU


def test_formulas_as_text(capsys):
    assert main(["formulas", JARROW_YU, "--names", "A"]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "P(A survives to t) = a2*exp(-t*(a1 + b1))/(a2 - b1) - b1*exp(-t*(a1 + a2))/(a2 - b1)",
        "provided that a2 != b1",
    ]
    main(
        [
            "formulas",
            JARROW_YU,
            "--values",
            "--what",
            "default-count",
            "eigen",
            "matrix",
            "generator",
        ]
    )
    assert "P(0 defaults by t) = exp(-t/20)" in capsys.readouterr().out


def test_names_are_escaped_in_latex(tmp_path, capsys):
    mc.write_model(mc.Model([mc.Firm(r"AT&T \input{x}", 1)]), tmp_path / "m.toml")
    main(["formulas", str(tmp_path / "m.toml"), "--format", "latex"])
    assert (
        r"P(AT\&T \textbackslash{}input\{x\} survives to t)} = e^{- t}" in capsys.readouterr().out
    )


def test_graph(tmp_path):
    out = str(tmp_path / "g.graphml")
    assert main(["graph", JARROW_YU, out, "--symbols", "--max-defaults", "1"]) == 0
    assert sorted(rate for *_, rate in nx.read_graphml(out).edges(data="rate")) == ["a1", "b1"]
    assert main(["graph", JARROW_YU, out, "--influence"]) == 0
    assert list(nx.read_graphml(out).edges) == [("A", "B"), ("B", "A")]
