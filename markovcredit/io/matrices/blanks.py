"""What the empty cells of a table stand for, as its rows' sums show."""

from collections.abc import Hashable, Sequence

import numpy as np

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array
from markovcredit.data.notes import Notes, positive_counts
from markovcredit.data.transition_table import SMALL_GAP
from markovcredit.errors import DataWarning, InputError
from markovcredit.io.matrices.headings import names_role
from markovcredit.io.matrices.numbers import rounding
from markovcredit.io.matrices.raw_table import RawTable
from markovcredit.io.tabular.numbers import numbers_of

BLANKS_AS_ZERO = "empty cells read as zero"

# The share of a total that rounding its cells may lose.
_ROUNDED_TOTAL = 0.01


def warn_of_unplaced_blanks(found: RawTable) -> None:
    """Where spaces separate the cells, nothing shows which ones a short row lacks."""
    short = [line for line, row in zip(found.lines, found.cells) if "" in row]
    if found.is_spaced and short:
        warn(
            f"line {short[0]} has fewer numbers than there are columns, and its last cells are "
            "taken to be the empty ones; write 0 in each empty cell",
            DataWarning,
        )


def require_totals(found: RawTable) -> None:
    """Raise for an empty cell in a row that falls short of its total, if other rows meet theirs."""
    totals = [j for j, x in enumerate(found.columns or []) if names_role(x, "total")]
    if len(totals) != 1:
        return

    lacking = {}
    for line, row in zip(found.lines, found.cells):
        numbers = numbers_of([0 if x in ("", "-") else x for x in row])
        if numbers is not None and numbers[totals[0]] > 0:
            # The share of its total that a row lacks. The total is among the numbers summed.
            lacking[line] = 2 - numbers.sum() / numbers[totals[0]]
    if not any(abs(share) <= SMALL_GAP for share in lacking.values()):
        return

    for line, row in zip(found.lines, found.cells):
        if "" in row and lacking.get(line, 0) > _ROUNDED_TOTAL:
            raise InputError(
                f"line {line} has an empty cell, and is short of its total", cure="fill it in"
            )


def are_percent_with_gaps(values: Array, blanks: Array) -> bool:
    """Whether rows of whole numbers sum to 100, but for some with an empty cell that fall short."""
    sums = values.sum(axis=1)
    is_whole = np.abs(sums - 100) <= rounding(values.shape[1])
    has_gap = blanks.any(axis=1) & (sums > 0) & (sums < 100) & ~is_whole
    return bool(has_gap.any() and is_whole.sum() > 1 and (is_whole | has_gap | (sums == 0)).all())


def with_blanks_settled(
    values: Array,
    blanks: Array,
    places: Sequence[int],
    labels: Sequence[Hashable],
    kind: str,
    notes: Notes,
) -> Array:
    """The values, with an empty diagonal as what its row lacks. Other empty cells are zero.

    The row i is that of the state ``labels[places[i]]``, and `kind` is "fraction" or "rates". An
    empty cell in a row that falls short raises, unless most rows do, as where withdrawals were left
    out.
    """
    are_fractions = kind == "fraction"
    row_sum = 1.0 if are_fractions else 0.0
    lacking = row_sum - values.sum(axis=1)
    is_filled = values.any(axis=1)
    is_short = is_filled & (np.abs(lacking) > SMALL_GAP)

    # The diagonal of probabilities is positive, and that of rates negative.
    rows = np.arange(len(values))
    has_diagonal = ~blanks[rows, places]
    has_right_sign = lacking > 0 if are_fractions else lacking <= 0
    lacks_diagonal = is_short & ~has_diagonal & has_right_sign

    # The rows with a diagonal tell whether the table has room for anything else.
    absorbs = (values == np.eye(len(labels))[places]).all(axis=1)
    witnesses = is_filled & has_diagonal & ~absorbs
    others_are_whole = 2 * (is_short & witnesses).sum() <= witnesses.sum()
    doubted = (
        is_short & blanks.any(axis=1) & ~lacks_diagonal if others_are_whole else lacks_diagonal
    )

    if are_fractions and doubted.any():
        row = int(doubted.argmax())
        empty = [places[row]] if lacks_diagonal[row] else np.flatnonzero(blanks[row])
        if len(empty) == 1 and lacking[row] > 0:
            raise InputError(
                f"the cell from {labels[places[row]]!r} to {labels[empty[0]]!r} is empty, and its "
                f"row sums to {1 - lacking[row]:.4g}",
                cure="fill it in",
            )

    values = values.copy()
    values[rows[lacks_diagonal], np.array(places)[lacks_diagonal]] = lacking[lacks_diagonal]
    counts = {
        "empty cells of the diagonal, read as what their rows lack": lacks_diagonal,
        BLANKS_AS_ZERO: blanks.sum() - lacks_diagonal.sum(),
    }
    notes |= positive_counts(counts)
    return values
