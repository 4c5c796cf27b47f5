import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovcredit as mc
from markovcredit.ratings.order import order_grades

SCALES = [
    list(mc.scales.S_AND_P),
    list(mc.scales.MOODYS),
    ["AAA", "A", "BB", "CCC/C", "D"],
]


def table(labels, default="D"):
    """Every grade goes everywhere, and default absorbs."""
    size = len(labels)
    frame = pd.DataFrame(0.9 * np.eye(size) + 0.1 / size, labels, labels)
    frame.loc[default] = [float(x == default) for x in labels]
    return frame


def histories(labels):
    return pd.DataFrame({"id": range(len(labels)), "time": 1.0, "rating": labels})


def with_downgrades(labels):
    chain = mc.Chain({(x, "D"): 0.1 for x in labels if x != "D"}, labels, default="D")
    contagion = mc.Contagion("source", "target", multiply=2, moves="downgrades")
    return mc.Model([mc.Firm("source", 0.1), mc.RatedFirm("target", chain, labels[0]), contagion])


@pytest.mark.slow
@pytest.mark.parametrize("scale", SCALES)
@given(data=st.data())
def test_tables_histories_and_downgrades_agree(scale, data):
    shuffled = data.draw(st.permutations(scale))
    assert order_grades(shuffled) == scale
    assert list(mc.read_matrix(table(shuffled)).index) == scale
    assert list(mc.estimate.from_matrix(table(shuffled), method="jlt").chain.states) == scale
    assert list(mc.read_histories(histories(shuffled))["rating"].cat.categories) == scale
    with_downgrades(scale)
    if [x for x in shuffled if x != "D"] != scale[:-1]:
        with pytest.raises(mc.InputError, match="not best first") as caught:
            with_downgrades(shuffled)
        assert str(caught.value).endswith(f"states={scale}")


@pytest.mark.parametrize(
    "labels",
    [
        ["2B", "3A", "1C"],
        ["strong", "fair", "D"],
        ["BB", "AA", "watch", "D"],
        list("FEBA"),
    ],
)
def test_labels_on_no_scale_keep_their_order(labels):
    given = table(labels, default=labels[-1])
    assert order_grades(labels) == labels
    assert list(mc.read_matrix(given).index) == labels
    assert list(mc.estimate.from_matrix(given, method="jlt").chain.states) == labels


def test_bare_letters_are_grades_in_a_rating_file_and_anybodys_labels_in_code():
    labels = ["C", "B", "A", "D"]
    assert list(mc.read_matrix(table(labels)).index) == ["A", "B", "C", "D"]
    assert list(mc.estimate.from_matrix(table(labels), method="jlt").chain.states) == labels
    assert with_downgrades(labels).n_states == 8


def test_default_and_withdrawal_come_last_and_ties_stay():
    assert order_grades(["D", "Ba2", "BB", "NR", "Aa1"]) == ["Aa1", "Ba2", "BB", "D", "NR"]


@pytest.mark.parametrize("ordered", [[1, 2, 10], ["A", "b", "C", "E"], ["B", "CCC", "CCC/C"]])
def test_labels_in_no_order_ascend(ordered):
    assert order_grades(set(ordered)) == ordered


def test_words_in_no_order_need_a_scale():
    with pytest.raises(mc.InputError, match="'fair', 'strong' are on no known scale.*scale="):
        mc.read_histories(histories(["strong", "AA", "fair", "D"]))
