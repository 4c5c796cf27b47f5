"""A table of transitions as a square matrix: its units, its withdrawals and its rounding."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit._lib.validation import require_known
from markovcredit.data.notes import Notes, positive_counts
from markovcredit.errors import DataWarning, InputError, keyword, listed
from markovcredit.model.generator_input import DUST, Labels, read_square
from markovcredit.rates import Rate
from markovcredit.ratings.labels import is_withdrawn, label_key, rank
from markovcredit.ratings.order import order_grades
from markovcredit.ratings.state_roles import (
    default_position,
    exit_positions,
    meaning,
    require_plain_default,
    suggests_default,
)

type _Entries = dict[tuple[int, int], Rate]

UNITS = ("fraction", "percent", "counts", "rates")

SMALL_GAP = 2e-3
"""A row's sum may miss 1 by this much through the rounding of a published table."""

FLOAT_ERROR = 1e-12
"""A row whose sum misses 1 by less was not rounded at all."""

LARGEST_PERCENT_SUM = 105
"""No row of a table in percent sums to more, however coarsely it was rounded."""

# The same for fractions. Rows that sum to little more than that are in neither unit.
_LARGEST_FRACTION_SUM = 1.05
_LEAST_PERCENT_SUM = 5
# Whole numbers are percent, and not counts, if every row's sum is this near to 100.
_WHOLE_PERCENT_GAP = 2
# A row of rates may miss 0 by this share of the largest rate.
_RATE_GAP = 0.01
# A float holds whole numbers exactly only up to about 9e15.
_LARGEST_COUNT = 1e15

_TREATMENTS = ("proportional", "conservative", "diagonal")


class _Unstated(int):
    """One year, told apart from the 1 that a caller passes."""


UNSTATED = _Unstated(1)


def horizon_of[T](table: object, horizon: T) -> T | float:
    """The caller's horizon; left out, the one that the table's reader found, or one year."""
    if horizon is not UNSTATED:
        return horizon
    recorded = getattr(table, "attrs", {})
    doubts = recorded.get("possible horizons")
    if doubts:
        raise InputError(
            f"cannot tell how long the table spans: its file mentions {listed(doubts)}",
            cure=f"give the years with {keyword('horizon')}",
        )
    years: float = recorded.get("horizon", 1)
    return years


def require_countable(values: Array) -> None:
    """Raise for numbers so large that their sums would be inexact, or overflow."""
    largest = np.abs(values).max(initial=0)
    if largest > _LARGEST_COUNT:
        raise InputError(f"the table holds {largest:g}, which is too large even for a count")


def units_of(values: Array) -> str | None:
    """What the rows' sums say that a table holds."""
    require_countable(values)
    sums = values.sum(axis=1)[values.any(axis=1)]
    if (values < 0).any():
        return "rates" if np.abs(sums).max() <= _RATE_GAP * np.abs(values).max() else None
    if not len(sums) or sums.max() <= _LARGEST_FRACTION_SUM:
        return "fraction"

    are_whole = (values == values.round()).all()
    if are_whole and not (np.abs(sums - 100) <= _WHOLE_PERCENT_GAP).all():
        return "counts"
    return "percent" if _LEAST_PERCENT_SUM < sums.max() <= LARGEST_PERCENT_SUM else None


def entered_states(square: Array) -> set[int]:
    """The states that a table has a transition into."""
    return {j for i, j in np.argwhere(square).tolist() if i != j}


@dataclass(frozen=True)
class Transitions:
    """A square table, and what was withdrawn from each row.

    Attributes
    ----------
    labels : tuple
        The states.
    values : ndarray of float, shape (states, states)
        Probabilities, percentages or counts, from the row's state to the column's.
    withdrawn : ndarray of float, shape (states,)
        In the same unit.
    notes : dict
        Counts of what was changed.
    stated_default : label, False or None
        As ``default=`` of a `Chain`.
    """

    labels: Labels
    values: Array
    withdrawn: Array
    notes: Notes
    stated_default: Hashable = None

    @classmethod
    def read(cls, given: object, default: Hashable = None) -> Transitions:
        """From a DataFrame, which may have withdrawals and lack the rows of absorbing states."""
        notes = dict(getattr(given, "attrs", {}).get("notes", {}))
        withdrawals = None
        if isinstance(given, pd.DataFrame):
            # Either axis may be the only one with labels.
            names = list(dict.fromkeys([*given.columns, *given.index]))
            default = _stated_default(default, names, given.attrs.get("default"))
            rated, withdrawals = _split_withdrawals(given, default)
            given = _with_absorbing_rows(rated, default)
        if isinstance(given, str | os.PathLike) or _has_labels_in_a_column(given):
            raise InputError(
                "this needs a table of numbers by grade", cure="get one from read_matrix"
            )

        labels, entries = read_square(given, None, "the table")
        in_order = tuple(order_grades(labels))
        if in_order != labels:
            notes["table put in order of credit, best grade first"] = 1
            labels, entries = read_square(given, in_order, "the table")

        default = _stated_default(default, labels)
        table = cls(
            labels=labels,
            values=_as_matrix(_without_dust(entries, labels, default), labels),
            withdrawn=_withdrawn_by_row(withdrawals, labels),
            notes=notes,
            stated_default=default,
        )
        if table.default in table._left:
            raise InputError(
                f"the default state {default!r} has a transition out of it",
                cure="it must absorb, so set its row to zero",
            )
        return table._with_plain_default()._with_one_default()

    def _with_plain_default(self) -> Transitions:
        """Raise where only its position makes a state the default, and that is not enough."""
        labels = self.labels
        last = self.default
        if self.stated_default is not None or last is None or meaning(labels[last]) == "default":
            return self

        absorbing = [i for i in range(len(labels)) if i not in self._left]
        suggested = [labels[i] for i in absorbing if suggests_default(labels[i])]
        if len(suggested) == 1:
            return replace(self, stated_default=suggested[0])

        # A, B and C alone may be anybody's labels.
        has_long_label = any(len(label_key(x)) > 1 for x in labels)
        is_rated = has_long_label and all(rank(labels[i]) is not None for i in self.grades)
        entered = entered_states(self.values)
        require_plain_default(labels, last, absorbing=absorbing, entered=entered, is_rated=is_rated)
        if not isinstance(labels[last], str):
            return self
        return replace(self, notes=self.notes | {"last state taken for default by position": 1})

    def _with_one_default(self) -> Transitions:
        """With other absorbing states that are named as default, such as SD, merged into it."""
        named = [i for i, x in enumerate(self.labels) if meaning(x) == "default"]
        others = [i for i in named if i not in self._left and i != self.default]
        if self.stated_default is not None or self.default is None or not others:
            return self

        values = self.values.copy()
        values[:, self.default] += values[:, others].sum(axis=1)
        kept = [i for i in range(len(self.labels)) if i not in others]
        return Transitions(
            labels=tuple(self.labels[i] for i in kept),
            values=values[np.ix_(kept, kept)],
            withdrawn=self.withdrawn[kept],
            notes=self.notes | {"other kinds of default, merged into it": len(others)},
        )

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
                    f"row {self.labels[i]!r} is empty", cure="merge that grade with its neighbour"
                )
        if self.default is not None and not self.values[self.grades, self.default].any():
            warn_of_no_defaults(self.labels[self.default])


def warn_of_no_defaults(label: Hashable) -> None:
    """Say that a fit will never default."""
    warn(
        f"no default was recorded: nothing in the data enters {label!r}, so the fitted default "
        "probabilities are zero, and only their upper bounds mean anything",
        DataWarning,
    )


def _is_stated(label: Hashable, default: Hashable) -> bool:
    """Whether a label is the one in ``default=``. There, False is no label, though it equals 0."""
    return default is not False and label == default


def _stated_default(
    default: Hashable, labels: Sequence[Hashable], recorded: Hashable = None
) -> Hashable:
    """``default=`` as the table spells it; left out, the one that its reader recorded."""
    if default is False or (default is None and recorded is False):
        return False
    if default is None:
        return next((x for x in labels if _is_stated(x, recorded)), None)

    similar = [x for x in labels if label_key(x) == label_key(default)]
    if len(similar) == 1:
        return similar[0]
    require_known(keyword("default"), default, labels)
    return default


def _split_withdrawals(table: pd.DataFrame, default: Hashable) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns of states and the columns of withdrawals, both without a row for withdrawals."""
    rated = table.drop(index=[x for x in table.index if is_withdrawn(x) and x != default])
    withdrawals = [x for x in table.columns if is_withdrawn(x) and x != default]
    return rated.drop(columns=withdrawals), rated[withdrawals]


def _with_absorbing_rows(table: pd.DataFrame, default: Hashable) -> pd.DataFrame:
    """The table with a row of zeros for default and each exit, where it has only their columns."""
    rows = list(table.index)
    columns = list(table.columns)
    if not (table.index.is_unique and table.columns.is_unique and set(rows) < set(columns)):
        return table

    if default is None:
        # A last column with an unknown name is default, if no other state is named as that.
        sizes = table.apply(pd.to_numeric, errors="coerce").abs()
        left = [x for x in rows if (sizes.loc[x].drop([x]) > DUST).any()]
        is_named = any(meaning(x) == "default" and x not in left for x in columns)
        but_exits = [x for x in columns if meaning(x) != "exit"]
        default = False if is_named or not but_exits else but_exits[-1]

    lacking = [x for x in columns if x not in rows]
    for label in lacking:
        if meaning(label) == "grade" and not _is_stated(label, default):
            raise InputError(
                f"the table must be a square matrix, but column {label!r} has no row",
                cure="add its row, or drop it if it is no state, or pass it as "
                f"{keyword('default')} if it is default",
            )
    return table.reindex([*rows, *lacking], fill_value=0)


def _has_labels_in_a_column(given: object) -> bool:
    """Whether a DataFrame begins with text, as where read_csv was given no index."""
    return isinstance(given, pd.DataFrame) and given.size > 0 and isinstance(given.iat[0, 0], str)


def _is_dust(entry: Rate) -> bool:
    return isinstance(entry, float) and abs(entry) <= DUST


def _without_dust(entries: _Entries, labels: Labels, default: Hashable) -> _Entries:
    """With exact zeros in the row of a possible way out that only rounding errors leave."""
    entries = dict(entries)
    named = [i for i, x in enumerate(labels) if meaning(x) != "grade" or _is_stated(x, default)]
    for i in {*named, len(labels) - 1}:
        row = [(i, j) for j in range(len(labels)) if (i, j) in entries]
        dust = [pair for pair in row if _is_dust(entries[pair])]
        if set(row) - set(dust) <= {(i, i)}:
            for pair in dust:
                del entries[pair]
    return entries


def _as_matrix(entries: _Entries, labels: Labels) -> Array:
    """The entries, which must be numbers and not negative."""
    values = np.zeros((len(labels), len(labels)))
    for (i, j), value in entries.items():
        if not isinstance(value, float) or value < 0:
            raise InputError(
                f"the entry from {labels[i]!r} to {labels[j]!r} is {value}",
                cure="a generator needs no fitting: use Chain" if i == j else "",
            )
        values[i, j] = value
    return values


def _withdrawn_by_row(withdrawals: pd.DataFrame | None, labels: Labels) -> Array:
    if withdrawals is None or not withdrawals.shape[1]:
        return np.zeros(len(labels))
    numbers = withdrawals.apply(pd.to_numeric, errors="coerce")
    withdrawn: Array = numbers.reindex(list(labels), fill_value=0).to_numpy(float).sum(axis=1)
    if not (withdrawn >= 0).all():
        raise InputError("the withdrawals must be numbers, and none negative")
    return withdrawn


def _require_whole_rows(table: Transitions, gaps: Array, may_lack_withdrawals: bool) -> None:
    """Raise for the first row whose sum misses 1 by more than rounding."""
    # Withdrawals come from every grade but the best few, so a lone short row has a wrong cell.
    most_are_short = 2 * (gaps > SMALL_GAP).sum() >= len(table.grades)
    for label, gap in zip(table.labels, gaps):
        problem = f"row {label!r} sums to {1 - gap:.4g}"
        if gap < -SMALL_GAP:
            raise InputError(problem, cure="no row may pass 1")
        if gap > SMALL_GAP and not may_lack_withdrawals:
            cure = "most others sum to 1, so mend its cells"
            if most_are_short:
                cure = f"if withdrawals were left out, pass {keyword('missing', 'proportional')}"
            raise InputError(problem, cure=cure)


def probabilities(given: object, missing: str | None, default: Hashable = None) -> Transitions:
    """A table as probabilities whose rows sum to one."""
    if missing is not None:
        require_known(keyword("missing"), missing, _TREATMENTS)
    table = Transitions.read(given, default)
    table.require_rows()

    matrix, withdrawn = _as_fractions(table, getattr(given, "attrs", {}).get("units"))
    gaps = 1 - matrix.sum(axis=1) - withdrawn
    _require_whole_rows(table, gaps, may_lack_withdrawals=missing is not None)

    # A gap that rounding cannot explain is of withdrawals that the table left out.
    lost = withdrawn + np.where(gaps > SMALL_GAP, gaps, 0.0)
    treatment = missing or "proportional"
    if treatment != "proportional":
        shares = _shares_of_withdrawals(table, matrix, treatment)
        matrix = matrix + lost[:, None] * shares / shares.sum(axis=1, keepdims=True)

    changed = {
        f"rows whose withdrawals were removed ({treatment})": lost > 0,
        "rows rescaled for rounding": (np.abs(gaps) > FLOAT_ERROR) & (gaps <= SMALL_GAP),
    }
    return replace(
        table,
        values=matrix / matrix.sum(axis=1, keepdims=True),
        withdrawn=np.zeros_like(lost),
        notes=table.notes | positive_counts(changed),
    )


def _as_fractions(table: Transitions, units: str | None) -> tuple[Array, Array]:
    """The transitions and the withdrawals as shares of their rows. Absorbing states stay put."""
    whole = np.column_stack([table.values, table.withdrawn])
    units = units or units_of(whole[table.grades])
    if units == "counts":
        whole /= np.maximum(whole.sum(axis=1, keepdims=True), 1)
    elif units == "percent":
        whole /= 100

    matrix = whole[:, :-1]
    withdrawn = whole[:, -1]
    matrix[table.absorbing, table.absorbing] = 1.0
    withdrawn[table.absorbing] = 0.0
    return matrix, withdrawn


def _shares_of_withdrawals(table: Transitions, matrix: Array, treatment: str) -> Array:
    """By row, the weights with which withdrawn issuers are taken to have reached each state."""
    if treatment == "diagonal":
        return np.eye(len(matrix))

    # Conservatively, they are downgrades and defaults, in the proportions of those seen.
    is_worse = np.triu(np.ones(matrix.shape, dtype=bool), 1)
    for state in table.absorbing:
        is_worse[:, state] = state == table.default
    shares = np.where(is_worse, matrix, 0.0)
    # In a row with none, they stay.
    shares += np.diag(~shares.any(axis=1))
    return shares
