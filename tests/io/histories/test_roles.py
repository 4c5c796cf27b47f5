import ast
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovcredit as mc
from markovcredit.io.file_kind import looks_like_histories

GRADES = ["A", "BBB", "BB", "D"]


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        data = text if isinstance(text, bytes) else text.encode()
        (path := tmp_path / "file.csv").write_bytes(data.replace(b" / ", b"\n"))
        return mc.read_histories(path, **options)

    return read_text


def rows(frame):
    return " / ".join(f"{x.id},{round(x.time, 3):g},{x.rating}" for x in frame.itertuples())


def simulated(seed, issuers=25, months=14):
    """Monthly grades, with a default and a move at the end so that every layout spans the same."""
    rng = np.random.default_rng(seed)
    grid = np.empty((issuers, months), dtype=int)
    grid[:, 0] = np.arange(issuers) % 3
    for k in range(1, months):
        moved = np.clip(grid[:, k - 1] + rng.choice([-1, 0, 1], issuers, p=[0.1, 0.8, 0.1]), 0, 3)
        grid[:, k] = np.where(grid[:, k - 1] == 3, 3, moved)
    grid[0], grid[0, -1] = 0, 3
    return grid


def counted_generator(grid):
    counts = np.zeros((4, 4))
    np.add.at(counts, (grid[:, :-1], grid[:, 1:]), 1)
    rates = 12 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return rates - np.diag(rates.sum(axis=1))


def layouts(grid):
    issuer, month = (x.ravel() for x in np.indices(grid.shape))
    names, year, within = np.array(GRADES), 2019 + month // 12, month % 12 + 1
    rating, before = names[grid.ravel()], np.where(month, names[np.roll(grid, 1, 1).ravel()], "")
    stamps = [f"{y}-{m:02}" for y, m in zip(year, within)]
    base = pd.DataFrame({"id": [f"X{i}" for i in issuer], "date": stamps, "rating": rating})
    undated, alive, moved = base.drop(columns="date"), before != "D", rating != before
    carried = np.where(rating == "D", before, rating)
    defaulted = base[moved & (rating == "D")].set_index("id")["date"]
    tape = base.pivot(index="id", columns="date", values="rating")
    two = pd.concat([base.assign(by="Fitch"), base.assign(by="Moodys")])
    two = two.assign(id=[*base["id"], *np.roll(base["id"], len(grid[0]))])
    short = base.assign(term="Short term", rating="P-1")
    return {
        "panel": base,
        "actions": base[moved],
        "yyyymm": base.assign(date=year * 100 + within),
        "mm.yyyy": base.assign(date=[f"{m:02}.{y}" for y, m in zip(year, within)]),
        "year and month": undated.assign(Year=year, Month=within),
        "months": undated.assign(monthsOnBook=month),
        "days": undated.assign(age_in_days=month * 365.25 / 12),
        "from and to": base.assign(prior_rating=before)[month > 0],
        "moves": base.assign(old_rating=before, start_date=stamps[0])[
            (month > 0) & alive & (moved | (month == month.max()))
        ],
        "flag": base.assign(rating=carried, default_flag=(rating == "D") * 1)[alive],
        "status": base.assign(rating=carried, status=np.where(rating == "D", "Default", "Open"))[
            alive
        ],
        "default date": base.assign(default_date=base["id"].map(defaulted))[rating != "D"],
        "tape": tape.reset_index(),
        "named tape": tape.add_prefix("rating_").join(tape.add_prefix("note_")).reset_index(),
        "agencies": two,
        "terms": pd.concat([base.assign(term="Long term"), short]),
    }


@pytest.mark.slow
@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from(",;\t"), st.booleans())
def test_every_layout_gives_the_same_generator(tmp_path_factory, seed, separator, extras):
    grid, rng = simulated(seed), np.random.default_rng(seed)
    path = tmp_path_factory.mktemp("layouts") / "file.csv"
    for name, frame in layouts(grid).items():
        if extras:
            frame["Legal name"] = frame["id"] + " plc"
            frame["leverage"] = rng.random(len(frame))
            frame["analyst"] = rng.choice(["Ann", "Bo", "Cy"], len(frame))
            frame["audited"] = rng.integers(2, size=len(frame))
        shuffled = frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])]
        shuffled.to_csv(path, sep=separator, index=False)
        assert looks_like_histories(path, None), name
        roles = {"term": "only Long term"} if name == "terms" else None
        for source in (path, shuffled):
            found = mc.read_histories(source, roles=roles)
            generator = mc.estimate.from_histories(found).chain.generator
            np.testing.assert_allclose(generator, counted_generator(grid), 1e-9, err_msg=name)
        pd.testing.assert_frame_equal(mc.read_histories(path, roles=found.attrs["roles"]), found)


@pytest.mark.parametrize(
    ("heading", "late"),
    [
        ("months_on_book", 24),
        ("MOB", 24),
        ("Time (m)", 24),
        ("agemonths", 24),
        ("ageInDays", 730.5),
        ("time_d", 730.5),
        ("Qtrs", 8),
        ("t", 2),
    ],
)
def test_a_unit_in_any_spelling(heading, late):
    frame = pd.DataFrame({"id": 1, heading: [0, late], "rating": ["A", "D"]})
    assert mc.read_histories(frame)["time"].tolist() == [0, 2]


@pytest.mark.parametrize(
    "cells",
    [
        ("10.2010", "01.2011"),
        (10.201, 1.2011),
        (201010, 201101),
        ("2010.10", "2011.01"),
        ("10/2010", "1/2011"),
        ("Oct-10", "January 2011"),
        ("2010M10", "2011m1"),
        ("2010Q4", "Q1 2011"),
    ],
)
def test_months_and_quarters_in_any_spelling(cells):
    frame = pd.DataFrame({"id": 1, "date": cells, "rating": ["A", "D"]})
    assert mc.read_histories(frame)["time"].tolist() == [2010.75, 2011]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("id,year,qtr,rating / 1,2020,Q1,A / 1,2020,Q3,B", {}, "1,2020,A / 1,2020.5,B"),
        ("id,year,month,day,rating / 1,2000,Jan,1,A / 1,2000,Feb,6,B", {}, "1,2000,A / 1,2000.1,B"),
        ("country,date,rating / X,2010,A / X,2011,N/A / X,2012,B", {}, "X,2010,A / X,2012,B"),
        ("id,t,rating / 1,0,BBB (high) / 1,1,BBBL", {}, "1,0,BBB+ / 1,1,BBB-"),
        ("id,t,rating / 1,0,A / 1,1,Prepaid", {}, "1,0,A / 1,1,Prepaid"),
        ("id,t,rating / 1,0,A / 1,1,Closed", {"default": "Closed"}, "1,0,A / 1,1,Closed"),
        ("id,t,rating,default / 1,0,2,N / 1,1,,Y", {"default": 9}, "1,0,2 / 1,1,9"),
        ("id,t,rating,default / 1,0,A,0 / 1,1,B,1", {"default": False}, "1,0,A / 1,1,B"),
        ("id,t,rating,default / 1,0,A,1 / 1,1,D,1", {}, "1,0,A / 1,1,D"),
        ("id,t,rating,prepaid / 1,0,A,0 / 1,1,A,1", {}, "1,0,A / 1,1,Prepaid"),
        ("id,t,rating,withdrawal_date / 1,0,A,2 / 2,3,A,", {}, "1,0,A / 1,2,NR / 2,3,A"),
        ("id,t,rating,default_time / 1,0,A,2 / 1,3,A,2", {}, "1,0,A / 1,2,D"),
        ("id,t,rating,status / 1,0,A,Open / 1,1,B,Prepaid", {}, "1,0,A / 1,1,B / 1,1,Prepaid"),
        ("id,t,rating,status / 1,0,A,Open / 1,1,A,Charged Off", {}, "1,0,A / 1,1,D"),
        ("id,t,rating,status / 1,0,A,Open / 1,1,A,Lost", {"default": "Lost"}, "1,0,A / 1,1,Lost"),
        ("id,issue date,grade,2001,2002 / 1,1999-01-01,A,B,C", {}, "1,2001,B / 1,2002,C"),
        ("id,t,from,to / 1,0,A,A / 2,3,B,D", {}, "1,0,A / 2,0,B / 2,3,D"),
        ("id,start,end,from,to / 1,1,2,A,B / 1,2,5,B,B", {}, "1,1,A / 1,2,B / 1,5,B"),
        ("id,t,rating / 1,0,A / 1,1,WR", {"default": "WR"}, "1,0,A / 1,1,D"),
        ("id,t,unit,rating / 1,0,months,A / 1,6,months,B", {}, "1,0,A / 1,0.5,B"),
        ("id,t,from,to / 2,3,B,D", {"entered": 1}, "2,1,B / 2,3,D"),
        ("id,t,rating / 1,0,A / 1,6,B", {"roles": {"t": "time in months"}}, "1,0,A / 1,0.5,B"),
        (
            "id,start,stop,rating / 1,0,1,A / 1,1,2,B / 2,5,,A",
            {"time": "start"},
            "1,0,A / 1,1,B / 1,2,NR / 2,5,A",
        ),
        (
            "Loan,2001,2002,2003 / X,A,, / Y,,B,D",
            {},
            "X,2001,A / X,2002,NR / Y,2002,B / Y,2003,D",
        ),
        ("id,M0,M6,M12 / X,1,N/A,2", {}, "X,0,1 / X,1,2"),
        (
            "firm,agency,t,rating / X,P,0,A / X,Q,1,B",
            {"id": "firm"},
            "X | P,0,A / X | Q,1,B",
        ),
        (b"id,t,rating / M\xc3\xbcller,0,A / M\xfcller,1,B", {}, "Müller,0,A / Müller,1,B"),
        (
            b"id,t,rating / Acme,0,A / Ac\x00me,1,B / Acme\x81,2,A",
            {},
            "Acme,0,A / Acme,1,B / Acme,2,A",
        ),
    ],
)
def test_what_a_layout_means(read, text, options, expected):
    assert rows(read(text, **options)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,t,rating,rating_type / 1,0,BB,Long Term / 1,1,B,Short Term", "'rating_type'"),
        ("id,t,rating,ccy / 1,0,BB,USD / 1,1,B,BRL", "'ccy'"),
        ("id,t,rating,x / 1,0,A,p / 1,1,B,q / 1,2,A,p / 1,3,B,q / 2,0,B,p", "'x' seems to part"),
        ("id,year,rating,x / 1,2020,A,1 / 1,2020,B,7 / 1,2021,B,1 / 1,2021,B,7", "at one time"),
        ("id,t,rating,x / 1,1,B,A / 1,2,A,B / 1,3,C,A / 2,0,A,A", "rating before"),
        ("id,t,rating,x / 1,1,A,B / 1,2,B,A / 1,3,A,B / 2,0,A,A", "rating (before|after)"),
        ("id,t,rating,status / 1,0,A,0 / 1,1,A,1 / 2,0,A,0 / 2,1,A,2", "has codes"),
        ("id,t,rating,event / 1,0,A,0 / 1,1,A,1 / 2,0,A,0", "marks the last rows"),
        ("id,t,rating,x / 1,0,A,open / 1,1,A,defaulted", "defaults or exits"),
        ("id,t,rating,defaulted / 1,0,A,1 / 1,1,B,1 / 2,0,A,0", "and not when"),
        ("id,t,rating,default_12m / 1,0,A,0 / 1,1,B,1", "and not when"),
        ("id,t,rating,default_date / 1,0,A,2020-01-01 / 1,1,B,", "same origin"),
        ("id,t,from,to / 1,0,A,B / 1,1,B,C", "since when"),
        ("id,year,month,rating / 1,2020,1,A / 1,2020,#REF!,B / 1,2021,3,A", "line 3: .* a month"),
        ("id,t,rating,default / 1,0,A,0 / 1,1,B,1 / 2,0,A,1x", "'1x', which is neither"),
        ("id,t,rating,vorher / 1,0,A,A / 2,1,D,B", "rating before"),
        ("id,t,rating,next / 1,0,A,B / 2,1,B,D", "rating after"),
        ("id,year,period,rating / 1,2020,1,A / 1,2021,3,B / 2,2020,3,A", "part of the year"),
        ("id,t,from,to / 1,0,A,A / 1,1,B,C", "an action is missing"),
        ("id,t,old,prev_rating,rating / 1,0,A,A,A / 1,1,A,A,B", "and so could"),
        ("id,time (days or months),rating / 1,0,A / 1,1,B", "two units"),
        ("id,t,rating / 1,2001.1,A / 1,2001.2,B / 1,2001.3,A / 1,2001.4,B", "only .1"),
        ("id,x_2001,x_2002,z_2001,z_2002 / 1,A,B,3,4", "begins the ratings"),
        (b"id,t,rating / Acme,0,A / Acme\xff,1,B", "line 3 .* stray byte"),
    ],
)
def test_a_doubt_is_a_question_and_every_cure_works(read, text, cause):
    with pytest.raises(mc.InputError, match=cause) as caught:
        read(text)
    cures = re.findall(r"(roles|entered|encoding)=(\{.*?\}|'\w+'|-?\d+)", str(caught.value))
    assert cures
    entered = {x: int(y) for x, y in cures if f"with {x}={y} or" in str(caught.value)}
    for argument, value in cures:
        if not entered or argument == "roles":
            both = {} if "ignore" in value else entered
            assert len(read(text, **{argument: ast.literal_eval(value)}, **both))


def test_series_are_found_under_any_heading_and_other_columns_are_left_alone():
    first, second = (layouts(simulated(seed, 300))["panel"] for seed in (1, 2))
    second["rating"] = np.roll(second["rating"], 14)
    both = pd.concat([first.assign(quelle=1)[::2], second.assign(quelle=2)[1::2]])
    with pytest.raises(mc.InputError, match="'quelle' seems to part"):
        mc.read_histories(both)
    number = first["rating"].map(GRADES.index)
    harmless = first.assign(
        number=number,
        speculative=number > 1,
        step=np.sign(number.diff()),
        remaining_term=360 - first.index % 14,
        currency=first["id"].str[-1],
        default_probability=number / 7,
    )
    found = mc.read_histories(harmless)
    pd.testing.assert_frame_equal(found, mc.read_histories(first))
    named = {"id": "id", "date": "date", "rating": "rating"}
    assert found.attrs["roles"] == dict.fromkeys(harmless, "ignore") | named


@pytest.mark.parametrize(
    "text", ["from,to,count / A,B,3", "country,year,from,to,count / X,2001,A,B,3", "x,A,D / A,9,1"]
)
def test_a_transition_table_is_not_read_as_histories(read, text):
    with pytest.raises(mc.InputError, match=r"which of .* name it with"):
        read(text)


@pytest.mark.parametrize(
    ("roles", "cause"),
    [
        ({"t": "tiem"}, "did you mean 'time'"),
        ({"nothing": "ignore"}, "column for roles="),
        ({"x": "only r"}, "value of 'x'"),
        ({"t": "time", "x": "date"}, "only one of"),
        (["t"], "give a dict"),
    ],
)
def test_bad_roles(read, roles, cause):
    with pytest.raises(mc.InputError, match=cause):
        read("id,t,rating,x / 1,0,A,p", roles=roles)


def test_a_formula_with_no_value_raises_only_where_it_matters(tmp_path):
    frame = pd.DataFrame({"id": 1, "t": [0, 1], "rating": "A", "ratio": "=1/2", "default": "=1-1"})
    frame.to_excel(path := tmp_path / "file.xlsx", index=False)
    with pytest.raises(mc.InputError, match="cell E2"):
        mc.read_histories(path)
    assert len(mc.read_histories(path, roles={"default": "ignore"})) == 2


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("week", [1, 30, 20, 1]),
        ("half", [1, 2, 1, 2]),
        ("bad", [0, 1, 0, 0]),
        ("npl_flag", "NYNN"),
        ("provider", "pqpp"),
        ("denomination", ["EUR", "USD", "EUR", "EUR"]),
    ],
)
def test_a_column_that_may_change_the_meaning_is_a_question(read, heading, cells):
    plain = ["1,2020,A", "1,2021,BB", "2,2020,BB", "2,2021,A"]
    text = " / ".join([f"id,year,rating,{heading}", *(f"{x},{y}" for x, y in zip(plain, cells))])
    with pytest.raises(mc.InputError, match=f"the column '{heading}'"):
        read(text)
    assert rows(read(text, roles={heading: "ignore"})) == " / ".join(plain)


def test_short_headings_for_a_quarter_and_a_previous_rating(read):
    quarterly = read("id,year,fq,rating / 1,2020,1,A / 1,2021,1,BB / 1,2022,1,D")
    assert quarterly.attrs["roles"]["fq"] == "quarter"
    moves = read("id,time,rating,was / 1,1,BB,A / 1,2,D,BB", entered=0)
    assert rows(moves) == "1,0,A / 1,1,BB / 1,2,D"


@pytest.mark.parametrize("none", ["1900-01-01", "00/01/1900", "1899-12-30", "1970-01-01"])
def test_a_databases_null_date_is_no_default(none, read):
    found = read(f"id,year,rating,default_date / 1,1999,A,{none} / 2,1999,B,2000-01-01")
    assert rows(found) == "1,1999,A / 2,1999,B / 2,2000,D"


def test_a_default_date_explains_why_a_tapes_cells_stop(read):
    found = read("id,1997,1998,Default date / 1,A,,9999-12-31 / 2,B,,2000-01-01 / 3,A,,")
    assert rows(found) == "1,1997,A / 1,1998,NR / 2,1997,B / 2,2000,D / 3,1997,A / 3,1998,NR"


@pytest.mark.parametrize(("heading", "code"), [("Default", -1), ("event", 2)])
def test_codes_of_events_are_not_mistaken_for_numbered_grades(heading, code, read):
    with pytest.raises(mc.InputError, match="only an issuer's last row"):
        read(f"id,t,grade,{heading} / 1,0,1,0 / 1,1,2,0 / 2,0,2,0 / 2,1,2,{code}")


def test_a_load_date_is_the_time_if_there_is_no_other(read):
    found = read("acct,load_date,opened,rating / 1,01JAN2000:00:00:00,1990-05-20,A")
    assert rows(found) == "1,2000,A"


def test_an_issuer_named_once_holds_for_the_rows_below(read):
    found = read("id,t,rating / X,0,A / ,1,B / Y,0,B / ,2,D")
    assert rows(found) == "X,0,A / X,1,B / Y,0,B / Y,2,D"
    assert found.attrs["notes"]["rows with no issuer, given the one above"] == 2
    with pytest.raises(mc.InputError, match="has no issuer"):
        read("id,t,rating / X,0,A / X,1,A / ,1,B / Y,0,B / ,2,D")
