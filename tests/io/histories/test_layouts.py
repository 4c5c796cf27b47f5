"""Files as analysts export them, all made up. In a file's text, "|" ends a line."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import markovcredit as mc
from markovcredit.cli import main
from tests.support.history_files import rows, written

YEARS = "X,2019,A|X,2020,B"


@pytest.mark.parametrize(
    ("headings", "times"),
    [
        ("FY2019,FY2020", [2019, 2020]),
        ("FY19,FY 20", [2019, 2020]),
        ("FY2018/19,FY2019/20", [2019, 2020]),
        ("YE2019,2020", [2019, 2020]),
        ("Rating_2019,Rating_2020", [2019, 2020]),
        ("S&P 2019,S&P 2020", [2019, 2020]),
        ("Moody's FY19,Moody's FY20", [2019, 2020]),
        ("2019Q4,2020Q1", [2019.75, 2020]),
        ("Q4 FY19,Q1 FY20", [2019.75, 2020]),
        ("H1 2019,2H19", [2019, 2019.5]),
        ("Oct-19,Jan_2020", [2019.75, 2020]),
        ("S&P Oct-19,S&P Jan-20", [2019.75, 2020]),
    ],
)
def test_the_headings_of_a_tape(read, headings, times):
    found = read(f"firm,sector,{headings}|X,Oil,A,B")
    assert (found["time"].tolist(), found["rating"].tolist()) == (times, ["A", "B"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Obligor,Fiscal Year,Grade|X,FY2019,A|X,FY2020,B", YEARS),
        ("Name,Year,Rating Type,Curr Rtg|X,2019,LT,A|X,2020,LT,B", YEARS),
        ("Name,Valid From,Valid To,Rating|X,2019,2020,A|X,2020,,B", YEARS),
        (
            "id,year,rating,is_current,IG|X,2019,A,N,1|X,2020,B,Y,0|Y,2019,B,Y,0",
            YEARS + "|Y,2019,B",
        ),
        (
            "id,year,rating,sector,exposure,x|X,2019,A,Oil,1,stable|X,2020,B,Gas,2,negative"
            "|X,2021,A,Oil,1,stable|X,2022,B,Gas,2,stable",
            YEARS + "|X,2021,A|X,2022,B",
        ),
        ("id,year,rating,x|X,2019,A,Oil|X,2020,B,Gas|Y,2019,A,Gas", YEARS + "|Y,2019,A"),
        ('id,t,rating|"A|b",0,A|A b,1,B|C,0,A', "A b,0,A|A b,1,B|C,0,A"),
        ("id,valid from,valid to,rating|1,36526,2958465,A", "1,2000,A"),
        ("id,t,rating|1.1,0,A|11,0,A|1.10,0,B", "1.1,0,A|1.10,0,B|11,0,A"),
    ],
)
def test_ordinary_files_read_with_no_question(read, text, expected):
    assert rows(read(text)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "id,t,rating,x|1,0,A,0|1,1,B,1|2,0,A,0|2,2,A,0",
        "id,t,rating,x|1,0,A,0|1,1,B,1|2,0,A,0|2,2,B,1",
        "id,t,rating,x|1,0,A,|1,1,B,X|1,2,B,X|2,0,B,",
        "id,t,rating,x|1,0,A,Performing|1,1,B,Non-performing|2,0,B,Performing",
        "id,t,rating,x|1,0,A,INT|1,1,BBB,EXT|1,2,A-,INT",
        "id,t,rating,x|1,0,A,p|1,1,BB,q|2,0,A,q|2,1,BB,p",
    ],
)
def test_an_unknown_column_that_could_matter_is_a_question(read, text):
    with pytest.raises(mc.InputError, match="the column 'x'"):
        read(text)


@pytest.mark.parametrize(
    "names", [("Acme", "ACME"), ("A B", "AB"), ("007", "7"), ("1", "1.0"), ("Co.", "Co")]
)
def test_similar_ids(read, names):
    text = "id,t,rating|{},0,A|{},1,B".format(*names)
    with pytest.raises(mc.InputError, match="similar_ids="):
        read(text)
    assert [read(text, similar_ids=x)["id"].nunique() for x in ("merge", "keep")] == [1, 2]


def test_a_ticker_that_agrees_is_offered_as_the_id(read):
    text = "Name,Ticker,Year,Rating|X,XX,2019,A|x.,XX,2020,B"
    with pytest.warns(mc.DataWarning, match="id='Ticker'"):
        assert read(text)["id"].nunique() == 2
    assert read(text, id="Ticker")["id"].nunique() == 1


def test_a_ticker_that_differs_merges_nothing(read):
    with pytest.raises(mc.InputError, match="similar_ids="):
        read("name,ticker,t,rating|Acme,AC,0,A|ACME,ME,1,B")


def test_a_status_is_not_taken_for_the_issuer(read):
    with pytest.raises(mc.InputError, match="is the id"):
        read("year,rating,status|2019,A,Active|2020,B,Active")


def test_a_number_and_its_text_are_one_issuer():
    frame = pd.DataFrame({"id": [7, "7", "Acme"], "t": [0, 1, 0], "rating": "A"})
    assert mc.read_histories(frame)["id"].tolist() == ["7", "7", "Acme"]


def test_unicode_forms_are_one_issuer(read):
    assert read("id,t,rating|Nestl\u00e9,0,A|Nestle\u0301,1,B")["id"].nunique() == 1


def test_two_series_of_three_issuers_are_found():
    grades = np.array(["AA", "A", "BBB", "BB", "B"])
    for rng in map(np.random.default_rng, range(40)):
        issuer, series, _ = np.indices((3, 2, 4))
        state = (2 + rng.integers(-1, 2, issuer.shape).cumsum(axis=2)).clip(0, 4).ravel()
        time = np.sort(rng.uniform(0, 10, issuer.shape)).ravel()
        columns = {
            "id": issuer.ravel(),
            "t": time,
            "rating": grades[state],
            "x": series.ravel() + 1,
        }
        with pytest.raises(mc.InputError, match="the column 'x'"):
            mc.read_histories(pd.DataFrame(columns))


def test_a_fit_obeys_the_reader_that_nothing_is_default(read):
    text = "id,t,rating|1,0,1|1,2,2"
    assert mc.estimate.from_histories(read(text)).chain.default == 2
    assert mc.estimate.from_histories(read(text, default=False)).chain.default is None


@pytest.mark.parametrize(
    "text", ["X,0,A|X,2,D", "1,0,1|1,1,1|1,2,2|2,0,2", "firm,FY2019,FY2020,FY2021|X,A,A,D"]
)
def test_the_command_knows_histories_without_their_usual_headings(text, tmp_path, capsys):
    assert main(["fit", str(written(text, tmp_path))]) == 0
    assert "\n  id: " in capsys.readouterr().out


@pytest.mark.parametrize("text", ["0.5,0.2,0.1|0.1,0.5,0.1|0,0,1", ",A,D|A,-5,9|D,0,1"])
def test_a_faulty_table_is_not_read_as_histories(text, tmp_path, capsys):
    assert main(["fit", str(written(text, tmp_path))]) == 2
    assert "; and " not in capsys.readouterr().err


def coded(heading, usual, ends):
    """Twelve issuers over four years. The first stop in the second, with the codes `ends`."""
    lines = [f"{i},{t},A,{usual}" for i in range(len(ends), 12) for t in range(4)]
    lines += [f"{i},0,A,{usual}|{i},1,A,{x}" for i, x in enumerate(ends)]
    return "|".join([f"id,t,rating,{heading}", *lines])


def defaults(found):
    return (found["rating"] == found.attrs["default"]).sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("usual", "code"), [("PE", "NPE"), (0, -1), ("P", "N"), ("", "09")])
def test_unknown_codes_are_asked_about_and_can_be_named(read, usual, code):
    text, roles = coded("x", usual, [code] * 7), {"x": "status"}
    with pytest.raises(mc.InputError, match=f"default='{code}' with roles=.'x': 'status'"):
        read(text)
    with pytest.warns(mc.DataWarning, match=f"not counted.*default='{code}'"):
        read(text, roles=roles)
    for named in (code, str(code)):
        assert defaults(read(text, roles=roles, default=named)) == 7
    # The ratings' own D is still a default.
    assert defaults(read(f"{text}|20,0,A,{usual}|20,1,D,{usual}", roles=roles, default=code)) == 8


@pytest.mark.filterwarnings("error")
def test_unknown_codes_beside_known_ones_warn(read, tmp_path, capsys):
    text = coded("status", "Active", ["Default", *["UTP", "FC"] * 4])
    with pytest.warns(mc.DataWarning, match="not counted.*'UTP', 'FC'"):
        read(text)
    assert defaults(read(text, default=["UTP", "FC"])) == 9
    assert defaults(read(text.replace("FC", "withdrawn"), default="UTP")) == 5
    assert main(["fit", str(written(text, tmp_path)), "--default", "UTP", "--default", "FC"]) == 0
    assert "9 rows made defaults" in capsys.readouterr().out


@pytest.mark.filterwarnings("error")
def test_many_whole_numbers_with_no_unit_warn(read):
    text = "id,age,rating|1,0,A|1,48,D"
    with pytest.warns(mc.DataWarning, match="names no unit"):
        read(text, time="age")
    assert rows(read(text, roles={"age": "time in months"})) == "1,0,A|1,4,D"
    assert rows(read(text, roles={"age": "time in years"})) == "1,0,A|1,48,D"
    with pytest.warns(mc.DataWarning, match="write them as dates"):
        read("id,date,rating|1,1912,A|1,2001,D")
    assert rows(read("id,date,rating|1,201912,A|1,202001,D")) == "1,2019.917,A|1,2020,D"
    assert rows(read("id,time,rating|1,1970,A|1,2020,D")) == "1,1970,A|1,2020,D"


@pytest.mark.filterwarnings("error")
def test_many_ratings_at_one_time_warn(read):
    text = "|".join(f"{i},0,A,{2 * i}|{i},0,B,{2 * i + 1}" for i in range(10))
    with pytest.warns(mc.DataWarning, match="add what tells them apart to id="):
        read(f"id,t,rating,comment|{text}")
    assert len(read(f"id,t,rating,comment|{text}", id=["id", "comment"])) == 20


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("other", ["Societe", "SociÃ©tÃ©"])
def test_names_that_differ_by_accents_warn(read, other):
    text = f"id,t,rating|Société,0,A|{other},1,D"
    with pytest.warns(mc.DataWarning, match="similar_ids='merge'"):
        assert read(text)["id"].nunique() == 2
    assert rows(read(text, similar_ids="merge")) == "Société,0,A|Société,1,D"
    assert read(text, similar_ids="keep")["id"].nunique() == 2


@pytest.mark.parametrize(
    "text",
    [
        "id,period,rating|1,10.2019,A|1,01.2020,B",
        "id,period,rating|1,2019-T4,A|1,2020-T1,B",
        "id,annee,trimestre,rating|1,2019,T4,A|1,2020,T1,B",
    ],
)
def test_more_spellings_of_a_period(read, text):
    assert rows(read(text)) == "1,2019.75,A|1,2020,B"


def test_lengths_of_time_in_a_dataframe():
    given = pd.DataFrame({"id": 1, "time": pd.to_timedelta([0, 1461], "D"), "rating": ["A", "D"]})
    assert rows(mc.read_histories(given)) == "1,0,A|1,4,D"


def test_a_note_may_be_a_rating(read):
    with pytest.raises(mc.InputError, match="the rating before"):
        read("id,t,note,note_avant|1,1,BB,A|1,2,B,BB|1,3,D,B", rating="note")


@pytest.mark.filterwarnings("error")
def test_a_sheet_with_ragged_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "t", "rating", "comment"], [1, 0, "A"], [1, 1, "D", "late"], ["The end"]):
        book.active.append(row)
    book.save(tmp_path / "ragged.xlsx")
    assert rows(mc.read_histories(tmp_path / "ragged.xlsx")) == "1,0,A|1,1,D"


def test_a_code_that_is_a_grade_too_is_not_offered_as_default(read):
    with pytest.raises(mc.InputError, match="in their place; or pass"):
        read(coded("x", 0, [2] * 7).replace(",A,", ",2,"), rating="rating")


@pytest.mark.filterwarnings("error")
def test_a_count_of_rows_is_no_status(read):
    lines = [f"{i},{i % 9 + k},A,{k + 1}" for i in range(40) for k in range(3 + i % 2)]
    assert len(read("|".join(["id,t,rating,seq", *lines]))) == len(lines)


def test_series_that_begin_together_are_a_question(read):
    lines = [
        f"{i},0,A,0|{i},0,BB,1|{i},9,A,1|" + "|".join(f"{i},{t},A,0" for t in range(1, 9))
        for i in "XYZ"
    ]
    with pytest.raises(mc.InputError, match="'is_local' tells apart"):
        read("|".join(["id,t,rating,is_local", *lines]))
