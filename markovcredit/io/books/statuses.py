"""The statuses of a book's rows: those that it is read with, and those that columns add."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import as_tuple
from markovcredit.data.headings import loan_role
from markovcredit.data.notes import Notes, positive_counts
from markovcredit.errors import DataWarning, InputError, keyword, listed
from markovcredit.io.books.headings import named_column
from markovcredit.io.books.rows import Obligors
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.status_words import Status
from markovcredit.io.tabular.statuses import possible_statuses, statuses

type StatusColumns = str | Sequence[str] | Mapping[str, Sequence[Cell]] | Literal[False] | None
"""As ``status=``."""

type NamedColumns = dict[str, Sequence[Cell] | None]
"""By heading: the further cells that mean default, if the caller has listed them."""


def named_columns(status: StatusColumns) -> NamedColumns:
    """The columns in the argument ``status=``."""
    if status is None or status is False:
        return {}
    if isinstance(status, Mapping):
        found: NamedColumns = {
            heading: as_tuple(codes, f"in {keyword('status')}, the cells of {heading!r}")
            for heading, codes in status.items()
        }
    else:
        headings = status if isinstance(status, list | tuple) else [status]
        found = {x if isinstance(x, str) else "": None for x in headings}
    if not all(isinstance(x, str) and x for x in found):
        raise InputError(
            f"{keyword('status')} takes a heading, a list of them or False, not {status!r:.60}"
        )
    return found


def stated_statuses(obligors: Obligors, named: NamedColumns) -> dict[int, Array]:
    """By the position of each column that the caller names, each row's status."""
    header = [str(x.heading) for x in obligors.table.columns.values()]
    found = {}
    for heading, codes in named.items():
        j = named_column("status", heading, header)
        column = obligors.table.columns[j]
        found[j] = statuses(column)
        if codes is not None:
            # The caller has seen the cells, so the rest perform.
            keys = column.mapped(cells.folded)
            is_listed = keys.where({cells.folded(cells.cell(x)) for x in codes}.__contains__)
            found[j] = np.where(is_listed, Status.DEFAULT, found[j].clip(Status.PERFORMING))
    return found


def unstated_statuses(obligors: Obligors) -> dict[int, Array]:
    """The same for each column with no role that seems to give one."""
    found = {}
    for j, column in obligors.spare.items():
        shown = possible_statuses(column)
        if loan_role(column.heading) == "stage":
            # It is read with the loans' other terms, and until then only a default matters.
            shown[shown == Status.LATE] = Status.PERFORMING
        if shown.any() and column.heading:
            found[j] = shown
    return found


def statuses_as_read(columns: dict[str, Array], default: str | Literal[False]) -> Array:
    """What a book's ratings, PDs and stages say of each row."""
    missing = np.full(len(columns["exposure"]), np.nan)
    stages = columns.get("stage", missing)
    is_default = (columns.get("pd", missing) == 1) | (stages == 3)
    if default and "rating" in columns:
        is_default |= columns["rating"] == default
    return np.select([is_default, stages == 2], [Status.DEFAULT, Status.LATE], Status.PERFORMING)


def apply_statuses(columns: dict[str, Array], shown: Array, notes: Notes) -> None:
    """Give a row in default a PD of 1, a repaid one no exposure, and a late loan stage 2."""
    is_default = shown == Status.DEFAULT
    is_late = shown == Status.LATE
    is_repaid = shown == Status.REPAID
    if is_default.any():
        columns["pd"] = np.where(is_default, 1.0, columns.get("pd", np.nan))
    columns["exposure"] = np.where(is_repaid, 0.0, columns["exposure"])

    late_note = "rows that are late, which counts only with loans=True"
    if "maturity" in columns:
        late_note = "loans that are late, put in stage 2 at least"
        # A loan with no stage gets one later, from its origination rating or PD.
        is_open = "origination_rating" in columns or "origination_pd" in columns
        own = columns.get("stage", np.nan if is_open else 1.0)
        least = np.select([is_default, is_late], [3.0, 2.0], np.nan)
        stages = np.fmax(own, least)
        columns["stage"] = stages if np.isnan(stages).any() else stages.astype(np.int64)

    counts = {
        "rows in default by their status, given a PD of 1": is_default,
        late_note: is_late,
        "rows that are repaid by their status, given no exposure": is_repaid,
    }
    notes |= positive_counts(counts)


def warn_of_statuses(
    obligors: Obligors, possible: Mapping[int, Array], read: Array, has_exposure: Array
) -> None:
    """Warn of the columns whose statuses are worse than those that the rows are `read` with."""
    differing = {
        j: (shown > read) & ((shown != Status.REPAID) | has_exposure)
        for j, shown in possible.items()
    }
    doubted = [j for j, rows in differing.items() if rows.any()]
    if not doubted:
        warn_of_unknown_statuses(obligors, possible, read)
        return

    worst = max(doubted, key=lambda j: possible[j][differing[j]].max())
    column = obligors.table.columns[worst]
    row = int((possible[worst] * differing[worst]).argmax())
    count = np.any([differing[j] for j in doubted], axis=0).sum()
    headings = [obligors.table.columns[j].heading for j in doubted]
    cure = headings if len(headings) > 1 else headings[0]
    warn(
        f"{obligors.place(row)} is marked under {column.heading!r} with {column[row]!r}, but is "
        f"read as performing; {count:,} of {len(obligors):,} rows seem to be in default, late or "
        f"repaid. Pass {keyword('status', cure)} to apply that, or "
        f"{keyword('status', False)} to leave it out",
        DataWarning,
    )


def warn_of_unknown_statuses(obligors: Obligors, shown: Mapping[int, Array], read: Array) -> None:
    """Warn of cells that are no known status, in rows that are not `read` as defaulted anyway."""
    for j, by_row in shown.items():
        column = obligors.table.columns[j]
        rows = np.flatnonzero((by_row == Status.UNKNOWN) & (read != Status.DEFAULT))
        if len(rows):
            # Defaults are seldom the most usual.
            unknown = column.take(rows)
            codes = [cells.text(x) for x in unknown.values[np.argsort(np.bincount(unknown.codes))]]
            warn(
                f"the column {column.heading!r} has {listed(codes)}, which is no known status and "
                "is read as performing. List the cells that mean default, as in "
                f"{keyword('status', {column.heading: codes[:1]})}; or, if none does, "
                f"{keyword('status', {column.heading: []})}",
                DataWarning,
            )
