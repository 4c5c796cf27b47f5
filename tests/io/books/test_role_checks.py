"""A book's roles are checked against its other columns."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import markovcredit as mc
from markovcredit.cli import main

pytestmark = pytest.mark.filterwarnings("error::markovcredit.DataWarning")

PDS = [0.01, 0.02, 0.04, 0.08, 0.15]


def tape(**columns):
    size = len(next(iter(columns.values())))
    plain = {"Loan": [f"n{i}" for i in range(size)], "Balance": 1000, "LGD": 0.5, "Maturity": 1}
    return pd.DataFrame({"PD": 0.02} | plain | columns).rename(columns={"Loan": "Name"})


def expected_loss(book, chain=None):
    model = mc.Model(mc.portfolio.firms(book, chain))
    return mc.portfolio.risk(model, 1, book).expected_loss.value


def stages(book):
    return mc.portfolio.expected_credit_loss(book, None, 0.03)["stage"].tolist()


@pytest.mark.parametrize(
    ("grades", "scale"),
    [
        ("A B C D E", None),
        ("a b c d g", None),
        ("A+ B- C D E", None),
        ("A C D+ D D-", None),
        ("A1 B3 C5 D2 F1", None),
        ("A B C D D", list("ABCDEFG")),
        ("A B C D D", ["A", "B", "C", "D", "Watch"]),
    ],
)
def test_d_is_a_grade_on_a_scale_that_runs_past_it(grades, scale):
    book = mc.read_portfolio(tape(Grade=grades.split(), PD=PDS), scale=scale, loans=True)
    assert expected_loss(book) == pytest.approx(150)
    assert expected_loss(book[3:4]) == pytest.approx(40)
    assert stages(book) == [1] * 5


def test_a_book_made_by_hand_follows_the_same_rule():
    book = pd.DataFrame({"rating": list("ABCDE"), "pd": PDS, "exposure": 1000, "lgd": 0.5})
    assert expected_loss(book) == pytest.approx(150)
    assert stages(book.assign(maturity=1)) == [1] * 5
    with pytest.warns(mc.DataWarning, match=r"read_portfolio\(book, default=False\)"):
        assert expected_loss(book[:4]) == pytest.approx(535)
    assert expected_loss(mc.read_portfolio(book[:4], name=False, default=False)) == pytest.approx(
        75
    )


def test_default_beside_a_grade_d_keeps_its_name():
    book = mc.read_portfolio(tape(Grade=["C", "D", "E", "default"], PD=[0.04, 0.08, 0.15, None]))
    assert book["rating"].tolist() == ["C", "D", "E", "Default"]
    assert expected_loss(book) == pytest.approx(635)

    own = mc.Chain({(x, "Default"): -np.log1p(-p) for x, p in zip("CDE", [0.1, 0.2, 0.3])})
    assert expected_loss(book, own) == pytest.approx(800)
    with pytest.raises(mc.InputError, match="'D' is a grade in the book"):
        expected_loss(book[:2], mc.Chain({("C", "Default"): 0.1}))
    with pytest.warns(mc.DataWarning, match="but default in the chain"):
        mc.portfolio.firms(book[:2], mc.Chain({("C", "D"): 0.1}))


@pytest.mark.parametrize(
    ("grades", "reading", "loss"),
    [
        ("A B C D", "as a grade", 75),
        ("AA BBB B D", "as default", 535),
        ("1 2 3 SD", "as default", 535),
    ],
)
def test_a_rating_of_default_with_a_small_pd_warns(grades, reading, loss):
    frame, last = tape(Grade=grades.split(), PD=PDS[:4]), grades.split()[-1]
    with pytest.warns(mc.DataWarning, match=f"row 4 .*{reading}.*default='{last}'.*default=False"):
        assert expected_loss(mc.read_portfolio(frame)) == pytest.approx(loss)
    assert expected_loss(mc.read_portfolio(frame, default=last)) == pytest.approx(535)
    assert expected_loss(mc.read_portfolio(frame, default=False)) == pytest.approx(75)
    # A PD that agrees, or a flag that does, leaves no doubt.
    for agreeing in frame.assign(PD=[*PDS[:3], 1]), frame.assign(Defaulted=[0, 0, 0, 1]):
        assert expected_loss(mc.read_portfolio(agreeing)) == pytest.approx(535)


def test_any_rating_may_be_named_as_default():
    book = mc.read_portfolio(tape(Grade=list("ABCDE"), PD=PDS), default="E")
    assert expected_loss(book) == pytest.approx(575)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Loan status", ["Current", "Late (31-120 days)", "Charged Off", "Default"]),
        ("Kz", ["ok", "late", "NPL", "written-off"]),
        ("x", ["Late (16-30 days)", "Past due", "Status: Charged Off", "Non-performing"]),
        ("Bucket", ["Current", "31-60", "90+", "120-179 days"]),
        ("Payment", ["CURRENT", "DELINQUENT_60", "DELINQUENT_90", "FORECLOSURE"]),
        ("Classification", ["Standard", "Special mention", "Doubtful", "Loss"]),
        ("DPD", [30, 90, 91, 400]),
        ("Tage", [5, 45, 120, 200]),
        ("Months in arrears", [1, 2, 4, 7]),
        ("v17", [0, 45, 120, 200]),
        ("Code", ["01 - Performing", "02 - Watchlist", "03 - Default (in workout)", "Non-accrual"]),
        ("Group", ["0-30", "31-90", "91-120", "120+"]),
    ],
)
def test_a_status_under_any_heading_warns_and_can_be_applied(heading, cells):
    frame = tape(**{heading: cells})
    with pytest.warns(mc.DataWarning, match=f"row 3 .*3 of 4 rows.*status='{heading}'") as caught:
        assert expected_loss(mc.read_portfolio(frame)) == pytest.approx(40)
    assert [x.filename for x in caught] == [__file__]

    applied = mc.read_portfolio(frame, status=heading, loans=True)
    assert expected_loss(applied) == pytest.approx(1020)
    assert stages(applied) == [1, 2, 3, 3]
    assert applied.attrs["roles"][heading] == "status"
    assert stages(mc.read_portfolio(frame, status=False, loans=True)) == [1] * 4


@pytest.mark.parametrize(
    ("heading", "cells", "loss"),
    [
        ("is_default", [0, 1], 510),
        ("bad_flag", ["N", "Y"], 510),
        ("Performing", [True, False], 510),
        ("Default date", [None, "2024-05-01"], 510),
        ("IFRS 9 stage", [2, 3], 510),
        ("Stage", ["S1", "S3"], 510),
        ("DEF_FLG", [0, -1], 510),
        ("Ausfalldatum", ["9999-12-31", "01.03.2024"], 510),
        ("Status", ["Current", "Fully Paid"], 10),
    ],
)
def test_flags_dates_stages_and_repayments(heading, cells, loss):
    frame = tape(**{heading: cells})
    with pytest.warns(mc.DataWarning, match=f"row 2 .*status='{heading}'"):
        mc.read_portfolio(frame)
    assert expected_loss(mc.read_portfolio(frame, status=heading)) == pytest.approx(loss)


def test_columns_that_only_resemble_a_status_pass():
    columns = {
        "State": ["SD", "TX", "NY"],
        "Class": ["B", "D", "A"],
        "Purpose": ["Refinanced", "Car", "Loss adjusters"],
        "Collateral": [0, 500, 0],
        "Term (days)": [90, 365, 180],
        "mths_since_last_delinq": [0, 119, 40],
        "Overdraft": [0, 500, 1000],
        "Income": ["Profit", "Loss", "Profit"],
        "Insurance": ["Active", "Expired", "Cancelled"],
        "Children": [0, 2, 0],
        "Secured": ["Y", "N", "Y"],
        "Previous default": [0, 1, 0],
        "Days past due": [0, 30, 12],
        "Status": ["Current", "Non-default", "Not late"],
    }
    assert expected_loss(mc.read_portfolio(tape(**columns))) == pytest.approx(30)


@pytest.mark.parametrize(
    ("heading", "cells", "status"),
    [
        ("Estado", ["Vigente", "Vigente", "Fallido"], None),
        ("x", ["Current", "Current", "Z9"], "x"),
        ("Stufe", ["1", "1", "3"], "Stufe"),
        ("Status", ["0", "0", "9"], None),
        ("Default", ["No", "No", "TBC"], None),
    ],
)
def test_an_unknown_status_warns_and_can_be_listed(heading, cells, status):
    frame = tape(**{heading: cells})
    cure = {heading: cells[-1:]}
    with pytest.warns(mc.DataWarning, match=re.escape(f"status={cure}")):
        mc.read_portfolio(frame, status=status)
    assert expected_loss(mc.read_portfolio(frame, status=cure)) == pytest.approx(520)
    assert expected_loss(mc.read_portfolio(frame, status={heading: []})) == pytest.approx(30)


def test_the_cells_that_mean_default_may_be_an_iterator():
    book = mc.read_portfolio(tape(Estado=["Vivo", "Fallido"]), status={"Estado": iter(["Fallido"])})
    assert book["pd"].tolist() == [0.02, 1]


def test_an_odd_cell_does_not_hide_a_flag():
    with pytest.warns(mc.DataWarning, match="row 2 .*status='Default'"):
        mc.read_portfolio(tape(Default=["No", "Yes", "Unknown", "No"]))


def test_a_status_adds_to_ratings_and_stages_and_lowers_none():
    frame = tape(Rating=["A", "A", "A"], Stage=[2, 1, 1], DPD=[0, 45, 0], NPL=[0, 0, 1])
    frame = frame.drop(columns="PD")
    with pytest.warns(mc.DataWarning, match=re.escape("status=['DPD', 'NPL']")):
        mc.read_portfolio(frame, loans=True)
    book = mc.read_portfolio(frame, loans=True, status=["DPD", "NPL"])
    assert book["stage"].tolist() == [2, 2, 3]
    chain = mc.Chain({("A", "D"): -np.log1p(-0.02)})
    assert expected_loss(book, chain) == pytest.approx(520)


def test_a_model_file_and_the_command_take_the_same_options(tmp_path, capsys):
    frame = tape(Grade=["A", "D", "B"], Status=["Current", "Current", "NPL"])
    frame.to_csv(path := tmp_path / "book.csv", index=False)
    text = 'format = 1\n[portfolio]\nfile = "book.csv"\nstatus = "Status"\ndefault = false'
    (tmp_path / "model.toml").write_text(text)
    model = mc.read_model(tmp_path / "model.toml")
    found = [mc.default_probability(model, f"n{i}", 1) for i in range(3)]
    assert found == pytest.approx([0.02, 0.02, 1])

    command = ["ecl", str(path), "--discount", "0"]
    with warnings.catch_warnings(action="always"):
        assert main(command) == 0
    assert re.search("(?s)--default D .*--default none.*--status Status ", capsys.readouterr().err)
    assert main([*command, "--status", "Status", "--default", "none"]) == 0
    assert re.search(r"total +3 +3,000\S* +520", capsys.readouterr().out)


@pytest.mark.parametrize("ends", [["FEB2027", "OCT2028"], ["2027-02", "10/2028"], [202702, 202810]])
def test_a_maturity_with_no_day_is_the_end_of_its_month(ends):
    book = mc.read_portfolio(tape(Maturity=ends), as_of="2025-12-31")
    assert book["maturity"].tolist() == pytest.approx([14 / 12, 34 / 12])
    assert book.attrs["notes"]["maturities with no day, read as the end of their month"] == 2


@pytest.mark.parametrize(
    ("column", "cells"), [("PD", [0.11, 0.02, 0.3, 12.5]), ("LGD", [0.45, 0.9, 0.6, 45])]
)
def test_one_odd_cell_is_named_and_no_unit_is_offered(column, cells):
    with pytest.raises(mc.InputError, match=f"row 4 .*'{column}'") as caught:
        mc.read_portfolio(tape(**{column: cells}))
    assert "units=" not in str(caught.value)


def test_a_unit_is_offered_where_the_column_bears_it_out():
    for pds in ([0.03, 0.25, 0.8, 2.5], [0.1, 0.3, 4, 12, 0.2]):
        with pytest.raises(mc.InputError, match="units="):
            mc.read_portfolio(tape(PD=pds))
    book = mc.read_portfolio(tape(PD=["0.005", "0.03", "1.07%", "0.012"]))
    assert book["pd"].tolist() == [0.005, 0.03, 0.0107, 0.012]
    with pytest.raises(mc.InputError, match="units="):
        mc.read_portfolio(tape(PD=["0.05", "0.1", "0.08%", "0.15"]))
