"""Choosing rows of a model file's portfolio by their columns."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from markovcredit._lib.typing import Name
from markovcredit.errors import InputError, unknown
from markovcredit.io.books.headings import ROLES
from markovcredit.io.tabular import cells
from markovcredit.model.entities import Firm, RatedFirm

SELECTING_KEYS = {"contagion": ("source", "target"), "shock": ("names",)}


def _key(value: object) -> str:
    """Case does not tell two sectors apart, and nor does being stored as a number."""
    return cells.folded(cells.cell(value))


class Selector:
    """Puts names in place of the selections in a part's table."""

    def __init__(self, book: pd.DataFrame, firms: Sequence[Firm | RatedFirm]) -> None:
        self._names: list[Name] = book.index.tolist()
        self._columns = {"name": self._names} | {str(x): book[x].tolist() for x in book}
        if "rating" in book:
            # On a chain of letter grades, BBB has to take in BBB+ and BBB-.
            pairs = zip(firms, self._columns["rating"])
            self._columns["rating"] = [getattr(firm, "rating", own) for firm, own in pairs]
        self._roles = {x: role for x, role in book.attrs["roles"].items() if role in ROLES}
        self._groups: dict[str, dict[str, set[int]]] = {}

    def expanded(self, table: dict[str, Any], keys: Sequence[str]) -> Iterator[dict[str, Any]]:
        """The part; or with ``each``, one for each value of that column.

        `keys` are those of the table that hold a selection: a source, a target or both.
        """
        chosen = [self._rows(key, table[key]) for key in keys]
        rest = {key: value for key, value in table.items() if key != "each"}
        if "each" in table:
            groups = self._groups_by(table["each"], set().union(*chosen))
        else:
            groups = [set(range(len(self._names)))]

        has_part = False
        for group in groups:
            names = [[self._names[row] for row in sorted(rows & group)] for rows in chosen]
            # A firm that is alone in its sector has nobody to infect.
            is_alone = len(names) == 2 and len(names[0]) == 1 and names[0] == names[1]
            if all(names) and not is_alone:
                has_part = True
                yield rest | dict(zip(keys, names))

        if not has_part:
            within = f" with the same {table['each']}" if "each" in table else ""
            raise InputError(f"no source has a target other than itself{within}")

    def _groups_by(self, heading: object, chosen: set[int]) -> list[set[int]]:
        """The rows with each value of a column. Those `chosen` must have one."""
        by_value = self._by_value(self._column(heading))
        lacking = by_value.get("", set()) & chosen
        if lacking:
            raise InputError(
                f"{self._names[min(lacking)]!r} has no {heading}",
                cure="fill it in, or choose the rows that have one",
            )
        return list(by_value.values())

    def _column(self, heading: object) -> str:
        """The book's column, by its own heading or the file's; exactly, or else in any case."""
        known = self._roles | {x: x for x in self._columns}
        exact = {column for x, column in known.items() if x == heading}
        found = exact or {column for x, column in known.items() if _key(x) == _key(str(heading))}
        if len(found) != 1:
            raise unknown("column of the portfolio:", heading, self._columns)
        return found.pop()

    def _by_value(self, column: str) -> dict[str, set[int]]:
        if column not in self._groups:
            self._groups[column] = defaultdict(set)
            for row, value in enumerate(self._columns[column]):
                self._groups[column][_key(value)].add(row)
        return self._groups[column]

    def _rows(self, key: str, selection: dict[str, Any]) -> set[int]:
        """The rows that have, in each column of a selection, its value or one of its values."""
        rows = set(range(len(self._names)))
        for heading, wanted in selection.items():
            column = self._column(heading)
            by_value = self._by_value(column)
            values = wanted if isinstance(wanted, list) else [wanted]
            for value in values:
                if _key(value) not in by_value:
                    present = [self._columns[column][min(x)] for k, x in by_value.items() if k]
                    raise unknown(f"{heading} in {key}:", value, present)
            rows &= set().union(*(by_value[_key(value)] for value in values))

        if not rows:
            raise InputError(f"no row of the portfolio matches {key} = {selection}")
        return rows
