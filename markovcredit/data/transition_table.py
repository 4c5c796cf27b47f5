"""A table of transitions as a square matrix: its units, its withdrawals and its rounding."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import require_known
from markovcredit.data.notes import positive_counts
from markovcredit.errors import DataWarning, InputError, listed
from markovcredit.model.generator_input import DUST, Labels, read_square
from markovcredit.ratings.labels import is_withdrawn, label_key, rank
from markovcredit.ratings.order import order_grades
from markovcredit.ratings.state_roles import (
    default_position,
    exit_positions,
    meaning,
    require_plain_default,
    suggests_default,
)

UNITS = ("fraction", "percent", "counts", "rates")

_TREATMENTS = ("proportional", "conservative", "diagonal")
_ROUNDING = 2e-3
_LARGEST_COUNT = 1e15


class _Unstated(int):
    """One year, told apart from the 1 that a caller passes."""


UNSTATED = _Unstated(1)


def horizon_of(table: Any, horizon: Any) -> Any:
    """The caller's horizon; left out, the one that the table's reader found, or one year."""
    if horizon is not UNSTATED:
        return horizon
    found = getattr(table, "attrs", {})
    if doubts := found.get("possible horizons"):
        raise InputError(
            f"how long does the table span? Its file mentions {listed(doubts)}; give the years "
            "with horizon="
        )
    return found.get("horizon", 1)


def units_of(values: Array) -> str | None:
    """What the rows' sums say that a table holds."""
    if (largest := np.abs(values).max(initial=0)) > _LARGEST_COUNT:
        raise InputError(f"the table holds {largest:g}, which is too large even for a count")
    sums = values.sum(axis=1)[values.any(axis=1)]
    if (values < 0).any():
        return "rates" if np.abs(sums).max() <= 0.01 * np.abs(values).max() else None
    whole = bool((values == values.round()).all())
    if not len(sums) or sums.max() <= 1.05:
        return "fraction"
    if whole and not (np.abs(sums - 100) <= 2).all():
        return "counts"
    return "percent" if 5 < sums.max() <= 105 else None


def entered_states(square: Array) -> set[int]:
    """The states that a table has a transition into."""
    return {j for i, j in np.argwhere(square).tolist() if i != j}


@dataclass(frozen=True)
class Transitions:
    """A square table, and what was withdrawn from each row."""

    labels: Labels
    values: Array
    withdrawn: Array
    notes: dict[str, Any]
    stated_default: Any = None
    """As ``default=`` of a `Chain`."""

    @classmethod
    def read(cls, given: Any, default: Any = None) -> Transitions:
        """From a DataFrame, which may have withdrawals and lack the rows of absorbing states."""
        notes, withdrawn = dict(getattr(given, "attrs", {}).get("notes", {})), None
        if isinstance(given, pd.DataFrame):
            # Either axis may be the only one with labels.
            names = list(dict.fromkeys([*given.columns, *given.index]))
            default = _stated(default, names, given.attrs.get("default"))
            gone = [x for x in given.columns if is_withdrawn(x) and x != default]
            given = given.drop(index=[x for x in given.index if is_withdrawn(x) and x != default])
            withdrawn, given = given[gone], _with_absorbing_rows(given.drop(columns=gone), default)
        if isinstance(given, str | os.PathLike) or _has_labels_in_a_column(given):
            raise InputError("this needs a table of numbers by grade; get one from read_matrix")
        labels, entries = read_square(given, None, "the table")
        if (ordered := tuple(order_grades(labels))) != labels:
            notes["table put in order of credit, best grade first"] = 1
            labels, entries = read_square(given, ordered, "the table")
        default, values = _stated(default, labels), np.zeros((len(labels), len(labels)))
        ends = [i for i, x in enumerate(labels) if meaning(x) != "grade" or _is(x, default)]
        for i in {*ends, len(labels) - 1}:
            row = [entries.get((i, j), 0.0) for j in range(len(labels)) if j != i]
            if all(isinstance(x, float) and abs(x) <= DUST for x in row):
                entries = {(k, j): x for (k, j), x in entries.items() if k != i or j == i}
                if isinstance(stay := entries.get((i, i)), float) and abs(stay) <= DUST:
                    del entries[i, i]
        for (i, j), value in entries.items():
            if not isinstance(value, float) or value < 0:
                hint = "; a generator needs no fitting: use Chain" if i == j else ""
                raise InputError(f"the entry from {labels[i]!r} to {labels[j]!r} is {value}{hint}")
            values[i, j] = value
        lost = np.zeros(len(labels))
        if withdrawn is not None and withdrawn.shape[1]:
            numbers = withdrawn.apply(pd.to_numeric, errors="coerce")
            lost = numbers.reindex(list(labels), fill_value=0).to_numpy(float).sum(axis=1)
            if not (lost >= 0).all():
                raise InputError("the withdrawals must be numbers, and none negative")
        table = cls(labels, values, lost, notes, default)
        if table.default in table._left:
            raise InputError(
                f"the default state {default!r} has a transition out of it; it must absorb, so "
                "set its row to zero"
            )
        return table._with_plain_default()._with_one_default()

    def _with_plain_default(self) -> Transitions:
        """Raise where only its position makes a state the default, and that is not enough."""
        if self.stated_default is not None:
            return self
        last, labels = self.default, self.labels
        if last is None or meaning(labels[last]) == "default":
            return self
        ends = [i for i in range(len(labels)) if i not in self._left]
        if len(named := [i for i in ends if suggests_default(labels[i])]) == 1:
            return replace(self, stated_default=labels[named[0]])
        # A, B and C alone may be anybody's labels.
        is_rated = any(len(label_key(x)) > 1 for x in labels) and all(
            rank(labels[i]) is not None for i in self.grades
        )
        entered = entered_states(self.values)
        require_plain_default(labels, last, absorbing=ends, entered=entered, is_rated=is_rated)
        if not isinstance(labels[last], str):
            return self
        return replace(self, notes=self.notes | {"last state taken for default by position": 1})

    def _with_one_default(self) -> Transitions:
        """With other absorbing states that are named as default, such as SD, merged into it."""
        named = [i for i, x in enumerate(self.labels) if meaning(x) == "default"]
        others = [i for i in named if i not in self._left and i != self.default]
        if self.stated_default is not None or self.default is None or not others:
            return self
        kept, values = [i for i in range(len(self.labels)) if i not in others], self.values.copy()
        values[:, self.default] += values[:, others].sum(axis=1)
        labels = tuple(self.labels[i] for i in kept)
        notes = self.notes | {"other kinds of default, merged into it": len(others)}
        return Transitions(labels, values[np.ix_(kept, kept)], self.withdrawn[kept], notes)

    @cached_property
    def _left(self) -> set[int]:
        return {i for i, j in np.argwhere(self.values).tolist() if i != j}

    @cached_property
    def default(self) -> int | None:
        """The place of the default state."""
        if self.stated_default is None:
            return default_position(self.labels, self._left)
        return None if self.stated_default is False else self.labels.index(self.stated_default)

    @cached_property
    def absorbing(self) -> list[int]:
        """The places of default and the other exits."""
        exits = exit_positions(self.labels, self._left, self.default)
        return sorted(exits if self.default is None else exits | {self.default})

    @property
    def grades(self) -> list[int]:
        """The places of the other states."""
        return [i for i in range(len(self.labels)) if i not in self.absorbing]

    def require_rows(self) -> None:
        """Raise for a grade that nobody was seen in, and warn of a default that nobody reached."""
        for i in self.grades:
            if not self.values[i].any():
                raise InputError(
                    f"row {self.labels[i]!r} is empty; merge that grade with its neighbour"
                )
        if self.default is not None and not self.values[self.grades, self.default].any():
            warn_of_no_defaults(self.labels[self.default])


def _is(label: Hashable, default: Any) -> bool:
    return default is not False and label == default


def _stated(default: Any, labels: Sequence[Hashable], recorded: Any = None) -> Any:
    """``default=`` as the table spells it; left out, the one that its reader recorded."""
    if default is False or (default is None and recorded is False):
        return False
    if default is None:
        return next((x for x in labels if _is(x, recorded)), None)
    alike = [x for x in labels if label_key(x) == label_key(default)]
    default = alike[0] if len(alike) == 1 else default
    require_known("default=", default, labels)
    return default


def _with_absorbing_rows(table: pd.DataFrame, default: Any) -> pd.DataFrame:
    """The table with a row of zeros for default and each exit, where it has only their columns."""
    rows, columns = list(table.index), list(table.columns)
    if not (table.index.is_unique and table.columns.is_unique and set(rows) < set(columns)):
        return table
    lacking = [x for x in columns if x not in rows]
    if default is None:
        # A last column with an unknown name is default, if no other state is named as that.
        ordered = [x for x in columns if meaning(x) != "exit"]
        numbers = table.apply(pd.to_numeric, errors="coerce").abs()
        left = [x for x in rows if (numbers.loc[x].drop([x]) > DUST).any()]
        named = any(meaning(x) == "default" and x not in left for x in columns)
        default = False if named or not ordered else ordered[-1]
    for label in lacking:
        if meaning(label) == "grade" and not _is(label, default):
            raise InputError(
                f"the table must be a square matrix, but column {label!r} has no row; add its "
                "row, or drop it if it is no state, or pass it as default= if it is default"
            )
    return table.reindex([*rows, *lacking], fill_value=0)


def _has_labels_in_a_column(given: Any) -> bool:
    return isinstance(given, pd.DataFrame) and any(
        isinstance(x, str) for x in given.iloc[:1, :1].to_numpy().flat
    )


def warn_of_no_defaults(label: Any) -> None:
    """Say that a fit will never default."""
    warn(
        f"no default was recorded: nothing in the data enters {label!r}, so the fitted default "
        "probabilities are zero, and only their upper bounds mean anything",
        DataWarning,
    )


def _require_whole_rows(table: Transitions, gaps: Array, may_lack_withdrawals: bool) -> None:
    """Raise for the first row whose sum misses 1 by more than rounding."""
    is_short = gaps > _ROUNDING
    # Withdrawals come from every grade but the best few, so a lone short row has a wrong cell.
    most_are_short = 2 * is_short.sum() >= len(table.grades)
    for label, gap in zip(table.labels, gaps):
        if gap < -_ROUNDING:
            raise InputError(f"row {label!r} sums to {1 - gap:.4g}; no row may pass 1")
        if gap > _ROUNDING and not may_lack_withdrawals:
            cure = "most others sum to 1, so mend its cells"
            if most_are_short:
                cure = "if withdrawals were left out, pass missing='proportional'"
            raise InputError(f"row {label!r} sums to {1 - gap:.4g}; {cure}")


def probabilities(given: Any, missing: str | None, default: Any = None) -> Transitions:
    """A table as probabilities whose rows sum to one."""
    if missing is not None:
        require_known("missing=", missing, _TREATMENTS)
    table = Transitions.read(given, default)
    table.require_rows()
    whole = np.column_stack([table.values, table.withdrawn])
    units = getattr(given, "attrs", {}).get("units") or units_of(whole[table.grades])
    if units == "counts":
        whole /= np.maximum(whole.sum(axis=1, keepdims=True), 1)
    elif units == "percent":
        whole /= 100
    matrix, withdrawn = whole[:, :-1], whole[:, -1]
    matrix[table.absorbing, table.absorbing], withdrawn[table.absorbing] = 1.0, 0.0
    gaps = 1 - matrix.sum(axis=1) - withdrawn
    _require_whole_rows(table, gaps, may_lack_withdrawals=missing is not None)
    lost = withdrawn + gaps * (gaps > _ROUNDING)
    treatment = missing or "proportional"
    changed = {
        f"rows whose withdrawals were removed ({treatment})": lost > 0,
        "rows rescaled for rounding": (np.abs(gaps) > 1e-12) & (gaps <= _ROUNDING),
    }
    notes = table.notes | positive_counts(changed)
    if treatment != "proportional":
        # Conservatively, they are downgrades and defaults, in the proportions of those seen.
        down = np.triu(np.ones(matrix.shape, dtype=bool), 1)
        for end in table.absorbing:
            down[:, end] = end == table.default
        shares = matrix * down * (treatment == "conservative")
        shares += np.diag(~shares.any(axis=1))
        matrix = matrix + lost[:, None] * shares / shares.sum(axis=1, keepdims=True)
    matrix = matrix / matrix.sum(axis=1, keepdims=True)
    return replace(table, values=matrix, withdrawn=0 * lost, notes=notes)
