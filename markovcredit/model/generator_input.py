"""Reading a generator, in any of the forms that users hold one, into labelled transitions."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from markovcredit import rates
from markovcredit._lib.typing import Array, Scalar
from markovcredit._lib.validation import (
    as_tuple,
    bounded_rows,
    is_label,
    is_number,
    is_symbolic,
    require_distinct,
)
from markovcredit.errors import InputError, listed, unknown
from markovcredit.ratings.state_roles import meaning

type Labels = tuple[Hashable, ...]
type Entries = dict[tuple[int, int], Any]

# Wide enough for a matrix logarithm's rounding, too narrow for a misprint.
_ROW_TOLERANCE = 1e-9
# The same for a matrix of 32-bit floats, which have about seven digits.
_SINGLE_PRECISION_TOLERANCE = 1e-6
# A row may also miss zero by this much, however small its rates.
_ABSOLUTE_TOLERANCE = 1e-15
# A coefficient this small, in the sum of a row with symbols, is rounding.
_COEFFICIENT_TOLERANCE = 1e-14
# A row is only rounding if it is also under this share of the chain's largest rate.
_DUST_SHARE = 1e-6
# Rows that sum to between these look like probabilities. They may lack a column of withdrawals.
_LEAST_PROBABILITY_SUM = 0.8
_MOST_PROBABILITY_SUM = 1.01

DUST = 1e-10
"""What rounding may leave in the row of an absorbing state."""


def read_generator(
    generator: object, states: Iterable[Hashable] | None, default: object = None
) -> tuple[Labels, Entries]:
    """The labels, and the non-zero off-diagonal rates by position."""
    labels = None if states is None else _labels(states)
    if isinstance(generator, Mapping):
        labels, entries = _from_mapping(generator, labels)
        entries = _without_dust(labels, entries, default)
        rows_with_diagonal = sorted(i for i, j in entries if i == j)
        _check_rows(labels, entries, rows_with_diagonal, _ROW_TOLERANCE)
    else:
        labels, entries = read_square(generator, labels, "the generator")
        entries = _without_dust(labels, entries, default)
        is_single = getattr(generator, "dtype", None) == np.float32
        tolerance = _SINGLE_PRECISION_TOLERANCE if is_single else _ROW_TOLERANCE
        _check_rows(labels, entries, range(len(labels)), tolerance)

    transitions = {}
    for (i, j), entry in entries.items():
        if i != j:
            rate = rates.as_rate(entry, f"the rate from {labels[i]!r} to {labels[j]!r}")
            if not _is_zero(rate):
                transitions[i, j] = rate
    return labels, transitions


def read_square(matrix: object, labels: Labels | None, what: str) -> tuple[Labels, Entries]:
    """The labels and the non-zero entries of a square matrix."""
    values: Array | sparse.csr_array
    if isinstance(matrix, pd.DataFrame):
        values, labels = _from_frame(matrix, labels, what)
    else:
        values = _as_array(matrix, what)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.shape[0] == 0:
        raise InputError(f"{what} must be a square matrix, but its shape is {values.shape}")

    size = values.shape[0]
    if labels is None:
        labels = tuple(range(size))
    elif len(labels) != size:
        raise InputError(f"{what} has {size} rows, but {len(labels)} labels were given")

    stored = np.ndenumerate(values) if isinstance(values, np.ndarray) else values.todok().items()
    entries = {}
    for (i, j), value in stored:
        if not _is_zero(value):
            where = f"the entry of {what} in row {labels[i]!r}, column {labels[j]!r}"
            entries[int(i), int(j)] = rates.as_rate(value, where, signed=True)
    return labels, entries


def _as_array(matrix: object, what: str) -> Array | sparse.csr_array:
    """A sparse matrix as a copy of its own, and any other as an array of the objects typed."""
    if sparse.issparse(matrix):
        return sparse.csr_array(matrix, copy=True)
    rows = matrix.tolist() if hasattr(matrix, "tolist") else bounded_rows(matrix, what)
    return np.array(rows, dtype=object)


def _without_dust(labels: Labels, entries: Entries, default: object) -> Entries:
    """The entries, less the rounding in the rows of default and of the other exits."""
    stated = default if is_label(default) else None
    exits = {i for i, label in enumerate(labels) if meaning(label) != "grade" or label == stated}
    last = len(labels) - 1

    # The last state may absorb too, whatever it is called.
    rows: dict[int, dict[int, float]] = {i: {} for i in exits | {last}}
    for (i, j), rate in entries.items():
        if i in rows:
            rows[i][j] = rate
    tiny = {i: row for i, row in rows.items() if row and all(map(_is_tiny, row.values()))}

    # But with no name to say so, a valid row of tiny rates is meant as it stands.
    if last in tiny and last not in exits and _is_valid_row(tiny[last], last, entries):
        del tiny[last]
    if not tiny:
        return entries

    largest = max(abs(rate) if is_number(rate) else 1.0 for rate in entries.values())
    dusty = {i for i, row in tiny.items() if max(map(abs, row.values())) < _DUST_SHARE * largest}
    return {(i, j): rate for (i, j), rate in entries.items() if i not in dusty}


def _is_valid_row(row: Mapping[int, float], state: int, entries: Entries) -> bool:
    """Whether no rate is negative, and the row sums to zero if the `entries` have diagonals."""
    others = [rate for j, rate in row.items() if j != state]
    if min(others, default=0) < 0:
        return False
    has_diagonals = any(i == j for i, j in entries)
    return not has_diagonals or math.isclose(sum(others), -row.get(state, 0.0))


def _is_tiny(rate: object) -> bool:
    return is_number(rate) and abs(rate) <= DUST


def _is_zero(value: object) -> bool:
    return (is_number(value) and value == 0) or (is_symbolic(value) and value.is_zero)


def _labels(states: Iterable[Hashable]) -> Labels:
    labels = as_tuple(states, "states")
    if not labels:
        raise InputError("a chain needs at least one state")
    for label in labels:
        # NaN differs from itself, so it could never be looked up.
        if label is None or not is_label(label) or label != label:
            raise InputError(
                f"{label!r} cannot label a state", cure="use a string or a whole number"
            )
    require_distinct("state", labels)
    return labels


def _from_frame(frame: pd.DataFrame, labels: Labels | None, what: str) -> tuple[Array, Labels]:
    """A frame's values, with its rows and columns in one order; and their labels."""
    rows = _labels(frame.index)
    columns = _labels(frame.columns)
    values = frame.to_numpy(dtype=object)
    if len(rows) != len(columns):
        return values, rows

    # If only one axis has labels of its own, they serve for both.
    unlabelled = tuple(range(len(rows)))
    if set(rows) == set(columns):
        values = values[:, [columns.index(row) for row in rows]]
    elif rows == unlabelled:
        rows = columns
    elif columns != unlabelled:
        raise InputError(
            f"the rows of {what} are {listed(rows)} but its columns are {listed(columns)}",
            cure="give them the same labels",
        )

    # The frame's own labels in another order reorder it. Any others rename its states.
    if labels is not None and set(labels) == set(rows):
        order = [rows.index(label) for label in labels]
        values = values[np.ix_(order, order)]
    return values, labels or rows


def _from_mapping(
    transitions: Mapping[tuple[Hashable, Hashable], object], labels: Labels | None
) -> tuple[Labels, Entries]:
    for transition in transitions:
        if not (isinstance(transition, tuple) and len(transition) == 2):
            raise InputError(
                f"the key {transition!r} is not a transition", cure="write {(from, to): rate}"
            )

    if labels is None:
        origins = [origin for origin, _ in transitions]
        destinations = [destination for _, destination in transitions]
        labels = _labels(list(dict.fromkeys(origins + destinations)))
    position = {label: i for i, label in enumerate(labels)}
    entries = {}
    for (origin, destination), rate in transitions.items():
        for label in (origin, destination):
            if label not in position:
                raise unknown("state", label, labels)
        where = f"the rate from {origin!r} to {destination!r}"
        entries[position[origin], position[destination]] = rates.as_rate(rate, where, signed=True)
    return labels, entries


def _check_rows(labels: Labels, entries: Entries, checked: Iterable[int], tolerance: float) -> None:
    """Raise unless each of the `checked` rows sums to zero, within a share of its largest rate."""
    rows: list[list[Scalar]] = [[] for _ in labels]
    for (i, _), rate in entries.items():
        rows[i].append(rate)

    for i in checked:
        row = rows[i]
        if not all(is_number(rate) or is_symbolic(rate) for rate in row):
            raise InputError(
                f"row {labels[i]!r} has rates that change over time, so its diagonal cannot be "
                "checked",
                cure="give the chain as {(from, to): rate}, without diagonal entries",
            )
        total = _row_sum(row)
        largest = max((abs(rate) for rate in row if is_number(rate)), default=0.0)
        if is_symbolic(total) or abs(total) > tolerance * largest + _ABSOLUTE_TOLERANCE:
            raise _unbalanced(labels[i], total, rows)


def _row_sum(row: list[Scalar]) -> Scalar:
    if not any(map(is_symbolic, row)):
        return sum(row)

    total = sum(map(rates.exact, row), start=rates.exact(0)).expand()
    if not total.is_number:
        # Floats that multiply a symbol leave rounding behind, as plain ones do.
        rounded = total.evalf().replace(
            lambda part: part.is_Float and abs(part) < _COEFFICIENT_TOLERANCE, lambda _: 0
        )
        total = rounded.simplify()
    return float(total) if total.is_number else total


def _unbalanced(label: Hashable, total: Scalar, rows: list[list[Scalar]]) -> InputError:
    """The error for a row that does not sum to zero."""
    for unit, matrix in ((1, "P"), (100, "P / 100")):
        if _look_like_probabilities(rows, unit):
            return InputError(
                f"row {label!r} sums to {total:g}: this looks like a probability matrix, not a "
                "generator",
                cure=f"use estimate.from_matrix({matrix}).chain",
            )

    shown = total if is_symbolic(total) else f"{total:.6g}"
    return InputError(
        f"row {label!r} sums to {shown}, not to zero",
        cure="its diagonal entry must be minus the sum of the others, or give the rates alone as "
        "{(from, to): rate}",
    )


def _look_like_probabilities(rows: list[list[Scalar]], unit: float) -> bool:
    """Whether no entry is negative, and each row that has any sums to about `unit`."""
    if not all(is_number(entry) and entry >= 0 for row in rows for entry in row):
        return False
    least = _LEAST_PROBABILITY_SUM * unit
    most = _MOST_PROBABILITY_SUM * unit
    return all(least <= sum(row) <= most for row in rows if row)
