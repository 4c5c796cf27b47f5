"""The roles of a history are checked against what follows from them.

In a file's text, "|" ends a line.
"""

import ast
import re

import pytest

import markovcredit as mc
from tests.support.history_files import rows

pytestmark = pytest.mark.filterwarnings("error::markovcredit.DataWarning")

ALTERNATING = "1,0,BBB,{0}|1,1,BB,{1}|1,2,BBB,{0}|1,3,BB,{1}"


def offered(message):
    """The arguments of each cure that a warning spells out."""
    cures = re.split(r"; or\b|\. (?=[A-Z])", str(message))
    found = [re.findall(r"(\w+)=(\{.*?\}|\[.*?\]|'.*?')", cure) for cure in cures]
    return [{name: ast.literal_eval(value) for name, value in x} for x in found if x]


@pytest.mark.parametrize("heading", ["Number of agencies", "agency_count", "n_raters"])
def test_a_count_does_not_split_issuers(read, heading):
    found = read(f"id,t,rating,{heading}|{ALTERNATING.format(1, 2)}")
    assert rows(found) == "1,0,BBB|1,1,BB|1,2,BBB|1,3,BB"


def test_a_split_that_leaves_no_transition_needs_the_names_of_agencies(read):
    with pytest.raises(mc.InputError, match="no rating would then change"):
        read(f"id,t,rating,agency|{ALTERNATING.format(1, 2)}")
    found = read(f"id,t,rating,agency|{ALTERNATING.format('Fitch', 'DBRS')}")
    assert rows(found) == "1 & DBRS,1,BB|1 & DBRS,3,BB|1 & Fitch,0,BBB|1 & Fitch,2,BBB"


def test_recoded_ratings_part_no_series(read):
    text = "X,S&P,0,BB,9,|X,Fitch,1,B,9,6|X,S&P,2,B,6,6|X,Fitch,3,BB,6,9|X,S&P,4,BB,9,9"
    text += "|X,Fitch,5,B,9,6"
    found = read(f"id,agency,t,rating,S&P,Fitch|{text}")
    assert found["rating"].tolist() == ["B", "BB", "B", "BB", "B", "BB"]


@pytest.mark.parametrize("flags", [("True", "False"), (1, 0)])
def test_a_flag_is_not_a_numbered_rating(read, flags):
    text = "id,year,rating,lastRating|1,2019,1,{0}|2,2020,3,{1}|3,2021,2,{0}".format(*flags)
    assert rows(read(text)) == "1,2019,1|2,2020,3|3,2021,2"


def test_lone_rows_with_a_second_rating_are_a_question(read):
    text = "id,year,grade,vg|1,2020,3,2|2,2021,2,3|3,2021,2,1|4,2022,3,3"
    with pytest.raises(mc.InputError, match="'vg': 'previous rating'.*entered=2019"):
        read(text)
    found = read(text, roles={"vg": "previous rating"}, entered=2019)
    assert (found.groupby("id")["rating"].nunique() - 1).sum() == 3


@pytest.mark.parametrize(
    "text",
    [
        "id,borrower,t,rating|11,1,0,A|12,1,1,B|13,2,0,A",
        "id,t,rating,now|1,0,A,A|1,1,A,B|2,0,A,A",
    ],
)
def test_no_transition_warns_of_the_column_that_would_give_some(read, text):
    with pytest.warns(mc.DataWarning, match="there is no transition") as caught:
        found = read(text)
    with pytest.warns(mc.DataWarning) as fitting:
        mc.estimate.from_histories(found)
    assert any("every fitted rate is zero" in str(x.message) for x in fitting)

    use, leave = offered(caught[0].message)
    assert rows(read(text, **use)) == "1,0,A|1,1,B|2,0,A"
    assert read(text, **leave).equals(found)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("dpd", (0, 45, 120, 0)),
        ("z", (0, 45, 120, 0)),
        ("Klasse", ("Current", "Late", "NPL", "Current")),
        ("bucket", ("Current", "30-59 DPD", "90+ DPD", "Current")),
    ],
)
def test_defaults_in_an_unused_column_warn_and_can_be_counted(read, heading, cells):
    text = "id,t,rating,{}|1,0,A,{}|1,1,B,{}|1,2,B,{}|2,0,A,{}".format(heading, *cells)
    text += f"|1,3,B,{cells[2]}"
    with pytest.warns(mc.DataWarning, match=f"line 4 has .* under '{heading}'") as caught:
        read(text)
    use, leave = offered(caught[0].message)
    found = read(text, **use)
    assert found["rating"].tolist() == ["A", "B", *[found.attrs["default"]] * 2, "A"]
    assert rows(read(text, **leave)) == "1,0,A|1,1,B|1,2,B|1,3,B|2,0,A"
    assert len(read(text.replace("1,2,B", "1,2,D"))) == 5


def test_a_rarer_word_for_default_beside_a_usual_one_warns(read):
    text = "id,t,rating,status|1,0,A,Open|1,1,A,Default|2,0,A,Open|2,1,A,NPL"
    with pytest.warns(mc.DataWarning, match="not counted.*default='NPL'"):
        assert rows(read(text)) == "1,0,A|1,1,D|2,0,A|2,1,A"
    assert rows(read(text, default="NPL")) == "1,0,A|1,1,NPL|2,0,A|2,1,NPL"


def test_a_scale_keeps_grades_apart_that_differ_by_a_mark(read):
    found = read("id,t,rating|1,0,BB|1,9,D|2,0,bb *-|3,0,BB*|3,1,D", scale=["BB", "BB*", "D"])
    rates = mc.estimate.from_histories(found, end=10).chain.rates
    assert rates == pytest.approx({("BB", "D"): 1 / 19, ("BB*", "D"): 1})


def test_a_scale_that_runs_past_d_makes_it_a_grade(read):
    text, scale = "id,t,rating,defaulted|1,0,C,0|1,1,D,0|1,3,D,1", list("CDE")
    assert rows(read(text, scale=scale)) == "1,0,C|1,1,D|1,3,Default"
    assert read("id,t,rating|1,0,C|1,1,D", scale=scale).attrs["default"] is False


@pytest.mark.parametrize("heading", ["RAC", "rating_action_class", "x"])
def test_the_withdrawals_of_rule_17g7(read, heading):
    text = f"id,t,rating,{heading}|1,0,A,HS|1,1,WR,WD|2,0,A,NW|2,1,A,WE|3,0,A,NW|3,1,NR,WO"
    assert rows(read(text)) == "1,0,A|1,1,D|2,0,A|2,1,NR|3,0,A|3,1,NR"
    assert "D" not in rows(read(text, roles={heading: "ignore"}))


def test_the_element_names_of_rule_17g7_need_no_roles(read):
    lines = [
        "RAN,FCD,OSC,OBNAME,LEI,IP,R,RAD,RAC,ROL,RTT",
        "Fitch,2024-01-05,Corporate,Oak,,true,BB,2000-01-01,NW,Stable,Long Term",
        "Fitch,2024-01-05,Corporate,Oak,,true,B,2004-01-01,DG,Negative,Long Term",
        "Fitch,2024-01-05,Corporate,Oak,,true,WD,2008-01-01,WD,,Long Term",
    ]
    assert rows(read("|".join(lines))) == "Oak,2000,BB|Oak,2004,B|Oak,2008,D"


def test_a_european_wd_is_any_withdrawal(read):
    found = read("id,t,rating,action type|1,0,A,NW|1,1,A,WD|2,0,A,NW|2,1,B,DG")
    assert rows(found) == "1,0,A|1,1,NR|2,0,A|2,1,B"


def test_numbered_columns_take_the_times_that_they_are_given(read):
    text = "id,PAY_1,PAY_2|1,B,A|2,A,A"
    roles = {"PAY_1": "rating at 2005-07", "PAY_2": "rating at 2005-04"}
    found = read(text, roles=roles)
    assert rows(found) == "1,2005.25,A|1,2005.5,B|2,2005.25,A|2,2005.5,A"
    assert read(text, roles=found.attrs["roles"]).equals(found)


def test_a_doubtful_decimal_mark_warns(read):
    text = "id;years;rating|1;1,250;A|1;2,500;B"
    with pytest.warns(mc.DataWarning, match="read as 1250, and may be 1.25"):
        read(text)
    assert read(text, decimal=",")["time"].tolist() == [1.25, 2.5]
    assert read(text, decimal=".")["time"].tolist() == [1250, 2500]


def test_d_beside_another_default_is_a_question(read):
    text = "id,t,grade|1,0,C|1,1,D|1,2,Default"
    with pytest.raises(mc.InputError, match="whether D is a default"):
        read(text)
    for cure in ({"default": "Default"}, {"scale": [*"ABCD", "Default"]}):
        assert rows(read(text, **cure)) == "1,0,C|1,1,D|1,2,Default"


@pytest.mark.parametrize(
    ("heading", "no", "yes"), [("defaulted", 0, 1), ("status", "Current", "Default")]
)
def test_a_d_that_performs_warns(read, heading, no, yes):
    text = f"id,t,grade,{heading}|1,0,C,{no}|1,1,D,{no}|2,0,B,{no}|2,1,B,{yes}"
    with pytest.warns(mc.DataWarning, match="D is read as default") as caught:
        read(text)
    confirmed, graded = offered(caught[0].message)
    assert rows(read(text, **confirmed)) == "1,0,C|1,1,D|2,0,B|2,1,D"
    assert rows(read(text, **graded)) == "1,0,C|1,1,D|2,0,B|2,1,Default"


def test_a_branch_headed_agency_warns(read):
    text = "id,t,rating,Agency|1,0,A,Lyon|1,1,B,Lyon|1,2,C,Paris"
    with pytest.warns(mc.DataWarning, match="names no known rating agency.*'ignore'"):
        read(text)
    assert rows(read(text, roles={"Agency": "ignore"})) == "1,0,A|1,1,B|1,2,C"


@pytest.mark.parametrize(
    "text",
    [
        "RowID,Loan,t,rating|1,X,0,A|2,X,1,B",
        "rating_id,bond_id,t,rating|1,X,0,A|2,X,1,B",
        "ISSNAME,CUSIP,t,R,RAC|Oak,X,0,A,NW|Oak,X,1,B,DG",
    ],
)
def test_the_issuer_is_not_the_number_of_the_row(read, text):
    assert rows(read(text)) == "X,0,A|X,1,B"


def test_the_labels_that_mean_default_may_be_an_iterator(read):
    found = read("id,t,rating|1,0,A|1,1,B|1,2,X", default=iter(["X"]))
    assert found.attrs["default"] == "X"
