"""Every cure that a graph offers gives the right graph when it is followed."""

import json
import tempfile
import warnings
from itertools import permutations
from pathlib import Path

import networkx as nx
import pytest

import markovcredit as mc
from markovcredit import graph
from markovcredit.errors import spelling_keywords
from tests.support.cures import Cure, untested

MODULES = ("graph/**/*.py",)

DENSE_CHAIN = mc.Chain(dict.fromkeys(permutations(range(23), 2), 0.1))
LONG_NAME = "x" * 50_000


def firms(size):
    return mc.Model([mc.Firm(i, 0.1) for i in range(size)])


def sector(size):
    names = list(range(size))
    return mc.Model([*firms(size).parts, mc.Contagion(names, names, add=0.1)])


def written(source, ending, *arguments, **options):
    """The text of the file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"graph{ending}")
        graph.write(source, path, *arguments, **options)
        return path.read_text(encoding="utf-8")


def n_boxes(source, **options):
    """The number of plain boxes in a Mermaid file."""
    return written(source, ".mmd", **options).count('("')


def graphml(source):
    return nx.parse_graphml(written(source, ".graphml"))


CURES = {
    "a misspelt ending": Cure(
        lambda: written(firms(2), ".grapml"), "'.graphml'", lambda: len(graphml(firms(2))) == 4
    ),
    "options beside a graph": Cure(
        lambda: written(graph.to_networkx(firms(2)), ".json", max_defaults=1),
        "to_networkx",
        lambda: (
            len(json.loads(written(graph.to_networkx(firms(2), max_defaults=1), ".json"))["nodes"])
            == 3
        ),
    ),
    "too many states, with fewer defaults": Cure(
        lambda: graph.to_networkx(firms(20)),
        "max_defaults=",
        lambda: len(graph.to_networkx(firms(20), max_defaults=1)) == 21,
    ),
    "too many states, with fewer names": Cure(
        lambda: written(firms(9), ".mmd"), "names=", lambda: n_boxes(firms(9), names=[0, 1]) == 4
    ),
    "too many states, as influences": Cure(
        lambda: written(firms(9), ".mmd"),
        r"graph.influence\(model\), or the command's --influence",
        lambda: n_boxes(graph.influence(firms(9))) == 9,
    ),
    "a chain, which has no names to leave out": Cure(
        lambda: written(DENSE_CHAIN, ".mmd"),
        "^write .graphml$",
        lambda: graphml(DENSE_CHAIN).size() == 23 * 22,
    ),
    "a graph, which takes no options": Cure(
        lambda: written(graph.to_networkx(firms(7)), ".svg"),
        "^write .graphml$",
        lambda: len(graphml(graph.to_networkx(firms(7)))) == 2**7,
    ),
    "too many names for a picture": Cure(
        lambda: written(graph.influence(firms(65)), ".svg"),
        r"subgraph\(names\), or write .dot",
        lambda: written(graph.influence(firms(65)), ".dot").count("fillcolor") == 65,
    ),
    "too many states to classify": Cure(
        lambda: graph.absorbing_classes(firms(20)),
        "^ask about a smaller model$",
        lambda: graph.absorbing_classes(firms(2)) == [{("D", "D")}],
    ),
    "too many influences": Cure(
        lambda: graph.influence(sector(1100)),
        "a few names from each list",
        lambda: graph.influence(sector(3)).size() == 6,
    ),
}


def too_long_for_mermaid():
    """The warning is a plain UserWarning, which a `Cure` does not catch."""
    with warnings.catch_warnings(), pytest.raises(UserWarning) as caught:
        warnings.simplefilter("error", UserWarning)
        written(mc.Chain({(LONG_NAME, "D"): 0.1}), ".mmd")
    return caught.value


def test_a_chain_that_is_too_long_for_mermaid_is_written_as_dot():
    assert str(too_long_for_mermaid()).endswith("; write .dot")
    assert LONG_NAME in written(mc.Chain({(LONG_NAME, "D"): 0.1}), ".dot")


def test_options_are_spelled_as_the_caller_types_them():
    with spelling_keywords(lambda name, _: f"--{name}"), pytest.raises(mc.TooLargeError) as caught:
        graph.to_networkx(firms(20))
    assert "--max_defaults or --names" in caught.value.cure


@pytest.mark.parametrize("cure", CURES.values(), ids=CURES)
def test_a_cure_works(cure):
    cure.check()


def test_every_cure_is_tested():
    errors = [cure.error() for cure in CURES.values()]
    assert untested([*errors, too_long_for_mermaid()], *MODULES) == []
