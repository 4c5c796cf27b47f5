"""However a table is saved, each of the three readers gives what was meant."""

import csv
import datetime
import io
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import markovcredit as mc

pytestmark = pytest.mark.filterwarnings("error::markovcredit.DataWarning")

NAMES = ["Société", "Müller", "Ørsted"]


class Share(NamedTuple):
    """A probability, which may be written in any unit."""

    fraction: str


class Shares(NamedTuple):
    """The heading of a column of them."""

    text: str


class Spelling(NamedTuple):
    is_workbook: bool
    encoding: str
    separator: str
    line_end: str
    mark: str
    unit: str
    unit_in_heading: bool
    number_format: str
    dates: str
    from_1904: bool
    has_title: bool
    has_blank_rows: bool


spellings = st.builds(
    Spelling,
    is_workbook=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "mixed"]),
    separator=st.sampled_from(",;\t| "),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    mark=st.sampled_from(".,"),
    unit=st.sampled_from(["", "%", "bp"]),
    unit_in_heading=st.booleans(),
    number_format=st.sampled_from(["text", "0.00%", '0.00"%"', "0.00\\%", "0.00_%", "0.00*%"]),
    dates=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d-%b-%Y", "serial", "date"]),
    from_1904=st.booleans(),
    has_title=st.booleans(),
    has_blank_rows=st.booleans(),
)


def as_text(value, how):
    if isinstance(value, Shares):
        return f"{value.text} ({how.unit})" if how.unit and how.unit_in_heading else value.text
    if isinstance(value, Share):
        digits = as_text(in_unit(value, how.unit), how)
        return digits if how.unit_in_heading else f"{digits} {how.unit}".strip()
    if isinstance(value, Decimal):
        return f"{value:f}".replace(".", how.mark)
    if isinstance(value, datetime.date):
        return value.strftime(how.dates if "%" in how.dates else "%Y%m%d")
    return value


def in_unit(share, unit):
    return Decimal(share.fraction).scaleb({"": 0, "%": 2, "bp": 4}[unit])


def text_file(rows, how):
    lines = []
    for row in rows:
        line = io.StringIO()
        writer = csv.writer(line, delimiter=how.separator, lineterminator=how.line_end)
        writer.writerow([as_text(x, how) for x in row])
        lines.append(line.getvalue())
    if how.encoding == "mixed":
        return b"".join(x.encode("cp1252" if "Müller" in x else "utf-8") for x in lines)
    return "".join(lines).encode(how.encoding)


def as_stored(value, how):
    """A cell's value in a workbook, and its format."""
    if isinstance(value, Share) and how.number_format == "0.00%":
        return float(value.fraction), how.number_format
    if isinstance(value, Share) and how.number_format in ('0.00"%"', "0.00\\%"):
        return float(in_unit(value, "%")), how.number_format
    if isinstance(value, Share) and how.number_format != "text":
        return float(in_unit(value, how.unit if how.unit_in_heading else "")), how.number_format
    if isinstance(value, Decimal) and how.number_format != "text":
        return float(value), "#,##0.00"
    if isinstance(value, datetime.date) and how.dates == "serial":
        zero = datetime.date(1904, 1, 1) if how.from_1904 else datetime.date(1899, 12, 30)
        return (value - zero).days, "General"
    if isinstance(value, datetime.date) and how.dates == "date":
        return value, "dd/mm/yyyy"
    return as_text(value, how), "General"


def workbook_file(rows, how):
    book = openpyxl.Workbook()
    if how.from_1904:
        book.epoch = CALENDAR_MAC_1904
    for i, row in enumerate(rows, 1):
        for j, value in enumerate(row, 1):
            box = book.active.cell(i, j)
            box.value, box.number_format = as_stored(value, how)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def saved(folder, rows, how):
    if how.has_blank_rows:
        rows = [[], *rows[:2], [], *rows[2:], []]
    if how.has_title:
        rows = [["Crédit risk report, for the board"], *rows]
    path = folder / "file"
    path.write_bytes((workbook_file if how.is_workbook else text_file)(rows, how))
    return path


def check_matrix(folder, how):
    table = [["0.9025", "0.085", "0.0125"], ["0.0507", "0.8", "0.1493"]]
    header = ["From", *map(Shares, [*NAMES[:2], "Default"])]
    rows = [header, *([name, *map(Share, row)] for name, row in zip(NAMES, table))]
    found = mc.read_matrix(saved(folder, rows, how))
    assert list(found.index) == [*NAMES[:2], "D"]
    np.testing.assert_array_equal(found[:2], np.array(table, dtype=float))


def check_book(folder, how):
    pds, lgds = ["0.0007", "0.025", "0.1"], ["0.45", "0.375", "0.6"]
    exposures = list(map(Decimal, ["1234.5", "20", "0.75"]))
    ends = [datetime.date(2027, 6, 30), datetime.date(2030, 12, 31), datetime.date(2026, 3, 31)]
    rows = [["Obligor", Shares("PD"), "EAD", Shares("LGD"), "Maturity"]]
    rows += zip(NAMES, map(Share, pds), exposures, map(Share, lgds), ends)
    found = mc.read_portfolio(saved(folder, rows, how), as_of="2025-12-31")
    assert list(found.index) == NAMES
    expected = np.array([pds, exposures, lgds, [1.5, 5, 0.25]], dtype=float)
    np.testing.assert_array_equal(found[["pd", "exposure", "lgd", "maturity"]].T, expected)


def check_histories(folder, how):
    names, ratings = [NAMES[1], NAMES[1], NAMES[0], NAMES[0]], ["BBB", "D", "A", "BB"]
    days = np.array([14, 745, 380, 1111])
    dates = [datetime.date(2000, 1, 1) + datetime.timedelta(int(x)) for x in days]
    leverage = list(map(Decimal, ["0.5", "2.25", "1", "1.5"]))
    rows = [["Issuer", "Date", "Rating", "Leverage"], *zip(names, dates, ratings, leverage)]
    found = mc.read_histories(saved(folder, rows, how), roles={"Leverage": "covariate"})
    assert (list(found["id"]), list(found["rating"])) == (names, ratings)
    np.testing.assert_allclose(found["time"], 2000 + days / 365.25, rtol=1e-15)
    assert list(found["Leverage"]) == leverage

    months = list(map(Decimal, ["0", "4.5", "6", "30"]))
    rows = [["Issuer", "Time", "Rating"], ["-", "months", "-"], *zip(names, months, ratings)]
    found = mc.read_histories(saved(folder, rows, how))
    assert list(found["time"]) == [0, 0.375, 0.5, 2.5]


@pytest.mark.slow
@settings(max_examples=250)
@given(spellings)
def test_every_spelling_through_every_reader(tmp_path, how):
    check_matrix(tmp_path, how)
    check_book(tmp_path, how)
    check_histories(tmp_path, how)


@given(spellings)
def test_a_long_history_is_read_as_a_short_one_is(tmp_path, monkeypatch, how):
    monkeypatch.setattr("markovcredit.io.histories.sheet._SAMPLE_ROWS", 3)
    check_histories(tmp_path, how)
