"""Every cure that a message about rating labels offers works when it is followed."""

import pandas as pd
import pytest

import markovcredit as mc
from tests.support.cures import Cure, untested

MODULES = ("ratings/*.py",)

NAMED = pd.DataFrame({"id": 1, "time": [0, 1], "rating": ["Weak", "Strong"]})
ENDS = ["Up", "Dead", "Gone"]
TWO_ENDS = pd.DataFrame([[0.7, 0.1, 0.2], [0, 1, 0], [0, 0, 1]], ENDS, ENDS)


def grades_in_book(rating):
    book = pd.DataFrame({"name": ["X"], "rating": [rating], "ead": [1], "lgd": [0.5]})
    return mc.read_portfolio(book, scale=["BBB+", "BBB-", "D"])["rating"].tolist()


def grades_in_history(**options):
    return mc.read_histories(NAMED, **options)["rating"].cat.categories.tolist()


def fitted(**options):
    return mc.estimate.from_matrix(TWO_ENDS, **options).chain


ROWS = [
    Cure(
        lambda: grades_in_book("Baa"),
        "give it as one of them",
        lambda: grades_in_book("BBB-") == ["BBB-"],
    ),
    Cure(
        grades_in_history,
        "best first, with scale=",
        lambda: grades_in_history(scale=["Strong", "Weak"]) == ["Strong", "Weak"],
    ),
    Cure(
        fitted,
        "as in default='Gone'",
        lambda: mc.default_probability(fitted(default="Gone"), "Up", 1) == pytest.approx(0.2),
    ),
    Cure(fitted, "default=False", lambda: fitted(default=False).default is None),
]


@pytest.mark.parametrize("row", ROWS, ids=[row.says for row in ROWS])
def test_a_cure_works(row):
    row.check()


def test_every_message_with_a_cure_has_a_row():
    errors = [row.error() for row in ROWS]
    assert untested(errors, *MODULES) == []
    assert len(untested(errors[1:], *MODULES)) == 1  # the guard notices a missing row
