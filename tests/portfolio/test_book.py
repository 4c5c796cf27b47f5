from itertools import pairwise

import pandas as pd
import pytest

import markovcredit as mc

LETTERS = "AAA AA A BBB BB B CCC D"
NOTCHED, MOODYS = " ".join(mc.scales.S_AND_P), " ".join(mc.scales.MOODYS)


def chain_of(grades):
    states = grades.split()
    return mc.Chain(dict.fromkeys(pairwise(states), 0.1))


@pytest.mark.parametrize(
    ("grades", "rating", "grade"),
    [
        *((LETTERS, x, "BBB") for x in ("BBB-", "Baa3", "Baa", "bbb+", "BBB (high)")),
        *((LETTERS, x, "CCC") for x in ("CC", "Ca", "Caa1", "CCC/C")),
        (LETTERS, "SD", "D"),
        ("Aaa Aa A Baa Ba B Caa-C Default", "CC", "Caa-C"),
        ("A B Bankrupt", "D", "Bankrupt"),
        ("BBB+ BBB BBB- CCC/C D", "CCC+", "CCC/C"),
        (NOTCHED, "Baa3", "BBB-"),
        (MOODYS, "BBB", "Baa2"),
        ("1 2 3", 2, "2"),
        *((NOTCHED, x, None) for x in ("Baa", "Aa", "CCC/C")),
        ("A BBB BB D", "B", None),
        ("BBB+ BBB D", "BBB-", None),
        (LETTERS, "good", None),
        (LETTERS, "NR", None),
    ],
)
def test_a_rating_goes_to_the_one_grade_that_takes_it_in(grades, rating, grade):
    book, chain = pd.DataFrame({"rating": [rating]}, ["X"]), chain_of(grades)
    if grade is None:
        with pytest.raises(mc.InputError, match=r"row 1 of the book \('X'\)"):
            mc.portfolio.firms(book, chain)
    else:
        assert mc.portfolio.firms(book, chain) == [mc.RatedFirm("X", chain, grade)]


def test_ratings_and_pds_row_by_row():
    columns = {"rating": ["CCC", "NR", None, None, "D", "A"], "pd": [0.3, 1e-12, 0, 1, 0.2, 1]}
    book, chain = pd.DataFrame(columns), chain_of(LETTERS)
    before = book.copy()
    for given, first in (
        (None, 0.3),
        (chain, 0.09516258196404),
        (mc.Steps([2], [chain] * 2), 0.09516258196404),
    ):
        model = mc.Model(mc.portfolio.firms(book, given))
        found = [mc.default_probability(model, name, 1) for name in book.index]
        assert found == pytest.approx([first, 1e-12, 0, 1, 1, 1], rel=1e-9, abs=0)
    pd.testing.assert_frame_equal(book, before)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"rating": ["A"]}, "'X'.*give the chain"),
        ({"pd": [None]}, "'X'.*no rating and no pd"),
        ({"pd": [2.0]}, "pd of 'X'.*between 0 and 1"),
        ({"PD": [0.1]}, "no column 'rating' or 'pd'"),
    ],
)
def test_a_bad_book(columns, message):
    with pytest.raises(mc.InputError, match=message):
        mc.portfolio.firms(pd.DataFrame(columns, ["X"]))


def test_from_a_file_to_its_risk(tmp_path):
    (tmp_path / "book.csv").write_text("name,pd,ead,lgd\nA,1%,100,45%\nB,100%,10,50%\n")
    book = mc.read_portfolio(tmp_path / "book.csv")
    economy = mc.Factor("economy", mc.Chain({("boom", "bust"): 0.2}), "bust")
    stress = mc.Contagion("economy", book.index, when="bust", multiply=3, moves="downgrades")
    risk = mc.portfolio.risk(mc.Model([*mc.portfolio.firms(book), economy, stress]), 1, book)
    assert risk.expected_loss.value == pytest.approx(5 + 45 * (1 - 0.99**3))
    assert risk.contributions(0.999)["value"].tolist() == pytest.approx([45, 5])
