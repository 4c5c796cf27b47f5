"""Tables stacked under one header, which have a column for each state and others for keys."""

from markovcredit.io.matrices.headings import (
    KEY_ROLES,
    StatedRoles,
    heading_key,
    is_state,
    names_role,
)
from markovcredit.io.matrices.keys import Lines, by_heading, fill_down, key_groups, with_numbers
from markovcredit.io.matrices.raw_table import RawTable, holds_number
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.numbers import is_numeric


def wide_tables(header: list[Cell], given: Lines, user: StatedRoles) -> list[RawTable]:
    """A table for each group of keys; none, if the columns are only labels and states."""
    body = with_numbers(given)
    distinct = [{row[j] for row in body.values()} - {""} for j in range(len(header))]
    headed = {j: heading_key(x) for j, x in enumerate(header) if x != ""}
    roles = {j: user.role_among(header[j], KEY_ROLES) for j in headed}

    side = _label_column(header, distinct, roles)
    if side is None:
        return []
    row_labels = set(map(heading_key, distinct[side]))
    states = [j for j, key in headed.items() if key in row_labels or is_state(header[j])]
    if len({headed[j] for j in states}) < len(states):
        return []  # tables side by side

    others = {j: x for j, x in enumerate(distinct) if x and j != side and j not in states}
    other_roles = _other_roles(
        header,
        others,
        roles,
        first_state=min(states, default=0),
        labels=len(row_labels),
        lines=len(body),
    )
    columns = [j for j in headed if j != side and j not in other_roles]
    if len(columns) < 2 or not (other_roles or roles.get(side) == "from"):
        return []

    row_labels.discard("")
    body = {
        i: row
        for i, row in given.items()
        if heading_key(row[side]) in row_labels or any(holds_number(row[j]) for j in columns)
    }
    keys = {j: role for j, role in other_roles.items() if role != "ignore"}
    # A state is written once for all of its statistics.
    fill_down(body, [*keys, side] if "statistic" in keys.values() else list(keys))

    return [
        RawTable(
            title=group.title,
            lines=list(group.lines),
            cells=[[row[j] for j in columns] for row in group.lines.values()],
            rows=[row[side] for row in group.lines.values()],
            columns=[header[j] for j in columns],
            roles=by_heading(header, other_roles | {side: "from"}),
            horizon=group.horizon,
            spans=group.spans,
        )
        for group in key_groups(header, body, keys)
    ]


def _label_column(
    header: list[Cell], distinct: list[set[Cell]], roles: dict[int, str | None]
) -> int | None:
    """The column of the states that are left: as the user says, or whose cells are headings."""
    for j, role in roles.items():
        if role == "from":
            return j

    headings = {heading_key(x) for x in header if x != ""}
    matches = {
        j: len(set(map(heading_key, values)) & headings)
        for j, values in enumerate(distinct)
        if not is_numeric(header[j]) and roles.get(j) not in KEY_ROLES and not is_state(header[j])
    }
    if not matches:
        return None
    best = max(matches, key=lambda j: matches[j])
    return best if 2 * matches[best] > len(distinct[best]) else None


def _other_roles(
    header: list[Cell],
    others: dict[int, set[Cell]],
    roles: dict[int, str | None],
    *,
    first_state: int,
    labels: int,
    lines: int,
) -> dict[int, str]:
    """Which of the columns that are no states are keys, and which are to be ignored.

    `others` has their distinct cells. The table has so many distinct row `labels`, and `lines`.
    """
    found = {}
    for j, values in others.items():
        role = roles.get(j)
        is_text = not any(map(holds_number, values))
        is_leading = j < first_state and not names_role(header[j], "count")
        repeats = labels < lines and 2 * len(values) <= lines

        if role is not None and role in ("ignore", *KEY_ROLES):
            found[j] = role
        elif is_text and any(names_role(x, "mean") for x in values):
            found[j] = "statistic"
        elif not role and header[j] != "" and (is_text or is_leading) and repeats:
            found[j] = "segment"
        elif not role and is_text and len(values) == labels == lines > 1:
            found[j] = "ignore"  # a description of each grade
    return found
