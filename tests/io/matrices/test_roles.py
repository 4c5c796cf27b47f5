"""Every row and column of a table has a role, and every layout gives the same table."""

import ast
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovcredit as mc

A_B = [[0.9, 0.08, 0.02], [0.05, 0.8, 0.15], [0, 0, 1]]


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        ",Default,A,B|A,2,90,8|B,15,5,80",
        "Rating,Meaning,A,B,D|B,weak,5,80,15|A,strong,90,8,2",
        ",A,B,D|,-,-,-|A,90,8,2|B,5,80,15",
        ",A,B,D,N|A,90,8,2,100|B,5,80,15,100",
        ",A,B,D,Summe|A,90,8,2,100|B,5,80,15,100",
        ",A,B,D,|A,90,8,2,100|B,5,80,15,100",
        ",Names,A,B,D|A,312,90,8,2|B,57,5,80,15",
        ",A,B,D|A,90,5,0|B,8,80,0|D,2,15,100",
        ",A,B|A,90,5|B,8,80|D,2,15|Total,100,100",
        ",A,B,SD,D|A,90,8,1,1|B,5,80,5,10",
        ",A,B,RD,D|A,90,8,1,1|B,5,80,5,10|RD,0,50,25,25|D,0,0,0,100",
        ",AA,A,B,C,D|AA,0,0,0,0,0|A,0,90,8,0,2|B,0,5,80,0,15|C,-,-,-,-,-",
        ",AA,A,B,D|AA,n/a,n/a,n/a,n/a|A,0,90,8,2|B,0,5,80,15",
        ",AA,A,B,D|AA,,,,|A,,90,8,2|B,,5,80,15",
        ",A (%),B %,Default in percent|A,90,8,2|B,5,80,15",
        ",A (%),B (%),D (%)|A,.9,.08,.02|B,.05,.8,.15",
        ",A,B,D (bp)|A,90,8,200|B,5,80,1500",
        ",A,B,D|A,.9,.08,2%|B,.05,.8,.15",
        ",A,B,D|A,90,8,2%|B,5,80,15",
        ",A,B,D|A,90 (3.1),8 (2),2 (1)|B,5 (1),80 (4),15 (3)",
        ",A,B,D|A,90,8,2|,(3),(2),(1)|B,5,80,15|,(1),(4),(3)",
        ",A,B,D|A,90,8,2|,3,2,1|B,5,80,15|,1,4,3",
        ",A,B,D|A,90,8,2|SD,3,2,1|B,5,80,15|SD,1,4,3",
        ",,A,B,D|A,Mean,90,8,2|,Std,3,2,1|B,Mean,5,80,15|,Std,1,4,3",
        "from,to,mean,sd|A,A,.9,.1|A,B,.08,.1|A,D,.02,.1|B,A,.05,.1|B,B,.8,.1|B,D,.15,.1",
    ],
)
def test_ordinary_layouts(read, text):
    expected = pd.DataFrame(A_B, list("ABD"), list("ABD"))
    pd.testing.assert_frame_equal(read(text), expected)


def test_other_exits_compete_with_default(read):
    table = read(",Good,Matured,Default,Late|Good,90,4,1,5|Late,40,1,19,40")
    assert list(table.index) == ["Good", "Late", "D", "Matured"]
    assert table.loc["Late"].tolist() == [0.4, 0.4, 0.19, 0.01]
    assert table.loc["Matured"].tolist() == [0, 0, 0, 1]
    assert table.attrs["roles"]["column 'Matured'"] == "exit"


def test_the_users_default_is_obeyed(read):
    table = read(",Good,Late,Default|Good,90,9,1|Late,40,41,19", default="late")
    assert table["D"].to_dict() == {"Good": 0.09, "D": 1, "Exit (Default)": 0}
    with pytest.raises(mc.InputError, match="did you mean 'Late'"):
        read(",Good,Late,Default|Good,90,9,1|Late,40,41,19", default="Lat")


def test_a_regulatory_table_has_two_kinds_of_withdrawal(read):
    table = read(
        "Rating,Number of ratings outstanding,AA,B,Default,Paid off,Withdrawn (other)"
        "|AA,1200,90%,4%,,5%,1%|B,35,5%,70%,10%,7%,8%"
    )
    assert list(table.columns) == ["AA", "B", "D", "NR"]
    np.testing.assert_allclose(table["NR"], [0.06, 0.15, 0])


@pytest.mark.parametrize(
    "text",
    [
        ",A,B,Gone|A,90,8,2|B,5,80,15",
        ",A,B,Gone,D|A,90,7,1,2|B,5,80,5,10",
        ",A,B,D,Default rate|A,190,8,2,1|B,5,80,15,15",
        ",Up,Dead,Gone|Up,90,8,2|Dead,0,100,0|Gone,0,0,100",
        ",A,B,D|A,90,8,2|B,5,80,15|Memo,1,2,3|Other,1,2,3",
        ",A,B,D|A,190,5,1|B,8,80,0|D,2,15,30",
        "To/From,A,B|A,190,5|B,8,80",
    ],
)
def test_every_cure_works(read, text):
    def cures(**options):
        try:
            read(text, **options)
        except mc.InputError as error:
            return re.findall(r"(roles|default)=(\{.*?\}|'.*?')", str(error)) or None
        return []

    offered = cures()
    assert offered
    for name, value in offered:
        options = {name: ast.literal_eval(value)}
        # Where two things are in doubt, settling one leads to the other.
        for other, more in cures(**options)[:1]:
            value = ast.literal_eval(more)
            options[other] = options[other] | value if other in options else value
        assert cures(**options) == []


def test_counts_are_turned_by_their_default(read):
    table = read(",A,B,D|A,190,5,0|B,8,60,0|D,2,15,0")
    assert table["D"].tolist() == [2, 15, 0]
    assert table.attrs["roles"]["rows"] == "to"


def test_a_default_that_is_cured_keeps_its_row(read):
    assert read(",A,D|A,90,10|D,30,70").loc["D", "A"] == 0.3
    assert read(",A,D|A,90,10|D,30,70", default="D").loc["D", "A"] == 0


def test_whole_percents_may_miss_by_their_rounding_and_no_more(read):
    assert read(",A,B,D|A,91,8,2|B,5,80,14").loc["B", "D"] == pytest.approx(14 / 99)
    assert read("Percent|,A,B,D|A,85,8,2|B,5,70,14").loc["B", "D"] == 0.14


def test_a_column_of_text_is_not_dropped(read):
    with pytest.raises(mc.InputError, match="line 2 has 'x'"):
        read(",A,B,D|A,190,8,x|B,5,60,x")


def test_tables_are_chosen_by_their_keys(read):
    text = "Rating,Year,Months,A,D|A,2001,6,99,1|A,2001,36,90,10|A,2002,6,98,2|A,2002,36,80,20"
    table = read(text, table="36 2002")
    assert (table.loc["A", "D"], table.attrs["horizon"]) == (0.2, 3)
    with pytest.raises(mc.InputError, match="2002 picks 2"):
        read(text, table=2002)
    with pytest.warns(mc.DataWarning, match="titled '1' is table 0"):
        read("Years,From,A,D|1,A,99,1|3,A,90,10", table=1)


def test_counts_are_pooled_over_an_ignored_key(read):
    text = "desk,from,to,n|x,A,A,9|x,A,D,1|y,A,A,5|y,A,D,2"
    assert read(text, table="y").loc["A"].tolist() == [5, 2]
    assert read(text, roles={"desk": "ignore"}).loc["A"].tolist() == [14, 3]


def test_no_line_of_a_long_table_is_lost(read):
    assert read("from,to,n|A,A,9|,D,1|Total,,10|Source,an agency,").loc["A"].tolist() == [9, 1]
    with pytest.raises(mc.InputError, match="has 'n/a' where a number belongs"):
        read("from,to,n|A,A,9|A,B,n/a|B,B,5|B,D,1")


def test_single_moves_are_no_table(read):
    with pytest.raises(mc.InputError, match="no table"):
        read("Name,When,From,To|x,1,A,B|y,2,B,D|z,3,A,A")


def test_a_formula_with_no_value_is_named_unless_it_is_a_total(tmp_path):
    rows = [["", "A", "B", "D", "Total"], ["A", 90, 8, 2, "=SUM(B2:D2)"], ["B", 5, 80, 15, "=1"]]
    np.testing.assert_array_equal(mc.read_matrix(workbook(tmp_path / "a.xlsx", rows)), A_B)
    rows[1][3] = rows[2][3] = "=100-B2-C2"
    with pytest.raises(mc.InputError, match="no stored value, in cell D2"):
        mc.read_matrix(workbook(tmp_path / "b.xlsx", rows))


@pytest.mark.slow
@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    grades=st.sampled_from([["AAA", "A", "BB", "CCC"], ["Aa", "Baa", "B"], ["A", "B"]]),
    default=st.sampled_from(["D", "Default", "SD"]),
    exits=st.sampled_from([[], ["NR"], ["Prepaid"], ["Matured", "NR"]]),
    unit=st.sampled_from(["fraction", "percent", "signs", "counts"]),
    layout=st.sampled_from(["wide", "transposed", "long", "stacked", "long by year", "statistics"]),
    total=st.sampled_from([None, "Total", "N", "Zusammen"]),
    separator=st.sampled_from(",;\t"),
)
def test_every_layout_gives_the_same_table(
    tmp_path, seed, grades, default, exits, unit, layout, total, separator
):
    rng, states = np.random.default_rng(seed), [*grades, default, *exits]
    counts = rng.integers(1, 60, (len(grades), len(states)))
    counts[np.diag_indices(len(grades))] += 1000 - counts.sum(axis=1)
    truth = pd.DataFrame(counts, grades, states)
    shown = truth.iloc[rng.permutation(len(grades)), rng.permutation(len(states))]
    if total and "long" not in layout:
        shown = shown.assign(**{total: 1000})
    spell = {"fraction": (1000, ""), "percent": (10, ""), "signs": (10, "%"), "counts": (1, "")}
    per, sign = spell[unit]
    shown = shown.apply(lambda column: [f"{x / per:g}{sign}" for x in column])
    shown = shown.T if layout == "transposed" else shown
    header, lines = ["Rating", *shown], [[a, *row] for a, row in shown.iterrows()]
    if "long" in layout:
        header = ["From", "To", "Count" if unit == "counts" else "Probability"]
        lines = [[a, b, shown.loc[a, b]] for a in shown.index for b in shown]
    options = {}
    if layout in ("stacked", "long by year", "statistics"):
        name, wanted, other = (
            ("Stat", "mean", "sd") if layout == "statistics" else ("Year", 2002, 2001)
        )
        options = {"table": wanted} if name == "Year" else {}
        at, labels = rng.integers(2), 1 + ("long" in layout)
        decoys = [line[:labels] + ["7"] * (len(line) - labels) for line in lines]
        keyed = [(other, x) for x in decoys] + [(wanted, x) for x in lines]
        header = [*header[:at], name, *header[at:]]
        lines = [
            [*keyed[i][1][:at], keyed[i][0], *keyed[i][1][at:]] for i in rng.permutation(len(keyed))
        ]
    path = tmp_path / "table.csv"
    path.write_text("\n".join(separator.join(map(str, line)) for line in [header, *lines]))
    table = mc.read_matrix(path, **options)
    assert list(table.columns) == [*grades, "D", *exits]
    np.testing.assert_allclose(table.loc[grades], counts / (1 if unit == "counts" else 1000))


@pytest.mark.parametrize("ends", ["from_bucket,to_bucket", "previous status,new status"])
def test_a_long_table_of_roll_rates(ends, tmp_path):
    lines = [f"{ends},accounts", "ok,ok,9", "ok,late,1", "late,ok,3", "late,charged_off,2"]
    (tmp_path / "roll.csv").write_text("\n".join(lines))
    assert mc.read_matrix(tmp_path / "roll.csv").loc["late"].tolist() == [3, 0, 2]


@pytest.mark.parametrize(
    "text",
    [
        ",A,B,D|A mean,90,8,2|A sd,1,1,.5|B mean,5,80,15|B sd,1,2,3",
        ",A,B,D|B (std. dev.),1,2,3|B (avg),5,80,15|A (std. dev.),1,1,.5|A (avg),90,8,2",
        ",A,B,D|A,90,8,2|A_se,1,1,.5|B,5,80,15|B_se,1,2,3",
        ",A mean,A sd,B mean,B sd,D mean,D sd|A,90,1,8,1,2,1|B,5,1,80,2,15,1",
    ],
)
def test_labels_may_name_their_statistic(read, text):
    table = read(text)
    assert list(table) == ["A", "B", "D"]
    np.testing.assert_allclose(table, A_B)


def test_a_row_and_a_column_of_totals_need_no_known_name(read):
    table = read(",A,B,D,Gesamt|A,180,16,4,200|B,5,80,15,100|Gesamt,185,96,19,300")
    assert table.to_numpy().tolist() == [[180, 16, 4], [5, 80, 15], [0, 0, 0]]


def test_a_first_row_of_consecutive_counts_is_no_header(read):
    table = read(",A,B,D|A,1,2,3|B,5,80,15")
    assert list(table) == ["A", "B", "D"]
    assert table.loc["A"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("cells", ["n/a,,,,", "n/a,-,-,-,-", "n/a,0%,0%,0%,0%", "0,n/a,,,"])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_an_empty_grade_may_have_no_count(read, cells, place):
    lines = ["A,300,0,90,8,2", "B,50,0,5,80,15"]
    lines.insert(place, f"AA,{cells}")
    np.testing.assert_allclose(read("|".join(["Rating,Issuers,AA,A,B,D", *lines])), A_B)


@pytest.mark.parametrize(
    "text",
    [
        "From,Current,30,Default|Current,90,8,2|30,5,80,15",
        "Roll rates|,0,30,Default|0,90,8,2|30,5,80,15",
        "dpd,0,30,90|0,90,8,2|30,5,80,15|90,0,0,100",
        ",A,B,D|---,---:,:---:,---|A,90,8,2|B,5,80,15",
        ",A,B,Default (1)|A,90,8,2|B,5,80,15",
        ",Stage 1,Stage 2,Stage 3|Stage 1,90,8,2|Stage 2,5,80,15|Stage 3,0,0,100",
    ],
)
@pytest.mark.filterwarnings("error")
def test_ordinary_headings_need_no_argument(read, text):
    np.testing.assert_allclose(read(text), A_B)


@pytest.mark.filterwarnings("error")
def test_the_names_of_a_crosstabs_axes_are_read():
    counts = pd.DataFrame([[90, 18], [5, 60]], list("AB"), list("AB"))
    dated = counts.rename_axis(index="rating_2020", columns="rating_2023")
    assert mc.read_matrix(dated).attrs["horizon"] == 3
    assert (
        "horizon" not in mc.read_matrix(counts.rename_axis(index="year_1", columns="year_2")).attrs
    )
    with pytest.raises(mc.InputError, match="transposed"):
        mc.read_matrix(counts.rename_axis(index="to", columns="from"))
