"""A table of transitions as a square matrix: its units, its withdrawals and its rounding."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from markovcredit._lib.typing import Array
from markovcredit._lib.validation import require_known
from markovcredit.errors import DataWarning, InputError
from markovcredit.estimate.spells import positive_counts
from markovcredit.model.generator_input import Labels, read_square
from markovcredit.ratings.labels import is_withdrawn
from markovcredit.ratings.order import order_grades

UNITS = ("fraction", "percent", "counts", "rates")

_TREATMENTS = ("proportional", "conservative", "diagonal")
_ROUNDING = 2e-3
_LARGEST_COUNT = 1e15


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


@dataclass(frozen=True)
class Transitions:
    """A square table, and what was withdrawn from each row."""

    labels: Labels
    values: Array
    withdrawn: Array
    notes: dict[str, Any]

    @classmethod
    def read(cls, given: Any) -> "Transitions":
        """From a DataFrame, which may have a column of withdrawals and lack the row of default."""
        notes, withdrawn = dict(getattr(given, "attrs", {}).get("notes", {})), None
        if isinstance(given, pd.DataFrame):
            gone = list(filter(is_withdrawn, given.columns))
            given = given.drop(index=[label for label in given.index if is_withdrawn(label)])
            withdrawn, given = given[gone], given.drop(columns=gone)
            if given.shape[1] == len(given) + 1 and list(given.index) == list(given.columns[:-1]):
                given = given.reindex(given.columns, fill_value=0)
        if isinstance(given, str | os.PathLike) or _has_labels_in_a_column(given):
            raise InputError("this needs a table of numbers by grade; get one from read_matrix")
        labels, entries = read_square(given, None, "the table")
        if (ordered := tuple(order_grades(labels))) != labels:
            notes["table put in order of credit, best grade first"] = 1
            labels, entries = read_square(given, ordered, "the table")
        values = np.zeros((len(labels), len(labels)))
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
        return cls(labels, values, lost, notes)

    @property
    def default(self) -> int | None:
        """The place of the default state: the last, if nothing leaves it."""
        return None if self.values[-1, :-1].any() else len(self.labels) - 1

    def require_rows(self) -> None:
        """Raise for a grade that nobody was seen in, and warn of a default that nobody reached."""
        for label, row in zip(self.labels[: self.default], self.values):
            if not row.any():
                raise InputError(f"row {label!r} is empty; merge that grade with its neighbour")
        if self.default is not None and not self.values[:-1, -1].any():
            warn_of_no_defaults(self.labels[-1])


def _has_labels_in_a_column(given: Any) -> bool:
    return isinstance(given, pd.DataFrame) and any(
        isinstance(x, str) for x in given.iloc[:1, :1].to_numpy().flat
    )


def warn_of_no_defaults(label: Any) -> None:
    """Say that a fit will never default."""
    warnings.warn(
        f"no default was recorded: nothing in the data enters {label!r}, so the fitted default "
        "probabilities are zero, and only their upper bounds mean anything",
        DataWarning,
        stacklevel=4,
    )


def probabilities(given: Any, missing: str | None) -> Transitions:
    """A table as probabilities whose rows sum to one."""
    if missing is not None:
        require_known("missing=", missing, _TREATMENTS)
    table = Transitions.read(given)
    table.require_rows()
    whole = np.column_stack([table.values, table.withdrawn])
    units = getattr(given, "attrs", {}).get("units") or units_of(whole[: table.default])
    if units == "counts":
        whole /= np.maximum(whole.sum(axis=1, keepdims=True), 1)
    elif units == "percent":
        whole /= 100
    matrix, withdrawn = whole[:, :-1], whole[:, -1]
    if table.default is not None:
        matrix[-1, -1], withdrawn[-1] = 1.0, 0.0
    gaps = 1 - matrix.sum(axis=1) - withdrawn
    for label, gap in zip(table.labels, gaps):
        if gap < -_ROUNDING or (gap > _ROUNDING and missing is None):
            left_out = "if withdrawals were left out, pass missing='proportional'"
            hint = left_out if gap > 0 else "no row may pass 1"
            raise InputError(f"row {label!r} sums to {1 - gap:.4g}; {hint}")
    lost = withdrawn + gaps * (gaps > _ROUNDING)
    treatment = missing or "proportional"
    changed = {
        f"rows whose withdrawals were removed ({treatment})": lost > 0,
        "rows rescaled for rounding": (np.abs(gaps) > 1e-12) & (gaps <= _ROUNDING),
    }
    notes = table.notes | positive_counts(changed)
    if treatment != "proportional":
        # Conservatively, they are downgrades and defaults, in the proportions of those seen.
        shares = np.triu(matrix, 1) * (treatment == "conservative")
        shares += np.diag(~shares.any(axis=1))
        matrix = matrix + lost[:, None] * shares / shares.sum(axis=1, keepdims=True)
    return Transitions(table.labels, matrix / matrix.sum(axis=1, keepdims=True), 0 * lost, notes)
