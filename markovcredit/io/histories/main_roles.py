"""Finding the columns that every history needs: the issuer, the time and the rating."""

from markovcredit.errors import InputError, keyword, listed
from markovcredit.io.histories.contents import are_dates, are_times, are_years
from markovcredit.io.histories.headings import (
    candidates,
    dated_columns,
    mentions,
    numbered_columns,
    units,
)
from markovcredit.io.histories.roles import RATING_AT, TIMES, Roles, having
from markovcredit.io.histories.sheet import (
    HistorySheet,
    NotHistories,
    counts_transitions,
    heads_histories,
)
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Row
from markovcredit.io.tabular.columns import Column
from markovcredit.io.tabular.numbers import numbers_of
from markovcredit.ratings.labels import is_known_state


def main_roles(sheet: HistorySheet, stated: Roles) -> Roles:
    """The stated roles, with the issuer, and either a time and a rating or a rating for each date.

    A file with a column of ratings for each date is called a tape.
    """
    roles = {j: "dated rating" if x.startswith(RATING_AT) else x for j, x in stated.items()}
    if _may_be_tape(sheet, roles):
        roles |= dict.fromkeys(_dated_ratings(sheet, roles), "dated rating")

    is_tape = bool(having(roles, "dated rating"))
    if is_tape and having(roles, *TIMES, "rating"):
        raise InputError("with a column for each date, no other can be the time or the rating")

    needed = ["id"] if is_tape else ["time", "rating", "id"]
    for role in needed:
        equivalents = TIMES if role == "time" else (role,)
        if not having(roles, *equivalents):
            roles[_only_column(sheet, role, roles)] = role
    return roles


def _may_be_tape(sheet: HistorySheet, roles: Roles) -> bool:
    """Whether columns of dated ratings are to be looked for."""
    if having(roles, *TIMES, "rating"):
        return False
    named = len(having(roles, "dated rating"))
    if named:
        # One column cannot be a tape, so it adds to those found.
        return named == 1
    return not _has_row_for_each_action(sheet, roles)


def _only_column(sheet: HistorySheet, role: str, roles: Roles) -> int:
    """The one column that can have a role, or else an error that asks which."""
    header = sheet.header
    if role == "time":
        found = _time_columns(sheet, roles)
    elif role == "rating":
        found = _rating_columns(sheet, roles)
    else:
        found = _issuer_columns(sheet, roles)
    if len(found) == 1:
        return found[0]

    among = [header[j] for j in found] or header
    cure = f"name it with {keyword(role)}"
    if role == "time" and not found:
        cure += _cure_for_tape(header)
    # Two columns of times are no reason to read an issuer's ratings as a table.
    is_histories = role == "time" and found and heads_histories(header)
    kind = InputError if is_histories else NotHistories
    raise kind(f"cannot tell which of {listed(among)} is the {role}", cure=cure)


def _cure_for_tape(header: Row) -> str:
    """Numbered columns may each hold the ratings of one time, which only the user knows."""
    run = [str(header[j]) for j in numbered_columns(header)]
    if not run:
        return ""
    times = {heading: f"{RATING_AT}month {k}" for k, heading in enumerate(run, 1)}
    return (
        f". If {run[0]!r} to {run[-1]!r} each hold the ratings of one time, give those times or "
        f"dates; for months, with the oldest first, that is {keyword('roles', times)}"
    )


def _has_row_for_each_action(sheet: HistorySheet, roles: Roles) -> bool:
    """Whether there is a time and a rating, and issuers have more rows than the one of a tape."""
    header = sheet.header
    dated = [j for run in dated_columns(header).values() for j in run]
    taken = [*roles, *dated]
    ids = having(roles, "id") or candidates(header, "id", taken)
    ids = ids or candidates(header, "other id", taken)
    if ids and not _has_repeats(sheet.sample.columns[ids[0]]):
        return False
    return all(candidates(header, role, taken) for role in ("time", "rating"))


def _has_repeats(column: Column) -> bool:
    return bool(len(column.filled) < (~column.blank).sum())


def _dated_ratings(sheet: HistorySheet, roles: Roles) -> list[int]:
    """The one run of dated columns that holds ratings; none, if the file is no tape."""
    header = sheet.header
    runs = dated_columns(header, roles)
    rated = [run for stem, run in runs.items() if mentions(stem, "rating", "other rating")]
    bare = [run for stem, run in runs.items() if not stem or (" " not in stem and units(stem))]
    likely = rated or bare
    if not likely and any(candidates(header, x, roles) for x in ("time", "rating")):
        return []

    found = likely or list(runs.values())
    if not found:
        return []
    # Under other words, the cells must be ratings.
    values = (x for j in found[0] for x in sheet.sample.columns[j].present)
    if len(found) == 1 and (likely or all(map(is_known_state, values))):
        return found[0]

    example = {str(header[j]): "dated rating" for j in found[0]}
    raise InputError(
        f"cannot tell which of {listed(header[run[0]] for run in found)} begins the ratings",
        cure=f"name each of their columns, as in {keyword('roles', example)}",
    )


def _free_columns(sheet: HistorySheet, roles: Roles) -> dict[int, Column]:
    """The sample's columns that have no role and are not empty."""
    return {j: x for j, x in sheet.sample.columns.items() if j not in roles and x.filled}


def _rating_columns(sheet: HistorySheet, roles: Roles) -> list[int]:
    """The likeliest columns of ratings: by their headings, or else by their cells."""
    header = sheet.header
    found = candidates(header, "rating", roles)
    # "Rating type" is not the rating if another column can be.
    if all(mentions(header[j], "series", "remark") for j in found):
        found = candidates(header, "other rating", [*roles, *found]) or found
    if found:
        return found

    free = _free_columns(sheet, roles)
    if len(free) < 2:
        return []
    return [j for j, column in free.items() if all(map(is_known_state, column.filled))]


def _issuer_columns(sheet: HistorySheet, roles: Roles) -> list[int]:
    """The likeliest columns of issuers: by their headings, or else as the last one left."""
    header = sheet.header
    found = _usable_ids(sheet, roles) or candidates(header, "id", roles)
    if found or counts_transitions(header):
        return found
    found = candidates(header, "other id", roles)
    if found:
        return found

    free = _free_columns(sheet, roles)
    if len(free) != 1:
        return []
    [(j, column)] = free.items()
    is_other = mentions(header[j], "status", "remark", "description", "agency")
    is_text = numbers_of(column.filled) is None
    return [j] if is_text and not is_other else []


def _usable_ids(sheet: HistorySheet, roles: Roles) -> list[int]:
    """The likeliest ids, less those that number the actions or that some issuers lack."""
    columns = sheet.sample.columns
    fewest_blanks = min(x.blank.sum() for x in columns.values())
    unfit = [
        j
        for j, x in columns.items()
        if (mentions(x.heading, "record") and not _has_repeats(x))
        or (mentions(x.heading, "registry code") and x.blank.sum() > fewest_blanks)
    ]
    found = candidates(sheet.header, "id", [*roles, *unfit])
    if not found and candidates(sheet.header, "id", roles):
        found = candidates(sheet.header, "other id", [*roles, *unfit])
    return [j for j in found if _has_repeats(columns[j])] or found


def _time_columns(sheet: HistorySheet, roles: Roles) -> list[int]:
    """The likeliest columns for the time of each action."""
    header = sheet.header
    free = _free_columns(sheet, roles)
    usable = {
        j: x for j, x in free.items() if not mentions(x.heading, "not a time", "default", "exit")
    }
    headed = candidates(header, "time", roles)
    if len(headed) == 1:
        return _with_rivals(header, headed[0], free, usable)

    timed = headed or _times_by_cells(usable)
    has_previous = _has_previous_ratings(header, free, timed)
    if has_previous and not timed:
        timed = [
            j
            for j, column in usable.items()
            if str(header[j]).casefold() not in ("from", "to")
            and mentions(header[j], "entry", "end")
            and are_times(column)
        ]
    return _time_of_rating(header, timed, has_previous)


def _date_columns(columns: dict[int, Column]) -> list[int]:
    return [j for j, x in columns.items() if are_dates(x.filled) and not mentions(x.heading, "id")]


def _with_rivals(
    header: Row, headed: int, free: dict[int, Column], usable: dict[int, Column]
) -> list[int]:
    """The one column that is headed as a time, unless dates elsewhere have as good a claim."""
    if mentions(header[headed], "another time"):
        # An origination date or a load date is the time only if no other column can be.
        rivals = [j for j in _date_columns(usable) if not mentions(header[j], "another time")]
        if rivals:
            return [headed, *rivals]

    if headed in free and are_years(free[headed]):
        # A date that lies in the year beside it is the finer of the two.
        for j in _date_columns(usable):
            if _repeats_year(free[j], free[headed]):
                return [j]
    return [headed]


def _times_by_cells(usable: dict[int, Column]) -> list[int]:
    """Where no heading says time: the limits of validity, dates, or numbers under a unit."""
    dates = _date_columns(usable)
    limits = [j for j, x in usable.items() if mentions(x.heading, "validity") and are_times(x)]
    if len(limits) > 1 and set(dates) < set(limits):
        return limits
    if dates:
        return dates
    with_units = [j for j, x in usable.items() if len(str(x.heading)) > 1 and units(x.heading)]
    return [j for j in with_units if are_years(usable[j])] or with_units


def _has_previous_ratings(header: Row, free: dict[int, Column], timed: list[int]) -> bool:
    """Whether each row is a transition, with the rating before it as well as the one after."""
    for column in free.values():
        if mentions(column.heading, "previous rating") and mentions(column.heading, "rating"):
            return True
    others = {str(x).casefold() for j, x in enumerate(header) if j not in timed}
    return {"from", "to"} <= others


def _time_of_rating(header: Row, timed: list[int], has_previous: bool) -> list[int]:
    """Of several columns of times, the one at which a row's rating begins; in doubt, them all."""
    ends = [j for j in timed if mentions(header[j], "end")]
    if len(timed) == 2 and len(ends) == 1:
        # A transition comes at the end of its row's interval, and a lone rating at the start.
        if has_previous:
            return ends
        begins = [
            j for j in timed if mentions(header[j], "entry") and mentions(header[j], "validity")
        ]
        if len(begins) == 1 and begins != ends:
            return begins

    own = [
        j
        for j in timed
        if mentions(header[j], "rating", "status") and not mentions(header[j], "entry")
    ]
    return own if len(own) == 1 and not ends else timed


def _repeats_year(date: Column, year: Column) -> bool:
    pairs = set(zip(date.values[date.codes].tolist(), year.values[year.codes].tolist()))
    return all(cells.text(y) in str(d) for d, y in pairs)
