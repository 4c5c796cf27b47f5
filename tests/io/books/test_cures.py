"""Every cure that a message about a book offers gives the right book when it is followed.

In a file's text, "|" ends a line.
"""

import io
import warnings

import openpyxl
import pytest

import markovcredit as mc
from tests.support.cures import untested

MODULES = ("io/books/*.py", "io/tabular/header.py", "io/tabular/sheets.py")
HEAD = "name,pd,ead,lgd"
PLAIN = f"{HEAD}|X,0.01,1500,0.4|Y,0.02,20,0.5"
RIGHT = {"pd": [0.01, 0.02], "exposure": [1500, 20], "lgd": [0.4, 0.5]}
YEARS = {"maturity": [1, 2]}


def changed(old, new):
    return PLAIN.replace(old, new)


def more(heading, first, second):
    """The plain book with further columns."""
    return "|".join(f"{a},{b}" for a, b in zip(PLAIN.split("|"), (heading, first, second)))


def two_sheets():
    book = openpyxl.Workbook()
    for page, text in ((book.active, changed("1500", "1")), (book.create_sheet("June"), PLAIN)):
        for line in text.split("|"):
            page.append(line.split(","))
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def cured(text, message, *cures, right=None, **options):
    """A row for each cure: other arguments, or the mended text."""
    return [
        (
            (text, options),
            message,
            (x, options) if isinstance(x, str) else (text, options | x),
            right,
        )
        for x in cures
    ]


GRADED = more("grade", "A", "D")
MONTHS = more("maturity", 12, 24)
DATED = more("maturity", "2026-12-31", "2027-12-31")
UNLABELLED = f"{HEAD}|" + "".join(f"n{i},0.01,1,0.4|" for i in range(9))

# fmt: off
ROWS = [
    # Arguments.
    *cured(PLAIN, "takes the heading", {"exposure": "ead"}, exposure=2),
    *cured(PLAIN, "did you mean 'ead'", {"exposure": "ead"}, exposure="eadd"),
    *cured(PLAIN, "takes a dict", {"units": {"pd": "fraction"}}, units="fraction"),
    *cured(PLAIN, "did you mean 'pd'", {"units": {"pd": "fraction"}}, units={"pds": "fraction"}),
    *cured(PLAIN, "mean 'fraction'", {"units": {"pd": "fraction"}}, units={"pd": "fractions"}),
    *cured(PLAIN, "is repeated", {"scale": ["A", "B"]}, scale=["A", "A"]),
    *cured(PLAIN, "status= takes", {"status": False}, status=True),
    *cured(GRADED, "choose from 'A', 'D'", {"default": False}, default="Bad"),
    *cured(DATED, "as_of= takes", {"as_of": "2025-12-31"}, as_of="today", right=YEARS),
    # The table.
    *cured(two_sheets(), "choose one with sheet=", {"sheet": "June"}),
    *cured(changed(HEAD, "a,b,c,d"), "add one, or name the columns", PLAIN,
           {"name": "a", "pd": "b", "exposure": "c", "lgd": "d"}),
    *cured(changed("X", '"X'), "remove the stray quote", PLAIN),
    *cured(more("note", "", "").replace("1500", "1,500"), "put quotes round a number",
           changed("1500", '"1,500"')),
    *cured(f"{PLAIN},EU", "give the column a heading", more("region", "", "EU")),
    # Roles.
    *cured(more("ead", 1, 1), "rename all but one", more("old", 1, 1), exposure="ead"),
    *cured(more("Exposure", 1, 1), "name the exposure with exposure=", {"exposure": "ead"}),
    *cured(changed("name", "Kunde"), "name=False", {"name": "Kunde"}, {"name": False}),
    *cured(changed(HEAD, "name,x,ead,y"), "lgd=0.45; and name the rating.*pd=",
           {"lgd": "y", "pd": "x"}),
    *cured(more("Exposure", 1, 1).replace("name", "x").replace("lgd", "y"),
           "exposure=.*lgd=0.45.*name=False", {"exposure": "ead", "lgd": "y", "name": "x"}),
    *cured(changed("lgd", "y"), "lgd=0.45", {"lgd": 0.45}, right={"lgd": [0.45, 0.45]}),
    *cured(more("Term (years)", 1, 2), "with maturity=", {"maturity": "Term (years)"},
           loans=True, right=YEARS),
    *cured(more("maturity,Yield", "1,5%", "2,6%"), "with rate=.*rate=False", {"rate": "Yield"},
           {"rate": False}, loans=True, right=YEARS),
    # Rows.
    *cured(changed("Y", ""), "give it one, or delete it", PLAIN),
    *cured(more("id", 1, 2).replace("Y", "x"), "distinct names with name=", {"name": "id"}),
    *cured(changed("1500", ""), "fill it in", PLAIN),
    *cured(changed("0.01", ""), "needs a grade or a PD", PLAIN),
    *cured(f"{PLAIN}|Total,0.02,7,0.4", "delete it if it is a total", PLAIN),
    *cured(f"{PLAIN}|Total,0.02,7,0.4", "its full name", f"{PLAIN}|Total SE,0.02,7,0.4",
           right={"exposure": [1500, 20, 7]}),
    *cured(f"{HEAD}|X,0.01,1500,0.4|Total,,1520,", "none is missing", f"{PLAIN}|Total,,1520,"),
    *cured(f"{UNLABELLED}Kaikki,0.01,9,0.4", "delete it if", UNLABELLED,
           right={"exposure": [1] * 9}),
    # Figures.
    *cured("name;pd;ead;lgd|X;1%;1.500;40%|Y;2%;20;50%", "decimal=','", {"decimal": ","}),
    *cured(changed("0.4", '"0,4"'), "use one decimal mark", PLAIN),
    *cured(changed("1500", "$1500").replace(",20,", ",€20,"), "convert to one", PLAIN),
    *cured(f"{HEAD}|X,1,1500,0.4|Y,2,20,0.5", "'pd': 'percent'", {"units": {"pd": "percent"}}),
    *cured(f"{HEAD}|X,100,1500,0.4|Y,200,20,0.5", "or 'bp'", {"units": {"pd": "bp"}}),
    *cured(changed("lgd", "lgd %"), "or 'fraction'", {"units": {"lgd": "fraction"}}),
    *cured(changed("0.02", "2%"), "or 'fraction'", {"units": {"pd": "fraction"}}),
    *cured(f"{HEAD}|X,0.5,1,1|Y,0.8,1,1", "confirm the unit", {"units": {"pd": "percent"}},
           right={"pd": [0.005, 0.008]}),
    *cured(f"{PLAIN}|Z,0.03,1,1|W,4,1,1", "among fractions; mend it",
           f"{PLAIN}|Z,0.03,1,1|W,0.04,1,1",
           right={"pd": [0.01, 0.02, 0.03, 0.04]}),
    *cured(f"PDs in %|{HEAD}|X,0.1,1,1|Y,0.2,1,1", "title speaks of percent",
           {"units": {"pd": "percent"}}, right={"pd": [0.001, 0.002]}),
    # Ratings.
    *cured(more("grade", "A", "Weak"), "with scale=", {"scale": ["A", "Weak"]},
           right={"rating": ["A", "Weak"]}),
    *cured(GRADED, "default='D' if it means", {"default": "D"}, {"default": False},
           right={"rating": ["A", "D"]}),
    *cured(more("grade", "SD", "D"), "list it there too", {"default": ["D", "SD"]}, default="D",
           right={"rating": ["D", "D"]}),
    # Loans.
    *cured(MONTHS, "'maturity': 'years'.*'months'", {"units": {"maturity": "months"}},
           loans=True, right=YEARS),
    *cured(DATED, "give the reporting date", {"as_of": "2025-12-31"}, loans=True, right=YEARS),
    *cured(more("maturity", "01/02/2027", "01/02/2028"), "dayfirst=True", {"dayfirst": True},
           as_of="2026-02-01", right=YEARS),
    *cured(more("maturity", 1, ""), "fill it in", more("maturity", 1, 2), loans=True, right=YEARS),
    *cured(more("maturity", "1y", 2), "all one way", more("maturity", "1y", "2y"), loans=True,
           right=YEARS),
    *cured(more("maturity", -1, 2), "mature today", more("maturity", 0, 2), loans=True,
           right={"maturity": [0, 2]}),
    *cured(more("maturity", "1y", "999y"), "its expected life", more("maturity", "1y", "2y"),
           loans=True, right=YEARS),
    # Columns with no role.
    *cured(more("ccy", "EUR", "JPY"), "exposure='ead'", {"exposure": "ead"}),
    *cured(more("Undrawn", 5, 5).replace("ead", "Balance"), "exposure='Balance'",
           {"exposure": "Balance"}),
    *cured(more("x", "ok", "NPL"), "status='x'", {"status": "x"}, right={"pd": [0.01, 1]}),
    *cured(more("Status", "ok", "Z"), "List the cells", {"status": {"Status": ["Z"]}},
           right={"pd": [0.01, 1]}),
    *cured(more("x", "ok", "NPL"), "status=False", {"status": False}),
]
# fmt: on


def read(path, content, options):
    path.write_bytes(content if isinstance(content, bytes) else content.replace("|", "\n").encode())
    with warnings.catch_warnings():
        warnings.simplefilter("error", mc.DataWarning)
        return mc.read_portfolio(path, **options)


def error_of(path, fault):
    with pytest.raises((mc.MarkovCreditError, mc.DataWarning)) as caught:
        read(path, *fault)
    return caught


@pytest.mark.parametrize(("fault", "message", "cure", "right"), ROWS, ids=[x[1] for x in ROWS])
def test_a_cure_works(fault, message, cure, right, tmp_path):
    error_of(tmp_path / "book", fault).match(message)
    book = read(tmp_path / "book", *cure)
    assert {x: book[x].tolist() for x in right or RIGHT} == (right or RIGHT)


def test_every_message_with_a_cure_has_a_row(tmp_path):
    errors = [error_of(tmp_path / "book", row[0]).value for row in ROWS]
    assert untested(errors, *MODULES) == []
    assert len(untested(errors[:-3], *MODULES)) == 2  # the guard notices those that are missing
