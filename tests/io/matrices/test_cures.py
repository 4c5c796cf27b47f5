"""Every cure that a message about a table offers gives the right table when it is followed."""

import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import markovcredit as mc
from tests.support.cures import untested

MODULES = (
    "io/matrices/*.py",
    "io/tabular/cells.py",
    "io/tabular/numbers.py",
    "io/tabular/text.py",
    "io/tabular/workbook.py",
    "ratings/state_roles.py",
    "estimate/matrix.py",
    "data/transition_table.py",
)
RIGHT = [[0.9, 0.08, 0.02], [0.05, 0.8, 0.15]]
PLAIN = ",A,B,D|A,90,8,2|B,5,80,15"
MOVES = "A,A,90|A,B,8|A,D,2|B,A,5|B,B,80|B,D,15"
STACKED = "50,40,10|20,50,30|90,8,2|5,80,15"
TWO = f"2001|,A,B,D|A,50,40,10|B,20,50,30|2002|{PLAIN}"
BY_YEARS = "Years,From,A,B,D|1,A,90,8,2|1,B,5,80,15|3,A,70,20,10|3,B,10,60,30"
ABD = list("ABD")


def read(content, **options):
    """The first two rows of a file's table, as shares."""

    def run(path):
        path.write_bytes(content.replace("|", "\n").encode() if type(content) is str else content)
        rows = mc.read_matrix(path, **options).to_numpy()[:2]
        return rows / rows.sum(axis=1, keepdims=True)

    return run


def fit(table, **options):
    """The first two rows of the one-year matrix of a fit to a table, or to a file's text."""

    def run(path):
        given = table
        if isinstance(table, str) and "|" in table:
            path.write_text(table.replace("|", "\n"))
            given = mc.read_matrix(path)
        chain = mc.estimate.from_matrix(given, **options).chain
        return np.asarray(mc.transition_matrix(chain, 1))[:2]

    return run


def frame(rows, columns="ABD"):
    return pd.DataFrame(rows, list(columns)[: len(rows)], list(columns))


def book(text):
    made = openpyxl.Workbook()
    for line in text.split("|"):
        made.active.append([int(x) if x.isdigit() else x for x in line.split(",")])
    made.save(stream := io.BytesIO())
    return stream.getvalue()


def cured(call, given, message, *cures, right=RIGHT, **options):
    """A row for each cure that is a change of arguments."""
    return [(call(given, **options), message, call(given, **options | x), right) for x in cures]


def mended(call, given, message, better, right=RIGHT, **options):
    """A row for a cure that is a change of the input."""
    return [(call(given, **options), message, call(better, **options), right)]


P = frame([*RIGHT, [0, 0, 1]])
CUBED = "|".join(f"{x},{','.join(map(str, row))}" for x, row in (P @ P @ P).iterrows())
GONE = ",A,B,D,Gone|A,45,4,1,50|B,5,80,15,0"
WITH_GONE = [[0.45, 0.04, 0.01, 0.5], [0.05, 0.8, 0.15, 0]]
ENDS = ",Up,Low,Dead,Gone|Up,45,4,1,50|Low,5,80,15,0|Dead,0,0,100,0|Gone,0,0,0,100"
LAST_GRADE = ",A,B,CCC|A,90,8,2|B,5,80,15|CCC,0,0,100"
NAMED_LAST = ",A,B,Bad|A,90,8,2|B,5,80,15|Bad,0,0,100"
CURABLE = frame([*RIGHT, [0.1, 0.1, 0.8]])
LONG = MOVES.replace("|", ",ok|") + ",ok"

# fmt: off
ROWS = [
    # Arguments.
    *cured(read, PLAIN, "did you mean 'percent'", {"units": "percent"}, units="percents"),
    *cured(read, PLAIN, "choose from '.', ','", {"decimal": "."}, decimal="dot"),
    *cured(read, TWO, "table= is a number", {"table": 1}, {"table": "2002"}, table=1.0),
    *cured(read, PLAIN, "roles= is a dict", {"roles": {"D": "default"}}, roles=["D"]),
    *cured(read, PLAIN, "mean 'default'", {"roles": {"D": "default"}}, roles={"D": "defalt"}),
    *cured(read, PLAIN, "'from', 'to'", {"roles": {"rows": "from"}}, roles={"rows": "grade"}),
    *cured(read, PLAIN, "choose from 'A', 'B', 'D'", {"default": "D"}, default="Bad"),
    *cured(read, PLAIN, "is repeated", {"states": ABD}, states=list("AAD")),
    *cured(read, PLAIN, "states= has 2 labels", {"states": ABD}, states=list("AB")),
    # Files.
    *mended(read, b"\xd0\xcf\x11\xe0", "save it as .xlsx or CSV", book(PLAIN)),
    *mended(read, b"\xd0\xcf\x11\xe0", "save it as .xlsx or CSV", PLAIN),
    *mended(read, book(PLAIN)[:200], "save it again", book(PLAIN)),
    *mended(read, book(PLAIN.replace("15", "=100-85")), "a spreadsheet and save it", book(PLAIN)),
    *cured(read, book(PLAIN), "did you mean 'Sheet'", {"sheet": "Sheet"}, sheet="Sheet1"),
    *cured(read, f"é|{PLAIN}", "check encoding=", {"encoding": "utf-8"}, encoding="ascii"),
    # Which table.
    *cured(read, TWO, "choose one with table=", {"table": 1}, {"table": 2002}),
    *cured(read, BY_YEARS, "titled '1' is table 0", {"table": 0}, table=1),
    *cured(read, STACKED, "label the columns with states=", {"states": ABD, "table": 1}),
    *cured(read, STACKED, "check states=", {"states": ABD}, states=list("ABCD"), table=1),
    *cured(read, "90,8,2|5,80,15", "give them with states=", {"states": ABD}),
    # Long tables.
    *cured(read, f"from,to,x,note|{LONG}", "role 'count' or 'probability'",
           {"roles": {"x": "count"}}, {"roles": {"x": "probability"}}),
    *mended(read, f"from,to,p|{MOVES}|A,B,8", "remove one of them", f"from,to,p|{MOVES}"),
    *cured(read, f"Foo,Bar,n|{MOVES}", "roles={'Foo': 'from', 'Bar': 'to'}",
           {"roles": {"Foo": "from", "Bar": "to"}}, {"roles": {"Bar": "to"}}),
    *cured(read, "Foo,Bar,n|A,A,90|B,A,8|D,A,2|A,B,5|B,B,80|D,B,15",
           "roles={'Bar': 'from', 'Foo': 'to'}", {"roles": {"Bar": "from", "Foo": "to"}}),
    *cured(read, MOVES, "roles={'column 1': 'from', 'column 2': 'to'}",
           {"roles": {"column 1": "from", "column 2": "to"}}),
    *cured(read, "tenor,term,from,A,B,D|1y,long,A,90,8,2|1y,long,B,5,80,15",
           "roles={'term': 'segment'}", {"roles": {"term": "segment"}}),
    *cured(read, "2019,2020,2021,n|A,A,A,50|A,A,B,40|A,B,B,8|A,D,D,2|B,A,A,5|B,B,B,80|B,D,D,15",
           "roles={2019: 'from', 2020: 'to'}.*'ignore'",
           {"roles": {2019: "from", 2020: "to", 2021: "ignore"}}),
    # Numbers.
    *cured(read, ";A;B;D|A;9.000;800;200|B;50;800;150", "pass decimal=", {"decimal": ","}),
    *cured(read, ",A,B,D|A,900.9,80.08,20.02|B,10,160,30", "pass units=", {"units": "counts"}),
    *mended(read, ",A,B,D|A,0.9,,0.02|B,0.05,0.8,0.15", "fill it in", PLAIN),
    *mended(read, ",A,B,D|A,90,8,2|B,5,80,|D,0,0,100", "to 'D' is empty", PLAIN),
    *mended(read, ",A,B,D,Total|A,900,80,,1000|B,5,80,15,100", "short of its total", PLAIN),
    *mended(read, "X A B D|A 90 8 2|B   85 15", "write 0 in each", "X A B D|A 90 8 2|B 5 80 15"),
    # Roles.
    *cured(read, f"{PLAIN}|Memo,1,2,3", "roles={'Memo': 'ignore'}", {"roles": {"Memo": "ignore"}}),
    *mended(read, ",A,B,B,D|A,90,4,4,2|B,5,40,40,15", "give each one once", PLAIN),
    *mended(read, f"{PLAIN}|B,5,80,15", "give each one once", PLAIN),
    *cured(read, "To/From,A,B,C|A,180,5,1|B,16,80,1|C,4,15,9", "roles={'rows': 'to'}",
           {"roles": {"rows": "to"}}),
    *cured(read, "To/From,A,B,C|A,180,16,4|B,5,80,15|C,1,1,9", "roles={'rows': 'from'}",
           {"roles": {"rows": "from"}}),
    *cured(read, PLAIN.replace("D", "Bad"), "default='Bad'. .* roles={'Bad': 'exit'}",
           {"default": "Bad"}, {"roles": {"Bad": "exit"}}),
    *cured(read, PLAIN.replace("D", "Bad"), "roles={'Bad': 'ignore'}", {"roles": {"Bad": "ignore"}},
           right=[[90 / 98, 8 / 98], [5 / 85, 80 / 85]]),
    *cured(read, GONE, "roles={'Gone': 'exit'}.*'withdrawal'", {"roles": {"Gone": "exit"}},
           {"roles": {"Gone": "withdrawal"}}, right=WITH_GONE),
    *cured(read, GONE, "or 'ignore'", {"roles": {"Gone": "ignore"}}),
    *cured(read, GONE, "'default' or", {"roles": {"Gone": "default"}},
           right=[[0.45, 0.04, 0.51], RIGHT[1]]),
    *mended(read, ",A,B,D|A,90,8,2", "add its row", PLAIN),
    *cured(read, ENDS, "as in default='Gone'", {"default": "Dead"}, right=WITH_GONE),
    *cured(read, ENDS, "as in default='Gone'", {"default": "Gone"},
           right=[[0.45, 0.04, 0.5, 0.01], [0.05, 0.8, 0, 0.15]]),
    *cured(read, ENDS, "default=False", {"default": False}, right=WITH_GONE),
    *cured(read, LAST_GRADE, "default='CCC'.*default=False",
           {"default": "CCC"}, {"default": False}),
    *cured(read, NAMED_LAST, "Confirm it with default='Bad'.*roles={'Bad': 'exit'}",
           {"default": "Bad"}, {"roles": {"Bad": "exit"}}),
    *cured(read, f"Year 3|{PLAIN}", "roles={'Year 3': 'horizon'}.*roles={'Year 3': 'ignore'}",
           {"roles": {"Year 3": "horizon"}}, {"roles": {"Year 3": "ignore"}}),
    *mended(read, "from,to,count|A,B,8|A,D,2|B,A,5|B,D,15", "add those who stayed",
            f"from,to,count|{MOVES}"),
    # Fits.
    *cured(fit, f"One-year and three-year rates|,A,B,D|{CUBED}", "with horizon=", {"horizon": 3}),
    *cured(fit, frame([*RIGHT, [0, 0, 1]], ["A", "B", "CCC"]), "default='CCC'.*default=False",
           {"default": "CCC"}, {"default": False}),
    *cured(fit, P, "did you mean 'weighted'", {"method": "weighted"}, method="weighed"),
    *cured(fit, P, "did you mean 'diagonal'", {"missing": "diagonal"}, missing="diag"),
    *cured(fit, P, "choose from 'A', 'B', 'D'", {"default": "D"}, default="Bad"),
    *cured(fit, P, "use method='best'", {"method": "best"}, method="jlt", monotone=True),
    *cured(fit, P, "absorbs with default=", {"default": "D"}, default=False, monotone=True),
    *mended(fit, CURABLE, "name a state that absorbs", P, monotone=True),
    *mended(fit, CURABLE, "set its row to zero", frame([*RIGHT, [0, 0, 0]]), default="D"),
    *mended(fit, P, "a list with a table for each", [P, P @ P], horizon=[1, 2]),
    *cured(fit, [P, P @ P], "each only once", {"horizon": [1, 2]}, horizon=[1, 1]),
    *mended(fit, "table.csv", "get one from read_matrix", PLAIN),
    *mended(fit, P.reset_index(), "get one from read_matrix", mc.read_matrix(P.reset_index())),
    *mended(fit, frame([RIGHT[0]]), "add its row", P),
    *mended(fit, frame(RIGHT).assign(Sum=1.0), "drop it if it is no state", frame(RIGHT)),
    *cured(fit, frame(RIGHT, ["A", "B", "Bad"]).assign(D=0.0), "pass it as default=",
           {"default": "Bad"}, right=[[*row, 0] for row in RIGHT]),
    *mended(fit, frame([[90, 8, 0, 2], [5, 70, 10, 15], [0] * 4], ["A", "B", "CCC", "D"]),
            "merge that grade", frame([[90, 8, 2], [5, 80, 15]])),
    *cured(fit, frame(RIGHT) * 0.9, "missing='proportional'", {"missing": "proportional"}),
    *mended(fit, frame([[0.9, 0.18, 0.02], RIGHT[1]]), "no row may pass 1", P),
    (fit(frame([[-0.1, 0.1], [0, 0]], "AD")), "use Chain",
     lambda _: mc.Chain(frame([[-0.1, 0.1], [0, 0]], "AD")).generator, [[-0.1, 0.1], [0, 0]]),
]
# fmt: on


def error_of(call, path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", mc.DataWarning)
        with pytest.raises((mc.MarkovCreditError, mc.DataWarning)) as caught:
            call(path)
    return caught


@pytest.mark.parametrize(("fault", "message", "cure", "right"), ROWS, ids=[x[1] for x in ROWS])
def test_a_cure_works(fault, message, cure, right, tmp_path):
    error_of(fault, tmp_path / "table").match(message)
    np.testing.assert_allclose(cure(tmp_path / "table"), right, atol=1e-7)


def too_large():
    """An error whose cure is the other reader."""
    actions = pd.DataFrame({"id": np.arange(340_000) // 2, "time": [0, 1] * 170_000, "rating": "A"})
    with pytest.raises(mc.TooLargeError, match="read_histories") as caught:
        mc.read_matrix(actions)
    assert len(mc.read_histories(actions)) == len(actions)
    return caught.value


@pytest.mark.slow
def test_every_message_with_a_cure_has_a_row(tmp_path):
    errors = [error_of(row[0], tmp_path / "table").value for row in ROWS]
    assert untested([*errors, too_large()], *MODULES) == []
    assert len(untested(errors, *MODULES)) == 1  # the guard notices one that is missing


@pytest.mark.parametrize(
    ("content", "note", "cure", "cell", "right"),
    [
        (",Ż,D|Ż,9,1".encode("cp1250"), "encoding=", {"encoding": "cp1250"}, ("Ż", "D"), 1),
        (b"In percent|,A,D|A,-5,5", "units='rates'", {"units": "rates"}, ("A", "D"), 5),
        (b",A,D|A,90,10|D,30,70", "default=", {"default": "D"}, ("D", "D"), 1),
    ],
)
def test_a_cure_in_a_note_works(content, note, cure, cell, right, tmp_path):
    (path := tmp_path / "table.csv").write_bytes(content.replace(b"|", b"\n"))
    assert any(note in x for x in mc.read_matrix(path).attrs["notes"])
    assert mc.read_matrix(path, **cure).loc[cell] == right
