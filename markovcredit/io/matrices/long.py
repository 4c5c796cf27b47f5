"""Long tables, which have a line for each pair of states."""

from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from markovcredit.errors import InputError, keyword
from markovcredit.io.matrices.headings import (
    KEY_ROLES,
    StatedRoles,
    heading_key,
    is_state,
    names_role,
    split_unit,
)
from markovcredit.io.matrices.keys import (
    Lines,
    by_heading,
    fill_down,
    filled_lines,
    key_groups,
    with_numbers,
)
from markovcredit.io.matrices.raw_table import NO_TABLE, RawTable, holds_number
from markovcredit.io.matrices.state_columns import StateColumns, in_time_order, state_pairs
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.numbers import is_numeric

_ROLES = ("from", "to", "count", "probability", *KEY_ROLES, "deviation", "total", "issuer")


class _Layout(NamedTuple):
    """What may be a long table."""

    header: list[Cell]
    body: Lines
    states: StateColumns


def long_by_structure(grid: list[list[Cell]], user: StatedRoles) -> list[RawTable]:
    """A long table whose headings, if it has any, are not simply "from" and "to"."""
    filled = filled_lines(enumerate(grid, 1))
    numbers = list(filled)
    layouts = []
    for j, k, first in state_pairs(list(filled.values())):
        layout = _layout(filled, j, k, numbers[first], user)
        if layout:
            layouts.append(layout)

    layouts = [x for x in layouts if x.states.is_ordered] or layouts
    if not layouts:
        return []
    header, body, states = layouts[0]
    if len(layouts) > 1:
        raise InputError(
            f"{NO_TABLE}: several columns hold states",
            cure="say which two are from and to, as in "
            f"{_from_and_to(header[states.start], header[states.end])}, and give the others the "
            "role 'ignore'",
        )
    return long_tables(header, body, user, states)


def _from_and_to(start: Cell, end: Cell) -> str:
    return keyword("roles", {start: "from", end: "to"})


def _layout(filled: Lines, j: int, k: int, first: int, user: StatedRoles) -> _Layout | None:
    """The header and lines that go with two columns of states; None if the table is not long."""
    header = next((row for i, row in reversed(filled.items()) if i < first), [])
    body = {i: row for i, row in filled.items() if i >= first and row != header}
    if _has_column_for_each_state(header, body):
        return None

    # Small counts in a table's columns may look like numbered grades, so those need headings.
    is_numbered = all(is_numeric(row[j]) or row[j] == "" for row in with_numbers(body).values())
    if not header or "" in (header[j], header[k]) or header[j] == header[k]:
        if is_numbered:
            return None
        header = _with_numbered_headings(header, filled[first], j, k)

    states = in_time_order(header, j, k, user)
    if is_numbered and len(body) <= len(header):
        return None
    if is_numbered and not states.is_ordered:
        has_each_pair_once = _count_distinct(body, [j, k]) == len(body) > len(header) + 1
        if not has_each_pair_once or any(is_numeric(x) or is_state(x) for x in header):
            return None
    return _Layout(header, body, states)


def _has_column_for_each_state(header: list[Cell], body: Lines) -> bool:
    headings = set(map(heading_key, header)) - {""}
    shared = (headings & set(map(heading_key, set(column))) for column in zip(*body.values()))
    return any(len(labels) > 1 for labels in shared) or sum(map(is_state, header)) > 1


def _with_numbered_headings(header: list[Cell], row: list[Cell], j: int, k: int) -> list[Cell]:
    """With "column 1" or the like over the columns `j` and `k`, and any that lacks a heading."""
    headings = header or [""] * len(row)
    return [
        f"column {n + 1}" if n in (j, k) or (x == "" and row[n] != "") else x
        for n, x in enumerate(headings)
    ]


def long_tables(
    header: list[Cell], body: Lines, user: StatedRoles, states: StateColumns | None = None
) -> list[RawTable]:
    """A table for each group of keys and each column of values; none, if the lines are not long.

    Left out, the `states` are the columns that are headed as from and to.
    """
    roles = {j: user.role_among(x, _ROLES) for j, x in enumerate(header) if x != ""}
    if states is None:
        starts = _having(roles, "from")
        ends = _having(roles, "to")
        if len(starts) != 1 or len(ends) != 1:
            return []
        states = in_time_order(header, starts[0], ends[0], user)
    state_roles = {states.start: "from", states.end: "to"}
    roles |= dict.fromkeys(_having(roles, "from", "to"), None)
    roles |= state_roles

    body = _transition_lines(body, states)
    fill_down(body, [states.start, *_having(roles, *KEY_ROLES)])
    if _labels(body, states.start).isdisjoint(_labels(body, states.end)):
        return []

    values = _value_columns(header, body, roles, user)
    keys = _key_columns(body, roles, states, values)
    _require_order(header, states)

    shown = dict.fromkeys(roles, "ignore") | state_roles | keys
    tables = []
    for group in key_groups(header, body, keys):
        spans = group.spans
        if states.span and not (spans or group.horizon):
            spans = (states.span,)
        for j in values:
            is_count = roles[j] == "count"
            table = replace(
                _pivoted(group.lines, states, j, is_count),
                title=f"{group.title} {header[j]}".strip() if len(values) > 1 else group.title,
                caption="counts" if is_count else split_unit(header[j])[1] or "",
                roles=by_heading(header, shown | {j: roles[j] or "probability"}),
                horizon=group.horizon or states.years,
                spans=spans,
                times=(states.span,),
            )
            tables.append(table)
    return tables


def _having(roles: dict[int, str | None], *wanted: str | None) -> list[int]:
    return [j for j, role in roles.items() if role in wanted]


def _labels(body: Lines, j: int) -> set[str]:
    return set(map(heading_key, {row[j] for row in body.values()}))


def _transition_lines(body: Lines, states: StateColumns) -> Lines:
    """Copies of the lines, less notes and totals."""
    known = {row[j] for row in with_numbers(body).values() for j in (states.start, states.end)}
    known.discard("")
    kept = {}
    for i, row in body.items():
        # A line with no number is a note, unless it is of a state: then its cell is at fault.
        is_note = row[states.end] not in known and not any(map(holds_number, row))
        is_total = row[states.end] == "" and any(names_role(x, "total") for x in row)
        if not (is_note or is_total):
            kept[i] = list(row)
    return kept


def _value_columns(
    header: list[Cell], body: Lines, roles: dict[int, str | None], user: StatedRoles
) -> list[int]:
    """The columns of counts or probabilities."""
    stated = [j for j in _having(roles, "count", "probability") if user.role(header[j])]
    headed = stated or _having(roles, "count") or _having(roles, "probability")
    if headed:
        return headed

    # Numbers under an unknown heading are the table's only if no other column is in doubt.
    unknown_columns = _having(roles, None)
    are_numbers = all(
        holds_number(row[j]) or row[j] == "" for j in unknown_columns for row in body.values()
    )
    has_ids = _having(roles, "issuer") or any(_is_serial(body, j) for j in unknown_columns)
    if unknown_columns and are_numbers and not has_ids:
        return unknown_columns
    raise InputError(
        f"{NO_TABLE}: cannot tell which column has the counts or probabilities",
        cure=f"give it the role 'count' or 'probability' in {keyword('roles')}",
    )


def _is_serial(body: Lines, j: int) -> bool:
    """Whether a column's whole numbers only rise, as those of issuers or lines do."""
    values = [row[j] for row in body.values()]
    whole = [x for x in values if isinstance(x, int)]
    return len(whole) == len(values) > 2 and all(a < b for a, b in pairwise(whole))


def _key_columns(
    body: Lines, roles: dict[int, str | None], states: StateColumns, values: list[int]
) -> dict[int, str]:
    """The role of each key, from left to right."""
    keys = {j: str(roles[j]) for j in _having(roles, *KEY_ROLES)}
    for j in _having(roles, None, "issuer"):
        # A column with no known heading is a key if it tells apart lines for one transition.
        known = [states.start, states.end, *keys]
        if j not in values and _count_distinct(body, [*known, j]) > _count_distinct(body, known):
            keys[j] = "segment"

    if len(body) > 1 and 2 * _count_distinct(body, list(keys)) > len(body):
        raise InputError(f"{NO_TABLE}: its lines are single transitions")
    return dict(sorted(keys.items()))


def _count_distinct(body: Lines, columns: list[int]) -> int:
    return len({tuple(row[j] for j in columns) for row in body.values()})


def _require_order(header: list[Cell], states: StateColumns) -> None:
    if not states.is_ordered:
        one = header[states.start]
        other = header[states.end]
        raise InputError(
            f"cannot tell which of {one!r} and {other!r} is the earlier state",
            cure=f"pass {_from_and_to(one, other)}, or {_from_and_to(other, one)}",
        )


def _pivoted(body: Lines, states: StateColumns, value: int, is_count: bool) -> RawTable:
    """One column's values by start and end. Counts for one pair of states are added up."""
    key = cache(heading_key)
    first_spelling: dict[str, Cell] = {}
    first_line: dict[Cell, int] = {}
    entries: dict[tuple[Cell, Cell], Cell] = {}
    for line, row in body.items():
        start = first_spelling.setdefault(key(row[states.start]), row[states.start])
        end = first_spelling.setdefault(key(row[states.end]), row[states.end])
        first_line.setdefault(start, line)

        entry = row[value]
        if (start, end) in entries:
            earlier = entries[start, end]
            if not (is_count and isinstance(entry, int) and isinstance(earlier, int)):
                raise InputError(
                    f"line {line} gives {start!r} to {end!r} a second time",
                    cure="remove one of them",
                )
            entry += earlier
        entries[start, end] = entry

    # States that are left come first, unless all are numbered.
    columns = [*first_line, *(x for x in first_spelling.values() if x not in first_line)]
    numbered = [x for x in columns if isinstance(x, int)]
    if len(numbered) == len(columns):
        columns = [*sorted(numbered)]
    rows = [x for x in columns if x in first_line]
    return RawTable(
        title="",
        lines=[first_line[start] for start in rows],
        cells=[[entries.get((start, end), 0) for end in columns] for start in rows],
        rows=rows,
        columns=columns,
    )
