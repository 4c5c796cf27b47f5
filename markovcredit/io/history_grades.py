"""The states in the columns of ratings of a history."""

from dataclasses import dataclass
from functools import partial
from operator import eq
from typing import Any

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import is_collection
from markovcredit.errors import InputError, TooLargeError
from markovcredit.estimate.spells import (
    grades_of,
    positive_counts,
)
from markovcredit.io import cells
from markovcredit.io.history_columns import Table
from markovcredit.io.history_events import marks
from markovcredit.io.history_headings import says, spells
from markovcredit.io.history_roles import (
    MARKS,
    Roles,
    having,
)
from markovcredit.ratings.labels import (
    DEFAULT,
    WITHDRAWN,
    is_default,
    is_exit,
    is_withdrawn,
    label_key,
)

_MAX_LABELS = 2000


@dataclass(frozen=True)
class Grading:
    """What the caller said of the ratings."""

    scale: tuple[Any, ...] | None
    default: Any
    letters: bool

    @property
    def _defaults(self) -> list[Any]:
        if self.default is None or self.default is False:
            return []
        return list(self.default) if is_collection(self.default) else [self.default]

    def _names(self, label: Any) -> bool:
        return label_key(label) in map(label_key, [*(self.scale or ()), *self._defaults])

    def is_missing(self, value: Any) -> bool:
        """Whether a cell is the like of N/A."""
        return spells(value, "missing") and not self._names(value)

    def _label(self, value: Any) -> Any:
        if value == "" or self.is_missing(value) or (is_exit(value) and not self._names(value)):
            return WITHDRAWN
        if is_withdrawn(value) and label_key(value) in map(label_key, self._defaults):
            return DEFAULT
        return cells.label(value)

    def name_defaults(self, table: Table, roles: Roles) -> None:
        """Spell what the caller calls default as such, in each column of statuses."""
        keys = {label_key(x) for x in self._defaults if not cells.is_numeric(x) and len(str(x)) > 2}
        for j, column in table.columns.items():
            headed = says(column.heading, "status") and not says(column.heading, "previous rating")
            if keys and roles.get(j, "status" if headed else "") == "status":
                table.columns[j] = column.mapped(lambda x: "default" if label_key(x) in keys else x)

    def states(
        self, table: Table, roles: Roles, notes: dict[str, Any]
    ) -> tuple[tuple[Any, ...], int | None, dict[str, Array]]:
        """The grades, the place of default, and the states in each column of ratings."""
        columns = {roles[j]: table.columns[j] for j in having(roles, "rating", "previous rating")}
        if (most := max(len(x.values) for x in columns.values())) > _MAX_LABELS:
            raise TooLargeError(f"the rating column has {most:,} labels; is it the right one?")
        labels = list(dict.fromkeys(self._label(y) for x in columns.values() for y in x.values))
        for value in columns["rating"].filled:
            if is_exit(value) and not is_withdrawn(value) and not self._names(value):
                count = columns["rating"].where(partial(eq, value))
                notes |= positive_counts({f"exits by {value!r}, read as withdrawals": count})
        flagged = [marks(table.columns[j], roles[j])[0].any() for j in having(roles, *MARKS)]
        if any(flagged) or having(roles, "default date"):
            if self.default is False and having(roles, "default flag", "default date"):
                raise InputError("a column has the role of default, so leave out default=False")
            if self.default is not False and (self._defaults or not any(map(is_default, labels))):
                labels.append([*self._defaults, DEFAULT][0])
        named = [DEFAULT if is_withdrawn(x) else x for x in self._defaults] or self.default
        grades, codes, absorbing = grades_of(labels, self.scale, named, self.letters)
        place = dict(zip(labels, codes))
        states = {
            role: np.array([place[self._label(y)] for y in x.values], dtype=np.int16)[x.codes]
            for role, x in columns.items()
        }
        return grades, absorbing, states
