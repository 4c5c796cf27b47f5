"""Every cure that a message about rating data offers gives the right fit when it is followed."""

import math

import pandas as pd
import pytest

import markovcredit as mc
from markovcredit.estimate import from_histories, from_matrix
from tests.support.cures import Cure, untested

MODULES = ("data/*.py",)


def actions(*ratings, times=(0, 2), ids=1):
    return pd.DataFrame({"id": ids, "time": times, "rating": ratings})


def table(rows, labels="AD", **attrs):
    frame = pd.DataFrame(rows, list(labels)[: len(rows)], list(labels))
    frame.attrs = attrs
    return frame


# In each, a grade is left for default at the rate 1/2.
STAY = math.exp(-0.5)
HISTORY = actions("A", "D")
TABLE = table([[STAY, 1 - STAY], [0, 1]])
PAST_D = actions("D", "E")
SPELT_OUT = HISTORY.rename(columns={"id": "Issuer"})
WITH_GAP = actions("A", None, "D", times=(0, 1, 2))
CALENDAR = actions("A", "D", times=(2020, 2022))
MANY_LABELS = actions(*range(2001), times=range(2001))


def has_right_rate(chain):
    return list(chain.rates.values()) == pytest.approx([0.5])


def fit(estimator, given, says, *, wrong=None, right=None, mended=None):
    """A row whose cure is other options, or `mended` data."""
    better = given if mended is None else mended
    return Cure(
        lambda: estimator(given, **wrong or {}),
        says,
        lambda: has_right_rate(estimator(better, **right or {}).chain),
    )


def histories(given, says, **changes):
    return fit(from_histories, given, says, **changes)


def matrix(given, says, **changes):
    return fit(from_matrix, given, says, **changes)


ROWS = [
    # Grades.
    histories(MANY_LABELS, "the right one", mended=HISTORY),
    histories(HISTORY, "once", wrong={"scale": [*"AAD"]}, right={"scale": [*"AD"]}),
    histories(HISTORY, "choose from 'B'", wrong={"scale": [*"BD"]}, right={"scale": [*"AD"]}),
    histories(HISTORY, "choose from 'A', 'D'", wrong={"default": "Z"}, right={"default": "D"}),
    histories(PAST_D, "the label that does mean default", right={"default": "E"}),
    # Actions and times.
    histories(SPELT_OUT, "from read_histories", mended=mc.read_histories(SPELT_OUT)),
    histories(WITH_GAP, "incomplete='drop'", mended=mc.read_histories(WITH_GAP, incomplete="drop")),
    histories(HISTORY, "did you mean 'last'", wrong={"censor": "lst"}, right={"censor": "last"}),
    histories(HISTORY, "end after it starts", wrong={"end": -1}, right={"end": 2}),
    histories(CALENDAR, "2005-12-31", wrong={"end": "1/1/2023"}, right={"end": "2023-01-01"}),
    histories(CALENDAR, "end= as text", wrong={"end": 20230101}, right={"end": "2023-01-01"}),
    # Tables.
    matrix(TABLE.reset_index(), "from read_matrix", mended=mc.read_matrix(TABLE.reset_index())),
    matrix(
        table([[STAY**2, 1 - STAY**2]], **{"possible horizons": ["2 years", "5 years"]}),
        "with horizon=",
        right={"horizon": 2},
    ),
    matrix(TABLE, "choose from 'A', 'D'", wrong={"default": "Z"}, right={"default": "D"}),
    matrix(TABLE, "mean 'diagonal'", wrong={"missing": "diag"}, right={"missing": "diagonal"}),
    matrix(
        table([[STAY, 1 - STAY], [0.1, 0.9]]),
        "set its row to zero",
        wrong={"default": "D"},
        right={"default": "D"},
        mended=table([[STAY, 1 - STAY], [0, 0]]),
    ),
    matrix(TABLE[:1].assign(Sum=1.0), "drop it if it is no state", mended=TABLE),
    matrix(table([[STAY, 0, 1 - STAY], [0, 0, 0]], "ABD"), "merge that grade", mended=TABLE),
    matrix(table([[0.9, 0.2]]), "no row may pass 1", mended=TABLE),
    matrix(0.9 * TABLE, "missing='proportional'", right={"missing": "proportional"}),
    Cure(
        lambda: from_matrix(table([[-0.5, 0.5], [0, 0]])),
        "use Chain",
        lambda: has_right_rate(mc.Chain(table([[-0.5, 0.5], [0, 0]]))),
    ),
]


@pytest.mark.parametrize("row", ROWS, ids=[row.says for row in ROWS])
def test_a_cure_works(row):
    row.check()


def test_every_message_with_a_cure_has_a_row():
    errors = [row.error() for row in ROWS]
    assert untested(errors, *MODULES) == []
    assert len(untested(errors[1:], *MODULES)) == 1  # the guard notices a missing row
