"""Tables that stand side by side and share their rows, such as shares and then counts."""

import re
from dataclasses import replace

from markovcredit.io.matrices.headings import (
    StatedRoles,
    heading_key,
    is_state,
    names_role,
    split_unit,
)
from markovcredit.io.matrices.raw_table import RawTable
from markovcredit.io.tabular.cells import Cell, label

_GAP = re.compile(r"[\s_,:.(\[]+")


def side_by_side(found: RawTable, user: StatedRoles) -> list[RawTable]:
    """A table for each run of columns that repeats the states, as A, D, A_count, D_count do.

    A column that belongs to no run, such as a total, stays with them all.
    """
    if found.rows is None or found.columns is None:
        return [found]
    own = set(map(heading_key, found.rows)) - {""}
    runs: dict[str, dict[int, Cell]] = {}
    for j, heading in enumerate(found.columns):
        pieces = _state_and_affix(heading, own)
        if pieces and user.role(heading) != "ignore":
            state, affix = pieces
            runs.setdefault(affix, {})[j] = state

    # Deviations are no table, and one pair of headings may be chance.
    runs = {
        affix: run
        for affix, run in runs.items()
        if not names_role(affix, "deviation") and len(own & set(map(heading_key, run.values()))) > 1
    }
    if len(runs) < 2:
        return [found]

    shared = [j for j in range(len(found.columns)) if all(j not in run for run in runs.values())]
    tables = []
    for affix, run in runs.items():
        kept = sorted([*shared, *run])
        table = replace(
            found,
            title=f"{found.title} {affix}".strip(),
            cells=[[row[j] for j in kept] for row in found.cells],
            columns=[run.get(j, found.columns[j]) for j in kept],
            caption="counts" if names_role(affix, "count") else f"{found.caption} {affix}",
        )
        tables.append(table)
    return tables


def _state_and_affix(heading: Cell, own: set[str]) -> tuple[Cell, str] | None:
    """The state in a heading such as "A_count" or "N (A)", and the rest of it."""

    def is_known(text: Cell) -> bool:
        return heading_key(text) in own or is_state(text)

    if is_known(heading):
        return heading, split_unit(heading)[1] or ""
    text = str(heading).rstrip(")]")
    for gap in _GAP.finditer(text):
        before = text[: gap.start()]
        after = text[gap.end() :]
        if before and after and is_known(before):
            return label(before), after
        if before and after and is_known(after):
            return label(after), before
    return None
