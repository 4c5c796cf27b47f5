"""Every error of rating histories, with each cure that it offers followed to the right result.

In a file's text, "|" ends a line.
"""

import argparse
import ast
import re
import shlex
from typing import NamedTuple

import pandas as pd
import pytest

import markovcredit as mc
from markovcredit import estimate
from markovcredit.cli import fit, main
from markovcredit.errors import MarkovCreditError
from tests.support.cures import is_raise, untested
from tests.support.history_files import rows, written

pytestmark = pytest.mark.filterwarnings("ignore::markovcredit.DataWarning")

MODULES = [
    "io/histories/*.py",
    "io/tabular/dates.py",
    "cli/fit.py",
    "data/histories.py",
    "data/grades.py",
    "data/years.py",
    "estimate/durations.py",
]


class Cure(NamedTuple):
    """The arguments to read with, and the file if it has to be mended; and the rows then read."""

    rows: str
    options: dict
    source: object = None


class Case(NamedTuple):
    source: object
    message: str
    cures: tuple
    options: dict


def case(source, message, *cures, **options):
    return Case(source, message, cures, options)


def passing(rows, **options):
    return Cure(rows, options)


def role(heading, name, rows):
    return Cure(rows, {"roles": {heading: name}})


def mended(source, rows):
    return Cure(rows, {}, source)


AB, AD = "1,0,A|1,1,B", "1,0,A|1,1,D"
PLAIN = "id,t,rating|" + AB
AB2 = AB + "|2,0,A"
AA2 = "1,0,A|1,1,A|2,0,A"
YEARS = "1,2020,A|1,2021,B"
MANY = "|".join(f"1,{k},{k}" for k in range(2001))
SOME = "|".join(f"1,{k},{k}" for k in range(201))
SHEET = pd.DataFrame({"id": 1, "t": [0, 1], "rating": ["A", "B"]})

CASES = [
    # Covariates.
    case(
        "issuer,year,grade,time|1,2020,A,5|1,2021,B,6",
        "the name of the covariate 'time' is taken",
        Cure(YEARS, {"roles": {"x": "covariate"}}, "issuer,year,grade,x|1,2020,A,5|1,2021,B,6"),
        roles={"time": "covariate"},
    ),
    case(
        "id,year,rating,x|1,2020,A,5|1,2020,A,7|1,2021,B,6",
        "with another 'x'; keep one",
        Cure(YEARS, {"roles": {"x": "covariate"}}, "id,year,rating,x|1,2020,A,5|1,2021,B,6"),
        roles={"x": "covariate"},
    ),
    # Columns with no role.
    case(
        "id,t,grade,NPE|1,0,1,0|1,1,2,0|2,0,2,0|2,1,2,1",
        "marks the last rows",
        role("NPE", "default flag", "1,0,1|1,1,2|2,0,2|2,1,D"),
        role("NPE", "exit flag", "1,0,1|1,1,2|2,0,2|2,1,NR"),
        role("NPE", "ignore", "1,0,1|1,1,2|2,0,2|2,1,2"),
    ),
    case(
        "id,2020,2021,Defaulted|1,A,B,0|2,B,,1",
        "first empty cell",
        role("Defaulted", "default flag", YEARS + "|2,2020,B|2,2021,D"),
        role("Defaulted", "ignore", YEARS + "|2,2020,B|2,2021,NR"),
    ),
    case(
        "id,origination_date,snapshot,rating|1,2018-05-20,202001,A|1,2018-05-20,202101,B",
        "which of 'origination_date', 'snapshot' is the time",
        passing(YEARS, time="snapshot"),
    ),
    case(
        "id,year,half,rating|1,2020,1,A|1,2021,2,B",
        "'half' may be a part of the year",
        role("half", "ignore", YEARS),
    ),
    case(
        "id,year,period,rating|1,2020,1,A|1,2021,4,B|2,2020,4,A",
        "may be a part of the year",
        role("period", "month", "1,2020,A|1,2021.25,B|2,2020.25,A"),
        role("period", "quarter", "1,2020,A|1,2021.75,B|2,2020.75,A"),
        role("period", "ignore", YEARS + "|2,2020,A"),
    ),
    case(
        "id,year,half,rating|1,2020,1,A|1,2021,2,B|2,2020,2,A",
        "give a column of dates",
        role("half", "ignore", YEARS + "|2,2020,A"),
        mended("id,date,rating|1,2020H1,A|1,2021H2,B", "1,2020,A|1,2021.5,B"),
    ),
    case(
        "id,t,rating,x|1,0,A,p|1,1,BB,q|1,2,BBB,p|2,0,A,q",
        "seems to part",
        role("x", "only p", "1,0,A|1,2,BBB"),
        role("x", "series", "1 & p,0,A|1 & p,2,BBB|1 & q,1,BB|2 & q,0,A"),
        role("x", "ignore", "1,0,A|1,1,BB|1,2,BBB|2,0,A"),
    ),
    case(
        "id,year,rating,x|1,2020,A,1|1,2020,B,7|1,2021,B,1|1,2021,B,7",
        "at one time",
        role("x", "only 1", YEARS),
        role("x", "series", "1 & 1,2020,A|1 & 1,2021,B|1 & 7,2020,B|1 & 7,2021,B"),
        role("x", "month", "1,2020,A|1,2020.5,B|1,2021,B|1,2021.5,B"),
        role("x", "ignore", "1,2020,B|1,2021,B"),
    ),
    case(
        "id,t,rating,ccy|1,0,A,USD|1,1,B,BRL|1,2,B,USD",
        "several kinds of rating",
        role("ccy", "only USD", "1,0,A|1,2,B"),
        role("ccy", "series", "1 & BRL,1,B|1 & USD,0,A|1 & USD,2,B"),
        role("ccy", "ignore", AB + "|1,2,B"),
    ),
    case(
        "id,2020,2021,Forecast 2022|1,A,B,B",
        "one more date",
        role("Forecast 2022", "dated rating", YEARS + "|1,2022,B"),
        role("Forecast 2022", "ignore", YEARS),
    ),
    case(
        "id,t,rating,vorher|1,0,A,A|2,1,D,B",
        "the rating before",
        role("vorher", "previous rating", "1,0,A|2,0,B|2,1,D"),
        role("vorher", "ignore", "1,0,A|2,1,D"),
    ),
    case(
        "id,t,rating,next|1,0,A,A|2,1,B,D",
        "the rating after",
        passing("1,0,A|2,0,B|2,1,D", roles={"next": "rating", "rating": "previous rating"}),
        role("next", "ignore", "1,0,A|2,1,B"),
    ),
    case(
        "id,t,rating,vorher|1,0,A,BB|2,1,D,B",
        "with entered=-1",
        passing("1,-1,BB|1,0,A|2,-1,B|2,1,D", roles={"vorher": "previous rating"}, entered=-1),
        role("vorher", "ignore", "1,0,A|2,1,D"),
    ),
    case(
        "id,2020,2021,Now|1,A,B,B|2,A,B,D",
        "head it by a date",
        mended("id,2020,2021,2022|1,A,B,D", YEARS + "|1,2022,D"),
        role("Now", "ignore", YEARS + "|2,2020,A|2,2021,B"),
    ),
    case(
        "id,t,rating,x|1,0,A,open|1,1,A,defaulted",
        "defaults or exits that",
        role("x", "status", AD),
        role("x", "ignore", "1,0,A|1,1,A"),
    ),
    case(
        "id,year,rating,bad|1,2020,A,0|1,2021,B,1|2,2020,A,0|2,2022,A,0",
        "marks the last rows",
        role("bad", "default flag", "1,2020,A|1,2021,D|2,2020,A|2,2022,A"),
        role("bad", "exit flag", YEARS + "|1,2021,NR|2,2020,A|2,2022,A"),
        role("bad", "ignore", YEARS + "|2,2020,A|2,2022,A"),
    ),
    case(
        "id,t,rating,alive|1,0,A,1|1,1,A,0|2,0,A,1|2,1,A,1",
        "turns to no",
        mended("id,t,rating,default|1,0,A,0|1,1,A,1|2,0,A,0|2,1,A,0", AD + "|2,0,A|2,1,A"),
        role("alive", "ignore", AA2 + "|2,1,A"),
    ),
    case(
        "id,t,rating,status|1,0,A,0|1,1,A,1|2,0,A,0|2,1,A,2",
        "has codes",
        mended(
            "id,t,rating,status|1,0,A,0|1,1,A,default|2,0,A,0|2,1,A,withdrawn", AD + "|2,0,A|2,1,NR"
        ),
        passing("1,0,A|1,1,1|2,0,A|2,1,A", default="1", roles={"status": "status"}),
        role("status", "ignore", AA2 + "|2,1,A"),
    ),
    case(
        "id,period,rating|1,201901,A|1,201902,A|1,201903,A|1,201904,A|2,202001,B",
        "only 1, 2, 3 and 4",
        role("period", "time in quarters", "1,2019,A|1,2019.25,A|1,2019.5,A|1,2019.75,A|2,2020,B"),
        role("period", "date", "1,2019,A|1,2019.083,A|1,2019.167,A|1,2019.25,A|2,2020,B"),
    ),
    case(
        "id,t,rating,agency|1,0,A,1|1,1,B,2|1,2,A,1",
        "no rating would then change",
        role("agency", "only 1", "1,0,A|1,2,A"),
        role("agency", "series", "1 & 1,0,A|1 & 1,2,A|1 & 2,1,B"),
        role("agency", "ignore", AB + "|1,2,A"),
    ),
    # Events.
    case(
        "id,t,rating,x|1,0,A,0|1,1,B,many",
        "no numbers of days",
        role("x", "ignore", AB),
        roles={"x": "days past due"},
    ),
    case(
        "id,t,rating,default|1,0,A,0|1,1,B,1|2,0,A,1x",
        "neither yes nor no",
        role("default", "ignore", AB2),
    ),
    case(
        "id,t,rating,default_12m|1,0,A,0|1,1,B,1",
        "and not when",
        role("default_12m", "default flag", AD),
        role("default_12m", "ignore", AB),
    ),
    case("id,t,from,to|1,0,A,A|1,1,BB,B", "an action is missing", role("from", "ignore", AB)),
    case(
        "id,t,from,to|1,0,BB,A|1,1,A,B",
        "since when",
        passing("1,-1,BB|" + AB, entered=-1),
        role("from", "ignore", AB),
    ),
    case(
        "id,t,rating,x|1,0,A,0|1,1,B,1",
        "leave out default=False",
        role("x", "default flag", AD),
        roles={"x": "default flag"},
        default=False,
    ),
    case(PLAIN, "entered= is for a file with", passing(AB), entered=-1),
    case(
        "id,t,rating,default_date|1,0,A,2020-01-01|1,1,B,",
        "same origin",
        role("default_date", "ignore", AB),
    ),
    # Issuers.
    case(
        b"id,t,rating|Acme,0,A|Acme\xff,1,B",
        "stray byte",
        mended("id,t,rating|Acme,0,A|Acme,1,B", "Acme,0,A|Acme,1,B"),
        passing("Acme,0,A|Acme\xff,1,B", encoding="cp1252"),
    ),
    case(
        "id,t,rating|Acme,0,A|ACME,1,B",
        "'Acme' on line 2 and 'ACME' on line 3",
        passing("Acme,0,A|Acme,1,B", similar_ids="merge"),
        passing("ACME,1,B|Acme,0,A", similar_ids="keep"),
    ),
    # The file and its roles.
    case('id,t,rating|1,0,A|"1,1,B', "stray quote", mended(PLAIN, AB)),
    case({"one": SHEET, "two": SHEET[:1]}, "choose one with sheet=", passing(AB, sheet="one")),
    case("id,rating|1,A", "no table with an issuer, a time", mended(PLAIN, AB)),
    case("id,t,rating|1,0,", "no rating actions", mended(PLAIN, AB)),
    case(PLAIN + "|1,,A", "line 4 has no time", mended(PLAIN, AB), passing(AB, incomplete="drop")),
    case(PLAIN, "give a dict", role("t", "time", AB), roles=["t"]),
    case(PLAIN, "did you mean 'time'", role("t", "time", AB), roles={"t": "tiem"}),
    case(PLAIN, "did you mean 'rating'", passing(AB, rating="rating"), rating="ratng"),
    case(
        "id,t,rating,x|1,0,A,p|1,1,B,p|1,2,A,q",
        "choose from 'p', 'q'",
        role("x", "only p", AB),
        roles={"x": "only r"},
    ),
    case(
        "id,t,u,rating|1,0,5,A|1,1,6,B",
        "only one of",
        role("t", "time", AB),
        roles={"t": "time", "u": "time"},
    ),
    case(
        "id,2020,2021,x|1,A,B,5",
        "no other can be the time",
        passing(YEARS, roles={"2020": "dated rating", "2021": "dated rating"}),
        roles={"2020": "dated rating", "2021": "dated rating", "x": "time"},
    ),
    case("p,q,t,rating|1,7,0,A|1,7,1,B", "name it with id=", passing(AB, id="p")),
    case("id,p,q,rating|1,0,7,A|1,1,7,B", "name it with time=", passing(AB, time="p")),
    case("id,t,p,q|1,0,A,A|1,1,B,B", "name it with rating=", passing(AB, rating="p")),
    case(
        "id,x_2020,x_2021,z_2020,z_2021|1,A,B,3,4",
        "begins the ratings",
        passing(YEARS, roles={"x_2020": "dated rating", "x_2021": "dated rating"}),
    ),
    case(
        "id,t,old,prev_rating,rating|1,0,A,A,A|2,1,A,BB,B",
        "and so could",
        role("prev_rating", "previous rating", "1,0,A|2,0,BB|2,1,B"),
        role("prev_rating", "ignore", "1,0,A|2,0,A|2,1,B"),
    ),
    # Times.
    case(
        "id,P1,P2|1,A,B",
        "each hold the ratings of one time",
        passing(
            "1,0.083,A|1,0.167,B", roles={"P1": "rating at month 1", "P2": "rating at month 2"}
        ),
    ),
    case(
        "id,P1,P2|1,A,B",
        "give them in one unit",
        passing(AB, roles={"P1": "rating at year 0", "P2": "rating at year 1"}),
        roles={"P1": "rating at month 0", "P2": "rating at year 1"},
    ),
    case(
        "id,t,rating|1,2001.1,A|1,2001.2,B|1,2001.3,A|1,2001.4,B",
        "only .1",
        role("t", "time in years", "1,2001.1,A|1,2001.2,B|1,2001.3,A|1,2001.4,B"),
        role("t", "date", "1,2001,A|1,2001.25,B|1,2001.5,A|1,2001.75,B"),
    ),
    case(
        "id,time (days or months),rating|1,0,A|1,1461,B",
        "two units",
        role("time (days or months)", "time in days", "1,0,A|1,4,B"),
        role("time (days or months)", "time in months", "1,0,A|1,121.75,B"),
    ),
    case("id,year,day,rating|1,2020,3,A|1,2021,9,B", "needs a month", role("day", "ignore", YEARS)),
    case(
        "id,year,month,rating|1,2020,1,A|1,2021,#REF!,B|1,2022,1,B",
        "is not a month",
        mended("id,year,month,rating|1,2020,1,A|1,2021,4,B", "1,2020,A|1,2021.25,B"),
        role("month", "ignore", YEARS + "|1,2022,B"),
    ),
    case(
        "id,01/01/2000,01/02/2000|1,A,B",
        "among the headings",
        passing("1,2000,A|1,2000.085,B", dayfirst=True),
        passing("1,2000,A|1,2000.003,B", dayfirst=False),
    ),
    case(
        "id,date,rating|1,01/01/2000,A|1,01/02/2000,B",
        "the day or the month first",
        passing("1,2000,A|1,2000.085,B", dayfirst=True),
        passing("1,2000,A|1,2000.003,B", dayfirst=False),
    ),
    case(
        "id,date,rating|1,13/01/2000,A|1,01/14/2000,B",
        "'01/14/2000' has the month first.*write them all one way",
        mended("id,date,rating|1,13/01/2000,A|1,14/01/2000,B", "1,2000.033,A|1,2000.036,B"),
    ),
    case("id,2020,2021|1,0.5,0.7", "not ratings", mended("id,2020,2021|1,A,B", YEARS)),
    case(
        "id,t,rating|1,0,A|1,soon,B",
        "not a number of years",
        mended(PLAIN, AB),
        roles={"t": "time in years"},
    ),
    case("id,t,rating|1,0,A|1,40000,B", "too large for years", mended(PLAIN, AB)),
    case("id,date,rating|1,2020-02-30,A", "is not a date", mended(PLAIN, AB)),
    case(
        "id,t,from,to|1,2020,BB,A|1,2021,A,B",
        "text such as 2005-12-31",
        passing("1,2005.999,BB|" + YEARS, entered="2005-12-31"),
        entered="last year",
    ),
    # Grades.
    case("id,t,rating|" + MANY, "is it the right one", mended(PLAIN, AB)),
    case("id,t,rating|" + SOME, "the limit is 200", mended(PLAIN, AB)),
    case(
        "id,t,rating|1,0,C|1,1,D|1,2,E",
        "whether D is a default",
        passing("1,0,C|1,1,D|1,2,E", default="D"),
        passing("1,0,C|1,1,D|1,2,E", default="E"),
        passing("1,0,C|1,1,D|1,2,E", default=False),
    ),
    case(
        "id,t,rating|1,0,A|1,1,Lost",
        "did you mean 'Lost'",
        passing("1,0,A|1,1,Lost", default="Lost"),
        default="Losst",
    ),
    case(PLAIN, "unknown rating 'B'", passing(AB, scale=["A", "B"]), scale=["A", "C"]),
    case(
        "id,t,rating|1,0,Good|1,1,Weak",
        "with scale=",
        passing("1,0,Good|1,1,Weak", scale=["Good", "Weak"]),
    ),
]


def refusal(call, *arguments, **options):
    with pytest.raises(MarkovCreditError) as caught:
        call(*arguments, **options)
    return caught.value


def offers(message):
    """The arguments that a message spells out in full."""
    message = message.replace("dayfirst=True or False", "dayfirst=True dayfirst=False")
    found = re.findall(r"(?<!leave out )\b(\w+)=(\{.*?\}|'\w+'|-?\d+|True|False)", message)
    return [{name: ast.literal_eval(value)} for name, value in found]


def flags(options):
    found = []
    for name, value in options.items():
        if name == "roles":
            found += [y for x in value.items() for y in ("--role", "=".join(x))]
        elif name == "dayfirst":
            found.append("--dayfirst" if value else "--no-dayfirst")
        else:
            values = value if isinstance(value, list) else ["none" if value is False else value]
            found += ["--" + name.replace("_", "-"), *map(str, values)]
    return found


def command(path, *arguments):
    fit.add_arguments(parser := argparse.ArgumentParser())
    return parser.parse_args([str(path), *arguments])


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=[x.message for x in cases])


@each(CASES)
def test_each_cure_works(case, tmp_path):
    message = str(refusal(mc.read_histories, written(case.source, tmp_path), **case.options))
    assert re.search(case.message, message)
    for offer in offers(message):
        assert any(offer.items() <= cure.options.items() for cure in case.cures), offer
    for cure in case.cures:
        found = mc.read_histories(written(cure.source or case.source, tmp_path), **cure.options)
        assert rows(found) == cure.rows
        if "default" in cure.options:
            assert found.attrs["default"] == cure.options["default"]


@each([x for x in CASES if not isinstance(x.options.get("roles"), list)])
def test_each_cure_works_in_the_command(case, tmp_path, capsys):
    path = written(case.source, tmp_path)
    message = str(refusal(mc.read_histories, path, **case.options))
    assert main(["fit", str(path), *flags(case.options)]) == 2
    printed = capsys.readouterr().err
    assert not re.search(
        r"\b(roles|default|entered|dayfirst|similar_ids|id|sheet|scale)=\W",
        printed.replace("default=ignore", ""),
    )
    for offer in offers(message):
        assert " ".join(flags(offer)) in printed.replace("'", "")
    for name in re.findall(r"with (\w+)=$", message):
        assert f"--{name}" in printed
    for cure in case.cures:
        path = written(cure.source or case.source, tmp_path)
        assert rows(fit._read(command(path, *flags(cure.options)))) == cure.rows


def frame(text):
    lines = [x.split(",") for x in text.split("|")]
    return pd.DataFrame([(i, float(t), x) for i, t, x in lines], columns=["id", "time", "rating"])


def rates(histories, **options):
    return estimate.from_histories(histories, **options).chain.rates


MOVED = frame("1,0,A|1,2,B|1,3,D")
RATES = {("A", "B"): 0.5, ("B", "D"): 1.0}
NAMED = MOVED.rename(columns={"id": "Issuer"})
HOLED = frame("1,0,A|1,nan,A|1,2,B|1,3,D")
# One move in each period of one year at risk: the pooled rate is that of both.
STEADY = frame("1,0,A|1,1,D|2,1,A|2,2,D")
FITS = [
    # The call, its message, the call with the cure, and the result.
    (lambda: rates(NAMED), "from read_histories", lambda: rates(mc.read_histories(NAMED)), RATES),
    (
        lambda: rates(HOLED),
        "use read_histories with incomplete='drop'",
        lambda: rates(mc.read_histories(HOLED, incomplete="drop")),
        RATES,
    ),
    (
        lambda: rates(MOVED.assign(id=[[x] for x in MOVED["id"]])),
        "each id must be text or a number",
        lambda: rates(MOVED),
        RATES,
    ),
    (lambda: rates(MOVED, end=-1), "end after it starts", lambda: rates(MOVED, end=3), RATES),
    (
        lambda: rates(MOVED, start=4, end=5),
        "nobody is rated",
        lambda: rates(MOVED, start=0, end=5),
        RATES,
    ),
    (
        lambda: rates(frame(MANY)),
        "is it the right one",
        lambda: rates(MOVED),
        RATES,
    ),
    (
        lambda: estimate.homogeneity_test(STEADY, [5]),
        "inside the window, from 0 to 2",
        lambda: estimate.homogeneity_test(STEADY, [1]),
        (0, 1, 1),
    ),
    (
        lambda: estimate.homogeneity_test(frame("1,0,A|1,2,A")),
        "too few transitions",
        lambda: estimate.homogeneity_test(STEADY),
        (0, 1, 1),
    ),
]


@pytest.mark.parametrize(("call", "message", "cured", "expected"), FITS)
def test_each_cure_of_a_fit_works(call, message, cured, expected):
    assert message in str(refusal(call))
    assert cured() == pytest.approx(expected)


# Both give a default probability of 1 - exp(-1/2) in a year, and the table 0.19 in two.
ACTIONS, TABLES = "id,t,rating|1,0,A|1,2,D", "tenor,from,A,D|1y,A,90,10|2y,A,80,20"
COMMANDS = [
    (ACTIONS, "--role t", "write --role HEADING=ROLE", "--role t=time", "0.393469"),
    (TABLES, "--table all", "choose it with --table", "--table 1y", "0.105361"),
    (ACTIONS, "--kind panel --end 2", "leave out --start and --end", "--end 2", "0.393469"),
    (ACTIONS, "--end -1", "end after it starts", "--end 2", "0.393469"),
    (ACTIONS, "--end soon", "text such as 2005-12-31", "--end 2", "0.393469"),
    (
        "p,q,t,rating|1,7,0,A|1,7,2,D",
        "",
        "; and .* which of .* --id",
        "--id p",
        "0.393469",
    ),
]


@pytest.mark.parametrize(("source", "given", "message", "cure", "figure"), COMMANDS)
def test_each_cure_of_the_command_works(source, given, message, cure, figure, tmp_path, capsys):
    path = str(written(source, tmp_path))
    assert main(["fit", path, *shlex.split(given)]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert main(["fit", path, *shlex.split(cure)]) == 0
    assert figure in capsys.readouterr().out


def test_a_last_grade_is_default_only_if_named(tmp_path, capsys):
    path = written("id,t,rating|1,0,A|1,2,B", tmp_path)
    with pytest.warns(mc.DataWarning, match="name it with default="):
        assert estimate.from_histories(mc.read_histories(path)).chain.default is None
    for named in ({"default": "B"}, {}), ({}, {"default": "B"}):
        chain = estimate.from_histories(mc.read_histories(path, **named[0]), **named[1]).chain
        assert (chain.default, chain.rates) == ("B", {("A", "B"): 0.5})
    assert main(["fit", str(path), "--default", "B"]) == 0
    assert "0.393469" in capsys.readouterr().out


def test_every_error_has_a_case(tmp_path):
    errors = [refusal(mc.read_histories, written(x.source, tmp_path), **x.options) for x in CASES]
    errors += [refusal(call) for call, *_ in FITS]
    for source, given, *_ in COMMANDS:
        errors.append(refusal(fit.run, command(written(source, tmp_path), *shlex.split(given))))
    assert untested(errors, *MODULES, kind=is_raise) == []
    assert untested(errors[1:], *MODULES, kind=is_raise), "the guard misses a case taken away"
