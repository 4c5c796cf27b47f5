import json
import re
import shutil
import subprocess
from collections import Counter
from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest
import sympy
from hypothesis import given

import markovcredit as mc
from markovcredit import graph
from markovcredit.graph.drawing import draw
from markovcredit.graph.influence_diagram import influence_diagram
from markovcredit.graph.state_diagram import state_diagram
from tests.conftest import ROOT
from tests.graph.test_formats import NUMERIC, READERS, SYMBOLIC, svg_text
from tests.support import reference

TIMES, MINUS = "\N{MULTIPLICATION SIGN}", "\N{MINUS SIGN}"
BANKS, OIL = [f"Bank {i}" for i in range(4)], [f"Oil {i}" for i in range(70)]
CYCLE = mc.Chain({("boom", "bust"): 0.2, ("bust", "boom"): 0.8})
BOOK = mc.Model(
    [
        mc.Factor("economy", CYCLE, "boom"),
        *(mc.Firm(name, 0.01) for name in BANKS + OIL),
        mc.Pool("SMEs", 100, 0.02),
        mc.Contagion("SMEs", "SMEs", add=0.001),
        mc.Contagion("economy", [*BANKS, *OIL, "SMEs"], multiply=3, when="bust"),
        *(mc.Contagion(names, names, add=0.01) for names in (BANKS, OIL)),
        mc.Contagion("Bank 0", "SMEs", add=0.05),
        mc.Shock(OIL, {"bust": 0.02}, given="economy"),
    ]
)
NOTCHES = mc.Chain(
    {(i, j): 0.3 ** abs(i - j) for i in range(17) for j in range(18) if i != j}, default=17
)


def test_amounts_are_as_the_model_gives_them():
    a, b = sympy.symbols("a b")
    parts = [
        *(mc.Firm(name, 0.1) for name in "ABC"),
        mc.Contagion("A", "B", add=-0.05, multiply=2),
        mc.Contagion("B", "C", multiply=a + b, moves="all"),
        mc.Contagion("C", "A", add={"N": 0.01, "D": 0.02}),
    ]
    assert nx.get_edge_attributes(graph.influence(mc.Model(parts)), "amounts") == {
        ("A", "B"): (f"{MINUS}0.05", f"{TIMES}2"),
        ("B", "C"): (f"{TIMES}(a + b) on all rates",),
        ("C", "A"): ("+0.01 in N, +0.02 in D",),
    }


@given(reference.seeds)
def test_groups_stand_for_exactly_the_pairs_of_the_model(seed):
    rng, names = np.random.default_rng(seed), list("ABCDEFGH")
    lists = [names, names[:3], names[3:6], names[2:5], names[:6], ["A"], ["H"]]
    parts, expected = [mc.Firm(name, 0.1) for name in names], Counter()
    for _ in range(rng.integers(1, 7)):
        sources, targets = (lists[i] for i in rng.integers(len(lists), size=2))
        if len(sources) > 1 or sources != targets:
            amount = int(rng.integers(1, 3))
            parts.append(mc.Contagion(sources, targets, add=amount))
            expected.update((a, b, f"+{amount}") for a, b in product(sources, targets) if a != b)
    links = graph.influence(mc.Model(parts))
    if seed % 2 and links.edges:
        cut = list(links.edges)[rng.integers(links.size())]
        links.remove_edge(*cut)
        expected = Counter({key: n for key, n in expected.items() if key[:2] != cut})
    diagram = influence_diagram(links)
    shown = [(x.tail, x.head, line) for x in diagram.arrows for line in x.lines]
    for key, group in (diagram.boxes | diagram.frames).items():
        shown += [(key, key, x.removeprefix("within: ")) for x in group.notes if "within" in x]
    assert Counter((a, b, x) for s, t, x in shown for a in s for b in t if a != b) == expected


def test_width_follows_the_logarithm_of_the_rate(jlt):
    diagram = state_diagram(graph.to_networkx(jlt), named=False)
    arrows = sorted(diagram.arrows, key=lambda arrow: arrow.data["rate"])
    widths = [arrow.stroke.width for arrow in arrows]
    assert widths == sorted(widths)
    assert widths[-1] > 5 * widths[0]
    for rate, stroke in diagram.legend["Rate"].items():
        slower = sum(arrow.data["rate"] < float(rate) for arrow in arrows)
        assert widths[slower - 1] <= stroke.width <= widths[slower]


def test_the_legend_says_what_a_picture_leaves_out():
    diagram = state_diagram(graph.to_networkx(NOTCHES), named=False)
    labelled, drawn = map(float, re.findall(r"under (\S+)", diagram.footnote))
    for arrow in diagram.arrows:
        rate = np.inf if arrow.head == 17 else arrow.data["rate"]
        assert (arrow.minor, arrow.negligible) == (rate < labelled, rate < drawn)


def test_no_label_hides_another(jlt):
    models = NUMERIC, BOOK, mc.read_model(ROOT / "examples" / "supply_chain.toml")
    diagrams = [influence_diagram(graph.influence(model)) for model in models]
    diagrams += [state_diagram(graph.to_networkx(x), named=False) for x in (jlt, NOTCHES, SYMBOLIC)]
    for diagram in diagrams:
        boxes = [text.get_window_extent() for text in draw(diagram).axes[0].texts]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize("ending", ["svg", "mmd", "dot"])
def test_every_drawn_format_shows_sectors_and_amounts(tmp_path, ending):
    path = tmp_path / f"g.{ending}"
    graph.write(graph.influence(BOOK), path)
    shown = path.read_text(encoding="utf-8")
    for words in ("70 names", "pool of 100", "within: +0.001", "+0.05", "rate 0.02 in bust"):
        assert words in shown
    assert shown.count(f"{TIMES}3") == 1


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_graphviz_draws_clusters_and_widths(tmp_path):
    path = tmp_path / "g.dot"
    graph.write(graph.influence(BOOK), path)
    run = subprocess.run(["dot", "-Tsvg", path], capture_output=True, check=True)
    assert not run.stderr
    assert svg_text(run.stdout).count("within: +0.01") == 2
    graph.write(NUMERIC, path)
    edges = json.loads(subprocess.check_output(["dot", "-Tjson", path]))["edges"]
    widths = [float(x["penwidth"]) for x in sorted(edges, key=lambda x: float(x["rate"]))]
    assert widths == sorted(widths)
    assert widths[0] < widths[-1]


@pytest.mark.parametrize("ending", READERS)
def test_data_files_keep_every_pair(tmp_path, ending):
    links, path = graph.influence(BOOK), tmp_path / f"g.{ending}"
    graph.write(links, path)
    found = READERS[ending](path)
    assert set(found.edges) == set(links.edges)
    assert found.edges["Bank 0", "SMEs"]["amounts"] == "+0.05"


def test_too_many_different_names_raise_with_the_cure(tmp_path):
    with pytest.raises(mc.TooLargeError, match="subgraph"):
        graph.write(graph.influence(mc.Model.from_matrix(np.tri(40))), tmp_path / "g.svg")


def test_parallel_edges_all_show(tmp_path):
    edges = [("A", "B", {"rate": 0.13}), ("A", "B", {"rate": 0.17}), ("A", "B", {"rate": 0.9})]
    graph.write(nx.MultiDiGraph(edges), tmp_path / "g.svg")
    assert "0.13\n0.17\n0.9" in svg_text((tmp_path / "g.svg").read_bytes())
