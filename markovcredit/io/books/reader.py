"""Reading a portfolio file, in stages: its rows, their roles, their figures and the checks."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from itertools import count
from typing import Any, Literal

import numpy as np
import pandas
from pandas import DataFrame

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import (
    as_number,
    as_tuple,
    is_number,
    require_distinct,
    require_flags,
    require_known,
)
from markovcredit.data.grades import Default
from markovcredit.data.headings import LOAN_COLUMNS
from markovcredit.data.notes import Notes
from markovcredit.errors import InputError, keyword
from markovcredit.io.books.figures import Figures, complement, warn_of_percent_title
from markovcredit.io.books.headings import ROLES, Given, find_roles, is_recovery
from markovcredit.io.books.loans import amortizations, loan_headings, stages
from markovcredit.io.books.maturities import TIME_UNITS, as_day, maturities
from markovcredit.io.books.ratings import Grading, find_grading, read_ratings
from markovcredit.io.books.rows import Obligors, read_book_file
from markovcredit.io.books.statuses import (
    NamedColumns,
    StatusColumns,
    apply_statuses,
    named_columns,
    stated_statuses,
    statuses_as_read,
    unstated_statuses,
    warn_of_statuses,
    warn_of_unknown_statuses,
)
from markovcredit.io.books.totals import confirmed_totals, possible_totals, warn_of_unlabelled_total
from markovcredit.io.books.unused_columns import (
    kept_values,
    warn_of_other_exposures,
)
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.dates import Calendar
from markovcredit.io.tabular.numbers import require_mark
from markovcredit.io.tabular.sheets import Source, content, reading
from markovcredit.io.tabular.status_words import Status
from markovcredit.io.tabular.units import POWERS
from markovcredit.ratings.labels import DEFAULT

_MAIN_SHARES = ("pd", "lgd", "lgd_sd")
_SHARES = (*_MAIN_SHARES, "rate", "origination_pd", "prepayment")


def read_portfolio(
    path: Source,
    *,
    name: str | Literal[False] | None = None,
    rating: str | Literal[False] | None = None,
    pd: str | Literal[False] | None = None,
    exposure: str | None = None,
    lgd: str | float | None = None,
    lgd_sd: str | float | Literal[False] | None = None,
    units: Mapping[str, str] | None = None,
    decimal: str | None = None,
    scale: Sequence[Hashable] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    loans: bool = False,
    as_of: str | datetime.date | None = None,
    dayfirst: bool | None = None,
    maturity: str | None = None,
    amortization: str | Literal[False] | None = None,
    rate: str | Literal[False] | None = None,
    stage: str | Literal[False] | None = None,
    origination_rating: str | Literal[False] | None = None,
    origination_pd: str | Literal[False] | None = None,
    prepayment: str | Literal[False] | None = None,
    default: Default = None,
    status: StatusColumns = None,
) -> DataFrame:
    """Read a book of obligors, one to a row.

    Titles, totals and footnotes are left out. A column or a number that could be read in two ways
    raises, with the option that settles it.

    Parameters
    ----------
    path : str, path or DataFrame
        CSV, TSV or other delimited text, or xlsx (with the ``excel`` extra).
    name, rating, pd, exposure, lgd, lgd_sd : str, optional
        The columns' headings. Left out, they are found by their usual ones, such as EAD. `lgd` and
        `lgd_sd` may be one number for all. False means that there is no such column; for `name`,
        the rows' numbers are then their names.
    units : dict, optional
        For ``"pd"``, ``"lgd"`` or ``"lgd_sd"``: whether numbers without a sign of their own are a
        ``"fraction"``, ``"percent"``, ``"per mille"`` or ``"bp"``; and so for a loan's rates. For
        ``"maturity"``: ``"years"``, ``"quarters"``, ``"months"``, ``"weeks"`` or ``"days"``.
    decimal : {".", ","}, optional
        For numbers such as 1.234, where no other in the file settles it.
    scale : sequence, optional
        The grades, if they are not an agency's.
    sheet : str or int, optional
        A workbook's sheet, by title or by position from 0.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1252"``. Left out, UTF-8, or else Windows-1252.
    loans : bool, default False
        Also read the columns of `portfolio.expected_credit_loss`, which otherwise stay under their
        own headings. Any option about them implies this.
    as_of : str or date, optional
        The reporting date, such as ``"2025-12-31"``, for maturities that are dates.
    dayfirst : bool, optional
        For dates such as 01/02/2030, where no other in the column settles it.
    maturity, amortization, rate, stage, origination_rating, origination_pd, prepayment : str
        The headings of those columns, if they are not the usual ones; or False for none.
    default : label, list of labels or False, optional
        The ratings that mean default; False if none does. Left out, they are D, SD, RD and
        "default"; but D is a grade if the scale runs past it, or if its PDs are small on a scale of
        single letters.
    status : str, list of str, dict or False, optional
        Columns to apply, of words such as "Charged Off", of flags, or of days past due. A row in
        default or over 90 days past due gets a PD of 1, a late loan stage 2, and a repaid one no
        exposure. A dict lists each column's other cells that mean default, as in
        ``{"Estado": ["Fallido"]}``. Left out, a column that seems to be a status brings a warning,
        which False stops.

    Returns
    -------
    DataFrame
        By name, as text: ``rating`` or the one-year ``pd`` or both, ``exposure`` in the file's own
        unit, ``lgd``, perhaps ``lgd_sd``, and the other columns under their own headings. Shares
        are fractions. In ``.attrs``, ``"roles"`` has each heading's role, ``"units"`` the units
        that were read, and ``"notes"`` counts what was irregular. Where a D could be either,
        ``"default"`` is how default is spelt, or False.

    Examples
    --------
    >>> given = DataFrame({"Obligor": ["007", "Acme"], "Rating": ["bbb-", "B+"],
    ...                    "EAD": ["1.234.567,89", "2.000"], "LGD %": [45, 60]})
    >>> read_portfolio(given)
         rating    exposure   lgd
    name
    007    BBB-  1234567.89  0.45
    Acme     B+     2000.00  0.60
    """
    arguments = dict(zip(ROLES, (name, rating, pd, exposure, lgd, lgd_sd)))
    terms = maturity, amortization, rate, stage, origination_rating, origination_pd, prepayment
    require_flags(loans=loans, dayfirst=False if dayfirst is None else dayfirst)
    require_mark(decimal)
    status_columns = None if status is None else named_columns(status)
    units = _checked_units(units)
    has_loan_option = any(x is not None for x in (as_of, dayfirst, *terms))
    if loans or has_loan_option or any(role in units for role in LOAN_COLUMNS):
        arguments |= zip(LOAN_COLUMNS, terms)
    given = _checked_roles(arguments)
    day = None if as_of is None else as_day(as_of)
    grades = None if scale is None else as_tuple(scale, "scale")
    require_distinct("in scale, the grade", grades or ())

    data = content(path)
    with reading(path):
        table, title, epoch, notes = read_book_file(data, given, sheet, encoding)
        if "maturity" in given:
            given = loan_headings(table, given)
        roles = find_roles([str(column.heading) for column in table.columns.values()], given)

        reader = _Reader(
            Obligors(table, roles),
            given,
            notes,
            units=units,
            decimal=decimal,
            status=status_columns,
        )
        reader.read_risk(grades, default)
        reader.read_loans(day, Calendar(dayfirst, epoch))
        reader.settle_statuses()
        book = reader.book()

    if book.attrs["units"].get("pd") == "fraction" and "pd" not in units:
        warn_of_percent_title(title, str(table.columns[roles["pd"]].heading))
    return book


def _checked_roles(arguments: Mapping[str, Any]) -> Given:
    given = dict(arguments)
    for role, value in arguments.items():
        may_be_absent = role not in ("exposure", "lgd", "maturity")
        if role in ("lgd", "lgd_sd") and is_number(value):
            given[role] = as_number(value, keyword(role), minimum=0.0, maximum=1.0)
        elif not (isinstance(value, str | None) or (value is False and may_be_absent)):
            raise InputError(f"{keyword(role)} takes the heading of a column, not {value!r}")
    return given


def _checked_units(units: object) -> Mapping[str, str]:
    if not isinstance(units, Mapping | None):
        raise InputError(
            f"{keyword('units')} takes a dict such as {{'pd': 'percent'}}, not {units!r}"
        )
    for role, unit in (units or {}).items():
        require_known(f"column in {keyword('units')}:", role, (*_SHARES, "maturity"))
        require_known(f"unit for {role}:", unit, TIME_UNITS if role == "maturity" else POWERS)
    return units or {}


class _Reader:
    """Fills a book's columns, in the order of its methods."""

    def __init__(
        self,
        rows: Obligors,
        given: Given,
        notes: Notes,
        *,
        units: Mapping[str, str],
        decimal: str | None,
        status: NamedColumns | None,
    ) -> None:
        self._status = status
        self._given = given
        self._units = units
        self._decimal = decimal
        self._notes = notes
        self._columns: dict[str, Array] = {}
        self._units_read: dict[str, str] = {}
        self._grading = Grading(None, None, DEFAULT)
        self._statuses: dict[int, Array] = {}

        self._obligors = self._without_totals(rows)
        self._figures = self._figures_of(self._obligors)
        # A total may be the only figure that shows the decimal mark.
        exposures = self._figures["exposure"]
        if len(self._obligors) < len(rows):
            exposures = Figures(rows, rows["exposure"], decimal)
        self._mark = _shared_mark(self._figures | {"exposure": exposures}, rows)

    def _figures_of(self, obligors: Obligors) -> dict[str, Figures]:
        roles = [role for role in ("exposure", *_SHARES) if role in obligors.roles]
        return {role: Figures(obligors, obligors[role], self._decimal) for role in roles}

    def _without_totals(self, rows: Obligors) -> Obligors:
        suspects = possible_totals(rows)
        if not suspects:
            return rows
        exposures = Figures(rows, rows["exposure"], self._decimal)
        figures = self._figures_of(rows.without(set(suspects))) | {"exposure": exposures}
        totals = confirmed_totals(rows, suspects, exposures.amounts(_shared_mark(figures, rows))[0])
        if len(totals) == len(rows):
            raise InputError("it has a total, but no obligors")
        if totals:
            self._notes["rows of totals, left out"] = len(totals)
        return rows.without(totals)

    def _read_shares(self, role: str) -> None:
        shares, unit = self._figures[role].shares(role, self._mark, self._units.get(role))
        self._columns[role] = shares
        self._units_read[role] = unit

    def read_risk(self, scale: Sequence[Hashable] | None, default: Default) -> None:
        """The ratings, PDs, exposures and LGDs."""
        obligors = self._obligors
        columns = self._columns
        exposures, unit = self._figures["exposure"].amounts(self._mark)
        columns["exposure"] = exposures
        self._units_read["exposure"] = unit
        for role in _MAIN_SHARES:
            if role in self._figures:
                self._read_shares(role)
            elif isinstance(self._given[role], float):
                columns[role] = np.full(len(obligors), self._given[role])
        if is_recovery(str(obligors["lgd"].heading)):
            columns["lgd"] = complement(columns["lgd"])
            self._notes["LGDs taken as one minus the recovery"] = len(obligors)

        if self._status:
            self._statuses = stated_statuses(obligors, self._status)
        else:
            self._statuses = unstated_statuses(obligors)
        is_marked = self._shown() == Status.DEFAULT
        if "stage" in obligors.roles:
            is_marked |= stages(obligors) == 3
        pds = columns.get("pd", np.full(len(obligors), np.nan))
        self._grading = find_grading(obligors, scale, default, pds, is_marked)
        if "rating" in obligors.roles:
            columns["rating"] = read_ratings(obligors, "rating", self._grading)

    def _shown(self) -> Array:
        """The worst that the columns of statuses say of each row."""
        performing = np.full(len(self._obligors), Status.PERFORMING)
        return np.asarray(np.max([performing, *self._statuses.values()], axis=0))

    def read_loans(self, as_of: datetime.date | None, calendar: Calendar) -> None:
        """The terms of loans, as far as their columns have roles."""
        obligors = self._obligors
        for role in (role for role in LOAN_COLUMNS if role in obligors.roles):
            if role == "maturity":
                self._columns[role], self._units_read[role] = maturities(
                    obligors,
                    Figures(obligors, obligors[role], self._decimal),
                    mark=self._mark,
                    unit=self._units.get(role),
                    as_of=as_of,
                    written_as=calendar,
                    notes=self._notes,
                )
            elif role == "amortization":
                self._columns[role] = amortizations(obligors)
            elif role == "stage":
                self._columns[role] = stages(obligors)
            elif role == "origination_rating":
                self._columns[role] = read_ratings(obligors, role, self._grading)
            else:
                self._read_shares(role)

    def settle_statuses(self) -> None:
        """Apply the columns that the caller names, or warn of those that seem to give a status."""
        if self._status:
            apply_statuses(self._columns, self._shown(), self._notes)
        self._require_complete()

        as_read = statuses_as_read(self._columns, self._grading.default)
        if self._status:
            warn_of_unknown_statuses(self._obligors, self._statuses, as_read)
        elif self._status is None:
            warn_of_statuses(self._obligors, self._statuses, as_read, self._columns["exposure"] > 0)

    def _require_complete(self) -> None:
        obligors = self._obligors
        for role in ("exposure", "lgd"):
            is_empty = np.isnan(self._columns[role])
            if is_empty.any():
                place = obligors.place(int(is_empty.argmax()))
                raise InputError(f"{place} has no {role}", cure="fill it in, with 0 for none")

        is_negative = self._columns["exposure"] < 0
        if is_negative.any():
            row = int(is_negative.argmax())
            raise obligors.error(obligors["exposure"], row, "and an exposure must not be negative")

        risks = [role for role in ("rating", "pd") if role in obligors.roles]
        known = [~pandas.isna(self._columns[x]) for x in ("rating", "pd") if x in self._columns]
        if risks and not np.any(known, axis=0).all():
            place = obligors.place(int(np.any(known, axis=0).argmin()))
            raise InputError(
                f"{place} has no {' and no '.join(risks)}",
                cure="an unrated obligor needs a grade or a PD",
            )

    def book(self) -> DataFrame:
        """With the columns that have no role, under their own headings."""
        obligors = self._obligors
        index = pandas.Index(_names(obligors), name="name")
        warn_of_unlabelled_total(obligors, self._columns["exposure"])
        if not self._given["exposure"]:
            warn_of_other_exposures(obligors)

        order = (*ROLES, *LOAN_COLUMNS)
        columns: dict[str, Array | list[Cell]] = {
            x: self._columns[x] for x in order if x in self._columns
        }
        roles = {obligors[role].heading: role for role in obligors.roles}
        for j, column in obligors.spare.items():
            heading = str(column.heading) or f"column {j + 1}"
            choices = (f"{heading} ({n})" if n > 1 else heading for n in count(1))
            heading = next(x for x in choices if x not in columns and x not in self._given)
            columns[heading] = kept_values(obligors, column, self._decimal, self._mark)
            role = "other"
            if j in self._statuses and self._status is not None:
                role = "status" if self._status else "ignore"
            roles.setdefault(column.heading or heading, role)

        book = DataFrame(columns, index)
        book.attrs = {"roles": roles, "units": self._units_read, "notes": self._notes}
        # `portfolio.firms` would otherwise judge a D again, with less to go by.
        if self._grading.default != DEFAULT or DEFAULT in columns.get("rating", ()):
            book.attrs["default"] = self._grading.default
        return book


def _shared_mark(figures: Mapping[str, Figures], rows: Obligors) -> str | None:
    """The decimal mark, if the columns that show one agree."""
    marks = {role: x.mark for role, x in figures.items() if x.mark}
    if len(set(marks.values())) != 1:
        return None
    mark = next(iter(marks.values()))
    # A rate of 4.5% is too little evidence that an exposure of 328.000 is only 328.
    in_exposures = any(isinstance(x, str) and mark in x for x in rows["exposure"].values)
    return None if in_exposures and marks.keys().isdisjoint(ROLES) else mark


def _names(obligors: Obligors) -> list[str]:
    if "name" not in obligors.roles:
        return list(map(str, obligors.table.lines))
    names = obligors["name"].by_row(cells.text).tolist()
    first_rows: dict[str, int] = {}
    for row, name in enumerate(names):
        if not name:
            raise InputError(f"{obligors.place(row)} has no name", cure="give it one, or delete it")
        first = first_rows.setdefault(name.casefold(), row)
        if first != row:
            raise InputError(
                f"{obligors.place(row)} repeats the name in row {obligors.table.lines[first]}",
                cure="add up each obligor's exposures, or choose a column of distinct names with "
                f"{keyword('name')}",
            )
    return list(names)
