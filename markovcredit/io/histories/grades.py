"""The states in the columns of ratings of a history."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array
from markovcredit.data.grades import (
    MAX_LABELS,
    Default,
    grades_of,
    require_few_labels,
    stated_defaults,
)
from markovcredit.errors import InputError, keyword
from markovcredit.io.histories.contents import rating_key
from markovcredit.io.histories.events import marked_events
from markovcredit.io.histories.headings import mentions, words
from markovcredit.io.histories.roles import (
    EVENT_ROLES,
    Roles,
    column_for,
    having,
)
from markovcredit.io.histories.words import HISTORY_WORDS
from markovcredit.io.tabular import cells
from markovcredit.io.tabular.cells import Cell
from markovcredit.io.tabular.columns import Column, ColumnTable
from markovcredit.io.tabular.numbers import is_numeric
from markovcredit.ratings.labels import (
    DEFAULT,
    WITHDRAWN,
    is_default,
    is_exit,
    is_withdrawn,
    label_key,
)
from markovcredit.ratings.state_roles import (
    DEFAULT_BESIDE_D,
    is_letter_d,
    leaves_room_for_d,
    runs_past_d,
)

_RATINGS = ("rating", "previous rating")


class RowStates(NamedTuple):
    """The states of a history, and which of them each row shows."""

    grades: tuple[Hashable, ...]
    default: int | None
    """Its position among the grades."""
    by_column: dict[int, Array]
    """For each column of ratings or exits, each row's position, or `WITHDRAWAL`."""


@dataclass(frozen=True)
class RatingOptions:
    """What the caller said of the ratings."""

    scale: tuple[Hashable, ...] | None
    default: Default
    letters: bool

    @property
    def _defaults(self) -> list[Hashable]:
        return stated_defaults(self.default)

    def _is_listed(self, label: Cell) -> bool:
        return label_key(label) in map(label_key, [*(self.scale or ()), *self._defaults])

    def is_missing(self, value: Cell) -> bool:
        """Whether a cell is the like of N/A."""
        return value != "" and cells.is_missing(value) and not self._is_listed(value)

    def _label(self, value: Cell) -> Cell:
        if value == "" or self.is_missing(value):
            return WITHDRAWN
        if is_withdrawn(value) and label_key(value) in map(label_key, self._defaults):
            return DEFAULT
        return cells.label(value)

    def name_defaults(self, table: ColumnTable, roles: Roles) -> RatingOptions:
        """Write "default" for the caller's defaults in each column of statuses, in place.

        A default that is only a status leaves the ratings their usual names for it, which the
        options returned then include.
        """
        ratings = column_for(table, roles, "rating").values[:MAX_LABELS]
        rating_keys = set(map(rating_key, ratings))
        # A short code that is also a grade, such as 1, means the grade.
        status_keys = {
            label_key(x)
            for x in map(cells.label, self._defaults)
            if label_key(x) not in rating_keys or (not is_numeric(x) and len(str(x)) > 2)
        }
        if not status_keys:
            return self

        def is_stated(value: Cell) -> bool:
            return rating_key(value) in status_keys

        in_statuses = False
        for j, column in table.columns.items():
            if _may_be_status(column, roles.get(j)):
                in_statuses |= any(map(is_stated, column.values))
                table.columns[j] = column.mapped(lambda x: "default" if is_stated(x) else x)

        in_ratings = not rating_keys.isdisjoint(map(label_key, self._defaults))
        if not in_statuses or in_ratings or runs_past_d(ratings):
            return self
        return replace(self, default=[*self._defaults, *filter(is_default, ratings)])

    def _default_to_add(self, labels: list[Cell]) -> list[Hashable]:
        """A label for the defaults that other columns show, if the ratings have none."""
        if self._defaults:
            return [self._defaults[0]]
        if leaves_room_for_d(self.scale or ()):
            has_one = any(is_default(x) and not is_letter_d(x) for x in labels)
            return [] if has_one else [DEFAULT_BESIDE_D]
        return [] if any(map(is_default, labels)) else [DEFAULT]

    def states(self, table: ColumnTable, roles: Roles) -> RowStates:
        """The grades in order, and the state on each row of the columns of ratings and exits."""
        rating_columns = having(roles, *_RATINGS)
        require_few_labels(max(len(table.columns[j].values) for j in rating_columns))
        ratings = {j: table.columns[j].mapped(self._label) for j in rating_columns}
        exits = {
            j: _exits(table.columns[j], roles[j])
            for j in having(roles, "exit flag", "exit date", "status")
        }
        labels = list(dict.fromkeys(x for column in ratings.values() for x in column.values))
        labels += [x for column in exits.values() for x in column.values]

        if _shows_defaults(table, roles):
            if self.default is not False:
                labels += self._default_to_add(labels)
            elif having(roles, "default flag", "default date", "days past due"):
                raise InputError(
                    "a column has the role of default",
                    cure=f"leave out {keyword('default', False)}",
                )

        stated = [DEFAULT if is_withdrawn(x) else x for x in self._defaults]
        grades = grades_of(labels, self.scale, stated or self.default, self.letters)
        position = dict(zip(labels, grades.places))
        by_column = {
            j: np.array([position[x] for x in column.values], dtype=np.int16)[column.codes]
            for j, column in (ratings | exits).items()
        }
        return RowStates(grades.order, grades.default, by_column)


def _may_be_status(column: Column, role: str | None) -> bool:
    if role is not None:
        return role == "status"
    return mentions(column.heading, "status") and not mentions(column.heading, "previous rating")


def _shows_defaults(table: ColumnTable, roles: Roles) -> bool:
    """Whether any column but the ratings marks or dates a default."""
    marked = [marked_events(table.columns[j], roles[j]) for j in having(roles, *EVENT_ROLES)]
    return any(defaults.any() for defaults, _ in marked) or bool(having(roles, "default date"))


def _exits(column: Column, role: str) -> Column:
    """The way out that each row would take: named by a status, or else by the heading."""
    if role == "status":
        return column.mapped(_exit_named)
    word = re.search(rf"\b({HISTORY_WORDS['exit']})\b", " ".join(words(column.heading)))
    label = _exit_named(word[0].capitalize()) if word else WITHDRAWN
    return column.mapped(lambda _: label)


def _exit_named(text: Cell) -> Cell:
    """The text, if it names a way out that competes with default; otherwise a withdrawal."""
    return text if is_exit(text) and not mentions(text, "censoring") else WITHDRAWN
