import json
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
import sympy

import markovcredit as mc
from markovcredit import graph

NAMES = ['AT&T "Inc" <1>', "Société Générale", "a\\n &amp; $x$\\"]
NUMERIC = mc.Model.from_matrix(0.01 * np.arange(1, 10).reshape(3, 3), NAMES)
SYMBOLIC = mc.Model.from_matrix(sympy.Matrix(3, 3, sympy.symbols("a1:10")), NAMES)
READERS = {
    "graphml": nx.read_graphml,
    "gexf": nx.read_gexf,
    "json": lambda path: nx.node_link_graph(json.loads(path.read_text()), edges="edges"),
}


@pytest.mark.parametrize("ending", READERS)
def test_networkx_reads_the_file_back(tmp_path, ending):
    path = tmp_path / f"g.{ending}"
    graph.write(NUMERIC, path, 5)
    found = READERS[ending](path)
    assert [found.nodes["D, N, D"][name] for name in NAMES] == ["D", "N", "D"]
    assert found.nodes["N, N, N"]["probability"] == pytest.approx(np.exp(-0.75))
    assert found.edges["N, N, N", "D, N, N"]["movers"] == NAMES[0]
    np.testing.assert_array_equal(
        graph.from_networkx(found).generator, NUMERIC.to_chain().generator
    )
    graph.write(SYMBOLIC, path)
    assert READERS[ending](path).edges["D, N, N", "D, D, N"]["rate"] == "a4 + a5"


def test_states_that_print_the_same_stay_apart(tmp_path):
    graph.write(
        mc.Chain({(1, "1"): mc.Steps([1], [1, 2]), ("1", "\0"): lambda t: t}),
        tmp_path / "g.graphml",
    )
    assert len(nx.read_graphml(tmp_path / "g.graphml")) == 3


@pytest.mark.parametrize("ending", ["graphml", "gexf", "svg"])
def test_xml_opens_whatever_the_names_hold(tmp_path, ending):
    forbidden = "\x00\x0b\ud800\ufffe\uffff"
    chain = mc.Chain({(f"A{forbidden}", "D"): sympy.Symbol("a\ufffe")})
    firms = [mc.RatedFirm(f"X{forbidden}", chain, f"A{forbidden}"), mc.Firm("Y", 0.1)]
    model = mc.Model([*firms, mc.Contagion(f"X{forbidden}", "Y", add=0.1)])
    for drawn in (chain, model, graph.influence(model)):
        graph.write(drawn, tmp_path / f"g.{ending}")
        root = ElementTree.parse(tmp_path / f"g.{ending}").getroot()
        assert r"\x00\x0b\ud800\ufffe\uffff" in ElementTree.tostring(root, "unicode")


def svg_text(content):
    return "\n".join(
        "".join(x.itertext()) for x in ElementTree.fromstring(content).findall(".//{*}text")
    )


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_graphviz_reads_the_dot_file(tmp_path):
    graph.write(SYMBOLIC, tmp_path / "g.dot")
    shown = svg_text(subprocess.check_output(["dot", "-Tsvg", tmp_path / "g.dot"]))
    assert all(f"{name}: D" in shown for name in NAMES)
    assert "a4 + a5" in shown


def test_mermaid_labels_hold_no_markup(tmp_path):
    graph.write(NUMERIC, tmp_path / "g.mmd")
    label = re.search(r'n0\("([^"]*)"\)', (tmp_path / "g.mmd").read_text(encoding="utf-8"))[1]
    lines = [re.sub(r"#(\d+);", lambda m: chr(int(m[1])), x) for x in label.split("<br/>")]
    assert lines == [f"{name}: N" for name in NAMES]


@pytest.mark.filterwarnings("error")
def test_mermaid_warns_from_the_first_character_too_many(tmp_path):
    path = tmp_path / "g.mmd"

    def written(label):
        graph.write(mc.Chain({(label, "D"): 0.1}), path)
        return len(path.read_text(encoding="utf-8"))

    room = 50_000 - written("x") + 1
    assert written("é" * room) == 50_000
    with pytest.warns(UserWarning, match="maxTextSize.* has 50,001"):
        assert written("é" * (room + 1)) == 50_001
    with pytest.warns(UserWarning, match="has 50,001"):  # JavaScript counts this one twice.
        assert written("é" * (room - 1) + "\N{BANK}") == 50_000


@pytest.mark.filterwarnings("error")
def test_the_cures_for_a_long_mermaid_file_work(tmp_path):
    path = tmp_path / "g.mmd"
    model = mc.Model([mc.Firm(f"{i} " + "long " * 40, 0.1) for i in range(6)])
    with pytest.warns(UserWarning, match="max_defaults= or names=, or write .dot"):
        graph.write(model, path)
    graph.write(model, path, max_defaults=2)
    graph.write(model, path, names=model.names[:3])
    graph.write(model, tmp_path / "g.dot")

    links = graph.influence(mc.Model([mc.Firm(x * 30_000, 0.1) for x in "AB"]))
    with pytest.warns(UserWarning, match=r"subgraph\(names\)"):
        graph.write(links, path)
    graph.write(links.subgraph(["A" * 30_000]), path)


def test_mermaid_raises_from_the_first_edge_too_many(tmp_path):
    pairs = [(i, j) for i in range(23) for j in range(23) if i != j]
    graph.write(mc.Chain(dict.fromkeys(pairs[:500], 0.1)), tmp_path / "g.mmd")
    with pytest.raises(mc.TooLargeError, match="holds 500 edges.*write .graphml"):
        graph.write(mc.Chain(dict.fromkeys(pairs[:501], 0.1)), tmp_path / "g.mmd")
    assert (tmp_path / "g.mmd").read_text(encoding="utf-8").count("-->") == 500


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "start"), [("svg", b"<?xml"), ("png", b"\x89PNG"), ("pdf", b"%PDF")]
)
def test_pictures_are_repeatable(tmp_path, ending, start):
    for name in "ab":
        graph.write(SYMBOLIC, tmp_path / f"{name}.{ending}")
    content = (tmp_path / f"a.{ending}").read_bytes()
    assert content.startswith(start)
    assert content == (tmp_path / f"b.{ending}").read_bytes()
    assert ending != "svg" or all(name in svg_text(content) for name in NAMES)


def test_errors_name_the_cure(tmp_path, monkeypatch):
    with pytest.raises(mc.InputError, match="did you mean '.graphml'"):
        graph.write(NUMERIC, tmp_path / "g.grapml")
    with pytest.raises(mc.TooLargeError, match="max_defaults"):
        graph.write(mc.Model.from_matrix(np.eye(8)), tmp_path / "g.png")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"markovcredit\[plot\]"):
        graph.write(NUMERIC, tmp_path / "g.png")
    assert not list(tmp_path.iterdir())
